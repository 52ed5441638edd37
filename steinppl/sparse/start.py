"""Where the selection starts: a rough estimate with all of the optional entries at zero.

A search from a default of one cannot reach a precision of 10⁻¹⁶. So it starts from a guess that
follows the units of the data.
"""

import numpy as np

from steinppl.arrays import Vector
from steinppl.data.problem import Problem
from steinppl.language.points import Point, advance
from steinppl.solve.linalg import solve
from steinppl.solve.starts import default_start
from steinppl.sparse.entries import Entries
from steinppl.steps.exploring import explore
from steinppl.steps.fitting import choose_sweeps
from steinppl.steps.guesses import coordinate_search, trial_steps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

_ROWS = 32
"""Enough rows to tell a guess on the scale of the data from one that is not."""


def without_any(problem: Problem, entries: Entries) -> Vector:
    """The estimate, as the whole model's θ."""
    none = np.zeros(entries.optional.sum(), bool)
    null = entries.restricted(problem, none, problem.traced.init)
    parameters, point = null.model.parameters, default_start(null)
    if parameters.free and not (problem.structure.convex and problem.structure.discrete.all()):
        layout = Layout.of(null)
        steps = LongSteps(choose_sweeps(layout), 0)
        point = _matched(layout) or _guessed(layout, steps, point)
        best = explore(layout, steps, False, [point]).best
        point = best.point if best.converged[0] else point
    return parameters.declared(point.theta[0])


def _matched(layout: Layout) -> Point | None:
    """Score matching, if its loss is a parabola in θ, and is least inside the support.

    That is one Newton step from anywhere. From zero, no digits are lost by cancellation.
    """
    structure, parameters = layout.data.model.structure, layout.data.model.parameters
    if not (structure.convex and parameters.free == parameters.size):
        return None
    zero = Point(np.zeros((1, parameters.size)), np.eye(parameters.size)[None])
    loss = LongSteps(layout.each_coordinate(), 0, exploring=True).expand(zero)
    point = advance(parameters, -solve(loss.hessian, loss.gradient))
    inside = np.isfinite(point.tangent).all() and point.tangent.any(1).all()
    return point if inside else None


def _guessed(layout: Layout, steps: LongSteps, origin: Point) -> Point:
    """Each parameter as a location, a scale or a precision of the data, whichever fits best."""
    used = np.flatnonzero(layout.data.weights)
    few = LongSteps(steps.sweeps, 0, used[:: 1 + len(used) // _ROWS])
    parts = trial_steps(layout, np.random.default_rng(0))
    return coordinate_search(layout.data.model.parameters, origin, parts, few.loss, None)
