"""Solve the estimating equations for rows with gaps, in rounds of completing and fitting.

Given what is seen of a row, ψ̄ = E[ψ | seen] has mean zero whenever ψ has, and needs no normaliser.
The estimate solves Σψ̄ = 0. If ψ is minus the score, so is ψ̄ for the data that are seen, and this
is their MLE. With t = ∇θ log p̄, the slope and the variance of that sum are (after Louis, 1982)

    J̄ = J + Σ Cov(ψ, t | seen)        V̄ = V − Σ Var(ψ | seen)

where J and V are those of complete rows. Each round completes the rows at the last estimate, and
fits them as ordinary weighted rows. That is a step of EM, and J̄ makes it a step of Newton's
method.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrices, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.gaps.completions import ROUGH_DRAWS, Completed, Imputer
from steinppl.designs.gaps.findings import never_together, refusal, warnings_of_gaps
from steinppl.designs.gaps.overlap import Overlap
from steinppl.designs.gaps.seen import seen_features, seen_objective
from steinppl.errors import FitError
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Equations
from steinppl.estimate.record import Fit
from steinppl.language.points import Point, advance
from steinppl.progress import stage
from steinppl.runtime import require_memory
from steinppl.solve.linalg import square_root, symmetric, whitener
from steinppl.solve.priors import prior_penalty, without_prior

_ROUNDS = 25
"""The most rounds. Three or four are usual."""
_EXACTLY, _NEARLY = 1e-6, 1.0
"""The squared length of the last step, in standard errors for each parameter, if gaps are summed
out and if they are drawn. The step is taken, and leaves an error of second order."""
_CHANCE = 4.0
"""A step may be longer by so many times the squared length that the draws' noise alone gives it."""
_LEAST_SEEN = 1e-3
"""Chance can make the missing share of the information exceed one. This much is always left."""
_COPIES = 5.0
"""About how many arrays of parameters × completions are held at once."""


def solve_incomplete(imputer: Imputer, operator: Operator) -> Fit:
    """The root of Σψ̄ = 0. Its rows have one completion each, for the checks to read.

    It starts from the placeholders, with few draws until the estimate is near its final value.
    """
    problem, parameters = imputer.problem, imputer.problem.model.parameters
    fit = _solve(operator, problem.with_design(imputer.design))
    # If that fails, the placeholders may be at fault, so the rounds start afresh.
    point = fit.point if fit.search.ended else advance(parameters, fit.search.start)
    unknown, detour = _links_never_seen(problem, point)
    if unknown and not detour:
        return _unfinished(replace(fit, refusal=FitError(unknown)))
    draws = ROUGH_DRAWS
    for count in range(1, _ROUNDS + 1):
        stage("filling gaps")
        completed = imputer.complete(point.theta[0], draws)
        fit = _solve(operator, completed.problem, point)
        if not fit.search.ended:
            return _unfinished(fit)
        # Far from the answer J̄ is unreliable, so the first steps are lengthened by less.
        step = _NewtonStep.of(completed, fit, point, most=2.0**count)
        point = advance(parameters, fit.point.theta, step.beyond[None])
        tolerance = (
            parameters.free * (_EXACTLY if imputer.exact else _NEARLY) + _CHANCE * step.noise
        )
        settled = step.length < tolerance
        if settled and (imputer.exact or draws == imputer.draws):
            break
        draws = imputer.draws if settled else draws
    mixed = not problem.table.anywhere(not imputer.chains.mixed)
    function = fit.equations.function
    terms = functools.partial(function.of_each_row, fit.point, len(completed.origin))
    # Between items that never meet, the likeliest values would make up an empty cell.
    filled = completed.one_each(problem, point.theta[0], detour)
    equations = Equations(
        step.jacobian,
        step.variance,
        lambda: completed.by_row(terms()),
        floor=step.variance,
        leftover=functools.partial(seen_features, completed, filled, function, step.jacobian),
    )
    return replace(
        fit,
        problem=filled,
        point=point,
        equations=equations,
        objective=fit.objective and seen_objective(completed, fit.objective, function),
        refusal=refusal(problem, step.unseen, settled),
        warnings=list(warnings_of_gaps(problem, step.unseen, mixed)),
    )


