"""The default estimate for a field: the pseudo-likelihood's, and one step on from there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Vector
from steinppl.checks.candidate import Candidate
from steinppl.checks.margin import Margin
from steinppl.data.field import Field
from steinppl.data.problem import Problem
from steinppl.dependence.reweighing import reweighed
from steinppl.fields.combining import Combined, combine
from steinppl.fields.features import FieldFeatures
from steinppl.fields.moments import SitePasses
from steinppl.fields.tables import Reader
from steinppl.language.points import Point
from steinppl.operators.ratio import Ratio
from steinppl.operators.root import Root
from steinppl.solve.linalg import inverse, solve
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import barrier, prior_penalty
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.steps.fitting import climb
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import focus

_STEPS, _CANCELLING, _SMALL = 2, 4.0, 1000
"""The most steps. A step changes the variance by about 1/√n of that of independent sites, and a
second is taken if the variance is within so many times that of zero, or if the sites are few."""
_CLEARANCE = 0.5
"""The least margin, in its standard errors. Where the equations' root is half of one beyond the
edge, the factor √c puts the mode this far inside."""
_SITES_PER_NEIGHBOUR = 4
"""If sites have more than one in so many of all the others as neighbours, none is far from any."""


class Improved(NamedTuple):
    candidate: Candidate
    labels: list[str]
    """Those of the features after the pseudo-likelihood's own."""
    test: Ratio


def clear_of_bounds(problem: Problem, root: Root, steps: LongSteps) -> tuple[Root, LongSteps]:
    """The pseudo-likelihood's root, held back from the bounds of the parameters' supports.

    It knows nothing of where a field becomes improper. So it often reaches a bound that is put
    there, such as a CAR model's ρ = 1, though the better equations have their root inside.
    """
    kinds, failed = problem.model.parameters.kinds, root.cut_off or not root.minimum.converged[0]
    if not ("interval" in kinds or (failed and "half-line" in kinds)):
        return root, steps
    wall, whole = barrier(problem.model), steps.kept_near(False)

    def refit(start: Point, penalty: Penalty) -> Minimum:
        return climb(whole, start, penalty=lambda at: wall(at).plus(penalty(at)))

    found = refit(root.start if failed else root.minimum.point, no_penalty)
    if not found.converged[0]:
        return root, steps
    slope = whole.expand(found.point, damped=False).hessian + wall(found.point).hessian
    root = replace(root, minimum=found, jacobian=slope, variance=slope, refit=refit)
    return replace(root, settled=root.settled or failed, cut_off=False), whole


def improve(candidate: Candidate, field: Field, steps: LongSteps) -> Improved:
    """From the pseudo-likelihood's estimate, a Newton step on the better equations.

    One step is as good as a solution, to first order. But where the sites' terms nearly cancel, the
    variance changes quickly with θ, so it is found again where the step has led.
    """
    problem, free = candidate.problem, candidate.model.parameters.free
    steps = _for_redraws(steps, candidate.point)
    features, point = FieldFeatures.of(problem, list(field.graphs)), candidate.point
    for _ in range(_STEPS):
        reader = Reader(field, problem.joint, point, problem.table.x[0])
        found = combine(SitePasses(reader, features, steps).moments(), len(features.further))
        at = replace(candidate, point=point, warnings=_warnings(field, found))
        total = _keeping_proper(at, found)
        moved = reweighed(at, found.slope[None], found.variance[None], total[None])
        point = moved.point
        if moved.failed or (field.sites > _SMALL and found.least > _CANCELLING / field.sites**0.5):
            break
    test = Ratio.absent(problem, features.size)._replace(
        statistic=np.array([found.statistic]),
        df=np.array([found.df]),
        misfit=np.r_[np.full(free, np.nan), found.misfit][None],
        rows=np.array([field.sites]),
    )
    return Improved(moved, features.names, test)


def _keeping_proper(candidate: Candidate, found: Combined) -> Vector:
    """Σψ, less what would take Newton's step to where a Gaussian field is improper.

    The true likelihood has a factor √c in the margin c, so its maximum is always inside. The
    equations know nothing of that. The step is projected on c ≥ s/2, where s is the standard error
    of c, by a Lagrange multiplier.
    """
    prior, weighting = (
        prior_penalty(candidate.model)(candidate.point),
        inverse(found.variance[None]),
    )
    weighting = found.slope @ weighting[0]
    covariance = inverse(weighting @ found.slope + prior.hessian)[0]
    if not ((margin := Margin.of(candidate, covariance)) and (error := margin.error(covariance))):
        return found.total
    step = -covariance @ (weighting @ found.total + prior.gradient[0])
    multiplier = max(_CLEARANCE * error - margin.value - margin.gradient @ step, 0) / error**2
    return (
        found.total
        - multiplier * found.variance @ solve(found.slope[None], margin.gradient[None])[0]
    )


def _for_redraws(steps: LongSteps, point: Point) -> LongSteps:
    """Orbits to draw from, and no finer than is needed. Only counts are biased by coarse ones."""
    sweeps, level = list(steps.sweeps), steps.level
    if steps.gaussian:
        sweeps = [focus(replace(sweep, gaussian=False), point.theta[0], 1) for sweep in sweeps]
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
