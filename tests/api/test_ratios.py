"""Density ratios, profiles and model selection."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import steinppl as sp
from gallery.benchmarks import families
from gallery.paper import models, selection
from tests.helpers import POSITIVE, density, identity, mean


def test_the_ratio_solves_both_problems(rng):
    x, new = rng.normal(0.2, size=200), np.array([-1.0, 2.0])
    found = sp.density_ratio(mean, x, {"mu": 0.0}, features=models.quadratic, at=new)
    delta = found["delta"].values
    assert_allclose(found["dual_value"], found["log_ratio"], atol=1e-8, rtol=0)
    assert_allclose(found["ratio"], -1 / found["mu"])
    assert_allclose(found["ratio_at"], 1 + np.c_[-new, 2 - 2 * new**2] @ delta)
    assert_allclose(np.c_[-x, 2 - 2 * x**2].T @ found["mu"].values, 0, atol=1e-7)
    assert found["gof_df"] == 2


def test_the_test_of_a_mean_is_owens(rng):
    x = rng.normal(0.2, size=100)
    found = sp.density_ratio(mean, x, {"mu": 0.0}, features=identity)
    expected = sm.emplike.DescStat(x).test_mean(0.0)
    assert_allclose([found["gof_statistic"], found["gof_pvalue"]], expected, rtol=1e-6)
    assert sp.density_ratio(mean, x, {"mu": 0.7})["gof_pvalue"] < 0.01
    with pytest.raises(sp.FitError, match="no feasible"):
        sp.density_ratio(mean, x, {"mu": 10.0}, features=identity)


def test_the_ratio_at_a_fit_is_the_fits_own(rng):
    x = models.draw_tanh(rng, 300)
    result = sp.fit(models.tanh, x, sp.DLE(jnp.tanh))
    found = sp.density_ratio(models.tanh, x, result, features=jnp.tanh)
    assert_allclose(found["ratio"], result["fit"]["ratio"], rtol=1e-7)


@pytest.mark.parametrize("params", [{}, {"mu": 0, "nu": 1}, {"mu": [1, 2]}, {"mu": np.nan}, 3])
def test_bad_parameter_values_are_refused(params):
    with pytest.raises(sp.ModelError, match=r"params|'mu'"):
        sp.log_density(mean, [1.0], params)


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.999])
def test_a_means_profile_interval_is_owens(prob, rng):
    x = rng.gamma(4, size=25) / 2
    found = sp.profile_intervals(mean, x, sp.DLE(identity), prob=prob)
    expected = sm.emplike.DescStat(x).ci_mean(1 - prob)
    assert_allclose([found["lower"].item(), found["upper"].item()], expected, atol=1e-6)


def test_a_likelihood_profile_optimises_the_other_parameters(rng):
    x = rng.gamma(3, size=40)
    found = sp.profile_intervals(families.gamma, x, sp.MLE()).sel(parameter="shape")

    def level(shape):
        return stats.gamma.logpdf(x, shape, scale=x.mean() / shape).sum()

    best = -optimize.minimize_scalar(lambda shape: -level(shape), bounds=(1, 9)).fun
    for end in ("lower", "upper"):
        assert_allclose(2 * (best - level(found[end].item())), stats.chi2.ppf(0.95, 1), atol=1e-4)


def test_an_interval_that_meets_the_edge_says_so(rng):
    model = density(lambda x, theta: -((x - theta) ** 2) / 2, theta=POSITIVE)
    x = stats.zscore(rng.normal(size=100)) + 0.1
    with pytest.warns(sp.FitWarning, match="edge of the support"):
        found = sp.profile_intervals(model, x, sp.DLE(identity))
    assert np.isnan(found["lower"].item())
    assert_allclose(found["upper"], sm.emplike.DescStat(x).ci_mean()[1], atol=1e-6)


def test_selection_takes_the_least_of_the_greatest(rng):
    x = rng.normal([0.5, 0.5, 0, 0, 0], size=(300, 5))
    candidates = {str(count): selection.tilted(count) for count in (1, 2)}
    features = {"linear": identity, "tanh": jnp.tanh, "one": lambda x: x[0]}
    with pytest.warns(sp.FitWarning, match="'2' with the features 'one'"):
        found = sp.select_model(candidates, x, features)
    fit = sp.fit(candidates["2"], x, sp.DLE(jnp.tanh))["fit"]
    assert_allclose(found["criterion"].sel(model="2", features="tanh"), fit["log_ratio"] - 5 + 2)
    assert found["best_model"] == "2"
    assert found["best_features"] == found["criterion"].sel(model="2").idxmax()


def test_a_profile_reaches_a_very_wide_interval(rng):
    x, prob = rng.normal(size=100), 1 - 1e-9
    found = sp.profile_intervals(mean(), x, sp.MLE(), prob=prob)
    ends = found["lower"].item(), found["upper"].item()
    assert ends == pytest.approx(stats.norm(x.mean(), 0.1).interval(prob), abs=1e-4)
