"""Models that are not exponential families, written as a user would write them.

The covariates `z` are a one, an age in years and a dummy variable.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import steinppl as sp
from steinppl import constraints

COUNTS, POSITIVE = constraints.nonnegative_integer, constraints.positive


def predictor(z, name="beta"):
    return z @ sp.param(name, shape=3)


@sp.model
def negative_binomial():
    mean = jnp.exp(predictor(sp.covariate("z")))
    counts = dist.NegativeBinomial2(mean, jnp.exp(sp.param("log_k")))
    sp.factor("counts", counts.log_prob(sp.observed("x", support=COUNTS)))


@sp.model
def zero_inflated():
    rate = jnp.exp(predictor(sp.covariate("z")))
    counts = dist.ZeroInflatedPoisson(jax.nn.sigmoid(sp.param("logit_zero")), rate)
    sp.factor("counts", counts.log_prob(sp.observed("x", support=COUNTS)))


@sp.model
def beta_binomial():
    mean, size = jax.nn.sigmoid(predictor(sp.covariate("z"))), sp.param("size", support=POSITIVE)
    x = sp.observed("x", support=constraints.integer_interval(0, 20))
    sp.factor("counts", dist.BetaBinomial(mean * size, (1 - mean) * size, 20).log_prob(x))


@sp.model
def ordered_logit():
    eta = sp.covariate("z")[1:] @ sp.param("beta", shape=2)
    cuts = sp.param("cuts", shape=3, support=constraints.ordered_vector)
    x = sp.observed("x", support=constraints.integer_interval(0, 3))
    sp.factor("grade", dist.OrderedLogistic(eta, cuts).log_prob(x))


@sp.model
def weibull():
    scale = jnp.exp(predictor(sp.covariate("z")))
    time = dist.Weibull(scale, jnp.exp(sp.param("log_shape")))
    sp.factor("time", time.log_prob(sp.observed("x", support=POSITIVE)))


@sp.model
def log_logistic():
    x, location = sp.observed("x", support=POSITIVE), predictor(sp.covariate("z"))
    error = dist.Logistic(location, sp.param("scale", support=POSITIVE))
    sp.factor("time", error.log_prob(jnp.log(x)) - jnp.log(x))


@sp.model
def beta_regression():
    mean, size = jax.nn.sigmoid(predictor(sp.covariate("z"))), jnp.exp(sp.param("log_size"))
    x = sp.observed("x", support=constraints.unit_interval)
    sp.factor("share", dist.Beta(mean * size, (1 - mean) * size).log_prob(x))


@sp.model
def student_regression():
    error = dist.StudentT(4.0, predictor(sp.covariate("z")), jnp.exp(sp.param("log_scale")))
    sp.factor("error", error.log_prob(sp.observed("x")))


@sp.model
def cauchy_regression():
    error = dist.Cauchy(predictor(sp.covariate("z")), sp.param("scale", support=POSITIVE))
    sp.factor("error", error.log_prob(sp.observed("x")))


@sp.model
def gumbel_regression():
    error = dist.Gumbel(predictor(sp.covariate("z")), jnp.exp(sp.param("log_scale")))
    sp.factor("maximum", error.log_prob(sp.observed("x")))


@sp.model
def laplace():
    error = dist.Laplace(sp.param("location"), sp.param("scale", support=POSITIVE))
    sp.factor("error", error.log_prob(sp.observed("x")))


@sp.model
def growth_curve():
    top, middle, width = sp.param("top"), sp.param("middle"), sp.param("width", support=POSITIVE)
    mean = top * jax.nn.sigmoid((sp.covariate("z")[1] - middle) / width)
    sp.factor("error", dist.Normal(mean, jnp.exp(sp.param("log_sd"))).log_prob(sp.observed("x")))


@sp.model
def angle_regression():
    z, mean = sp.covariate("z"), sp.param("mean", support=constraints.circular)
    mean = mean + 2 * jnp.arctan(sp.param("slope") * (z[1] - 50))
    x = sp.observed("x", support=constraints.circular)
    sp.factor("angle", dist.VonMises(mean, jnp.exp(sp.param("log_kappa"))).log_prob(x))


@sp.model
def multivariate_t():
    x = sp.observed("x")
    standard = (x - sp.param("mean", shape=3)) / jnp.exp(sp.param("log_scale", shape=3))
    sp.factor("t5", -4 * jnp.log1p(standard @ standard / 5))


@sp.model
def mixture():
    """Two spherical Gaussians, in as many dimensions as the data have."""
    x, share = sp.observed("x"), sp.param("share", support=constraints.unit_interval)
    means, scales = sp.param("means", shape=(2, *x.shape)), jnp.exp(sp.param("log_sd", shape=2))
    parts = dist.Normal(means, scales[:, None]).log_prob(x).sum(1)
    sp.factor("mixture", jax.nn.logsumexp(parts + jnp.log(jnp.stack([share, 1 - share]))))


@sp.model
def neural_energy():
    x = sp.observed("x")
    hidden = jnp.tanh(sp.param("inner", shape=(2, 2)) @ x)
    sp.factor("energy", sp.param("outer", shape=2) @ hidden - x @ x / 2)
