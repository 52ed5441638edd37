"""The three cases whose solutions are known from the paper's authors' own program."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import steinppl as sp
from gallery.paper import models
from tests.helpers import POSITIVE, estimate

FOLDER = Path(__file__).parents[1] / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FEATURES = {"tanh": jnp.tanh, "gamma": models.quadratic, "mixture": models.quadratic}
DENSITIES = {
    "tanh": lambda x, t: -x @ models.PRECISION @ x / 2 + t @ jnp.tanh(x[3:]),
    "gamma": lambda x, t: 4 * jnp.log(x) - t[0] * x,
    "mixture": lambda x, t: jnp.logaddexp(-((x - t[0]) ** 2) / 2, -((x - 1) ** 2) / 2),
}


@sp.model
def case(name, init=None, support=sp.constraints.real, extra=lambda theta: 0.0):
    theta = sp.param("theta", shape=len(EXPECTED[name]["estimate"]), init=init, support=support)
    sp.factor("density", DENSITIES[name](sp.observed("x"), theta) + extra(theta))


def load(name):
    return np.loadtxt(FOLDER / f"{name}.csv", delimiter=",")


def assert_matches(result, name, unit=1.0):
    fit, expected = result["fit"], EXPECTED[name]
    assert_allclose(fit["estimate"] * unit, expected["estimate"], atol=1e-6, rtol=0)
    assert_allclose(fit["covariance"] * unit**2, expected["covariance"], rtol=1e-5)
    assert_allclose(fit["log_ratio"], expected["log_ratio"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("factor", [None, 100, 0.01, -100])
@pytest.mark.parametrize("name", EXPECTED)
def test_matches_from_any_start(name, factor):
    init = factor and factor * np.array(EXPECTED[name]["estimate"])
    result = sp.fit(case(name, init), load(name), sp.DLE(FEATURES[name]))
    assert_matches(result, name)
    assert_allclose(result["fit"]["delta"], EXPECTED[name]["delta"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_repeated_feature_changes_nothing(name):
    result = sp.fit(case(name), load(name), sp.DLE([FEATURES[name]] * 2))
    assert_matches(result, name)
    fit, delta = result["fit"], EXPECTED[name]["delta"]
    assert_allclose(fit["delta"].values.reshape(2, -1).sum(0), delta, atol=1e-6)
    assert fit["gof_df"] == len(delta) - len(EXPECTED[name]["estimate"])


@pytest.mark.parametrize("support", [sp.constraints.real, POSITIVE])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit, support):
    model = case("gamma", support=support)
    assert_matches(sp.fit(model, load("gamma") * unit, sp.DLE(models.quadratic)), "gamma", unit)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_function_of_the_parameters_alone_changes_nothing(name):
    model = case(name, extra=lambda theta: 1e3 * jnp.sin(theta).sum())
    assert_matches(sp.fit(model, load(name), sp.DLE(FEATURES[name])), name)


def test_the_certificate_holds_by_hand():
    x = load("gamma")
    fit = sp.fit(case("gamma"), x, sp.DLE(models.quadratic))["fit"]
    score, mu = 4 / x - fit["estimate"].item(), fit["mu"].values
    stein = np.c_[score, 2 * x * score + 2]
    assert (mu < 0).all()
    assert_allclose(mu.sum(), -len(x), rtol=1e-10)
    assert_allclose(mu @ stein, 0, atol=1e-7)
    assert_allclose(fit["ratio"], 1 + stein @ fit["delta"].values, rtol=1e-12)
    assert fit["duality_gap"] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "mixture"])
def test_small_samples_converge_or_raise(name, rng):
    x, engine = getattr(models, f"draw_{name}")(rng, 1000, 50), sp.DLE(models.quadratic)
    fits = sp.fit_many(case(name), x, engine)
    assert fits["converged"].mean() >= 0.99
    for rows in x[~fits["converged"].values]:
        with pytest.raises(sp.FitError):
            sp.fit(case(name), rows, engine)
    for index in np.flatnonzero(fits["converged"])[:20]:
        single = estimate(sp.fit(case(name), x[index], engine))
        assert_allclose(fits["estimate"][index], single, atol=1e-7)
