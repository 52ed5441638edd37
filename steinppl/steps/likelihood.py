"""The likelihood of the rows given their orbits. It is a multinomial logit over each orbit."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Matrices, Matrix, Vector
from steinppl.data.blocks import Rows
from steinppl.data.evaluate import density_and_slopes, log_kernels, rows_at
from steinppl.language.points import Point
from steinppl.solve.linalg import whitener
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Quadratic
from steinppl.steps.lattices import Members
from steinppl.steps.sweeps import Orbits, Sweep

_PIECE = 2**21
"""The most numbers in the largest array of one piece of the rows."""
_KEPT = 2**25
"""The most numbers that are kept between passes. Any more orbits are made again each time."""
_SURPRISING = 12.0
"""A row's loss, above which it is far in a tail, where its loss is a line and not a parabola."""
_NEGLIGIBLE = 1e-12
"""A probability at which a member's derivatives may overflow without harm."""
_FAINT, _ENORMOUS = 1e-7, 1e3
"""An expected count just above the searches' tolerance, and a multiple of the rows' slopes."""


class Conditional(NamedTuple):
    """The model's distribution over some orbits."""

    sweep: int
    orbits: Orbits
    weights: Vector
    """The weight of each of their rows."""
    chances: Members
    scores: Float[np.ndarray, "free orbits members"]
    """∇θ log p̄ along a step, less its mean over the orbit."""
    losses: Vector
    """Minus the log of each row's own chance."""

    @property
    def own_scores(self) -> Float[np.ndarray, "free rows"]:
        return self.scores[:, self.orbits.orbit, self.orbits.member]

    @property
    def expected(self) -> Members:
        """How many rows the model expects at each member."""
        return self.chances * np.bincount(self.orbits.orbit, self.weights)[:, None]

    def information(self, factor: Members | float = 1.0) -> Matrix:
        """The sum over rows of the score's variance, with each member's part times `factor`."""
        root = (self.scores * np.sqrt(self.expected * factor)).reshape(len(self.scores), -1)
        return root @ root.T


def _normalise(orbits: Orbits, values: Members) -> tuple[Members, Vector]:
    """Each member's chance, and each row's loss. Where the density is not finite, there is none."""
    log_mass = np.where(np.isfinite(values), values + orbits.log_weights, -np.inf)
    log_mass -= log_mass.max(1, keepdims=True)
    mass = np.exp(log_mass)
    total = mass.sum(1)
    return mass / total[:, None], np.log(total)[orbits.orbit] - log_mass[
        orbits.orbit, orbits.member
    ]


def _ignore_freaks(orbits: Orbits, weights: Vector, chances: Members, slopes: np.ndarray) -> None:
    """Set to zero the chances of members that are all but impossible, and have enormous slopes.

    Far in a tail, one such member can hold nearly all of the information. Newton's steps would
    shrink to nothing, and pass for convergence.
    """
    faint = np.nonzero(
        (chances > 0) & (chances < _FAINT / np.bincount(orbits.orbit, weights)[:, None])
    )
    usual = np.abs(slopes[:, orbits.orbit, orbits.member]).max(1, keepdims=True)
    chances[faint] *= (np.abs(slopes[:, faint[0], faint[1]]) <= _ENORMOUS * usual).all(0)


