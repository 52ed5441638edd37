"""The exact values, gaps and categories in a list, an array, or any library's series or frame.

NumPy's own conversion changes values: a gap turns integers into floats, a frame takes one type for
all its columns, and a null in an Arrow dictionary becomes another label. So columns are read one at
a time, and gaps are set aside first.
"""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Shaped

from steinppl.arrays import Mask
from steinppl.errors import DataError
from steinppl.runtime import require_memory

EXACT_INTEGERS = 2**53
"""A float64 holds every whole number below this size, and only some above it."""

_COPIES = 5
"""About how many copies of the data a fit holds: as read, tidied, in blocks, and temporaries."""
_PANDAS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_READ_DIRECTLY = (list, tuple, range, Mapping, np.ndarray, jax.Array, xr.DataArray, pd.DataFrame)


class RawValues(NamedTuple):
    """Values in a type that holds them unchanged."""

    values: Shaped[np.ndarray, "..."]
    gaps: Bool[np.ndarray, "..."] | None = None
    """The cells that are null or masked, whose `values` mean nothing. A NaN is left as it is."""

    def objects(self) -> Shaped[np.ndarray, "..."]:
        """The values as NumPy's own scalars, which keep their units, with NaN in the gaps."""
        found = np.fromiter(self.values.flat, object, self.values.size).reshape(self.values.shape)
        return found if self.gaps is None else np.where(self.gaps, np.nan, found)


def read_cells(name: str, given: Any, labels: bool = False, tuples: bool = False) -> RawValues:
    """Everything in `given` as one array, if there is room for it.

    A list of `labels` keeps each one's type. With `tuples`, a tuple is one cell, and not a vector.
    """
    try:
        cells = _Reader(labels, tuples).read(given)
    except ValueError:
        raise DataError(
            f"The rows of {name!r} differ in length. Give every row the same shape."
        ) from None
    require_room(name, cells.values.shape)
    return cells


def require_room(name: str, shape: tuple[int, ...]) -> None:
    require_memory(
        _COPIES * np.prod(shape, dtype=float),
        f"Holding {name!r}, of shape {shape},",
        "Fit a sample of the rows, give repeated rows as weights, or split them with sp.sharded.",
    )


def headers(given: Any) -> pd.Index | None:
    """The labels of the columns of a frame or of a record array, or else None."""
    if isinstance(given, pd.DataFrame):
        return given.columns
    if isinstance(given, np.ndarray) and given.dtype.names:
        return pd.Index(given.dtype.names)
    if not hasattr(type(given), "columns"):
        return None
    names = given.column_names if hasattr(given, "column_names") else given.columns
    return pd.Index(list(names), tupleize_cols=False)


