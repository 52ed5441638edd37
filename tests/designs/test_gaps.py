"""Missing values: refused, dropped or imputed."""

from pathlib import Path

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import steinppl as sp
from gallery.benchmarks import surveys
from tests.helpers import POSITIVE, density, estimate, mean, regression, regression_data, std_error

X = [0.5, None, 2.0, -1.0, 0.3, None, 1.2, 0.1, 0.9, 1.5]
NUMBERS = np.array(X, float)


def counts(result):
    return [result["fit"][name].item() for name in ("n_obs", "n_missing", "n_dropped", "n_imputed")]


@pytest.mark.parametrize(
    "values",
    [
        X,
        NUMBERS,
        pd.array(X, "Float64"),
        pd.Series([pd.NA if x is None else x for x in X], dtype=object),
        pl.Series(X),
        np.ma.masked_equal(np.nan_to_num(NUMBERS, nan=99), 99),
    ],
    ids=["None", "NaN", "nullable", "NA", "null", "masked"],
)
def test_every_kind_of_gap_is_refused_or_dropped(values):
    with pytest.raises(sp.DataError, match=r'missing="drop".*missing="impute"'):
        sp.fit(mean, {"x": values})
    for missing in ("drop", "impute"):  # A row with nothing seen has nothing to keep.
        result = sp.fit(mean, {"x": values}, missing=missing)
        assert estimate(result) == pytest.approx(np.nanmean(NUMBERS), abs=1e-3)
        assert counts(result) == [8, 2, 2, 0]
        assert result["observed_data"]["obs"].values.tolist() == [0, 2, 3, 4, 6, 7, 8, 9]
        assert "Missing: 2 cells; 2 rows dropped." in str(sp.summary(result))


@pytest.mark.parametrize("engine", [sp.DLE(), sp.ScoreMatching(), sp.MLE()], ids=repr)
def test_dropping_is_fitting_the_complete_rows(engine, rng):
    data, weights = regression_data(rng), rng.integers(1, 4, 200)
    data["y"][:5], data["z"][3:9, 1] = np.nan, np.nan
    data["y"] = pd.Series(data["y"], [f"case {k}" for k in range(200)])
    result = sp.fit(regression, data, engine, weights=weights, missing="drop")
    complete = sp.fit(regression, {k: v[9:] for k, v in data.items()}, engine, weights=weights[9:])
    for name in ("posterior", "observed_data", "constant_data"):
        assert result[name].equals(complete[name])
    assert counts(result)[1:3] == [weights[:5].sum() + weights[3:9].sum(), weights[:9].sum()]


def test_messages_count_rows_as_the_data_do():
    with pytest.raises(sp.DataError, match=r"outside its support in 1 row \(row 3,"):
        sp.fit(density(lambda x, t: -t * x, POSITIVE), NUMBERS, missing="drop")
    with pytest.raises(sp.ModelError, match=r"NaN in 1 row \(row 3,"):
        sp.fit(density(lambda x, t: t * jnp.log(x) - x**2), NUMBERS, missing="drop")


def test_summed_gaps_give_the_mle_of_what_is_seen(rng):
    model, data, _, mle = surveys.ising_case(rng)
    result, gaps = sp.fit(model, data, missing="impute"), np.isnan(data["x"])
    np.testing.assert_allclose(estimate(result), mle, atol=1e-4)
    assert counts(result) == [600, gaps.sum(), 0, gaps.any(1).sum()]


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.6, 0.995])
def test_a_gaussian_mean_has_its_closed_form_error(correlation, rng):
    covariance = np.eye(4) * (1 - correlation) + correlation
    covariance[0, 1:] = covariance[1:, 0] = 0.5
    x = rng.multivariate_normal(np.zeros(4), covariance, 400)
    x[x[:, 0] > 0.2, 1:] = np.nan  # Three tied values are missing together, and not by chance.
    precision, whole = np.linalg.inv(covariance), ~np.isnan(x[:, 1])
    model = density(lambda x, mu: -(x - mu) @ precision @ (x - mu) / 2, shape=4)
    result, first = sp.fit(model, x, missing="impute"), np.eye(4)[0]
    variance = np.linalg.inv(whole.sum() * precision + np.sum(~whole) * np.diag(first))
    exact = variance @ (precision @ x[whole].sum(0) + first * x[~whole, 0].sum())
    errors = np.sqrt(np.diag(variance))
    np.testing.assert_allclose(estimate(result), exact, atol=errors.min() / 2)
    np.testing.assert_allclose(std_error(result), errors, rtol=0.1)


