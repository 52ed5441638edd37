"""From the arguments of a call to a design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from steinppl.arrays import ByRow, Matrix, Names, RowFlags
from steinppl.checks.indices import check_indices
from steinppl.data.gaps import MissingCells
from steinppl.data.labels import CLUSTERS, SAMPLING_WEIGHTS, STRATA, Labels
from steinppl.data.problem import Problem
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.data.weights import given_numbers, read_frequencies
from steinppl.designs.base import Design
from steinppl.designs.censored import Censored
from steinppl.designs.cluster_labels import read_clusters, require_whole_clusters, warn_of_lone_rows
from steinppl.designs.clusters import Clusters
from steinppl.designs.field.design import MarkovField
from steinppl.designs.field.edges import count_sites, match_graphs, read_edges, site_labels
from steinppl.designs.field.joint import Field
from steinppl.designs.field.symmetry import require_symmetry
from steinppl.designs.gaps.design import Gaps
from steinppl.designs.series import Lags, read_lags
from steinppl.designs.survey import Survey
from steinppl.designs.survey_plan import SurveyPlan, read_survey, with_sampling_weights
from steinppl.designs.time_order import warn_of_time_order
from steinppl.errors import DataError, warn
from steinppl.language.describing import Traced

_FIELD_GAPS = (
    "A field needs every site's values, since its neighbours depend on them. Fill them in, or "
    "remove a site that does not exist together with its edges."
)


class DesignArguments(NamedTuple):
    """What a user says of how the rows were collected."""

    clusters: object = None
    lags: Lags | None = None
    graph: object = None
    survey: object = None
    partly: bool = False
    """Whether the model may leave graphs unused, as the smaller of two nested ones may."""
    true_values: bool = False
    """Whether the rows are points at which to read the density, and so are never censored."""

    def before_tracing(self, source: Source) -> None:
        """A formula takes no level or centre from a survey's rows of no weight."""
        if isinstance(self.survey, SurveyPlan) and self.survey.weights is not None:
            source.excluded = given_numbers(source, "sampling weights", self.survey.weights) == 0

    def before_rows(
        self, traced: Traced, screen: Screen, weights: ArrayLike | None
    ) -> tuple[Design, ByRow, RowFlags]:
        """The design of complete rows, how often each row counts, and those with no cluster."""
        forbid_gaps(traced, screen)
        source, shape = screen.source, screen.source.leading_shape()
        if conflict := self._conflict(traced, weights is not None, screen.processes.count > 1):
            raise DataError(conflict)
        clusters = None if self.clusters is None else read_clusters(screen, self.clusters)
        unlabelled = clusters.codes < 0 if clusters else np.zeros(shape, bool)
        if self.survey is not None:
            sample = read_survey(screen, self.survey, clusters)
            screen.kept = sample.weights != 0
            return sample, 1.0 * screen.kept, unlabelled
        design: Design = clusters or Design()
        if self.lags is not None:
            design = read_lags(self.lags, shape[1])
            warn_of_time_order(source, [variable.name for variable in traced.structure.observed])
        return design, read_frequencies(screen, weights), unlabelled

    def _conflict(self, traced: Traced, weighted: bool, distributed: bool) -> str | None:
        """Why the arguments cannot go together. It is said before any advice on one of them."""
        field = traced.pairs is not None and self.graph is not None
        clusters, lags = self.clusters is not None, self.lags is not None
        if self.survey is not None and (field or lags or weighted):
            other = "`graph`" if field else "`lags`" if lags else "`weights`"
            return (
                f"Both `survey` and {other} are given. A survey has its own weights, and takes its "
                f"units from `clusters`. Leave out {other}."
            )
        if field and traced.censoring:
            return "A field cannot be censored, since each site's neighbours need its exact value."
        if self.survey is not None and distributed:
            return "A survey's strata would cross between processes. Fit it in one process."
        if field and weighted:
            return (
                "A field is one draw of all its sites together, so a site has no frequency. Leave "
                "out `weights`."
            )
        if field and (clusters or lags):
            return (
                "With a `graph`, the model itself says how the rows depend on each other. Leave "
                "out `clusters` and `lags`. Separate fields are simply parts of one graph."
            )
        if field and distributed:
            return "A field's edges would cross between processes. Fit it in one process."
        if clusters and lags:
            return (
                "Both `clusters` and `lags` are given. For many short series, give `clusters` "
                "alone, which allows any dependence within each. For one long series, give `lags` "
                "alone."
            )
        if lags and weighted:
            return (
                "With `lags`, each row is one point in time, so it has no frequency. Leave out "
                "`weights`."
            )
        if lags and distributed:
            return (
                "With `lags`, the series must be in one process. Or cut it into long stretches, "
                "and give those as `clusters`."
            )
        return None

    def _used(self, traced: Traced) -> object:
        if not self.partly:
            return self.graph
        if traced.pairs and isinstance(self.graph, dict) and len(self.graph) > 1:
            return {name: each for name, each in self.graph.items() if name in traced.pairs.outputs}
        return self.graph if traced.pairs else None

    def after_rows(self, problem: Problem, screen: Screen, gaps: MissingCells | None) -> Problem:
        """The problem with its whole design, once its rows have been read and checked."""
        design, table = problem.design, problem.table
        clustered = isinstance(design, Clusters)
        screen.processes.require_same(
            "their use of `clusters`", clustered, "Give it to all or none."
        )
        if isinstance(design, Clusters):
            require_whole_clusters(design, table)
            warn_of_lone_rows(design, screen, table)
        if isinstance(design, Survey):
            problem = replace(problem, table=with_sampling_weights(table, design.weights))
            problem.labels.require_unused(SAMPLING_WEIGHTS, STRATA)
        if self.clusters is not None:
            problem.labels.require_unused(CLUSTERS)
        if field := _read_field(
            problem.traced, self._used(problem.traced), table.z[0], problem.labels
        ):
            traced, table = field.given_neighbours(problem.traced, table, ~field.hubs, problem.rows)
            check_indices(traced.description, screen, table.x, table.z)
            return replace(problem, traced=traced, table=table, design=MarkovField(field))
        design = Gaps(design, gaps._replace(counts=table.total(gaps.counts))) if gaps else design
        return problem.with_design(design if table.ranges is None else Censored(design))


