"""Wald's tests and ratio tests, against closed forms and statsmodels."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from jax.scipy.special import gammaln
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

import steinppl as sp
from steinppl.reports.strength import strength
from tests.helpers import POSITIVE, density, estimate, mean
from tests.reports.models import (
    FREIGHT,
    assert_agrees,
    delta_method,
    gaussian,
    ising,
    ising_rows,
    pair_coords,
)


def poisson(terms):
    return sp.models.com_poisson(f"y ~ {terms}", dispersion="0")


def counts(rng, rows=300):
    data = pd.DataFrame({"x": rng.normal(size=rows), "arm": rng.choice(list("abc"), rows)})
    return data.assign(y=rng.poisson(np.exp(1 + 0.3 * data.x + 0.15 * (data.arm == "b"))))


def test_a_hypothesis_has_the_delta_methods_error_and_walds_test(rng):
    data = counts(rng)
    result, peer = sp.fit(poisson("x + arm"), data), smf.poisson("y ~ x + arm", data).fit(disp=0)
    ratio = sp.hypothesis(result, lambda beta: np.exp(beta.sel(beta_terms="x")) / beta[0])
    assert_agrees(ratio, delta_method(lambda b: np.exp(b[1]) / b[0], result))
    arms = sp.hypothesis(
        result, lambda beta: {"b": beta[2], "c": beta[3], "gap": beta[2] - beta[3]}
    )
    assert arms["hypothesis"].values.tolist() == ["b", "c", "gap"] and arms["df"] == 2
    exact = peer.wald_test(np.eye(4)[1:3], scalar=True)
    np.testing.assert_allclose(
        [arms["statistic"], arms["joint_p_value"]], [exact.statistic, exact.pvalue], 0.01
    )
    assert sp.hypothesis(result, lambda beta: beta)["estimate"].dims == ("beta_terms",)
    for function, message in (
        (lambda gamma: gamma, "takes 'gamma'"),
        (lambda beta: beta[0] > 1, "comparison"),
    ):
        with pytest.raises(sp.ModelError, match=message):
            sp.hypothesis(result, function)


def test_few_clusters_give_students_law_and_limit_a_joint_test(rng):
    result = sp.fit(mean(), rng.normal(size=80), clusters=np.arange(80) % 16)
    found = sp.hypothesis(result, lambda mu: mu, prob=0.999)
    plain = found["std_error"] * stats.norm.ppf(0.975) / stats.t.ppf(0.975, 15)
    np.testing.assert_allclose(found["upper"] - found["estimate"], stats.t.ppf(0.9995, 15) * plain)
    np.testing.assert_allclose(found["p_value"], 2 * stats.t.sf(abs(found["estimate"]) / plain, 15))
    np.testing.assert_allclose(found["joint_p_value"], found["p_value"])


def test_a_ratio_test_is_the_likelihoods_whatever_the_names(rng):
    @sp.model
    def by_hand():
        y = sp.observed("y", support=sp.constraints.nonnegative_integer)
        rate = sp.param("rate", support=POSITIVE, prior=dist.Exponential(100.0))
        sp.factor(
            "poisson", y * (jnp.log(rate) + sp.param("slope") * sp.covariate("x")) - gammaln(y + 1)
        )

    data = counts(rng)
    small, large = (smf.poisson(f"y ~ {terms}", data).fit(disp=0).llf for terms in ("x", "x * arm"))
    found = sp.ratio_test(by_hand, poisson("x * arm"), data)
    exact = 2 * (large - small)
    np.testing.assert_allclose(found.to_dataarray(), [exact, 4, stats.chi2.sf(exact, 4)], 0.01)


def test_poisson_is_rejected_for_the_ampoules():
    both = [sp.models.com_poisson("broken ~ transfers", dispersion=terms) for terms in "01"]
    np.testing.assert_allclose(sp.ratio_test(*both, FREIGHT)["statistic"], 9.105, 0.02)


def test_copies_in_clusters_add_nothing_to_a_ratio_test(rng):
    data, models = counts(rng), (poisson("x"), poisson("x + arm"))
    once = sp.ratio_test(*models, data, clusters=data.index.to_numpy() // 2)
    copied = data.loc[data.index.repeat(3)]
    thrice = sp.ratio_test(*models, copied, clusters=copied.index.to_numpy() // 2)
    np.testing.assert_allclose(thrice["statistic"], once["statistic"], 0.03)


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ("x + arm", "x", "4 parameters"),
        ("x", "arm", "not nested"),
        ("I(x**2)", "x + arm", "not nested"),
        ("x", "x + gappy", "not the same rows"),
    ],
)
def test_models_that_are_not_nested_or_see_other_rows_are_refused(rng, smaller, larger, message):
    data = counts(rng).assign(gappy=np.r_[np.nan, rng.normal(size=299)])
    with pytest.raises((sp.ModelError, sp.DataError), match=message):
        sp.ratio_test(poisson(smaller), poisson(larger), data, missing="drop")


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.8, 1.15])
def test_a_parameter_on_its_boundary_halves_the_p_value(rng, spread):
    """The variance is 1 + θ₁, so the statistic is n (s² − 1 − log s²) if s² is over one."""

    @sp.model
    def wider():
        extra = sp.param("extra", support=POSITIVE)
        sp.factor("normal", -((sp.observed("x") - sp.param("mu")) ** 2) / (1 + extra) / 2)

    x = spread * stats.zscore(rng.normal(size=100))
    found, exact = sp.ratio_test(mean(), wider, x), 100 * (spread**2 - 1 - np.log(spread**2))
    expected = (exact, stats.chi2.sf(exact, 1) / 2) if spread > 1 else (0, 1)
    np.testing.assert_allclose([found["statistic"], found["p_value"]], expected, 0.03)


def test_a_mixtures_spare_component_is_refused(rng):
    model = density(
        lambda x, t: jnp.logaddexp(-((x - t[0]) ** 2) / 2, t[2] - (x - t[1]) ** 2 / 2), shape=3
    )
    with pytest.raises(sp.ModelError, match="have no effect"):
        sp.ratio_test(mean(), model, rng.normal(size=200) + 3 * (np.arange(200) < 60))


@pytest.mark.slow
def test_a_scale_and_a_slope_are_tested_as_statsmodels_tests_them(rng):
    data = pd.DataFrame(
        {"x": rng.normal(size=200), "g": np.arange(200) % 20, "h": np.arange(200) // 10}
    )
    data["y"] = 0.15 * data.x + rng.normal(0, 0.4, 20)[data.g] + rng.normal(size=200)
    both, flat = (smf.mixedlm(f, data, groups="g").fit(reml=False).llf for f in ("y ~ x", "y ~ 1"))
    larger, exact = gaussian("x + (1 | g)"), 2 * (both - smf.ols("y ~ x", data).fit().llf)
    scale = sp.ratio_test(gaussian("x"), larger, data)
    np.testing.assert_allclose(scale["statistic"], exact, 0.02)
    np.testing.assert_allclose(scale["p_value"], stats.chi2.sf(scale["statistic"], 1) / 2)
    slope = sp.ratio_test(gaussian("(1 | g)"), larger, data)
    np.testing.assert_allclose(slope["statistic"], 2 * (both - flat), 0.02)
    with pytest.raises(sp.ModelError, match="latent effects that the larger lacks"):
        sp.ratio_test(gaussian("(1 | h)"), larger, data)


@pytest.fixture(scope="module")
def networks():
    """Two groups whose only difference is the first link. Each has a dense and a sparse fit."""
    rng, fits = np.random.default_rng(0), {}
    for name, first in ("one", 0.0), ("other", 1.5):
        x = ising_rows(rng, 4, np.r_[np.full(4, -0.5), first, 1, 0.3, 0, -1, 0], 800)
        fits[name] = [
            sp.fit(ising(4), x, e, coords=pair_coords(4)) for e in (sp.DLE(), sp.SparseDLE("link"))
        ]
    return [{name: both[k] for name, both in fits.items()} for k in range(2)]


def test_groups_are_compared_with_holms_adjustment(networks):
    one, other = (fit["fit"] for fit in networks[0].values())
    found = sp.compare_groups(networks[0]).sel(contrast="other - one")
    gap, covariance = (
        (other.estimate - one.estimate).values,
        (other.covariance + one.covariance).values,
    )
    assert_agrees(found, (gap, np.sqrt(np.diag(covariance))))
    plain = 2 * stats.norm.sf(np.abs(gap) / found["std_error"].values)
    np.testing.assert_allclose(found["p_value"], multipletests(plain, method="holm")[1])
    np.testing.assert_allclose(
        [found["statistic"], found["df"]], [gap @ np.linalg.solve(covariance, gap), 10]
    )
    assert sp.compare_groups(networks[0], parameters=["link"])["df"] == 6
    with pytest.raises(sp.DataError, match="same rows"):
        sp.compare_groups({"dense": networks[0]["one"], "sparse": networks[1]["one"]})


def test_a_selection_does_not_reach_the_tests(networks):
    assert (estimate(networks[1]["one"]) == 0).any()
    for test in sp.compare_groups, lambda fits: sp.hypothesis(fits["one"], lambda link: link):
        dense, sparse = map(test, networks)
        assert_agrees(sparse, (dense["estimate"], dense["std_error"]), 0.05, 0.05)


def test_a_sparse_fits_predictions_are_its_own_and_their_intervals_allow_for_it(networks):
    dense, sparse = (
        sp.predict(ising(4), fits["one"], np.eye(4), given="rest") for fits in networks
    )
    level, link = np.split(estimate(networks[1]["one"]), [4])
    np.testing.assert_allclose(sparse["estimate"][0, 1:], special.expit(level[1:] + link[:3]))
    assert (abs(sparse["upper"] - dense["upper"]) < 0.2 * dense["std_error"]).all()


def test_groups_that_are_centred_apart_are_refused(rng):
    fits = {name: sp.fit(poisson("scale(x)"), counts(rng)) for name in "ab"}
    with pytest.raises(sp.DataError, match="centres or knots"):
        sp.compare_groups(fits)


def test_centrality_sums_a_nodes_links(networks):
    dense, sparse = (sp.centrality(fits["other"], "link").sel(node="a") for fits in networks)
    exact = delta_method(lambda theta: theta[4:7].sum(), networks[0]["other"])
    assert_agrees(dense.sel(measure="expected_influence"), exact)
    links = estimate(networks[1]["other"])[4:7]
    np.testing.assert_allclose(sparse["estimate"], [np.abs(links).sum(), links.sum()])
    assert ((sparse["lower"] < [2.8, 2.8]) & (sparse["upper"] > [2.8, 2.8])).all()


@pytest.mark.parametrize("link", [0.0, 5.0])
def test_strength_has_no_bias_from_links_that_are_zero_or_clear(rng, link):
    found = [strength(link + rng.normal(size=(10, 1)), np.eye(10)).estimate for _ in range(1000)]
    assert abs(np.mean(found) - 10 * link) < 4 * stats.sem(found)


def test_several_networks_share_a_layout_and_their_groups_colours(networks):
    axes = sp.plot_network(networks[1], "link", groups={"early": ["a", "b"], "late": ["c", "d"]})
    one, other = ({label.get_text(): label for label in ax.texts} for ax in axes)
    assert all(one[node].get_position() == other[node].get_position() for node in "abcd")
    colours = [one[node].get_bbox_patch().get_facecolor() for node in "abcd"]
    assert colours[0] == colours[1] != colours[2] == colours[3]
    with pytest.raises(sp.DataError, match="names 'z'"):
        sp.plot_network(networks[1], "link", groups={"z": "early"})
    plt.close("all")
