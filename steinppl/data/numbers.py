"""One variable's values, as a float64 array or an error that says what they are instead."""

import decimal
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from steinppl.arrays import Indices, Mask, Names
from steinppl.data.containers import (
    EXACT_INTEGERS,
    RawValues,
    columns,
    may_be_rounded,
    read_cells,
    require_room,
)
from steinppl.data.spelling import as_label
from steinppl.errors import DataError, warn
from steinppl.language.isolation import TIMES

_NOT_NUMBERS = {
    "text": ("UST", (str, bytes), "Convert it to numbers{or_labels}."),
    "dates or times": ("Mm", TIMES, "Convert it to numbers, such as days since a start."),
    "complex numbers": (
        "c",
        (complex, np.complexfloating),
        "Give the real and imaginary parts as two variables.",
    ),
}
_MOST_LISTED = 5
"""The most rows or columns that a message lists: enough to show a pattern, and short to read."""


def as_numbers(
    name: str, given: Any, column_labels: Names | None = None, variable: bool = True
) -> Float[np.ndarray, "..."]:
    """A float64 copy of `given`, with NaN for anything that is missing or masked.

    A fault is named by its label along the last axis. A `variable` could be made categorical.
    """
    or_labels = ", or declare it sp.categorical" * variable
    parts, axis = columns(given), 1
    if parts:
        pieces = [read_cells(name, part) for part in parts]
        require_room(name, (*pieces[0].values.shape, len(pieces)))
        if len({piece.values.shape for piece in pieces}) > 1:
            raise DataError(f"The columns of {name!r} differ in shape. Give each as a variable.")
    else:
        cells, axis = read_cells(name, given), -1
        if cells.values.dtype.kind in "biuf" or cells.values.ndim < 2 or column_labels is None:
            return _convert(f"The variable {name!r}", cells, or_labels)
        pieces = list(map(RawValues, np.moveaxis(cells.objects(), -1, 0)))
    known = column_labels is not None and len(column_labels) == len(pieces)
    labels = column_labels if column_labels is not None and known else range(len(pieces))
    subjects = (f"In its column {as_label(label)!r}, the variable {name!r}" for label in labels)
    converted = [_convert(*pair, or_labels) for pair in zip(subjects, pieces, strict=True)]
    return np.moveaxis(np.array(converted), 0, axis)


def _convert(subject: str, cells: RawValues, or_labels: str) -> Float[np.ndarray, "..."]:
    array = cells.values
    if array.dtype == object:
        array = np.where(pd.isna(array) | (cells.gaps is not None and cells.gaps), np.nan, array)
    types = set(map(type, array.flat)) if array.dtype == object else set()
    for what, (kinds, classes, remedy) in _NOT_NUMBERS.items():
        if array.dtype.kind in kinds or any(issubclass(kind, classes) for kind in types):
            remedy = remedy.format(or_labels=or_labels)
            raise DataError(f"{subject} holds {what}, not real numbers. {remedy}")
    try:
        numbers = np.array(array, float)
    except (TypeError, ValueError, OverflowError):
        raise DataError(
            f"{subject} holds objects that are not numbers. Give a numeric array."
        ) from None
    if cells.gaps is not None:
        numbers[cells.gaps] = np.nan
    if array.dtype.kind in "iuO" and may_be_rounded(numbers):
        large = np.isfinite(numbers) & (np.abs(numbers) >= EXACT_INTEGERS)
        whole = (int(v) for v in array[large] if isinstance(v, Integral | decimal.Decimal))
        if changed := next((value for value in whole if value != float(value)), None):
            warn(
                f"{subject} holds whole numbers that are too large to compute with exactly: "
                f"{changed} is read as {float(changed):.0f}. Subtract a constant or rescale it"
                f"{or_labels}."
            )
    return numbers


def describe_rows(flags: Mask, positions: Indices | None = None) -> str:
    """How many rows are flagged, and the first of them, by their `positions` in the user's data."""
    rows = np.flatnonzero(flags)
    rows = rows if positions is None else np.unique(positions[rows])
    if len(rows) == 1:
        return f"1 row (row {rows[0]}, counting from 0)"
    first = _first(list(map(str, rows[: _MOST_LISTED + 1])))
    return f"{len(rows)} rows (rows {first}, counting from 0)"


def describe_columns(labels: Sequence[str]) -> str:
    """A sentence that names the columns at fault."""
    if len(labels) == 1:
        return f"The column at fault is {labels[0]!r}."
    return f"The {len(labels)} columns at fault are {_first(list(map(repr, labels)))}."


def _first(texts: Sequence[str]) -> str:
    return ", ".join(texts[:_MOST_LISTED]) + ", …" * (len(texts) > _MOST_LISTED)
