"""Check the arguments that several public functions share."""

import operator
from typing import TypedDict, Unpack

from steinppl.api.arguments import Coords, Params, Weights
from steinppl.api.parameters import inform
from steinppl.api.ties import INDEPENDENT, Ties, as_field, check_field_arguments
from steinppl.checks.indices import check_indices
from steinppl.data.dependence import (
    Clusters,
    Series,
    read_dependence,
    require_whole_clusters,
    warn_of_lone_rows,
)
from steinppl.data.gaps import Missing, Remedies
from steinppl.data.labels import CLUSTERS, WEIGHTS, Labels
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Processes, Sharded
from steinppl.data.reading import read_rows
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.data.table import tabulate
from steinppl.data.time_order import warn_of_time_order
from steinppl.engines.base import Engine
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.describing import Traced, trace
from steinppl.language.model import Model
from steinppl.results.container import AnyResult, group
from steinppl.results.graphs import saved_graphs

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
    ties: Ties = INDEPENDENT,
    remedies: Remedies = (),
    **settings: Unpack[Settings],
) -> tuple[Problem, Source]:
    """Trace a model against one data set, and check the data. Any `params` settle the levels."""
    data, processes = (
        (data.data, data.processes) if isinstance(data, Sharded) else (data, Processes())
    )
    try:
        screen = Screen(Source(data, coords=coords), missing, remedies)
    except DataError as error:
        raise processes.shared_error(error) or error from None
    inform(screen.source, params)
    problem = read(model, screen, processes, weights, ties, **settings)
    for warning in processes.shared_warnings(screen.warnings[0]):
        warn(warning)
    return problem.without_dropped(), screen.source


def read(
    model: Model,
    screen: Screen,
    processes: Processes,
    weights: Weights | None,
    ties: Ties,
    **settings: Unpack[Settings],
) -> Problem:
    """Trace a model against any number of replicates. `screen` is left with their faults."""
    source, failure = screen.source, None
    try:
        with screen.listening():
            traced, weighted = trace(model, source), weights is not None
            labels, screen.field = Labels(traced, source), traced.pairs is not None
            if screen.field and ties.graph is not None:
                check_field_arguments(ties, weighted, processes)
            dependence = read_dependence(screen, ties.clusters, ties.lags, weighted, processes)
            if isinstance(dependence, Series):
                warn_of_time_order(
                    source, [variable.name for variable in traced.structure.observed]
                )
            x, z, frequencies, gaps = read_rows(
                traced.description, screen, weights, labels, dependence
            )
            check_indices(traced.description, screen, x, z)
    except Exception as error:  # The other processes must hear of it, whatever it is.
        failure = error
    if failure := processes.shared_error(failure):
        raise failure
    structure = traced.structure
    processes.require_same(
        "their use of `clusters`", dependence is not None, "Give it to all or none."
    )
    if isinstance(dependence, Clusters):
        require_whole_clusters(dependence, processes)
        warn_of_lone_rows(dependence, screen, frequencies, processes)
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
    for name, given in (WEIGHTS, weights), (CLUSTERS, ties.clusters):
        if given is not None and name in labels.dims:
            raise ModelError(f"A result keeps an argument as {name!r}. Rename that variable.")
    _warn_of_whole_data(traced, screen, x.shape[1])
    gaps = gaps and gaps._replace(counts=processes.sum(gaps.counts))
    table = tabulate(traced.description, x, z, frequencies, processes)
    problem = Problem(traced, table, labels, gaps, dependence, **settings)
    return as_field(problem, screen, ties.graph)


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
    ties = Ties(graph=saved_graphs(result))
    return load(model, data, weights, None, "impute", result, ties, **settings)


def gap_remedies(engine: Engine) -> Remedies:
    return ("drop", "impute") if engine._imputes else ("drop",)


def check_engine(engine: object, problem: Problem | None = None) -> Engine:
    if not isinstance(engine, Engine):
        meant = engine if isinstance(engine, type) and issubclass(engine, Engine) else None
        example = f"sp.{meant.__name__ if meant else 'DLE'}()"
        raise ModelError(f"The engine is {engine!r}. Give an engine object, such as {example}.")
    # Score matching is advised only where it applies.
    smooth = problem is not None and not problem.structure.discrete.any()
    if problem is not None and problem.table.distributed and not engine._distributed:
        raise ModelError(
            f"sp.{type(engine).__name__} needs all the rows in one process. Use sp.DLE()"
            f"{' or sp.ScoreMatching()' * smooth} with sp.sharded."
        )
    if problem is not None and problem.imputes and not engine._imputes:
        raise ModelError(
            f'{engine!r} cannot use rows with gaps. With missing="impute", use sp.DLE() with its '
            'default features or sp.SparseDLE. Any engine takes missing="drop".'
        )
    if problem is not None and problem.field and not engine._fields:
        raise ModelError(
            f"sp.{type(engine).__name__} needs independent rows, and a field is one draw of all "
            f"its sites. Use sp.DLE(), {'sp.ScoreMatching(), ' * smooth}sp.MLE() or sp.NUTS()."
        )
    if problem is not None and problem.dependence and engine._mcmc and not problem.field:
        raise ModelError(
            f"sp.{type(engine).__name__} needs a likelihood for all the rows together, and with "
            "`clusters` or `lags` the model gives only each row's own distribution. Use sp.DLE() "
            "or sp.MLE(), or model the dependence with sp.neighbor and a `graph`."
        )
    return engine


def whole_number(name: str, value: int | None, least: int) -> int:
    if value is None or isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return operator.index(value)
