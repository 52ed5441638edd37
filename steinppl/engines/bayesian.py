"""NUTS on the prior times DLE's own likelihood, exp(−nℓ(θ))."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import estimate
from steinppl.estimate.record import Fit
from steinppl.likelihood.empirical import EmpiricalLikelihood, log_likelihood
from steinppl.likelihood.mode import Gaussian
from steinppl.likelihood.sampling import check_warmup, sample_posterior, warn_of_samples
from steinppl.operators.selection import Features, frozen

_DIVERGENT = 0.01
"""The share of divergences that is tolerated: a step to where the dual is infeasible is one."""


@dataclass(frozen=True)
class BayesianDLE(Engine):
    """MCMC that needs no normaliser: the likelihood is replaced by DLE's objective, exp(−nℓ).

    The density is zero where the dual is infeasible. With `clusters` or `lags`, the objective is
    widened to agree with the standard errors of `DLE`.

    With this engine, `fit` reports the mean and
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

    def _fit(self, problem: Problem) -> Fit:
        fit = estimate(problem.without_rows(), DLE(self.features)._on_all_parameters(problem))
        # Empirical likelihood rests on the rows' own spread, whatever the features are.
        fit = replace(fit, assumes=fit.assumes & ~Assumes.GAUSSIAN | Assumes.SANDWICH)
        if fit.failed:
            review(fit)
        likelihood = EmpiricalLikelihood.of(fit)
        if problem.structure.outputs.priors:
            excess = -2 * (log_likelihood(likelihood, fit.point.theta[0]) + len(likelihood.basis))
            fit = replace(fit, prior_conflict=np.asarray(excess)[None])
        review(fit)
        guess = Gaussian(fit.point, fit.covariance)
        draws = sample_posterior(problem, likelihood, guess, self.warmup)
        warn_of_samples(draws, _DIVERGENT)
        return replace(fit, test=None, draws=draws)
