"""Score matching (Hyvärinen, 2005), which minimises Σ ‖∇ log p̄‖²/2 + Δ log p̄ over the rows."""

import functools

import jax
import jax.numpy as jnp

from steinppl.arrays import Covariates, Observed, RowValues, Scalar, Step, Theta
from steinppl.checks.search import require_rows
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_LOCAL_FEATURES, Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.operators.losses import fit_at_minimum
from steinppl.operators.pilot import Pilot
from steinppl.stein.matching import Matching, density_and_gradient


class MatchedScores(Operator):
    def solve(self, problem: Problem) -> Fit:
        require_rows(problem, problem.model.parameters.free, "parameters")
        pilot = Pilot.plain(problem)
        found, hessian = pilot.minimum, pilot.minimum.quadratic.hessian
        if not (problem.structure.affine or problem.structure.exponential):
            hessian = pilot.rows.total(_hessian, pilot.matching, found.point.theta)
        terms = functools.partial(pilot.rows.results, _gradients, pilot.matching, found.point)
        assumes = BY_LOCAL_FEATURES | Assumes.SECOND_DERIVATIVE
        return fit_at_minimum(problem, found, pilot.start, hessian, terms, assumes)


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
