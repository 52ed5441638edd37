"""The default features: one for each parameter, made to be as near to the score as can be.

With as many features as parameters the dual's δ is zero, and the estimate solves Σψ = 0. Since ψ
stands for minus the score, a prior adds its gradient to that sum.

If long steps move the whole row, their feature is the score, and nothing more is needed. A wide row
moves along one line at a time, and its score is also sought in a dictionary of local features.
"""

import functools
from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices
from steinppl.checks.candidate import ASSUMES, Assumes, Candidate
from steinppl.checks.smoothness import jumps_and_kinks, may_be_rough
from steinppl.data.problem import Problem
from steinppl.data.thinning import Thinned, thinned
from steinppl.dle.learning import learn, learn_and_solve
from steinppl.dle.pilot import Pilot
from steinppl.dle.root import EstimatingFunction, Root, Tested, solve_with_prior
from steinppl.language.points import Point
from steinppl.progress import stage
from steinppl.solve.covariance import Expected, compare, moderate, rows_noise, rows_variance
from steinppl.solve.dual import saddle_point
from steinppl.solve.linalg import apply, dot, inverse, symmetric, whitener
from steinppl.solve.moment_matching import Moments, match_moments
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.solve.stopping import Stopping
from steinppl.steps import variance as variances
from steinppl.steps.exploring import is_exponential_family
from steinppl.steps.fitting import LongFit, choose_sweeps, climb, fit_long_steps, moves_whole_row
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout
from steinppl.steps.sweeps import DistinctRows

_NARROW = 2
"""The most free coordinates on which long steps cost no more than the dictionary does."""
_LOCAL_SHARE = 0.8
"""The dictionary is used in each direction where it has this share of the long steps' information.
It usually has more, and across a valley or for a rare event it has next to none."""
_ROWS_PER_PARAMETER = 5
"""With fewer rows than this, the dictionary's regression would fit mostly noise."""
_FEW = 4
"""Fewer parameters than this count as so many, since one distance alone can be long by chance."""
_RARE = 1.0
"""A relative variance of the rows' own V that shows a direction to rest on one or two events."""
_AGREEMENT = 3.0
"""The squared distance per parameter, in standard errors, by which the two may differ."""
_UNLIKE = 1.5
"""A sample stands for all rows if in no direction its information is off by more than this factor.
A rare level of a covariate would be."""
_LONG = ASSUMES & ~(Assumes.NEIGHBOURS | Assumes.SANDWICH)


def find_root(problem: Problem, thorough: bool = False, level: int = 0) -> Root:
    """Solve by long steps, unless the row is wide and local features are known to be enough.

    The search for the best optimum may be `thorough`, and may use finer steps, of some `level`.
    """
    structure, sample = problem.structure, thinned(problem)
    layout, pilot = Layout(DistinctRows.of(sample.problem)), Pilot.standardised(sample.problem)
    many = len(layout.data.kinds) > _NARROW and structure.convex and not structure.discrete.any()
    wide = many or not moves_whole_row(layout, problem.table.count[0])
    local = wide and not problem.is_network
    if local and (root := _from_dictionary(problem, sample, layout, pilot)):
        return root
    if sample.rows is not None:
        layout, pilot = Layout(DistinctRows.of(problem)), Pilot.standardised(problem)
        if local and (root := _from_dictionary(problem, Thinned(problem), layout, pilot)):
            return root
    # Score matching starts an exponential family in closed form, but takes a second to compile. So
    # it is used at once only for a wide row, or where natural parameters of zero make the density
    # flat and far from proper. Otherwise it is what a second, thorough attempt has left to try,
    # as it is for a network, whose every parameter it would treat in every move.
    flat = "real" in structure.parameters.kinds and not structure.periodic
    matched = structure.convex and not structure.discrete.all()
    starts = (
        [pilot.start]
        if matched and (thorough or ((flat or wide) and not problem.is_network))
        else []
    )
    long = fit_long_steps(layout, LongSteps(choose_sweeps(layout), level), thorough, starts)
    stage("standard errors")
    root = (_from_whole_orbits if long.steps.complete else _from_lines)(layout, long)
    conclusive = long.explored.conclusive and (bool(starts) or not matched)
    root = replace(root, settled=long.settled, rugged=long.explored.rugged)
    return replace(root, conclusive=conclusive, finite=long.finite)