def maximise(log_likelihood, start):
    """The maximum, with its standard errors from second differences."""
    found = optimize.minimize(lambda t: -log_likelihood(t), start, method="Nelder-Mead").x
    steps = 1e-3 * np.eye(len(start))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * log_likelihood(found + s * a + t * b) for s, t in signs) for a in steps]
        for b in steps
    ]
    return found, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / -4e-6)))


def dirichlet(rng):
    x = rng.dirichlet([2, 3, 1.5, 4], 400)
    some = x[:, 0] > 0.2
    x[some, 1:3], x[~some & (rng.random(400) < 0.2), 3] = np.nan, np.nan
    whole = np.nan_to_num(x[~some], nan=0.0)
    whole[:, 3] = 1 - whole[:, :3].sum(1)
    merged = np.c_[x[some][:, [0, 3]], 1 - np.nansum(x[some], 1)]

    def log_likelihood(a):
        parts = (whole, a), (merged, [a[0], a[3], a[1] + a[2]])
        return sum(stats.dirichlet.logpdf(rows.T, own).sum() for rows, own in parts)

    model = density(lambda x, a: (a - 1) @ jnp.log(x), sp.constraints.simplex, POSITIVE, 4)
    return model, x, log_likelihood, np.full(4, 2.0)


def sphere(rng):
    x = stats.vonmises_fisher(np.array([1, 2, -2]) / 3, 3).rvs(400, rng)
    two, one = x[:, 0] > 0.6, x[:, 0] < 0
    radius, height = np.sqrt(1 - x[two, 0] ** 2), x[one, 2]
    x[two, 1:], x[one, 2] = np.nan, np.nan

    def log_likelihood(t):
        gaps = np.log(special.i0(np.hypot(*t[1:]) * radius)).sum()
        gaps += np.log(np.cosh(t[2] * height)).sum()
        length = np.linalg.norm(t)
        return np.nansum(x * t) + gaps - 400 * np.log(np.sinh(length) / length)

    return (
        density(lambda x, t: t @ x, sp.constraints.sphere, shape=3),
        x,
        log_likelihood,
        [1, 1, -1],
    )


def chain(support, first, second, log_kernel, start):
    """Two values, of which the second depends on the first. It is missing if the first is high."""

    def case(rng):
        x = first(start).rvs(400, rng)
        y = np.where(x > np.quantile(x, 0.6), np.nan, second(x, start).rvs(random_state=rng))

        def log_likelihood(t):
            pairs = (first(t), x), (second(x, t), y)
            return sum(
                np.nansum((d.logpmf if support.is_discrete else d.logpdf)(v)) for d, v in pairs
            )

        return density(log_kernel, support, shape=2), np.c_[x, y], log_likelihood, start

    return case


