"""Tables of one fit, and of several side by side."""

import collections
import html
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from steinppl.arrays import Mask, Vector
from steinppl.data.gaps import COUNTS
from steinppl.data.labels import entry_labels, shortest_times
from steinppl.data.spelling import listed
from steinppl.designs.field.saved import GRAPH
from steinppl.errors import DataError
from steinppl.language.linear import Naming
from steinppl.results.container import Result, group, is_result
from steinppl.supports.circle import wrap

_REJECTED = 0.05
"""The p-value below which a summary says where the misfit lies."""
_EXACT, _MOST_PLACES = 0.01, 6
"""A number with no error is written as if it had the first. Past the second, it gets an
exponent."""
_FEW_LATENT = 4
"""So few latent values are printed, as they are more likely coefficients than groups' effects."""
_MOST_NAMED, _RIVAL = 3, 0.6
"""How many features it names, and the least z-score that one needs, as a share of the largest."""


def check_prob(prob: float) -> float:
    if not (isinstance(prob, Real) and 0 < prob < 1):
        raise DataError(f"`prob` is {prob!r}. Give a probability between 0 and 1, such as 0.95.")
    return float(prob)


def check_fits(fits: Mapping[str, Result]) -> Mapping[str, Result]:
    if not isinstance(fits, Mapping) or is_result(fits) or not fits:
        raise DataError('Give the fits as a dict by name, such as {"first": one, "second": other}.')
    return fits


def chosen_labels(labels: Sequence[str], wanted: Sequence[str] | None) -> list[str]:
    """Those that are `wanted`, in that order. A parameter's name stands for all of its entries."""
    if wanted is None:
        return list(labels)
    found: list[str] = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        own = [label for label in labels if name in (label, label.partition("[")[0])]
        if not own:
            raise DataError(
                f"There is no parameter {name!r} to show. Choose from {listed(labels)}."
            )
        found += own
    if not found:
        raise DataError("`parameters` is empty. Give some names or labels, or leave it out.")
    return list(dict.fromkeys(found))


def _draws(result: Result) -> dict[str, Vector]:
    """The draws of each label. Two stand for all if they are equal, as a sparse fit's zeros are."""
    columns: dict[str, Vector] = {}
    for name, array in group(result, "posterior").data_vars.items():
        array = array.transpose("chain", "draw", ...)
        flat = array.values.reshape(array.shape[0] * array.shape[1], -1)
        labels = entry_labels(str(name), [array[dim].values for dim in array.dims[2:]])
        each = zip(labels, flat.T, flat.min(0) == flat.max(0), strict=True)
        columns |= {label: draws[:2] if equal else draws for label, draws, equal in each}
    return columns


def _described(columns: dict[str, Vector], tail: float) -> pd.DataFrame:
    """Each label's mean, standard deviation and interval."""
    parts = []
    for count in set(map(len, columns.values())):
        labels = [label for label, draws in columns.items() if len(draws) == count]
        frame = pd.DataFrame(np.array([columns[label] for label in labels], float).T, None, labels)
        found = frame.mean(), frame.std(), frame.quantile(tail), frame.quantile(1 - tail)
        parts.append(pd.concat(found, axis=1, keys=["mean", "sd", "lower", "upper"]))
    return pd.concat(parts)


def _angles(result: Result) -> list[str]:
    fit = group(result, "fit", optional=True)
    return (
        list(itertools.compress(parameter_labels(fit), fit["circular"].values))
        if "circular" in fit
        else []
    )


def parameter_labels(fit: xr.Dataset) -> list[str]:
    return [shortest_times(str(label)) for label in fit["parameter"].values]


