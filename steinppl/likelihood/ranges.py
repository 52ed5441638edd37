"""The integral of p̄ over each censored row's range, which is its likelihood times Z.

A range is mapped to the whole line, by a log or a logit. There a lattice is placed on the row's own
mean and covariance, and its size is doubled until a finer one agrees.
"""

from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from steinppl.arrays import Indices, Matrices, Matrix, Ranges, Thetas, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.likelihood.density import NodeSum, RangeSum
from steinppl.montecarlo.grids import ByNode, Nodes, normalise
from steinppl.solve.linalg import outer
from steinppl.steps import lattices

_FEWEST, _FINEST = 32, 2**12
"""The nodes of one row. Each further censored value in it starts with twice as many."""
_CHEAP, _MOST = 2**16, 2**21
"""The nodes of all the rows that are spent on a luxury, and at most."""
_GOOD = 0.01
"""An error in the log likelihood below which a smaller one is a luxury."""
_PLACINGS, _PLACED, _FURTHEST = 30, 0.3, 10.0
"""The most moves of a lattice, the change in its own units that ends them, and the longest."""
_LARGEST = 2.0**52
"""Beyond this, floating point cannot tell neighbouring counts apart."""


def range_rules(problem: Problem, target: float) -> list["RangeRule"]:
    """One for the rows with each number of censored values."""
    counts = problem.table.censored[0].sum(1)
    sizes = np.unique(counts[counts > 0])
    return [RangeRule.of(problem, np.flatnonzero(counts == k), target) for k in sizes]


