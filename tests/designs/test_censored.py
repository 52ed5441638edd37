"""Censored values, against likelihoods that are written out with SciPy."""

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import steinppl as sp
from tests.helpers import POSITIVE, assert_within, estimate, std_error

COUNTS = sp.constraints.nonnegative_integer


def mle(log_likelihood, start):
    found = optimize.minimize(
        lambda t: -log_likelihood(t).sum(), start, method="Nelder-Mead", tol=1e-7
    )
    hessian = approx_hess(found.x, lambda t: -log_likelihood(t).sum())
    return found.x, np.sqrt(np.diag(np.linalg.inv(hessian)))


def assert_is(fit, exact, errors, near=0.02, alike=0.1):
    assert_within(fit, exact, near, errors)
    assert_allclose(std_error(fit), errors, rtol=alike)


@sp.model
def gamma(support=POSITIVE, **censoring):
    t = sp.observed("t", support=support, censored=sp.censored(**censoring))
    sp.factor("gamma", (sp.param("shape") - 1) * jnp.log(t) - sp.param("rate") * t)


def in_ranges(law, low, high):
    with np.errstate(divide="ignore"):
        return np.where(low == high, law.logpdf(low), np.log(law.sf(low) - law.sf(high)))


@pytest.fixture(scope="module")
def mixed():
    """A quarter each is exact, in an interval, in one from zero, and in one with no end."""
    rng = np.random.default_rng(0)
    t, kind, visit = rng.gamma(2.5, 2, 300), np.arange(300) % 3, rng.uniform(1, 9, 300)
    low = np.choose(kind, [t, np.floor(t / 2) * 2, np.where(t < visit, 0, visit)])
    high = np.choose(kind, [t, low + 2, np.where(t < visit, visit, np.inf)])

    def log_likelihood(theta):
        return in_ranges(stats.gamma(theta[0], scale=1 / theta[1]), low, high)

    data = pd.DataFrame({"t": low, "end": high})
    return data, log_likelihood, sp.fit(gamma(upper="end"), data, draws=100, chains=2)


def test_mixed_ranges_have_their_mle_and_its_profile(mixed):
    data, log_likelihood, fit = mixed
    exact, errors = mle(log_likelihood, [2.5, 0.5])
    assert_is(fit, exact, errors)
    assert_is(sp.fit(gamma(upper="end"), data, sp.MLE()), exact, errors, 0.002, 0.002)
    assert fit["fit"]["n_censored"] == 200 and "Censored: 200" in str(sp.summary(fit))
    shape = sp.profile_intervals(gamma(upper="end"), data)["lower"][0].item()
    best = optimize.minimize_scalar(lambda r: -log_likelihood([shape, r]).sum(), bounds=(0.1, 1))
    assert_allclose(2 * (log_likelihood(exact).sum() + best.fun), 3.84, rtol=0.1)


def test_a_saved_fit_gives_each_row_its_probability_and_reports_the_true_value(mixed, tmp_path):
    _, log_likelihood, fit = mixed
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    model, saved = gamma(upper="end"), az.from_netcdf(str(tmp_path / "fit.nc"))
    draw = [saved["posterior"][name].values[0, 0] for name in ("shape", "rate")]
    found = sp.log_likelihood(model, saved)["log_likelihood"]["t"].values[0, 0]
    assert_allclose(found, log_likelihood(draw), atol=1e-4)
    law = stats.gamma(estimate(fit)[0], scale=1 / estimate(fit)[1])
    survival = sp.predict(model, saved, of=lambda t: t > 6).isel(obs=0)
    assert abs(survival["estimate"] - law.sf(6)) < 0.1 * survival["std_error"]
    low, high = law.cdf(mixed[0].to_numpy().T)
    u = special.ndtr(sp.residuals(model, saved)["t"].values)
    assert ((low - 0.01 < u) & (u < high + 0.01)).all() and stats.kstest(u, "uniform")[1] > 1e-3
    assert sp.log_density(model, {"t": [1.0]}, saved).item() == pytest.approx(-estimate(fit)[1])


@pytest.mark.slow
def test_nuts_has_the_posterior_of_the_ranges(mixed):
    data, log_likelihood, _ = mixed
    nuts = sp.fit(gamma(upper="end"), data, sp.NUTS(warmup=200), draws=500, chains=2)
    assert_is(nuts, *mle(log_likelihood, [2.5, 0.5]), near=0.35, alike=0.2)


