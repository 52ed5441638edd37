"""The ending that DLE's rivals share: a sandwich covariance, priors, and the checks."""

from collections.abc import Iterable

import numpy as np

from steinppl.arrays import ByRow, Matrices
from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.dependence.variance import allow_for_dependence, side_by_side
from steinppl.language.points import Point
from steinppl.posterior.estimate import Estimate
from steinppl.solve.covariance import godambe_information, rows_variance
from steinppl.solve.linalg import inverse
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import prior_penalty, times_prior

_ASSUMES = Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.SANDWICH | Assumes.GAUSSIAN


def sandwich_estimate(
    problem: Problem,
    found: Minimum,
    start: Point,
    hessian: Matrices,
    terms: Iterable[tuple[Matrices, ByRow]],
    assumes: Assumes,
) -> Estimate:
    """The estimate at the minimum of a loss, whose gradient is the weighted sum of `terms`.

    A loss is no log likelihood, so a prior cannot be added to it. The prior multiplies the Gaussian
    instead. `assumes` is what the engine rests on besides a sandwich.
    """
    model, table, dependent = problem.model, problem.table, None
    if problem.dependence and found.converged[0]:
        (values, weights), rows = side_by_side(terms), len(problem.rows)
        dependent = allow_for_dependence(problem, values[:, :rows], hessian)
        # Any further terms are of padding, or of noise that the engine drew.
        others = [(values[None, :, rows:], weights[None, rows:])]
        variance = dependent.variance + rows_variance(others, table)
    else:
        variance = rows_variance(terms, table)
    information, point = godambe_information(hessian, variance), found.point
    search = Search.of(found, start, information + prior_penalty(model)(point).hessian)
    if problem.structure.outputs.priors and search.converged.all():
        mode = times_prior(model, point, information, np.zeros(information.shape[:2]))
        point, search = mode.point, Search.of(mode, start, mode.quadratic.hessian)
    warnings, counts = (dependent.warnings, dependent.found) if dependent else ((), {})
    review(Candidate(problem, point, assumes | _ASSUMES, search, warnings=warnings))
    return Estimate(point, inverse(search.precision), dependence=counts)
