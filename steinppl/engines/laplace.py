"""Gaussian approximations to the true posterior: where samplers start, and what MLE returns."""

from typing import NamedTuple

import numpy as np

from steinppl.engines.base import Problem
from steinppl.engines.dle import solve
from steinppl.engines.normalizers import Inaccurate, Method
from steinppl.engines.pilot import candidates, default_start
from steinppl.engines.review import check_rows, sample, undetermined
from steinppl.errors import DataError, ModelError
from steinppl.guards.modes import doubt_modes
from steinppl.guards.smoothness import check_smoothness
from steinppl.language.parameters import Parameters
from steinppl.numerics.descent import Descent, Local, Point, Status, advance, descend
from steinppl.numerics.dual import Penalty
from steinppl.numerics.evaluate import density_and_slopes, rows_at
from steinppl.numerics.likelihood import Likelihood, expand
from steinppl.numerics.linalg import inverse, null_entries, square_root
from steinppl.runtime import Array

_REACH = 3.5
"""How many standard deviations out a normaliser is checked."""


class Gaussian(NamedTuple):
    """A point, and the covariance of a step from it if that is known."""

    point: Point
    covariance: Array = None


def probes(parameters: Parameters, around: Gaussian) -> Array:
    """The centre, and then pairs of opposite points far out in the approximation."""
    if around.covariance is None:
        return around.point.theta
    free = parameters.free
    units = np.eye(free) if free <= 4 else np.random.default_rng(0).normal(size=(4, free))
    units = units / np.linalg.norm(units, axis=1, keepdims=True) * np.sqrt(_REACH**2 + free - 1)
    steps = np.r_[0 * units[:1], units, -units] @ square_root(around.covariance)[0].T
    # Straight steps keep to the ridge that an exponential family's likelihood has.
    room = np.where(steps < 0, *parameters.reach) / (steps + 1e-300)
    steps = steps * np.minimum(0.9 * np.abs(room).min(1, keepdims=True), 1)
    return advance(parameters, np.repeat(around.point.theta, len(steps), 0), steps).theta


def first_guess(problem: Problem) -> Gaussian:
    """The DLE fit where there is one, and otherwise any point where the density is finite."""
    guess = Gaussian(default_start(problem, given=True))
    try:
        solution = solve(problem.without_rows(), None)
        if solution.status[0] == Status.CONVERGED:
            guess = Gaussian(solution.result.point)
            theta, rows = guess.point.theta[0], sample(problem)
            check_smoothness(problem.model, theta, *rows[:2])
            if not (solution.strained or doubt_modes(problem.model, theta, *rows)):
                guess = Gaussian(guess.point, inverse(solution.precision))
        elif solution.status[0] == Status.UNDETERMINED and _inert(problem):
            raise undetermined(problem, solution.precision)
    except (DataError, ModelError):
        pass  # Too few rows or a jump stop DLE, and need not stop a likelihood.
    check_rows(problem, guess.point.theta[0])
    return guess


def _inert(problem: Problem) -> bool:
    """Whether some step changes nothing but the normaliser, and no prior could make up for it."""
    if problem.structure.outputs.priors:
        return False
    (x, z, _), model = sample(problem), problem.model
    space, width = model.space(z), max(problem.structure.width, model.parameters.size)
    others = np.clip(np.roll(x, len(x) // 2, 0), space.limits(0), space.limits(1))
    rows, gram = rows_at(np.stack([x, others]), z, width), 0.0
    for point in candidates(problem):
        slopes = rows.collect(density_and_slopes, model, point)[:, 1:]
        change = np.nan_to_num(slopes[..., : len(x)] - slopes[..., len(x) :])
        gram = gram + change @ change.mT
    return bool(null_entries(gram).any())


def find_mode(
    likelihood: Likelihood, start: Point, penalty: Penalty | None = None, limit: int = 200
) -> Descent:
    """Maximise the likelihood times the prior, less any `penalty`."""

    def objective(point: Point, last: Descent | None, step: Array) -> Local:
        terms = [np.asarray(term)[None] for term in expand(likelihood, point.theta[0])]
        added = penalty(point)[:3] if penalty else (0.0, 0.0, 0.0)
        return Local(*(term + more for term, more in zip(terms, added, strict=True)))

    return descend(objective, likelihood.model.parameters, start, limit=limit)


def settle(method: Method, guess: Gaussian) -> tuple[Likelihood, Descent, Gaussian]:
    """Find the mode, rebuilding the normaliser around it until it is accurate there."""
    parameters, fault = method.model.parameters, None
    for _ in range(6):
        likelihood = method.build(probes(parameters, guess))
        # An inexact normaliser misleads far from its centre, so it is trusted for a few steps.
        mode = find_mode(likelihood, guess.point, limit=200 if method.exact else 12)
        curvature = mode.local.curvature
        known = mode.status[0] == Status.CONVERGED and not null_entries(curvature).any()
        blind, guess = (
            guess.covariance is None,
            Gaussian(mode.point, inverse(curvature) if known else None),
        )
        fault = method.fault(probes(parameters, guess), strict=False)
        if fault is None and not (blind and known and method.exact):
            return likelihood, mode, guess
    raise Inaccurate(fault or "the search for the mode does not settle")
