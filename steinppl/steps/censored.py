"""Orbits for single values, of which some are known only to lie in a range.

A censored row has no value to start a lattice from. Its members are a rule of quadrature instead,
which is cut at the ends of its range. Its likelihood is the probability of those inside:

    Σ over members in the range of p̄ w  /  Σ over all members of p̄ w.

The rule's error does not average out as a lattice's does, but it falls exponentially as the steps
are refined.
"""

import functools
from typing import cast

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Mask, Ranges, Vector
from steinppl.data.table import distinct_rows
from steinppl.steps import lattices
from steinppl.steps.distinct import DistinctRows
from steinppl.steps.lattices import Members, Valleys
from steinppl.steps.sweeps import Orbits, Sweep

_PIECES = 4
"""A range and the two sides of it are three pieces. Any piece to spare halves the longest."""


def without_false_valleys(data: DistinctRows, valleys: Valleys, scale: float) -> Valleys:
    """A gap between placeholders may hold mass, which quadrature misses once the gap is shortened.

    So one that a range reaches into is left whole, unless it is longer than the data's `scale`.
    """
    ranges = cast(Ranges, data.problem.ranges)[data.first]
    low, high = np.sort(data.space(data.z[:, None]).locate(ranges[..., None])[..., 0]).T
    ends = zip(valleys.start, valleys.end, strict=True)
    real = [end - start > scale or not ((low < end) & (high > start)).any() for start, end in ends]
    return Valleys(*(each[np.array(real, bool)] for each in valleys))


class CensoredSweep(Sweep):
    @functools.cached_property
    def _ranges(self) -> Ranges:
        """Each row's, as positions along the sweep."""
        ranges = cast(Ranges, self.data.problem.ranges)[self.data.first]
        return np.sort(self._positions(ranges[..., None], self.data.z))

    def _positions(self, x: np.ndarray, z: np.ndarray) -> Members:
        return self.data.model.space(z[:, None]).locate(x)[..., 0] / self.directions.item()

    def orbits(self, rows: Indices, level: int) -> Orbits:
        exact, size = np.isnan(self._ranges[rows, 0]), self.size(level)
        parts = [super().orbits(rows[exact], level)] if exact.any() else []
        inside = np.zeros((len(rows), size), bool)
        if not exact.all():
            own, inside[~exact] = self._of_ranges(rows[~exact], size)
            parts.append(own._replace(orbit=own.orbit + sum(len(part.x) for part in parts)))
        x, z, log_weights, far, *by_row = map(np.concatenate, [*zip(*parts, strict=True)][:-2])
        order = np.argsort(np.argsort(~exact, kind="stable"))
        _, orbit, member = (each[order] for each in by_row)
        inside[np.arange(len(rows)), member] = True
        row, place = np.nonzero(inside)
        flat = sparse.csr_array(
            (inside[inside], (row, size * orbit[row] + place)), (len(rows), far.size)
        )
        places = self._places(self.context[rows[np.unique(orbit, True)[1]]], self._positions(x, z))
        return Orbits(x, z, log_weights, far, rows, orbit, member, flat, places)

    def _places(self, contexts: Indices, position: Members) -> Members:
        if self.smooth.size:
            return self.reference(0, contexts).unit(position)
        reference = lattices.LineReference(self.centre[contexts], self.scale[contexts], 1.0)
        return reference.unit(self.counts(0, contexts).chart(position))

    def _of_ranges(self, rows: Indices, size: int) -> tuple[Orbits, Mask]:
        """Their orbits, and the members in each row's range."""
        first, orbit = distinct_rows(np.c_[self.context[rows], self._ranges[rows]])
        contexts, ranges = self.context[rows[first]], self._ranges[rows[first]]
        rule = self._on_line if self.smooth.size else self._on_counts
        position, log_weights, inside = rule(contexts, ranges, size)
        log_weights[~inside.any(1)] = -np.inf  # A range that is lost in rounding has no likelihood.
        # The member nearest to the row's placeholder is never left out for being far.
        member = np.where(inside, np.abs(position - self.position[rows[first]]), np.inf).argmin(1)
        x, log_weights, far = self._embedded(contexts, position[..., None], log_weights, member)
        z = self.data.z[rows[first]]
        return Orbits(x, z, log_weights, far, rows, orbit, member[orbit]), inside[orbit]

    def _on_line(
        self, contexts: Indices, ranges: Ranges, size: int
    ) -> tuple[Members, Members, Mask]:
        """Gauss–Legendre rules on pieces of the reference's unit interval."""
        reference, each = self.reference(0, contexts), np.arange(len(contexts))
        ends = reference.unit(ranges)
        cuts = np.pad(ends, [(0, 0), (_PIECES - 2, 1)], constant_values=(0, 1))
        for _ in range(_PIECES - 1):
            lengths = np.diff(cuts)
            empty, longest = lengths.argmin(1), lengths.argmax(1)
            middle = cuts[each, longest] + lengths[each, longest] / 2
            cuts[each, empty] = np.where(lengths[each, empty] > 0, cuts[each, empty], middle)
            cuts.sort()
        (nodes, weights), lengths = _legendre(size // _PIECES), np.diff(cuts)[..., None]
        position = reference.value((cuts[:, :-1, None] + lengths * nodes).reshape(len(each), -1))
        log_weights = np.log(size * lengths * weights).reshape(position.shape)
        inside = np.repeat(
            (cuts[:, :-1] >= ends[:, :1]) & (cuts[:, 1:] <= ends[:, 1:]), len(nodes), 1
        )
        return position, log_weights + reference.log_slope(position), inside

    def _on_counts(
        self, contexts: Indices, ranges: Ranges, size: int
    ) -> tuple[Members, Members, Mask]:
        """The usual cells, with the nearest edge moved to each end of the range."""
        edges, each = self._edges(0, contexts, size).copy(), np.arange(len(contexts))
        ends = ranges + np.array([0, 1])
        for end in ends.T:
            due = (edges[:, 0] < end) & (end < edges[:, -1]) & (edges != end[:, None]).all(1)
            distance = np.where(edges == ends[:, :1], np.inf, np.abs(edges - end[:, None]))
            distance[:, [0, 1, -2, -1]] = np.inf  # A value on a bound keeps its own cell.
            edges[each[due], distance[due].argmin(1)] = end[due]
            edges.sort()
        position, log_widths = lattices.cell_members(edges, np.full(len(each), 0.5))
        return (
            position,
            log_widths,
            (edges[:, :-1] >= ends[:, :1]) & (edges[:, 1:] <= ends[:, 1:]) & (log_widths > -np.inf),
        )


@functools.cache
def _legendre(size: int) -> tuple[Vector, Vector]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2
