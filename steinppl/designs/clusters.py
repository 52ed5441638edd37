"""Rows in clusters. The variance of a sum is V = Σ s sᵀ over the clusters' own sums s.

That is Liang and Zeger's (1986), and `cluster_sums` corrects it for few clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int, Shaped

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.labels import CLUSTERS
from steinppl.data.problem import Problem
from steinppl.data.table import Table
from steinppl.designs.dependent import VERY_FEW, Dependent, Terms, membership
from steinppl.errors import DataError
from steinppl.estimate.equations import Variance
from steinppl.estimate.record import Fit

_FEW = 4
"""A parameter that rests on no more clusters than this has no usable standard error."""
_NEARLY_ALL = 0.95
"""The share of a parameter's information at which it rests on those few."""
_JACKKNIFED = 12
"""A parameter that rests on so few clusters needs the whole jackknife. Simulations of 30 clusters
set it: with more, intervals are too wide for a covariate that varies within them."""


@dataclass(frozen=True)
class Clusters(Dependent):
    """Rows with the same label may depend on each other in any way."""

    labels: Shaped[np.ndarray, "clusters"]
    codes: Int[np.ndarray, "replicates rows"]
    """For each row of the user's data, its position among the `labels`, or −1 if it has none."""

    def variance_of_sum(self, terms: Terms) -> Variance:
        problem = terms.problem
        clusters = self.codes[0, problem.rows]
        count, worth = _count(clusters, problem.table)
        if count < 2:
            raise DataError(
                "All the rows are in one cluster, so nothing shows how far the estimate could "
                "vary. For one long series give `lags`, and for one map give a `graph`."
            )
        resting, few = concentration(terms.influences, clusters, problem.table)
        strength = min(_JACKKNIFED / resting.min(), 1.0)
        variance = np.add(*cluster_sums(terms.values, clusters, problem.table, strength))
        doubts = doubts_of_few(problem, count, few)
        return Variance(variance, worth - 1, {"n_clusters": count}, doubts)

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float]:
        clusters = self.codes[0, problem.rows]
        sums = membership(clusters, problem.table.weights[0]) @ terms()
        return (sums**2).sum(0), _count(clusters, problem.table)[1] - 1

    def independent_groups(self, fit: Fit, problem: Problem) -> Indices:
        return self.codes[0, problem.rows]

    def take(self, replicates: Indices | list[int]) -> "Clusters":
        return replace(self, codes=self.codes[replicates])

    def constant_data(self, problem: Problem) -> dict[str, np.ndarray]:
        return super().constant_data(problem) | self.saved(problem)

    def of_rows(self, problem: Problem) -> np.ndarray:
        return self.labels[self.codes[0, problem.rows]]

    def saved(self, problem: Problem) -> dict[str, np.ndarray]:
        return {CLUSTERS: self.of_rows(problem)}


def doubts_of_few(problem: Problem, count: int, few: Mask) -> list[str]:
    """`few` marks the `Terms.influences` that rest on only a few of the `count` clusters."""
    if count < VERY_FEW:
        return [
            f"There are only {count} clusters. Standard errors come from how they differ, so "
            "they are themselves very uncertain, and the test of fit has little power."
        ]
    if not few.any():
        return []
    names = problem.labels.of_step(np.logical_or(*np.split(few, 2)))
    return [
        f"The estimate of {names} rests on {_FEW} clusters or fewer, as "
        "for a cluster's own intercept, a rare treatment or an extreme cluster. So few "
        "cannot show how far it could vary, and its standard error may be far too small."
    ]


def cluster_sums(
    white: Matrix, clusters: Indices, table: Table, strength: float
) -> tuple[Matrix, Matrix]:
    """Σ s̃ s̃ᵀ and Σ H³ over the clusters, for terms (row × equation) that have Σ w u uᵀ = 1.

    A cluster has the sum s = Σ w u and the leverage H = Σ w u uᵀ. Fitting shrinks s, which
    s̃ = (1 + c H) s undoes. With c = 1 that is the jackknife (CR3) to first order, and with c = 0
    it is the customary estimator. c is the `strength`.

    H³ is negligible, except that a cluster with a parameter of its own has s = 0 and H = 1 there,
    and so gets the variance of independent rows. It also keeps V of full rank.
    """
    weights, width = table.weights[0], white.shape[1]
    sizes, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
    starts, (variance, floor) = np.cumsum(sizes) - sizes, np.zeros((2, width, width))
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        roots = np.sqrt(weights[rows])[..., None]
        own = white[rows] * roots
        levered = (own @ own.mT) @ own if size < width else own @ (own.mT @ own)
        sums, levered = (
            ((own + strength * levered) * roots).sum(1),
            levered.reshape(-1, width),
        )
        variance += sums.T @ sums
        floor += levered.T @ levered
    return table.total((variance, floor))


def _count(clusters: Indices, table: Table) -> tuple[int, float]:
    """How many there are, and how many of equal size they are worth: (Σ m)² / Σ m² for sizes m."""
    sizes = np.bincount(clusters, table.weights[0])
    count, rows, squares = table.total(
        np.array([np.count_nonzero(sizes), sizes.sum(), sizes @ sizes])
    )
    return int(count), float(rows**2 / squares)


def concentration(terms: Matrix, clusters: Indices, table: Table) -> tuple[Vector, Mask]:
    """How many clusters each column of `terms` rests on, and whether that is only a `_FEW`.

    With a for each cluster's sum of squares, the number is (Σ √a)² / Σ a.
    """
    squares = np.pad(membership(clusters, table.weights[0]) @ terms**2, [(_FEW, 0), (0, 0)])
    roots, total = table.total((np.sqrt(squares).sum(0), squares.sum(0)))
    largest = np.concatenate(table.gather(np.sort(squares, 0)[-_FEW:]))
    few = np.sort(largest, 0)[-_FEW:].sum(0) > _NEARLY_ALL * total
    return np.where(total > 0, roots**2 / total, np.inf), few
