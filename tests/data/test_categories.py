"""Unordered categories, from the data's labels to the result's."""

import itertools

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import special, stats

import steinppl as sp
from tests.helpers import estimate, std_error

ZERO_SUM = sp.constraints.zero_sum(1)
VOTES = np.array(["red", "blue", "green"]).repeat([50, 30, 20])


@sp.model
def shares(levels="parties"):
    dim = levels if isinstance(levels, str) else "party_levels"
    share = sp.param("share", dims=dim, support=sp.constraints.simplex)  # Before its levels.
    sp.factor("choice", jnp.log(share[sp.observed("party", support=sp.categorical(levels))]))


@sp.model
def vote():
    party = sp.observed("party", support=sp.categorical("parties"))
    region = sp.covariate("region", support=sp.categorical("regions"))
    lean = sp.param("lean", dims=("regions", "parties"), support=ZERO_SUM)
    ageing = sp.param("ageing", dims="parties", support=ZERO_SUM)
    sp.factor("choice", lean[region, party] + ageing[party] * sp.covariate("age"))


def voters(rng, rows=500):
    region, age = rng.integers(3, size=rows), rng.normal(size=rows)
    energy = rng.normal(size=(3, 4))[region] / 3 + age[:, None] * [0.5, -0.5, 0.2, 0]
    party = (energy + rng.gumbel(size=energy.shape)).argmax(1)
    labels = np.array(["con", "green", "lab", "lib"])[party], np.array(list("ENW"))[region]
    return pd.DataFrame({"party": labels[0], "region": labels[1], "age": age})


def by_label(result, name="estimate"):
    return result["fit"][name].to_series()


@pytest.mark.parametrize(
    ("values", "order"),
    [
        (VOTES, "blue green red"),
        (VOTES.tolist(), "blue green red"),
        (VOTES.astype("S"), "blue green red"),
        (pd.Series(VOTES, dtype="string"), "blue green red"),
        (pd.Series(pd.Categorical(VOTES, ["red", "green", "blue"])), "red green blue"),
        (pl.Series(VOTES, dtype=pl.Categorical), "blue green red"),
        (pl.Series(VOTES, dtype=pl.Enum(["green", "red", "blue"])), "green red blue"),
        (xr.DataArray(VOTES, dims="obs"), "blue green red"),
    ],
)
def test_labels_come_from_the_data_in_any_form(values, order):
    result = sp.fit(shares, {"party": values})
    assert result["posterior"]["parties"].values.tolist() == order.split()
    found = by_label(result)[["share[red]", "share[blue]", "share[green]"]]
    np.testing.assert_allclose(found, [0.5, 0.3, 0.2])
    assert result["observed_data"]["party"].values.tolist() == VOTES.tolist()


@pytest.mark.parametrize(
    ("levels", "values", "coords", "labels"),
    [
        ("parties", [10, 2, 7], None, [2, 7, 10]),
        (3, [2.0, 0.0, 1.0], None, [0, 1, 2]),
        (3, [3, 1, 2], None, [1, 2, 3]),
        (3, ["c", "a", "b"], None, ["a", "b", "c"]),
        ("parties", [2, 0, 1], {"parties": ["z", "y", "x"]}, ["z", "y", "x"]),
        ("parties", [1, 3, 2], {"parties": [3, 2, 1]}, [3, 2, 1]),
        ("parties", [1, 3, 2], {"parties": ["3", "2", "1"]}, ["3", "2", "1"]),
    ],
)
def test_numbers_are_labels_or_codes(levels, values, coords, labels):
    result = sp.fit(shares(levels), {"party": values}, weights=[50, 30, 20], coords=coords)
    assert list(result["posterior"].indexes.values())[-1].tolist() == labels
    np.testing.assert_allclose(estimate(result), [0.3, 0.2, 0.5])


def test_a_multinomial_logit_is_the_mle(rng):
    frame = voters(rng)
    design = np.c_[pd.get_dummies(frame["region"]), frame["age"]].astype(float)
    exact = sm.MNLogit(frame["party"].to_numpy(object), design).fit(disp=False)
    centring = (np.eye(4) - 1 / 4)[:, 1:]
    result, change = sp.fit(vote, frame), np.kron(np.eye(4), centring)
    np.testing.assert_allclose(estimate(result), change @ exact.params.ravel(), atol=1e-6)
    covariance = exact.cov_params().reshape(3, 4, 3, 4).transpose(1, 0, 3, 2).reshape(12, 12)
    errors = np.sqrt(np.diag(change @ covariance @ change.T))
    np.testing.assert_allclose(std_error(result), errors, rtol=0.05)


