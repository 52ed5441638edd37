"""Priors as a penalty on a search.

The penalty is −log prior, for a density on the parameters' own scale. So the mode does not depend
on how a support is mapped to the line.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Mask, Matrices, Scalar, Step, Theta, Vector, Vectors
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.runtime import compiled
from steinppl.solve.linalg import apply, dot
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty


@functools.partial(compiled, static_argnums=0)
def _expand(
    log_density: Callable[[Description, Theta], Scalar], model: Description, theta: Vectors
) -> tuple[jax.Array, jax.Array, jax.Array]:
    def one(theta: Theta) -> tuple[jax.Array, jax.Array, jax.Array]:
        def penalty(step: Step) -> Scalar:
            return -log_density(model, model.parameters.straight(theta, step))

        zero = jnp.zeros(model.parameters.free)
        return *jax.value_and_grad(penalty)(zero), jax.hessian(penalty)(zero)

    return jax.vmap(one)(theta)


def _penalty(
    log_density: Callable[[Description, Theta], Scalar], model: Description, point: Point
) -> Quadratic:
    return Quadratic.of_likelihood(*map(np.asarray, _expand(log_density, model, point.theta)))


def _log_clearance(model: Description, theta: Theta) -> Scalar:
    """The sum of the logs of the parameters' distances from their bounds, up to a constant."""
    return jnp.asarray(model.parameters.cover(theta, jnp.zeros(model.parameters.free))[1], float)


def barrier(model: Description) -> Penalty:
    """A penalty that keeps each parameter up to about a standard error away from its bounds."""
    return functools.partial(_penalty, _log_clearance, model)


@compiled
def _expand_on_own_scale(model: Description, theta: Theta) -> tuple[jax.Array, ...]:
    return *jax.value_and_grad(model.log_prior)(theta), jax.hessian(model.log_prior)(theta)


def own_scale_penalty(model: Description, theta: Vector) -> list[np.ndarray]:
    """Minus the log prior at one θ, with its gradient and its Hessian in θ itself."""
    return [-np.asarray(part) for part in _expand_on_own_scale(model, theta)]


def prior_penalty(model: Description) -> Penalty:
    """Minus the log prior, as a density on the parameters' own scale."""
    if not model.structure.outputs.priors:
        return no_penalty
    return functools.partial(_penalty, Description.log_prior, model)


def gaussian_penalty(point: Point, information: Matrices, gradient: Vectors) -> Penalty:
    """Minus the log of a Gaussian on the parameters' own scale.

    Along a step from `point`, it has this `gradient`, and the `information` as its Hessian.
    """
    back = point.inverse_tangent
    precision, first = back.mT @ information @ back, apply(back.mT, gradient)

    def penalty(at: Point) -> Quadratic:
        offset = at.theta - point.theta
        slope, curvature = first + apply(precision, offset), at.tangent.mT @ precision @ at.tangent
        value = dot(offset, first + slope) / 2
        return Quadratic.of_likelihood(value, apply(at.tangent.mT, slope), curvature)

    return penalty


def times_prior(
    model: Description, point: Point, information: Matrices, gradient: Vectors
) -> Minimum[None]:
    """The mode of the prior times a likelihood that is such a Gaussian."""
    gaussian, prior = gaussian_penalty(point, information, gradient), prior_penalty(model)
    return minimise(lambda at, _: (gaussian(at).plus(prior(at)), None), model.parameters, point)


def tilt(origin: Point, target: Point, curvature: Matrices) -> Penalty:
    """A linear term that moves the minimum of an objective from `origin` to `target`."""
    step = apply(origin.inverse_tangent, target.theta - origin.theta)
    return gaussian_penalty(origin, 0 * curvature, -apply(curvature, step))


def without_prior(model: Description, point: Point) -> Mask:
    """The entries of a step along which the prior is flat, at one replicate's `point`."""
    penalty = prior_penalty(model)(point)
    return (penalty.gradient[0] == 0) & (np.diag(penalty.hessian[0]) == 0)
