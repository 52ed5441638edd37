"""The default features: one for each parameter, made to be as near to the score as can be.

With as many features as parameters the dual's δ is zero, and the estimate solves Σψ = 0. There are
three ways to find such features, and `DefaultFeatures.solve` chooses among them.

1. Long steps that move the whole row (`_from_whole_orbits`). Their ψ is minus the score of a
   conditional likelihood, which tends to the true one.
2. The dictionary of local features alone (`dictionary.py`), for a wide exponential family, or for
   very many rows.
3. Long steps along one line at a time (`_from_lines`), which give a pseudo-likelihood. The
   dictionary then takes over in the directions where it is as good.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Matrices
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.data.thinning import Thinned, thinned
from steinppl.estimate.driver import LARGEST_BATCH, Operator
from steinppl.estimate.equations import EstimatingFunction, Objective
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.operators.dictionary import (
    enough_rows,
    from_neighbours,
    is_smooth,
    like_long_steps,
    suits_dictionary,
)
from steinppl.operators.learning import learn
from steinppl.operators.misfit import Tested
from steinppl.operators.pilot import Pilot
from steinppl.operators.scores import fit_at_root, solve_with_prior
from steinppl.operators.selection import Selection
from steinppl.progress import stage
from steinppl.runtime import require_memory, usable_numbers
from steinppl.solve.covariance import Expected, godambe_information, rows_variance, shrink_to_model
from steinppl.solve.linalg import apply, dot, inverse, symmetric, whitener
from steinppl.solve.quadratic import no_penalty
from steinppl.solve.starts import MANY_PARAMETERS
from steinppl.steps import variance as variances
from steinppl.steps.fitting import LongFit, choose_sweeps, climb, fit_long_steps, moves_whole_row
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.many_rows import last_step, on_all_rows
from steinppl.steps.placing import Layout

_NARROW = 2
"""The most free coordinates on which long steps cost no more than the dictionary does."""
_LOCAL_SHARE = 0.8
"""The dictionary is used in each direction where it has this share of the long steps' information.
It usually has more, and across a valley or for a rare event it has next to none."""
_MANY_ROWS = 2**16
"""With so many rows, long steps take longer than compiling the dictionary does."""
_COMPLETIONS = 3
"""With more completions of each row than this, the same holds wherever a row is not narrow."""
_NETWORK_MATRICES, _NETWORK_TERMS = 14.0, 3.0
"""The square matrices, and the copies of every row's features, that a network's fit may hold at
once. One with no constraint, prior or dependence holds half as many."""
_BATCHED_ROWS = 2**13
"""The rows of all a batch's replicates. With more, their orbits would outgrow a CPU's cache."""
_FEW = 4
"""Fewer parameters than this count as so many, since one distance alone can be long by chance."""
_AGREEMENT = 3.0
"""The squared distance per parameter, in standard errors, by which the two may differ."""


@dataclass(frozen=True)
class DefaultFeatures(Operator):
    thorough: bool = False
    """Whether the search goes on for as long as it may, even after its starts agree."""
    level: int = 0
    """How fine the first long steps are."""

    def more_thorough(self, failed: bool) -> "DefaultFeatures":
        return replace(self, thorough=True, level=int(failed))

    def batch_size(self, problem: Problem) -> int:
        """Rows of one value are batched. A wider row's arithmetic outweighs what that saves."""
        structure, (_, rows, coordinates) = problem.structure, problem.table.x.shape
        narrow = coordinates == 1 and problem.model.parameters.size <= MANY_PARAMETERS
        light = not (structure.factorises or structure.fans_out or problem.latents)
        return min(max(_BATCHED_ROWS // rows, 1), LARGEST_BATCH) if narrow and light else 1

    def solve(self, problem: Problem) -> Fit:
        require_rows_and_memory(problem)
        sample = Thinned(problem) if problem.is_network or self.level else thinned(problem)
        if sample.rows is not None and (fit := self._from_sample(problem, sample)):
            return fit
        layout, pilot = Layout.of(problem), _quick_pilot(problem)
        local = suits_dictionary(problem) and _is_wide(layout, problem)
        if local and (fit := from_neighbours(problem, Thinned(problem), layout, pilot)):
            return fit
        long = by_long_steps(layout, pilot, self.thorough, self.level)
        stage("standard errors")
        fit = (_from_whole_orbits if long.steps.one_sweep else _from_lines)(layout, long)
        return as_searched(fit, long)

    def _from_sample(self, problem: Problem, sample: Thinned) -> Fit | None:
        """Search in a sample of many rows, and read them all only for the last steps."""
        layout, pilot = Layout.of(sample.problem, sample.simple), _quick_pilot(sample.problem)
        suited = sample.simple and suits_dictionary(problem) and not self.thorough
        rows = problem.table.count[0]
        wide = suited and _is_wide(layout, problem)
        if wide and (fit := from_neighbours(problem, sample, layout, pilot)):
            return fit
        local = suited and rows >= _MANY_ROWS and not problem.structure.binary.all()
        if not ((one_sweep := moves_whole_row(layout, rows)) or local):
            return None
        long = by_long_steps(layout, pilot, self.thorough, 0)
        if not (long.minimum.converged[0] and long.settled) or long.explored.rugged or long.cut_off:
            return None
        if not one_sweep:
            return like_long_steps(problem, sample, layout, pilot, long)
        stage("standard errors")
        whole = Layout.of(problem, sample.simple)
        if not (found := on_all_rows(whole, layout, long)):
            return None
        # What the sample's rows alone determine, all the rows do.
        shown = found if problem.structure.outputs.priors else long
        return replace(as_searched(_from_whole_orbits(whole, found), shown), point=last_step(found))


def require_rows_and_memory(problem: Problem) -> None:
    """Refuse a fit that has too few rows, or that would not fit in memory."""
    parameters, remedy = problem.model.parameters, "Use sp.SparseDLE, or fewer parameters."
    what, rows = f"A fit with {parameters.free:,} parameters", problem.table.x.shape[1]
    # It takes work to find that a model is a network, which needs least.
    least, most = (
        _NETWORK_MATRICES * parameters.size**2,
        (usable_numbers() / _NETWORK_MATRICES) ** 0.5,
    )
    require_memory(least, what, f"That is room for {most:,.0f} parameters. {remedy}")
    if problem.is_network:
        needed = least + _NETWORK_TERMS * rows * parameters.size
        require_memory(needed, f"{what} and {rows:,} rows", remedy)
    else:
        Selection.of(None, problem)  # It refuses a dictionary that is too large.
    if problem.structure.outputs.priors:
        require_rows(problem, 1, "parameters")
    else:
        each = " for each variable" * problem.is_network
        require_rows(problem, problem.parameters_per_node, f"parameters{each}")


def _quick_pilot(problem: Problem) -> Pilot:
    return replace(Pilot.standardised(problem), thorough=False)


def as_searched(fit: Fit, long: LongFit) -> Fit:
    """The fit, with what the search noticed on the way."""
    return replace(
        fit,
        coarse=not long.settled,
        cut_off=long.cut_off,
        rugged=long.explored.rugged,
        proved=long.proved,
        conclusive=long.explored.conclusive,
    )


def _is_wide(layout: Layout, problem: Problem) -> bool:
    """Whether long steps would cost more than the dictionary. In a network they cost less."""
    structure, table = problem.structure, problem.table
    completed = table.total(np.count_nonzero(table.weights)) > _COMPLETIONS * table.count[0]
    many = len(layout.data.kinds) > _NARROW and not structure.discrete.any()
    many = many and (structure.convex or completed)
    return (many or not moves_whole_row(layout, problem.table.count[0])) and not problem.is_network


def by_long_steps(layout: Layout, pilot: Pilot, thorough: bool, level: int) -> LongFit:
    problem, structure = pilot.problem, pilot.problem.structure
    # Score matching starts an exponential family in closed form, but takes a second to compile. So
    # it is used at once only for a wide row, or where natural parameters of zero make the density
    # flat and far from proper. Otherwise it is what a second, thorough attempt has left to try,
    # as it is for a network, whose every parameter it would treat in every move.
    flat = "real" in structure.parameters.kinds and not structure.periodic
    matched = structure.convex and not structure.discrete.all()
    at_once = (flat and not problem.is_network) or _is_wide(layout, problem)
    starts = [_matched_start(pilot)] if matched and (thorough or at_once) else []
    long = fit_long_steps(layout, LongSteps(choose_sweeps(layout), level), thorough, starts)
    conclusive = long.explored.conclusive and (bool(starts) or not matched)
    return replace(long, explored=long.explored._replace(conclusive=conclusive))


def _matched_start(pilot: Pilot) -> Point:
    """A batch's are found one at a time, by the compiled code that a single fit has."""
    if (count := len(pilot.problem.table.count)) == 1:
        return pilot.start
    each = [_quick_pilot(pilot.problem.take([k])).start for k in range(count)]
    return Point(*map(np.concatenate, zip(*each, strict=True)))


def _from_likelihood(
    layout: Layout, long: LongFit, slope: Matrices, spread: variances.ScoreVariance
) -> Fit:
    """The root at which the long steps' own likelihood, times any prior, is greatest."""
    point, function = long.minimum.point, EstimatingFunction(None, long.steps)
    tested = Tested(layout.data.problem, point, slope, function, layout, spread.terms)
    tested = tested._replace(root=long.root)
    objective = Objective(functools.partial(climb, long.steps), point, slope)
    return fit_at_root(long.minimum, long.explored.start, spread.variance, tested, objective)


def _from_whole_orbits(layout: Layout, long: LongFit) -> Fit:
    point, information = long.minimum.point, long.information
    spread = variances.of_whole_rows(long.steps, point, information)
    return _from_likelihood(layout, long, information, spread)


def _from_lines(layout: Layout, long: LongFit) -> Fit:
    """The pseudo-likelihood's root, weighed against any prior, or a better one."""
    problem, point, slope = layout.data.problem, long.minimum.point, long.information
    spread = variances.of_lines(long.steps, point, long.root)
    alone, priors = _from_likelihood(layout, long, slope, spread), problem.structure.outputs.priors
    improvable = suits_dictionary(problem) and enough_rows(problem)
    if not (alone.search.ended and (priors or improvable)):
        return alone
    # With W = H V⁻¹, the variance of Wψ equals its slope, as a score's does.
    weighting = slope @ inverse(spread.variance)
    information = symmetric(weighting @ slope)

    def solved(function: EstimatingFunction, start: Point) -> Fit:
        minimise = functools.partial(solve_with_prior, function, problem, information)
        found = minimise(start, no_penalty)
        terms = function.terms(found.point, layout.data.first)
        jacobian, variance = found.details, symmetric(found.details)
        if function.local:
            rows = [(terms[None], layout.data.weights[None])]
            noise = weighting @ spread.noise @ weighting.mT
            expected = Expected(variance, noise, problem.table.count)
            variance = shrink_to_model(rows_variance(rows, problem.table, centred=True), expected)
        tested = Tested(problem, found.point, jacobian, function, layout, terms)
        objective = Objective(minimise, found.point, jacobian)
        return fit_at_root(found, long.explored.start, variance, tested, objective)

    if priors:
        alone = solved(EstimatingFunction(None, long.steps, weighting), point)
    if not (alone.search.ended and improvable and is_smooth(problem, alone.point)):
        return alone
    both = solved(_with_dictionary(long.steps, alone.point, weighting, information), alone.point)
    return both if both.search.ended and _is_as_good(both, alone, information) else alone


def _is_as_good(new: Fit, old: Fit, information: Matrices) -> bool:
    """Whether one estimate is near another, and about as precise.

    On few rows, the dictionary's information at the pilot need not be borne out at its own root.
    """
    step = apply(old.point.inverse_tangent, new.point.theta - old.point.theta)
    near = dot(step, apply(information, step))[0] < _AGREEMENT * max(step.size, _FEW)
    before, after = (
        godambe_information(f.equations.slope, f.equations.variance) for f in (old, new)
    )
    return bool(near and _LOCAL_SHARE * np.trace(before[0] @ inverse(after)[0]) < step.size)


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
