"""The saddle point min over θ of max over δ of nℓ(δ, θ) = Σ log(1 + δᵀψᵢ(θ)).

The paper solves it through its Lagrangian dual, which has a multiplier μᵢ for each row:

    min over θ and μ < 0 of −Σ (log(−μᵢ) + 1 + μᵢ), subject to Σ μᵢ ψᵢ(θ) = 0.

Optimality fixes μᵢ at −1/(1 + δᵀψᵢ), where δ is the multiplier of that constraint. So the n
multipliers need not be stored, which leaves Newton's method on δ inside Newton's method on θ.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, Counts, Flags, Matrices, Scalars, Vectors
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point
from steinppl.runtime import namespace
from steinppl.solve.conditions import Conditions, Sums
from steinppl.solve.linalg import apply, choose, dot, inverse, is_definite, mahalanobis
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Penalty, Quadratic
from steinppl.solve.search import UNRESOLVED
from steinppl.solve.stopping import Status

_ITERATIONS = 80
"""nℓ is concave in δ, so a feasible problem takes about ten. The rest are for backtracking."""
_EXACT, _NOISY = 1e-18, 1e-10
"""A decrement at which δ is exact, and one below which rounding may stop it from falling."""
_QUADRATIC = 1e-4
"""A decrement below which a full Newton step is safe, and values differ only by rounding."""
_NO_GAP = 1e-6
"""The duality gap, relative to 1 + nℓ, that counts as none."""
_CONVEX = 0.2
"""The exact Hessian in θ is used where it is at least this share of its Gauss–Newton part."""
_PROGRESS = 10
"""Near the maximum a step cuts the decrement by more than this factor, but for rounding."""
_SHRINK = 3
"""The factor on the length after a step is rejected, as in the search over θ."""
_MORE_EXACT, _LOOSEST = 10, 0.01
"""δ's decrement must be this many times below θ's, and within a tenth of a standard error."""


class Inner(NamedTuple):
    """The maximum over δ at fixed θ."""

    delta: Vectors
    sums: Sums
    inverse: Matrices
    """The inverse of `sums.variance`."""
    feasible: Flags

    @property
    def gap(self) -> Scalars:
        """The primal's value less the dual's, which is Σμ + n."""
        return np.abs(dot(self.delta, self.sums.gradient))

    @property
    def certified(self) -> Flags:
        """The dual's conditions of optimality: every μ is negative, Σμψ = 0, and Σμ = −n."""
        exact = (self.sums.decrement < UNRESOLVED) & (self.gap < _NO_GAP * (1 + self.sums.value))
        return self.feasible & (self.sums.continued == 0) & exact


class _Ascent(NamedTuple):
    inner: Inner
    done: Flags
    length: Scalars
    decrement: Scalars
    iteration: int


