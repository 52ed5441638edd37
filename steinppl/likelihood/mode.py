"""Gaussian approximations to the true posterior: where samplers start, and what MLE returns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Counts, Matrices, Matrix
from steinppl.checks.growth import require_normaliser
from steinppl.checks.posterior import MANY_OPTIMA
from steinppl.checks.review import review, review_each
from steinppl.data.problem import Problem
from steinppl.errors import DataError, FitError, warn
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import estimate
from steinppl.estimate.record import Fit
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point, advance
from steinppl.likelihood.density import Likelihood, LogLikelihood, expand
from steinppl.likelihood.normalizer import Inaccurate, Method
from steinppl.montecarlo.grids import Improper
from steinppl.operators.default import DefaultFeatures
from steinppl.precision import TINY
from steinppl.solve.linalg import inverse, null_entries, square_root
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty
from steinppl.solve.starts import default_start
from steinppl.solve.stopping import Status, Stopping

_REACH = 3.5
"""How many standard deviations out a normaliser is checked."""
_WORK = 2**25
"""How many evaluations of the density one search may spend: about a second."""
_FEW_STEPS = 12
"""Newton steps that are always allowed. From a DLE estimate, three or four are needed."""
_REBUILDS = 6
"""How often a normaliser is rebuilt around the latest mode before giving up."""
_MOST_DIRECTIONS = 4
"""In how many directions the far ends of a posterior are probed."""
_NEARBY = 1e-4
"""The share of the covariance within which a true minimum must look like a parabola."""


class Gaussian(NamedTuple):
    """A point, and the covariance of a step from it if that is known."""

    point: Point
    covariance: Matrices | None = None


def probes(parameters: Parameters, around: Gaussian) -> Matrix:
    """The centre, and then pairs of opposite points far out in the approximation."""
    if around.covariance is None:
        return around.point.theta
    free = parameters.free
    some = np.random.default_rng(0).normal(size=(_MOST_DIRECTIONS, free))
    units = np.eye(free) if free <= _MOST_DIRECTIONS else some
    units = units / np.linalg.norm(units, axis=1, keepdims=True) * np.sqrt(_REACH**2 + free - 1)
    steps = np.r_[0 * units[:1], units, -units] @ square_root(around.covariance)[0].T
    # Straight steps keep to the ridge that an exponential family's likelihood has.
    room = np.where(steps < 0, *parameters.reach) / (steps + TINY)
    steps = steps * np.minimum(0.9 * np.abs(room).min(1, keepdims=True), 1)
    return advance(parameters, np.repeat(around.point.theta, len(steps), 0), steps).theta


def first_guess(problem: Problem, assumes: Assumes) -> Gaussian:
    """The DLE fit where there is one, and otherwise any point where the density is finite.

    A likelihood is costly, so what the checks can refuse without one is refused here.
    """
    start = default_start(problem, given=True)
    try:
        fit = estimate(problem.as_independent().without_rows(), DefaultFeatures())
        fit = replace(fit, assumes=fit.assumes & ~Assumes.GAUSSIAN)
        start = advance(problem.model.parameters, fit.search.start)
        if fit.search.converged[0]:
            if fit.rugged:  # A likelihood's own search will stay by this optimum.
                warn(MANY_OPTIMA)
            (verdict,) = review_each(replace(fit, rugged=False))
            if not (verdict.error or verdict.warnings):
                # DLE assumes all that a likelihood does, except that it lets a kink move.
                if Assumes.SMOOTH_SCORE in assumes and problem.structure.rough_in_parameters:
                    review(Fit(problem, fit.point, Assumes.SMOOTH_SCORE), warnings=False)
                return Gaussian(fit.point, fit.covariance)
            start = start if isinstance(verdict.error, FitError) else fit.point
            if fit.cut_off:  # A likelihood's search would only end at the same wall.
                require_normaliser(problem, fit.point.theta)
    except DataError:
        pass  # Too few rows stop DLE, and need not stop a likelihood.
    review(Fit(problem, start, assumes), warnings=False)
    return Gaussian(start)


def find_mode(
    likelihood: LogLikelihood,
    start: Point,
    penalty: Penalty = no_penalty,
    limit: int = Stopping.limit,
) -> Minimum[None]:
    """Maximise the likelihood times the prior, less any `penalty`."""
    parameters = likelihood.model.parameters

    def objective(point: Point, last: object = None) -> tuple[Quadratic, None]:
        terms = (np.asarray(term)[None] for term in expand(likelihood, point.theta[0]))
        return Quadratic.of_likelihood(*terms).plus(penalty(point)), None

    def certify(status: Counts, point: Point, here: Quadratic, _: None) -> Counts:
        """The gradient also vanishes on the way to infinity, but there is no parabola there."""
        if status[0] != Status.CONVERGED or null_entries(here.hessian).any():
            return status
        near = probes(parameters, Gaussian(point, _NEARBY * inverse(here.hessian)))[1:]
        values = [objective(advance(parameters, theta[None]))[0].value for theta in near]
        rises, expected = values - here.value, _NEARBY * (_REACH**2 + parameters.free) / 2
        parabolic = 0 < rises.max() < min(2 * rises.min(), 100 * expected)
        return status if parabolic else np.array([Status.STALLED])

    return minimise(objective, parameters, start, Stopping(limit=limit), certify=certify)


def settle(method: Method, guess: Gaussian) -> tuple[Likelihood, Minimum[None], Gaussian]:
    """Find the mode, rebuilding the normaliser around it until it is accurate there."""
    parameters, fault, stalled = method.model.parameters, None, 0
    for _ in range(_REBUILDS):
        likelihood = method.build(probes(parameters, guess))
        # An inexact normaliser misleads far from its centre, so it is trusted for a few steps.
        steps = (
            int(np.clip(_WORK // likelihood.cost, _FEW_STEPS, Stopping.limit))
            if method.exact
            else _FEW_STEPS
        )
        mode = find_mode(likelihood, guess.point, limit=steps)
        curvature = mode.quadratic.hessian
        known = mode.status[0] == Status.CONVERGED and not null_entries(curvature).any()
        blind, guess = (
            guess.covariance is None,
            Gaussian(mode.point, inverse(curvature) if known else None),
        )
        stalled = (stalled + 1) * (method.exact and mode.status[0] != Status.CONVERGED)
        if stalled == 2 and method.error > 1:
            break
        if stalled == 2:  # A finer normaliser will not help a search that is going nowhere.
            return likelihood, mode, guess
        try:
            fault = method.fault(probes(parameters, guess), strict=False)
        except Improper:
            if not stalled:
                raise
            return likelihood, mode, guess
        if fault is None and not (blind and known and method.exact):
            return likelihood, mode, guess
        if fault and method.exact and not (blind or mode.iterations[0]):  # It would be built alike.
            break
    raise Inaccurate(fault or "the search for the mode does not settle")
