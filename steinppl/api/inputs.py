"""Check the arguments that several public functions share."""

import operator
from dataclasses import replace
from typing import TypedDict, Unpack

import numpy as np

from steinppl.api.arguments import Coords, Graph, Params, Weights
from steinppl.api.parameters import inform
from steinppl.checks.indices import check_indices
from steinppl.data.gaps import Missing, Remedies
from steinppl.data.labels import SAMPLING_WEIGHTS, WEIGHTS, Labels
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Processes, Sharded
from steinppl.data.reading import read_rows
from steinppl.data.recorded import require_ends
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.data.spelling import listed
from steinppl.data.table import tabulate
from steinppl.data.weights import warn_of_sampling_weights
from steinppl.designs.base import Needs
from steinppl.designs.field.saved import GRAPH, saved_graphs
from steinppl.designs.reading import DesignArguments
from steinppl.designs.survey_plan import survey
from steinppl.engines.base import Engine
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.describing import Traced, trace
from steinppl.language.model import Model
from steinppl.results.container import AnyResult, group, is_result

_MANY_TERMS = 20
"""Fewer terms than this could match the number of rows by chance."""


class Settings(TypedDict, total=False):
    """The fields of a `Problem` that a public function may set."""

    seed: int
    draws: int
    chains: int
    progress: bool | None
    per_row: bool


def load(
    model: Model,
    data: Data | Sharded,
    weights: Weights | None = None,
    coords: Coords | None = None,
    missing: Missing = "raise",
    params: Params | None = None,
    design: DesignArguments = DesignArguments(),  # noqa: B008, as it is immutable.
    remedies: Remedies = (),
    **settings: Unpack[Settings],
) -> tuple[Problem, Source]:
    """Trace a model against one data set, and check the data. Any `params` settle the levels."""
    data, processes = (
        (data.data, data.processes) if isinstance(data, Sharded) else (data, Processes())
    )
    try:
        screen = Screen(Source(data, coords=coords), missing, remedies, processes)
    except DataError as error:
        raise processes.shared_error(error) or error from None
    inform(screen.source, params)
    problem = read(model, screen, weights, design, **settings)
    for warning in processes.shared_warnings(screen.warnings[0]):
        warn(warning)
    return problem.design.without_dropped(problem), screen.source


def read(
    model: Model,
    screen: Screen,
    weights: Weights | None,
    arguments: DesignArguments,
    **settings: Unpack[Settings],
) -> Problem:
    """Trace a model against any number of replicates. `screen` is left with their faults."""
    source, failure = screen.source, None
    try:
        with screen.listening():
            arguments.before_tracing(source)
            traced = trace(model, source)
            require_ends(traced, screen, arguments.true_values)
            traced = replace(traced, censoring={}) if arguments.true_values else traced
            labels = Labels(traced, source)
            design, given, unlabelled = arguments.before_rows(traced, screen, weights)
            x, z, frequencies, ranges, gaps = read_rows(traced, screen, given, labels, unlabelled)
            check_indices(traced.description, screen, x, z)
    except Exception as error:  # The other processes must hear of it, whatever it is.
        failure = error
    if failure := screen.processes.shared_error(failure):
        raise failure
    _require_alike(screen, traced, labels)
    if weights is not None:
        labels.require_unused(WEIGHTS)
        warn_of_sampling_weights(screen, frequencies[0], np.c_[x[0], z[0]])
    _warn_of_whole_data(traced, screen, x.shape[1])
    table = tabulate(traced.description, x, z, frequencies, screen.processes, ranges)
    return arguments.after_rows(Problem(traced, table, labels, design, **settings), screen, gaps)


def _require_alike(screen: Screen, traced: Traced, labels: Labels) -> None:
    """Refuse variables, levels or labels that differ between the processes."""
    structure, processes = traced.structure, screen.processes
    for name, dim in labels.levels.items():
        processes.require_same(
            f"the levels of {name!r}", labels.coords[dim].tolist(), "Give all of them in `coords`."
        )
    variables = (*structure.observed, *structure.covariates, *labels.reported)
    processes.require_same("their variables", [(v.name, v.shape) for v in variables])
    for variable in variables if processes.count > 1 else ():
        for dim in labels.dims[variable.name]:
            named = labels.coords[dim].tolist() if dim in labels.named else None
            processes.require_same(f"the labels of {variable.name!r}", named)


def _warn_of_whole_data(traced: Traced, screen: Screen, rows: int) -> None:
    """Warn of a factor with an entry for each row, which comes from a whole column of the data."""
    structure = traced.structure
    own = {size for v in (*structure.observed, *structure.covariates) for size in v.shape}
    for name, shape in traced.term_shapes.items():
        if rows in shape and rows not in own and rows >= _MANY_TERMS:
            for replicate in range(screen.source.leading_shape()[0]):
                screen.warnings[replicate].append(
                    f"The factor {name!r} has {rows} terms in every row, as many as there are "
                    "rows. A model describes one row: read each column of the data with "
                    "sp.covariate, and not from outside the model. If it is meant, sum the terms."
                )


def reopen(model: Model, result: AnyResult, **settings: Unpack[Settings]) -> tuple[Problem, Source]:
    """`load` on the data that a result holds."""
    constant = group(result, "constant_data", optional=True)
    data = group(result, "observed_data").assign(constant.data_vars)
    weights = WEIGHTS if WEIGHTS in constant.data_vars else None
    sampled = survey(SAMPLING_WEIGHTS) if SAMPLING_WEIGHTS in constant.data_vars else None
    design = DesignArguments(graph=graph_of(result), survey=sampled)
    return load(model, data, weights, None, "impute", result, design, **settings)


def graph_of(params: Params, graph: Graph | None = None) -> Graph | None:
    """The `graph` that is given, or else any that a result holds."""
    if graph is not None or not is_result(params):
        return graph
    return saved_graphs(*(group(params, name, optional=True) for name in (GRAPH, "observed_data")))


def gap_remedies(engine: Engine) -> Remedies:
    return ("drop",) if Needs.COMPLETE_ROWS in engine._demands()[0] else ("drop", "impute")


def check_engine(engine: object) -> Engine:
    if not isinstance(engine, Engine):
        meant = engine if isinstance(engine, type) and issubclass(engine, Engine) else None
        example = f"sp.{meant.__name__ if meant else 'DLE'}()"
        raise ModelError(f"The engine is {engine!r}. Give an engine object, such as {example}.")
    return engine


def require_suitable(engine: Engine, problem: Problem) -> None:
    """Refuse an engine that cannot take rows that were collected, or are held, in this way."""
    if problem.table.distributed and not engine._distributed:
        smooth = not problem.structure.discrete.any()  # It is advised only where it applies.
        raise ModelError(
            f"sp.{type(engine).__name__} needs all the rows in one process. Use sp.DLE()"
            f"{' or sp.ScoreMatching()' * smooth} with sp.sharded."
        )
    problem.design.require(problem, *engine._demands())
    latent = [form.name for form in problem.structure.outputs.standardised if form.declared]
    if latent and not engine._takes_latents(problem):
        raise ModelError(
            f"{engine._demands()[1]} cannot integrate out the latent {listed(latent)}. Use "
            "sp.DLE() with its default features, sp.MLE() or sp.NUTS()."
        )


def whole_number(name: str, value: int | None, least: int) -> int:
    if value is None or isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return operator.index(value)
