"""Score matching (Hyvärinen, 2005)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from steinppl.checks.candidate import Assumes
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine, Estimate
from steinppl.engines.pilot import Pilot
from steinppl.engines.sandwich import finish, require
from steinppl.numerics.rows import Block, kernel, over_rows
from steinppl.runtime import Array
from steinppl.stein.matching import Matching
from steinppl.supports.circle import Circle
from steinppl.supports.line import Line
from steinppl.supports.simplex import Simplex
from steinppl.supports.sphere import Sphere


@dataclass(frozen=True)
class ScoreMatching(Engine):
    """Match the slope of the log density in the data, with sandwich standard errors.

    It applies to continuous supports. On a bounded one, slopes are taken in the log or the logit.

    Examples
    --------
    >>> fit = sp.fit(model, data, sp.ScoreMatching())
    """

    _distributed: ClassVar[bool] = True

    def _estimate(self, problem: Problem) -> Estimate:
        require(problem, "ScoreMatching", (Line, Simplex, Circle, Sphere), covariates=True)
        require_rows(problem, problem.model.parameters.free, "parameters")
        pilot = Pilot.plain(problem)
        result = pilot.search(1e-16)
        bread = result.local.curvature
        if not (problem.structure.affine or problem.structure.exponential):
            bread = pilot.rows.total(_hessian, pilot.matching, result.point.theta)
        return finish(problem, result, bread, pilot.start(result), ~Assumes.NOTHING)


@kernel
def _hessian(matching: Matching, theta: Array, block: Block) -> Array:
    model = matching.model

    def loss(step: Array) -> Array:
        moved = model.parameters.straight(theta, step)

        def row(x: Array, z: Array) -> Array:
            return matching.terms(lambda y: model.log_kernel(moved, y, z)[None], 0 * x + 1, x, z)[0]

        return over_rows(row, block.x, block.z) @ block.weights

    return jax.hessian(loss)(jnp.zeros(model.parameters.free))
