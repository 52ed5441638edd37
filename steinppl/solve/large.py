"""One symmetric matrix that is so large that its algebra takes most of a fit's time.

These give what their namesakes in `linalg` do, with a third to a half of the arithmetic and fewer
copies. They return None unless the matrix is well conditioned, and `linalg` then does the work.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import cg

from steinppl.arrays import Matrix, Vector

_SPARSE = 0.1
"""With under this share of entries that are not zero, as in a network's information, a hundred
products with a vector cost far less than one factorisation."""
_ITERATIONS, _RESIDUAL = 300, 1e-10
"""Conjugate gradients reach that residual in so many steps if the condition number is under 500."""


def cholesky(matrix: Matrix, margin: float) -> Matrix | None:
    """The upper factor U, if with a unit diagonal no eigenvalue seems to be below `margin`."""
    size = np.sqrt(np.diag(matrix))
    scaled = matrix / size
    scaled /= size[:, None]
    upper, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
    if failed or not lapack.dpocon(upper, 1.0)[0] > margin:
        return None
    upper *= size
    return upper


def inverse_factor(matrix: Matrix, margin: float) -> Matrix | None:
    """U⁻¹."""
    upper = cholesky(matrix, margin)
    return None if upper is None else lapack.dtrtri(upper, overwrite_c=True)[0]


def whitened(matrix: Matrix, columns: Matrix, margin: float) -> Matrix | None:
    """U⁻ᵀ times some columns."""
    upper = cholesky(matrix, margin)
    return None if upper is None else blas.dtrsm(1.0, upper, columns.T, side=1).T


def solve(matrix: Matrix, vector: Vector, margin: float) -> Vector | None:
    if np.count_nonzero(used := matrix != 0) < _SPARSE * matrix.size:
        places, scale = np.divmod(np.flatnonzero(used), len(matrix)), np.diag(matrix) ** -0.5
        entries = matrix[places] * scale[places[0]] * scale[places[1]]
        scaled = sparse.csr_array((entries, places), matrix.shape)
        found, failed = cg(scaled, scale * vector, rtol=_RESIDUAL, maxiter=_ITERATIONS)
        if not failed:
            return scale * found
    upper = cholesky(matrix, margin)
    return None if upper is None else lapack.dpotrs(upper, vector)[0]


def product(factor: Matrix, columns: Matrix) -> Matrix | None:
    """A `factor` times some columns, if it is triangular."""
    below, above = linalg.bandwidth(factor)
    if below and above:
        return None
    turned = factor.flags.c_contiguous  # BLAS reads such an array as its transpose.
    own, lower = (factor.T, not below) if turned else (factor, bool(below))
    return blas.dtrmm(1.0, own, columns.T, side=1, lower=lower, trans_a=not turned).T


def squared(factor: Matrix) -> Matrix | None:
    """F Fᵀ, if F is lower triangular. LAPACK takes an upper one, so the order is reversed twice."""
    if linalg.bandwidth(factor)[1]:
        return None
    half = lapack.dlauum(factor[::-1, ::-1])[0][::-1, ::-1]
    found = np.add(half, half.T, order="C")
    np.fill_diagonal(found, np.diag(half))
    return found
