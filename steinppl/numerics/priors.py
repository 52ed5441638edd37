"""Priors as a penalty on a search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.language.description import Description
from steinppl.numerics.descent import Local, Point
from steinppl.numerics.dual import Penalty
from steinppl.runtime import Array, compiled


@compiled
def _expand(model: Description, theta: Array) -> tuple[Array, Array, Array]:
    def one(theta: Array) -> tuple[Array, Array, Array]:
        def penalty(step: Array) -> Array:
            return -model.log_prior(model.parameters.straight(theta, step))

        zero = jnp.zeros(model.parameters.free)
        return *jax.value_and_grad(penalty)(zero), jax.hessian(penalty)(zero)

    return jax.vmap(one)(theta)


def _penalty(model: Description, point: Point) -> Local:
    return Local(*map(np.asarray, _expand(model, point.theta)))


def prior_penalty(model: Description) -> Penalty | None:
    """Minus the log prior on the parameters' own scale, or None if every prior is flat."""
    return functools.partial(_penalty, model) if model.structure.outputs.priors else None


def without_prior(model: Description, point: Point) -> Array:
    """The entries of a step along which the prior is flat, at one replicate's `point`."""
    if not model.structure.outputs.priors:
        return np.ones(model.parameters.free, bool)
    penalty = _penalty(model, point)
    return (penalty.gradient[0] == 0) & (np.diag(penalty.curvature[0]) == 0)
