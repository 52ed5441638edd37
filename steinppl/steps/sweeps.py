"""The orbits of the rows, as they move along some of their free coordinates."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.batch import agreed
from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.language.description import Description
from steinppl.steps import lattices
from steinppl.steps.lattices import Members
from steinppl.steps.nodes import Network
from steinppl.supports.space import Space

_FEWEST = 16
"""The members along one axis at level 0, which is enough to find the answer roughly."""
_FEWEST_JOINT = 32
"""The same for a lattice in several dimensions, where each level has four times as many."""
_BEYOND = 30.0
"""How far a log or a logit may go past the data, or as far again as they span. A density that has
mass left there has shown it, and further out the model's numbers overflow."""
_NEAR_COUNTS, _NEAR_LOG = 8.0, np.log(10)
"""Near the data is as far again as they span. That is at least so many counts, which fill the
coarsest orbit, and at most a factor of ten, since a model is often linear in the value itself."""

_PLENTY = 2**12
"""With so many rows, a fit reads the model at about a million values."""
_AT_ONCE = 2**20
"""How many cells are held in memory together."""
_IRRATIONAL = np.e / 2
"""The multiples of its powers fill the unit cube evenly, modulo one, since it is transcendental."""
_GAUSSIAN_MEMBERS = 4
"""The row, and three points of quadrature."""
_ENUMERATED = 32
"""An integer with no more values than this has all of them in every orbit, as a category does."""


