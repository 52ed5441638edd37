"""Fitting one Markov random field."""

import itertools
from pathlib import Path

import arviz as az
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import steinppl as sp
from gallery.benchmarks import field_cases as cases
from gallery.benchmarks import fields
from gallery.benchmarks.surveys import exact_mle
from tests.helpers import assert_within, estimate, std_error

BOOLEAN = sp.constraints.boolean
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def torus():
    """The edges of a 24 × 24 Ising torus, and one draw of it."""
    _, edges, (data,), *_ = cases.ising_torus(np.random.default_rng(0), 1, 24, 0.3)
    return edges, data


@pytest.fixture(scope="module")
def fitted(torus):
    return sp.fit(cases.ising(), torus[1], graph=torus[0])


@sp.model
def auto_poisson():
    y = sp.observed("y", support=sp.constraints.nonnegative_integer)
    sp.factor("site", sp.param("alpha") * y - gammaln(y + 1))
    sp.factor("pair", sp.param("eta") * y * sp.neighbor("y"))


@sp.model
def two_ways(prior=None):
    spin = 2 * sp.observed("y", support=BOOLEAN) - 1
    for graph in "down", "across":
        coupling = sp.param(f"j_{graph}", prior=prior)
        sp.factor(graph, coupling * spin * (2 * sp.neighbor("y", graph=graph) - 1))


def test_sufficient_features_give_the_pseudo_likelihood_with_its_sum_over_pairs(torus):
    edges, data = torus
    result = sp.fit(cases.ising(), data, sp.DLE(sp.features.sufficient()), graph=edges)
    assert_allclose(estimate(result), fields.pseudo_likelihood(data["y"], edges), rtol=1e-3)
    matrix, spins = cases.adjacency(edges, 576), 2.0 * data["y"] - 1
    around = matrix @ spins
    mean = np.tanh(estimate(result) * around)
    terms, slope = around * (spins - mean), around**2 @ (1 - mean**2)
    assert_allclose(std_error(result), np.sqrt(terms @ (terms + matrix @ terms)) / slope, rtol=1e-6)


def test_a_fit_reports_its_field(fitted):
    assert "one field, with 1,152 edges" in repr(sp.summary(fitted))
    assert "constant_data" not in fitted


@pytest.mark.slow
def test_the_default_is_nearer_than_the_pseudo_likelihood_to_the_exact_mle(rng):
    strip, found = cases.Strip(96, 6), []
    for _ in range(30):
        y = strip.draw(rng, 0.0, 0.25)
        result, exact = (
            sp.fit(cases.ising(), {"y": y}, graph=strip.edges, draws=1),
            strip.log_likelihood(y),
        )
        mle = optimize.minimize_scalar(lambda j, f=exact: -f(np.array([0, j])), (0.2, 0.3)).x
        error = 1e-3 / np.sqrt(
            -np.diff(exact(np.c_[np.zeros(3), mle + 1e-3 * np.arange(-1, 2)]), 2)
        )
        own = estimate(result), fields.pseudo_likelihood(y, strip.edges)
        found.append(np.r_[own[0] - mle, own[1] - mle, std_error(result)] / error)
    default, pseudo, errors = np.transpose(found)
    # An estimate's variance is the MLE's plus its mean squared distance from the MLE.
    assert np.mean(default**2) < np.mean(pseudo**2) / 2
    expected = 1 + np.mean(default**2)
    assert np.mean(errors**2) == pytest.approx(expected, abs=3 * np.std(errors**2) / 30**0.5 + 0.02)


def test_every_form_of_graph_and_any_numbering_give_one_answer(rng, torus, fitted):
    edges, data = torus
    order = rng.permutation(576)
    matrix = cases.adjacency(edges, 576)
    for y, graph in [
        (data["y"], sparse.coo_matrix(matrix)),
        (data["y"], sparse.triu(matrix)),
        (data["y"], nx.from_edgelist(edges.tolist())),
        (data["y"][order], order.argsort()[edges]),
    ]:
        found = sp.fit(cases.ising(), {"y": y}, graph=graph, draws=1)["fit"]
        for name in "estimate", "std_error", "gof_pvalue":
            assert_allclose(found[name], fitted["fit"][name], rtol=1e-6)


