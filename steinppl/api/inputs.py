"""Check the arguments that several public functions share."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from steinppl.data.sources import Source, check_order
from steinppl.data.table import Screen, read_rows, tabulate
from steinppl.data.team import Sharded, Team
from steinppl.engines.base import Engine, Problem
from steinppl.errors import DataError, ModelError, warn
from steinppl.guards.indices import check_indices
from steinppl.language.model import Model
from steinppl.language.describing import Traced, trace
from steinppl.results.build import WEIGHTS
from steinppl.results.container import Result, group, is_result
from steinppl.results.labels import Labels
from steinppl.runtime import Array


def load(
    model: Model,
    data: Any,
    weights: Any = None,
    coords: Mapping[str, Any] | None = None,
    **settings: Any,
) -> tuple[Problem, Source, Labels]:
    """Trace a model against one data set, and check the data."""
    data, team = (data.data, data.team) if isinstance(data, Sharded) else (data, Team())
    try:
        source = Source(data)
        traced = trace(model, source.shape_of, source.whole)
        x, z, frequencies = read_rows(traced.description, Screen(source), weights)
        check_indices(traced.description, x, z)
        labels = Labels(traced, source, coords)
    except Exception as error:
        team.agree(error)
    team.agree(None)
    if weights is not None and (frequencies != np.round(frequencies)).any():
        warn(
            "Some weights are not whole numbers. Weights are frequencies: standard errors treat "
            f"these as {frequencies.sum():g} independent rows, which is wrong for survey weights."
        )
    table = tabulate(traced.description, x, z, frequencies, team)
    return Problem(traced, table, **settings), source, labels


def reopen(model: Model, result: Result, **settings: Any) -> tuple[Problem, Source, Labels]:
    """`load` on the data that a result holds."""
    constant = group(result, "constant_data", optional=True)
    data = group(result, "observed_data").assign(constant.data_vars)
    return load(model, data, WEIGHTS if WEIGHTS in constant else None, **settings)


def check_engine(engine: Any, problem: Problem | None = None) -> Engine:
    if not isinstance(engine, Engine):
        called = isinstance(engine, type) and issubclass(engine, Engine)
        example = f"sp.{engine.__name__ if called else 'DLE'}()"
        raise ModelError(f"The engine is {engine!r}. Give an engine object, such as {example}.")
    if problem is not None and problem.table.team.processes > 1 and not engine._distributed:
        raise ModelError(
            f"sp.{type(engine).__name__} needs all the rows in one process. Use sp.DLE() or "
            "sp.ScoreMatching() with sp.sharded."
        )
    return engine


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return operator.index(value)


def parameter_values(traced: Traced, params: Any, source: Source) -> Array:
    """A dict of values, or a fit's estimate, as the flat parameter vector."""
    from_fit = is_result(params)
    if from_fit:
        for name in ("posterior", "observed_data", "constant_data"):
            for dim, labels in group(params, name, optional=True).indexes.items():
                check_order(f"{dim!r} in the data and in the fit", source.labels.get(dim), labels)
        params = estimates(params)
    if not isinstance(params, Mapping):
        raise ModelError(f"`params` is {params!r}. Give a dict of values, or a fit.")
    members = traced.structure.parameters.members
    missing = [member.name for member in members if member.name not in params]
    unknown = [] if from_fit else [name for name in params if name not in traced.order]
    if missing or unknown:
        fault = f"has no value for {missing[0]!r}" if missing else f"names {unknown[0]!r}"
        names = ", ".join(repr(member.name) for member in members)
        raise ModelError(f"`params` {fault}. The model's parameters are {names}.")

    def value(member: Any) -> Array:
        given = params[member.name]
        if isinstance(given, pd.Series) and member.name in traced.dims:
            labels = source.labels.get(traced.dims[member.name][0])
            check_order(f"{member.name!r} and of the data's columns", labels, given.index)
        if from_fit and member.kind == "direction":  # The mean of unit vectors is shorter.
            return given / np.linalg.norm(given, axis=-1, keepdims=True)
        return given

    return np.concatenate([m.check(value(m), "value", interior=False) for m in members])


def estimates(result: Any) -> dict[str, Array]:
    """A fit's estimate by name, with each in its own shape."""
    estimate: xr.DataArray = group(result, "fit")["estimate"]
    labels, values = list(map(str, estimate["parameter"].values)), {}
    for name, draws in group(result, "posterior").data_vars.items():
        shape = draws.shape[2:]
        mine = [label == name if not shape else label.startswith(f"{name}[") for label in labels]
        if sum(mine) == np.prod(shape):
            values[str(name)] = estimate.values[mine].reshape(shape)
    return values
