"""NUTS on the prior times DLE's own likelihood, exp(−nℓ(θ))."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from steinppl.checks.candidate import Assumes
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.operators.estimator import solve_or_explain
from steinppl.operators.selection import Features, frozen
from steinppl.posterior.empirical import EmpiricalLikelihood, log_likelihood
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.mode import Gaussian
from steinppl.posterior.sampling import check_warmup, sample_posterior, warn_of_samples
from steinppl.solve.linalg import inverse

_DIVERGENT = 0.01
"""The share of divergences that is tolerated: a step to where the dual is infeasible is one."""


@dataclass(frozen=True)
class BayesianDLE(Engine):
    """MCMC that needs no normaliser: the likelihood is replaced by DLE's objective, exp(−nℓ).

    The density is zero where the dual is infeasible. With this engine, `fit` reports the mean and
    the sd of the draws, and adds `sample_stats` by `chain` and `draw`.

    Parameters
    ----------
    features
        A JAX function of one row, a choice from `sp.features`, or a list of these. The default is
        `sp.features.auto()`.
    warmup
        The number of iterations that each chain spends adapting, before its draws.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.BayesianDLE(warmup=200), draws=200, chains=2)
    >>> result["sample_stats"]["diverging"].shape
    (2, 200)
    """

    features: Features = None
    warmup: int = 500
    _mcmc: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", frozen(self.features))
        check_warmup(self.warmup)

    def _estimate(self, problem: Problem) -> Estimate:
        fit = solve_or_explain(problem.without_rows(), self.features)
        # Empirical likelihood rests on the rows' own spread, whatever the features are.
        assumes, point = (
            fit.candidate.assumes & ~Assumes.GAUSSIAN | Assumes.SANDWICH,
            fit.candidate.point,
        )
        candidate = replace(fit.candidate, assumes=assumes)
        if candidate.failed:
            review(candidate)
        likelihood = EmpiricalLikelihood.of(problem, fit.features, point)
        if problem.structure.outputs.priors:
            prior_conflict = -2 * (
                log_likelihood(likelihood, point.theta[0]) + len(likelihood.basis)
            )
            candidate = replace(candidate, prior_conflict=np.asarray(prior_conflict)[None])
        review(candidate)
        guess = Gaussian(point, inverse(fit.search.precision))
        samples = sample_posterior(problem, likelihood, guess, self.warmup)
        warn_of_samples(samples, _DIVERGENT)
        return Estimate(point, samples=samples)
