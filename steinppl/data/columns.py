"""A column of the user's data as a formula reads it: as numbers, or as labels with their levels."""

import datetime
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from steinppl.arrays import Mask, Names
from steinppl.data.categories import Column, find_levels, level_warnings
from steinppl.data.containers import categories, may_be_rounded, read_cells
from steinppl.data.spelling import as_label, listed, plain_labels
from steinppl.errors import DataError, warn

RESERVED = ("chain", "draw", "obs")
"""The dimensions that every result has."""
BOOLEAN = "boolean"
"""The attribute by which a result marks a covariate of 0 and 1 that was given as true and false."""


def stored_column(name: str) -> str:
    """The name under which a result holds a formula's column."""
    return f"{name}_column" if name in RESERVED else name


class RawColumn(NamedTuple):
    """Numbers, or the codes of some `levels`. A gap is NaN."""

    values: Float[np.ndarray, "replicates rows"]
    levels: Names | None

    def series(self, replicate: int, rows: Mask) -> Any:
        """Some rows, for Formulaic. A level that none of them has is left out, as R leaves it."""
        values = self.values[replicate, rows]
        if self.levels is None:
            return values
        levels = list(map(as_label, self.levels))
        every = pd.Categorical.from_codes(values.astype(int), levels, ordered=True)
        return every.remove_unused_categories()


def holds_labels(name: str, given: Any, grouping: bool = False) -> bool:
    """Whether a column is text, or has a categorical type. Booleans are numbers.

    In a `grouping`, dates are labels too, and so are numbers too long to be held exactly.
    """
    if any(True for _ in categories(given)):
        return True
    values = read_cells(name, given, labels=True).values
    kinds = (str, bytes, datetime.date) if grouping else (str, bytes)
    if values.dtype == object:
        return any(isinstance(value, kinds) for value in values.flat)
    long = values.dtype.kind in "iu" and may_be_rounded(values.astype(float))
    return values.dtype.kind in "US" or (grouping and (values.dtype.kind == "M" or long))


def holds_booleans(name: str, given: Any, numbers: np.ndarray) -> bool:
    """Whether a column that was read as these `numbers` is of true and false."""
    if isinstance(given, xr.DataArray) and BOOLEAN in given.attrs:
        return True
    if numbers.ndim != 1 or not numbers.size or (numbers * (1 - numbers)).any(where=numbers >= 0):
        return False
    return isinstance(read_cells(name, given).values[np.argmax(numbers >= 0)], bool | np.bool_)


def read_labels(
    name: str,
    given: Any,
    levels: Iterable[object] | None,
    order: Iterable[object],
    extended: bool = False,
) -> tuple[np.ndarray, Names]:
    """Each cell's code, and the `levels`. If none are given, they are those seen, in `order`.

    Levels that are `extended` are followed by any other labels that are seen.
    """
    column = Column.read(name, "", given)
    if extended and levels is not None:
        levels = [*levels, *itertools.compress(column.values, column.codes(levels) < 0)]
    if levels is None:
        every = find_levels([column], None, order)
        levels = [every[code] for code in np.unique(column.codes(every))]
    found = plain_labels(levels)
    if (unknown := column.codes(found) < 0).any():
        raise DataError(
            f"The variable {name!r} has an unknown label "
            f"({listed(np.array(column.values, object)[unknown])}). Its levels are "
            f"{listed(found)}. Correct the data, or leave those rows out."
        )
    for warning in level_warnings(f"{name}_levels", found):
        warn(warning)
    return column.among(found), found