def compare_fits(
    fits: Mapping[str, Result], *, reference: str | None = None, prob: float = 0.95
) -> xr.Dataset:
    """Set the posteriors of several fits side by side.

    Parameters
    ----------
    fits
        Results by name. Any ArviZ data with a posterior will do, such as a plain NumPyro run.
    reference
        The name of the fit that the others are measured against. The first, by default.
    prob
        The probability of the equal-tailed intervals.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` of the draws by `fit` and `parameter`, with `mean_shift`
        (in the reference's sd) and `sd_ratio`. A parameter that a fit lacks is NaN there.

    Examples
    --------
    >>> other = sp.fit(model, data, sp.ScoreMatching())
    >>> comparison = sp.compare_fits({"DLE": fit, "score matching": other}, reference="DLE")
    >>> dict(comparison["mean_shift"].sizes)
    {'fit': 2, 'parameter': 1}
    """
    tail = (1 - check_prob(prob)) / 2
    check_fits(fits)
    reference = next(iter(fits)) if reference is None else reference
    if reference not in fits:
        raise DataError(f"The reference is {reference!r}, but the fits are {list(fits)}.")
    draws = {name: _draws(fit) for name, fit in fits.items()}
    for label in {label for fit in fits.values() for label in _angles(fit)}:
        # Draws of an angle are brought to the same turn of the circle before they are compared.
        holders = [own for own in (draws[reference], *draws.values()) if label in own]
        centre = np.angle(np.exp(1j * holders[0][label]).mean())
        for own in holders:
            own[label] = centre + wrap(own[label] - centre)
    labels = list(dict.fromkeys(label for own in draws.values() for label in own))
    described = [_described(own, tail).reindex(labels) for own in draws.values()]

    def table(statistic: str) -> xr.DataArray:
        rows = [frame[statistic] for frame in described]
        coords = {"fit": list(fits), "parameter": labels}
        return xr.DataArray(np.array(rows), coords, ("fit", "parameter"))

    mean, sd = table("mean"), table("sd")
    centre, unit = (array.sel(fit=reference, drop=True) for array in (mean, sd))
    unit = unit.where(unit > 0)
    variables = {
        "mean": mean,
        "sd": sd,
        "lower": table("lower"),
        "upper": table("upper"),
        "mean_shift": (mean - centre) / unit,
        "sd_ratio": sd / unit,
    }
    return xr.Dataset(variables, attrs={"reference": reference, "prob": prob})


def number_writer(
    error: float, largest: float, places: int | None = None
) -> Callable[[float], str]:
    """Two significant figures of the standard `error`, and other numbers to match."""
    if places is not None:
        return f"{{:z.{places}f}}".format
    error = error if error > 0 else _EXACT
    places = max(1 - int(np.floor(np.log10(error))), 0)
    figures = max(int(np.log10(largest / error + 1)) + 1, 1)
    return (f"{{:.{figures}e}}" if places > _MOST_PLACES else f"{{:z.{places}f}}").format


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A table of estimates that prints in a terminal and displays in a notebook."""

    _frame: pd.DataFrame
    _title: str
    _notes: tuple[str, ...]
    _shown: Mask

    def to_dataframe(self) -> pd.DataFrame:
        """The table, unrounded, with any latent entries and those that a sparse fit set to zero."""
        return self._frame.copy()

    def _rounded(self) -> pd.DataFrame:
        def row(values: Vector) -> list[str]:
            return list(map(number_writer(values[1], np.abs(values).max()), values))

        frame = self._frame[self._shown]
        return pd.DataFrame(
            list(map(row, frame.to_numpy())), frame.index.rename(None), frame.columns
        )

    def __repr__(self) -> str:
        with pd.option_context("display.unicode.east_asian_width", True):
            return "\n".join(
                [
                    self._title,
                    *[self._rounded().to_string()] * bool(self._shown.any()),
                    *self._notes,
                ]
            )

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (self._title, *self._notes))
        return "".join([title, self._rounded().to_html(escape=True), *notes])


def _misfit(misfit: xr.DataArray) -> str:
    """Where the data depart most from the model."""
    scores = misfit.to_series().dropna()
    sizes = scores.abs().nlargest(_MOST_NAMED)
    named = sizes.index[sizes >= _RIVAL * sizes.max()]
    places = "; ".join(f"the {label} (z = {scores[label]:.1f})" for label in named)
    return f"The misfit is largest in {places}."


def _gaps(fit: xr.Dataset) -> list[str]:
    """What was done about missing values, if there were any."""
    cells, dropped, imputed = (float(fit.get(name, 0)) for name in COUNTS)

    def some(count: float, noun: str) -> str:
        return f"{count:,.10g} {noun}{'s' * (count != 1)}"

    done = [f"{some(dropped, 'row')} dropped"] * bool(dropped)
    done += [f"{some(imputed, 'row')} kept with gaps, as missing at random"] * bool(imputed)
    return [f"Missing: {some(cells, 'cell')}; {'; '.join(done)}."] if cells else []


def _dependence(fit: xr.Dataset, graph: xr.Dataset) -> list[str]:
    """How the rows were taken to depend on each other, if at all."""
    texts = {
        "n_clusters": "Standard errors allow for dependence within {:,} clusters.",
        "lags": "Standard errors allow for serial dependence, up to lag {:,}.",
        "n_edges": "The rows are the sites of one field, with {:,} edges.",
    }
    notes = [text.format(int(fit[name])) for name, text in texts.items() if name in fit]
    if "n_strata" in fit:
        strata, df = int(fit["n_strata"]), int(fit["variance_df"])
        where = f"{strata:,} strata" if strata > 1 else "one stratum"
        notes.insert(0, f"The rows are a weighted sample from {where}, with {df:,} df.")
    # Isolated sites are valid, but they are also the only sign of a graph made for fewer rows.
    if "edges" in graph:
        degrees = np.bincount(graph["edges"].values.ravel(), minlength=int(fit["n_obs"]))
        if isolated := np.sum(degrees == 0):
            notes.append(f"No edge reaches {isolated:,} of the sites.")
    return notes


def _repeated_correlations(result: Result) -> list[str]:
    """The entries on and below the diagonal of each group term's correlation matrix."""
    found: list[str] = []
    for name, array in group(result, "posterior").data_vars.items():
        grouping = str(name).removesuffix("_corr").removesuffix("_centred")
        if array.dims[2:] == Naming(grouping).correlated:
            labels = entry_labels(str(name), [array[dim].values for dim in array.dims[2:]])
            found += itertools.compress(labels, np.tri(array.shape[2]).flat)
    return found


