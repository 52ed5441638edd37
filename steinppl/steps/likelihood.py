"""The likelihood of the rows given their orbits. It is a multinomial logit over each orbit.

With w for the members' weights, the loss is

    Σ over rows and sweeps of  log Σ over members y of p̄(y) w(y)  −  log p̄(x) w(x).
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Indices, Matrices, Matrix, Thetas, Vector
from steinppl.data.batch import agreed, require_alone
from steinppl.language.points import Chain, Point
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Quadratic
from steinppl.steps.conditional import Conditional, Piece
from steinppl.steps.gaussian import GaussianPiece, MatchedPiece
from steinppl.steps.sweeps import Sweep

_PIECE = 2**21
"""The most numbers in the largest array of one piece of the rows."""
_KEPT, _MATRICES = 2**25, 5
"""The most numbers that are kept between passes, and twice that for a network, or so many of its
Hessians' worth, since its fit holds more than that anyway. Other orbits are made again."""
_REMEMBERED = 2**25
"""The most scores that are kept from the last pass, for another at the same parameters."""
_SURPRISING = 12.0
"""A row's loss, above which it is far in a tail, where its loss is a line and not a parabola."""


class _Expansion(NamedTuple):
    theta: Thetas
    undamped: Quadratic
    damping: Matrices | None


