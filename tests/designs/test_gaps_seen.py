"""Standard errors, profiles and tests of fit for rows with gaps, against the exact likelihood."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import steinppl as sp
from tests.helpers import POSITIVE, density, std_error

STATES = np.array(list(itertools.product((0, 1), repeat=4)))
LINKED = np.c_[STATES.sum(1), (STATES[:, 1:] * STATES[:, :-1]).sum(1)]
CHAIN = density(
    lambda x, t: t[0] * x.sum() + t[1] * x[1:] @ x[:-1], sp.constraints.boolean, shape=2
)


def items(rng, rows, ends=0.0, gaps=0.2):
    """A chain of four items, whose `ends` may be linked. Gaps depend on the first."""
    energy = LINKED @ [-1.2, 1.2] + ends * STATES[:, 0] * STATES[:, 3]
    x = STATES[rng.choice(16, rows, p=special.softmax(energy))].astype(float)
    x[:, 1:][rng.random((rows, 3)) < gaps + 0.4 * x[:, :1]] = np.nan
    return x


def log_likelihood(x):
    possible = ((x[:, None] == STATES) | np.isnan(x[:, None])).all(-1)
    return lambda theta: np.log(possible @ special.softmax(LINKED @ theta)).sum()


def profile_interval(function, entry):
    """The 95% interval for one of two parameters."""
    best = optimize.minimize(lambda theta: -function(theta), [0.5, 0.5], method="Nelder-Mead")

    def excess(value):
        found = optimize.minimize_scalar(
            lambda other: -function(np.roll([value, other], entry)), best.x[1 - entry] + [0, 0.01]
        )
        return 2 * (found.fun - best.fun) - stats.chi2.ppf(0.95, 1)

    centre = best.x[entry]
    return [optimize.brentq(excess, centre, centre + side) for side in (-1.5, 1.5)]


def test_the_standard_errors_are_those_of_the_observed_information(rng):
    x, steps = items(rng, 2000), 1e-3 * np.eye(2)
    result, function = sp.fit(CHAIN, x, missing="impute"), log_likelihood(x)
    at = result["fit"]["estimate"].values
    signs = list(itertools.product((1, -1), repeat=2))
    hessian = [
        [sum(s * t * function(at + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    assert_allclose(std_error(result), np.diag(np.linalg.inv(hessian) * -4e-6) ** 0.5, rtol=0.02)


def test_the_profile_is_that_of_the_values_that_are_seen(rng):
    x = items(rng, 60)
    found = sp.profile_intervals(CHAIN, x, missing="impute")
    exact = np.array([profile_interval(log_likelihood(x), entry) for entry in (0, 1)])
    # The profile is scaled to the standard errors, which are not quite the observed information's.
    # So its lopsidedness is compared more closely than its width.
    arms = np.c_[found["lower"], found["upper"]] - found["estimate"].values[:, None]
    exact_arms = exact - found["estimate"].values[:, None]
    assert_allclose(arms, exact_arms, rtol=0.05)
    assert_allclose(arms[:, 0] / arms[:, 1], exact_arms[:, 0] / exact_arms[:, 1], rtol=0.005)


@sp.model
def correlated():
    x, variance = sp.observed("x"), sp.param("variance", support=POSITIVE)
    sp.factor("pair", -(jnp.sum(x**2) - x[0] * x[1]) / (1.5 * variance))


def gaussian_pairs(rng, rows):
    x = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows)
    x[rng.random(rows) < 0.2 + 0.5 * (x[:, 0] > 0), 1] = np.nan
    return x


def test_the_profile_of_drawn_gaps_is_as_skewed_as_the_exact_one(rng):
    x = gaussian_pairs(rng, 30)
    seen = np.r_[x[:, 0], ((x[:, 1] - x[:, 0] / 2) / 0.75**0.5)[~np.isnan(x[:, 1])]]
    best, count = np.mean(seen**2), len(seen)

    def excess(ratio):
        return count * (np.log(ratio) + 1 / ratio - 1) - stats.chi2.ppf(0.95, 1)

    exact = [best * optimize.brentq(excess, 1, side) for side in (0.1, 10)]
    found = sp.profile_intervals(correlated, x, missing="impute")
    # The draws move both ends by about 0.06 standard errors. The Gaussian's are out by 0.5 and
    # more.
    error = best * (2 / count) ** 0.5
    assert_allclose([found["lower"].item(), found["upper"].item()], exact, atol=0.25 * error)


def assert_calibrated(fits):
    """The p-values are uniform, and each feature has a mean of 0 and an sd of 1.

    A prediction is fitted to the same rows, which biases its features by a multiple of 1/√n.
    """
    assert stats.kstest(fits["gof_pvalue"], "uniform").pvalue > 1e-3
    scores = fits["misfit"].dropna("feature")
    scores = scores.sel(feature=~scores["feature"].str.contains("its prediction"))
    assert np.abs(scores.mean("replicate")).max() < 4 / np.sqrt(fits.sizes["replicate"])
    assert np.abs(scores.std("replicate") - 1).max() < 4 / np.sqrt(2 * fits.sizes["replicate"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In replicate .* The gaps take away")
@pytest.mark.parametrize("copies", [1, pytest.param(3, marks=pytest.mark.study)])
def test_the_test_of_fit_is_calibrated_and_names_a_missing_link(rng, copies):
    rows = np.repeat(np.arange(400), copies)
    options = {"missing": "impute", "clusters": rows if copies > 1 else None}
    # Most values are missing, so that the completions' weights matter to the test's variance.
    x = np.array([items(rng, 400, gaps=0.5)[rows] for _ in range(100)])
    assert_calibrated(sp.fit_many(CHAIN, x, **options))
    wrong = sp.fit(CHAIN, items(rng, 400, ends=2.0)[rows], **options)
    assert wrong["fit"]["gof_pvalue"] < 0.01
    pairs = wrong["fit"]["misfit"].to_series().filter(like="dependence")
    assert pairs.idxmax() == "dependence of x[0] and x[3]"


@pytest.mark.study
def test_the_test_of_drawn_gaps_is_calibrated(rng):
    x = np.array([gaussian_pairs(rng, 200) for _ in range(40)])
    assert_calibrated(sp.fit_many(correlated, x, missing="impute"))


def test_replicates_that_have_different_features_keep_their_names(rng):
    x = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], (2, 100))
    x[0, 25:, 1] = np.nan
    fits = sp.fit_many(correlated, x, missing="drop")
    for replicate, rows in enumerate(x):
        alone = sp.fit(correlated, rows, missing="drop")["fit"]["misfit"]
        assert_allclose(fits["misfit"][replicate].sel(feature=alone["feature"]), alone)
    assert fits["misfit"][0].count() < fits["misfit"][1].count()
