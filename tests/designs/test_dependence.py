"""Rows in clusters, and rows in time order."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import steinppl as sp
from gallery.benchmarks.clusters import (
    FAMILIES,
    autoregression,
    clustered,
    glm,
    serial,
    shared_noise,
)
from tests.helpers import estimate, mean, std_error


def error_of_mean(x, clusters):
    return np.sqrt((np.bincount(clusters, x - x.mean()) ** 2).sum()) / len(x)


@pytest.mark.parametrize("engine", [sp.DLE(), pytest.param(sp.MLE(), marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_errors_agree_with_statsmodels(rng, family, engine):
    data, clusters = clustered(rng, family, 200)
    peer = sm.GLM(data["y"], data["z"], FAMILIES[family])
    result = sp.fit(glm(family), data, engine, clusters=clusters)
    expected = peer.fit(cov_type="cluster", cov_kwds={"groups": clusters})
    np.testing.assert_allclose(std_error(result), expected.bse, rtol=0.05)
    np.testing.assert_allclose(estimate(result), expected.params, atol=0.1 * expected.bse.min())
    assert "within 200 clusters" in repr(sp.summary(result))
    data = serial(rng, family, 2000)
    peer = sm.GLM(data["y"], data["z"], FAMILIES[family])
    expected = peer.fit(cov_type="HAC", cov_kwds={"maxlags": 12}).bse
    np.testing.assert_allclose(
        std_error(sp.fit(glm(family), data, engine, lags=12)), expected, 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine",
    [
        sp.DLE(sp.features.polynomial(3)),
        sp.ScoreMatching(),
        sp.KSD("polynomial", 1),
        sp.NCE(50),
        sp.MLE(),
    ],
    ids=repr,
)
def test_every_engine_finds_the_error_of_a_clustered_mean(rng, engine):
    clusters, x = shared_noise(rng, 300)
    result = sp.fit(mean(), {"x": x}, engine, clusters=clusters)
    assert std_error(result).item() == pytest.approx(error_of_mean(x, clusters), rel=0.1)
    assert result["posterior"]["mu"].std() == pytest.approx(std_error(result).item(), rel=0.05)


def test_labels_order_and_weights_do_not_matter(rng):
    clusters, x = shared_noise(rng, 40)
    counts = rng.integers(1, 4, len(x))
    frame = pd.DataFrame({"x": x, "ward": [f"ward {k}" for k in clusters], "count": counts})
    weighted = sp.fit(mean(), frame, weights="count", clusters="ward")
    rows = rng.permutation(np.repeat(np.arange(len(x)), counts))
    repeated = sp.fit(mean(), {"x": x[rows]}, clusters=-clusters[rows])
    indexed = sp.fit(mean(), frame.set_index("ward"), weights="count", clusters="ward")
    paired = sp.fit(mean(), frame, weights="count", clusters=[divmod(k, 7) for k in clusters])
    np.testing.assert_allclose([std_error(indexed), std_error(paired)], [std_error(weighted)] * 2)
    for name in "std_error", "gof_statistic", "n_clusters":
        np.testing.assert_allclose(weighted["fit"][name], repeated["fit"][name], rtol=1e-3)
    assert weighted["constant_data"]["cluster_labels"].values.tolist() == frame["ward"].tolist()


@pytest.mark.parametrize(
    "engine",
    [sp.DLE(), *(pytest.param(e, marks=pytest.mark.slow) for e in (sp.MLE(), sp.ScoreMatching()))],
)
def test_a_prior_is_weighed_against_the_clustered_variance(rng, engine):
    clusters, x = shared_noise(rng, 300)
    variance, prior = error_of_mean(x, clusters) ** 2, dist.Normal(0.1, 0.04)
    precision = 1 / variance + 1 / 0.04**2
    result = sp.fit(mean(prior), {"x": x}, engine, clusters=clusters)
    centre, error = (x.mean() / variance + 0.1 / 0.04**2) / precision, precision**-0.5
    assert estimate(result).item() == pytest.approx(centre, abs=0.05 * error)
    assert std_error(result).item() == pytest.approx(error, rel=0.02)
    if not isinstance(engine, sp.ScoreMatching):
        profile = sp.profile_intervals(mean(prior), {"x": x}, engine, clusters=clusters)
        ends = [profile["lower"].item(), profile["upper"].item()]
        np.testing.assert_allclose(ends, centre + np.array([-1.96, 1.96]) * error, atol=0.1 * error)


def student(df):
    return stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)


def newey_west(x, lags):
    """statsmodels' variance of a mean, with the share that centring takes put back."""
    fit = sm.OLS(x, np.ones(len(x))).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    return fit.bse.item() ** 2 / (1 - (lags + 1) / len(x))


