"""Sparse fits, and the picture of a network."""

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
import xarray as xr

import steinppl as sp
from gallery.benchmarks import recovery, surveys
from gallery.benchmarks.workloads import poisson_regression
from steinppl import runtime
from steinppl.results import build
from tests.helpers import POSITIVE, density, estimate, regression, std_error


def selected(result):
    return result["fit"]["selected"].values


def chain_of_bits(rng, rows, size):
    """Each bit repeats the last with a chance of 0.7."""
    return (rng.random((rows, size)) < np.r_[0.5, [0.3] * (size - 1)]).cumsum(1) % 2


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 12)) * np.geomspace(0.01, 100, 12)
    data = {
        "z": z,
        "y": rng.poisson(np.exp(z[:, [0, 5, 11]] / z[:, [0, 5, 11]].std(0) @ [0.5, -0.4, 0.3])),
    }
    return data, sp.fit(poisson_regression, data, sp.SparseDLE("beta"))


def test_the_refit_is_the_mle_of_the_chosen_entries_in_any_units(counts):
    data, result = counts
    assert np.flatnonzero(selected(result)).tolist() == [0, 5, 11]
    exact = sm.Poisson(data["y"], data["z"][:, [0, 5, 11]]).fit(disp=False)
    np.testing.assert_allclose(estimate(result)[[0, 5, 11]], exact.params, rtol=1e-3)
    np.testing.assert_allclose(std_error(result)[[0, 5, 11]], exact.bse, rtol=0.1)
    for values in (estimate(result), std_error(result), result["posterior"]["beta"].values.T):
        assert not values[~selected(result)].any()


@pytest.mark.slow
def test_a_penalty_takes_that_point_of_the_path(counts):
    data, fit = counts[0], counts[1]["fit"]
    assert fit["path"].dims == ("penalty", "parameter")
    assert not fit["path"][0].any()
    assert fit["ebic"].idxmin() == fit["chosen_penalty"]
    for penalty in (1e6, fit["penalty"][-1].item(), 0):
        result = sp.fit(poisson_regression, data, sp.SparseDLE("beta", penalty))
        point = fit["path"].sel(penalty=penalty, method="nearest")
        np.testing.assert_array_equal(selected(result), (point != 0) | (penalty == 0))


def test_a_sparse_result_is_saved_and_summarised(counts, tmp_path):
    counts[1].to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    for name in ("path", "selected", "ebic", "chosen_penalty"):
        xr.testing.assert_equal(saved["fit"][name], counts[1]["fit"][name])
    summary = sp.summary(saved)
    assert "ignore the selection" in str(summary)
    assert "set 9 of 12 entries to zero" in str(summary)
    assert "beta[1] " not in str(summary)
    assert len(summary.to_dataframe()) == len(az.summary(saved, kind="stats")) == 12
    assert sp.simulate(poisson_regression, saved)["y"].shape == (300,)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [0, 3, 8])
def test_more_parameters_than_rows(effects, rng):
    z = rng.normal(size=(100, 200))
    data = {"z": z, "y": z[:, :effects].sum(1) + rng.normal(size=100) / 2}
    result = sp.fit(regression, data, sp.SparseDLE("beta"))
    found = selected(result)[:200]
    assert found[:effects].all()
    assert found[effects:].sum() <= 2  # Each of them passes with a chance of about 1 in 500.
    exact = np.linalg.lstsq(z[:, found], data["y"])[0]
    np.testing.assert_allclose(estimate(result)[:200][found], exact, atol=0.005)


@pytest.mark.parametrize("share", [0.0, 0.1])
def test_a_chain_of_bits_is_found_with_or_without_gaps(share, rng):
    x = np.where(rng.random((700, 8)) < share, np.nan, chain_of_bits(rng, 700, 8))
    result = sp.fit(surveys.ising, x, sp.SparseDLE("link"), missing="impute")
    i, j = np.triu_indices(8, 1)
    np.testing.assert_array_equal(selected(result)[8:], j == i + 1)
    error = 1 / np.sqrt(700 * (1 - share) ** 2 * (1 - 0.4**2))
    np.testing.assert_allclose(std_error(result)[8:][j == i + 1], error, rtol=0.15)
    np.testing.assert_allclose(estimate(result)[8:][j == i + 1], np.arctanh(0.4), atol=3.5 * error)


