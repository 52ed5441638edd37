"""Fits that would converge to a plausible wrong number. Any warning not expected fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import steinppl as sp
from gallery.benchmarks import accuracy, families
from gallery.paper import models
from tests.helpers import POSITIVE, assert_within, density, identity, mean

LAPLACE = density(lambda x, theta: -jnp.abs(x) / theta, theta=POSITIVE)


def hinge(x):
    return jnp.stack([x, jax.nn.relu(x - 0.3)])


def step(x):
    return jnp.stack([x, jnp.where(x > 1, 1.0, 0.0) + x**2])


def folded(x):
    return jnp.stack([x, x**2 + 0.1 * jnp.abs(x)])


@pytest.mark.parametrize(("feature", "fault"), [(hinge, "kink"), (step, "jump"), (folded, "kink")])
def test_a_rough_feature_is_named(feature, fault, rng):
    with pytest.raises(sp.ModelError, match=rf"'{feature.__name__}\[1\]' has a {fault}"):
        sp.fit(mean, rng.normal(size=300), sp.DLE(feature))


def test_smooth_features_with_abs_inside_pass(rng):
    def features(x):
        by_hand = jnp.maximum(3 * x, 0) + jnp.log1p(jnp.exp(-jnp.abs(3 * x)))
        return [x, jax.nn.softplus(x), by_hand, jnp.abs(x) ** 3]

    assert_within(sp.fit(mean, rng.normal(size=1000), sp.DLE(features)), 0, 4)


def test_a_laplace_scale_comes_out_right(rng):
    x = rng.laplace(0, 2, 1000)
    assert_within(sp.fit(LAPLACE, x), np.abs(x).mean(), 0.05)
    for engine in (sp.DLE(sp.features.sufficient()), sp.ScoreMatching()):
        with pytest.raises(sp.ModelError, match="kink"):
            sp.fit(LAPLACE, x, engine)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, theta: -jnp.abs(x - theta), "kink whose place depends on 'theta'"),
        (lambda x, theta: -((x - theta) ** 2) / 2 + (x > 0), "has a jump"),
    ],
)
def test_a_density_that_breaks_the_identity_is_refused(function, message, rng):
    with pytest.raises(sp.ModelError, match=message):
        sp.fit(density(function), rng.laplace(size=300), sp.DLE(identity))


def test_a_feature_of_an_angle_must_be_periodic(rng):
    with pytest.raises(sp.ModelError, match="periodic"):
        sp.fit(families.von_mises, rng.vonmises(2, 1, 300), sp.DLE(models.quadratic))


def test_exponential_data_declared_real_point_to_the_support(rng):
    x, model = rng.exponential(size=500), density(lambda x, theta: -theta * x)
    with pytest.warns(sp.FitWarning, match="support"):
        sp.fit(model, x, sp.DLE(lambda x: x**2))
    with pytest.warns(sp.FitWarning) as caught:
        sp.fit(accuracy.normal, x)
    assert "end at an edge" in str(caught[0].message)


def test_an_edge_where_the_density_is_positive_warns(rng):
    model = density(lambda x, theta: jnp.where(x > 0, -theta * x, -jnp.inf))
    with pytest.warns(sp.FitWarning, match="without vanishing"):
        sp.fit(model, rng.exponential(size=300), sp.DLE(lambda x: x**2))


def test_an_edge_where_the_density_vanishes_is_quiet(rng):
    x = models.draw_gamma(rng, 500)
    assert_within(sp.fit(models.gamma, x), 5 / x.mean(), 0.05)


def test_counts_without_their_zeros_warn(rng):
    x = rng.poisson(1, 2000)
    model = density(lambda x, t: t * x - gammaln(x + 1), sp.constraints.nonnegative_integer)
    with pytest.warns(sp.FitWarning, match="end at an edge"):
        sp.fit(model, x[x > 0], sp.DLE(identity))


def test_rare_counts_keep_the_test_at_its_level(rng):
    model = density(lambda x, t: t * x - gammaln(x + 1), sp.constraints.nonnegative_integer)
    rejected = sp.fit_many(model, rng.poisson(0.2, (300, 500)))["gof_pvalue"] < 0.05
    assert rejected.mean() < 0.05 + 3 * np.sqrt(0.0475 / 300)


def test_a_row_of_infinite_density_is_refused(rng):
    with pytest.raises(sp.DataError, match="boundary"):
        sp.fit(families.gamma, np.r_[0, rng.gamma(0.7, size=200)])


def test_chains_that_do_not_mix_warn():
    @sp.model
    def islands():
        x = sp.observed("x", shape=3)
        sp.factor("f", -sp.param("depth") * (x**2 - 1) ** 2)

    with pytest.warns(sp.FitWarning, match="not mixed"):
        sp.simulate(islands, {"depth": 50.0}, 100)
    with pytest.raises(sp.FitError, match="does not decay"):
        sp.simulate(density(lambda x, theta: theta * x), {"theta": 1.0}, 10)
