"""What a pattern of gaps leaves of each parameter's information, whatever values are seen.

Take the coordinates to be independent, and move one that a row has. With t = ∇θ log p̄, the row
sees only the change in t averaged over its gaps. For a link between two items that never meet, that
is a multiple of the change in the item's own term, so nothing tells the two apart. Sums of squares
of the changes, on made-up rows, stand for the information with the gaps and without them.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.data.sparsity import differ, separate_parts
from steinppl.precision import RESIDUAL
from steinppl.solve.linalg import whitener

WARNED, REFUSED = 0.85, 0.95
"""Shares of the information about a parameter that may be missing. Beyond them, what is left is a
small difference of two noisy numbers."""
_ROWS, _ROWS_PER_PARAMETER = 256, 4
"""Made-up rows. They give a share near 15% to ±2%, and must outnumber what a move is fitted to."""
_FILLINGS = 6
"""The values that a gap is averaged over. Two or three levels then each come equally often."""
_LEAST = 1e-3
"""The least share that a direction is taken to keep. A parameter that has under a few per cent of
its variance in a lost direction is then not counted as lost."""


@dataclass(frozen=True)
class MadeUp:
    """Rows with independent coordinates, and with the covariates and the gaps of real ones."""

    problem: Problem
    theta: Vector
    fitted: int
    """How many parameters are to be allowed for at once."""

    @functools.cached_property
    def parts(self) -> list[slice]:
        return separate_parts(self.problem.model.space(self.problem.table.z[0, :1]))

    @functools.cached_property
    def rows(self) -> Indices:
        """The real ones, by their weights. They are evenly spread, in an order of their gaps."""
        count = max(_ROWS, 2 * _ROWS_PER_PARAMETER * self.fitted // len(self.parts))
        order = np.lexsort(self.gaps.T)
        below = self.problem.table.weights[0, order].cumsum()
        return order[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]

    @functools.cached_property
    def gaps(self) -> Mask:
        """Real row × part. A simplex or a direction counts as seen if any of it is."""
        cells = self.problem.design.missing(self.problem)[0]
        return np.stack([cells[:, part].all(1) for part in self.parts], 1)

    def _values(self, count: int, random: np.random.Generator) -> Matrix:
        """Each part's distinct values equally often, so that a rare one counts like any other."""
        columns = []
        for part in self.parts:
            values = np.unique(self.problem.table.x[0, :, part], axis=0)
            columns.append(values[(2 * random.permutation(count) + 1) * len(values) // (2 * count)])
        return np.hstack(columns)

    def changes(self, z: Matrix, with_gaps: bool = False) -> sparse.csr_array:
        """Move × entry of θ. Each part in turn moves in all the `rows`, with covariates `z`."""
        problem, random, count = self.problem, np.random.default_rng(0), len(self.rows)
        here, there, fillings = (self._values(k, random) for k in (count, count, _FILLINGS))
        sizes = [part.stop - part.start for part in self.parts]
        gaps = np.repeat(self.gaps[self.rows], sizes, 1) & with_gaps
        filled = np.where(gaps, fillings[: _FILLINGS if with_gaps else 1, None], here)
        z, blocks = np.tile(z, (len(filled), 1)), []
        space, filled = problem.model.space(z), filled.reshape(len(z), -1)
        # A single value's bounds can depend on the covariates of its row.
        bounded = np.broadcast_to(np.repeat(np.equal(sizes, 1), sizes), filled.shape)
        for part in self.parts:
            moved = filled.copy()
            moved[:, part] = np.resize(there[:, part], moved[:, part].shape)
            pairs = [space.fit_into_gaps(x, bounded) for x in (filled, moved)]
            coordinates = np.arange(part.start, part.stop)
            _, entries, t = problem.sparsity.slopes(self.theta, np.stack(pairs, 1), z, coordinates)
            change = np.where(differ(t[..., 0], t[..., 1]), t[..., 1] - t[..., 0], 0.0)
            change = change.reshape(len(entries), -1, count).mean(1) * ~gaps[:, part.start]
            entry, row = change.nonzero()
            shape = count, len(self.theta)
            blocks.append(sparse.csr_array((change[entry, row], (row, entries[entry])), shape))
        return sparse.csr_array(sparse.vstack(blocks))


def beside(changes: sparse.csr_array, given: Mask) -> Vector:
    """Each column's sum of squares, less what the `given` columns explain."""
    whole = left = changes.multiply(changes).sum(0)
    if given.any():
        products = (changes[:, given].T @ changes).toarray()
        left = whole - ((whitener(products[None, :, given])[0].T @ products) ** 2).sum(0)
    return np.where(left > RESIDUAL * whole, left, 0.0)


@dataclass(frozen=True)
class Overlap:
    """The changes in t with the gaps and without them, and which parts are seen together."""

    made_up: MadeUp
    seen: sparse.csr_array
    whole: sparse.csr_array

    @classmethod
    def of(cls, problem: Problem, theta: Vector, fitted: int) -> "Overlap | None":
        """None if so many rows are complete that no parameter can lose much."""
        made_up, table = MadeUp(problem, theta, fitted), problem.table
        if table.total(table.weights[0] @ made_up.gaps.any(1)) < WARNED * table.count[0]:
            return None
        z = table.z[0, made_up.rows]
        return cls(made_up, made_up.changes(z, with_gaps=True), made_up.changes(z))

    @functools.cached_property
    def needs(self) -> Mask:
        """Part × entry of θ: whether a move of the part changes that entry of t."""
        row, entry = self.whole.nonzero()
        found = np.zeros((len(self.made_up.parts), self.whole.shape[1]))
        found[row // len(self.made_up.rows), entry] = 1.0
        return self.made_up.problem.table.total(found) > 0

    @functools.cached_property
    def _patterns(self) -> Matrix:
        used = self.made_up.problem.table.weights[0] > 0
        return np.unique(self.made_up.gaps[used], axis=0).astype(float)

    @functools.cached_property
    def _met(self) -> Mask:
        """Part × part: whether some row has both."""
        present = 1 - self._patterns
        return self.made_up.problem.table.total(present.T @ present) > 0

    def lost_jointly(self, tangent: Matrix) -> Vector:
        """The share of each entry's precision that goes, when θ may move along any `tangent`."""
        grams = tuple(tangent.T @ (each.T @ each @ tangent) for each in (self.seen, self.whole))
        seen, whole = self.made_up.problem.table.total(grams)
        root = whitener(whole[None])[0]
        shares, axes = np.linalg.eigh(np.nan_to_num(root.T @ seen @ root))
        squares = (tangent @ root @ axes) ** 2
        return np.nan_to_num(1 - squares.sum(1) / (squares @ (1 / np.maximum(shares, _LEAST))))

    def never_seen(self, lost: Vector) -> Mask:
        """The entries that have `lost` nearly all, and need parts that no one row has.

        An item's own term is lost along with its link, so only those that need fewest are given.
        """
        found, table = lost > REFUSED, self.made_up.problem.table
        found[found] = table.total((self._patterns @ self.needs[:, found] == 0).sum(0)) == 0
        counts = self.needs.sum(0)
        return found & (counts == counts.min(where=found, initial=len(self.needs)))

    def has_detour(self, entries: Mask) -> bool:
        """Whether every one of these links, from i to j, could show through a third item k.

        It can if k depends on j, and is seen with i but has no link of its own to i. Then what i
        and k have in common must pass through j, which independent coordinates cannot show.
        """
        needs, met = self.needs.astype(float), self._met
        pairs = needs[:, needs.sum(0) == 2]
        unlinked = met & (pairs @ pairs.T == 0) & ~np.eye(len(met), dtype=bool)
        detours = (unlinked @ (needs @ needs.T) > 0) & ~met
        return bool(((detours @ needs[:, entries]) * needs[:, entries]).any(0).all())

    def apart(self, entries: Mask) -> Indices:
        """Coordinates that the first of these entries needs, and that no one row has."""
        parts = np.flatnonzero(self.needs[:, entries.argmax()])
        unmet = np.argwhere(~self._met[np.ix_(parts, parts)])
        return np.array(
            [self.made_up.parts[k].start for k in parts[unmet[0] if unmet.size else ...]]
        )
