"""Each incomplete row as several complete ones that share its weight (fractional imputation).

A gap that is summed out gives each of its values a share in proportion to p̄. One that is drawn m
times gives each draw the share 1/m.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.blocks import Rows
from steinppl.data.evaluate import density_and_slopes, evaluate, gradient_rows
from steinppl.data.problem import Problem
from steinppl.designs.gaps.chains import GapChains
from steinppl.language.points import Point, advance
from steinppl.precision import ROUNDING
from steinppl.runtime import require_memory

ROUGH_DRAWS = 2
"""The fewest draws of a row that show how much its gaps could vary."""
_FEWEST_DRAWS, _MOST_DRAWS, _CELLS = 8, 64, 2**15
"""The draws of each row, which are as many as fill so many cells. If a share γ of the information
is missing, m draws add a share γ/m to the variance."""
_SUMMED = 2
"""A row's gaps are summed out if they have at most so many times as many values as it has draws."""
_FEW_STATES = 2**12
"""If rows have no more values than this in all, equal completions merge, and all are summed out."""
_COPIES = 8.0
"""About how many copies of the completed rows a fit holds."""


def unknown_cells(problem: Problem) -> Mask:
    """A censored value is a gap whose completions are restricted."""
    return (problem.design.missing(problem) | problem.table.censored)[0]


@dataclass(frozen=True)
class Completed:
    """Complete rows, in sets that each stand for one of the data's rows."""

    problem: Problem
    """The completions, as weighted rows with no gaps."""
    owner: Indices
    """The set that each is in."""
    share: Vector
    """Each one's share of its set."""
    draws: Vector
    """How many were drawn for its set, which is infinite if the gaps are summed out."""
    origin: Indices
    """The row of the data that it completes."""
    point: Point
    """The parameters under which they were made."""

    @functools.cached_property
    def means(self) -> sparse.csr_array:
        """Set × completion: the matrix that averages over each set."""
        return sparse.csr_array((self.share, (self.owner, np.arange(len(self.owner)))))

    @functools.cached_property
    def _rows(self) -> Rows:
        table = self.problem.table
        return gradient_rows(self.problem.model, table.x[0], table.z[0])

    def density_and_slopes(self, point: Point) -> Matrix:
        """log p̄ at each completion, and then t along a step."""
        found = density_and_slopes(self.problem.model, point, self._rows)
        return np.r_[found[:1], np.nan_to_num(found[1:])]

    @functools.cached_property
    def log_density(self) -> Vector:
        """log p̄ at each completion, under the parameters that made it."""
        table = self.problem.table
        return evaluate(self.problem.model, self.point.theta[0], table.x[0], table.z[0])

    def weight_slopes(self, point: Point) -> Matrix:
        """Entry × completion: how each one's weight w changes along a step, which is w (t − t̄).

        So these times any function of the completions give Σ Cov(function, t | seen). A covariance
        of m draws about their own mean is too small by one part in m, which is put back.
        """
        departures = self.departures(self.density_and_slopes(point)[1:])
        return departures * self.problem.table.weights * (1 + 1 / (self.draws - 1))

    def departures(self, values: Matrix) -> Matrix:
        """Values by completion along the last axis, less their mean over its set."""
        return values - (self.means @ values.T)[self.owner].T

    def by_row(self, values: Matrix) -> Matrix:
        """The mean of some values over the completions of each of the data's rows."""
        weights, each = self.problem.table.weights[0], np.arange(len(self.origin))
        shares = np.nan_to_num(weights / np.bincount(self.origin, weights)[self.origin])
        return values @ sparse.csr_array((shares, (each, self.origin)))

    def one_each(self, data: Problem, theta: Vector, drawn: bool) -> Problem:
        """The `data` with one completion of each row.

        Where a discrete value is missing it is the likeliest, so that it fills no empty cell,
        unless it is to be `drawn` by its probability. A censored one is, or all would be heaped.
        """
        table, cells = self.problem.table, unknown_cells(data)
        discrete = np.any(cells & data.structure.discrete, -1)[self.origin]
        # The largest of these has each completion's share as its probability.
        lots = np.log(self.share) + np.random.default_rng(data.seed).gumbel(size=len(discrete))
        lottery = drawn | data.table.censored[0].any(1)[self.origin]
        density = np.where(lottery, lots, evaluate(data.model, theta, table.x[0], table.z[0]))
        order = np.lexsort((-density * discrete, self.origin))
        best = order[np.unique(self.origin[order], return_index=True)[1]]
        table = dataclasses.replace(table.rows(best), weights=data.table.weights)
        return dataclasses.replace(data, table=table, design=self.problem.design)