def columns(given: Any) -> list[Any] | None:
    """A frame's columns, or the fields of its records. None if `given` has neither."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if (names := headers(given)) is not None:
        return [given[name] for name in names] if names.is_unique else list(given.columns)
    if (series := _narwhals(given)) is not None and hasattr(series.dtype, "fields"):
        return [series.struct.field(field.name).to_native() for field in series.dtype.fields]
    return None


def categories(given: Any) -> Iterator[RawValues]:
    """Each list of levels, in its order, that the type of `given` or of a column of it names."""
    given, reader = _unwrapped(given), _Reader(labels=True, tuples=True)
    if (parts := columns(given)) is not None:
        for part in parts:
            yield from categories(part)
    elif isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
        yield reader.read(given.dtype.categories)
    elif (series := _narwhals(given)) is None:
        return
    elif series.implementation.is_pyarrow():
        yield from map(reader.read, _dictionary(series.to_native()))
    elif levels := getattr(_innermost(series.dtype), "categories", None):
        # Only an enumeration has them. Polars's other categories are in an accidental order.
        yield reader.read(list(levels))


def _dictionary(chunked: Any) -> Iterator[Any]:
    """The dictionary of an Arrow column or of its vectors, if there is one, over all its chunks."""
    array = chunked.combine_chunks()
    while hasattr(array.type, "value_field"):
        array = array.flatten()
    if hasattr(array, "dictionary"):
        yield array.dictionary.drop_null()


def _unwrapped(given: Any) -> Any:
    """The array inside an xarray or pandas object, with its type."""
    if isinstance(given, xr.DataArray):
        plain = given.ndim != 1 or isinstance(given.dtype, np.dtype)
        given = given.values if plain else given.to_index()
    if isinstance(given, _PANDAS) and isinstance(given.dtype, pd.ArrowDtype):
        return getattr(given, "array", given).__arrow_array__()
    return given


def _narwhals(given: Any) -> Any:
    """A series of Polars, Arrow or the like as one of Narwhals, and anything else as None."""
    if isinstance(given, _READ_DIRECTLY + _PANDAS):
        return None
    import narwhals.stable.v2 as nw  # This takes 0.15 s, which most fits need not spend.

    if (arrow := sys.modules.get("pyarrow")) and isinstance(given, arrow.Array):
        given = arrow.chunked_array([given])
    series = nw.from_native(given, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _innermost(dtype: Any) -> Any:
    return _innermost(dtype.inner) if hasattr(dtype, "inner") else dtype


def may_be_rounded(array: np.ndarray) -> bool:
    """Whether some floats are so large that whole numbers may have changed in becoming them."""
    return array.dtype.kind == "f" and bool((np.abs(array) >= np.float64(EXACT_INTEGERS)).any())


class _Reader(NamedTuple):
    labels: bool
    tuples: bool

    def read(self, given: Any) -> RawValues:
        given = _unwrapped(given)
        if isinstance(given, pd.DataFrame) and _of_one_plain_type(given):
            return RawValues(given.to_numpy())
        if parts := columns(given):
            return _side_by_side([self.read(part) for part in parts])
        if (series := _narwhals(given)) is not None:
            return self._series(series)
        if isinstance(given, _PANDAS) and not isinstance(given.dtype, np.dtype):
            gaps = np.asarray(given.isna())
            return _spread(self._pandas(getattr(given, "array", given)[~gaps]), gaps)
        if isinstance(given, list | tuple):
            return self._list(given)
        if np.ma.isMaskedArray(given):
            return RawValues(given.data, np.ma.getmaskarray(given))
        array = np.asarray(given)
        return (
            self._objects(array) if array.dtype == object and array.ndim == 1 else RawValues(array)
        )

    def _pandas(self, present: Any) -> RawValues:
        """One of pandas's own arrays, without its gaps."""
        if isinstance(present, pd.Categorical):
            return RawValues(
                self._replace(tuples=True).read(present.categories).values[present.codes]
            )
        return self.read(np.asarray(present))

    def _series(self, series: Any) -> RawValues:
        gaps = series.is_null().to_numpy()
        present, inner = series.filter(~series.is_null()), _innermost(series.dtype)
        # NumPy has no time zones or integers this wide, and a vector may have gaps of its own.
        unlike = getattr(inner, "time_zone", None) or "128" in str(inner)
        nested = hasattr(series.dtype, "inner")
        if not (unlike or (nested and (self.labels or not inner.is_numeric()))):
            cells = self.read(present.to_numpy())
            if not (inner.is_integer() and may_be_rounded(cells.values)):
                return _spread(cells, gaps)
        return _spread(self._list(present.to_list()), gaps)

    def _list(self, rows: list | tuple) -> RawValues:
        if not self.tuples:
            try:
                return self._rectangle(rows)
            except ValueError:  # It is ragged, which a gap in place of a whole row also makes it.
                pass
        return self._objects(np.fromiter(rows, object, len(rows)))

    def _rectangle(self, rows: list | tuple) -> RawValues:
        array = np.asarray(rows)
        if array.dtype == object and array.ndim > 1:  # NumPy may have made integers of times.
            return RawValues(np.array([self.read(row).objects() for row in rows], object))
        # Among text NumPy makes text of a NaN, and among floats it rounds a large integer.
        mixed = array.dtype.kind in "US" or may_be_rounded(array)
        if mixed or (self.labels and array.dtype.kind not in "mM"):
            array = np.array(rows, object)
        return RawValues(array)

    def _objects(self, array: Shaped[np.ndarray, "rows"]) -> RawValues:
        """A column of objects, each of which may be a vector."""
        gaps = pd.isna(array)
        if self.tuples or gaps.all() or not np.ndim(array[gaps.argmin()]):
            return RawValues(array)
        return _spread(self._rectangle(array[~gaps].tolist()), gaps)


def _of_one_plain_type(frame: pd.DataFrame) -> bool:
    types = set(frame.dtypes)
    return len(types) <= 1 and all(isinstance(dtype, np.dtype) for dtype in types)


def _spread(present: RawValues, absent: Mask) -> RawValues:
    """Put back the rows that are `absent`, as gaps."""
    if not absent.any():
        return present
    if absent.all():
        return RawValues(np.full(len(absent), np.nan))
    rows = np.maximum(np.cumsum(~absent) - 1, 0)
    values = present.values[rows]
    gaps = np.zeros(values.shape, bool) if present.gaps is None else present.gaps[rows]
    gaps[absent] = True
    return RawValues(values, gaps)


def _side_by_side(parts: list[RawValues]) -> RawValues:
    if len({part.values.dtype for part in parts}) == 1 and all(p.gaps is None for p in parts):
        return RawValues(np.stack([part.values for part in parts], 1))
    return RawValues(np.stack([part.objects() for part in parts], 1))