class LongSteps:
    """Some sweeps at one `level` of fineness, for some or all of their `rows`.

    Steps for `exploring` a network use score matching along its continuous coordinates.
    """

    def __init__(
        self,
        sweeps: Sequence[Sweep],
        level: int,
        rows: Indices | None = None,
        exploring: bool = False,
    ) -> None:
        self.sweeps, self.level, self.data = sweeps, level, sweeps[0].data
        self.exploring = exploring
        self.rows = np.arange(len(self.data.x)) if rows is None else rows
        self._expanded: _Expansion | None = None
        self._last: tuple[Vector, list[Conditional]] | None = None

    @property
    def one_sweep(self) -> bool:
        """Whether one orbit moves the whole row, so that each row's term is a true likelihood."""
        return len(self.sweeps) == 1

    @property
    def exhaustive(self) -> bool:
        """Whether the orbits hold every value along their sweeps, and so can be no finer."""
        return all(sweep.exhaustive(self.level) for sweep in self.sweeps)

    @property
    def gaussian(self) -> bool:
        return any(sweep.gaussian for sweep in self.sweeps)

    @property
    def shared(self) -> bool:
        """Whether all the rows have the same orbit, which is the whole support."""
        return self.one_sweep and not self.data.z.shape[1] and self.exhaustive

    def kept_near(self, near: bool = True) -> "LongSteps":
        """The same steps with their members `near` the data, or across the whole support."""
        differ = (self.data.windows.near != self.data.windows.whole).any(0)
        differ = np.array([agreed(flags) for flags in differ.T])
        sweeps = [
            replace(sweep, near=near) if differ[sweep.axes].any() and not sweep.gaussian else sweep
            for sweep in self.sweeps
        ]
        same = all(new.near == old.near for new, old in zip(sweeps, self.sweeps, strict=True))
        return self if same else LongSteps(sweeps, self.level, self.rows, self.exploring)

    def chain(self, point: Point) -> Chain:
        return Chain.at(self.data.model.parameters, point)

    def chains(self, point: Point) -> Chain:
        return Chain.of_each(self.data.model.parameters, point)

    def along_step(self, point: Point, terms: Matrix) -> Matrix:
        """Each row's derivatives along a step, from those in θ."""
        each = self.chains(point).slopes(self.data.stacked(terms.T).mT)
        return each.swapaxes(0, 1).reshape(-1, terms.shape[1])

    @functools.cached_property
    def _plan(self) -> list[tuple[int, Sweep, Indices]]:
        """Each piece's sweep, and its rows."""
        data, plan = self.data, []
        for index, sweep in enumerate(self.sweeps):
            width = sweep.touched + data.x.shape[1] + data.z.shape[1]
            members = 1 if self.shared else sweep.size(self.level)
            each = width * members if sweep.node is None else max(sweep.touched, members)
            length = max(_PIECE // each, 1)
            if data.replicates > 1:  # A batch is one piece.
                length = len(self.rows)
                if length * width * sweep.size(self.level) > _KEPT:
                    require_alone(data.replicates)
            starts = range(0, len(self.rows), length)
            plan += [(index, sweep, self.rows[k : k + length]) for k in starts]
        return plan

    def _piece(self, index: int, sweep: Sweep, rows: Indices) -> Piece:
        matched = self.exploring and sweep.smooth.size
        kind = MatchedPiece if matched else GaussianPiece if sweep.gaussian else Piece
        return kind.of(index, sweep, rows, self.level)

    @functools.cached_property
    def _kept(self) -> list[Piece]:
        problem, kept = self.data.problem, []
        room = max(_KEPT * (1 + problem.is_network), _MATRICES * problem.model.parameters.free**2)
        for part in self._plan:
            kept.append(self._piece(*part).tabulated())
            if (room := room - kept[-1].size) < 0:
                break
        return kept

    def _pieces(self, theta: Thetas) -> Iterator[Piece]:
        rest = itertools.starmap(self._piece, self._plan[len(self._kept) :])
        return (piece.valid_at(theta) for piece in itertools.chain(self._kept, rest))

    def once_at(self, theta: Thetas) -> Iterator[Conditional]:
        """Each piece's distribution over its orbits."""
        return (piece.at(theta) for piece in self._pieces(theta))

    def at(self, point: Point) -> Iterator[Conditional]:
        """The same, kept for another pass at this point if there is room."""
        theta, last = point.theta, self._last
        if last is not None and np.array_equal(last[0], theta):
            yield from last[1]
            return
        found: list[Conditional] = []
        self._last, room, rows = None, float(_REMEMBERED), len(self.rows) * len(self.sweeps)
        for conditional in self.once_at(theta):
            own, size = len(conditional.orbits.rows), conditional.scores.size
            size += conditional.regressors.values.size if conditional.regressors else 0
            # None are kept if the rest, at this rate, would not fit. Memory that is freed piecemeal
            # is not given back to the system.
            room = room - size if size * rows <= room * own else -np.inf
            found, rows = [*found, conditional] if room >= 0 else [], rows - own
            yield conditional
        self._last = (theta, found) if found else None

    def loss(self, theta: Vector) -> float:
        """Minus the log likelihood alone, which is infinite where it is undefined."""
        total = np.zeros(())
        for piece in self._pieces(theta[None]):
            total += self.data.weights[piece.orbits.rows] @ piece.losses(theta[None])
        return float(np.fmin(self.data.problem.table.total(total), np.inf))

    def expand(self, point: Point, damped: bool = True) -> Quadratic:
        """Minus the log likelihood, its gradient, and the Fisher information as its Hessian.

        Far from the answer one member takes all of the mass, and the information vanishes. If
        `damped`, each such row adds the curvature that would bring its loss to zero in one step.
        """
        if self._expanded is None or not np.array_equal(self._expanded.theta, point.theta):
            self._expanded = None  # A wide model has no room for two.
            self._expanded = self._expansion(point)
        _, found, damping = self._expanded
        if not damped or damping is None:
            return found
        return Quadratic.of_likelihood(found.value, found.gradient, found.hessian + damping)

    def _expansion(self, point: Point) -> _Expansion:
        (count, size), chain = point.theta.shape, self.chains(point)
        value, gradient = np.zeros(count), np.zeros((count, size))
        hessian, damping = np.zeros((count, size, size)), np.zeros((count, size, size))
        table, surprises = self.data.problem.table, np.zeros(())
        for piece in self.at(point):
            own, losses = piece.own_scores, piece.losses
            value += piece.totals(losses[None])[:, 0]
            gradient[:, piece.entries] -= piece.totals(own)
            hessian[:, *piece.block] += piece.informations()
            if piece.lattice and (far := losses > _SURPRISING).any():
                surprises += far.sum()
                curvature = piece.weights * (1 - _SURPRISING / losses) / losses
                root = piece.stacked(np.where(far, own * np.sqrt(curvature), 0.0), 1)
                damping[:, *piece.block] += root @ root.mT
        sums = [value, chain.slopes(gradient[..., None])[..., 0], chain.square(hessian)]
        *sums, surprises = table.total((*sums, surprises))
        added = table.total(chain.square(damping)) if surprises else None
        return _Expansion(point.theta, Quadratic.of_likelihood(*sums), added)

    def penalised(self, point: Point) -> Quadratic:
        """`expand` with the information that is seen, less the log prior."""
        return self.as_seen(point, self.expand(point)).plus(prior_penalty(self.data.model)(point))

    def as_seen(self, point: Point, expansion: Quadratic) -> Quadratic:
        """With censored rows, the loss's own Hessian in place of that for exact values.

        Their expected information is unknown, since an exact row does not show where its limit was.
        """
        if self.data.problem.ranges is None:
            return expansion
        change = np.zeros((self.data.model.parameters.size,) * 2)
        for piece, found in zip(self._pieces(point.theta), self.at(point), strict=True):
            change += piece.curvature(point.theta[0], found) - found.hidden_information()
        change = self.data.problem.table.total(self.chain(point).square(change))
        return Quadratic.of_likelihood(*expansion[:2], expansion.hessian + change)

    def terms(self, point: Point) -> Matrix:
        """Each distinct row's Stein features T ∇θ log p̄, summed over the sweeps: free × row."""
        terms = np.zeros((self.data.model.parameters.size, len(self.data.x)))
        for piece in self.at(point):
            piece.add_to(terms, -piece.own_scores)
        return self.along_step(point, terms)
