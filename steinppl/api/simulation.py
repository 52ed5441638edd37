"""Draw data from a model."""

import numpy as np
import xarray as xr

from steinppl.api.arguments import Coords, Graph, Params
from steinppl.api.inputs import graph_of, whole_number
from steinppl.api.new_rows import CovariateSource
from steinppl.api.parameters import inform, parameter_values
from steinppl.arrays import Matrix, Vector
from steinppl.checks.indices import check_indices
from steinppl.data.labels import Labels
from steinppl.data.latent import declared, find_latents
from steinppl.data.processes import Data
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.designs.reading import design_to_simulate, forbid_gaps, sites_to_simulate
from steinppl.errors import DataError, ModelError, warn
from steinppl.language.describing import Traced, trace
from steinppl.language.description import unpack
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.model import Model
from steinppl.language.structure import Structure
from steinppl.results.build import whole_if_possible
from steinppl.results.container import group, is_result
from steinppl.runtime import in_float64, require_memory

_COPIES = 12.0
"""About how many arrays of the output's size are held at once while drawing."""


@in_float64
def simulate(
    model: Model,
    params: Params,
    n: int | None = None,
    *,
    data: Data | None = None,
    graph: Graph | None = None,
    seed: int = 0,
    coords: Coords | None = None,
) -> xr.Dataset:
    """Draw independent rows, or one field, from an unnormalised model.

    Small supports are drawn from a fine grid or by enumeration, and others by thinned MCMC, which
    warns if its chains have not mixed. A field is drawn by Gibbs sampling, which warns likewise.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound. An observed vector's shape
        comes from its `shape`, from `data`, or from a fit.
    params
        A dict with a value for every parameter, or a fit, whose estimate is used. Latent
        parameters that a dict leaves out are drawn from their Gaussian priors.
    n
        The number of rows. With covariates, there is one row for each of theirs. With a fit, the
        default is as many as it has.
    data
        The covariates, in any form that `fit` accepts. Those of a fit are used if none are given.
    graph
        The edges of a field, as for `fit`. That of a fit is used if none is given. With no other
        sign of how many sites there are, the last is the last that has an edge.
    seed
        The seed of the random numbers. The same seed gives the same rows.
    coords
        Labels for named dimensions, as a dict of lists.

    Returns
    -------
    xarray.Dataset
        Each observed variable and covariate by `obs` and its own dimensions, ready for `fit`.
        A categorical one holds its labels.

    Examples
    --------
    >>> rows = sp.simulate(model, {"mu": 1.5}, 1000)
    >>> rows["x"].shape
    (1000,)
    """
    fitted = group(params, "observed_data") if is_result(params) else xr.Dataset()
    rows = fitted.sizes.get("obs") if data is None and n is None else n
    if data is None and is_result(params):
        data = group(params, "constant_data", optional=True)
    data = {} if data is None else data
    new_graph = graph is not None
    graph = graph_of(params, graph)
    source = CovariateSource(data, coords, [Source(data), Source(fitted)], rows)
    inform(source, params)
    screen = Screen(source)
    try:
        with screen.listening():
            traced = trace(model, source)
    except ModelError as error:
        if not source.scalars:
            raise
        hint = f"With no data, {source.scalars[0]!r} is taken to be a scalar"
        raise ModelError(f"{error} {hint}: declare any other `shape`.") from error
    labels = Labels(traced, source)
    structure = traced.structure
    theta = parameter_values(traced, params, source, labels, optional=_drawable(structure))
    forbid_gaps(traced, screen)
    if structure.covariates:
        shape = source.leading_shape()
        if n not in (None, shape[1]):
            raise DataError(f"`n` is {n}, but the covariates have {shape[1]} rows. Leave `n` out.")
        with screen.listening():
            z = screen.stack(structure.covariates, shape, labels)[0]
    else:
        # A new graph need not have as many sites as the fit had.
        holders = source.examples[: 1 if new_graph else 2]
        sizes = (array.shape[1] for holder in holders for array in holder.arrays.values())
        count = next(sizes, None) if n is None else whole_number("n", n, 1)
        count = sites_to_simulate(traced, graph, labels, holders[0].row_labels.get("obs"), count)
        z = np.empty((whole_number("n", count, 1), 0))
    check_indices(traced.description, screen, None, z[None] if z.size else z[None, :1])
    for warning in screen.warnings[0]:
        warn(warning)
    require_memory(
        _COPIES * len(z) * len(structure.discrete), f"Drawing {len(z):,} rows", "Lower `n`."
    )
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    if np.isnan(theta).any():
        theta = _with_drawn_effects(traced, theta, z, generator)
    if np.isnan(theta).any():  # What is left out is not latent after all, and this says so.
        parameter_values(traced, params, source, labels)
    design = design_to_simulate(traced, graph, z, labels)
    x = design.simulate(traced.description, labels, theta, z, generator)
    given = labels.given_covariates(source, [variable.name for variable in structure.covariates])
    return labels.dataset(name_draws(structure, x) | given, labels.row_coords(len(z)))


def _drawable(structure: Structure) -> list[str]:
    forms = structure.outputs.standardised
    return [form.name for form in forms if form.excess is None and form.prior is not None]


def _with_drawn_effects(
    traced: Traced, theta: Vector, z: Matrix, generator: np.random.Generator
) -> Vector:
    """θ with the latent parameters that it lacks drawn from their priors."""
    model, space = traced.description, traced.description.space(z)
    ordinary = space.embed(np.clip(np.ones(len(space.axes)), *space.axis_limits()))[0]
    latents = find_latents(model, np.broadcast_to(ordinary, (len(z), ordinary.shape[-1])), z)
    values = zip(model.parameters.members, model.parameters.split(theta), strict=True)
    absent = {member.name for member, value in values if np.isnan(value).any()}
    if latents is None or not absent <= set(latents.hierarchy.names):
        return theta
    hierarchy = Hierarchy(model, tuple(f for f in latents.hierarchy.forms if f.name in absent))
    standard = generator.standard_normal(len(hierarchy.precision))
    return np.asarray(declared(hierarchy, theta[~hierarchy.is_latent], standard))


def name_draws(structure: Structure, x: np.ndarray) -> dict[str, np.ndarray]:
    """Flat rows as the observed variables, with discrete ones as integers."""
    pairs = zip(structure.observed, unpack(structure.observed, x), strict=True)
    return {v.name: whole_if_possible(a) if v.kind and v.kind.discrete else a for v, a in pairs}
