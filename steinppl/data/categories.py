"""Categorical data: the labels that they hold, their levels, and the codes that a model sees."""

import collections
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from steinppl.arrays import Indices, Names
from steinppl.data.containers import categories, may_be_rounded, read_cells
from steinppl.data.pairing import locate
from steinppl.data.spelling import Label, as_label, listed
from steinppl.errors import DataError, warn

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
    def read(cls, name: str, dim: str, given: Any, tuples: bool = False) -> "Column":
        """With `tuples`, a row that is a tuple is one label, and not a vector of them."""
        array, gaps = read_cells(name, given, labels=True, tuples=tuples)
        try:
            which, distinct = pd.factorize(array.ravel())
        except TypeError:
            raise DataError(f"The variable {name!r} holds objects that are not labels.") from None
        if array.dtype.kind == "f":
            distinct = distinct.astype(array.dtype)  # pandas widens the narrowest floats.
        if gaps is not None:
            which[gaps.ravel()] = -1
        seen = np.bincount(which + 1, minlength=len(distinct) + 1)[1:] > 0
        used = seen & np.array([not _is_blank(value) for value in distinct], bool)
        which = np.r_[np.where(used, np.cumsum(used) - 1, -1), -1][which]
        own = [[as_label(v) for v in each.values if not _is_blank(v)] for each in categories(given)]
        return cls(dim, list(map(as_label, distinct[used])), which.reshape(array.shape), own)

    def codes(self, levels: Iterable[object]) -> Indices:
        """The position of each of the `values` among some levels, or −1 if it is not there.

        Numbers are taken to be codes if all the levels are words, which no number could mean.
        """
        labels = list(map(as_label, levels))
        found = locate(self.values, labels)
        if (found < 0).all() and all(map(_is_word, labels)):
            return np.array([v if _is_code(v, len(labels)) else -1 for v in self.values], int)
        return found

    def among(self, levels: Iterable[object]) -> Float[np.ndarray, "..."]:
        """Each cell's code."""
        return self.cells(self.codes(levels))

    def cells(self, each: Iterable[float]) -> Float[np.ndarray, "..."]:
        """A number for `each` of the values, put in the cells that hold it. Gaps are NaN."""
        return np.array([*each, np.nan])[self.which]


def tuples_are_labels(name: str, given: Any, levels: Names | None) -> bool:
    """Whether a variable with no declared shape has a tuple for each row, which is one label.

    The entries of a vector share their levels, so tuples are labels if their places never do.
    """
    if isinstance(given, pd.MultiIndex):
        return True
    if not (isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)):
        return False
    rows = given if isinstance(given, list | tuple) else np.asarray(given)
    if not isinstance(next((row for row in rows if pd.isna(row) is not True), None), tuple):
        return False
    tuples = [row for row in rows if isinstance(row, tuple)]
    distinct = list({as_label(row): row for row in tuples}.values())
    if levels is not None:
        return bool((locate(distinct, levels.flat) >= 0).any())
    places = [set(map(as_label, place)) for place in zip(*distinct, strict=False)]
    apart = sum(map(len, places)) == len(set().union(*places))
    if apart and len(distinct) < len(tuples):
        return True
    if not isinstance(given, list | tuple):  # A list of tuples is an ordinary way to write rows.
        warn(
            f"Each row of {name!r} is a tuple, and is read as a vector of labels. If it is one "
            "label, list the tuples in `coords`. If a vector is meant, declare its `dims`."
        )
    return False


def _is_word(label: Label) -> bool:
    return isinstance(label, str) and not re.fullmatch(r"[-+\d. ]+|true|false", label.lower())


def _is_blank(value: object) -> bool:
    return value is np.ma.masked or (isinstance(value, str | bytes) and not value.strip())


def _is_code(value: Label, count: int) -> bool:
    return isinstance(value, int) and 0 <= value < count


def find_levels(
    columns: Sequence[Column], count: int | None, suggested: Iterable[object] = ()
) -> list[Label]:
    """The levels of a dimension that has no labels given, from the variables that share it."""
    seen = {value for column in columns for value in column.values}
    named = [list(map(as_label, suggested)), *(own for c in columns for own in c.categories)]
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


def level_warnings(dim: str, levels: Names) -> Iterator[str]:
    """Reasons to think that some levels are slips in the data."""
    alike = collections.defaultdict(list)
    for label in map(as_label, levels):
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
        levels = np.array([*map(as_label, levels), ""], object)
    elif gaps.any() and levels.dtype.kind != "f" and may_be_rounded(levels.astype(float)):
        levels = np.array([*map(str, levels), ""], object)  # A NaN would make floats of them.
    elif gaps.any():
        levels = np.append(levels, np.float32(np.nan))
    return levels[np.where(gaps, -1, codes).astype(int)]
