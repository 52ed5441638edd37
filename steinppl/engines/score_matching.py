"""Score matching (Hyvärinen, 2005)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from steinppl.arrays import Covariates, Observed, RowValues, Scalar, Step, Theta
from steinppl.checks.candidate import Assumes
from steinppl.checks.search import require_rows
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.language.points import Point
from steinppl.operators.pilot import Pilot
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.sandwich import sandwich_estimate
from steinppl.stein.matching import Matching, density_and_gradient


@dataclass(frozen=True)
class ScoreMatching(Engine):
    """Match the slope of the log density in the data, with sandwich standard errors.

    It applies to continuous supports. On a bounded one, slopes are taken in the log or the logit.
    With this engine, `fit` gives Gaussian draws and no test of fit.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.ScoreMatching())
    >>> bool(np.isclose(result["fit"]["estimate"].item(), data["x"].mean()))
    True
    """

    _distributed: ClassVar[bool] = True
    _fields: ClassVar[bool] = True

    def _estimate(self, problem: Problem) -> Estimate:
        self._require(problem, lambda support: not support.discrete, covariates=True)
        require_rows(problem, problem.model.parameters.free, "parameters")
        pilot = Pilot.plain(problem)
        found, hessian = pilot.minimum, pilot.minimum.quadratic.hessian
        if not (problem.structure.affine or problem.structure.exponential):
            hessian = pilot.rows.total(_hessian, pilot.matching, found.point.theta)
        terms = pilot.rows.results(_gradients, pilot.matching, found.point)
        return sandwich_estimate(problem, found, pilot.start, hessian, terms, ~Assumes.NOTHING)


@kernel
def _gradients(matching: Matching, point: Point, block: Block) -> tuple[RowValues, RowValues]:
    def row(x: Observed, z: Covariates) -> jax.Array:
        function = density_and_gradient(matching.model, point.theta, z)
        return matching.terms(function, jnp.ones_like(x), x, z)[1]

    return point.tangent.T @ over_rows(row, block.x, block.z), block.weights


@kernel
def _hessian(matching: Matching, theta: Theta, block: Block) -> jax.Array:
    model = matching.model

    def loss(step: Step) -> Scalar:
        moved = model.parameters.straight(theta, step)

        def row(x: Observed, z: Covariates) -> Scalar:
            return matching.terms(lambda y: model.log_kernel(moved, y, z)[None], 0 * x + 1, x, z)[0]

        return over_rows(row, block.x, block.z) @ block.weights

    return jax.hessian(loss)(jnp.zeros(model.parameters.free))
