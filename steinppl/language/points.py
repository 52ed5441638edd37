"""A value of the parameters, and steps from it that stay in their support."""

import functools
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Array, Matrices, Matrix, Step, Theta, Vectors
from steinppl.language.parameters import Parameters
from steinppl.runtime import TINY, compiled

_NUDGE = 0.01
"""A step that parts equal parameters, and changes the density little."""
_identities: weakref.WeakValueDictionary[int, Matrix] = weakref.WeakValueDictionary()
"""All points of a model with no constraint share one tangent, which for a wide model is large."""


class Point(NamedTuple):
    """Every derivative in the solver is along a step from a point, on the unconstrained scale."""

    theta: Vectors
    """The parameters, on their own scale."""
    tangent: Matrices
    """The derivative of `theta` along each entry of a step."""

    @property
    def inverse_tangent(self) -> Matrices:
        """What takes a small change in `theta` to a step, whatever units the parameters have."""
        lengths = np.linalg.norm(self.tangent, axis=1, keepdims=True) + TINY
        return np.linalg.pinv(self.tangent / lengths) / lengths.mT


@functools.partial(compiled, static_argnums=0)
def _move(
    parameters: Parameters, theta: Vectors, step: Vectors, straight: bool
) -> tuple[jax.Array, jax.Array]:
    """One program makes both kinds of step, since compiling takes longer than all the calls."""

    def one(theta: Theta, step: Step) -> tuple[jax.Array, jax.Array]:
        moved = jnp.where(step.any(), parameters.advance(theta, step, straight), theta)
        return moved, jax.jacfwd(parameters.shift, 1)(moved, 0 * step)

    return jax.vmap(one)(theta, step)


@functools.partial(compiled, static_argnums=0)
def _from_free(parameters: Parameters, free: Vectors) -> Array:
    return jax.vmap(parameters.from_free)(free)


def from_free(parameters: Parameters, free: Vectors) -> Vectors:
    """The parameters at unconstrained coordinates, of which zero is their default value."""
    return free if parameters.unconstrained else np.asarray(_from_free(parameters, free))


def shift(parameters: Parameters, theta: Vectors, step: Vectors) -> Point:
    """The point that a step of any size leads to, on the unconstrained scale."""
    return advance(parameters, theta, step, straight=False)


def advance(
    parameters: Parameters, theta: Vectors, step: Vectors | None = None, straight: bool = True
) -> Point:
    """The point that a step leads to. With no step, the point at `theta`."""
    step = np.zeros((len(theta), parameters.free)) if step is None else step
    if parameters.unconstrained:
        if (identity := _identities.get(parameters.free)) is None:
            identity = _identities[parameters.free] = np.eye(parameters.free)
        return Point(theta + step, np.broadcast_to(identity, (len(theta), *identity.shape)))
    return Point(*map(np.asarray, _move(parameters, theta, step, straight)))


def nudged(parameters: Parameters, theta: Vectors) -> Point:
    """A point near `theta` where no parameter is zero, or equal to another, by accident."""
    size = _NUDGE * (1.5 + np.sin(np.arange(parameters.free)))
    return advance(parameters, theta, np.tile(size, (len(theta), 1)))


class Chain(NamedTuple):
    """The chain rule at one point, from the parameters' own scale to a step."""

    tangent: Matrix | None
    """None where the two are the same."""

    @classmethod
    def at(cls, parameters: Parameters, point: Point) -> "Chain":
        return cls(None if parameters.unconstrained else point.tangent[0])

    def slopes(self, own: np.ndarray) -> np.ndarray:
        """Derivatives along a step, from those in θ. Both run along the first axis."""
        return own if self.tangent is None else np.tensordot(self.tangent.T, own, 1)

    def square(self, own: Matrix) -> Matrix:
        """The same for a sum of outer products of derivatives."""
        return own if self.tangent is None else self.tangent.T @ own @ self.tangent

    def change(self, step: np.ndarray) -> np.ndarray:
        """The change in θ for a step, or for each column of steps."""
        return step if self.tangent is None else self.tangent @ step
