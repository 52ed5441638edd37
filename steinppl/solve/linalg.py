"""Symmetric matrices, in stacks, treated so that the units of their rows never matter."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import (
    Counts,
    Flags,
    Indices,
    Matrices,
    Matrix,
    Scalars,
    Vector,
    VectorFlags,
    Vectors,
)
from steinppl.runtime import namespace
from steinppl.solve import large

Tree = TypeVar("Tree")

SINGULAR = 1e-13
"""An eigenvalue below this, with the diagonal scaled to one, is rounding and counts as zero."""
_UNDERFLOW = 1e-290
"""A diagonal entry below this has no usable reciprocal, and counts as zero."""
_CHOLESKY_SAFE = 1e-8
"""Above this scaled eigenvalue, a Cholesky factor keeps at least half of the digits."""
_INVOLVED = 1e-4
"""The least squared loading, on a null vector, at which an entry is said to take part in it."""
_OVERFLOW = 1e100
"""Scaled entries are clipped here, so that an indefinite matrix cannot overflow when squared."""
_SMALL = 64
"""A triangular matrix up to this size is inverted as any other would be."""
_LARGE = 1000
"""A system with more unknowns than this takes most of a fit's time."""
_EXTREME_DIRECTIONS = 4
"""The most directions with extreme draws. Each adds two points at which a check is repeated."""


def apply(matrix: Matrices, vector: Vectors) -> Vectors:
    return (matrix @ vector[..., None])[..., 0]


def dot(left: Vectors, right: Vectors) -> Scalars:
    return (left * right).sum(-1)


def outer(left: Vectors, right: Vectors) -> Matrices:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Matrices) -> Vectors:
    return matrix.diagonal(0, -2, -1)


def symmetric(matrix: Matrices) -> Matrices:
    return (matrix + matrix.mT) / 2


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """They take no memory, and cannot be written to."""
    return np.broadcast_to(0.0, shape)


def all_zero(array: np.ndarray) -> bool:
    """For `zeros`, only one entry is read."""
    return not (array if any(array.strides) else array.flat[:1]).any()


def mahalanobis(vector: Vectors, variance: Matrices) -> Scalars:
    """vᵀV⁻¹v, a vector's squared length in its own standard errors."""
    return dot(vector, solve(variance, vector))