class Imputer:
    """Completes one data set's rows at any parameters."""

    def __init__(self, problem: Problem) -> None:
        table = problem.table
        self.problem, self.design, weights = problem, problem.design.completed(), table.weights[0]
        self.gaps: Mask = unknown_cells(problem) & (weights > 0)[:, None]
        cells = table.total(weights @ self.gaps.any(1)) * table.x.shape[2]
        self.draws = int(np.clip(_CELLS / cells, _FEWEST_DRAWS, _MOST_DRAWS))
        """How many draws of each row the estimate is to rest on."""
        low, high = map(problem.model.space(table.z[0]).limits, (0, 1))
        values = np.where(problem.structure.discrete, high - low + 1, np.inf) + 0 * table.x[0]
        few = not table.z.size and values[0].prod() <= _FEW_STATES
        if table.ranges is not None:
            low, high = (
                np.fmax(low, table.ranges[0, ..., 0]),
                np.fmin(high, table.ranges[0, ..., 1]),
            )
            values = np.where(problem.structure.discrete, high - low + 1, np.inf)
        self._low, self._values = low + 0 * table.x[0], np.where(self.gaps, values, 1.0)
        summed = few | (self._values.prod(1) <= _SUMMED * self.draws)
        # A row that stands for many has draws for each, or their errors would add up.
        copies = np.ceil(weights * ~summed)
        require_memory(
            _COPIES * self.draws * copies.sum() * (table.x.shape[2] + table.z.shape[2]),
            f"Imputing the gaps of {copies.sum():,.0f} rows",
            'Fit a sample of the rows, or use missing="drop".',
        )
        self._summed = np.flatnonzero(summed)
        self._drawn = np.repeat(np.arange(len(weights)), copies.astype(int))
        self._weights = np.r_[weights[self._summed], (weights / copies)[self._drawn]]
        self.exact = not table.anywhere(self._drawn.size)
        """Whether every gap is summed out, so that nothing is random."""
        self.chains = GapChains(problem, self._drawn, self.gaps[self._drawn])

    @functools.cached_property
    def _every_value(self) -> tuple[Matrix, Indices]:
        """All the completions of the rows that are summed out, and the set that each is in."""
        sizes = self._values[self._summed].prod(1).astype(int)
        owner = np.repeat(np.arange(len(sizes)), sizes)
        number, rows = np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner], self._summed[owner]
        values = self._values[rows]
        digits = number[:, None] // (values.cumprod(1) / values) % values
        x = np.where(self.gaps[rows], self._low[rows] + digits, self.problem.table.x[0, rows])
        return x, owner

    def complete(self, theta: Vector, draws: int) -> Completed:
        """Completions under the model at `theta`, with so many `draws` where none is summed."""
        problem, table, (x, owner) = self.problem, self.problem.table, self._every_value
        share, sets = self._probabilities(theta), np.arange(len(self._drawn)) + len(self._summed)
        count = np.r_[np.full(len(x), np.inf), np.full(draws * len(sets), draws)]
        x = np.r_[x, self.chains.draw(theta, draws).reshape(-1, x.shape[1])]
        owner, share = np.r_[owner, np.tile(sets, draws)], np.r_[share, 1 / count[len(share) :]]
        x, owner, share, count = (a[share > ROUNDING] for a in (x, owner, share, count))
        rows = np.r_[self._summed, self._drawn][owner]
        x = problem.model.space(table.z[0, rows]).tidy(x)
        table = dataclasses.replace(
            table.rows(rows),
            x=x[None],
            exact=np.where(x == table.x[0, rows], table.exact[0, rows], x)[None],
            weights=(self._weights[owner] * share)[None],
            ranges=None,
        )
        filled = dataclasses.replace(
            problem, table=table, design=self.design, positions=problem.rows[rows]
        )
        point = advance(problem.model.parameters, theta[None])
        return Completed(filled, owner, share, count, rows, point)

    def completed_rows(self, theta: Vector, draws: int) -> Problem:
        return self.complete(theta, draws).problem

    def _probabilities(self, theta: Vector) -> Vector:
        """Each summed completion's probability, given the rest of its row."""
        (x, owner), problem = self._every_value, self.problem
        if not len(x):
            return np.zeros(0)
        values = evaluate(problem.model, theta, x, problem.table.z[0, self._summed[owner]])
        # A row that has no possible completion keeps them all, for the checks to refuse.
        values = np.where(np.isfinite(values), values, -np.finfo(float).max)
        first = np.flatnonzero(np.diff(owner, prepend=-1))
        mass = np.exp(values - np.maximum.reduceat(values, first)[owner])
        return mass / np.add.reduceat(mass, first)[owner]
