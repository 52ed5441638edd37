"""The algebra of one large matrix, against NumPy. Here any size counts as large."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from steinppl.solve import linalg


@pytest.fixture(autouse=True)
def all_are_large(monkeypatch):
    monkeypatch.setattr(linalg, "_LARGE", 3)


@pytest.mark.parametrize("columns", [12, 4])
def test_a_system_is_solved_even_if_singular(columns, rng):
    root = rng.normal(size=(6, columns)) * np.geomspace(1e-6, 1e6, 6)[:, None]
    matrix, vector = root @ root.T, root @ rng.normal(size=columns)
    assert_allclose(matrix @ linalg.solve(matrix[None], vector[None])[0], vector, rtol=1e-8)


@pytest.mark.parametrize("beside", [0.2, 0.499_999])
def test_a_sparse_system_is_solved_however_ill_conditioned(beside, rng):
    units = np.geomspace(1e-6, 1e6, 800)
    matrix = np.eye(800) - beside * (np.eye(800, k=1) + np.eye(800, k=-1))
    vector = rng.normal(size=800)
    found = linalg.solve((matrix * np.outer(units, units))[None], (units * vector)[None])[0]
    assert_allclose(found * units, np.linalg.solve(matrix, vector), rtol=1e-6, atol=1e-8)


def test_triangular_factors_give_what_whole_matrices_do(rng):
    root, columns = rng.normal(size=(1, 6, 9)), rng.normal(size=(1, 6, 4))
    matrix = root @ root.mT
    inverse, lower = np.linalg.inv(matrix), linalg.root_of_inverse(matrix)
    assert_allclose(lower, np.linalg.cholesky(inverse), atol=1e-12)
    assert_allclose(linalg.squared(lower), inverse)
    white = linalg.whitened(matrix, columns)
    assert_allclose(white.mT @ white, columns.mT @ inverse @ columns)
    upper = linalg.whitener(matrix)
    for factor in (lower, lower.mT, upper, upper.mT, matrix):
        assert_allclose(linalg.product(factor, columns), factor @ columns)
    some = linalg.restricted(upper, np.array([1, 4]))
    assert_allclose(some @ some.mT, inverse[:, 1::3, 1::3])
