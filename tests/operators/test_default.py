"""The default fit on models that local features get wrong, each against its exact answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln, xlogy
from numpy.testing import assert_allclose
from scipy import optimize, special

import steinppl as sp
from gallery.benchmarks import families
from gallery.benchmarks.accuracy import normal
from gallery.benchmarks.ordinary_cases import ORDINARY
from gallery.benchmarks.small_samples import poisson_regression
from steinppl import constraints
from tests.helpers import POSITIVE, assert_within, density, estimate, regression, std_error

COUNTS = constraints.nonnegative_integer
# Distances from the MLE, in standard errors. Orbits that fill the support leave almost none.
NEAR = 0.05
# A few models have a kink, wide cells of counts, or more coordinates than an orbit can fill. These
# are the furthest of 100 fits.
FURTHER = {
    "Negative binomial regression": 0.1,
    "Laplace": 0.39,
    "Mixture, 5-d, 10 sd apart": 0.33,
    "Neural energy, 2-d": 0.32,
}


def mode(log_posterior, start):
    """The maximum of a JAX function, and the standard errors from its curvature."""
    with jax.enable_x64(True):
        slope = jax.jit(jax.value_and_grad(lambda theta: -log_posterior(theta)))
        theta = optimize.minimize(lambda t: tuple(map(np.array, slope(t))), start, jac=True).x
        return theta, np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(log_posterior))(theta))))


QUICK = ["Zero-inflated Poisson regression", "Student t₄ regression", "Laplace"]
QUICK += ["Mixture, 2-d, overlapping"]
# The reference Hessians of beta functions take minutes to compile, so the study alone has these.
NAMES = [name for name in ORDINARY if not name.startswith("Beta")]


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in NAMES]
)
def test_an_ordinary_model_reaches_its_mle_from_no_start(name):
    case = ORDINARY[name]
    data = case.data(2, 400, seed=0)
    fits = sp.fit_many(case.model, data)
    pairs = zip(fits["estimate"].values, fits["std_error"].values, strict=True)
    found = np.array([case.aligned(*pair)[0] for pair in pairs])
    best, errors = case.mle(data, found)
    np.testing.assert_array_less(np.abs(found - best) / errors, FURTHER.get(name, NEAR))


@pytest.mark.parametrize(
    ("dimensions", "gap"), [(1, 10), (1, 500), (3, 8), pytest.param(7, 5, marks=pytest.mark.slow)]
)
def test_the_weight_of_a_far_mode_is_the_share_of_its_rows(dimensions, gap, rng):
    def log_density(x, share):
        near, far = (-((x - centre) ** 2).sum() / 2 for centre in (0, np.array(gap)))
        return jnp.logaddexp(jnp.log(share) + near, jnp.log1p(-share) + far)

    first = rng.random(400) < 0.2
    x = rng.normal(size=(400, dimensions)) + gap * ~first[:, None]
    result = sp.fit(density(log_density, theta=constraints.unit_interval), x)
    assert_within(result, first.mean(), NEAR if dimensions < 3 else 0.33, 0.02)
    assert_allclose(std_error(result), np.sqrt(first.var() / 400), rtol=0.15)


@pytest.mark.parametrize("mean", [30, 1000])
def test_a_hurdle_far_below_the_other_counts(mean, rng):
    model = density(lambda y, t: t[0] * (y == 0) + t[1] * y - gammaln(y + 1), COUNTS, shape=2)
    y = rng.poisson(mean, 500) * (rng.random(500) > 0.3)
    rate, count = y[y > 0].mean(), np.count_nonzero(y)
    errors = np.sqrt([rate / count + 1 / (500 * 0.21), 1 / (rate * count)])
    assert_within(
        sp.fit(model, y), [rate + special.logit(np.mean(y == 0)), np.log(rate)], 0.2, errors
    )


def test_one_member_far_in_a_tail_does_not_stop_the_search(rng):
    """The search starts at an improper density, where the furthest member has all of the mass."""
    model = density(lambda x, theta: theta @ jnp.stack([x, x**2]), POSITIVE, shape=2)
    x = np.abs(rng.normal(2, 1, (12, 200)))
    fits, grid = sp.fit_many(model, x), np.linspace(0.005, 11.995, 1200)
    chances = special.softmax(fits["estimate"].values @ [grid, grid**2], 1)
    # At the MLE of an exponential family, the model's moments are the sample's.
    assert_allclose(chances @ np.c_[grid, grid**2], np.c_[x.mean(1), (x**2).mean(1)], rtol=2e-3)


def test_a_polynomial_energy_far_from_the_origin(rng):
    x = rng.normal(rng.choice([-1, 1], 300), 0.5)
    near, far = (sp.fit(families.quartic, x * unit + shift) for unit, shift in [(1, 0), (5, 50)])
    # The leading coefficient does not depend on the origin.
    assert_allclose(estimate(far)[3] * 5**4, estimate(near)[3], rtol=1e-3)


def test_cells_of_counts_leave_no_bias_in_a_large_sample(rng):
    y, weights = np.unique(rng.geometric(0.05, 100_000) - 1, return_counts=True)
    mean, model = np.average(y, weights=weights), density(lambda y, theta: -theta * y, COUNTS)
    error = (mean * (1 + mean) * 100_000) ** -0.5
    assert_within(sp.fit(model, y, weights=weights), np.log1p(1 / mean), 0.2, error)


@pytest.mark.slow
def test_a_narrow_peak_is_found_among_other_optima(rng):
    def curve(z, base, height, place, width, exp=np.exp):
        return base + height * exp(-(((z - place) / width) ** 2) / 2)

    @sp.model
    def peak():
        shape = *map(sp.param, ["base", "height", "place"]), sp.param("width", support=POSITIVE)
        error = dist.Normal(
            curve(sp.covariate("z"), *shape, jnp.exp), sp.param("sd", support=POSITIVE)
        )
        sp.factor("error", error.log_prob(sp.observed("y")))

    z, truth = np.linspace(0, 10, 300), [1, 3, 7, 0.4]
    y = rng.normal(curve(z, *truth), 0.5)
    assert_allclose(
        estimate(sp.fit(peak, {"y": y, "z": z}))[:4],
        optimize.curve_fit(curve, z, y, truth)[0],
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [1.7, 0.6])
def test_an_unknown_period_is_found_or_doubted_and_a_start_finds_it(period, rng):
    @sp.model
    def wave(init):
        turn = 2 * np.pi * sp.covariate("z") / sp.param("period", support=POSITIVE, init=init)
        mean = sp.param("a") * jnp.sin(turn) + sp.param("b") * jnp.cos(turn)
        sp.factor(
            "error", dist.Normal(mean, sp.param("sd", support=POSITIVE)).log_prob(sp.observed("y"))
        )

    z = rng.uniform(0, 100, 120)
    data = {"z": z, "y": rng.normal(2 * np.sin(2 * np.pi * z / period))}
    try:
        assert_allclose(estimate(sp.fit(wave(None), data))[0], period, rtol=0.005)
    except sp.FitWarning as doubt:
        assert "many optima" in str(doubt)
    assert_allclose(estimate(sp.fit(wave(1.001 * period), data))[0], period, rtol=0.005)


def test_a_calendar_year_is_not_taken_for_a_flat_density(rng):
    @sp.model
    def trend():
        rate = jnp.exp(sp.param("a") + sp.param("b") * sp.covariate("year"))
        sp.factor("counts", dist.Poisson(rate).log_prob(sp.observed("y", support=COUNTS)))

    year, y = np.arange(1990, 2020), rng.poisson(20, 30)
    best = sm.Poisson(y, sm.add_constant(year)).fit(disp=0)
    assert_within(sp.fit(trend, {"y": y, "year": year}), best.params, 0.1, best.bse)


@sp.model
def logit():
    z, y = sp.covariate("z"), sp.observed("y", support=constraints.boolean)
    sp.factor("odds", y * (z @ sp.param("beta", shape=z.shape, prior=dist.Normal(0, 2))))


@pytest.mark.parametrize(("rows", "size"), [(100, 3), (10, 25)], ids=["separated", "wide"])
def test_a_prior_holds_what_the_rows_cannot(rows, size, rng):
    z = np.c_[np.ones(rows), rng.normal(size=(rows, size - 1))]
    y = z[:, 1] > 0
    best, sd = mode(
        lambda b: (y * (z @ b) - jnp.logaddexp(0, z @ b)).sum() - b @ b / 8, np.zeros(size)
    )
    result = sp.fit(logit, {"y": y, "z": z})
    assert_within(result, best, 0.01, sd)
    assert_allclose(std_error(result), sd, rtol=0.1)


@pytest.mark.parametrize("pairs", [2, pytest.param(9, marks=pytest.mark.slow)])
def test_a_prior_holds_an_empty_cell(pairs, rng):
    def energy(x, theta):
        first, second = x[..., :pairs], x[..., pairs:]
        return jnp.concatenate([x, first * second], -1) @ theta

    @sp.model
    def model():
        theta = sp.param("theta", shape=3 * pairs, prior=dist.Normal(0, 2))
        sp.factor("f", energy(sp.observed("x", support=constraints.boolean), theta))

    def log_posterior(theta):
        states = np.array([[a, b, a * b] for a, b in itertools.product([0, 1], [0, 1])])
        log_z = jax.nn.logsumexp(states @ theta.reshape(3, pairs), 0).sum()
        return energy(x, theta).sum() - len(x) * log_z - theta @ theta / 8

    x = 1.0 * (rng.random((400, 2 * pairs)) < 0.35)
    x[:, pairs] *= 1 - x[:, 0]
    (best, sd), result = mode(log_posterior, np.zeros(3 * pairs)), sp.fit(model, x)
    # No orbit fills 18 coordinates. The empty cell's parameter is then weighed against its prior
    # by a composite likelihood, and only the others are all but exact.
    limits = np.full(3 * pairs, NEAR)
    limits[2 * pairs] = NEAR if pairs == 2 else 0.25
    assert_within(result, best, limits, sd)
    assert_allclose(std_error(result), sd, rtol=0.15)


def test_standard_errors_become_robust_where_the_model_is_wrong(rng):
    z = np.c_[np.ones(2000), rng.normal(size=2000)]
    y = rng.normal(z @ [1, 2], np.abs(z[:, 1]) + 0.2)
    robust = sm.OLS(y, z).fit(cov_type="HC2").bse
    result = sp.fit(regression, {"y": y, "z": z})
    assert_allclose(std_error(result)[:2], robust, rtol=0.05)
    assert result["fit"]["gof_pvalue"] < 1e-6


def test_overdispersed_counts_are_rejected_and_named(rng):
    z = np.c_[np.ones(80), rng.normal(size=80)]
    y = rng.poisson(np.exp(z @ [2.5, 0.3]) * rng.gamma(3, 1 / 3, 80))
    result = sp.fit(poisson_regression, {"x": y, "z": z})
    assert result["fit"]["gof_pvalue"] < 1e-6
    assert "The misfit is largest in the spread of x" in repr(sp.summary(result))
    mean = np.exp(z @ [2.5, 0.3])
    bread = np.linalg.inv(z.T * mean @ z)
    true = np.sqrt(np.diag(bread @ (z.T * (mean + mean**2 / 3) @ z) @ bread))
    # The Poisson's own errors are under half of these. From 80 skewed rows, one is known to 14%.
    assert_allclose(std_error(result), true, rtol=3 * 0.14)


def test_a_misfit_has_the_sign_of_the_data(rng):
    x = rng.normal(size=500) + rng.exponential(size=500)
    right, left = (
        sp.fit(normal, sign * x)["fit"]["misfit"].sel(feature="skewness of x") for sign in (1, -1)
    )
    assert right > 2
    assert_allclose(left, -right, rtol=1e-3)


def test_copies_of_a_row_count_though_the_first_has_no_weight(rng):
    x, model = (
        rng.normal(size=(150, 3)),
        density(lambda x, precision: -precision @ x**2 / 2, shape=3),
    )
    doubled = sp.fit(model, np.r_[x, x], weights=np.repeat([0, 1], 150))["fit"]
    single = sp.fit(model, x)["fit"]
    for name in ("std_error", "gof_statistic"):
        assert_allclose(doubled[name], single[name], rtol=1e-6)


def test_one_dependent_pair_is_found_and_named(rng):
    x = rng.normal(size=(300, 6))
    x[:, 5] = 0.7 * x[:, 2] + 0.71 * x[:, 5]
    result = sp.fit(density(lambda x, precision: -precision @ x**2 / 2, shape=6), x)
    assert result["fit"]["gof_pvalue"] < 1e-6
    assert "largest in the dependence of x[2] and x[5] (z = " in repr(sp.summary(result))


def test_a_composition_may_have_zeros_where_a_fixed_factor_is_infinite(rng):
    power = np.array([-0.8, 0.0, 0.5])
    model = density(lambda u, a: xlogy(power, u).sum() + u[:2] @ a, constraints.simplex, shape=2)
    base = rng.dirichlet(power + 1, 200_000)
    u = base[rng.choice(len(base), 600, p=special.softmax(base[:, :2] @ [-4.0, 1.0]))].round(3)
    best, errors = mode(
        lambda a: (u[:, :2] @ a - jax.nn.logsumexp(base[:, :2] @ a)).sum(), np.zeros(2)
    )
    result = sp.fit(model, u)
    assert (u[:, 0] == 0).mean() > 0.2 and "no test, as some rows lie" in repr(sp.summary(result))
    assert_within(result, best, NEAR, errors)


def test_a_row_on_the_boundary_of_one_of_two_variables(rng):
    @sp.model
    def model():
        x, y = sp.observed("x", support=constraints.nonnegative), sp.observed("y")
        sp.factor("f", -sp.param("theta", shape=2, support=POSITIVE) @ jnp.stack([x, y**2]))

    x, y = np.r_[0, rng.exponential(size=199)], rng.normal(size=200)
    best = np.array([1 / x.mean(), 0.5 / np.mean(y**2)])
    assert_within(sp.fit(model, {"x": x, "y": y}), best, 0.2, best * np.sqrt([1 / 200, 2 / 200]))


@pytest.mark.parametrize("units", [[1e-3, 1, 1e3], [1e8, 1e-8, 1e8]])
def test_a_precision_matrix_has_wisharts_errors_in_unlike_units(units, rng):
    @sp.model
    def model():
        x, matrices = sp.observed("x"), sp.constraints.positive_definite
        sp.factor("energy", -x @ sp.param("K", shape=(3, 3), support=matrices) @ x / 2)

    x = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 500)
    fit, scales = sp.fit(model, {"x": x * units}, draws=4), np.outer(units, units).ravel()
    best = np.linalg.inv(x.T @ x / 500)
    errors = np.sqrt((best**2 + np.outer(np.diag(best), np.diag(best))) / 500)
    assert_allclose(fit["fit"]["estimate"] * scales, best.ravel(), rtol=1e-5)
    assert_allclose(std_error(fit) * scales, errors.ravel(), rtol=0.1)
