"""Check the arguments that several public functions share."""

import operator
from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from steinppl.api.arguments import Coords, Params, Weights
from steinppl.arrays import Vector
from steinppl.checks.indices import check_indices
from steinppl.data.labels import Labels, entry_labels, shortest_times
from steinppl.data.problem import Problem
from steinppl.data.sources import Source, check_order
from steinppl.data.table import Screen, read_rows, tabulate
from steinppl.data.team import Data, Sharded, Team
from steinppl.engines.base import Engine
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.describing import Traced, trace
from steinppl.language.model import Model
from steinppl.language.parameters import Parameter
from steinppl.language.statements import stored_name
from steinppl.results.build import WEIGHTS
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
    **settings: Unpack[Settings],
) -> tuple[Problem, Source]:
    """Trace a model against one data set, and check the data."""
    data, team = (data.data, data.team) if isinstance(data, Sharded) else (data, Team())
    try:
        screen = Screen(Source(data))
    except DataError as error:
        raise team.shared_error(error) or error from None
    problem = read(model, screen, team, weights, coords, **settings)
    for doubt in team.shared_doubts(screen.doubts[0]):
        warn(doubt)
    return problem, screen.source


def read(
    model: Model,
    screen: Screen,
    team: Team,
    weights: Weights | None,
    coords: Coords | None,
    **settings: Unpack[Settings],
) -> Problem:
    """Trace a model against any number of replicates. `screen` is left with their faults."""
    source, failure = screen.source, None
    try:
        traced = trace(model, source.shape_of, source.whole)
        x, z, frequencies = read_rows(traced.description, screen, weights)
        check_indices(traced.description, screen, x, z)
        labels = Labels(traced, source, coords)
    except Exception as error:  # The other processes must hear of it, whatever it is.
        failure = error
    if failure := team.shared_error(failure):
        raise failure
    structure = traced.structure
    variables = (*structure.observed, *structure.covariates, *labels.reported)
    team.require_same("their variables", [(v.name, v.shape) for v in variables])
    for variable in variables if team.processes > 1 else ():
        for dim in labels.dims[variable.name]:
            named = labels.coords[dim].tolist() if dim in labels.named else None
            team.require_same(f"the labels of {variable.name!r}", named)
    if weights is not None and WEIGHTS in labels.dims:
        raise ModelError(f"A result keeps its weights as {WEIGHTS!r}. Rename that variable.")
    _doubt_whole_data(traced, screen, x.shape[1])
    return Problem(
        traced, tabulate(traced.description, x, z, frequencies, team), labels, **settings
    )


def _doubt_whole_data(traced: Traced, screen: Screen, rows: int) -> None:
    """Doubt a factor with an entry for each row, which comes from a whole column of the data."""
    structure = traced.structure
    own = {size for v in (*structure.observed, *structure.covariates) for size in v.shape}
    for name, shape in traced.term_shapes.items():
        if rows in shape and rows not in own and rows >= _MANY_TERMS:
            for replicate in range(screen.source.leading_shape()[0]):
                screen.doubts[replicate].append(
                    f"The factor {name!r} has {rows} terms in every row, as many as there are "
                    "rows. A model describes one row: read each column of the data with "
                    "sp.covariate, and not from outside the model. If it is meant, sum the terms."
                )


def reopen(model: Model, result: AnyResult, **settings: Unpack[Settings]) -> tuple[Problem, Source]:
    """`load` on the data that a result holds."""
    constant = group(result, "constant_data", optional=True)
    data = group(result, "observed_data").assign(constant.data_vars)
    return load(model, data, WEIGHTS if WEIGHTS in constant else None, **settings)


def check_engine(engine: object, problem: Problem | None = None) -> Engine:
    if not isinstance(engine, Engine):
        meant = engine if isinstance(engine, type) and issubclass(engine, Engine) else None
        example = f"sp.{meant.__name__ if meant else 'DLE'}()"
        raise ModelError(f"The engine is {engine!r}. Give an engine object, such as {example}.")
    if problem is not None and problem.table.team.processes > 1 and not engine._distributed:
        raise ModelError(
            f"sp.{type(engine).__name__} needs all the rows in one process. Use sp.DLE() or "
            "sp.ScoreMatching() with sp.sharded."
        )
    return engine


def whole_number(name: str, value: int | None, least: int) -> int:
    if value is None or isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return operator.index(value)


def parameter_values(traced: Traced, params: Params, source: Source) -> Vector:
    """A dict of values, or a fit's estimate, as the flat parameter vector."""
    from_fit = is_result(params)
    if is_result(params):
        for name in ("posterior", "observed_data", "constant_data"):
            for dim, labels in group(params, name, optional=True).indexes.items():
                check_order(f"{dim!r} in the data and in the fit", source.labels.get(dim), labels)
        params = estimates(params)
    if not isinstance(params, Mapping):
        raise ModelError(f"`params` is {params!r}. Give a dict of values, or a fit.")
    members = traced.structure.parameters.members
    params = {stored_name(str(name)): value for name, value in params.items()}
    missing = [member.name for member in members if member.name not in params]
    unknown = [] if from_fit else [name for name in params if name not in traced.order]
    if missing or unknown:
        fault = f"has no value for {missing[0]!r}" if missing else f"names {unknown[0]!r}"
        names = ", ".join(repr(member.name) for member in members)
        raise ModelError(f"`params` {fault}. The model's parameters are {names}.")

    def value(member: Parameter) -> ArrayLike:
        given: Any = params[member.name]
        if isinstance(given, pd.Series) and member.name in traced.dims:
            labels = source.labels.get(traced.dims[member.name][0])
            check_order(f"{member.name!r} and of the data's columns", labels, given.index)
        if from_fit and member.kind == "direction":  # The mean of unit vectors is shorter.
            return given / np.linalg.norm(given, axis=-1, keepdims=True)
        return given

    return np.concatenate([m.check(value(m), "value", interior=False) for m in members])


def estimates(result: AnyResult) -> dict[str, np.ndarray]:
    """A fit's estimate by name, with each in its own shape."""
    estimate: xr.DataArray = group(result, "fit")["estimate"]
    labels, values = [shortest_times(str(label)) for label in estimate["parameter"].values], {}
    places = {label: place for place, label in enumerate(labels)}
    for name, draws in group(result, "posterior").data_vars.items():
        own = entry_labels(str(name), [draws[dim].values for dim in draws.dims[2:]])
        if places.keys() >= set(own):
            values[str(name)] = estimate.values[[places[k] for k in own]].reshape(draws.shape[2:])
    return values
