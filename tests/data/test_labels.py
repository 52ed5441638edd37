"""The one rule for labels, wherever two things are paired, and labels of every ordinary type."""

import datetime

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import steinppl as sp
from tests.helpers import estimate, identity, mean

ROWS = 24
_rng = np.random.default_rng(1)
Z, Y = _rng.normal(size=(ROWS, 2)), _rng.normal(size=ROWS)
SLOPES = np.linalg.lstsq(Z, Y)[0]
DAYS = pd.date_range("2020-01-01", periods=ROWS)
ENGINE = sp.DLE(lambda y, z: y * z)


@sp.model
def linear(dims="predictor"):
    centre = jnp.sum(sp.covariate("z", dims=dims) * sp.param("beta", dims=dims))
    sp.factor("error", -((sp.observed("y") - centre) ** 2) / 2)


@sp.model
def groups():
    group = sp.covariate("group", support=sp.categorical("level"))
    sp.factor("error", -((sp.observed("y") - sp.param("mean", dims="level")[group]) ** 2) / 2)


@sp.model
def field():
    y = sp.observed("y", support=sp.constraints.boolean)
    sp.factor("pair", sp.param("eta") * (y == sp.neighbor("y")))


def labelled(columns=("a", "b"), index=None):
    return {"z": pd.DataFrame(Z, index, columns), "y": Y}


def at(slopes):
    return -((Y - Z @ slopes) ** 2) / 2


def reopened(result, folder):
    result.to_netcdf(folder / "fit.nc")
    return az.from_netcdf(folder / "fit.nc")


@pytest.fixture(scope="module")
def fitted():
    return sp.fit(linear, labelled(), ENGINE, draws=5, chains=1)


def with_rows(first, second):
    data = {"z": pd.DataFrame(Z, first), "y": pd.Series(Y, second)}
    return sp.log_density(linear, data, {"beta": SLOPES})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DAYS, DAYS.copy()),
        (DAYS, np.arange(ROWS) + 50),
        (None, np.arange(ROWS) * 2),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    ],
    ids=["same", "none in common", "default", "time zones"],
)
def test_rows_that_do_not_conflict_are_paired_by_position(first, second):
    assert_allclose(with_rows(first, second), at(SLOPES))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (DAYS, DAYS[::-1], "different orders"),
        (DAYS, DAYS[::-1].strftime("%Y-%m-%d"), "different orders"),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("EET")[::-1], "orders"),
        (np.delete(np.arange(25), 3), np.delete(np.arange(25), 20), "first has: 20.*second has: 3"),
        (2**60 + np.arange(ROWS), 2**60 + np.arange(ROWS)[::-1], "different orders"),
    ],
)
def test_rows_that_conflict_are_refused(first, second, message):
    with pytest.raises(sp.DataError, match=message):
        with_rows(first, second)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [(None, np.arange(ROWS)[::-1], "default index"), (DAYS, DAYS.shift(1), "partly agree")],
    ids=["default", "lagged"],
)
def test_rows_that_may_be_meant_are_doubted(first, second, message):
    with pytest.warns(sp.FitWarning, match=message):
        assert_allclose(with_rows(first, second), at(SLOPES))


@pytest.mark.parametrize("argument", ["weights", "clusters"])
@pytest.mark.parametrize("form", [pd.Series, lambda v, index: xr.DataArray(v, {"day": index})])
def test_arguments_are_paired_with_every_variable(argument, form):
    data = {"z": pd.DataFrame(Z), "y": pd.Series(Y, DAYS)}  # The first to be read has no labels.
    with pytest.raises(sp.DataError, match=f"'y' and of the rows of '{argument}'"):
        sp.fit(linear, data, **{argument: form(np.arange(ROWS) % 6, DAYS[::-1])})


