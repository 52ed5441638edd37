"""Fit many data sets, and give each the verdict that `fit` would give it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from steinppl.api.arguments import ClusterLabels, Coords, Graph
from steinppl.api.fitting import DEFAULT_ENGINE
from steinppl.api.inputs import check_engine, gap_remedies, read, require_suitable, whole_number
from steinppl.arrays import Indices
from steinppl.checks.review import Verdict, preliminary_verdicts, review_each
from steinppl.data.batch import Disagreement
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.gaps import Missing
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Sharded
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.designs.reading import DesignArguments
from steinppl.designs.series import Lags
from steinppl.designs.survey_plan import SurveyPlan
from steinppl.engines.base import Engine, Solver
from steinppl.errors import DataError, FitError, ModelError, collecting_warnings, warn
from steinppl.estimate.driver import estimate
from steinppl.estimate.record import Fit
from steinppl.language.model import Model
from steinppl.results.build import (
    BY_FEATURE,
    COPIES,
    fit_attrs,
    fit_values,
    labelled,
    whole_if_possible,
    with_latent,
)
from steinppl.results.latent import MOST_LATENT, latent_entries
from steinppl.runtime import in_float64, progress_bar, require_memory

_OPENING = 30
"""Messages that open with as many letters in common are of one kind, and make one warning."""
_SAVING = 6
"""A batch costs about as much as one in so many of its replicates would alone."""

_Outcome = tuple[Problem, Indices, Fit | None, dict[int, Verdict]]
"""A batch, with its replicates, its fit, and verdicts by position in the batch."""


@in_float64
def fit_many(
    model: Model,
    data: Data,
    engine: Engine = DEFAULT_ENGINE,
    *,
    missing: Missing = "raise",
    clusters: ClusterLabels | None = None,
    survey: SurveyPlan | None = None,
    lags: Lags | None = None,
    graph: Graph | None = None,
    seed: int = 0,
    coords: Coords | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit many data sets of the same shape, as in a simulation study.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound.
    data
        Arrays of shape (replicates, rows, …) by name, as a dict or an `xarray.Dataset`. A bare
        array will do for a model with one variable.
    engine
        Any engine that is not MCMC. The default is `sp.DLE()`.
    missing
        "raise", "drop" or "impute", as for `fit`. With the last two, replicates are not batched.
    clusters
        Each row's cluster, as for `fit`: of shape (rows,) or (replicates, rows), or a name.
    survey
        The plan of a complex sample, as for `fit`. Its arrays have the shapes that `clusters` may.
    lags
        For rows in time order, "auto" or the last lag of the window, as for `fit`.
    graph
        The edges of a field, as for `fit`.
    seed
        The seed, for an engine that draws random numbers. Each replicate adds its position to it.
    coords
        Labels for named dimensions, as a dict of lists.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    xarray.Dataset
        The `fit` group without its per-row variables, with a leading `replicate` dimension. A
        replicate that `fit` would refuse has `converged` false, and NaNs. The coordinate `verdict`
        holds the text of each replicate's error or warnings, and is empty where there are none.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(5, 200))
    >>> fits = sp.fit_many(model, {"x": x})
    >>> dict(fits["estimate"].sizes)
    {'replicate': 5, 'parameter': 1}
    """
    if check_engine(engine)._mcmc:
        raise ModelError(f"sp.fit_many does not run MCMC. Call sp.fit with {engine!r} in a loop.")
    if isinstance(data, Sharded):
        raise DataError("sp.fit_many does not split rows. Give each process its own replicates.")
    screen = Screen(Source(data, True, coords), missing, gap_remedies(engine))
    seed = whole_number("seed", seed, 0)
    problem = read(
        model,
        screen,
        None,
        DesignArguments(clusters, lags, graph, survey),
        seed=seed,
        progress=False,
        per_row=False,
    )
    require_suitable(engine, problem)
    total, size = len(problem.table.count), _covariance_size(problem, engine)
    # One that a sparse fit would cut down differs in shape from replicate to replicate.
    numbers = max(total, COPIES) * size**2
    require_memory(numbers, f"Holding {total:,} covariances", "Fit fewer at a time, or use sp.fit.")
    verdicts = {index: Verdict(DataError(fault)) for index, fault in screen.faults.items()}
    valid = np.setdiff1d(np.arange(total), list(screen.faults))
    for index, first in zip(valid.tolist(), _previewed(problem, valid), strict=True):
        screen.warnings[index] += first.warnings
        verdicts |= {index: first} if first.error else {}
    valid = np.setdiff1d(valid, list(verdicts))
    values, last = _blank(problem, size), None
    features: dict[str, int] = {}
    with progress_bar(len(valid), "Fitting", progress) as bar:
        for batch, replicates, fit, found in _outcomes(problem, engine, valid):
            for index, verdict in found.items():
                verdict.warnings[:0] = screen.warnings[int(replicates[index])]
                verdicts[int(replicates[index])] = verdict
            passed = [index for index, verdict in found.items() if verdict.error is None]
            if fit is not None and passed:
                last = fit
                _store(values, features, fit_values(batch, fit), fit, replicates[passed], passed)
            bar.update(len(found))
    ordered = [verdicts[index] for index in range(total)]
    _announce(ordered)
    values |= {name: values[name] == 1 for name in ("converged", "selected") if name in values}
    counts = problem.design.counts(problem)
    values |= {k: whole_if_possible(counts[k]) for k in ("n_obs", "n_censored") if k in counts}
    result = labelled(values, problem.labels, list(features), many=True)
    texts = [str(v.error) if v.error else " ".join(v.warnings) for v in ordered]
    result = result.assign_coords(verdict=("replicate", np.array(texts, object)))
    return with_latent(result, problem, last).assign_attrs(fit_attrs(problem, engine, last))


