"""Markov chains that move only the gaps of some rows, all in step."""

import numpy as np
from jaxtyping import Float
from scipy import special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.supports.circle import wrap

_FIRST, _LONGEST = 12, 1536
"""The moves for each gap in a chain's first run, and in the longest that is tried."""
_TOGETHER = 0.25
"""The share of moves that change all of a row's gaps at once, which correlated ones need."""
_FAR = 0.1
"""The share of moves that are as long as the distance between two rows, and so can change mode."""
_ACCEPTED = 0.25
"""The share of moves to accept. Barker's rule accepts half of the very shortest."""
_MIXED, _ERRORS = 0.95, 3.0
"""Chains have mixed once they move this share of the distance between two of them, which is an
autocorrelation of 0.1, or are within so many standard errors of that."""


class Chains:
    """Barker's random walk, with steps along the differences between rows of the data.

    Those have the data's own scales and correlations. The scale of each coordinate's steps is then
    adapted on all the chains together, so that no one chain has much say in it.
    """

    def __init__(self, problem: Problem, rows: Indices, gaps: Mask) -> None:
        self.problem, self.gaps, self.z = problem, gaps, problem.table.z[0, rows]
        self.x: Float[np.ndarray, "chains rows coordinates"] = problem.table.x[:, rows]
        self.mixed, self.random = True, np.random.default_rng(problem.seed)
        self._scale, self._length = np.ones(gaps.shape[1]), _FIRST
        self._donors = self._chart(problem.table.x[0], problem.table.z[0])
        self._angles = np.concatenate(
            [np.full(s.size, s.periodic) for s in problem.model.space(self.z[:1]).supports]
        )

    def _chart(self, x: np.ndarray, z: Matrix) -> np.ndarray:
        return self.problem.model.space(z).chart(x, self.problem.placement.pad[0])

    def draw(self, theta: Vector, count: int) -> Float[np.ndarray, "chains rows coordinates"]:
        """So many independent draws for each row, by chains that go on from the last ones."""
        self.x = self.x[np.arange(count) % len(self.x)]
        while self.gaps.size:
            before, self.x = self.x, self._run(theta)
            self.mixed = self._has_mixed(before)
            if self.mixed or self._length >= _LONGEST:
                break
            self._length *= 2
        return self.x

    def _has_mixed(self, before: np.ndarray) -> bool:
        old, new = (self._chart(x, self.z) for x in (before, self.x))

        def distance(change: np.ndarray) -> Matrix:
            change = np.where(self._angles, wrap(change), change)
            change = np.where(self.problem.structure.unordered, change != 0, np.abs(change))
            return change.sum(0) * self.gaps

        # Rows are independent. Each coordinate is judged, and then all of them together.
        apart = distance(new - np.roll(new, 1, 0))
        excess = (distance(new - old) - _MIXED * apart) / (apart.sum(0) / self.gaps.sum(0))
        excess = np.nan_to_num(excess, posinf=0.0)
        excess = np.c_[excess, excess.sum(1)]
        errors = np.sqrt((excess**2).sum(0))
        return bool((excess.sum(0) >= -_ERRORS * errors).all())

    def _run(self, theta: Vector) -> Float[np.ndarray, "chains rows coordinates"]:
        """Move each gap `_length` times. Rows with more gaps go on for longer."""
        model, shape = self.problem.model, self.x.shape
        x, (gaps, z) = self.x.reshape(-1, shape[2]).copy(), self._for_each_chain()
        counts, order = gaps.sum(1), np.argsort(~gaps, 1, kind="stable")
        density = evaluate(model, theta, x, z)
        for turn in range(self._length * counts.max()):
            own = np.flatnonzero(counts * self._length > turn)
            column = order[own, turn % counts[own]]
            together = (self.random.random(len(own)) < _TOGETHER) & (counts[own] > 1)
            moving = np.where(together[:, None], gaps[own], column[:, None] == np.arange(shape[2]))
            space, here = model.space(z[own]), x[own]
            there, stretch = space.move_gaps(here, gaps[own], self._steps(moving))
            proposed = evaluate(model, theta, there, z[own])
            odds = np.nan_to_num(proposed - density[own] + stretch.sum(1), nan=-np.inf)
            probability = special.expit(odds) * np.isfinite(proposed)
            taken = self.random.random(len(own)) < probability
            x[own[taken]], density[own[taken]] = there[taken], proposed[taken]
            tried = ~together & (there != here).any(1)
            self._adapt(column[tried], probability[tried])
        return x.reshape(shape)

    def _for_each_chain(self) -> tuple[Mask, Matrix]:
        return np.tile(self.gaps, (len(self.x), 1)), np.tile(self.z, (len(self.x), 1))

    def _steps(self, moving: Mask) -> Matrix:
        """Steps that are as likely as their opposites, in the `moving` coordinates."""
        random, structure, (chain, column) = self.random, self.problem.structure, moving.nonzero()
        one, other = random.integers(len(self._donors), size=(2, len(moving)))[:, chain]
        far = (random.random(len(moving)) < _FAR)[chain]
        size = np.where(far, 1.0, self._scale[column] * random.lognormal(size=len(moving))[chain])
        step = size * (self._donors[one, column] - self._donors[other, column])
        # Equal counts still give a step of one, and a category may go to any other level.
        least = random.choice([-1.0, 1.0], len(step)) * structure.discrete[column]
        step = np.where((step == 0) | structure.binary[column], least, step)
        levels, steps = structure.levels[column], np.zeros(moving.shape)
        steps[chain, column] = np.where(levels, random.integers(1, np.maximum(levels, 2)), step)
        return steps

    def _adapt(self, columns: Indices, probabilities: Vector) -> None:
        tried, size = np.bincount(columns, minlength=len(self._scale)), len(self._scale)
        excess = np.bincount(columns, probabilities - _ACCEPTED, size) / (tried + 1 / _ACCEPTED)
        self._scale = np.minimum(self._scale * np.exp(excess / _ACCEPTED), 1.0)
