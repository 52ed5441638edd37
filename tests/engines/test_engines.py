"""One suite over every engine, and each engine against an answer that it did not compute."""

import dataclasses

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import steinppl as sp
from gallery.benchmarks import families
from gallery.paper import models
from tests.helpers import (
    POSITIVE,
    assert_within,
    density,
    estimate,
    gamma_errors,
    identity,
    mean,
    std_error,
)

ENGINES = [sp.DLE(), sp.NUTS(), sp.BayesianDLE(), sp.MLE(), sp.ScoreMatching(), sp.KSD(), sp.NCE()]
X = np.random.default_rng(0).gamma(5, size=300)


def name(engine):
    return type(engine).__name__


@pytest.mark.parametrize("engine", ENGINES, ids=name)
def test_conformance(engine, compilations):
    result = sp.fit(families.gamma, X, engine, draws=300, chains=2)
    fit, mcmc = result["fit"], name(engine) in ("NUTS", "BayesianDLE")
    assert fit.attrs["engine"] == name(engine) and fit.attrs["format_version"] == 1
    assert ("normalizer" in fit.attrs) == (name(engine) in ("NUTS", "MLE"))
    assert fit["converged"] and fit["n_obs"] == 300
    assert list(az.summary(result).index) == list(fit["parameter"].values) == ["shape", "rate"]
    assert result["posterior"]["rate"].shape == (2, 300)
    assert not mcmc or result["sample_stats"]["diverging"].shape == (2, 300)
    assert_within(result, [5, 1], 4, gamma_errors(5, 1, 300))
    # The least efficient engine, KSD, has a variance of about 1.4 times the bound.
    assert_allclose(std_error(result), gamma_errors(*estimate(result), 300), rtol=0.35)
    assert_allclose(result["posterior"]["rate"].std(), std_error(result)[1], rtol=0.15)
    with compilations() as compiled:
        again = sp.fit(families.gamma, X, engine, draws=300, chains=2)
    assert not compiled
    assert_array_equal(again["posterior"]["rate"], result["posterior"]["rate"])
    other = sp.fit(families.gamma, X, engine, draws=300, chains=2, seed=1)
    assert (other["posterior"]["rate"] != result["posterior"]["rate"]).all()
    assert sp.log_likelihood(families.gamma, result)["log_likelihood"]["x"].shape == (2, 300, 300)
    with pytest.raises(dataclasses.FrozenInstanceError):
        engine.features = None
    if mcmc:
        with pytest.raises(sp.ModelError, match="MCMC"):
            sp.fit_many(families.gamma, X[None], engine)
    else:
        many = sp.fit_many(families.gamma, np.stack([X, X[::-1] * 2]), engine)
        assert_allclose(many["estimate"][0], fit["estimate"], rtol=1e-7)


@pytest.mark.parametrize("engine", [sp.ScoreMatching(), sp.KSD(), sp.NCE()], ids=name)
def test_an_engine_says_where_it_does_not_apply(engine):
    with pytest.raises(sp.ModelError, match="does not apply to the discrete support of 'x'"):
        sp.fit(families.com_poisson, X.round(), engine)


