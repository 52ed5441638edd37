"""The models of Liu, Kanamori, Jitkrittum and Chen (2019), with exact samplers."""

import jax.numpy as jnp
import numpy as np

import steinppl as sp

PRECISION = np.eye(5)
PRECISION[0, 1:] = PRECISION[1:, 0] = [-0.6, -0.2, -0.2, -0.2]
"""The tanh model at θ = 0 is the Gaussian with this precision."""


@sp.model
def tanh():
    x = sp.observed("x", shape=5)
    theta = sp.param("theta", shape=2)
    sp.factor("gaussian", -x @ x / 2 + 0.6 * x[0] * x[1] + 0.2 * x[0] * x[2:].sum())
    sp.factor("tilt", theta @ jnp.tanh(x[3:]))


@sp.model
def gamma():
    x = sp.observed("x")
    sp.factor("gamma", 4 * jnp.log(x) - sp.param("theta") * x)


@sp.model
def mixture():
    x, theta = sp.observed("x"), sp.param("theta")
    sp.factor("mixture", jnp.logaddexp(-((x - theta) ** 2) / 2, -((x - 1) ** 2) / 2))


def quadratic(x):
    return jnp.stack([x, x**2])


def draw_tanh(rng, *shape):
    return rng.multivariate_normal(np.zeros(5), np.linalg.inv(PRECISION), shape)


def draw_gamma(rng, *shape):
    return rng.gamma(5, size=shape)


def draw_mixture(rng, *shape):
    return rng.normal(rng.choice([-1.0, 1.0], shape))
