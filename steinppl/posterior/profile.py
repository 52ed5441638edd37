"""Profile an objective over everything but one reported number."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from steinppl.arrays import Matrices, Matrix, Scalar, Theta, Values
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.posterior.estimate import Estimate
from steinppl.runtime import compiled
from steinppl.solve.linalg import mahalanobis, outer
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import tilt
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty
from steinppl.solve.stopping import Status

_TARGETS = np.r_[np.arange(0, 4, 0.4), 4 * 1.5 ** np.arange(14)]
"""Where a profile is read, in standard errors: closely at first, then out to about 800."""
_STIFFNESS = 100.0
"""How much more sharply than the data a number is held near its target."""


@compiled
def _entry(model: Description, theta: Theta, index: int) -> tuple[Scalar, Values]:
    return jax.value_and_grad(lambda at: jnp.take(model.report(at), index))(theta)


@dataclass(frozen=True)
class Profiler:
    """`minimise(start, penalty)` minimises the objective plus a penalty."""

    model: Description
    minimise: Callable[[Point, Penalty], Minimum]
    estimate: Estimate
    check: Callable[[Matrix], None] = lambda thetas: None
    """Raises if the objective is not accurate at these parameters."""
    curvature: Matrices | None = None
    """The objective's Hessian, if its rises are to be scaled to agree with the standard errors."""
    origin: Point | None = None
    """The objective's own minimum, if the estimate has been moved from there."""

    def trace(self, index: int, error: float, sign: int, limit: float) -> tuple[Matrix, float]:
        """Pairs of a value and twice the objective's rise there, and where that reaches `limit`.

        A spring pulls the number towards a target. Wherever it comes to rest, the other
        parameters are at their best for that value, so the point lies exactly on the profile.
        The end is NaN if the profile never gets that high.
        """
        start, found, scale = self.estimate.point, {}, 1.0
        centre, slope = map(np.asarray, _entry(self.model, start.theta[0], index))
        origin = self.origin or start
        lean: Penalty = no_penalty
        if self.curvature is not None:  # The Rao–Scott correction.
            scale = mahalanobis(slope @ origin.tangent, self.curvature)[0] / error**2
            lean = tilt(origin, start, self.curvature) if self.origin else lean

        def rest(target: float) -> tuple[float, float, Point]:
            def spring(point: Point) -> Quadratic:
                value, slope = map(np.asarray, _entry(self.model, point.theta[0], index))
                gap = (value - centre) / error - sign * target
                slope, weight = (
                    slope @ point.tangent / error,
                    _STIFFNESS / scale / max(target, 1) ** 2,
                )
                return Quadratic.of_likelihood(
                    weight * gap[None] ** 2 / 2, weight * gap * slope, weight * outer(slope, slope)
                )

            result = self.minimise(start, lambda point: spring(point).plus(lean(point)))
            value = float(_entry(self.model, result.point.theta[0], index)[0])
            rise = scale * float((result.quadratic.value - spring(result.point).value)[0])
            sound = result.status[0] in (Status.CONVERGED, Status.EDGE)
            return value, rise if sound else np.nan, result.point

        floor = rest(0.0)[1]

        def excess(target: float) -> float:
            found[target] = rest(target)
            return 2 * (found[target][1] - floor) - limit

        end = np.nan
        for previous, target in itertools.pairwise(_TARGETS):
            level = excess(target)
            if level > 0:
                root = optimize.brentq(excess, previous, target, xtol=1e-9)
                end = found[root][0]
                self.check(np.r_[self.estimate.point.theta, found[root][2].theta])
                excess(1.25 * target)
            if not level <= 0:
                break
            start = found[target][2]
        curve = [
            (float(centre), 0.0),
            *((value, 2 * (rise - floor)) for value, rise, _ in found.values()),
        ]
        return np.array([pair for pair in curve if np.isfinite(pair).all()]), end
