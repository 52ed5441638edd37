"""Stein density ratio estimation (the paper's Section 3.2), and the test of fit that it gives.

The ratio of the data's density to the model's is r = 1 + δᵀψ, where δ maximises nℓ = Σ log r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from steinppl.arrays import ByRow, Counts, Scalars, Vectors
from steinppl.data.blocks import Rows
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions, Sums, continued_log
from steinppl.solve.dual import Inner, maximise
from steinppl.solve.linalg import choose, dot, rank


class Ratio(NamedTuple):
    """The fitted ratio r = 1 + δᵀψ of the data's density to the model's, for each replicate."""

    delta: Vectors
    log_ratio: Scalars
    """nℓ = Σ log r. It is infinite if no weighting of the rows agrees with the model."""
    statistic: Scalars
    """What tests the fit. It is 2nℓ, except under the default features."""
    df: Counts
    """The degrees of freedom of the statistic's χ² law under the model."""
    gap: Scalars
    ratio: ByRow | None
    """r at each row, if that is wanted."""
    misfit: Vectors | None = None
    """Each feature's mean, in its standard errors, where the features have names that say more."""
    rows: Scalars | None = None
    """How many rows the test read, under the default features."""
    labels: Sequence[str] = ()
    """Those of the features."""

    @property
    def pvalue(self) -> Scalars:
        tail = special.chdtrc(self.df, np.maximum(self.statistic, 0.0))
        return np.where(self.df > 0, tail, np.nan)

    @classmethod
    def absent(cls, problem: Problem, labels: Sequence[str]) -> "Ratio":
        """For one fit that has no test."""
        nothing, each = np.full(1, np.nan), np.full((1, len(labels)), np.nan)
        ratio = np.full_like(problem.table.weights, np.nan) if problem.per_row else None
        return cls(
            each, nothing, nothing, np.zeros(1, int), nothing, ratio, each, np.zeros(1), labels
        )


def ratio_along(problem: Problem, feature: ByRow) -> Ratio:
    """The ratio for one Stein feature, from its value at each row. That needs no compiled code."""
    table, weights = problem.table, problem.table.weights
    values, none = np.where(weights > 0, feature, 0.0), np.zeros((len(weights), 0))

    def sums(delta: Vectors) -> Sums:
        excess = delta * values
        log, first, second, continued = continued_log(excess, weights, table.count[:, None])
        parts = log, first * values, second * values**2, continued, excess < 0
        value, slope, variance, *rest = table.total(np.array([dot(weights, p) for p in parts]))
        in_theta = none[:, None], none, none[..., None][..., :0]
        return Sums(value, slope[:, None], variance[:, None, None], *in_theta, *rest)

    inner = maximise(sums, zero := np.zeros((len(weights), 1)))
    ratio = 1 + inner.delta * feature if problem.per_row else None
    return _certified(inner, inner.delta, ratio, rank(sums(zero).variance))


def ratio_at_fixed(blocks: Rows, per_row: bool) -> Ratio:
    """Maximise nℓ over δ, on blocks of features whose parameters have been frozen."""
    replicates, size = blocks.block(0).offset.shape[:2]
    point = Point(np.zeros((replicates, 0)), np.zeros((replicates, 0, 0)))
    conditions, sums = Conditions(blocks, None, size, affine=True).whitened(point)
    inner = maximise(lambda delta: conditions.sums(point, delta), np.zeros((replicates, size)))
    ratio = conditions.ratios(point.theta, inner.delta) if per_row else None
    return _certified(inner, conditions.original(inner.delta), ratio, rank(sums.variance))


def _certified(inner: Inner, delta: Vectors, ratio: ByRow | None, df: Counts) -> Ratio:
    found = delta, inner.gap, ratio
    delta, gap, ratio = choose(inner.certified, found, jax.tree.map(lambda a: a * np.nan, found))
    value = np.where(inner.certified, inner.sums.value, np.inf)
    return Ratio(delta, value, 2 * value, df, gap, ratio)
