"""The default features from the dictionary alone, where it is known or shown to be enough."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices
from steinppl.checks.smoothness import jumps_and_kinks, may_be_rough
from steinppl.data.problem import Problem
from steinppl.data.thinning import Thinned
from steinppl.estimate.assumptions import BY_LOCAL_FEATURES, BY_LONG_STEPS
from steinppl.estimate.equations import EstimatingFunction, Objective
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.operators.learning import Learnt, learn_and_solve
from steinppl.operators.misfit import Tested
from steinppl.operators.pilot import Pilot
from steinppl.operators.scores import fit_at_root, solve_with_prior
from steinppl.progress import stage
from steinppl.solve.covariance import (
    Expected,
    compare,
    godambe_information,
    rows_noise,
    rows_variance,
    shrink_to_model,
)
from steinppl.solve.dual import saddle_point
from steinppl.solve.linalg import apply, dot, null_entries, symmetric, whitener
from steinppl.solve.moment_matching import Moments, match_moments
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.solve.stopping import Stopping
from steinppl.steps.exploring import is_exponential_family
from steinppl.steps.fitting import LongFit, choose_sweeps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

_ROWS_PER_PARAMETER = 5
"""With fewer rows than this, the dictionary's regression would fit mostly noise."""
_RARE = 1.0
"""A relative variance of the rows' own V that shows a direction to rest on one or two events."""
_UNLIKE = 1.5
"""A sample stands for all rows if in no direction its information is off by more than this factor.
A rare level of a covariate would be."""
_AS_GOOD = 0.98
"""The least squared canonical correlation between the local features and the long steps' own."""
_CHANCE = 10
"""A χ² variable on p degrees of freedom seldom exceeds p by more than this, for a small p."""


def from_neighbours(problem: Problem, sample: Thinned, layout: Layout, pilot: Pilot) -> Fit | None:
    """The root for an exponential family, or None if local features are not enough.

    They are learnt from the `sample`, which the layout and the pilot are of, and used on all rows.
    """
    stage("searching")
    if not _neighbours_suffice(pilot, layout):
        return None
    stage("learning features")
    learnt, _, matched = learn_and_solve(pilot, pilot.minimum.point, pilot.minimum.details)
    return _solve(problem, sample, layout, learnt, matched, pilot.start)


def like_long_steps(
    problem: Problem, sample: Thinned, layout: Layout, pilot: Pilot, long: LongFit
) -> Fit | None:
    """The same for any model, if in the sample the local features explain the `long` steps' own.

    Both must also give the same estimate there, which a wrong model need not.
    """
    point, weights = long.minimum.point, layout.data.weights
    if not is_smooth(sample.problem, point):
        return None
    stage("learning features")
    learnt, conditions, matched = learn_and_solve(pilot, point)
    terms = EstimatingFunction(conditions).terms(point, layout.data.first), long.steps.terms(point)
    both, size = np.concatenate(terms), len(terms[0])
    gram = rows_variance([(both[None], weights[None])], problem.table, centred=True)
    roots = whitener(gram[:, :size, :size]), whitener(gram[:, size:, size:])
    shared = np.nan_to_num(roots[0].mT @ gram[:, :size, size:] @ roots[1])
    missed = problem.table.total(both @ weights)[None]
    missed = apply(roots[1].mT, missed[:, size:]) - apply(shared.mT @ roots[0].mT, missed[:, :size])
    close = np.linalg.svd(shared, compute_uv=False).min() ** 2 > _AS_GOOD
    if not (close and dot(missed, missed)[0] < (1 - _AS_GOOD) * (size + _CHANCE)):
        return None
    fit = _solve(problem, sample, layout, learnt, matched, long.explored.start)
    return fit and replace(fit, assumes=BY_LONG_STEPS, conclusive=long.explored.conclusive)


