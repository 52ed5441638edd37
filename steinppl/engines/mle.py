"""Maximum likelihood, with the normaliser declared or computed."""

from dataclasses import dataclass

import numpy as np

from steinppl.engines.base import Engine, Estimate, Problem
from steinppl.engines.laplace import Gaussian, first_guess, probes, settle
from steinppl.engines.normalizers import Inaccurate, Method, check_method, methods
from steinppl.engines.review import doubt_gaussian, explain, judge, sample
from steinppl.errors import ModelError
from steinppl.guards.smoothness import MovingKink, check_smoothness
from steinppl.numerics.descent import Descent, Status
from steinppl.numerics.likelihood import Likelihood, expand
from steinppl.numerics.linalg import inverse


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
        covariance = inverse(mode.local.curvature)
        doubt_gaussian(problem, covariance)
        return Estimate(mode.point, covariance, attrs=method.attrs)


def maximise_likelihood(problem: Problem, choice: str) -> tuple[Method, Likelihood, Descent]:
    guess = first_guess(problem)
    try:
        check_smoothness(problem.model, guess.point.theta[0], *sample(problem)[:2])
    except MovingKink:
        raise
    except ModelError:
        pass  # A jump at a fixed place does no harm to a likelihood.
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
    if failure := explain(problem, status, mode, mode.local.curvature):
        raise failure
    return method, likelihood, mode
