"""Which rows may depend on which: those of one cluster, or those near each other in time."""

import operator
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped
from scipy import sparse

from steinppl.arrays import Indices
from steinppl.data.categories import Column
from steinppl.data.dimensions import plain_labels
from steinppl.data.screen import Screen
from steinppl.data.team import Team
from steinppl.errors import DataError

Lags: TypeAlias = int | Literal["auto"]
"""The last lag in Newey and West's window, or "auto" to choose a window from the data."""

_EXACT_BITS = 52
"""Processes exchange floats, which hold so many bits of a label's hash."""


class Clusters(NamedTuple):
    """Rows with the same label may depend on each other in any way."""

    labels: Shaped[np.ndarray, "clusters"]
    codes: Int[np.ndarray, "replicates rows"]
    """For each row of the user's data, its position among the `labels`."""

    def take(self, replicates: Indices | list[int]) -> "Clusters":
        return self._replace(codes=self.codes[replicates])


class Series(NamedTuple):
    """The rows are in time order, and their dependence fades within some `lags`."""

    lags: Lags

    def take(self, replicates: Indices | list[int]) -> "Series":
        return self


class Neighbours(NamedTuple):
    """The rows are the sites of a field, each given its neighbours."""

    adjacent: sparse.csr_array
    """One where two sites are neighbours in any graph."""

    def take(self, replicates: Indices | list[int]) -> "Neighbours":
        return self


Dependence: TypeAlias = Clusters | Series | Neighbours


def read_dependence(
    screen: Screen, clusters: object, lags: Lags | None, weighted: bool, team: Team
) -> Dependence | None:
    """The `clusters` or `lags` argument, checked against this process's rows."""
    if clusters is not None and lags is not None:
        raise DataError(
            "Both `clusters` and `lags` are given. For many short series, give `clusters` alone, "
            "which allows any dependence within each. For one long series, give `lags` alone."
        )
    if clusters is not None:
        return _read_clusters(screen, clusters)
    if lags is None:
        return None
    if weighted:
        raise DataError(
            "With `lags`, each row is one point in time, so it has no frequency. Leave out "
            "`weights`."
        )
    if team.processes > 1:
        raise DataError(
            "With `lags`, the series must be in one process. Or cut it into long stretches, and "
            "give those as `clusters`."
        )
    return _read_lags(lags, screen.source.leading_shape()[1])


def _read_lags(lags: object, rows: int) -> Series:
    if isinstance(lags, str) and lags == "auto":
        return Series("auto")
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 0:
        raise DataError(f'`lags` is {lags!r}. Give a whole number of rows from 0 up, or "auto".')
    if 2 * lags >= rows:
        raise DataError(
            f"`lags` is {lags}, but there are only {rows} rows. A series must be many times as "
            'long as its dependence: give fewer lags, or "auto".'
        )
    return Series(operator.index(lags))


def _read_clusters(screen: Screen, clusters: object) -> Clusters:
    source, shape = screen.source, screen.source.leading_shape()
    given: Any = clusters
    if isinstance(clusters, str):
        index = source.data.index if isinstance(source.data, pd.DataFrame) else pd.Index([])
        in_index = clusters in index.names and not source.holds(clusters)
        given = index.get_level_values(clusters) if in_index else source.column(clusters)
    source.match_rows("clusters", given)
    if isinstance(given, list | pd.Index | pd.Series) and isinstance(next(iter(given), 0), tuple):
        given = plain_labels(list(given))
    column = Column.read("clusters", "clusters", given)
    if column.which.shape not in (shape[1:], shape if source.replicated else shape[1:]):
        raise DataError(
            f"The clusters have shape {column.which.shape}, but there are {shape[1]} rows. Give "
            "one label for each row, or the name of a column. Clusters that are nested need only "
            "the outermost label."
        )
    codes = np.broadcast_to(column.which, shape)
    screen.refuse(
        codes < 0,
        "The cluster's label is missing",
        "Give every row a label: one of its own, if it is independent of all the others.",
    )
    return Clusters(plain_labels(column.values), codes)


def require_whole_clusters(clusters: Clusters, team: Team) -> None:
    """Refuse a label that two processes have, since each would take its part for a cluster."""
    if team.processes == 1:
        return
    hashes = pd.util.hash_array(clusters.labels.astype(str).astype(object))
    own = (hashes >> np.uint64(64 - _EXACT_BITS)).astype(float)
    every = team.gather(np.r_[own, np.full(int(team.gather(len(own)).max()) - len(own), -1.0)])
    values, counts = np.unique(every[every >= 0], return_counts=True)
    if (counts > 1).any():
        here = clusters.labels[np.isin(own, values[counts > 1])][:1].tolist()
        raise DataError(
            f"A cluster has rows in more than one process{f', such as {here[0]!r}' if here else ''}"
            ". Put each cluster in one process. If they are different clusters, label them apart."
        )
