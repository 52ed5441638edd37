"""From an engine's estimate to labelled groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from steinppl.arrays import Array, Matrices, Matrix, Theta, Thetas, Vectors
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.data.sources import Source
from steinppl.dle.ratio import Ratio
from steinppl.engines.base import Engine
from steinppl.language.description import Description, Variable, unpack
from steinppl.posterior.estimate import Estimate
from steinppl.results.container import FORMAT_VERSION, Result, bundle
from steinppl.runtime import compiled, require_memory
from steinppl.solve.linalg import diagonal, square_root
from steinppl.supports.circle import wrap

WEIGHTS = "frequency_weights"
"""The name that weights have in `constant_data`."""

_DIMS = {
    **dict.fromkeys(["estimate", "std_error"], ("parameter",)),
    "covariance": ("parameter", "parameter_2"),
    **dict.fromkeys(["delta", "misfit"], ("feature",)),
    **dict.fromkeys(["ratio", "mu"], ("obs",)),
}


@compiled
def _report(model: Description, theta: Theta, steps: Matrix) -> jax.Array:
    """The reported values after each step from `theta`."""
    return jax.vmap(lambda step: model.report(model.parameters.shift(theta, step)))(steps)


@compiled
def _report_with_slopes(
    model: Description, theta: Vectors, tangent: Matrices
) -> tuple[Array, Array]:
    def one(theta: Theta, tangent: Array) -> tuple[Array, Array]:
        return model.report(theta), jnp.matmul(jax.jacfwd(model.report)(theta), tangent)

    return jax.vmap(one)(theta, tangent)


@compiled
def _report_each(model: Description, theta: Thetas) -> Array:
    return jax.vmap(model.report)(theta)


def fit_values(
    problem: Problem, estimate: Estimate, draws: Matrices | None = None
) -> dict[str, np.ndarray]:
    """The variables of the `fit` group, by replicate. For MCMC, `draws` give the moments."""
    labels = problem.labels
    if draws is not None:
        flat = draws.reshape(-1, draws.shape[-1])
        centre = flat.mean(0)[None]
        covariance = np.cov(flat, rowvar=False).reshape(1, flat.shape[1], -1)
    else:
        centre, slopes = estimate.point
        if problem.structure.deterministics:
            centre, slopes = map(np.asarray, _report_with_slopes(problem.model, *estimate.point))
        covariance = np.asarray(estimate.covariance)
        if problem.structure.deterministics or not problem.model.parameters.unconstrained:
            covariance = slopes @ covariance @ slopes.mT
    places = labels.entries[1]
    covariance = covariance[:, places[:, None], places]
    converged = estimate.samples is None or estimate.samples.converged
    values = {
        "estimate": np.where(labels.circular, wrap(centre), centre)[:, places],
        "std_error": np.sqrt(np.maximum(diagonal(covariance), 0.0)),
        "covariance": (covariance + covariance.mT) / 2,
        "n_obs": whole_if_possible(problem.table.count),
        "converged": np.full(len(centre), converged),
    }
    if estimate.dual:
        values |= ratio_values(estimate.dual.test) | {"iterations": estimate.dual.iterations}
    return values


def ratio_values(test: Ratio) -> dict[str, np.ndarray]:
    """A fitted density ratio, its test of fit, and the paper's criterion nℓ − b + p (Theorem 5)."""
    log_ratio, statistic = np.maximum([test.log_ratio, test.statistic], 0.0)
    values = {
        "log_ratio": log_ratio,
        "gof_statistic": statistic,
        "gof_df": test.df,
        "gof_pvalue": test.pvalue,
        "criterion": log_ratio - test.df,
        "duality_gap": test.gap,
        "delta": test.delta,
    }
    values |= {} if test.misfit is None else {"misfit": test.misfit}
    values |= {} if test.rows is None else {"gof_rows": whole_if_possible(test.rows)}
    return values if test.ratio is None else values | {"ratio": test.ratio, "mu": -1 / test.ratio}


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    whole = (values == np.round(values)).all() and np.abs(values).max() < np.iinfo(np.int64).max / 2
    return values.astype(np.int64) if whole else values


