"""One variable's values, as a float64 array or an error that says what they are instead."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from steinppl.arrays import Indices, Mask
from steinppl.errors import DataError
from steinppl.runtime import require_memory

_NOT_NUMBERS = {
    "text": ("UST", (str, bytes), "Convert it to numbers, or declare it sp.categorical."),
    "dates or times": (
        "Mm",
        (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64),
        "Convert it to numbers, such as days since a start.",
    ),
    "complex numbers": ("c", (complex,), "Give the real and imaginary parts as two variables."),
}
_COPIES = 5
"""About how many copies of the data a fit holds: as read, tidied, in blocks, and temporaries."""
_MOST_LISTED = 5
"""The most rows that a message lists: enough to show a pattern, and short to read."""


def as_array(name: str, values: Any) -> Shaped[np.ndarray, "..."]:
    """`values` as one array of any type, if there is room for it."""
    try:
        array = np.asarray(values)
        if array.dtype == object and array.ndim == 1 and array.size and np.ndim(array[0]):
            array = np.array([np.asarray(row) for row in array])  # A column of vectors.
    except ValueError:
        raise DataError(
            f"The rows of {name!r} differ in length. Give every row the same shape."
        ) from None
    require_memory(
        _COPIES * array.size,
        f"Holding {name!r}, of shape {array.shape},",
        "Fit a sample of the rows, give repeated rows as weights, or split them with sp.sharded.",
    )
    return array


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """A float64 copy of `values`, with NaN for anything that is missing or masked."""
    array = as_array(name, values)
    if array.dtype.kind not in "biuf":
        array = _from_objects(name, array)
    numbers = np.array(array, float)
    if np.ma.isMaskedArray(values):
        numbers[np.ma.getmaskarray(values)] = np.nan
    return numbers


def _from_objects(name: str, array: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    found = set(map(type, array.flat)) if array.dtype == object else set()
    for what, (kinds, classes, remedy) in _NOT_NUMBERS.items():
        if array.dtype.kind in kinds or any(issubclass(kind, classes) for kind in found):
            raise DataError(f"The variable {name!r} holds {what}, not real numbers. {remedy}")
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"The variable {name!r} holds objects that are not numbers. Give a numeric array."
        ) from None


def describe_rows(flags: Mask, positions: Indices | None = None) -> str:
    """How many rows are flagged, and the first of them, by their `positions` in the user's data."""
    rows = np.flatnonzero(flags)
    rows = rows if positions is None else np.unique(positions[rows])
    first = ", ".join(map(str, rows[:_MOST_LISTED])) + (", …" if len(rows) > _MOST_LISTED else "")
    if len(rows) == 1:
        return f"1 row (row {first}, counting from 0)"
    return f"{len(rows)} rows (rows {first}, counting from 0)"