def test_isolated_sites_are_valid_and_say_nothing_of_the_coupling(torus, fitted):
    edges, data = torus
    result = sp.fit(cases.ising(), {"y": np.r_[data["y"], np.arange(50) % 2]}, graph=edges)
    assert_within(result, estimate(fitted), 1e-3, std_error(fitted))  # The search's tolerance.
    assert result["fit"]["n_obs"] == 626
    assert "No edge reaches 50 of the sites." in repr(sp.summary(result))
    assert "No edge" not in repr(sp.summary(fitted))


@pytest.mark.parametrize("line", [0, 1])
def test_a_field_saved_under_either_arviz_opens_under_this_one(line):
    saved = az.from_netcdf(
        (Path(__file__).parents[1] / "saved") / "fields" / f"format1-arviz{line}.nc"
    )
    down, across = np.split(sp.graphs.lattice((10, 10)), 2)
    spins, couplings = 2 * saved["observed_data"]["y"].values - 1, estimate(saved)
    total = couplings @ [spins[edges].prod(1).sum() for edges in (down, across)]
    assert sp.log_density(two_ways(), saved["observed_data"], saved).sum() == pytest.approx(total)
    assert saved["graph"]["directed"].values.tolist() == [True, False]
    assert "180 edges" in repr(sp.summary(saved))


def test_a_saved_field_opens_with_its_graph(tmp_path, torus, fitted):
    fitted.to_netcdf(tmp_path / "field.nc")
    opened = az.from_netcdf(tmp_path / "field.nc")
    assert np.array_equal(opened["graph"]["edges"], torus[0])
    spins = 2 * torus[1]["y"].astype(int) - 1
    total = estimate(fitted).item() * spins[torus[0]].prod(1).sum()
    assert sp.log_density(cases.ising(), torus[1], opened).sum() == pytest.approx(total)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "efficiency"),
    [("Ising, 0.35", 0.70), ("Potts", 0.83), ("random map", 0.91), ("network with hubs", 0.95)],
)
def test_the_default_covers_and_its_test_is_calibrated(name, efficiency):
    found = fields.study(name, 150, 24)
    # Three Monte Carlo errors from 95%, from 5%, and from the efficiency that the manual states.
    assert found["least coverage"] > 0.895 and 0 < found["5% test rejects"] < 0.105
    assert found["efficiency"] > efficiency / (1 + 3 * np.sqrt(2 / 150))


@pytest.mark.study
@slow
def test_a_strongly_dependent_gaussian_mean_has_its_exact_standard_error(rng):
    case = cases.gaussian_torus(rng, 6, 48, eta=0.235)
    results = [sp.fit(case.model, data, graph=case.edges, draws=1) for data in case.data]
    # On a torus, the MLE of the mean is the mean of the sites.
    exact = np.linalg.inv(case.information)[0, 0] ** 0.5
    for result, data in zip(results, case.data, strict=True):
        assert estimate(result)[0] == pytest.approx(data["y"].mean(), abs=0.1 * exact)
    errors = np.log([std_error(result)[0] for result in results])
    assert errors.mean() == pytest.approx(np.log(exact), abs=3 * errors.std(ddof=1) / 6**0.5)


@slow
def test_a_directed_chain_of_angles_is_fitted_like_its_independent_turns(rng):
    case = cases.chain_of_angles(rng, 1, 40)
    result = sp.fit(case.model, case.data[0], graph=case.edges)
    errors = np.diag(case.information) ** -0.5
    assert_within(result, case.truth, 4, errors)
    assert_allclose(std_error(result), errors, rtol=0.3)


