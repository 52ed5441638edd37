"""Booleans and integers."""

from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Columns,
    HostObserved,
    Mask,
    Matrix,
    Observed,
    Operand,
    RowFlags,
    Vectors,
)
from steinppl.runtime import namespace
from steinppl.supports.base import Bounds, Placement, Support, describe_bounds, ordinary_bounds
from steinppl.supports.robust import Mean


class Lattice(Support):
    """Two values are neighbours when one coordinate differs by one."""

    constraints: ClassVar[tuple[type, ...]] = (
        type(constraints.boolean),
        constraints.integer_interval,
        constraints.integer_greater_than,
    )
    adjective = "discrete"
    discrete = True

    @staticmethod
    def as_given(x: Operand) -> Operand:
        return jax.lax.stop_gradient(x)

    @staticmethod
    def bounds_of(constraint: Constraint) -> Bounds:
        if isinstance(constraint, type(constraints.boolean)):
            return 0, 1
        return ordinary_bounds(constraint)

    def outside(self, x: Columns) -> RowFlags:
        return ((x != np.round(x)) | (self.move(x, np.zeros(1)) != x)).any(-1)

    def explain(self, x: HostObserved) -> str:
        allowed = f"It allows whole numbers {describe_bounds(self.lower, self.upper)}."
        if set(np.unique(x)) == {-1, 1}:
            return f"{allowed} Recode −1 as 0, and write 2 * x - 1 in the model."
        return f"{allowed} Correct these rows, or declare another support."

    def move(self, x: Observed, step: ByCoordinate) -> Observed:
        xp = namespace(x, step, self.lower, self.upper)
        moved = x + xp.round(step)
        moved = moved if self.lower is None else xp.maximum(moved, self.lower)
        return moved if self.upper is None else xp.minimum(moved, self.upper)

    def fit_into_gaps(self, x: Matrix, gaps: Mask) -> Matrix:
        return np.where(gaps, np.clip(np.round(x), *self.limits), x)

    def move_gaps(self, x: Matrix, gaps: Mask, step: Matrix) -> tuple[Matrix, Matrix]:
        # A move that would pass a bound is not made, and has no weight.
        moved, (low, high) = x + np.sign(step) * np.ceil(np.abs(step)), self.limits
        inside = (low <= moved) & (moved <= high)
        return np.where(inside, moved, x), np.where(inside, 0.0, -np.inf)

    def between(
        self, start: Observed, end: Observed, t: Float[Array, "*#rows 1"] | float
    ) -> Observed:
        return start + 0 * t

    def centre_and_scale(self, x: Columns, pad: Columns, mean: Mean) -> tuple[Vectors, Vectors]:
        centre, scale = super().centre_and_scale(x, pad, mean)
        return centre, np.maximum(scale, 1.0)  # No move is shorter than one.

    def mobility(self, x: Observed, placement: Placement) -> ByCoordinate:
        # The variance of a Poisson or binomial count with this mean.
        if self.lower is None:
            return super().mobility(x, placement)
        room = 1 if self.upper is None else (self.upper - x + 0.5) / (self.upper - self.lower + 1)
        return (x - self.lower + 0.5) * room

    @property
    def axes(self) -> tuple[str, ...]:
        return ("integer",) * self.size
