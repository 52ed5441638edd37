"""Combine a dictionary into one feature for each parameter, and a few to test the fit with.

The best feature equals minus the score, which is t = ∇θ log p̄ less its unknown mean. Stein
features have mean zero, so regressing t on them with an intercept finds that combination without
a normaliser. Where the dictionary holds it exactly, the residual is zero and so is the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.numerics.descent import Point
from steinppl.numerics.linalg import choose, diagonal, inverse, outer, spectrum
from steinppl.numerics.rows import Block, kernel, over_rows
from steinppl.runtime import Array
from steinppl.stein.dictionary import Frame
from steinppl.stein.moments import Factored, Features

TESTS = 3
"""The most degrees of freedom that the default goodness-of-fit test has."""
_ROWS_PER_TEST = 20


class Survey(NamedTuple):
    """Sums over rows of v = (ψ, t), of vvᵀ and of ψ's derivative."""

    total: Array
    gram: Array
    slope: Array
    paired: Array
    """With covariates, the sum of vvᵀ for differences between nearby rows."""


@kernel
def survey(features: Features, own: tuple[Frame, Point], block: Factored) -> Survey:
    (frame, point), model, weights = own, features.model, block.weights

    def stack(values: Array, x: Array) -> Array:
        gradient = over_rows(lambda *row: jax.grad(model.log_kernel)(frame.theta, *row), x, block.z)
        return jnp.concatenate([values, frame.directions.T @ gradient - frame.mean[:, None]])

    view = block.view(model, point)
    both, paired = stack(view.values, block.x), None

    def difference(sign: Array) -> Array:
        # With covariates the mean of t differs by row, and cancels between rows that share them.
        x = over_rows(lambda *row: _nearby(features, frame, sign, *row), block.x, block.z)
        moved = features.factor((frame,), Block(x, block.z, weights))
        change = stack(moved.at(model, point.theta), x) - both
        change = jnp.where(jnp.isfinite(change).all(0), change, 0.0)
        return (change * weights) @ change.T

    if model.structure.covariates:
        paired = jax.vmap(difference)(jnp.array([1.0, -1.0])).sum(0)
    return Survey(both @ weights, (both * weights) @ both.T, view.average(weights), paired)


def _nearby(features: Features, frame: Frame, sign: Array, x: Array, z: Array) -> Array:
    """A row about one conditional standard deviation away."""
    space, discrete = features.model.space(z), features.model.structure.discrete
    step = jnp.minimum(1 / frame.steepness, 2 * space.step_size(frame.placement))
    step = jnp.where(discrete, jnp.maximum(step, 0.7), step)
    if len(x) > 1:
        # The direction varies by row, as a smooth function of it that has no use for its units.
        standard = (z - frame.covariates[0]) / frame.covariates[1]
        key = jnp.concatenate([space.position(x, frame.placement)[0], standard])
        mixed = key @ np.sqrt(2 + np.arange(len(key)))
        step = step * np.sqrt(2) * jnp.sin(mixed * np.sqrt(7 + 4 * np.arange(len(x))))
    return space.move(x, sign * step)


def _covariance(sums: Survey, count: Array) -> Array:
    return sums.gram - outer(sums.total, sums.total) / count[:, None, None]


def _varying(sums: Survey, matrix: Array, size: int) -> Array:
    """The features' part of `matrix`, without those whose variation is only rounding."""
    varies = (diagonal(matrix) > 1e-12 * diagonal(sums.gram))[:, :size]
    return matrix[:, :size, :size] * outer(varies, varies)


def efficient(sums: Survey, count: Array) -> Array:
    """The coefficients of the efficient features: dictionary × parameter."""
    size = sums.slope.shape[1]
    matrix = _covariance(sums, count) if sums.paired is None else sums.paired
    values, vectors = spectrum(_varying(sums, matrix, size))
    values = np.maximum(values, 0.0)[..., None]
    reach, total = vectors.mT @ matrix[:, :size, size:], diagonal(matrix)[:, None, size:]
    # The ridge is in proportion to the residual, so an exact combination is left exact.
    ridge = np.full_like(total, 1e-2)
    for _ in range(4):
        explained = (reach**2 * (values + 2 * ridge) / (values + ridge) ** 2).sum(1, keepdims=True)
        residual = np.nan_to_num(np.maximum(1 - explained / total, 0.0))
        ridge = 1e-11 + residual * size / count[:, None, None]
    return -vectors @ (reach / (values + ridge))


def diagnostic(sums: Survey, coefficients: Array, tame: Array, count: Array) -> Array:
    """The coefficients of the test features: dictionary × `TESTS`, with zeros for unused ones.

    They are the leading principal components of the dictionary, once each field has been made
    insensitive to the parameters. So estimating the parameters does not disturb their test.
    """
    size = sums.slope.shape[1]
    arrays = _varying(sums, _covariance(sums, count), size), sums.slope, coefficients
    # A search that failed leaves overflows here. It gets no test, and the checks say why it failed.
    sound = np.all([(np.abs(array) < 1e100).all((1, 2)) for array in arrays], 0)
    covariance, slope, coefficients = (choose(sound, array, 0.0) for array in arrays)
    slope = slope / (np.linalg.norm(coefficients.mT @ slope, axis=1, keepdims=True) + 1e-300)
    insensitive = np.eye(size) - coefficients @ np.linalg.pinv(slope.mT @ coefficients) @ slope.mT
    scale = np.where(diagonal(covariance) > 0, diagonal(covariance), np.inf) ** -0.5
    scale = scale * tame
    # Only variation that the efficient features lack counts, so a saturated model has none.
    shared = covariance @ coefficients
    rest = covariance - shared @ inverse(coefficients.mT @ shared) @ shared.mT
    values, vectors = np.linalg.eigh(rest * outer(scale, scale))
    basis = insensitive * scale[:, None]
    values, vectors = values[:, ::-1][:, :TESTS], vectors[..., ::-1][..., :TESTS]
    used = (values > 1e-4) & (np.arange(1, values.shape[1] + 1) * _ROWS_PER_TEST <= count[:, None])
    # An eigenvector's sign is arbitrary, so fix it: δ is then the same from run to run.
    signs = np.sign(np.sqrt(1 + np.arange(size)) @ vectors)
    return basis @ (vectors * (signs * np.where(used, values, np.inf) ** -0.5)[:, None])
