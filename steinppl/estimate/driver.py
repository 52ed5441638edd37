"""The one path from a model and its data to an estimate, whatever the operator and the design."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from steinppl.data.batch import agreed, require_alone
from steinppl.data.problem import Problem
from steinppl.estimate.record import Fit
from steinppl.estimate.sandwich import sandwich
from steinppl.progress import stage

LARGEST_BATCH = 256
"""Beyond this many replicates, a batch only waits longer for its slowest member."""
_SUSPICIOUS = 1e-3
"""A fit with a smaller p-value may be at the wrong optimum, so the search is made again."""


class Operator(ABC):
    """A way to make estimating equations that need no normaliser, or that compute it."""

    integrates_ranges: ClassVar[bool] = False
    """Whether it weighs censored values itself, even in a row of several."""

    @abstractmethod
    def solve(self, problem: Problem) -> Fit:
        """Search for the root of Σψ = 0 on complete rows, and give the `equations` there.

        A search that fails is returned with its status, so that the checks can find out why. An
        operator may also stop one Newton step short, and leave that to the sandwich.
        """

    def batch_size(self, problem: Problem) -> int:
        """How many of the problem's replicates it would solve at once."""
        return 1

    def more_thorough(self, failed: bool) -> "Operator":
        """The same with a longer search, after one that was not conclusive, or that `failed`."""
        return self


def estimate(problem: Problem, operator: Operator) -> Fit:
    """Solve, find the covariance, and test the fit. Nothing is checked yet: `review` does that."""
    fit = _attempt(problem, operator)
    misfits = fit.test is not None and fit.test.pvalue < _SUSPICIOUS
    if not fit.conclusive and agreed(~fit.search.converged | fit.coarse | misfits):
        require_alone(len(problem.table.count))
        return _attempt(problem, operator.more_thorough(fit.failed))
    return fit


def _attempt(problem: Problem, operator: Operator) -> Fit:
    # The root of Σψ = 0. The design completes any unknown values, and the operator does the rest.
    root = problem.design.solve(problem, operator)
    # J⁻¹VJ⁻ᵀ, with the design's V, and any prior. An operator that a design supplies, as a field's
    # does, may already have allowed for it in V and in a test. Its equations then have no `terms`
    # and no `leftover`, and the design is asked for neither.
    fit = sandwich(root)
    if fit.equations.leftover is None or not fit.search.converged.any():
        return fit
    # Whether the features that are left over have a mean of zero, by the design's law for a sum.
    stage("testing the fit")
    return replace(fit, test=problem.design.test(fit, fit.equations.leftover()))
