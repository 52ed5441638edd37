"""Maximum likelihood, with the normaliser declared or computed."""

import functools
from dataclasses import dataclass

from steinppl.arrays import Matrix
from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.normalizers.base import Inaccurate, Method
from steinppl.normalizers.likelihood import Likelihood
from steinppl.normalizers.methods import check_method, first_accurate, methods
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.mode import find_mode, first_guess, settle
from steinppl.posterior.profile import Profiler
from steinppl.solve.linalg import inverse

_ACCURACY = 1e-6
"""The error in the log likelihood to aim for. It moves the estimate by a negligible amount."""
_ASSUMES = Assumes.SMOOTH_SCORE | Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.GAUSSIAN


@dataclass(frozen=True)
class MLE(Engine):
    """Maximum likelihood, with standard errors from the observed information.

    With priors, `fit` reports the posterior mode and the curvature there. The draws are Gaussian,
    and the attrs of the `fit` group say which normaliser was used.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.MLE())
    >>> bool(np.isclose(result["fit"]["estimate"].item(), data["x"].mean(), atol=1e-3))
    True
    """

    normalizer: str = "auto"

    def __post_init__(self) -> None:
        check_method(self.normalizer)

    def _estimate(self, problem: Problem) -> Estimate:
        return self._maximise(problem)[0]

    def _profiler(self, problem: Problem) -> Profiler:
        estimate, method, likelihood = self._maximise(problem)

        def check(thetas: Matrix) -> None:
            if fault := method.fault(thetas, strict=True):
                raise Inaccurate(fault)

        return Profiler(problem.model, functools.partial(find_mode, likelihood), estimate, check)

    def _maximise(self, problem: Problem) -> tuple[Estimate, Method, Likelihood]:
        guess, choices = (
            first_guess(problem, _ASSUMES),
            methods(problem, self.normalizer, _ACCURACY),
        )
        method, likelihood, mode, _ = first_accurate(choices, lambda m: (m, *settle(m, guess)))
        information = mode.quadratic.hessian
        review(Candidate(problem, mode.point, _ASSUMES, Search.of(mode, guess.point, information)))
        return Estimate(mode.point, inverse(information), attrs=method.attrs), method, likelihood
