"""The arguments that say how the rows depend on each other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.api.arguments import ClusterLabels, Graph
from steinppl.arrays import Names
from steinppl.checks.indices import check_indices
from steinppl.checks.symmetry import require_symmetry
from steinppl.data.dependence import Lags, Neighbours
from steinppl.data.edges import match_graphs, read_edges
from steinppl.data.field import Field
from steinppl.data.problem import Problem
from steinppl.data.processes import Processes
from steinppl.data.screen import Screen
from steinppl.errors import DataError, ModelError
from steinppl.language.describing import Traced


class Ties(NamedTuple):
    clusters: ClusterLabels | None = None
    lags: Lags | None = None
    graph: Graph | None = None


INDEPENDENT = Ties()
NO_RATIO = (
    "which is a single draw: a density ratio is fitted to many independent rows. Read the test of "
    "fit in sp.summary instead."
)


def read_field(
    traced: Traced, graph: Graph | None, z: np.ndarray, labels: Names | None
) -> Field | None:
    """The field that a model and its `graph` make of rows with covariates `z`, if they make one."""
    graphs = match_graphs(graph, list(traced.pairs.outputs) if traced.pairs else [])
    if traced.pairs is None:
        return None
    edges = {name: read_edges(name, each, len(z), labels) for name, each in graphs.items()}
    field = Field(traced.pairs, edges, len(z))
    require_symmetry(field, z)
    return field


def check_field_arguments(ties: Ties, weighted: bool, processes: Processes) -> None:
    """Refuse what has no meaning for a field, before any message advises how to mend it."""
    if weighted:
        raise DataError(
            "A field is one draw of all its sites together, so a site has no frequency. Leave out "
            "`weights`."
        )
    if ties.clusters is not None or ties.lags is not None:
        raise DataError(
            "With a `graph`, the model itself says how the rows depend on each other. Leave out "
            "`clusters` and `lags`. Separate fields are simply parts of one graph."
        )
    if processes.count > 1:
        raise DataError("A field's edges would cross between processes. Fit it in one process.")


def as_field(problem: Problem, screen: Screen, graph: Graph | None) -> Problem:
    """The problem of each site given its neighbours, if the rows are one field."""
    table = problem.table
    field = read_field(problem.traced, graph, table.z[0], problem.labels.rows.get("obs"))
    if field is None:
        return problem
    traced, table = field.given_neighbours(problem.traced, table)
    check_indices(traced.description, screen, table.x, table.z)
    return replace(
        problem,
        traced=traced,
        table=table,
        gaps=None,
        dependence=Neighbours(field.adjacent),
        field=field,
    )


def refuse_field(problem: Problem, function: str, reason: str) -> None:
    if problem.field:
        raise ModelError(f"sp.{function} has no meaning for a field, {reason}")
