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
from steinppl.data.problem import Problem
from steinppl.data.thinning import Thinned, thinned
from steinppl.language.points import Point
from steinppl.operators.dictionary import (
    enough_rows,
    from_neighbours,
    is_smooth,
    like_long_steps,
    suits_dictionary,
)
from steinppl.operators.learning import learn
from steinppl.operators.pilot import Pilot
from steinppl.operators.root import (
    BY_LONG_STEPS,
    EstimatingFunction,
    Root,
    Tested,
    solve_with_prior,
)
from steinppl.progress import stage
from steinppl.solve.covariance import Expected, godambe_information, rows_variance, shrink_to_model
from steinppl.solve.linalg import apply, dot, inverse, symmetric, whitener
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.steps import variance as variances
from steinppl.steps.fitting import LongFit, choose_sweeps, climb, fit_long_steps, moves_whole_row
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout
from steinppl.steps.sweeps import DistinctRows

_NARROW = 2
"""The most free coordinates on which long steps cost no more than the dictionary does."""
_LOCAL_SHARE = 0.8
"""The dictionary is used in each direction where it has this share of the long steps' information.
It usually has more, and across a valley or for a rare event it has next to none."""
_MANY_ROWS = 2**16
"""With so many rows, long steps take longer than compiling the dictionary does."""
_COMPLETIONS = 3
"""With more completions of each row than this, the same holds wherever a row is not narrow."""
_FEW = 4
"""Fewer parameters than this count as so many, since one distance alone can be long by chance."""
_AGREEMENT = 3.0
"""The squared distance per parameter, in standard errors, by which the two may differ."""


def find_root(problem: Problem, thorough: bool = False, level: int = 0) -> Root:
    """Solve by long steps, unless the row is wide and local features are known to be enough.

    The search for the best optimum may be `thorough`, and may use finer steps, of some `level`.
    """
    sample = thinned(problem) if suits_dictionary(problem) else Thinned(problem)
    if sample.rows is not None and not thorough and (root := _from_sample(problem, sample)):
        return root
    layout, pilot = Layout(DistinctRows.of(problem)), _quick_pilot(problem)
    local = suits_dictionary(problem) and _is_wide(layout, problem)
    if local and (root := from_neighbours(problem, Thinned(problem), layout, pilot)):
        return root
    long = _by_long_steps(layout, pilot, thorough, level)
    stage("standard errors")
    return _as_found(
        (_from_whole_orbits if long.steps.complete else _from_lines)(layout, long), long
    )


def pseudo_likelihood(problem: Problem, thorough: bool, level: int) -> tuple[Root, LongSteps]:
    """The root for a field's sites, each given its neighbours. Its variance treats them as rows."""
    layout = Layout(DistinctRows.of(problem))
    long = _by_long_steps(layout, Pilot.standardised(problem), thorough, level)
    information = long.information
    spread = variances.Variance(np.zeros((0, 0)), information, 0 * information)
    return _as_found(_from_likelihood(layout, long, information, spread), long), long.steps


def _quick_pilot(problem: Problem) -> Pilot:
    return replace(Pilot.standardised(problem), thorough=False)


def _as_found(root: Root, long: LongFit) -> Root:
    root = replace(root, settled=long.settled, cut_off=long.cut_off, rugged=long.explored.rugged)
    return replace(root, conclusive=long.explored.conclusive, finite=long.finite)


def _is_wide(layout: Layout, problem: Problem) -> bool:
    """Whether long steps would cost more than the dictionary. In a network they cost less."""
    structure, table = problem.structure, problem.table
    completed = table.total(np.count_nonzero(table.weights)) > _COMPLETIONS * table.count[0]
    many = len(layout.data.kinds) > _NARROW and not structure.discrete.any()
    many = many and (structure.convex or completed)
    return (many or not moves_whole_row(layout, problem.table.count[0])) and not problem.is_network


