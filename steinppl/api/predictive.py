"""The groups that ArviZ's model checks and comparisons read."""

from typing import Unpack

import numpy as np
import xarray as xr
from jaxtyping import Float

from steinppl.api.inputs import Settings, reopen, whole_number
from steinppl.api.parameters import pair_with_fit
from steinppl.api.simulation import name_draws
from steinppl.checks.growth import require_normaliser
from steinppl.data.labels import WEIGHTS, Labels
from steinppl.data.problem import Problem
from steinppl.data.sources import Source
from steinppl.designs.base import Needs
from steinppl.designs.reading import warn_if_dependent
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.model import Model
from steinppl.language.statements import stored_name
from steinppl.likelihood.declared import Declared
from steinppl.likelihood.density import pointwise
from steinppl.likelihood.importance import Importance
from steinppl.likelihood.methods import methods
from steinppl.likelihood.normalizer import Inaccurate
from steinppl.likelihood.quadrature import Quadrature
from steinppl.results.build import whole_if_possible
from steinppl.results.container import AnyResult, Result, bundle, group, groups
from steinppl.runtime import in_float64, progress_bar, require_memory
from steinppl.solve.linalg import extremes

_COPIES = 2.0
"""The values for every draw and row are held twice: as computed, and in the result."""
_ACCURACY = 1e-4
"""The error in the log likelihood to aim for, far below any difference between two models."""
_OFFSET = 1e-6
"""A declared log Z that is further than this from quadrature's has left out a constant."""
_NOTABLE_ERROR = 2.0
"""An error in the total log likelihood that is large enough to change which model wins."""


@in_float64
def posterior_predictive(
    model: Model, idata: AnyResult, *, seed: int = 0, progress: bool | None = None
) -> Result:
    """Simulate one data set for each posterior draw, for ArviZ's predictive checks.

    The rows of a weighted fit are repeated by their weights, in every group.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    idata
        A result of `fit`, by any engine. It is not changed.
    seed
        The seed of the simulation.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        A copy of `idata` with a `posterior_predictive` group, which has each observed variable by
        `chain`, `draw`, `obs` and its own dimensions. ArviZ plots only numbers, so a variable whose
        labels are text also has its codes there and in `observed_data`, under "<name>_code".

    Examples
    --------
    >>> checked = sp.posterior_predictive(model, fit)
    >>> checked["posterior_predictive"]["x"].dims
    ('chain', 'draw', 'obs')
    """
    problem, source, thetas, found = _unweighted(model, idata)
    labels, table, flat = problem.labels, problem.table, thetas.reshape(-1, thetas.shape[-1])
    require_memory(
        _COPIES * len(flat) * table.x.size, "The predictive draws", "Fit with fewer `draws`."
    )
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    with progress_bar(100, "Simulating", progress) as bar:
        x = problem.design.replicate(
            problem, flat, generator, lambda share: bar.update(round(100 * share, 1))
        )
    values = name_draws(problem.structure, x.reshape(*thetas.shape[:2], *x.shape[1:]))
    found["posterior_predictive"] = labels.dataset(values, _leading(found, labels))
    for name, dim in labels.levels.items():
        if name in values and labels.coords[dim].dtype.kind not in "iuf":
            seen, stored = whole_if_possible(source.arrays[name][0]), stored_name(name)
            for key, codes in ("posterior_predictive", values[name]), ("observed_data", seen):
                found[key][f"{stored}_code"] = found[key][stored].dims, codes
    return bundle(found)


