"""The default features: one for each parameter, made to be as near to the score as can be.

With as many features as parameters the dual's δ is zero, and the estimate solves Σψ = 0. Since ψ
stands for minus the score, a prior adds its gradient to that sum.

If long steps move the whole row, their feature is the score, and nothing more is needed. A wide row
moves along one line at a time, and its score is also sought in a dictionary of local features.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrices, Matrix, Vector
from steinppl.checks.candidate import ASSUMES, Assumes, Candidate
from steinppl.checks.smoothness import jumps_and_kinks, may_be_rough
from steinppl.data.problem import Problem
from steinppl.dle.learning import learn, learn_and_solve
from steinppl.dle.pilot import Pilot
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions
from steinppl.solve.covariance import Expected, compare, rows_noise, rows_variance
from steinppl.solve.dual import saddle_point
from steinppl.solve.linalg import apply, dot, inverse, mahalanobis, whitener
from steinppl.solve.moment_matching import Moments
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty
from steinppl.solve.stopping import Stopping
from steinppl.steps.exploring import is_exponential_family
from steinppl.steps.fitting import LongFit, choose_sweeps, climb, fit_long_steps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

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
_MOST_LEVERAGE = 0.75
"""A row's squared term is divided by one less its leverage (HC2), up to this leverage.
Beyond it the term is mostly noise, which would be multiplied more than fourfold."""
_NEARLY = 0.01
"""A squared distance per parameter that is accepted where the search can get no nearer."""
_STOPPING = Stopping(tolerance=1e-12, limit=40, shortest=1e-3)
"""The search starts within a standard error or so, so a much shortened step is noise."""
_LONG = ASSUMES & ~(Assumes.NEIGHBOURS | Assumes.SANDWICH)


class EstimatingFunction(NamedTuple):
    """ψ(θ), as local features plus a matrix times the long steps' own. Either may be absent."""

    local: Conditions | None
    steps: LongSteps | None = None
    weighting: Matrices = np.zeros((1, 0, 0))

    def terms(self, layout: Layout, point: Point) -> Matrix:
        """ψ at each distinct row."""
        total = self.weighting[0] @ self.steps.terms(point) if self.steps else 0.0
        if self.local:
            blocks = self.local.terms(point.theta, np.zeros((1, self.local.size)))
            total = total + np.concatenate([u[0] for u, _ in blocks], 1)[:, layout.data.first]
        return np.asarray(total)


@dataclass(frozen=True)
class Root:
    """The solution of Σψ = 0."""

    features: EstimatingFunction
    minimum: Minimum
    start: Point
    jacobian: Matrices
    expected: Expected
    leverage: Vector | float
    refit: Callable[[Point, Penalty], Minimum]
    """Minimises the objective again, plus a penalty."""
    assumes: Assumes
    empirical: bool = False
    """Whether that objective is the paper's nℓ."""
    settled: bool = True
    rugged: bool = False
    conclusive: bool = True
    """Whether there can be no better optimum, or none that a longer search would find."""


def find_root(layout: Layout, thorough: bool = False, level: int = 0) -> Root:
    """Solve by long steps, unless the row is wide and local features are known to be enough.

    The search for the best optimum may be `thorough`, and may use finer steps, of some `level`.
    """
    problem, structure = layout.data.problem, layout.data.problem.structure
    steps, pilot = LongSteps(choose_sweeps(layout), level), Pilot.standardised(problem)
    many = len(layout.data.kinds) > _NARROW and structure.convex and not structure.discrete.any()
    wide = many or not steps.complete
    if wide and _neighbours_suffice(pilot, steps) and (root := _from_dictionary(layout, pilot)):
        return root
    # Score matching starts an exponential family in closed form, but takes a second to compile. So
    # it is used at once only for a wide row, or where natural parameters of zero make the density
    # flat and far from proper. Otherwise it is what a second, thorough attempt has left to try.
    flat = "real" in structure.parameters.kinds and not structure.periodic
    matched = structure.convex and not structure.discrete.all()
    starts = [pilot.start] if matched and (flat or wide or thorough) else []
    long = fit_long_steps(layout, steps, thorough, starts)
    root = _from_whole_orbits(long) if steps.complete else _from_both(long)
    conclusive = long.explored.conclusive and (bool(starts) or not matched)
    return replace(root, settled=long.settled, rugged=long.explored.rugged, conclusive=conclusive)


