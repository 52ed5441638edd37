"""Read a model's rows from the data, deal with their gaps, and check them."""

import functools
import itertools

import numpy as np
import numpy.typing as npt

from steinppl.arrays import ByRow, Columns, CovariateColumns, Mask, RowFlags
from steinppl.data.gaps import Gaps, fill_gaps, stand_in
from steinppl.data.labels import Labels
from steinppl.data.numbers import as_numbers
from steinppl.data.screen import Screen
from steinppl.errors import DataError
from steinppl.language.description import Description
from steinppl.supports.base import Support


def read_rows(
    model: Description, screen: Screen, weights: npt.ArrayLike | None, labels: Labels
) -> tuple[Columns, CovariateColumns, ByRow, Gaps | None]:
    """The observed values, covariates and weights, checked.

    Any gaps are filled with values that are merely valid, and a dropped row has no weight.
    """
    structure, shape = model.structure, screen.source.leading_shape()
    x, z = screen.stack(structure.observed, shape), screen.stack(structure.covariates, shape)
    frequencies, gaps = _weights(screen, weights, shape), None
    if screen.missing != "raise":
        gaps = _find_gaps(screen, labels, np.isnan(x), np.isnan(z), frequencies)
        for replicate in set(range(shape[0])) - set(screen.faults):
            rows = stand_in(gaps.kept[replicate])
            x[replicate], z[replicate] = x[replicate, rows], z[replicate, rows]
            x[replicate] = fill_gaps(model, x[replicate], z[replicate])
        # A replicate that is refused keeps its weights, so that they do not add up to nothing.
        refused = np.isin(range(shape[0]), list(screen.faults))[:, None]
        frequencies = frequencies * (gaps.kept | refused)
    space = model.space(z)
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        bounds = [b for b in (support.lower, support.upper) if b is not None and b.ndim > 1]
        screen.refuse(
            ~np.all(np.isfinite(sum(bounds, np.zeros((*shape, 1)))), axis=-1),
            f"A bound of {variable.name!r} is not finite",
            "Give such rows a bound that is finite, and far from the data.",
        )
        screen.refuse(
            support.outside(x[..., part]),
            f"The variable {variable.name!r} is outside its support",
            functools.partial(_explain, support, x[..., part]),
        )
    return space.tidy(x), z, frequencies, gaps


def _find_gaps(screen: Screen, labels: Labels, x: Mask, z: Mask, weights: ByRow) -> Gaps:
    """Choose the rows to drop, from the cells of `x` and `z` that are missing."""
    imputing = screen.missing == "impute"
    unknown = np.asarray(z.any(-1))
    kept: RowFlags = ~(unknown | (x.all(-1) if imputing else x.any(-1)))
    cells = x & kept[..., None]
    for column in np.flatnonzero((x | ~kept[..., None]).all(1).any(0) & kept.any()):
        screen.refuse(
            cells[..., column] & (x[..., column] | ~kept).all(1, keepdims=True),
            f"There is no value of {labels.observed[column]!r} to learn from: it is missing",
            "Remove it.",
        )
    screen.refuse(
        ~kept & ~kept.any(1, keepdims=True),
        "No row is left, as there are gaps",
        "Remove any variable that is mostly missing"
        + ("." if imputing else ', or use missing="impute".'),
    )
    if imputing and z.any():
        names = ", ".join(map(repr, itertools.compress(labels.covariates, z.sum((0, 1)))))
        screen.doubt(
            unknown,
            f"The covariates have gaps ({names})",
            "A covariate has no distribution to impute from, so those rows are dropped. To keep "
            "them, model it with sp.observed.",
        )
    screen.kept = kept
    counts = (x.sum(-1) + z.sum(-1), ~kept, cells.any(-1))
    return Gaps(cells, kept, np.stack([(weights * each).sum(1) for each in counts], 1))


def _explain(support: Support, x: Columns, replicate: int) -> str:
    return support.explain(x[replicate])


def _weights(screen: Screen, weights: npt.ArrayLike | None, shape: tuple[int, ...]) -> ByRow:
    if weights is None:
        return np.ones(shape)
    given = screen.source.column(weights) if isinstance(weights, str) else weights
    screen.source.match_rows("weights", given)
    values = as_numbers("weights", given)
    if values.shape != shape[1:]:
        raise DataError(
            f"The weights have shape {values.shape}, but there are {shape[1]} rows. Give one "
            "frequency for each row."
        )
    bad = ~(np.isfinite(values) & (values >= 0))
    remedy = "Weights are frequencies: give how often each row occurred."
    screen.refuse(bad[None], "The weights are negative, missing or infinite", remedy)
    if (values != np.round(values)).any():
        screen.doubts[0].append(
            "Some weights are not whole numbers. Weights are frequencies: standard errors treat "
            f"these as {values.sum():g} independent rows, which is wrong for survey weights."
        )
    return values[None]
