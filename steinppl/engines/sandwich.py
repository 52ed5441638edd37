"""The ending that DLE's rivals share: checks, a sandwich covariance, and priors."""

import numpy as np

from steinppl.engines.base import Estimate, Problem
from steinppl.engines.priors import prior_penalty
from steinppl.engines.review import doubt_gaussian, doubt_leverage, explain, judge, review
from steinppl.errors import ModelError
from steinppl.numerics.descent import Descent, Local, Point, descend
from steinppl.numerics.linalg import apply, dot, inverse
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
    problem: Problem, result: Descent, bread: Array, start: Point, stein: bool, strict: bool = False
) -> Estimate:
    """`bread` is the loss's Hessian. A `stein` method needs the checks of Stein's identity."""
    point, precision = result.point, bread @ inverse(result.local.noise) @ bread
    penalty = prior_penalty(problem)
    total = precision + (penalty(point).curvature if penalty else 0)
    failure = explain(problem, judge(result, total)[0], result, total)
    if stein:
        review(problem, point.theta[0], failure, start=start.theta[0], strict=strict)
    elif failure:
        raise failure
    if penalty:
        back = np.linalg.pinv(point.tangent)
        own = back.mT @ precision @ back

        def objective(at: Point, last: Descent | None, step: Array) -> Local:
            prior, offset = penalty(at), at.theta - result.point.theta
            pull, curvature = apply(own, offset), at.tangent.mT @ own @ at.tangent
            gradient = apply(at.tangent.mT, pull) + prior.gradient
            return Local(dot(offset, pull) / 2 + prior.value, gradient, curvature + prior.curvature)

        mode = descend(objective, problem.model.parameters, point)
        point, total = mode.point, mode.local.curvature
        if failure := explain(problem, judge(mode, total)[0], mode, total):
            raise failure
    doubt_gaussian(problem, inverse(total))
    doubt_leverage(problem)
    return Estimate(point, inverse(total))
