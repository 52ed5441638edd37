"""A field's graphs, as a group of its result."""

import numpy as np
import xarray as xr

from steinppl.designs.field.edges import Edges
from steinppl.designs.field.joint import Field
from steinppl.language.statements import ONLY_GRAPH

GRAPH = "graph"
"""The name of the group."""
_UNNAMED = "(unnamed)"
"""Stands for the name of a graph that has none, since netCDF reads empty text as missing."""


def graphs_dataset(field: Field) -> xr.Dataset:
    """Every edge of every graph, with the position of its graph's name."""
    graphs = list(field.graphs.values())
    which = np.repeat(np.arange(len(graphs), dtype=np.int16), [len(each.ends) for each in graphs])
    variables = {
        "edges": (("edge", "end"), np.concatenate([each.ends for each in graphs])),
        "which": ("edge", which),
        "directed": ("name", [each.directed for each in graphs]),
    }
    names = [_UNNAMED if name == ONLY_GRAPH else name for name in field.graphs]
    return xr.Dataset(variables, {"name": names, "end": ["row", "neighbor"]})


def saved_graphs(saved: xr.Dataset, rows: xr.Dataset) -> dict[str, Edges] | None:
    """The graphs in a result's group, which are of its observed `rows`, ready to be given again."""
    if "edges" not in saved:
        return None
    edges, which, directed = (saved[name].values for name in ("edges", "which", "directed"))
    labels = rows["obs"].values
    return {
        ONLY_GRAPH if name == _UNNAMED else str(name): Edges(
            edges[which == k], bool(directed[k]), labels=labels
        )
        for k, name in enumerate(saved["name"].values)
    }
