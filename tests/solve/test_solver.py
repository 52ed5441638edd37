"""The Newton driver, the dual and the covariance, on problems that other programs solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

from steinppl import constraints
from steinppl.data.processes import Processes
from steinppl.data.table import Table
from steinppl.language.parameters import Parameter, Parameters
from steinppl.language.points import advance
from steinppl.solve.conditions import Linearised, block_sums
from steinppl.solve.covariance import godambe_information, rows_variance
from steinppl.solve.dual import maximise
from steinppl.solve.newton import minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.stopping import Status, Stopping

ROSENBROCK = optimize.rosen, optimize.rosen_der, optimize.rosen_hess


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def solve(functions, starts, support=constraints.real, **options):
    """Minimise, given a function and its two derivatives on the parameters' own scale."""
    starts = np.array(starts, float)
    parameters = Parameters((Parameter.declare("theta", starts.shape[1:], support),))

    def objective(point, last):
        value, gradient, hessian = (np.array([f(t) for t in point.theta]) for f in functions)
        gradient = (gradient[:, None] @ point.tangent)[:, 0]
        hessian = point.tangent.mT @ hessian @ point.tangent
        return Quadratic.of_likelihood(value, gradient, hessian), None

    return minimise(objective, parameters, advance(parameters, starts), **options)


def parabola(centre):
    return lambda t: ((t - centre) ** 2).sum() / 2, lambda t: t - centre, lambda t: np.eye(len(t))


def test_a_curved_valley_is_followed_from_any_start(rng):
    found = solve(ROSENBROCK, rng.normal(size=(20, 2)) * 3)
    assert found.converged.all()
    assert_allclose(found.point.theta, 1, atol=1e-6)


def test_replicates_do_not_affect_each_other(rng):
    starts = rng.normal(size=(5, 2)) * 3
    together = solve(ROSENBROCK, starts, stopping=Stopping(limit=6))
    for index, start in enumerate(starts):
        alone = solve(ROSENBROCK, [start], stopping=Stopping(limit=6))
        assert_allclose(together.point.theta[index], alone.point.theta[0], rtol=1e-10)
        assert together.iterations[index] == alone.iterations[0]


def test_an_approximate_hessian_is_corrected():
    value, gradient, _ = parabola(0.1)
    found = solve((value, gradient, lambda t: np.diag([20.0, 0.8])), [[0.0, 0.0]])
    # Without the correction, each step would remove a twentieth of the first error.
    assert found.converged.all() and found.iterations < 15
    assert_allclose(found.point.theta, 0.1, atol=1e-7)


def test_each_way_to_fail_has_its_status():
    edge = solve(parabola(np.array([-1.0, 2.0])), [[1.0, 1.0]], constraints.positive)
    assert edge.status == Status.EDGE and edge.active_bounds.tolist() == [[True, False]]
    assert solve(parabola(np.nan), [[0.0]]).status == Status.UNDEFINED
    assert solve(ROSENBROCK, [[-3.0, 5.0]], stopping=Stopping(limit=2)).status == Status.STALLED
    uphill = parabola(0)[0], lambda t: -t, parabola(0)[2]
    assert solve(uphill, [[1.0]]).status == Status.STALLED


def test_an_unwanted_replicate_stays_where_it_is():
    found = solve(parabola(3), [[0.0], [0.0]], wanted=np.array([True, False]))
    assert_allclose(found.point.theta, [[3], [0]])


def inner_maximum(values, zeros=np.zeros):
    features, weights = Linearised.constant(values[None]), np.ones(len(values))

    def sums_at(delta):
        sums = block_sums(features, weights, delta[0], len(values))
        return jax.tree.map(lambda a: (np if zeros is np.zeros else jnp).asarray(a)[None], sums)

    return maximise(sums_at, zeros((1, 1)))


@pytest.mark.parametrize("centre", [0.3, 1.0, 2.5])
def test_the_inner_solve_is_empirical_likelihood_on_the_host_and_compiled(centre, rng):
    x = rng.exponential(size=40)
    expected = sm.emplike.DescStat(x).test_mean(centre)[0]
    host, traced = inner_maximum(x - centre), jax.jit(lambda v: inner_maximum(v, jnp.zeros))
    assert host.certified.all()
    assert_allclose(2 * np.r_[host.sums.value, traced(x - centre).sums.value], expected, rtol=1e-6)


def test_rows_all_on_one_side_have_no_dual_solution(rng):
    assert not inner_maximum(rng.exponential(size=40)).feasible.any()


def test_the_covariance_is_the_sandwich_of_least_squares(rng):
    z = np.c_[np.ones(50), rng.normal(size=50)]
    ols = sm.OLS(rng.normal(size=50) * z[:, 1], z).fit(cov_type="HC0")
    terms = (z.T * ols.resid)[None]
    blocks = [(part, np.ones((1, 25))) for part in np.split(terms, 2, -1)]
    information = godambe_information(
        (z.T @ z)[None], rows_variance(blocks, Table(*[None] * 5, Processes()))
    )
    assert_allclose(np.linalg.inv(information[0]), ols.cov_params(), rtol=1e-10)
