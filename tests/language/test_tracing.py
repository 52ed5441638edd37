"""The trace shows what the model does now, whatever JAX has cached and whatever the names are."""

import types
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import steinppl as sp
from tests.helpers import density, estimate, identity

SHIFT = 0.0
MEAN = sp.DLE(identity)


def test_no_change_is_hidden_by_a_cache(rng, monkeypatch):
    array, items, thing = np.zeros(1), {"shift": [0.0]}, types.SimpleNamespace(shift=0.0)
    x = rng.normal(size=50)
    changes = [
        (lambda: array[0], lambda: array.fill(1)),
        (lambda: jnp.asarray(array).sum(), lambda: array.fill(2)),
        (lambda: items["shift"][-1], lambda: items["shift"].append(1.0)),
        (lambda: thing.shift, lambda: setattr(thing, "shift", 1.0)),
        (lambda: SHIFT, lambda: monkeypatch.setitem(globals(), "SHIFT", 1.0)),
    ]
    for read, change in changes:
        model = density(lambda x, theta, read=read: -((x - theta - read()) ** 2) / 2)
        engine = sp.DLE(lambda x, read=read: (1 + read()) * x)
        for _ in range(2):
            assert_allclose(estimate(sp.fit(model, x, engine)), x.mean() - float(read()))
            change()


def test_numpy_arrays_are_shared_safely_with_float32_code(rng):
    x, before, after = rng.normal(size=50), np.full(3, 0.1), np.full(3, 0.1)
    users = jax.jit(lambda value: value + before)
    users(1.0)
    model = density(lambda x, theta: -(((x + before + after).mean() - theta) ** 2) / 2)
    assert_allclose(estimate(sp.fit(model, x, sp.DLE(identity))), x.mean() + 0.2, atol=1e-12)
    assert jax.jit(lambda value: value + after)(1.0).dtype == users(1.0).dtype == np.float32


@pytest.mark.parametrize("wrapper", ["jit", "scan", "cond", "checkpoint"])
def test_a_helper_that_jax_caches_is_read_again(wrapper, rng):
    settings, x = {"shift": 0.0}, rng.normal(size=50)

    def shifted(value):
        return value + settings["shift"]

    def step(carry, _):
        return shifted(carry), None

    helper = {
        "jit": jax.jit(shifted),
        "scan": lambda value: jax.lax.scan(step, value, length=1)[0],
        "cond": lambda value: jax.lax.cond(True, shifted, identity, value),
        "checkpoint": jax.checkpoint(shifted),
    }[wrapper]
    model = density(lambda x, theta: -((helper(x) - theta) ** 2) / 2)
    for settings["shift"] in (0.0, 5.0):
        assert_allclose(estimate(sp.fit(model, x, MEAN)), x.mean() + settings["shift"])


def test_an_array_that_float32_code_has_used_is_read_again(rng):
    basis, x = 0.1 * np.eye(2), rng.normal(4, size=(50, 2))
    users = jax.jit(lambda b: basis @ b)
    users(jnp.ones(2))
    basis *= 2
    for product in (lambda b: basis @ b, users):
        model = density(lambda x, b, product=product: -((x - product(b)) ** 2) / 2, shape=2)
        assert_allclose(estimate(sp.fit(model, x, MEAN)), x.mean(0) / 0.2, rtol=1e-12)
    assert jax.jit(lambda b: jax.lax.dot(basis, b))(jnp.ones(2)).dtype == np.float32


def test_a_parameter_inside_a_jitted_helper_is_not_left_as_a_placeholder(rng):
    centred, x = jax.jit(lambda x: x - sp.param("mu")), rng.normal(3, size=50)
    model = sp.model(lambda: sp.factor("f", -(centred(sp.observed("x")) ** 2) / 2))
    for _ in range(2):
        assert_allclose(estimate(sp.fit(model, x, MEAN)), x.mean())


def test_a_factor_inside_a_transformation_is_refused(rng):
    @sp.model
    def model():
        mu = sp.param("mu")
        jax.vmap(lambda x: sp.factor("f", -((x - mu) ** 2)))(sp.observed("x"))

    with pytest.raises(sp.ModelError, match="make the statement outside"):
        sp.fit(model, rng.normal(size=(50, 2)))


@pytest.mark.parametrize("error", [KeyError("dose"), AssertionError(), ZeroDivisionError()])
def test_any_error_of_the_users_is_shown_with_its_line(error, rng):
    def fails(*_):
        raise error

    for model, engine in ((density(fails), MEAN), (density(jnp.multiply), sp.DLE(fails))):
        with pytest.raises(sp.ModelError, match=f"`raise error`, with {type(error).__name__}"):
            sp.fit(model, rng.normal(size=50), engine)


def test_a_slash_in_any_name_survives_a_round_trip(rng, tmp_path):
    @sp.model
    def line():
        mean = sp.param("km/h/mg") * sp.covariate("mg/L")
        sp.factor("a/b", -((sp.observed("km/h") - mean) ** 2) / 2)

    z = rng.normal(3, size=100)
    data = {"mg/L": z, "km/h": rng.normal(2 * z)}
    fit = sp.fit(line, data, draws=10)
    assert_allclose(estimate(fit), data["km/h"] @ z / (z @ z))
    fit.to_netcdf(path := str(tmp_path / "fit.nc"))
    rows = sp.simulate(line, az.from_netcdf(path))
    expected = -((rows["km.h"] - 2 * z) ** 2) / 2
    assert_allclose(sp.log_density(line, rows, {"km/h/mg": 2.0}), expected)


@pytest.mark.parametrize(
    "days", [np.array(["2020-01-01", "2020-01-02"], "M8[D]"), pd.date_range("2020", periods=2)]
)
def test_dates_label_a_saved_result(days, rng, tmp_path):
    @sp.model
    def model():
        mu = sp.param("mu", shape=2, dims="day")
        sp.factor("f", -((sp.observed("x", dims="day") - mu) ** 2) / 2)

    fit = sp.fit(model, rng.normal(size=(50, 2)), MEAN, coords={"day": days})
    fit.to_netcdf(path := str(tmp_path / "fit.nc"))
    for result in (fit, az.from_netcdf(path)):
        assert list(sp.summary(result).to_dataframe().index) == ["mu[2020-01-01]", "mu[2020-01-02]"]


@pytest.mark.slow
def test_threads_do_not_share_their_models(rng):
    @sp.model
    def shifted(k):
        mu = numpyro.sample("mu", dist.Normal(0, 1e4))
        numpyro.sample("x", dist.Normal(mu + k, 1), obs=sp.observed("x"))

    x, shifts = rng.normal(size=100), np.arange(16.0)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda k: estimate(sp.fit(shifted(np.array(k)), x, MEAN))[0], shifts)
        assert_allclose(list(found), x.mean() - shifts, atol=1e-6)
