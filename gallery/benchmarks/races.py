"""Wide networks, long tables and many data sets, each beside the tool that users know.

Every time is that of a first call in a fresh process, with compilation and without imports.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from jax.scipy.special import gammaln

import steinppl as sp
from gallery.benchmarks import peers, recovery
from gallery.benchmarks import workloads as jobs


@sp.model
def counts():
    x = sp.observed("x", support=sp.constraints.nonnegative_integer)
    first, second = np.triu_indices(len(x), 1)
    sp.factor("pairs", sp.param("link", shape=len(first)) @ (x[first] * x[second]))
    sp.factor("items", sp.param("rate", shape=len(x)) @ x - gammaln(x + 1).sum())


@sp.model
def angles():
    x = sp.observed("x", support=sp.constraints.circular)
    first, second = np.triu_indices(len(x), 1)
    sp.factor("pairs", sp.param("link", shape=len(first)) @ jnp.cos(x[first] - x[second]))
    sp.factor("items", sp.param("pull", shape=(2, len(x))) * jnp.stack([jnp.cos(x), jnp.sin(x)]))


def sparse_network(family, nodes, rows, peer=False):
    x, truth = recovery.simulate(family, "chain", nodes, 0, rows)
    if peer:
        return lambda: recovery.nodewise_lasso(x)["and, γ = 0.5"]
    return lambda: next(recovery.sparse_fit(family, x, len(truth)))


def dense_ising(items, rows, peer=False):
    x = (np.random.default_rng(0).random((rows, items)) < 0.35).cumsum(1) % 2
    if peer:
        return lambda: peers.nodewise_logistic(x, solver="newton-cholesky")
    fit = jobs.fitting(recovery.ising, x, sp.DLE())
    return lambda: fit()[:-items]


def dense_gaussian(size, rows):
    noise = np.random.default_rng(0).normal(size=(rows, size + 1))
    return jobs.fitting(jobs.graphical_model, noise[:, 1:] + noise[:, :-1] / 2, sp.DLE())


def count_network(size, rows):
    """A chain of counts that repel. Chance makes some other link positive, and so a warning."""
    rng, x = np.random.default_rng(0), np.zeros((rows, size + 2))
    for node in np.tile(range(1, size + 1), 30):
        x[:, node] = rng.poisson(np.exp(1.2 - 0.1 * (x[:, node - 1] + x[:, node + 1])))
    warnings.filterwarnings("ignore", category=sp.FitWarning)
    return jobs.fitting(counts, x[:, 1:-1], sp.DLE())


def angle_network(size, rows):
    turns = np.random.default_rng(0).vonmises(0, 1, (rows, size))
    return jobs.fitting(angles, np.angle(np.exp(1j * turns.cumsum(1))), sp.DLE())


@sp.model
def negative_binomial():
    z, y = sp.covariate("z"), sp.observed("y", support=sp.constraints.nonnegative_integer)
    mean = jnp.exp(z @ sp.param("beta", shape=z.shape))
    size = sp.param("size", support=sp.constraints.positive)
    sp.factor("counts", gammaln(y + size) - gammaln(y + 1) + y * jnp.log(mean / (mean + size)))


def regressors(rng, *shape):
    """An intercept and three covariates, with the mean that they give."""
    z = np.concatenate([np.ones((*shape, 1)), rng.normal(size=(*shape, 3))], -1)
    return z, np.exp(z @ [1, 0.3, -0.2, 0.1])


def long_table(rows, peer=False):
    rng = np.random.default_rng(0)
    z, mean = regressors(rng, rows)
    y = rng.negative_binomial(2, 2 / (2 + mean))
    if peer:
        return lambda: _with_errors(sm.NegativeBinomial(y, z).fit(disp=False))[:4]
    fit = jobs.fitting(negative_binomial, {"y": y, "z": z}, sp.DLE())
    return lambda: fit()[:4]


def many(count, rows, peer=False):
    rng = np.random.default_rng(0)
    z, mean = regressors(rng, count, rows)
    y, family = rng.poisson(mean), sm.families.Poisson()
    if peer:
        return lambda: [
            _with_errors(sm.GLM(*each, family).fit()) for each in zip(y, z, strict=True)
        ]
    return lambda: sp.fit_many(jobs.poisson_regression, {"y": y, "z": z})["estimate"].values


def _with_errors(fitted):
    assert np.isfinite(fitted.bse).all()
    return fitted.params
