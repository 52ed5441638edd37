"""A profile and a test of fit for the values that are seen, from those for their completions."""

import functools
from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices
from steinppl.data.problem import Problem
from steinppl.designs.gaps.completions import Completed
from steinppl.estimate.equations import EstimatingFunction, Leftover, Objective
from steinppl.language.points import Point
from steinppl.operators.misfit import Pooling, Tested, leftover_features
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty, Quadratic
from steinppl.steps.placing import Layout


def seen_objective(
    completed: Completed, objective: Objective, function: EstimatingFunction
) -> Objective:
    """The completed rows' objective, less what the completions only seem to say of θ.

    If the objective is minus a log likelihood, that of the values that are seen is lower by

        K(θ) = Σ over rows of log E exp(d) − E d,  with d = log p̄(x; θ) − log p̄(x; θ₀),

    where E is over the row's completions x, made at θ₀. Any other objective is left as it is, and
    the profile scales it to agree with the standard errors.
    """
    if not function.is_likelihood:
        return objective._replace(calibrated=False)
    less = functools.partial(_minus_divergence, completed)

    def minimise(start: Point, penalty: Penalty) -> Minimum:
        return objective.minimise(start, lambda at: less(at).plus(penalty(at)))

    curvature = objective.curvature + less(objective.origin).hessian
    return Objective(minimise, objective.origin, curvature)


def _minus_divergence(completed: Completed, point: Point) -> Quadratic:
    """−K. Its Hessian is minus the variance of t over the completions, as reweighed to `point`."""
    found, table, owner = (
        completed.density_and_slopes(point),
        completed.problem.table,
        completed.owner,
    )
    change = completed.departures(found[:1] - completed.log_density)[0]
    highest = np.full(completed.means.shape[0], -np.inf)
    np.maximum.at(highest, owner, change)
    divergence = (highest + np.log(completed.means @ np.exp(change - highest[owner])))[owner]
    ratios, slopes = np.exp(change - divergence), completed.departures(found[1:])
    (weights,), moved = table.weights, (completed.means @ (slopes * ratios).T)[owner].T
    sums = weights @ divergence, moved @ weights, ((slopes - moved) * ratios * weights) @ slopes.T
    return Quadratic.of_likelihood(*(-np.asarray(each)[None] for each in table.total(sums)))


def seen_features(
    completed: Completed, problem: Problem, function: EstimatingFunction, slope: Matrices
) -> Leftover:
    """The default features of the test of fit, each averaged over a row's completions.

    They are read where the completions were made, since only there is their mean zero. The `slope`
    is J̄, and `problem` has the data's own rows.
    """
    filled, first = completed.problem, np.unique(completed.owner, return_index=True)[1]
    weights = np.bincount(completed.owner, filled.table.weights[0])
    table = replace(filled.table.rows(first), weights=weights[None])
    sets = replace(filled, table=table, positions=filled.rows[first])
    pooling = Pooling(sets, completed.means, completed.weight_slopes(completed.point))
    layout = Layout(function.steps.data) if function.steps else Layout.of(filled)
    terms = function.terms(completed.point, layout.data.first)
    rows = completed.origin[first]
    return leftover_features(
        Tested(problem, completed.point, slope, function, layout, terms, rows, pooling)
    )
