"""Quantile residuals against each distribution's own function."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import steinppl as sp
from tests.helpers import POSITIVE, density, estimate
from tests.reports.models import ising, ising_rows

POISSON = sp.models.com_poisson("y ~ x", dispersion="0")


def test_a_continuous_value_has_the_normal_score_of_its_own_law(rng):
    model, x = density(lambda x, theta: -theta * x, POSITIVE, POSITIVE), rng.exponential(size=300)
    result = sp.fit(model, x)
    exact = special.ndtri(stats.expon.cdf(x * estimate(result)))
    np.testing.assert_allclose(sp.residuals(model, result)["x"], exact, atol=0.01)


def test_a_count_is_spread_evenly_over_its_share_for_each_time_that_it_occurred(rng):
    x = rng.normal(size=40)
    y = rng.poisson(np.exp(1 + x))
    result = sp.fit(POISSON, {"x": x, "y": y}, weights=np.full(40, 50))
    law, y = stats.poisson(np.exp(np.c_[x**0, x] @ estimate(result)).repeat(50)), y.repeat(50)
    shares = (special.ndtr(sp.residuals(POISSON, result)["y"]) - law.cdf(y - 1)) / law.pmf(y)
    assert shares.min() > -1e-6 and shares.max() < 1 + 1e-6
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


def test_an_item_is_given_the_rest_and_a_gap_has_none(rng):
    x = 1.0 * ising_rows(rng, 3, np.array([-1, -1, -1, 2, 0, 1]), 2000)
    x[rng.random(2000) < 0.2, 1] = np.nan
    found = sp.residuals(ising(3), sp.fit(ising(3), x, missing="impute"))["x"].values
    np.testing.assert_array_equal(np.isnan(found), np.isnan(x))
    for rows in (x[:, 1] == 0, x[:, 1] == 1, np.isnan(x[:, 1])):
        assert stats.kstest(found[rows, 0], "norm").pvalue > 1e-4


def test_a_hub_is_given_its_neighbours(rng):
    model, sites = sp.models.autologistic("y ~ 1"), 2000
    edges = np.r_[sp.graphs.chain(sites)[1:], np.c_[np.zeros(100, int), 1 + 2 * np.arange(100)]]
    y = rng.integers(2, size=sites)
    result = sp.fit(model, {"y": y}, graph=edges)
    level, eta = estimate(result)
    found = sp.predict(model, result, given="rest")["estimate"][0]
    np.testing.assert_allclose(found, special.expit(level + eta * (2 * y[1:200:2] - 1).sum()))


@pytest.mark.filterwarnings("ignore::steinppl.FitWarning")
@pytest.mark.parametrize("fault", ["none", "spread", "zeros", "square"])
def test_the_plot_shows_a_fault_and_only_a_fault(rng, fault):
    x = rng.normal(size=600)
    rate = np.exp(1.5 + 0.4 * x - 0.25 * x**2 * (fault == "square"))
    rate *= {"spread": rng.gamma(3, 1 / 3, 600), "zeros": rng.random(600) > 0.15}.get(fault, 1)
    quantiles, against = sp.plot_residuals(
        POISSON, sp.fit(POISSON, {"x": x, "y": rng.poisson(rate)})
    )
    normal, seen = quantiles.lines[0].get_data()
    low, high = np.interp([-1.5, 1.5], normal, seen - normal)
    bend = np.abs(against.lines[1].get_ydata()).max()
    plt.close("all")
    # A quantile there has an error of 0.08, and a bin's mean one of 0.13.
    shows = {"spread": high > 0.32, "zeros": low < -0.32, "square": bend > 0.52}
    assert shows.get(fault, not any(shows.values()))
