"""Surveys, against the textbook variance of a weighted mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from tests.helpers import estimate, mean, regression, std_error

PLAN = sp.survey("w", strata="region", population="units")


@pytest.fixture
def sample(rng):
    """Each of four regions has eight units, which are numbered alike in all of them."""
    region, unit = np.divmod(np.arange(320) // 10, 8)
    x = region + rng.normal(size=32).repeat(10) / 2 + rng.normal(size=320)
    columns = {"region": np.array(list("NESW"))[region], "unit": unit, "units": 10 + 20 * region}
    return pd.DataFrame(columns | {"x": x, "w": rng.uniform(100, 900, 320)})


def textbook(sample, df=28):
    weights = sample.w * sample.x.notna()
    centre = (weights * sample.x).sum() / weights.sum()
    sums = (weights * (sample.x - centre)).groupby([sample.region, sample.unit]).sum()
    unsampled = 1 - 8 / sample.groupby("region").units.first()
    error = np.sqrt(unsampled @ (8 * sums.groupby("region").var())) / weights.sum()
    return centre, error * stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)


@pytest.mark.parametrize("engine", [sp.DLE(), sp.MLE(), sp.ScoreMatching()])
def test_a_dropped_unit_stays_in_the_design(engine, sample):
    sample.loc[:14, "x"] = np.nan
    fit = sp.fit(mean, sample, engine, survey=PLAN, clusters="unit", missing="drop")
    assert_allclose([estimate(fit)[0], std_error(fit)[0]], textbook(sample, 27), rtol=0.01)
    counts = {name: fit["fit"][name] for name in ("n_obs", "n_clusters", "n_strata", "variance_df")}
    assert counts == {"n_obs": 305, "n_clusters": 32, "n_strata": 4, "variance_df": 27}


def test_the_profile_and_the_reports_have_the_designs_error_at_any_scale(sample):
    centre, error = textbook(sample)
    options = {"survey": PLAN, "clusters": "unit"}
    profile = sp.profile_intervals(mean, sample.eval("w = w / 1e9"), **options)
    assert_allclose(profile["upper"] - centre, 1.96 * error, rtol=0.01)
    fit = sp.fit(mean, sample, **options)
    assert_allclose(sp.predict(mean, fit)["std_error"], error, rtol=0.01)
    assert "weighted sample from 4 strata, with 28 df" in str(sp.summary(fit))


def test_a_selection_and_a_test_of_fit_allow_for_weights_that_follow_the_outcome(rng):
    z = np.c_[np.ones(6000), rng.normal(size=(6000, 5))]
    y = z[:, 1] + rng.normal(size=6000)
    chance = np.where(y * z[:, 2] > 0, 0.2, 0.04)
    kept = rng.random(6000) < chance
    data, survey = {"y": y[kept], "z": z[kept]}, sp.survey(1 / chance[kept])
    fit = sp.fit(regression, data, sp.SparseDLE("beta"), survey=survey)["fit"]
    assert fit["selected"].values[:6].tolist() == [False, True] + [False] * 4
    assert fit["gof_pvalue"] > 1e-3
    unweighted = sp.fit(regression, data)["fit"]
    assert unweighted["gof_pvalue"] < 1e-3 and unweighted["estimate"][2] > 0.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": -1.0}, r"sampling weights are negative.* \(row 3"),
        ({"region": "Isles"}, "stratum 'Isles' has only one unit"),
        ({"region": None}, r"stratum is missing in 1 row \(row 3"),
        ({"units": 99}, "'N' has no one population size"),
    ],
)
def test_bad_input_is_refused_by_row(change, message, sample):
    sample.loc[3, list(change)] = list(change.values())
    with pytest.raises(sp.DataError, match=message):
        sp.fit(mean, sample, survey=PLAN, clusters="unit")


def test_what_a_survey_cannot_go_with_is_refused(sample):
    with pytest.raises(sp.DataError, match="more units than its population"):
        sp.fit(mean, sample, survey=PLAN)
    with pytest.raises(sp.DataError, match="Leave out `weights`"):
        sp.fit(mean, sample, survey=sp.survey("w"), weights="units")
    with pytest.raises(sp.ModelError, match="needs a likelihood"):
        sp.fit(mean, sample, sp.NUTS(), survey=sp.survey("w"))


@pytest.mark.parametrize("digits", [0, 2])
def test_sampling_weights_as_frequencies_get_a_warning(digits, sample):
    with pytest.warns(sp.FitWarning, match=r"sp\.survey"):
        sp.fit(mean, sample, weights=sample.w.round(digits))


def test_a_subpopulation_reads_nothing_of_the_other_rows(sample):
    @sp.model
    def by_region():
        sp.factor("normal", -((sp.observed("x") - sp.linear("mu", "region")) ** 2) / 2)

    inside, plan = sample.region == "N", sp.survey("w", strata="region", population="units")
    part = sample.assign(w=sample.w * inside, x=sample.x.where(inside))
    with pytest.warns(sp.FitWarning, match="only 8 clusters"):
        fit = sp.fit(by_region, part, survey=plan, clusters="unit")
    assert_allclose([*estimate(fit), *std_error(fit)], textbook(part, 7), rtol=0.02)


def test_parts_of_one_sample_are_not_compared_in_silence(sample):
    halves = {k: sp.survey(sample.w * (sample.index % 2 == k)) for k in (0, 1)}
    fits = {
        k: sp.fit(mean, sample, survey=v, clusters=np.arange(320) // 10) for k, v in halves.items()
    }
    with pytest.warns(sp.FitWarning, match="not independent"):
        sp.compare_groups(fits)
