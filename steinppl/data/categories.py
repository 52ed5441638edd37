"""Categorical data: the labels that they hold, their levels, and the codes that a model sees."""

import collections
import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from steinppl.arrays import Indices, Names
from steinppl.data.numbers import as_array
from steinppl.errors import DataError

Label: TypeAlias = str | int | float

_MOST_LISTED = 30
"""The most labels that a message lists: all those of most variables, but not a screenful."""
_FROM_GAPS = ("nan", "<na>")
"""What NumPy and pandas make of a missing value, when they turn a column into text."""


class Column(NamedTuple):
    """One categorical variable as it was given."""

    dim: str
    values: list[Label]
    """Its distinct labels."""
    which: Int[np.ndarray, "..."]
    """The one that each cell holds, or −1 for a gap."""
    categories: list[list[Label]]
    """The lists of levels that its data types name."""

    @classmethod
    def read(cls, name: str, dim: str, given: Any) -> "Column":
        # NumPy would make the text "nan" of a NaN in a list of text.
        array = as_array(
            name, np.array(given, object) if isinstance(given, list | tuple) else given
        )
        try:
            which, distinct = pd.factorize(array.ravel())
        except TypeError:
            raise DataError(f"The variable {name!r} holds objects that are not labels.") from None
        if np.ma.isMaskedArray(given):
            which[np.ma.getmaskarray(given).ravel()] = -1
        seen = np.bincount(which + 1, minlength=len(distinct) + 1)[1:] > 0
        used = seen & np.array([not _is_blank(value) for value in distinct], bool)
        which = np.r_[np.where(used, np.cumsum(used) - 1, -1), -1][which]
        own = [[_label(v) for v in each if not _is_blank(v)] for each in _categories(given)]
        return cls(dim, list(map(_label, distinct[used])), which.reshape(array.shape), own)

    def codes(self, levels: Iterable[object]) -> Indices:
        """The position of each of the `values` among some levels, or −1 if it is not there.

        Numbers are taken to be codes if all the levels are words, which no number could mean.
        """
        labels = list(map(_label, levels))
        places = {str(label): code for code, label in enumerate(labels)}
        found = [places.get(str(value), -1) for value in self.values]
        if max(found, default=0) < 0 and all(map(_is_word, labels)):
            return np.array([v if _is_code(v, len(labels)) else -1 for v in self.values], int)
        return np.array(found, int)

    def among(self, levels: Iterable[object]) -> Float[np.ndarray, "..."]:
        """Each cell's code."""
        return self.cells(self.codes(levels))

    def cells(self, each: Iterable[float]) -> Float[np.ndarray, "..."]:
        """A number for `each` of the values, put in the cells that hold it. Gaps are NaN."""
        return np.array([*each, np.nan])[self.which]


def _label(value: Any) -> Label:
    """A number, or else text. A column of whole numbers becomes floats as soon as it has a gap."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = value if isinstance(value, Integral) else float(str(value))  # As a float32 prints.
        return int(number) if float(number).is_integer() else float(number)
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_word(label: Label) -> bool:
    return isinstance(label, str) and not re.fullmatch(r"[-+\d. ]+|true|false", label.lower())


def _is_blank(value: object) -> bool:
    return value is np.ma.masked or (isinstance(value, str | bytes) and not value.strip())


def _is_code(value: Label, count: int) -> bool:
    return isinstance(value, int) and 0 <= value < count


def _categories(given: Any) -> Iterator[Iterable[object]]:
    """Those of pandas's categorical types, and of Polars's enumerations."""
    types = given.dtypes if hasattr(given, "columns") else [getattr(given, "dtype", None)]
    for dtype in types:
        dtype = getattr(dtype, "inner", dtype)  # A Polars column of vectors.
        if hasattr(categories := getattr(dtype, "categories", ()), "to_list"):
            yield list(categories)


def find_levels(
    columns: Sequence[Column], count: int | None, suggested: Iterable[object] = ()
) -> list[Label]:
    """The levels of a dimension that has no labels given, from the variables that share it."""
    seen = {value for column in columns for value in column.values}
    named = [list(map(_label, suggested)), *(own for c in columns for own in c.categories)]
    every = seen.union(*named) if count is None else seen
    for own in sorted(filter(None, named), key=len, reverse=True):
        codes = all((column.codes(own) >= 0).all() for column in columns)
        if codes and (len(own) == count or (count is None and set().union(*named) <= set(own))):
            return own
    if count is not None and all(_is_code(value, count) for value in seen):
        return list(range(count))
    numbers = not any(isinstance(value, str) for value in every)
    return sorted(every if numbers else set(map(str, every)))


def mixes_codes_and_words(columns: Sequence[Column]) -> bool:
    """Whether one of the variables that share some levels has only numbers, and one only words."""
    numbers = any(not any(isinstance(v, str) for v in column.values) for column in columns)
    return numbers and any(all(map(_is_word, column.values)) for column in columns)


def listed(labels: Iterable[object]) -> str:
    shown = [repr(_label(label)) for label in labels]
    return ", ".join(shown[:_MOST_LISTED]) + ", …" * (len(shown) > _MOST_LISTED)


def doubt_levels(dim: str, levels: Names) -> Iterator[str]:
    """Reasons to think that some levels are slips in the data."""
    alike = collections.defaultdict(list)
    for label in levels.tolist():
        alike[str(label).strip().casefold()].append(label)
    if len(levels) > 3 and set(alike) == set(map(str, range(-1, len(levels) - 1))):
        yield (
            f"The number −1 is fitted as a level of {dim!r}. If it is pandas's code for a missing "
            "value, give the categories themselves, and not their codes."
        )
    for key, labels in alike.items():
        if len(labels) > 1:
            yield (
                f"The levels {listed(labels)} of {dim!r} differ only by case or by spaces at their "
                "ends, and are fitted as different levels. If they are one, spell them alike."
            )
        if key in _FROM_GAPS:
            yield (
                f"The text {listed(labels)} is fitted as a level of {dim!r}. If it stands for a "
                "missing value, replace it with None."
            )


def as_labels(codes: Float[np.ndarray, "*shape"], levels: Names) -> Names:
    """Undo the coding. A gap is NaN among numbers, and empty among text, as netCDF requires."""
    gaps = np.isnan(codes)
    if set(levels.tolist()) == {"False", "True"} and not gaps.any():
        levels = levels == "True"
    elif levels.dtype.kind not in "iuf":
        levels = np.array([*map(_label, levels), ""], object)
    elif gaps.any():
        levels = np.r_[levels, np.nan]
    return levels[np.where(gaps, -1, codes).astype(int)]
