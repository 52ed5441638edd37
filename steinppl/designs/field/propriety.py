"""Whether a whole field has a finite integral."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import linalg

from steinppl.arrays import Array, Mask, Matrix, Theta, Thetas, Vector
from steinppl.data.evaluate import evaluate
from steinppl.designs.field.joint import Joint, Sites
from steinppl.precision import TINY
from steinppl.runtime import compiled

IMPROPER = (
    "cannot be normalised: its density does not fall as neighbouring sites grow together, as when "
    "counts attract each other or a Gaussian's dependence is too strong"
)
REMEDY = "Give the variable an upper bound, or the dependence a support that keeps it proper."

_FAR, _FURTHER = 1e5, 1e7
"""Two distances along a ray, in scales. By then a square outgrows x log x, and some digits
remain."""
_FALL = 1.0
"""The least that the log of a proper density falls between them. Even a Cauchy's falls by nine."""
_TOLERANCE = 1e-3
"""That of the flattest direction. The error in its curvature is about the square of this."""
_ALONG, _PARABOLIC = range(-3, 4), 1e-6
"""Steps along a ray, and how nearly equal the second differences of a parabola are at them."""
_LANCZOS = 24
"""How many vectors Lanczos's method keeps. More would cost memory, and fewer would cost passes."""


@compiled
def log_kernels(joint: Joint, thetas: Float[Array, "thetas parameters"], x: Sites) -> jax.Array:
    """One field's log p̄ at each of `thetas`."""
    return jax.lax.map(lambda theta: joint.log_kernel(theta, x), thetas)


@compiled
def _curvature(joint: Joint, theta: Theta, x: Sites, direction: Sites) -> jax.Array:
    return jax.jvp(jax.grad(functools.partial(joint.log_kernel, theta)), (x,), (direction,))[1]


@dataclass(frozen=True)
class Rays:
    """The ways for a field `x` to run to infinity on which its density is least likely to fall.

    Each site's own distribution can be proper though the field's is not. The rays move all sites
    together, the two ends of the most attractive edge, or real values along their flattest
    direction. Those are chosen at `theta`, and serve for parameters near it.
    """

    joint: Joint
    theta: Vector
    x: Matrix

    @functools.cached_property
    def scale(self) -> Vector:
        """The rays are straight in the values themselves, so this is in the data's own units."""
        return np.where(np.ptp(self.x, axis=0), self.x.std(0), 1.0)

    @functools.cached_property
    def _directions(self) -> list[Matrix]:
        space = self.joint.site.space(np.asarray(self.joint.z[:1]))
        low, high = (np.isinf(space.limits(side)).ravel() & space.unbounded for side in (0, 1))
        found: list[Matrix] = []
        for sign, open_ in (1.0, high), (-1.0, low):
            # Each coordinate that has no bound on this side, and then all of them.
            moves = [*np.eye(len(open_))[open_], *[open_] * int(open_.sum() > 1)]
            for move in moves:
                found += [sign * move * sites[:, None] for sites in self._sites(sign * move)]
        found += [sign * flat for flat in self._flattest for sign in (1, -1)]
        return found

    def _sites(self, move: Vector) -> Iterator[Mask]:
        """All of them, and then the two that gain most from making a `move` together."""
        yield np.ones(len(self.x), bool)
        far = self._along(move, _FAR)
        for each in self.joint.interactions:
            x, z = map(np.asarray, each.rows(far, self.joint.z))
            best = np.nan_to_num(evaluate(each.model, self.theta, x, z), nan=-np.inf).argmax()
            yield np.isin(np.arange(len(self.x)), each.ends[best])

    @functools.cached_property
    def _flattest(self) -> list[Matrix]:
        """The leading eigenvector of the Hessian of log p̄ in the real coordinates, if any."""
        if not (
            real := self.joint.site.space(np.asarray(self.joint.z[:1])).linear_coordinates
        ).any():
            return []
        joint, x = jax.device_put((self.joint, self.x))

        def times(vector: Vector) -> Vector:
            direction = vector.reshape(self.x.shape) * self.scale * real
            found = _curvature(joint, self.theta, x, direction)
            return np.nan_to_num(np.ravel(found * self.scale * real), posinf=0, neginf=0)

        start = np.random.default_rng(0).normal(1, 1, self.x.size)
        # The tolerance is relative, and what matters is whether the eigenvalue is near zero.
        shift = 2 * np.linalg.norm(times(start)) / np.linalg.norm(start)
        if not (shift > 0 and start.size > 2):
            return []
        used = np.tile(real, len(self.x))
        hessian = linalg.LinearOperator(
            (start.size,) * 2, lambda v: times(v) + shift * used * v, dtype=float
        )
        vector = linalg.eigsh(
            hessian, 1, which="LA", v0=start, ncv=min(_LANCZOS, start.size), tol=_TOLERANCE
        )[1]
        return [vector.reshape(self.x.shape) * real / (np.abs(vector).max() + TINY)]

    def gaussian_step(self) -> Matrix | None:
        """One standard deviation along the flattest direction, if log p̄ is a parabola along it."""
        for flat in self._flattest:
            fields = (self.x + k * self.scale * flat for k in _ALONG)
            values = np.concatenate([log_kernels(self.joint, self.theta[None], x) for x in fields])
            curvatures = -np.diff(values, 2)
            if np.ptp(curvatures) < _PARABOLIC * np.abs(curvatures).max():
                return self.scale * flat / np.sqrt(np.abs(curvatures[0]))
        return None

    def _along(self, direction: np.ndarray, distance: float) -> Matrix:
        step = distance * self.scale * direction
        return self.x + np.where(self.joint.site.structure.discrete, np.round(step), step)

    def improper(self, thetas: Thetas) -> Mask:
        """Which of `thetas` give a density that fails to fall along one of the rays."""
        found = np.zeros(len(thetas), bool)
        for direction in self._directions:
            far, further = (
                np.asarray(log_kernels(self.joint, thetas, self._along(direction, distance)))
                for distance in (_FAR, _FURTHER)
            )
            found |= (further > far - _FALL) | (further == np.inf)
        return found
