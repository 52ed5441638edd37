"""What the solver knows of an objective: its expansion to second order around a point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrices, Scalars, Vectors
from steinppl.language.points import Point
from steinppl.solve.linalg import all_zero, mahalanobis, zeros


class Quadratic(NamedTuple):
    """value + gradientᵀs + sᵀ hessian s / 2, for a step s."""

    value: Scalars
    gradient: Vectors
    hessian: Matrices
    """The second derivative, or a Gauss–Newton approximation to it."""
    variance: Matrices
    """The gradient's sampling variance. For minus a log likelihood, that is the Hessian."""

    @classmethod
    def of_likelihood(cls, value: Scalars, gradient: Vectors, hessian: Matrices) -> "Quadratic":
        return cls(value, gradient, hessian, hessian)

    @property
    def is_zero(self) -> bool:
        """As `no_penalty` is. A wide model's matrices are too large to add for nothing."""
        return all(map(all_zero, self))

    def plus(self, other: "Quadratic") -> "Quadratic":
        return self if other.is_zero else Quadratic(*map(np.add, self, other))

    @property
    def distance(self) -> Scalars:
        """The gradient's squared length in its own standard errors, or NaN if it is undefined.

        This is free of units. It also tells a minimum from a slide towards infinity, on which the
        gradient and its variance shrink together.
        """
        defined = np.isfinite(self.value + self.variance.sum((1, 2)))
        return np.where(defined, mahalanobis(self.gradient, self.variance), np.nan)


Penalty = Callable[[Point], Quadratic]
"""A term to add to an objective, such as minus a log prior."""


def no_penalty(point: Point) -> Quadratic:
    replicates, _, free = point.tangent.shape
    gradient, hessian = np.zeros((replicates, free)), zeros((replicates, free, free))
    return Quadratic.of_likelihood(np.zeros(replicates), gradient, hessian)
