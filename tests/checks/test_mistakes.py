"""Ordinary mistakes and awkward models, each of which could give a plausible wrong number."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats

import steinppl as sp
from steinppl import constraints
from tests.helpers import (
    POSITIVE,
    assert_within,
    density,
    estimate,
    identity,
    mean,
    regression,
    regression_data,
)


@sp.model
def two_modes(gap):
    x, share = sp.observed("x"), sp.param("share", support=constraints.unit_interval)
    lower, upper = jnp.log(share) - x**2 / 2, jnp.log1p(-share) - (x - gap) ** 2 / 2
    sp.factor("f", jnp.logaddexp(lower, upper))


@sp.model
def inflated():
    y = sp.observed("y", support=constraints.nonnegative_integer)
    share = sp.param("share", support=constraints.unit_interval)
    rate = sp.param("rate", support=POSITIVE)
    poisson = jnp.log1p(-share) + y * jnp.log(rate) - rate - gammaln(y + 1)
    sp.factor("f", jnp.where(y == 0, jnp.logaddexp(jnp.log(share), poisson), poisson))


@pytest.mark.parametrize("gap", [50.0, 1000.0])
@pytest.mark.slow
def test_a_distant_mode_is_drawn_and_integrated(gap):
    model = two_modes(np.array(gap))
    rows = sp.simulate(model, {"share": 0.3}, 2000)
    lower = int((rows["x"] < gap / 2).sum())
    assert stats.binomtest(lower, 2000, 0.3).pvalue > 1e-4
    assert_allclose(estimate(sp.fit(model, rows, sp.MLE())), lower / 2000, rtol=1e-4)
    assert_allclose(estimate(sp.fit(model, rows)), lower / 2000, rtol=1e-3)


@pytest.mark.parametrize("rate", [12.0, 100.0])
@pytest.mark.slow
def test_a_spike_at_zero_is_drawn_and_summed(rate):
    y = sp.simulate(inflated, {"share": 0.3, "rate": rate}, 1000)["y"].values
    assert stats.binomtest(int((y == 0).sum()), 1000, 0.3).pvalue > 1e-4
    best = optimize.brentq(lambda r: r / -np.expm1(-r) - y[y > 0].mean(), 1, 200)
    assert_allclose(estimate(sp.fit(inflated, y, sp.MLE())), [1 - y.mean() / best, best], rtol=1e-4)


def test_the_weight_of_a_mode_across_an_empty_valley_is_doubted(rng):
    x = rng.normal(10.0 * (rng.random(500) > 0.3))
    model = density(lambda x, theta: jnp.logaddexp(-(x**2) / 2, -((x - theta) ** 2) / 2 - 5))
    with pytest.warns(sp.FitWarning, match="lower of two modes"):
        sp.fit(model, x, sp.ScoreMatching())
    right = density(lambda x, theta: jnp.logaddexp(-(x**2) / 2, -((x - theta) ** 2) / 2 + 0.85))
    assert_within(sp.fit(right, x), 10, 4, 350**-0.5)


@pytest.mark.slow
def test_ordered_means_start_at_the_data(rng):
    @sp.model
    def model():
        x, means = sp.observed("x"), sp.param("means", shape=2, support=constraints.ordered_vector)
        sp.factor("f", jnp.logaddexp(*(-((x - means) ** 2) / 50)))

    fits = sp.fit_many(model, rng.normal(rng.choice([50, 65], (10, 500)), 5))
    assert (abs(fits["estimate"] - [50, 65]) < 4 * fits["std_error"]).all()


@pytest.mark.slow
def test_a_prior_beyond_the_data_is_doubted_and_nuts_follows_it(rng):
    x, model = rng.normal(size=20), mean(dist.Normal(5, 0.1))
    with pytest.warns(sp.FitWarning, match="standard errors then collapse"):
        sp.fit(model, x, sp.DLE(identity))
    assert_within(sp.fit(model, x, sp.NUTS()), (500 + x.sum()) / 120, 0.15, 120**-0.5)


def test_a_rare_level_is_doubted(rng):
    data = regression_data(rng)
    data["z"][:, 1] = np.arange(200) < 2
    with pytest.warns(sp.FitWarning, match=r"2 rows \(rows 0, 1"):
        sp.fit(regression, data, sp.DLE(sp.features.sufficient()))


def test_an_index_past_the_end_is_refused(rng):
    @sp.model
    def model():
        effect = sp.param("effect", shape=3)[sp.covariate("group")]
        sp.factor("f", -((sp.observed("y") - effect) ** 2) / 2)

    with pytest.raises(sp.DataError, match=r"'group'.*past its end"):
        sp.fit(model, {"y": rng.normal(size=90), "group": 1 + np.arange(90) % 3})


def test_labels_in_another_order_are_refused(rng):
    data = regression_data(rng)
    cases = np.arange(200) + 1000
    y, z = pd.Series(data["y"], cases), pd.DataFrame(data["z"], cases, ["one", "age"])
    engine = sp.DLE(sp.features.sufficient())
    result = sp.fit(regression, {"y": y, "z": z}, engine)
    for call in (
        lambda: sp.fit(regression, {"y": y.sort_values(), "z": z}),
        lambda: sp.fit(regression, {"y": y, "z": z}, weights=y.sort_values() * 0 + 1),
        lambda: sp.fit(regression, {"y": y, "z": z}, coords={"predictor": ["age", "one"]}),
        lambda: sp.log_density(regression, {"y": y, "z": z[["age", "one"]]}, result),
    ):
        with pytest.raises(sp.DataError, match="different orders"):
            call()


def test_shapes_that_the_model_cannot_use_are_shown(rng):
    data = regression_data(rng)
    with pytest.raises(sp.ModelError, match=r"z @ beta.*shapes y \(\), z \(\)"):
        sp.fit(regression, {"y": data["y"], "z": data["y"]})
    with pytest.raises(sp.DataError, match="replicate × row"):
        sp.fit_many(regression, {"y": np.tile(data["y"], (3, 1)), "z": data["z"]})


def test_a_censored_model_is_refused(rng):
    def tobit(x, theta):
        return jnp.where(x > 0, dist.Normal(theta).log_prob(x), jnp.log(dist.Normal(theta).cdf(0)))

    with pytest.raises(sp.ModelError, match="censored"):
        sp.fit(density(tobit, POSITIVE), rng.normal(1, size=300).clip(0), sp.DLE(identity))


def test_a_very_heavy_tail_is_not_taken_for_an_improper_one(rng):
    model = density(lambda x, theta: -0.75 * jnp.log1p(2 * (x - theta) ** 2))
    # Each row of a t has the information (ν + 1) / (ν + 3) about its location.
    assert_within(sp.fit(model, rng.standard_t(0.5, 1000)), 0, 4, (1000 * 3 / 7) ** -0.5)
