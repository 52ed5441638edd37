"""Models with many parameters, of which a move touches few."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from gallery.benchmarks import families, recovery, workloads
from steinppl import runtime
from steinppl.api.inputs import load
from steinppl.data import sparsity
from steinppl.likelihood.empirical import EmpiricalLikelihood, log_likelihood
from steinppl.runtime import in_float64
from tests.helpers import density, estimate, std_error

ITEMS = 17
"""With any fewer, all the states are enumerated, and the fit is the MLE."""
FIRST, SECOND = np.triu_indices(ITEMS, 1)


def chain(rng, rows, items=ITEMS):
    return (rng.random((rows, items)) < 0.35).cumsum(1) % 2


def pseudo_likelihood(x):
    """One stacked logistic regression, with each row as a cluster."""
    spins, size = 2 * x - 1, ITEMS + len(FIRST)
    design = np.zeros((len(x), ITEMS, size))
    design[:, np.arange(ITEMS), np.arange(ITEMS)] = 2
    pairs = ITEMS + np.arange(len(FIRST))
    design[:, FIRST, pairs], design[:, SECOND, pairs] = 2 * spins[:, SECOND], 2 * spins[:, FIRST]
    groups = {"groups": np.arange(x.size) // ITEMS}
    logit = sm.Logit(x.ravel(), design.reshape(-1, size))
    return logit.fit(disp=False, cov_type="cluster", cov_kwds=groups)


@sp.model
def by_matrix():
    spin = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
    field, upper = sp.param("field", shape=ITEMS), jnp.zeros((ITEMS, ITEMS))
    upper = upper.at[FIRST, SECOND].set(sp.param("coupling", shape=len(FIRST)))
    sp.factor("energy", spin @ (field + upper @ spin))


@pytest.mark.parametrize("model", [families.ising, by_matrix])
@pytest.mark.slow
def test_an_ising_network_is_the_pseudo_likelihood_with_its_sandwich(model, rng):
    x = chain(rng, 2000)
    fit, reference = sp.fit(model, x), pseudo_likelihood(x)
    assert_allclose(estimate(fit), reference.params, atol=1e-4)
    # The model's own rates have a share in V, of the order of the parameters per row.
    assert_allclose(std_error(fit), reference.bse, rtol=ITEMS / len(x) * 3)


@sp.model
def by_numpyro():
    x = sp.observed("x")
    mean = sp.param("mean", shape=x.shape)
    precision = sp.param("precision", shape=x.shape * 2, support=sp.constraints.positive_definite)
    sp.factor("normal", dist.MultivariateNormal(mean, precision_matrix=precision).log_prob(x))


@pytest.mark.parametrize(
    "model", [workloads.graphical_model, pytest.param(by_numpyro, marks=pytest.mark.slow)]
)
def test_a_gaussian_network_in_any_units_is_the_mle(model, rng):
    noise, units = rng.normal(size=(1500, 14)), np.geomspace(0.1, 30, 13)
    x = (noise[:, 1:] + noise[:, :-1] / 2 + 3) * units
    fit, covariance = sp.fit(model, x), np.cov(x.T, ddof=0)
    precision = np.linalg.inv(covariance)
    wishart = precision**2 + np.outer(np.diag(precision), np.diag(precision))
    errors = np.sqrt(np.r_[np.diag(covariance), wishart.ravel()] / len(x))
    assert_allclose((estimate(fit) - np.r_[x.mean(0), precision.ravel()]) / errors, 0, atol=0.01)
    # A sandwich's standard error of a variance has a relative error of √(3.5 / n).
    assert_allclose(std_error(fit), errors, rtol=4 * np.sqrt(3.5 / len(x)))


@pytest.mark.parametrize(
    ("log_density", "quadratic"),
    [
        (lambda x, t: dist.Normal(t, 2.0).log_prob(x).sum(), True),
        (lambda x, t: -x @ jnp.linalg.solve(jnp.eye(2) + t**2, x) - jnp.sum(x**2.0), True),
        (lambda x, t: t * x[0] ** 2 * x[1] - x @ x, False),
        (lambda x, t: -jnp.where(x == 0, t, x**2).sum(), False),
        (lambda x, t: -jnp.minimum((x - t) ** 2, 100).sum(), False),
    ],
)
@runtime.in_float64
def test_a_node_is_taken_as_gaussian_only_if_that_is_proved(log_density, quadratic, rng):
    problem = load(density(log_density), rng.normal(size=(9, 2)), None)[0]
    assert problem.structure.quadratic.all() == quadratic


@sp.model
def natural_gaussian():
    x = sp.observed("x")
    i, j = np.triu_indices(len(x))
    sp.factor("linear", sp.param("b", shape=x.shape) @ x)
    sp.factor("square", -sp.param("k", shape=i.shape) @ (x[i] * x[j]))


@pytest.mark.slow
def test_a_gaussian_network_tests_its_fit_with_the_right_size_and_finds_a_fault(rng):
    fits = sp.fit_many(natural_gaussian, rng.normal(size=(25, 400, 13)))
    assert stats.kstest(fits["gof_pvalue"], "uniform").pvalue > 1e-3
    x = rng.normal(size=(1500, 13))
    x[:, 4] = rng.laplace(size=len(x))
    assert "x[4]" in str(sp.summary(sp.fit(natural_gaussian, x))).split("misfit is largest")[1]


@pytest.mark.slow
def test_a_network_of_positive_values_is_found_from_no_start(rng):
    def log_density(x, theta):
        shape, rate, pairs = jnp.split(theta, [ITEMS, 2 * ITEMS])
        return shape @ jnp.log(x) - rate @ x + pairs @ jnp.sqrt(x[FIRST] * x[SECOND])

    model = density(log_density, sp.constraints.positive, shape=2 * ITEMS + len(FIRST))
    fit = sp.fit(model, rng.gamma(2, size=(800, ITEMS)))
    # Fisher's information is the covariance of the statistics, here from many more rows.
    x = rng.gamma(2, size=(100_000, ITEMS))
    information = np.cov(np.c_[np.log(x), -x, np.sqrt(x[:, FIRST] * x[:, SECOND])].T)
    errors = np.sqrt(np.diag(np.linalg.inv(800 * information)))
    error = estimate(fit) - np.r_[np.ones(2 * ITEMS), np.zeros(len(FIRST))]
    assert stats.chi2.sf(error @ (800 * information) @ error, len(error)) > 1e-3
    # Each node is a regression with 18 parameters, which adds about 18/800 to its variances.
    assert np.median(std_error(fit) / errors) == pytest.approx(1, abs=0.05)


def test_a_network_may_have_more_parameters_than_rows(rng):
    x = (rng.random((140, ITEMS)) < 0.5).astype(int)
    assert_allclose(estimate(sp.fit(families.ising, x)), pseudo_likelihood(x).params, atol=1e-4)
    with pytest.raises(sp.DataError, match="18 parameters for each variable"):
        sp.fit(families.ising, x[:12])


def test_an_empty_cell_in_a_network_is_refused(rng):
    x = chain(rng, 1000)
    x[:, 3] *= 1 - x[:, 9]
    with pytest.raises(sp.FitError, match="no finite estimate"):
        sp.fit(families.ising, x)


@runtime.in_float64
def test_entries_that_the_trials_missed_are_added_when_a_move_shows_them(rng):
    problem = load(families.ising, chain(rng, 50), None)[0]
    found = sparsity.Sparsity.of(problem.model, problem.table)
    expected = np.flatnonzero(np.r_[np.arange(ITEMS) == 2, (FIRST == 2) | (SECOND == 2)])
    assert found.entries([2]).tolist() == expected.tolist()
    found.touched[2, expected[3]] = False
    x = np.repeat(problem.table.x[0, :, None], 2, 1)
    x[..., 2] = 0, 1
    slopes = found.slopes(rng.normal(size=ITEMS + len(FIRST)), x, np.zeros((50, 0)), np.array([2]))
    assert slopes.entries.tolist() == expected.tolist()


@pytest.mark.slow
def test_a_network_too_wide_for_memory_is_refused_with_its_size(rng, monkeypatch):
    monkeypatch.setattr(runtime, "memory_limit", lambda: 8e9)
    with pytest.raises(sp.FitError, match=r"20,100 parameters would need about 45 GB.* 7,559 "):
        sp.fit(families.ising, chain(rng, 300, 200))


def test_a_node_that_no_parameter_touches_changes_nothing(rng):
    @sp.model
    def links():
        spins = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
        sp.factor("pairs", sp.param("link", shape=len(FIRST)) @ (spins[FIRST] * spins[SECOND]))

    x = chain(rng, 300, ITEMS + 1)
    wider, alone = sp.fit(links, x), sp.fit(links, x[:, :ITEMS])
    assert_allclose((estimate(wider) - estimate(alone)) / std_error(alone), 0, atol=0.05)
    assert_allclose(std_error(wider), std_error(alone), rtol=0.01)


def restricted_precision(x):
    """Each node's regression leaves n − k degrees of freedom, where k counts its variance too."""
    rows, size = x.shape
    return np.linalg.inv(np.cov(x.T, ddof=0)) * (rows - size - 1) / rows


