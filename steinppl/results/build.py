"""From a fit to labelled groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from steinppl.arrays import Array, Indices, Mask, Matrices, Theta, Vectors
from steinppl.data.coding import to_text
from steinppl.data.columns import BOOLEAN
from steinppl.data.formulas import FORMULA
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.data.sources import Source
from steinppl.engines.base import Engine
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit, Selected
from steinppl.language.description import Description, unpack
from steinppl.language.points import Point
from steinppl.language.statements import stored_name
from steinppl.language.structure import Variable
from steinppl.results.container import FORMAT_VERSION, UNSELECTED, Result, bundle
from steinppl.results.draws import posterior_draws, report_each
from steinppl.results.latent import FEWEST_DRAWS, latent_entries, moments
from steinppl.runtime import compiled, usable_numbers
from steinppl.solve.linalg import diagonal, symmetric
from steinppl.supports.circle import wrap

BY_FEATURE = ("delta", "misfit")
_OUTER = "outer_parameter", "outer_parameter_2"
"""The dimensions of a covariance that leaves out the latent entries, or a sparse fit's zeros."""
COPIES = 4
"""Those of a covariance that there must be room for, so that it can be saved and worked with."""
_DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["estimate", "std_error"], ("parameter",)),
    "covariance": ("parameter", "parameter_2"),
    **dict.fromkeys(BY_FEATURE, ("feature",)),
    **dict.fromkeys(["ratio", "mu"], ("obs",)),
    "selected": ("parameter",),
    "path": ("penalty", "parameter"),
    **dict.fromkeys(["penalty", "ebic"], ("penalty",)),
}


@compiled
def _report_with_slopes(
    model: Description, theta: Vectors, tangent: Matrices
) -> tuple[Array, Array]:
    def one(theta: Theta, tangent: Array) -> tuple[Array, Array]:
        return model.report(theta), jnp.matmul(jax.jacfwd(model.report)(theta), tangent)

    return jax.vmap(one)(theta, tangent)


def fit_values(problem: Problem, fit: Fit, draws: Matrices | None = None) -> dict[str, np.ndarray]:
    """The variables of the `fit` group, by replicate. For MCMC, `draws` give the moments."""
    labels, model = problem.labels, fit.model
    places, errors = labels.entries[1], None
    if fit.integrated:
        if draws is None or draws[..., 0].size < FEWEST_DRAWS:
            draws = posterior_draws(replace(problem, chains=1, draws=FEWEST_DRAWS), fit)
        found = moments(fit.integrated, draws.reshape(-1, len(places)))
        inside = (np.cumsum(found.covered) - 1)[places[found.covered[places]]]
        centre, errors = found.estimate[None], found.std_error[None, places]
        covariance = symmetric(found.covariance[np.ix_(inside, inside)][None])
    elif draws is not None:
        flat = draws.reshape(-1, draws.shape[-1])
        centre = flat.mean(0)[None]
        covariance = np.cov(flat[:, places], rowvar=False).reshape(1, flat.shape[1], -1)
    else:
        (centre, slopes), covariance = _reported_point(model, fit.point), fit.covariance
        if fit.selected and _is_too_wide(labels):
            kept = _selected(fit.selected, centre, slopes)[places]
            covariance, errors = _carried(covariance, slopes, places[kept]), 0.0 * kept[None]
            errors[:, kept] = np.sqrt(np.maximum(diagonal(covariance), 0.0))
        elif model.structure.reports_more or not model.parameters.unconstrained:
            covariance = _carried(covariance, slopes, places)
        else:
            covariance = covariance[:, places[:, None], places]
    converged = fit.draws is None or fit.draws.converged
    values = {
        "estimate": np.where(labels.circular, wrap(centre), centre)[:, places],
        "std_error": np.sqrt(np.maximum(diagonal(covariance), 0.0)) if errors is None else errors,
        "covariance": covariance,
        "converged": np.full(len(centre), converged),
    }
    counts = problem.design.counts(problem)
    values |= {name: whole_if_possible(count) for name, count in counts.items()}
    if fit.design_variance:
        values |= {name: np.array([count]) for name, count in fit.design_variance.counts.items()}
    if fit.test:
        values |= ratio_values(fit.test) | {"iterations": fit.search.iterations}
    if selected := fit.selected:
        values["selected"] = _selected(selected, centre, slopes)[None, places]
        values["chosen_penalty"] = np.array([selected.penalty])
    return values


def _reported_point(model: Description, point: Point) -> tuple[Vectors, Matrices]:
    """The reported values, and their slopes along a step."""
    if model.structure.deterministics:
        centre, slopes = _report_with_slopes(model, *point)
        return np.asarray(centre), np.asarray(slopes)
    return model.parameters.declared(point.theta), model.parameters.declared(point.tangent.mT).mT


def _selected(selected: Selected, centre: Vectors, slopes: Matrices) -> Mask:
    """A deterministic counts as selected unless it is zero whatever the chosen entries are."""
    rest = slice(len(selected.kept), None)
    return np.r_[selected.kept, (centre[0, rest] != 0) | slopes[0, rest].any(1)]


def _carried(covariance: Matrices, slopes: Matrices, places: Indices) -> Matrices:
    """The delta method. Most numbers of a sparse fit have no slope, and cost nothing."""
    moving = np.flatnonzero(np.asarray(slopes.any((0, 2)))[places])
    found, slopes = np.zeros((len(slopes), len(places), len(places))), slopes[:, places[moving]]
    found[:, moving[:, None], moving] = symmetric(slopes @ covariance @ slopes.mT)
    return found


