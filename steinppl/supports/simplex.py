"""Compositions: proportions that add up to one."""

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from steinppl.arrays import (
    ByCoordinate,
    Columns,
    Free,
    HostObserved,
    Mask,
    Matrix,
    Observed,
    PerRow,
    RowFlags,
    Same,
)
from steinppl.precision import EPSILON, ROUNDING
from steinppl.runtime import namespace
from steinppl.supports.base import MOBILITY_OFFSET, Placement, Support, flatten, log_sigmoid

_DECIMALS = 0.001
"""How far each part may put the sum off 1, so that parts rounded to three decimals pass."""
_PERCENT_ROUNDING = 2
"""How far from 100 a few percentages add up, once each is rounded to a whole number."""
_LEAST_PART = 1e-14
"""The least part that replaces a zero: enough that the largest part no longer rounds to 1."""


class Simplex(Support):
    """Field k multiplies part k and renormalises, which is a unit step in its logit."""

    constraints = (type(constraints.simplex),)
    adjective = "simplex"
    euclidean = True
    vector = True

    @property
    def value_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def outside(self, x: Columns) -> RowFlags:
        off = np.abs(self._vectors(x).sum(-1) - 1) > _DECIMALS * self.shape[-1]
        return off.any(-1) | (x < -ROUNDING).any(-1)

    def explain(self, x: HostObserved) -> str:
        allowed = "It allows non-negative parts that add up to 1, to three decimals."
        if np.allclose(np.median(self._vectors(x).sum(-1)), 100, atol=_PERCENT_ROUNDING):
            return f"{allowed} These look like percentages: divide them by 100."
        return f"{allowed} Divide each row by its sum."

    def tidy(self, x: Observed) -> Observed:
        return self._normalise(np.maximum(x, 0))

    def clearance(self, x: Observed) -> ByCoordinate | None:
        return namespace(x).minimum(x, 1 - x)

    def inside(
        self, x: HostObserved, margin: Float[np.ndarray, "*#rows coordinates"] | float
    ) -> HostObserved:
        return self._normalise(np.where(x <= 0, np.maximum(margin, _LEAST_PART), x))

    def velocity(self, x: Observed, rate: ByCoordinate) -> ByCoordinate:
        parts, rates = self._vectors(x), self._vectors(rate)
        return flatten(parts * (rates - (parts * rates).sum(-1, keepdims=True)))

    def divergence(self, x: Observed) -> ByCoordinate:
        return 1 - self.shape[-1] * x

    def move(self, x: Observed, step: ByCoordinate) -> Observed:
        return self._normalise(x * namespace(x, step).exp(step))

    def fit_into_gaps(self, x: Matrix, gaps: Mask) -> Matrix:
        """The gaps share equally what the other parts leave."""
        parts, open_ = self._vectors(x), self._vectors(gaps)
        left = np.maximum(1 - parts.sum(-1, where=~open_, keepdims=True), 0)
        return flatten(np.where(open_, left / open_.sum(-1, keepdims=True), parts))

    def move_gaps(self, x: Matrix, gaps: Mask, step: Matrix) -> tuple[Matrix, Matrix]:
        own = self._vectors(x * gaps)
        grown = own * np.exp(self._vectors(step))
        growth = step + flatten(0 * own + np.log(own.sum(-1) / grown.sum(-1))[..., None])
        # A lone gap is fixed by the other parts, and must not drift by rounding.
        several = flatten(0 * own + (self._vectors(gaps).sum(-1, keepdims=True) > 1)) > 0
        growth = np.where(gaps & several & (x > 0), growth, 0.0)
        return x * np.exp(growth), growth

    def chart(self, x: Observed, pad: ByCoordinate | float) -> ByCoordinate:
        log = namespace(x).log
        # A part can round to 1 while the others are still positive.
        return log(x + pad) - log(1 - x + pad + EPSILON)

    def mobility(self, x: Observed, placement: Placement) -> ByCoordinate:
        return 1 / (
            MOBILITY_OFFSET + namespace(x).exp(self.chart(x, placement.pad) - placement.centre)
        )

    @property
    def axes(self) -> tuple[str, ...]:
        return ("line",) * (self.size - self.size // self.shape[-1])

    def embed(self, free: Free) -> tuple[Observed, PerRow]:
        # Stick breaking: each coordinate is the logit of a part's share of what is left.
        xp, logits = namespace(free), self._vectors(free)
        left = xp.cumsum(log_sigmoid(-logits), -1)
        logs = xp.concatenate([left + logits, left[..., -1:]], -1)
        return flatten(xp.exp(logs)), logs.sum((-2, -1))

    def locate(self, x: Observed) -> Free:
        xp, parts = namespace(x), self._vectors(x)
        later = xp.cumsum(parts[..., :0:-1], -1)[..., ::-1]
        return flatten(xp.log(parts[..., :-1] / later))

    def _normalise(self, x: Float[Same, "*rows coordinates"]) -> Float[Same, "*rows coordinates"]:
        parts = self._vectors(x)
        return flatten(parts / parts.sum(-1, keepdims=True))
