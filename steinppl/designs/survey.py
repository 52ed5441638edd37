"""A stratified sample of units, whose rows have sampling weights (Binder, 1983).

The weights make Σ w ψ an estimate of the population's own sum. A stratum has m units, with the sums
s and their mean s̄, and they are a share f of all that it holds. The variance is then

    V = Σ over strata of (1 − f) m / (m − 1) Σ (s − s̄)(s − s̄)ᵀ,

on as many degrees of freedom as there are units that have rows, less their strata.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse, special

from steinppl.arrays import ByRow, Indices, Matrix, Vector
from steinppl.data.labels import SAMPLING_WEIGHTS, STRATA
from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.designs.clusters import Clusters, cluster_sums, concentration, doubts_of_few
from steinppl.designs.dependent import Dependent, Terms
from steinppl.errors import ModelError
from steinppl.estimate.equations import Leftover, Variance
from steinppl.estimate.record import Fit
from steinppl.precision import TINY


class Units(NamedTuple):
    """One data set's primary units, in the order of their strata."""

    of_row: Indices
    """For each row of the user's data, or −1 if it has none."""
    stratum: Indices
    unsampled: Vector
    """1 − f, for each unit's stratum."""

    @classmethod
    def of(cls, strata: Indices, clusters: Indices, population: Vector) -> "Units":
        """A cluster's label need be unique only within its stratum."""
        known, of_row = clusters >= 0, np.full(len(strata), -1)
        pairs = np.c_[strata, clusters][known]
        pairs, first, of_row[known] = np.unique(pairs, True, True, axis=0)
        sampled = np.bincount(pairs[:, 0])[pairs[:, 0]]
        return cls(of_row, pairs[:, 0], 1 - sampled / population[known][first])

    def with_rows(self, problem: Problem) -> Indices:
        """The others add to V through their strata's means, but say nothing of how units vary."""
        return np.unique(self.of_row[problem.rows[problem.table.weights[0] > 0]])

    def df(self, problem: Problem) -> int:
        strata = self.stratum[self.with_rows(problem)]
        return max(len(strata) - len(np.unique(strata)), 1)

    def adding(self, problem: Problem) -> sparse.csr_array:
        """Unit × row: the matrix that gives each unit's weighted sum. One with no row has zero."""
        places = self.of_row[problem.rows], np.arange(len(problem.rows))
        shape = len(self.stratum), len(problem.rows)
        return sparse.csr_array((problem.table.weights[0], places), shape)

    def contrasts(self, sums: Matrix) -> Matrix:
        """Helmert's: each unit against the mean of those before it in its stratum.

        They are uncorrelated, have mean zero, and their products add up to V with f = 0.
        """
        start = np.searchsorted(self.stratum, self.stratum)
        size, place = np.bincount(self.stratum)[self.stratum], np.arange(len(start)) - start
        before = np.cumsum(sums, 0) - sums
        departures = sums - (before - before[start]) / np.maximum(place, 1)[:, None]
        return departures * np.sqrt(place / (place + 1) * size / np.maximum(size - 1, 1))[:, None]


@dataclass(frozen=True)
class Survey(Dependent):
    """Its arrays are by replicate and row of the user's data, dropped rows included."""

    weights: ByRow
    """As they were given. The table has them scaled to a mean of one."""
    strata: Clusters | None
    clusters: Clusters | None
    population: ByRow
    """The number of units in each row's stratum, which is infinite if it is not known."""

    def codes(self) -> tuple[Int[np.ndarray, "replicates rows"], ...]:
        """Each row's stratum and cluster. Without clusters, each row is a unit."""
        rows = np.broadcast_to(np.arange(self.weights.shape[1]), self.weights.shape)
        strata = self.strata.codes if self.strata else 0 * rows
        return strata, self.clusters.codes if self.clusters else rows

    @functools.cached_property
    def units(self) -> Units:
        return Units.of(*(each[0] for each in (*self.codes(), self.population)))

    def variance_of_sum(self, terms: Terms) -> Variance:
        units, table = self.units, terms.problem.table
        own = units.of_row[terms.problem.rows]
        contrasts = units.contrasts(units.adding(terms.problem) @ terms.values)
        floor = cluster_sums(terms.values, own, table, 0.0)[1] * units.unsampled[own].mean()
        counts = {"n_strata": len(np.unique(units.stratum))}
        counts |= {"n_clusters": len(units.stratum)} if self.clusters else {}
        few = concentration(terms.influences, own, table)[1]
        used, df = len(units.with_rows(terms.problem)), units.df(terms.problem)
        doubts = doubts_of_few(terms.problem, used, few) if self.clusters else []
        return Variance(contrasts.T * units.unsampled @ contrasts + floor, df, counts, doubts)

    # A choice of entries and a test of fit are about the model, of which even the whole population
    # is only one draw. So the next two leave out the correction for its finite size.

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float]:
        contrasts = self.units.contrasts(self.units.adding(problem) @ terms())
        return (contrasts**2).sum(0), self.units.df(problem)

    def statistic(self, fit: Fit, leftover: Leftover) -> tuple[float, Vector]:
        """Rao and Scott's (1984) test, which allows more features than there are units.

        In units where independent rows would have V = 1, |S|² / tr V is about F on ν and ν × df
        degrees of freedom, where ν = (tr V)² / tr V². Both of those are estimated without bias, by
        leaving out each contrast's product with itself.
        """
        sums, df = leftover.sums(self.units.adding(leftover.problem)), self.units.df(fit.problem)
        contrasts = self.units.contrasts(sums)
        white, total = contrasts @ leftover.whitener, sums.sum(0) @ leftover.whitener
        own, variance = (white**2).sum(1), white.T @ white
        degrees = (own.sum() ** 2 - own @ own) / max((variance**2).sum() - own @ own, TINY)
        degrees = np.clip(degrees, 1, len(total))
        tail = special.fdtrc(degrees, degrees * df, total @ total / own.sum())
        return float(special.chdtri(len(total), max(tail, TINY))), (contrasts**2).sum(0)

    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        if Needs.JOINT_LIKELIHOOD in needs:
            raise ModelError(
                f"{who} needs a likelihood for all the rows together, and a `survey` has only an "
                "estimate of the population's. Use sp.DLE(), sp.BayesianDLE() or sp.MLE()."
            )

    def why_not_multilevel(self, problem: Problem) -> str:
        return (
            "that needs a likelihood, which sampling weights do not give. Leave out the effects, "
            "and give their groups as `clusters`."
        )

    def take(self, replicates: Indices | list[int]) -> "Survey":
        strata, clusters = (each and each.take(replicates) for each in (self.strata, self.clusters))
        weights, population = self.weights[replicates], self.population[replicates]
        return replace(
            self, weights=weights, strata=strata, clusters=clusters, population=population
        )

    def copies(self, problem: Problem) -> ByRow:
        return 1.0 * (problem.table.weights > 0)

    def constant_data(self, problem: Problem) -> dict[str, np.ndarray]:
        found = {SAMPLING_WEIGHTS: self.weights[0, problem.rows]}
        found |= {STRATA: self.strata.of_rows(problem)} if self.strata else {}
        return found | (self.clusters.saved(problem) if self.clusters else {})
