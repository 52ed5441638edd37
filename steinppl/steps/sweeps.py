"""The orbits of the rows, as they move along some of their free coordinates."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.table import distinct_rows
from steinppl.steps import lattices
from steinppl.steps.distinct import DistinctRows, OneCoordinate
from steinppl.steps.lattices import Members

_AT_ONCE = 2**20
"""How many cells are held in memory together."""
_IRRATIONAL = np.e / 2
"""The multiples of its powers fill the unit cube evenly, modulo one, since it is transcendental."""
_GAUSSIAN_MEMBERS = 4
"""The row, and three points of quadrature."""


class Orbits(NamedTuple):
    """The orbits of some rows. Rows with the same orbit share it."""

    x: Float[np.ndarray, "orbits members coordinates"]
    z: Float[np.ndarray, "orbits covariates"]
    log_weights: Members
    far: Bool[np.ndarray, "orbits members"]
    """Which members are not near the data."""
    rows: Indices
    orbit: Indices
    member: Indices
    """For each of the `rows`, its orbit and its own place in it."""
    inside: sparse.csr_array | None = None
    """If some rows are censored, row × every member of every orbit: those that it could be."""
    places: Members | None = None
    """With those, where each member lies in its reference, from 0 to 1."""

    @property
    def of_rows(self) -> tuple[Indices, Indices, Indices]:
        return self.rows, self.orbit, self.member


@dataclass(frozen=True)
class Sweep:
    """Moves along some directions in free coordinates, with the rest of each row held still.

    Rows in the same *context* agree in their covariates and in all that is held. Each context has
    a reference for each direction, with a `centre` and a `scale`.
    """

    data: DistinctRows
    axes: Indices
    """The free coordinate that each direction follows, or mostly follows."""
    directions: Float[np.ndarray, "directions axes"]
    position: Float[np.ndarray, "rows directions"]
    first: Indices
    """A row of each context."""
    context: Indices
    """The context of each row."""
    centre: Float[np.ndarray, "contexts directions"]
    scale: Float[np.ndarray, "contexts directions"]
    valleys: tuple[lattices.Valleys, ...]
    gaussian: bool = False
    """Whether the distribution along it is known in closed form, and needs no lattice."""
    near: bool = False
    """Whether its members are kept near the data. The density is then cut off there."""
    used_up: float = 0.0
    """If it is Gaussian, the share of the rows that fitting its mean takes from its variance."""
    predicted: Float[np.ndarray, "contexts directions"] | None = None
    """What the rest of the row predicts, if that is not the `centre`."""

    @functools.cached_property
    def moved(self) -> Indices:
        """The observed coordinates that change. The first stands for a whole simplex or sphere."""
        return np.unique(self.data.coordinates[self.directions.any(0)])

    @property
    def node(self) -> int | None:
        """The coordinate that it moves, if that is one node of the data's `network`."""
        return int(self.moved[0]) if self.data.network and len(self.moved) == 1 else None

    @functools.cached_property
    def alone(self) -> "Sweep":
        """The same moves of one node, with members that leave out the rest of the row."""
        data, axis = self.data, int(self.axes[0])
        arrays = data.x[:, [axis]], data.z, data.weights, data.first, data.which
        own = OneCoordinate(data.problem, *arrays, data, axis)
        return replace(self, data=own, axes=np.zeros(1, int), directions=self.directions[:, [axis]])

    @property
    def touched(self) -> int:
        """How many entries of θ have a score along this sweep."""
        return len(self.data.problem.sparsity.entries(self.moved))

    @functools.cached_property
    def smooth(self) -> Indices:
        """The continuous directions, which share one lattice."""
        return np.flatnonzero(self.data.kinds[self.axes] != "integer")

    @functools.cached_property
    def integer(self) -> Indices:
        """The integer directions. Their cells are combined in every way."""
        return np.flatnonzero(self.data.kinds[self.axes] == "integer")

    @property
    def window(self) -> Float[np.ndarray, "2 replicates axes"]:
        return self.data.windows.near if self.near else self.data.windows.whole

    def sizes(self, level: int) -> list[int]:
        return self.data.orbit_sizes(self.axes, level)

    def size(self, level: int) -> int:
        return _GAUSSIAN_MEMBERS if self.gaussian else math.prod(self.sizes(level))

    def exhaustive(self, level: int) -> bool:
        """Whether an orbit has every value along these directions."""
        return self.size(level) == self.size(level + 1)

    def reference(
        self, direction: int, contexts: Indices
    ) -> lattices.LineReference | lattices.AngleReference:
        centre, scale = (array[contexts, direction, None] for array in (self.centre, self.scale))
        if self.data.kinds[self.axes[direction]] == "angle":
            return lattices.AngleReference(centre, scale)
        return lattices.line_reference(centre, scale, len(self.smooth), self.valleys[direction])

    def counts(self, direction: int, contexts: Indices) -> lattices.Cells:
        rows, axis = self.first[contexts], self.axes[direction]
        return lattices.Cells(*(limit[rows, axis, None] for limit in self.data.limits))

    def _edges(self, direction: int, contexts: Indices, cells: int) -> Members:
        distinct, which = np.unique(contexts, return_inverse=True)
        own = self.data.replicate(self.first[distinct])
        centre, scale = (array[distinct, direction, None] for array in (self.centre, self.scale))
        span = self._span[:, own, direction, None]
        window = self.window[:, own, self.axes[direction], None]
        return self.counts(direction, distinct).edges(centre, scale, cells, span, window)[which]

    @functools.cached_property
    def _span(self) -> Float[np.ndarray, "2 replicates directions"]:
        seen = self.data.stacked(self.position)
        return np.array([seen.min(1), seen.max(1)])

    def in_wide_cells(self, level: int) -> Mask:
        """Which rows have a count that shares its cell with other values."""
        found = np.zeros(len(self.context), bool)
        for direction, cells in zip(self.integer, self.sizes(level)[1:], strict=True):
            for rows in np.array_split(np.arange(len(found)), 1 + len(found) * cells // _AT_ONCE):
                edges = self._edges(direction, self.context[rows], cells)
                cell = lattices.locate_in_cells(edges, self.position[rows, direction])[0]
                found[rows] |= np.diff(edges)[np.arange(len(rows)), cell] > 1
        return found

    def orbits(self, rows: Indices, level: int) -> Orbits:
        """The orbit of each of some rows."""
        sizes, contexts, position = self.sizes(level), self.context[rows], self.position[rows]
        offsets, places = np.empty_like(position), [np.zeros(len(rows), int)]
        for direction in self.smooth:
            unit = self.reference(direction, contexts).unit(position[:, direction, None])
            offsets[:, direction] = unit[:, 0]
        if self.smooth.size:  # Members are numbered in their order along the first direction.
            places[0] = np.minimum(sizes[0] * offsets[:, self.smooth[0]], sizes[0] - 1).astype(int)
            offsets[:, self.smooth] -= places[0][:, None] * self._strides(sizes[0])
        every = self._all_edges(contexts, sizes)
        for direction, edges in zip(self.integer, every, strict=True):
            within = (
                (rows + 0.5) * _IRRATIONAL ** (1 + direction) % 1 if self.data.jittered else 0.5
            )
            cell, offsets[:, direction] = lattices.locate_in_cells(
                edges, position[:, direction], within
            )
            places.append(cell)
        member, first = np.ravel_multi_index(places, sizes), np.arange(len(rows))
        # The sums of a batch need as many orbits in each replicate.
        separate = (
            self.smooth.size or len(self.first) == len(self.context) or self.data.replicates > 1
        )
        first, orbit = (first, first) if separate else distinct_rows(np.c_[contexts, offsets])
        own = (member, position) if self.smooth.size else None
        every = every if separate else [edges[first] for edges in every]
        _, x, log_weights, far = self._members(contexts[first], offsets[first], sizes, every, own)
        x[orbit, member] = self.data.x[rows]
        return Orbits(x, self.data.z[rows[first]], log_weights, far, rows, orbit, member)

    def grid(self, contexts: Indices, level: int) -> tuple[np.ndarray, np.ndarray, Members]:
        """Members that no row has a say in: their positions, their values and their log weights."""
        sizes = self.sizes(level)
        offsets = np.full((len(contexts), len(self.axes)), 0.5)
        offsets[:, self.smooth] = lattices.away_from_corners(sizes[0], len(self.smooth))
        return self._members(contexts, offsets, sizes, self._all_edges(contexts, sizes), None)[:3]

    def _all_edges(self, contexts: Indices, sizes: list[int]) -> list[Members]:
        pairs = zip(self.integer, sizes[1:], strict=True)
        return [self._edges(direction, contexts, cells) for direction, cells in pairs]

    def _strides(self, size: int) -> Vector:
        return lattices.generator(size, len(self.smooth)) / size

    def _members(
        self,
        contexts: Indices,
        offsets: Matrix,
        sizes: list[int],
        every: list[Members],
        own: tuple[Indices, Matrix] | None,
    ) -> tuple[np.ndarray, np.ndarray, Members, np.ndarray]:
        """`own` is each orbit's row: its member, and a position that rounding must not move."""
        grid = np.indices(sizes).reshape(len(sizes), -1)
        position = np.empty((len(contexts), grid.shape[1], len(self.axes)))
        log_weights = np.zeros(position.shape[:2])
        for index, direction in enumerate(self.smooth):
            reference = self.reference(direction, contexts)
            unit = (
                offsets[:, direction, None] + np.arange(sizes[0]) * self._strides(sizes[0])[index]
            )
            values = reference.value(unit - np.floor(unit))
            if own is not None:
                values[np.arange(len(values)), grid[0][own[0]]] = own[1][:, direction]
            position[..., direction] = values[:, grid[0]]
            log_weights += reference.log_slope(values)[:, grid[0]]
        for direction, edges, index in zip(self.integer, every, grid[1:], strict=True):
            values, log_widths = lattices.cell_members(edges, offsets[:, direction])
            position[..., direction] = values[:, index]
            log_weights += log_widths[:, index]
        kept = None if own is None else own[0]
        return position, *self._embedded(contexts, position, log_weights, kept)

    def _embedded(
        self, contexts: Indices, position: np.ndarray, log_weights: Members, kept: Indices | None
    ) -> tuple[np.ndarray, Members, np.ndarray]:
        """The members' values, their log weights, and which are far. One of each may be `kept`."""
        rows = self.first[contexts]
        held = self.data.free[rows] - self.position[rows] @ self.directions
        space = self.data.space(self.data.z[rows, None])
        moves = position.reshape(-1, len(self.axes)) @ self.directions
        free = held[:, None] + moves.reshape(*log_weights.shape, -1)
        x, log_volume = space.embed(free)
        log_weights += log_volume
        # Far out in a log or a logit, a member can overflow, or be rounded on to the boundary.
        lost, clearance = ~np.isfinite(log_weights + x.sum(-1)), space.clearance(x)
        if clearance is not None:
            lost |= ~(clearance > 0).all(-1)
        far = self._outside(free, rows, self.data.windows.near)
        lost |= far if self.near else self._outside(free, rows, self.window)
        if kept is not None:
            lost[np.arange(len(lost)), kept] = False
        x = np.where(lost[..., None], self.data.x[rows, None], x)
        return x, np.where(lost, -np.inf, log_weights), far

    def _outside(self, free: np.ndarray, rows: Indices, window: np.ndarray) -> Mask:
        found, own = np.zeros(free.shape[:2], bool), self.data.replicate(rows)
        for axis in np.flatnonzero(self.directions.any(0) & np.isfinite(window[0]).any(0)):
            low, high = window[:, own, axis, None]
            found |= (free[..., axis] < low) | (free[..., axis] > high)
        return found