@sp.model
def regression():
    y = sp.observed("y", support=sp.constraints.positive)
    rate = sp.param("rate", dims="parties")[
        sp.covariate("party", support=sp.categorical("parties"))
    ]
    sp.factor(
        "weibull", jnp.log(y) - (y * jnp.exp(rate + sp.param("b") * sp.covariate("age"))) ** 2
    )


@sp.model
def joint():
    party, age = sp.observed("party", support=sp.categorical("parties")), sp.observed("age")
    region = sp.observed("region", support=sp.categorical("regions"))
    own = sp.param("own", dims="parties", support=ZERO_SUM) + age * sp.param("a", dims="parties")
    sp.factor("energy", own[party] + sp.param("r", dims="regions", support=ZERO_SUM)[region])
    sp.factor("age", -(age**2) / 2)


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (vote, sp.DLE()),
        (regression, sp.DLE()),
        (joint, sp.DLE()),
        (vote, sp.DLE(sp.features.sufficient())),
    ],
    ids=["logit", "regression", "joint", "local"],
)
def test_relabelling_changes_nothing(model, engine, rng):
    frame = voters(rng).assign(y=rng.weibull(2, 500))
    orders = {"parties": ["lib", "con", "lab", "green"], "regions": ["N", "W", "E"]}
    one, other = (sp.fit(model, frame, engine, coords=coords) for coords in (None, orders))
    for name in ("estimate", "std_error"):
        pd.testing.assert_series_equal(
            *(by_label(fit, name).sort_index() for fit in (one, other)), atol=1e-6
        )
    for name in ("gof_statistic", "gof_df"):
        np.testing.assert_allclose(one["fit"][name], other["fit"][name], atol=1e-4)


def test_the_test_of_fit_names_the_level_at_fault(rng):
    frame = voters(rng, 2000)
    frame.loc[(frame["age"].abs() > 1.3) & (rng.random(2000) < 0.5), "party"] = "lib"
    assert "curvature of party = lib in age" in str(sp.summary(sp.fit(vote, frame)))


@pytest.mark.parametrize(
    "engine",
    [
        sp.MLE(),
        sp.DLE(sp.features.polynomial(1)),
        sp.DLE(lambda party: jnp.eye(3)[party]),
        pytest.param(sp.NUTS(), marks=pytest.mark.slow),
        pytest.param(sp.BayesianDLE(), marks=pytest.mark.slow),
    ],
    ids=["MLE", "polynomial", "function", "NUTS", "BayesianDLE"],
)
def test_other_engines_find_the_shares(engine):
    result, truth = sp.fit(shares, {"party": VOTES.repeat(10)}, engine), np.array([0.3, 0.2, 0.5])
    errors = np.sqrt(truth * (1 - truth) / 1000)
    np.testing.assert_allclose(estimate(result), truth, atol=errors.min() / 5)
    np.testing.assert_allclose(std_error(result), errors, rtol=0.1)


@pytest.mark.parametrize("engine", [sp.ScoreMatching(), sp.KSD(), sp.NCE()], ids=repr)
def test_engines_for_continuous_data_refuse(engine):
    with pytest.raises(sp.ModelError, match="categorical support of 'party'"):
        sp.fit(shares, {"party": VOTES}, engine)


@sp.model
def tilted(scores, sites=()):
    x = sp.observed("x", support=sp.categorical(len(scores)), shape=sites)
    sp.factor("energy", sp.param("theta") * jnp.asarray(scores)[x])


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "sites"), [(150, ()), (5, (12,))], ids=["grid", "chains"])
def test_any_level_can_be_reached_whatever_lies_between(levels, sites, rng):
    scores = np.where(np.arange(levels) % 4, -60.0, rng.normal(size=levels))
    model, chances = tilted(scores, sites), special.softmax(scores)
    rows = sp.simulate(model, {"theta": 1.0}, 2000)
    counts = np.bincount(rows["x"].values.ravel(), minlength=levels)
    assert stats.chisquare(counts[::4], chances[::4] * counts.sum()).pvalue > 1e-3


def test_many_levels_are_all_summed(rng):
    scores = rng.normal(size=150)
    x = rng.choice(150, 400, p=special.softmax(scores))
    for engine in (sp.DLE(), sp.MLE()):
        (theta,) = estimate(sp.fit(tilted(scores), x, engine))
        assert special.softmax(theta * scores) @ scores == pytest.approx(scores[x].mean())


@pytest.mark.slow
def test_a_potts_model_too_large_to_sum_is_its_pseudo_likelihood(rng):
    @sp.model
    def potts():
        x = sp.observed("x", support=sp.categorical("colours"))
        sp.factor("pairs", sp.param("link") * (x[1:] == x[:-1]))

    x = rng.choice(3, (300, 14), p=[0.6, 0.2, 0.2]).cumsum(1) % 3
    result, padded = sp.fit(potts, np.array(list("rgb"))[x]), np.eye(3)[x]
    padded = np.pad(padded, [(0, 0), (1, 1), (0, 0)])
    alike = padded[:, :-2] + padded[:, 2:]
    expected = (special.softmax(estimate(result) * alike, -1) * alike).sum()
    assert expected == pytest.approx((alike * np.eye(3)[x]).sum(), rel=1e-6)
    assert std_error(result) == pytest.approx(1 / np.sqrt(300 * 13 * 0.6 * 0.4), rel=0.15)


