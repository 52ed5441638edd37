"""The draws of a multilevel fit, against exact posteriors."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import steinppl as sp
from gallery.benchmarks import exact_multilevel as exact
from gallery.benchmarks.multilevel import SETTINGS, against_exact, intercepts
from tests.latent.models import entries, gaussian, grouped

EFFECTS, ERRORS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
"""Rubin's (1981) eight schools."""


@sp.model
def schools():
    mu, tau = sp.param("mu", prior=dist.Normal(0, 5)), sp.param("tau", prior=dist.HalfCauchy(5))
    effect = sp.param("effect", shape=8, prior=dist.Normal(mu, tau))[sp.covariate("school")]
    sp.factor("normal", -(((sp.observed("y") - effect) / sp.covariate("se")) ** 2) / 2)


@pytest.mark.parametrize("engine", [sp.DLE(), pytest.param(sp.NUTS(), marks=pytest.mark.slow)])
def test_a_scale_whose_mode_is_zero_has_its_skewed_posterior(engine):
    """A divergence, which the centred form would usually have, is a warning and so an error."""
    fit = sp.fit(schools, {"y": EFFECTS, "se": ERRORS, "school": np.arange(8)}, engine)
    taus = np.linspace(0, 100, 2001)
    marginal = [
        stats.multivariate_normal.pdf(EFFECTS, cov=25 + np.diag(ERRORS**2 + t**2)) for t in taus
    ]
    known = np.array([exact.summarise(taus, marginal * stats.halfcauchy.pdf(taus, scale=5))])
    draws = fit["posterior"]["tau"].values.reshape(-1, 1)
    np.testing.assert_array_less(np.abs(exact.misses(draws, known)), 0.12)
    np.testing.assert_allclose(entries(fit, "tau", "std_error"), draws.std(ddof=1))
    assert (entries(fit, "tau") < 1e-6) == (engine == sp.DLE())
    assert "8 of effect" in str(sp.summary(fit)) and "effect[" not in str(sp.summary(fit))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Each group says little")
@pytest.mark.parametrize("name", [name for name in SETTINGS if name.startswith("binary")])
def test_binary_rows_in_fives_get_every_median_and_interval(name, rng):
    np.testing.assert_array_less(against_exact(*SETTINGS[name], rng), [0.15, 0.12])


@pytest.mark.slow
def test_an_estimate_that_laplaces_method_biases_is_doubted(rng):
    group = np.arange(1600) // 2
    y = rng.random(1600) < special.expit(rng.normal(0, 2, 800)[group])

    with pytest.warns(sp.FitWarning, match="biases the estimate of 'tau'"):
        fit = sp.fit(intercepts(800, True), {"y": y, "group": group})
    log_likelihoods = np.bincount(group, y)[:, None] * exact.EFFECTS - 2 * np.logaddexp(
        0, exact.EFFECTS
    )
    known = exact.intercepts(log_likelihoods, lambda mu, tau: -(mu**2 + tau**2) / 2.5**2 / 2)
    shift, _ = exact.misses(fit["posterior"]["tau"].values.reshape(-1, 1), known[1:2])
    assert abs(shift) < 0.25
    # So many latent entries keep their places, but are left out of the covariance.
    assert fit["fit"]["estimate"].size == 802
    assert fit["fit"]["covariance"]["outer_parameter"].values.tolist() == ["mu", "tau"]


@pytest.mark.slow
def test_too_few_groups_for_a_flat_prior_are_said_and_the_prior_that_is_named_mends_it(rng):
    rows = grouped(rng, groups=3)
    with pytest.warns(sp.FitWarning, match=r"only 3 groups for 'beta_group_sd'.*HalfNormal"):
        sp.fit(gaussian("x + (1 | group)"), rows)
    fit = sp.fit(gaussian("x + (1 | group)", prior={"beta_group_sd": dist.HalfNormal(2)}), rows)
    assert fit["posterior"]["beta_group_sd"].max() < 10
