"""No finite estimate, no result: from every engine, and with only the guilty parameters named."""

import contextlib
import itertools
import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln, xlogy
from numpy.testing import assert_allclose
from scipy import optimize

import steinppl as sp
from steinppl import constraints
from tests.helpers import POSITIVE, estimate, std_error

COUNTS = constraints.nonnegative_integer
ENGINES = [sp.DLE(), sp.DLE(sp.features.sufficient()), sp.MLE(), sp.NUTS(), sp.BayesianDLE()]
SUFFICIENT = ENGINES[1]
FIRST, SECOND = np.triu_indices(3, 1)


@sp.model
def linear(support, prior=None):
    y = sp.observed("y", support=support)
    sp.param("spare", prior=prior) if prior else None
    sp.factor("f", y * (sp.covariate("z") @ sp.param("beta", shape=3)) - gammaln(y + 1))


@sp.model
def ising(prior=None):
    x, link = sp.observed("x", support=constraints.boolean), sp.param("link", shape=3, prior=prior)
    sp.factor("f", x @ sp.param("field", shape=3) + (x[FIRST] * x[SECOND]) @ link)


@sp.model
def groups():
    mean = sp.param("mean", shape=3, dims="site")[sp.covariate("g")]
    sp.factor("f", -((sp.observed("y") - mean) ** 2) / 2)


def named(call, opening):
    """The parameters in the first clause of the error that a call raises."""
    with pytest.raises(sp.FitError, match=opening) as caught:
        call()
    return re.findall(r"'(.*?)'", re.split(r", which|: | rests|, on", str(caught.value))[0])


def zero_group(seed, rows=1000):
    rng = np.random.default_rng(seed)
    z = np.c_[np.ones(rows), rng.random(rows) < 0.5, rng.random(rows) < 0.3]
    return {"y": rng.poisson(np.exp(z[:, 1])) * (1 - z[:, 2]), "z": z}


@pytest.mark.parametrize("support", [COUNTS, constraints.boolean])
@pytest.mark.slow
def test_a_group_of_zeros_is_refused_by_every_engine(support):
    for seed, engine in enumerate(ENGINES * 3):
        data = zero_group(seed, 5000 if seed < 5 else 300)
        data["y"] = data["y"] if support is COUNTS else data["y"] > 0
        call = lambda: sp.fit(linear(support), data, engine)  # noqa: B023, E731
        assert named(call, "no finite estimate.*'y' always 0") == ["beta[2]"]


def test_a_prior_on_another_parameter_does_not_help():
    assert named(
        lambda: sp.fit(linear(COUNTS, dist.Normal()), zero_group(0), sp.NUTS()), "no finite"
    ) == ["beta[2]"]


@pytest.mark.slow
def test_a_fit_is_refused_exactly_when_a_linear_programme_finds_separation(rng):
    model, refusals = linear(constraints.boolean), []
    for _ in range(40):
        z = np.c_[np.ones(14), rng.normal(size=(14, 2))]
        y = rng.logistic(z @ [0, 2, 2]) > 0
        signed = z * (2 * y - 1)[:, None]
        separated = (
            optimize.linprog(-signed.sum(0), -signed, np.zeros(14), bounds=(-1, 1)).fun < -1e-7
        )
        try:
            sp.fit(model, {"y": y, "z": z}, sp.MLE(), draws=1)
            refusals.append(False)
        except sp.FitError as error:
            refusals.append("no finite estimate" in str(error))
        assert refusals[-1] == separated
    assert 5 < sum(refusals) < 35


@pytest.mark.parametrize("engine", ENGINES[:4], ids=str)
def test_an_empty_cell_and_a_constant_item_are_named(engine, rng):
    x = rng.integers(0, 2, (400, 3))
    empty, constant = x[(x[:, 0] == 0) | (x[:, 2] == 0)], x * [1, 0, 1]
    assert named(lambda: sp.fit(ising, empty, engine), "empty cell") == ["link[1]"]
    assert named(lambda: sp.fit(ising, constant, engine), r"'x\[1\]' is constant") == ["field[1]"]


def test_a_prior_on_an_empty_cell_is_enough_for_a_likelihood(rng):
    x = rng.integers(0, 2, (400, 3))
    x, model = x[(x[:, 0] == 0) | (x[:, 2] == 0)], ising(dist.Normal(0, 2))
    states = np.array(list(itertools.product([0, 1], repeat=3)))
    table, seen = (np.c_[a[:, FIRST] * a[:, SECOND], a] for a in (states, x))

    def loss(theta):
        return (
            len(x) * np.logaddexp.reduce(table @ theta)
            - seen.sum(0) @ theta
            + theta[:3] @ theta[:3] / 8
        )

    mode = optimize.minimize(loss, np.zeros(6)).x
    assert_allclose(estimate(sp.fit(model, x, sp.MLE())), mode, atol=1e-4)


@pytest.mark.slow
def test_a_rate_of_zero_has_a_posterior_but_no_estimate():
    @sp.model
    def model():
        y = sp.observed("y", support=COUNTS)
        sp.factor("f", xlogy(y, sp.param("rate", support=POSITIVE)) - gammaln(y + 1))

    for engine in (sp.DLE(), sp.MLE()):
        assert named(lambda e=engine: sp.fit(model, np.zeros(20), e), "edge of its support") == [
            "rate"
        ]
    # The posterior is Gamma(1, 20). Its mean's Monte Carlo error is about 3%.
    assert_allclose(estimate(sp.fit(model, np.zeros(20), sp.NUTS())), 1 / 20, rtol=0.12)


@pytest.mark.parametrize(
    "engine", [sp.DLE(), sp.MLE(), sp.NUTS(), sp.ScoreMatching(), sp.NCE()], ids=str
)
def test_a_constant_continuous_item_is_refused(engine, rng):
    @sp.model
    def model():
        x = sp.observed("x")
        sp.factor("f", -jnp.exp(sp.param("log_precision", shape=2)) * (x - 3) ** 2 / 2)

    x = np.c_[rng.normal(3, size=100), np.full(100, 3.0)]
    assert named(lambda: sp.fit(model, x, engine), "constant") == ["log_precision[1]"]


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.slow
def test_a_level_with_one_row_is_named(copies, rng):
    g, y = np.r_[np.arange(100) % 2, [2] * copies], np.r_[rng.normal(size=100), [0.7] * copies]
    data, coords = {"y": y, "g": g}, {"site": ["north", "south", "west"]}
    for engine in (SUFFICIENT, sp.ScoreMatching()):
        call = lambda e=engine: sp.fit(groups, data, e, coords=coords)  # noqa: E731
        assert named(call, r"rests on 1 row \(row 100") == ["mean[west]"]
    assert_allclose(estimate(sp.fit(groups, data, sp.MLE()))[2], 0.7, rtol=1e-5)
    doubt = pytest.warns(sp.FitWarning, match=r"'mean\[west\]' rests on 1 row \(row 100")
    with doubt if copies == 1 else contextlib.nullcontext():
        result = sp.fit(groups, data, coords=coords)
    assert_allclose([estimate(result)[2], std_error(result)[2]], [0.7, copies**-0.5], rtol=1e-4)


def test_a_level_with_two_rows_or_none_is_named(rng):
    g, y = np.r_[np.arange(100) % 2, 2, 2], rng.normal(size=102)
    with pytest.warns(sp.FitWarning, match=r"'mean\[2\]' rests on 2 rows"):
        sp.fit(groups, {"y": y, "g": g}, SUFFICIENT)
    assert named(lambda: sp.fit(groups, {"y": y, "g": g % 2}), "no rows") == ["mean[2]"]