def test_labels_reach_the_file_the_simulations_and_the_plots(rng, tmp_path):
    frame, order = voters(rng, 200), ["lib", "con", "lab", "green"]
    fit = sp.fit(vote, frame, coords={"parties": order}, draws=20)
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    assert saved["constant_data"]["region"].values.tolist() == frame["region"].tolist()
    assert "lean[E, lib]" in az.summary(saved, kind="stats").index
    rows = sp.simulate(vote, saved)
    assert set(rows["party"].values) == set(order)
    assert sp.fit(vote, rows)["posterior"]["parties"].values.tolist() == order
    checked = sp.log_likelihood(vote, sp.posterior_predictive(vote, saved))
    for name in ("posterior_predictive", "observed_data"):
        assert (np.array(order)[checked[name]["party_code"]] == checked[name]["party"]).all()
    checked.to_netcdf(tmp_path / "checked.nc")
    for (ax,) in (sp.plot_density(vote, checked), sp.plot_ratio(checked)):
        assert [label.get_text() for label in ax.get_xticklabels()] == order
    plt.close("all")


def test_new_rows_keep_the_levels_of_a_fit():
    fit = sp.fit(shares, {"party": VOTES})
    np.testing.assert_allclose(sp.log_density(shares, {"party": ["red"]}, fit), np.log(0.5))
    with pytest.raises(sp.DataError, match=r"unknown label \('pink'\).*'blue', 'green', 'red'"):
        sp.log_density(shares, {"party": ["red", "pink"]}, fit)


def test_given_values_can_name_the_levels():
    given = pd.Series({"red": 0.7, "blue": 0.3})
    rows = sp.simulate(shares, {"share": given}, 1000)
    assert stats.binomtest(int((rows["party"] == "red").sum()), 1000, 0.7).pvalue > 1e-3
    found = sp.log_density(shares, {"party": ["blue", "red"]}, {"share": given})
    np.testing.assert_allclose(found, np.log([0.3, 0.7]))
    with pytest.raises(sp.DataError, match="different orders"):
        sp.simulate(shares, {"share": given}, 5, coords={"parties": ["blue", "red"]})


def test_variables_share_levels_with_each_other_and_with_columns():
    @sp.model
    def travel():
        before = sp.covariate("before", support=sp.categorical("modes"))
        mode = sp.observed("mode", support=sp.categorical("modes"))
        price = sp.covariate("price", dims="modes")[mode] if priced else 0
        sp.factor("choice", sp.param("habit") * (mode == before) - price)

    data = {"before": pd.Categorical(["car", "car", "train"]), "mode": ["bus", "car", "train"]}
    data["price"] = pd.DataFrame({"train": [1.0] * 3, "car": 2.0, "bus": 4.0})
    for priced in (False, True):
        expected = np.array([0, 1, 1]) - priced * np.array([4, 2, 1])
        found = sp.log_density(travel, data, {"habit": 1.0})
        np.testing.assert_allclose(found, expected)


def test_a_parameter_takes_its_shape_from_its_dims(rng):
    @sp.model
    def model():
        slopes = sp.param("slopes", dims=("power", "predictor"), prior=dist.Normal(0, 10))
        z = sp.covariate("z", dims="predictor")
        sp.factor("error", -((sp.observed("y") - slopes[0] @ z - slopes[1] @ z**2) ** 2) / 2)

    data = {"z": rng.normal(size=(100, 3)), "y": rng.normal(size=100)}
    assert sp.fit(model, data, coords={"power": [1, 2]})["posterior"]["slopes"].shape[2:] == (2, 3)
    with pytest.raises(sp.ModelError, match="'power' of 'slopes' has no known length"):
        sp.fit(model, data)


