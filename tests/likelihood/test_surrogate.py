"""The polynomial that stands in for log Z, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from steinppl.likelihood import sampling, surrogate
from steinppl.likelihood.polynomial import Polynomial
from steinppl.runtime import in_float64
from tests.helpers import POSITIVE, assert_within, density, std_error

X = np.random.default_rng(0).normal(size=(4, 3))
MODEL = density(lambda x, precision: -precision * x @ x / 2, theta=POSITIVE)
EXACT = stats.gamma(X.size / 2 + 1, scale=2 / (X**2).sum())
"""The posterior under a flat prior, whose skewness is 0.76."""


@pytest.fixture
def surrogates(monkeypatch):
    """The surrogate of each run of the sampler, or None for a run on the full sum."""
    used, run_chains = [], sampling.run_chains

    def recording(posterior, *arguments):
        used.append(posterior.surrogate)
        return run_chains(posterior, *arguments)

    monkeypatch.setattr(sampling, "run_chains", recording)
    return used


def assert_exact(result, effective):
    """The mean and the sd are within four Monte Carlo errors, for so many effective draws."""
    assert_within(result, EXACT.mean(), 4 / effective**0.5, EXACT.std())
    error_of_sd = ((EXACT.stats("k") + 2) / effective) ** 0.5 / 2
    assert_allclose(std_error(result), EXACT.std(), rtol=4 * error_of_sd)


@in_float64
def test_a_polynomial_is_recovered_from_fewer_points_than_terms(rng):
    def cubic(u):
        return 2 - u[0] * u[1] * u[2] + 3 * u[1] ** 3 + u[2] ** 2 - u[0]

    points, fresh = rng.uniform(-0.5, 0.5, (2, 12, 3))
    fitted = Polynomial.fit(3, points, *jax.device_get(jax.vmap(jax.value_and_grad(cubic))(points)))
    assert_allclose(jax.vmap(fitted)(fresh), cubic(fresh.T), atol=1e-9)


@pytest.mark.slow
def test_a_skewed_posterior_is_exact_inside_the_ball_and_beyond(surrogates):
    result = sp.fit(MODEL, X, sp.NUTS())
    (used,) = surrogates
    assert_exact(result, effective=1000)

    def both(position):
        theta = used.coordinates.place(position)[0]
        exact = X.size / 2 * jnp.log(theta[0] / (2 * np.pi)) - theta[0] * (X**2).sum() / 2
        return jnp.stack([used.log_likelihood(theta, position), exact])

    with jax.enable_x64(True):
        positions = float(used.radius) * np.array([[-0.6], [0.0], [0.5], [0.99], [1.01], [1.5]])
        values, slopes = jax.jit(jax.vmap(lambda u: (both(u), jax.jacrev(both)(u))))(positions)
    assert_allclose(*np.asarray(values).T, atol=surrogate.ACCEPTED)
    assert_allclose(*np.asarray(slopes)[..., 0].T, atol=0.1)


@pytest.mark.slow
def test_the_reported_error_includes_the_polynomials(monkeypatch):
    monkeypatch.setattr(surrogate.Surrogate, "error_at_draws", lambda *_: 0.0)
    without = sp.fit(MODEL, X, sp.NUTS(), chains=1)["fit"].attrs["normalizer_error"]
    monkeypatch.setattr(surrogate.Surrogate, "error_at_draws", lambda *_: 0.03)
    reported = sp.fit(MODEL, X, sp.NUTS(), chains=1)["fit"].attrs["normalizer_error"]
    assert_allclose(reported - without, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("caught_at_the_draws", [False, True])
def test_a_wrong_polynomial_gives_way_to_the_full_sum(caught_at_the_draws, surrogates, monkeypatch):
    fit = Polynomial.fit
    monkeypatch.setattr(Polynomial, "fit", lambda d, u, f, g: fit(d, u, 1.05 * f, 1.05 * g))
    if caught_at_the_draws:
        monkeypatch.setattr(surrogate, "_AIM", np.inf)
    result = sp.fit(MODEL, X, sp.NUTS(), chains=2)
    assert [used is not None for used in surrogates] == [True] * caught_at_the_draws + [False]
    assert_exact(result, effective=500)
