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
from jaxtyping import Bool, Float, Int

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
    inside: Bool[Array, "rows members"] | None = None
    """If some rows are censored, all the members that each could be."""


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


def _row(
    hierarchy: Hierarchy, theta: Theta, row: Choices
) -> tuple[Values, Callable[[Values], Values]]:
    """One row's predictors, and the function from those to its members' log densities."""
    model, cut = hierarchy.model, _cut(hierarchy.model.structure, tuple(hierarchy.names))
    parameters, z = model.parameter_values(theta), unpack(model.structure.covariates, row.z)
    found = graphs.evaluate(cut.before, [*model.constants, *parameters, *z])
    named = zip(model.parameters.members, parameters, strict=True)
    outer = [value for member, value in named if member.name not in hierarchy.names]
    flat = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each).astype(float) for each in found)])

    def log_densities(predictors: Values) -> Values:
        pieces = jnp.split(predictors, np.cumsum([each.size for each in found])[:-1].tolist())
        passed = [piece.reshape(each.shape) for piece, each in zip(pieces, found, strict=False)]

        def member(own: list[Array]) -> Scalar:
            inputs = [*model.constants, *outer, *z, *own, *passed]
            return functools.reduce(jnp.add, graphs.evaluate(cut.after, inputs))

        return jax.vmap(member)(row.statistics)

    if cut.size >= len(row.log_weights):
        return log_densities(flat), lambda predictors: predictors
    return flat, log_densities


class _Chances(NamedTuple):
    """Each member's probability, and the same given its row's range if there is one."""

    model: Values
    seen: Values | None


def _normalised(values: Values, row: Choices) -> tuple[_Chances, Scalar]:
    """The members' probabilities, and the row's loss."""
    log_mass = jnp.where(jnp.isfinite(values), values + row.log_weights, -jnp.inf)
    log_mass -= jax.lax.stop_gradient(log_mass.max())
    mass, own, seen = jnp.exp(log_mass), log_mass[row.own], None
    if row.inside is not None:
        own = jax.nn.logsumexp(inside := jnp.where(row.inside, log_mass, -jnp.inf))
        seen = jnp.exp(inside - own)
    return _Chances(mass / mass.sum(), seen), jnp.log(mass.sum()) - own


def _at_row(scores: jax.Array, chances: _Chances, row: Choices) -> Values:
    return scores[:, row.own] if chances.seen is None else scores @ chances.seen


def _scores(slopes: Float[Array, "directions members"], probabilities: Values) -> jax.Array:
    """The slopes less their mean. They may have overflowed at a member that has no mass."""
    slopes = jnp.where(probabilities > 0, slopes, 0.0)
    return slopes - (slopes * probabilities).sum(-1, keepdims=True)


def _covariances(left: jax.Array, right: jax.Array, probabilities: Values) -> jax.Array:
    return (left[:, None] * (right * probabilities)).sum(-1)


def _predictor_scores(
    hierarchy: Hierarchy, theta: Theta, row: Choices
) -> tuple[Scalar, _Chances, jax.Array, Values]:
    """A row's loss, its members' probabilities, their scores in η, and their weights in W.

    The weights are the probabilities, unless some rows are censored. A row's expected information
    is then unknown, and they are scaled to give its observed one, or none if that is negative:

        Var t − Var(t | seen) + E ∇t − E[∇t | seen].
    """
    here, log_densities = _row(hierarchy, theta, row)
    values, along = jax.linearize(log_densities, here)
    (chances, loss), directions = _normalised(values, row), jnp.eye(len(here))
    (model, seen), scores = chances, _scores(jax.vmap(along)(directions), chances.model)
    if seen is None:
        return loss, chances, scores, model

    def bend(direction: Values) -> Values:
        def slope(at: Values) -> Values:
            return jax.jvp(log_densities, (at,), (direction,))[1]

        return jax.jvp(slope, (here,), (direction,))[1]

    bends, whole = _scores(jax.vmap(bend)(directions), model), (scores**2 @ model).sum()
    hidden = ((_scores(scores, seen) ** 2 + bends) @ seen).sum()
    share = jnp.maximum(1 - hidden / jnp.where(whole > 0, whole, 1.0), 0.0)
    return loss, chances, scores, model * share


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
        loss, chances, scores, weights = _predictor_scores(hierarchy, theta, row)
        return loss, -_at_row(scores, chances, row), _covariances(scores, scores, weights)

    theta = hierarchy.theta(outer, standard)
    slopes = _slopes(hierarchy, outer, standard, directions, rows)
    return RowTerms(*jax.vmap(one)(rows), slopes)


row_slopes, row_terms = compiled(_slopes), compiled(_terms)


@compiled
def row_losses(hierarchy: Hierarchy, outer: Theta, standard: Values, rows: Choices) -> Values:
    def loss(row: Choices) -> Scalar:
        here, log_densities = _row(hierarchy, theta, row)
        return _normalised(log_densities(here), row)[1]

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

    def log_densities(outer: Theta) -> jax.Array:
        def one(row: Choices) -> Values:
            here, function = _row(hierarchy, theta, row)
            return function(here)

        theta = hierarchy.theta(outer, standard)
        return jax.vmap(one)(rows)

    theta = hierarchy.theta(outer, standard)
    _, chances, own, mass = jax.vmap(lambda row: _predictor_scores(hierarchy, theta, row))(rows)
    scores = _scores(jax.vmap(jax.linearize(log_densities, outer)[1], 1)(tangent), chances.model)
    # Each is used several times, and would otherwise be computed again for each use.
    chances, own, mass, scores = jax.lax.optimization_barrier((chances, own, mass, scores))
    expected = mass * weights[:, None]
    root = (scores * jnp.sqrt(expected)).reshape(len(scores), -1)
    chosen = jax.vmap(_at_row, (1, 0, 0))(scores, chances, rows)
    return (root @ root.T)[None], jax.vmap(_covariances, (0, 1, 0))(own, scores, expected), chosen
