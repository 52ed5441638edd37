"""Profile an objective over everything but one reported number."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from steinppl.data.problem import Problem
from steinppl.engines.base import Engine, Estimate
from steinppl.engines.dle import DLE, solve_checked
from steinppl.engines.laplace import find_mode
from steinppl.engines.mle import MLE, maximise_likelihood
from steinppl.engines.normalizers import Inaccurate
from steinppl.errors import ModelError
from steinppl.language.description import Description
from steinppl.numerics import dual
from steinppl.numerics.descent import Descent, Local, Point, Status
from steinppl.numerics.linalg import inverse, outer
from steinppl.numerics.priors import prior_penalty
from steinppl.runtime import Array, compiled

_STIFFNESS = 100.0
"""How much more sharply than the data a number is held near its target."""


@compiled
def _entry(model: Description, theta: Array, index: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda at: jnp.take(model.report(at), index))(theta)


@dataclass(frozen=True)
class Profiler:
    """`minimise(start, penalty)` minimises the objective plus a penalty."""

    model: Description
    minimise: Callable[[Point, dual.Penalty], Descent]
    estimate: Estimate
    check: Callable[[Array], None] = lambda thetas: None

    def trace(self, index: int, error: float, sign: int, limit: float) -> tuple[Array, float]:
        """Pairs of a value and twice the objective's rise there, and where that reaches `limit`.

        A spring pulls the number towards a target. Wherever it comes to rest, the other
        parameters are at their best for that value, so the point lies exactly on the profile.
        The end is NaN if the profile never gets that high.
        """
        centre = float(_entry(self.model, self.estimate.point.theta[0], index)[0])
        start, found = self.estimate.point, {}

        def rest(target: float) -> tuple[float, float, Point]:
            def spring(point: Point) -> Local:
                value, slope = map(np.asarray, _entry(self.model, point.theta[0], index))
                gap = (value - centre) / error - sign * target
                slope, weight = slope @ point.tangent / error, _STIFFNESS / max(target, 1) ** 2
                return Local(
                    weight * gap[None] ** 2 / 2, weight * gap * slope, weight * outer(slope, slope)
                )

            result = self.minimise(start, spring)
            value = float(_entry(self.model, result.point.theta[0], index)[0])
            rise = float((result.local.value - spring(result.point).value)[0])
            sound = result.status[0] in (Status.CONVERGED, Status.EDGE)
            return value, rise if sound else np.nan, result.point

        floor = rest(0.0)[1]

        def excess(target: float) -> float:
            found[target] = rest(target)
            return 2 * (found[target][1] - floor) - limit

        targets = np.r_[np.arange(0, 4, 0.4), 4 * 1.5 ** np.arange(14)]
        end = np.nan
        for previous, target in itertools.pairwise(targets):
            level = excess(target)
            if level > 0:
                root = optimize.brentq(excess, previous, target, xtol=1e-9)
                end = found[root][0]
                self.check(np.r_[self.estimate.point.theta, found[root][2].theta])
                excess(1.25 * target)
            if not level <= 0:
                break
            start = found[target][2]
        curve = [(centre, 0.0), *((value, 2 * (rise - floor)) for value, rise, _ in found.values())]
        return np.array([pair for pair in curve if np.isfinite(pair).all()]), end


def profiler(problem: Problem, engine: Engine) -> Profiler:
    parameters, prior = problem.model.parameters, prior_penalty(problem.model)
    if isinstance(engine, DLE):
        solution = solve_checked(problem, engine.features)

        def minimise(start: Point, spring: dual.Penalty) -> Descent:
            def both(point: Point) -> Local:
                terms = zip(
                    spring(point)[:3], prior(point)[:3] if prior else (0, 0, 0), strict=True
                )
                return Local(*(a + b for a, b in terms))

            return dual.minimise(solution.conditions, parameters, start, both)

        return Profiler(problem.model, minimise, solution.estimate())
    if not isinstance(engine, MLE):
        raise ModelError(
            f"{engine!r} has no likelihood ratio to profile. Use sp.DLE() or sp.MLE()."
        )
    method, likelihood, mode = maximise_likelihood(problem, engine.normalizer)

    def check(thetas: Array) -> None:
        if fault := method.fault(thetas, strict=True):
            raise Inaccurate(fault)

    estimate = Estimate(mode.point, inverse(mode.local.curvature), attrs=method.attrs)
    return Profiler(problem.model, lambda *given: find_mode(likelihood, *given), estimate, check)