def test_the_plot_has_kaplan_and_meiers_curve(rng):
    t, limit = rng.gamma(2.5, 2, 80).round(), rng.integers(2, 12, 80)
    data = {"t": np.minimum(t + 1, limit), "alive": t + 1 > limit}
    (ax,) = sp.plot_density(gamma(right="alive"), sp.fit(gamma(right="alive"), data, draws=1))
    exact = stats.ecdf(stats.CensoredData.right_censored(*data.values())).sf
    x, y = ax.lines[0].get_data()
    assert ax.lines[0].get_label() == "Kaplan–Meier"
    assert_allclose(y[2::2], exact.evaluate(x[2::2]), atol=1e-4)
    plt.close("all")


def test_truncation_by_the_support_and_a_limit_on_each_side(rng):
    law = stats.gamma(2.5, scale=2)
    t = law.ppf(rng.uniform(law.cdf(1), law.cdf(12), 400))
    low, high = np.where(t < 2, 1, t.clip(None, 8)), np.where(t > 8, 12, t.clip(2))

    def log_likelihood(theta):
        law = stats.gamma(theta[0], scale=1 / theta[1])
        return in_ranges(law, low, high) - np.log(law.cdf(12) - law.cdf(1))

    model = gamma(sp.constraints.interval(1, 12), left=2, right=8)
    assert_is(sp.fit(model, {"t": np.where(t < 2, 0, t)}), *mle(log_likelihood, [2.5, 0.5]))


@pytest.mark.parametrize(("mean", "engine"), [(6, sp.DLE()), (900, sp.DLE()), (900, sp.MLE())])
def test_a_top_code_is_that_count_or_more(mean, engine, rng):
    @sp.model
    def counts():
        y = sp.observed("y", support=COUNTS, censored=sp.censored(right=mean))
        sp.factor("poisson", y * sp.param("log_rate") - gammaln(y + 1))

    y = rng.poisson(mean, 200).clip(None, mean)

    def log_likelihood(theta):
        law = stats.poisson(np.exp(theta[0]))
        return np.where(y == mean, law.logsf(mean - 1), law.logpmf(y))

    assert_is(sp.fit(counts, y, engine), *mle(log_likelihood, [np.log(mean)]), near=0.1)


@sp.model
def through_numpyro(form):
    base = dist.Exponential(sp.param("rate", support=POSITIVE))
    low, high = sp.covariate("early"), sp.covariate("late")
    if form == "pair":
        value = sp.observed("both", support=POSITIVE)
    else:
        read = sp.observed if form == "two observed" else sp.covariate
        value = jnp.stack([sp.observed("t", support=POSITIVE), read("end")])
    numpyro.sample("seen", dist.IntervalCensoredDistribution(base, low, high), obs=value)


@pytest.mark.parametrize("form", ["pair", "two observed", "covariate"])
def test_numpyros_intervals_are_read_as_it_reads_them(form, mixed):
    low, high = mixed[0].to_numpy().T
    data = dict(mixed[0], both=np.c_[low, high], early=low == 0, late=high == np.inf)
    fit = sp.fit(through_numpyro(form), data, draws=2, chains=1)
    assert_is(
        fit, *mle(lambda t: in_ranges(stats.expon(scale=1 / t[0]), low, high), [0.2]), alike=0.4
    )
    found = sp.log_likelihood(through_numpyro(form), fit)["log_likelihood"].to_dataarray()[0, 0, 0]
    rate = fit["posterior"]["rate"].values[0, 0]
    assert_allclose(found, in_ranges(stats.expon(scale=1 / rate), low, high), atol=1e-4)


@pytest.mark.parametrize("side", ["Left", "Right"])
def test_numpyros_censored_counts_leave_out_their_lower_end(side, rng):
    @sp.model
    def counts():
        base = dist.Poisson(sp.param("rate", support=POSITIVE))
        law = getattr(dist, f"{side}CensoredDistribution")(base, sp.covariate("flag"))
        numpyro.sample("y", law, obs=sp.observed("y", support=COUNTS))

    y = rng.poisson(4, 200)
    flag = y > 4 if side == "Right" else y <= 4

    def log_likelihood(theta):
        law = stats.poisson(theta[0])
        return np.where(flag, law.logsf(4) if side == "Right" else law.logcdf(4), law.logpmf(y))

    fit = sp.fit(counts, {"y": np.where(flag, 4, y), "flag": flag})
    assert_is(fit, *mle(log_likelihood, [4.0]))
    assert fit["fit"]["gof_pvalue"] > 1e-3  # The flag is no covariate of the true value.


