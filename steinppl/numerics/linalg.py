"""Small symmetric matrices, in stacks, treated so that the units of their rows never matter."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from steinppl.runtime import Array

SINGULAR = 1e-13
"""An eigenvalue below this, with the diagonal scaled to one, counts as zero."""


def apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def dot(left: Array, right: Array) -> Array:
    return np.vecdot(left, right)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def choose(flags: Array, new: Any, old: Any) -> Any:
    """For each replicate, `new` where flagged and `old` elsewhere. Takes arrays or records."""
    if new is None or flags.all():
        return new
    if isinstance(new, tuple):
        pieces = [choose(flags, a, b) for a, b in zip(new, old, strict=True)]
        return type(new)(*pieces) if hasattr(new, "_fields") else tuple(pieces)
    return np.where(flags.reshape(-1, *[1] * (np.ndim(new) - 1)), new, old)


def _standardise(matrix: Array) -> tuple[Array, Array]:
    size = np.abs(diagonal(matrix))
    scale = np.where(size > 1e-290, size, np.inf) ** -0.5
    return scale, matrix * outer(scale, scale)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Increasing values λ and vectors U with UᵀMU = diag(λ). A matrix with a NaN counts as zero."""
    finite = np.isfinite(matrix).all((-2, -1), keepdims=True)
    scale, standard = _standardise(np.where(finite, matrix, 0.0))
    values, vectors = np.linalg.eigh(np.clip(standard, -1e100, 1e100))
    return values, scale[..., None] * vectors


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the upper Cholesky factor, or None if there is none."""
    if len(matrix) == 1:  # NumPy's wrappers cost several times what LAPACK does here.
        factor, failed = lapack.dpotrf(matrix[0])
        return None if failed else lapack.dtrtri(factor)[0][None]
    try:
        return np.linalg.inv(np.linalg.cholesky(matrix)).mT
    except np.linalg.LinAlgError:
        return None


def is_definite(matrix: Array, margin: float = 0.0) -> Array:
    """Whether each matrix, with its diagonal scaled to one, has no eigenvalue below `margin`."""
    root = _inverse_factor(matrix)
    if (
        root is not None
        and (root * root * diagonal(matrix)[..., None]).sum((1, 2)).max() * margin < 1
    ):
        return np.ones(len(matrix), bool)
    return spectrum(matrix)[0][:, 0] > margin


def whitener(matrix: Array) -> Array:
    """W with WᵀMW = 1, apart from zero columns where M is singular, and the sign of M's values."""
    root = _inverse_factor(matrix)
    # Cholesky's rounding does not depend on units, so only this test has to allow for them.
    if root is not None and (root * root * diagonal(matrix)[..., None]).max() < 1e8:
        return root
    if len(matrix) > 1:
        # One singular replicate must not change which root the others get.
        hard = ~(spectrum(matrix)[0][:, 0] > 1e-7)
        if hard.any() and not hard.all():
            result = np.empty_like(matrix)
            result[hard], result[~hard] = whitener(matrix[hard]), whitener(matrix[~hard])
            return result
    values, vectors = spectrum(matrix)
    return (
        vectors * np.where(np.abs(values) > SINGULAR, np.abs(values), np.inf)[..., None, :] ** -0.5
    )


def inverse(matrix: Array) -> Array:
    """A positive semidefinite pseudo-inverse."""
    root = whitener(matrix)
    return root @ root.mT


def null_entries(matrix: Array) -> Array:
    """Which entries take part in a direction where the matrix is not positive."""
    if is_definite(matrix, SINGULAR).all():
        return np.zeros(matrix.shape[:2], bool)
    values, vectors = spectrum(matrix)
    loading = vectors**2 * np.abs(diagonal(matrix))[..., None]
    flat = (loading * (values <= SINGULAR)[..., None, :]).sum(-1)
    return ~(flat < 1e-4) | ~(diagonal(matrix) > 1e-290)


def null_projection(matrix: Array, vector: Array) -> Array:
    """The part of a vector that lies where a positive semidefinite matrix is singular."""
    values, vectors = spectrum(matrix)
    null, size = vectors[:, values <= SINGULAR], diagonal(matrix)
    return np.where(size > 1e-290, null @ (null.T @ (size * vector)), vector)


def square_root(matrix: Array) -> Array:
    """L with LLᵀ = M, for a positive semidefinite M."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = spectrum(matrix)
        return diagonal(matrix)[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def extremes(theta: Array) -> Array:
    """The most central draw, and then the furthest ones in several directions."""
    draws = theta.reshape(-1, theta.shape[-1])
    centred = draws - draws.mean(0)
    standard = centred @ whitener((centred.T @ centred)[None])[0]
    radius, some = (standard**2).sum(1), standard[:, :: -(-standard.shape[1] // 4)]
    return draws[
        np.r_[radius.argmin(), np.unique([radius.argmax(), *some.argmin(0), *some.argmax(0)])]
    ]
