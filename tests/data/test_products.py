"""Networks whose log density is found to be a sum of products, and some that only look like one."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import steinppl as sp
from steinppl.api.inputs import load
from steinppl.data.products import Products
from steinppl.runtime import in_float64
from tests.helpers import density, estimate, std_error

NODES = 14
I, J = np.triu_indices(NODES, 1)  # noqa: E741
C = sp.constraints


def network(pair, own, support=C.real, added=lambda x, theta: 0.0):
    def log_density(x, theta):
        links, rest = theta[: len(I)], theta[len(I) :].reshape(2, NODES)
        return links @ pair(x[I], x[J]) + jnp.sum(rest * jnp.stack(own(x))) + added(x, theta)

    return density(log_density, support, shape=len(I) + 2 * NODES)


def gaussian(pair=jnp.multiply, **options):
    return network(pair, lambda x: (x, -(x**2) / 2), **options)


@in_float64
def products(model, x):
    return load(model, x)[0].products


@pytest.mark.parametrize(
    "model",
    [
        gaussian(added=lambda x, theta: theta[0] * x[3] * x[4] * x[5]),
        gaussian(added=lambda x, theta: 1e-3 * x[3] * x[4] * x[5]),
        gaussian(lambda a, b: jnp.clip(a * b, -200, 200)),
        gaussian(lambda a, b: -jnp.abs(a - b)),
        gaussian(added=lambda x, theta: theta[0] * (jnp.round(x, 1) == x).all() * (x[0] > x[1])),
    ],
    ids=["a triple", "a fixed triple", "a far cap", "a kink", "a pattern of the data alone"],
)
def test_a_model_that_is_no_sum_of_products_is_not_taken_for_one(model, rng):
    assert products(model, rng.normal(size=(300, NODES)).round(1)) is None


def test_a_cap_that_only_the_data_come_near_is_not_lost(rng):
    def capped(x, theta):
        return jnp.where(x.sum() > 50, -jnp.inf, 0.0)

    model = network(jnp.multiply, lambda x: (x, x**2), C.integer_interval(0, 4), capped)
    x = rng.binomial(4, 0.85, (300, NODES))
    assert products(model, x[x.sum(1) <= 50]) is None


CASES = {
    "Gaussian": (gaussian(lambda a, b: -((a - b) ** 2) / 2), lambda rng, n: rng.normal(50, 3, n)),
    "angles": (
        network(lambda a, b: jnp.cos(a - b), lambda x: (jnp.cos(x), jnp.sin(x)), C.circular),
        lambda rng, n: rng.vonmises(1, 1, n),
    ),
    "ordinal": (
        network(jnp.multiply, lambda x: (x, gammaln(x + 1)), C.integer_interval(0, 4)),
        lambda rng, n: rng.binomial(4, 0.4, n),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "ordinal")) for k in CASES]
)
def test_the_products_give_the_fit_that_reading_every_move_gives(name, rng, monkeypatch):
    model, x = CASES[name][0], CASES[name][1](rng, (700, NODES))
    assert products(model, x) is not None
    quick = sp.fit(model, x)
    monkeypatch.setattr(Products, "of", lambda model, table: None)
    read = sp.fit(model, x)
    assert_allclose((estimate(quick) - estimate(read)) / std_error(read), 0, atol=1e-3)
    assert_allclose(std_error(quick), std_error(read), rtol=1e-4)
    assert_allclose(*(fit["fit"]["gof_statistic"] for fit in (quick, read)), rtol=1e-3)