SUPPORTS = {
    "simplex": dirichlet,
    "sphere": sphere,
    "positive": chain(
        POSITIVE,
        lambda t: stats.gamma(t[0]),
        lambda x, t: stats.gamma(t[1], scale=x),
        lambda x, t: (
            (t[0] - t[1] - 1) * jnp.log(x[0]) + (t[1] - 1) * jnp.log(x[1]) - x[0] - x[1] / x[0]
        ),
        [4.0, 3.0],
    ),
    "interval": chain(
        sp.constraints.unit_interval,
        lambda t: stats.beta(t[0], 2),
        lambda x, t: stats.beta(t[0] + 0 * x, t[1]),
        lambda x, t: (t[0] - 1) * jnp.log(x).sum() + jnp.array([1, t[1] - 1]) @ jnp.log1p(-x),
        [3.0, 2.0],
    ),
    "circle": chain(
        sp.constraints.circular,
        lambda t: stats.vonmises(t[0]),
        lambda x, t: stats.vonmises(t[1], x),
        lambda x, t: t[0] * jnp.cos(x[0]) + t[1] * jnp.cos(x[1] - x[0]),
        [1.0, 2.0],
    ),
    "counts": chain(
        sp.constraints.nonnegative_integer,
        lambda t: stats.poisson(np.exp(t[0])),
        lambda x, t: stats.poisson(np.exp(t[0] + t[1]) + 0 * x),
        lambda x, t: t[0] * x.sum() + t[1] * x[1] - gammaln(x + 1).sum(),
        [1.0, 2.0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUPPORTS)
def test_drawn_gaps_come_near_the_mle_on_every_support(name, rng):
    model, x, log_likelihood, start = SUPPORTS[name](rng)
    (exact, errors), result = maximise(log_likelihood, start), sp.fit(model, x, missing="impute")
    # With half of the information missing, 64 draws leave an sd of 0.09 standard errors.
    np.testing.assert_array_less(np.abs(estimate(result) - exact), 3 * 0.09 * errors)
    # The model's information and the observed one differ by about 1/√n.
    np.testing.assert_allclose(std_error(result), errors, rtol=1.5 / len(x) ** 0.5)


@pytest.mark.slow
def test_a_missing_class_is_drawn_with_a_missing_number(rng):
    @sp.model
    def classes():
        kind, x = sp.observed("kind", support=sp.categorical("kinds")), sp.observed("x")
        sp.factor("energy", -((x - sp.param("centre", dims="kinds")[kind]) ** 2).sum() / 2)

    kind = rng.integers(3, size=400)
    x = np.array([0.0, 4, -3])[kind, None] + rng.normal(size=(400, 2))
    hidden = x[:, 0] > 1
    hidden &= rng.random(400) < 0.7
    x[hidden, 1] = np.nan

    def log_likelihood(centre):
        each = np.nansum(-((x[..., None] - centre) ** 2) / 2, 1)
        return np.where(hidden, special.logsumexp(each, 1), each[range(400), kind]).sum()

    data = {"kind": np.where(hidden, None, np.array(list("abc"))[kind]), "x": x}
    exact, errors = maximise(log_likelihood, [0.1, 4, -3])
    result = sp.fit(classes, data, missing="impute")
    np.testing.assert_array_less(np.abs(estimate(result) - exact), 0.5 * errors)
    np.testing.assert_allclose(std_error(result), errors, rtol=0.15)


@sp.model
def pair(prior=None):
    x = sp.observed("x") - sp.param("mu", shape=2, prior=prior)
    sp.factor("energy", -x @ x + x[0] * x[1])


@pytest.mark.slow
def test_weights_and_priors_count_as_they_should(rng):
    precision = np.array([[2.0, -1], [-1, 2]])
    x = np.r_[rng.multivariate_normal([0, 0], np.linalg.inv(precision), 90), [[0.3, np.nan]]]
    result = sp.fit(pair(dist.Normal(0, 0.1)), x, weights=[1] * 90 + [200], missing="impute")
    variance = np.linalg.inv(90 * precision + np.diag([200 * 1.5, 0]) + 100 * np.eye(2))
    exact = variance @ (precision @ x[:90].sum(0) + [200 * 1.5 * 0.3, 0])
    np.testing.assert_array_less(np.abs(estimate(result) - exact), np.sqrt(np.diag(variance)) / 2)


def test_a_result_with_gaps_is_saved_and_used(rng, tmp_path):
    x = np.where(rng.random((100, 2)) < [0, 0.2], np.nan, rng.normal(size=(100, 2)))
    sp.fit(pair, x, missing="impute", draws=5).to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(saved["observed_data"]["x"], x)
    assert "Goodness of fit: chi-squared" in str(sp.summary(saved))
    assert f"{np.isnan(x).sum()} rows kept with gaps" in str(sp.summary(saved))
    assert sp.simulate(pair, saved)["x"].notnull().all()
    assert sp.posterior_predictive(pair, saved)["posterior_predictive"]["x"].shape[2:] == x.shape
    assert len(sp.plot_density(pair, saved)) == 2
    plt.close("all")
    with pytest.raises(sp.DataError, match="rows with gaps"):
        sp.log_likelihood(pair, saved)


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_replicates_have_their_own_gaps(missing, rng):
    x = np.where(rng.random((3, 60, 2)) < 0.2, np.nan, rng.normal(size=(3, 60, 2)))
    x[1] = np.nan
    with pytest.warns(sp.FitWarning, match="replicate 1: No row is left"):
        fits = sp.fit_many(pair, x, missing=missing)
    alone = sp.fit(pair, x[2], missing=missing, seed=2)
    np.testing.assert_allclose(fits["estimate"][2], estimate(alone))
    assert fits["n_missing"][2] == np.isnan(x[2]).sum()
    assert fits["converged"].values.tolist() == [True, False, True]


def test_a_gap_in_a_covariate_drops_its_row_with_a_warning(rng):
    data = regression_data(rng)
    data["z"][7, 1] = np.nan
    with pytest.warns(sp.FitWarning, match=r"covariates have gaps \('z\[1\]'\) in 1 row"):
        assert counts(sp.fit(regression, data, missing="impute")) == [199, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("model", [surveys.graphical_model, surveys.ising], ids=["drawn", "summed"])
def test_variables_that_are_never_seen_together_are_refused(model, rng):
    x = rng.normal(size=(400, 3)) + rng.normal(size=(400, 1))
    x = x if model is surveys.graphical_model else (x > 0) * 1.0
    x[:200, 1] = x[200:, 2] = np.nan
    with pytest.raises(sp.FitError, match="never seen in the same row"):
        sp.fit(model, x, missing="impute")


def test_imputed_values_cannot_fill_an_empty_cell(rng):
    x = (rng.random((300, 3)) < 0.4) * 1.0
    x[x[:, 0] == 1, 1] = 0
    x[rng.random(300) < 0.2, 1] = np.nan
    with pytest.raises(sp.FitError, match="no finite estimate"):
        sp.fit(surveys.ising, x, missing="impute")


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        ([[1, np.nan], [2, 1]], {"missing": "mean"}, sp.DataError, '"raise", "drop" or "impute"'),
        ([[1, np.nan], [np.nan, 1]], {"missing": "drop"}, sp.DataError, "No row is left"),
        ([[1, np.nan], [2, np.nan]], {"missing": "impute"}, sp.DataError, r"no value of 'x\[1\]'"),
        ([[1, np.inf], [2, 1]], {"missing": "drop"}, sp.DataError, "infinite"),
        ([[1, np.nan], [2, 1]], {"missing": "impute", "engine": sp.MLE()}, sp.ModelError, "gaps"),
        (
            [[1, np.nan], [2, 1]],
            {"missing": "impute", "engine": sp.DLE(jnp.tanh)},
            sp.ModelError,
            "default features",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(x, options, error, message):
    with pytest.raises(error, match=message):
        sp.fit(pair, x, **options)


def test_a_gap_in_an_index_is_a_gap_like_any_other(rng):
    @sp.model
    def groups():
        centre = sp.param("centre", shape=2)[sp.covariate("group")]
        sp.factor("error", -((sp.observed("y") - centre) ** 2) / 2)

    data = {"group": np.r_[np.nan, [0, 1] * 20], "y": rng.normal(size=41)}
    result = sp.fit(groups, data, missing="drop")
    np.testing.assert_allclose(estimate(result), data["y"][1:].reshape(-1, 2).mean(0), atol=1e-3)


def test_a_file_with_gaps_and_no_test_of_fit_opens():
    saved = az.from_netcdf(Path(__file__).parents[1] / "saved" / "gaps" / "format1-arviz0.nc")
    text, x = str(sp.summary(saved)), saved["observed_data"]["x"].values
    assert "no test was made of these rows with gaps" in text and "within 50 clusters" in text
    assert f"{np.isnan(x).sum()} rows kept with gaps" in text
    assert sp.posterior_predictive(pair, saved)["posterior_predictive"]["x"].shape[2:] == x.shape
