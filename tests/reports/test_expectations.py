"""Predictions against enumeration, quadrature and closed forms."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import steinppl as sp
from tests.helpers import density, mean
from tests.reports.models import (
    FREIGHT,
    assert_agrees,
    delta_method,
    gaussian,
    ising,
    ising_rows,
    ising_states,
    pair_coords,
)

COUNTS = sp.models.com_poisson("broken ~ transfers")


@pytest.fixture(scope="module")
def freight():
    return sp.fit(COUNTS, FREIGHT.set_axis(list("abcdefghij")))


def of_counts(function, transfers):
    y = np.arange(200)

    def expectation(theta):
        rate = theta[0] + theta[1] * np.asarray(transfers, float)[:, None]
        return special.softmax(y * rate - np.exp(theta[2]) * special.gammaln(y + 1), 1) @ function(
            y
        )

    return expectation


@pytest.mark.parametrize(
    ("of", "function"),
    [
        (None, lambda y: y),
        (lambda broken: broken == 12, lambda y: y == 12),
        (lambda broken: jnp.log1p(broken).sum(), np.log1p),
        (lambda broken: 1.0 if broken > 14 else 0.0, lambda y: y > 14),
    ],
)
def test_counts_on_a_ridge_agree_with_a_sum(freight, of, function):
    found = sp.predict(COUNTS, freight, pd.DataFrame({"transfers": range(3)}), of=of)
    assert_agrees(found, delta_method(of_counts(function, range(3)), freight))
    assert (found["lower"] >= 0).all()


def test_many_rows_agree_with_a_sum_however_far_out(freight):
    transfers = np.r_[np.linspace(-1, 2, 4999), 7]
    found = sp.predict(COUNTS, freight, {"transfers": transfers})
    assert_agrees(found, delta_method(of_counts(lambda y: y, transfers), freight))


def test_an_average_slope_agrees_with_a_sum(freight):
    def slope(theta):
        down, up = (of_counts(lambda y: y, FREIGHT.transfers + h)(theta) for h in (-1e-3, 1e-3))
        return np.mean(up - down) / 2e-3

    assert_agrees(sp.effects(COUNTS, freight, "transfers"), delta_method(slope, freight))


def test_rows_keep_their_labels_and_a_probability_its_range(freight, tmp_path):
    freight.to_netcdf(tmp_path / "fit.nc")
    found = sp.predict(COUNTS, az.from_netcdf(tmp_path / "fit.nc"), of=lambda broken: broken > 12)
    assert found["obs"].values.tolist() == list("abcdefghij")
    assert (found["estimate"] + 2 * found["std_error"]).max() > 1 >= found["upper"].max()
    assert (found["estimate"] - 2 * found["std_error"]).min() < 0 < found["lower"].min()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": "transfers"}, "name of an observed variable"),
        ({"of": lambda y: y}, "takes 'y'"),
        ({"of": lambda broken: "many"}, "must give numbers"),
        ({"of": lambda broken: np.log(broken - 10.0)}, "infinite or undefined"),
        ({"given": "all"}, "`given`"),
        ({"prob": 95}, "`prob`"),
        ({"data": {"stops": [1]}}, "reads 'transfers'"),
        ({"data": {"transfers": [1, np.nan]}}, "missing values.*row 1"),
    ],
)
def test_bad_input_is_named(freight, arguments, message):
    with pytest.raises((sp.DataError, sp.ModelError, sp.FitError), match=message):
        sp.predict(COUNTS, freight, **arguments)


@pytest.fixture(scope="module")
def items():
    rng = np.random.default_rng(0)
    x = ising_rows(rng, 4, rng.normal(0, 0.6, 10), 400)
    return sp.fit(ising(4), x, coords=pair_coords(4))


def test_an_ising_model_agrees_with_enumeration(items):
    def means(theta):
        states, p = ising_states(4, theta)
        return p @ np.c_[states, states.sum(1)]

    value, error = delta_method(means, items)
    found = sp.predict(ising(4), items)
    assert found["item"].values.tolist() == list("abcd")
    assert_agrees(found, (value[:4], error[:4]))
    assert_agrees(sp.predict(ising(4), items, of=lambda x: x.sum()), (value[4], error[4]))


@pytest.mark.parametrize("of", [None, lambda x: x == 1])
def test_each_item_is_predicted_from_the_others_that_are_seen(items, of):
    rows = np.array([[1, 0, 1, 1], [0, np.nan, 1, 0], [np.nan, np.nan, 1, np.nan]])

    def conditional(theta):
        states, p = ising_states(4, theta)
        differs = np.abs(states - rows[:, None]) > 0
        fits = differs.sum(-1, keepdims=True) == differs
        return np.einsum("s,rsk,sk->rk", p, fits, states) / np.einsum("s,rsk->rk", p, fits)

    found = sp.predict(ising(4), items, rows, of=of, given="rest")
    assert_agrees(found, delta_method(conditional, items))


def test_a_sphere_agrees_with_the_closed_form(rng):
    model = density(lambda x, theta: theta @ x, sp.constraints.sphere, shape=3)
    result = sp.fit(model, stats.vonmises_fisher([0, 0.6, 0.8], 4).rvs(300, rng))

    def mean_vector(theta):
        kappa = np.linalg.norm(theta)
        return theta / kappa * (1 / np.tanh(kappa) - 1 / kappa)

    assert_agrees(sp.predict(model, result), delta_method(mean_vector, result), 0.01, 0.01)
    assert stats.kstest(sp.residuals(model, result)["x"][:, 2], "norm").statistic < 0.1


def test_an_angle_has_a_circular_mean_and_turns_the_short_way(rng):
    @sp.model
    def model():
        turn = sp.observed("x", support=sp.constraints.circular) - sp.linear("beta", "arm")
        sp.factor("von Mises", 3 * jnp.cos(turn))

    arm = np.arange(200) % 2 == 1
    result = sp.fit(model, {"x": rng.vonmises(3 + 0.4 * arm, 3), "arm": arm})
    value, error = delta_method(lambda b: np.array([b[0], b[0] + b[1], b[1]]), result)
    value = np.angle(np.exp(1j * value))
    assert value[0] > 2 and value[1] < -2
    assert_agrees(sp.predict(model, result, {"arm": [False, True]}), (value[:2], error[:2]))
    assert_agrees(sp.effects(model, result, "arm"), (value[2], error[2]))


def test_a_cauchy_has_probabilities_and_no_mean(rng):
    model = density(lambda x, theta: -jnp.log1p((x - theta) ** 2))
    result = sp.fit(model, rng.standard_cauchy(200))
    with pytest.raises(sp.FitError, match="does not exist"):
        sp.predict(model, result)
    exact = delta_method(lambda theta: stats.cauchy.sf(1 - theta), result)
    assert_agrees(sp.predict(model, result, of=lambda x: x > 1), exact, 0.1, 0.02)


def test_a_distant_mode_is_counted(rng):
    model = density(lambda x, t: jnp.logaddexp(-(x**2) / 2, t - (x - 300) ** 2 / 2))
    result = sp.fit(model, rng.normal(size=400) + 300 * (np.arange(400) < 20))
    assert_agrees(
        sp.predict(model, result), delta_method(lambda t: 300 * special.expit(t), result), 0.1, 0.01
    )


@pytest.mark.parametrize("rows", [2, 5000])
def test_counts_far_beyond_excess_zeros_are_counted(rng, rows):
    @sp.model
    def model():
        y, eta = (
            sp.observed("y", support=sp.constraints.nonnegative_integer),
            sp.linear("beta", "x"),
        )
        poisson = y * eta - jnp.exp(eta) - gammaln(y + 1)
        sp.factor("mixture", jnp.logaddexp(poisson, jnp.where(y == 0, 0.0, -jnp.inf)))

    x, new = rng.normal(size=300), np.r_[np.linspace(0, 1, rows - 1), 7]
    result = sp.fit(model, {"x": x, "y": rng.poisson(np.exp(x)) * rng.integers(2, size=300)})
    exact = delta_method(lambda beta: np.exp(beta[0] + beta[1] * new) / 2, result)
    assert_agrees(sp.predict(model, result, {"x": new}), exact)


def test_weights_count_as_rows_and_clusters_reach_the_errors(rng):
    model, x = gaussian("x + I(x**2)"), rng.normal(size=120)
    data = {"x": x, "y": x**2 + rng.normal(size=120) + np.repeat(rng.normal(size=30), 4)}
    weights = 1 + 3 * (x > 0)
    result = sp.fit(model, data, weights=weights, clusters=np.arange(120) // 4)
    exact = delta_method(lambda b: b[1] + 2 * b[2] * np.average(x, weights=weights), result)
    assert_agrees(sp.effects(model, result, "x"), exact)


@pytest.mark.slow
def test_a_field_agrees_with_enumeration(rng):
    """Forty separate squares of four sites, each of which has sixteen states."""
    square, states = (
        np.array([[0, 1], [1, 2], [2, 3], [3, 0]]),
        np.array(list(np.ndindex(2, 2, 2, 2))),
    )
    agreeing = (states[:, square[:, 0]] == states[:, square[:, 1]]).sum(1)
    edges, z = (square + 4 * np.arange(40)[:, None, None]).reshape(-1, 2), rng.normal(size=(40, 4))

    def chances(theta, z):
        return special.softmax((theta[0] + theta[1] * z) @ states.T + theta[2] * agreeing, 1)

    y = states[[rng.choice(16, p=p) for p in chances([0, 0.8, 0.5], z)]]
    model = sp.models.autologistic("y ~ z")
    result = sp.fit(model, {"y": y.ravel(), "z": z.ravel()}, graph=edges)

    def given_neighbours(theta):
        pull = 2 * (np.roll(y, 1, 1) + np.roll(y, -1, 1) - 1)
        return special.expit(theta[0] + theta[1] * z + theta[2] * pull).ravel()

    def slope(theta):
        return np.mean((chances(theta, z + 1e-3) - chances(theta, z - 1e-3)) @ states) / 2e-3

    assert_agrees(sp.predict(model, result, given="rest"), delta_method(given_neighbours, result))
    # The errors of simulation are under a tenth of a standard error, and four of those are allowed.
    marginal = delta_method(lambda theta: (chances(theta, z) @ states).ravel(), result)
    assert_agrees(sp.predict(model, result), marginal, 0.4, 0.4)
    assert_agrees(sp.effects(model, result, "z"), delta_method(slope, result), 0.4, 0.4)


@pytest.mark.slow
def test_wide_rows_are_simulated_to_a_tenth_of_an_error(rng):
    model = density(lambda x, theta: theta @ x - (x @ x + (jnp.diff(x) ** 2).sum()) / 2, shape=6)
    covariance = np.linalg.inv(np.eye(6) + np.diff(np.eye(6)) @ np.diff(np.eye(6)).T)
    result = sp.fit(model, rng.multivariate_normal(np.arange(6), covariance, 200))
    assert_agrees(
        sp.predict(model, result), delta_method(lambda t: covariance @ t, result), 0.4, 0.1
    )


@pytest.mark.slow
def test_a_sampler_gives_the_posterior_of_the_expectation(rng):
    result = sp.fit(mean(), rng.normal(size=8), sp.NUTS(), draws=500, chains=2)
    found, draws = (
        sp.predict(mean(), result, of=lambda x: x**2),
        result["posterior"]["mu"].values ** 2 + 1,
    )
    np.testing.assert_allclose(
        found.isel(obs=0).to_dataarray(),
        [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])],
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("labels", [np.arange(12), np.array(list("abcdefghijkl"))])
def test_a_new_group_is_averaged_over(rng, labels):
    model, group = sp.models.com_poisson("y ~ x + (1 | g)", dispersion="0"), np.arange(240) % 12
    x = rng.normal(size=240)
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.6, 12)[group]))
    result = sp.fit(model, {"y": y, "x": x, "g": labels[group]}, draws=200, chains=2)
    rows = {"x": [0.0, 0.0], "g": [labels[3], "new" if labels.dtype.kind == "U" else 99]}
    at, draws = result["fit"]["estimate"].to_series(), result["posterior"]

    def expected(intercept, effect, sd):
        return np.exp(intercept + np.array([effect, sd**2 / 2])).reshape(2, -1)

    value = expected(at["beta[Intercept]"], at[f"beta_g[{labels[3]}]"], at["beta_g_sd"])[:, 0]
    drawn = expected(
        draws["beta"].values[..., 0], draws["beta_g"].values[..., 3], draws["beta_g_sd"].values
    )
    found = sp.predict(model, result, rows)[["estimate", "lower", "upper"]].to_dataarray()
    np.testing.assert_allclose(found, [value, *np.quantile(drawn, [0.025, 0.975], 1)], 1e-3)
    slope = sp.effects(model, result, "x", rows)["estimate"]
    np.testing.assert_allclose(slope, at["beta[x]"] * value.mean(), 1e-3)
