"""Stein density ratio estimation (the paper's Section 3.2), and the test of fit that it gives."""

from typing import NamedTuple

import jax
import numpy as np

from steinppl.arrays import ByRow, Counts, Matrices, Scalars, Vectors
from steinppl.data.blocks import Rows
from steinppl.data.problem import Problem
from steinppl.dle.conditions import SteinFeatures
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions
from steinppl.solve.dual import Inner, maximise
from steinppl.solve.linalg import choose, rank
from steinppl.solve.newton import Minimum
from steinppl.stein import moments


class Ratio(NamedTuple):
    """The fitted ratio r = 1 + δᵀψ of the data's density to the model's, for each replicate."""

    delta: Vectors
    log_ratio: Scalars
    """nℓ = Σ log r. It is infinite if no weighting of the rows agrees with the model."""
    df: Counts
    """The degrees of freedom of the χ² law that 2nℓ has under the model."""
    gap: Scalars
    ratio: ByRow | None
    """r at each row, if that is wanted."""


def test_of_fit(
    problem: Problem, stein: SteinFeatures, saddle: Minimum[Inner], information: Matrices
) -> Ratio:
    """The ratio at the estimate. Given features test with those that the parameters leave over.

    The default has exactly as many efficient features as parameters, so their δ is zero, and it
    has test features besides.
    """
    inner, conditions, theta = saddle.details, stein.conditions, saddle.point.theta
    if stein.learnt is None:
        df = np.maximum(stein.rank - rank(information), 0)
        ratio = conditions.ratios(theta, inner.delta) if problem.per_row else None
        return Ratio(conditions.original(inner.delta), inner.sums.value, df, inner.gap, ratio)
    tests = stein.learnt.rows.map(moments.freeze, problem.model, (theta, stein.learnt.tests))
    found = ratio_at_fixed(tests, problem.per_row)
    zeros = 0 * found.delta[:, :1].repeat(conditions.size, 1)  # NaN, like the rest, if infeasible.
    return found._replace(delta=np.c_[zeros, found.delta])


def ratio_at_fixed(blocks: Rows, per_row: bool) -> Ratio:
    """Maximise nℓ over δ, on blocks of features whose parameters have been frozen."""
    replicates, size = blocks.block(0).offset.shape[:2]
    point = Point(np.zeros((replicates, 0)), np.zeros((replicates, 0, 0)))
    conditions, sums = Conditions(blocks, None, size, affine=True).whitened(point)
    inner = maximise(lambda delta: conditions.sums(point, delta), np.zeros((replicates, size)))
    ratio = conditions.ratios(point.theta, inner.delta) if per_row else None
    found = conditions.original(inner.delta), inner.gap, ratio
    delta, gap, ratio = choose(inner.certified, found, jax.tree.map(lambda a: a * np.nan, found))
    return Ratio(
        delta, np.where(inner.certified, inner.sums.value, np.inf), rank(sums.variance), gap, ratio
    )
