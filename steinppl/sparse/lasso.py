"""The adaptive lasso (Zou, 2006) on an expansion, and the extended BIC along its path.

At a threshold λ, in standard errors, the path minimises the expansion plus Σ λ³ |bⱼ| / (zⱼ² sⱼ).
Here zⱼ and sⱼ are the z-score and the standard error that entry j would have if it were added to
the entries that are not zero now. So an entry leaves at about λ = |zⱼ|, and a strong one is hardly
shrunk.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.sparse.expansion import Expansion

_SPACING = 1 / 80
"""Between the reciprocals of the path's thresholds, which near the usual choice is 5% of one."""
_PAST = 4
"""The path ends once its criterion is above the least by the cost of so many entries."""
_DEPENDENT = 1e-8
"""An entry is a combination of others if they leave it only this share of its information."""
_TOLERANCE = 1e-5
"""In standard errors, for the lasso's conditions of optimality."""


class Refit(NamedTuple):
    """The least point of the expansion when only some entries are free."""

    free: Indices
    b: Vector
    deviance: float
    """Twice the expansion there, less its value when every entry is zero."""
    factor: Matrix
    """The upper Cholesky factor of their correlations."""


class Path(NamedTuple):
    thresholds: Vector
    b: Matrix
    """Threshold × entry."""
    criterion: Vector
    """The extended BIC of each point's refit, less that of the first."""


def cost(count: int | np.integer, candidates: int, rows: float) -> float:
    """What the extended BIC (Chen and Chen, 2008) charges for `count` entries out of so many.

    Its γ is one, so that every count is as likely as any other beforehand. The number of models
    falls again beyond a half of them, and that earns nothing.
    """
    k = min(int(count), candidates // 2)
    models = -np.log(candidates + 1) - special.betaln(k + 1, candidates - k + 1)
    return float(count * np.log(max(rows, np.e)) + 2 * models)


@dataclass(frozen=True)
class Lasso:
    expansion: Expansion
    rows: float
    most: int
    """The most entries that the path goes on to."""

    @functools.cached_property
    def _at_zero(self) -> Vector:
        return self.expansion.gradient - self.expansion.times(self.expansion.here)

    def charge(self, b: Vector) -> float:
        """The `cost` of the entries that are not zero. Each pays by its own dispersion."""
        own = self.expansion.inflation[b != 0]
        return cost(len(own), len(b), self.rows) * (own.mean() if own.size else 1.0)

    def refit(self, b: Vector) -> Refit:
        """Free the entries that are not zero in `b`, less any that the others make needless."""
        free, refitted = np.flatnonzero(b), np.zeros_like(b)
        if not free.size:
            return Refit(free, refitted, 0.0, np.zeros((0, 0)))
        correlations = self.expansion.correlations(free, free)
        factor, order, rank, _ = linalg.lapack.dpstrf(correlations, tol=_DEPENDENT)
        free, factor = free[order[:rank] - 1], np.triu(factor[:rank, :rank])
        white = linalg.solve_triangular(factor, self._at_zero[free], trans="T")
        refitted[free] = -linalg.solve_triangular(factor, white)
        refitted = np.clip(refitted, *self.expansion.bounds)
        if not refitted[free].all():  # Some have the sign that their support forbids.
            return self.refit(refitted)
        # This is −‖white‖² unless an entry has been held at a bound.
        missed = factor @ refitted[free] + white
        return Refit(free, refitted, missed @ missed - white @ white, factor)

    def left_by(self, refit: Refit) -> Vector:
        """The share of each entry's information that the entries of a refit leave."""
        white = self.expansion.correlations(np.arange(len(refit.b)), refit.free).T
        if refit.free.size:
            white = linalg.solve_triangular(refit.factor, white, trans="T")
        left = self.expansion.has_effect - (white**2).sum(0)
        return np.where(left > _DEPENDENT, left, 0.0)

    @functools.cached_property
    def _weights(self) -> Vector:
        """1 / (z² s) for each entry, which is infinite if it can add nothing."""
        expansion = self.expansion
        free, b, _, factor = refit = self.refit(expansion.here)
        inverse = linalg.solve_triangular(factor, np.eye(len(free))) if free.size else factor
        information = self.left_by(refit)
        squares = (self._at_zero + expansion.times(b)) ** 2 / information
        information[free] = 1 / (inverse**2).sum(1)
        squares[free] = b[free] ** 2 * information[free]
        weights = np.sqrt(information) / squares * expansion.inflation**1.5
        return np.where((information > 0) & (squares > 0), weights, np.inf)

    def solve(self, threshold: float, start: Vector) -> Vector:
        """Minimise over the entries that are not zero or should not be, until no other should."""
        penalty = np.where(np.isinf(self._weights), np.inf, threshold**3 * self._weights)
        b, (low, high) = start.copy(), self.expansion.bounds
        used = self._is_pulled(b, penalty) | (b != 0)
        while (some := np.flatnonzero(used)).size:
            correlations, slope = self.expansion.correlations(some, some), self._at_zero[some]
            b[some] = _least(correlations, slope, penalty[some], low[some], high[some], b[some])
            if not (new := self._is_pulled(b, penalty) & ~used).any():
                break
            used |= new
        return b

    def _is_pulled(self, b: Vector, penalty: Vector) -> Mask:
        """Which entries have a slope that outweighs their penalty, in a way that they can move."""
        low, high = self.expansion.bounds
        gradient = self._at_zero + self.expansion.times(b)
        return np.maximum(gradient * (low < 0), -gradient * (high > 0)) > penalty + _TOLERANCE

    @functools.cached_property
    def path(self) -> Path:
        """From the least threshold at which every entry is zero, until the criterion has risen."""
        size, b = len(self._at_zero), np.zeros_like(self._at_zero)
        one = cost(1, size, self.rows)
        first = np.cbrt((np.abs(self._at_zero) / self._weights).max(initial=one**1.5))
        thresholds, points, criterion = [first], [b], [0.0]
        for threshold in 1 / np.arange(1 / first + _SPACING, 1, _SPACING):
            b = self.solve(threshold, b)
            if np.array_equal(b != 0, points[-1] != 0):
                value = criterion[-1]
            elif len((refit := self.refit(b)).free) > self.most:
                break
            else:
                value = refit.deviance + self.charge(refit.b)
            thresholds.append(threshold)
            points.append(b)
            criterion.append(value)
            if threshold**2 < one and value > min(criterion) + _PAST * one:
                break
        return Path(np.array(thresholds), np.array(points), np.array(criterion))


def _least(
    matrix: Matrix, slope: Vector, penalty: Vector, low: Vector, high: Vector, start: Vector
) -> Vector:
    """Minimise slopeᵀb + bᵀ matrix b / 2 + penaltyᵀ|b|, in the positive and negative parts of b."""

    def objective(parts: Vector) -> tuple[float, Vector]:
        up, down = parts.reshape(2, -1)
        gradient = slope + matrix @ (up - down)
        value = (up - down) @ (slope + gradient) / 2 + penalty @ (up + down)
        return value, np.concatenate([penalty + gradient, penalty - gradient])

    found = optimize.minimize(
        objective,
        np.maximum(np.r_[start, -start], 0),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(0, np.r_[high, -low]),
        options={"ftol": 0.0, "gtol": _TOLERANCE},
    )
    return np.subtract(*found.x.reshape(2, -1))
