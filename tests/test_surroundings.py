"""Models and errors travel between processes, and a user's JAX settings do no harm."""

import contextlib
import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import steinppl as sp
from steinppl.designs.field.posterior import Untrusted
from steinppl.likelihood.normalizer import Inaccurate
from tests.data.test_labels import SLOPES, Y, Z, field, linear
from tests.helpers import POSITIVE, density, estimate, mean

COPIES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


def squared_error(x, theta):
    return -((x - theta) ** 2) / 2


def undecorated():
    sp.factor("error", squared_error(sp.observed("x"), sp.param("mu")))


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (mean, "mu"),
        (mean(prior=dist.Normal(0, 1)), "mu"),
        (sp.model(undecorated), "mu"),
        (density(squared_error, POSITIVE, theta=sp.constraints.real), "theta"),
    ],
    ids=["plain", "prior", "undecorated", "constraints"],
)
def test_a_model_can_be_copied(model, name, duplicate):
    assert sp.log_density(duplicate(model), [3.0], {name: 1.0}).item() == -2


@pytest.mark.slow
def test_a_pickled_model_opens_in_another_process():
    code = """
import pickle, sys, steinppl as sp
assert sp.log_density(pickle.load(sys.stdin.buffer), [3.0], {"mu": 1.0}).item() == -2
"""
    subprocess.run([sys.executable, "-c", code], input=pickle.dumps(mean()), check=True)


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize(
    "kind", [sp.ModelError, sp.DataError, sp.FitError, sp.FitWarning, Inaccurate, Untrusted]
)
def test_an_error_can_be_copied(kind, duplicate):
    error = kind("the reason")
    error.add_note("a note")
    found = duplicate(error)
    assert (type(found), str(found), found.__notes__) == (kind, str(error), ["a note"])


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.check_tracer_leaks(True),
        jax.debug_infs(True),
        jax.debug_key_reuse(True),
        jax.legacy_prng_key("error"),
    ):
        yield
        assert jax.config.jax_numpy_rank_promotion == "raise"


def test_a_fit_works_under_strict_settings():
    with strict():
        fit = sp.fit(linear, {"z": Z, "y": Y})
        assert "beta" in repr(linear) and "beta" in str(sp.summary(fit))
    assert_allclose(estimate(fit), SLOPES, atol=1e-3)


@pytest.mark.slow
def test_the_other_functions_work_under_strict_settings(rng):
    x = rng.normal(size=200)
    with strict():
        fit = sp.fit(mean, x, sp.NUTS(), draws=500)
        sp.compare_fits({"NUTS": sp.log_likelihood(mean, sp.posterior_predictive(mean, fit))})
        profile = sp.profile_intervals(mean, x)
        sp.density_ratio(mean, x, fit, features=jnp.tanh, at=[0.0])
        sp.simulate(field, {"eta": 0.1}, graph=sp.graphs.chain(20))
    assert_allclose(profile["estimate"], x.mean(), atol=1e-3)


def test_a_model_does_not_win_by_failing_its_hardest_features():
    @sp.model
    def normal(sd):
        error = sp.observed("x") - sp.param("mu", support=POSITIVE)
        sp.factor("error", -((error / sd) ** 2) / 2)

    x = np.random.default_rng(2).normal(0.1, 1.5, 500)
    features = {"blind": lambda x: jnp.stack([x, jnp.sin(x)]), "spread": sp.features.polynomial(2)}
    with pytest.warns(sp.FitWarning) as caught:
        choice = sp.select_model({"true": normal(1.5), "narrow": normal(1.0)}, x, features)
    assert any("'narrow' with the features 'spread' has no fit" in str(w.message) for w in caught)
    assert choice["best_model"].item() == "true"


@pytest.mark.slow
def test_a_constant_left_out_of_log_z_is_found_where_quadrature_is_too_costly(rng):
    @sp.model
    def coins():
        y = sp.observed("y", support=sp.constraints.boolean)
        lean = sp.param("beta") * sp.covariate("z")
        sp.factor("lean", lean * y)
        sp.log_normalizer(len(y) * jnp.logaddexp(0, lean) - 1)

    z, y = rng.normal(size=200), rng.integers(0, 2, (200, 14))
    scored = sp.log_likelihood(coins, sp.fit(coins, {"z": z, "y": y}, draws=10, chains=1))
    lean = scored["posterior"]["beta"].values[..., None] * z
    exact = lean * y.sum(1) - 14 * np.logaddexp(0, lean)
    assert_allclose(scored["log_likelihood"]["y"].mean(), exact.mean(), atol=0.02)