def _from_sample(problem: Problem, sample: Thinned) -> Root | None:
    """Learn local features from a sample of many rows, if they prove as good as long steps."""
    layout, pilot = Layout(DistinctRows.of(sample.problem)), _quick_pilot(sample.problem)
    if _is_wide(layout, problem) and (root := from_neighbours(problem, sample, layout, pilot)):
        return root
    if problem.table.count[0] < _MANY_ROWS or problem.structure.binary.all():
        return None
    long = _by_long_steps(layout, pilot, False, 0)
    flagged = long.explored.rugged or long.cut_off
    sound = long.minimum.converged[0] and long.settled and not flagged
    return like_long_steps(problem, sample, layout, pilot, long) if sound else None


def _by_long_steps(layout: Layout, pilot: Pilot, thorough: bool, level: int) -> LongFit:
    problem, structure = pilot.problem, pilot.problem.structure
    # Score matching starts an exponential family in closed form, but takes a second to compile. So
    # it is used at once only for a wide row, or where natural parameters of zero make the density
    # flat and far from proper. Otherwise it is what a second, thorough attempt has left to try,
    # as it is for a network, whose every parameter it would treat in every move.
    flat = "real" in structure.parameters.kinds and not structure.periodic
    matched = structure.convex and not structure.discrete.all()
    at_once = (flat and not problem.is_network) or _is_wide(layout, problem)
    starts = [pilot.start] if matched and (thorough or at_once) else []
    long = fit_long_steps(layout, LongSteps(choose_sweeps(layout), level), thorough, starts)
    conclusive = long.explored.conclusive and (bool(starts) or not matched)
    return replace(long, explored=long.explored._replace(conclusive=conclusive))


def _from_likelihood(
    layout: Layout, long: LongFit, slope: Matrices, spread: variances.Variance
) -> Root:
    """The root at which the long steps' own likelihood, times any prior, is greatest."""

    def refit(start: Point, penalty: Penalty) -> Minimum:
        return climb(long.steps, start, penalty=penalty)

    features, tested = EstimatingFunction(None, long.steps), Tested(layout, spread.terms)
    start = long.explored.start
    return Root(features, long.minimum, start, slope, spread.variance, tested, refit, BY_LONG_STEPS)


def _from_whole_orbits(layout: Layout, long: LongFit) -> Root:
    point, information = long.minimum.point, long.information
    spread = variances.of_whole_rows(long.steps, point, information)
    return _from_likelihood(layout, long, information, spread)


def _from_lines(layout: Layout, long: LongFit) -> Root:
    """The pseudo-likelihood's root, weighed against any prior, or a better one."""
    problem, point, slope = layout.data.problem, long.minimum.point, long.information
    spread = variances.of_lines(long.steps, point, slope)
    alone, priors = _from_likelihood(layout, long, slope, spread), problem.structure.outputs.priors
    improvable = suits_dictionary(problem) and enough_rows(problem)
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
            variance = shrink_to_model(rows_variance(rows, problem.table, centred=True), expected)
        tested = Tested(layout, terms)
        return Root(
            features, found, long.explored.start, jacobian, variance, tested, refit, BY_LONG_STEPS
        )

    if priors:
        alone = solved(EstimatingFunction(None, long.steps, weighting), point)
    point = alone.minimum.point
    if not (alone.minimum.converged[0] and improvable and is_smooth(problem, point)):
        return alone
    both = solved(_with_dictionary(long.steps, point, weighting, information), point)
    step = apply(point.inverse_tangent, both.minimum.point.theta - point.theta)
    near = dot(step, apply(information, step)) < _AGREEMENT * max(step.size, _FEW)
    # On few rows, the dictionary's information at the pilot need not be borne out at its own root.
    old, new = (godambe_information(root.jacobian, root.variance) for root in (alone, both))
    as_precise = _LOCAL_SHARE * np.trace(old[0] @ inverse(new)[0]) < step.size
    return both if both.minimum.converged[0] and near[0] and as_precise else alone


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
