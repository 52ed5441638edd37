"""Whether anything in the data says that the rows of a series are not in time order.

Reversed order is as good as forward order, since a window over lags is symmetric. Equal dates may
come in any order.
"""

import contextlib
import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from steinppl.data.containers import read_cells
from steinppl.data.numbers import describe_rows
from steinppl.data.pairing import is_default
from steinppl.data.sources import Source
from steinppl.errors import DataError, warn

_DATES = ("datetime64", "datetime", "date", "period")
"""What pandas calls the kinds of value that are points in time."""
_YEAR_FIRST = re.compile(r"\d{4}[-/][01]\d([-/][0-3]\d([T ]\d\d:.*)?)?")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
"""Dates as they are written. The second may have the day first, or the month."""
_RESTARTS = 0.1
"""Numbers that repeat, and turn back at no more than this share of steps, are series end to end."""
_DISTINCT = 0.5
"""A sorted column that changes at fewer than this share of steps is a grouping, and not a clock."""


def warn_of_time_order(source: Source, observed: Collection[str]) -> None:
    """The strongest evidence decides: an index of times, else dates, else an index of numbers."""
    indexes, columns = dict(_indexes(source)), dict(_columns(source, observed))
    times = {k: v for k, v in indexes.items() if v.inferred_type in (*_DATES, "timedelta64")}
    times = times or {k: v for k, v in columns.items() if v.inferred_type in _DATES}
    if not times and not any(map(_is_clock, columns.values())):
        times = {name: index for name, index in indexes.items() if _may_count_time(index)}
    turns = {name: _turns(values) for name, values in times.items()}
    if turns and all(flags.any() for flags in turns.values()):
        name = min(turns, key=lambda name: turns[name].sum())
        warn(
            f"With `lags`, the rows must be in time order, but {name} is out of order at "
            f"{describe_rows(turns[name])}. The standard errors may be too small. Sort the rows by "
            "time, or give `clusters` in place of `lags` for several series. If the rows are in "
            "order, index them by their true times."
        )


def _turns(values: pd.Index) -> np.ndarray:
    """The rows that step against the direction that most steps take."""
    rows = np.flatnonzero(values.notna())
    before, after = values[rows[:-1]], values[rows[1:]]
    flags = np.zeros(len(values), bool)
    flags[rows[1:]] = min(after < before, after > before, key=np.sum)
    return flags


def _may_count_time(index: pd.Index) -> bool:
    if index.dtype.kind not in "iuf":
        return False
    return index.is_unique or not 0 < _turns(index).mean() <= _RESTARTS


def _is_clock(column: pd.Index) -> bool:
    """Whether a column counts time. Sorting by it is then what shuffled the index."""
    if column.dtype.kind not in "iuf" or _turns(column).any():
        return False
    steps = np.diff(column.dropna().to_numpy(float))
    regular = (steps % 1 == 0).all() or np.allclose(steps, steps[0], atol=0)
    return bool(regular and np.mean(steps != 0) > _DISTINCT)


def _indexes(source: Source) -> Iterator[tuple[str, pd.Index]]:
    for owner, index in source.rows.labels.items():
        several = isinstance(index, pd.MultiIndex)
        for level in range(index.nlevels) if isinstance(index, pd.Index) else ():
            values = _orderable(index.get_level_values(level))  # type: ignore[union-attr]
            if values is None or is_default(values):
                continue
            # Months run round within sorted years.
            if not (several and values.dtype.kind in "iuf" and _is_sorted(index)):
                yield f"{f'level {level} of ' * several}the index of {owner}", values


def _is_sorted(index: pd.Index) -> bool:
    return index.is_monotonic_increasing or index.is_monotonic_decreasing


def _columns(source: Source, observed: Collection[str]) -> Iterator[tuple[str, pd.Index]]:
    names, rows = source.names or [], source.leading_shape()[1]
    given = {name: source.data[name] for name in names if name not in observed}
    coordinates = {name: v for name, v in source.row_labels.items() if name != "obs"}
    for name, column in (coordinates | given).items():
        if (values := _orderable(column)) is not None and len(values) == rows:
            yield f"the column {name!r}", values


def _orderable(column: object) -> pd.Index | None:
    """One column's values, with any written dates read. None if it is constant, or is no column."""
    with contextlib.suppress(DataError, TypeError, ValueError):  # The data may hold anything.
        cells = read_cells("column", column)
        if cells.values.ndim != 1:
            return None
        values = pd.Index(cells.values if cells.gaps is None else cells.objects()).infer_objects()
        if values.nunique() < 2:
            return None
        first = values.dropna()[0]
        if isinstance(first, str) and (found := _YEAR_LAST.fullmatch(first)):
            return _most_orderly(values, found[1])
        written = isinstance(first, str) and _YEAR_FIRST.fullmatch(first)
        if written or (values.dtype == object and values.dropna().inferred_type in _DATES[:-1]):
            return pd.to_datetime(values, format="ISO8601" if written else None, utc=True)
        return values
    return None


def _most_orderly(dates: pd.Index, mark: str) -> pd.Index | None:
    """Of the readings that give every date a meaning, the one that is least out of order."""
    forms = (mark.join([*parts, "%Y"]) for parts in (("%d", "%m"), ("%m", "%d")))
    readings = (pd.to_datetime(dates, format=form, errors="coerce") for form in forms)
    whole = [reading for reading in readings if reading.notna().sum() == dates.notna().sum()]
    return min(whole, key=lambda reading: _turns(reading).sum(), default=None)