def _is_too_wide(labels: Labels) -> bool:
    """Whether a sparse fit's covariance leaves out its zeros, since memory could not hold them."""
    return COPIES * len(labels.entries[1]) ** 2 > usable_numbers()


def _path_values(problem: Problem, selected: Selected) -> dict[str, np.ndarray]:
    path = selected.path
    path = np.array(report_each(problem.model, path)) if problem.structure.reports_more else path
    values = {"penalty": selected.penalties, "ebic": selected.criterion}
    return {k: v[None] for k, v in (values | {"path": path[:, problem.labels.entries[1]]}).items()}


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
        coords |= labels.row_coords(values["ratio"].shape[1], [*values, *coords, "circular"])
    dims = _DIMS
    if "covariance" in values and values["covariance"].shape[1] < len(coords["parameter"]):
        dims = dims | {"covariance": _OUTER}
        del coords["parameter_2"]
        if "selected" in values:
            coords |= dict.fromkeys(_OUTER, coords["parameter"][values["selected"][0]])
    if not many:
        return xr.Dataset({k: (dims.get(k, ()), v[0]) for k, v in values.items()}, coords)
    count = len(values["converged"])
    coords["replicate"] = range(count) if labels.replicates is None else labels.replicates
    return xr.Dataset({k: (("replicate", *dims.get(k, ())), v) for k, v in values.items()}, coords)


def fit_attrs(problem: Problem, engine: Engine, fit: Fit | None) -> dict[str, Any]:
    found = fit.attrs if fit else {}
    name = type(engine).__name__
    return {"engine": name, "format_version": FORMAT_VERSION, "model": problem.traced.name, **found}


def _used(problem: Problem, values: np.ndarray) -> np.ndarray:
    return values if problem.positions is None else values[problem.positions]


def _data(
    problem: Problem, source: Source, variables: tuple[Variable, ...]
) -> dict[str, np.ndarray]:
    def stored(variable: Variable) -> np.ndarray:
        values = _used(problem, source.arrays[variable.name][0])
        return whole_if_possible(values) if variable.kind and variable.kind.discrete else values

    return {variable.name: stored(variable) for variable in variables}


def _fit_group(problem: Problem, engine: Engine, fit: Fit, draws: Matrices) -> xr.Dataset:
    values = fit_values(problem, fit, draws if fit.draws or fit.integrated else None)
    values |= _path_values(problem, fit.selected) if fit.selected else {}
    found = labelled(values, problem.labels, fit.test.labels if fit.test else None)
    if (angles := problem.labels.circular).any():
        found["circular"] = "parameter", angles[problem.labels.entries[1]]
    if problem.structure.deterministics:
        found["derived"] = "parameter", problem.labels.entries[1] >= problem.model.parameters.size
    if fit.design_variance and np.isfinite(fit.design_variance.df):
        found["variance_df"] = max(fit.design_variance.df, 1.0)
    return with_latent(found, problem, fit).assign_attrs(fit_attrs(problem, engine, fit))


def with_latent(found: xr.Dataset, problem: Problem, fit: Fit | None) -> xr.Dataset:
    """Say which entries are latent, if they were integrated out or are a sampler's effects."""
    latents = problem.latents if fit and (fit.integrated or fit.draws) else None
    if not (fit and latents and (fit.integrated or latents.scales)):
        return found
    names, places = problem.labels.entries
    found["latent"] = "parameter", latent_entries(latents.hierarchy)[places]
    if _OUTER[0] in found.dims:
        outer = names[~latent_entries(latents.hierarchy, derived=True)[places]]
        return found.assign_coords(dict.fromkeys(_OUTER, outer))
    return found


def marking_booleans(covariates: xr.Dataset, source: Source) -> xr.Dataset:
    for name in set(map(stored_name, source.booleans)) & set(covariates.data_vars):
        covariates[name].attrs[BOOLEAN] = 1
    return covariates


def build_result(problem: Problem, source: Source, engine: Engine, fit: Fit) -> Result:
    draws, structure, labels = posterior_draws(problem, fit), problem.declared, problem.labels
    names = [variable.name for variable in labels.reported]
    posterior = dict(zip(names, unpack(labels.reported, draws), strict=True))
    samples = {"chain": range(problem.chains), "draw": range(problem.draws)}
    rows = labels.row_coords(len(problem.rows))
    groups = {
        "posterior": labels.dataset({name: posterior[name] for name in labels.order}, samples),
        "observed_data": labels.dataset(_data(problem, source, structure.observed), rows),
        "fit": _fit_group(problem, engine, fit, draws),
    }
    groups["posterior"].attrs = {"inference_library": "steinppl"}
    covariates = labels.given_covariates(source, [v.name for v in structure.covariates])
    covariates |= {name: source.arrays[name][0] for name in labels.censoring}
    covariates = {name: _used(problem, values) for name, values in covariates.items()}
    if constant := covariates | problem.design.constant_data(problem):
        groups["constant_data"] = marking_booleans(labels.dataset(constant, rows), source)
    groups |= problem.design.groups()
    if source.formulas.made:
        groups[FORMULA] = xr.Dataset({"coding": to_text(source.formulas.states)})
    if fit.selected and (unselected := fit.selected.unselected):
        values = fit_values(problem, unselected)
        groups[UNSELECTED] = labelled(
            {k: values[k] for k in ("estimate", "covariance")}, labels, None
        )
    if fit.draws is not None:
        stats = {name: (("chain", "draw"), v) for name, v in fit.draws.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, samples)
    return bundle(groups)
