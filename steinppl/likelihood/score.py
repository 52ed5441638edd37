"""The true score as an operator, and MCMC on the true posterior.

With log Z at hand, ψ = −∇θ (log p̄ − log Z), whose slope and variance are both the information.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Thetas
from steinppl.checks.growth import require_normaliser
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_GAUSSIAN, Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Equations, Objective
from steinppl.estimate.record import Draws, Fit, Search
from steinppl.language.points import Point, advance
from steinppl.likelihood.density import Likelihood, LogLikelihood, row_gradients
from steinppl.likelihood.methods import first_accurate, methods
from steinppl.likelihood.mode import Gaussian, find_mode, first_guess, probes, settle
from steinppl.likelihood.normalizer import Inaccurate, Method
from steinppl.likelihood.quadrature import Quadrature
from steinppl.likelihood.sampling import sample_with_surrogate, warn_of_samples
from steinppl.solve.linalg import extremes
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import prior_penalty
from steinppl.solve.stopping import Status

_FOR_MODE, FOR_DRAWS = 1e-6, 1e-3
"""The errors in the log likelihood to aim for. The first moves the estimate by a negligible amount,
and the second is far below what draws can show."""
_RUNS = 3
"""How often the sampler is run, with a normaliser rebuilt around where the last draws were."""

BY_LIKELIHOOD = BY_GAUSSIAN | Assumes.SMOOTH_SCORE
"""What the mode of a likelihood rests on."""


@dataclass(frozen=True)
class TrueScore(Operator):
    """For rows that each have a distribution of their own."""

    normalizer: str
    integrates_ranges = True

    def solve(self, problem: Problem) -> Fit:
        choices = methods(problem, self.normalizer, _FOR_MODE)
        guess = first_guess(problem, BY_LIKELIHOOD)
        method, likelihood, mode, _ = first_accurate(choices, lambda m: (m, *settle(m, guess)))

        def check(thetas: Thetas) -> None:
            if fault := method.fault(thetas, strict=True):
                raise Inaccurate(fault)

        fit = fit_at_mode(problem, likelihood, mode, guess.point, check)
        equations = replace(
            fit.equations,
            terms=lambda: np.asarray(row_gradients(likelihood, mode.point.theta[0])),
            floor=fit.equations.slope if problem.structure.outputs.priors else None,
        )
        assumes = fit.assumes | Assumes.NORMALISER
        return replace(fit, assumes=assumes, equations=equations, attrs=method.attrs)

    def sample(self, problem: Problem, warmup: int) -> Fit:
        """Draws from the posterior, by NUTS."""
        choices = methods(problem, self.normalizer, FOR_DRAWS)
        guess = first_guess(problem, Assumes.IDENTIFIED)
        return first_accurate(choices, lambda method: _sample(problem, method, guess, warmup))


def fit_at_mode(
    problem: Problem,
    likelihood: LogLikelihood,
    mode: Minimum[None],
    start: Point,
    check: Callable[[Thetas], None],
) -> Fit:
    """The record of a mode. `check` raises where the likelihood is not accurate."""
    information = mode.quadratic.hessian - prior_penalty(problem.model)(mode.point).hessian
    minimise = functools.partial(find_mode, likelihood)
    return Fit(
        problem,
        mode.point,
        BY_LIKELIHOOD,
        Search.of(mode, start),
        Equations(information, information),
        Objective(minimise, mode.point, information, calibrated=True, check=check),
    )


def _sample(problem: Problem, method: Method, guess: Gaussian, warmup: int) -> Fit:
    if guess.covariance is None:
        guess = _without_dle(method, guess)
    run = functools.partial(sample_with_surrogate, problem, guess=guess, warmup=warmup)
    return sample_accurately(problem, method, probes(problem.model.parameters, guess), run)


def sample_accurately(
    problem: Problem,
    method: Method,
    thetas: Thetas,
    run: Callable[[Likelihood], tuple[Draws, float]],
) -> Fit:
    """`run` gives draws, and any error of its own. The normaliser is first built for `thetas`."""
    for _ in range(_RUNS):
        likelihood = method.build(thetas)
        # A rule may fail at these guesses and still be good where the draws turn out to be.
        if not isinstance(method, Quadrature) and (fault := method.fault(thetas, strict=False)):
            break
        draws, added = run(likelihood)
        thetas = extremes(draws.theta)
        if not (fault := method.fault(thetas, strict=True)):
            central = Fit(problem, advance(problem.model.parameters, thetas[:1]), Assumes.NOTHING)
            review(central)
            require_normaliser(problem, thetas)
            warn_of_samples(draws)
            method.error += added
            return replace(central, draws=draws, attrs=method.attrs)
    raise Inaccurate(str(fault))


def _without_dle(method: Method, guess: Gaussian) -> Gaussian:
    _, mode, found = settle(method, guess)
    # A mode on the edge of a support is infinitely far from the posterior's bulk, for a sampler.
    edge = mode.status[0] == Status.EDGE or (found.covariance is None and mode.active_bounds.any())
    return guess if edge else found
