import copy

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import steinppl as sp
from tests.helpers import POSITIVE, density, estimate, identity, mean, regression

Y = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])
Z = np.c_[np.ones(12), np.arange(12) % 3 == 0]
ENGINE = sp.DLE(lambda y, z: [y * z, y**2])
PAIRS = {
    "lists": lambda: {"y": Y.tolist(), "z": Z.tolist()},
    "integers and booleans": lambda: {"y": Y.astype(np.uint8), "z": Z.astype(bool)},
    "float32": lambda: {"y": Y.astype("f"), "z": Z.astype("f")},
    "JAX": lambda: {"y": jnp.array(Y), "z": jnp.array(Z)},
    "pandas": lambda: pd.DataFrame({"y": Y, "z": list(Z), "note": "text"}, list("abcdefghijkl")),
    "nullable": lambda: {"y": pd.Series(Y, dtype="Int64"), "z": pd.DataFrame(Z, dtype="Float64")},
    "object": lambda: {"y": pd.Series(Y, dtype=object), "z": Z.astype(object)},
    "MultiIndex": lambda: pd.DataFrame({"y": Y, "z": list(Z)}, [[0, 1] * 6, list(Y)]),
    "Polars": lambda: pl.DataFrame({"y": Y, "z": Z, "note": ["text"] * 12}),
    "xarray": lambda: xr.Dataset({"y": ("day", Y), "z": (("predictor", "day"), Z.T)}),
    "unmasked": lambda: {"y": np.ma.array(Y), "z": Z},
}


@pytest.mark.parametrize("form", PAIRS)
def test_every_form_gives_least_squares(form):
    result = sp.fit(regression, PAIRS[form](), ENGINE)
    assert_allclose(estimate(result)[:2], np.linalg.lstsq(Z, Y)[0], rtol=1e-7)


def test_inputs_are_neither_changed_nor_shared():
    data = {"y": Y.copy(), "z": Z.copy()}
    before = copy.deepcopy(data)
    result = sp.fit(regression, data, ENGINE)
    for name in data:
        assert_array_equal(data[name], before[name])
    data["y"][:] = 0
    assert_array_equal(result["observed_data"]["y"], Y)


def test_labels_are_kept_in_any_script():
    days, names = pd.date_range("2020-01-01", periods=12), ["定数", "понедельник"]
    coords = {"day": days, "predictor": names, "site": ("day", list("aabbccddeeff"))}
    data = PAIRS["xarray"]().assign_coords(coords)
    fit = sp.fit(regression, data, ENGINE)["fit"]
    assert list(fit["parameter"].values[:2]) == [f"beta[{name}]" for name in names]
    for name, expected in {"obs": days, "day": days, "site": data["site"]}.items():
        assert_array_equal(fit["ratio"][name], expected)


def test_columns_label_a_dimension_and_a_name_gives_weights():
    z = pd.DataFrame(Z, columns=["one", "third"])
    fit = sp.fit(regression, {"y": Y, "z": z, "count": Y}, ENGINE, weights="count")["fit"]
    assert fit["parameter"].values[1] == "beta[third]"
    assert fit["n_obs"] == Y.sum()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Y": Y, "z": Z}, "no variable 'y'. They hold: 'Y', 'z'"),
        ({"y": Y[1:], "z": Z}, "'z' has 12, 'y' has 11"),
        ({"y": [], "z": Z[:0]}, "no rows"),
        ({"y": Y.astype(str), "z": Z}, "'y' holds text"),
        ({"y": pd.Series(list("abcdefghijkl"), dtype="category"), "z": Z}, "'y' holds text"),
        ({"y": pd.date_range("2020", periods=12, tz="UTC"), "z": Z}, "'y' holds dates"),
        ({"y": np.where(Y == 1, np.nan, Y), "z": Z}, r"'y' has missing.*2 rows \(rows 1, 3"),
        ({"y": np.ma.masked_equal(Y, 9), "z": Z}, r"'y' has missing.*1 row \(row 5"),
        ({"y": pd.array([None, *Y[1:]], "Int64"), "z": Z}, "'y' has missing"),
        ({"y": pl.Series([None, *Y[1:]]), "z": Z}, "'y' has missing"),
        ({"y": Y, "z": np.where(Z, Z, np.inf)}, "'z' has infinite values in 8 rows"),
        ({"y": Y[:2], "z": [[1, 2], [1]]}, "'z' differ in length"),
        (Z, "one bare array"),
    ],
)
def test_bad_data_are_explained(data, message):
    with pytest.raises(sp.DataError, match=message):
        sp.fit(regression, data, ENGINE)


def test_an_ambiguous_row_dimension_is_refused():
    with pytest.raises(sp.DataError, match="unclear which dimension"):
        sp.fit(mean, xr.Dataset({"x": (("axis", "day"), Z.T)}))


def test_values_outside_the_support_are_counted():
    with pytest.raises(sp.DataError, match=r"'x' is outside its support in 2 rows"):
        sp.fit(density(lambda x, theta: -theta * x, POSITIVE), Y - 2)


@pytest.mark.parametrize("weights", [Y[1:], Y - 2, 0 * Y, Y * np.nan, ["a"] * 12])
def test_bad_weights_are_refused(weights):
    with pytest.raises(sp.DataError, match="weights"):
        sp.fit(mean, Y, sp.DLE(identity), weights=weights)


@pytest.mark.parametrize("options", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}])
def test_bad_settings_are_named(options):
    with pytest.raises(sp.DataError, match=next(iter(options))):
        sp.fit(mean, Y, **options)
