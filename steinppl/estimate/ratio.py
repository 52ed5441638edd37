"""Stein density ratio estimation (the paper's Section 3.2), and the test of fit that it gives.

The ratio of the data's density to the model's is r = 1 + δᵀψ, where δ maximises nℓ = Σ log r.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from steinppl.arrays import ByRow, Counts, Scalars, Vector, Vectors
from steinppl.data.blocks import Block, Rows, kernel
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.solve.conditions import Affine, Conditions
from steinppl.solve.dual import maximise
from steinppl.solve.linalg import choose, rank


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


def ratio_along(problem: Problem, feature: Vector) -> Ratio:
    """The ratio for one Stein feature of one data set, from its value at each row."""
    values = feature[None, :, None]
    rows = Rows.of(dataclasses.replace(problem.table, x=values, z=values[..., :0]), 1)
    return ratio_at_fixed(rows.map(_as_features), problem.per_row)


@kernel
def _as_features(shared: None, own: None, block: Block) -> Affine:
    return Affine(block.x, block.z[:, None], block.weights)


def ratio_at_fixed(blocks: Rows, per_row: bool) -> Ratio:
    """Maximise nℓ over δ, on blocks of features whose parameters have been frozen."""
    replicates, size = blocks.block(0).offset.shape[:2]
    point = Point(np.zeros((replicates, 0)), np.zeros((replicates, 0, 0)))
    conditions, sums = Conditions(blocks, None, size, affine=True).whitened(point)
    inner = maximise(lambda delta: conditions.sums(point, delta), np.zeros((replicates, size)))
    ratio = conditions.ratios(point.theta, inner.delta) if per_row else None
    found = conditions.original(inner.delta), inner.gap, ratio
    delta, gap, ratio = choose(inner.certified, found, jax.tree.map(lambda a: a * np.nan, found))
    value = np.where(inner.certified, inner.sums.value, np.inf)
    return Ratio(delta, value, 2 * value, rank(sums.variance), gap, ratio)