@pytest.mark.slow
@pytest.mark.parametrize("engine", [sp.DLE(), sp.MLE()])
def test_entries_under_their_limits(engine, rng):
    @sp.model
    def assays():
        limits = pd.Series({"b": 0.2, "a": -0.3})
        a, b = sp.observed("x", censored=sp.censored(left=limits)) - sp.param("mu")
        sp.factor("pair", sp.param("link") * a * b - (a**2 + b**2) / 2)

    x = rng.multivariate_normal([0, 0], np.linalg.inv([[1, -0.5], [-0.5, 1]]), 300)
    low, x = x <= [-0.3, 0.2], np.maximum(x, [-0.3, 0.2])

    def log_likelihood(theta):
        (a, b), link, sd = (x - theta[0]).T, theta[1], (1 - theta[1] ** 2) ** -0.5
        nodes, weights = np.polynomial.legendre.leggauss(40)
        below = -0.3 - theta[0] - 5 * (nodes + 1)
        both = 5 * weights @ (stats.norm.pdf(below, 0, sd) * special.ndtr(b.min() - link * below))
        first, second = np.where(low[:, 0], [b, a], [a, b])
        last = np.where(
            low.any(1),
            special.log_ndtr(second - link * first),
            stats.norm.logpdf(second - link * first),
        )
        return np.where(low.all(1), np.log(both), stats.norm.logpdf(first, 0, sd) + last)

    fit = sp.fit(assays, {"x": pd.DataFrame(x, columns=["a", "b"])}, engine)
    assert_is(fit, *mle(log_likelihood, [0, 0.5]), near=0.25 if engine == sp.DLE() else 0.02)


def test_copies_in_clusters_and_dropped_rows_change_nothing(mixed):
    data, _, fit = mixed
    copies = pd.concat([data, data, data[:5] * np.nan]).reset_index()
    found = sp.fit(gamma(upper="end"), copies, clusters="index", missing="drop")
    assert_is(found, estimate(fit), std_error(fit), alike=0.2)
    assert found["fit"]["n_dropped"] == 5 and found["fit"]["n_censored"] == 400


@sp.model
def tobit(formula):
    error = sp.observed("y", censored=sp.censored(left=0)) - sp.linear("beta", formula)
    sp.factor("normal", -((error / sp.param("sigma", support=POSITIVE)) ** 2) / 2)


