"""The default features' equations Σψ = 0, and what is known at their solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Indices, Matrices, Matrix
from steinppl.checks.candidate import ASSUMES, Assumes
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions
from steinppl.solve.linalg import apply, whitener
from steinppl.solve.moment_matching import Moments
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty, Quadratic
from steinppl.solve.stopping import Stopping
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

BY_LONG_STEPS = ASSUMES & ~(Assumes.NEIGHBOURS | Assumes.SANDWICH)
"""What a fit rests on if it compares rows with values far from them."""
_NEARLY = 0.01
"""A squared distance per parameter that is accepted where the search can get no nearer."""
_STOPPING = Stopping(tolerance=1e-12, limit=40, shortest=1e-3)
"""The search starts within a standard error or so, so a much shortened step is noise."""


class EstimatingFunction(NamedTuple):
    """ψ(θ), as local features plus the long steps' own. Either may be absent."""

    local: Conditions | None
    steps: LongSteps | None = None
    weighting: Matrices | None = None
    """A matrix that multiplies the long steps' features, if there is one."""

    def weighted(self, long: np.ndarray) -> np.ndarray:
        """The weighting times an array of the long steps', along its first axis."""
        return long if self.weighting is None else np.tensordot(self.weighting[0], long, 1)

    def terms(self, point: Point, rows: Indices) -> Matrix:
        """ψ at some rows. With long steps, they must be the distinct ones."""
        total = self.weighted(self.steps.terms(point)) if self.steps else 0.0
        if self.local:
            blocks = self.local.terms(point.theta, np.zeros((1, self.local.size)))
            start, total = 0, total + np.zeros((self.local.size, len(rows)))
            for (values,), _ in blocks:
                inside = (rows >= start) & (rows < start + values.shape[1])
                total[:, inside] += values[:, rows[inside] - start]
                start += values.shape[1]
        return np.asarray(total)

    def of_each_row(self, point: Point, rows: int) -> Matrix:
        """ψ at all of the `rows`, whether they are distinct or not."""
        if self.steps is None:
            return self.terms(point, np.arange(rows))
        return self.terms(point, self.steps.data.first)[:, self.steps.data.which]


class Tested(NamedTuple):
    """The rows that the test of fit reads."""

    layout: Layout
    terms: Matrix
    """ψ at each distinct one."""
    rows: Indices | None = None
    """Where they are in the data, if they are a sample."""


@dataclass(frozen=True)
class Root:
    """The solution of Σψ = 0."""

    features: EstimatingFunction
    minimum: Minimum
    start: Point
    jacobian: Matrices
    """J = Σ ∇θ ψ."""
    variance: Matrices
    """V, the variance of Σψ."""
    tested: Tested
    refit: Callable[[Point, Penalty], Minimum]
    """Minimises the objective again, plus a penalty."""
    assumes: Assumes
    empirical: bool = False
    """Whether that objective is the paper's nℓ."""
    settled: bool = True
    cut_off: bool = False
    rugged: bool = False
    finite: bool = False
    conclusive: bool = True
    """Whether there can be no better optimum, or none that a longer search would find."""


def solve_with_prior(
    features: EstimatingFunction,
    problem: Problem,
    information: Matrices,
    start: Point,
    penalty: Penalty,
) -> Minimum[Matrices]:
    """Minimise the squared length of Σψ less the log prior's gradient. The details are ∇θ Σψ."""
    prior = prior_penalty(problem.model)
    root = whitener(information + prior(start).hessian).mT

    def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
        total, slope, added = np.zeros(root.shape[:2]), np.zeros(root.shape), prior(point)
        if features.steps:
            long = features.steps.expand(point, damped=False)
            total = features.weighted(long.gradient[0])[None]
            slope = features.weighted(long.hessian[0])[None]
        if features.local:
            local = Moments.of(features.local, point)
            total, slope = total + local.total, slope + local.jacobian
        residual, whole = apply(root, total + added.gradient), root @ (slope + added.hessian)
        here = Quadratic.of_likelihood(
            (residual**2).sum(1) / 2, apply(whole.mT, residual), whole.mT @ whole
        )
        return here.plus(penalty(point)), slope

    stopping = replace(_STOPPING, floor=_NEARLY * problem.model.parameters.free)
    return minimise(objective, problem.model.parameters, start, stopping)
