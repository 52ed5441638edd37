"""Models and readers that several test files share."""

import jax.numpy as jnp
import numpy as np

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


def assert_within(result, truth, errors):
    """Each estimate is within so many of its own standard errors of `truth`."""
    np.testing.assert_array_less(np.abs(estimate(result) - truth), errors * std_error(result))
