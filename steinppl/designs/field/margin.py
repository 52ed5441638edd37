"""How near a Gaussian field is to having no normaliser, and what that does to its mean.

With a precision matrix Q(θ) and its flattest direction v, the *margin* is c(θ) = vᵀQ(θ)v. The field
is proper while that is positive. In a CAR model it is in proportion to 1 − ρ.

The normaliser does not depend on a parameter β of the mean, so the information about β is
I(θ) = −∂² log p̄/∂β². Under attraction I falls with the margin. Its standard error 1/√I is then
only as well known as the margin is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from steinppl.arrays import Matrix, Vector
from steinppl.data.labels import Labels
from steinppl.designs.field.propriety import Rays, log_kernels
from steinppl.language.points import advance

_STEP = 1e-3
"""The step of a finite difference, in standard errors. Slopes are wanted to a digit or two."""
_NO_EFFECT = 1e-6
"""A share of the margin's variance, or of a standard error's own curvature, that is rounding."""
_INTERVAL = special.ndtri(0.975)
"""The half-width of a 95% interval, in standard errors."""


class Margin(NamedTuple):
    value: float
    gradient: Vector
    """Along a step."""

    @classmethod
    def of(cls, rays: Rays, covariance: Matrix) -> "Margin | None":
        """At the θ of `rays`, whose error has this `covariance`. None unless it is Gaussian."""
        if (flat := rays.gaussian_step()) is None:
            return None

        def value(step: Vector) -> float:
            return _curvature(lambda k: _log_kernel(rays, step, rays.x + k * flat))

        sizes = _STEP * np.sqrt(np.diag(covariance))
        rises = np.array([value(step) - value(-step) for step in np.diag(sizes)])
        return cls(value(0 * sizes), np.nan_to_num(rises / (2 * sizes)))

    def error(self, covariance: Matrix) -> float:
        return float(np.sqrt(self.gradient @ covariance @ self.gradient))


def _log_kernel(rays: Rays, step: Vector, x: Matrix) -> float:
    theta = advance(rays.joint.site.parameters, rays.theta[None], step[None]).theta
    return float(log_kernels(rays.joint, theta, x)[0])


def _curvature(function: Callable[[int], float]) -> float:
    """Minus the second difference."""
    return 2 * function(0) - function(-1) - function(1)


def _relative_error(rays: Rays, along: Vector, dependence: Vector) -> float:
    """The share by which I changes, for a mean `along` a step, over a step in the `dependence`."""

    def information(step: Vector) -> float:
        return _curvature(lambda k: _log_kernel(rays, step + k * along, rays.x))

    below, above = (information(sign * _STEP * dependence) for sign in (-1, 1))
    # In a natural parameter log p̄ is linear, and its interval does not narrow.
    return (above - below) / (_STEP * (above + below)) if below > _NO_EFFECT else 0.0


def warnings_of_mean(rays: Rays, labels: Labels, covariance: Matrix) -> Iterator[str]:
    """A warning, if the 95% interval for the information about a mean reaches zero."""
    if not ((margin := Margin.of(rays, covariance)) and (error := margin.error(covariance))):
        return
    errors = np.sqrt(np.diag(covariance))
    means = (margin.gradient * errors) ** 2 < _NO_EFFECT * error**2
    dependence, flagged = covariance @ margin.gradient / error * ~means, np.zeros_like(means)
    for entry in np.flatnonzero(means):
        along = covariance[entry] / errors[entry] * means
        flagged[entry] = _INTERVAL * _relative_error(rays, along, dependence) > 1
    if not flagged.any():
        return
    yield (
        f"The interval for {labels.of_step(flagged)} may be much too narrow. The "
        "data allow a dependence so strong that the field says nothing of its mean, and the "
        "standard error takes the dependence as known. Report the interval of sp.NUTS(), which "
        "allows for that."
    )
