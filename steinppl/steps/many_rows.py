"""From the fit of a sample to that of all the rows, in a few passes over them.

The sample has found the best optimum, and shows how coarse the steps can be. Its estimate is about
√(n/m) standard errors from that of all n rows, where m is its own size. One Newton step leaves an
error of order √n/m, and a second leaves next to none.
"""

from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices, Vector
from steinppl.language.points import Point, advance
from steinppl.solve.linalg import solve, whitener
from steinppl.steps.fitting import LongFit, cells_bias, climb, rests_on_the_unseen
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus

_LOST = 0.005
"""The share of the information that coarse steps may lose. It moves an estimate by about 0.07 of a
standard error."""
_NEAR, _NEARLY = 0.5**2, 0.05**2
"""The greatest squared distances from the root, in standard errors, at and after the last pass."""
_STEADY = 0.25
"""An information that changes by more on the way is that of a rare level. Its standard error must
be read at the root itself, which may not even be finite."""


def on_all_rows(layout: Layout, sample: Layout, sampled: LongFit) -> LongFit | None:
    """Steps that move the whole row, from the `sampled` fit to all but the `last_step`."""
    point, (level, focused) = sampled.minimum.point, _cheapest(sample, sampled)
    steps = _steps(layout, point.theta[0], level, focused)
    while cells_bias(steps):
        steps = LongSteps(steps.sweeps, steps.level + 1)
    # A step that cuts the distance from d to e can be expected to cut it next to e² / d.
    first = steps.penalised(point)
    tolerance = min(np.sqrt(_NEARLY * first.distance[0]), _NEAR)
    found = climb(steps, point, tolerance=tolerance, rough=True)
    if not (found.iterations[0] and _agree(found.quadratic.hessian, first.hessian, _STEADY)):
        # Only a whole search goes far enough to show that a censored level runs to infinity.
        if layout.data.problem.ranges is not None:
            return None
        found = climb(steps, found.point)
        if found.converged[0] and rests_on_the_unseen(steps, found.point):
            return None
    if not found.converged[0]:
        return None
    found = found._replace(iterations=sampled.minimum.iterations + found.iterations)
    return replace(sampled, steps=steps, minimum=found)


def last_step(long: LongFit) -> Point:
    """The estimate. It is so near that the variance and the test need not be read again there."""
    point, here = long.minimum[:2]
    return advance(
        long.steps.data.model.parameters, point.theta, -solve(here.hessian, here.gradient)
    )


def _agree(one: Matrices, other: Matrices, share: float) -> bool:
    """Whether the `other` information is within a `share` of the one, in every direction."""
    root = whitener(one)
    return bool(np.abs(np.linalg.eigvalsh(np.nan_to_num(root.mT @ other @ root)) - 1).max() < share)


def _steps(layout: Layout, theta: Vector, level: int, focused: bool) -> LongSteps:
    (sweep,) = layout.joint()
    return LongSteps([focus(sweep, theta, 1) if focused else sweep], level)


def _cheapest(sample: Layout, sampled: LongFit) -> tuple[int, bool]:
    """The level, and whether to focus, at which the sample loses next to none of its information.

    Focusing costs several passes. The error of a censored row's quadrature does not average out, so
    its steps stay as they are.
    """
    point, finest = sampled.minimum.point, sampled.steps.level
    for focused in (False, True) if sample.data.problem.ranges is None else ():
        for level in range(finest + (not focused)):
            coarse = _steps(sample, point.theta[0], level, focused).expand(point, damped=False)
            if _agree(sampled.information, coarse.hessian, _LOST):
                return level, focused
    return finest, True