@pytest.mark.slow
def test_a_precision_matrix_keeps_its_diagonal_and_its_symmetry(rng):
    x = 50 + rng.normal(size=(600, 5)).cumsum(1)
    result = sp.fit(surveys.graphical_model, x, sp.SparseDLE("precision"))
    found = estimate(result)[5:].reshape(5, 5)
    near = np.abs(np.subtract.outer(range(5), range(5))) <= 1
    free = selected(result)[5:].reshape(5, 5)
    assert free[near].all()
    assert free[~near].sum() <= 2  # One of these six pairs passes in one data set out of twenty.
    np.testing.assert_array_equal(found, found.T)
    # The MLE matches the sample's covariance wherever the precision is free.
    np.testing.assert_allclose(np.linalg.inv(found)[free], np.cov(x.T, ddof=0)[free], rtol=0.02)


@sp.model
def square(support=sp.constraints.real, prior=None):
    spins = 2 * sp.observed("x", support=sp.constraints.boolean, dims="item") - 1
    link = sp.param("link", dims=("item", "item"), support=support, prior=prior)
    sp.factor("pairs", spins @ link @ spins)
    sp.deterministic("both", link + link.T, dims=("item", "item"))


@pytest.mark.parametrize("support", [sp.constraints.real, POSITIVE], ids=repr)
def test_entries_that_repeat_others_or_do_nothing_stay_zero(support, rng):
    x = chain_of_bits(rng, 700, 5) ^ np.array([0, 0, 0, 0, 1])
    result = sp.fit(square(support), x, sp.SparseDLE("link"))
    expected = np.diag([1, 1, 1, -1 * (support is not POSITIVE)], 1)
    assert selected(result)[:25].sum() == np.abs(expected).sum()
    np.testing.assert_array_equal(np.sign(estimate(result)[25:]), (expected + expected.T).ravel())


def test_an_entry_at_its_bound_is_credited_with_the_deviance_there(rng):
    @sp.model
    def bounded():
        mean = sp.param("mean", shape=3, support=sp.constraints.interval(-0.2, 0.2))
        sp.factor("normal", -((sp.observed("x") - mean) ** 2) / 2)

    x = rng.normal(size=(400, 3)) / 2
    x += [0.5, 0, 0] - x.mean(0)
    # The best point of the path has no standard error, so the first is taken.
    fit = sp.fit(bounded, x, sp.SparseDLE("mean", penalty=1e6))["fit"]
    deviance, cost = 400 * ((0.5 - 0.2) ** 2 - 0.5**2), np.log(400) + 2 * np.log(3)
    np.testing.assert_allclose(fit["ebic"].min(), deviance + cost, rtol=0.01)


@pytest.mark.slow
def test_an_empty_cell_needs_a_prior(rng):
    x = chain_of_bits(rng, 300, 4)
    x[:, 3] = x[:, 2]
    with pytest.raises(sp.FitError, match=r"no finite estimate of 'link\[[23], [23]\]'"):
        sp.fit(square, x, sp.SparseDLE("link"))
    result = sp.fit(square(prior=dist.Normal(0, 1)), x, sp.SparseDLE("link"))
    assert result["fit"]["estimate"].sel(parameter="both[2, 3]") > 2


@pytest.mark.slow
def test_angles_and_several_sparse_parameters(rng):
    @sp.model
    def torus():
        x = sp.observed("x", support=sp.constraints.circular)
        i, j = np.triu_indices(len(x), 1)
        sp.factor("own", sp.param("pull", shape=len(x)) @ jnp.cos(x))
        sp.factor("pairs", sp.param("link", shape=len(i)) @ jnp.cos(x[i] - x[j]))

    result = sp.fit(torus, rng.vonmises(0, 1.0, (500, 3)).cumsum(1), sp.SparseDLE(["pull", "link"]))
    assert selected(result).tolist() == [True, False, False, True, False, True]
    np.testing.assert_allclose(estimate(result)[selected(result)], 1.0, atol=0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("slope",), "names 'slope'.*'beta', 'sigma'"),
        (([],), "a parameter's name"),
        ((3,), "a parameter's name"),
        (("beta", "bic"), '"ebic", or a number'),
        (("beta", -1), '"ebic", or a number'),
        (("beta", np.nan), '"ebic", or a number'),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.fit(regression, {"y": [1.0, 2], "z": [[1.0], [3]]}, sp.SparseDLE(*arguments))