def _neighbours_suffice(pilot: Pilot, layout: Layout) -> bool:
    """Whether this is an exponential family with plenty of rows, and no counts.

    Along a two-valued item the neighbour is the longest step, but a prior needs the model's rates.
    """
    problem, structure = pilot.problem, pilot.problem.structure
    counts = structure.discrete & (bool(structure.outputs.priors) | ~structure.binary)
    if counts.any() or not _enough_rows(problem) or not pilot.minimum.converged[0]:
        return False
    point = pilot.minimum.point
    linear = structure.convex or is_exponential_family(LongSteps(choose_sweeps(layout), 0), point)
    return linear and _smooth(problem, point)


def _from_dictionary(
    problem: Problem, sample: Thinned, layout: Layout, pilot: Pilot
) -> Root | None:
    """The root for local features alone, or None if they fail or rest on a few rare events.

    They are learnt from the `sample`, which the layout and the pilot are of, and used on all rows.
    """
    table, parameters = problem.table, problem.model.parameters
    stage("searching")
    if not _neighbours_suffice(pilot, layout):
        return None
    stage("learning features")
    learnt, _, matched = learn_and_solve(pilot, pilot.minimum.point, pilot.minimum.details)
    mixing = learnt.as_score(matched.point)
    information = symmetric(mixing @ matched.details.jacobian)
    conditions, jacobian = learnt.conditions(mixing, problem), mixing @ matched.details.jacobian
    if sample.rows is not None:
        first = Moments.of(conditions, matched.point)
        if not _alike(information / pilot.problem.table.count, first.jacobian / table.count):
            return None
        matched = match_moments(conditions, parameters, matched.point, first, Stopping.tolerance)
        information, jacobian = symmetric(matched.details.jacobian), matched.details.jacobian
    features, priors = EstimatingFunction(conditions), bool(problem.structure.outputs.priors)

    def refit(start: Point, penalty: Penalty) -> Minimum:
        if priors:
            return solve_with_prior(features, problem, information, start, penalty)
        return saddle_point(conditions, parameters, start, penalty)

    found: Minimum = refit(matched.point, no_penalty) if priors else matched
    jacobian, point = found.details if priors else jacobian, found.point
    stage("standard errors")
    # A score's variance is also its slope, and the slope is by far the steadier of the two.
    terms = functools.partial(conditions.terms, point.theta, np.zeros((1, conditions.size)))
    noise = rows_noise(symmetric(jacobian), terms(), table.team)
    expected = Expected(symmetric(jacobian), noise, table.count)
    rare = problem.structure.discrete.any() and compare(noise, expected)[1].max() > _RARE
    if rare or not (matched.converged[0] and found.converged[0]):
        return None
    variance = moderate(rows_variance(terms(), table.team, centred=priors), expected)
    rows = layout.data.first if sample.rows is None else sample.rows[layout.data.first]
    tested = Tested(layout, features.terms(point, rows), sample.rows)
    return Root(
        features, found, pilot.start, jacobian, variance, tested, refit, ASSUMES, not priors
    )


def _alike(information: Matrices, jacobian: Matrices) -> bool:
    root = whitener(information)
    ratios = np.linalg.svd(np.nan_to_num(root.mT @ jacobian @ root), compute_uv=False)
    return bool((np.abs(np.log(ratios)) < np.log(_UNLIKE)).all())


