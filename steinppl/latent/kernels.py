"""Each row's loss and its derivatives, by way of the few numbers that latent values enter through.

Those are the row's *predictors* η, such as a linear predictor: all that depends on a latent value,
and not on the observed ones. With t = ∇η log p̄ at the members of the row's orbit, its information
on η is W = Var t, and its information on v is AᵀWA, where A = ∇v η.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Float, Int

from steinppl.arrays import Array, Scalar, Theta, Values
from steinppl.language import graph as graphs
from steinppl.language.description import Description, unpack
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.structure import Structure
from steinppl.runtime import CACHED_MODELS, compiled


class Choices(NamedTuple):
    """Some rows' orbits. The model is read at each member through its `statistics`."""

    statistics: list[Float[Array, "rows members ..."]]
    log_weights: Float[Array, "rows members"]
    own: Int[Array, "rows"]
    z: Float[Array, "rows covariates"]


class RowTerms(NamedTuple):
    loss: Float[Array, "rows"]
    gradient: Float[Array, "rows predictors"]
    information: Float[Array, "rows predictors predictors"]
    slopes: Float[Array, "rows predictors directions"]
    """A, along each of some directions in v."""


@compiled
def statistics(
    model: Description, x: Float[Array, "rows members _"], z: Float[Array, "rows covariates"]
) -> list[jax.Array]:
    return jax.vmap(jax.vmap(model.statistics, (0, None)))(x, z)


class _Cut(NamedTuple):
    """The kernel in two parts: up to the predictors, and from them."""

    before: core.Jaxpr
    after: core.Jaxpr
    size: int


@functools.lru_cache(maxsize=CACHED_MODELS)
def _cut(structure: Structure, latent: tuple[str, ...]) -> _Cut:
    kernel, (constants, parameters, _, covariates) = structure.hoisted[1], structure.inputs
    members = zip(structure.parameters.members, parameters, strict=True)
    sources = [var for member, var in members if member.name in latent]
    late = kernel.invars[len(constants) + len(parameters) + len(covariates) :]
    before, after = graphs.hoist(kernel, early=sources, late=late)
    return _Cut(before, after, sum(math.prod(graphs.array_type(v).shape) for v in before.outvars))


def predictor_count(hierarchy: Hierarchy, members: int) -> int:
    """At most as many as there are members, whose own log densities can always serve."""
    return min(_cut(hierarchy.model.structure, tuple(hierarchy.names)).size, members)


def _row(
    hierarchy: Hierarchy, theta: Theta, row: Choices
) -> tuple[Values, Callable[[Values], Values]]:
    """One row's predictors, and the function from those to its members' log probabilities."""
    model, cut = hierarchy.model, _cut(hierarchy.model.structure, tuple(hierarchy.names))
    parameters, z = model.parameter_values(theta), unpack(model.structure.covariates, row.z)
    found = graphs.evaluate(cut.before, [*model.constants, *parameters, *z])
    named = zip(model.parameters.members, parameters, strict=True)
    outer = [value for member, value in named if member.name not in hierarchy.names]
    flat = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each).astype(float) for each in found)])

    def log_densities(predictors: Values) -> Values:
        pieces = jnp.split(predictors, np.cumsum([each.size for each in found])[:-1].tolist())
        passed = [piece.reshape(each.shape) for piece, each in zip(pieces, found, strict=False)]

        def member(own: list[jax.Array]) -> Scalar:
            return sum(graphs.evaluate(cut.after, [*model.constants, *outer, *z, *own, *passed]))

        return jax.vmap(member)(row.statistics)

    def normalised(values: Values) -> Values:
        usable = jnp.isfinite(values) & jnp.isfinite(row.log_weights)
        return jax.nn.log_softmax(jnp.where(usable, values + row.log_weights, -jnp.inf))

    if cut.size >= len(row.log_weights):
        return log_densities(flat), normalised
    return flat, lambda predictors: normalised(log_densities(predictors))


def _weighted(log_probabilities: Values, scores: Float[Array, "members _"]) -> jax.Array:
    return scores * jnp.exp(log_probabilities)[:, None]


def _slopes(
    hierarchy: Hierarchy, outer: Theta, standard: Values, directions: Array, rows: Choices
) -> Float[jax.Array, "rows predictors directions"]:
    def predictors(standard: Values) -> jax.Array:
        theta = hierarchy.theta(outer, standard)
        return jax.vmap(lambda row: _row(hierarchy, theta, row)[0])(rows)

    return jax.vmap(jax.linearize(predictors, standard)[1], 0, 2)(directions)


def _terms(
    hierarchy: Hierarchy, outer: Theta, standard: Values, directions: Array, rows: Choices
) -> RowTerms:
    def one(row: Choices) -> tuple[Scalar, Values, jax.Array]:
        here, log_probabilities = _row(hierarchy, theta, row)
        values, along = jax.linearize(log_probabilities, here)
        scores = jax.vmap(along, 0, 1)(jnp.eye(len(here)))
        scores = jnp.where(jnp.isfinite(scores), scores, 0.0)
        return -values[row.own], -scores[row.own], _weighted(values, scores).T @ scores

    theta = hierarchy.theta(outer, standard)
    slopes = _slopes(hierarchy, outer, standard, directions, rows)
    return RowTerms(*jax.vmap(one)(rows), slopes)


row_slopes, row_terms = compiled(_slopes), compiled(_terms)


@compiled
def row_losses(hierarchy: Hierarchy, outer: Theta, standard: Values, rows: Choices) -> Values:
    def loss(row: Choices) -> Scalar:
        here, log_probabilities = _row(hierarchy, theta, row)
        return -log_probabilities(here)[row.own]

    theta = hierarchy.theta(outer, standard)
    return jax.vmap(loss)(rows)


@compiled
def pulled_back(
    hierarchy: Hierarchy,
    outer: Theta,
    standard: Values,
    directions: Array,
    rows: Choices,
    factors: RowTerms,
) -> tuple[Values, Values]:
    """The gradient in φ and in v of the sum of the rows' terms, each times one of the `factors`."""

    def terms(outer: Theta, standard: Values) -> RowTerms:
        return _terms(hierarchy, outer, standard, directions, rows)

    return jax.vjp(terms, outer, standard)[1](factors)


@compiled
def outer_terms(
    hierarchy: Hierarchy,
    outer: Theta,
    standard: Values,
    tangent: Array,
    rows: Choices,
    weights: Values,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For a step in φ: the information on it, that between each row's η and it, and each score."""

    def log_probabilities(outer: Theta, change: Values) -> jax.Array:
        def one(row: Choices) -> Values:
            here, function = _row(hierarchy, theta, row)
            return function(here + change)

        theta = hierarchy.theta(outer, standard)
        return jax.vmap(one)(rows)

    count = predictor_count(hierarchy, rows.log_weights.shape[1])
    values, along = jax.linearize(log_probabilities, outer, jnp.zeros(count))
    scores, own = (
        jnp.where(jnp.isfinite(each), each, 0.0)
        for each in (
            jax.vmap(lambda step: along(step, jnp.zeros(count)), 1, 2)(tangent),
            jax.vmap(lambda step: along(0 * outer, step), 0, 2)(jnp.eye(count)),
        )
    )
    weighted = jax.vmap(_weighted)(values, scores) * weights[:, None, None]
    chosen = jnp.take_along_axis(scores, rows.own[:, None, None], 1)[:, 0]
    return jnp.tensordot(weighted, scores, ((0, 1), (0, 1)))[None], own.mT @ weighted, chosen
