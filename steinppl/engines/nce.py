"""Noise-contrastive estimation (Gutmann and Hyvärinen, 2010)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import linalg, optimize, special

from steinppl.checks.candidate import Assumes
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine, Estimate
from steinppl.engines.pilot import Pilot
from steinppl.engines.sandwich import finish, require
from steinppl.errors import ModelError
from steinppl.numerics.descent import Descent, Local, Point, descend
from steinppl.numerics.evaluate import density_and_slopes, rows_at
from steinppl.numerics.linalg import spectrum
from steinppl.runtime import Array, require_memory
from steinppl.supports.line import Line
from steinppl.supports.simplex import Simplex


@dataclass(frozen=True)
class NCE(Engine):
    """Tell the data from Gaussian noise by logistic regression, with sandwich standard errors.

    The noise has the data's mean and covariance, in the log or logit of a bounded variable. It
    applies to real, half-line, interval and simplex supports without covariates.

    Parameters
    ----------
    noise_ratio
        How many noise rows to draw for each row of data.

    Examples
    --------
    >>> fit = sp.fit(model, data, sp.NCE(noise_ratio=10))
    """

    noise_ratio: float = 10

    def __post_init__(self) -> None:
        if not (isinstance(self.noise_ratio, Real) and 0 < self.noise_ratio < np.inf):
            raise ModelError(f"`noise_ratio` is {self.noise_ratio!r}. Give a positive number.")

    def _estimate(self, problem: Problem) -> Estimate:
        require(problem, "NCE", (Line, Simplex), covariates=False)
        model, table = problem.model, problem.table
        require_rows(problem, model.parameters.free, "parameters")
        x, log_noise, weights = self._with_noise(problem)
        real = np.arange(len(x)) < table.x.shape[1]
        rows = rows_at(x, table.z[0, :1], max(problem.structure.width, model.parameters.size))

        def objective(point: Point, last: Descent | None, step: Array) -> Local:
            values = rows.collect(density_and_slopes, model, point)[0]
            # Noise that falls where the model is undefined is told apart for certain.
            outside = ~real & ~np.isfinite(values[0])
            odds = np.where(outside, -np.inf, values[0] - log_noise)
            return _classify(odds, np.where(outside, 0.0, values[1:]), real, weights)

        pilot = Pilot.standardised(problem)
        start = pilot.start(pilot.search(1e-2))
        result = descend(objective, model.parameters, start)
        return finish(problem, result, result.local.curvature, start, Assumes.NOTHING)

    def _with_noise(self, problem: Problem) -> tuple[Array, Array, Array]:
        """The data followed by the noise, the noise's log density at each, and their weights."""
        table, space = problem.table, problem.model.space(problem.table.z[0, :1])
        free, weights = space.locate(table.x[0]), table.weights[0]
        count, size = max(round(self.noise_ratio * table.count[0]), 2), free.shape[1]
        numbers = 6.0 * count * (size + problem.model.parameters.free)
        require_memory(numbers, f"Drawing {count:,} noise rows", "Lower `noise_ratio`.")
        mean = weights @ free / table.count[0]
        covariance = ((free - mean).T * weights) @ (free - mean) / table.count[0]
        if not spectrum(covariance)[0][0] > 1e-10:  # More dimensions than the rows can span.
            covariance = covariance + 0.01 * (np.diag(covariance).mean() or 1.0) * np.eye(size)
        root = np.linalg.cholesky(covariance)
        noise = np.random.default_rng([problem.seed, 2]).standard_normal((count, size))
        standard = np.r_[linalg.solve_triangular(root, (free - mean).T, lower=True).T, noise]
        x, log_volume = space.embed(np.r_[free, mean + noise @ root.T])
        return x, -(standard**2).sum(1) / 2 - log_volume, np.r_[weights, np.ones(count)]


def _classify(odds: Array, slopes: Array, real: Array, weights: Array) -> Local:
    """The logistic loss, at the best intercept, which stands for the unknown −log Z."""
    size, total = len(slopes), weights @ real
    finite = odds[np.isfinite(odds)]

    def excess(intercept: float) -> float:
        return weights @ special.expit(odds + intercept) - total

    if not np.isfinite(odds[real]).all() or not excess(40 - finite.min()) > 0:
        return Local(np.full(1, np.nan), np.zeros((1, size)), *np.zeros((2, 1, size, size)))
    odds = odds + optimize.brentq(excess, -40 - finite.max(), 40 - finite.min(), maxiter=2000)
    chance = special.expit(odds)
    spread = weights * chance * (1 - chance)
    slopes = slopes - (slopes @ spread / spread.sum())[:, None]
    terms, noise = slopes * (chance - real), np.zeros((size, size))
    for part in (real, ~real):  # The data and the noise are two samples of fixed sizes.
        centred = terms[:, part] - (terms[:, part] @ weights[part] / weights[part].sum())[:, None]
        noise += (centred * weights[part]) @ centred.T
    value = weights @ np.logaddexp(0, np.where(real, -odds, odds))
    return Local(
        value[None], (terms @ weights)[None], ((slopes * spread) @ slopes.T)[None], noise[None]
    )
