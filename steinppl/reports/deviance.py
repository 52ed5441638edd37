"""Twice the rise in a larger model's loss, when it is held to be a smaller one, and its law.

If the loss is a true likelihood, that is χ². Otherwise it is multiplied by the ratio of two Wald
statistics for the same constraints: that from the sandwich, over that from the loss's own curvature
(Pace, Salvan and Sartori, 2011). This makes it χ² again, for any number of constraints.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import stats

from steinppl.arrays import Matrices, Matrix
from steinppl.checks.review import preview, review
from steinppl.data.problem import Problem
from steinppl.engines.base import Solver
from steinppl.engines.dle import DLE
from steinppl.errors import FitError, collecting_warnings
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import estimate
from steinppl.estimate.equations import Objective
from steinppl.estimate.record import Fit
from steinppl.language.points import Point, advance
from steinppl.latent.comparing import loss_on_orbits_of
from steinppl.latent.operator import Laplace
from steinppl.reports.nesting import Nesting, effects_are_nested, locate_smaller, not_nested
from steinppl.reports.student import JointTest, refer
from steinppl.solve.linalg import inverse, mahalanobis, symmetric
from steinppl.solve.priors import gaussian_penalty, tilt
from steinppl.solve.quadratic import no_penalty
from steinppl.solve.stopping import Status

_STIFFNESS = 1e6
"""How much more sharply than the data a spring holds the constraints."""
_NO_RISE = 1e-3
"""Twice a rise in the loss that is within the tolerance of the searches."""


def deviance_test(smaller: Problem, larger: Problem, engine: Solver) -> JointTest:
    preview(larger)
    operator = engine._operator(larger)
    if isinstance(operator, Laplace):
        return _of_multilevel(smaller, larger, operator)
    if DLE()._integrates(smaller):
        raise not_nested("only the smaller one has latent effects")
    count = _constraints(smaller.model.parameters.free, larger.model.parameters.free)
    fit, null = estimate(larger, operator), _quietly(smaller)
    start = advance(larger.model.parameters, fit.search.start)
    nesting = locate_smaller(smaller, null.point, larger, [fit.point, start])
    # Under the smaller model, an estimate runs to its limit half of the time, which is no fault.
    if (fit.failed or fit.cut_off) and count == 1 and nesting.is_reached(start, fit.point):
        return JointTest(0.0, count, 1.0)
    review(replace(fit, assumes=fit.assumes & ~Assumes.WALD & ~Assumes.GAUSSIAN))
    objective = cast(Objective, fit.objective)
    if objective.calibrated:
        statistic = _rise(objective, nesting, objective.origin)
    else:
        statistic = _rise(objective, nesting, fit.point) * _scale(
            nesting, fit.point, fit.covariance, inverse(objective.curvature)
        )
    return _referred(
        statistic,
        count,
        int(nesting.at_limit.sum()),
        fit.design_variance.df if fit.design_variance else np.inf,
    )


def _constraints(smaller: int, larger: int) -> int:
    if smaller >= larger:
        raise not_nested(f"the smaller one has {smaller} parameters, and the larger has {larger}")
    return larger - smaller


def _quietly(problem: Problem) -> Fit:
    """The smaller model's default fit. It may well be wrong, so only its failure is reported."""
    with collecting_warnings():
        fit = estimate(problem, DLE()._operator(problem))
        if fit.failed:
            review(fit)
    return fit


def _on_own_scale(nesting: Nesting) -> Matrix:
    return nesting.constraints @ nesting.point.inverse_tangent[0]


