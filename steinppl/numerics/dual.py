"""Solve the Lagrangian dual, which is empirical likelihood on the conditions E[ψ] = 0.

The dual has a multiplier μ for each row, but optimality fixes it at −1/(1 + δᵀψ). What is left
is Newton's method on δ and θ, built from sums over the rows.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from steinppl.language.parameters import Parameters
from steinppl.numerics.descent import Descent, Local, Point, Status, descend
from steinppl.numerics.linalg import apply, choose, dot, inverse, is_definite, spectrum, whitener
from steinppl.numerics.rows import Rows, light_kernel
from steinppl.runtime import Array, namespace

Penalty = Callable[[Point], Local]


class View(NamedTuple):
    """A block's features at one point, with their derivative J along a step as two products."""

    values: Array
    contract: Callable[[Array], Array]
    """δ ↦ δᵀJ for each row."""
    average: Callable[[Array], Array]
    """Weights ↦ the weighted sum of J over the rows."""


class Linear(NamedTuple):
    """A block in which ψ = offset + θ @ slope."""

    offset: Array
    slope: Array
    weights: Array

    def at(self, model: Any, theta: Array) -> Array:
        return self.offset + (theta[:, None, None] * self.slope).sum(0)

    def view(self, model: Any, point: Point) -> View:
        return View(
            self.at(model, point.theta),
            lambda delta: point.tangent.T @ (self.slope * delta[:, None]).sum(1),
            lambda weights: (self.slope @ weights).T @ point.tangent,
        )

    def combine(self, basis: Array) -> "Linear":
        return Linear(basis.T @ self.offset, basis.T @ self.slope, self.weights)


class Sums(NamedTuple):
    """nℓ and its derivatives at (δ, θ). With δ = 0, these are the sums of ψ, ψψᵀ and J."""

    value: Array
    gradient: Array
    spread: Array
    """−H_δδ."""
    pull: Array
    """The gradient along a step."""
    cross: Array
    """H_δθ."""
    bend: Array
    """−H_θθ, apart from second derivatives of ψ."""
    continued: Array
    """The weight of the rows where the log is continued, or where μ is not negative."""
    against: Array
    """The weight of the rows with δᵀψ < 0. With none, δ separates the rows from zero."""


def continued_log(excess: Array, weights: Array, count: Array) -> tuple[Array, Array, Array, Array]:
    """log(1 + excess), continued quadratically below any value that a solution can have.

    Also returns its derivative, minus its second derivative, and where it is continued.
    """
    xp = namespace(excess)
    floor = xp.where(weights > 0, xp.minimum(weights, 1.0), 1.0) / count - 1
    safe = xp.maximum(excess, floor)
    first = 1 / (1 + safe)
    over = (excess - safe) * first
    return xp.log1p(safe) + over - over**2 / 2, (1 - over) * first, first**2, excess < floor


@light_kernel
def _sums(model: Any, own: tuple[Point, Array, Array], block: Any) -> Sums:
    point, delta, count = own
    view, weights, size = block.view(model, point), block.weights, len(delta)
    excess = (delta[:, None] * view.values).sum(0)
    log, first, second, continued = continued_log(excess, weights, count)
    both = namespace(excess).concatenate([view.values, view.contract(delta)])
    gradient, gram = both @ (weights * first), (both * (weights * second)) @ both.T
    return Sums(
        weights @ log,
        gradient[:size],
        gram[:size, :size],
        gradient[size:],
        view.average(weights * first) - gram[:size, size:],
        gram[size:, size:],
        weights @ continued,
        weights @ (excess < 0),
    )


@light_kernel
def _ratios(model: Any, own: tuple[Array, Array], block: Any) -> Array:
    return 1 + (own[1][:, None] * block.at(model, own[0])).sum(0)


@light_kernel
def _combine(_: None, basis: Array, block: Any) -> Any:
    return block.combine(basis)


