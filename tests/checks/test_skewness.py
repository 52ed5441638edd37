"""A mode that does not stand for its posterior is said not to, and draws are always finite."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import steinppl as sp
from tests.helpers import estimate, mean, std_error

GROUPS, SIZE = 12, 5


@sp.model
def intercepts(logged=False):
    if logged:
        scale = jnp.exp(sp.param("log_scale", prior=dist.Normal(0, 1)))
    else:
        scale = sp.param("scale", prior=dist.HalfNormal(2))
    effect = scale * sp.param("effect", shape=GROUPS, prior=dist.Normal(0, 1), latent=False)
    sp.factor("error", -((sp.observed("y") - effect[sp.covariate("group")]) ** 2) / 2)


@pytest.fixture
def grouped(rng):
    group = np.arange(GROUPS * SIZE) // SIZE
    return {"y": rng.normal(rng.normal(0, 0.8, GROUPS)[group]), "group": group}


@pytest.mark.parametrize(
    ("logged", "engine"),
    [
        (False, sp.DLE()),
        pytest.param(True, sp.DLE(), marks=pytest.mark.slow),
        pytest.param(False, sp.MLE(), marks=pytest.mark.slow),
    ],
)
def test_the_scale_of_effects_that_are_not_integrated_out_is_named(logged, engine, grouped):
    with pytest.warns(sp.FitWarning, match=r"posterior of '(log_)?scale', whose.*sp\.NUTS"):
        sp.fit(intercepts(logged), grouped, engine, draws=4)


@pytest.mark.slow
def test_many_effects_with_a_wide_prior_displace_the_errors_scale(rng):
    """This is Neyman and Scott's problem, where the mode is too small by a factor of √2."""

    @sp.model
    def pairs():
        effect = sp.param("effect", shape=30, prior=dist.Normal(0, 10))[sp.covariate("group")]
        sd = sp.param("sd", prior=dist.HalfNormal(5))
        sp.factor("error", -(((sp.observed("y") - effect) / sd) ** 2) / 2)

    group = np.arange(60) // 2
    with pytest.warns(sp.FitWarning, match="posterior of 'sd'"):
        sp.fit(pairs, {"y": rng.normal(rng.normal(0, 8, 30)[group]), "group": group}, draws=4)


@pytest.mark.study
def test_the_remedy_gives_the_exact_posterior_of_the_scale(grouped):
    scales, means = np.linspace(0, 5, 2001), grouped["y"].reshape(GROUPS, SIZE).mean(1)
    mass = stats.norm.pdf(means[:, None], 0, np.sqrt(scales**2 + 1 / SIZE)).prod(0)
    mass *= stats.norm.pdf(scales, 0, 2)
    centre = np.average(scales, weights=mass)
    sd = np.sqrt(np.average((scales - centre) ** 2, weights=mass))
    fit = sp.fit(intercepts, grouped, sp.NUTS(), chains=2)
    assert abs(estimate(fit)[0] - centre) < 0.25 * sd
    np.testing.assert_allclose(std_error(fit)[0], sd, rtol=0.25)


def test_a_strong_gaussian_prior_is_not_doubted(rng):
    x = rng.normal(2, 1, 10)
    fit = sp.fit(mean(dist.Normal(0, 0.1)), {"x": x}, draws=4)
    np.testing.assert_allclose(estimate(fit), x.sum() / 110, atol=0.01)


def test_draws_where_a_deterministic_is_undefined_are_replaced_and_said(rng):
    @sp.model
    def model():
        mu = sp.param("mu")
        sp.factor("normal", -((sp.observed("x") - mu) ** 2) / 2)
        sp.deterministic("root", jnp.sqrt(mu))

    x = rng.normal(size=100)
    with pytest.warns(sp.FitWarning, match="'root'"):
        fit = sp.fit(model, {"x": x - x.mean() + 0.05})
    assert np.isfinite(fit["posterior"]["root"]).all()
    # The parameter's own draws are left as they were.
    np.testing.assert_allclose((fit["posterior"]["mu"] < 0).mean(), stats.norm.cdf(-0.5), atol=0.03)


@pytest.mark.slow
def test_a_vague_prior_that_alone_holds_a_parameter_is_doubted():
    """By quadrature, the posterior's mean is 2.4 standard errors above its mode."""

    @sp.model
    def coin():
        y = sp.observed("y", support=sp.constraints.boolean)
        sp.factor("odds", y * sp.param("lean", prior=dist.Normal(0, 100)))

    with pytest.warns(sp.FitWarning, match="posterior of 'lean'"):
        sp.fit(coin, {"y": np.ones(20)}, draws=4)
