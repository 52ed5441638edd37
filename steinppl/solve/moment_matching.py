"""The generalised method of moments, which is defined far from the answer, where nℓ is not.

It minimises (Σψ)ᵀ V⁻¹ (Σψ) / 2, with the variance V held at its value at the start.
"""

from typing import NamedTuple

from steinppl.arrays import Matrices, Vectors
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions
from steinppl.solve.linalg import apply, dot, whitener
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.stopping import Stopping

_ITERATIONS = 100
"""Gauss–Newton steps. A search that needs more than this is running away."""


class Moments(NamedTuple):
    """Σψ, its variance Σψψᵀ, and its derivative along a step."""

    total: Vectors
    variance: Matrices
    jacobian: Matrices

    @classmethod
    def of(cls, conditions: Conditions, point: Point) -> "Moments":
        sums = conditions.sums(point)
        return cls(sums.gradient, sums.variance, sums.jacobian)


def match_moments(
    conditions: Conditions, parameters: Parameters, start: Point, first: Moments, tolerance: float
) -> Minimum[Moments]:
    """Search from `start`, where the moments are `first`."""
    root = whitener(first.variance).mT
    # For affine features Σψ is known everywhere from its slope on the parameters' own scale.
    slope = first.jacobian @ start.inverse_tangent

    def objective(point: Point, last: object) -> tuple[Quadratic, Moments]:
        if conditions.affine or last is None:
            total = first.total + apply(slope, point.theta - start.theta)
            here = Moments(total, first.variance, slope @ point.tangent)
        else:
            here = Moments.of(conditions, point)
        residual, jacobian = apply(root, here.total), root @ here.jacobian
        weighted = root.mT @ jacobian
        value, gradient = dot(residual, residual) / 2, apply(jacobian.mT, residual)
        variance = weighted.mT @ here.variance @ weighted
        return Quadratic(value, gradient, jacobian.mT @ jacobian, variance), here

    return minimise(objective, parameters, start, Stopping(tolerance, _ITERATIONS))