def test_a_gaussian_network_on_few_rows_has_each_nodes_restricted_likelihood(rng):
    x = rng.normal(size=(100, 15)).cumsum(1)
    found = sp.fit(workloads.graphical_model, x)
    # The bias is 19%, of which the correction leaves a twenty-fifth.
    assert_allclose(estimate(found)[15:], restricted_precision(x).ravel(), rtol=0.01)
    drawn = found["posterior"]["precision"].mean(("chain", "draw")).values.ravel()
    assert_allclose((drawn - estimate(found)[15:]) / std_error(found)[15:], 0, atol=0.25)


@pytest.mark.slow
def test_a_gaussian_network_with_fewer_rows_than_nodes_rests_on_its_prior(rng):
    @sp.model
    def shrunk():
        x = sp.observed("x")
        link = sp.param("link", shape=len(FIRST), prior=dist.Normal(0, 0.3))
        own = sp.param("own", shape=ITEMS, prior=dist.Normal(1, 0.3))
        sp.factor("energy", link @ (x[FIRST] * x[SECOND]) - own @ x**2 / 2)

    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        fit = sp.fit(shrunk, rng.normal(size=(12, ITEMS)))
    assert ((std_error(fit) > 0.1) & (std_error(fit) <= 0.3)).all()


@pytest.mark.slow
def test_a_gaussian_network_on_few_rows_covers(rng):
    links, (i, j) = 0.4 * np.eye(15, k=1) + 0.4 * np.eye(15, k=-1), np.triu_indices(15, 1)
    x = rng.multivariate_normal(np.zeros(15), np.linalg.inv(np.eye(15) - links), (30, 100))
    fits = sp.fit_many(recovery.gaussian, x)
    z = (
        (fits["estimate"] - np.r_[links[i, j], np.zeros(15), np.ones(15)]) / fits["std_error"]
    ).values
    covered, own = (np.abs(z) < 1.96).mean(1), z[:, -15:].mean(1)
    assert covered.mean() == pytest.approx(0.95, abs=0.005 + 3 * stats.sem(covered))
    assert own.mean() == pytest.approx(0, abs=3 * stats.sem(own))


@pytest.mark.slow
@in_float64
def test_a_gaussian_network_has_an_empirical_likelihood_that_is_flat_at_its_estimate():
    x = np.random.default_rng(0).normal(size=(600, 14))
    fit = sp.DLE()._fit(load(natural_gaussian, x)[0])
    likelihood = EmpiricalLikelihood.of(fit)
    # With as many features as parameters, nℓ is zero at the root. Each standard error adds a half.
    assert -0.5 < log_likelihood(likelihood, fit.point.theta[0]) <= 0