def _rise(objective: Objective, nesting: Nesting, estimate: Point) -> float:
    """From a loss that is tilted to have its minimum at the `estimate`, as in a profile."""
    origin = objective.minimise(objective.origin, no_penalty).point
    lean = (
        no_penalty if estimate is objective.origin else tilt(origin, estimate, objective.curvature)
    )
    floor = objective.minimise(estimate, lean)
    # A constraint's unit changes each contrast by about one, in the sum of their squares.
    stiffness = _STIFFNESS * nesting.constraints.T @ nesting.constraints
    spring = gaussian_penalty(nesting.point, stiffness[None], np.zeros((1, len(stiffness))))
    held = objective.minimise(nesting.point, lambda at: spring(at).plus(lean(at)))
    if held.status[0] not in (Status.CONVERGED, Status.EDGE) and not nesting.at_limit.any():
        raise FitError(
            "The larger model's objective has no minimum within the smaller, as when the features "
            "that you give rule that out altogether. Use sp.hypothesis on the larger fit."
        )
    objective.check(np.r_[estimate.theta, held.point.theta])
    return max(2 * float((held.quadratic.value - floor.quadratic.value)[0]), 0.0)


def _scale(nesting: Nesting, estimate: Point, sandwich: Matrices, own: Matrices) -> float:
    """The two covariances are of a step from the `estimate`."""
    constraints = _on_own_scale(nesting)
    gap, slopes = (
        (estimate.theta - nesting.point.theta) @ constraints.T,
        constraints @ estimate.tangent,
    )
    robust, plain = (
        mahalanobis(gap, symmetric(slopes @ each @ slopes.mT))[0] for each in (sandwich, own)
    )
    return float(robust / plain) if plain > 0 else 1.0


def _referred(statistic: float, count: int, boundaries: int, df: float) -> JointTest:
    """Each parameter on a boundary stays there half of the time, and then adds no df.

    That is exact for one (Self and Liang, 1987), and for several whose estimates are independent.
    """
    test = refer(statistic, count, df)
    if not boundaries:
        return test
    if statistic < _NO_RISE:
        return JointTest(0.0, count, 1.0)
    staying = range(boundaries + 1)
    tails = [refer(statistic, count - k, df).p_value if k < count else 0.0 for k in staying]
    return test._replace(p_value=float(stats.binom.pmf(staying, boundaries, 0.5) @ tails))


def _of_multilevel(smaller: Problem, larger: Problem, operator: Laplace) -> JointTest:
    """The marginal likelihoods, both on the larger model's orbits."""
    outer = [each.given_latents(scales=True).model.parameters.free for each in (smaller, larger)]
    count, boundaries = _constraints(*outer), _scales(larger) - _scales(smaller)
    found, curvature = operator.mode(larger)
    fit = operator.record(larger, found, curvature)
    review(replace(fit, integrated=None))
    null = _quietly(smaller)
    fixed = [_without_effects(problem, each) for problem, each in ((smaller, null), (larger, fit))]
    nesting = locate_smaller(*fixed[0], fixed[1][0], [fixed[1][1]])
    if boundaries < 0 or not effects_are_nested(null, fit, (smaller, larger)):
        raise not_nested("the smaller one has latent effects that the larger lacks")
    statistic = 2 * (loss_on_orbits_of(found, smaller, null) - curvature.estimate.integral.value)
    if not boundaries and count == len(nesting.constraints) and curvature.excess.any():
        kept = np.flatnonzero(
            ~found.position.outer.latents.entries(found.position.outer.latents.held, True)
        )
        covariances = (
            each[np.ix_(kept, kept)][None] for each in (curvature.covariance, curvature.bread)
        )
        statistic *= _scale(nesting, fit.point, *covariances)
    return _referred(max(statistic, 0.0), count, boundaries, np.inf)


def _scales(problem: Problem) -> int:
    """How many entries of its scales are not correlations."""
    if (latents := problem.latents) is None:
        return 0
    return int(np.sum(latents.entries(latents.scales, of_step=True) & ~latents.correlations))


def _without_effects(problem: Problem, fit: Fit) -> tuple[Problem, Point]:
    """The model with every latent value at its prior mean, and the parameters that it has left."""
    return problem.given_latents(
        fit.integrated.outer.point.theta[0] if fit.integrated else None
    ), fit.point
