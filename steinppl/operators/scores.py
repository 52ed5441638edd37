"""Equations in which ψ stands for minus the score, so that a prior adds its gradient to Σψ."""

import functools
from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_LONG_STEPS, Assumes
from steinppl.estimate.equations import Equations, EstimatingFunction, Objective
from steinppl.estimate.record import Fit, Search
from steinppl.language.points import Point
from steinppl.operators.misfit import Tested, leftover_features
from steinppl.solve.linalg import apply, whitener
from steinppl.solve.moment_matching import Moments
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty, Quadratic
from steinppl.solve.stopping import Stopping

_NEARLY = 0.01
"""A squared distance per parameter that is accepted where the search can get no nearer."""
_STOPPING = Stopping(tolerance=1e-12, limit=40, shortest=1e-3)
"""The search starts within a standard error or so, so a much shortened step is noise."""


def fit_at_root(
    found: Minimum,
    start: Point,
    variance: Matrices,
    tested: Tested,
    objective: Objective,
    assumes: Assumes = BY_LONG_STEPS,
) -> Fit:
    """The record of a root, whose equations have this `variance` and are `tested` on some rows."""
    problem, function = tested.problem, tested.function
    equations = Equations(
        tested.slope,
        variance,
        functools.partial(function.of_each_row, found.point, len(problem.rows)),
        floor=variance,
        leftover=functools.partial(leftover_features, tested),
        function=function,
    )
    return Fit(problem, found.point, assumes, Search.of(found, start), equations, objective)


def solve_with_prior(
    features: EstimatingFunction,
    problem: Problem,
    information: Matrices,
    start: Point,
    penalty: Penalty,
) -> Minimum[Matrices]:
    """Minimise the squared length of Σψ less the log prior's gradient. The details are ∇θ Σψ."""
    prior = prior_penalty(problem.model)
    root = whitener(information + prior(start).hessian).mT

    def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
        total, slope, added = np.zeros(root.shape[:2]), np.zeros(root.shape), prior(point)
        if features.steps:
            long = features.steps.expand(point, damped=False)
            total = features.weighted(long.gradient[0])[None]
            slope = features.weighted(long.hessian[0])[None]
        if features.local:
            local = Moments.of(features.local, point)
            total, slope = total + local.total, slope + local.jacobian
        residual, whole = apply(root, total + added.gradient), root @ (slope + added.hessian)
        here = Quadratic.of_likelihood(
            (residual**2).sum(1) / 2, apply(whole.mT, residual), whole.mT @ whole
        )
        return here.plus(penalty(point)), slope

    stopping = replace(_STOPPING, floor=_NEARLY * problem.model.parameters.free)
    return minimise(objective, problem.model.parameters, start, stopping)
