"""Where Newton's method looks next: a direction, a length along it, and whether to move there."""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import Flags, Matrices, Matrix, Scalars, VectorFlags, Vectors
from steinppl.solve.linalg import (
    all_zero,
    apply,
    choose,
    dot,
    is_definite,
    mahalanobis,
    outer,
    solve,
    zeros,
)
from steinppl.solve.quadratic import Quadratic

UNRESOLVED = 1e-7
"""A `Quadratic.distance` below which rounding may stop progress. It is 0.0003 standard errors."""
_CLOSE = 1e-3
"""A distance below which differences of values are lost in rounding before gradients are."""
_ARMIJO = 1e-4
"""The share of the predicted fall that a step must achieve: the textbook value."""
_SHRINK, _GROW = 3.0, 4.0
"""The factors on the length after a step is rejected, and after one is accepted."""
_SUPERLINEAR = 1e-4
"""Within one standard error, an exact Hessian cuts the distance by at least this factor a step."""
_STABLE_UPDATE = 1e-4
"""The least squared cosine at which a rank-one update's denominator is safely away from zero."""


class Direction(NamedTuple):
    step: Vectors
    gain: Scalars
    """The fall in the objective that its gradient predicts for the whole step."""
    active_bounds: VectorFlags
    """The entries that the edge of their support holds back."""


class LineSearch(NamedTuple):
    """Backtracking along Newton's direction, with a correction to an approximate Hessian."""

    length: Scalars
    correction: Matrices

    @classmethod
    def start(cls, here: Quadratic) -> "LineSearch":
        return cls(np.ones(len(here.value)), zeros(here.hessian.shape))

    def direction(self, here: Quadratic, reach: Matrix) -> Direction:
        """Newton's step, damped after Coleman and Li in entries that would go beyond `reach`."""
        hessian = here.hessian
        if not all_zero(self.correction):
            corrected = hessian + self.correction
            hessian = choose(is_definite(corrected), corrected, hessian)
        step = -solve(hessian, here.gradient)
        active = np.zeros(step.shape, bool)
        for _ in range(3):  # Damping one entry can push another over its bound.
            beyond = (step <= reach[0]) | (step >= reach[1])
            if not (beyond & ~active).any():
                break
            active |= beyond
            damping = np.where(active, np.abs(here.gradient), 0.0)
            step = -solve(hessian + damping[..., None] * np.eye(len(reach[0])), here.gradient)
        return Direction(step, -dot(here.gradient, step), active)

    def accepts(
        self, here: Quadratic, trial: Quadratic, gain: Scalars, distances: tuple[Scalars, Scalars]
    ) -> Flags:
        """Armijo's rule, or, close to the answer, a gradient that has clearly shrunk."""
        before, after = distances
        lower = (trial.value < here.value - _ARMIJO * self.length * gain) & (before > UNRESOLVED)
        level = trial.value < here.value + _CLOSE + UNRESOLVED * np.abs(here.value)
        return np.isfinite(after) & (lower | level & (before < _CLOSE) & (after < before / 2))

    def after(
        self,
        here: Quadratic,
        trial: Quadratic,
        step: Vectors,
        accepted: Flags,
        distances: tuple[Scalars, Scalars],
    ) -> "LineSearch":
        """The next length. Slow progress also teaches the correction, by a rank-one update."""
        correction, (before, after) = self.correction, distances
        if (slow := accepted & (before < 1) & (after > _SUPERLINEAR * before)).any():
            missed = trial.gradient - here.gradient - apply(trial.hessian + correction, step)
            along = dot(missed, step)
            sizes = mahalanobis(missed, trial.hessian) * dot(step, apply(trial.hessian, step))
            updated = correction + outer(missed, missed) / along[:, None, None]
            correction = choose(slow & (along**2 > _STABLE_UPDATE * sizes), updated, correction)
        length = np.where(accepted, np.minimum(_GROW * self.length, 1.0), self.length / _SHRINK)
        return LineSearch(length, choose(accepted, correction, zeros(correction.shape)))
