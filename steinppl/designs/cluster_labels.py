"""Read the `clusters` argument, and check it against the rows."""

from typing import Any

import numpy as np
import pandas as pd

from steinppl.data.categories import Column
from steinppl.data.screen import Screen
from steinppl.data.spelling import plain_labels
from steinppl.data.table import Table
from steinppl.designs.clusters import Clusters
from steinppl.errors import DataError

_EXACT_BITS = 52
"""Processes exchange floats, which hold so many bits of a label's hash."""

_NEARLY_ALL = 0.9
"""With this share of the rows alone in their clusters, the labels change next to nothing."""


def read_clusters(screen: Screen, clusters: object, what: str = "clusters") -> Clusters:
    source, shape = screen.source, screen.source.leading_shape()
    given: Any = clusters
    if isinstance(clusters, str):
        index = source.data.index if isinstance(source.data, pd.DataFrame) else pd.Index([])
        in_index = clusters in index.names and not source.holds(clusters)
        given = index.get_level_values(clusters) if in_index else source.column(clusters)
    given = source.beside_rows(what, given)
    # A tuple for each row is one label, unless there is a row of labels for each replicate.
    nested = source.replicated and isinstance(given, list | tuple) and len(given) == shape[0]
    first = next(iter(given), None) if isinstance(given, list | tuple) else None
    tuples = isinstance(first, tuple) or not (nested or isinstance(first, list | np.ndarray))
    column = Column.read(what, what, given, tuples)
    if column.which.shape not in (shape[1:], shape if source.replicated else shape[1:]):
        raise DataError(
            f"The {what} have shape {column.which.shape}, but there are {shape[1]} rows. Give "
            "one label for each row, or the name of a column."
            + " Clusters that are nested need only the outermost label."
            * (what == "clusters")
        )
    return Clusters(plain_labels(column.values), np.broadcast_to(column.which, shape))


def warn_of_lone_rows(clusters: Clusters, screen: Screen, table: Table) -> None:
    """Warn of labels that identify the rows, and not their groups. A row's copies count as rows."""
    for replicate, (codes, own) in enumerate(zip(clusters.codes, table.weights, strict=True)):
        sizes = np.bincount(codes[codes >= 0], own[codes >= 0], len(clusters.labels))
        members = np.bincount(codes[(codes >= 0) & (own > 0)], minlength=len(sizes))
        alone, total = table.total(
            np.array([sizes[(members == 1) & (sizes <= 1)].sum(), sizes.sum()])
        )
        if total and alone >= _NEARLY_ALL * total:
            screen.warnings[replicate].append(
                f"Clusters hold only one row each, for {alone:,.10g} of the {total:,.10g} rows, so "
                "the standard errors allow for hardly any dependence. Give the label of the group "
                "that rows share, such as the person, and not one that identifies each row."
            )


def require_whole_clusters(clusters: Clusters, table: Table) -> None:
    """Refuse a label that two processes have, since each would take its part for a cluster."""
    if not table.distributed:
        return
    hashes = pd.util.hash_array(clusters.labels.astype(str).astype(object))
    own = (hashes >> np.uint64(64 - _EXACT_BITS)).astype(float)
    every = table.gather(np.r_[own, np.full(int(table.gather(len(own)).max()) - len(own), -1.0)])
    values, counts = np.unique(every[every >= 0], return_counts=True)
    if (counts > 1).any():
        here = clusters.labels[np.isin(own, values[counts > 1])][:1].tolist()
        raise DataError(
            f"A cluster has rows in more than one process{f', such as {here[0]!r}' if here else ''}"
            ". Put each cluster in one process. If they are different clusters, label them apart."
        )
