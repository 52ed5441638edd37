"""`sp.linear`, against statsmodels' own formulas and against columns that are built by hand."""

import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import steinppl as sp
from steinppl.api.inputs import load
from steinppl.runtime import in_float64
from tests.helpers import estimate, std_error


@sp.model
def normal(terms, prior=None):
    sp.factor("normal", -((sp.observed("y") - sp.linear("beta", terms, prior=prior)) ** 2) / 2)


@pytest.fixture
def frame(rng):
    columns = {
        "x": rng.normal(size=90),
        "arm": rng.choice(["c", "a", "b"], 90),
        "the dose": rng.uniform(1, 3, 90),
        "year": rng.integers(1990, 2020, 90),
        "site": np.arange(90) % 6,
        "Sepal.Length": rng.normal(size=90),
    }
    return pd.DataFrame(columns).assign(y=lambda d: d["x"] + rng.normal(size=90))


@in_float64
def coded(terms, data):
    problem = load(normal(terms), data)[0]
    return problem.table.z[0], problem.labels


@pytest.mark.parametrize(
    ("terms", "theirs"),
    [
        ("x * arm", None),
        ("0 + arm + arm:x", None),
        ("I(x^2) + log(`the dose`)", "I(x**2) + np.log(Q('the dose'))"),
        ("scale(year) + factor(site) - 1", "0 + C(site) + standardize(year, ddof=1)"),
        (
            "bs(x, df=5) + sqrt(year) + Sepal.Length",
            "bs(x, df=5) + np.sqrt(year) + Q('Sepal.Length')",
        ),
        ("1", None),
    ],
)
def test_the_columns_are_those_of_patsy(terms, theirs, frame):
    ours, known = coded(terms, frame)[0], smf.ols(f"y ~ {theirs or terms}", frame).exog
    np.testing.assert_allclose(
        *(each[:, np.argsort(each.T @ frame["y"])] for each in (ours, known))
    )


def test_a_fit_with_an_offset_and_calendar_years_is_least_squares(frame):
    fit = sp.fit(normal("arm + year + I(year**2) + offset(2 * x)"), frame, draws=4)
    years = (frame["year"] - 2005) / 10
    known = smf.ols("I(y - 2 * x) ~ arm + t + I(t**2)", frame.assign(t=years)).fit()
    labels = ["Intercept", "arm[b]", "arm[c]", "year", "I(year ** 2)"]
    assert fit["fit"]["parameter"].values.tolist() == [f"beta[{label}]" for label in labels]
    scaled = estimate(fit)[[1, 2, 4]] * [1, 1, 100]
    np.testing.assert_allclose(scaled, known.params.iloc[[1, 2, 4]], atol=1e-4)
    assert set(fit["constant_data"]) == {"arm", "year", "x"} and (std_error(fit) > 0).all()


def test_every_kind_of_table_is_read_alike(frame):
    terms, arrays = "x * arm + (1 | site)", {name: frame[name].tolist() for name in frame}
    for other in pl.DataFrame(arrays), arrays, frame.to_xarray():
        np.testing.assert_array_equal(coded(terms, other)[0], coded(terms, frame)[0])


def test_a_categorical_type_sets_the_first_level_and_unused_ones_are_dropped(frame):
    frame["arm"] = pd.Categorical(frame["arm"], ["never", "c", "b", "a"])
    assert coded("arm", frame)[1].covariates == ["Intercept", "arm[b]", "arm[a]"]


@pytest.mark.parametrize(
    ("terms", "shapes"),
    [
        ("(1 | arm)", {"beta_arm_sd": (), "beta_arm": (3,)}),
        ("(x | arm)", {"beta_arm_sd": (2,), "beta_arm_corr": (2, 2), "beta_arm": (3, 2)}),
        ("(x || arm)", {"beta_arm_sd": (2,), "beta_arm": (3, 2)}),
        ("(1 | arm) + (0 + x | arm)", {"beta_arm_sd": (2,), "beta_arm": (3, 2)}),
        ("(1 | arm:site)", {"beta_arm:site_sd": (), "beta_arm:site": (18,)}),
        (
            "(1 | arm/site)",
            {"beta_arm_sd": (), "beta_arm": (3,), "beta_arm:site_sd": (), "beta_arm:site": (18,)},
        ),
    ],
)
def test_group_terms_declare_their_parameters(terms, shapes, frame):
    found = {variable.name: variable.shape for variable in coded(terms, frame)[1].reported}
    assert found == {"beta": (1,)} | shapes
    assert all(name in repr(normal(terms)) for name in shapes)


def test_gaps_follow_missing_and_are_named_by_the_users_column(frame):
    frame.loc[3, "x"], frame.loc[5, "arm"] = np.nan, None
    with pytest.raises(sp.DataError, match=r"'x' has missing values.*row 3"):
        sp.fit(normal("x + arm"), frame)
    fit = sp.fit(normal("x + arm"), frame, missing="drop", draws=4)
    np.testing.assert_allclose(
        estimate(fit), smf.ols("y ~ x + arm", frame).fit().params.iloc[[0, 3, 1, 2]], atol=1e-4
    )
    assert fit["fit"]["n_missing"] == fit["fit"]["n_dropped"] == 2


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("scale(yeer)", sp.DataError, "reads 'yeer'.*Did you mean 'year'"),
        ("x + I(2 * x)", sp.FitError, r"'beta\[x\]', 'beta\[I\(2 \* x\)\]'.*collinear"),
        ("log(x)", sp.DataError, r"'log\(x\)' is not finite in \d+ rows"),
        ("I(x - x.mean())", sp.ModelError, "depends on the other rows"),
        ("I(x - np.min(x))", sp.ModelError, "depends on the other rows"),
        ("I(x - np.max(x))", sp.ModelError, "depends on the other rows"),
        ("offset(year) * x", sp.ModelError, "offset is inside an interaction"),
        ("x + y", sp.ModelError, "'y', which is an observed variable"),
        ("y ~ x", sp.ModelError, "has a left side"),
        ("x + 1 | arm", sp.ModelError, "out of place"),
        ("x + (1 | log(x))", sp.ModelError, "only names of columns"),
        ("x + (1 | arm) + (x | arm)", sp.ModelError, "must be given once"),
        ("x +* arm", sp.ModelError, "cannot be read"),
        ("lg(x)", sp.ModelError, "cannot be computed.*lg"),
    ],
)
def test_a_bad_formula_gets_an_error_that_names_the_fault(terms, error, message, frame):
    with pytest.raises(error, match=message):
        sp.fit(normal(terms), frame)