@slow
def test_several_graphs_with_priors_and_their_profiles(torus):
    edges, data = torus
    graph = {"down": edges[:576], "across": edges[576:]}
    flat = sp.fit(two_ways(), data, graph=graph)
    model = two_ways(dist.Normal(0.1, 0.05))
    result = sp.fit(model, data, graph=graph)
    precision = np.linalg.inv(flat["fit"]["covariance"].values)
    covariance = np.linalg.inv(precision + np.eye(2) / 0.05**2)
    errors = np.sqrt(np.diag(covariance))
    assert_within(result, covariance @ (precision @ estimate(flat) + 0.1 / 0.05**2), 0.4, errors)
    assert_allclose(std_error(result), errors, rtol=0.1)
    profile = sp.profile_intervals(model, data, graph=graph)
    assert_allclose(profile["upper"], estimate(result) + 1.96 * errors, atol=0.3 * errors.min())
    many = sp.fit_many(two_ways(), {"y": [data["y"], 1 - data["y"]]}, graph=graph)
    assert_allclose(many["estimate"], [estimate(flat)] * 2, rtol=1e-6)


@slow
def test_the_test_finds_dependence_beyond_the_graph(rng):
    near, sites = sp.graphs.lattice((48, 48), periodic=True), np.arange(48**2).reshape(48, 48)
    diagonals = [np.c_[sites.ravel(), np.roll(sites, (1, k), (0, 1)).ravel()] for k in (1, -1)]
    y = cases.swendsen_wang(rng, np.concatenate([near, *diagonals]), 2, 0.28, 1)[0]
    result = sp.fit(cases.ising(), {"y": y}, graph=near)
    assert result["fit"]["gof_pvalue"] < 0.01
    assert "reach of coupling beyond the neighbours" in repr(sp.summary(result))


@slow
def test_a_hub_costs_its_edges_and_not_a_table(rng):
    leaves = np.arange(1, 100_000)  # A slot for each, at every site, would take 160 GB.
    y = np.r_[1, rng.random(len(leaves)) < special.expit(2 * 0.2)]
    result = sp.fit(cases.ising(), {"y": y}, graph=np.c_[0 * leaves, leaves])
    assert estimate(result).item() == pytest.approx(special.logit(y[1:].mean()) / 2, abs=1e-3)
    assert std_error(result).item() == pytest.approx(np.cosh(0.2) / np.sqrt(1e5), rel=0.02)
    assert result["fit"]["n_obs"] == 100_000


@slow
def test_a_weight_that_is_undefined_in_an_empty_slot_does_no_harm(torus):
    @sp.model
    def by_distance():
        spin, place = 2 * sp.observed("y", support=BOOLEAN) - 1, sp.covariate("place")
        pair = spin * (2 * sp.neighbor("y") - 1) / jnp.linalg.norm(place - sp.neighbor("place"))
        sp.factor("pair", sp.param("coupling") * pair)

    edges, places = sp.graphs.lattice((24, 24)), 2.0 * np.indices((24, 24)).reshape(2, -1).T
    result = sp.fit(
        by_distance, torus[1] | {"place": places}, sp.DLE(sp.features.sufficient()), graph=edges
    )
    assert_allclose(estimate(result), 2 * fields.pseudo_likelihood(torus[1]["y"], edges), rtol=1e-3)


@slow
def test_a_field_that_cannot_be_normalised_is_reported(rng):
    edges = sp.graphs.lattice((20, 20))
    y = rng.poisson(np.repeat([1.0, 5.0], 200))
    with pytest.warns(sp.FitWarning) as doubts:
        result = sp.fit(auto_poisson, {"y": y}, graph=edges)
    assert "cannot be normalised" in str(doubts[0].message)
    for call in (
        lambda: sp.simulate(auto_poisson, result),
        lambda: sp.posterior_predictive(auto_poisson, result),
        lambda: sp.fit(auto_poisson, {"y": y}, sp.MLE(), graph=edges),
    ):
        with pytest.raises(sp.FitError, match="cannot be normalised"):
            call()


@slow
def test_positive_sites_that_repel_are_proper_in_any_unit(rng):
    @sp.model
    def waits():
        y = sp.observed("y", support=sp.constraints.positive)
        sp.factor("site", -sp.param("rate") * y)
        sp.factor("pair", sp.param("link") * y * sp.neighbor("y"))

    y, edges = rng.exponential(size=600), sp.graphs.chain(600)
    for half in np.resize([0, 1], 40):  # Gibbs's sampler, at a rate of 1 and a link of −0.5.
        around = np.convolve(y, [1, 0, 1], "same")
        y[half::2] = rng.exponential(1 / (1 + 0.5 * around[half::2]))
    plain, large = (estimate(sp.fit(waits, {"y": y * unit}, graph=edges)) for unit in (1, 1e8))
    assert_allclose(large * [1e8, 1e16], plain, rtol=0.01)


@slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_gaussian_field_is_proper_up_to_its_extreme_eigenvalue(sign):
    graph = nx.barabasi_albert_graph(60, 2, 0)
    limit = 1 / np.linalg.eigvalsh(sign * nx.to_numpy_array(graph)).max()
    values = {"mean": 0.0, "sd": 1.0}
    drawn = sp.simulate(cases.gaussian, values | {"eta": 0.95 * sign * limit}, graph=graph)
    assert np.abs(drawn["y"]).max() < 15
    with pytest.raises(sp.FitError, match="cannot be normalised"):
        sp.simulate(cases.gaussian, values | {"eta": 1.01 * sign * limit}, graph=graph)


def small_fields(model, params, edges, count):
    """Many independent draws of a small field, as the parts of one large one."""
    sites = edges.max() + 1
    whole = (edges + sites * np.arange(count)[:, None, None]).reshape(-1, 2)
    y = sp.simulate(model, params, graph=whole)["y"].values
    return y.reshape(count, sites, *y.shape[1:])


@pytest.mark.slow
def test_simulation_matches_enumeration_on_a_graph_with_a_hub():
    edges = np.array([[0, 1], [0, 2], [0, 3], [0, 4], [1, 2]])
    y = small_fields(cases.ising(field=True), {"h": 0.2, "coupling": -0.5}, edges, 4000)
    spins = np.array(list(itertools.product((-1, 1), repeat=5)))
    expected = 4000 * special.softmax(0.2 * spins.sum(1) - 0.5 * spins[:, edges].prod(2).sum(1))
    counts = np.bincount(y @ 2 ** np.arange(5)[::-1], minlength=32)
    assert special.chdtrc(31, ((counts - expected) ** 2 / expected).sum()) > 1e-3


@slow
def test_simulation_matches_closed_forms_for_real_values_angles_and_counts():
    edges, count = sp.graphs.chain(3), 5000
    y = small_fields(cases.gaussian, {"mean": 100.0, "sd": 2.0, "eta": 0.5}, edges, count)
    covariance = 4 * np.linalg.inv(np.eye(3) - 0.5 * cases.adjacency(edges, 3))
    assert_allclose((y - 100).T @ (y - 100) / count, covariance, atol=4 * 8 * np.sqrt(2 / count))
    turns = np.diff(small_fields(cases.headings, {"drift": 0.4, "kappa": 2.0}, edges, count))
    expected = np.exp(0.4j) * special.i1(2) / special.i0(2)
    assert abs(np.exp(1j * turns).mean() - expected) < 4 / np.sqrt(4 * count)
    y = small_fields(auto_poisson, {"alpha": 2.0, "eta": -0.1}, edges[:1], count)
    a, b = np.indices((40, 40))
    mass = special.softmax(2 * (a + b) - special.gammaln([a + 1, b + 1]).sum(0) - 0.1 * a * b)
    mean = (mass * a * b).sum()
    error = np.sqrt((mass * (a * b - mean) ** 2).sum() / count)
    assert abs(y.prod(1).mean() - mean) < 4 * error


@sp.model
def smooth(support, shape=()):
    y = sp.observed("y", support=support, shape=shape)
    own = jnp.ravel(y)[0] if support is sp.constraints.sphere else jnp.sum(jnp.log(y))
    sp.factor("site", sp.param("alpha") * own - jnp.sum(y))
    sp.factor("pair", -sp.param("eta") * jnp.sum((y - sp.neighbor("y")) ** 2))


UNIFORM = {
    "interval": (sp.constraints.unit_interval, (), lambda rng, n: rng.random((n, 1))),
    "simplex": (sp.constraints.simplex, 3, lambda rng, n: rng.dirichlet(np.ones(3), n)),
    "sphere": (sp.constraints.sphere, 3, lambda rng, n: stats.uniform_direction(3).rvs(n, rng)),
}


