"""The objective in the outer parameters: F plus a penalty, its minimum, and its curvature."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Mask, Matrix, Scalar, Theta, Values, Vector
from steinppl.data.latent import Latents
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point, shift
from steinppl.latent.descent import Descent, descend
from steinppl.latent.marginal import Integral, Marginal
from steinppl.runtime import compiled
from steinppl.solve.linalg import inverse, symmetric, whitener
from steinppl.solve.quadratic import Penalty, Quadratic

PRECISE = 1e-11
"""The tolerance for v̂ at which gradients are good enough to be differenced."""
STRIDE = 2.0
"""The longest step in a log or a logit. A longer one could land where the scale is as good as zero,
and F is flat."""
STEPS = 200
"""The most steps of a search, where ten to twenty are usual."""
_DIFFERENCE = 0.01
"""The step of a finite difference, in standard errors. It errs by about half of that share."""


@functools.partial(compiled, static_argnums=0)
def _log_volume(parameters: Parameters, theta: Theta) -> tuple[Scalar, Values]:
    def log_volume(step: Values) -> Scalar:
        return jnp.asarray(parameters.cover(theta, step)[1], float)

    return jax.value_and_grad(log_volume)(jnp.zeros(parameters.free))


@functools.partial(compiled, static_argnums=0)
def _to_free(parameters: Parameters, theta: Theta) -> Values:
    pairs = zip(parameters.members, parameters.split(theta), strict=True)
    return jnp.concatenate([member.to_free(value) for member, value in pairs])


def to_free(parameters: Parameters, point: Point) -> Vector:
    return np.asarray(_to_free(parameters, point.theta[0]))


class Tether(NamedTuple):
    parameters: Parameters
    anchor: Vector
    slack: Vector

    def offset(self, point: Point) -> Vector:
        return np.where(np.isfinite(self.slack), to_free(self.parameters, point) - self.anchor, 0.0)

    def penalty(self, point: Point) -> Quadratic:
        z = self.offset(point)[None] / self.slack
        return Quadratic.of_likelihood(
            (z**2).sum(1) / 2, z / self.slack, np.diag(self.slack**-2)[None]
        )


@dataclass(frozen=True)
class Outer:
    latents: Latents
    marginal: Marginal
    penalty: Penalty
    """Minus the log prior, and anything else that is added to F."""
    tolerance: float = PRECISE
    tether: Tether | None = None
    along_steps: bool = False
    """Whether this is a density along a step, as a posterior is, and not on the own scale."""

    def penalties(self, point: Point) -> Quadratic:
        parameters, found = self.latents.hierarchy.outer, self.penalty(point)
        if self.along_steps:
            value, slope = map(np.asarray, _log_volume(parameters, point.theta[0]))
            found = found.plus(
                Quadratic.of_likelihood(-value[None], -slope[None], 0 * found.hessian)
            )
        return found.plus(self.tether.penalty(point)) if self.tether else found

    def tethered(self, point: Point, entries: Mask, strides: float) -> "Outer":
        """The same, with some entries tied to a point by a Gaussian whose sd is so many strides."""
        parameters = self.latents.hierarchy.outer
        slack = np.where(entries, strides * self.strides(point), np.inf)
        return replace(self, tether=Tether(parameters, to_free(parameters, point), slack))

    @functools.cached_property
    def scales(self) -> Mask:
        """Which entries of a step belong to scales."""
        return self.latents.entries(self.latents.scales, of_step=True)

    def in_units(self, point: Point) -> Mask:
        """The entries of a step that are no log or logit, as a factor's diagonal is."""
        parameters = self.latents.hierarchy.outer
        linear = np.asarray(_log_volume(parameters, point.theta[0])[1]) == 0
        linear &= ~self.latents.correlations
        return linear & np.isin(parameters.kinds, ["real", "ordered", "convex"])

    def strides(self, point: Point) -> Vector:
        """The longest step in each entry. One in the data's own units can grow with its size."""
        parameters = self.latents.hierarchy.outer
        largest = [np.abs(value).max() for value in parameters.split(point.theta[0])]
        sizes = np.repeat(largest, [member.free for member in parameters.members])
        own = np.where(self.in_units(point), sizes / np.abs(point.tangent[0]).max(0), 0.0)
        return np.where((parameters.kinds == "real") & ~self.scales, np.inf, np.fmax(own, STRIDE))

    def at(self, point: Point, standard: Vector) -> "Position":
        return Position(
            self, self.marginal.at(point, standard, self.tolerance), self.penalties(point)
        )

    def minimise(
        self, start: "Position", tolerance: float, enough: float = -np.inf
    ) -> Descent["Position"]:
        return descend(start, Position.moved, tolerance, STEPS, lambda at: at.strides, enough)


@dataclass(frozen=True)
class Position:
    """The objective at one point."""

    outer: Outer
    integral: Integral
    penalty: Quadratic

    @property
    def point(self) -> Point:
        return self.integral.mode.point

    @property
    def standard(self) -> Vector:
        return self.integral.mode.standard

    @property
    def value(self) -> float:
        return float(np.fmin(self.integral.value + self.penalty.value[0], np.inf))

    @property
    def gradient(self) -> Vector:
        return self.integral.gradient + self.penalty.gradient[0]

    @functools.cached_property
    def strides(self) -> Vector:
        return self.outer.strides(self.point)

    @functools.cached_property
    def information(self) -> Matrix:
        """A rough Hessian. A prior that curves the wrong way counts as if it did not."""
        rough = symmetric(self.integral.mode.fisher.information[None]) + self.penalty.hessian
        return rough[0] + np.diag(np.maximum(-2 * np.diag(self.penalty.hessian[0]), 0))

    def solve(self, gradient: Vector) -> Vector:
        damped = self.information + np.diag(np.abs(self.gradient) / self.strides)
        return inverse(damped[None])[0] @ gradient

    def moved(self, step: Vector) -> "Position":
        point = shift(self.outer.latents.hierarchy.outer, self.point.theta, step[None])
        return self.outer.at(point, self.standard)


class Neighbours(NamedTuple):
    """A position, and one near it in each direction, from which derivatives are differenced."""

    centre: Position
    others: list[Position]
    steps: Matrix
    """Entry × neighbour. They are of equal length in standard errors, and are uncorrelated."""

    @classmethod
    def of(cls, centre: Position) -> "Neighbours":
        bounded = centre.information + np.diag(centre.strides**-2.0)
        steps = _DIFFERENCE * whitener(bounded[None])[0]
        return cls(centre, [centre.moved(step) for step in steps.T], steps)

    def derivative(self, function: Callable[[Position], Vector | float]) -> Matrix:
        """Entry of a step × entry of the function's value."""
        here, sizes = function(self.centre), np.abs(self.steps).max(1, keepdims=True)
        changes = np.array([np.atleast_1d(function(other) - here) for other in self.others])
        return np.linalg.solve((self.steps / sizes).T, changes) / sizes

    @property
    def hessian(self) -> Matrix:
        return symmetric(self.derivative(lambda position: position.gradient)[None])[0]