@dataclass
class RangeRule:
    """Its arrays are by distinct row, and then by censored value."""

    problem: Problem
    rows: Indices
    first: Indices
    which: Indices
    """The table's censored rows, one for each distinct one, and the distinct one that each is."""
    columns: Indices
    ranges: Ranges
    """A count's reaches half way to the next, on each side."""
    centre: Matrix
    root: Matrices
    target: float
    size: int = _FEWEST

    @classmethod
    def of(cls, problem: Problem, rows: Indices, target: float) -> "RangeRule":
        table = problem.table.rows(rows)
        x, z, censored, ranges = (
            table.x[0],
            table.z[0],
            table.censored[0],
            cast(Ranges, table.ranges)[0],
        )
        first, which = distinct_rows(np.c_[z, np.where(censored, 0, x), ranges.reshape(len(x), -1)])
        columns = np.nonzero(censored[first])[1].reshape(len(first), -1)
        ranges = ranges[first[:, None], columns]
        ranges = ranges + problem.structure.discrete[columns, None] * np.array([-0.5, 0.5])
        x, low, high = x[first[:, None], columns], ranges[..., 0], ranges[..., 1]
        logs = [np.where(np.isfinite(gap), np.log(gap), 0.0) for gap in (x - low, high - x)]
        centre = np.where(np.isfinite(ranges).any(-1), logs[0] - logs[1], x)
        centre, root = np.nan_to_num(centre, posinf=0, neginf=0), np.eye(columns.shape[1])
        root = np.tile(root, (len(first), 1, 1))
        return cls(problem, rows, rows[first], which, columns, ranges, centre, root, target)

    def _lattice(self, size: int) -> tuple[Float[np.ndarray, "rows nodes axes"], ByNode]:
        """Nodes in standard units. In several dimensions each row's is shifted at random."""
        count, axes = self.columns.shape
        shift = np.random.default_rng([size, axes]).random((count, 1, axes))
        unit = np.arange(size)[:, None] * lattices.generator(size, axes) / size
        unit = (unit + (shift if axes > 1 else 0 * shift + 0.5 / size)) % 1
        reference = lattices.line_reference(np.zeros(1), np.ones(1), axes, lattices.Valleys())
        standard = reference.value(unit)
        return standard, reference.log_slope(standard).sum(-1) - np.log(size)

    def _nodes(
        self, size: int, placing: bool = False
    ) -> tuple[Nodes, Float[np.ndarray, "rows nodes axes"]]:
        (standard, log_weights), table = self._lattice(size), self.problem.table
        y = self.centre[:, None] + standard @ self.root.mT
        low, high = self.ranges[:, None, :, 0], self.ranges[:, None, :, 1]
        sides = [np.isfinite(low + high), np.isfinite(low), np.isfinite(high)]
        between = low + (high - low) * special.expit(y)
        values = np.select(sides, [between, low + np.exp(y), high - np.exp(-y)], y)
        stretch = np.log(high - low) + special.log_expit(y) + special.log_expit(-y)
        log_weights = log_weights + np.select(sides, [stretch, y, -y], 0.0).sum(-1)
        log_weights = log_weights + np.linalg.slogdet(self.root)[1][:, None]
        discrete = self.problem.structure.discrete[self.columns][:, None]
        counts = np.clip(np.round(np.clip(values, low + 0.5, high - 0.5)), -_LARGEST, _LARGEST)
        # The trapezoid rule is exact if no count is stepped over. It puts a count's mass on the two
        # ends of its run of nodes, and so would mislead the `placing`.
        if self.columns.shape[1] == 1 and not placing:
            around = np.c_[counts[:, :1, 0] - 1, counts[..., 0], counts[:, -1:, 0] + 1]
            widths = (around[:, 2:] - around[:, :-2]) / 2
            log_weights = np.where(discrete[..., 0], np.log(widths), log_weights)
        x = np.repeat(table.exact[0, self.first, None], size, 1)
        np.put_along_axis(x, self.columns[:, None], np.where(discrete, counts, values), 2)
        return Nodes(x, log_weights), standard

    def _log_mass(self, theta: Vector, nodes: Nodes) -> ByNode:
        z = self.problem.table.z[0, self.first, None]
        values = evaluate(self.problem.model, theta, nodes.x, z) + nodes.log_weights
        return np.where(np.isfinite(values), values, -np.inf)

    def _place(self, theta: Vector, size: int) -> None:
        identity = np.eye(self.columns.shape[1])
        for _ in range(_PLACINGS):
            nodes, standard = self._nodes(size, placing=True)
            mass = np.nan_to_num(normalise(self._log_mass(theta, nodes)), nan=1 / size)[..., None]
            standard = np.clip(standard, -_FURTHEST, _FURTHEST)
            shift = (mass * standard).sum(1)
            # Mass that is all on one node can be anywhere up to the next.
            unsure = (
                (mass**2 * (1 + standard**2)).sum(1)[..., None]
                * identity
                / size ** (1 / len(identity))
            )
            growth = np.linalg.cholesky(
                (mass * standard).mT @ standard - outer(shift, shift) + unsure
            )
            self.centre = self.centre + (self.root @ shift[..., None])[..., 0]
            self.root = self.root @ growth
            if max(np.abs(shift).max(), np.abs(growth - identity).max()) < _PLACED:
                return

    def errors(self, thetas: Thetas) -> Vector:
        """How the log likelihood changes at each of `thetas`, under a lattice twice as large."""
        own, finer = (
            np.array([special.logsumexp(self._log_mass(theta, nodes), 1) for theta in thetas])
            for nodes in (self._nodes(size)[0] for size in (self.size, 2 * self.size))
        )
        return (own - finer) @ np.bincount(self.which, self.problem.table.weights[0, self.rows])

    def build(self, thetas: Thetas) -> RangeSum:
        self.size = min(_FEWEST * 2 ** (self.columns.shape[1] - 1), _FINEST)
        self._place(thetas[0], min(2 * self.size, _FINEST))
        while self.size < _FINEST and (error := np.abs(self.errors(thetas)).max()) > self.target:
            if 2 * self.size * len(self.first) > (_MOST if error > _GOOD else _CHEAP):
                break
            self.size *= 2
        x, log_weights = nodes = self._nodes(self.size)[0]
        # Where there is no mass at all, a derivative could overflow.
        held = np.any([normalise(self._log_mass(theta, nodes)) > 0 for theta in thetas], 0)
        nodes = Nodes(x, np.where(held, log_weights, -np.inf))
        sums = NodeSum.over(self.problem.model, nodes, self.problem.table.z[0, self.first])
        return RangeSum(sums, *jax.device_put((self.rows, self.which)))
