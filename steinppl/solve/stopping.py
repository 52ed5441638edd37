"""When Newton's method stops, and what it says of where it stopped."""

import enum
from dataclasses import dataclass

import numpy as np

from steinppl.arrays import Counts, Flags, Scalars
from steinppl.solve.linalg import mahalanobis
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.search import UNRESOLVED, Direction

_BLOCKED = 1e-9
"""A step that bounds cut to this share of Newton's own gain is pressed against an edge."""
_SHORT = 1e-3
"""A length at which backtracking has had a fair try."""


class Status(enum.IntEnum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    STALLED = enum.auto()
    """No step helps, or the iterations ran out, and the gradient is not zero."""
    EDGE = enum.auto()
    """The minimum is on the boundary of the parameters' support."""
    UNDEFINED = enum.auto()
    """The objective is not finite at the start."""
    INFEASIBLE = enum.auto()
    """The dual has no solution."""


@dataclass(frozen=True)
class Stopping:
    """Stop once `Quadratic.distance` is below `tolerance`, or after `limit` trials."""

    tolerance: float = 1e-16
    """By default, 10⁻⁸ standard errors: as near as double precision gets."""
    limit: int = 200
    floor: float = UNRESOLVED
    """A distance that is accepted if no step can reduce it."""
    shortest: float = 1e-30
    """The length at which backtracking gives up. By default, that where θ no longer changes."""

    def at_start(self, distance: Scalars) -> Counts:
        conditions = [~np.isfinite(distance), distance < self.tolerance]
        return np.select(conditions, [Status.UNDEFINED, Status.CONVERGED], Status.RUNNING)

    def after_trial(
        self,
        here: Quadratic,
        direction: Direction,
        earlier_gain: Scalars,
        length: Scalars,
        accepted: Flags,
        distance: Scalars,
    ) -> Counts:
        """The status after a trial from `here`. `distance` is that of the point then held."""
        blocked = direction.active_bounds.any(1)
        if blocked.any():  # Pressing on towards an edge gains ever less, though the slope is steep.
            blocked &= direction.gain < _BLOCKED * mahalanobis(here.gradient, here.hessian)
        edge = blocked & ((direction.gain < earlier_gain) | ~accepted & (length < _SHORT))
        rounded = ~accepted & (distance < np.where(length < _SHORT, self.floor, UNRESOLVED))
        rounded &= length < 1
        return np.select(
            [edge, rounded | (distance < self.tolerance), ~accepted & (length < self.shortest)],
            [Status.EDGE, Status.CONVERGED, Status.STALLED],
            Status.RUNNING,
        )

    def at_end(self, status: Counts, distance: Scalars) -> Counts:
        unfinished = (status == Status.RUNNING) | (status == Status.STALLED)
        last = np.where(distance < self.floor, Status.CONVERGED, Status.STALLED)
        return np.where(unfinished, last, status)
