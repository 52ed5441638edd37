"""The distinct rows in free coordinates, with the size and the range of their orbits."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.batch import agreed
from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.language.description import Description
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
class OneCoordinate(DistinctRows):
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
