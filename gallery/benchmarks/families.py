"""The models of the accuracy study, written as a user would write them: with no normaliser."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import steinppl as sp
from steinppl import constraints


@sp.model
def gamma():
    x = sp.observed("x", support=constraints.positive)
    shape = sp.param("shape", support=constraints.positive)
    rate = sp.param("rate", support=constraints.positive)
    sp.factor("gamma", (shape - 1) * jnp.log(x) - rate * x)


@sp.model
def beta():
    x = sp.observed("x", support=constraints.unit_interval)
    a, b = (sp.param(name, support=constraints.positive) for name in "ab")
    sp.factor("beta", (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x))


@sp.model
def student():
    x = sp.observed("x")
    location, scale = sp.param("location"), sp.param("scale", support=constraints.positive)
    sp.factor("t3", -2 * jnp.log1p(((x - location) / scale) ** 2 / 3))


@sp.model
def mixture():
    x, theta = sp.observed("x"), sp.param("theta")
    sp.factor("mixture", jnp.logaddexp(-((x - theta) ** 2) / 2, -((x - 1) ** 2) / 2))


@sp.model
def quartic():
    x, theta = sp.observed("x"), sp.param("theta", shape=4)
    sp.factor("energy", theta @ jnp.stack([x, x**2, x**3, x**4]))


@sp.model
def truncated_normal():
    x = sp.observed("x", support=constraints.positive)
    location, scale = sp.param("location"), sp.param("scale", support=constraints.positive)
    sp.factor("normal", -(((x - location) / scale) ** 2) / 2)


@sp.model
def gaussian():
    x = sp.observed("x")
    precision = sp.param("precision", shape=x.shape * 2, support=constraints.positive_definite)
    sp.factor("energy", -x @ precision @ x / 2)


@sp.model
def dirichlet():
    x = sp.observed("x", support=constraints.simplex)
    alpha = sp.param("alpha", shape=x.shape, support=constraints.positive)
    sp.factor("dirichlet", (alpha - 1) * jnp.log(x))


@sp.model
def von_mises():
    x = sp.observed("x", support=constraints.circular)
    mean = sp.param("mean", support=constraints.circular)
    sp.factor("energy", sp.param("kappa", support=constraints.positive) * jnp.cos(x - mean))


@sp.model
def sine():
    x = sp.observed("x", support=constraints.circular, shape=2)
    offset = x - sp.param("mean", shape=2, support=constraints.circular)
    sp.factor("pull", sp.param("kappa", shape=2, support=constraints.positive) * jnp.cos(offset))
    sp.factor("twist", sp.param("coupling") * jnp.sin(offset).prod())


@sp.model
def bingham():
    x, y, z = sp.observed("x", support=constraints.sphere, shape=3)
    sp.factor("energy", sp.param("theta", shape=5) @ jnp.stack([x * x, y * y, x * y, x * z, y * z]))


@sp.model
def com_poisson():
    x = sp.observed("x", support=constraints.nonnegative_integer)
    sp.factor("rate", x * sp.param("log_rate"))
    sp.factor("dispersion", -sp.param("nu", support=constraints.positive) * gammaln(x + 1))


@sp.model
def ising():
    spin = 2 * sp.observed("x", support=constraints.boolean) - 1
    first, second = np.triu_indices(len(spin), 1)
    sp.factor("singles", sp.param("field", shape=spin.shape) @ spin)
    sp.factor("pairs", sp.param("coupling", shape=first.shape) @ (spin[first] * spin[second]))


@sp.model
def logistic_regression():
    z, x = sp.covariate("z"), sp.observed("x", support=constraints.boolean)
    sp.factor("odds", x * (z @ sp.param("beta", shape=z.shape)))


@sp.model
def gamma_regression():
    z, x = sp.covariate("z"), sp.observed("x", support=constraints.positive)
    mean = jnp.exp(z @ sp.param("beta", shape=z.shape))
    shape = sp.param("shape", support=constraints.positive)
    sp.factor("gamma", (shape - 1) * jnp.log(x) - shape * x / mean)
