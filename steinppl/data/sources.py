"""Find a model's variables, and their labels, in whatever holds the user's data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from steinppl.arrays import Mask, Names, RowFlags
from steinppl.data.categories import Column, tuples_are_labels
from steinppl.data.columns import holds_booleans, stored_column
from steinppl.data.containers import headers
from steinppl.data.dimensions import LEVELS, Dimensions
from steinppl.data.formulas import Formulas, misspelt
from steinppl.data.numbers import as_numbers
from steinppl.data.pairing import LabelledAxis, is_default, lagged, pair_dims
from steinppl.data.spelling import as_label, plain_labels
from steinppl.errors import DataError
from steinppl.language.formula import RightSide
from steinppl.language.linear import Columned
from steinppl.language.recorder import Lengths, Role
from steinppl.language.statements import Declaration, stored_name
from steinppl.supports.categories import Categorical

_MOST_LISTED = 30
"""The most names that a message lists: all those of most tables, but not a screenful."""
_MAJORITY = 2
"""The votes, out of three, that make a dimension the rows."""


class Source:
    """Reads each variable once, as an array of replicate × row × its own shape.

    Unless `replicated`, the data have no replicate axis, and one of length 1 is added.
    """

    def __init__(self, data: Any, replicated: bool = False, coords: object = None) -> None:
        if isinstance(data, xr.DataTree):
            data = data.to_dataset()
        self.data, self.replicated, self.names = data, replicated, _names(data)
        self.arrays: dict[str, Float[np.ndarray, "replicates rows ..."]] = {}
        """A categorical variable's are not its codes until a `Screen` has stacked it."""
        self.dims: dict[str, tuple[str, ...]] = {}
        """The names of a variable's own dimensions, where the model or the data give them."""
        self.row_labels: dict[str, Names] = {}
        self.dimensions = Dimensions(coords)
        self.rows, self._replicates = LabelledAxis(lagged), LabelledAxis()
        self.formulas = Formulas(self)
        self.dropping = False
        """Whether rows with gaps are to be left out."""
        self.excluded: Mask = np.zeros(1, bool)
        """The rows that are left out whatever they hold, as those outside a subpopulation are."""
        self.booleans: set[str] = set()
        """The variables that were given as true and false."""
        self._observed: set[str] = set()
        self._row_dim: Hashable | None = None
        self._replicate_dim: Hashable | None = None

    def shape_of(self, role: Role, name: str, declaration: Declaration) -> tuple[int, ...]:
        """The shape of one row's value."""
        self._observed |= {name} if role == "observed" else set()
        if name not in self.arrays:
            self.arrays[name] = self._read(name, declaration)
            for dim, size in zip(
                self.dims.get(name, ()), self.arrays[name].shape[2:], strict=False
            ):
                self.dimensions.along.setdefault(dim, (name, size))
            self.leading_shape()
        shape = self.arrays[name].shape[2:]
        if declaration.shape not in (None, shape):
            raise DataError(
                f"The model declares {name!r} with shape {declaration.shape}, but each row of the "
                f"data has shape {shape}. Put the rows first, or change the declaration."
            )
        return shape

    def lengths(self, name: str, dims: tuple[str, ...]) -> Lengths:
        """The lengths of some dimensions that a statement names, as far as they are known yet."""
        return self.dimensions.lengths(name, dims)

    def code(self, name: str, formula: RightSide) -> Columned:
        """Add a formula's columns to the data."""
        for column in self.formulas.columns_of(formula):
            if not (self.holds(column) or self.holds(stored_column(column))):
                raise misspelt(column, self.names or (), formula)
        return self.formulas.code(name, formula)

    def usable_rows(self) -> RowFlags:
        usable = np.ones(self.any_shape(), bool)
        if self.excluded.shape in (usable.shape, usable.shape[1:]):  # Any other is refused later.
            usable &= ~self.excluded
        for name in self._observed if self.dropping else ():
            usable &= ~np.isnan(self.arrays[name]).reshape(*usable.shape, -1).any(-1)
        return usable

    def any_shape(self) -> tuple[int, ...]:
        """The numbers of replicates and rows, which may be needed before any variable is read."""
        if self.arrays or self.formulas.raw:
            return self.leading_shape()
        if self.names == []:
            raise DataError("The data are empty. Give them a column with a value for each row.")
        shape = np.shape(self.data if self.names is None else self.data[self.names[0]])
        return shape[:2] if self.replicated else (1, *shape[:1])

    def suggest(self, dim: str, labels: Sequence[object]) -> None:
        self.dimensions.labels.setdefault(dim, plain_labels(labels))

    def leading_shape(self) -> tuple[int, ...]:
        """The numbers of replicates and rows, which all variables must share."""
        shapes = {name: column.values.shape for name, column in self.formulas.raw.items()}
        shapes |= {name: array.shape[:2] for name, array in self.arrays.items()}
        if len(set(shapes.values())) > 1:
            shown = slice(0 if self.replicated else 1, 2)
            sizes = [f"{name!r} has {' × '.join(map(str, s[shown]))}" for name, s in shapes.items()]
            raise DataError(
                f"The variables have unequal lengths: {', '.join(sizes)} rows. Give each one entry "
                f"for every row, as an array of {'replicate × ' * self.replicated}row × …."
            )
        return next(iter(shapes.values()))

    def beside_rows(self, name: str, given: Any) -> Any:
        """An argument with a value for each row, such as the weights, paired with the data."""
        if isinstance(given, xr.DataArray) and self.replicated and given.ndim == 2:
            wanted = str(self._replicate_dim), str(self._row_dim)
            given = given.transpose(*pair_dims(f"the data and of {name!r}", wanted, given.dims))
        self._pair_leading(name, given, self.replicated and len(getattr(given, "shape", ())) > 1)
        return given

    def _pair_leading(self, name: str, given: object, replicated: bool) -> None:
        """Apply the rule for labels to the replicates, if `given` has them, and to its rows."""
        indexes = given.axes if isinstance(given, pd.Series | pd.DataFrame) else []
        if isinstance(given, xr.DataArray):
            indexes = [given.indexes.get(dim) for dim in given.dims]
        axes = {"replicates": self._replicates} if replicated else {}
        for (noun, axis), index in zip((axes | {"rows": self.rows}).items(), indexes, strict=False):
            axis.add(f"the {noun} of {name!r}", index)

    def whole(self, name: str) -> bool:
        return not (self.arrays[name] % 1 > 0).any()  # A gap is no fraction.

    def holds(self, name: str) -> bool:
        """Whether the data have this variable, under its own name or its name in a result."""
        return name in (self.names or ()) or stored_name(name) in (self.names or ())

    def column(self, name: str) -> Any:
        """A variable as the user gave it."""
        if self.names is None:
            if read := [each for each in self.arrays if each not in self.formulas.made]:
                raise DataError(
                    f"The data are one bare array, but {read[0]!r} and {name!r} "
                    "are both needed. Give a dict or a data frame with each name."
                )
            return self.data
        name = name if name in self.names or not self.holds(name) else stored_name(name)
        if name not in self.names:
            there = ", ".join(map(repr, self.names[:_MOST_LISTED])) or "nothing"
            raise DataError(
                f"The data have no variable {name!r}. They hold: {there}. Rename one, or add "
                f"it; for a vector, give {{{name!r}: frame[columns]}}."
            )
        if self.names.count(name) > 1:
            raise DataError(f"The data have more than one column named {name!r}. Keep one.")
        return self.data[name]

    def _read(
        self, name: str, declaration: Declaration
    ) -> Float[np.ndarray, "replicates rows ..."]:
        if (made := self.formulas.made.get(name)) is not None:
            if not isinstance(declaration.support, Categorical):
                return made
            self.dimensions.add(
                name, Column.read(name, declaration.support.dimension(name), made), 0
            )
            return np.zeros(made.shape)
        values, dims = self._arranged(name, declaration.dims)
        columns = None if self.replicated else headers(values)
        if columns is not None:
            dims = dims or (f"{name}_dim_0",)
            self._label(name, dims[0], columns, isinstance(columns, pd.RangeIndex))
        if dims:
            self.dims[name] = dims
        if isinstance(declaration.support, Categorical):
            array = self._categorical(name, declaration, values)
        else:
            array = as_numbers(name, values, self.dimensions.given(dims[-1]) if dims else None)
            self.booleans |= {name} if holds_booleans(name, values, array) else set()
        if array.ndim <= self.replicated:
            wanted = "replicate × row" if self.replicated else "one value for each row"
            raise DataError(f"The variable {name!r} has shape {array.shape}. Give {wanted}.")
        if not array.size:
            raise DataError(f"The variable {name!r} has no rows: its shape is {array.shape}.")
        return array if self.replicated else array[None]

    def _arranged(
        self, name: str, dims: tuple[str, ...] | None
    ) -> tuple[Any, tuple[str, ...] | None]:
        """A variable with its rows first and their labels noted, and its own dimensions."""
        values = self.column(name)
        if isinstance(values, xr.DataArray) and values.ndim > self.replicated:
            values, dims = self._arrange(name, values, dims)
        elif isinstance(values, pd.Series | pd.DataFrame) and not self.replicated:
            self._label_rows(values.index)
        self._pair_leading(name, values, self.replicated)
        return values, dims

    def rows_first(self, name: str) -> tuple[Any, Iterable[object]]:
        given = self._arranged(name, None)[0]
        stored = self._stored_levels(given, f"{name}_levels")
        return given, () if stored is None else stored

    def _stored_levels(self, given: object, dim: str) -> Names | None:
        """The levels that a result, or simulated data, keep beside a variable."""
        if not (isinstance(given, xr.DataArray) and isinstance(self.data, xr.Dataset)):
            return None
        stored = self.data.indexes.get(given.attrs.get(LEVELS, dim))
        return None if stored is None else plain_labels(stored)

    def _label(self, name: str, dim: str, labels: pd.Index, ignored: bool = False) -> None:
        """Labels that are `ignored` in a result are still paired with others."""
        self.dimensions.label(name, dim, labels)
        if not ignored and dim not in self.dimensions.labels:
            self.dimensions.labels[dim] = plain_labels(labels)

    def _categorical(
        self, name: str, declaration: Declaration, given: object
    ) -> Float[np.ndarray, "..."]:
        support = declaration.support
        dim, scalar = support.dimension(name), not (declaration.dims or declaration.shape)
        tuples = scalar and not self.replicated
        tuples = tuples and tuples_are_labels(name, given, self.dimensions.given(dim))
        column = Column.read(name, dim, given, tuples)
        if not column.values and column.which.size:
            raise DataError(f"The variable {name!r} has only missing values. Remove it.")
        self.dimensions.add(name, column, support.count)
        if (stored := self._stored_levels(given, dim)) is not None:
            column.categories.append(list(map(as_label, stored)))
        return column.cells(range(len(column.values)))

    def _label_rows(self, index: pd.Index) -> None:
        default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        if not default and not self.row_labels:
            self.row_labels["obs"] = plain_labels(index)
            if isinstance(index.name, str):
                self.row_labels[index.name] = self.row_labels["obs"]

    def _arrange(
        self, name: str, array: xr.DataArray, declared: tuple[str, ...] | None
    ) -> tuple[xr.DataArray, tuple[str, ...]]:
        """Put a labelled array's rows first, and note its labels."""
        leading = [self._find_replicates(name, array, declared or ())] if self.replicated else []
        if self._row_dim not in array.dims:
            row_dim = self._find_rows(name, array, [*leading, *(declared or ())])
            if self._row_dim is not None and isinstance(self.data, xr.Dataset):
                raise DataError(
                    f"The variable {name!r} has dimensions {array.dims}, without the row "
                    f"dimension {self._row_dim!r}. Give every variable the same rows."
                )
            self._row_dim = row_dim
        leading.append(self._row_dim)
        own = tuple(dim for dim in array.dims if dim not in leading)
        if declared:
            own = pair_dims(f"{name!r} in the model and in the data", declared, own)
        dims = declared or tuple(map(str, own))
        for dim, renamed in zip(own, dims, strict=False):
            if dim in array.coords:
                index = array[dim].to_index()
                # xarray has no default index of its own, so results and users write one out.
                self._label(
                    name, renamed, pd.RangeIndex(len(index)) if is_default(index) else index
                )
        if self.replicated and leading[0] in array.coords:
            self.dimensions.labels["replicate"] = plain_labels(array.indexes[leading[0]])
        for key, coordinate in array.coords.items():
            if coordinate.dims == (self._row_dim,):
                labels = plain_labels(coordinate.to_index())
                for label in {str(key), "obs" if key == self._row_dim else str(key)}:
                    self.row_labels.setdefault(label, labels)
        return array.transpose(*leading, *own), dims

    def _find_replicates(
        self, name: str, array: xr.DataArray, declared: tuple[str, ...]
    ) -> Hashable:
        """The dimension named for them, else the other variables', else the first free one."""
        named = [dim for dim in ("replicate", self._replicate_dim) if dim in array.dims]
        free = [dim for dim in array.dims if dim not in ("obs", self._row_dim, *declared)]
        settled = self._replicate_dim is not None and isinstance(self.data, xr.Dataset)
        if not named and (settled or not free):
            raise DataError(
                f"The variable {name!r} has dimensions {array.dims}, and none holds the "
                "replicates. Give every variable one named 'replicate', as replicate × row × …."
            )
        self._replicate_dim = (named or free)[0]
        return self._replicate_dim

    def _find_rows(self, name: str, array: xr.DataArray, taken: list[Hashable]) -> Hashable:
        free = [dim for dim in array.dims if dim not in taken]
        if len(free) == 1 or "obs" in free:
            return "obs" if "obs" in free else free[0]
        # Being first, being longest and being shared with the other variables each count once.
        others = [self.data[key] for key in self.names or () if key != name]
        dims = [other.dims for other in others if isinstance(other, xr.DataArray) and other.ndim]
        shared = [dim for dim in free if dims and all(dim in each for each in dims)]
        votes = [*free[:1], *sorted(free, key=lambda dim: -array.sizes[dim])[:1]]
        votes += shared if len(shared) == 1 else []
        for dim in free:
            if votes.count(dim) >= _MAJORITY:
                return dim
        raise DataError(
            f"It is unclear which dimension of {name!r}, {array.dims}, holds the rows. Name it "
            "'obs', or name the others in the statement's `dims`."
        )


def _names(data: object) -> list[Hashable] | None:
    """The names that the data hold, or None for a bare array."""
    if isinstance(data, xr.Dataset):
        return [*data.data_vars, *data.coords]
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(type(data), "collect"):
        raise DataError("The data are a lazy frame. Call its collect() method first.")
    if (columns := headers(data)) is not None:
        return list(columns)
    if data is None or isinstance(data, str):
        raise DataError(
            f"The data are {data!r}. Give a dict of arrays, a data frame or an xarray.Dataset."
        )
    return None
