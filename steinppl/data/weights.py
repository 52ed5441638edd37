"""Read a number for each row, and tell frequencies from sampling weights."""

import numpy as np
import numpy.typing as npt

from steinppl.arrays import ByRow, Matrix, Vector
from steinppl.data.numbers import as_numbers
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.data.table import distinct_rows
from steinppl.errors import DataError

_MANY_ROWS, _RARE = 50, 5
"""A table of frequencies with so many rows nearly always has a cell with a smaller count."""
_UNREPEATED, _REPEATED = 0.6, 0.1
"""Shares of distinct values. A column with over the first is measured on individuals, as a table
of two outcomes has only a half. Rows with under the second would have been merged in a table."""


def given_numbers(source: Source, what: str, given: npt.ArrayLike) -> np.ndarray:
    """From the name of a column, or an array."""
    given = source.column(given) if isinstance(given, str) else given
    return as_numbers(what, source.beside_rows(what, given), variable=False)


def number_for_each_row(screen: Screen, what: str, given: npt.ArrayLike) -> ByRow:
    """All replicates may share them."""
    source, shape = screen.source, screen.source.leading_shape()
    values = given_numbers(source, what, given)
    if values.shape not in (shape[1:], shape if source.replicated else shape[1:]):
        raise DataError(
            f"The {what} have shape {values.shape}, but there are {shape[1]} rows. Give one "
            "number for each row, or the name of a column."
        )
    return np.broadcast_to(values, shape)


def read_frequencies(screen: Screen, weights: npt.ArrayLike | None) -> ByRow:
    if weights is None:
        return np.ones(screen.source.leading_shape())
    values = number_for_each_row(screen, "weights", weights).copy()
    bad = ~(np.isfinite(values) & (values >= 0))
    remedy = "Weights are frequencies: give how often each row occurred."
    screen.refuse(bad, "The weights are negative, missing or infinite", remedy)
    return values


def warn_of_sampling_weights(screen: Screen, weights: Vector, rows: Matrix) -> None:
    if (weights != np.round(weights)).any():
        found = "Some weights are not whole numbers"
    elif _stand_for_individuals(weights[weights > 0], rows[weights > 0]):
        found = "The rows look like individuals, and none has a small weight"
    else:
        return
    screen.warnings[0].append(
        f"{found}. Weights are frequencies: standard errors treat these as {weights.sum():g} "
        "independent rows, which is wrong for survey weights. Give those as "
        "survey=sp.survey(weights)."
    )


def _stand_for_individuals(weights: Vector, rows: Matrix) -> bool:
    if len(weights) < _MANY_ROWS or weights.min() < _RARE or not np.ptp(weights):
        return False
    for column in rows.T:
        spacing = np.diff(np.unique(column))
        if len(spacing) > _UNREPEATED * len(rows) and spacing.max() > 2 * spacing.min():
            return True  # The bins of a histogram would be evenly spaced.
    return len(distinct_rows(rows)[0]) < _REPEATED * len(rows)
