"""A model's data as flat, checked rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from steinppl.arrays import (
    Array,
    ByRow,
    Columns,
    CovariateColumns,
    Indices,
    Mask,
    Matrix,
    Ranges,
    Scalars,
)
from steinppl.data.processes import Processes
from steinppl.errors import DataError
from steinppl.language.description import Description
from steinppl.precision import ROUNDING


@dataclass(frozen=True)
class Table:
    """Arrays of replicate × row × coordinate. A single data set is one replicate."""

    x: Columns
    """The observed values, with any that lie on a boundary moved a hair inside."""
    exact: Columns
    """The observed values where they are."""
    z: CovariateColumns
    weights: ByRow
    """Replicate × row."""
    count: Scalars
    """Each replicate's total weight, over all processes."""
    processes: Processes
    touches_boundary: bool = False
    """Whether `x` differs from `exact`, in any replicate or process."""
    ranges: Ranges | None = None
    """By replicate, row and coordinate, if some values are censored. `x` has placeholders there."""

    @property
    def censored(self) -> Mask:
        if self.ranges is None:
            return np.zeros(self.x.shape, bool)
        return ~np.isnan(self.ranges[..., 0])

    @property
    def _by_row(self) -> tuple[str, ...]:
        return "x", "exact", "z", "weights", *["ranges"] * (self.ranges is not None)

    def total(self, sums: PyTree[Array]) -> PyTree[Array]:
        """Sums over this process's rows, made into sums over all the rows."""
        return self.processes.sum(sums)

    def gather(self, array: ArrayLike) -> np.ndarray:
        """What each process has found of its own rows, stacked along a new first axis."""
        return self.processes.gather(array)

    def anywhere(self, flag: object) -> bool:
        """Whether something is true in any process."""
        return bool(self.total(np.array(bool(flag))))

    @property
    def distributed(self) -> bool:
        """Whether other processes hold some of the rows."""
        return self.processes.count > 1

    def take(self, replicates: Indices | list[int] | slice) -> "Table":
        fields = (*self._by_row, "count")
        taken = dataclasses.replace(self, **{f: getattr(self, f)[replicates] for f in fields})
        touches = self.touches_boundary and bool((taken.x != taken.exact).any())
        return dataclasses.replace(taken, touches_boundary=touches)

    def rows(self, rows: Indices) -> "Table":
        """Some of the rows. The `count` is left as it is."""
        return dataclasses.replace(self, **{f: getattr(self, f)[:, rows] for f in self._by_row})


def tabulate(
    model: Description,
    x: Columns,
    z: CovariateColumns,
    weights: ByRow,
    processes: Processes,
    ranges: Ranges | None = None,
) -> Table:
    count = processes.sum(weights.sum(1))
    if not count.all():
        raise DataError("The weights are all zero. Give some rows a positive weight.")
    space, inside = model.space(z), x
    clearance = space.clearance(x)
    touches = clearance is not None and bool(processes.sum(np.sum(clearance == 0)))
    if clearance is not None and touches:
        finite = np.where(np.isfinite(clearance), clearance, 0)
        typical = processes.sum(weights[:, None] @ finite) / count[:, None, None]
        inside = space.inside(x, ROUNDING * typical)
    return Table(inside, x, z, weights, count, processes, touches, ranges)


def distinct_rows(values: Matrix) -> tuple[Indices, Indices]:
    """The first of each set of equal rows, and the set that each row is in."""
    if not values.shape[1]:
        return np.zeros(1, int), np.zeros(len(values), int)
    keys = np.ascontiguousarray(values + 0.0).view(f"V{values.shape[1] * 8}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
