"""Priors as a penalty on a search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.engines.base import Problem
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


def prior_penalty(problem: Problem) -> Penalty | None:
    """Minus the log prior on the parameters' own scale, or None if every prior is flat."""
    return functools.partial(_penalty, problem.model) if problem.structure.outputs.priors else None
