"""The real line, half-lines and intervals."""

import numpy as np
from numpyro.distributions import constraints

from steinppl.runtime import Array, namespace
from steinppl.supports.base import (
    Placement,
    Support,
    describe_bounds,
    log_sigmoid,
    ordinary_bounds,
)

_FLOAT32 = 1.2e-7


class Line(Support):
    """The fields are unit steps in x, in log(x − bound) or in the logit, as the bounds require."""

    constraints = (
        type(constraints.real),
        constraints.greater_than,
        constraints.less_than,
        constraints.interval,
    )
    adjective = "real"
    euclidean = True
    bounds_of = staticmethod(ordinary_bounds)

    @property
    def _sides(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    @property
    def _ray(self) -> tuple[Array, float]:
        """The end of a half-line, and the direction away from it."""
        return (self.lower, 1.0) if self.upper is None else (self.upper, -1.0)

    def outside(self, x: Array) -> Array:
        bad = np.zeros(x.shape, bool)
        if self.lower is not None:
            bad |= x < self.lower - _FLOAT32 * np.abs(self.lower)
        if self.upper is not None:
            bad |= x > self.upper + _FLOAT32 * np.abs(self.upper)
        return bad.any(-1)

    def explain(self, x: Array) -> str:
        allowed = f"It allows numbers {describe_bounds(self.lower, self.upper)}."
        unit = self._sides == 2 and np.all(self.lower == 0) and np.all(self.upper == 1)
        if unit and x.min() >= 0 and 2 < x.max() <= 100:
            return f"{allowed} These look like percentages: divide them by 100."
        return f"{allowed} Correct these rows, or declare a wider support."

    def tidy(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper) if self._sides else x

    def clearance(self, x: Array) -> Array:
        if self._sides == 2:
            return namespace(x).minimum(x - self.lower, self.upper - x)
        return abs(x - self._ray[0]) if self._sides else None

    def inside(self, x: Array, margin: Array) -> Array:
        if self.lower is not None:
            x = np.where(x <= self.lower, np.nextafter(self.lower + margin, np.inf), x)
        if self.upper is not None:
            x = np.where(x >= self.upper, np.nextafter(self.upper - margin, -np.inf), x)
        return x

    def velocity(self, x: Array, rate: Array) -> Array:
        if self._sides == 2:
            return rate * (x - self.lower) * (self.upper - x) / (self.upper - self.lower)
        return rate * (x - self._ray[0]) if self._sides else rate

    def divergence(self, x: Array) -> Array:
        if self._sides == 2:
            return (self.upper + self.lower - 2 * x) / (self.upper - self.lower)
        return namespace(x).full_like(x, self._sides)

    def move(self, x: Array, step: Array) -> Array:
        return self.embed(self.locate(x) + step)[0]

    def chart(self, x: Array, pad: Array) -> Array:
        log = namespace(x).log
        if self._sides == 2:
            return log(x - self.lower + pad) - log(self.upper - x + pad)
        end, sign = self._ray
        return log(sign * (x - end) + pad) if self._sides else x

    def mobility(self, x: Array, placement: Placement) -> Array:
        if not self._sides:
            return super().mobility(x, placement)
        # Roughly 1/x: the weight x in place of x², which suits a density that is finite at 0.
        offset = self.chart(x, placement.pad) - placement.centre
        return 1 / (0.25 + namespace(x).exp(offset))

    @property
    def linear(self) -> bool:
        return not self._sides

    def embed(self, free: Array) -> tuple[Array, Array]:
        xp = namespace(free, self.lower, self.upper)
        if self._sides == 2:
            width, share = self.upper - self.lower, log_sigmoid(free)
            return self.lower + width * xp.exp(share), (xp.log(width) + 2 * share - free).sum(-1)
        if self._sides == 1:
            end, sign = self._ray
            return end + sign * xp.exp(free), free.sum(-1)
        return super().embed(free)

    def locate(self, x: Array) -> Array:
        return self.chart(x, 0.0)
