"""The variance of a sum over clusters of rows (Liang and Zeger, 1986), made fit for few of them."""

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.table import Table

FEW = 4
"""A parameter that rests on no more clusters than this has no usable standard error."""
_NEARLY_ALL = 0.95
"""The share of a parameter's information at which it rests on those few."""
_JACKKNIFED = 12
"""A parameter that rests on so few clusters needs the whole jackknife. Simulations of 30 clusters
set it: with more, intervals are too wide for a covariate that varies within them."""


def membership(groups: Indices, weights: Vector, rows: Indices | None = None) -> sparse.csr_array:
    """The matrix that takes a value for each row to each group's weighted sum.

    If equal rows share a value, `rows` says which is each one's.
    """
    rows = np.arange(len(groups)) if rows is None else rows
    return sparse.csr_array((weights, (np.unique(groups, return_inverse=True)[1], rows)))


def cluster_variance(
    white: Matrix, weights: Vector, clusters: Indices, table: Table, fewest: float
) -> Matrix:
    """V = Σ s̃ s̃ᵀ + Σ H³ over the clusters, for terms (row × equation) that have Σ w u uᵀ = 1.

    A cluster has the sum s = Σ w u and the leverage H = Σ w u uᵀ. Fitting shrinks s, which
    s̃ = (1 + c H) s undoes. With c = 1 that is the jackknife (CR3) to first order, and with c = 0
    it is the customary estimator. c falls as the `fewest` clusters that a parameter rests on grow.

    H³ is negligible, except that a cluster with a parameter of its own has s = 0 and H = 1 there,
    and so gets the variance of independent rows. It also keeps V of full rank.
    """
    strength = min(_JACKKNIFED / fewest, 1.0)
    sizes, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
    starts, variance = np.cumsum(sizes) - sizes, np.zeros((white.shape[1],) * 2)
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        roots = np.sqrt(weights[rows])[..., None]
        own = white[rows] * roots
        levered = (own @ own.mT) @ own if size < len(variance) else own @ (own.mT @ own)
        sums, levered = (
            ((own + strength * levered) * roots).sum(1),
            levered.reshape(-1, len(variance)),
        )
        variance += sums.T @ sums + levered.T @ levered
    return table.total(variance)


def count_clusters(weights: Vector, clusters: Indices, table: Table) -> tuple[int, float]:
    """How many there are, and how many of equal size they are worth: (Σ m)² / Σ m² for sizes m."""
    sizes = np.bincount(clusters, weights)
    count, rows, squares = table.total(
        np.array([np.count_nonzero(sizes), sizes.sum(), sizes @ sizes])
    )
    return int(count), float(rows**2 / squares)


def concentration(
    terms: Matrix, weights: Vector, clusters: Indices, table: Table
) -> tuple[Vector, Mask]:
    """How many clusters each column of `terms` rests on, and whether that is only a `FEW`.

    With a for each cluster's sum of squares, the number is (Σ √a)² / Σ a.
    """
    squares = np.pad(membership(clusters, weights) @ terms**2, [(FEW, 0), (0, 0)])
    roots, total = table.total((np.sqrt(squares).sum(0), squares.sum(0)))
    largest = np.concatenate(table.gather(np.sort(squares, 0)[-FEW:]))
    few = np.sort(largest, 0)[-FEW:].sum(0) > _NEARLY_ALL * total
    return np.where(total > 0, roots**2 / total, np.inf), few
