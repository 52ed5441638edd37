"""NUTS on the prior times DLE's own likelihood, exp(−nℓ(θ))."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from steinppl.checks.candidate import Assumes
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine, Estimate
from steinppl.engines.dle import solve_checked
from steinppl.engines.laplace import Gaussian
from steinppl.engines.sampling import check_warmup, doubt_samples, sample_posterior
from steinppl.engines.selection import frozen
from steinppl.language.description import Description
from steinppl.numerics.dual import continued_log
from steinppl.numerics.linalg import inverse, whitener
from steinppl.runtime import Array, record, require_memory


@dataclass(frozen=True)
class BayesianDLE(Engine):
    """MCMC that needs no normaliser: the likelihood is replaced by DLE's objective.

    The density is zero where the dual is infeasible.

    Parameters
    ----------
    features
        As for `DLE`.
    warmup
        The iterations that each chain spends adapting.

    Examples
    --------
    >>> fit = sp.fit(model, data, sp.BayesianDLE())
    """

    features: Any = None
    warmup: int = 500
    _mcmc: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", frozen(self.features))
        check_warmup(self.warmup)

    def _estimate(self, problem: Problem) -> Estimate:
        assumes = ~(Assumes.SECOND_DERIVATIVE | Assumes.GAUSSIAN)
        solution = solve_checked(problem.without_rows(), self.features, assumes)
        conditions, point = solution.conditions, solution.result.point
        rows = conditions.rows
        numbers = rows.blocks * sum(leaf.size for leaf in jax.tree.leaves(rows.block(0)))
        require_memory(6.0 * numbers, "Sampling with all rows at once", "Use sp.DLE().")
        block = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1)[0], *rows)
        basis = whitener(conditions.sums(point).spread)[0]
        guess = Gaussian(point, inverse(solution.precision))
        likelihood = EmpiricalLikelihood(problem.model, block, jax.device_put(basis))
        samples = sample_posterior(problem, likelihood, guess, self.warmup)
        doubt_samples(samples, 0.01)  # A step to where the dual is infeasible counts as one.
        return Estimate(point, samples=samples)


@record("model", "block", "basis")
@dataclass(frozen=True)
class EmpiricalLikelihood:
    model: Description
    block: Any
    basis: Array

    def log_likelihood(self, theta: Array) -> Array:
        """−nℓ(θ). At its maximum, nℓ is flat in δ, so holding δ fixed gives the exact gradient."""
        values, weights = self.basis.T @ self.block.at(self.model, theta), self.block.weights
        delta, feasible = _maximise(jax.lax.stop_gradient(values), weights)
        log = continued_log(delta @ values, weights, weights.sum())[0]
        return jnp.where(feasible, -weights @ log, -jnp.inf)


def _maximise(values: Array, weights: Array) -> tuple[Array, Array]:
    """Damped Newton steps on δ, in a form that can be traced."""

    def local(delta: Array) -> tuple[Array, Array, Array]:
        log, first, second, _ = continued_log(delta @ values, weights, weights.sum())
        gradient, spread = values @ (weights * first), (values * (weights * second)) @ values.T
        # A dependent feature is a row of zeros, and gets a step of zero.
        step = jnp.linalg.solve(spread + jnp.diag(jnp.diag(spread) == 0), gradient)
        return weights @ log, step, step @ gradient

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        delta, here, length, count = state
        moved = delta + length * here[1]
        trial = local(moved)
        accepted = (trial[0] > here[0]) | (here[2] < 1e-4)
        kept = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), (moved, trial), (delta, here))
        return *kept, jnp.where(accepted, 1.0, length / 3), count + 1

    zero = jnp.zeros(len(values))
    start = zero, local(zero), jnp.ones(()), 0
    delta, here, *_ = jax.lax.while_loop(lambda s: (s[1][2] > 1e-9) & (s[3] < 50), iterate, start)
    return delta, here[2] <= 1e-9
