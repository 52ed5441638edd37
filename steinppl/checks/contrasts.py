"""How the parameters change the odds of each row against other values that it could have had.

For a row x and another value y, the contrast is a = ∇θ log p̄(y) − ∇θ log p̄(x). The normaliser
cancels from it, and it is all that the row says about θ. So the contrasts play the part that the
design matrix plays in a regression: their rank says what is determined, and their signs say whether
the best value is finite.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.checks.candidate import Candidate
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import density_and_slopes, rows_at
from steinppl.data.team import Team
from steinppl.language.points import Point

_SHORT = 1e-3
"""A continuous move, in standard deviations. Data that vary by less than this count as constant."""
_ROUNDING = 1e-11
"""A contrast this small, against the two gradients that it is the difference of, is zero."""
_FAR_MOVES = 8
"""How many other rows' values each row is also compared with, for a likelihood."""


class Chunk(NamedTuple):
    """Some rows, each with its moves."""

    rows: Indices
    """Their positions in the data."""
    counts: Vector
    log_odds: Float[np.ndarray, "rows moves"]
    """Row × move: log p̄(y) − log p̄(x), which is −∞ where there is no such move."""
    contrasts: Float[np.ndarray, "rows moves free"]
    """Row × move × entry of a step."""


@dataclass(frozen=True)
class Contrasts:
    """The contrasts at `point` of one data set's distinct rows, or of its `sampled` ones.

    Each row is compared with its neighbours, as a Stein operator does, and with `far` values too.
    """

    candidate: Candidate
    point: Point
    sampled: bool = False
    far: bool = False

    @property
    def team(self) -> Team:
        return self.candidate.problem.table.team

    @functools.cached_property
    def _distinct(self) -> tuple[Indices, Vector]:
        table = self.candidate.problem.table
        rows = self.candidate.sample.rows if self.sampled else np.flatnonzero(table.weights[0])
        values = np.ascontiguousarray(np.c_[table.exact[0, rows], table.z[0, rows]])
        keys = values.view(f"V{values.shape[1] * values.itemsize}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return rows[first], np.bincount(which, table.weights[0, rows])

    @functools.cached_property
    def coordinates(self) -> Indices:
        """The coordinate that each of the first moves changes. A two-valued one needs one move."""
        binary = self.candidate.structure.binary
        return np.r_[np.arange(len(binary)), np.flatnonzero(~binary)]

    @functools.cached_property
    def _pieces(self) -> list[slice]:
        size = max(self.candidate.model.parameters.size, len(self.candidate.structure.binary))
        length = max(BLOCK_NUMBERS // (size * (len(self.coordinates) + _FAR_MOVES)), 1)
        return [slice(start, start + length) for start in range(0, len(self._distinct[0]), length)]

    @functools.cached_property
    def _first(self) -> Chunk:
        return self._chunk(self._pieces[0])

    def __iter__(self) -> Iterator[Chunk]:
        # Only one chunk is kept, so that memory stays bounded however many rows there are.
        for index, piece in enumerate(self._pieces):
            yield self._chunk(piece) if index else self._first

    def gram(
        self,
        weigh: Callable[[Chunk], Shaped[np.ndarray, "rows #moves"] | float] = lambda chunk: 1.0,
    ) -> Matrix:
        """Σ w a aᵀ over all moves and processes, with w from `weigh`."""
        total = np.zeros((self.candidate.model.parameters.free,) * 2)
        for chunk in self:
            root = chunk.contrasts * np.sqrt(weigh(chunk) * np.ones(1))[..., None]
            total += np.tensordot(root, root, ([0, 1], [0, 1]))
        return self.team.sum(total)

    def _moves(
        self, rows: Indices
    ) -> tuple[Float[np.ndarray, "rows moves+1 coordinates"], Float[np.ndarray, "moves"]]:
        """Each row followed by its moves, and the factor that puts each move on one scale."""
        table, structure = self.candidate.problem.table, self.candidate.structure
        x, space = table.exact[0, rows, None], self.candidate.model.space(table.z[0, rows, None])
        size = np.where(structure.discrete, 1.0, _SHORT * self.candidate.problem.step_size[0])
        steps, count = np.diag(size)[self.coordinates], len(size)
        steps[count:] *= -1
        at_top = structure.binary & (x == space.limits(1))
        moves = [x, space.move(x, np.where(at_top, -steps, steps))]
        # A move in the log or the logit never leaves the boundary.
        if table.touches_boundary and (clearance := space.clearance(x)) is not None:
            margin = _SHORT * (clearance[clearance < np.inf].max() or 1.0)
            moves.append(space.inside(x, np.full(count, margin)))
        if self.far:
            everyone = self._distinct[0]
            offsets = 1 + np.arange(_FAR_MOVES) * len(everyone) // _FAR_MOVES
            others = table.exact[
                0, everyone[(np.arange(len(rows))[:, None] + offsets) % len(everyone)]
            ]
            moves.append(np.clip(others, space.limits(0), space.limits(1)))
        joined = np.concatenate(moves, 1)
        scale = np.ones(joined.shape[1] - 1)
        scale[: len(steps)] = np.where(structure.discrete[self.coordinates], 1.0, 1 / _SHORT)
        return joined, scale

    def _chunk(self, piece: slice) -> Chunk:
        (rows, counts), model = (part[piece] for part in self._distinct), self.candidate.model
        moves, scale = self._moves(rows)
        width = max(model.structure.width, model.parameters.size)
        blocks = rows_at(moves, self.candidate.problem.table.z[0, rows, None], width)
        values = blocks.collect(density_and_slopes, model, self.point)[0].T
        values = values.reshape(*moves.shape[:2], -1)
        change = values[:, 1:] - values[:, :1]
        valid = np.isfinite(change).all(-1)
        exact = np.abs(change) > _ROUNDING * (np.abs(values[:, 1:]) + np.abs(values[:, :1]))
        contrasts = np.where(valid[..., None] & exact, change, 0.0)[..., 1:] * scale[:, None]
        return Chunk(rows, counts, np.where(valid, change[..., 0], -np.inf), contrasts)