USES = {
    "log_density": lambda new, fit: sp.log_density(linear, new, fit),
    "simulate": lambda new, fit: sp.simulate(linear, fit, data=new),
    "density_ratio": lambda new, fit: sp.density_ratio(linear, new, fit),
    "values": lambda new, fit: sp.log_density(linear, new, {"beta": pd.Series({"a": 1, "b": 2})}),
    "coords": lambda new, fit: sp.log_density(
        linear, {"z": Z, "y": Y}, fit, coords={"predictor": new["z"].columns}
    ),
    "at": lambda new, fit: sp.density_ratio(
        linear, labelled(), {"beta": SLOPES}, features=identity, at=new
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("columns", "message"), [("ba", "different orders"), ("bc", "'c'")])
def test_new_columns_that_conflict_are_refused(use, columns, message, fitted):
    with pytest.raises(sp.DataError, match=message):
        USES[use](labelled(list(columns)), fitted)


def test_new_columns_with_other_labels_or_none_are_paired_by_position(fitted):
    for columns in None, ["p", "q"]:
        assert_allclose(sp.log_density(linear, labelled(columns), fitted), at(SLOPES), atol=1e-6)


def test_dummies_that_count_from_zero_are_doubted():
    fit = sp.fit(linear, labelled(pd.Index([0, 1])), ENGINE)
    with pytest.warns(sp.FitWarning, match="partly agree"):
        sp.log_density(linear, labelled([1, 2]), fit)


def test_coords_may_rename_a_column_and_may_be_data_arrays():
    coords = {"predictor": xr.DataArray(["a", "dose"])}
    with pytest.warns(sp.FitWarning, match="'b'.*'dose'"):
        fit = sp.fit(linear, labelled(), ENGINE, coords=coords)
    assert fit["fit"]["parameter"].values.tolist() == ["beta[a]", "beta[dose]"]


def test_coords_may_be_months():
    months = np.array(["2020-01", "2020-02"], "M8[M]")
    fit = sp.fit(linear, {"z": Z, "y": Y}, ENGINE, coords={"predictor": months})
    assert_allclose(sp.summary(fit).to_dataframe()["estimate"], SLOPES, atol=1e-6)


def test_a_network_matches_its_columns_with_its_rows():
    link = xr.DataArray([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]], {"i": list("abc"), "j": list("abc")})
    link = link.sel(j=list("cab"))
    labels = [f"link[{i}, {j}]" for i in "abc" for j in "cab"]
    fit = xr.Dataset({"estimate": ("parameter", link.values.ravel())}, {"parameter": labels})
    posterior = xr.Dataset({"link": link.expand_dims(chain=1, draw=2)})
    (ax,) = sp.plot_network(xr.DataTree.from_dict({"fit": fit, "posterior": posterior}), "link")
    places = {label.get_text(): label.get_position() for label in ax.texts}
    (ends,) = ax.collections[0].get_segments()
    assert_allclose(ends, [places["a"], places["b"]])
    plt.close("all")


@pytest.mark.parametrize("function", [sp.log_likelihood, sp.posterior_predictive])
def test_draws_that_were_reordered_are_not_paired_with_the_data(function, fitted):
    found = {
        name: xr.Dataset(fitted[name].data_vars) for name in ("observed_data", "constant_data")
    }
    found["posterior"] = xr.Dataset({"beta": fitted["posterior"]["beta"][..., ::-1]})
    with pytest.raises(sp.DataError, match="different orders"):
        function(linear, xr.DataTree.from_dict(found))


def test_dimensions_are_matched_by_name_or_refused(rng):
    z = xr.DataArray(rng.normal(size=(5, 2, 2)), dims=("obs", "site", "year"))
    beta = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("site", "year"))

    def centres(z, beta):
        found = sp.log_density(linear(("site", "year")), {"z": z, "y": [0] * 5}, {"beta": beta})
        return np.sqrt(-2 * found.values)

    for given in beta.T, beta.T.to_pandas(), beta.isel(year=0):
        expected = abs((z * xr.DataArray(given)).sum(["site", "year"]))
        assert_allclose(centres(z.T, given), expected)
    assert_allclose(centres(z.rename(site="place"), beta), centres(z, beta))
    for given in (z.T.rename(site="place"), beta), (z, beta.T.rename(site="place")):
        with pytest.raises(sp.DataError, match=r"dimensions.*'site'.*'place'"):
            centres(*given)