@pytest.mark.slow
def test_random_intercepts_are_integrated_out_of_a_tobit(rng):
    group = np.arange(320) // 8
    y = np.maximum(0.3 + rng.normal(0, 0.8, 40)[group] + rng.normal(size=320), 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_likelihood(theta):
        law = stats.norm(theta[0] + theta[1] * nodes[:, None], theta[2])
        rows = np.where(y > 0, law.logpdf(y), law.logcdf(0)).reshape(60, 40, 8).sum(2)
        return special.logsumexp(rows, 0, weights[:, None])

    exact, errors = mle(log_likelihood, [0.3, 0.8, 1])
    fit = sp.fit(tobit("(1 | g)"), {"y": y, "g": group}, draws=100)["fit"]
    fit = fit.sel(parameter=["beta[Intercept]", "beta_g_sd", "sigma"])
    assert_is({"fit": fit}, exact, errors, near=0.15)


def test_a_group_that_is_all_censored_has_no_estimate(rng):
    arm = np.arange(60) < 10
    with pytest.raises(sp.FitError, match=r"no finite estimate of 'beta\[arm\]'"):
        sp.fit(tobit("arm"), {"y": np.where(arm, 0, rng.normal(1, 1, 60).clip(0)), "arm": arm})


@pytest.mark.parametrize(
    ("censoring", "columns", "message"),
    [
        ({"upper": "u"}, {"u": [1, 2, 2, 5]}, r"upper end below its lower one in 1 row \(row 2"),
        ({"right": "s"}, {"s": [1, 2, 1, 2]}, r"not boolean in 2 rows \(rows 1, 3.*Found: 2"),
        ({"left": "s"}, {"s": [1, 0, 0, 0], "t": [None, 1, 2, 3]}, "limit as its value"),
        ({"right": "s"}, {"s": list("abab")}, "holds labels"),
        ({"right": "s"}, {"s": [True, None, False, False]}, r"no flag .* \(row 1"),
        ({"right": "s"}, {"s": [True] * 4}, "every row censored on the right"),
        ({"left": 4}, {}, "every row censored on the left"),
        ({"left": "s", "right": 3}, {"s": [0, 0, 0, 1]}, r"both sides in 1 row \(row 3"),
        ({"left": 0}, {"t": [0, 1, 2, 3]}, r"no probability in 1 row \(row 0"),
    ],
)
def test_bad_input_is_refused_by_row(censoring, columns, message):
    with pytest.raises(sp.DataError, match=message):
        sp.fit(gamma(**censoring), {"t": [1, 2, 3, 4]} | columns)


@pytest.mark.parametrize(
    "engine", [sp.DLE(jnp.log), sp.ScoreMatching(), sp.BayesianDLE(), sp.NCE()]
)
def test_an_engine_that_needs_exact_values_refuses(engine, mixed):
    with pytest.raises(sp.ModelError, match="cannot use censored values"):
        sp.fit(gamma(upper="end"), mixed[0], engine)


@pytest.mark.slow
def test_the_test_of_fit_holds_its_size_when_no_value_is_exact(rng):
    """With the rows' own variance alone, it rejects a fifth of such sets."""

    @sp.model
    def normal():
        error = sp.observed("x", censored=sp.censored(upper="u")) - sp.param("mu")
        sp.factor("normal", -((error / sp.param("sd", support=POSITIVE)) ** 2) / 2)

    x, visit = rng.normal(size=(2, 60, 200))
    data = {"x": np.where(x < visit, -np.inf, visit), "u": np.where(x < visit, visit, np.inf)}
    assert (sp.fit_many(normal, data)["gof_pvalue"] < 0.05).sum() <= stats.binom.isf(0.01, 60, 0.05)


@pytest.mark.slow
def test_late_entry_truncates_each_row(rng):
    @sp.model
    def model():
        after = sp.constraints.greater_than(sp.covariate("entry"))
        age = sp.observed("age", support=after, censored=sp.censored(right="alive"))
        shape, scale = (sp.param(name, support=POSITIVE) for name in ("shape", "scale"))
        sp.factor("weibull", (shape - 1) * jnp.log(age) - (age / scale) ** shape)

    entry = rng.uniform(40, 70, 200)
    true, end = 80 * ((entry / 80) ** 8 + rng.exponential(size=200)) ** (1 / 8), entry + 20
    age, alive = np.minimum(true, end), true > end

    def log_likelihood(theta):
        law = stats.weibull_min(theta[0], scale=theta[1])
        return np.where(alive, law.logsf(age), law.logpdf(age)) - law.logsf(entry)

    fit = sp.fit(model, {"age": age, "entry": entry, "alive": alive}, sp.MLE())
    assert_is(fit, *mle(log_likelihood, [8, 80]))


def test_how_a_range_is_written_changes_nothing(mixed):
    data, _, fit = mixed
    rounded = data.assign(end=np.nextafter(data.end, np.inf))
    for model, rows in (gamma(upper="end"), rounded), (gamma(upper="end", left=0), data):
        assert_allclose(estimate(sp.fit(model, rows)), estimate(fit), rtol=1e-4)
    exact = data.t[::3].clip(None, 6.7)
    for limit, kind in (6.7, "f4"), (np.float32(6.7), "f8"):
        found = sp.fit(gamma(right=limit), {"t": exact.astype(kind)})
        assert found["fit"]["n_censored"] == np.sum(exact == 6.7)


def test_one_censored_row_leaves_the_errors_robust(rng):
    y = rng.standard_t(3, 400) + 50
    first, second = (sp.fit(tobit("1"), {"y": np.r_[y, last]}) for last in (0.01, 0))
    assert_allclose(std_error(second), std_error(first), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_heavy_censoring_far_from_unit_scale(seed):
    @sp.model
    def weibull():
        t = sp.observed("t", support=POSITIVE, censored=sp.censored(right="alive"))
        shape, scale = (sp.param(name, support=POSITIVE) for name in ("shape", "scale"))
        sp.factor("weibull", (shape - 1) * jnp.log(t) - (t / scale) ** shape)

    rng = np.random.default_rng(seed)
    t, end = 100 * rng.weibull(1.5, 300), rng.uniform(0, 90, 300)
    low, high = np.minimum(t, end), np.where(t > end, np.inf, t)
    exact = mle(lambda p: in_ranges(stats.weibull_min(p[0], scale=p[1]), low, high), [1.5, 100])
    assert_is(sp.fit(weibull, {"t": low, "alive": t > end}), *exact, near=0.05, alike=0.2)


def test_a_censored_mixture_weighs_modes_that_are_far_apart(rng):
    @sp.model
    def mixture():
        x = sp.observed("x", censored=sp.censored(right=400.3))
        sp.factor("modes", jnp.logaddexp(-(x**2) / 2, sp.param("odds") - (x - 400) ** 2 / 2))

    far = rng.random(500) < 0.4
    found = sp.fit(mixture, np.minimum(rng.normal(400 * far), 400.3))["fit"]
    assert found["estimate"].item() == pytest.approx(np.log(far.sum() / (~far).sum()), abs=1e-3)
