"""The test of fit of a multilevel model.

The residuals from the effects' modes are too small, by an amount that differs between groups. But
the rows and one draw of the effects from their posterior are together a draw from the model
(Waagepetersen, 2006). So the usual test is made with the effects fixed at such a draw.
"""

from dataclasses import replace

import numpy as np

from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.estimate.equations import EstimatingFunction, Leftover
from steinppl.language.points import Point
from steinppl.latent.posterior import Effects
from steinppl.latent.searching import Found
from steinppl.operators.departures import Unused
from steinppl.operators.misfit import Tested, leftover_features
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus


def at_a_draw(problem: Problem, found: Found, point: Point) -> Leftover:
    """`point` has the parameters that are left once the effects and their scales are fixed."""
    position, generator = found.position, np.random.default_rng([problem.seed, 3])
    standard = Effects.of(position.integral, corrected=True).draw(1, generator)[0, :-1]
    layout = Layout.of(problem.given_latents(position.point.theta[0], standard))
    sweeps = [replace(sweep, data=layout.data) for sweep in found.steps.sweeps]
    steps = LongSteps([focus(sweep, point.theta[0], 1) for sweep in sweeps], found.steps.level)
    slope, function = steps.expand(point, damped=False).hessian, EstimatingFunction(None, steps)
    tested = Tested(layout.data.problem, point, slope, function, layout, steps.terms(point))
    # Unless focusing has replaced it, a prediction is a regression on the groups, which has seen
    # the row itself.
    focused = len(layout.data.kinds) == 1 and not steps.exhaustive
    return leftover_features(tested._replace(unused=Unused(_idle_covariates(problem), not focused)))


def _idle_covariates(problem: Problem) -> set[int]:
    """Group numbers, which the effects have used up, and columns that a group term repeats."""
    structure, (z,) = problem.structure, problem.table.z
    indexing = [v.name in structure.indexes for v in structure.covariates for _ in range(v.size)]
    first = distinct_rows(z.T)[0] if z.size else ()
    return {j for j, index in enumerate(indexing) if index or j not in first or not np.ptp(z[:, j])}