@slow
@pytest.mark.parametrize("name", UNIFORM)
def test_other_supports_are_simulated_and_fitted_as_their_separate_pairs_are(name, rng):
    """A field of separate pairs has an exact likelihood, from uniform draws of one pair."""
    (support, shape, uniform), truth, pairs = UNIFORM[name], np.array([1.0, 1.5]), 600

    def statistics(y):
        own = y[..., 0] if name == "sphere" else np.log(y).sum(-1)
        return np.c_[own.sum(1), -((y[:, 0] - y[:, 1]) ** 2).sum(-1)]

    base = uniform(rng, 800_000).reshape(400_000, 2, -1)
    every = statistics(base)

    def moments(theta):
        shares = special.softmax(every @ theta - base.sum((1, 2)))
        return shares @ every, np.cov(every.T, aweights=shares)

    model, edges = smooth(support, shape), np.arange(2 * pairs).reshape(-1, 2)
    data = sp.simulate(model, dict(zip(("alpha", "eta"), truth, strict=True)), graph=edges)
    seen, (expected, variance) = statistics(data["y"].values.reshape(pairs, 2, -1)), moments(truth)
    assert np.all(np.abs(seen.mean(0) - expected) < 4 * np.sqrt(np.diag(variance) / pairs))
    mle = optimize.root(lambda theta: moments(theta)[0] - seen.mean(0), truth).x
    errors = np.sqrt(np.diag(np.linalg.inv(moments(mle)[1])) / pairs)
    result = sp.fit(model, data, graph=edges)
    # An efficiency of 0.9 leaves an sd of a third of a standard error about the MLE.
    assert_within(result, mle, 1, errors)
    assert_allclose(std_error(result), errors, rtol=0.12)


@slow
def test_predictive_fields_have_the_statistics_of_the_data(torus):
    edges, data = torus
    result = sp.fit(cases.ising(), data, graph=edges, draws=100)
    y = sp.posterior_predictive(cases.ising(), result)["posterior_predictive"]["y"].values
    equal = (y[..., edges[:, 0]] == y[..., edges[:, 1]]).mean(-1).ravel()
    assert abs(equal.mean() - np.equal(*data["y"][edges.T]).mean()) < 2 * equal.std()
    assert np.corrcoef(equal, result["posterior"]["coupling"].values.ravel())[0, 1] > 0.5
    assert sp.plot_density(cases.ising(), result)[0].get_xlabel() == "y"


@pytest.mark.study
@slow
def test_a_gaussian_field_has_the_exact_mle_and_posterior(rng):
    _, edges, (data,), *_ = cases.gaussian_torus(rng, 1, 14, eta=0.15)
    mle, nuts = (sp.fit(cases.gaussian, data, e, graph=edges) for e in (sp.MLE(), sp.NUTS()))
    exact = cases.gaussian_log_likelihood(data["y"], edges)
    centre, error, mean, sd = cases.exact_answers(exact, estimate(mle), std_error(mle))
    assert_within(mle, centre, 0.15, error)
    assert_within(nuts, mean, 0.2, sd)
    assert_allclose(std_error(nuts), sd, rtol=0.12)


@slow
def test_the_mle_with_covariates_is_exact_on_separate_pairs(rng):
    edges = np.arange(300).reshape(-1, 2)
    case = cases.autologistic_on(rng, 30, edges, eta=0.8)
    y, z = case.data[0]["y"], case.data[0]["z"]
    states = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    equal = np.tile([[1], [0], [0], [1]], (len(edges), 1, 1))
    seen = np.eye(4, dtype=bool)[(y[edges] @ [2, 1]).astype(int)]
    exact = exact_mle(np.concatenate([states @ z[edges], equal], -1), seen)
    result = sp.fit(case.model, case.data[0], sp.MLE(), graph=edges)
    assert_within(result, exact, 0.15, np.sqrt(np.diag(np.linalg.inv(case.information))))


@slow
def test_beyond_a_phase_transition_the_chains_say_so(rng):
    _, edges, (data,), *_ = cases.ising_torus(rng, 1, 24, 0.52)
    with pytest.warns(sp.FitWarning, match="phase transition"):
        sp.simulate(cases.ising(), {"coupling": 0.7}, graph=edges)
    with pytest.raises(sp.FitError, match="phase transition"):
        sp.fit(cases.ising(), data, sp.MLE(), graph=edges)