def maximise(
    sums_at: Callable[[Vectors], Sums],
    delta: Float[Array, "replicates size"],
    enough: Callable[[Sums, Matrices], Scalars | float] = lambda sums, inverse: 0.0,
) -> Inner:
    """Damped Newton steps on δ, until the decrement is below `enough` or is negligible.

    This is the paper's density ratio estimate at fixed θ. It runs on the host, or inside compiled
    code if `delta` is traced, as it is for MCMC.
    """
    xp = namespace(delta)

    def examine(delta: Vectors, sums: Sums, length: Scalars, last: Scalars, count: int) -> _Ascent:
        inverted = inverse(sums.variance)
        decrement = dot(apply(inverted, sums.gradient), sums.gradient)
        stuck = (decrement < _NOISY) & (decrement > last / _PROGRESS)
        defined = xp.isfinite(decrement + sums.value + sums.variance.sum((1, 2)))
        feasible = defined & (stuck | (decrement < xp.maximum(enough(sums, inverted), _EXACT)))
        # If every δᵀψ is positive, nℓ grows without end along δ.
        done = feasible | ~defined | (sums.negative == 0) & (sums.value > _NO_GAP)
        return _Ascent(Inner(delta, sums, inverted, feasible), done, length, decrement, count)

    def step(state: _Ascent) -> _Ascent:
        delta, sums, inverted, _ = state.inner
        proposal = choose(
            state.done, delta, delta + state.length[:, None] * apply(inverted, sums.gradient)
        )
        trial = sums_at(proposal)
        accepted = (trial.value > sums.value) | (state.decrement < _QUADRATIC)
        delta, sums = choose(accepted, (proposal, trial), (delta, sums))
        length = xp.where(accepted, 1.0, state.length / _SHRINK)
        new = examine(delta, sums, length, state.decrement, state.iteration + 1)
        return _Ascent(*choose(state.done, state[:-1], new[:-1]), new.iteration)

    def unfinished(state: _Ascent) -> np.bool_:
        return ~state.done.all() & (state.iteration < _ITERATIONS)

    start = cast(Vectors, delta)  # The same code serves JAX arrays, and is checked as NumPy.
    ones = xp.ones(len(start))
    state = examine(start, sums_at(start), ones, np.inf * ones, 0)
    if xp is not np:
        return jax.lax.while_loop(unfinished, step, state).inner
    if (cold := ~(state.inner.sums.value >= -_QUADRATIC)).any():  # Worse than δ = 0.
        start = choose(cold, np.zeros_like(start), start)
        state = examine(start, sums_at(start), ones, np.inf * ones, 0)
    while unfinished(state):
        state = step(state)
    return state.inner


def saddle_point(
    conditions: Conditions,
    parameters: Parameters,
    start: Point,
    penalty: Penalty,
    wanted: Flags | bool = True,
) -> Minimum[Inner]:
    """Minimise nℓ(θ) + penalty, where nℓ(θ) is the maximum over δ."""

    def objective(point: Point, last: tuple[Inner, Vectors] | None) -> tuple[Quadratic, Inner]:
        added, delta = penalty(point), np.zeros((len(point.theta), conditions.size))
        if last is None and conditions.first_delta is not None:
            delta = conditions.first_delta
        elif last is not None:  # Move δ as the last point's derivatives predict.
            old, step = last
            change = apply(old.inverse, old.sums.gradient + apply(old.sums.jacobian, step))
            delta = choose(old.feasible, old.delta + change, delta)

        def enough(sums: Sums, inverted: Matrices) -> Scalars:
            # δ need only be a little more exact than θ is so far.
            here = _profile(sums, inverted).plus(added)
            return np.minimum(mahalanobis(here.gradient, here.hessian) / _MORE_EXACT, _LOOSEST)

        inner = maximise(lambda delta: conditions.sums(point, delta), delta, enough)
        value, gradient, approximate, _ = _profile(inner.sums, inner.inverse).plus(added)
        exact = approximate - inner.sums.theta_curvature
        hessian = choose(is_definite(exact - _CONVEX * approximate), exact, approximate)
        return Quadratic.of_likelihood(
            np.where(inner.feasible, value, np.inf), gradient, hessian
        ), inner

    def certify(status: Counts, point: Point, quadratic: Quadratic, inner: Inner) -> Counts:
        infeasible = ~inner.feasible & np.isfinite(inner.sums.value)
        uncertified = (status == Status.CONVERGED) & ~inner.certified
        return np.select([infeasible, uncertified], [Status.INFEASIBLE, Status.STALLED], status)

    return minimise(objective, parameters, start, wanted=wanted, certify=certify)


def _profile(sums: Sums, inverted: Matrices) -> Quadratic:
    """nℓ as a function of θ alone, allowing for one more Newton step on δ.

    With g its gradient in δ, V = −H_δδ and J = H_δθ, the step V⁻¹g adds gᵀV⁻¹g / 2 to the value and
    JᵀV⁻¹g to the gradient in θ. The Gauss–Newton Hessian is JᵀV⁻¹J.
    """
    change = apply(inverted, sums.gradient)
    return Quadratic.of_likelihood(
        sums.value + dot(change, sums.gradient) / 2,
        sums.theta_gradient + apply(sums.jacobian.mT, change),
        sums.jacobian.mT @ inverted @ sums.jacobian,
    )
