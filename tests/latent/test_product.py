"""The rest of the product, on a multilevel model."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import steinppl as sp
from tests.helpers import estimate, std_error
from tests.latent.models import entries, exact_for, gaussian, grouped

MODEL = gaussian("x + (1 | group)")


@pytest.fixture(scope="module")
def rows():
    return grouped(np.random.default_rng(1))


@pytest.fixture(scope="module")
def fit(rows):
    return sp.fit(MODEL, rows, draws=500, chains=2)


def log_marginal(rows, beta, sd, sigma):
    same = rows["group"][:, None] == rows["group"]
    covariance = sd**2 * same + sigma**2 * np.eye(len(same))
    return stats.multivariate_normal.logpdf(rows["y"], beta[0] + beta[1] * rows["x"], covariance)


def test_the_effects_are_their_conditional_modes_and_the_covariance_holds_their_errors(rows, fit):
    beta, (sd, sigma), _ = exact_for(rows)
    means = (rows["y"] - beta[0] - beta[1] * rows["x"]).reshape(12, 8).mean(1)
    np.testing.assert_allclose(
        entries(fit, "beta_group"), means / (1 + (sigma / sd) ** 2 / 8), atol=1e-3
    )
    covariance = fit["fit"]["covariance"].values
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, std_error(fit))
    assert np.linalg.eigvalsh(covariance)[0] > 0


def test_the_mle_integrates_them_out_too(rows):
    beta, scales, _ = exact_for(rows)
    found = sp.fit(MODEL, rows, sp.MLE(), draws=4)
    np.testing.assert_allclose(estimate(found)[[0, 1, 2, -1]], np.r_[beta, scales], rtol=1e-3)
    assert found["fit"].attrs["normalizer"] == "quadrature"


def test_a_profile_ends_where_the_marginal_likelihood_has_fallen_far_enough(rows):
    (beta, (sd, sigma), _), ends = exact_for(rows), sp.profile_intervals(MODEL, rows)
    for end in ends[["lower", "upper"]].sel(parameter="beta_group_sd").to_dataarray().values:
        best = optimize.minimize(
            lambda p, end=end: -log_marginal(rows, p[:2], end, p[2]), [*beta, sigma]
        )
        deviance = 2 * (log_marginal(rows, beta, sd, sigma) + best.fun)
        np.testing.assert_allclose(deviance, stats.chi2.ppf(0.95, 1), atol=0.01)
    assert (ends["lower"] < ends["estimate"]).all() and (ends["estimate"] < ends["upper"]).all()


def test_weights_count_as_repeated_rows(rows):
    weights = 1 + np.arange(96) % 2
    beta, scales, _ = exact_for({name: np.repeat(each, weights) for name, each in rows.items()})
    found = estimate(sp.fit(MODEL, rows, weights=weights, draws=4))
    np.testing.assert_allclose(found[[0, 1, 2, -1]], np.r_[beta, scales], rtol=1e-3)


def test_fit_many_gives_each_replicate_its_own_fit(rows, fit):
    many = sp.fit_many(
        MODEL,
        {name: np.stack([each, each]) for name, each in rows.items()}
        | {"y": np.stack([rows["y"], 2 * rows["y"]])},
    )
    np.testing.assert_allclose(many["estimate"], [estimate(fit), 2 * estimate(fit)], atol=2e-3)
    assert many["latent"].sum() == 12


def test_simulated_rows_use_the_effects_given_and_draw_any_that_are_not():
    data = {"x": np.zeros(400), "group": np.arange(400) // 4}
    params = {"beta": [0, 0], "beta_group_sd": 2.0, "sigma": 0.1}
    means = sp.simulate(MODEL, params, data=data)["y"].values.reshape(100, 4).mean(1)
    assert abs(means.std() - 2) < 4 * 2 / np.sqrt(200)
    fixed = sp.simulate(MODEL, params | {"beta_group": np.arange(100.0)}, data=data)
    np.testing.assert_allclose(fixed["y"], data["group"], atol=0.6)
    with pytest.raises(sp.ModelError, match="no value for 'sigma'"):
        sp.simulate(MODEL, {"beta": [0, 0], "beta_group_sd": 2.0}, data=data)


@pytest.mark.slow
def test_predictions_and_log_likelihoods_are_given_each_draws_effects(rows, fit):
    draws = {name: values.values for name, values in fit["posterior"].items()}
    mean = draws["beta"] @ [np.ones(96), rows["x"]] + draws["beta_group"][..., rows["group"]]
    sigma, scored = draws["sigma"][..., None], sp.log_likelihood(MODEL, fit)["log_likelihood"]["y"]
    np.testing.assert_allclose(scored, stats.norm.logpdf(rows["y"], mean, sigma), atol=1e-4)
    errors = (
        sp.posterior_predictive(MODEL, fit)["posterior_predictive"]["y"].values - mean
    ) / sigma
    z = np.array([errors.mean(), (errors.var() - 1) / np.sqrt(2)]) * np.sqrt(errors.size)
    np.testing.assert_array_less(np.abs(z), 4)


def test_the_test_of_fit_sees_a_missing_square_and_passes_the_truth(rows, fit):
    bent = sp.fit(MODEL, rows | {"y": rows["y"] + rows["x"] ** 2}, draws=4)
    assert bent["fit"]["gof_pvalue"] < 1e-4 < fit["fit"]["gof_pvalue"]
    assert "curvature of y in x" in str(sp.summary(bent))


@sp.model
def pairs():
    y = sp.observed("y")
    sp.factor("normal", -((y - sp.linear("beta", "(1 | group)")) ** 2) / 2)


@sp.model
def field():
    y = sp.observed("y")
    sp.factor("site", y * sp.linear("beta", "(1 | group)") - y**2 / 2)
    sp.factor("edge", sp.param("eta") * y * sp.neighbor("y"))


def test_what_cannot_be_done_is_refused_with_the_reason(rows):
    gappy = rows | {"y": np.c_[rows["y"], np.where(np.arange(96) % 9, rows["x"], np.nan)]}
    for call, reason in [
        (lambda: sp.fit(MODEL, rows, clusters="group"), "independent given the effects"),
        (lambda: sp.fit(pairs, gappy, missing="impute"), 'gaps.*missing="drop"'),
        (lambda: sp.fit(field, rows, graph=sp.graphs.chain(96)), "sites of a field"),
        (lambda: sp.fit(MODEL, rows, sp.SparseDLE("beta")), "cannot integrate out the latent"),
    ]:
        with pytest.raises(sp.ModelError, match=reason):
            call()


@pytest.mark.slow
def test_a_scale_that_cannot_be_told_from_the_errors_is_refused(rows):
    with pytest.raises(sp.FitError, match=r"cannot determine.*'sigma'"):
        sp.fit(MODEL, pd.DataFrame(rows).assign(group=np.arange(96)))
