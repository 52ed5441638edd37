"""Any accepted form of graph, as a checked array of edges."""

from collections.abc import Collection, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from steinppl.arrays import Mask, Names
from steinppl.data.pairing import always, is_default, lagged, locate, pair
from steinppl.data.spelling import plain_labels
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.statements import ONLY_GRAPH

Ends = Int[np.ndarray, "edges 2"]

_FORMS = "an array of shape (edges, 2), a SciPy sparse matrix or a NetworkX graph"
_TWO_WAY = 0.5
"""With over this share of its edges there in both directions, a graph is at heart undirected."""
_IF_BOTH_MEANT = "If both directions are meant, write the terms of both in the factor."


class Edges(NamedTuple):
    ends: Ends
    """The row, and then its neighbour."""
    directed: bool
    """Whether the user chose that order. If not, no factor may depend on it."""
    meant: bool = True
    """False if the order may be an accident of listing them, as it is for a lattice."""
    labels: Names | None = None
    """Those of the rows that it was made for, if it comes from a result."""


def describe_graph(name: str) -> str:
    return "The graph" if name == ONLY_GRAPH else f"The graph {name!r}"


def match_graphs(graph: object, used: Collection[str]) -> dict[str, object]:
    """The `graph` argument by the names that the model `used`. It must have those, and no other."""
    named = isinstance(graph, Mapping) and all(isinstance(key, str | None) for key in graph)
    given: Any = graph if named else {} if graph is None else {ONLY_GRAPH: graph}
    given = {ONLY_GRAPH if name is None else name: each for name, each in given.items()}
    if used and not given:
        raise ModelError(
            f"The model uses sp.neighbor, but no graph is given. Give `graph=`: {_FORMS}, such as "
            "sp.graphs.lattice(shape)."
        )
    if given and not used:
        raise ModelError(
            "A graph is given, but the model never uses it, so its rows would be independent. Add "
            "a factor with sp.neighbor, or leave out `graph`."
        )
    if list(used) == [ONLY_GRAPH] and len(given) == 1:
        return {ONLY_GRAPH: next(iter(given.values()))}
    for name in (name for name in used if name not in given):
        wanted = f"the graph {name!r}" if name else "a graph with no name"
        there = f"the graphs are {list(given)}" if named else "the graph has no name"
        raise ModelError(
            f"The model reads a neighbour in {wanted}, but {there}. Give `graph=` a dict, by the "
            "names in sp.neighbor(..., graph=name)."
        )
    for name in (name for name in given if name not in used):
        raise ModelError(
            f"The model never uses the graph {name!r}. Read it with sp.neighbor(..., "
            f"graph={name!r}), or leave it out."
        )
    return {name: given[name] for name in used}


def read_edges(name: str, graph: Any, rows: int | None, labels: Names | None = None) -> Edges:
    """One graph on so many `rows`, which may have `labels`. With no rows, any number will do."""
    subject = describe_graph(name)
    if isinstance(graph, Edges):  # From a result, where each edge is as it was counted.
        if graph.labels is not None and rows is not None:
            own = np.arange(rows) if labels is None else labels
            count = min(rows, len(graph.labels))  # Any further rows have no edges.
            what = "the rows of the data and of the fit's graph"
            pair(what, own[:count], graph.labels[:count], excuse=lagged)
        return Edges(_checked(subject, graph.ends, rows), graph.directed)
    if hasattr(graph, "is_directed"):
        ends = _checked(subject, _from_networkx(subject, graph, rows, labels), rows)
        if 2 * (twice := _repeats(np.sort(ends, 1))).mean() > _TWO_WAY:
            warn(
                f"{subject} is directed, but joins {twice.sum():,} pairs in both directions, as "
                f"it does the rows {_first(ends, twice)}. Each is counted twice, which halves the "
                f"strength of a link. Give graph.to_undirected(). {_IF_BOTH_MEANT}"
            )
        return Edges(ends, graph.is_directed())
    given = _from_matrix(subject, graph, rows) if sparse.issparse(graph) else graph
    ends = _checked(subject, given, rows)
    twice = _repeats(np.sort(ends, 1))
    if not twice.any():
        # Along chains and trees, where one end is never repeated, the order is part of the model.
        return Edges(ends, True, any(np.bincount(end).max() == 1 for end in ends.T))
    if not (sparse.issparse(graph) and 2 * twice.sum() == len(ends)):
        warn(
            f"{subject} has repeated edges: {_first(ends, twice)} is also there in the other "
            "direction. Each pair is counted once, as undirected. To be explicit, list it once. "
            f"{_IF_BOTH_MEANT}"
        )
    return Edges(ends[~twice], False)


def count_sites(graph: Any) -> int:
    """How many rows a graph implies. An array shows none beyond the last that has an edge."""
    if sparse.issparse(graph):
        return graph.shape[0]
    if hasattr(graph, "is_directed"):
        return len(graph)
    ends = graph.ends if isinstance(graph, Edges) else _checked("The graph", graph, None)
    return int(ends.max()) + 1