@pytest.mark.parametrize("lags", [20, "auto"])
def test_a_window_is_statsmodels_with_the_stated_corrections(rng, lags):
    series, biases = [autoregression(rng, 600, 0.6) for _ in range(10)], []
    for x in series:
        result = sp.fit(mean(), {"x": x}, sp.ScoreMatching(), lags=lags, draws=1)
        used = result["fit"]["lags"].item()
        variance = newey_west(x, used)
        biases.append(variance - newey_west(x, used // 2))
        variance += max(biases[-1], 0) * (lags == "auto")
        expected = student(1.5 * 600 / (used + 1)) * np.sqrt(variance)
        assert std_error(result).item() == pytest.approx(expected, rel=1e-6)
    assert max(biases) > 0  # Otherwise the correction for bias would go untested.


def test_automatic_lags_find_the_long_run_variance(rng):
    x = np.array([autoregression(rng, 4000, 0.6) for _ in range(60)])
    fits = sp.fit_many(mean(), {"x": x}, sp.ScoreMatching(), lags="auto")
    variances = (fits["std_error"][:, 0] / student(1.5 * 4000 / (fits["lags"] + 1))) ** 2
    exact = (1 + 0.6) / (1 - 0.6) / 4000
    assert variances.mean() == pytest.approx(exact, abs=3 * variances.std().item() / 60**0.5)


def test_few_clusters_give_the_jackknife_with_students_quantile(rng):
    clusters = np.repeat(np.arange(12), 40)
    x = rng.normal(size=12)[clusters] / 4 + rng.normal(size=480)
    with pytest.warns(sp.FitWarning, match="only 12 clusters"):
        result = sp.fit(mean(), {"x": x}, sp.ScoreMatching(), clusters=clusters)
    changes = np.array([x[clusters != k].mean() for k in range(12)]) - x.mean()
    # The correction is the jackknife's to first order. Without it, the error is 8% smaller.
    expected = student(11) * np.sqrt(changes @ changes)
    assert std_error(result).item() == pytest.approx(expected, rel=0.025)


def test_each_spare_feature_widens_the_error_by_one_part_in_the_clusters(rng):
    # With so many rows, the best combination of the three features is all but the first alone.
    x, clusters = rng.normal(size=20_000), np.arange(20_000) % 10
    with pytest.warns(sp.FitWarning, match="only 10 clusters"):
        one, three = (
            std_error(sp.fit(mean(), {"x": x}, sp.DLE(features), clusters=clusters)).item()
            for features in map(sp.features.polynomial, (1, 3))
        )
    assert three / one == pytest.approx(1 + 2 / 10, rel=0.03)


@pytest.mark.study
@pytest.mark.parametrize("features", [None, sp.features.polynomial(3)], ids=["default", "given"])
def test_bayesian_dle_has_the_error_of_a_clustered_mean(rng, features):
    clusters, x = shared_noise(rng, 300)
    result = sp.fit(mean(), {"x": x}, sp.BayesianDLE(features, 200), clusters=clusters, chains=2)
    # About 800 effective draws give an sd to 2.5%. Spare features change it by a few per cent too.
    assert std_error(result).item() == pytest.approx(error_of_mean(x, clusters), rel=0.1)
    assert result["fit"]["n_clusters"] == 300


def test_dropped_rows_keep_their_places_in_time(rng):
    x = np.repeat(rng.normal(size=300), 2)
    spaced = np.full(len(x) * 2, np.nan)
    spaced[::2] = x
    errors = [std_error(sp.fit(mean(), {"x": v}, lags=1, missing="drop")) for v in (spaced, x)]
    assert errors[0].item() == pytest.approx(x.std() / np.sqrt(600), rel=0.02)
    assert errors[1] > 1.1 * errors[0]


@pytest.mark.slow
def test_imputed_and_sparse_fits_allow_for_clusters(rng):
    @sp.model
    def items():
        x = sp.observed("x", support=sp.constraints.boolean)
        sp.factor("items", x @ sp.param("ease", shape=x.shape))

    x = (rng.random((200, 6)) < [0.5, 0.5, 0.5, 0.5, 0.8, 0.2]).astype(float)
    gappy = np.where(rng.random(x.shape) < 0.1, np.nan, x)
    copies = np.tile(np.arange(200), 12)  # Copies of a row add nothing to it.
    once = sp.fit(items, {"x": gappy}, missing="impute")
    again = sp.fit(items, {"x": gappy[copies]}, missing="impute", clusters=copies)
    np.testing.assert_allclose(std_error(again), std_error(once), rtol=0.03)
    chosen = sp.fit(items, {"x": x[copies]}, sp.SparseDLE("ease"), clusters=copies)
    assert chosen["fit"]["selected"].values.tolist() == [False] * 4 + [True] * 2


@pytest.mark.slow
@pytest.mark.parametrize("features", [None, sp.features.polynomial(4)], ids=["default", "given"])
def test_the_test_of_fit_is_calibrated_and_has_power(rng, features):
    clusters = np.repeat(np.arange(30), 10)
    x = (rng.normal(size=(300, 30))[:, clusters] + rng.normal(size=(300, 300))) / np.sqrt(2)
    fits = sp.fit_many(mean(), {"x": x}, sp.DLE(features), clusters=clusters)
    # Each bound is three Monte Carlo errors from the nominal rate.
    assert (fits["gof_pvalue"] < 0.05).mean() < 0.09
    assert 0.91 < (abs(fits["estimate"]) < 1.96 * fits["std_error"]).mean() < 0.99
    wrong = sp.fit_many(mean(), {"x": 1.6 * x[:40]}, sp.DLE(features), clusters=clusters)
    assert (wrong["gof_pvalue"] < 0.05).mean() > 0.5


def test_few_clusters_get_a_warning(rng):
    clusters, x = shared_noise(rng, 8)
    with pytest.warns(sp.FitWarning, match="only 8 clusters"):
        sp.fit(mean(), {"x": x}, clusters=clusters)
    with pytest.warns(sp.FitWarning, match="so few independent stretches"):
        sp.fit(mean(), {"x": x}, lags=len(x) // 3)


def test_a_parameter_of_one_cluster_keeps_a_standard_error(rng):
    data, clusters = clustered(rng, "poisson", 40)
    data["z"][:, 2] = clusters == np.bincount(clusters).argmax()
    with pytest.warns(sp.FitWarning, match=r"'beta\[2\]' rests on 4 clusters or fewer"):
        result = sp.fit(glm("poisson"), data, clusters=clusters)
    own = sm.GLM(data["y"], data["z"], FAMILIES["poisson"]).fit(cov_type="HC0").bse[2]
    assert std_error(result)[2] > 0.9 * own


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clusters": np.arange(5)}, "there are 40 rows"),
        ({"clusters": "ward"}, "no variable 'ward'"),
        ({"clusters": ["a", None] * 20}, "label is missing in 20 rows"),
        ({"clusters": np.zeros(40)}, "one cluster"),
        ({"clusters": np.arange(40), "lags": 1}, "Both"),
        ({"lags": -1}, "whole number"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": "all"}, "whole number"),
        ({"lags": 20}, "only 40 rows"),
        ({"lags": 1, "weights": np.ones(40)}, "no frequency"),
        ({"lags": 1, "engine": sp.NUTS()}, "likelihood for all the rows"),
        ({"clusters": np.arange(40) % 20, "engine": sp.NUTS()}, "likelihood for all the rows"),
    ],
)
def test_bad_arguments_are_refused(rng, arguments, message):
    with pytest.raises((sp.DataError, sp.ModelError), match=message):
        sp.fit(mean(), {"x": rng.normal(size=40)}, **arguments)