def _neighbours_suffice(pilot: Pilot, layout: Layout) -> bool:
    """Whether this is an exponential family with plenty of rows, and no counts.

    Along a two-valued item the neighbour is the longest step, but a prior needs the model's rates.
    """
    problem, structure = pilot.problem, pilot.problem.structure
    counts = structure.discrete & (bool(structure.outputs.priors) | ~structure.binary)
    if counts.any() or not enough_rows(problem) or not pilot.minimum.converged[0]:
        return False
    point = pilot.minimum.point
    # A mixture that has lost a component looks like an exponential family, but is singular.
    if not structure.convex and null_entries(pilot.minimum.quadratic.hessian).any():
        return False
    linear = structure.convex or is_exponential_family(LongSteps(choose_sweeps(layout), 0), point)
    return linear and is_smooth(problem, point)


def _solve(
    problem: Problem,
    sample: Thinned,
    layout: Layout,
    learnt: Learnt,
    matched: Minimum[Moments],
    start: Point,
) -> Fit | None:
    """From the sample's root to that of all rows. None if it fails, or rests on a few events."""
    table, parameters = problem.table, problem.model.parameters
    mixing = learnt.as_score(matched.point)
    conditions, jacobian = learnt.conditions(mixing, problem), mixing @ matched.details.jacobian
    if sample.rows is not None:
        first, each = Moments.of(conditions, matched.point), jacobian / sample.problem.table.count
        if not _alike(symmetric(each), first.jacobian / table.count):
            return None
        matched = match_moments(conditions, parameters, matched.point, first, Stopping.tolerance)
        jacobian = matched.details.jacobian
    information = symmetric(jacobian)
    function, priors = EstimatingFunction(conditions), bool(problem.structure.outputs.priors)
    minimise: Callable[[Point, Penalty], Minimum]
    found: Minimum = matched
    if priors:
        minimise = functools.partial(solve_with_prior, function, problem, information)
        found = minimise(matched.point, no_penalty)
        jacobian = found.details
    else:  # The root is also the saddle point of the paper's nℓ, which a profile can follow.
        minimise = functools.partial(saddle_point, conditions, parameters)
    stage("standard errors")
    # A score's variance is also its slope, and the slope is by far the steadier of the two.
    point = found.point
    terms = functools.partial(conditions.terms, point.theta, np.zeros((1, conditions.size)))
    noise = rows_noise(symmetric(jacobian), terms(), table)
    expected = Expected(symmetric(jacobian), noise, table.count)
    rare = problem.structure.discrete.any() and compare(noise, expected)[1].max() > _RARE
    if rare or not (matched.converged[0] and found.converged[0]):
        return None
    seen = rows_variance(terms(), table, centred=priors)
    rows = layout.data.first if sample.rows is None else sample.rows[layout.data.first]
    at_rows = function.terms(point, rows)
    tested = Tested(problem, point, jacobian, function, layout, at_rows, sample.rows)
    curvature = jacobian if priors else godambe_information(jacobian, seen)
    objective = Objective(minimise, point, curvature, calibrated=not priors)
    variance = shrink_to_model(seen, expected)
    return fit_at_root(found, start, variance, tested, objective, BY_LOCAL_FEATURES)


def _alike(information: Matrices, jacobian: Matrices) -> bool:
    root = whitener(information)
    ratios = np.linalg.svd(np.nan_to_num(root.mT @ jacobian @ root), compute_uv=False)
    return bool((np.abs(np.log(ratios)) < np.log(_UNLIKE)).all())


def suits_dictionary(problem: Problem) -> bool:
    """It is too costly for a network, would read categories as if in order, and has no ranges."""
    return not (problem.is_network or problem.structure.levels.any()) and problem.ranges is None


def enough_rows(problem: Problem) -> bool:
    return bool(problem.table.count[0] >= _ROWS_PER_PARAMETER * problem.model.parameters.free)


def is_smooth(problem: Problem, point: Point) -> bool:
    """Whether the density has no jump and no kink that moves, as local features require."""
    fit = Fit(problem, point, BY_LOCAL_FEATURES)
    rough = may_be_rough(fit) and any(jumps_and_kinks(fit))
    return not problem.table.anywhere(rough)