@in_float64
def log_likelihood(model: Model, idata: AnyResult, *, seed: int = 0) -> Result:
    """Compute each row's normalised log density at each draw, for `arviz.loo` and `arviz.compare`.

    This needs log Z, which is found as it is for `NUTS`. The rows of a weighted fit are repeated by
    their weights, in every group.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    idata
        A result of `fit`, by any engine. It is not changed.
    seed
        The seed of the simulation, where log Z has to be estimated by importance sampling.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        A copy of `idata` with a `log_likelihood` group. That has one variable, by `chain`, `draw`
        and `obs`, whose name joins those of the observed variables with underscores.

    Examples
    --------
    >>> scored = sp.log_likelihood(model, fit)
    >>> scored["log_likelihood"]["x"].dims
    ('chain', 'draw', 'obs')
    >>> loo = az.loo(scored)
    """
    problem, _, thetas, found = _unweighted(model, idata, seed=whole_number("seed", seed, 0))
    problem.design.require(problem, Needs.ROW_LIKELIHOOD, "sp.log_likelihood")
    warn_if_dependent(group(idata, "fit", optional=True))
    labels, flat = problem.labels, thetas.reshape(-1, thetas.shape[-1])
    numbers = _COPIES * len(flat) * problem.table.x.shape[1]
    require_memory(numbers, "The log likelihood of each row", "Fit with fewer `draws`.")
    far, choices, fault = extremes(thetas), methods(problem, "auto", _ACCURACY), None
    require_normaliser(problem, far)
    for method in choices:
        likelihood = method.build(far)
        fault = method.fault(far, strict=True)
        if isinstance(method, Declared) and method.offset > _OFFSET:
            # A constant left out of log Z does no harm to a posterior, but does to a comparison.
            numerical = Quadrature(problem, _ACCURACY)
            choices += [numerical] * numerical.affordable + [Importance(problem, _ACCURACY)]
        elif fault is None:
            break
    else:
        raise Inaccurate(fault or "")
    values = np.array(pointwise(likelihood, flat))
    if isinstance(method, Importance):
        offsets, error = method.anchor()
        values, method.error = values - offsets, float(np.hypot(error, method.error))
        if method.error > _NOTABLE_ERROR:
            warn(
                f"The normaliser is estimated, and leaves an error of about {method.error:.1f} in "
                "the total log likelihood. Differences between models below that mean nothing."
            )
    name = "_".join(variable.name for variable in problem.structure.observed)
    values, leading = values.reshape(*thetas.shape[:2], -1), _leading(found, labels)
    leading.pop(stored_name(name), None)  # A label of the rows gives way to the variable.
    dataset = labels.dataset({"": values}, leading).rename({"": stored_name(name)})
    found["log_likelihood"] = dataset.assign_attrs(method.attrs)
    return bundle(found)


def _leading(found: dict[str, xr.Dataset], labels: Labels) -> dict[str, object]:
    samples = {dim: found["posterior"][dim].values for dim in ("chain", "draw")}
    return samples | labels.row_coords(found["observed_data"].sizes["obs"])


def with_repeated_rows(result: AnyResult) -> dict[str, xr.Dataset]:
    """A copy of a result's groups, in which each row is repeated by its weight."""
    found = {name: dataset.copy(deep=True) for name, dataset in groups(result).items()}
    if WEIGHTS in group(result, "constant_data", optional=True).data_vars:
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
    return found


def _unweighted(
    model: Model, result: AnyResult, **settings: Unpack[Settings]
) -> tuple[Problem, Source, Float[np.ndarray, "chains draws parameters"], dict[str, xr.Dataset]]:
    """A result's problem and data, its draws (chain × draw × entry), and a copy of its groups."""
    posterior = group(result, "posterior")
    found = with_repeated_rows(result)
    problem, source = reopen(model, bundle(found), **settings)
    pair_with_fit(result, source, problem.labels)
    pieces = []
    for member in problem.model.parameters.members:
        draws = posterior.get(member.name)
        if draws is None or draws.shape[2:] != member.shape:
            raise ModelError(
                f"The result has no draws of {member.name!r} with shape {member.shape}. Give the "
                "model that it was fitted with."
            )
        pieces.append(draws.values.reshape(*draws.shape[:2], -1))
    return problem, source, np.concatenate(pieces, -1), found
