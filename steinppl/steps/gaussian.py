"""A coordinate along which log p̄ is quadratic, so that three values give its whole distribution.

At e scales from the row, log p̄ changes by s e − k e²/2, and t = ∇θ log p̄ by a e + b e². The
coordinate is then Gaussian, with mean m = s/k and variance 1/k, and its score is

    u(e) = a (e − m) + b (e² − m² − 1/k).

That is the limit of ever finer orbits, at a tenth of the cost of an ordinary one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.steps.conditional import NEGLIGIBLE, Conditional, Piece
from steinppl.steps.lattices import Members
from steinppl.steps.sweeps import Orbits, Sweep

_NODES, _PROBABILITIES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
"""Gauss–Hermite quadrature in three points, which is exact for the variance of the score."""
_SPACING = 0.25
"""The distance between the three values, in scales. A smooth density is near a parabola over it."""
_FINE = 100
"""Points of quadrature that integrate a bounded smooth function to rounding."""
_OWN = 10 * NEGLIGIBLE
"""The row is a member too, with a probability that changes no sum."""


@dataclass(frozen=True)
class GaussianPiece(Piece):
    """Its `orbits` hold each row, and the values just below and above it."""

    @staticmethod
    def _orbits(sweep: Sweep, rows: Indices, level: int) -> Orbits:
        data, each = sweep.data, np.arange(len(rows))
        steps = sweep.scale[sweep.context[rows]] * [0, -_SPACING, _SPACING]
        free = data.free[rows, None] + steps[..., None] * sweep.directions
        x, log_volume = data.space(data.z[rows, None]).embed(free)
        far = np.zeros((len(rows), 1), bool)
        return Orbits(x, data.z[rows], log_volume + 0 * steps, far, rows, each, 0 * each)

    def _losses(self, values: Members) -> Vector:
        slope, half = _coefficients(values)
        spread = -np.log(-half) * (1 - self.sweep.used_up) / 2
        return np.where(half < 0, spread - slope**2 / (4 * half), np.inf)

    def _distribution(self, values: Members, entries: Indices, slopes: np.ndarray) -> Conditional:
        (slope, half), (a, b) = _coefficients(values), _coefficients(slopes)
        variance = -0.5 / half
        mean = slope * variance
        offsets = np.vstack([-mean, _NODES[:, None] * np.sqrt(variance)])
        squares, scores = offsets**2 - variance, np.empty((len(entries), *offsets.shape))
        squares[0] += self.sweep.used_up * variance
        for score, linear, square in zip(scores, a + 2 * mean * b, b, strict=True):
            score[:] = linear * offsets + square * squares  # One at a time, they stay in the cache.
        found = self._conditional(entries, _PROBABILITIES, scores, self._losses(values))
        left = 1 - self.sweep.used_up
        return found._replace(residuals=-mean / np.sqrt(variance * left), left=left)

    def _conditional(
        self, entries: Indices, probabilities: Vector, scores: np.ndarray, losses: Vector
    ) -> Conditional:
        """`scores` are by entry, member and row, with the row itself as the first member."""
        weights = self.sweep.data.weights[self.orbits.rows]
        each = np.repeat(np.append(_OWN, probabilities)[:, None], len(weights), 1).T
        losses = np.where(weights, losses, 0.0)
        parts = weights, each, entries, scores.mT, losses
        return Conditional(self.index, self.orbits, *parts, lattice=False)


@dataclass(frozen=True)
class MatchedPiece(GaussianPiece):
    """The score-matching loss s²/2 − k, for a start. It needs no k to be positive.

    It also serves any other continuous coordinate, for which the parabola is a local one.
    """

    def _losses(self, values: Members) -> Vector:
        slope, half = _coefficients(values + self.orbits.log_weights)
        return slope**2 / 2 + 2 * half

    def _distribution(self, values: Members, entries: Indices, slopes: np.ndarray) -> Conditional:
        slope, (a, b) = _coefficients(values + self.orbits.log_weights)[0], _coefficients(slopes)
        # The row's score is minus the gradient, and the information is the Gauss–Newton term aaᵀ.
        scores = np.stack([-slope * a - 2 * b, -a, a], 1)
        return self._conditional(entries, np.full(2, 0.5), scores, self._losses(values))


def expectation_weights(function: Callable[[Vector], Matrix]) -> Matrix:
    """Weights on the members that give E[f(z) u] exactly, for each f and any score u."""
    z, mass = np.polynomial.hermite_e.hermegauss(_FINE)
    moments = function(z) * mass @ np.vander(z, 3) / mass.sum()
    return np.pad(moments @ np.linalg.inv(np.vander(_NODES, 3)), [(0, 0), (1, 0)])


def _coefficients(values: np.ndarray) -> tuple[Matrix, Matrix]:
    """Those of e and e², in the parabola through the three values along the last axis."""
    own, below, above = values[..., 0], values[..., 1], values[..., 2]
    return (above - below) * (0.5 / _SPACING), (above + below - 2 * own) * (0.5 / _SPACING**2)


def with_gaussians(sweeps: list[Sweep]) -> list[Sweep]:
    """Mark the sweeps along single coordinates whose distribution is proved to be Gaussian."""
    data = sweeps[0].data
    real = data.model.space(data.z[:1]).linear_coordinates & data.model.structure.quadratic
    return [replace(sweep, gaussian=bool(real[sweep.moved].all())) for sweep in sweeps]