def labelled(
    values: Mapping[str, np.ndarray],
    labels: Labels,
    features: Sequence[str] | None,
    many: bool = False,
) -> xr.Dataset:
    """Variables of the `fit` group as a dataset, for the one replicate or for `many`."""
    coords: dict[str, Any] = {}
    if "estimate" in values:
        coords |= dict.fromkeys(["parameter", "parameter_2"], labels.entries[0])
    if "delta" in values:
        coords["feature"] = np.array(features)
    if "ratio" in values:
        coords |= labels.row_coords(values["ratio"].shape[1], [*values, *coords])
    if not many:
        return xr.Dataset({k: (_DIMS.get(k, ()), v[0]) for k, v in values.items()}, coords)
    count = len(values["converged"])
    coords["replicate"] = range(count) if labels.replicates is None else labels.replicates
    return xr.Dataset({k: (("replicate", *_DIMS.get(k, ())), v) for k, v in values.items()}, coords)


def fit_attrs(problem: Problem, engine: Engine, estimate: Estimate | None) -> dict[str, Any]:
    found = estimate.attrs if estimate else {}
    name = type(engine).__name__
    return {"engine": name, "format_version": FORMAT_VERSION, "model": problem.traced.name, **found}


def _draws(problem: Problem, estimate: Estimate) -> Matrices:
    """Chain × draw × reported entry. Angles stay in one piece around their estimate."""
    model, labels, theta = problem.model, problem.labels, estimate.point.theta[0]
    count, size = problem.chains * problem.draws, len(labels.entries[1])
    require_memory(4.0 * count * size, f"Holding {count:,} draws", "Ask for fewer `draws`.")
    if estimate.samples is not None:
        values = np.array(estimate.samples.theta).reshape(count, -1)
        values = np.array(_report_each(model, values)) if size > len(theta) else values
        theta = values.mean(0)
    else:
        noise = np.random.default_rng(problem.seed).standard_normal((model.parameters.free, count))
        steps = (square_root(np.asarray(estimate.covariance))[0] @ noise).T
        plain = model.parameters.unconstrained and size == len(theta)
        values = theta + steps if plain else np.array(_report(model, theta, steps))
    for angle in np.flatnonzero(labels.circular):
        values[:, angle] += wrap(theta[angle]) - theta[angle]
    return values.reshape(problem.chains, problem.draws, -1)


def _data(source: Source, variables: tuple[Variable, ...]) -> dict[str, np.ndarray]:
    def stored(variable: Variable) -> np.ndarray:
        values = source.arrays[variable.name][0]
        return whole_if_possible(values) if variable.kind and variable.kind.discrete else values

    return {variable.name: stored(variable) for variable in variables}


def build_result(problem: Problem, source: Source, engine: Engine, estimate: Estimate) -> Result:
    draws, structure, labels = _draws(problem, estimate), problem.structure, problem.labels
    names = [variable.name for variable in labels.reported]
    posterior = dict(zip(names, unpack(labels.reported, draws), strict=True))
    samples = {"chain": range(problem.chains), "draw": range(problem.draws)}
    weights = problem.table.weights[0]
    rows = labels.row_coords(len(weights))
    constant = _data(source, structure.covariates)
    if (weights != 1).any():
        constant[WEIGHTS] = weights
    values = fit_values(problem, estimate, None if estimate.samples is None else draws)
    fit = labelled(values, labels, estimate.dual.labels if estimate.dual else None)
    fit.attrs = fit_attrs(problem, engine, estimate)
    if (angles := labels.circular).any():
        fit["circular"] = "parameter", angles[labels.entries[1]]
    groups = {
        "posterior": labels.dataset({name: posterior[name] for name in labels.order}, samples),
        "observed_data": labels.dataset(_data(source, structure.observed), rows),
        "fit": fit,
    }
    groups["posterior"].attrs = {"inference_library": "steinppl"}
    if constant:
        groups["constant_data"] = labels.dataset(constant, rows)
    if estimate.samples is not None:
        stats = {name: (("chain", "draw"), v) for name, v in estimate.samples.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, samples)
    return bundle(groups)
