"""Values keep their meaning in every library's types, and a fault is named by its column."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import steinppl as sp
from tests.data.test_labels import ENGINE, ROWS, Y, Z, field, groups, linear, reopened
from tests.helpers import estimate, identity, mean

BIG = 2**60
LEVELS = ["low", "medium", "high"]


def arrow_frame(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


ORDERED = {
    "xarray": lambda frame: frame.to_xarray(),
    "coordinate": lambda frame: frame.set_index("group").to_xarray(),
    "Arrow array": lambda frame: {"group": pa.array(frame["group"]), "y": frame["y"]},
    "Arrow table": pa.table,
    "Arrow batch": pa.record_batch,
    "Arrow chunks": lambda frame: pa.concat_tables([pa.table(frame[:1]), pa.table(frame[1:])]),
    "Arrow in pandas": arrow_frame,
    "Polars": lambda frame: pl.DataFrame(
        frame.to_dict("list"), {"group": pl.Enum(LEVELS), "y": float}
    ),
}


@pytest.mark.parametrize("form", ORDERED)
def test_the_order_of_categories_is_kept(form):
    frame = pd.DataFrame({"group": pd.Categorical(["high", "low", "medium"], LEVELS), "y": 0.0})
    found = sp.log_density(groups, ORDERED[form](frame), {"mean": [2, 4, 6]})
    assert_allclose(found, [-18, -2, -8])


GAPPY = [BIG + 1, BIG + 2, None] * (ROWS // 3)
NULLABLE = {
    "list": lambda: GAPPY,
    "pandas": lambda: pd.Series(GAPPY, dtype="Int64"),
    "categories": lambda: pd.Series(GAPPY, dtype="Int64").astype("category"),
    "xarray": lambda: pd.DataFrame({"k": pd.array(GAPPY, "Int64")}).to_xarray()["k"],
    "Polars": lambda: pl.Series(GAPPY),
    "Arrow": lambda: pa.array(GAPPY),
    "dictionary": lambda: pa.chunked_array([pa.array(GAPPY).dictionary_encode()]),
    "Arrow in pandas": lambda: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(GAPPY))),
}


@pytest.mark.parametrize("form", NULLABLE)
def test_large_labels_stay_apart_beside_a_gap(form):
    engine = sp.DLE(lambda y, group: y * jnp.eye(2)[group])
    fit = sp.fit(groups, {"group": NULLABLE[form](), "y": Y}, engine, missing="drop")
    assert fit["posterior"]["level"].values.tolist() == [BIG + 1, BIG + 2]
    assert_allclose(estimate(fit), Y.reshape(-1, 3).mean(0)[:2], atol=1e-6)


def test_large_clusters_stay_apart_and_a_row_with_none_is_dropped(rng, tmp_path):
    labels = pd.array([None, *(BIG + k // 2 for k in range(120))], "Int64")
    frame = pd.DataFrame({"x": rng.normal(size=121), "family": labels})
    fit = sp.fit(mean, frame, sp.DLE(identity), clusters="family", missing="drop")
    assert fit["fit"]["n_clusters"] == 60
    assert_allclose(estimate(fit), frame["x"][1:].mean(), atol=1e-6)
    stored = reopened(fit, tmp_path)["constant_data"]["cluster_labels"]
    assert stored.values.tolist() == labels[1:].tolist()
    with pytest.raises(sp.DataError, match=r'label is missing.*missing="drop"'):
        sp.fit(mean, frame, clusters="family")


@pytest.mark.parametrize(
    "z",
    [
        np.array([[BIG + 1, 0]]),
        [[BIG + 1, 0.5]],
        pd.DataFrame({"a": [BIG + 1], "b": 0.5}),
        pl.DataFrame({"a": [BIG + 1], "b": 0.5}),
        pl.Series([[BIG + 1, 0]]),
    ],
    ids=["array", "list", "pandas", "Polars", "vectors"],
)
def test_a_number_that_is_rounded_is_doubted(z):
    with pytest.warns(sp.FitWarning, match=f"{BIG + 1} is read as {BIG}"):
        sp.log_density(linear, {"z": z, "y": [0.0]}, {"beta": [0, 0]})


def with_gap(column):
    return pd.DataFrame({"a": column([None, *np.arange(ROWS - 1) % 5]), "b": np.arange(ROWS) % 2})


@pytest.mark.parametrize(
    "z",
    [
        with_gap(pd.Categorical),
        with_gap(lambda values: pd.array(values, "Int64")),
        arrow_frame(with_gap(pd.Categorical)),
        pa.table(with_gap(pd.Categorical)),
        pl.Series([None, *with_gap(list)[1:].to_numpy().tolist()]),
        pa.array([None, *with_gap(list)[1:].to_numpy().tolist()]),
        pd.Series([None, *with_gap(list)[1:].to_numpy()]),
        [None, *with_gap(list)[1:].to_numpy().tolist()],
    ],
    ids=[
        "categories",
        "nullable",
        "Arrow in pandas",
        "Arrow",
        "lists",
        "arrays",
        "objects",
        "list",
    ],
)
def test_a_gap_in_a_vector_is_a_gap(z):
    expected = np.linalg.lstsq(with_gap(list)[1:].to_numpy(), Y[1:])[0]
    fit = sp.fit(linear, {"z": z, "y": Y}, ENGINE, missing="drop")
    assert_allclose(estimate(fit), expected, atol=1e-6)


TIMES = {
    "date": datetime.date(2020, 1, 1),
    "time": datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
    "time of day": datetime.time(1),
    "duration": datetime.timedelta(1),
}
ROUTES = {
    "list": lambda v: [[1.0, v]],
    "pandas": lambda v: pd.DataFrame({"a": [1], "when": [v]}),
    "Polars": lambda v: pl.DataFrame({"a": [1], "when": [v]}),
    "Arrow": lambda v: pa.table({"a": [1], "when": [v]}),
    "Arrow in pandas": lambda v: arrow_frame({"a": [1], "when": [v]}),
    "Polars vectors": lambda v: pl.Series([[v, v]]),
    "Polars records": lambda v: pl.Series([{"a": 1, "when": v}]),
    "Arrow vectors": lambda v: pa.array([[v, v]]),
    "xarray": lambda v: xr.DataArray(pd.DataFrame({"a": [1], "when": [v]})).rename(dim_0="obs"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_times_are_never_numbers(route):
    named = "" if route == "list" or route.endswith(("vectors", "records")) else "'when'"
    for value in TIMES.values():
        with pytest.raises(sp.DataError, match=f"{named}.*'z' holds dates or times"):
            sp.log_density(linear, {"z": ROUTES[route](value), "y": [0]}, {"beta": [0, 0]})


def test_a_duration_is_no_row_no_parameter_and_no_lag():
    with pytest.raises(sp.DataError, match="dates or times"):
        sp.log_density(mean, [np.array([1, 2], "m8[ns]"), np.ones(2)], {"mu": 0.0})
    with pytest.raises(sp.ModelError, match="Give numbers"):
        sp.log_density(mean, Y, {"mu": np.timedelta64(1, "D")})
    with pytest.raises(sp.DataError, match="whole number of rows"):
        sp.fit(mean, Y, lags=np.timedelta64(1, "D"))


def test_a_column_may_be_named_as_a_lazy_frames_method_is():
    frame = pd.DataFrame({"x": [3.0], "collect": 1})
    assert sp.log_density(mean, frame, {"mu": 1.0}).item() == -2
    with pytest.raises(sp.DataError, match="lazy frame"):
        sp.log_density(mean, pl.LazyFrame({"x": [3.0]}), {"mu": 1.0})


@sp.model
def items(support=sp.constraints.boolean):
    sp.factor("energy", sp.param("lean") * sp.observed("answers", support=support))


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("support", "pain", "message"),
    [
        (sp.constraints.boolean, [1, 2], "Found: 2"),
        (sp.constraints.boolean, [1, -1], "Recode"),
        (sp.constraints.nonnegative_integer, [3, -9], "Found: -9"),
        (sp.constraints.unit_interval, [30.0, 80.0], "percentages"),
        (sp.constraints.boolean, ["yes", "no"], "holds text"),
        (sp.constraints.real, [1.0, np.inf], "infinite"),
        (sp.constraints.real, [1, None], "missing"),
        (sp.categorical("replies"), [1, 7], "unknown label"),
    ],
)
def test_a_miscoded_column_is_named(form, support, pain, message):
    data = {"answers": form({"sleep": [0, 1], "pain": pain, "mood": [1, 0]})}
    with pytest.raises(sp.DataError, match=message) as caught:
        sp.log_density(items(support), data, {"lean": 1.0}, coords={"replies": [0, 1]})
    assert "pain" in str(caught.value)
    assert "sleep" not in str(caught.value) and "mood" not in str(caught.value)


GAP = np.r_[np.nan, np.arange(ROWS - 1) % 2]
CHAIN = sp.graphs.chain(ROWS)


@pytest.mark.parametrize(
    ("call", "advised"),
    [
        (lambda: sp.fit(mean, GAP), ["drop", "impute"]),
        (lambda: sp.fit(mean, GAP, sp.MLE()), ["drop"]),
        (lambda: sp.fit(mean, [[np.nan, 1], [1, np.nan]]), ["impute"]),
        (lambda: sp.fit(mean, [[np.nan, 1], [np.nan, 2]]), []),
        (lambda: sp.fit(mean, [np.nan] * 3, missing="drop"), []),
        (lambda: sp.fit(mean, [[np.nan, 1], [1, np.nan]], sp.MLE(), missing="drop"), []),
        (lambda: sp.fit(linear, {"z": Z + GAP[:, None], "y": Y}), ["drop"]),
        (lambda: sp.fit_many(mean, GAP[None], sp.DLE(identity)), ["drop"]),
        (lambda: sp.profile_intervals(mean, GAP), ["drop", "impute"]),
        (lambda: sp.profile_intervals(mean, GAP, sp.MLE()), ["drop"]),
        (lambda: sp.fit(field, GAP, graph=CHAIN), []),
        (lambda: sp.fit(field, GAP, graph=CHAIN, missing="impute"), []),
        (lambda: sp.log_density(mean, GAP, {"mu": 0.0}), []),
        (lambda: sp.select_model({"mean": mean}, GAP, {"x": identity}), []),
        (lambda: sp.simulate(linear, {"beta": [0, 0]}, data={"z": Z + GAP[:, None]}), []),
    ],
)
def test_only_what_a_call_accepts_is_advised_for_gaps(call, advised):
    with pytest.raises(sp.DataError, match="missing") as caught:
        call()
    assert [word for word in ("drop", "impute") if f'"{word}"' in str(caught.value)] == advised


@sp.model
def vote(is_red):
    party = sp.covariate("party", support=sp.categorical("parties"))
    sp.factor("energy", sp.param("shift") * sp.observed("y") * is_red(party))


def shifts(is_red, party=("blue", "red"), **options):
    data, coords = {"party": list(party), "y": [1.0, 1.0]}, {"parties": ["blue", "red"]}
    return sp.log_density(vote(is_red), data, {"shift": 2.0}, coords=coords, **options)


@pytest.mark.parametrize(
    "is_red",
    [
        lambda party: party == "red",
        lambda party: "blue" != party,  # noqa: SIM300
        lambda party: party in ("red", "pink"),
        lambda party: party in {"red", "pink"},
        lambda party: jnp.stack([party, party])[0] == np.str_("red"),
        lambda party: party == datetime.date(2020, 1, 1),
    ],
)
def test_a_category_is_not_compared_with_a_label(is_red):
    with pytest.raises(sp.ModelError, match=r'levels.index\("red"\)'):
        shifts(is_red)


def test_the_advice_on_comparing_a_category_works_and_a_neighbour_gets_it_too():
    assert_allclose(shifts(lambda party: party == ["blue", "red"].index("red")), [0, 2])
    with pytest.raises(sp.ModelError, match="compared with 'red'"):
        shifts(lambda party: sp.neighbor("party") == "red", graph=[[0, 1]])
    with pytest.warns(sp.FitWarning, match="never equal"):
        shifts(lambda party: party + (1.0 * party == "red"))


def test_a_number_that_is_both_a_label_and_another_position_is_doubted():
    data = {"party": [1, 2], "y": [1.0, 1.0]}
    with pytest.warns(sp.FitWarning, match="The label 1 is at position 0"):
        sp.log_density(vote(lambda party: party == 1), data, {"shift": 2.0})
    assert_allclose(sp.log_density(vote(lambda party: party == 0), data, {"shift": 2.0}), [2, 0])


def test_the_fields_of_a_record_array_are_labels():
    @sp.model
    def model():
        sp.factor("energy", sp.observed("x", dims="item") @ sp.param("beta", dims="item"))

    rows = pd.DataFrame({"b": [1.0], "a": [10.0]}).to_records(index=False)
    with pytest.raises(sp.DataError, match="different orders"):
        sp.log_density(model, {"x": rows}, {"beta": [1, 2]}, coords={"item": ["a", "b"]})