def test_replicates_are_found_by_name_and_paired(rng):
    x = xr.DataArray(rng.normal(size=(ROWS, 3)), dims=("obs", "sim"))
    fits = sp.fit_many(mean, xr.Dataset({"x": x}), sp.DLE(identity))
    assert_allclose(fits["estimate"][:, 0], x.mean("obs"), atol=1e-6)
    z = xr.DataArray(np.stack([Z] * 3), {"sim": list("uvw")}, ("sim", "obs", "predictor"))
    with pytest.raises(sp.DataError, match=r"replicates of 'z'.*different orders"):
        sp.fit_many(linear, {"z": z, "y": x.assign_coords(sim=list("wvu"))})


KINDS = {
    "interval": pd.interval_range(0, ROWS),
    "cut": pd.CategoricalIndex(pd.interval_range(0.5, ROWS + 0.5)),
    "period": pd.period_range("2020-01", periods=ROWS, freq="M"),
    "duration": pd.to_timedelta(np.arange(ROWS) + 1, "D"),
    "nanoseconds": pd.Index(np.arange(ROWS).astype("m8[ns]")),
    "date": pd.Index([day.date() for day in DAYS]),
    "time of day": pd.Index([datetime.time(hour) for hour in range(ROWS)]),
    "time zone": DAYS.tz_localize("Asia/Tokyo"),
    "tuple": pd.Index([("dose", k) for k in range(ROWS)], tupleize_cols=False),
    "MultiIndex": pd.MultiIndex.from_product([["dose"], DAYS]),
    "float32": pd.Index((np.arange(ROWS) / 10 + 0.1).astype(np.float32)),
    "large": pd.Index(2**63 + np.arange(ROWS, dtype=np.uint64)),
    "nullable": pd.Index([2**60 + k for k in range(ROWS)], "Int64"),
    "no such day": pd.Index([f"2021-02-30T10:{k:02}" for k in range(ROWS)]),
}
QUICK = ("period", "MultiIndex", "float32")  # Writing and opening each file takes half a second.
EVERY_KIND = [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_rows_and_columns_may_have_any_kind_of_label(kind, tmp_path):
    labels = KINDS[kind]
    data = labelled(labels[:2], labels)
    saved = reopened(sp.fit(linear, data, ENGINE, draws=5, chains=1), tmp_path)
    assert_allclose(sp.summary(saved).to_dataframe()["estimate"], SLOPES, atol=1e-6)
    assert len(set(saved["observed_data"]["obs"].values.tolist())) == ROWS
    assert_allclose(sp.log_density(linear, data, saved), at(SLOPES), atol=1e-6)
    with pytest.raises(sp.DataError, match="different orders"):
        sp.log_density(linear, labelled(labels[:2][::-1]), saved)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_levels_may_have_any_kind_of_label(kind, tmp_path):
    levels, codes = KINDS[kind][:2].to_flat_index(), np.arange(ROWS) % 2
    levels = levels.remove_unused_categories() if kind == "cut" else levels
    data = pd.DataFrame({"group": levels[codes], "y": Y})
    engine, means = sp.DLE(lambda y, group: y * jnp.eye(2)[group]), Y.reshape(-1, 2).mean(0)
    assert_allclose(estimate(sp.fit(groups, data, engine)), means, atol=1e-6)
    fit = sp.fit(groups, data, engine, coords={"level": levels[::-1]}, draws=5, chains=1)
    assert_allclose(estimate(fit), means[::-1], atol=1e-6)
    for params in reopened(fit, tmp_path), {"mean": pd.Series(means[::-1], levels[::-1])}:
        found = sp.log_density(groups, data, params)
        assert_allclose(found, -((Y - means[codes]) ** 2) / 2, atol=1e-6)


def test_tuples_that_could_be_vectors_are_doubted_unless_they_are_levels():
    data = pd.DataFrame({"group": [(0, 1), (1, 0), (0, 1)], "y": 0.0})
    coords = {"level": [(1, 0), (0, 1)]}
    found = sp.log_density(groups, data, {"mean": [2, 4]}, coords=coords)
    assert_allclose(found, [-8, -2, -8])
    with pytest.warns(sp.FitWarning, match="read as a vector"):
        sp.log_density(groups, data, {"mean": [2, 4]})


@pytest.mark.parametrize("name", ["frequency_weights", "cluster_labels", "y"])
def test_the_index_may_have_any_name(name):
    data = labelled(index=pd.Index(np.arange(ROWS) + 100, name=name))
    weights, clusters = np.arange(ROWS) % 2 + 1, np.arange(ROWS) // 2
    expected = np.linalg.lstsq(Z.repeat(weights, 0), Y.repeat(weights))[0]
    with pytest.warns(sp.FitWarning, match="12 clusters"):
        fit = sp.fit(linear, data, ENGINE, weights=weights, clusters=clusters)
    assert_allclose(estimate(fit), expected, atol=1e-6)


@pytest.mark.slow
def test_a_variable_may_have_slashes_and_brackets_in_its_name(rng):
    @sp.model
    def model():
        sp.factor("error", -((sp.observed("speed [km/h]") - sp.param("mu")) ** 2) / 2)

    fit = sp.fit(model, rng.normal(size=(60, 2)), draws=10, chains=1)
    assert list(sp.log_likelihood(model, fit)["log_likelihood"].data_vars) == ["speed [km.h]"]
    axes = sp.plot_ratio(fit, variables=["speed [km/h]"])
    assert [ax.get_xlabel() for ax in axes] == ["speed [km.h][0]", "speed [km.h][1]"]
    plt.close("all")


def agreements(graph, y):
    return sum(y[one] == y[other] for one, other in graph.edges)


@pytest.mark.parametrize("kind", ["MultiIndex", "period", "time zone", "float32", "large"])
def test_nodes_are_matched_with_any_kind_of_label(kind, rng):
    y = pd.Series(rng.integers(2, size=ROWS), KINDS[kind])
    order = rng.permutation(ROWS)
    graph = nx.path_graph(list(y.index[order]))
    expected = np.sum(np.diff(y.to_numpy()[order]) == 0)
    assert sp.log_density(field, {"y": y}, {"eta": 1.0}, graph=graph).sum() == expected


def test_nodes_that_are_partly_labels_are_doubted_or_refused():
    y = pd.Series([0, 1, 1, 0], [1, 2, 3, 9])
    with pytest.warns(sp.FitWarning, match="nodes.*partly agree"):
        sp.log_density(field, {"y": y}, {"eta": 1.0}, graph=nx.Graph([(0, 2), (2, 3)]))
    with pytest.raises(sp.DataError, match="the node 8"):
        sp.log_density(field, {"y": y}, {"eta": 1.0}, graph=nx.Graph([(1, 2), (2, 8)]))


@pytest.mark.slow
def test_a_field_keeps_its_labels_through_a_fit_and_a_simulation(rng):
    graph = nx.grid_2d_graph(8, 8)
    rows = pd.DataFrame({"y": rng.integers(2, size=64)}, pd.MultiIndex.from_tuples(list(graph)))
    fit = sp.fit(field, rows.sample(frac=1, random_state=0), graph=graph)
    for params, given in (fit, None), (fit, graph), ({"eta": 0.2}, graph):
        drawn = sp.simulate(field, params, graph=given)
        y = {node: drawn["y"].sel(obs=str(node)).item() for node in graph}
        total = sp.log_density(field, drawn, {"eta": 1.0}, graph=graph).sum()
        assert total == agreements(graph, y)
    with pytest.raises(sp.DataError, match="different orders"):
        sp.log_density(field, rows, fit)
    shuffled = sp.fit(field, rows.set_axis(rng.permutation(64)), graph=sp.graphs.chain(64))
    with pytest.warns(sp.FitWarning, match="default index"):
        sp.log_density(field, {"y": rows["y"].to_numpy()}, shuffled)
