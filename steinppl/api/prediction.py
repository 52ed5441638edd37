"""Expectations for each row."""

from typing import Literal

import numpy as np
import xarray as xr

from steinppl.api.reporting import OpenFit
from steinppl.data.processes import Data
from steinppl.errors import DataError
from steinppl.language.model import Model
from steinppl.reports.expectations import Expectations
from steinppl.reports.quantity import Of, read_quantity
from steinppl.reports.uncertainty import Intervals, warn_if_selected
from steinppl.results.container import AnyResult
from steinppl.results.tables import check_prob
from steinppl.runtime import in_float64


@in_float64
def predict(
    model: Model,
    result: AnyResult,
    data: Data | None = None,
    *,
    of: Of = None,
    given: Literal["rest"] | None = None,
    prob: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the expected value of each row, with the uncertainty that the fit leaves in it.

    A category gives each level's probability, and an angle its mean direction. A group that a
    multilevel fit never saw is averaged over. The interval is for the expectation, and not for a
    new value: `posterior_predictive` draws those. Both are of the true value, if it is censored.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    data
        The rows' covariates, in any form that `fit` accepts. The default is the fit's own rows.
    of
        An observed variable's name, which may be left out if there is only one. Or a function that
        takes one row's observed variables by name, such as `lambda y: y > 3`. A category reaches
        it as its label.
    given
        With "rest", each value is predicted from all the others that are seen in its row, and from
        its neighbours in a field. `data` then has those values too.
    prob
        The probability of the intervals.
    seed
        The seed, for rows that are too wide to sum over and must be simulated.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    xarray.Dataset
        `estimate`, `std_error`, `lower` and `upper`, by `obs` and the value's own dimensions.

    Raises
    ------
    FitError
        If the expectation does not exist.

    Examples
    --------
    >>> high = sp.predict(model, fit, of=lambda x: x > 2)
    >>> high["estimate"].values[0].round(2).item()
    0.16
    """
    if not (given is None or (isinstance(given, str) and given == "rest")):
        raise DataError(f'`given` is {given!r}. Give "rest", or leave it out.')
    prob, fit = check_prob(prob), OpenFit.of(model, result, data, seen=given is not None)
    warn_if_selected(result)
    quantity, rows = read_quantity(of, fit.own.problem), fit.rows
    if given and rows.problem.ranges is None and (censored := rows.problem.table.censored[0]).any():
        raise DataError(
            'With given="rest", the other values must be exact or missing, and some are censored '
            f"in {rows.problem.describe_rows(censored.any(1))}. Give `data` without those rows."
        )
    shape = len(rows.gaps), int(np.prod(quantity.shape))
    low, high = (np.broadcast_to(end, shape) for end in quantity.range(rows.problem))

    def attempt(expectations: Expectations) -> tuple[np.ndarray, float]:
        table, worst = np.empty((len(Intervals._fields), *shape)), 0.0
        for piece in fit.pieces(expectations, rows, rows.gaps if given else None):
            found = expectations.as_reported(piece.estimates[0])
            first = np.ix_(piece.rows[np.unique(piece.which, return_index=True)[1]], piece.values)
            # The range of a user's function is known only from trials, which may have missed some.
            outside = (
                np.abs(np.clip(found.value, low[first], high[first]) - found.value) > found.rounding
            )
            ends = np.where(outside, -np.inf, low[first]), np.where(outside, np.inf, high[first])
            intervals = fit.uncertainty.intervals(found, prob, *ends)
            table[:, piece.rows[:, None], piece.values] = np.array(intervals)[:, piece.which]
            worst = max(worst, expectations.inexactness(found, intervals.std_error))
        return table, worst

    with fit.rules("Predicting", seed, progress) as rules:
        table = fit.expectations(quantity, rules, given is not None).refined(attempt)
    dims, table = ("obs", *quantity.coords), table.reshape(len(table), -1, *quantity.shape)
    values = {name: (dims, column) for name, column in zip(Intervals._fields, table, strict=True)}
    coords = rows.problem.labels.row_coords(shape[0], [*values, *dims[1:]]) | quantity.coords
    return xr.Dataset(values, coords, {"of": quantity.name, "prob": prob})
