"""The estimate with no entry held at zero, for tests that the selection must not disturb.

An entry is kept because its estimate is large, so a test of it in the chosen model is not valid.
Newton's step from there on the whole loss undoes the selection, as in the debiased lasso (van de
Geer, Bühlmann, Ritov and Dezeure, 2014).
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from steinppl.arrays import Vector
from steinppl.data.problem import Problem
from steinppl.errors import FitError, collecting_warnings
from steinppl.estimate.assumptions import BY_LONG_STEPS
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Equations, EstimatingFunction
from steinppl.estimate.record import Fit, Search
from steinppl.estimate.sandwich import sandwich
from steinppl.language.points import advance
from steinppl.progress import stage
from steinppl.solve.linalg import whitener
from steinppl.solve.newton import minimise
from steinppl.solve.stopping import Stopping
from steinppl.steps import variance as variances
from steinppl.steps.fitting import choose_sweeps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus

MOST_PARAMETERS, LEAST_ROWS = 1000, 4
"""It is made for up to so many parameters, whose covariance takes 8 MB, if each has so many
rows."""
_FEW_STEPS = Stopping(tolerance=0.01, limit=3, floor=np.inf)
"""The steps stop soon, so an entry that has no finite estimate merely gets a wide interval."""


@dataclass(frozen=True)
class _FromChoice(Operator):
    theta: Vector

    def solve(self, problem: Problem) -> Fit:
        sweeps, parameters = choose_sweeps(Layout.of(problem)), problem.model.parameters
        steps = LongSteps([focus(sweep, self.theta, 1) for sweep in sweeps], 1)
        start = advance(parameters, self.theta[None])
        found = minimise(lambda at, _: (steps.penalised(at), None), parameters, start, _FEW_STEPS)
        slope = steps.as_seen(found.point, steps.expand(found.point, damped=False)).hessian
        if steps.one_sweep:
            spread = variances.of_whole_rows(steps, found.point, slope)
        else:
            spread = variances.of_lines(steps, found.point, whitener(slope))
        equations = Equations(
            slope,
            spread.variance,
            lambda: spread.terms[:, steps.data.which],
            floor=spread.variance,
            function=EstimatingFunction(None, steps),
        )
        return Fit(problem, found.point, BY_LONG_STEPS, Search.of(found, start), equations)


def without_selection(problem: Problem, theta: Vector) -> Fit | None:
    """From the chosen `theta`. There is none if the rows cannot determine all the entries."""
    few_rows = problem.table.count[0] < LEAST_ROWS * problem.parameters_per_node
    if few_rows or problem.model.parameters.free > MOST_PARAMETERS:
        return None
    stage("standard errors")
    with collecting_warnings(), contextlib.suppress(FitError):
        fit = sandwich(problem.design.solve(problem, _FromChoice(theta)))
        return None if fit.failed or fit.refusal else fit
    return None
