"""Maximum likelihood, with the normaliser declared or computed."""

from dataclasses import dataclass

import numpy as np

from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine, Estimate
from steinppl.engines.laplace import Gaussian, first_guess, probes, settle
from steinppl.engines.normalizers import Inaccurate, Method, check_method, methods
from steinppl.numerics.descent import Descent, Status, judge
from steinppl.numerics.likelihood import Likelihood, expand
from steinppl.numerics.linalg import inverse

_ASSUMES = Assumes.SMOOTH_SCORE | Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.GAUSSIAN


@dataclass(frozen=True)
class MLE(Engine):
    """Maximum likelihood, with standard errors from the observed information.

    With priors, this is the posterior mode and the curvature there.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.

    Examples
    --------
    >>> fit = sp.fit(model, data, sp.MLE())
    """

    normalizer: str = "auto"

    def __post_init__(self) -> None:
        check_method(self.normalizer)

    def _estimate(self, problem: Problem) -> Estimate:
        method, _, mode = maximise_likelihood(problem, self.normalizer)
        return Estimate(mode.point, inverse(mode.local.curvature), attrs=method.attrs)


def maximise_likelihood(problem: Problem, choice: str) -> tuple[Method, Likelihood, Descent]:
    guess = first_guess(problem, _ASSUMES)
    *others, last = methods(problem, choice, 1e-6)
    for method in [*others, last]:
        try:
            likelihood, mode, found = settle(method, guess)
            break
        except Inaccurate:
            if method is last:
                raise
    status = judge(mode, mode.local.curvature)[0]
    if status == Status.CONVERGED:
        # The gradient also vanishes on the way to an infinite estimate, but no parabola is there.
        near = probes(problem.model.parameters, Gaussian(mode.point, 1e-4 * found.covariance))[1:]
        rises = np.array([expand(likelihood, theta)[0] for theta in near]) - mode.local.value
        status = (
            status if 0 < rises.max() < 2 * rises.min() and rises.max() < 0.1 else Status.STALLED
        )
    search = Search(np.array([status]), guess.point.theta, mode.pressed, mode.local.curvature)
    review(Candidate(problem, mode.point, _ASSUMES, search))
    return method, likelihood, mode
