"""Noise-contrastive estimation (Gutmann and Hyvärinen, 2010).

A logistic regression tells the data from noise of density q. Its log odds are log p̄ − log q, plus
an intercept that stands for −log Z.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from steinppl.arrays import Mask, Matrices, Matrix, Vector
from steinppl.checks.search import require_rows
from steinppl.data.evaluate import density_and_slopes, rows_at
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.operators.losses import fit_at_minimum
from steinppl.operators.pilot import Pilot
from steinppl.runtime import require_memory
from steinppl.solve.covariance import rows_variance
from steinppl.solve.linalg import spectrum
from steinppl.solve.newton import minimise
from steinppl.solve.quadratic import Quadratic

_SINGULAR, _RIDGE = 1e-10, 0.01
"""A covariance with a scaled eigenvalue below the first gets a ridge of the second's size."""

_CERTAIN = 40.0
"""Log odds at which a probability rounds to one. They bracket the intercept."""


@dataclass(frozen=True)
class NoiseContrast(Operator):
    noise_ratio: float

    def solve(self, problem: Problem) -> Fit:
        model, table = problem.model, problem.table
        require_rows(problem, model.parameters.free, "parameters")
        x, log_noise, weights = self._with_noise(problem)
        real = np.arange(len(x)) < table.x.shape[1]
        rows = rows_at(x, table.z[0, :1], max(problem.structure.width, model.parameters.size))

        def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
            values = density_and_slopes(model, point, rows)
            # Noise that falls where the model is undefined is told apart for certain.
            outside = ~real & ~np.isfinite(values[0])
            odds = np.where(outside, -np.inf, values[0] - log_noise)
            return _classify(odds, np.where(outside, 0.0, values[1:]), real, weights)

        start = Pilot.standardised(problem).start
        found = minimise(objective, model.parameters, start)
        data, noise = ([(found.details[..., part], weights[None, part])] for part in (real, ~real))
        hessian, drawn = found.quadratic.hessian, rows_variance(noise, table)
        return fit_at_minimum(problem, found, start, hessian, lambda: data, Assumes.NOTHING, drawn)

    def _with_noise(self, problem: Problem) -> tuple[Matrix, Vector, Vector]:
        """The data followed by the noise, the noise's log density at each, and their weights."""
        table, space = problem.table, problem.model.space(problem.table.z[0, :1])
        free, weights = space.locate(table.x[0]), table.weights[0]
        count, size = max(round(self.noise_ratio * table.count[0]), 2), free.shape[1]
        numbers = 6.0 * count * (size + problem.model.parameters.free)
        require_memory(numbers, f"Drawing {count:,} noise rows", "Lower `noise_ratio`.")
        mean = weights @ free / table.count[0]
        covariance = ((free - mean).T * weights) @ (free - mean) / table.count[0]
        if not spectrum(covariance)[0][0] > _SINGULAR:  # More dimensions than the rows can span.
            covariance = covariance + _RIDGE * (np.diag(covariance).mean() or 1.0) * np.eye(size)
        root = np.linalg.cholesky(covariance)
        noise = np.random.default_rng([problem.seed, 2]).standard_normal((count, size))
        standard = np.r_[linalg.solve_triangular(root, (free - mean).T, lower=True).T, noise]
        x, log_volume = space.embed(np.r_[free, mean + noise @ root.T])
        return x, -(standard**2).sum(1) / 2 - log_volume, np.r_[weights, np.ones(count)]


def _classify(
    odds: Vector, slopes: Matrix, real: Mask, weights: Vector
) -> tuple[Quadratic, Matrices]:
    """The logistic loss, and each row's part of its gradient, at the best intercept.

    The intercept stands for the unknown −log Z.
    """
    finite = odds[np.isfinite(odds)]

    def excess(intercept: float) -> float:
        return weights @ special.expit(odds + intercept) - weights @ real

    if np.isfinite(odds[real]).all() and excess(_CERTAIN - finite.min()) > 0:
        ends = -_CERTAIN - finite.max(), _CERTAIN - finite.min()
        odds = odds + optimize.brentq(excess, *ends, maxiter=2000)
    else:
        odds = np.full_like(odds, np.nan)
    probability = special.expit(odds)
    variance = weights * probability * (1 - probability)
    slopes = slopes - (slopes @ variance / variance.sum())[:, None]
    terms = slopes * (probability - real)
    gradient = terms @ weights
    for part in (real, ~real):  # The data and the noise are two samples of fixed sizes.
        terms[:, part] -= (terms[:, part] @ weights[part] / weights[part].sum())[:, None]
    value = weights @ np.logaddexp(0, np.where(real, -odds, odds))
    expansion = value, gradient, (slopes * variance) @ slopes.T, (terms * weights) @ terms.T
    return Quadratic(*(term[None] for term in expansion)), terms[None]