def _neighbours_suffice(pilot: Pilot, steps: LongSteps) -> bool:
    """Whether this is an exponential family with plenty of rows, and no counts.

    Along a two-valued item the neighbour is the longest step, but a prior needs the model's rates.
    """
    problem, structure = pilot.problem, pilot.problem.structure
    counts = structure.discrete & (bool(structure.outputs.priors) | ~structure.binary)
    if counts.any() or not _enough_rows(problem) or not pilot.minimum.converged[0]:
        return False
    point = pilot.minimum.point
    return (structure.convex or is_exponential_family(steps, point)) and _smooth(problem, point)


def _from_dictionary(layout: Layout, pilot: Pilot) -> Root | None:
    """The root for local features alone, or None if they fail or rest on a few rare events."""
    problem, table, parameters = pilot.problem, pilot.problem.table, pilot.problem.model.parameters
    learnt, _, matched = learn_and_solve(pilot, pilot.minimum.point, pilot.minimum.details)
    mixing = learnt.as_score(matched.point)
    conditions, jacobian = learnt.conditions(mixing), mixing @ matched.details.jacobian
    features, priors = EstimatingFunction(conditions), bool(problem.structure.outputs.priors)
    information = _symmetric(jacobian)

    def refit(start: Point, penalty: Penalty) -> Minimum:
        if priors:
            return _solve(features, problem, start, information, penalty)
        return saddle_point(conditions, parameters, start, penalty)

    found: Minimum = refit(matched.point, no_penalty) if priors else matched
    jacobian = found.details if priors else jacobian
    # A score's variance is also its slope, and the slope is by far the steadier of the two.
    variance, terms = _symmetric(jacobian), features.terms(layout, found.point)[None]
    noise = rows_noise(variance, terms, layout.data.weights[None], table.team)
    expected = Expected(variance, noise, table.count)
    rare = problem.structure.discrete.any() and compare(noise, expected)[1].max() > _RARE
    if rare or not (matched.converged[0] and found.converged[0]):
        return None
    return Root(features, found, pilot.start, jacobian, expected, 0.0, refit, ASSUMES, not priors)


def _symmetric(matrix: Matrices) -> Matrices:
    return (matrix + matrix.mT) / 2


def _from_whole_orbits(long: LongFit) -> Root:
    steps, point = long.steps, long.minimum.point
    information = steps.expand(point, damped=False).hessian
    noise, leverage, _ = steps.noise_and_leverage(point, information)
    return Root(
        EstimatingFunction(None, steps, np.eye(information.shape[-1])[None]),
        long.minimum,
        long.explored.start,
        information,
        Expected(information, noise, steps.data.problem.table.count),
        np.minimum(leverage, _MOST_LEVERAGE),
        lambda start, penalty: climb(steps, start, penalty=penalty),
        _LONG,
    )


