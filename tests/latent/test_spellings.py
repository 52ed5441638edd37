"""Latent parameters are found, and get the same fit, however a model is spelt."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import steinppl as sp
from steinppl.api.inputs import load
from steinppl.runtime import in_float64
from tests.helpers import POSITIVE
from tests.latent.models import entries, exact_for, grouped, linear_mixed

GROUPS, UNIT = 12, dist.Normal(0, 1)


def scale(**options):
    return sp.param("scale", support=POSITIVE, **options)


def effects(prior=UNIT, shape=GROUPS, **options):
    return sp.param("u", shape=shape, prior=prior, **options)


def under_a_plate():
    sd = scale()
    with numpyro.plate("groups", GROUPS):
        return numpyro.sample("u", dist.Normal(0, sd))


def factor():
    return sp.param("scale", shape=(2, 2), support=sp.constraints.lower_cholesky)


SCALED = {
    "centred": (lambda: effects(dist.Normal(0, scale())), 1),
    "non-centred": (lambda: scale() * effects(), 1),
    "a variance": (lambda: effects(dist.Normal(0, jnp.sqrt(scale()))), 2),
    "a precision": (lambda: effects() / jnp.sqrt(scale(prior=None)), -2),
    "a plate": (under_a_plate, 1),
    "a log-normal": (lambda: jnp.log(effects(dist.LogNormal(0, scale()))), 1),
}
"""Each with the power of the sd that its scale is."""
OTHERS = {
    "a log sd": (lambda: jnp.exp(sp.param("scale")) * effects(), ["u"], {"scale"}),
    "a factor": (lambda: (effects(shape=(GROUPS, 2)) @ factor().T).sum(1), ["u"], {"scale"}),
    "a mean": (lambda: effects(dist.Normal(sp.param("mu"), scale())), ["u"], {"scale"}),
    "a scale with a parent": (
        lambda: effects(dist.Normal(0, sp.param("scale", prior=dist.HalfNormal(sp.param("top"))))),
        ["u"],
        {"scale", "top"},
    ),
    "a log sd with a parent": (
        lambda: jnp.exp(sp.param("scale", prior=dist.Normal(sp.param("top"), 1))) * effects(),
        ["u"],
        {"scale", "top"},
    ),
    "a mean with a parent": (
        lambda: effects(dist.Normal(sp.param("mu", prior=dist.Normal(sp.param("top"), 1)), 1)),
        ["mu", "u"],
        set(),
    ),
    "declared": (lambda: effects(latent=True), ["u"], set()),
    "overruled": (lambda: scale() * effects(latent=False), None, None),
    "a fixed prior": (effects, None, None),
    "a sum of two": (lambda: effects() + sp.param("v", shape=6, prior=UNIT).repeat(2), None, None),
    "a scale inside a curve": (lambda: scale() * jnp.tanh(effects()), None, None),
}


@sp.model
def spelt(function):
    mean = sp.param("beta", shape=2) @ jnp.array([1, sp.covariate("x")])
    error = sp.observed("y") - mean - function()[sp.covariate("group")]
    sp.factor("normal", -((error / sp.param("sigma", support=POSITIVE)) ** 2) / 2)


@pytest.mark.parametrize("name", [*SCALED, *OTHERS])
def test_what_is_latent_and_what_is_a_scale(name, rng):
    function, latent, scales = OTHERS.get(name) or (SCALED[name][0], ["u"], {"scale"})
    found = in_float64(lambda: load(spelt(function), grouped(rng))[0].latents)()
    assert (found and (found.hierarchy.names, found.scales)) == (latent and (latent, scales))


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "non-centred")) for k in SCALED]
)
def test_each_spelling_gives_the_mle_in_any_units(name, rng):
    (function, power), rows = SCALED[name], grouped(rng, sds=(2.0, 0.0))
    beta, (sd, sigma), errors = exact_for(rows)
    for unit in (1.0, 1e-6, 1.0 if name == "a log-normal" else 1e6)[: 3 - (name == "a log-normal")]:
        fit = sp.fit(spelt(function), rows | {"y": rows["y"] * unit}, draws=4)
        np.testing.assert_allclose((entries(fit, "beta") / unit - beta) / errors, 0, atol=0.01)
        np.testing.assert_allclose(entries(fit, "beta", "std_error") / unit, errors, rtol=0.02)
        np.testing.assert_allclose(entries(fit, "scale") ** (1 / power) / unit, sd, rtol=0.002)
        np.testing.assert_allclose(entries(fit, "sigma") / unit, sigma, rtol=0.002)
        assert fit["fit"]["latent"].values.tolist() == [
            k[0] == "u" for k in fit["fit"]["parameter"].values
        ]


@pytest.mark.slow
def test_learnt_shrinkage_is_ridge_regression_at_its_best_penalty(rng):
    @sp.model
    def shrunk():
        mean = sp.param("mu") + scale() * sp.covariate("z") @ effects(shape=40)
        sp.factor(
            "normal", -(((sp.observed("y") - mean) / sp.param("sigma", support=POSITIVE)) ** 2) / 2
        )

    z = rng.normal(size=(200, 40)) + rng.normal(size=(200, 1))
    y = rng.normal(z @ rng.normal(0, 0.2, 40))
    (mu,), (sd, sigma), _ = linear_mixed(y, np.ones(200), z[None])
    fit = sp.fit(shrunk, {"y": y, "z": z}, draws=4)
    np.testing.assert_allclose(
        [*entries(fit, "scale"), *entries(fit, "sigma")], [sd, sigma], rtol=0.002
    )
    ridge = np.linalg.solve(z.T @ z + (sigma / sd) ** 2 * np.eye(40), z.T @ (y - mu))
    np.testing.assert_allclose(entries(fit, "u") * sd, ridge, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda: effects(dist.StudentT(4, 0, scale())),
        lambda: scale() * effects(dist.Laplace(0, 1)),
        lambda: effects(dist.Normal(0, scale(shape=6, prior=dist.HalfCauchy(1))), 6).repeat(2),
    ],
    ids=["Student", "Laplace", "horseshoe"],
)
def test_a_latent_prior_that_is_not_gaussian_is_said_to_be(function, rng):
    with pytest.warns(sp.FitWarning) as said:
        sp.fit(spelt(function), grouped(rng), draws=4)
    assert any("not Gaussian" in str(each.message) for each in said)


def test_a_prior_that_cannot_be_integrated_out_is_refused_if_that_is_asked(rng):
    with pytest.raises(sp.ModelError, match="'u' cannot be integrated out"):
        sp.fit(spelt(lambda: effects(dist.Dirichlet(np.ones(GROUPS)), latent=True)), grouped(rng))
