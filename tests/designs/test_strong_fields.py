"""Gaussian fields near where they become improper, against the MLE from the determinant."""

import numpy as np
import pytest
from scipy import optimize

import steinppl as sp
from gallery.benchmarks import field_cases as cases
from tests.helpers import POSITIVE, estimate

pytestmark = pytest.mark.slow
NARROW = r"interval for 'mean' may be much too narrow.*sp\.NUTS"


@sp.model
def car(support):
    y, mean, tau = sp.observed("y"), sp.param("mean"), sp.param("tau", support=POSITIVE)
    sp.factor("site", -tau * sp.covariate("degree") * (y - mean) ** 2 / 2)
    rho = sp.param("rho", support=support)
    sp.factor("pair", tau * rho * (y - mean) * (sp.neighbor("y") - mean))


def draw(rng, edges, rho):
    """A field, the MLE of its ρ, and that of the pseudo-likelihood."""
    matrix = cases.adjacency(edges, edges.max() + 1).toarray()
    degree = matrix.sum(1)
    root = np.linalg.cholesky(np.diag(degree) - rho * matrix)
    y = 3 + np.linalg.solve(root.T, rng.normal(size=len(degree)))
    spectrum = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(degree, degree)))
    error = y - degree @ y / degree.sum()
    own, across = error @ (degree * error), error @ matrix @ error

    def deviance(rho):
        return len(y) * np.log(own - rho * across) - np.log(1 - rho * spectrum).sum()

    exact = optimize.minimize_scalar(deviance, bounds=(0, 1 - 1e-9), method="bounded").x
    pseudo = np.polyfit(matrix @ y / degree, y, 1, w=degree**0.5)[0]
    return {"y": y, "degree": degree}, exact, pseudo


@pytest.mark.filterwarnings("ignore:The interval for 'mean'", "ignore:The estimate of 'rho' is so")
@pytest.mark.parametrize("support", [sp.constraints.unit_interval, sp.constraints.real], ids=repr)
def test_an_interior_mle_is_fitted_where_pseudo_likelihood_passes_the_edge(support, rng):
    edges = sp.graphs.lattice((15, 15))
    fields = [draw(rng, edges, 0.98) for _ in range(30)]
    for data, exact, _ in sorted(fields, key=lambda field: -field[2])[:3]:
        rho = estimate(sp.fit(car(support), data, graph=edges))[2]
        # The MLE's own error is about 0.025 here.
        assert exact - 0.05 < rho < 1


def test_the_mean_of_a_few_cliques_is_doubted(rng):
    cliques = np.transpose(np.triu_indices(20, 1)) + 20 * np.arange(6)[:, None, None]
    edges = cliques.reshape(-1, 2)
    data, exact, _ = draw(rng, edges, 0.95)
    with pytest.warns(sp.FitWarning, match=NARROW):
        result = sp.fit(car(sp.constraints.real), data, graph=edges)
    assert estimate(result)[2] == pytest.approx(exact, abs=0.01)