def _from_both(long: LongFit) -> Root:
    """The long steps' features scaled to act as a score, or the dictionary's where it is better."""
    steps, point, problem = long.steps, long.minimum.point, long.steps.data.problem
    slope, count = steps.expand(point, damped=False).hessian, problem.table.count
    noise, _, repeats = steps.noise_and_leverage(point, slope)
    # A rare event is counted once by each sweep that can reach it. The rows show any other overlap.
    overlap = np.sqrt(np.outer(repeats, repeats))
    counted = Expected(overlap * slope, overlap * noise, count)
    seen = rows_variance([(steps.terms(point)[None], steps.data.weights[None])], problem.table.team)
    directions, ratios, doubt = compare(seen, counted)
    ratios = ratios + (1 - ratios) * np.minimum(doubt, 1)
    # With W = H V⁻¹, the variance of Wψ equals its slope, as a score's does.
    weighting = slope @ inverse((directions * ratios[:, None]) @ directions.mT)
    information, noise = _symmetric(weighting @ slope), weighting @ counted.noise @ weighting.mT

    def solved(features: EstimatingFunction, start: Point) -> Root:
        def refit(start: Point, penalty: Penalty) -> Minimum[Matrices]:
            return _solve(features, problem, start, information, penalty)

        needless = not (features.local or problem.structure.outputs.priors)
        found = (
            long.minimum if needless or not long.minimum.converged[0] else refit(start, no_penalty)
        )
        jacobian = information if found.details is None else found.details
        expected = Expected(_symmetric(jacobian), noise, count)
        return Root(features, found, long.explored.start, jacobian, expected, 0.0, refit, _LONG)

    alone = solved(EstimatingFunction(None, steps, weighting), point)
    if not (alone.minimum.converged[0] and _enough_rows(problem) and _smooth(problem, point)):
        return alone
    point = alone.minimum.point
    learnt = learn(Pilot.standardised(problem), point)
    mixing, root = learnt.as_score(point), whitener(information)
    explained = root.mT @ mixing @ learnt.moments().variance @ mixing.mT @ root
    shares, axes = np.linalg.eigh(np.nan_to_num(explained))
    chosen = root @ axes * (shares > _LOCAL_SHARE)[:, None]
    # P projects on the chosen directions, and the features are P ψ_local + (1 − P) W ψ_long.
    local = information @ chosen @ chosen.mT
    rest = None if (shares > _LOCAL_SHARE).all() else steps
    features = EstimatingFunction(
        learnt.conditions(local @ mixing), rest, weighting - local @ weighting
    )
    both = solved(features, point)
    step = apply(np.linalg.pinv(point.tangent), both.minimum.point.theta - point.theta)
    near = dot(step, apply(information, step)) < _AGREEMENT * max(step.size, _FEW)
    return both if both.minimum.converged[0] and near[0] else alone


def _enough_rows(problem: Problem) -> bool:
    return bool(problem.table.count[0] >= _ROWS_PER_PARAMETER * problem.model.parameters.free)


def _smooth(problem: Problem, point: Point) -> bool:
    """Whether the density has no jump and no kink that moves, as local features require."""
    candidate = Candidate(problem, point, ASSUMES)
    rough = may_be_rough(candidate) and any(jumps_and_kinks(candidate))
    return not problem.table.team.sum(np.array(rough))


def _solve(
    features: EstimatingFunction,
    problem: Problem,
    start: Point,
    information: Matrices,
    penalty: Penalty,
) -> Minimum[Matrices]:
    """Minimise the squared length of Σψ less the log prior's gradient. The details are ∇θ Σψ."""
    prior = prior_penalty(problem.model)
    precision = information + prior(start).hessian

    def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
        total, slope, added = np.zeros(precision.shape[:2]), np.zeros_like(precision), prior(point)
        if features.steps:
            long = features.steps.expand(point, damped=False)
            total, slope = (
                apply(features.weighting, long.gradient),
                features.weighting @ long.hessian,
            )
        if features.local:
            local = Moments.of(features.local, point)
            total, slope = total + local.total, slope + local.jacobian
        total, whole = total + added.gradient, slope + added.hessian
        weighted = whole.mT @ inverse(precision)
        value = mahalanobis(total, precision) / 2
        here = Quadratic.of_likelihood(value, apply(weighted, total), weighted @ whole)
        return here.plus(penalty(point)), slope

    stopping = replace(_STOPPING, floor=_NEARLY * problem.model.parameters.free)
    return minimise(objective, problem.model.parameters, start, stopping)
