"""The average change in an expectation, when a covariate changes."""

import jax
import numpy as np
import xarray as xr

from steinppl.api.counterfactuals import Subgroups, Varied
from steinppl.api.reporting import OpenFit
from steinppl.arrays import Matrix
from steinppl.data.processes import Data
from steinppl.errors import DataError
from steinppl.language.model import Model
from steinppl.reports.expectations import Expectations, ExpectedValues
from steinppl.reports.quantity import Of, read_quantity
from steinppl.reports.uncertainty import Estimates, warn_if_selected
from steinppl.results.container import AnyResult
from steinppl.results.tables import check_prob
from steinppl.runtime import in_float64
from steinppl.supports.circle import wrap

_STEP = 1e-6
"""The step of a central difference, in the covariate's sds. Both sides share their nodes, so only
rounding limits it, and so short a step will hardly ever straddle a threshold."""
_LEAST_STEP = 1e-4
"""A small positive value takes a shorter step, for its log's sake, down to this share."""
_JUMP = 1e-3
"""A change over one step, as a share of the expectations' range, that no slope could make."""

Contrasts = dict[str, Estimates]
"""By label. Each is by subgroup and value."""


class _Jump(DataError):
    """The expectation has no slope."""


@in_float64
def effects(
    model: Model,
    result: AnyResult,
    covariate: str,
    data: Data | None = None,
    *,
    of: Of = None,
    by: str | None = None,
    prob: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find how much the expectation changes with a covariate, on average over the rows.

    For a number that is the slope. For a category or a boolean, it is the change when every row is
    given each level in place of the first. The other covariates stay as they are. In a field all
    the sites change together, so the effect includes what spreads from the neighbours.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    covariate
        The name of a column, which changes in every term that uses it. For a covariate that is a
        vector, its name gives each entry's effect, and an entry's label gives one.
    data
        The rows to average over. The default is the fit's own, with their weights.
    of
        What to take the expectation of, as for `predict`.
    by
        The name of a column. The rows with each of its values are averaged apart.
    prob
        The probability of the intervals.
    seed
        The seed, for rows that are too wide to sum over and must be simulated.
    progress
        Whether to show a progress bar, as for `predict`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `std_error`, `lower`, `upper` and `p_value`, by `contrast`, any `by`, and the
        value's own dimensions. A slope is labelled by its covariate, and a level as "new - old".

    Examples
    --------
    >>> counts = sp.models.com_poisson("broken ~ stops")
    >>> broken, stops = [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]
    >>> result = sp.fit(counts, {"broken": broken, "stops": stops})
    >>> sp.effects(counts, result, "stops")["estimate"].round(1).to_series().to_dict()
    {'stops': 3.8}
    """
    prob, fit = check_prob(prob), OpenFit.of(model, result, data)
    quantity, columns = read_quantity(of, fit.own.problem), Varied.all_named(fit, covariate)
    warn_if_selected(result)
    subgroups = Subgroups.of(fit, by, data)

    def attempt(expectations: Expectations) -> tuple[tuple[list[str], Estimates], float]:
        contrasts: Contrasts = {}
        for column in columns:
            found = _contrasts(column, expectations, subgroups)
            named = len(columns) > 1 and column.label not in found
            contrasts |= {f"{column.label}: " * named + k: v for k, v in found.items()}
        stacked = jax.tree.map(lambda *each: np.stack(each), *contrasts.values())
        return (list(contrasts), stacked), expectations.inexactness(
            stacked, fit.uncertainty.error(stacked)
        )

    with fit.rules("Finding effects", seed, progress) as rules:
        labels, found = fit.expectations(quantity, rules).refined(attempt)
    table = fit.uncertainty.tested(found, prob)
    if columns[0].levels is not None:  # A difference of two probabilities is at most one.
        low, high = quantity.range(fit.rows.problem)
        widest = np.max(high) - np.min(low)
        table |= {end: np.clip(table[end], -widest, widest) for end in ("lower", "upper")}
    coords = {"contrast": np.array(labels), **subgroups.coords, **quantity.coords}
    if len(coords) <= len(subgroups.coords) + len(quantity.coords) or by in table:
        raise DataError(f"`by` is {by!r}, which the result needs as a name. Rename that column.")
    shape = tuple(map(len, coords.values()))
    values = {name: (tuple(coords), column.reshape(shape)) for name, column in table.items()}
    return xr.Dataset(
        values, coords, {"of": quantity.name, "covariate": str(covariate), "prob": prob}
    )


def _contrasts(column: Varied, expectations: Expectations, subgroups: Subgroups) -> Contrasts:
    if column.levels is not None:
        return _against_first(column, list(column.levels), expectations, subgroups)
    try:
        return {column.label: _slope(column, expectations, subgroups)}
    except _Jump:
        if len(np.unique(column.values(column.fit.own))) != 2:
            raise
    return _contrasts(
        column.as_category(), expectations, subgroups
    )  # The model reads it as a flag.


def _against_first(
    column: Varied, levels: list[object], expectations: Expectations, subgroups: Subgroups
) -> Contrasts:
    if len(levels) < 2:
        raise DataError(f"The covariate {column.label!r} has only one level, and so no effect.")

    def at(level: object) -> tuple[Estimates, Matrix]:
        by_row = np.empty((len(subgroups.codes), int(np.prod(expectations.quantity.shape))))

        def read(piece: ExpectedValues) -> Estimates:
            found = expectations.as_reported(piece.estimates[0])
            by_row[piece.rows] = found.value[piece.which]
            return found

        return subgroups.average(column.fit.pieces(expectations, column.at(level)), read), by_row

    (first, before), contrasts = at(levels[0]), {}
    for level in levels[1:]:
        found, after = at(level)
        contrasts[f"{level} - {levels[0]}"] = found = found.plus(first, -1)
        if expectations.quantity.angle:  # Each row turns the shorter way round.
            turns = wrap(after - before) - (after - before)
            np.add.at(found.value, subgroups.codes, subgroups.shares[:, None] * turns)
    return contrasts


def _slope(column: Varied, expectations: Expectations, subgroups: Subgroups) -> Estimates:
    """At an end of the covariate's range the difference is one-sided, as a spline stops there."""
    fit, uncertainty = column.fit, expectations.uncertainty
    values, fitted = column.values(fit.rows), column.values(fit.own)
    if not (spread := fitted.std()):
        raise DataError(f"The covariate {column.label!r} is the same in all the rows of the fit.")
    step = _STEP * (np.clip(values, _LEAST_STEP * spread, spread) if fitted.min() > 0 else spread)
    seen = np.r_[values, fitted]
    down, up = np.clip([values - step, values + step], seen.min(), seen.max())
    others = [column.at(each).problem.table.z[0] for each in (down, up)]
    ends = [[fit.rows.problem.model.space(z).limits(side) for side in (0, 1)] for z in others]
    if not all(map(np.array_equal, *ends)):
        raise DataError(
            f"The covariate {column.label!r} is a bound of the support, and has no slope here. "
            "Give sp.predict two values of it instead."
        )
    changes, extremes, errors = [], [], []

    def difference(piece: ExpectedValues) -> Estimates:
        here, below, above = map(expectations.as_reported, piece.estimates)
        shorter = wrap if expectations.quantity.angle else np.asarray
        changes.append(
            np.abs(shorter(np.array([below.value, above.value]) - here.value)).max((0, 1))
        )
        extremes.extend([here.value.min(0), here.value.max(0)])
        errors.append(uncertainty.error(here).max(0) + here.rounding.max(0) / _JUMP)
        return above.plus(below, -1)._replace(value=shorter(above.value - below.value))

    pieces = fit.pieces(expectations, fit.rows, None, others)
    slope = subgroups.average(pieces, difference, 1 / (up - down))
    if (np.max(changes, 0) > _JUMP * (np.ptp(extremes, axis=0) + np.max(errors, 0))).any():
        raise _Jump(
            f"The expectation jumps at some rows' values of {column.label!r}, so it has no slope. "
            "Make that a category, or give sp.predict two values of it."
        )
    return slope
