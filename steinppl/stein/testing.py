"""Combine a dictionary into a few features that test the fit, and take no part in the estimate."""

import numpy as np

from steinppl.arrays import Mask, Matrices, Scalars
from steinppl.precision import TINY
from steinppl.solve.linalg import choose, diagonal, inverse, outer
from steinppl.stein.regression import GramSums

MOST_TESTS = 3
"""The test's degrees of freedom. Empirical likelihood rejects too often with many more."""
_ROWS_PER_TEST = 20
"""The fewest rows for each degree of freedom at which the χ² law is a fair guide."""
_NEW = 1e-4
"""The least variance, in standardised fields, that a component must add to the efficient ones."""
_OVERFLOW = 1e100
"""A product of three numbers below this is still finite."""


def test_coefficients(
    sums: GramSums, efficient: Matrices, light_tailed: Mask, count: Scalars
) -> Matrices:
    """The coefficients of the test features: dictionary × `MOST_TESTS`, with zeros where unused.

    They are the leading principal components of the light-tailed fields, given the efficient
    features. Each then has so much of those subtracted that its mean does not change with θ, to
    first order. So it can be tested at the estimate as if θ were known.
    """
    arrays = sums.varying(sums.covariance(count)), sums.jacobian, efficient
    # A search that failed leaves overflows here. It gets no test, and the checks say why it failed.
    sound = np.all([(np.abs(array) < _OVERFLOW).all((1, 2)) for array in arrays], 0)
    covariance, jacobian, efficient = (
        choose(sound, array, np.zeros_like(array)) for array in arrays
    )
    jacobian = jacobian / (np.linalg.norm(efficient.mT @ jacobian, axis=1, keepdims=True) + TINY)
    insensitive = (
        np.eye(sums.size) - efficient @ np.linalg.pinv(jacobian.mT @ efficient) @ jacobian.mT
    )
    scale = light_tailed * np.where(diagonal(covariance) > 0, diagonal(covariance), np.inf) ** -0.5
    # Only variation that the efficient features lack counts, so a saturated model has none.
    shared = covariance @ efficient
    rest = covariance - shared @ inverse(efficient.mT @ shared) @ shared.mT
    values, vectors = np.linalg.eigh(rest * outer(scale, scale))
    values, vectors = values[:, ::-1][:, :MOST_TESTS], vectors[..., ::-1][..., :MOST_TESTS]
    used = (values > _NEW) & (np.arange(1, values.shape[1] + 1) * _ROWS_PER_TEST <= count[:, None])
    # An eigenvector's sign is arbitrary, so fix it: δ is then the same from run to run.
    signs = np.sign(np.sqrt(1 + np.arange(sums.size)) @ vectors)
    components = vectors * (signs * np.where(used, values, np.inf) ** -0.5)[:, None]
    return (insensitive * scale[:, None]) @ components
