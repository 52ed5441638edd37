"""The ready-made models, against closed forms and other libraries."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import steinppl as sp
from tests.helpers import estimate


def densities(model, data, params, **options):
    return sp.log_density(model, data, params, **options).values


def test_com_poisson_has_its_density_and_is_poisson_with_no_dispersion(rng):
    y, x = rng.poisson(3, 80), rng.normal(size=80)
    model, params = (
        sp.models.com_poisson("`a count` ~ x", dispersion="x"),
        {"beta": [1, 2], "gamma": [3, 0.5]},
    )
    known = y * (1 + 2 * x) - np.exp(3 + x / 2) * special.gammaln(y + 1)
    np.testing.assert_allclose(densities(model, {"a count": y, "x": x}, params), known)
    fit = sp.fit(sp.models.com_poisson("y ~ x", dispersion="0"), {"y": y, "x": x}, draws=4)
    known = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit().params
    np.testing.assert_allclose(estimate(fit), known, atol=1e-4)
    with pytest.raises(sp.ModelError, match="name of a column, a '~'"):
        sp.models.com_poisson("x + z")


def test_the_autologistic_counts_agreeing_edges():
    data, params = {"y": [1, 1, 0, 0], "x": [1.0, 2, 3, 4]}, {"beta": [1, 10], "eta": 100}
    total = densities(sp.models.autologistic("y ~ x"), data, params, graph=sp.graphs.chain(4)).sum()
    assert total == 11 + 21 + 200


def test_the_sphere_and_the_torus_have_their_densities(rng):
    x = rng.normal(size=(5, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    stretch = np.array([[1, 2, 3], [2, 4, 5], [3, 5, -5]])
    found = densities(
        sp.models.fisher_bingham("x"), x, {"pull": [1, 0, 2], "quadratic": range(1, 6)}
    )
    np.testing.assert_allclose(found, x @ [1, 0, 2] + (x @ stretch * x).sum(1))
    turn, params = x[:, :2] - [0.5, -1], {"mean": [0.5, -1], "concentration": [2, 3], "link": [0.7]}
    found = densities(sp.models.sine("x"), x[:, :2], params)
    np.testing.assert_allclose(found, np.cos(turn) @ [2, 3] + 0.7 * np.sin(turn).prod(1))


def test_a_gaussian_networks_links_are_minus_the_precision(rng):
    frame = pd.DataFrame(1000 + rng.normal(size=(300, 3)).cumsum(1), columns=list("abc"))
    found = sp.fit(sp.models.network(frame), frame, draws=4)["fit"]["estimate"].to_series()
    precision = np.linalg.inv(frame.cov(ddof=0))
    assert found.index[:3].tolist() == ["link[a–b]", "link[a–c]", "link[b–c]"]
    np.testing.assert_allclose(found[:3], -precision[np.triu_indices(3, 1)], atol=0.01)
    np.testing.assert_allclose(found.filter(like="precision"), np.diag(precision), atol=0.01)


def test_a_discrete_network_has_its_mle_whatever_the_columns_types(rng):
    codes = np.digitize(rng.normal(size=(400, 1)) + rng.normal(size=(400, 3)), [0, 1]) // [2, 1, 1]
    frame = pd.DataFrame(
        {
            "smokes": np.array(["no", "yes"])[codes[:, 0]],
            "stress": pd.Categorical.from_codes(codes[:, 1], ["low", "mid", "high"], ordered=True),
            "pain": codes[:, 2] + 1,
        }
    )

    def statistics(x):
        pairs = [x[:, i] * x[:, j] for i, j in itertools.combinations(range(3), 2)]
        return np.c_[*pairs, x[:, 0], x[:, [1]] == [1, 2], x[:, [2]] == [1, 2]]

    every, seen = statistics(np.array(list(np.ndindex(2, 3, 3)))), statistics(codes).mean(0)
    known = optimize.root(lambda t: special.softmax(every @ t) @ every - seen, np.zeros(8)).x
    fit = sp.fit(model := sp.models.network(frame), frame, draws=4)
    np.testing.assert_allclose(estimate(fit), known, atol=1e-4)
    assert (
        "integer_interval(1, 3)" in repr(model)
        and "threshold[stress = high]" in fit["fit"]["parameter"]
    )


def test_a_network_takes_the_supports_given_and_refuses_what_has_no_order(rng):
    frame = pd.DataFrame({"n": rng.poisson(1, 50), "b": rng.random(50) < 0.5, "x": rng.random(50)})
    shown = repr(sp.models.network(frame, supports={"n": sp.constraints.nonnegative_integer}))
    assert all(word in shown for word in ("nonnegative_integer", "boolean", "real", "dispersion"))
    for other, message in [
        ({"c": rng.choice(list("abc"), 50)}, "'c' has the labels"),
        ({"c": 1}, "'c' has fewer"),
    ]:
        with pytest.raises(sp.DataError, match=message):
            sp.models.network(frame.assign(**other))
    with pytest.raises(sp.DataError, match=r"gives.*for 'nope'"):
        sp.models.network(frame, supports={"nope": sp.constraints.real})
