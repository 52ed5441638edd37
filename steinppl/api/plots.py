"""Plots of a fit over its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from steinppl.api.inputs import reopen
from steinppl.api.parameters import parameter_values
from steinppl.arrays import Ranges, Vector
from steinppl.data.categories import Column
from steinppl.data.dimensions import LEVELS
from steinppl.data.labels import entry_labels
from steinppl.data.problem import Problem
from steinppl.data.spelling import as_label
from steinppl.errors import DataError
from steinppl.language.model import Model
from steinppl.language.statements import stored_name
from steinppl.reports.survival import turnbull
from steinppl.results.container import AnyResult, group
from steinppl.results.plots import LISTED_LABELS, Panels, legend, name_levels, panels, text
from steinppl.runtime import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100_000
"""Enough simulated rows for their histogram to look like a smooth curve."""
_MOST_PANELS = 12
"""More panels than this are too small to read."""
_TAIL = 0.002
"""The share of the draws left off each end, so that a heavy tail does not squeeze the plot."""
_FEWEST_BINS, _MOST_BINS = 8, 50
"""Fewer bars than the first hide the data's shape, and more than the second are too thin."""
_CURVE_BINS = 60
"""The pieces of the fitted curve: enough to look smooth, with over 1,000 draws to a piece."""
_CURVE_POINTS = 400
"""Those of a fitted survival curve: enough for a count's steps to look upright."""


def _owners(data: xr.Dataset) -> dict[str, str]:
    """The label of each observed coordinate, with its variable's name."""
    copies = [f"{name}_code" for name, array in data.items() if LEVELS in array.attrs]
    return {
        label: str(name)
        for name, array in data.drop_vars(copies, errors="ignore").items()
        for label in entry_labels(str(name), [array[dim].values for dim in array.dims[1:]])
    }


