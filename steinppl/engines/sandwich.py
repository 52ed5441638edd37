"""The ending that DLE's rivals share: checks, a sandwich covariance, and priors."""

import numpy as np

from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.engines.base import Estimate
from steinppl.errors import ModelError
from steinppl.numerics.descent import Descent, Local, Point, Status, descend
from steinppl.numerics.linalg import apply, dot, inverse
from steinppl.numerics.priors import prior_penalty
from steinppl.runtime import Array


def require(problem: Problem, engine: str, allowed: tuple[type, ...], covariates: bool) -> None:
    """Refuse a model that an engine does not apply to."""
    for variable in problem.structure.observed:
        if variable.kind not in allowed:
            kinds = {"Lattice": "discrete", "Circle": "circular"}
            name = getattr(variable.kind, "__name__", "")
            raise ModelError(
                f"sp.{engine} does not apply to the {kinds.get(name, name.lower())} support of "
                f"{variable.name!r}. Use sp.DLE(), which takes every support."
            )
    if problem.structure.covariates and not covariates:
        raise ModelError(f"sp.{engine} does not apply to a model with covariates. Use sp.DLE().")


def finish(
    problem: Problem, result: Descent, bread: Array, start: Point, assumes: Assumes
) -> Estimate:
    """`bread` is the loss's Hessian, and `assumes` is what the engine needs beyond a sandwich."""
    point, precision = result.point, bread @ inverse(result.local.noise) @ bread
    penalty = prior_penalty(problem.model)
    total = precision + (penalty(point).curvature if penalty else 0)
    search = Search.of(result, start, total)
    if penalty and search.status[0] == Status.CONVERGED:
        back = np.linalg.pinv(point.tangent)
        own = back.mT @ precision @ back

        def objective(at: Point, last: Descent | None, step: Array) -> Local:
            prior, offset = penalty(at), at.theta - result.point.theta
            pull, curvature = apply(own, offset), at.tangent.mT @ own @ at.tangent
            gradient = apply(at.tangent.mT, pull) + prior.gradient
            return Local(dot(offset, pull) / 2 + prior.value, gradient, curvature + prior.curvature)

        mode = descend(objective, problem.model.parameters, point)
        point, search = mode.point, Search.of(mode, start, mode.local.curvature)
    assumes |= Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.SANDWICH | Assumes.GAUSSIAN
    review(Candidate(problem, point, assumes, search))
    return Estimate(point, inverse(search.precision))
