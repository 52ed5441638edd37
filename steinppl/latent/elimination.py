"""Solve with a sparse positive definite matrix, and find the entries of its inverse that matter.

The effects of one grouping share no row, so their block of the matrix is a diagonal D. With B for
the block that joins them to the rest, and C for the rest's own,

    det H = det D × det S,  where S = C − BᵀD⁻¹B.

S is treated in the same way, until what is left is dense. Nested groups leave nothing, and crossed
groups leave the smaller grouping. The inverse's entries come back up by Takahashi's equations.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.runtime import require_memory

_DENSE = 48
"""Up to this size, one dense factorisation takes less time than a stage's few calls of NumPy."""
_COPIES = 4.0
"""The dense matrices that are held at once."""


class Factorised(Protocol):
    log_det: float

    def solve(self, right: Matrix) -> Matrix:
        """H⁻¹ times each column."""

    def correlate(self, noise: Matrix) -> Matrix:
        """Columns whose covariance is H⁻¹, from columns of standard Gaussians."""

    def selected_inverse(self) -> Vector:
        """The entries of H⁻¹ at the places where H has its own."""


class Elimination:
    """The order in which to eliminate a symmetric matrix whose entries are at `rows` and `columns`.

    Those are sorted by row and then by column, and hold the diagonal. Each of the `sets` is some
    unknowns that are likely to have no entry between them. The last unknown is in none.
    """

    def __init__(self, rows: Indices, columns: Indices, sets: Sequence[Indices]) -> None:
        self.rows, self.columns, self.size = rows, columns, int(rows[-1]) + 1
        self.rest: Elimination | None = None
        for chosen in sorted(sets, key=len, reverse=True) if self.size > _DENSE else ():
            if len(chosen) > 1 and self._plan(chosen, sets):
                return
        what = f"A fit with {self.size:,} crossed effects"
        require_memory(_COPIES * self.size**2, what, "Use fewer groups.")

    def _plan(self, chosen: Indices, sets: Sequence[Indices]) -> bool:
        """Eliminate the `chosen` unknowns first, if their block is diagonal and that saves work."""
        rows, columns, first = self.rows, self.columns, np.zeros(self.size, bool)
        first[chosen] = True
        joining = np.flatnonzero(first[rows] & ~first[columns])
        place = np.where(first, np.cumsum(first), np.cumsum(~first)) - 1
        counts = np.bincount(place[rows[joining]], minlength=first.sum())
        within = first[rows] & first[columns]
        if (rows != columns)[within].any() or counts @ counts > 2 * self.size**2:
            return False
        self.first, self.diagonal, self.joining = first, np.flatnonzero(within), joining
        self.mirrored = np.searchsorted(
            rows * self.size + columns, columns[joining] * self.size + rows[joining]
        )
        self.owner, self.partner = place[rows[joining]], place[columns[joining]]
        self.starts = np.r_[0, np.cumsum(counts)]
        # Each two entries in a row of B add to one entry of S.
        repeats = counts[self.owner]
        self.left = np.repeat(np.arange(len(joining)), repeats)
        offsets = self.starts[self.owner] - (np.cumsum(repeats) - repeats)
        self.right = np.arange(len(self.left)) + np.repeat(offsets, repeats)
        self.kept, size = np.flatnonzero(~first[rows] & ~first[columns]), int(np.sum(~first))
        own = place[rows[self.kept]] * size + place[columns[self.kept]]
        filled = self.partner[self.left] * size + self.partner[self.right]
        keys, which = np.unique(np.r_[own, filled], return_inverse=True)
        self.kept_at, self.filled_at = which[: len(own)], which[len(own) :]
        later = [place[each[~first[each]]] for each in sets]
        self.rest = Elimination(keys // size, keys % size, later)
        return True

    def factorise(self, entries: Vector) -> Factorised:
        """Raises `LinAlgError` unless the matrix is positive definite."""
        return _Stage(self, self.rest, entries) if self.rest else _Cholesky(self, entries)


class _Cholesky:
    def __init__(self, plan: Elimination, entries: Vector) -> None:
        self.plan, matrix = plan, np.zeros((plan.size, plan.size))
        matrix[plan.rows, plan.columns] = entries
        self.lower = np.linalg.cholesky(matrix)
        self.log_det = 2 * float(np.log(np.diag(self.lower)).sum())

    def solve(self, right: Matrix) -> Matrix:
        return linalg.cho_solve((self.lower, True), right, check_finite=False)

    def correlate(self, noise: Matrix) -> Matrix:
        return linalg.solve_triangular(self.lower.T, noise, check_finite=False)

    def selected_inverse(self) -> Vector:
        half = linalg.lapack.dpotri(self.lower, True)[0]
        rows, columns = self.plan.rows, self.plan.columns
        return half[np.maximum(rows, columns), np.minimum(rows, columns)]


class _Stage:
    def __init__(self, plan: Elimination, rest: Elimination, entries: Vector) -> None:
        self.plan, self.diagonal, joining = plan, entries[plan.diagonal], entries[plan.joining]
        if not (self.diagonal > 0).all():
            raise np.linalg.LinAlgError
        self.ratios = joining / self.diagonal[plan.owner]
        """The entries of D⁻¹B."""
        shape = len(self.diagonal), rest.size
        self.regression = sparse.csr_array((self.ratios, plan.partner, plan.starts), shape)
        schur = np.zeros(len(rest.rows))
        schur[plan.kept_at] = entries[plan.kept]
        taken = joining[plan.left] * self.ratios[plan.right]
        self.rest = rest.factorise(schur - np.bincount(plan.filled_at, taken, len(schur)))
        self.log_det = float(np.log(self.diagonal).sum()) + self.rest.log_det

    def _back(self, own: Matrix, rest: Matrix) -> Matrix:
        found = np.empty((self.plan.size, own.shape[1]))
        found[self.plan.first], found[~self.plan.first] = own - self.regression @ rest, rest
        return found

    def solve(self, right: Matrix) -> Matrix:
        own, rest = right[self.plan.first], right[~self.plan.first]
        rest = self.rest.solve(rest - self.regression.T @ own)
        return self._back(own / self.diagonal[:, None], rest)

    def correlate(self, noise: Matrix) -> Matrix:
        own, rest = noise[self.plan.first], noise[~self.plan.first]
        return self._back(own / np.sqrt(self.diagonal)[:, None], self.rest.correlate(rest))

    def selected_inverse(self) -> Vector:
        plan, rest = self.plan, self.rest.selected_inverse()
        found, products = np.empty(len(plan.rows)), self.ratios[plan.right] * rest[plan.filled_at]
        joining = -np.bincount(plan.left, products, len(self.ratios))
        explained = np.bincount(plan.owner, joining * self.ratios, len(self.diagonal))
        found[plan.joining] = found[plan.mirrored] = joining
        found[plan.diagonal], found[plan.kept] = 1 / self.diagonal - explained, rest[plan.kept_at]
        return found
