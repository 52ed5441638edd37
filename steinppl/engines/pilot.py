"""A first estimate by score matching, from starting values that the user need not give."""

import functools
from typing import Any

import numpy as np

from steinppl.data.problem import Problem
from steinppl.numerics.descent import Descent, Local, Point, Status, descend
from steinppl.numerics.linalg import choose
from steinppl.numerics.rows import Rows
from steinppl.numerics.starts import MANY_PARAMETERS, candidates, default_start
from steinppl.runtime import Array
from steinppl.stein.matching import Matched, Matching, match
from steinppl.stein.operator import directions

_SEARCHES = 3


def is_convex(problem: Problem) -> bool:
    """Whether the score-matching loss has one minimum, so that any start will do."""
    structure = problem.structure
    flat = not any(
        member.kind in ("direction", "curved") for member in structure.parameters.members
    )
    return flat and (structure.exponential or structure.affine)


class Pilot:
    """Score matching with each coordinate in units of `size`."""

    def __init__(self, problem: Problem, rows: Rows | None, size: Array, blurred: bool) -> None:
        structure = problem.structure
        width = directions(structure) * max(structure.width, structure.parameters.size)
        self.problem, self.rows, self.size = problem, rows or Rows.of(problem.table, width), size
        self.matching = Matching(problem.model, blurred)

    @classmethod
    def plain(cls, problem: Problem) -> "Pilot":
        """The textbook form, in the data's own units."""
        return cls(problem, None, np.ones_like(problem.table.x[:, 0]), blurred=False)

    @classmethod
    def standardised(cls, problem: Problem, rows: Rows | None = None) -> "Pilot":
        """The form that is free of the data's units, and valid whatever kinks the model has."""
        size = problem.model.space(problem.table.z[:, 0]).step_size(problem.placement)
        return cls(problem, rows, size, problem.structure.rough)

    def sums(self, point: Point) -> Matched:
        return self.rows.total(match, self.matching, (point, self.size))

    def _objective(self, point: Point, last: Descent | None, step: Array) -> Local:
        sums = self.sums(point)
        return Local(sums.loss, sums.gradient, sums.curvature, sums.noise, sums)

    def _descend(self, start: Point, tolerance: float, limit: int, wanted: Array = None) -> Descent:
        parameters = self.problem.model.parameters
        return descend(
            self._objective, parameters, start, tolerance=tolerance, limit=limit, wanted=wanted
        )

    def _merit(self, sums: Matched) -> Array:
        # The loss can be made as low as one likes by a spike at a few rows, but not reliably so.
        noise = np.sqrt(np.abs(sums.square - sums.loss**2 / self.rows.count))
        sound = np.isfinite(sums.loss + noise + sums.level[:, 0] + sums.noise.sum((1, 2)))
        return np.where(sound, sums.loss + 2 * noise, np.inf)

    @functools.cached_property
    def ranked(self) -> list[Point]:
        """The most promising starts, best first."""
        starts = candidates(self.problem)
        order = np.argsort([self._merit(self.sums(start)) for start in starts], 0, kind="stable")
        theta, tangent = map(np.array, zip(*starts, strict=True))
        each = np.arange(order.shape[1])
        return [Point(theta[pick, each], tangent[pick, each]) for pick in order[:6]]

    def start(self, found: Descent) -> Point:
        """Where a search ended, or, if it ran away, somewhere that it could have begun."""
        lost = (found.status != Status.CONVERGED) & (not is_convex(self.problem))
        return choose(lost, self.ranked[0], found.point) if lost.any() else found.point

    def search(self, tolerance: float) -> Descent:
        """The best minimum found. Its `local.extra` is the `Matched` sums there."""
        problem = self.problem
        given = [default_start(problem, True)] if np.isfinite(problem.traced.init).any() else []
        best: Any
        if is_convex(problem):
            best = self._descend(default_start(problem), tolerance, 200)
            for start in given:
                failed = best.status != Status.CONVERGED
                again = self._descend(start, tolerance, 200, failed)
                best = choose(failed & (again.status == Status.CONVERGED), again, best)
            return best
        best, searches = None, 1 if problem.model.parameters.free > MANY_PARAMETERS else _SEARCHES
        for index, start in enumerate(given + self.ranked):
            wanted = np.ones(len(self.size), bool)
            if best is not None and index >= len(given) + searches:
                wanted = best.status != Status.CONVERGED
            if wanted.any():
                found = self._descend(start, 1e-4, 60, wanted)
                best = (
                    found
                    if best is None
                    else choose(wanted & self._beats(found, best), found, best)
                )
        return self._descend(best.point, tolerance, 200, best.status == Status.CONVERGED)

    def _beats(self, new: Descent, old: Descent) -> Array:
        """Converging counts first. A tie, as between relabellings, goes to the earlier start."""
        merits = self._merit(new.local.extra), self._merit(old.local.extra)
        done = [
            (r.status == Status.CONVERGED) & (m < np.inf)
            for r, m in zip((new, old), merits, strict=True)
        ]
        lower = merits[0] + 1e-3 * np.abs(merits[0]) < merits[1]
        return np.where(done[0] == done[1], lower, done[0])
