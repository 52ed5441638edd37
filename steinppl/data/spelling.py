"""How a label of any type is written, stored in a result, and recognised when it comes back."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from steinppl.arrays import Names
from steinppl.data.containers import may_be_rounded, read_cells

Label: TypeAlias = str | int | float

_MOST_LISTED = 30
"""The most labels that a message lists: all those of most variables, but not a screenful."""
_ZONED_TIME = re.compile(r"\d{4}-\d\d-\d\d [\d:.]+[-+]\d\d:\d\d")
_DURATION = re.compile(
    r"-?\d+ (days?|weeks|hours|minutes|\w*seconds),?( \+?[\d:.]+)?|\d+:\d\d:\d\d"
)
"""A duration as pandas, NumPy or Python writes it."""


def as_label(value: Any) -> Label:
    """A number, or else text. A column of whole numbers becomes floats as soon as it has a gap."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        with contextlib.suppress(ValueError):  # Months and years have no fixed length.
            value = pd.Timedelta(value)
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(str(value) if isinstance(value, np.floating) else value)  # As it prints.
        return int(number) if number.is_integer() else number
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return _text(value)


def identity(value: object) -> str:
    """Text that is the same for one label, whatever its precision, unit or time zone."""
    label = as_label(value)
    if isinstance(label, float):
        single = np.float32(label)
        return str(float(str(single)) if float(single) == label else label)
    with contextlib.suppress(ValueError):  # It may only look like a time.
        if isinstance(label, str) and _ZONED_TIME.fullmatch(label):
            label = as_label(pd.Timestamp(label).tz_convert(None))
        elif isinstance(label, str) and _DURATION.fullmatch(label):
            label = as_label(pd.Timedelta(label))
    return str(label).removesuffix(" 00:00:00")


def plain_labels(labels: Any) -> Names:
    """Labels in a type that netCDF can store: numbers, times, or else text."""
    if isinstance(labels, Iterable) and not hasattr(labels, "__array__"):
        labels = list(labels)
    cells = read_cells("labels", labels, labels=True, tuples=True)
    array = given = cells.values if cells.gaps is None else cells.objects()
    if given.dtype == object and given.ndim == 1:
        half = [np.float32(str(v)) if isinstance(v, np.float16) else v for v in given]
        array = np.asarray(pd.Index(half, tupleize_cols=False))
        if may_be_rounded(array) and any(isinstance(value, Integral) for value in given):
            array = given
    if array.dtype == np.float16:  # Neither netCDF nor pandas has it.
        return array.astype(str).astype(np.float32)
    if array.dtype.kind == "M":  # xarray has no months or years, and writes their first days.
        return array.astype(np.promote_types(array.dtype, "M8[D]"))
    if array.dtype.kind in "iuf":
        return array.copy()
    if given.dtype.kind == "m" and not isinstance(labels, np.ndarray):
        given = np.array(list(pd.Index(given)), object)  # These print in days, whatever their unit.
    return np.array([_text(label) for label in given.flat]).reshape(given.shape)


def _text(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(_native(label) if isinstance(label, tuple) else label)


def _native(part: object) -> object:
    """NumPy would write its own scalars in a tuple as np.int64(0)."""
    if isinstance(part, tuple):
        return tuple(map(_native, part))
    if isinstance(part, np.datetime64 | np.timedelta64):
        return pd.Index([part])[0]
    return part.item() if isinstance(part, np.generic) else part


def listed(labels: Iterable[object], most: int = _MOST_LISTED) -> str:
    every = list(labels)
    return ", ".join(repr(as_label(label)) for label in every[:most]) + ", …" * (len(every) > most)
