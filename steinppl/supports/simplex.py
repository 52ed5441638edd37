"""Compositions: proportions that add up to one."""

import numpy as np
from numpyro.distributions import constraints

from steinppl.runtime import Array, namespace
from steinppl.supports.base import Placement, Support, flatten, log_sigmoid


class Simplex(Support):
    """Field k multiplies part k and renormalises, which is a unit step in its logit."""

    constraints = (type(constraints.simplex),)
    adjective = "simplex"
    euclidean = True
    vector = True

    def outside(self, x: Array) -> Array:
        off = np.abs(self._vectors(x).sum(-1) - 1) > 0.001 * self.shape[-1]
        return off.any(-1) | (x < -1e-12).any(-1)

    def explain(self, x: Array) -> str:
        allowed = "It allows non-negative parts that add up to 1, to three decimals."
        if np.allclose(np.median(self._vectors(x).sum(-1)), 100, atol=2):
            return f"{allowed} These look like percentages: divide them by 100."
        return f"{allowed} Divide each row by its sum."

    def tidy(self, x: Array) -> Array:
        return self._normalise(np.maximum(x, 0))

    def clearance(self, x: Array) -> Array:
        return namespace(x).minimum(x, 1 - x)

    def inside(self, x: Array, margin: Array) -> Array:
        return self._normalise(np.where(x <= 0, np.maximum(margin, 1e-14), x))

    def velocity(self, x: Array, rate: Array) -> Array:
        parts, rates = self._vectors(x), self._vectors(rate)
        return flatten(parts * (rates - (parts * rates).sum(-1, keepdims=True)))

    def divergence(self, x: Array) -> Array:
        return 1 - self.shape[-1] * x

    def move(self, x: Array, step: Array) -> Array:
        return self._normalise(x * namespace(x, step).exp(step))

    def chart(self, x: Array, pad: Array) -> Array:
        log = namespace(x).log
        # A part can round to 1 while the others are still positive.
        return log(x + pad) - log(1 - x + pad + 1e-16)

    def mobility(self, x: Array, placement: Placement) -> Array:
        return 1 / (0.25 + namespace(x).exp(self.chart(x, placement.pad) - placement.centre))

    @property
    def axes(self) -> tuple[str, ...]:
        return ("line",) * (self.size - self.size // self.shape[-1])

    def embed(self, free: Array) -> tuple[Array, Array]:
        # Stick breaking: each coordinate is the logit of a part's share of what is left.
        xp, logits = namespace(free), self._vectors(free)
        left = xp.cumsum(log_sigmoid(-logits), -1)
        logs = xp.concatenate([left + logits, left[..., -1:]], -1)
        return flatten(xp.exp(logs)), logs.sum((-2, -1))

    def locate(self, x: Array) -> Array:
        xp, parts = namespace(x), self._vectors(x)
        later = xp.cumsum(parts[..., :0:-1], -1)[..., ::-1]
        return flatten(xp.log(parts[..., :-1] / later))

    def _normalise(self, x: Array) -> Array:
        parts = self._vectors(x)
        return flatten(parts / parts.sum(-1, keepdims=True))