def _unfinished(fit: Fit) -> Fit:
    """A fit that is only for the checks to explain. Its rows are not those of the data."""
    return replace(fit, equations=replace(fit.equations, terms=None, leftover=None))


def _links_never_seen(problem: Problem, point: Point) -> tuple[str, bool]:
    """What is to be said of any, and whether other items could still determine them."""
    free = without_prior(problem.model, point)
    if not (free.any() and (overlap := Overlap.of(problem, point.theta[0], free.sum()))):
        return "", False
    unknown = overlap.never_seen(overlap.lost_jointly(point.tangent[0][:, free]))
    if not unknown.any():
        return "", False
    return never_together(overlap, unknown), overlap.has_detour(unknown)


def _solve(operator: Operator, problem: Problem, start: Point | None = None) -> Fit:
    """The `start` keeps a mixture's components in the same order from round to round."""
    if start is not None and not problem.structure.convex:
        problem = replace(problem, traced=replace(problem.traced, init=start.theta[0]))
    fit = operator.solve(problem)
    if not (fit.search.ended or fit.conclusive):
        fit = operator.more_thorough(failed=True).solve(problem)
    # No later search would be longer, and completions prove nothing of the values that are seen.
    return replace(fit, conclusive=True, proved=None)


class _NewtonStep(NamedTuple):
    beyond: Vector
    """The part of the step that goes on from the root for the completed rows."""
    length: float
    """The whole step's squared length, in standard errors."""
    noise: float
    """The mean of that length at the solution, which is due to the draws."""
    jacobian: Matrices
    variance: Matrices
    unseen: Vector
    """For each parameter, the share of its precision that the gaps take away."""

    @classmethod
    def of(cls, completed: Completed, fit: Fit, start: Point, most: float) -> "_NewtonStep":
        """From `start`, where the rows were completed. It is at `most` so many times EM's step."""
        point = fit.point
        lost, within, noise = _conditional_moments(completed, fit)
        prior = prior_penalty(completed.problem.model)(point).hessian
        whole = symmetric(fit.equations.slope + prior)
        white, identity = whitener(whole)[0], np.eye(len(lost))
        # In units where complete rows have an information of one, these are the missing shares.
        fraction = white.T @ lost @ white
        shares, axes = np.linalg.eigh(np.nan_to_num(symmetric(fraction)))
        kept = identity - fraction + (axes * np.maximum(shares - 1 + 1 / most, 0)) @ axes.T
        change = point.inverse_tangent[0] @ (point.theta - start.theta)[0]
        em = white.T @ whole[0] @ change
        newton, inverse = np.linalg.solve(kept, em), np.linalg.inv(symmetric(kept))
        variances = ((white @ axes) ** 2 / np.maximum(1 - shares, _LEAST_SEEN)).sum(1)
        return cls(
            white @ (newton - em),
            float(newton @ kept @ newton),
            float(np.trace(inverse @ white.T @ noise @ white)),
            fit.equations.slope - lost,
            _at_least(fit.equations.variance - within, noise),
            1 - (white**2).sum(1) / variances,
        )


def _conditional_moments(completed: Completed, fit: Fit) -> tuple[Matrix, Matrix, Matrix]:
    """−Σ Cov(ψ, t | seen); the part of V that averaging over completions removes; and its noise."""
    problem, (weights,) = completed.problem, completed.problem.table.weights
    require_memory(
        _COPIES * len(weights) * problem.model.parameters.size,
        f"Imputing with {problem.model.parameters.free:,} parameters",
        'Use sp.SparseDLE, or missing="drop".',
    )
    terms = completed.departures(fit.equations.function.of_each_row(fit.point, len(weights)))
    lost, weighted = -terms @ completed.weight_slopes(fit.point).T, terms * weights
    sums = lost, weighted @ terms.T, (weighted / (completed.draws - 1)) @ terms.T
    return problem.table.total(sums)


def _at_least(variance: Matrices, floor: Matrix) -> Matrices:
    """V̄ is a difference of two estimates, so chance could take it below the draws' own noise."""
    root = square_root(variance - floor)
    return root @ root.mT + floor