def _from_likelihood(
    layout: Layout, long: LongFit, slope: Matrices, spread: variances.Variance
) -> Root:
    """The root at which the long steps' own likelihood, times any prior, is greatest."""

    def refit(start: Point, penalty: Penalty) -> Minimum:
        return climb(long.steps, start, penalty=penalty)

    features, tested = EstimatingFunction(None, long.steps), Tested(layout, spread.terms)
    start = long.explored.start
    return Root(features, long.minimum, start, slope, spread.variance, tested, refit, _LONG)


def _from_whole_orbits(layout: Layout, long: LongFit) -> Root:
    point, information = long.minimum.point, long.information
    spread = variances.of_whole_rows(long.steps, point, information)
    return _from_likelihood(layout, long, information, spread)


def _from_lines(layout: Layout, long: LongFit) -> Root:
    """The pseudo-likelihood's root, weighed against any prior, or a better one."""
    problem, point, slope = layout.data.problem, long.minimum.point, long.information
    spread = variances.of_lines(long.steps, point, slope)
    alone, priors = _from_likelihood(layout, long, slope, spread), problem.structure.outputs.priors
    improvable = not problem.is_network and _enough_rows(problem)
    if not (long.minimum.converged[0] and (priors or improvable)):
        return alone
    # With W = H V⁻¹, the variance of Wψ equals its slope, as a score's does.
    weighting = slope @ inverse(spread.variance)
    information = symmetric(weighting @ slope)

    def solved(features: EstimatingFunction, start: Point) -> Root:
        refit = functools.partial(solve_with_prior, features, problem, information)
        found = refit(start, no_penalty)
        terms = features.terms(found.point, layout.data.first)
        jacobian, variance = found.details, symmetric(found.details)
        if features.local:
            rows = [(terms[None], layout.data.weights[None])]
            expected = Expected(
                variance, weighting @ spread.noise @ weighting.mT, problem.table.count
            )
            variance = moderate(rows_variance(rows, problem.table.team, centred=True), expected)
        tested = Tested(layout, terms)
        return Root(features, found, long.explored.start, jacobian, variance, tested, refit, _LONG)

    if priors:
        alone = solved(EstimatingFunction(None, long.steps, weighting), point)
    point = alone.minimum.point
    if not (alone.minimum.converged[0] and improvable and _smooth(problem, point)):
        return alone
    both = solved(_with_dictionary(long.steps, point, weighting, information), point)
    step = apply(np.linalg.pinv(point.tangent), both.minimum.point.theta - point.theta)
    near = dot(step, apply(information, step)) < _AGREEMENT * max(step.size, _FEW)
    return both if both.minimum.converged[0] and near[0] else alone


def _with_dictionary(
    steps: LongSteps, point: Point, weighting: Matrices, information: Matrices
) -> EstimatingFunction:
    """P ψ_local + (1 − P) W ψ_long, where P projects on the directions that the dictionary gets."""
    learnt = learn(Pilot.standardised(steps.data.problem), point)
    mixing, root = learnt.as_score(point), whitener(information)
    explained = root.mT @ mixing @ learnt.moments().variance @ mixing.mT @ root
    shares, axes = np.linalg.eigh(np.nan_to_num(explained))
    chosen = root @ axes * (shares > _LOCAL_SHARE)[:, None]
    local, rest = information @ chosen @ chosen.mT, None if (shares > _LOCAL_SHARE).all() else steps
    return EstimatingFunction(
        learnt.conditions(local @ mixing), rest, weighting - local @ weighting
    )


def _enough_rows(problem: Problem) -> bool:
    return bool(problem.table.count[0] >= _ROWS_PER_PARAMETER * problem.model.parameters.free)


def _smooth(problem: Problem, point: Point) -> bool:
    """Whether the density has no jump and no kink that moves, as local features require."""
    candidate = Candidate(problem, point, ASSUMES)
    rough = may_be_rough(candidate) and any(jumps_and_kinks(candidate))
    return not problem.table.team.sum(np.array(rough))