@pytest.mark.parametrize("support", [sp.constraints.simplex, sp.constraints.greater_than(1)])
def test_a_support_without_zeros_is_refused(support, rng):
    with pytest.raises(sp.ModelError, match="cannot each be zero"):
        sp.fit(square(support), chain_of_bits(rng, 50, 3), sp.SparseDLE("link"))


def lines(ax):
    """Each link's two nodes, with its width."""
    nodes = {label.get_position(): label.get_text() for label in ax.texts}
    (drawn,) = ax.collections
    ends = ["".join(sorted(nodes[tuple(end)] for end in line)) for line in drawn.get_segments()]
    return dict(zip(ends, drawn.get_linewidths(), strict=True))


def test_a_square_parameter_is_drawn(rng):
    x = np.c_[chain_of_bits(rng, 700, 3), rng.integers(2, size=700)]
    result = sp.fit(square, x, sp.SparseDLE("link"), coords={"item": ["a", "b", "c", "$d$"]})
    sizes = estimate(result)[16:].reshape(4, 4)[[0, 1], [1, 2]]
    for name in ("link", "both"):
        (ax,) = sp.plot_network(result, name)
        assert lines(ax) == pytest.approx(
            dict(zip(["ab", "bc"], 5 * sizes / sizes.max(), strict=True))
        )
        assert ax.texts[3].get_text() == r"\$d\$"
    plt.close("all")


@sp.model
def two_links():
    x = sp.observed("x", support=sp.constraints.boolean)
    sp.factor("pairs", sp.param("link", dims="pair") @ (x[1:] == x[:-1]))


@pytest.mark.parametrize(
    "pairs",
    [["a_1–b", "b–c"], ["a_1-b", "b-c"], ["a_1 ~ b", "b ~ c"], [("a_1", np.str_("b")), ("b", "c")]],
)
def test_pairs_are_read_from_their_labels(pairs, rng):
    result = sp.fit(two_links, chain_of_bits(rng, 100, 3), coords={"pair": pairs})
    assert set(lines(sp.plot_network(result, "link")[0])) == {"a_1b", "bc"}
    plt.close("all")


def test_what_is_no_network_is_refused(rng):
    result = sp.fit(two_links, chain_of_bits(rng, 100, 3), coords={"pair": ["q_1", "q_2"]})
    for name, message in ("link", "neither square nor"), ("lnk", "It has 'link'"):
        with pytest.raises(sp.DataError, match=message):
            sp.plot_network(result, name)


@pytest.mark.slow
def test_a_density_may_need_some_of_its_sparse_entries_to_decay(rng):
    powers, x = density(lambda x, t: t @ x ** jnp.arange(1, 5), shape=4), rng.normal(size=1000)
    result = sp.fit(powers, x, sp.SparseDLE("theta"))
    np.testing.assert_allclose(estimate(result), [0, -0.5 / np.mean(x**2), 0, 0], atol=1e-3)
    with pytest.warns(sp.FitWarning, match="does not decay"):
        sp.fit(powers, x, sp.SparseDLE("theta", 1e6))


@sp.model
def products():
    x = sp.observed("x")
    i, j = np.triu_indices(len(x), 1)
    own = sp.param("pull", shape=len(x)) - sp.param("own", shape=len(x), support=POSITIVE) * x / 2
    sp.factor("energy", own @ x - sp.param("link", shape=len(i)) @ (x[i] * x[j]))


