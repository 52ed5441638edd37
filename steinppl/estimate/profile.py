"""The one profile: an objective, minimised over everything but one reported number.

The interval holds the values at which twice the rise is below a quantile of χ²₁. If the objective
is no true likelihood for the design, it is first scaled so that its curvature at the estimate
agrees with the standard error (Rao and Scott, 1981).
"""

import functools
import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from steinppl.arrays import Matrix, Scalar, Theta, Values, Vector
from steinppl.estimate.equations import Objective
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.runtime import compiled
from steinppl.solve.linalg import mahalanobis, outer
from steinppl.solve.priors import prior_penalty, tilt
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty
from steinppl.solve.stopping import Status

_TARGETS = np.r_[np.arange(0, 4, 0.4), 4 * 1.5 ** np.arange(14)]
"""Where the spring is anchored, in standard errors. A flat profile is followed out to about 800."""
_STIFFNESS, _USUAL_LIMIT = 100.0, 4.0
"""How much more sharply than the data a number is held near its target, up to a deviance of the
second number. That is about a 95% interval's."""


@compiled
def _entry(model: Description, theta: Theta, index: int) -> tuple[Scalar, Values]:
    return jax.value_and_grad(lambda at: jnp.take(model.report(at), index))(theta)


@dataclass(frozen=True)
class Profile:
    """A fit, with the objective that it minimised."""

    fit: Fit
    objective: Objective

    @functools.cached_property
    def _origin(self) -> Point:
        return self.objective.minimise(self.objective.origin, no_penalty).point

    def _calibration(self, slope: Vector, error: float) -> tuple[float, Penalty]:
        """The factor on the objective, and the linear term that puts its minimum at the estimate.

        They are for a reported number with this `slope` in θ, and this standard `error`.
        """
        if self.objective.calibrated:
            return 1.0, no_penalty
        origin = self._origin
        curvature = self.objective.curvature + prior_penalty(self.fit.model)(origin).hessian
        scale = mahalanobis(slope @ origin.tangent, curvature)[0] / error**2
        return scale, tilt(origin, self.fit.point, curvature)

    def trace(self, index: int, error: float, sign: int, limit: float) -> tuple[Matrix, float]:
        """Pairs of a value and twice the objective's rise there, and where that reaches `limit`.

        A spring pulls the number towards a target. Wherever it comes to rest, the other
        parameters are at their best for that value, so the point lies exactly on the profile.
        The end is NaN if the profile never gets that high.
        """
        model, start, found = self.fit.model, self.fit.point, {}
        centre, slope = map(np.asarray, _entry(model, start.theta[0], index))
        scale, lean = self._calibration(slope, error)

        # The spring holds a parabola out to √stiffness / 2 standard errors, which must pass the
        # end.
        stiffness = _STIFFNESS * max(limit / _USUAL_LIMIT, 1) / scale

        def rest(target: float) -> tuple[float, float, Point]:
            def spring(point: Point) -> Quadratic:
                value, slope = map(np.asarray, _entry(model, point.theta[0], index))
                gap = (value - centre) / error - sign * target
                slope, weight = (
                    slope @ point.tangent / error,
                    stiffness / max(target, 1) ** 2,
                )
                return Quadratic.of_likelihood(
                    weight * gap[None] ** 2 / 2, weight * gap * slope, weight * outer(slope, slope)
                )

            result = self.objective.minimise(start, lambda point: spring(point).plus(lean(point)))
            value = float(_entry(model, result.point.theta[0], index)[0])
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
                self.objective.check(np.r_[self.fit.point.theta, found[root][2].theta])
                excess(1.25 * target)
            if not level <= 0:
                break
            start = found[target][2]
        curve = [
            (float(centre), 0.0),
            *((value, 2 * (rise - floor)) for value, rise, _ in found.values()),
        ]
        return np.array([pair for pair in curve if np.isfinite(pair).all()]), end
