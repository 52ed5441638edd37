"""Combine a dictionary into one efficient feature for each parameter.

Differentiating E[ψ] = 0 in θ gives E[∇θ ψ] = −E[ψ uᵀ], where u is the score. So the best estimating
equation among the combinations of some Stein features ψ is the projection of u on them. The score
is t − E t, with t = ∇θ log p̄, and E t is as unknown as the normaliser. But every ψ has mean zero,
so a regression of t on ψ with an intercept finds that projection, and the intercept takes up E t.
Where the dictionary holds the score exactly, the residual is zero, and so is the noise in the fit.

With covariates, E t differs from row to row. It is the same for two rows with the same covariates,
so the regression is then on differences between each row and made-up rows near it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import (
    Covariates,
    Matrices,
    Observed,
    RowValues,
    Scalar,
    Scalars,
    Vectors,
    in_kernel,
)
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.language.points import Point
from steinppl.precision import ROUNDING
from steinppl.solve.linalg import diagonal, outer, spectrum
from steinppl.stein.building_blocks import Standardisation
from steinppl.stein.moments import Factored, SteinFeatures

_FIRST_RIDGE, _LEAST_RIDGE, _RIDGE_ROUNDS = 1e-2, 1e-11, 4
"""The ridge and the residual are found from each other, in a few rounds from a mild start. The
least ridge is just above the rounding in a correlation matrix."""
_LEAST_STEP = 0.7
"""The shortest move of a discrete coordinate that still rounds to another value."""
_LONGEST_STEP = 2
"""In standard deviations. Where the drift is small, a longer move would leave the data behind."""


class GramSums(NamedTuple):
    """Sums over the rows, where v is the dictionary's Stein features ψ followed by t."""

    total: Vectors
    """Σ v."""
    gram: Matrices
    """Σ v vᵀ."""
    jacobian: Matrices
    """Σ ∇θ ψ."""
    differences: Matrices
    """With covariates, Σ Δv Δvᵀ over the differences from nearby rows. Otherwise zero."""

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    def covariance(self, count: Scalars) -> Matrices:
        """n times the covariance of v."""
        return self.gram - outer(self.total, self.total) / count[:, None, None]

    def varying(self, matrix: Matrices) -> Matrices:
        """The features' part of `matrix`, without those whose variation is only rounding."""
        varies = (diagonal(matrix) > ROUNDING * diagonal(self.gram))[:, : self.size]
        return matrix[:, : self.size, : self.size] * outer(varies, varies)


@kernel
def gram_sums(
    features: SteinFeatures, own: tuple[Standardisation, Point], block: Factored
) -> GramSums:
    (scales, point), model, weights = own, features.model, block.weights

    def with_statistics(values: RowValues, x: RowValues) -> RowValues:
        t = over_rows(lambda *row: jax.grad(model.log_kernel)(scales.theta, *row), x, block.z)
        return jnp.concatenate([values, scales.directions.T @ t - scales.mean_statistics[:, None]])

    def difference(sign: Scalar) -> jax.Array:
        x = over_rows(lambda *row: _nearby(features, scales, sign, *row), block.x, block.z)
        moved = features.factor((scales,), Block(x, block.z, weights))
        change = with_statistics(moved.at(model, point.theta), x) - v
        change = jnp.where(jnp.isfinite(change).all(0), change, 0.0)
        return (change * weights) @ change.T

    linearised = block.linearised(model, point)
    v = with_statistics(linearised.values, block.x)
    gram = (v * weights) @ v.T
    differences = jnp.zeros_like(gram)
    if model.structure.covariates:
        differences = jax.vmap(difference)(jnp.array([1.0, -1.0])).sum(0)
    return in_kernel(GramSums, v @ weights, gram, linearised.total(weights), differences)


def _nearby(
    features: SteinFeatures, scales: Standardisation, sign: Scalar, x: Observed, z: Covariates
) -> Observed:
    """A row about one conditional standard deviation away, which is the reciprocal of the drift."""
    space, discrete = features.model.space(z), features.model.structure.discrete
    step = jnp.minimum(1 / scales.drift, _LONGEST_STEP * space.step_size(scales.placement))
    step = jnp.where(discrete, jnp.maximum(step, _LEAST_STEP), step)
    if len(x) > 1:
        # Over the rows the steps must span every direction. Sines of the standardised row, at
        # irrational frequencies, do that, and give equal rows equal steps, as weights require.
        standard = (z - scales.covariates[0]) / scales.covariates[1]
        key = jnp.concatenate([space.position(x, scales.placement)[0], standard])
        mixed = key @ np.sqrt(2 + np.arange(len(key)))
        step = step * np.sqrt(2) * jnp.sin(mixed * np.sqrt(7 + 4 * np.arange(len(x))))
    return space.move(x, sign * step)


def efficient_coefficients(sums: GramSums, count: Scalars) -> Matrices:
    """Minus the ridge regression of t on the dictionary: dictionary × parameter.

    The ridge is the residual's share of the variance times size / n, which is the noise that so
    many coefficients would fit. So an exact combination is left exact.
    """
    matrix = sums.differences if sums.differences.any() else sums.covariance(count)
    values, vectors = spectrum(sums.varying(matrix))
    values = np.maximum(values, 0.0)[..., None]
    covariances = vectors.mT @ matrix[:, : sums.size, sums.size :]
    variance = diagonal(matrix)[:, None, sums.size :]
    ridge = np.full_like(variance, _FIRST_RIDGE)
    for _ in range(_RIDGE_ROUNDS):
        explained = covariances**2 * (values + 2 * ridge) / (values + ridge) ** 2
        residual = np.nan_to_num(np.maximum(1 - explained.sum(1, keepdims=True) / variance, 0.0))
        ridge = _LEAST_RIDGE + residual * sums.size / count[:, None, None]
    return -vectors @ (covariances / (values + ridge))