@dataclass(frozen=True)
class Conditions:
    """Blocks of features, which are the original ones times `basis` if there is one."""

    rows: Rows
    model: Any
    size: int
    affine: bool
    basis: Array = None

    def sums(self, point: Point, delta: Array = None) -> Sums:
        delta = np.zeros((len(point.theta), self.size)) if delta is None else delta
        return self.rows.total(_sums, self._model, (point, delta, self.rows.count))

    def ratios(self, theta: Array, delta: Array) -> Array:
        return self.rows.collect(_ratios, self._model, (theta, delta))

    @property
    def _model(self) -> Any:
        return None if isinstance(self.rows.block(0), Linear) else self.model

    def original(self, delta: Array) -> Array:
        return delta if self.basis is None else apply(self.basis, delta)

    def whitened(self, point: Point) -> tuple["Conditions", Sums]:
        """Recombine nearly dependent features row by row, before squaring loses their digits."""
        conditions, sums = self, self.sums(point)
        if is_definite(sums.spread, 1e-7).all() or not np.isfinite(sums.spread).all():
            return conditions, sums
        for floor, cutoff in ((1e-8, -np.inf), (0.0, 1e-14)):
            values, vectors = np.linalg.eigh(sums.spread) if floor == 0 else spectrum(sums.spread)
            sizes = np.where(values > cutoff, np.maximum(values, floor), np.inf)
            step = vectors / np.sqrt(sizes)[:, None]
            basis = step if conditions.basis is None else conditions.basis @ step
            rows = conditions.rows.map(_combine, None, step)
            conditions = dataclasses.replace(conditions, rows=rows, basis=basis)
            sums = conditions.sums(point)
        return conditions, sums


class Inner(NamedTuple):
    """The maximum over δ at fixed θ."""

    delta: Array
    sums: Sums
    inverse: Array
    """The inverse of `sums.spread`."""
    feasible: Array

    @property
    def certified(self) -> Array:
        """Every μ is negative, Σμψ = 0, and there is no gap, which is to say Σμ = −n."""
        exact = (decrement(self.sums) < 1e-7) & (self.gap < 1e-6 * (1 + self.sums.value))
        return self.feasible & (self.sums.continued == 0) & exact

    @property
    def gap(self) -> Array:
        return np.abs(dot(self.delta, self.sums.gradient))

    @property
    def precision(self) -> Array:
        """Theorem 2's inverse covariance, for a step."""
        return self.sums.cross.mT @ self.inverse @ self.sums.cross


def maximise(
    conditions: Conditions,
    point: Point,
    delta: Array,
    enough: Callable[[Sums, Array], Array] = lambda sums, inverse: 0.0,
) -> Inner:
    """Damped Newton steps on δ, until the squared decrement is below `enough` or is negligible."""
    sums = conditions.sums(point, delta)
    if (cold := ~(sums.value >= -1e-3)).any():
        delta = choose(cold, 0 * np.nan_to_num(delta), delta)
        sums = conditions.sums(point, delta)
    length, last = np.ones(len(delta)), np.inf
    done = feasible = np.zeros(len(delta), bool)
    for _ in range(80):
        spread = inverse(sums.spread)
        step = apply(spread, sums.gradient)
        decrement = dot(step, sums.gradient)
        rounding = (decrement < 1e-10) & (decrement > 0.1 * last)
        reached = (decrement < np.maximum(enough(sums, spread), 1e-18)) | rounding
        reached &= np.isfinite(sums.value + sums.spread.sum((1, 2)))
        feasible = feasible | (reached & ~done)
        separated = (sums.against == 0) & (sums.value > 1e-6)
        done = done | reached | separated | ~np.isfinite(decrement + sums.value)
        if done.all():
            break
        proposal = choose(done, delta, delta + length[:, None] * step)
        trial = conditions.sums(point, proposal)
        accepted = ~done & ((trial.value > sums.value) | (decrement < 1e-4))
        delta, sums = choose(accepted, (proposal, trial), (delta, sums))
        length, last = np.where(accepted, 1.0, length / 3), decrement
    return Inner(delta, sums, spread, feasible)