@pytest.mark.slow
def test_nuts_and_loo_agree_with_plain_numpyro():
    def normalised():
        flat = dist.ImproperUniform(POSITIVE, (), ())
        numpyro.sample(
            "x", dist.Gamma(*(numpyro.sample(n, flat) for n in ("shape", "rate"))), obs=X
        )

    kernel = numpyro.infer.NUTS(normalised, dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    theirs, ours = az.from_numpyro(mcmc, log_likelihood=True), sp.fit(families.gamma, X, sp.NUTS())
    table = sp.compare_fits({"NumPyro": theirs, "ours": ours}).sel(fit="ours")
    # Each side has over 1,000 effective draws, so these are three Monte Carlo errors.
    assert abs(table["mean_shift"]).max() < 0.14 and abs(table["sd_ratio"] - 1).max() < 0.1
    loos = [az.loo(result) for result in (theirs, sp.log_likelihood(families.gamma, ours))]
    assert_allclose(*(getattr(loo, "elpd_loo", None) or loo.elpd for loo in loos), atol=0.3)


@pytest.mark.slow
def test_nuts_runs_where_dle_cannot():
    x, model = np.array([0.3, 2.0]), density(lambda x, t: -jnp.abs(x - t))
    weight = [lambda t, k=k: t**k * np.exp(-np.abs(x - t).sum()) for k in range(3)]
    total, first, second = (integrate.quad(f, -30, 30, points=x)[0] for f in weight)
    result = sp.fit(model, x, sp.NUTS())
    variance = second / total - (first / total) ** 2
    assert_within(result, first / total, 0.15, variance**0.5)
    assert_allclose(std_error(result) ** 2, variance, rtol=0.25)


@sp.model
def declared(slip):
    x, rate = sp.observed("x", support=POSITIVE), sp.param("rate", prior=dist.Gamma(2, 3))
    sp.factor("f", 4 * jnp.log(x) - rate * x)
    sp.log_normalizer(-(5 + slip) * jnp.log(rate))


@pytest.mark.slow
def test_a_declared_normaliser_is_used_and_checked():
    result = sp.fit(declared(0.0), X[:20], sp.NUTS())
    exact = stats.gamma(2 + 100, scale=1 / (3 + X[:20].sum()))
    assert result["fit"].attrs["normalizer"] == "declared"
    assert_within(result, exact.mean(), 0.1, exact.std())
    assert_allclose(std_error(result), exact.std(), rtol=0.08)
    # It leaves out the constant log Γ(5), which the log likelihood must not.
    values = sp.log_likelihood(declared(0.0), result)["log_likelihood"]["x"][0, 0]
    rate = result["posterior"]["rate"][0, 0].item()
    assert_allclose(values, stats.gamma.logpdf(X[:20], 5, scale=1 / rate), atol=1e-5)
    with pytest.raises(sp.ModelError, match="normaliser is wrong"):
        sp.fit(declared(1.0), X[:20], sp.NUTS())


@pytest.mark.slow
def test_importance_sampling_finds_the_mle_and_the_likelihood(rng):
    model = density(lambda x, theta: -theta * x @ x / 2, theta=POSITIVE)
    x = rng.normal(size=(100, 4))
    result = sp.fit(model, x, sp.MLE(), draws=10)
    assert result["fit"].attrs["normalizer"] == "importance sampling"
    assert_within(result, 1 / np.mean(x**2), 0.2, (2 / x.size) ** 0.5)
    values = sp.log_likelihood(model, result)["log_likelihood"]["x"][0, 0]
    exact = stats.norm.logpdf(x, scale=result["posterior"]["theta"][0, 0].item() ** -0.5).sum(1)
    assert_allclose(values.sum(), exact.sum(), atol=1)
    with pytest.raises(sp.FitError, match=r"sp\.BayesianDLE"):
        sp.fit(model, x, sp.NUTS(), weights=np.full(100, 10_000))


def test_mle_matches_scipy_on_a_gamma():
    result, (shape, _, scale) = sp.fit(families.gamma, X, sp.MLE()), stats.gamma.fit(X, floc=0)
    information = len(X) * np.array(
        [[special.polygamma(1, shape), -scale], [-scale, shape * scale**2]]
    )
    assert_allclose(estimate(result), [shape, 1 / scale], rtol=1e-4)
    assert_allclose(result["fit"]["covariance"], np.linalg.inv(information), rtol=1e-4)


@pytest.mark.parametrize("family", ["Logit", "Poisson"])
def test_mle_matches_statsmodels(family, rng):
    @sp.model
    def model():
        kinds = {"Logit": sp.constraints.boolean, "Poisson": sp.constraints.nonnegative_integer}
        z, y = sp.covariate("z"), sp.observed("y", support=kinds[family])
        sp.factor("f", y * (z @ sp.param("beta", shape=2)) - gammaln(y + 1))

    z = np.c_[np.ones(300), rng.normal(size=300)]
    y = rng.poisson(np.exp(z @ [3, 1])) if family == "Poisson" else rng.logistic(z[:, 1]) > 0
    theirs = getattr(sm, family)(y * 1.0, z).fit(disp=0)
    ours = sp.fit(model, {"y": y, "z": z}, sp.MLE())
    assert_allclose(estimate(ours), theirs.params, rtol=1e-4)
    assert_allclose(std_error(ours), theirs.bse, rtol=1e-4)


def test_score_matching_has_its_closed_form_and_equals_dle(rng):
    powers = np.arange(1, 5)
    x = rng.uniform(-1, 1, (500, 1)) + 0.5 * rng.normal(size=(500, 1))
    slopes, bends = powers * x ** (powers - 1), powers * (powers - 1) * x ** (powers - 2)
    expected = -np.linalg.solve(slopes.T @ slopes, bends.sum(0))
    result = sp.fit(families.quartic, x[:, 0], sp.ScoreMatching())
    assert_allclose(estimate(result), expected, rtol=1e-8)
    dle = sp.fit(families.quartic, x[:, 0], sp.DLE(sp.features.sufficient()))
    for variable in ("estimate", "covariance"):
        assert_allclose(dle["fit"][variable], result["fit"][variable], rtol=1e-6)


@pytest.mark.parametrize("kernel", ["polynomial", "gaussian", "imq"])
def test_ksd_minimises_the_v_statistic(kernel, rng):
    x = rng.gamma(5, size=700)
    gap, product = (x[:, None] - x) / 2, 1 + np.outer(x, x) / 4
    value, slope = {  # k(x, y) and its slope in y.
        "polynomial": (product**2, product * x[:, None] / 2),
        "gaussian": (np.exp(-(gap**2) / 2), gap * np.exp(-(gap**2) / 2) / 2),
        "imq": ((1 + gap**2) ** -0.5, gap * (1 + gap**2) ** -1.5 / 2),
    }[kernel]
    result = sp.fit(models.gamma, x, sp.KSD(kernel, bandwidth=2))
    assert_allclose(estimate(result), ((value * 4 / x).sum() + slope.sum()) / value.sum())


@pytest.mark.slow
def test_bayesian_dle_samples_the_empirical_likelihood(rng):
    x = rng.exponential(size=12)
    grid = np.linspace(x.min(), x.max(), 300)[1:-1]
    mass = special.softmax([-sm.emplike.DescStat(x).test_mean(mu)[0] / 2 for mu in grid])
    result = sp.fit(mean, x, sp.BayesianDLE(identity))
    variance = grid**2 @ mass - (grid @ mass) ** 2
    assert_within(result, grid @ mass, 0.1, variance**0.5)
    assert_allclose(std_error(result) ** 2, variance, rtol=0.2)


@pytest.mark.slow
def test_mle_finds_excess_zeros_far_below_the_other_counts(rng):
    @sp.model
    def model():
        y, zero = sp.observed("y", support=sp.constraints.nonnegative_integer), sp.param("zero")
        eta = sp.covariate("z") @ sp.param("beta", shape=2)
        poisson = y * eta - jnp.exp(eta) - gammaln(y + 1)
        sp.factor("f", jnp.where(y == 0, jnp.logaddexp(zero, poisson), poisson))

    z = np.c_[np.ones(300), rng.normal(size=300)]
    y = rng.poisson(25 * np.exp(0.2 * z[:, 1])) * (rng.random(300) > 0.3)
    # No Poisson count with such a mean is zero, so the two parts can be fitted apart.
    expected = special.logit(np.mean(y == 0)), *sm.Poisson(y[y > 0], z[y > 0]).fit(disp=0).params
    assert_allclose(estimate(sp.fit(model, {"y": y, "z": z}, sp.MLE())), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_correlated_regression_in_two_dimensions_has_a_likelihood(rng):
    """Each row has a window of its own, and every one of them must settle."""

    @sp.model
    def model():
        error = sp.observed("y") - sp.param("slope", shape=2) * sp.covariate("z")
        sp.factor("normal", -error @ np.linalg.inv(covariance) @ error / 2)

    covariance, z = np.array([[1, 0.5], [0.5, 1]]), rng.normal(size=300)
    y = rng.multivariate_normal([0, 0], covariance, 300) + np.c_[z, -z]
    fit = sp.fit(model, {"y": y, "z": z}, draws=5, chains=1)
    errors = y - fit["posterior"]["slope"].values[0, :, None] * z[:, None]
    found = sp.log_likelihood(model, fit)["log_likelihood"]["y"][0]
    np.testing.assert_allclose(
        found, stats.multivariate_normal(cov=covariance).logpdf(errors), 1e-4
    )
