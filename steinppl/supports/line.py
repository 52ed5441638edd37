"""The real line, half-lines and intervals."""

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from steinppl.arrays import ByCoordinate, Columns, Free, HostObserved, Observed, PerRow, RowFlags
from steinppl.runtime import namespace
from steinppl.supports.base import (
    MOBILITY_OFFSET,
    Placement,
    Support,
    describe_bounds,
    log_sigmoid,
    ordinary_bounds,
)

_FLOAT32 = 1.2e-7
"""The precision of float32. A value that was stored in it may overstep a bound by this share."""
_LEAST_PERCENTAGE = 2
"""Values from 0 to 100 look like percentages only if one is above this, so no mere overshoot."""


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
    def _ray(self) -> tuple[ByCoordinate, float] | None:
        """The end of a half-line, and the direction away from it. None if there is no bound."""
        if self.upper is not None:
            return self.upper, -1.0
        return None if self.lower is None else (self.lower, 1.0)

    def outside(self, x: Columns) -> RowFlags:
        bad = np.zeros_like(x, bool)
        if self.lower is not None:
            bad |= x < self.lower - _FLOAT32 * np.abs(self.lower)
        if self.upper is not None:
            bad |= x > self.upper + _FLOAT32 * np.abs(self.upper)
        return np.any(bad, axis=-1)

    def explain(self, x: HostObserved) -> str:
        allowed = f"It allows numbers {describe_bounds(self.lower, self.upper)}."
        unit = self._sides == 2 and np.all(self.lower == 0) and np.all(self.upper == 1)
        if unit and x.min() >= 0 and _LEAST_PERCENTAGE < x.max() <= 100:
            return f"{allowed} These look like percentages: divide them by 100."
        return f"{allowed} Correct these rows, or declare a wider support."

    def tidy(self, x: Observed) -> Observed:
        return np.clip(x, self.lower, self.upper) if self._sides else x

    def clearance(self, x: Observed) -> ByCoordinate | None:
        if self.lower is not None and self.upper is not None:
            return namespace(x).minimum(x - self.lower, self.upper - x)
        return namespace(x, ray[0]).abs(x - ray[0]) if (ray := self._ray) else None

    def inside(
        self, x: HostObserved, margin: Float[np.ndarray, "*#rows coordinates"] | float
    ) -> HostObserved:
        if self.lower is not None:
            x = np.where(x <= self.lower, np.nextafter(self.lower + margin, np.inf), x)
        if self.upper is not None:
            x = np.where(x >= self.upper, np.nextafter(self.upper - margin, -np.inf), x)
        return x

    def velocity(self, x: Observed, rate: ByCoordinate) -> ByCoordinate:
        if self.lower is not None and self.upper is not None:
            return rate * (x - self.lower) * (self.upper - x) / (self.upper - self.lower)
        return rate * (x - ray[0]) if (ray := self._ray) else rate

    def divergence(self, x: Observed) -> ByCoordinate:
        if self.lower is not None and self.upper is not None:
            return (self.upper + self.lower - 2 * x) / (self.upper - self.lower)
        return namespace(x).full_like(x, self._sides)

    def move(self, x: Observed, step: ByCoordinate) -> Observed:
        return self.embed(self.locate(x) + step)[0]

    def chart(self, x: Observed, pad: ByCoordinate | float) -> ByCoordinate:
        log = namespace(x).log
        if self.lower is not None and self.upper is not None:
            return log(x - self.lower + pad) - log(self.upper - x + pad)
        if ray := self._ray:
            end, sign = ray
            return log(sign * (x - end) + pad)
        return x

    def mobility(self, x: Observed, placement: Placement) -> ByCoordinate:
        if not self._sides:
            return super().mobility(x, placement)
        # Roughly 1/x: the weight x in place of x², which suits a density that is finite at 0.
        offset = self.chart(x, placement.pad) - placement.centre
        return 1 / (MOBILITY_OFFSET + namespace(x).exp(offset))

    @property
    def linear(self) -> bool:
        return not self._sides

    def embed(self, free: Free) -> tuple[Observed, PerRow]:
        xp = namespace(free, self.lower, self.upper)
        if self.lower is not None and self.upper is not None:
            width, share = self.upper - self.lower, log_sigmoid(free)
            return self.lower + width * xp.exp(share), (xp.log(width) + 2 * share - free).sum(-1)
        if ray := self._ray:
            end, sign = ray
            return end + sign * xp.exp(free), free.sum(-1)
        return super().embed(free)

    def locate(self, x: Observed) -> Free:
        return self.chart(x, 0.0)