def test_columns_may_have_awkward_names_and_types(frame):
    days = np.datetime64("2020-01-01") + frame["site"].to_numpy().astype("m8[D]")
    awkward = {
        "pi": frame.x,
        "yield": frame.year,
        "offset": frame.x,
        "obs": frame.arm,
        "term": days,
    }
    z, labels = coded(
        "0 + I(2 * pi) + yield + offset(offset) + (1 | obs) + (1 | term)",
        awkward | {"y": frame.y},
    )
    np.testing.assert_allclose(z[:, :3], np.c_[frame.x, 2 * frame.x, frame.year])
    assert len(labels.coords["term_levels"]) == 6
    fit = sp.fit(normal("obs"), awkward | {"y": frame.y}, draws=4)
    assert (sp.simulate(normal("obs"), fit)["obs_column"] == frame.arm.to_numpy()).all()


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_level_that_gaps_empty_is_dropped_with_its_rows(column, frame):
    frame.loc[frame.arm == "a", column] = np.nan
    fit = sp.fit(normal("arm + x"), frame, missing="drop", draws=4)
    np.testing.assert_allclose(
        estimate(fit), smf.ols("y ~ arm + x", frame.dropna()).fit().params, atol=1e-4
    )


def test_two_formulas_share_a_grouping_that_gaps_in_one_of_them_thin(frame):
    @sp.model
    def model():
        mean, log_sd = sp.linear("beta", "x + (1 | site)"), sp.linear("gamma", "(1 | site)")
        sp.factor("normal", -(((sp.observed("y") - mean) / np.e**log_sd) ** 2) / 2)

    frame.loc[frame.site == 3, "x"] = np.nan
    problem = in_float64(load)(model, frame, missing="drop")[0]
    assert problem.table.count == 75 and problem.labels.coords["site_levels"].tolist() == [
        *range(6)
    ]


def test_simulated_rows_keep_the_order_of_their_levels(frame):
    frame["arm"] = pd.Categorical(frame["arm"], ["c", "b", "a"])
    rows = sp.simulate(normal("arm"), {"beta": [0, 5, 10]}, data=frame)
    np.testing.assert_allclose(estimate(sp.fit(normal("arm"), rows, draws=4)), [0, 5, 10], atol=1.2)


@pytest.mark.parametrize("other", ["year + x", "x + site"])
def test_a_fit_is_not_read_by_another_formula(other, frame):
    with pytest.raises(sp.ModelError, match="fit has no terms"):
        sp.simulate(normal(other), sp.fit(normal("x + year"), frame, draws=4), data=frame)


def test_priors_go_by_name(frame):
    fit = sp.fit(normal("0 + x", {"beta": dist.Normal(0, 0.1)}), frame, draws=4)
    np.testing.assert_allclose(estimate(fit), frame.x @ frame.y / (frame.x @ frame.x + 100), 1e-3)
    with pytest.raises(sp.ModelError, match=r"names 'beta_arm'.*'beta', 'beta_arm_sd'"):
        sp.fit(normal("x + (1 | arm)", {"beta_arm": dist.Normal(0, 1)}), frame)


SAVED = "scale(year) + poly(x, 2) * arm + bs(`the dose`, df=4) + ns(Sepal.Length, 3) + C(site)"


def test_new_rows_are_coded_as_the_fits_were_and_an_unseen_level_is_named(frame):
    model, fit = normal(SAVED), sp.fit(normal(SAVED), frame, draws=4)
    every = sp.log_density(model, frame, fit).values
    np.testing.assert_allclose(sp.log_density(model, frame[7:9], fit), every[7:9], rtol=1e-12)
    for column, value in ("arm", "d"), ("site", 17):
        with pytest.raises(sp.DataError, match=rf"(label|level).*{value}"):
            sp.log_density(model, frame.assign(**{column: value}), fit)
    with pytest.raises(sp.ModelError, match=r"cannot be computed.*bounds"):
        sp.log_density(model, frame.assign(**{"the dose": 9.0}), fit)


@pytest.mark.slow
def test_a_fit_that_is_reopened_in_a_new_process_codes_new_rows_exactly_alike(frame, tmp_path):
    terms = f"{SAVED} + (1 | arm:site)"
    fit = sp.fit(normal(terms, {"beta_arm:site_sd": dist.LogNormal(-1, 0.5)}), frame, draws=4)
    fit.to_netcdf(tmp_path / "fit.nc")
    (new := frame[10:14].assign(x=[-9.0, 0, 1, 9])).to_pickle(tmp_path / "new.pkl")
    code = f"""
import arviz, pandas, steinppl as sp
from {__name__} import normal
rows = pandas.read_pickle({str(tmp_path / "new.pkl")!r})
fit = arviz.from_netcdf({str(tmp_path / "fit.nc")!r})
print(sp.log_density(normal({terms!r}), rows, fit).values.tolist())
"""
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(sp.log_density(normal(terms), new, fit).values.tolist())