@pytest.mark.slow
@pytest.mark.parametrize("written", ["as a matrix", "as products"])
def test_a_gaussian_network_is_the_mle_of_its_chain_in_any_units(written, rng):
    x = 30 + rng.normal(size=(500, 4)).cumsum(1)
    # A chain's MLE adds the inverse covariances of its pairs, less those of the items they share.
    covariance = np.cov(x.T, ddof=0)
    exact = -np.diag([0, 1, 1, 0] / np.diag(covariance))
    for k in range(3):
        exact[k : k + 2, k : k + 2] += np.linalg.inv(covariance[k : k + 2, k : k + 2])
    for units in np.array([1e-8, 1e8, 1e3, 1]), np.full(4, 1e8):
        want, scale = exact.ravel(), np.outer(units, units).ravel()
        if written == "as a matrix":
            result = sp.fit(surveys.graphical_model, x * units, sp.SparseDLE("precision"))
        else:
            result = sp.fit(products, x * units, sp.SparseDLE("link"))
            want, scale = (a.reshape(4, 4)[np.triu_indices(4, 1)] for a in (want, scale))
        found, error = (a(result)[-len(want) :] * scale for a in (estimate, std_error))
        assert (abs(found - want) <= error / 2).all()


@pytest.mark.parametrize("lags", [pytest.param(1500, marks=pytest.mark.slow), "auto"])
def test_slow_items_are_not_linked_and_hide_no_link_between_fast_ones(lags, rng):
    slow = np.repeat(rng.integers(2, size=(50, 6)), 400, 0)
    x = np.c_[chain_of_bits(rng, len(slow), 2), slow]
    found = selected(sp.fit(surveys.ising, x, sp.SparseDLE("link"), lags=lags, draws=5))[8:]
    assert found[0]
    assert found[1:].sum() <= 1  # Each of the 15 slow pairs passes with a chance under 1 in 100.


def test_a_covariance_that_memory_cannot_hold_leaves_out_only_zeros(monkeypatch, tmp_path):
    x, _ = recovery.simulate("Ising", "chain", 17, 0, 60)
    model = sp.models.network(rows := {f"x{k}": x[:, k] for k in range(17)})
    whole = sp.fit(model, rows, sp.SparseDLE("link"))
    monkeypatch.setattr(build, "usable_numbers", lambda: 0)
    sp.fit(model, rows, sp.SparseDLE("link")).to_netcdf(tmp_path / "fit.nc")
    cut = az.from_netcdf(tmp_path / "fit.nc")
    kept = whole["fit"]["selected"].values
    assert list(cut["fit"]["outer_parameter"].values) == list(
        whole["fit"]["parameter"].values[kept]
    )
    np.testing.assert_allclose(cut["fit"]["covariance"], whole["fit"]["covariance"][kept, kept])
    assert str(sp.summary(cut)) == str(sp.summary(whole))
    with pytest.warns(sp.FitWarning, match="ignore the selection"):
        found, expected = (sp.centrality(fit, "link")["std_error"] for fit in (cut, whole))
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
def test_a_prior_needs_the_memory_of_a_dense_hessian(monkeypatch):
    first, second = np.triu_indices(40, 1)

    @sp.model
    def items(prior):
        spins = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
        link = sp.param("link", shape=len(first), prior=prior)
        sp.factor("pairs", link @ (spins[first] * spins[second]))

    x, truth = recovery.simulate("Ising", "chain", 40, 0, 300)
    monkeypatch.setattr(runtime, "memory_limit", lambda: 2e7)
    found = sp.fit(items(None), x, sp.SparseDLE("link"), draws=50)
    assert recovery.f1(selected(found), truth) > 0.7
    with pytest.raises(sp.FitError, match="A sparse fit with 780 parameters would need"):
        sp.fit(items(dist.Normal()), x, sp.SparseDLE("link"), draws=50)


@pytest.mark.slow
def test_a_matrix_after_a_sparse_parameter_is_drawn_around_its_estimate(rng):
    @sp.model
    def two_outcomes():
        error = sp.observed("y") - sp.covariate("z") @ sp.param("slopes", shape=(6, 2))
        precision = sp.param("precision", shape=(2, 2), support=sp.constraints.positive_definite)
        sp.factor("normal", -error @ precision @ error / 2)

    z = rng.normal(size=(500, 6))
    data = {"z": z, "y": z[:, :2] + rng.normal(size=(500, 2))}
    found = sp.fit(two_outcomes, data, sp.SparseDLE("slopes"))
    drawn = found["posterior"]["precision"].mean(("chain", "draw")).values.ravel()
    np.testing.assert_allclose((drawn - estimate(found)[12:]) / std_error(found)[12:], 0, atol=0.2)
