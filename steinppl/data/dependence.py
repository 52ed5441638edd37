"""Which rows may depend on which: those of one cluster, or those near each other in time."""

import operator
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped
from scipy import sparse

from steinppl.arrays import ByRow, Indices
from steinppl.data.categories import Column
from steinppl.data.processes import Processes
from steinppl.data.screen import Screen
from steinppl.data.spelling import plain_labels
from steinppl.errors import DataError

Lags: TypeAlias = int | Literal["auto"]
"""The last lag in Newey and West's window, or "auto" to choose a window from the data."""

_EXACT_BITS = 52
"""Processes exchange floats, which hold so many bits of a label's hash."""
_NEARLY_ALL = 0.9
"""With this share of the rows alone in their clusters, the labels change next to nothing."""


class Clusters(NamedTuple):
    """Rows with the same label may depend on each other in any way."""

    labels: Shaped[np.ndarray, "clusters"]
    codes: Int[np.ndarray, "replicates rows"]
    """For each row of the user's data, its position among the `labels`, or −1 if it has none."""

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
    screen: Screen, clusters: object, lags: Lags | None, weighted: bool, processes: Processes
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
    if processes.count > 1:
        raise DataError(
            "With `lags`, the series must be in one process. Or cut it into long stretches, and "
            "give those as `clusters`."
        )
    return _read_lags(lags, screen.source.leading_shape()[1])


def _read_lags(lags: object, rows: int) -> Series:
    if isinstance(lags, str) and lags == "auto":
        return Series("auto")
    if (
        isinstance(lags, bool | np.timedelta64)
        or not isinstance(lags, int | np.integer)
        or lags < 0
    ):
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
    given = source.beside_rows("clusters", given)
    # A tuple for each row is one label, unless there is a row of labels for each replicate.
    nested = source.replicated and isinstance(given, list | tuple) and len(given) == shape[0]
    first = next(iter(given), None) if isinstance(given, list | tuple) else None
    tuples = isinstance(first, tuple) or not (nested or isinstance(first, list | np.ndarray))
    column = Column.read("clusters", "clusters", given, tuples)
    if column.which.shape not in (shape[1:], shape if source.replicated else shape[1:]):
        raise DataError(
            f"The clusters have shape {column.which.shape}, but there are {shape[1]} rows. Give "
            "one label for each row, or the name of a column. Clusters that are nested need only "
            "the outermost label."
        )
    return Clusters(plain_labels(column.values), np.broadcast_to(column.which, shape))


def warn_of_lone_rows(
    clusters: Clusters, screen: Screen, weights: ByRow, processes: Processes
) -> None:
    """Warn of labels that identify the rows, and not their groups. A row's copies count as rows."""
    for replicate, (codes, own) in enumerate(zip(clusters.codes, weights, strict=True)):
        sizes = np.bincount(codes[codes >= 0], own[codes >= 0], len(clusters.labels))
        members = np.bincount(codes[(codes >= 0) & (own > 0)], minlength=len(sizes))
        alone, total = processes.sum(
            np.array([sizes[(members == 1) & (sizes <= 1)].sum(), sizes.sum()])
        )
        if total and alone >= _NEARLY_ALL * total:
            screen.warnings[replicate].append(
                f"Clusters hold only one row each, for {alone:,.10g} of the {total:,.10g} rows, so "
                "the standard errors allow for hardly any dependence. Give the label of the group "
                "that rows share, such as the person, and not one that identifies each row."
            )


def require_whole_clusters(clusters: Clusters, processes: Processes) -> None:
    """Refuse a label that two processes have, since each would take its part for a cluster."""
    if processes.count == 1:
        return
    hashes = pd.util.hash_array(clusters.labels.astype(str).astype(object))
    own = (hashes >> np.uint64(64 - _EXACT_BITS)).astype(float)
    every = processes.gather(
        np.r_[own, np.full(int(processes.gather(len(own)).max()) - len(own), -1.0)]
    )
    values, counts = np.unique(every[every >= 0], return_counts=True)
    if (counts > 1).any():
        here = clusters.labels[np.isin(own, values[counts > 1])][:1].tolist()
        raise DataError(
            f"A cluster has rows in more than one process{f', such as {here[0]!r}' if here else ''}"
            ". Put each cluster in one process. If they are different clusters, label them apart."
        )
