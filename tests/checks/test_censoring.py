"""Censoring that is written by hand is said to be read as a density, and look-alikes are not."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import steinppl as sp
from tests.helpers import POSITIVE, estimate


@sp.model
def lifetimes(*factors, support=POSITIVE):
    t, censored = sp.observed("t", support=support), sp.covariate("censored") > 0
    scale = sp.param("scale", support=POSITIVE)
    for index, factor in enumerate(factors):
        sp.factor(f"term{index}", factor(t, censored, scale))


def weibull(t, censored, scale):
    return jnp.where(censored, -((t / scale) ** 2), dist.Weibull(scale, 2.0).log_prob(t))


BY_HAND = {
    "survival": lifetimes(weibull),
    "hazard": lifetimes(lambda t, c, s: ~c * -jnp.log(s), lambda t, c, s: -t / s),
    "left": lifetimes(lambda t, c, s: jnp.where(c, jnp.log1p(-jnp.exp(-t / s)), -t / s)),
    "tobit": lifetimes(
        lambda t, c, s: jnp.where(c, norm.logsf(t, 0, s), norm.logpdf(t, 0, s)),
        support=sp.constraints.real,
    ),
    "interval": lifetimes(
        lambda t, c, s: jnp.log(jnp.exp(-t / 200 / s) * (c + ~c / s) - c * jnp.exp(-1 / s))
    ),
    "bounded": lifetimes(weibull, support=sp.constraints.interval(0, 200)),
    "penalised": lifetimes(weibull, lambda t, c, s: -(jnp.log(s) ** 2) / 100 - 1),
    "limit": lifetimes(lambda t, c, s: jnp.where(t >= 150, -t / s, -t / s - jnp.log(2 + s))),
}


@pytest.fixture
def data(rng):
    t = 100 * rng.weibull(2, 200)
    return {"t": np.minimum(t, 150), "censored": t > 150}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_probability_in_a_factor_is_said_before_any_search(name, data):
    with pytest.raises(sp.FitWarning, match="censored"):
        sp.fit(BY_HAND[name], data)


def test_it_is_seen_beside_another_variable(data, rng):
    @sp.model
    def joint():
        lifetimes(weibull)
        sp.factor("marker", -((sp.observed("marker") - sp.param("mu")) ** 2) / 2)

    with pytest.raises(sp.FitWarning, match="'t' is a survival function"):
        sp.fit(joint, data | {"marker": rng.normal(size=200)}, sp.MLE())


@pytest.mark.parametrize("kind", [dist.RightCensoredDistribution, dist.LeftCensoredDistribution])
def test_numpyros_censored_distributions_of_a_function_are_said(kind, data):
    @sp.model
    def model():
        base = dist.Weibull(sp.param("scale", support=POSITIVE), 2.0)
        t = sp.observed("t", support=POSITIVE)
        numpyro.sample("t", kind(base, sp.covariate("censored")), obs=t / 7)

    with pytest.raises(sp.FitWarning, match="'t' has a censored distribution"):
        sp.fit(model, data)


def test_discrete_survival_is_seen(rng):
    days, limit = rng.geometric(0.2, 200), rng.integers(1, 12, 200)
    model = lifetimes(
        lambda t, c, s: (t - ~c) * jnp.log(s) - t * jnp.log1p(s),
        support=sp.constraints.positive_integer,
    )
    with pytest.raises(sp.FitWarning, match="'t' is a survival function"):
        sp.fit(model, {"t": np.minimum(days, limit), "censored": days > limit})


def test_current_status_data_are_seen(rng):
    model = lifetimes(lambda t, c, s: jnp.where(c, -t / s, jnp.log(-jnp.expm1(-t / s))))
    t = rng.uniform(0.1, 3, 200)
    with pytest.raises(sp.FitWarning, match="'t' is a survival function"):
        sp.fit(model, {"t": t, "censored": rng.exponential(size=200) > t})


def test_waits_for_one_event_or_for_two_are_not_doubted(rng):
    """The first have a density that is a survival function, and the second have not."""
    two = np.arange(200) % 2
    t = rng.gamma(1 + two)
    fit = sp.fit(lifetimes(lambda t, c, s: c * jnp.log(t) - t / s), {"t": t, "censored": two})
    np.testing.assert_allclose(estimate(fit), t.sum() / (1 + two).sum(), rtol=1e-3)


def test_an_exponential_regression_is_not_doubted(rng):
    """Its density is a survival function too, but on every row."""
    group = np.arange(200) % 2
    t = rng.exponential(1 + group)
    fit = sp.fit(lifetimes(lambda t, c, s: -t / (s * (1 + c))), {"t": t, "censored": group})
    np.testing.assert_allclose(estimate(fit), np.mean(t / (1 + group)), rtol=1e-3)


def test_each_replicate_is_judged_by_its_own_rows(data, rng):
    whole = {"t": 100 * rng.weibull(2, 200), "censored": np.zeros(200, bool)}
    both = {name: np.stack([whole[name], data[name]]) for name in data}
    with pytest.warns(sp.FitWarning, match="replicate 1"):
        first, second = sp.fit_many(BY_HAND["survival"], both)["verdict"].values
    assert first == "" and "survival function" in second


def test_it_is_seen_in_the_last_column_of_a_wide_row(rng):
    @sp.model
    def assays():
        x, low = sp.observed("x"), sp.covariate("low") > 0
        x = x - sp.param("mu")
        sp.factor("seen", norm.logpdf(x[:-1]))
        sp.factor("last", jnp.where(low, norm.logcdf(x[-1]), norm.logpdf(x[-1])))

    x = rng.normal(size=(200, 12))
    with pytest.raises(sp.FitWarning, match=r"'x\[11\]' is a survival function"):
        sp.fit(assays, {"x": np.c_[x[:, :-1], x[:, -1].clip(-0.5)], "low": x[:, -1] < -0.5})


def test_extra_zeros_in_one_group_are_not_doubted(rng):
    """In the other group the density of a zero is one, whatever the parameters are."""

    @sp.model
    def inflated():
        y = sp.observed("y", support=sp.constraints.nonnegative_integer)
        sp.factor("poisson", -sp.param("rarity") * y - gammaln(y + 1))
        sp.factor("zeros", sp.param("extra") * sp.covariate("group") * (y == 0))

    group = np.arange(400) % 2
    y = rng.poisson(2, 400) * (rng.random(400) > 0.3 * group)
    rarity, extra = estimate(sp.fit(inflated, {"y": y, "group": group}))
    zeros = np.mean(y[group == 1] == 0)  # The MLE fits that share exactly.
    np.testing.assert_allclose(np.exp(extra) / np.expm1(np.exp(-rarity)), zeros / (1 - zeros), 1e-3)
