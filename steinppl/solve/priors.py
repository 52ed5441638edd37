"""Priors as a penalty on a search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Mask, Scalar, Step, Theta, Vector, Vectors
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.runtime import compiled
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty


@compiled
def _expand(model: Description, theta: Vectors) -> tuple[jax.Array, jax.Array, jax.Array]:
    def one(theta: Theta) -> tuple[jax.Array, jax.Array, jax.Array]:
        def penalty(step: Step) -> Scalar:
            return -model.log_prior(model.parameters.straight(theta, step))

        zero = jnp.zeros(model.parameters.free)
        return *jax.value_and_grad(penalty)(zero), jax.hessian(penalty)(zero)

    return jax.vmap(one)(theta)


def _penalty(model: Description, point: Point) -> Quadratic:
    return Quadratic.of_likelihood(*map(np.asarray, _expand(model, point.theta)))


@compiled
def _expand_on_own_scale(model: Description, theta: Theta) -> tuple[jax.Array, ...]:
    return *jax.value_and_grad(model.log_prior)(theta), jax.hessian(model.log_prior)(theta)


def own_scale_penalty(model: Description, theta: Vector) -> list[np.ndarray]:
    """Minus the log prior at one θ, with its gradient and its Hessian in θ itself."""
    return [-np.asarray(part) for part in _expand_on_own_scale(model, theta)]


def prior_penalty(model: Description) -> Penalty:
    """Minus the log prior, as a density on the parameters' own scale."""
    return functools.partial(_penalty, model) if model.structure.outputs.priors else no_penalty


def without_prior(model: Description, point: Point) -> Mask:
    """The entries of a step along which the prior is flat, at one replicate's `point`."""
    penalty = prior_penalty(model)(point)
    return (penalty.gradient[0] == 0) & (np.diag(penalty.hessian[0]) == 0)
