"""What the data and the arguments say of each named dimension: its length, and its labels."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from steinppl.arrays import Names
from steinppl.data.categories import Column, find_levels, mixes_codes_and_words
from steinppl.data.pairing import AxisLabels, LabelledAxis, pair, renamed
from steinppl.data.spelling import listed, plain_labels
from steinppl.errors import DataError
from steinppl.language.recorder import Lengths
from steinppl.language.statements import stored_name

LEVELS = "levels"
"""The attribute of a stored categorical variable that names the coordinate with its levels."""


class Dimensions:
    """It learns more as each variable is read."""

    def __init__(self, coords: object) -> None:
        self.labels: dict[str, Names] = {}
        """The labels that the data have along their own dimensions."""
        self.axes: dict[str, LabelledAxis] = collections.defaultdict(LabelledAxis)
        """Every variable's labels there, default ones too, by the dimension's stored name."""
        self.along: dict[str, tuple[str, int]] = {}
        """A variable that has each of those dimensions, with or without labels, and its length."""
        if not isinstance(coords, Mapping | None):
            raise DataError(f"`coords` is {coords!r}. Give a dict of labels, by dimension.")
        self.coords = {dim: plain_labels(labels) for dim, labels in (coords or {}).items()}
        """The labels that the user gave, and the levels of a fit."""
        self.fitted_levels: set[str] = set()
        """The dimensions whose `coords` come from a fit."""
        self.categorical: dict[str, Column] = {}
        """The categorical variables, whose codes are unknown until all have been read."""
        self.parameter_axes: Mapping[str, Sequence[pd.Index]] = {}
        """The labels along each axis of the parameters' values, where those are given."""
        self.takes_new_groups = False
        """Whether a covariate may have labels that a fit never saw."""
        self._implied: dict[str, pd.Index] = {}
        """What those, or numbers of levels, say of dimensions. A range gives only a length."""

    def label(self, name: str, dim: str, labels: AxisLabels) -> None:
        """Take note of a variable's labels along one of its own dimensions."""
        axis, owner = self.axes[stored_name(dim)], f"{dim!r} in {name!r}"
        axis.add(f"the other {owner}" if owner in axis.labels else owner, labels)

    def pair_with_coords(self) -> None:
        """Apply the rule for labels to the data and `coords`, which may rename some of them."""
        for dim, chosen in self.coords.items():
            for owner, own in self.axes[stored_name(dim)].labels.items():
                if dim not in self.fitted_levels and chosen.shape == (len(own),):
                    pair(f"{owner} and in `coords`", own, chosen, excuse=renamed)

    def pair_with(self, whose: str, dim: str, known: Names) -> None:
        """Apply the rule for labels to these data, and those `known` from a fit or other data."""
        given = {stored_name(k): v for k, v in self.coords.items() if k not in self.fitted_levels}
        if dim in given and dim not in self.fitted_levels:
            pair(f"{dim!r} in `coords` and in {whose}", given[dim], known, excuse=renamed)
            return
        for owner, own in self.axes[dim].labels.items():
            pair(f"{owner} and in {whose}", own, known, may_count=True)

    def add(self, name: str, column: Column, count: int) -> None:
        """Take note of a categorical variable, and of any `count` of levels that it declares."""
        self.categorical[name] = column
        if count:
            self._implied[column.dim] = pd.RangeIndex(count)

    def lengths(self, name: str, dims: tuple[str, ...]) -> Lengths:
        """The lengths of some dimensions that a statement names, as far as they are known yet."""
        if len(axes := self.parameter_axes.get(stored_name(name), ())) >= len(dims):
            named = {axis.name: axis for axis in axes if axis.name in dims}
            self._implied = dict(zip(dims, axes, strict=False)) | named | self._implied
        return tuple(self._count(dim) or len(self._levels(dim)) or None for dim in dims)

    def given(self, dim: str) -> Names | None:
        """A dimension's labels, if `coords` or a variable that lies along it has any."""
        return self.coords.get(dim, self.coords.get(stored_name(dim), self.labels.get(dim)))

    def _count(self, dim: str) -> int | None:
        """A dimension's length, if anything but the values of categorical variables gives it."""
        if (given := self.given(dim)) is not None:
            return given.size
        if dim in self.along:
            return self.along[dim][1]
        return len(self._implied[dim]) if dim in self._implied else None

    def _columns(self, dim: str) -> list[Column]:
        return [column for column in self.categorical.values() if column.dim == dim]

    def _levels(self, dim: str) -> Names:
        if (given := self.given(dim)) is not None:
            return given
        implied = () if isinstance(own := self._implied.get(dim, ()), pd.RangeIndex) else own
        return plain_labels(find_levels(self._columns(dim), self._count(dim), implied))

    def levels(self, dim: str, count: int) -> Names:
        """The labels of a dimension of `count` levels, once every variable has been read."""
        levels = self._levels(dim)
        levels = levels if levels.size else np.arange(count)
        if self._is_sorted(dim) and mixes_codes_and_words(self._columns(dim)):
            raise DataError(
                f"Of the variables with the levels {dim!r}, one holds numbers and another text. "
                "Give both as text, or give `coords` the labels that the numbers are codes for."
            )
        if levels.shape != (count,):
            raise DataError(
                f"The dimension {dim!r} has {count} levels, but {levels.size} labels: "
                f"{listed(levels.flat)}. Correct the data, or give all the labels in `coords`."
            )
        if not pd.Index(levels).is_unique:
            raise DataError(f"The levels of {dim!r} repeat: {listed(levels)}. Give each once.")
        return levels

    def _is_sorted(self, dim: str) -> bool:
        """Whether nothing but sorting their values gives some levels their order."""
        named = any(column.categories for column in self._columns(dim))
        implied = not isinstance(self._implied.get(dim, pd.RangeIndex(0)), pd.RangeIndex)
        return self.given(dim) is None and not (named or implied)

    def order_warnings(self, dim: str, levels: Names) -> list[str]:
        """Sorted text may not be in the order that an array or a fixed parameter has in mind."""
        if not self._is_sorted(dim) or levels.dtype.kind in "iuf":
            return []
        found = f"The levels of {dim!r} are taken from these rows, in the order {listed(levels)}"
        remedy = "If that is not what is meant, give all the levels in `coords`."
        if dim in self.along:
            name = self.along[dim][0]
            return [f"{found}, and {name!r} has no labels to say that it is too. {remedy}"]
        if self.parameter_axes and dim not in self._implied:
            return [f"{found}, so other rows could give the parameters another meaning. {remedy}"]
        return []
