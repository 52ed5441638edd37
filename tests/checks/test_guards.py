"""Fits that would converge to a plausible wrong number. Any warning not expected fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln, xlogy
from scipy import special, stats

import steinppl as sp
from gallery.benchmarks import accuracy, families
from gallery.paper import models
from tests.helpers import POSITIVE, assert_within, density, gamma_errors, identity, mean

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

    assert_within(sp.fit(mean, rng.normal(size=1000), sp.DLE(features)), 0, 4, 1000**-0.5)


@pytest.mark.slow
def test_a_laplace_scale_comes_out_right(rng):
    x = rng.laplace(0, 2, 1000)
    assert_within(sp.fit(LAPLACE, x), np.abs(x).mean(), 0.05, 2 / 1000**0.5)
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
    assert_within(sp.fit(models.gamma, x), 5 / x.mean(), 0.05, (5 * 500) ** -0.5)


def test_counts_without_their_zeros_warn(rng):
    x = rng.poisson(1, 2000)
    model = density(lambda x, t: t * x - gammaln(x + 1), sp.constraints.nonnegative_integer)
    with pytest.warns(sp.FitWarning, match="end at an edge"):
        sp.fit(model, x[x > 0], sp.DLE(identity))


@pytest.mark.slow
def test_rare_counts_keep_the_test_at_its_level(rng):
    model = density(lambda x, t: t * x - gammaln(x + 1), sp.constraints.nonnegative_integer)
    rejected = sp.fit_many(model, rng.poisson(0.2, (300, 500)))["gof_pvalue"] < 0.05
    assert rejected.mean() < 0.05 + 3 * np.sqrt(0.0475 / 300)


def test_a_row_of_infinite_density_is_refused(rng):
    with pytest.raises(sp.DataError, match="boundary"):
        sp.fit(families.gamma, np.r_[0, rng.gamma(0.7, size=200)])


@pytest.mark.slow
def test_chains_that_do_not_mix_warn():
    @sp.model
    def islands():
        x = sp.observed("x", shape=3)
        sp.factor("f", -sp.param("depth") * (x**2 - 1) ** 2)

    with pytest.warns(sp.FitWarning, match="not mixed"):
        sp.simulate(islands, {"depth": 50.0}, 100)
    with pytest.raises(sp.FitError, match="does not decay"):
        sp.simulate(density(lambda x, theta: theta * x), {"theta": 1.0}, 10)


def pooled(x):
    return jnp.append(jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (2,), (1,), "VALID"), x @ x)


@pytest.mark.parametrize("feature", [pooled, lambda x: jnp.abs(jnp.fft.rfft(x))])
def test_a_kink_from_any_primitive_is_found(feature, rng):
    model = density(lambda x, theta: -theta * x**2 / 2, theta=POSITIVE)
    with pytest.raises(sp.ModelError, match="kink"):
        sp.fit(model, rng.normal(size=(300, 2)), sp.DLE(feature))


def test_a_slope_that_is_hidden_from_jax_is_refused(rng):
    model = density(lambda x, theta: theta * x - x * jax.lax.stop_gradient(x))
    with pytest.raises(sp.ModelError, match="not its true slope"):
        sp.fit(model, rng.normal(size=300), sp.DLE(identity))


def test_a_point_mass_on_the_line_is_refused(rng):
    model = density(lambda x, theta: jnp.where(x == 0, 3.0, -((x - theta) ** 2) / 2))
    with pytest.raises(sp.ModelError, match="point mass"):
        sp.fit(model, rng.normal(size=300) * (rng.random(300) < 0.7), sp.DLE(identity))


@pytest.mark.slow
def test_a_forgotten_support_is_named(rng):
    model = density(lambda x, theta: dist.Gamma(*theta).log_prob(x), theta=POSITIVE, shape=2)
    x = rng.gamma(3, size=500)
    with pytest.raises(sp.ModelError, match="support"):
        sp.fit(model, x, sp.DLE([sp.features.auto(), jnp.tanh]))
    # Long steps pass over values of zero density, so the default needs no declaration here.
    shape, _, scale = stats.gamma.fit(x, floc=0)
    assert_within(sp.fit(model, x), [shape, 1 / scale], 0.05, gamma_errors(3, 1, 500))


def test_orientations_on_half_their_support_are_doubted(rng):
    axial = density(lambda x, k: k * jnp.cos(2 * x), sp.constraints.circular)
    angles = rng.vonmises(0, 2, 300) / 2 % np.pi
    with pytest.warns(sp.FitWarning, match="'x' leave an arc empty"):
        sp.fit(axial, angles, sp.DLE(sp.features.sufficient()))
    sp.fit(axial, angles + np.pi * (rng.random(300) < 0.5))
    axes = rng.normal(size=(300, 3)) * [1, 1, 2]
    axes *= np.sign(axes[:, 2:]) / np.linalg.norm(axes, axis=1, keepdims=True)
    with pytest.warns(sp.FitWarning, match="'x' leave an arc empty"):
        sp.fit(
            density(lambda x, k: k * x[2] ** 2, sp.constraints.sphere),
            axes,
            sp.DLE(sp.features.sufficient()),
        )


@pytest.mark.slow
def test_rows_with_no_exposure_are_named(rng):
    @sp.model
    def model():
        y = sp.observed("y", support=sp.constraints.nonnegative_integer)
        sp.factor(
            "f", xlogy(y, sp.covariate("e") * sp.param("r", support=POSITIVE)) - gammaln(y + 1)
        )

    exposure = np.r_[0, 0, np.linspace(0.1, 2, 298)]
    with pytest.raises(sp.DataError, match=r"2 rows \(rows 0, 1"):
        sp.fit(model, {"y": rng.poisson(exposure), "e": exposure})


def test_values_of_zero_density_beside_the_rows_do_no_harm(rng):
    model = density(
        lambda x, t: dist.Binomial(3, logits=t).log_prob(x), sp.constraints.nonnegative_integer
    )
    x = rng.binomial(3, 0.6, 500)
    assert_within(sp.fit(model, x), special.logit(x.mean() / 3), 0.05, (1500 * 0.6 * 0.4) ** -0.5)


@pytest.mark.slow
def test_a_tail_that_the_draws_never_reach_is_not_ignored(rng):
    model = density(
        lambda x, a: -a * jnp.log(x),
        sp.constraints.positive_integer,
        sp.constraints.greater_than(1),
    )
    with pytest.raises(sp.FitError, match="never reach a tail"):
        sp.fit(model, rng.zipf(2.2, 2000), sp.MLE("importance"))
