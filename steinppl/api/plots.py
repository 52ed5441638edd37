"""Plots of a fit over its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from steinppl.api.inputs import parameter_values, reopen
from steinppl.data.labels import entry_labels
from steinppl.data.problem import Problem
from steinppl.errors import DataError
from steinppl.language.model import Model
from steinppl.results.container import Result, group
from steinppl.results.plots import legend, panels, text
from steinppl.runtime import Array, in_float64
from steinppl.simulation.drawing import draw_rows

_DRAWS, _MOST_PANELS = 100_000, 12


def _columns(result: Result, variables: Sequence[str] | None) -> dict[str, Array]:
    """The observed values to plot, by label."""
    columns: dict[str, Array] = {}
    for name, array in group(result, "observed_data").data_vars.items():
        labels = entry_labels(str(name), [array[dim].values for dim in array.dims[1:]])
        columns |= dict(zip(labels, array.values.reshape(len(array), -1).T, strict=True))
    wanted = [variables] if isinstance(variables, str) else variables
    chosen = [
        label for label in columns if not wanted or {label, label.split("[")[0]} & set(wanted)
    ]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise DataError(
            f"There are {len(chosen)} coordinates to plot. Choose from 1 to {_MOST_PANELS} with "
            f"`variables`, out of {', '.join(list(columns)[:10])}{', …' * (len(columns) > 10)}."
        )
    return {label: columns[label] if label in chosen else None for label in columns}


@in_float64
def plot_density(
    model: Model, result: Result, *, variables: Sequence[str] | None = None, seed: int = 0
) -> Array:
    """The fitted density of each observed coordinate, over a histogram of the data.

    The density is that of rows simulated at the estimate, over the data's own covariates.

    Parameters
    ----------
    variables
        The names or labels to plot, such as "x" or "x[0]". All of them by default.

    Examples
    --------
    >>> sp.plot_density(model, fit)
    """
    columns, (problem, source) = _columns(result, variables), reopen(model, result)
    table, generator = problem.table, np.random.default_rng(seed)
    chances = table.weights[0] / table.count[0]
    z = np.tile(table.z[0, generator.choice(len(chances), 1000, p=chances)], (_DRAWS // 1000, 1))
    theta = parameter_values(problem.traced, result, source)
    drawn = draw_rows(problem.model, theta[None], z, generator, table.x[0])[0]
    shown = [(index, label) for index, label in enumerate(columns) if columns[label] is not None]
    axes = panels(len(shown))
    for ax, (index, label) in zip(axes, shown, strict=True):
        _histograms(ax, problem, index, drawn[:, index])
        ax.set_xlabel(text(label))
    legend(axes)
    return axes


def _histograms(ax: Any, problem: Problem, index: int, drawn: Array) -> None:
    x, weights = problem.table.exact[0, :, index], problem.table.weights[0]
    low, high = np.quantile(drawn, [0.002, 0.998], method="nearest")
    low, high = min(low, x.min()), max(high, x.max())
    discrete = problem.structure.discrete[index]
    if discrete:
        step = np.ceil((high - low + 1) / 50)
        coarse = fine = np.arange(low - 0.5, high + step, step)
        ax.locator_params(axis="x", integer=True)
    else:
        coarse = np.linspace(low, high, int(np.clip(2 * weights.sum() ** (1 / 3), 8, 50)) + 1)
        fine = np.linspace(low, high, 61)
    ax.hist(x, coarse, weights=weights, density=True, color="0.8", edgecolor="white", label="data")
    height = np.histogram(drawn, fine)[0] / len(drawn) / np.diff(fine)
    ax.plot((fine[1:] + fine[:-1]) / 2, height, "o" if discrete else "-", markersize=4, label="fit")
    ax.set_ylabel("probability" if discrete else "density")


def plot_ratio(result: Result, *, variables: Sequence[str] | None = None) -> Array:
    """The estimated ratio of the data's density to the model's, at each row of a DLE fit.

    It is above 1 where the data are denser than the model says, and near 1 if the model fits.

    Parameters
    ----------
    variables
        The names or labels to plot against, such as "x" or "x[0]". All of them by default.

    Examples
    --------
    >>> sp.plot_ratio(fit)
    """
    fit = group(result, "fit")
    if "ratio" not in fit or fit["ratio"].isnull().all():
        raise DataError("The result holds no estimated ratio. Give a fit by sp.DLE() that has one.")
    columns = {k: v for k, v in _columns(result, variables).items() if v is not None}
    axes = panels(len(columns))
    for ax, (label, values) in zip(axes, columns.items(), strict=True):
        ax.plot(values, fit["ratio"].values, ".", alpha=0.5, label="rows")
        ax.axhline(1, color="0.4", linestyle=":", label="model is right")
        ax.set(xlabel=text(label), ylabel="data density / model density")
    legend(axes)
    return axes
