"""A first estimate by score matching, from starting values that the user need not give."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Flags, Scalars, Vectors
from steinppl.data.blocks import Rows
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.operators.selection import Selection
from steinppl.solve.linalg import choose
from steinppl.solve.newton import Minimum, first_to_converge, minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.starts import MANY_PARAMETERS, candidates, default_start
from steinppl.solve.stopping import Stopping
from steinppl.stein.matching import Matched, Matching, match
from steinppl.stein.operator import directions
from steinppl.stein.vector_fields import Combination, Gradient
from steinppl.steps.exploring import explore
from steinppl.steps.fitting import choose_sweeps, fit_long_steps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

_SEARCHES, _MOST_SEARCHES = 3, 6
"""How many of the best starts are always followed, and how many if none of those converges."""
_ROUGHLY = Stopping(tolerance=1e-4, limit=60)
"""Enough to tell which of several minima is the lowest."""
_TIE = 1e-3
"""Minima whose losses differ by less than this share are relabellings of one another."""


def _long_steps(problem: Problem) -> tuple[Layout, LongSteps]:
    layout = Layout.of(problem)
    return layout, LongSteps(choose_sweeps(layout), 0)


def find_pilot(selection: Selection) -> "Pilot":
    """The pilot that some features need. Its search runs when its result is first asked for."""
    problem = selection.problem
    if selection.uses(Combination) and not problem.structure.convex:
        found = fit_long_steps(*_long_steps(problem)).minimum
        return Pilot.standardised(
            problem, selection.rows, found.point if found.converged[0] else None
        )
    if selection.uses(Combination):
        return Pilot.standardised(problem, selection.rows)
    if selection.uses(Gradient):  # Taken at the textbook estimate, these features reproduce it.
        return Pilot.plain(problem)
    anywhere = problem.structure.affine and problem.structure.convex
    return Pilot.standardised(problem, selection.rows, default_start(problem) if anywhere else None)


@dataclass(frozen=True)
class Pilot:
    """Score matching with each coordinate in units of `size`."""

    problem: Problem
    rows: Rows
    size: Vectors
    matching: Matching
    stopping: Stopping = Stopping(tolerance=1e-14)  # noqa: RUF009, as it is immutable.
    given: Point | None = None
    """A start that makes the search needless."""
    thorough: bool = True
    """Whether long steps give one more start, for a single data set. They are not misled by its
    units. The default features have no need of that, since they fall back on long steps."""

    @classmethod
    def plain(cls, problem: Problem) -> "Pilot":
        """The textbook form, in the data's own units."""
        size = np.ones_like(problem.table.x[:, 0])
        return cls(
            problem, _rows(problem), size, Matching(problem.model, blurred=False), Stopping()
        )

    @classmethod
    def standardised(
        cls, problem: Problem, rows: Rows | None = None, given: Point | None = None
    ) -> "Pilot":
        """The form that is free of the data's units, and valid whatever kinks the model has."""
        matching = Matching(problem.model, blurred=problem.structure.rough)
        return cls(problem, rows or _rows(problem), problem.step_size, matching, given=given)

    @property
    def start(self) -> Point:
        """Where the search ended, or, if it ran away, somewhere that it could have begun."""
        if self.given is not None:
            return self.given
        lost = ~self.minimum.converged & (not self.problem.structure.convex)
        return (
            choose(lost, self.ranked[0], self.minimum.point) if lost.any() else self.minimum.point
        )

    @functools.cached_property
    def minimum(self) -> Minimum[Matched]:
        """The lowest minimum found."""
        problem = self.problem
        given = [default_start(problem, True)] if np.isfinite(problem.traced.init).any() else []
        if problem.structure.convex:
            best = self._minimise(default_start(problem), self.stopping)
            for start in given:
                best = first_to_converge(
                    best, functools.partial(self._minimise, start, self.stopping)
                )
            return best
        # In the data's own units, one coordinate's loss can hide a spike in another's.
        best = replace(self, size=problem.step_size)._lowest(given)
        return self._minimise(best.point, self.stopping, best.converged)

    def _lowest(self, given: list[Point]) -> Minimum[Matched]:
        """Roughly, from any `given` start and the most promising others."""
        problem = self.problem
        always = len(given) + (1 if problem.model.parameters.free > MANY_PARAMETERS else _SEARCHES)
        first, *others = given + self.ranked
        best = self._minimise(first, _ROUGHLY)
        for index, start in enumerate(others, 1):
            if (wanted := ~best.converged | (index < always)).any():
                found = self._minimise(start, _ROUGHLY, wanted)
                best = choose(wanted & self._beats(found, best), found, best)
        if self.thorough and len(problem.table.count) == 1:
            layout, steps = _long_steps(problem)
            found = self._minimise(
                explore(layout, steps.kept_near(), False, []).best.point, _ROUGHLY
            )
            best = choose(self._beats(found, best), found, best)
        return best

    @functools.cached_property
    def ranked(self) -> list[Point]:
        """The most promising starts, best first."""
        starts = candidates(self.problem)
        order = np.argsort([self._merit(self.sums(start)) for start in starts], 0, kind="stable")
        theta, tangent = map(np.array, zip(*starts, strict=True))
        each = np.arange(order.shape[1])
        return [Point(theta[pick, each], tangent[pick, each]) for pick in order[:_MOST_SEARCHES]]

    def sums(self, point: Point) -> Matched:
        return self.rows.total(match, self.matching, (point, self.size))

    def _minimise(
        self, start: Point, stopping: Stopping, wanted: Flags | bool = True
    ) -> Minimum[Matched]:
        def objective(point: Point, last: object) -> tuple[Quadratic, Matched]:
            sums = self.sums(point)
            return Quadratic(sums.loss, sums.gradient, sums.hessian, sums.variance), sums

        return minimise(objective, self.problem.model.parameters, start, stopping, wanted)

    def _merit(self, sums: Matched) -> Scalars:
        """The loss plus two standard errors. A spike at a few rows lowers only the loss."""
        error = np.sqrt(np.abs(sums.squared_loss - sums.loss**2 / self.rows.count))
        sound = np.isfinite(sums.loss + error + sums.values[:, 0] + sums.variance.sum((1, 2)))
        return np.where(sound, sums.loss + 2 * error, np.inf)

    def _beats(self, new: Minimum[Matched], old: Minimum[Matched]) -> Flags:
        """Converging counts first. A tie goes to the earlier start."""
        merit, earlier = self._merit(new.details), self._merit(old.details)
        done, done_earlier = new.converged & (merit < np.inf), old.converged & (earlier < np.inf)
        return np.where(done == done_earlier, merit + _TIE * np.abs(merit) < earlier, done)


def _rows(problem: Problem) -> Rows:
    structure = problem.structure
    return Rows.of(
        problem.table, directions(structure) * max(structure.width, structure.parameters.size)
    )
