"""Links between unbounded coordinates, on either side of where the normaliser becomes infinite."""

import warnings
from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special

import steinppl as sp
from steinppl.checks import growth
from tests.helpers import POSITIVE, estimate, std_error

COUNT = sp.constraints.nonnegative_integer


@sp.model
def counts(dispersed=False, support=COUNT):
    x = sp.observed("x", support=support)
    first, second = np.triu_indices(len(x), 1)
    sp.factor("pairs", sp.param("link", shape=len(first)) @ (x[first] * x[second]))
    sp.factor("rates", sp.param("rate", shape=len(x)) @ x)
    sp.factor("base", (sp.param("power", shape=len(x)) if dispersed else -1.0) * gammaln(x + 1))


def statistics(x):
    return np.c_[x.prod(1), x, special.gammaln(x + 1)]


def table(top):
    return np.array(list(product(range(top + 1), repeat=2)))


def draw(theta, rows, rng):
    return rng.choice(table(40), rows, p=special.softmax(statistics(table(40)) @ theta))


def by_enumeration(x, size, top=40):
    """The MLE of the first parameters, and its standard errors. Any others are −1."""
    every, mean = statistics(table(top)), statistics(x).mean(0)

    def full(theta):
        return np.r_[theta, -np.ones(5 - size)]

    found = optimize.minimize(
        lambda t: special.logsumexp(every @ full(t)) - mean @ full(t), [0, 1, 1, -1, -1][:size]
    ).x
    variance = np.cov(every[:, :size].T, aweights=special.softmax(every @ full(found)), ddof=0)
    return found, np.sqrt(np.diag(np.linalg.inv(variance)) / len(x))


def attracting(rng):
    return rng.poisson(1.5, (500, 2)) + rng.poisson(1, (500, 1))


@pytest.mark.parametrize("dispersed", [False, True])
@pytest.mark.parametrize("truth", [(-0.2, 1.2, 1.2), (-0.06, 1.5, 1.5), (-0.03, 2.0, 2.0)])
def test_two_counts_that_repel_reach_their_mle(truth, dispersed, rng):
    x = draw([*truth, -1, -1], 1000, rng)
    fit = sp.fit(counts(dispersed), {"x": x}, draws=4)
    best, errors = by_enumeration(x, 5 if dispersed else 3)
    np.testing.assert_array_less(np.abs(estimate(fit) - best) / errors, 0.1)
    np.testing.assert_allclose(std_error(fit), errors, rtol=0.2)


def test_counts_that_attract_get_the_estimate_of_capped_counts_and_a_warning(rng):
    x = attracting(rng)
    with pytest.warns(sp.FitWarning, match=r"cannot be normalised.*'x\[0\]' and 'x\[1\]'"):
        fit = sp.fit(counts, {"x": x}, draws=4)
    best, errors = by_enumeration(x, 3, top=16)
    np.testing.assert_array_less(np.abs(estimate(fit) - best) / errors, 0.2)


@pytest.mark.parametrize("improper", [[], [7]])
def test_a_large_batch_is_cleared_at_once_only_if_every_replicate_is_proper(improper, rng):
    x = np.array([draw([-0.2, 1.2, 1.2, -1, -1], 500, rng) for _ in range(12)])
    x[improper] = attracting(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)
        fits = sp.fit_many(counts, {"x": x}, sp.DLE(features=sp.features.sufficient()))
    assert [k for k, text in enumerate(fits["verdict"].values) if "normalised" in text] == improper


def test_a_batch_that_is_checked_in_parts_doubts_the_right_replicate(rng, monkeypatch):
    monkeypatch.setattr(growth, "BLOCK_NUMBERS", 300)
    x = np.stack([*(draw([-0.3, 1, 1, -1, -1], 500, rng) for _ in range(2)), attracting(rng)])
    with pytest.warns(sp.FitWarning, match="replicate 2: .*cannot be normalised"):
        fits = sp.fit_many(counts, {"x": x}, sp.DLE(features=sp.features.sufficient()))
    assert list(fits["verdict"].values[:2]) == ["", ""]


