"""How the parameters change the odds of each row against other values that it could have had.

For a row x and another value y, the contrast is a = ∇θ log p̄(y) − ∇θ log p̄(x). The normaliser
cancels from it, and it is all that the row says about θ. So the contrasts play the part that the
design matrix plays in a regression: their rank says what is determined, and their signs say whether
the best value is finite.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.sparsity import differ, separate_parts
from steinppl.data.table import Table, distinct_rows
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit
from steinppl.language.points import Chain, Point

_SHORT = 1e-3
"""A continuous move, in standard deviations. Data that vary by less than this count as constant."""
_FAR_MOVES = 8
"""How many other rows' values each row is also compared with, for a likelihood."""
_KEPT, _MATRICES = 2**25, 3
"""A network keeps so many contrasts between passes, or so many Hessians' worth. Others a block."""


class Chunk(NamedTuple):
    """Some rows, each with some of its moves."""

    rows: Indices
    """Their positions in the data."""
    counts: Vector
    coordinates: Indices
    """The coordinate that each move changes, if it is to a neighbour, and otherwise −1."""
    log_odds: Float[np.ndarray, "rows moves"]
    """log p̄(y) − log p̄(x), which is −∞ where there is no such move."""
    entries: Indices
    """The entries of θ that these moves touch."""
    contrasts: Float[np.ndarray, "rows moves entries"]
    """On the parameters' own scale."""
    chain: Chain

    def change(self, step: Vector) -> Float[np.ndarray, "rows moves"]:
        """a·s, the change in each move's log odds for a step s."""
        return np.tensordot(self.contrasts, self.chain.change(step)[self.entries], 1)


Weigh = Callable[[Chunk], Shaped[np.ndarray, "rows #moves"] | float]


