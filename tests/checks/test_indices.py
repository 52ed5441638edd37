"""Covariates that index: only they become integers, and no index is clamped or wrapped unseen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import steinppl as sp

Y, VALUES = np.linspace(-1, 1, 8), {"a": [0.1, 0.5, 0.9]}
LOOK_UPS = {
    "plain": lambda a, g: a[g],
    "take": jnp.take,
    "update": lambda a, g: jnp.zeros(3).at[g].set(1.0) @ a,
    "jit": jax.jit(lambda a, g: a[g]),
    "cond": lambda a, g: jax.lax.cond(g > -5, lambda: a[g], lambda: 0.0),
    "scan": lambda a, g: jax.lax.scan(lambda c, _: (c + a[g], None), 0.0, length=1)[0],
    "while": lambda a, g: jax.lax.while_loop(lambda c: c == 0, lambda c: a[g], 0.0),
    "checkpoint": jax.checkpoint(lambda a, g: a[g]),
}


def log_density(mean, **covariates):
    @sp.model
    def model():
        value = mean(sp.param("a", shape=3), *map(sp.covariate, covariates))
        sp.factor("f", sp.observed("y") * value)

    data = {name: np.resize(values, 8) for name, values in covariates.items()}
    return sp.log_density(model, data | {"y": Y}, VALUES).values / Y


@pytest.mark.parametrize("kind", LOOK_UPS)
def test_an_index_is_checked_however_it_is_used(kind):
    assert_allclose(log_density(LOOK_UPS[kind], g=[0, 1, 2, 1])[:4], [0.1, 0.5, 0.9, 0.5])
    with pytest.raises(sp.DataError, match=r"'g'.*past its end in 2 rows \(rows 3, 7"):
        log_density(LOOK_UPS[kind], g=[0, 1, 2, 3])
    with pytest.warns(sp.FitWarning, match=r"'g' is negative in 2 rows \(rows 3, 7"):
        log_density(LOOK_UPS[kind], g=[0, 1, 2, -1])


def test_a_switch_and_a_fixed_index_are_checked():
    with pytest.raises(sp.DataError, match=r"'g'.*past its end"):
        log_density(lambda a, g: jax.lax.switch(g, [lambda: a[0], lambda: a[1]]), g=[0, 1, 2])
    with pytest.raises(sp.DataError, match=r"a fixed number.*past its end"):
        log_density(lambda a: a[1] + a[3])


def test_the_index_at_fault_is_the_one_named():
    with pytest.warns(sp.FitWarning, match="made from 'h' is negative"):
        log_density(lambda a, g, h: a[g] + a[h - 1], g=[0, 1], h=[1, 1, 2, 2, 0, 0])


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda a, g: jnp.where(g >= 0, a[g], 0.0), [0, 0.1, 0.5]),
        (lambda a, g: (g >= 0) * a[g], [0, 0.1, 0.5]),
        (lambda a, g: a[g + 1], [0.1, 0.5, 0.9]),
        (lambda a, g: a[g % 3] + a[np.array([-1])].sum(), [1.8, 1.0, 1.4]),
        (lambda a, g: jnp.take(a, 4 * g * g, mode="clip"), [0.9, 0.1, 0.9]),
    ],
)
def test_an_index_that_is_meant_is_quiet(mean, expected):
    assert_allclose(log_density(mean, g=[-1, 0, 1])[:3], expected)


def test_only_the_covariates_that_index_are_integers():
    def mean(a, dose, row, column):
        return a[row + column] * 2**-dose + a[row]

    found = log_density(mean, dose=[1, 2], row=[0, 1], column=[1, 1])
    assert_allclose(found[:2], [0.5 / 2 + 0.1, 0.9 / 4 + 0.5])


@pytest.mark.parametrize("formula", [lambda g: 2**-g, lambda g: (2000 + g) ** 6])
def test_integer_arithmetic_that_goes_wrong_is_refused(formula):
    with pytest.raises(sp.DataError, match=r"'g' is an integer.*Multiply it by 1\.0"):
        log_density(lambda a, g: a[g] * formula(g), g=[0, 1, 2])


def test_a_feature_may_index_where_the_model_does_not(rng):
    @sp.model
    def model():
        sp.factor("f", -((sp.observed("y") - sp.param("b") * 2 ** -sp.covariate("g")) ** 2) / 2)

    g, y = np.arange(50) % 2, rng.normal(size=50)
    fit = sp.fit(model, {"y": y, "g": g}, sp.DLE(lambda y, g: y * jnp.array([1.0, 0.0])[g]))
    assert_allclose(fit["fit"]["estimate"], y[g == 0].mean())
