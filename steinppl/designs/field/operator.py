"""The default operator of a field: the sum of each site's own.

For any function hᵢ of the field, ψᵢ = E[hᵢ | the other sites] − hᵢ has mean zero. With
hᵢ = t = ∇θ log p̄, Σψ is minus the score of the pseudo-likelihood, which long steps maximise.
Further `features` then give better equations, and the estimate is one Newton step on those.
"""

from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.field.combining import Combined, combine
from steinppl.designs.field.features import FieldFeatures
from steinppl.designs.field.joint import Field, Joint
from steinppl.designs.field.margin import Margin
from steinppl.designs.field.moments import SitePasses
from steinppl.designs.field.propriety import Rays
from steinppl.designs.field.tables import Reader
from steinppl.estimate.assumptions import BY_LONG_STEPS
from steinppl.estimate.equations import Equations, EstimatingFunction, Objective
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit, Search
from steinppl.estimate.sandwich import sandwich
from steinppl.language.points import Point
from steinppl.operators.default import (
    DefaultFeatures,
    as_searched,
    by_long_steps,
    require_rows_and_memory,
)
from steinppl.operators.pilot import Pilot
from steinppl.operators.selection import efficient_labels
from steinppl.progress import stage
from steinppl.solve.linalg import inverse, solve
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import barrier, prior_penalty
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.steps.fitting import LongFit, climb, on_lattices
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

_CANCELLING, _SMALL = 4.0, 1000
"""A step changes the variance by about 1/√n of that of independent sites. A second is taken if the
variance is within so many times that of zero, or if there are no more sites than this."""
_CLEARANCE = 0.5
"""The least margin, in its standard errors. Where the equations' root is half of one beyond the
edge, the factor √c puts the mode this far inside."""
_SITES_PER_NEIGHBOUR = 4
"""If sites have more than one in so many of all the others as neighbours, none is far from any."""


@dataclass(frozen=True, kw_only=True)
class FieldOperator(DefaultFeatures):
    field: Field

    def solve(self, problem: Problem) -> Fit:
        require_rows_and_memory(problem)
        pilot = Pilot.standardised(problem)
        long = by_long_steps(Layout.of(problem), pilot, self.thorough, self.level)
        fit = sandwich(_pseudo_likelihood(problem, long))
        if fit.failed:
            return fit
        stage("standard errors")
        return _improve(fit, self.field, fit.equations.function.steps or long.steps)


def _pseudo_likelihood(problem: Problem, long: LongFit) -> Fit:
    """Its maximum, held back from the bounds of the parameters' supports.

    It knows nothing of where a field becomes improper. So it often reaches a bound that is put
    there, such as a CAR model's ρ = 1, though the better equations have their root inside.
    """
    kinds, failed = problem.model.parameters.kinds, long.cut_off or not long.minimum.converged[0]
    if "interval" in kinds or (failed and "half-line" in kinds):
        wall, whole = barrier(problem.model), long.steps.kept_near(False)
        start = long.explored.start if failed else long.minimum.point
        if (found := climb(whole, start, wall)).converged[0]:
            inside = replace(long, steps=whole, minimum=found, settled=long.settled or failed)
            return replace(_at_maximum(problem, inside, wall), proved=long.proved)
    return _at_maximum(problem, long, no_penalty)


def _at_maximum(problem: Problem, long: LongFit, wall: Penalty) -> Fit:
    """The record for it, with a variance that treats the sites as independent."""
    point, search = long.minimum.point, Search.of(long.minimum, long.explored.start)
    slope = long.information + wall(point).hessian

    def minimise(start: Point, penalty: Penalty) -> Minimum:
        return climb(long.steps, start, lambda at: wall(at).plus(penalty(at)))

    equations = Equations(slope, slope, function=EstimatingFunction(None, long.steps))
    objective = Objective(minimise, point, slope)
    return as_searched(Fit(problem, point, BY_LONG_STEPS, search, equations, objective), long)


def _improve(fit: Fit, field: Field, steps: LongSteps) -> Fit:
    """The better equations, linearised at a point from which the sandwich will take one step.

    One step is as good as a solution, to first order. But where the sites' terms nearly cancel, the
    variance changes quickly with θ, so it is found again where a first step has led.
    """
    problem, joint = fit.problem, field.joint(fit.problem.table.z[0])
    features = FieldFeatures.of(problem, joint, list(field.graphs))
    steps = _for_redraws(steps, fit.point)

    def at(point: Point) -> tuple[Fit, Combined]:
        reader = Reader(field, joint, point, problem.table.x[0])
        found = combine(SitePasses(reader, features, steps).moments(), len(features.further))
        total = _keeping_proper(joint, reader.x, point, found)
        equations = Equations(found.slope[None], found.variance[None], total=total[None])
        test, warnings = _test(features, found, field.sites), _warnings(field, found)
        return replace(fit, point=point, equations=equations, test=test, warnings=warnings), found

    first, found = at(fit.point)
    if field.sites > _SMALL and found.least > _CANCELLING / field.sites**0.5:
        return first
    moved = sandwich(first)
    return first if moved.failed else at(moved.point)[0]


def _test(features: FieldFeatures, found: Combined, sites: int) -> Ratio:
    """A field is one draw, so its test has no density ratio."""
    free = features.problem.model.parameters.free
    return Ratio.absent(features.problem, [*efficient_labels(free), *features.names])._replace(
        statistic=np.array([found.statistic]),
        df=np.array([found.df]),
        misfit=np.r_[np.full(free, np.nan), found.misfit][None],
        rows=np.array([sites]),
    )


def _keeping_proper(joint: Joint, x: Matrix, point: Point, found: Combined) -> Vector:
    """Σψ, less what would take Newton's step to where a Gaussian field is improper.

    The true likelihood has a factor √c in the margin c, so its maximum is always inside. The
    equations know nothing of that. The step is projected on c ≥ s/2, where s is the standard error
    of c, by a Lagrange multiplier.
    """
    prior, weighting = (
        prior_penalty(joint.site)(point),
        found.slope @ inverse(found.variance[None])[0],
    )
    covariance = inverse(weighting @ found.slope + prior.hessian)[0]
    margin = Margin.of(Rays(joint, point.theta[0], x), covariance)
    if not (margin and (error := margin.error(covariance))):
        return found.total
    step = -covariance @ (weighting @ found.total + prior.gradient[0])
    multiplier = max(_CLEARANCE * error - margin.value - margin.gradient @ step, 0) / error**2
    return (
        found.total
        - multiplier * found.variance @ solve(found.slope[None], margin.gradient[None])[0]
    )


def _for_redraws(steps: LongSteps, point: Point) -> LongSteps:
    """Orbits to draw from, and no finer than is needed. Only counts are biased by coarse ones."""
    sweeps, level = on_lattices(steps, point).sweeps, steps.level
    counts = any(sweep.integer.size and not sweep.exhaustive(1) for sweep in sweeps)
    return LongSteps(sweeps, level if counts else min(level, 1))


def _warnings(field: Field, found: Combined) -> list[str]:
    if _SITES_PER_NEIGHBOUR * field.adjacent.nnz > field.sites**2:
        return [
            f"Each site is a neighbour of {field.adjacent.nnz / field.sites:.1f} of the "
            f"{field.sites}, on average. The standard errors need many sites that are far apart, "
            "so they may be far off. Check them against sp.NUTS()."
        ]
    return [
        "The sites depend so strongly on each other, as beyond a phase transition, that one field "
        "says little of how far the estimate could vary. Its standard errors are very uncertain. "
        "Check them by fitting fields from sp.simulate."
    ] * (found.least <= 0)
