"""The variance V of a sum Σuᵢ over independent rows, and the information JᵀV⁻¹J that it gives.

The rows estimate V by Σ uᵢ uᵢᵀ. Where the model has a V of its own, `shrink_to_model` weighs the
two.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from steinppl.arrays import ByRow, Matrices, Matrix, Scalars, Vector, Vectors
from steinppl.data.table import Table
from steinppl.solve.linalg import apply, diagonal, outer, whitened, whitener

_BELOW = 4.0
"""The squared standard errors by which the rows' variance must be below the model's, to count. One
is enough above it, since a variance that is too small does more harm."""
_SKEWED = 8.0
"""A noisy variance has a long upper tail, and needs this many times its noise more. With ten
rows' worth of evidence it must then be about double the model's, as chance seldom makes it."""


class Expected(NamedTuple):
    """What the model says of V = Σ uᵢ uᵢᵀ. The rows' own V is unreliable when they are few."""

    variance: Matrices
    noise: Matrices
    """Σ E[‖u‖² u uᵀ], with ‖u‖² = uᵀ V⁻¹ u. It is the sampling variance of the rows' own V."""
    rows: Scalars


def godambe_information(jacobian: Matrices, variance: Matrices) -> Matrices:
    """Jᵀ V⁻¹ J, the inverse of the estimate's covariance.

    `jacobian` is J, the derivative of Σ wᵢ uᵢ along a step, and V is that sum's `variance`. With as
    many equations as parameters this is the usual sandwich. For given features, uᵢ is
    ψᵢ / (1 + δᵀψᵢ), so that V = −H_δδ and J = H_δθ, for the Hessian H of nℓ. That is the paper's
    Theorem 2, in which H is that of ℓ and the covariance is divided by n.
    """
    if variance is jacobian:  # As for a score. The formula would lose digits, and any sign.
        return jacobian
    white = whitened(variance, jacobian)
    return white.mT @ white


def rows_variance(
    terms: Iterable[tuple[Matrices, ByRow]], table: Table, centred: bool = False
) -> Matrices:
    """V = Σ wᵢ uᵢ uᵢᵀ, from blocks of the uᵢ (replicate × equation × row) with their weights.

    V is the variance of the sum only if the rows are independent. A prior moves the mean of the uᵢ
    from zero, and they should then be `centred`.
    """

    def sums(u: Matrices, weights: ByRow) -> tuple[Matrices, Vectors, ByRow]:
        root = u * np.sqrt(weights[:, None])
        return root @ root.mT, apply(u, weights), weights.sum(1, keepdims=True)

    add = functools.partial(jax.tree.map, np.add)
    squares, total, count = table.total(functools.reduce(add, itertools.starmap(sums, terms)))
    return squares - outer(total, total / count) if centred else squares


def compare(variance: Matrices, expected: Expected) -> tuple[Matrices, Vectors, Vectors]:
    """Directions A, ratios λ and their variances, where the model has A Aᵀ and the rows A λ Aᵀ."""
    root = whitener(expected.variance)
    ratios, axes = np.linalg.eigh(np.nan_to_num(root.mT @ variance @ root))
    ratios = np.where(np.isfinite(variance).all((1, 2))[:, None], ratios, np.nan)
    back = root @ axes
    return expected.variance @ back, ratios, diagonal(back.mT @ expected.noise @ back)


def shrink_to_model(variance: Matrices, expected: Expected) -> Matrices:
    """The model's variance, except as far as the rows show that it is wrong.

    So intervals are as good as the MLE's in a small sample or with a rare event, and they become
    the sandwich's wherever there is evidence. First a factor for overdispersion is found from all
    directions together, and then each direction may depart from that.
    """
    directions, ratios, noise = compare(variance, expected)
    size = np.maximum((noise > 0).sum(1, keepdims=True), 1)
    pooled = np.maximum(noise.sum(1, keepdims=True) / size**2 - 1 / expected.rows[:, None], 0)
    dispersion = np.maximum(_shrink(ratios.sum(1, keepdims=True) / size, pooled), 1.0)
    ratios = dispersion * _shrink(ratios / dispersion, noise)
    return (directions * ratios[:, None]) @ directions.mT


def _shrink(ratios: Vectors, noise: Vectors) -> Vectors:
    """A ratio is set to one within its threshold, and is soon left alone beyond it (a garrote)."""
    threshold = np.where(ratios > 1, 1 + _SKEWED * noise, _BELOW) * noise
    return 1 + (ratios - 1) * np.fmax(1 - (threshold / (ratios - 1) ** 2) ** 2, 0.0)


def rows_noise(
    variance: Matrices, terms: Iterable[tuple[Matrices, ByRow]], table: Table
) -> Matrices:
    """`Expected.noise` from the rows themselves, where the model gives only the `variance`."""
    root = whitener(variance).mT
    return rows_variance(((u, weights * ((root @ u) ** 2).sum(1)) for u, weights in terms), table)


def side_by_side(blocks: Iterable[tuple[Matrices, ByRow]]) -> tuple[Matrix, Vector]:
    """One data set's blocks of terms as a single array of equation × row, with their weights."""
    terms, weights = (np.concatenate(parts, -1)[0] for parts in zip(*blocks, strict=True))
    return np.where(weights > 0, terms, 0.0), weights