@dataclass(frozen=True)
class DistinctRows:
    """The distinct rows, in an order that does not depend on the order given.

    The replicates of a batch follow one another, padded to one length with rows of no weight.
    """

    problem: Problem
    x: Matrix
    z: Matrix
    weights: Vector
    first: Indices
    """One of the given rows that each one equals."""
    which: Indices
    """The distinct row that each of the given rows equals."""
    jittered: bool = field(default=False, kw_only=True)
    """Whether each count gets a point of its own within its unit. That needs rows with few ties."""

    @classmethod
    def of(cls, problem: Problem, jittered: bool = False) -> "DistinctRows":
        table, (count, length) = problem.table, problem.table.weights.shape
        x, z = (each.reshape(count * length, each.shape[2]) for each in (table.x, table.z))
        ends = z[:, :0] if problem.ranges is None else problem.ranges
        weights = table.weights.ravel()
        sets = [distinct_rows(own) for own in np.split(np.c_[z, x, ends], count)]
        most = max(len(first) for first, _ in sets)
        which = np.concatenate([own + k * most for k, (_, own) in enumerate(sets)])
        # A row of no weight is not evaluated, so the heaviest copy stands for each set.
        order = np.lexsort((-weights, which))
        places = np.searchsorted(which[order], np.arange(count * most))
        first = order[np.minimum(places, (1 + np.arange(count).repeat(most)) * length - 1)]
        totals = np.bincount(which, weights, count * most)
        return cls(problem, x[first], z[first], totals, first, which, jittered=jittered)

    @property
    def replicates(self) -> int:
        return len(self.problem.table.count)

    @property
    def plentiful(self) -> bool:
        """Whether the model is read at so many values that long blocks repay their compilation."""
        return self.replicates > 1 or len(self.x) >= _PLENTY

    def replicate(self, rows: Indices) -> Indices:
        """The one that each of some rows belongs to."""
        return rows // (len(self.x) // self.replicates)

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """From rows along the first axis, to replicate × row."""
        return values.reshape(self.replicates, len(values) // self.replicates, *values.shape[1:])

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """What each replicate has, in a form that broadcasts over the rows."""
        return values if len(values) == 1 else values.repeat(len(self.x) // len(values), 0)

    @property
    def model(self) -> Description:
        return self.problem.model

    def space(self, z: np.ndarray) -> Space:
        return self.model.space(z)

    @functools.cached_property
    def network(self) -> Network | None:
        """The nodes' regressions on these rows, if the model is a network of products."""
        products = self.problem.products if self.problem.is_network else None
        if products is None or not products.touched.any(1).all():
            return None
        return Network(products, products.functions(self.x))

    @functools.cached_property
    def unrelated(self) -> list[Indices]:
        """Each replicate's rows that have weight, with one of those that complete the same gaps."""
        used, origin = np.flatnonzero(self.weights), self.problem.positions
        if origin is not None:
            used = used[np.unique(origin[self.first[used]], return_index=True)[1]]
        return np.split(used, np.searchsorted(self.replicate(used), range(1, self.replicates)))

    @functools.cached_property
    def contexts(self) -> tuple[Indices, Indices]:
        """The first of each set of rows with equal covariates, and the set that each row is in."""
        new = np.r_[True, (self.z[1:] != self.z[:-1]).any(1)]  # They were sorted by those first.
        new[:: len(new) // self.replicates] = True
        return np.flatnonzero(new), new.cumsum() - 1

    @functools.cached_property
    def free(self) -> Matrix:
        return self.space(self.z).locate(self.x)

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """Whether each free coordinate is a "line", an "angle" or an "integer"."""
        return np.array(self.space(self.z[:1]).axes)

    @functools.cached_property
    def coordinates(self) -> Indices:
        return self.space(self.z[:1]).coordinates

    @functools.cached_property
    def limits(self) -> tuple[Matrix, Matrix]:
        low, high = self.space(self.z).axis_limits()
        return np.broadcast_to(low, self.free.shape), np.broadcast_to(high, self.free.shape)

    @functools.cached_property
    def values(self) -> Vector:
        """The most values that each free coordinate can take, in any row of any process."""
        most = self.stacked(self.limits[1] - self.limits[0] + 1).max(1)
        agreed((most == most[0]).all(1))
        return self.problem.table.gather(most[0]).max(0)

    @functools.cached_property
    def unordered(self) -> Mask:
        """Which free coordinates are codes in no order."""
        return self.model.structure.unordered[self.coordinates]

    def orbit_sizes(self, axes: Indices, level: int) -> list[int]:
        """The members of a lattice in the continuous `axes`, then the cells of each integer one."""
        single, integer = int(_FEWEST * 2**level), axes[self.kinds[axes] == "integer"]
        lattice = (1, single, int(_FEWEST_JOINT * 4**level))[min(len(axes) - len(integer), 2)]
        every = (self.values[integer] <= max(single, _ENUMERATED)) | self.unordered[integer]
        return [lattice, *np.where(every, self.values[integer], single).astype(int).tolist()]

    @functools.cached_property
    def windows(self) -> "Windows":
        used, table = self.stacked(self.weights[:, None] > 0), self.problem.table
        low = table.gather(self.stacked(self.free).min(1, where=used, initial=np.inf)).min(0)
        high = table.gather(self.stacked(self.free).max(1, where=used, initial=-np.inf)).max(0)
        span, lines = high - low, self.kinds == "line"
        logs = lines & ~self.model.space(self.z[:1]).linear_axes
        counts = (self.kinds == "integer") & (self.values > _ENUMERATED) & ~self.unordered
        whole = np.where(logs, np.maximum(span, _BEYOND), np.inf)
        near = np.where(
            lines & (span > 0), np.minimum(span, np.where(logs, _NEAR_LOG, span)), whole
        )
        near = np.where(counts, np.maximum(span, _NEAR_COUNTS), near)
        return Windows(*(np.array([low - margin, high + margin]) for margin in (near, whole)))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each replicate's, of one value at each row or of several."""
        table = self.problem.table
        columns = self.stacked(values[:, None] if values.ndim == 1 else values)
        sums = table.total(self.stacked(self.weights)[:, None] @ columns)[:, 0]
        return (sums / table.count[:, None]).reshape(len(sums), *values.shape[1:])

    def mean(self, values: np.ndarray) -> Vector:
        """The same for one data set."""
        return self.means(values)[0]


@dataclass(frozen=True)
class _Column(DistinctRows):
    """One coordinate of the rows, as if it were all that they held."""

    whole: DistinctRows
    axis: int

    @functools.cached_property
    def _space(self) -> Space:
        return Space((self.whole.space(self.z[:1]).alone(self.axis),))

    def space(self, z: np.ndarray) -> Space:
        return self._space

    @functools.cached_property
    def values(self) -> Vector:
        return self.whole.values[[self.axis]]

    @functools.cached_property
    def unordered(self) -> Mask:
        return self.whole.unordered[[self.axis]]

    @functools.cached_property
    def windows(self) -> "Windows":
        return Windows(*(window[..., [self.axis]] for window in self.whole.windows))


class Windows(NamedTuple):
    """Ranges that members are kept to: the least and the greatest value in each free coordinate."""

    near: Float[np.ndarray, "2 replicates axes"]
    whole: Float[np.ndarray, "2 replicates axes"]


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
        own = _Column(data.problem, *arrays, data, axis)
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
        offsets[:, self.smooth] /= sizes[0]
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
