from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from gallery.benchmarks import families
from steinppl.results.container import bundle, groups
from tests.helpers import estimate, identity, mean, regression, regression_data, std_error

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("*.nc"))
HOSTILE = "<b>$x^$</b>"


def labelled_data():
    data = regression_data(np.random.default_rng(0), 40)
    z = pd.DataFrame(data["z"], pd.date_range("2020", periods=40, name="day"), ["один", HOSTILE])
    return {"y": data["y"], "z": z}


def saved_fits():
    """The fits that the files in `saved` hold."""
    options = {"weights": np.arange(40) % 2 + 1, "draws": 100, "chains": 2}
    return {
        e: sp.fit(regression, labelled_data(), getattr(sp, e)(), **options) for e in ("DLE", "NUTS")
    }


@pytest.fixture(scope="module")
def fits():
    yield saved_fits()
    plt.close("all")


def drawn_positions():
    """The horizontal position of each point on the lines of the current figure's last panel."""
    ax = plt.gcf().axes[-1]
    lines = [line.get_xydata() for line in ax.lines]
    lines += [s for drawn in ax.collections for s in getattr(drawn, "get_segments", list)()]
    return np.concatenate([line.reshape(-1, 2)[:, 0] for line in lines])


def test_arviz_reads_both_fits(fits):
    for result in fits.values():
        assert list(az.summary(result).index) == list(result["fit"]["parameter"].values)
    both = list(fits.values()) if az.__version__.startswith("0.") else fits
    az.plot_forest(both, var_names=["sigma"])
    drawn = drawn_positions()
    sigma = next(iter(fits.values()))["fit"]["estimate"].sel(parameter="sigma").item()
    assert drawn.min() < sigma and ((drawn > sigma) & (drawn < 1.5 * sigma)).any()


def test_netcdf_keeps_every_group_and_attr(fits, tmp_path):
    for name, result in fits.items():
        result.to_netcdf(str(tmp_path / name))
        before, after = groups(result), groups(az.from_netcdf(str(tmp_path / name)))
        assert before.keys() == after.keys()
        for group in before:
            xr.testing.assert_identical(after[group], before[group])


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_result_opens_whole(path, fits):
    saved = az.from_netcdf(str(path))
    fresh = fits[saved["fit"].attrs["engine"]]
    later = {"misfit", "gof_rows", "n_missing", "n_dropped", "n_imputed", "derived"}
    for name, group in groups(fresh).items():
        assert set(groups(saved)[name].variables) == set(group.variables) - later
    assert_allclose(estimate(saved), estimate(fresh), atol=std_error(fresh).max())
    assert "beta[один]" in repr(sp.summary(saved))
    assert sp.log_likelihood(regression, saved)["log_likelihood"]["y"].sizes["obs"] == 60


def test_compare_fits_reads_the_draws(fits):
    table = sp.compare_fits(fits, reference="NUTS", prob=0.5).sel(parameter="sigma")
    dle, nuts = (fits[name]["posterior"]["sigma"].values for name in fits)
    assert_allclose(table["lower"], [np.quantile(dle, 0.25), np.quantile(nuts, 0.25)])
    assert_allclose(table["mean_shift"], [(dle.mean() - nuts.mean()) / nuts.std(ddof=1), 0])
    assert_allclose(table["sd_ratio"], [dle.std() / nuts.std(), 1])
    with pytest.raises(sp.DataError, match="reference"):
        sp.compare_fits(fits, reference="MLE")


def test_entries_that_never_vary_are_compared_in_their_places(rng):
    values = rng.normal(size=(2, 50, 4))
    values[..., 0], values[..., 2] = 0.0, 3.0
    posterior = xr.Dataset({"a": (("chain", "draw", "entry"), values)})
    table = sp.compare_fits({"only": bundle({"posterior": posterior})}).isel(fit=0)
    assert list(table["parameter"].values) == ["a[0]", "a[1]", "a[2]", "a[3]"]
    assert_allclose(table["sd"], values.std((0, 1), ddof=1))
    assert_allclose([table["lower"], table["upper"]], np.quantile(values, [0.025, 0.975], (0, 1)))


def test_angles_are_compared_on_the_circle(rng):
    x = rng.vonmises(0, 5, 200)
    x = np.r_[x, -x] + np.pi
    sides = {side: sp.fit(families.von_mises, x + side) for side in (-1e-3, 1e-3)}
    assert estimate(sides[-1e-3])[0] > 3 > -3 > estimate(sides[1e-3])[0]
    assert abs(sp.compare_fits(sides)["mean_shift"]).max() < 0.2


def test_the_summary_is_complete_and_keeps_text_as_text(fits):
    table = sp.summary(fits["DLE"])
    assert "n = 60" in repr(table) and "Goodness of fit: chi-squared" in repr(table)
    assert HOSTILE in repr(table) and "<b>" not in table._repr_html_()
    assert_allclose(table.to_dataframe()["std_error"], std_error(fits["DLE"]))


def test_plots_are_labelled_and_keep_text_as_text(fits):
    for axes in (
        sp.plot_comparison(sp.compare_fits(fits)),
        sp.plot_density(regression, fits["DLE"]),
        sp.plot_ratio(fits["DLE"]),
        sp.plot_profile(sp.profile_intervals(regression, labelled_data()), parameters="beta"),
    ):
        axes[0].figure.canvas.draw()
        assert axes[0].figure.legends and all(ax.get_xlabel() for ax in axes)


def test_predictive_groups_match_the_normalised_model(fits):
    result = sp.posterior_predictive(regression, sp.log_likelihood(regression, fits["DLE"]))
    assert "log_likelihood" not in groups(fits["DLE"])
    posterior, y = result["posterior"], result["observed_data"]["y"].values
    centre = posterior["beta"].values @ result["constant_data"]["z"].values.T
    law = stats.norm(centre, posterior["sigma"].values[..., None])
    assert_allclose(result["log_likelihood"]["y"], law.logpdf(y), atol=1e-4)
    uniform = law.cdf(result["posterior_predictive"]["y"].values).ravel()
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def test_arviz_compares_models_and_checks_predictions(rng):
    x = rng.gamma(5, size=400)
    results = {"gamma": (families.gamma, sp.DLE()), "normal": (families.truncated_normal, sp.MLE())}
    results = {k: sp.log_likelihood(m, sp.fit(m, x, e)) for k, (m, e) in results.items()}
    assert az.compare(results).index[0] == "gamma"
    checked = sp.posterior_predictive(families.gamma, sp.fit(families.gamma, x, draws=20))
    getattr(az, "plot_ppc_dist", getattr(az, "plot_ppc", None))(checked)
    assert_allclose(np.quantile(drawn_positions(), 0.01), x.min(), atol=1)
    assert drawn_positions().max() >= 0.9 * x.max()
    plt.close("all")


def test_results_do_not_share_their_arrays(rng):
    x = rng.normal(size=30)
    first, second = (sp.fit(mean, x, sp.DLE(identity)) for _ in range(2))
    first["posterior"]["mu"].values[:] = 0
    first["fit"]["estimate"].attrs["units"] = "m"
    assert second["posterior"]["mu"].std() > 0 and not second["fit"]["estimate"].attrs
