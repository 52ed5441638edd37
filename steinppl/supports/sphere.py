"""Directions: vectors of unit length."""

import numpy as np
from numpyro.distributions import constraints

from steinppl.runtime import Array, namespace
from steinppl.supports.base import Placement, Support, flatten, log_sigmoid


class Sphere(Support):
    """Field k is axis k projected on the sphere. Together they give Laplace–Beltrami."""

    constraints = (type(constraints.sphere),)
    adjective = "sphere"
    vector = True

    def outside(self, x: Array) -> Array:
        length = np.linalg.norm(self._vectors(x), axis=-1)
        return (np.abs(length - 1) > 0.001 * np.sqrt(self.shape[-1])).any(-1)

    def explain(self, x: Array) -> str:
        return (
            "It allows vectors of length 1, to three decimals. Divide each row by its length, "
            "or convert latitude and longitude to Cartesian coordinates."
        )

    def tidy(self, x: Array) -> Array:
        vectors = self._vectors(x)
        return flatten(vectors / namespace(x).sqrt((vectors**2).sum(-1, keepdims=True)))

    def velocity(self, x: Array, rate: Array) -> Array:
        vectors, rates = self._vectors(x), self._vectors(rate)
        return flatten(rates - vectors * (vectors * rates).sum(-1, keepdims=True))

    def divergence(self, x: Array) -> Array:
        return (1 - self.shape[-1]) * x

    def move(self, x: Array, step: Array) -> Array:
        return self.tidy(x + self.velocity(x, step))

    def between(self, start: Array, end: Array, t: Array) -> Array:
        return self.tidy(super().between(start, end, t))

    def position(self, x: Array, placement: Placement) -> tuple[Array, Array]:
        return super().position(x, placement._replace(scale=self.step_size(placement)))

    def step_size(self, placement: Placement) -> Array:
        # One size for the whole vector, so that no axis is favoured.
        scale = self._vectors(placement.scale)
        return flatten(scale.max(-1, keepdims=True) + 0 * scale)

    @property
    def axes(self) -> tuple[str, ...]:
        one: tuple[str, ...] = ("line",) * (self.shape[-1] - 2)
        return (*one, "angle") * (self.size // self.shape[-1])

    def embed(self, free: Array) -> tuple[Array, Array]:
        # Mercator coordinates: tanh of each is a coordinate's share of the radius that is left.
        xp, free = namespace(free), self._vectors(free)
        heights, angle = free[..., :-1], free[..., -1:]
        log_sech = np.log(2) - heights + log_sigmoid(2 * heights)
        radius = xp.exp(xp.cumsum(xp.concatenate([0 * angle, log_sech], -1), -1))
        last = radius[..., -1:]
        parts = [radius[..., :-1] * xp.tanh(heights), last * xp.cos(angle), last * xp.sin(angle)]
        powers = np.arange(self.shape[-1] - 1, 1, -1)
        return flatten(xp.concatenate(parts, -1)), (powers * log_sech).sum((-2, -1))

    def locate(self, x: Array) -> Array:
        xp, vectors = namespace(x), self._vectors(x)
        later = xp.sqrt(xp.cumsum(vectors[..., :0:-1] ** 2, -1)[..., :0:-1])
        heights = xp.arcsinh(vectors[..., :-2] / (later + 1e-16))
        angle = xp.arctan2(vectors[..., -1:], vectors[..., -2:-1])
        return flatten(xp.concatenate([heights, angle], -1))
