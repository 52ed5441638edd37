"""Booleans and integers."""

from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints

from steinppl.runtime import Array, namespace
from steinppl.supports.base import Placement, Support, describe_bounds, ordinary_bounds
from steinppl.supports.robust import Mean


class Lattice(Support):
    """Two values are neighbours when one coordinate differs by one."""

    constraints = (
        type(constraints.boolean),
        constraints.integer_interval,
        constraints.integer_greater_than,
    )
    adjective = "discrete"
    discrete = True
    as_given = staticmethod(jax.lax.stop_gradient)

    @staticmethod
    def bounds_of(constraint: Any) -> tuple[Array, Array]:
        if isinstance(constraint, type(constraints.boolean)):
            return 0, 1
        return ordinary_bounds(constraint)

    def outside(self, x: Array) -> Array:
        return ((x != np.round(x)) | (self.move(x, 0) != x)).any(-1)

    def explain(self, x: Array) -> str:
        allowed = f"It allows whole numbers {describe_bounds(self.lower, self.upper)}."
        if set(np.unique(x)) == {-1, 1}:
            return f"{allowed} Recode −1 as 0, and write 2 * x - 1 in the model."
        return f"{allowed} Correct these rows, or declare another support."

    def move(self, x: Array, step: Array) -> Array:
        xp = namespace(x, step, self.lower, self.upper)
        moved = x + xp.round(step)
        moved = moved if self.lower is None else xp.maximum(moved, self.lower)
        return moved if self.upper is None else xp.minimum(moved, self.upper)

    def between(self, start: Array, end: Array, t: Array) -> Array:
        return start + 0 * t

    def centre_and_scale(self, x: Array, pad: Array, mean: Mean) -> tuple[Array, Array]:
        centre, scale = super().centre_and_scale(x, pad, mean)
        return centre, np.maximum(scale, 1.0)  # No move is shorter than one.

    def mobility(self, x: Array, placement: Placement) -> Array:
        # The variance of a Poisson or binomial count with this mean.
        if self.lower is None:
            return super().mobility(x, placement)
        room = 1 if self.upper is None else (self.upper - x + 0.5) / (self.upper - self.lower + 1)
        return (x - self.lower + 0.5) * room

    @property
    def axes(self) -> tuple[str, ...]:
        return ("integer",) * self.size