@pytest.mark.parametrize(
    ("levels", "values", "coords", "message"),
    [
        ("parties", VOTES, {"parties": ["red", "blue"]}, r"\('green'\) in 20 rows.*'red', 'blue'"),
        ("parties", [0, 1, 3], {"parties": list("abc")}, r"unknown label \(3\)"),
        ("parties", [0, 1, 2], {"parties": [1, 2, 3]}, r"unknown label \(0\)"),
        ("parties", ["a", "b"], {"parties": list("aba")}, "repeat"),
        ("parties", ["a", "a"], None, "only one level"),
        ("parties", ["a", "b", None], None, "missing values"),
        ("parties", ["a", "b", np.nan], None, "missing values"),
        ("parties", ["a", "b", " "], None, "missing values"),
        ("parties", [None, None], None, "only missing values"),
        ("parties", [1, 0], {"parties": [True, False]}, "unknown label"),
        ("parties", [1, 2], {"parties": ["01", "02", "03"]}, "unknown label"),
        (2, VOTES, None, "2 levels, but 3 labels: 'blue', 'green', 'red'"),
        (4, VOTES, None, "4 levels, but 3 labels"),
    ],
)
def test_bad_labels_are_refused(levels, values, coords, message):
    with pytest.raises(sp.DataError, match=message):
        sp.fit(shares(levels), {"party": values}, coords=coords)


@pytest.mark.parametrize(
    ("slip", "message"),
    [("Red", "'Red', 'red'.*case"), ("red ", "'red', 'red '.*spaces"), ("nan", "missing value")],
)
def test_a_likely_slip_is_doubted(slip, message):
    with pytest.warns(sp.FitWarning, match=message):
        sp.fit(shares, {"party": [*VOTES, *[slip] * 10]})


def test_a_level_that_never_occurs_is_named(rng):
    frame = voters(rng).query("party != 'lab' or region != 'W'")
    with pytest.raises(sp.FitError, match="'party' is never lab"):
        sp.fit(vote, frame)


@pytest.mark.parametrize("levels", [1, 2.5, "", ["a", "b"], True, None])
def test_bad_levels_are_refused(levels):
    with pytest.raises(sp.ModelError, match="name of a dimension"):
        sp.categorical(levels)


def test_each_replicate_is_coded_alike():
    votes = np.array([VOTES, VOTES[::-1], np.roll(VOTES, 7)])
    fits = sp.fit_many(shares, {"party": votes})
    np.testing.assert_allclose(fits["estimate"], list(itertools.repeat([0.3, 0.2, 0.5], 3)))


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2020-01-01", "2021-06-01"]),
        np.array([0.1, 0.2], np.float32),
        np.array([2**60 + 1, 2**60 + 2]),
        np.array([False, True]),
    ],
    ids=["dates", "float32", "large", "boolean"],
)
def test_labels_of_other_types_are_kept_apart_and_found_again(labels):
    fit = sp.fit(shares, {"party": labels}, weights=[70, 30], coords={"parties": labels[::-1]})
    np.testing.assert_allclose(estimate(fit), [0.3, 0.7])
    rows = sp.simulate(shares, fit, 50)
    assert set(np.exp(sp.log_density(shares, rows, fit).values).round(6)) == {0.3, 0.7}
    assert labels.dtype != bool or rows["party"].dtype == bool


@sp.model
def table():
    row, column = (sp.covariate(k, support=sp.categorical(f"{k}s")) for k in ("row", "column"))
    centre = sp.param("centre", dims=("rows", "columns"))[row, column]
    sp.factor("error", -jnp.abs(sp.observed("y") - centre))


def test_given_values_are_matched_by_their_labels_or_refused():
    data = {"row": ["n", "s"], "column": ["b", "a"], "y": [0.0, 0.0]}
    centre = xr.DataArray([[0.0, 1], [2, 3]], {"rows": ["n", "s"], "columns": ["a", "b"]})
    np.testing.assert_allclose(sp.log_density(table, data, {"centre": centre.T}), [-1, -2])
    with pytest.raises(sp.DataError, match="Transpose"):
        sp.log_density(
            table,
            data,
            {"centre": centre.T.to_pandas().rename_axis(columns=None).rename_axis(None)},
        )


def test_an_order_that_only_sorting_gives_is_doubted_where_it_matters():
    @sp.model
    def travel(priced):
        before = sp.covariate("before", support=sp.categorical("modes"))
        mode = sp.observed("mode", support=sp.categorical("modes"))
        price = sp.covariate("price", dims="modes")[mode] if priced else 0
        sp.factor("choice", sp.param("habit") * (mode == before) - price)

    data = {"before": ["car", "bus"], "mode": ["bus", "bus"], "price": np.ones((2, 2))}
    with pytest.warns(sp.FitWarning, match="'price' has no labels"):
        sp.log_density(travel(True), data, {"habit": 1.0})
    with pytest.warns(sp.FitWarning, match="other rows could"):
        sp.log_density(travel(False), data, {"habit": 1.0})
    with pytest.raises(sp.DataError, match="one holds numbers and another text"):
        sp.fit(travel(False), data | {"before": [1, 0]})


def test_the_code_that_pandas_gives_a_gap_is_doubted():
    with pytest.warns(sp.FitWarning, match="pandas's code"):
        sp.fit(shares, {"party": pd.Categorical([*VOTES, *[None] * 10]).codes})