def site_labels(graphs: Collection[Any], rows: int) -> Names | None:
    """Labels for rows that have none: those of a fit's graph, or any nodes but positions."""
    for graph in graphs:
        if isinstance(graph, Edges) and graph.labels is not None and len(graph.labels) == rows:
            return plain_labels(graph.labels)
    named = (graph for graph in graphs if hasattr(graph, "is_directed"))
    nodes = list(dict.fromkeys(node for graph in named for node in graph))
    return None if _are_positions(nodes, rows) or len(nodes) != rows else plain_labels(nodes)


def _are_positions(nodes: list[object], rows: float) -> bool:
    return all(isinstance(node, int | np.integer) and 0 <= node < rows for node in nodes)


def _from_matrix(subject: str, matrix: Any, rows: int | None) -> Ends:
    if matrix.shape != (rows or matrix.shape[0],) * 2:
        raise DataError(
            f"{subject} is a matrix of shape {matrix.shape}, but there are {rows} rows. Give it a "
            "row and a column for each."
        )
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    if (weights := matrix.data[(matrix.data != 0) & (matrix.data != 1)]).size:
        raise DataError(
            f"{subject} has the entry {weights[0]:g}, from a weight or from repeated edges. Give "
            "`matrix != 0`, and compute any weight from covariates with sp.neighbor."
        )
    return np.transpose(matrix.nonzero())


def _from_networkx(subject: str, graph: Any, rows: int | None, labels: Names | None) -> Ends:
    """Nodes are the rows' positions, or else their labels."""
    nodes = list(graph)
    places = dict(zip(nodes, _place_nodes(subject, nodes, labels), strict=True))
    if rows is not None and len(nodes) > rows:
        raise DataError(f"{subject} has {len(nodes)} nodes, but there are only {rows} rows.")
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        warn(
            f"{subject} has weights on its edges, and they are not used. Remove them, or compute "
            "them from covariates with sp.neighbor."
        )
    return np.array([(places[row], places[other]) for row, other in graph.edges()], int)


def _place_nodes(subject: str, nodes: list[Any], labels: Names | None) -> list[int]:
    """Each node's row. Rows need not all be nodes, since a site may have no edges."""
    whole = all(isinstance(node, int | np.integer) for node in nodes)
    if whole and (labels is None or is_default(labels)):
        return nodes
    usable = labels is not None and pd.Index(labels).is_unique
    places = locate(nodes, labels if labels is not None and usable else ())
    if labels is not None and _are_positions(nodes, len(labels)):
        if labels.dtype.kind in "iuf" and (places >= 0).all() and (places != nodes).any():
            raise DataError(
                f"{subject} has nodes that could be the rows' positions or their labels, and the "
                "two differ. Sort the rows by their labels, or reset their index."
            )
        if (places >= 0).any():
            ordered = np.sort(nodes)
            pair("the graph's nodes and of their rows", ordered, labels[ordered], excuse=always)
        return nodes
    if (places >= 0).all():
        return places.tolist()
    if whole and (places < 0).all():
        return nodes
    repeats = " The rows' labels repeat." * (labels is not None and not usable)
    raise DataError(
        f"{subject} has the node {nodes[places.argmin()]!r}, which is neither a row's position nor "
        f"its label.{repeats} If the nodes are in the rows' order, use "
        "networkx.convert_node_labels_to_integers."
    )


def _checked(subject: str, given: Any, rows: int | None) -> Ends:
    try:
        ends = np.asarray(list(given) if isinstance(given, Set) else given)
    except ValueError:
        ends = np.asarray(None)
    if not ends.size:
        raise DataError(
            f"{subject} is empty: it has no edges, so nothing shows how neighbours depend on each "
            "other. Give it edges, or remove sp.neighbor from the model."
        )
    if ends.dtype.kind not in "iuf" or ends.shape[1:] != (2,) or (ends % 1 != 0).any():
        square = ends.ndim == 2 and ends.shape[0] == ends.shape[1]
        raise DataError(
            f"{subject} has shape {ends.shape} and type {ends.dtype}. Give {_FORMS}. An array "
            "holds whole numbers, the positions of two rows."
            + " For an adjacency matrix, use scipy.sparse.csr_array(matrix)."
            * square
        )
    ends = ends.astype(np.int64)
    if (outside := np.any((ends < 0) | (ends >= (rows or np.inf)), axis=1)).any():
        raise DataError(
            f"{subject} has edges out of range, such as {_first(ends, outside)}. Rows are counted "
            f"from 0{f' to {rows - 1}' if rows else ''}, by their position in the data."
        )
    if (loops := ends[:, 0] == ends[:, 1]).any():
        raise DataError(
            f"{subject} has self-loops, such as {_first(ends, loops)}. A row is not its own "
            "neighbour: remove them, and write any such term as an ordinary factor."
        )
    if (repeated := _repeats(ends)).any():
        raise DataError(
            f"{subject} has repeated edges, such as {_first(ends, repeated)}, whose factors would "
            "count twice. Keep one of each, as numpy.unique(edges, axis=0) does."
        )
    return ends


def _repeats(ends: Ends) -> Mask:
    """Which edges equal an earlier one."""
    return pd.Index(ends[:, 0] * (ends.max() + 1) + ends[:, 1]).duplicated()


def _first(ends: Ends, flags: Mask) -> tuple[int, ...]:
    return tuple(ends[flags.argmax()].tolist())