def match_moments(
    conditions: Conditions,
    parameters: Parameters,
    point: Point,
    sums: Sums,
    tolerance: float,
    wanted: Array = None,
) -> Descent:
    """Make Σψ small in the metric of its spread at `point`. This is defined where nℓ is not."""
    root = whitener(sums.spread).mT
    if conditions.affine:
        # Σψ is then known everywhere from one pass, and the spread is left as it was.
        slope, back = sums.cross, point.tangent.mT
        slope = slope if parameters.unconstrained else slope @ inverse(back @ back.mT) @ back
    if conditions.affine and parameters.unconstrained and tolerance > 1e-9:
        # With nothing in the way, one step of least squares is close enough.
        jacobian = root @ slope
        step = -apply(inverse(jacobian.mT @ jacobian) @ jacobian.mT, apply(root, sums.gradient))
        here = sums._replace(gradient=sums.gradient + apply(slope, step))
        status = np.where(np.isfinite(step).all(1), Status.CONVERGED, Status.UNDEFINED)
        moved, local = point._replace(theta=point.theta + step), Local(None, None, None, None, here)
        return Descent(moved, local, status, np.ones_like(status), np.zeros(step.shape, bool))

    def objective(at: Point, last: Descent | None, step: Array) -> Local:
        here = sums
        if last is not None and conditions.affine:
            total = sums.gradient + apply(slope, at.theta - point.theta)
            here = sums._replace(gradient=total, cross=slope @ at.tangent)
        elif last is not None:
            here = conditions.sums(at)
        residual, jacobian = apply(root, here.gradient), root @ here.cross
        weighted = root.mT @ jacobian
        noise = None if here.spread is sums.spread else weighted.mT @ here.spread @ weighted
        gradient = apply(jacobian.mT, residual)
        return Local(dot(residual, residual) / 2, gradient, jacobian.mT @ jacobian, noise, here)

    return descend(objective, parameters, point, tolerance=tolerance, limit=100, wanted=wanted)


def minimise(
    conditions: Conditions,
    parameters: Parameters,
    start: Point,
    penalty: Penalty | None = None,
    wanted: Array = None,
    near: Sums | None = None,
) -> Descent:
    """Minimise nℓ(θ) + penalty. The result's `local.extra` is the `Inner` solution.

    `near` holds sums at δ = 0 and about `start`, if known, from which δ gets its first step.
    """

    def objective(point: Point, last: Descent | None, step: Array) -> Local:
        added = penalty(point) if penalty else Local(0.0, 0.0, 0.0)
        delta = np.zeros((len(step), conditions.size))
        if last is None and near is not None:
            delta = apply(inverse(near.spread), near.gradient)
        elif last is not None:
            old = last.local.extra
            change = apply(old.inverse, old.sums.gradient + apply(old.sums.cross, step))
            delta = choose(old.feasible, old.delta + change, delta)
        found: list[Local] = []

        def profile(sums: Sums, spread: Array) -> Array:
            # One more Newton step on δ is allowed for, so δ need only be as exact as θ is.
            change, weighted = apply(spread, sums.gradient), spread @ sums.cross
            gradient = sums.pull + apply(sums.cross.mT, change) + added.gradient
            curvature = sums.cross.mT @ weighted + added.curvature
            value = sums.value + dot(change, sums.gradient) / 2 + added.value
            found[:] = [Local(value, gradient, curvature)]
            return np.minimum(0.1 * dot(gradient, apply(inverse(curvature), gradient)), 1e-2)

        inner = maximise(conditions, point, delta, profile)
        local = found[0]
        exact = local.curvature - inner.sums.bend
        convex = is_definite(exact - 0.2 * local.curvature)
        value = np.where(inner.feasible, local.value, np.inf)
        return Local(value, local.gradient, choose(convex, exact, local.curvature), None, inner)

    result = descend(objective, parameters, start, wanted=wanted)
    inner = result.local.extra
    result.status[(result.status == Status.CONVERGED) & ~inner.certified] = Status.STALLED
    result.status[~inner.feasible & np.isfinite(inner.sums.value)] = Status.INFEASIBLE
    return result


def at_fixed(rows: Rows, per_row: bool = True) -> tuple[Inner, Array, Array, Array]:
    """Solve for δ on blocks that have no parameters.

    Also returns δ for the blocks' own features, their rank, and the ratio at each row.
    """
    replicates, size = rows.block(0).offset.shape[:2]
    point = Point(np.zeros((replicates, 0)), np.zeros((replicates, 0, 0)))
    conditions, sums = Conditions(rows, None, size, True).whitened(point)
    inner = maximise(conditions, point, np.zeros((replicates, size)))
    ratios = conditions.ratios(point.theta, inner.delta) if per_row else None
    return inner, conditions.original(inner.delta), rank(sums.spread), ratios


def decrement(sums: Sums) -> Array:
    """How far Σψ is from zero: its squared length, in its own standard errors."""
    return dot(sums.gradient, apply(inverse(sums.spread), sums.gradient))


def rank(spread: Array) -> Array:
    return whitener(spread).any(1).sum(1)
