"""A value of the parameters, and steps from it that stay in their support."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Array, Matrices, Step, Theta, Vectors
from steinppl.language.parameters import Parameters
from steinppl.runtime import compiled


class Point(NamedTuple):
    """Every derivative in the solver is along a step from a point, on the unconstrained scale."""

    theta: Vectors
    """The parameters, on their own scale."""
    tangent: Matrices
    """The derivative of `theta` along each entry of a step."""


@functools.partial(compiled, static_argnums=0)
def _advance(parameters: Parameters, theta: Vectors, step: Vectors) -> tuple[jax.Array, jax.Array]:
    def one(theta: Theta, step: Step) -> tuple[jax.Array, jax.Array]:
        moved = jnp.where(step.any(), parameters.advance(theta, step), theta)
        return moved, jax.jacfwd(parameters.shift, 1)(moved, 0 * step)

    return jax.vmap(one)(theta, step)


@functools.partial(compiled, static_argnums=0)
def _shift(parameters: Parameters, theta: Vectors, step: Vectors) -> Array:
    return jax.vmap(parameters.shift)(theta, step)


def shift(parameters: Parameters, theta: Vectors, step: Vectors) -> Point:
    """The point that a step of any size leads to, on the unconstrained scale."""
    moved = (
        theta + step if parameters.unconstrained else np.asarray(_shift(parameters, theta, step))
    )
    return advance(parameters, moved)


def advance(parameters: Parameters, theta: Vectors, step: Vectors | None = None) -> Point:
    """The point that a step leads to. With no step, the point at `theta`."""
    step = np.zeros((len(theta), parameters.free)) if step is None else step
    if parameters.unconstrained:
        return Point(theta + step, np.tile(np.eye(parameters.free), (len(theta), 1, 1)))
    return Point(*map(np.asarray, _advance(parameters, theta, step)))
