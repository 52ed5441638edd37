"""Models and readers that several test files share."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import steinppl as sp

POSITIVE = sp.constraints.positive


@sp.model
def mean(prior=None):
    """A Gaussian of unit variance."""
    sp.factor("normal", -((sp.observed("x") - sp.param("mu", prior=prior)) ** 2) / 2)


@sp.model
def regression():
    z, y = sp.covariate("z", dims="predictor"), sp.observed("y")
    beta = sp.param("beta", shape=z.shape, dims="predictor")
    sigma = sp.param("sigma", support=POSITIVE)
    sp.deterministic("variance", sigma**2)
    sp.factor("normal", -(((y - z @ beta) / sigma) ** 2) / 2)


@sp.model
def density(function, support=sp.constraints.real, theta=sp.constraints.real, shape=()):
    """Any log density `function(x, theta)`."""
    x = sp.observed("x", support=support)
    sp.factor("f", function(x, sp.param("theta", support=theta, shape=shape)))


def identity(x):
    return jnp.asarray(x)


def regression_data(rng, rows=200):
    z = np.c_[np.ones(rows), rng.normal(size=rows)]
    return {"y": z @ [1.0, 2.0] + 0.5 * rng.normal(size=rows), "z": z}


def estimate(result):
    return result["fit"]["estimate"].values


def std_error(result):
    return result["fit"]["std_error"].values


def assert_within(result, truth, errors, expected_error):
    """Each estimate is within so many standard errors of `truth`.

    The standard errors are worked out by the test, since a fit could pass by inflating its own.
    """
    np.testing.assert_array_less(np.abs(estimate(result) - truth) / expected_error, errors)


def gamma_errors(shape, rate, rows):
    """The Cramér–Rao standard errors of a Gamma's shape and rate."""
    information = [[special.polygamma(1, shape), -1 / rate], [-1 / rate, shape / rate**2]]
    return np.sqrt(np.diag(np.linalg.inv(information)) / rows)
