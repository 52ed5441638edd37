"""Long tables, which are searched in a sample."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import steinppl as sp
from gallery.benchmarks import races, workloads
from steinppl.api.inputs import load
from steinppl.data.thinning import thinned
from steinppl.runtime import in_float64
from steinppl.steps import lattices
from tests.helpers import assert_within, estimate, mean, std_error

ROWS = 20_000
NEAR = 0.25
"""Steps may lose half a percent of the information, and chance seldom makes 3.5 times its root."""


@sp.model
def poisson():
    y = sp.observed("y", support=sp.constraints.nonnegative_integer)
    sp.factor("counts", sp.param("log_mean") * y - gammaln(y + 1))


def test_jittered_counts_have_a_score_of_mean_zero_however_wide_their_cells():
    edges, y = np.array([0.0, 1, 3, 8, 20, 61]), np.arange(61.0)
    mass, points = stats.nbinom.pmf(y, 2, 0.2), (np.arange(2000) + 0.5) / 2000

    def bias(within):
        own, each = np.repeat(y, len(within)), np.tile(edges, (len(y) * len(within), 1))
        fractions = lattices.locate_in_cells(each, own, np.tile(within, len(y)))[1]
        members, log_widths = lattices.cell_members(each, fractions)
        chances = special.softmax(np.log(mass[members.astype(int)]) + log_widths, 1)
        return np.average(own - (chances * members).sum(1), weights=mass[own.astype(int)])

    assert abs(bias(points)) < 1e-4 < 1e-2 < abs(bias(np.array([0.5])))


def test_cells_of_counts_leave_little_bias_in_a_table_of_frequencies(rng):
    """The MLE is the log of the mean. Cells of two or three values are the worst."""
    counts, rows = np.arange(300), 10**6
    for level in range(50, 150, 3):
        seen = rng.multinomial(rows, stats.poisson.pmf(counts, level))
        result = sp.fit(poisson, {"y": counts[seen > 0]}, weights=seen[seen > 0], draws=2)
        assert_within(result, np.log(counts @ seen / rows), NEAR, (counts @ seen) ** -0.5)


@in_float64
def test_a_sample_of_tied_rows_is_weighted_back_to_the_whole(rng):
    x = np.where(rng.random(60_000) < 0.4, 0.0, rng.normal(3, 1, 60_000))
    sample = thinned(load(mean(), x)[0])
    (values,), (weights,) = sample.problem.table.x[..., 0], sample.problem.table.weights
    assert not sample.simple and len(np.unique(values)) < 6000
    assert np.average(values, weights=weights) == pytest.approx(x.mean(), abs=4 * 1.7 / 8192**0.5)


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_poisson_regression_with_a_rare_level_is_the_mle(weighted, rng):
    z = np.c_[np.ones(ROWS), rng.normal(size=ROWS), np.arange(ROWS) < 25]
    y, weights = rng.poisson(np.exp(z @ [3, 0.5, -2])), 1 + weighted * rng.integers(3, size=ROWS)
    found = sp.fit(workloads.poisson_regression, {"y": y, "z": z}, weights=weights)
    exact = sm.GLM(y, z, sm.families.Poisson(), freq_weights=weights).fit()
    assert_allclose((estimate(found) - exact.params) / exact.bse, 0, atol=NEAR)
    assert found["fit"]["gof_rows"] == weights.sum()
    if not weighted:
        assert_allclose(std_error(found), exact.bse, rtol=0.02)


def test_a_level_with_two_events_has_its_error_at_the_estimate(rng):
    z = np.c_[np.ones(ROWS), rng.normal(size=ROWS), np.arange(ROWS) < 6]
    y = np.r_[1, 1, 0, 0, 0, 0, rng.poisson(np.exp(0.3 * z[6:, 1]))]
    found = sp.fit(workloads.poisson_regression, {"y": y, "z": z})
    assert std_error(found)[2] == pytest.approx(0.5**0.5, rel=0.01)


@pytest.mark.slow
def test_a_rare_level_that_is_all_censored_is_refused_though_the_sample_lacks_it(rng):
    @sp.model
    def lifetimes():
        z = sp.covariate("z")
        x = sp.observed("x", support=sp.constraints.positive, censored=sp.censored(right=1.0))
        sp.factor("exponential", -x * jnp.exp(z @ sp.param("beta", shape=z.shape)))

    z = np.c_[np.ones(ROWS), rng.normal(size=ROWS), np.arange(ROWS) < 1]
    with pytest.raises(sp.FitError, match="no finite estimate"):
        sp.fit(lifetimes, {"z": z, "x": np.r_[1, rng.exponential(size=ROWS - 1).clip(0, 1)]})


@pytest.mark.slow
def test_a_long_negative_binomial_regression_is_the_mle(rng):
    z, means = races.regressors(rng, 2 * ROWS)
    y = rng.negative_binomial(2, 2 / (2 + means))
    found = sp.fit(races.negative_binomial, {"y": y, "z": z})
    exact = sm.NegativeBinomial(y, z).fit(disp=False)
    *beta, alpha = exact.params
    errors = exact.bse / np.r_[np.ones(4), alpha**2]
    assert_allclose((estimate(found) - np.r_[beta, 1 / alpha]) / errors, 0, atol=NEAR)
    assert_allclose(std_error(found), errors, rtol=0.03)


@pytest.mark.slow
def test_a_long_table_of_lifetimes_that_end_together_is_the_mle(rng):
    @sp.model
    def lifetimes():
        x = sp.observed("x", support=sp.constraints.positive, censored=sp.censored(right=1.0))
        sp.factor("exponential", -sp.param("rate", support=sp.constraints.positive) * x)

    x = np.minimum(rng.exponential(size=2 * ROWS), 1.0)
    found, events = sp.fit(lifetimes, x), np.sum(x < 1)
    assert estimate(found) == pytest.approx(events / x.sum(), rel=NEAR / np.sqrt(events))
    assert std_error(found) == pytest.approx(np.sqrt(events) / x.sum(), rel=0.03)
