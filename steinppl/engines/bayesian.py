"""NUTS on the prior times DLE's own likelihood, exp(−nℓ(θ))."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from steinppl.arrays import Array, Scalar, Theta, Vectors
from steinppl.checks.candidate import Assumes
from steinppl.data.problem import Problem
from steinppl.dle.estimator import ASSUMES, solve_checked
from steinppl.dle.selection import Features, frozen
from steinppl.engines.base import Engine
from steinppl.language.description import Description
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.mode import Gaussian
from steinppl.posterior.sampling import check_warmup, doubt_samples, sample_posterior
from steinppl.runtime import record, require_memory
from steinppl.solve.conditions import FeatureBlock, Linearised, Sums, block_sums, continued_log
from steinppl.solve.dual import maximise
from steinppl.solve.linalg import inverse, whitener

_DIVERGENT = 0.01
"""The share of divergences that is tolerated: a step to where the dual is infeasible is one."""
_DECREMENT = 1e-9
"""The accuracy of nℓ that a sampler needs."""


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
        fit = solve_checked(problem.without_rows(), self.features, ASSUMES & ~Assumes.GAUSSIAN)
        conditions, point = fit.stein.conditions, fit.saddle.point
        rows = conditions.rows
        numbers = rows.blocks * sum(leaf.size for leaf in jax.tree.leaves(rows.block(0)))
        require_memory(6.0 * numbers, "Sampling with all rows at once", "Use sp.DLE().")
        block = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1)[0], *rows)
        basis = whitener(conditions.sums(point).variance)[0]
        guess = Gaussian(point, inverse(fit.precision))
        likelihood = EmpiricalLikelihood(problem.model, block, jax.device_put(basis))
        samples = sample_posterior(problem, likelihood, guess, self.warmup)
        doubt_samples(samples, _DIVERGENT)
        return Estimate(point, samples=samples)


@record("model", "block", "basis")
@dataclass(frozen=True)
class EmpiricalLikelihood:
    model: Description
    block: FeatureBlock
    basis: Array

    def log_likelihood(self, theta: Theta) -> Scalar:
        """−nℓ(θ). At its maximum, nℓ is flat in δ, so holding δ fixed gives the exact gradient."""
        values, weights = self.basis.T @ self.block.at(self.model, theta), self.block.weights
        fixed = Linearised.constant(jax.lax.stop_gradient(jnp.asarray(values)))

        def sums_at(delta: Vectors) -> Sums:
            sums = block_sums(fixed, weights, delta[0], weights.sum())
            return jax.tree.map(lambda array: array[None], sums)

        inner = maximise(sums_at, jnp.zeros((1, len(values))), lambda *_: _DECREMENT)
        log = continued_log(inner.delta[0] @ values, weights, weights.sum())[0]
        return jnp.where(inner.feasible[0], -weights @ log, -jnp.inf)
