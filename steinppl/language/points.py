"""A value of the parameters, and steps from it that stay in their support."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from steinppl.arrays import Array, Matrices, Matrix, Step, Theta, Vector, Vectors
from steinppl.language.parameters import Parameters
from steinppl.precision import TINY
from steinppl.runtime import CACHED_MODELS, compiled

_NUDGE = 0.01
"""A step that parts equal parameters, and changes the density little."""
_BALANCINGS, _CANCELLED = 4, 1e-8
"""The rounds that repair an entry that is small by chance, and the share of its terms at which an
inner product is zero. Steps at right angles, as on a sphere, would be tilted by any balancing."""


@functools.lru_cache(maxsize=CACHED_MODELS)
def _identity(size: int) -> Matrices:
    """The tangent where there is no constraint. Its rows are windows on one short vector."""
    return sliding_window_view(np.eye(1, 2 * size + 1, size)[0], size)[None, size:0:-1]


class Point(NamedTuple):
    """Every derivative in the solver is along a step from a point, on the unconstrained scale."""

    theta: Vectors
    """The parameters, on their own scale."""
    tangent: Matrices
    """The derivative of `theta` along each entry of a step."""

    @property
    def inverse_tangent(self) -> Matrices:
        """What takes a small change in `theta` to a step, whatever units the parameters have."""
        if np.may_share_memory(self.tangent, _identity(self.theta.shape[1])):
            return self.tangent
        # A matrix's entries can be in unlike units, and the largest would hide the rest. So each
        # is measured by its own size, and then the rows and the columns are balanced in turn.
        columns = np.linalg.norm(self.tangent, axis=1, keepdims=True) + TINY
        unit = self.tangent / columns
        products, terms = np.abs(unit.mT @ unit), np.abs(unit).mT @ np.abs(unit)
        oblique = (products > _CANCELLED * terms).sum(1, keepdims=True) > 1
        coupled = ((self.tangent != 0) & oblique).any(2, keepdims=True)
        rows = np.where(coupled & (self.theta != 0)[..., None], np.abs(self.theta)[..., None], 1.0)
        for _ in range(_BALANCINGS * bool(coupled.any())):
            columns = np.linalg.norm(self.tangent / rows, axis=1, keepdims=True) + TINY
            rows = np.where(coupled, np.linalg.norm(self.tangent / columns, axis=2)[..., None], 1.0)
        return np.linalg.pinv(self.tangent / rows / columns) / columns.mT / rows.mT


@functools.partial(compiled, brief=True, static_argnums=0)
def _move(
    parameters: Parameters, theta: Vectors, step: Vectors, straight: bool
) -> tuple[jax.Array, jax.Array]:
    """One program makes both kinds of step, since compiling takes longer than all the calls."""

    def one(theta: Theta, step: Step) -> tuple[jax.Array, jax.Array]:
        moved = jnp.where(step.any(), parameters.advance(theta, step, straight), theta)
        return moved, jax.jacfwd(parameters.shift, 1)(moved, 0 * step)

    return jax.vmap(one)(theta, step)


@functools.partial(compiled, brief=True, static_argnums=0)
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
        shape = *theta.shape, parameters.free
        return Point(theta + step, np.broadcast_to(_identity(parameters.free), shape))
    return Point(*map(np.asarray, _move(parameters, theta, step, straight)))


def generic(parameters: Parameters) -> Vector:
    """A value near the default at which no parameter is zero, or equal to another, by accident."""
    return from_free(parameters, _nudge(parameters)[None])[0]


def _nudge(parameters: Parameters) -> Vector:
    return _NUDGE * (1.5 + np.sin(np.arange(parameters.free)))


def nudged(parameters: Parameters, theta: Vectors, sign: int = 1) -> Point:
    """A point near `theta` where no parameter is zero, or equal to another, by accident."""
    return advance(parameters, theta, np.tile(sign * _nudge(parameters), (len(theta), 1)))


class Chain(NamedTuple):
    """The chain rule at one point, from the parameters' own scale to a step."""

    tangent: Matrix | None
    """None where the two are the same."""

    @classmethod
    def at(cls, parameters: Parameters, point: Point) -> "Chain":
        return cls(None if parameters.unconstrained else point.tangent[0])

    @classmethod
    def of_each(cls, parameters: Parameters, point: Point) -> "Chain":
        """For stacks of matrices, with one for each replicate."""
        return cls(None if parameters.unconstrained else point.tangent)

    def slopes(self, own: np.ndarray) -> np.ndarray:
        """Derivatives along a step, from those in θ. Both run along a replicate's first axis."""
        if self.tangent is None:
            return own
        stacked = self.tangent.ndim > 2
        return self.tangent.mT @ own if stacked else np.tensordot(self.tangent.T, own, 1)

    def square(self, own: Matrix) -> Matrix:
        """The same for a sum of outer products of derivatives."""
        return own if self.tangent is None else self.tangent.mT @ own @ self.tangent

    def change(self, step: np.ndarray) -> np.ndarray:
        """The change in θ for a step, or for each column of steps."""
        return step if self.tangent is None else self.tangent @ step