@dataclass(frozen=True)
class Contrasts:
    """The contrasts at `point` of one data set's distinct rows, or of its `sampled` ones.

    Each row is compared with its neighbours, as a Stein operator does, and with `far` values too.
    """

    fit: Fit
    point: Point
    sampled: bool = False
    far: bool = False

    @property
    def table(self) -> Table:
        return self.fit.problem.table

    @functools.cached_property
    def _distinct(self) -> tuple[Indices, Vector]:
        table = self.fit.problem.table
        rows = self.fit.sample.rows if self.sampled else np.flatnonzero(table.weights[0])
        first, which = distinct_rows(np.c_[table.exact[0, rows], table.z[0, rows]])
        return rows[first], np.bincount(which, table.weights[0, rows])

    @property
    def chain(self) -> Chain:
        return Chain.at(self.fit.model.parameters, self.point)

    @functools.cached_property
    def _plan(self) -> list[tuple[slice, slice]]:
        """Each chunk's coordinates and rows. A Stein method moves a network one node at a time."""
        fit, problem, plan = self.fit, self.fit.problem, []
        parts = [slice(0, size := len(fit.structure.binary))]
        if Assumes.STEIN_IDENTITY in fit.assumes and problem.is_network:
            parts = separate_parts(fit.model.space(problem.table.z[0, :1]))
        for part in parts:
            width = max(len(problem.sparsity.entries(range(size)[part])), size)
            moves = np.maximum(fit.structure.levels[part], 2).sum() + _FAR_MOVES
            length = max(BLOCK_NUMBERS // (width * int(moves)), 1)
            plan += [(part, slice(k, k + length)) for k in range(0, len(self._distinct[0]), length)]
        return plan

    @functools.cached_property
    def _kept(self) -> list[Chunk]:
        problem, kept = self.fit.problem, []
        room = max(
            _KEPT if problem.is_network else BLOCK_NUMBERS,
            _MATRICES * problem.model.parameters.free**2,
        )
        for chunk in itertools.starmap(self._chunk, self._plan):
            kept.append(chunk)
            if (room := room - chunk.contrasts.size) < 0:
                break
        return kept

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._kept
        yield from itertools.starmap(self._chunk, self._plan[len(self._kept) :])

    def total(self, weigh: Weigh) -> Vector:
        """Σ w a over all moves and processes, with w from `weigh`."""
        total = np.zeros(self.fit.model.parameters.size)
        for chunk in self:
            total[chunk.entries] += np.tensordot(weigh(chunk), chunk.contrasts, 2)
        return self.table.total(self.chain.slopes(total))

    def gram(self, weigh: Weigh = lambda chunk: 1.0) -> Matrix:
        """Σ w a aᵀ, likewise."""
        total = np.zeros((self.fit.model.parameters.size,) * 2)
        for chunk in self:
            root = chunk.contrasts * np.sqrt(weigh(chunk) * np.ones(1))[..., None]
            root = root.reshape(chunk.log_odds.size, len(chunk.entries))
            total[chunk.entries[:, None], chunk.entries] += root.T @ root
        return self.table.total(self.chain.square(total))

    def _moves(
        self, rows: Indices, moving: Mask
    ) -> tuple[Float[np.ndarray, "rows moves+1 coordinates"], Indices]:
        """Each row followed by its moves in the `moving` coordinates, as `Chunk.coordinates`."""
        table, structure = self.fit.problem.table, self.fit.structure
        x, space = table.exact[0, rows, None], self.fit.model.space(table.z[0, rows, None])
        size = _SHORT * self.fit.problem.step_size[0]
        smooth, (index, offset) = np.flatnonzero(~structure.discrete), structure.neighbours
        index, offset = np.r_[smooth, smooth, index], np.r_[size[smooth], -size[smooth], offset]
        index, offset = index[moving[index]], offset[moving[index]]
        steps, (low, high) = offset[:, None] * np.eye(len(size))[index], map(space.limits, (0, 1))
        around = (structure.binary | structure.unordered) & (x + steps > high)
        moves = [x, space.move(x, np.where(around, steps - (high - low + 1), steps))]
        # A move in the log or the logit never leaves the boundary.
        if table.touches_boundary and (clearance := space.clearance(x)) is not None:
            margin = _SHORT * (clearance[clearance < np.inf].max() or 1.0)
            moves.append(space.inside(x, np.full(len(size), margin)))
        if self.far and len(index) > 1:
            everyone = self._distinct[0]
            offsets = 1 + np.arange(_FAR_MOVES) * len(everyone) // _FAR_MOVES
            others = everyone[(np.arange(len(rows))[:, None] + offsets) % len(everyone)]
            moves.append(np.clip(table.exact[0, others], space.limits(0), space.limits(1)))
        joined = np.where(moving, np.concatenate(moves, 1), x)
        return joined, np.r_[index, np.full(joined.shape[1] - 1 - len(steps), -1)]

    def _chunk(self, part: slice, piece: slice) -> Chunk:
        (rows, counts), problem = (each[piece] for each in self._distinct), self.fit.problem
        discrete, moving = problem.structure.discrete, np.zeros_like(problem.structure.discrete)
        moving[part] = True
        moves, coordinates = self._moves(rows, moving)
        values, entries, slopes = problem.sparsity.slopes(
            self.point.theta[0], moves, problem.table.z[0, rows], np.flatnonzero(moving)
        )
        log_odds, slopes = values[:, 1:] - values[:, :1], np.moveaxis(slopes, 0, -1)
        change = slopes[:, 1:] - slopes[:, :1]
        valid = np.isfinite(log_odds + change.sum(-1))
        contrasts = np.zeros(change.shape)
        np.copyto(contrasts, change, where=valid[..., None] & differ(slopes[:, 1:], slopes[:, :1]))
        contrasts[:, (coordinates >= 0) & ~discrete[coordinates]] /= _SHORT
        log_odds = np.where(valid, log_odds, -np.inf)
        return Chunk(rows, counts, coordinates, log_odds, entries, contrasts, self.chain)
