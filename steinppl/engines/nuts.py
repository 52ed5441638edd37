"""NumPyro's NUTS on the true posterior."""

from dataclasses import dataclass
from typing import ClassVar

from steinppl.checks.candidate import Assumes, Candidate
from steinppl.checks.growth import require_normaliser
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.language.points import advance
from steinppl.likelihood.methods import check_method, first_accurate, methods
from steinppl.likelihood.normalizer import Inaccurate, Method
from steinppl.likelihood.quadrature import Quadrature
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.fields import FieldPosterior
from steinppl.posterior.mode import Gaussian, first_guess, probes, settle
from steinppl.posterior.sampling import check_warmup, sample_with_surrogate, warn_of_samples
from steinppl.solve.linalg import extremes
from steinppl.solve.stopping import Status

_ACCURACY = 1e-3
"""The error in the log likelihood to aim for, which is far below what the draws can show."""
_RUNS = 3
"""How often the sampler is run, with a normaliser rebuilt around where the last draws were."""


@dataclass(frozen=True)
class NUTS(Engine):
    """The No-U-Turn Sampler on the prior times the normalised likelihood.

    With this engine, `fit` reports the mean and the sd of the draws, and adds `sample_stats` by
    `chain` and `draw`. The attrs of the `fit` group say which normaliser was used.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.
    warmup
        The number of iterations that each chain spends adapting, before its draws.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.NUTS(warmup=200), draws=200, chains=2)
    >>> result["fit"].attrs["normalizer"]
    'quadrature'
    """

    normalizer: str = "auto"
    warmup: int = 500
    _mcmc: ClassVar[bool] = True
    _fields: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_method(self.normalizer)
        check_warmup(self.warmup)

    def _estimate(self, problem: Problem) -> Estimate:
        if problem.field:
            return FieldPosterior.start(problem, problem.field, self.normalizer).sample(self.warmup)
        choices = methods(problem, self.normalizer, _ACCURACY)
        guess = first_guess(problem, Assumes.IDENTIFIED)
        return first_accurate(choices, lambda method: self._sample(problem, method, guess))

    def _sample(self, problem: Problem, method: Method, guess: Gaussian) -> Estimate:
        if guess.covariance is None:
            guess = _without_dle(method, guess)
        thetas = probes(problem.model.parameters, guess)
        for _ in range(_RUNS):
            likelihood = method.build(thetas)
            # A rule may fail at these guesses and still be good where the draws turn out to be.
            if not isinstance(method, Quadrature) and (fault := method.fault(thetas, strict=False)):
                break
            samples, added = sample_with_surrogate(problem, likelihood, guess, self.warmup)
            thetas = extremes(samples.theta)
            if not (fault := method.fault(thetas, strict=True)):
                central = advance(problem.model.parameters, thetas[:1])
                review(Candidate(problem, central, Assumes.NOTHING))
                require_normaliser(problem, thetas)
                warn_of_samples(samples)
                method.error += added
                return Estimate(guess.point, samples=samples, attrs=method.attrs)
        raise Inaccurate(str(fault))


def _without_dle(method: Method, guess: Gaussian) -> Gaussian:
    _, mode, found = settle(method, guess)
    # A mode on the edge of a support is infinitely far from the posterior's bulk, for a sampler.
    edge = mode.status[0] == Status.EDGE or (found.covariance is None and mode.active_bounds.any())
    return guess if edge else found