def test_the_bounds_that_the_warning_advises_give_their_mle(rng):
    x = attracting(rng)
    fit = sp.fit(counts(support=sp.constraints.integer_interval(0, 16)), {"x": x}, draws=4)
    np.testing.assert_allclose(estimate(fit), by_enumeration(x, 3, top=16)[0], atol=1e-3)


@pytest.mark.parametrize("engine", [sp.MLE(), sp.NUTS()], ids=["MLE", "NUTS"])
def test_a_likelihood_refuses_counts_that_attract(engine, rng):
    with pytest.raises(sp.FitError, match="cannot be normalised"):
        sp.fit(counts, {"x": attracting(rng)}, engine)


@pytest.mark.slow
def test_the_attracting_pair_is_named_among_other_counts(rng):
    x = np.c_[draw([-0.3, 1, 1, -1, -1], 500, rng)[:, :1], attracting(rng)]
    with pytest.warns(sp.FitWarning, match=r"cannot be normalised.*'x\[[12]\]'"):
        sp.fit(counts, {"x": x}, draws=4)


def test_the_attracting_pair_is_named_in_a_network_of_products(rng):
    x = rng.poisson(0.5, (400, 15))
    x[:, [0, 7]] += rng.poisson(0.5, (400, 1))
    with pytest.warns(sp.FitWarning, match=r"cannot be normalised.*'x\[0\]' and 'x\[7\]'"):
        sp.fit(counts, {"x": x}, draws=4)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_count_and_a_gaussian_have_no_normaliser_whatever_their_link(sign, rng):
    @sp.model
    def mixed():
        y, x = sp.observed("y", support=COUNT), sp.observed("x")
        own = sp.param("rate") * y - gammaln(y + 1) - sp.param("precision") * x**2 / 2
        sp.factor("all", own + sp.param("link") * x * y)

    y = rng.poisson(3, 400)
    with pytest.warns(sp.FitWarning, match="cannot be normalised.*'y' and 'x'"):
        sp.fit(mixed, {"y": y, "x": rng.normal(0.1 * sign * y)}, draws=4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [sp.DLE(), sp.NCE()], ids=["DLE", "NCE"])
def test_positive_values_that_attract_have_no_normaliser(engine, rng):
    @sp.model
    def gammas():
        x = sp.observed("x", support=POSITIVE)
        own = sp.param("shape", shape=2) @ jnp.log(x) - sp.param("rate", shape=2) @ x
        sp.factor("all", own + sp.param("link") * x[0] * x[1])

    x = rng.gamma(3, size=(300, 2)) + rng.gamma(1, size=(300, 1))
    with pytest.warns(sp.FitWarning, match="cannot be normalised"):
        sp.fit(gammas, {"x": x}, engine, draws=4)


@pytest.mark.slow
def test_the_mle_is_exact_where_its_interval_reaches_links_that_attract():
    counts_of_each = np.round(300 * special.softmax(statistics(table(12)) @ [-0.01, 1, 1, -1, -1]))
    x = np.repeat(table(12), counts_of_each.astype(int), 0)
    best, errors = by_enumeration(x, 3, top=25)
    assert best[0] < 0 < best[0] + 3 * errors[0]
    fit = sp.fit(counts, {"x": x}, sp.MLE(), draws=4)
    np.testing.assert_array_less(np.abs(estimate(fit) - best) / errors, 0.01)


@pytest.mark.slow
def test_rows_drawn_where_there_is_no_normaliser_are_doubted():
    with pytest.warns(sp.FitWarning, match="cannot be normalised"):
        sp.simulate(counts, {"link": [0.1, 0, 0], "rate": [0.5] * 3}, data={"x": np.ones((50, 3))})