def _store(
    values: dict[str, np.ndarray],
    features: dict[str, int],
    found: dict[str, np.ndarray],
    fit: Fit,
    replicates: Indices,
    passed: list[int],
) -> None:
    """Add what was `found` for the members of a batch that `passed` to the `values` of all.

    Data sets with different numbers of rows or levels have different features. Each new label gets
    the next place in `features`.
    """
    labels = fit.test.labels if fit.test else ()
    places = [features.setdefault(label, len(features)) for label in labels]
    for name, value in found.items():
        if name not in values:
            values[name] = np.full((len(values["converged"]), *value.shape[1:]), np.nan)
        if name in BY_FEATURE:
            if more := len(features) - values[name].shape[1]:
                values[name] = np.pad(values[name], [(0, 0), (0, more)], constant_values=np.nan)
            values[name][replicates[:, None], places] = value[passed]
        else:
            values[name][replicates] = value[passed]


def _covariance_size(problem: Problem, engine: Engine) -> int:
    size = len(problem.labels.entries[1])
    if size > MOST_LATENT and engine._integrates(problem) and problem.latents:
        latent = int(latent_entries(problem.latents.hierarchy, derived=True).sum())
        return size - latent * (latent > MOST_LATENT)
    return size


def _blank(problem: Problem, covered: int) -> dict[str, np.ndarray]:
    """The variables that the result has even if every replicate fails."""
    size, counts = len(problem.labels.entries[1]), problem.design.counts(problem)
    shapes = {"estimate": (size,), "std_error": (size,), "covariance": (covered, covered)}
    total, names = len(problem.table.count), (*shapes, "converged", *counts)
    return {name: np.full((total, *shapes.get(name, ())), np.nan) for name in names}


def _previewed(problem: Problem, valid: Indices) -> Iterator[Verdict]:
    """The checks that come before a fit, on as many replicates at a time as fill a block."""
    size = max(BLOCK_NUMBERS // problem.table.x[0].size, 1)
    for start in range(0, len(valid), size):
        yield from preliminary_verdicts(problem.take(valid[start : start + size]))


def _outcomes(problem: Problem, engine: Engine, valid: Indices) -> Iterator[_Outcome]:
    """Those of all the `valid` replicates, in batches where the engine takes them.

    The replicates of a batch that disagree wait for others that have gone the same way. One that no
    batch settles is fitted alone, exactly as `fit` would fit it.
    """
    most = (
        engine._batch_size(problem) if problem.design.batched and isinstance(engine, Solver) else 1
    )
    size = -(-len(valid) // -(-len(valid) // most)) if len(valid) else 1
    waiting: dict[tuple[bool, ...], list[int]] = {(): valid.tolist()}
    while waiting:
        way = min(waiting, key=len)
        own, settled = np.array(waiting[way][:size], int), {}
        if rest := waiting.pop(way)[size:]:
            waiting[way] = rest
        if len(own) > max(size // _SAVING, 1) and isinstance(engine, Solver):
            # A short batch repeats replicates to fill its size, and so needs no new code.
            batch = problem.take(np.resize(own, size))
            try:
                fit, found = _together(batch, engine)
            except Disagreement as parting:
                if parting.flags is not None:
                    for replicate, flag in zip(own.tolist(), parting.flags.tolist(), strict=False):
                        waiting.setdefault((*way, flag), []).append(replicate)
                    continue
                fit, found = None, {}
            settled = {index: verdict for index, verdict in found.items() if index < len(own)}
            yield batch, own, fit, settled
        for replicate in np.delete(own, list(settled)):
            yield _alone(problem, engine, int(replicate))


def _alone(problem: Problem, engine: Engine, replicate: int) -> _Outcome:
    alone = replace(problem.take([replicate]), seed=problem.seed + replicate)
    alone = alone.design.without_dropped(alone)
    with collecting_warnings() as warnings:
        try:  # `in_float64` turns an overflow into a refusal, here of this replicate alone.
            fit, verdict = in_float64(engine._fit)(alone), Verdict(None, warnings)
        except (FitError, DataError, ModelError) as error:
            fit, verdict = None, Verdict(error)
    return alone, np.array([replicate]), fit, {0: verdict}


def _together(batch: Problem, engine: Solver) -> tuple[Fit | None, dict[int, Verdict]]:
    """Fit a batch at once, and give a verdict on each replicate whose search converged."""
    try:
        fit = in_float64(estimate)(batch, engine._operator(batch))
    except (DataError, ModelError, FitError):
        return None, {}
    if not (converged := np.flatnonzero(fit.search.converged)).size:
        return None, {}
    # Repeats fill the places of the failures, so that the checks compile for one batch size.
    found = review_each(fit.take(np.resize(converged, len(batch.table.count))))
    return fit, dict(zip(converged.tolist(), found, strict=False))


def _announce(verdicts: list[Verdict]) -> None:
    """Warn of doubts and of bad input. A search that fails is a result of a simulation study."""
    errors = [verdict.error for verdict in verdicts]
    refused = [error for error in errors if error and not isinstance(error, FitError)]
    if refused and all(errors):
        raise refused[0]
    kinds: dict[str, list[tuple[int, str]]] = {}
    for index, verdict in enumerate(verdicts):
        unfitted = [f"{verdict.error} It is left unfitted."] * (verdict.error in refused)
        for message in unfitted if verdict.error else verdict.warnings:
            kinds.setdefault(message[:_OPENING], []).append((index, message))
    for (index, message), *others in kinds.values():
        more = f" (and {len(others)} more, listed by `verdict`)" * bool(others)
        warn(f"In replicate {index}{more}: {message}")
