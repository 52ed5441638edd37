"""The sparse factorisation, against NumPy's dense one."""

import numpy as np
import pytest

from steinppl.latent.elimination import Elimination

STRUCTURES = {
    "one grouping": lambda rng: [rng.integers(90, size=400)],
    "slopes": lambda rng: [(group := rng.integers(70, size=400)), group],
    "nested": lambda rng: [(inner := rng.integers(300, size=900)), inner // 4, inner // 60],
    "crossed": lambda rng: [rng.integers(120, size=500), rng.integers(60, size=500)],
    "a few": lambda rng: [rng.integers(5, size=40), rng.integers(4, size=40)],
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_it_agrees_with_dense_algebra(name, rng):
    groups = STRUCTURES[name](rng)
    parts = [np.eye(g.max() + 1)[g] * rng.normal(size=(len(g), 1)) for g in groups]
    design = np.hstack([*parts, np.zeros((len(groups[0]), 1))])
    matrix = design.T @ design + np.eye(design.shape[1])
    ends = np.cumsum([part.shape[1] for part in parts])
    plan = Elimination(*np.nonzero(matrix), np.split(np.arange(ends[-1]), ends[:-1]))
    assert (plan.rest is None) == (name == "a few")
    factor, inverse, identity = (
        plan.factorise(matrix[matrix != 0]),
        np.linalg.inv(matrix),
        np.eye(len(matrix)),
    )
    np.testing.assert_allclose(factor.log_det, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(identity), inverse, atol=1e-12)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[matrix != 0], atol=1e-12)
    root = factor.correlate(identity)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)
