"""Which entries of v each row touches, and the sums over rows that follow that pattern.

A *grouping* is a set of entries of which no row touches two, such as the groups' intercepts. One
derivative along all of them at once then gives every row's slope in its own (Curtis, Powell and
Reid, 1974). The entries that are in no grouping, as shrunken coefficients are, take one each.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.language.hierarchy import Hierarchy
from steinppl.latent.elimination import Elimination
from steinppl.precision import RESIDUAL
from steinppl.runtime import require_memory

Slopes: TypeAlias = Float[np.ndarray, "rows predictors directions"]

_MOST_GROUPINGS = 32
"""The most that one parameter is cut into. Each costs a pass, whether it proves to be one or
not."""
_COPIES = 6.0
"""The arrays of every row's slopes that are held at once."""


class Incidence:
    """Vectors over v have one more entry here, which stands for "none" and stays at zero."""

    def __init__(self, hierarchy: Hierarchy, slopes: Callable[[Matrix], Slopes]) -> None:
        """`slopes` gives the predictors' derivatives along three directions in v."""
        self.size, touched, start = len(hierarchy.precision), list[Indices | None](), 0
        self.groupings: list[Indices] = []
        for member in hierarchy.latent:
            entries, start = start + np.arange(member.size), start + member.size
            for sets in _partitions(entries.reshape(member.shape)):
                tried = (self._touched(each, slopes) for each in sets)
                found = list(itertools.takewhile(lambda each: each is not None, tried))
                if len(found) == len(sets):
                    self.groupings, touched = [*self.groupings, *sets], [*touched, *found]
                    break
        rows = len(slopes(np.zeros((3, self.size))))
        self.single = np.setdiff1d(range(self.size), np.concatenate([[], *self.groupings]))
        count = len(self.groupings) + len(self.single)
        what = f"A fit with {len(self.single):,} latent values that are in no grouping"
        require_memory(_COPIES * count * max(rows, self.size), what, "Use fewer.")
        self.directions = np.zeros((count, self.size))
        for direction, entries in zip(
            self.directions, [*self.groupings, *self.single], strict=True
        ):
            direction[entries] = 1.0
        self.touched = np.array(touched, int).reshape(len(touched), rows).T
        """Row × grouping: the entry that it touches."""
        self._lay_out()

    def _touched(self, entries: Indices, slopes: Callable[[Matrix], Slopes]) -> Indices | None:
        """Each row's one entry among these, or None if some row has several.

        If it is the j-th, the slopes along r and along (1, 2, …) × r are in the ratio j.
        """
        first, second = np.random.default_rng(0).uniform(1, 2, (2, len(entries)))
        directions = np.zeros((3, self.size))
        directions[:, entries] = first, first * np.arange(len(entries)), second
        plain, counted, other = np.moveaxis(
            np.nan_to_num(slopes(directions), posinf=0, neginf=0), 2, 0
        )
        ratio = np.nan_to_num((counted * plain).sum(1) / (plain**2).sum(1))
        place = np.clip(np.round(ratio), 0, len(entries) - 1).astype(int)
        misses = np.abs(other - plain * (second / first)[place, None]).max(1)
        if (misses > RESIDUAL * np.abs(plain).max(1)).any():
            return None
        return np.where(plain.any(1), entries[place], self.size)

    def _lay_out(self) -> None:
        """The places in H of the products of each row's slopes."""
        size, grouped = self.size + 1, self.touched[:, :, None]
        every = np.c_[self.touched, np.tile(self.single, (len(grouped), 1))][:, None]
        parts = [
            grouped * size + every,
            self.single * size + grouped,
            self.single[:, None] * size + self.single,
            np.arange(size) * (size + 1),
        ]
        keys = np.unique(np.concatenate([part.ravel() for part in parts]))
        self._grouped, self._mirrored, self._singles, self.diagonal = (
            np.searchsorted(keys, part) for part in parts
        )
        self.elimination = Elimination(*np.divmod(keys, size), self.groupings)

    def add_up(self, values: Float[np.ndarray, "rows directions"]) -> Vector:
        """From each row's derivatives along the directions, their sum for each entry of v."""
        count = len(self.groupings)
        total = np.bincount(self.touched.ravel(), values[:, :count].ravel(), self.size + 1) * 1.0
        total[self.single] = values[:, count:].sum(0)
        return total

    def along(self, slopes: Slopes, change: Vector) -> Matrix:
        """The change in each row's predictors."""
        count = len(self.groupings)
        grouped = np.einsum("rpg,rg->rp", slopes[..., :count], change[self.touched])
        return grouped + slopes[..., count:] @ change[self.single]

    def gram(self, slopes: Slopes, weighted: Slopes) -> Vector:
        """The entries of Σ AᵀWA, from A and WA."""
        count, length = len(self.groupings), len(self.elimination.rows)
        products = np.einsum("rpg,rpd->rgd", slopes[..., :count], weighted)
        entries = np.bincount(self._grouped.ravel(), products.ravel(), length) * 1.0
        entries += np.bincount(self._mirrored.ravel(), products[..., count:].ravel(), length)
        axes = (0, 1), (0, 1)
        entries[self._singles] = np.tensordot(slopes[..., count:], weighted[..., count:], axes)
        return entries

    def times(self, slopes: Slopes, entries: Vector) -> Slopes:
        """Each row's A, times a symmetric matrix over v with these `entries`."""
        count, among = len(self.groupings), entries[self._grouped]
        found = np.einsum("rpg,rgd->rpd", slopes[..., :count], among)
        found[..., :count] += np.einsum("rps,rgs->rpg", slopes[..., count:], among[..., count:])
        found[..., count:] += np.tensordot(slopes[..., count:], entries[self._singles], 1)
        return found


def _partitions(entries: np.ndarray) -> Iterator[list[Indices]]:
    """Ways to cut an array into groupings: whole, then by the index along some of its axes."""
    axes = range(entries.ndim)
    choices = [held for k in axes for held in itertools.combinations(axes, k)]
    for count, held in sorted((math.prod(entries.shape[k] for k in c), c) for c in choices):
        if count <= _MOST_GROUPINGS and count < entries.size:
            yield list(np.moveaxis(entries, held, range(len(held))).reshape(count, -1))
