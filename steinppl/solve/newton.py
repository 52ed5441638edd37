"""Newton's method, for every search. It takes an objective, and gives a minimum with a status."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from steinppl.arrays import Counts, Flags, VectorFlags, Vectors
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point, advance
from steinppl.progress import tick
from steinppl.solve.linalg import choose
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.search import LineSearch
from steinppl.solve.stopping import Status, Stopping

Details = TypeVar("Details")
"""What an objective finds at a point besides its expansion, such as the dual's δ."""

Expander = Callable[[Point, tuple[Details, Vectors] | None], tuple[Quadratic, Details]]
"""An objective. It takes a point and, for a warm start, the last accepted details with the step
from there."""


class Minimum(NamedTuple, Generic[Details]):
    """Where the search ended, for each replicate."""

    point: Point
    quadratic: Quadratic
    details: Details
    status: Counts
    iterations: Counts
    active_bounds: VectorFlags
    """The entries of the last step that the edge of their support held back."""

    @property
    def converged(self) -> Flags:
        return self.status == Status.CONVERGED


def minimise(
    objective: Expander[Details],
    parameters: Parameters,
    start: Point,
    stopping: Stopping = Stopping(),  # noqa: B008, as it is immutable.
    wanted: Flags | bool = True,
    certify: Callable[[Counts, Point, Quadratic, Details], Counts] | None = None,
) -> Minimum[Details]:
    """Safeguarded Newton steps from `start`, for the `wanted` replicates.

    `certify` has the last word on the status, for an objective at whose minimum more must hold
    than that the gradient is zero.
    """
    point, (here, details) = start, objective(start, None)
    search, distance, gain = LineSearch.start(here), here.distance, np.zeros(len(start.theta))
    status, iterations = stopping.at_start(distance), np.zeros(len(gain), int)
    active_bounds = np.zeros(here.gradient.shape, bool)
    for _ in range(stopping.limit):
        if not (moving := (status == Status.RUNNING) & wanted).any():
            break
        tick()
        direction = search.direction(here, parameters.reach)
        step = np.where(moving[:, None], search.length[:, None] * direction.step, 0.0)
        moved = advance(parameters, point.theta, step)
        trial, found = objective(moved, (details, step))
        distances = distance, trial.distance
        accepted = moving & search.accepts(here, trial, direction.gain, distances)
        distance = np.where(accepted, distances[1], distance)
        verdict = stopping.after_trial(here, direction, gain, search.length, accepted, distance)
        status, gain = np.where(moving, verdict, status), direction.gain
        search = search.after(here, trial, step, accepted, distances)
        point, here, details = choose(accepted, (moved, trial, found), (point, here, details))
        active_bounds = choose(moving, direction.active_bounds, active_bounds)
        iterations = iterations + accepted
    status = stopping.at_end(status, distance)
    status = certify(status, point, here, details) if certify else status
    return Minimum(point, here, details, status, iterations, active_bounds)


def first_to_converge(
    first: Minimum[Details], retry: Callable[[Flags], Minimum[Details]]
) -> Minimum[Details]:
    """`first`, except where it failed and `retry`, which is told where that is, does not."""
    if first.converged.all():
        return first
    again = retry(~first.converged)
    return choose(~first.converged & again.converged, again, first)
