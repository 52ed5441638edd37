"""The ending that DLE's rivals share: a sandwich covariance, priors, and the checks."""

from collections.abc import Iterable

import numpy as np

from steinppl.arrays import ByRow, Matrices
from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.posterior.estimate import Estimate
from steinppl.solve.covariance import godambe_information, rows_variance
from steinppl.solve.linalg import apply, dot, inverse
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Quadratic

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
    information, prior = (
        godambe_information(hessian, rows_variance(terms, problem.table.team)),
        prior_penalty(problem.model),
    )
    point, search = found.point, Search.of(found, start, information + prior(found.point).hessian)
    if problem.structure.outputs.priors and search.converged.all():
        back = np.linalg.pinv(point.tangent)
        own = back.mT @ information @ back  # The precision on the parameters' own scale.

        def objective(at: Point, last: object) -> tuple[Quadratic, None]:
            offset = at.theta - found.point.theta
            slope, curvature = apply(own, offset), at.tangent.mT @ own @ at.tangent
            gaussian = Quadratic.of_likelihood(
                dot(offset, slope) / 2, apply(at.tangent.mT, slope), curvature
            )
            return gaussian.plus(prior(at)), None

        mode = minimise(objective, problem.model.parameters, point)
        point, search = mode.point, Search.of(mode, start, mode.quadratic.hessian)
    review(Candidate(problem, point, assumes | _ASSUMES, search))
    return Estimate(point, inverse(search.precision))
