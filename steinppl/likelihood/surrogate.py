"""A polynomial that stands in for a costly log Z in the bulk of a posterior.

A sampler needs A(θ) = Σᵢ wᵢ log Z(θ; zᵢ) tens of thousands of times, and each is a sum over many
nodes. But A is smooth, so a few hundred of its values fix it. In coordinates u in which the
posterior is nearly a standard normal,

    A(θ(u)) ≈ A(θ₀) + ∇A(θ₀) · (θ(u) − θ₀) + P(u / r)    for |u| < r,

where θ₀ = θ(0). The linear part grows as √n, and is taken out exactly so that the polynomial P has
only to follow what is left. Outside the ball the full sum is used, so nothing is extrapolated.
"""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Float
from scipy import stats

from steinppl.arrays import Array, Scalar, Theta, Values
from steinppl.likelihood.density import Likelihood
from steinppl.likelihood.normalizer import TOLERABLE
from steinppl.likelihood.polynomial import Polynomial, count_terms
from steinppl.runtime import compiled, record

ACCEPTED = TOLERABLE / 2
"""The largest error in the log likelihood at a draw: 5% in density, at the very worst place."""
_AIM = ACCEPTED / 2
"""The largest error at the test points. It leaves room for a draw to find a worse place."""
_LEAST_NODES = 2**14
"""With fewer nodes, a run spends less on summing them than on compiling a polynomial."""
_HIGHEST_DEGREE = 10
"""Beyond this, monomials are too nearly collinear for least squares."""
_MOST_TERMS, _NODES_PER_TERM = 2000, 64
"""A fit of so many terms takes a second. Each costs up to 15 nodes, and must replace far more."""
_EQUATIONS_PER_TERM = 3
"""Random points need this surplus, or the polynomial would swing between them."""
_TEST_POINTS = 200
"""Fresh points, or draws, in one check. All miss a region of 3% only once in 400 times."""
_OUTERMOST = 50
"""The draws nearest the ball's edge, where the error is largest, that are checked as well."""
_COVERAGES = (0.9999, 0.99, 0.9, 0.7)
"""The shares of a standard normal in the balls to try. A smaller one would save too little."""


class Coordinates(Protocol):
    """A pytree that maps a position u to θ(u), and to the log prior density of that position."""

    @property
    def size(self) -> int: ...

    def place(self, position: Values) -> tuple[Theta, Scalar]: ...


@record("likelihood", "coordinates", "level", "centre", "slope", "radius", "polynomial")
@dataclass(frozen=True)
class Surrogate:
    """The likelihood of a position, with the polynomial for log Z inside `radius`."""

    likelihood: Likelihood
    coordinates: Coordinates
    level: Scalar
    """A(θ₀)."""
    centre: Theta
    slope: Theta
    """∇A(θ₀)."""
    radius: Scalar
    polynomial: Polynomial

    def approximate(self, theta: Theta, position: Values) -> Scalar:
        linear = self.level + self.slope @ (theta - self.centre)
        return linear + self.polynomial(position / self.radius)

    def log_likelihood(self, theta: Theta, position: Values) -> Scalar:
        """The log likelihood at a position, whose parameters are `theta`."""

        def summed(theta: Theta, _: Values) -> Scalar:
            return self.likelihood.total_log_z(theta)

        # Each branch finds its own gradient. Differentiating through the choice would make the
        # cheap branch fill arrays as large as the costly one's.
        held = jax.lax.stop_gradient((theta, position))
        branches = (jax.value_and_grad(f, (0, 1)) for f in (self.approximate, summed))
        value, slopes = jax.lax.cond(position @ position < self.radius**2, *branches, *held)
        total = value + slopes[0] @ (theta - held[0]) + slopes[1] @ (position - held[1])
        return self.likelihood.total_log_kernel(theta) - total

    def error_at_draws(self, draws: Float[np.ndarray, "draws free"]) -> float:
        """The largest error in the log likelihood, over the outermost draws and a spread of all."""
        inside = draws[np.linalg.norm(draws, axis=1) < float(self.radius)]
        if not len(inside):
            return 0.0
        outermost = np.argsort(-np.linalg.norm(inside, axis=1))[:_OUTERMOST]
        spread = np.linspace(0, len(inside) - 1, _TEST_POINTS).astype(int)
        return self.error(inside[np.union1d(outermost, spread)])

    def error(self, positions: Float[np.ndarray, "points free"]) -> float:
        """The largest gap between the polynomial and the full sum. It is NaN if either is."""
        return float(np.abs([_gap(self, position) for position in positions]).max())


@compiled
def _gap(surrogate: Surrogate, position: Values) -> Scalar:
    theta = surrogate.coordinates.place(position)[0]
    return surrogate.approximate(theta, position) - surrogate.likelihood.total_log_z(theta)


@compiled
def _sum(
    likelihood: Likelihood, coordinates: Coordinates, position: Values
) -> tuple[Scalar, Theta, Theta, Float[Array, "parameters free"]]:
    """The full sum A at a position, with θ, ∇A(θ) and ∂θ/∂u."""
    theta = coordinates.place(position)[0]
    value, slope = jax.value_and_grad(likelihood.total_log_z)(theta)
    return value, theta, slope, jax.jacfwd(coordinates.place)(position)[0]


def fit_surrogate(
    likelihood: Likelihood, coordinates: Coordinates, generator: np.random.Generator
) -> Surrogate | None:
    """The surrogate on the largest ball where it is accurate, if there is one and it saves time."""
    free, nodes = likelihood.model.parameters.free, likelihood.cost - len(likelihood.x)
    most = min(_MOST_TERMS, nodes // _NODES_PER_TERM)
    degrees = [d for d in range(2, _HIGHEST_DEGREE + 1) if count_terms(free, d) <= most]
    if nodes < _LEAST_NODES or not degrees:
        return None
    count = -(-_EQUATIONS_PER_TERM * count_terms(free, degrees[-1]) // (free + 1))
    level, centre, slope, _ = jax.device_get(_sum(likelihood, coordinates, np.zeros(free)))
    for radius in stats.chi.ppf(_COVERAGES, free):
        points = _in_unit_ball(generator, count, free)
        sums = [_sum(likelihood, coordinates, u) for u in radius * points]
        values, thetas, slopes, jacobians = map(np.array, zip(*sums, strict=True))
        rest = values - level - (thetas - centre) @ slope
        gradients = radius * np.einsum("ip,ipf->if", slopes - slope, jacobians)
        if not (np.isfinite(rest).all() and np.isfinite(gradients).all()):
            continue
        polynomial = Polynomial.fit(degrees[-1], points, rest, gradients)
        arrays = level, centre, slope, radius, polynomial
        surrogate = Surrogate(likelihood, coordinates, *jax.device_put(arrays))
        if surrogate.error(radius * _in_unit_ball(generator, _TEST_POINTS, free)) < _AIM:
            return surrogate
    return None


def _in_unit_ball(
    generator: np.random.Generator, count: int, free: int
) -> Float[np.ndarray, "points free"]:
    """Random points that crowd towards the edge as Chebyshev's do, where a polynomial errs most."""
    directions = generator.normal(size=(count, free))
    radii = np.sin(np.pi / 2 * generator.random((count, 1)))
    return radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