def summary(result: Result, *, prob: float = 0.95) -> Summary:
    """Make the table for a paper: estimates, standard errors, intervals, n and the test of fit.

    Intervals are equal-tailed, from the posterior draws, so they respect each support.

    Parameters
    ----------
    result
        A result of `fit`, by any engine.
    prob
        The probability of the intervals.

    Returns
    -------
    Summary
        A table that prints in a terminal and displays in a notebook. Its `to_dataframe()` has a
        row for each parameter, and the columns `estimate`, `std_error`, `lower` and `upper`.

    Examples
    --------
    >>> print(sp.summary(fit, prob=0.9))
    model by DLE, n = 200
       estimate std_error ...
    mu ...
    Intervals hold 90% of the posterior.
    Goodness of fit: ...
    >>> sp.summary(fit).to_dataframe().shape
    (1, 4)
    """
    fit = group(result, "fit")
    labels = pd.Index(parameter_labels(fit), name="parameter")
    bounds = compare_fits({"": result}, prob=prob).isel(fit=0).sel(parameter=labels.to_numpy())
    columns = {name: fit[name].values for name in ("estimate", "std_error")}
    frame = pd.DataFrame(
        columns | {name: bounds[name].values for name in ("lower", "upper")}, labels
    )
    notes = [f"Intervals hold {100 * prob:g}% of the posterior."]
    if "n_censored" in fit:
        notes.append(f"Censored: {fit['n_censored'].item():,.10g} of the rows.")
    notes += _dependence(fit, group(result, GRAPH, optional=True)) + _gaps(fit)
    shown = fit["selected"].values.astype(bool) if "selected" in fit else np.ones(len(frame), bool)
    if "selected" in fit:
        notes.append(
            f"The selection set {np.sum(~shown):,} of {len(shown):,} entries to zero, at a penalty "
            f"of {fit['chosen_penalty'].item():.2g}. They are not shown."
        )
        notes.append("Standard errors, intervals and any test ignore the selection.")
    if "latent" in fit:
        hidden = fit["latent"].values.astype(bool) & (int(fit["latent"].sum()) > _FEW_LATENT)
        counts = collections.Counter(label.partition("[")[0] for label in labels[hidden])
        counted = "; ".join(f"{count:,} of {name}" for name, count in counts.items())
        notes += [f"Latent values are not shown: {counted}."] * bool(counts)
        shown = shown & ~hidden & ~labels.isin(_repeated_correlations(result))
    if "gof_df" in fit and fit["gof_df"] > 0:
        statistic, df, pvalue = (
            fit[f"gof_{name}"].item() for name in ("statistic", "df", "pvalue")
        )
        probability = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
        notes.append(f"Goodness of fit: chi-squared = {statistic:.2f} on {df} df, {probability}.")
        if "gof_rows" in fit and fit["gof_rows"] < fit["n_obs"]:
            notes.append(f"That test read a sample of {fit['gof_rows'].item():,.10g} rows.")
        if pvalue < _REJECTED and "misfit" in fit and fit["misfit"].notnull().any():
            notes.append(_misfit(fit["misfit"]))
    elif "gof_df" in fit and fit.get("n_imputed") and fit["gof_statistic"].isnull():
        notes.append("Goodness of fit: no test was made of these rows with gaps.")
    elif "gof_df" in fit and fit["gof_statistic"].isnull():
        notes.append("Goodness of fit: no test, as some rows lie where the density is infinite.")
    elif "gof_df" in fit:
        notes.append("Goodness of fit: no test, as no features are left over.")
    if "normalizer" in fit.attrs:
        notes.append(f"Normaliser: {fit.attrs['normalizer']}.")
    if not fit["converged"]:
        notes.append("The chains have NOT converged.")
    title = f"{fit.attrs['model']} by {fit.attrs['engine']}, n = {fit['n_obs'].item():,.10g}"
    return Summary(frame, title, tuple(notes), shown)