@sp.model
def car():
    y, mean = sp.observed("y"), sp.param("mean", prior=dist.Normal(0, 10))
    rho = sp.param("rho", support=sp.constraints.interval(-1, 1))
    sp.factor("site", -sp.covariate("degree") * (y - mean) ** 2 / 2)
    sp.factor("pair", rho * (y - mean) * (sp.neighbor("y") - mean))


@pytest.mark.study
def test_a_car_model_is_sampled_exactly_where_pseudo_likelihood_passes_its_bound(rng):
    edges = sp.graphs.lattice((15, 15))
    matrix = cases.adjacency(edges, 225).toarray()
    degree = matrix.sum(1)
    draws = rng.multivariate_normal(0 * degree, np.linalg.inv(np.diag(degree) - 0.97 * matrix), 50)
    y = next(y for y in draws if np.polyfit(matrix @ y / degree, y, 1, w=degree**0.5)[0] > 1)
    # The posterior on a grid of ρ, with the mean integrated out in closed form.
    rho, centre = 1 - np.geomspace(1e-8, 0.5, 2000), degree @ y / degree.sum()
    spectrum = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(degree, degree)))
    precision, offset = degree.sum() * (1 - rho), y - centre
    log_mass = np.log(1 - rho[:, None] * spectrum).sum(1) + rho * (offset @ matrix @ offset)
    log_mass -= np.log(precision + 0.01) + centre**2 / (100 + 1 / precision)
    mass = special.softmax(log_mass / 2 + np.log(1 - rho))
    result = sp.fit(car, {"y": y, "degree": degree}, sp.NUTS(), graph=edges)
    mean, sd = mass @ rho, np.sqrt(mass @ (rho - mass @ rho) ** 2)
    assert estimate(result)[1] == pytest.approx(mean, abs=0.2 * sd)
    assert std_error(result)[1] == pytest.approx(sd, rel=0.12)
    # The likelihood falls like √(1 − ρ), far beyond where any chain runs.
    deviance = -np.log(1 - rho[:, None] * spectrum).sum(1) - rho * (offset @ matrix @ offset)
    gap = 1 - rho[deviance < deviance.min() + 3.84].max()
    profile = sp.profile_intervals(car, {"y": y, "degree": degree}, sp.MLE(), graph=edges)
    assert 1 - profile["upper"].sel(parameter="rho") == pytest.approx(gap, rel=0.25)


@slow
def test_edges_that_all_join_busy_sites_are_still_used(rng):
    cliques = np.transpose(np.triu_indices(20, 1)) + 20 * np.arange(100)[:, None, None]
    edges, y = cliques.reshape(-1, 2), rng.integers(2, size=10_000)
    whole, core = (sp.fit(cases.ising(), {"y": own}, graph=edges) for own in (y, y[:2000]))
    assert_within(whole, estimate(core), 0.01, std_error(core))


@slow
def test_simulation_does_not_depend_on_units_or_on_the_nearest_mode():
    edges, values = sp.graphs.lattice((15, 15)), {"mean": 5e7, "sd": 1e5, "eta": 0.1}
    y = sp.simulate(cases.gaussian, values, graph=edges)["y"]
    assert abs(y.mean() - 5e7) < 4e5 / np.sqrt(225 * 0.6) and 0.8e5 < y.std() < 1.3e5

    @sp.model
    def wells():
        y = sp.observed("y")
        sp.factor("site", -3 * ((y - 10) ** 2 - 1) ** 2)
        sp.factor("pair", -sp.param("stiffness") * (y - sp.neighbor("y")) ** 2)

    with pytest.warns(sp.FitWarning, match="still disagree"):
        sp.simulate(wells, {"stiffness": 2.0}, graph=sp.graphs.lattice((8, 8)))


def test_a_saved_graph_doubts_its_row_numbers_in_another_order(torus, fitted):
    frame = pd.DataFrame(torus[1])[::-1]
    with pytest.warns(sp.FitWarning, match="different orders"):
        sp.log_density(cases.ising(), frame, fitted)
