"""Fit one data set, or many."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from steinppl.api.inputs import check_engine, load, whole_number
from steinppl.data.sources import Source
from steinppl.data.table import Screen, read_rows, tabulate
from steinppl.data.team import Sharded, Team
from steinppl.engines.base import Engine, Estimate, Problem
from steinppl.engines.dle import DLE
from steinppl.errors import DataError, FitWarning, ModelError, warn
from steinppl.guards.indices import check_indices
from steinppl.language.model import Model
from steinppl.language.describing import trace
from steinppl.numerics.descent import Point
from steinppl.results.build import build_result, fit_attrs, fit_values, labelled, whole_if_possible
from steinppl.results.container import Result
from steinppl.results.labels import Labels
from steinppl.runtime import Array, in_float64, progress_bar, require_memory

DEFAULT_ENGINE = DLE()


@in_float64
def fit(
    model: Model,
    data: Any,
    engine: Engine = DEFAULT_ENGINE,
    *,
    weights: Any = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    coords: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a model to data.

    Parameters
    ----------
    model
        A function decorated with `model`.
    data
        Arrays with rows first, by name: a dict, a pandas or Polars frame, or an `xarray.Dataset`.
        A bare array will do for a model with one variable.
    engine
        The estimator.
    weights
        How often each row occurred, as an array or the name of a column.
    draws, chains
        The size of the posterior sample.
    seed
        The same seed gives the same result.
    coords
        Labels for named dimensions.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The groups `posterior`, `fit` and `observed_data`, with `constant_data` if there are
        covariates or weights, and `sample_stats` for MCMC.

    Raises
    ------
    ModelError, DataError, FitError
        In place of any answer that cannot be trusted.

    Examples
    --------
    >>> result = sp.fit(model, {"y": y, "z": z})
    >>> result["fit"]["estimate"]
    """
    check_engine(engine)
    problem, source, labels = load(
        model,
        data,
        weights,
        coords,
        seed=whole_number("seed", seed, 0),
        draws=whole_number("draws", draws, 4 if engine._mcmc else 1),
        chains=whole_number("chains", chains, 1),
        progress=progress,
    )
    estimate = check_engine(engine, problem)._estimate(problem)
    return build_result(problem, source, labels, engine, estimate)


@in_float64
def fit_many(
    model: Model,
    data: Any,
    engine: Engine = DEFAULT_ENGINE,
    *,
    seed: int = 0,
    coords: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit many data sets of the same shape, as in a simulation study.

    Parameters
    ----------
    model, seed, coords, progress
        As for `fit`.
    data
        Arrays of replicate × row × …, by name.
    engine
        Any engine that is not MCMC.

    Returns
    -------
    xarray.Dataset
        The `fit` group without its per-row variables, with a leading `replicate` dimension. A
        replicate that fails has `converged` false, and NaNs.

    Examples
    --------
    >>> fits = sp.fit_many(model, {"x": rng.normal(size=(1000, 200))})
    >>> fits["estimate"].std("replicate")
    """
    if check_engine(engine)._mcmc:
        raise ModelError(f"sp.fit_many does not run MCMC. Call sp.fit with {engine!r} in a loop.")
    if isinstance(data, Sharded):
        raise DataError("sp.fit_many does not split rows. Give each process its own replicates.")
    source = Source(data, replicated=True)
    traced, screen = trace(model, source.shape_of, source.whole), Screen(source)
    x, z, weights = read_rows(traced.description, screen, None)
    labels, table = (
        Labels(traced, source, coords),
        tabulate(traced.description, x, z, weights, Team()),
    )
    problem = Problem(traced, table, whole_number("seed", seed, 0), progress=False, per_row=False)
    size = len(labels.entries[1])
    require_memory(len(x) * size**2, f"Holding {len(x):,} covariances", "Fit fewer at a time.")
    if screen.faults:
        replicate, fault = min(screen.faults.items())
        warn(
            f"Bad data in {len(screen.faults)} of the replicates. In replicate {replicate}: {fault}"
        )
    valid = np.setdiff1d(np.arange(len(x)), list(screen.faults))
    check_indices(traced.description, *((x[valid], z[valid]) if screen.faults else (x, z)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        values, last = _fit_batches(problem, labels, engine, valid, progress)
    for message in {str(found.message): found.message for found in caught}.values():
        warn(str(message)) if isinstance(message, FitWarning) else warnings.warn(
            message, stacklevel=3
        )
    result = labelled(values, labels, last and last.dual and last.dual.labels, many=True)
    result.attrs = fit_attrs(problem, engine, last)
    return result


def _fit_batches(
    problem: Problem, labels: Labels, engine: Engine, valid: Array, progress: bool | None
) -> tuple[dict[str, Array], Estimate | None]:
    total, parameters = len(problem.table.count), problem.model.parameters
    size = engine._batch_size(problem)
    size = -(-len(valid) // -(-len(valid) // size))
    values: dict[str, Array] = {}

    def store(batch: Problem, estimate: Estimate, replicates: Array, succeeded: Array) -> None:
        for name, value in fit_values(batch, labels, estimate).items():
            if name not in values:
                values[name] = np.full((total, *value.shape[1:]), np.nan)
            values[name][replicates[succeeded]] = value[succeeded]

    # A blank estimate lays out the variables, even if every replicate fails.
    blank = Point(np.ones((1, parameters.size)), np.zeros((1, parameters.size, parameters.free)))
    first = dataclasses.replace(problem, table=problem.table.take([0]))
    store(first, Estimate(blank, np.eye(parameters.free)[None]), valid[:1], np.zeros(1, bool))
    last = None
    with progress_bar(len(valid), "Fitting", progress) as bar:
        for start in range(0, len(valid), size):
            # The last batch repeats replicates to fill its size, and so needs no new code.
            replicates = np.resize(valid[start : start + size], size)
            table, seed = problem.table.take(replicates), problem.seed + int(replicates[0])
            batch = dataclasses.replace(problem, table=table, seed=seed)
            estimate, succeeded = engine._estimate_many(batch)
            if estimate is not None:
                store(batch, last := estimate, replicates, succeeded)
            bar.update(min(size, len(valid) - start))
    values["converged"] = values["converged"] == 1
    values["n_obs"] = whole_if_possible(problem.table.count)
    return values, last