def forbid_gaps(traced: Traced, screen: Screen) -> None:
    """Tell the screen if the model is one whose rows can have no gaps."""
    screen.why_no_gaps = _FIELD_GAPS if traced.pairs else ""


def _read_field(traced: Traced, graph: object, z: Matrix, labels: Labels) -> Field | None:
    """The field that a model and its `graph` make of rows with covariates `z`, if they make one."""
    graphs = match_graphs(graph, list(traced.pairs.outputs) if traced.pairs else [])
    if traced.pairs is None:
        return None
    rows = labels.rows.get("obs")
    edges = {name: read_edges(name, each, len(z), rows) for name, each in graphs.items()}
    field = Field(traced.pairs, edges, len(z))
    require_symmetry(field, z)
    return field


def design_to_simulate(traced: Traced, graph: object, z: Matrix, labels: Labels) -> Design:
    field = _read_field(traced, graph, z, labels)
    return MarkovField(field) if field else Design()


def sites_to_simulate(
    traced: Traced, graph: object, labels: Labels, given: Names | None, count: int | None
) -> int | None:
    """How many sites a field has, if no covariate says, or else the `count` of rows.

    The sites take the labels that are `given` with the data, or those of the graph's nodes.
    """
    if traced.pairs is None:
        return count
    graphs = match_graphs(graph, list(traced.pairs.outputs)).values()
    count = max(map(count_sites, graphs)) if count is None else count
    if "obs" not in labels.rows:
        sites = site_labels(graphs, count) if given is None else given
        labels.rows |= {"obs": sites} if sites is not None and len(sites) == count else {}
    return count


def warn_if_dependent(saved: xr.Dataset) -> None:
    """For values that treat each row as independent, from a result with this `fit` group."""
    if "n_strata" in saved:
        warn(
            "The fit is of a survey, and these values ignore its weights and its units. Weigh them "
            f"by `{SAMPLING_WEIGHTS}`, from `constant_data`, before they are added up."
        )
    elif {"n_clusters", "lags"} & set(saved):
        warn(
            "The fit has clusters or lags, and these values treat each row as independent. Leaving "
            "one row out then flatters a model. Sum them by cluster, or by long stretch, first."
        )
