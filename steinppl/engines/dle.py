"""Discriminative Likelihood Estimation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import Verdict, review, verdicts
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.engines.automatic import Learner, Learnt
from steinppl.engines.base import Dual, Engine, Estimate
from steinppl.engines.pilot import Pilot, is_convex
from steinppl.engines.selection import Selection, frozen
from steinppl.errors import DataError, FitError, ModelError
from steinppl.numerics import dual
from steinppl.numerics.descent import Descent, Point, Status, judge
from steinppl.numerics.dual import Conditions
from steinppl.numerics.linalg import choose, inverse
from steinppl.numerics.priors import prior_penalty
from steinppl.numerics.rows import BLOCK_NUMBERS, Rows
from steinppl.numerics.starts import default_start
from steinppl.runtime import Array
from steinppl.stein import moments
from steinppl.stein.fields import Combination, Gradient

_ASSUMES = ~Assumes.SECOND_DERIVATIVE


class TooFewFeatures(ModelError):
    """The features cannot determine the parameters."""


@dataclass(frozen=True)
class Solution:
    """Where the search ended, for each replicate."""

    selection: Selection
    states: tuple[Any, ...]
    conditions: Conditions
    start: Point
    result: Descent
    precision: Array
    status: Array
    dual: Dual

    def candidate(self, assumes: Assumes = _ASSUMES) -> Candidate:
        inner, problem = self.result.local.extra, self.selection.problem
        priors = problem.structure.outputs.priors and isinstance(inner, dual.Inner)
        return Candidate(
            problem,
            self.result.point,
            assumes,
            Search(self.status, self.start.theta, self.result.pressed, self.precision),
            self.selection.suspects(self.states),
            2 * (inner.sums.value - self.conditions.size) if priors else None,
            self.dual.log_ratio,
        )

    def estimate(self) -> Estimate:
        return Estimate(self.result.point, inverse(self.precision), self.dual)


@dataclass(frozen=True)
class DLE(Engine):
    """Discriminative Likelihood Estimation, with the Gaussian posterior of Theorem 2.

    Parameters
    ----------
    features
        A JAX function of one row, a choice from `steinppl.features`, or a list of these. The
        default is `features.auto()`.

    Examples
    --------
    >>> fit = sp.fit(model, data, sp.DLE(features=jnp.tanh))
    """

    features: Any = None
    _distributed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", frozen(self.features))

    def _estimate(self, problem: Problem) -> Estimate:
        return solve_checked(problem, self.features).estimate()

    def _batch_size(self, problem: Problem) -> int:
        width = Selection.of(self.features, problem).features.width
        return int(np.clip(BLOCK_NUMBERS // (problem.table.x.shape[1] * width), 1, 256))

    def _estimate_many(self, problem: Problem) -> tuple[Estimate | None, dict[int, Verdict]]:
        try:
            solution = solve(problem, self.features)
        except (DataError, ModelError, FitError):
            return None, {}
        converged = np.flatnonzero(solution.status == Status.CONVERGED)
        if not converged.size:
            return None, {}
        # Repeats fill the places of the failures, so that the checks compile for one batch size.
        found = verdicts(solution.candidate().take(np.resize(converged, len(solution.status))))
        return solution.estimate(), dict(zip(converged.tolist(), found, strict=False))


def solve_checked(problem: Problem, features: Any, assumes: Assumes = _ASSUMES) -> Solution:
    """Solve for one data set, and raise unless the answer can be trusted."""
    try:
        solution = solve(problem, features)
    except TooFewFeatures:  # The data may be the reason.
        review(Candidate(problem, default_start(problem), assumes & ~Assumes.SMOOTH_SCORE), False)
        raise
    review(solution.candidate(assumes))
    return solution


def solve(problem: Problem, features: Any) -> Solution:
    selection, free = Selection.of(features, problem), problem.model.parameters.free
    rows = selection.rows()
    require_rows(problem, 1 if problem.structure.outputs.priors else free, "parameters")
    if (
        problem.structure.affine
        and is_convex(problem)
        and not selection.uses(Gradient, Combination)
    ):
        return _solve_given(selection, rows, default_start(problem), None)
    # The sufficient features are taken at the score-matching estimate, so that they reproduce it.
    plain = selection.uses(Gradient) and not selection.uses(Combination)
    pilot = Pilot.plain(problem) if plain else Pilot.standardised(problem, rows)
    first = pilot.search(1e-14)
    if not selection.uses(Combination):
        return _solve_given(selection, rows, pilot.start(first), None)
    learnt, conditions, result = Learner(problem, pilot).refine(first)
    if selection.automatic:
        return _finish_automatic(selection, learnt, conditions, pilot.start(first), result)
    return _solve_given(selection, rows, result.point, learnt)


def _solve_given(selection: Selection, rows: Rows, start: Point, learnt: Learnt | None) -> Solution:
    problem, features = selection.problem, selection.features
    parameters, penalty = problem.model.parameters, prior_penalty(problem.model)
    states = selection.states(start, learnt)
    blocks = moments.prepare(features, states, rows)
    conditions = Conditions(blocks, problem.model, features.size, problem.structure.affine)
    conditions, sums = conditions.whitened(start)
    point = start
    if conditions.affine and (dual.decrement(sums) > 0.02 * rows.count).any():
        # The start is arbitrary, and so is the spread there. It is known after one solution.
        point = dual.match_moments(conditions, parameters, point, sums, 1e-6).point
        sums = conditions.sums(point)
    rank = dual.rank(sums.spread)
    if np.isfinite(sums.spread).all():
        _require_features(selection, int(rank.max()), penalty is not None)
    matched = dual.match_moments(conditions, parameters, point, sums, 1e-3)
    matched_point = choose(matched.status == Status.CONVERGED, matched.point, point)
    result = dual.minimise(conditions, parameters, matched_point, penalty, near=matched.local.extra)
    for other in _fallbacks(problem, point, matched, result):
        failed = result.status != Status.CONVERGED
        again = dual.minimise(conditions, parameters, other, penalty, failed)
        result = choose(failed & (again.status == Status.CONVERGED), again, result)
    stuck = (result.status == Status.INFEASIBLE) & (matched.status == Status.EDGE)
    result = result._replace(
        status=np.where(stuck, Status.EDGE, result.status),
        pressed=choose(stuck, matched.pressed, result.pressed),
    )
    inner, theta = result.local.extra, result.point.theta
    precision = inner.precision + (penalty(result.point).curvature if penalty else 0)
    found = Dual(
        selection.flat_labels,
        conditions.original(inner.delta),
        inner.sums.value,
        np.maximum(rank - dual.rank(inner.precision), 0),
        inner.gap,
        result.iterations,
        conditions.ratios(theta, inner.delta) if problem.per_row else None,
    )
    status = judge(result, precision)
    return Solution(selection, states, conditions, start, result, precision, status, found)


def _fallbacks(problem: Problem, point: Point, matched: Descent, result: Descent) -> list[Point]:
    """Other starts for the dual, if the first one failed."""
    if (result.status == Status.CONVERGED).all():
        return []
    given = [default_start(problem, True)] if np.isfinite(problem.traced.init).any() else []
    return [choose(matched.status == Status.CONVERGED, point, matched.point), *given]


def _require_features(selection: Selection, rank: int, priors: bool) -> None:
    free = selection.problem.model.parameters.free
    if selection.features.size >= selection.problem.table.count.max():
        require_rows(selection.problem, rank, "independent features")
    if rank < free and not priors and not selection.uses(Gradient, Combination):
        raise TooFewFeatures(
            f"There are fewer independent features ({rank}, at these data) than parameters "
            f"({free}). Add features, or leave them out to get the default ones."
        )


def _finish_automatic(
    selection: Selection, learnt: Learnt, conditions: Conditions, start: Point, result: Descent
) -> Solution:
    """The efficient features alone give the estimate, and the test features alone the test."""
    problem = selection.problem
    model, penalty = problem.model, prior_penalty(problem.model)
    sums = result.local.extra
    if penalty:
        earlier = result.iterations
        result = dual.minimise(conditions, model.parameters, result.point, penalty)
        result = result._replace(iterations=earlier + result.iterations)
        precision = result.local.extra.precision + penalty(result.point).curvature
    else:
        # With as many features as parameters δ = 0, and the certificate is that Σψ = 0.
        sums = conditions.sums(result.point) if conditions.affine else sums
        precision = sums.cross.mT @ inverse(sums.spread) @ sums.cross
        vanishing = dual.decrement(sums) < 1e-6
        result.status[(result.status == Status.CONVERGED) & ~vanishing] = Status.STALLED
    tests = learnt.rows.map(moments.freeze, model, (result.point.theta, learnt.diagnostic()))
    inner, delta, rank, ratio = dual.at_fixed(tests, problem.per_row)
    certified = inner.certified
    found = Dual(
        selection.flat_labels,
        choose(certified, np.pad(delta, [(0, 0), (model.parameters.free, 0)]), np.nan),
        np.where(certified, inner.sums.value, np.inf),
        rank,
        np.where(certified, inner.gap, np.nan),
        result.iterations,
        choose(certified, ratio, np.nan),
    )
    status = judge(result, precision)
    return Solution(selection, (None,), conditions, start, result, precision, status, found)
