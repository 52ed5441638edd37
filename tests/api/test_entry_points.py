"""Every function that gives a result runs the same checks."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln

import steinppl as sp
from steinppl.operators.default import DefaultFeatures
from tests.helpers import POSITIVE, density, mean

FEATURES = sp.features.polynomial(1)
ENTRY_POINTS = {
    "fit": lambda model, x: sp.fit(model, x, sp.DLE(FEATURES)),
    "fit_many": lambda model, x: sp.fit_many(model, np.stack([x, x]), sp.DLE(FEATURES)),
    "profile_intervals": lambda model, x: sp.profile_intervals(model, x, sp.DLE(FEATURES)),
    "select_model": lambda model, x: sp.select_model({"m": model}, x, {"f": FEATURES}),
    "density_ratio": lambda model, x: sp.density_ratio(model, x, {"theta": 1.0}, features=FEATURES),
}


def tobit(x, theta):
    return jnp.where(x > 0, dist.Normal(theta).log_prob(x), jnp.log(dist.Normal(theta).cdf(0)))


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_error_and_a_warning_reach_every_entry_point(name, rng):
    with pytest.raises(sp.ModelError, match="censored"):
        ENTRY_POINTS[name](density(tobit, POSITIVE), rng.normal(1, size=300).clip(0))
    with pytest.warns(sp.FitWarning, match="end at an edge"):
        ENTRY_POINTS[name](density(lambda x, t: -((x - t) ** 2) / 2), rng.exponential(size=300))


def verdict(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except (sp.FitError, sp.DataError, sp.ModelError) as error:
            return str(error)
    return " ".join(str(found.message) for found in caught)


@pytest.mark.parametrize("engine", [sp.DLE(), sp.MLE()], ids=str)
@pytest.mark.slow
def test_each_replicate_gets_the_verdict_of_its_own_fit(engine, rng):
    @sp.model
    def model():
        y = sp.observed("y", support=sp.constraints.nonnegative_integer)
        sp.factor("f", y * sp.param("a", shape=3)[sp.covariate("g")] - gammaln(y + 1))

    y, g = rng.poisson(3, (7, 90)), np.tile(np.arange(90) % 3, (7, 1))
    y[1, g[1] == 2] = 0
    g[2, 0], g[3, 0], y[4, 0] = -1, 3, -2
    g[5] = np.r_[2, np.arange(89) % 2]
    alone = [verdict(lambda i=i: sp.fit(model, {"y": y[i], "g": g[i]}, engine)) for i in range(7)]
    with pytest.warns(sp.FitWarning, match="In replicate [2345]"):
        fits = sp.fit_many(model, {"y": y, "g": g}, engine)
    assert fits["verdict"].values.tolist() == alone
    assert fits["converged"].values.tolist() == [1, 0, 1, 0, 0, 1, 1]


def test_a_doubt_about_any_replicate_is_heard(rng):
    x = rng.normal(size=(6, 300))
    x[4] = np.abs(x[4])
    with pytest.warns(sp.FitWarning, match="In replicate 4: The data of 'x' end at an edge"):
        sp.fit_many(mean, x, sp.DLE(FEATURES))


def test_an_overflow_in_one_replicate_loses_no_other(rng, monkeypatch):
    solve = DefaultFeatures.solve

    def overflowing(self, problem):
        if problem.table.x.mean(1).max() > 5:
            raise np.linalg.LinAlgError
        return solve(self, problem)

    monkeypatch.setattr(DefaultFeatures, "solve", overflowing)
    fits = sp.fit_many(mean(), rng.normal([[0], [10], [1]], size=(3, 50)))
    assert fits["converged"].values.tolist() == [True, False, True]
    assert "overflowed" in fits["verdict"].values[1]
