"""One row of `SUPPORTS` for each support: an independent rule for integrating over it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import steinppl as sp
from gallery.benchmarks import cases, families
from steinppl import constraints
from steinppl.api.inputs import load
from steinppl.operators.selection import Selection
from steinppl.stein import moments
from tests.helpers import POSITIVE, assert_within, density, estimate, std_error


def legendre(low, high, count=200):
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points[:, None] + 1) / 2, weights


def lattice(*axes):
    points = np.array(list(itertools.product(*axes)), float)
    return points, np.ones(len(points))


def triangle():
    points, weights = legendre(0, 1, 24)
    (u, v), weights = lattice(points[:, 0], points[:, 0])[0].T, np.outer(weights, weights).ravel()
    return np.c_[u, (1 - u) * v, (1 - u) * (1 - v)], weights * (1 - u)


# A support, a log density that is far from zero at any boundary, and points with weights.
SUPPORTS = {
    "real": (constraints.real, lambda x: -(x**4) / 4, legendre(-6, 6)),
    "positive": (POSITIVE, lambda x: -2 * x, legendre(0, 30)),
    "less than": (constraints.less_than(2), lambda x: -(x**2), legendre(-9, 2)),
    "interval": (constraints.interval(-1, 3), lambda x: -x / 2, legendre(-1, 3)),
    "simplex": (constraints.simplex, lambda x: x[0] * x[1], triangle()),
    "torus": (constraints.circular, lambda x: jnp.cos(x[0] - x[1]), lattice(*[cases.ANGLES] * 2)),
    "sphere": (
        constraints.sphere,
        lambda x: 2 * x[0] * x[2],
        (cases.SPHERE, np.repeat(cases.HEIGHT_WEIGHTS, 48)),
    ),
    "boolean": (constraints.boolean, lambda x: x[0] * x[1], lattice(*[(0, 1)] * 3)),
    "bounded": (constraints.integer_interval(-2, 4), lambda x: -(x**2) / 5, lattice(range(-2, 5))),
    "counts": (constraints.nonnegative_integer, lambda x: x - gammaln(x + 1), lattice(range(60))),
}


def tilted(name):
    support, base, (points, weights) = SUPPORTS[name]

    def log_density(x, theta):
        return jnp.sum(base(x)) + theta * jnp.sin(x[0])

    @sp.model
    def model():
        x = sp.observed("x", support=support, shape=points.shape[1])
        sp.factor("f", log_density(x, sp.param("theta")))

    with jax.enable_x64(True):
        mass = weights * np.exp(jax.vmap(log_density, (0, None))(points, 0.7))
    return model, points, mass / mass.sum()


def wavy(*values):
    x = jnp.concatenate([jnp.ravel(value) for value in values])
    return [jnp.sin(x), jnp.cos(x.sum()), jnp.exp(jnp.sin(x[0]) * jnp.cos(x[-1]))]


def assert_stein_identity(model, data, mass):
    with jax.enable_x64(True):
        problem = load(model, data)[0]
        selection = Selection.of(wavy, problem)
        rows = moments.prepare(selection.features, (None,), selection.rows)
        blocks = rows.map(moments.freeze, problem.model, (np.array([[0.7]]), None))
        values = np.concatenate([block.offset[0] for block in blocks], 1)[:, : len(mass)]
    assert (np.abs(values) @ mass > 1e-3).sum() >= 2
    assert_allclose(values @ mass, 0, atol=1e-9)


@pytest.mark.parametrize("name", SUPPORTS)
def test_stein_identity(name):
    assert_stein_identity(*tilted(name))


@pytest.mark.parametrize("name", SUPPORTS)
def test_simulated_rows_follow_the_density_and_give_back_the_parameter(name):
    model, points, mass = tilted(name)
    rows = sp.simulate(model, {"theta": 0.7}, 10_000)
    # Hotelling's test that some waves have the means that the rule gives them.
    waves = [
        np.c_[np.sin(x), np.cos(x), np.sin(2 * x), np.cos(x.sum(1))]
        for x in (points, rows["x"].values)
    ]
    spread = np.cov(waves[0].T, aweights=mass, ddof=0)
    gap, rank = waves[1].mean(0) - mass @ waves[0], np.linalg.matrix_rank(spread, 1e-9)
    assert stats.chi2.sf(10_000 * gap @ np.linalg.pinv(spread, 1e-9) @ gap, rank) > 1e-4
    bound = (10_000 * spread[0, 0]) ** -0.5  # The first wave is the sufficient statistic.
    assert_within(sp.fit(model, rows), 0.7, 4, bound)


@sp.model
def mixed():
    count = sp.observed("count", support=constraints.integer_interval(0, 3))
    x = sp.observed("x", shape=3)
    sp.factor("f", -x @ x / 2 + sp.param("theta") * count * x[0] - count)


def test_supports_mix():
    fine = np.arange(-8, 10, 0.4)
    points = lattice(range(4), fine, fine[::2], fine)[0]
    mass = np.exp(-(points[:, 1:] ** 2).sum(1) / 2 + (0.7 * points[:, 1] - 1) * points[:, 0])
    assert_stein_identity(mixed, {"count": points[:, 0], "x": points[:, 1:]}, mass / mass.sum())


@pytest.mark.slow
def test_chains_simulate_a_mixed_model():
    rows = sp.simulate(mixed, {"theta": 0.7}, 3000)
    chances = special.softmax(0.49 * np.arange(4) ** 2 / 2 - np.arange(4))
    assert stats.chisquare(np.bincount(rows["count"]), 3000 * chances).pvalue > 1e-4
    assert stats.kstest(rows["x"][:, 0] - 0.7 * rows["count"], "norm").pvalue > 1e-4
    information = 3000 * np.var(rows["count"].values * rows["x"].values[:, 0])
    assert_within(sp.fit(mixed, rows), 0.7, 4, information**-0.5)


def test_bounds_may_depend_on_covariates(rng):
    @sp.model
    def binomial():
        trials = sp.covariate("trials")
        y = sp.observed("y", support=constraints.integer_interval(0, trials))
        sp.factor("f", y * sp.param("odds") - gammaln(y + 1) - gammaln(trials - y + 1))

    trials = rng.integers(0, 9, 500)
    rows = sp.simulate(binomial, {"odds": -1.0}, data={"trials": trials})
    assert stats.binomtest(int(rows["y"].sum()), trials.sum(), special.expit(-1)).pvalue > 1e-4
    share = rows["y"].sum().item() / trials.sum()
    error = (trials.sum() * share * (1 - share)) ** -0.5
    assert_within(sp.fit(binomial, rows), special.logit(share), 0.3, error)


def test_rows_on_a_boundary_count(rng):
    x = rng.exponential(size=1000).round(1)
    assert (x == 0).sum() > 30
    assert_within(sp.fit(density(lambda x, t: -t * x, POSITIVE), x), 1 / x.mean(), 0.1, 1000**-0.5)


def test_rounded_compositions_with_zeros_are_accepted():
    model = tilted("simplex")[0]
    x = sp.simulate(model, {"theta": 0.7}, 3000)["x"].values
    assert (x.round(3) == 0).any()
    best = sp.fit(model, x, sp.MLE())
    assert_within(sp.fit(model, x.round(3)), estimate(best), 0.2, std_error(best))


def test_a_mean_direction_is_a_parameter_on_the_sphere(rng):
    @sp.model
    def fisher():
        x = sp.observed("x", support=constraints.sphere)
        mean = sp.param("mean", shape=3, support=constraints.sphere)
        sp.factor("f", sp.param("kappa", support=POSITIVE) * mean @ x)

    x = stats.vonmises_fisher([0, -0.6, -0.8], 5).rvs(500, rng)
    result, (direction, kappa) = sp.fit(fisher, x.round(3)), stats.vonmises_fisher.fit(x)
    across = np.sqrt((1 - direction**2) / (500 * (kappa - 1)))
    assert_within(result, [*direction, kappa], 0.1, [*across, kappa / 500**0.5])
    assert_allclose(np.linalg.norm(result["posterior"]["mean"], axis=-1), 1)


@pytest.mark.parametrize("kappa", [0.1, 3, 10_000])
def test_von_mises_holds_at_the_cut(kappa, rng):
    x = rng.vonmises(np.pi, kappa, 20_000 if kappa < 1 else 1000)
    result, (best, direction, _) = (
        sp.fit(families.von_mises, x % (2 * np.pi)),
        stats.vonmises.fit(x, fscale=1),
    )
    error = (len(x) * best * special.i1e(best) / special.i0e(best)) ** -0.5
    assert abs(np.sin((estimate(result)[0] - direction) / 2)) < 0.1 * error
    assert abs(estimate(result)[1] - best) < 0.1 * std_error(result)[1]
    assert_allclose([std_error(result)[0], result["posterior"]["mean"].std()], error, rtol=0.1)


@pytest.mark.parametrize("level", [3, 10_000])
def test_large_counts_fit_as_well_as_small(level, rng):
    x = rng.poisson(level, 1000)
    result, best = sp.fit(families.com_poisson, x), sp.fit(families.com_poisson, x, sp.MLE())
    assert_within(result, estimate(best), 0.1, std_error(best))
    assert_within(result, [np.log(level), 1], 4, std_error(best))


@pytest.mark.parametrize(
    ("name", "scale", "message"),
    [("simplex", 100, "percentages"), ("torus", 180 / np.pi, "degrees"), ("sphere", 2, "length 1")],
)
def test_wrong_units_are_recognised(name, scale, message):
    model, points, _ = tilted(name)
    with pytest.raises(sp.DataError, match=message):
        sp.fit(model, points * scale)
