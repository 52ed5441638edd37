"""DLE against closed forms, and the errors that it gives in place of a wrong answer."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from gallery.benchmarks import families
from tests.helpers import (
    POSITIVE,
    assert_within,
    density,
    estimate,
    gamma_errors,
    identity,
    mean,
    regression,
    regression_data,
    std_error,
)


@pytest.mark.parametrize("engine", [sp.DLE(), sp.DLE(sp.features.polynomial(3))])
def test_integer_weights_equal_repeated_rows(engine, rng):
    x, weights = rng.gamma(3, size=120), rng.integers(0, 4, 120)
    weighted = sp.fit(families.gamma, x, engine, weights=weights)["fit"]
    repeated = sp.fit(families.gamma, np.repeat(x, weights), engine)["fit"]
    for name in ("estimate", "covariance", "log_ratio", "n_obs", "delta"):
        assert_allclose(weighted[name], repeated[name], rtol=1e-6, atol=1e-9)


def test_fractional_weights_warn(rng):
    with pytest.warns(sp.FitWarning, match="survey weights"):
        sp.fit(mean, rng.normal(size=50), sp.DLE(identity), weights=np.full(50, 1.5))


@pytest.mark.parametrize("engine", [sp.DLE(), sp.DLE(identity), sp.ScoreMatching()])
def test_a_normal_prior_gives_the_conjugate_posterior(engine, rng):
    x = stats.zscore(rng.normal(size=400)) + 0.1
    result = sp.fit(mean(dist.Normal(0, 0.05)), x, engine)
    precision = 400 + 0.05**-2
    assert_allclose(estimate(result), 40 / precision, atol=0.05 * precision**-0.5)
    assert_allclose(std_error(result), precision**-0.5, rtol=0.02)


def test_regression_equals_least_squares(rng):
    data = regression_data(rng)
    result, ols = sp.fit(regression, data), sm.OLS(data["y"], data["z"]).fit()
    variance = ols.ssr / ols.nobs
    assert_allclose(estimate(result), [*ols.params, variance**0.5, variance], rtol=1e-6)
    # By the delta method, the variance's standard error is 2σ times that of σ.
    assert_allclose(std_error(result)[3], 2 * variance**0.5 * std_error(result)[2])


def test_features_receive_the_covariates_that_they_name(rng):
    data = regression_data(rng)
    result = sp.fit(regression, data, sp.DLE(lambda z, y: [y * z, y**2]))
    assert_allclose(estimate(result)[:2], np.linalg.lstsq(data["z"], data["y"])[0], rtol=1e-7)
    assert np.isnan(result["fit"]["gof_pvalue"])


def test_polynomial_features_survive_a_large_offset(rng):
    x, engine = rng.normal(size=300), sp.DLE(sp.features.polynomial(3))
    near, far = sp.fit(mean, x, engine)["fit"], sp.fit(mean, x + 1e4, engine)["fit"]
    assert list(near["feature"].values) == ["x", "x^2", "x^3"]
    assert_allclose(far["estimate"] - 1e4, near["estimate"], atol=1e-6)
    assert_allclose(far["log_ratio"], near["log_ratio"], atol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_default_features_reach_the_mle_in_any_units(unit, rng):
    x = rng.gamma(0.7, size=500)
    shape, _, scale = stats.gamma.fit(x, floc=0)
    best = shape, 1 / scale / unit
    assert_within(sp.fit(families.gamma, x * unit), best, 0.05, gamma_errors(*best, 500))


@pytest.mark.slow
def test_default_features_join_a_list(rng):
    x = rng.gamma(3, size=500)
    result = sp.fit(families.gamma, x, sp.DLE([sp.features.auto(), jnp.tanh]))
    assert result["fit"]["gof_df"] == 4
    assert_within(result, [3, 1], 4, gamma_errors(3, 1, 500))


@pytest.mark.slow
def test_a_runaway_pilot_is_recovered_from(rng):
    model = density(lambda x, t: dist.StudentT(t[0], 0, t[1]).log_prob(x), theta=POSITIVE, shape=2)
    x = rng.standard_t(2.5, (30, 200))
    fits = sp.fit_many(model, x)
    best = np.array([stats.t.fit(rows, floc=0)[::2] for rows in x])
    # An efficiency of 0.85 leaves the estimate 15% of its variance from the MLE.
    assert fits["converged"].all()
    assert (((fits["estimate"] - best) / fits["std_error"]) ** 2).mean("replicate").max() < 0.15


@pytest.mark.slow
def test_a_parameter_of_the_normaliser_alone_is_named(rng):
    @sp.model
    def model():
        sp.factor("f", -((sp.observed("x") - sp.param("mu")) ** 2) / 2 + sp.param("level"))

    for engine in (sp.DLE(), sp.DLE(sp.features.polynomial(3)), sp.MLE(), sp.NUTS()):
        with pytest.raises(sp.FitError, match="cannot determine 'level'"):
            sp.fit(model, rng.normal(size=100), engine)


@pytest.mark.slow
def test_collinear_covariates_are_named(rng):
    data = regression_data(rng)
    data["z"] = np.c_[data["z"], 3 * data["z"][:, 1]]
    with pytest.raises(sp.FitError, match=r"cannot determine 'beta\[1\]', 'beta\[2\]'"):
        sp.fit(regression, data)


@pytest.mark.parametrize("engine", [sp.DLE(), sp.MLE()])
def test_separated_outcomes_have_no_estimate(engine, rng):
    z = np.c_[np.ones(100), rng.normal(size=(100, 2))]
    with pytest.raises(sp.FitError, match="separate"):
        sp.fit(families.logistic_regression, {"x": z[:, 1] > 0, "z": z}, engine)


def test_an_estimate_beyond_its_support_is_refused(rng):
    model = density(lambda x, theta: -((x - theta) ** 2) / 2, theta=POSITIVE)
    with pytest.raises(sp.FitError, match="'theta' runs to the edge"):
        sp.fit(model, rng.normal(-1, size=100), sp.DLE(identity))


def test_too_few_features_or_rows_are_refused(rng):
    with pytest.raises(sp.ModelError, match=r"fewer independent features \(1"):
        sp.fit(families.gamma, rng.gamma(3, size=100), sp.DLE([jnp.log, jnp.log]))
    with pytest.raises(sp.DataError, match="too few rows"):
        sp.fit(families.gamma, [1.0, 2.0])
    with pytest.raises(sp.DataError, match="too few rows"):
        sp.fit(mean, [1.0, 2.0, 4.0], sp.DLE(sp.features.polynomial(3)))


def test_an_infeasible_dual_is_refused(rng):
    # Rows within 1 of the mean cannot have unit variance, however they are weighted.
    with pytest.raises(sp.FitError, match="no feasible dual"):
        sp.fit(mean, rng.uniform(-0.4, 0.4, 100), sp.DLE(sp.features.polynomial(2)))


@pytest.mark.parametrize(
    ("features", "message"),
    [("x", "Give a JAX function"), ([], "Give a JAX"), (sp.features.auto, "Call it")],
)
def test_bad_features_are_refused_at_once(features, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.DLE(features)
