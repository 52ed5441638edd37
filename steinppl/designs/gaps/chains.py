"""Markov chains that move only the gaps of some rows, all in step."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Mask, Matrix, Ranges, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.language.description import Description
from steinppl.montecarlo.kernel import (
    LEAST_UNIFORM,
    Move,
    Place,
    choose_moves,
    metropolis,
    possible,
    update,
)
from steinppl.montecarlo.mixing import RECORDS, Run, run_until_mixed, watchable

_WARM_UP, _MOST_THIN = 8, 32
"""The fewest sweeps in which the steps adapt, and the most between two records."""
_WATCHED = 512
"""The most rows that show whether the chains mix. More would only cost memory."""
_APART = 0.05
"""The correlation that is left between two draws of a row, which come from one chain at first."""
_FAR, _USUAL = 0.4, 0.3
"""The share of joint moves that are as long as the distance between two rows, and so can change
mode, and the median of the others, as a share of that distance."""


class GapChains:
    """A sweep takes each of a row's gaps in turn, and after each it moves them all together.

    That joint move is along the difference between two rows of the data, which has the data's own
    correlations. The chains run in NumPy, since each data set has a pattern of gaps of its own, for
    which they would have to be compiled.
    """

    def __init__(self, problem: Problem, rows: Indices, gaps: Mask) -> None:
        self.problem, self.gaps, self.z = problem, gaps, problem.table.z[0, rows]
        self.x: Float[np.ndarray, "chains rows coordinates"] = problem.table.x[:, rows]
        self.mixed, self.random = True, np.random.default_rng(problem.seed)
        self._donors = self._chart(problem.table.x[0], problem.table.z[0])
        self._scale, self._spacing = problem.placement.scale[0] * np.ones_like(self.x), 0
        space, structure = problem.model.space(problem.table.z[0]), problem.structure
        table = problem.table
        self._ranges = (np.nan * table.x[..., None] if table.ranges is None else table.ranges)[
            0, rows
        ]
        # A censored coordinate's distribution is cut off, and so is never Gaussian.
        moves = choose_moves(space, structure, structure.quadratic & ~table.censored[0].any(0))
        self._moves: list[Move] = []
        """One for each observed coordinate. The parts of a simplex or a sphere move together."""
        for support, part in space:
            own = itertools.compress(
                moves, np.isin(space.coordinates, range(part.start, part.stop))
            )
            self._moves += ["line"] * support.size if support.vector else own

    def _chart(self, x: np.ndarray, z: Matrix) -> np.ndarray:
        return self.problem.model.space(z).chart(x, self.problem.placement.pad[0])

    def draw(self, theta: Vector, count: int) -> Float[np.ndarray, "chains rows coordinates"]:
        """So many independent draws for each row, by chains that go on from the last ones.

        Whenever their number changes, a pair of them shows how fast they mix.
        """
        if self.gaps.size and count != len(self.x):
            self._keep(2)
            self.x[1] = self.x[1] if self._spacing else self._other_start()
            run = functools.partial(self._run, theta)
            found = run_until_mixed(run, lambda runs: runs[-1].thin < _MOST_THIN)[-1]
            self.mixed, self._spacing = found.mixed, found.spacing(_APART)
        self._keep(count)
        for _ in range(self._spacing):
            self._sweep(theta, rate=0.0)
        return self.x

    def _other_start(self) -> Matrix:
        """The gaps filled from random rows. Two chains from one start could not show a valley."""
        x = self.problem.table.x[0]
        filled = np.where(self.gaps, x[self.random.integers(len(x), size=len(self.z))], self.x[0])
        filled = np.where(_outside(filled, self._ranges), self.x[0], filled)
        return self.problem.model.space(self.z).fit_into_gaps(filled, self.gaps)

    def _keep(self, count: int) -> None:
        chains = np.arange(count) % len(self.x)
        self.x, self._scale = self.x[chains], self._scale[chains]

    def _run(self, theta: Vector, thin: int) -> Run:
        some, records = slice(None, None, 1 + len(self.z) // _WATCHED), []
        angles = np.array([move == "angle" for move in self._moves])
        for _ in range(max(thin * RECORDS // 4, _WARM_UP)):
            self._sweep(theta, rate=1.0)
        for _ in range(RECORDS):
            density = [self._sweep(theta, rate=0.0) for _ in range(thin)][-1]
            charts = self._chart(self.x[:, some], self.z[some])
            records.append(np.dstack([watchable(charts, angles), density[:, some]]).swapaxes(0, 1))
        watched = np.array(records)
        return Run(watched.reshape(RECORDS, -1, watched.shape[-1]), thin, len(self.x))

    def _sweep(self, theta: Vector, rate: float) -> Float[np.ndarray, "chains rows"]:
        """Update every gap once, and give the log density where the chains then are."""
        count, size = len(self.x), self.x.shape[2]
        x, scale = self.x.reshape(-1, size).copy(), self._scale.reshape(-1, size)
        gaps, z, ranges = (np.concatenate([k] * count) for k in (self.gaps, self.z, self._ranges))

        def line_of(rows: Indices, direction: Matrix) -> _Line:
            return _Line(
                self.problem.model, theta, x[rows], z[rows], gaps[rows], ranges[rows], direction
            )

        density = possible(evaluate(self.problem.model, theta, x, z))
        order, kinds = np.argsort(~gaps, 1, kind="stable"), np.array(self._moves, object)
        for turn in range(gaps.sum(1).max()):
            rows = np.flatnonzero(gaps.sum(1) > turn)
            for move in dict.fromkeys(kinds[order[rows, turn]]):
                own = rows[kinds[order[rows, turn]] == move]
                column, place = order[own, turn], (own, order[own, turn])
                line = line_of(own, np.eye(size)[column])
                start = Place(np.zeros(len(own)), density[own], scale[place])
                uniforms = self.random.uniform(LEAST_UNIFORM, 1, (2, len(own)))
                found = update(move, line.along, start, line.lowest(column), uniforms, rate)
                (x[own], density[own]), scale[place] = line.end(found), found.scale
            one, other = self._donors[self.random.integers(len(self._donors), size=(2, len(rows)))]
            line = line_of(rows, np.where(gaps[rows], one - other, 0.0))
            x[rows], density[rows] = self._move_together(line, density[rows])
        self.x, self._scale = x.reshape(self.x.shape), scale.reshape(self.x.shape)
        return density.reshape(count, -1)

    def _move_together(self, line: "_Line", density: Vector) -> tuple[Matrix, Vector]:
        random, count = self.random, len(density)
        far, near = random.random(count) < _FAR, random.lognormal(np.log(_USUAL), size=count)
        start, length = Place(np.zeros(count), density, None), np.where(far, 1.0, near)
        return line.end(metropolis(line.along, start, length, random.random(count))[0])


def _outside(x: Matrix, ranges: Ranges) -> Mask:
    return (x < ranges[..., 0]) | (x > ranges[..., -1])


class _Line(NamedTuple):
    """A `direction` in which the gaps of each of some rows can move."""

    model: Description
    theta: Vector
    x: Matrix
    z: Matrix
    gaps: Mask
    ranges: Ranges
    direction: Matrix

    def _moved(self, distance: Vector) -> tuple[Matrix, Vector]:
        """The rows so far along, and the log of the volume element there."""
        step = distance[:, None] * self.direction
        moved, stretch = self.model.space(self.z).move_gaps(self.x, self.gaps, step)
        stretch = stretch.sum(1)  # A very long step can overflow, and is then never taken.
        allowed = np.isfinite(stretch) & ~_outside(moved, self.ranges).any(1)
        return moved, np.where(allowed, stretch, -np.inf)

    def along(self, distance: Vector) -> Vector:
        moved, stretch = self._moved(distance)
        return possible(evaluate(self.model, self.theta, moved, self.z)) + stretch

    def lowest(self, column: Indices) -> Vector:
        """The distance to the least value of one coordinate of each row."""
        distances = np.asarray(self.model.space(self.z).limits(0)) - self.x
        return distances[np.arange(len(column)), column]

    def end(self, place: Place) -> tuple[Matrix, Vector]:
        """The rows at a place along the line, and their log density."""
        moved, stretch = self._moved(place.value)
        return moved, place.log_density - stretch
