"""Several fits side by side, as a journal prints them."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from steinppl.data.spelling import listed
from steinppl.errors import DataError
from steinppl.results.container import Result, group
from steinppl.results.tables import check_fits, check_prob, chosen_labels, number_writer, summary
from steinppl.results.typeset import JournalTable

_COUNTS = {"n_obs": "n", "n_censored": "Censored", "n_strata": "Strata", "n_clusters": "Clusters"}
_COUNTS |= {"lags": "Lags", "n_edges": "Edges"}
"""The variables of a fit that go in the foot, with their titles."""
_LEAST_P = 0.001
"""A smaller p-value is only said to be below this, as journals ask."""


def table(
    fits: Mapping[str, Result],
    *,
    parameters: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    intervals: bool = False,
    prob: float = 0.95,
    digits: int | None = None,
) -> JournalTable:
    """Set fits side by side, with a foot that gives n, the engine and the test of fit.

    Parameters
    ----------
    fits
        Results by name, each of which makes a column.
    parameters
        The names or labels of the rows, in order, such as "beta" or "beta[age]". The default is
        all that `summary` prints for any of the fits.
    rename
        New titles for rows, by label. Those of different fits that get one title share a row.
    intervals
        Whether each estimate has its interval beside it, in place of its standard error.
    prob
        The probability of the intervals.
    digits
        The decimal places. By default a row has those that give its errors two figures.

    Returns
    -------
    JournalTable
        It prints in a terminal and displays in a notebook. `to_latex()`, `to_markdown()` and
        `to_html()` give text, and `to_dataframe()` gives the cells as they are printed.

    Examples
    --------
    >>> print(sp.table({"Normal": fit}, rename={"mu": "Mean"}).to_markdown())
    |  | Normal |
    |:---|---:|
    | Mean | 1.015 (0.071) |
    | n | 200 |
    | Engine | DLE |
    ...
    """
    prob, summaries = (
        check_prob(prob),
        {str(k): summary(v, prob=prob) for k, v in check_fits(fits).items()},
    )
    if not (digits is None or (isinstance(digits, int | np.integer) and digits >= 0)):
        raise DataError(f"`digits` is {digits!r}. Give a number of decimal places, from 0 up.")
    frames = {name: each.to_dataframe() for name, each in summaries.items()}
    every = list(dict.fromkeys(itertools.chain(*(frame.index for frame in frames.values()))))
    shown = {
        label for name, frame in frames.items() for label in frame.index[summaries[name]._shown]
    }
    labels = (
        [k for k in every if k in shown] if parameters is None else chosen_labels(every, parameters)
    )
    titles = _titles(labels, every, rename)
    body = []
    for title in dict.fromkeys(titles.values()):
        own = [frame[frame.index.map(titles.get) == title] for frame in frames.values()]
        if any(len(each) > 1 for each in own):
            raise DataError(
                f"Two parameters of one fit are renamed {title!r}. Give each its own title."
            )
        errors = pd.concat(own)["std_error"]
        write = number_writer(errors[errors > 0].min(), pd.concat(own).abs().max(axis=None), digits)
        body.append((title, *(_cell(each, write, intervals) for each in own)))
    groups = [group(fit, "fit") for fit in fits.values()]
    note = (
        f"Brackets hold {100 * prob:g}% intervals."
        if intervals
        else "Standard errors are in parentheses."
    )
    note += " They ignore the selection of entries." * any("selected" in each for each in groups)
    note += " Some chains have not converged." * (not all(each["converged"] for each in groups))
    return JournalTable(("", *summaries), tuple(body), _foot(groups), note)


def _titles(
    labels: list[str], every: list[str], rename: Mapping[str, str] | None
) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise DataError(f"`rename` is {rename!r}. Give a dict of titles, by label.")
    if unknown := [label for label in rename or {} if label not in every]:
        raise DataError(f"`rename` names {listed(unknown)}. The labels are {listed(every)}.")
    return {label: str((rename or {}).get(label, label)) for label in labels}


def _cell(found: pd.DataFrame, write: Callable[[float], str], intervals: bool) -> str:
    """A fit that lacks the parameter has nothing, and one that holds it fixed has no error."""
    if found.empty:
        return ""
    estimate, error, lower, upper = found.iloc[0]
    if not error:
        return write(estimate) if estimate else "0"
    return write(estimate) + (
        f" [{write(lower)}, {write(upper)}]" if intervals else f" ({write(error)})"
    )


def _foot(fits: list[xr.Dataset]) -> tuple[tuple[str, ...], ...]:
    def test(fit: xr.Dataset) -> tuple[str, str]:
        if not ("gof_df" in fit and fit["gof_df"] > 0 and np.isfinite(fit["gof_pvalue"])):
            return "", ""
        statistic, df, p = (fit[f"gof_{name}"].item() for name in ("statistic", "df", "pvalue"))
        return f"{statistic:.1f} ({df})", f"< {_LEAST_P}" if p < _LEAST_P else f"{p:.3f}"

    rows = [
        (title, *(f"{fit[name].item():,.10g}" if name in fit else "" for fit in fits))
        for name, title in _COUNTS.items()
    ]
    rows.append(("Engine", *(fit.attrs["engine"] for fit in fits)))
    rows += zip(("Test of fit, χ² (df)", "Test of fit, p"), *map(test, fits), strict=True)
    return tuple(row for row in rows if any(row[1:]))