def _columns(data: xr.Dataset, variables: Sequence[str] | None) -> dict[str, Vector | None]:
    """The observed values by label, with None for those that are not to be plotted."""
    owners = _owners(data)
    names = dict.fromkeys(owners.values())
    values = [
        column for name in names for column in data[name].values.reshape(data.sizes["obs"], -1).T
    ]
    columns = dict(zip(owners, values, strict=True))
    wanted = [variables] if isinstance(variables, str) else list(variables or ())
    wanted += map(stored_name, list(wanted))
    chosen = [label for label in columns if not wanted or {label, owners[label]} & set(wanted)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        listed = ", ".join(list(columns)[:LISTED_LABELS]) + ", …" * (len(columns) > LISTED_LABELS)
        raise DataError(
            f"There are {len(chosen)} coordinates to plot. Choose from 1 to {_MOST_PANELS} with "
            f"`variables`, out of {listed}."
        )
    return {label: columns[label] if label in chosen else None for label in columns}


@in_float64
def plot_density(
    model: Model, result: AnyResult, *, variables: Sequence[str] | None = None, seed: int = 0
) -> Panels:
    """Plot the fitted density of each observed coordinate, over a histogram of the data.

    The density is that of rows simulated at the estimate, over the data's own covariates. A
    censored variable has its survival curve instead, over Kaplan and Meier's or Turnbull's.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    variables
        The names or labels of the observed values to plot, such as "x" or "x[0]". The default is
        all of them, and there can be at most 12.
    seed
        The seed of the simulation.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (coordinates,).

    Examples
    --------
    >>> axes = sp.plot_density(model, fit)
    >>> axes[0].get_xlabel()
    'x'
    """
    problem, source = reopen(model, result)
    columns = _columns(_one_end(result, problem), variables)
    theta = parameter_values(problem.traced, result, source, problem.labels)
    drawn = problem.design.pooled_draws(problem, theta, _DRAWS, np.random.default_rng(seed))
    shown = [(index, label) for index, label in enumerate(columns) if columns[label] is not None]
    axes = panels(len(shown))
    for ax, (index, label) in zip(axes, shown, strict=True):
        draw = _survival if problem.table.censored[0, :, index].any() else _histograms
        draw(ax, problem, index, drawn[:, index])
        ax.set_xlabel(text(label))
    legend(axes)
    return axes


def _one_end(result: AnyResult, problem: Problem) -> xr.Dataset:
    """The observed values, of which some may have been given as the two ends of an interval."""
    data, variables = group(result, "observed_data"), problem.structure.observed
    ends = [data[stored_name(v.name)].dims[1 + len(v.shape) :] for v in variables]
    return data.isel({dim: 0 for own in ends for dim in own})


def _survival(ax: "Axes", problem: Problem, index: int, drawn: Vector) -> None:
    table = problem.table
    rows = ~problem.design.missing(problem)[0, :, index] & (table.weights[0] > 0)
    low, high = cast(Ranges, table.ranges)[0, rows, index].T
    x, censored = table.exact[0, rows, index], ~np.isnan(low)
    on_right = (high == problem.model.space(table.z[0, rows]).limits(1)[..., index])[censored].all()
    if not problem.structure.discrete[index]:  # By custom, a row outlives a death on its last day.
        low = np.nextafter(low, np.inf, out=low.copy(), where=np.isfinite(low))
    low, high = np.where(censored, [low, high], x)
    starts, ends, mass = turnbull(low, high, table.weights[0, rows])
    finite, above = np.r_[low, high][np.isfinite(np.r_[low, high])], 1 - np.r_[0, mass.cumsum()]
    corners = np.c_[starts, ends].ravel(), np.repeat(above, 2)[1:-1]
    # Where the mass of an open interval lies is not known, so that stretch is left out.
    curve = np.c_[[finite.min(), above[int(np.isinf(starts[0]))]], np.array(corners)]
    name = "Kaplan–Meier" if on_right else "Turnbull"
    ax.plot(*curve[:, np.isfinite(curve[0])], color="0.5", label=name)
    places = np.linspace(finite.min(), finite.max(), _CURVE_POINTS)
    ax.plot(places, 1 - np.searchsorted(np.sort(drawn), places, "right") / len(drawn), label="fit")
    ax.set(ylabel="probability of a larger value", ylim=(0, 1.02))


def _histograms(ax: "Axes", problem: Problem, index: int, drawn: Vector) -> None:
    seen = ~problem.design.missing(problem)[0, :, index]
    x, weights = problem.table.exact[0, seen, index], problem.table.weights[0, seen]
    low, high = np.quantile(drawn, [_TAIL, 1 - _TAIL], method="nearest")
    low, high = min(low, x.min()), max(high, x.max())
    discrete = problem.structure.discrete[index]
    if levels := problem.structure.levels[index]:
        coarse = fine = np.arange(levels + 1) - 0.5
        name_levels(ax, [problem.labels.level(index, code) for code in range(levels)])
    elif discrete:
        step = np.ceil((high - low + 1) / _MOST_BINS)
        coarse = fine = np.arange(low - 0.5, high + step, step)
        ax.locator_params(axis="x", integer=True)
    else:
        bins = int(np.clip(2 * weights.sum() ** (1 / 3), _FEWEST_BINS, _MOST_BINS))  # Rice's rule.
        coarse = np.linspace(low, high, bins + 1)
        fine = np.linspace(low, high, _CURVE_BINS + 1)
    edges = coarse.tolist()
    ax.hist(x, edges, weights=weights, density=True, color="0.8", edgecolor="white", label="data")
    height = np.histogram(drawn, fine)[0] / len(drawn) / np.diff(fine)
    ax.plot((fine[1:] + fine[:-1]) / 2, height, "o" if discrete else "-", markersize=4, label="fit")
    ax.set_ylabel("probability" if discrete else "density")


def plot_ratio(result: AnyResult, *, variables: Sequence[str] | None = None) -> Panels:
    """Plot the estimated ratio of the data's density to the model's, at each row of a DLE fit.

    It is above 1 where the data are denser than the model says, and near 1 if the model fits.

    Parameters
    ----------
    result
        A result of `fit` by `DLE`.
    variables
        The names or labels of the observed values to plot, such as "x" or "x[0]". The default is
        all of them, and there can be at most 12.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (coordinates,). Each shows the ratio against one coordinate.

    Examples
    --------
    >>> axes = sp.plot_ratio(fit)
    >>> axes[0].get_ylabel()
    'data density / model density'
    """
    fit = group(result, "fit")
    if "ratio" not in fit or fit["ratio"].isnull().all():
        raise DataError("The result holds no estimated ratio. Give a fit by sp.DLE() that has one.")
    data = group(result, "observed_data")
    columns = {k: v for k, v in _columns(data, variables).items() if v is not None}
    axes, ratio = panels(len(columns)), fit["ratio"].values
    owners = _owners(data)
    if "gof_rows" in fit and fit["gof_rows"] < fit["n_obs"]:  # The rows outside its sample have 1.
        ratio = np.where(ratio == 1, np.nan, ratio)
    for ax, (label, values) in zip(axes, columns.items(), strict=True):
        if levels := data[owners[label]].attrs.get(LEVELS):
            name_levels(ax, list(map(as_label, data[levels].values)))
            ax.set_xlim(-0.5, data.sizes[levels] - 0.5)
            values = Column.read(label, levels, values).among(data[levels].values)
        ax.plot(values, ratio, ".", alpha=0.5, label="rows")
        ax.axhline(1, color="0.4", linestyle=":", label="model is right")
        ax.set(xlabel=text(label), ylabel="data density / model density")
    legend(axes)
    return axes
