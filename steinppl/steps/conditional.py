"""The model's distribution over some orbits, at given parameters.

A member y has the probability p̄(y) w(y) / Σ p̄ w, and the score u = t(y) − E[t | the orbit], where
t = ∇θ log p̄.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from steinppl.arrays import Indices, Matrices, Matrix, Thetas, Vector, Vectors
from steinppl.data.blocks import Kernel, Rows
from steinppl.data.evaluate import at_own, density_and_gradient, log_kernels, weighted_hessian
from steinppl.data.sparsity import Slopes
from steinppl.solve.linalg import apply, diagonal, restricted
from steinppl.steps.lattices import Members
from steinppl.steps.nodes import Network, Regressors, as_run
from steinppl.steps.sweeps import Orbits, Sweep

NEGLIGIBLE = 1e-12
"""A probability at which a member's derivatives may overflow without harm."""
_FEW_MEMBERS = 8


class Conditional(NamedTuple):
    """The probability and the score of each member."""

    sweep: int
    orbits: Orbits
    weights: Vector
    """The weight of each of their rows."""
    probabilities: Members
    entries: Indices
    """The entries of θ that this sweep touches. In all others the score is zero."""
    scores: Float[np.ndarray, "entries orbits members"]
    """∇θ log p̄ on the parameters' own scale, less its mean over the orbit. If there are
    `regressors`, it is the gradient in a node's natural parameters, which they take to θ."""
    losses: Vector
    """Minus the log of each row's own probability."""
    residuals: Vector | None = None
    """Along a Gaussian sweep, each row's distance from its mean in standard deviations."""
    left: float = 1.0
    """The share of their variance that fitting leaves. They are scaled up for that."""
    lattice: bool = True
    """Whether the members are an orbit, and not points of quadrature."""
    given_seen: sparse.csr_array | None = None
    """If some rows are censored, row × every member: its probability given what is seen."""
    regressors: Regressors | None = None
    replicates: int = 1
    """How many the rows belong to. Each has as many of them, and of the orbits."""

    @property
    def block(self) -> tuple[Indices, Indices]:
        """Where the `entries` lie in a matrix over all of θ."""
        return self.entries[:, None], self.entries

    @property
    def own_scores(self) -> Float[np.ndarray, "entries rows"]:
        return self.in_theta(self.at_rows(self.scores))

    def add_to(self, terms: Matrix, own: Float[np.ndarray, "entries rows"]) -> None:
        """Add some values in their place, in a matrix over all of θ and all the rows."""
        rows = as_run(self.orbits.rows)
        terms[self.entries if isinstance(rows, slice) else self.entries[:, None], rows] += own

    def in_theta(self, values: Float[np.ndarray, "scores rows"]) -> Matrix:
        """By entry and row, from what is linear in each row's `scores`."""
        return self.regressors.slopes(values) if self.regressors else values

    def written_out(self) -> "Conditional":
        """The same, with a score for every entry at every member."""
        if not self.regressors:
            return self
        scores = np.stack([self.in_theta(each) for each in np.moveaxis(self.scores, -1, 0)], -1)
        return self._replace(scores=scores, regressors=None)

    def leverages(self, root: Matrices, least: float = NEGLIGIBLE) -> Members:
        """Each score's squared length, in units where a matrix with this whitener is one.

        It is zero where the probability is no more than `least`.
        """
        if self.regressors:
            found = self.regressors.lengths(self.scores, restricted(root, self.entries)[0])
        else:
            white = self.whitened(root)
            found = np.einsum("rpok,rpok->rok", white, white).reshape(self.probabilities.shape)
        return np.where(self.probabilities > least, found, 0.0)

    def whitened(self, root: Matrices) -> Float[np.ndarray, "replicates free orbits members"]:
        """The scores in those units."""
        scores = self.stacked(self.scores, 1)
        flat = scores.reshape(*scores.shape[:2], self.probabilities.size // self.replicates)
        white = restricted(root, self.entries).mT @ flat
        return white.reshape(*white.shape[:2], *scores.shape[2:])

    def stacked(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """From rows or orbits along some axis, to a first axis over replicates and their own."""
        shape = values.shape
        each = self.replicates, shape[axis] // self.replicates
        return values.reshape(*shape[:axis], *each, *shape[axis + 1 :]).swapaxes(0, axis)

    def totals(self, values: Float[np.ndarray, "each rows"]) -> Vectors:
        """Each replicate's weighted sums over its rows."""
        return apply(self.stacked(values, 1), self.stacked(self.weights))

    def variances(self, factor: Members | float = 1.0) -> Vectors:
        """The diagonal of the `informations`."""
        if self.regressors:
            return diagonal(self.informations(factor))
        scores = self.stacked(self.scores, 1)
        return np.einsum("rpok,rpok,rok->rp", scores, scores, self.stacked(self.expected * factor))

    def at_rows(self, values: Float[np.ndarray, "each orbits members"]) -> Matrix:
        """Some functions of the members at each row, or their mean over its range."""
        if self.given_seen is None:
            return values[:, self.orbits.orbit, self.orbits.member]
        return np.array([self.given_seen @ each.ravel() for each in values])

    @property
    def seen(self) -> Members:
        """How many rows are at each member. A censored one is shared out over its range."""
        return (self.weights @ self.given_seen).reshape(self.probabilities.shape)

    def hidden_information(self) -> Matrix | float:
        """Σ Var(t | seen), which censoring takes from the `information` (Louis, 1982)."""
        if self.given_seen is None:
            return 0.0
        scores, own = self.scores.reshape(-1, self.probabilities.size), self.own_scores
        return (scores * self.seen.ravel()) @ scores.T - (own * self.weights) @ own.T

    @property
    def expected(self) -> Members:
        """How many rows the model expects at each member."""
        return self.probabilities * np.bincount(self.orbits.orbit, self.weights)[:, None]

    def informations(self, factor: Members | float = 1.0) -> Matrices:
        """The sum over rows of the score's variance, with each member's part times `factor`."""
        if self.regressors:
            return self.regressors.products(self.scores, self.expected * factor)[None]
        root = self.scores * np.sqrt(self.expected * factor)
        root = self.stacked(root, 1).mT if root.mT.flags.c_contiguous else self.stacked(root, 1)
        root = root.reshape(*root.shape[:2], self.probabilities.size // self.replicates)
        return root @ root.mT

    def information(self, factor: Members | float = 1.0) -> Matrix:
        """The same for one data set."""
        return self.informations(factor)[0]


class _Node(NamedTuple):
    network: Network
    node: int
    statistics: np.ndarray
    """The node's functions at each member."""
    whole: Callable[[], "Piece"]


@dataclass(frozen=True)
class Piece:
    """Some rows' orbits along one sweep, in a form in which the model can be read on them."""

    index: int
    sweep: Sweep
    orbits: Orbits
    source: Rows | Slopes | _Node
    """The members in blocks for a kernel, or log p̄ at θ = 0 and its constant slopes, or a node."""

    @classmethod
    def of(cls, index: int, sweep: Sweep, rows: Indices, level: int) -> "Piece":
        def whole() -> Piece:
            orbits = cls._orbits(sweep, rows, level)
            blocks = sweep.data.problem.sparsity.rows(orbits.x, orbits.z, sweep.data.plentiful)
            return cls(index, sweep, orbits, blocks)

        if (network := sweep.data.network) is None or (node := sweep.node) is None:
            return whole()
        orbits = cls._orbits(sweep.alone, rows, level)
        statistics = _laid_out(network.statistics(node, orbits.x[..., 0]))
        orbits = orbits._replace(log_weights=_laid_out(orbits.log_weights))
        return cls(index, sweep, orbits, _Node(network, node, statistics, whole))

    @staticmethod
    def _orbits(sweep: Sweep, rows: Indices, level: int) -> Orbits:
        return sweep.orbits(rows, level)

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        (*_, coordinates), covariates = self.orbits.x.shape, self.orbits.z.shape[1]
        each = 2 * (coordinates + covariates)
        each = len(self.source.entries) if isinstance(self.source, Slopes) else each
        each = len(self.source.statistics) if isinstance(self.source, _Node) else each
        return self.orbits.log_weights.size * (each + 4)

    def tabulated(self) -> "Piece":
        """For an exponential family log p̄ is linear in θ, so the model need be read only once."""
        model = self.sweep.data.model
        if isinstance(self.source, _Node) or not model.structure.exponential:
            return self
        values, entries, slopes = self._slopes(np.zeros((1, model.parameters.size)))
        if not np.isfinite(slopes.sum()):
            slopes = np.where(np.isfinite(values), slopes, 0.0)
            if not np.isfinite(slopes).all():  # A NaN slope would pass for a density of zero.
                return self
        values, slopes, log_weights = map(_laid_out, (values, slopes, self.orbits.log_weights))
        orbits = self.orbits._replace(x=self.orbits.x[..., :0].copy(), log_weights=log_weights)
        return replace(self, orbits=orbits, source=Slopes(values, entries, slopes))

    def valid_at(self, theta: Thetas) -> "Piece":
        """Itself, or one that reads the model if that is no network of products at `theta`."""
        node = self.source
        return (
            node.whole() if isinstance(node, _Node) and not node.network.holds(theta[0]) else self
        )

    def _slopes(self, theta: Thetas) -> Slopes:
        if isinstance(self.source, _Node):
            network, node, statistics, _ = self.source
            values = network.log_kernels(node, self.orbits.rows, statistics)
            return Slopes(values, np.arange(len(statistics)), statistics)
        if isinstance(self.source, Slopes):
            values, entries, slopes = self.source
            each = slopes.reshape(
                len(slopes), len(theta), len(values) // len(theta), values.shape[1]
            )
            change = np.einsum("rp,prok->rok", theta[:, entries], each)
            return Slopes(values + change.reshape(values.shape), entries, slopes)
        sparsity, (x, z, *_) = self.sweep.data.problem.sparsity, self.orbits
        if sparsity.sparse:
            return sparsity.slopes(theta[0], x, z, self.sweep.moved, self.source)
        found = self._read(density_and_gradient, theta, self.source)
        return Slopes(found[0], np.arange(theta.shape[1]), found[1:])

    def _read(self, function: Kernel, theta: Thetas, blocks: Rows) -> np.ndarray:
        found = at_own(function, self.sweep.data.model, theta, np.arange(len(theta)), blocks)
        return found.reshape(*found.shape[:-1], *self.orbits.log_weights.shape)

    def losses(self, theta: Thetas) -> Vector:
        """Minus the log of each row's own probability."""
        if not isinstance(self.source, Rows):
            return self._losses(self._slopes(theta).values)
        return self._losses(self._read(log_kernels, theta, self.source))

    def _losses(self, values: Members) -> Vector:
        return _normalise(self.orbits, values)[1]

    def at(self, theta: Thetas) -> Conditional:
        found = self._distribution(*self._slopes(theta))
        if not isinstance(self.source, _Node):
            return found._replace(replicates=len(theta))
        regressors = self.source.network.regressors(self.source.node, self.orbits.rows)
        return found._replace(entries=regressors.equation.entries, regressors=regressors)

    def _distribution(self, values: Members, entries: Indices, slopes: np.ndarray) -> Conditional:
        orbits = self.orbits
        probabilities, losses, given = _normalise(orbits, values)
        weights = self.sweep.data.weights[orbits.rows]
        if isinstance(self.source, Rows) and not np.isfinite(slopes.sum()):
            slopes = np.where(np.isfinite(slopes) | (probabilities > NEGLIGIBLE), slopes, 0.0)
        scores = slopes - np.einsum("pok,ok->po", slopes, probabilities)[..., None]
        losses = np.where(weights, losses, 0.0)
        parts = weights, probabilities, entries, scores, losses
        return Conditional(self.index, orbits, *parts, given_seen=given)

    def curvature(self, theta: Vector, at: Conditional) -> Matrix | float:
        """Σ E[∇t] − E[∇t | seen], the part of the loss's Hessian that has mean zero."""
        if not isinstance(self.source, Rows):
            return 0.0
        excess = at.expected - at.seen
        excess = np.where(np.abs(excess) > NEGLIGIBLE, excess, 0.0).ravel()
        return weighted_hessian(self.sweep.data.model, theta, self.source, excess)


def _laid_out(array: np.ndarray) -> np.ndarray:
    """The same values. NumPy is slow along a short axis, so few members go outermost."""
    return np.ascontiguousarray(array.mT).mT if array.shape[-1] <= _FEW_MEMBERS else array


def _normalise(orbits: Orbits, values: Members) -> tuple[Members, Vector, sparse.csr_array | None]:
    """The members' probabilities, zero where p̄ is not finite, the losses and `given_seen`."""
    log_mass = values + orbits.log_weights
    if not np.isfinite(values.sum()):
        log_mass[~np.isfinite(values)] = -np.inf
    log_mass -= log_mass.max(1, keepdims=True)
    mass = np.exp(log_mass)
    total, own, given = mass.sum(1), log_mass[orbits.orbit, orbits.member], None
    if (inside := orbits.inside) is not None:
        values, starts, sizes = (
            log_mass.ravel()[inside.indices],
            inside.indptr[:-1],
            np.diff(inside.indptr),
        )
        top = np.maximum.reduceat(values, starts)
        values = np.exp(values - top.repeat(sizes))
        sums = np.add.reduceat(values, starts)
        parts = values / sums.repeat(sizes), inside.indices, inside.indptr
        own, given = top + np.log(sums), sparse.csr_array(parts, inside.shape)
    mass /= total[:, None]
    return mass, np.log(total)[orbits.orbit] - own, given
