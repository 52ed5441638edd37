"""Directions: vectors of unit length."""

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Columns,
    Free,
    HostObserved,
    Mask,
    Matrix,
    Observed,
    PerRow,
    RowFlags,
    Vectors,
)
from steinppl.precision import EPSILON, TINY
from steinppl.runtime import namespace
from steinppl.supports.base import Placement, Support, flatten, log_sigmoid

_DECIMALS = 0.001
"""How far each entry may be off, so that vectors rounded to three decimals pass."""


class Sphere(Support):
    """Field k is axis k projected on the sphere. Together they give Laplace–Beltrami."""

    constraints = (type(constraints.sphere),)
    adjective = "sphere"
    vector = True

    @property
    def value_range(self) -> tuple[float, float]:
        return -1.0, 1.0

    def outside(self, x: Columns) -> RowFlags:
        length = np.linalg.norm(self._vectors(x), axis=-1)
        return (np.abs(length - 1) > _DECIMALS * np.sqrt(self.shape[-1])).any(-1)

    def explain(self, x: HostObserved) -> str:
        return (
            "It allows vectors of length 1, to three decimals. Divide each row by its length, "
            "or convert latitude and longitude to Cartesian coordinates."
        )

    def tidy(self, x: Observed) -> Observed:
        vectors = self._vectors(x)
        return flatten(vectors / namespace(x).sqrt((vectors**2).sum(-1, keepdims=True)))

    def velocity(self, x: Observed, rate: ByCoordinate) -> ByCoordinate:
        vectors, rates = self._vectors(x), self._vectors(rate)
        return flatten(rates - vectors * (vectors * rates).sum(-1, keepdims=True))

    def divergence(self, x: Observed) -> ByCoordinate:
        return (1 - self.shape[-1]) * x

    def move(self, x: Observed, step: ByCoordinate) -> Observed:
        return self.tidy(x + self.velocity(x, step))

    def fit_into_gaps(self, x: Matrix, gaps: Mask) -> Matrix:
        """The gaps share equally the squared length that the other entries leave."""
        vectors, open_ = self._vectors(x), self._vectors(gaps)
        left = np.maximum(1 - (vectors**2).sum(-1, where=~open_, keepdims=True), 0)
        shares = np.copysign(np.sqrt(left / open_.sum(-1, keepdims=True)), vectors)
        return flatten(np.where(open_, shares, vectors))

    def move_gaps(self, x: Matrix, gaps: Mask, step: Matrix) -> tuple[Matrix, Matrix]:
        """Turn the gaps in the plane of their diagonal and the step.

        A lone gap changes its sign on half of the steps, or a chain would alternate for ever.
        """
        vectors, open_, step = map(self._vectors, (x, gaps, step))
        count = open_.sum(-1, keepdims=True)
        first = open_ / np.sqrt(np.maximum(count, 1))
        second = step - first * (first * step).sum(-1, keepdims=True)
        length = np.linalg.norm(second, axis=-1, keepdims=True)
        second = second / (length + TINY)
        angle = length / (np.linalg.norm(vectors * open_, axis=-1, keepdims=True) + EPSILON)
        here = (vectors * (first + 1j * second)).sum(-1, keepdims=True)
        turned = vectors + (here * np.expm1(1j * angle) * (first - 1j * second)).real
        return flatten(np.where((count == 1) & (step > 0), -vectors, turned)), np.zeros_like(x)

    def between(
        self, start: Observed, end: Observed, t: Float[Array, "*#rows 1"] | float
    ) -> Observed:
        return self.tidy(super().between(start, end, t))

    def position(self, x: Observed, placement: Placement) -> tuple[ByCoordinate, ByCoordinate]:
        return super().position(x, placement._replace(scale=self.step_size(placement)))

    def step_size(self, placement: Placement) -> Vectors:
        # One size for the whole vector, so that no axis is favoured.
        scale = self._vectors(placement.scale)
        return flatten(scale.max(-1, keepdims=True) + 0 * scale)

    @property
    def axes(self) -> tuple[str, ...]:
        one: tuple[str, ...] = ("line",) * (self.shape[-1] - 2)
        return (*one, "angle") * (self.size // self.shape[-1])

    def embed(self, free: Free) -> tuple[Observed, PerRow]:
        # Mercator coordinates: tanh of each is a coordinate's share of the radius that is left.
        xp, free = namespace(free), self._vectors(free)
        heights, angle = free[..., :-1], free[..., -1:]
        log_sech = np.log(2) - heights + log_sigmoid(2 * heights)
        radius = xp.exp(xp.cumsum(xp.concatenate([0 * angle, log_sech], -1), -1))
        last = radius[..., -1:]
        parts = [radius[..., :-1] * xp.tanh(heights), last * xp.cos(angle), last * xp.sin(angle)]
        powers = np.arange(self.shape[-1] - 1, 1, -1)
        return flatten(xp.concatenate(parts, -1)), (powers * log_sech).sum((-2, -1))

    def locate(self, x: Observed) -> Free:
        xp, vectors = namespace(x), self._vectors(x)
        later = xp.sqrt(xp.cumsum(vectors[..., :0:-1] ** 2, -1)[..., :0:-1])
        heights = xp.arcsinh(vectors[..., :-2] / (later + EPSILON))
        angle = xp.arctan2(vectors[..., -1:], vectors[..., -2:-1])
        return flatten(xp.concatenate([heights, angle], -1))
