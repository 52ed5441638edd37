"""Angles in radians. Several make a torus."""

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Columns,
    Free,
    HostObserved,
    Observed,
    Operand,
    PerRow,
    RowFlags,
    Same,
    Vectors,
)
from steinppl.runtime import namespace
from steinppl.supports.base import Placement, Support
from steinppl.supports.robust import Mean

TURN = 2 * np.pi
RESULTANTS = 1e-3, 1 - 1e-15
"""Limits on a mean resultant or its square, which keep an angle's scale finite and above zero."""
_ROUNDED_TURN = 1.01 * TURN
"""A turn, with room for radians that were rounded up, such as 6.3."""
_TWO_TURNS, _TWO_TURNS_IN_DEGREES = 2 * TURN, 720
"""Ordinary angles, and their sums and differences, stay within two turns in either unit."""
_LEAST_RESULTANT = 0.25
"""The mean resultant R of a clear cluster. Degrees that are read as radians have R near zero."""
_RAYLEIGH = 8
"""Rayleigh's statistic nR² passes this by chance, for uniform angles, with probability e⁻⁸."""


def wrap(angle: Float[Same, "*shape"]) -> Float[Same, "*shape"]:
    """The same angle, between −π and π."""
    return angle - TURN * namespace(angle).round(angle / TURN)


class Circle(Support):
    """The fields are rotations."""

    constraints = (type(constraints.circular),)
    adjective = "circular"
    periodic = True
    polynomial_names = ("cos({})", "sin({})")

    @staticmethod
    def as_given(x: Operand) -> Operand:
        return wrap(x)

    def polynomial_base(self, x: Observed) -> Float[Array, "*rows parts"]:
        xp = namespace(x)
        return xp.concatenate([xp.cos(x), xp.sin(x)], -1)

    def outside(self, x: Columns) -> RowFlags:
        # Any real number is an angle, so only the look of a whole column gives degrees away.
        # Radians that are whole turns apart still cluster once wrapped; degrees do not.
        largest = np.abs(x).max(-2)
        resultant = np.abs(np.exp(1j * x).mean(-2))
        clustered = (resultant > _LEAST_RESULTANT) & (x.shape[-2] * resultant**2 > _RAYLEIGH)
        scattered = (np.ptp(x, axis=-2) > _ROUNDED_TURN) & (largest > _TWO_TURNS) & ~clustered
        whole = (x == np.round(x)).all(-2)
        degrees = (largest <= _TWO_TURNS_IN_DEGREES) & (whole | scattered)
        return (degrees[..., None, :] & (np.abs(x) > _ROUNDED_TURN)).any(-1)

    def explain(self, x: HostObserved) -> str:
        return (
            "It takes radians, and these look like degrees: convert them with numpy.deg2rad. "
            "If they are radians, reduce them modulo 2π."
        )

    def tidy(self, x: Observed) -> Observed:
        return wrap(x)

    def between(
        self, start: Observed, end: Observed, t: Float[Array, "*#rows 1"] | float
    ) -> Observed:
        return start + t * wrap(end - start)

    def centre_and_scale(self, x: Columns, pad: Columns, mean: Mean) -> tuple[Vectors, Vectors]:
        """The circular mean and standard deviation."""
        sine, cosine = mean(np.sin(x)), mean(np.cos(x))
        return np.arctan2(sine, cosine), np.sqrt(-np.log(np.clip(sine**2 + cosine**2, *RESULTANTS)))

    def position(self, x: Observed, placement: Placement) -> tuple[ByCoordinate, ByCoordinate]:
        # The sine and cosine of the angle after a Möbius map that spreads the data round the
        # circle. They are periodic, and near the centre they behave as on the line.
        xp, width = namespace(x), self.step_size(placement)
        half = (x - placement.centre) / 2
        sine, cosine = xp.sin(half), width * xp.cos(half)
        norm = sine**2 + cosine**2
        return 2 * sine * cosine / norm, (sine**2 - cosine**2) / norm

    def step_size(self, placement: Placement) -> Vectors:
        # At a width of one the Möbius map is the identity, which suits data all round the circle.
        return namespace(placement.scale).minimum(placement.scale, 1.0)

    @property
    def axes(self) -> tuple[str, ...]:
        return ("angle",) * self.size

    def embed(self, free: Free) -> tuple[Observed, PerRow]:
        return super().embed(wrap(free))
