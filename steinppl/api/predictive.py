"""The groups that ArviZ's model checks and comparisons read."""

from typing import Any

import numpy as np
import xarray as xr

from steinppl.api.inputs import reopen, whole_number
from steinppl.api.simulation import name_draws
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.model import Model
from steinppl.normalizers.base import Inaccurate
from steinppl.normalizers.declared import Declared
from steinppl.normalizers.importance import Importance
from steinppl.normalizers.likelihood import pointwise
from steinppl.normalizers.methods import methods
from steinppl.results.build import WEIGHTS
from steinppl.results.container import Result, bundle, group, groups
from steinppl.runtime import Array, in_float64, progress_bar, require_memory
from steinppl.simulation.drawing import draw_rows
from steinppl.solve.linalg import extremes


@in_float64
def posterior_predictive(
    model: Model, idata: Result, *, seed: int = 0, progress: bool | None = None
) -> Result:
    """A new result with a `posterior_predictive` group: one simulated data set for each draw.

    The rows of a weighted fit are repeated by their weights, in every group.

    Examples
    --------
    >>> checked = sp.posterior_predictive(model, fit)
    """
    problem, labels, thetas, found = _unweighted(model, idata)
    table, flat = problem.table, thetas.reshape(-1, thetas.shape[-1])
    require_memory(
        2.0 * len(flat) * table.x.size, "The predictive draws", "Fit with fewer `draws`."
    )
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    with progress_bar(100, "Simulating", progress) as bar:
        x = draw_rows(
            problem.model,
            flat,
            table.z[0],
            generator,
            table.x[0],
            lambda share: bar.update(round(100 * share, 1)),
        )
    values = name_draws(problem.structure, x.reshape(*thetas.shape[:2], *x.shape[1:]))
    found["posterior_predictive"] = labels.dataset(values, _leading(found, labels))
    return bundle(found)


@in_float64
def log_likelihood(model: Model, idata: Result, *, seed: int = 0) -> Result:
    """A new result with a `log_likelihood` group: each row's normalised log density at each draw.

    It has one variable, named after the observed ones, for `arviz.loo` and `arviz.compare`. The
    rows of a weighted fit are repeated by their weights, in every group.

    Examples
    --------
    >>> az.loo(sp.log_likelihood(model, fit))
    """
    problem, labels, thetas, found = _unweighted(model, idata, seed=whole_number("seed", seed, 0))
    flat = thetas.reshape(-1, thetas.shape[-1])
    numbers = 2.0 * len(flat) * problem.table.x.shape[1]
    require_memory(numbers, "The log likelihood of each row", "Fit with fewer `draws`.")
    far, choices, fault = extremes(thetas), methods(problem, "auto", 1e-4), None
    for method in choices:
        likelihood = method.build(far)
        fault = method.fault(far, strict=True)
        if isinstance(method, Declared) and method.offset > 1e-6:
            # A constant left out of log Z does no harm to a posterior, but does to a comparison.
            choices += methods(problem, "quadrature", 1e-4)
        elif fault is None:
            break
    else:
        raise Inaccurate(fault or "")
    values = np.array(pointwise(likelihood, flat))
    if isinstance(method, Importance):
        offsets, error = method.anchor()
        values, method.error = values - offsets, float(np.hypot(error, method.error))
        if method.error > 2:
            warn(
                f"The normaliser is estimated, and leaves an error of about {method.error:.1f} in "
                "the total log likelihood. Differences between models below that mean nothing."
            )
    name = "_".join(variable.name for variable in problem.structure.observed)
    dataset = labels.dataset({"": values.reshape(*thetas.shape[:2], -1)}, _leading(found, labels))
    found["log_likelihood"] = dataset.rename({"": name}).assign_attrs(method.attrs)
    return bundle(found)


def _leading(found: dict[str, xr.Dataset], labels: Labels) -> dict[str, Any]:
    samples = {dim: found["posterior"][dim].values for dim in ("chain", "draw")}
    return samples | labels.row_coords(found["observed_data"].sizes["obs"])


def _unweighted(
    model: Model, result: Result, **settings: Any
) -> tuple[Problem, Labels, Array, dict[str, xr.Dataset]]:
    """A result's problem and labels, its draws (chain × draw × entry), and a copy of its groups."""
    posterior = group(result, "posterior")
    found = {name: dataset.copy(deep=True) for name, dataset in groups(result).items()}
    if WEIGHTS in found.get("constant_data", ()):
        weights = found["constant_data"][WEIGHTS].values
        if (weights != np.round(weights)).any():
            raise DataError("The fit has fractional weights, so its rows cannot be told apart.")
        found["constant_data"] = found["constant_data"].drop_vars(WEIGHTS)
        rows = np.repeat(np.arange(len(weights)), weights.astype(int))
        for name, dataset in found.items():
            if "obs" in dataset.dims:
                found[name] = dataset.isel(obs=rows).assign_coords(obs=np.arange(len(rows)))
        if not found["constant_data"]:
            del found["constant_data"]
    problem = reopen(model, bundle(found), **settings)[0]
    pieces = []
    for member in problem.model.parameters.members:
        draws = posterior.get(member.name)
        if draws is None or draws.shape[2:] != member.shape:
            raise ModelError(
                f"The result has no draws of {member.name!r} with shape {member.shape}. Give the "
                "model that it was fitted with."
            )
        pieces.append(draws.values.reshape(*draws.shape[:2], -1))
    return problem, problem.labels, np.concatenate(pieces, -1), found