class LongSteps:
    """Some sweeps at one `level` of fineness, for some or all of their `rows`."""

    def __init__(self, sweeps: Sequence[Sweep], level: int, rows: Indices | None = None) -> None:
        self.sweeps, self.level, self.data = sweeps, level, sweeps[0].data
        self.rows = np.arange(len(self.data.x)) if rows is None else rows
        self._last: tuple[Point, list[Conditional]] | None = None

    @property
    def complete(self) -> bool:
        """Whether one orbit moves the whole row, so that this is a true likelihood."""
        return len(self.sweeps) == 1

    @property
    def exhaustive(self) -> bool:
        """Whether the orbits hold every value along their sweeps, and so can be no finer."""
        return all(sweep.exhaustive(self.level) for sweep in self.sweeps)

    @property
    def shared(self) -> bool:
        """Whether all the rows have the same orbit, which is the whole support."""
        return self.complete and not self.data.z.shape[1] and self.exhaustive

    @functools.cached_property
    def _pieces(self) -> list[tuple[int, Indices]]:
        width = self.data.model.parameters.size + self.data.x.shape[1] + self.data.z.shape[1]
        pieces = []
        for index, sweep in enumerate(self.sweeps):
            length = max(_PIECE // (width * (1 if self.shared else sweep.size(self.level))), 1)
            pieces += [(index, self.rows[k : k + length]) for k in range(0, len(self.rows), length)]
        return pieces

    def _make(self, sweep: int, rows: Indices) -> tuple[int, Orbits, Rows]:
        orbits, model = self.sweeps[sweep].orbits(rows, self.level), self.data.model
        width = max(model.structure.width, model.parameters.size)
        return sweep, orbits, rows_at(orbits.x, orbits.z[:, None], width)

    @functools.cached_property
    def _kept(self) -> list[tuple[int, Orbits, Rows]]:
        kept, numbers = [], 0
        for piece in self._pieces:
            kept.append(self._make(*piece))
            numbers += 2 * kept[-1][1].log_weights.size * (kept[-1][1].z.shape[1] + 2)
            numbers += 2 * kept[-1][1].x.size
            if numbers > _KEPT:
                break
        return kept

    def orbits(self) -> Iterator[tuple[int, Orbits, Rows]]:
        """Each piece's sweep, its orbits, and their members in blocks for a kernel."""
        yield from self._kept
        yield from (self._make(*piece) for piece in self._pieces[len(self._kept) :])

    def at(self, point: Point) -> Iterator[Conditional]:
        if self._last is not None and np.array_equal(self._last[0].theta, point.theta):
            return iter(self._last[1])
        found = (self._condition(point, *piece) for piece in self.orbits())
        if len(self._pieces) > 1:
            return found
        self._last = point, list(found)
        return iter(self._last[1])

    def _condition(self, point: Point, sweep: int, orbits: Orbits, members: Rows) -> Conditional:
        values = members.collect(density_and_slopes, self.data.model, point)[0]
        values = values.reshape(len(values), *orbits.log_weights.shape)
        chances, losses = _normalise(orbits, values[0])
        slopes, weights = values[1:], self.data.weights[orbits.rows]
        if not np.isfinite(slopes.sum()):
            slopes = np.where(np.isfinite(slopes) | (chances > _NEGLIGIBLE), slopes, 0.0)
        _ignore_freaks(orbits, weights, chances, slopes)
        slopes -= np.einsum("pok,ok->po", slopes, chances)[..., None]
        return Conditional(sweep, orbits, weights, chances, slopes, np.where(weights, losses, 0.0))

    def loss(self, theta: Vector) -> float:
        """Minus the log likelihood alone, which is infinite where it is undefined."""
        total = np.zeros(())
        for _, orbits, members in self.orbits():
            values = members.collect(log_kernels, self.data.model, theta[None])
            losses = _normalise(orbits, values.reshape(orbits.log_weights.shape))[1]
            total += self.data.weights[orbits.rows] @ losses
        return float(np.fmin(self.data.problem.table.team.sum(total), np.inf))

    def expand(self, point: Point, damped: bool = True) -> Quadratic:
        """Minus the log likelihood, its gradient, and the Fisher information as its Hessian.

        Far from the answer one member takes all of the mass, and the information vanishes. If
        `damped`, each such row adds the curvature that would bring its loss to zero in one step.
        """
        free = self.data.model.parameters.free
        value, gradient, hessian = np.zeros(1), np.zeros((1, free)), np.zeros((1, free, free))
        for piece in self.at(point):
            own, losses = piece.own_scores, piece.losses
            value += piece.weights @ losses
            gradient -= own @ piece.weights
            hessian += piece.information()
            if damped and (far := losses > _SURPRISING).any():
                curvature = piece.weights[far] * (1 - _SURPRISING / losses[far]) / losses[far]
                hessian += (own[:, far] * curvature) @ own[:, far].T
        return Quadratic.of_likelihood(
            *self.data.problem.table.team.sum((value, gradient, hessian))
        )

    def penalised(self, point: Point) -> Quadratic:
        """`expand`, less the log prior."""
        return self.expand(point).plus(prior_penalty(self.data.model)(point))

    def noise_and_leverage(
        self, point: Point, information: Matrices
    ) -> tuple[Matrices, Vector, Vector]:
        """The model's fourth moments, each row's leverage, and how many sweeps see each parameter.

        A row's leverage is its share of the `information`, in the direction of its own score.
        """
        root, table = whitener(information)[0], self.data.problem.table
        noise, parts = np.zeros_like(information), np.zeros((len(self.sweeps), len(root)))
        leverage = np.full(len(self.data.x), 1 / table.count[0])
        for piece in self.at(point):
            scores = np.where(piece.chances > _NEGLIGIBLE, piece.scores, 0.0)
            white, (*_, rows, orbit, member) = np.tensordot(root.T, scores, 1), piece.orbits
            noise += piece.information((white**2).sum(0))
            parts[piece.sweep] += (scores**2 * piece.expected).sum((1, 2))
            if self.complete and self.data.z.shape[1]:
                own = white[:, orbit, member]
                along = np.einsum("prk,pr->rk", white[:, orbit], own) ** 2
                leverage[rows] = (along * piece.chances[orbit]).sum(1) / ((own**2).sum(0) + 1e-300)
        noise, parts = table.team.sum((noise, parts))
        return noise, leverage, np.fmax(parts.sum(0) / parts.max(0), 1.0)

    def terms(self, point: Point) -> Float[np.ndarray, "free rows"]:
        """Each distinct row's Stein features T ∇θ log p̄, summed over the sweeps."""
        terms = np.zeros((self.data.model.parameters.free, len(self.data.x)))
        for piece in self.at(point):
            terms[:, piece.orbits.rows] -= piece.own_scores
        return terms
