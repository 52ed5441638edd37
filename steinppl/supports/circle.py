"""Angles in radians. Several make a torus."""

import numpy as np
from numpyro.distributions import constraints

from steinppl.runtime import Array, namespace
from steinppl.supports.base import Placement, Support
from steinppl.supports.robust import Mean

TURN = 2 * np.pi
_RESULTANTS = 1e-3, 1 - 1e-15
"""Limits on the squared mean resultant, which keep the scale finite and above zero."""


def wrap(angle: Array) -> Array:
    """The same angle, between −π and π."""
    return angle - TURN * namespace(angle).round(angle / TURN)


class Circle(Support):
    """The fields are rotations."""

    constraints = (type(constraints.circular),)
    adjective = "circular"
    periodic = True
    polynomial_names = ("cos({})", "sin({})")
    as_given = staticmethod(wrap)

    def polynomial_base(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.concatenate([xp.cos(x), xp.sin(x)], -1)

    def outside(self, x: Array) -> Array:
        # Any real number is an angle, so only the look of a whole column gives degrees away.
        # Radians that are whole turns apart still cluster once wrapped; degrees do not.
        largest = np.abs(x).max(-2)
        resultant = np.abs(np.exp(1j * x).mean(-2))
        clustered = (resultant > 0.25) & (x.shape[-2] * resultant**2 > 8)
        scattered = (np.ptp(x, axis=-2) > 1.01 * TURN) & (largest > 2 * TURN) & ~clustered
        whole = (x == np.round(x)).all(-2)
        degrees = (largest <= 720) & (whole | scattered)
        return (degrees[..., None, :] & (np.abs(x) > 1.01 * TURN)).any(-1)

    def explain(self, x: Array) -> str:
        return (
            "It takes radians, and these look like degrees: convert them with numpy.deg2rad. "
            "If they are radians, reduce them modulo 2π."
        )

    def tidy(self, x: Array) -> Array:
        return wrap(x)

    def between(self, start: Array, end: Array, t: Array) -> Array:
        return start + t * wrap(end - start)

    def centre_and_scale(self, x: Array, pad: Array, mean: Mean) -> tuple[Array, Array]:
        """The circular mean and standard deviation."""
        sine, cosine = mean(np.sin(x)), mean(np.cos(x))
        return np.arctan2(sine, cosine), np.sqrt(
            -np.log(np.clip(sine**2 + cosine**2, *_RESULTANTS))
        )

    def position(self, x: Array, placement: Placement) -> tuple[Array, Array]:
        # The sine and cosine of the angle after a Möbius map that spreads the data round the
        # circle. They are periodic, and near the centre they behave as on the line.
        xp, width = namespace(x), self.step_size(placement)
        half = (x - placement.centre) / 2
        sine, cosine = xp.sin(half), width * xp.cos(half)
        norm = sine**2 + cosine**2
        return 2 * sine * cosine / norm, (sine**2 - cosine**2) / norm

    def step_size(self, placement: Placement) -> Array:
        return namespace(placement.scale).minimum(placement.scale, 1.0)

    @property
    def axes(self) -> tuple[str, ...]:
        return ("angle",) * self.size

    def embed(self, free: Array) -> tuple[Array, Array]:
        return super().embed(wrap(free))
