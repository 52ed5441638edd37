"""The default estimate from rows with gaps that are missing at random.

Given what is seen of a row, ψ̄ = E[ψ | seen] has mean zero whenever ψ has, and needs no normaliser.
The estimate solves Σψ̄ = 0. If ψ is minus the score, so is ψ̄ for the data that are seen, and this
is their MLE. With t = ∇θ log p̄, the slope and the variance of that sum are (after Louis, 1982)

    J̄ = J + Σ Cov(ψ, t | seen)        V̄ = V − Σ Var(ψ | seen)

where J and V are those of complete rows. Each round completes the rows at the last estimate, and
fits them as ordinary weighted rows. That is a step of EM, and J̄ makes it a step of Newton's
method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrices, Matrix, Vector
from steinppl.checks.candidate import Imputed
from steinppl.checks.gaps import never_together
from steinppl.data.evaluate import density_and_slopes, gradient_rows
from steinppl.data.problem import Problem
from steinppl.imputation.completions import ROUGH_DRAWS, Completed, Imputer
from steinppl.imputation.overlap import Overlap
from steinppl.language.points import Point, advance
from steinppl.operators.default import find_root
from steinppl.operators.root import Root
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


class Incomplete(NamedTuple):
    """The solution of Σψ̄ = 0."""

    problem: Problem
    """The rows with one completion each, for the checks to read."""
    root: Root
    """Its point, Jacobian and variance are those of ψ̄."""
    imputed: Imputed | None
    terms: Matrix | None = None
    """ψ̄ at each row, if the rows depend on each other."""


def solve_incomplete(problem: Problem) -> Incomplete:
    """Start from the placeholders, with few draws until the estimate is near its final value."""
    imputer, free = Imputer(problem), problem.model.parameters.free
    root = _fit(replace(problem, gaps=None))
    point, draws = root.minimum.point, ROUGH_DRAWS
    if not root.minimum.converged[0]:  # The placeholders may be at fault, so start afresh.
        point = root.start
    unknown, detour = _links_never_seen(problem, point)
    if unknown and not detour:
        imputed = Imputed(np.zeros(free), True, True, unknown)
        return Incomplete(replace(problem, gaps=None), root, imputed)
    for count in range(1, _ROUNDS + 1):
        stage("filling gaps")
        completed = imputer.complete(point.theta[0], draws)
        root = _fit(completed.problem, point)
        if not root.minimum.converged[0]:
            return Incomplete(completed.problem, root, None)
        # Far from the answer J̄ is unreliable, so the first steps are lengthened by less.
        step = _NewtonStep.of(completed, root, point, most=2.0**count)
        point = advance(problem.model.parameters, root.minimum.point.theta, step.beyond[None])
        tolerance = free * (_EXACTLY if imputer.exact else _NEARLY) + _CHANCE * step.noise
        settled = step.length < tolerance
        if settled and (imputer.exact or draws == imputer.draws):
            break
        draws = imputer.draws if settled else draws
    mixed = not problem.table.anywhere(not imputer.chains.mixed)
    terms, minimum = None, root.minimum._replace(point=point)
    if problem.dependence:
        terms = completed.by_row(
            root.features.of_each_row(root.minimum.point, len(completed.origin))
        )
    root = replace(root, minimum=minimum, jacobian=step.jacobian, variance=step.variance)
    imputed = Imputed(step.unseen, settled, mixed)
    # Between items that never meet, the likeliest values would make up an empty cell.
    return Incomplete(completed.one_each(problem, point.theta[0], detour), root, imputed, terms)


def _links_never_seen(problem: Problem, point: Point) -> tuple[str, bool]:
    """What is to be said of any, and whether other items could still determine them."""
    free = without_prior(problem.model, point)
    if not (free.any() and (overlap := Overlap.of(problem, point.theta[0], free.sum()))):
        return "", False
    unknown = overlap.never_seen(overlap.lost_jointly(point.tangent[0][:, free]))
    if not unknown.any():
        return "", False
    return never_together(overlap, unknown), overlap.has_detour(unknown)


def _fit(problem: Problem, start: Point | None = None) -> Root:
    """The `start` keeps a mixture's components in the same order from round to round."""
    if start is not None and not problem.structure.convex:
        problem = replace(problem, traced=replace(problem.traced, init=start.theta[0]))
    root = find_root(problem)
    if root.minimum.converged[0] or root.conclusive:
        return root
    return find_root(problem, thorough=True, level=1)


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
    def of(cls, completed: Completed, root: Root, start: Point, most: float) -> "_NewtonStep":
        """From `start`, where the rows were completed. It is at `most` so many times EM's step."""
        point = root.minimum.point
        lost, within, noise = _conditional_moments(completed, root)
        prior = prior_penalty(completed.problem.model)(point).hessian
        whole = symmetric(root.jacobian + prior)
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
            root.jacobian - lost,
            _at_least(root.variance - within, noise),
            1 - (white**2).sum(1) / variances,
        )


def _conditional_moments(completed: Completed, root: Root) -> tuple[Matrix, Matrix, Matrix]:
    """−Σ Cov(ψ, t | seen); the part of V that averaging over completions removes; and its noise."""
    problem, point = completed.problem, root.minimum.point
    (x,), (z,), (weights,) = problem.table.x, problem.table.z, problem.table.weights
    require_memory(
        _COPIES * len(x) * problem.model.parameters.size,
        f"Imputing with {problem.model.parameters.free:,} parameters",
        'Use sp.SparseDLE, or missing="drop".',
    )
    terms = completed.departures(root.features.of_each_row(point, len(x)))
    slopes = density_and_slopes(problem.model, point, gradient_rows(problem.model, x, z))[1:]
    # A covariance of m draws about their own mean is too small by one part in m.
    short = 1 / (completed.draws - 1)
    lost = -(terms * weights * (1 + short)) @ completed.departures(np.nan_to_num(slopes)).T
    sums = lost, (terms * weights) @ terms.T, (terms * weights * short) @ terms.T
    return problem.table.total(sums)


def _at_least(variance: Matrices, floor: Matrix) -> Matrices:
    """V̄ is a difference of two estimates, so chance could take it below the draws' own noise."""
    root = square_root(variance - floor)
    return root @ root.mT + floor