def choose(flags: Flags, new: Tree, old: Tree) -> Tree:
    """For each replicate, `new` where flagged and `old` elsewhere. Takes arrays or records."""
    if isinstance(flags, np.ndarray) and flags.shape == (1,):  # Large matrices are not copied.
        return new if flags[0] else old
    where = namespace(flags).where
    return jax.tree.map(lambda a, b: where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


def spectrum(matrix: Matrices) -> tuple[Vectors, Matrices]:
    """Increasing values λ and vectors U with UᵀMU = diag(λ), for M with its diagonal scaled to one.

    A matrix with a NaN counts as zero.
    """
    matrix = np.where(np.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0.0)
    size = np.abs(diagonal(matrix))
    scale = np.where(size > _UNDERFLOW, size, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(np.clip(matrix * outer(scale, scale), -_OVERFLOW, _OVERFLOW))
    return values, scale[..., None] * vectors


def _invert_lower(lower: Matrices) -> Matrices:
    """Overwrite a lower triangular matrix with its inverse, by halves.

    NumPy's general inverse takes four times the work, and SciPy's has threads that fight NumPy's.
    """
    half = lower.shape[-1] // 2
    if lower.shape[-1] <= _SMALL:
        lower[...] = np.linalg.inv(lower)
        return lower
    first, last = _invert_lower(lower[..., :half, :half]), _invert_lower(lower[..., half:, half:])
    lower[..., half:, :half] = -last @ (lower[..., half:, :half] @ first)
    return lower


def _is_large(matrix: Matrices) -> bool:
    return matrix.shape[:-2] == (1,) and matrix.shape[-1] > _LARGE


def _inverse_factor(matrix: Matrices, margin: float) -> Matrices | None:
    """The inverse of the upper Cholesky factor, if every scaled eigenvalue is above `margin`."""
    if _is_large(matrix):
        found = large.inverse_factor(matrix[0], margin)
        return None if found is None else found[None]
    try:
        root = _invert_lower(np.linalg.cholesky(matrix)).mT
    except np.linalg.LinAlgError:
        return None
    trace_of_inverse = dot(np.einsum("...ij,...ij->...i", root, root), diagonal(matrix))
    return root if (trace_of_inverse * margin < 1).all() else None


def is_definite(matrix: Matrices, margin: float = 0.0) -> Flags:
    """Whether each matrix, with its diagonal scaled to one, has no eigenvalue below `margin`."""
    if _inverse_factor(matrix, margin) is not None:
        return np.ones(len(matrix), bool)
    return spectrum(matrix)[0][:, 0] > margin


def whitener(matrix: Matrices) -> Matrices:
    """W with WᵀMW = 1, apart from zero columns where M is singular, and the sign of M's values."""
    if (root := _inverse_factor(matrix, _CHOLESKY_SAFE)) is not None:
        return root
    values, vectors = spectrum(matrix)
    root = vectors * np.where(np.abs(values) > SINGULAR, np.abs(values), np.inf)[:, None] ** -0.5
    # One singular replicate must not change which root the others get.
    easy = (values > 0).all(1) & ((1 / values).sum(1) * _CHOLESKY_SAFE < 1)
    if easy.any() and not easy.all():
        root[easy] = whitener(matrix[easy])
    return root


def restricted(root: Matrices, entries: Indices) -> Matrices:
    """Some rows of a whitener, in the fewest columns that give vectors there the same lengths."""
    own = root[..., entries, :]
    if len(entries) >= root.shape[-1]:
        return own
    if _is_large(root):  # This loses twice the digits of the other way, in a fifth of the time.
        return square_root(own @ own.mT)
    return np.swapaxes(np.linalg.qr(own.mT, "r"), -1, -2)


def inverse(matrix: Matrices) -> Matrices:
    """A positive semidefinite pseudo-inverse. In compiled code, only a zero row may be singular."""
    if isinstance(matrix, jax.Array):
        return jnp.linalg.inv(
            matrix + (diagonal(matrix) == 0)[..., None] * jnp.eye(matrix.shape[-1])
        )
    root = whitener(matrix)
    return root @ root.mT


def solve(matrix: Matrices, vector: Vectors) -> Vectors:
    """`inverse(matrix)` times a vector, without the cost of forming it."""
    if isinstance(matrix, jax.Array):
        return apply(inverse(matrix), vector)
    found = large.solve(matrix[0], vector[0], _CHOLESKY_SAFE) if _is_large(matrix) else None
    if found is not None:
        return found[None]
    root = whitener(matrix)
    return apply(root, apply(root.mT, vector))


def whitened(matrix: Matrices, columns: Matrices) -> Matrices:
    """Wᵀ times some columns, for the matrix's `whitener` W."""
    found = large.whitened(matrix[0], columns[0], _CHOLESKY_SAFE) if _is_large(matrix) else None
    return whitener(matrix).mT @ columns if found is None else found[None]


def root_of_inverse(matrix: Matrices) -> Matrices | None:
    """The lower Cholesky factor of the inverse, if every matrix is well conditioned."""
    root = _inverse_factor(matrix[:, ::-1, ::-1], _CHOLESKY_SAFE)
    return None if root is None else root[:, ::-1, ::-1]


def product(factor: Matrices, columns: Matrices) -> Matrices:
    """A square `factor`, which is usually triangular, times some columns."""
    found = large.product(factor[0], columns[0]) if _is_large(factor) else None
    return factor @ columns if found is None else found[None]


def squared(factor: Matrices) -> Matrices:
    """F Fᵀ for such a factor."""
    found = large.squared(factor[0]) if _is_large(factor) else None
    return factor @ factor.mT if found is None else found[None]


def rank(matrix: Matrices) -> Counts:
    return whitener(matrix).any(1).sum(1)


def null_entries(matrix: Matrices) -> VectorFlags:
    """Which entries take part in a direction where the matrix is not positive."""
    if is_definite(matrix, SINGULAR).all():
        return np.zeros(matrix.shape[:2], bool)
    values, vectors = spectrum(matrix)
    loading = vectors**2 * np.abs(diagonal(matrix))[..., None]
    flat = (loading * (values <= SINGULAR)[..., None, :]).sum(-1)
    return ~(flat < _INVOLVED) | ~(diagonal(matrix) > _UNDERFLOW)


def null_projection(matrix: Matrix, vector: Vector) -> Vector:
    """The part of a vector that lies where a positive semidefinite matrix is singular."""
    values, vectors = spectrum(matrix)
    null, size = vectors[:, values <= SINGULAR], diagonal(matrix)
    return np.where(size > _UNDERFLOW, null @ (null.T @ (size * vector)), vector)


def square_root(matrix: Matrices) -> Matrices:
    """L with LLᵀ = M, for a positive semidefinite M."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = spectrum(matrix)
        return diagonal(matrix)[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def extremes(theta: Matrices) -> Matrix:
    """Among draws, the most central one, and then the furthest in a few directions."""
    draws = theta.reshape(-1, theta.shape[-1])
    centred = draws - draws.mean(0)
    standard = centred @ whitener((centred.T @ centred)[None])[0]
    stride = -(-standard.shape[1] // _EXTREME_DIRECTIONS)
    radius, some = (standard**2).sum(1), standard[:, ::stride]
    far = np.unique([radius.argmax(), *some.argmin(0), *some.argmax(0)])
    return draws[np.r_[radius.argmin(), far]]
