"""Exact samplers and normalised likelihoods for the ordinary models. They use no NumPyro."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import expit, i0e
from scipy import special

from gallery.benchmarks import ordinary
from gallery.benchmarks.cases import Case, on_grid


def survey(rng, rows):
    """A one, an age and a dummy variable."""
    return np.c_[np.ones(rows), rng.normal(50, 12, rows), rng.random(rows) < 0.3]


def regression(model, truth, draw, log_pdf):
    """`draw(rng, shape, eta, last)` and `log_pdf(x, eta, last)` take the last parameter too."""
    return Case(
        model,
        truth,
        lambda rng, shape, z: draw(rng, shape, z @ truth[:3], truth[3]),
        lambda theta, x, z: log_pdf(x, z @ theta[:3], theta[3]),
        design=survey,
    )


def negative_binomial_pdf(x, eta, log_k):
    return stats.nbinom.logpmf(x, jnp.exp(log_k), expit(log_k - eta))


def zero_inflated_pdf(x, eta, logit):
    counts = stats.poisson.logpmf(x, jnp.exp(eta))
    return jnp.where(x == 0, jnp.logaddexp(logit, counts), counts) - jnp.logaddexp(0, logit)


def weibull_pdf(x, eta, log_shape):
    standard = jnp.exp(log_shape) * (jnp.log(x) - eta)
    return log_shape + standard - jnp.exp(standard)


def gumbel_pdf(x, eta, log_scale):
    standard = (x - eta) / jnp.exp(log_scale)
    return -log_scale - standard - jnp.exp(-standard)


def beta_shapes(eta, size, expit=expit):
    return size * expit(eta), size * expit(-eta)


def ordered_pdf(theta, x, z):
    below = expit(theta[2:] - (z[:, 1:] @ theta[:2])[:, None])
    chances = jnp.diff(below, prepend=0.0, append=1.0)
    return jnp.log(jnp.take_along_axis(chances, x.astype(int)[:, None], 1)[:, 0])


def growth_pdf(theta, x, z):
    return stats.norm.logpdf(
        x, theta[0] * expit((z[:, 1] - theta[1]) / theta[2]), jnp.exp(theta[3])
    )


def angle_pdf(theta, x, z):
    kappa, mean = jnp.exp(theta[2]), theta[0] + 2 * jnp.arctan(theta[1] * (z[:, 1] - 50))
    return kappa * (jnp.cos(x - mean) - 1) - jnp.log(i0e(kappa))


def multivariate_t_pdf(theta, x, z):
    return (
        -4 * jnp.log1p((((x - theta[:3]) / jnp.exp(theta[3:])) ** 2).sum(1) / 5) - theta[3:].sum()
    )


def draw_multivariate_t(rng, shape, z):
    standard = rng.normal(size=(*shape, 3)) / np.sqrt(rng.chisquare(5, (*shape, 1)) / 5)
    return [10, 0, -300] + np.exp([0, -2, 3]) * standard


def mixture(share, means, log_sd):
    means, sd = np.array(means, float), np.exp(log_sd)

    def draw(rng, shape, z):
        second = (rng.random(shape) > share).astype(int)
        return rng.normal(means[second], sd[second, None])

    def log_pdf(theta, x, z):
        parts = zip(theta[1:-2].reshape(2, -1), theta[-2:], (theta[0], 1 - theta[0]), strict=True)
        logs = (stats.norm.logpdf(x, m, jnp.exp(s)).sum(1) + jnp.log(w) for m, s, w in parts)
        return jnp.logaddexp(*logs)

    def swap(theta):
        return np.r_[1 - theta[0], theta[1:-2].reshape(2, -1)[::-1].ravel(), theta[:-3:-1]]

    return Case(
        ordinary.mixture, (share, *means.flat, *log_sd), draw, log_pdf, relabellings=(swap,)
    )


def relabel_units(order, signs):
    """Hidden units can be exchanged, and each can have the signs of its weights changed."""
    return lambda t: np.r_[
        (t[:4].reshape(2, 2) * np.c_[list(signs)])[order].ravel(), (t[4:] * signs)[order]
    ]


class Laplace(Case):
    def mle(self, data, others=None):
        median = np.median(data["x"], 1)
        scale = np.abs(data["x"] - median[:, None]).mean(1)
        return np.c_[median, scale], np.c_[scale, scale] / np.sqrt(data["x"].shape[1])


CUTS = np.array([1.0, 2.2, 3.5])
NEURAL = on_grid(
    ordinary.neural_energy,
    (2, 1, -1, 2, 1.2, -1),
    lambda theta, x: jnp.tanh(x @ theta[:4].reshape(2, 2).T) @ theta[4:] - (x**2).sum(1) / 2,
    np.array(list(itertools.product(np.linspace(-5, 5, 101), repeat=2))),
    draw=lambda rng, count: rng.uniform(-5, 5, (count, 2)),
)

ORDINARY = {
    "Negative binomial regression": regression(
        ordinary.negative_binomial,
        (1.5, 0.03, -0.5, 0.2),
        lambda rng, shape, eta, k: rng.negative_binomial(np.exp(k), special.expit(k - eta), shape),
        negative_binomial_pdf,
    ),
    "Zero-inflated Poisson regression": regression(
        ordinary.zero_inflated,
        (2.5, 0.01, 0.3, -0.8),
        lambda rng, shape, eta, zero: (
            rng.poisson(np.exp(eta), shape) * (rng.logistic(size=shape) > zero)
        ),
        zero_inflated_pdf,
    ),
    "Beta-binomial regression": regression(
        ordinary.beta_binomial,
        (-2, 0.03, 0.6, 4),
        lambda rng, shape, eta, size: rng.binomial(
            20, rng.beta(*beta_shapes(eta, size, special.expit), shape)
        ),
        lambda x, eta, size: stats.betabinom.logpmf(x, 20, *beta_shapes(eta, size)),
    ),
    "Ordered logit": Case(
        ordinary.ordered_logit,
        (0.04, 0.7, *CUTS),
        lambda rng, shape, z: (rng.logistic(z @ [0, 0.04, 0.7], 1, shape)[..., None] > CUTS).sum(
            -1
        ),
        ordered_pdf,
        design=survey,
    ),
    "Weibull regression": regression(
        ordinary.weibull,
        (7, -0.03, 0.4, 0.4),
        lambda rng, shape, eta, k: np.exp(eta) * rng.weibull(np.exp(k), shape),
        weibull_pdf,
    ),
    "Log-logistic regression": regression(
        ordinary.log_logistic,
        (4, -0.02, 0.5, 0.6),
        lambda rng, shape, eta, scale: np.exp(rng.logistic(eta, scale, shape)),
        lambda x, eta, scale: stats.logistic.logpdf(jnp.log(x), eta, scale),
    ),
    "Beta regression": regression(
        ordinary.beta_regression,
        (1, -0.03, 0.5, 2),
        lambda rng, shape, eta, s: rng.beta(*beta_shapes(eta, np.exp(s), special.expit), shape),
        lambda x, eta, s: stats.beta.logpdf(x, *beta_shapes(eta, jnp.exp(s))),
    ),
    "Student t₄ regression": regression(
        ordinary.student_regression,
        (3000, 40, -500, 5.5),
        lambda rng, shape, eta, s: eta + np.exp(s) * rng.standard_t(4, shape),
        lambda x, eta, s: stats.t.logpdf(x, 4, eta, jnp.exp(s)),
    ),
    "Cauchy regression": regression(
        ordinary.cauchy_regression,
        (0.2, 0.002, -0.03, 0.01),
        lambda rng, shape, eta, scale: eta + scale * rng.standard_cauchy(shape),
        stats.cauchy.logpdf,
    ),
    "Gumbel regression": regression(
        ordinary.gumbel_regression,
        (120, 0.8, 10, 2.5),
        lambda rng, shape, eta, s: rng.gumbel(eta, np.exp(s), shape),
        gumbel_pdf,
    ),
    "Laplace": Laplace(
        ordinary.laplace, (30, 2), lambda rng, shape, z: rng.laplace(30, 2, shape), None
    ),
    "Logistic growth curve": Case(
        ordinary.growth_curve,
        (500, 45, 6, 3.5),
        lambda rng, shape, z: rng.normal(
            500 * special.expit((z[:, 1] - 45) / 6), np.exp(3.5), shape
        ),
        growth_pdf,
        design=survey,
    ),
    "von Mises regression": Case(
        ordinary.angle_regression,
        (2.5, 0.1, 1.2),
        lambda rng, shape, z: rng.vonmises(
            2.5 + 2 * np.arctan(z[:, 1] / 10 - 5), np.exp(1.2), shape
        ),
        angle_pdf,
        design=survey,
    ),
    "Student t₅, 3-d": Case(
        ordinary.multivariate_t, (10, 0, -300, 0, -2, 3), draw_multivariate_t, multivariate_t_pdf
    ),
    "Mixture, 1-d, 12 sd apart": mixture(0.25, [[55], [80]], [0.5, 0.9]),
    "Mixture, 2-d, overlapping": mixture(0.4, [[0, 0], [3, 2]], [0, 0]),
    "Mixture, 5-d, 10 sd apart": mixture(0.3, [[0, 1, 0, 2, 0], [5, 5, -4, 7, 4]], [0.2, -0.2]),
    "Neural energy, 2-d": dataclasses.replace(
        NEURAL,
        relabellings=tuple(
            itertools.starmap(
                relabel_units,
                itertools.product([[0, 1], [1, 0]], itertools.product([1, -1], [1, -1])),
            )
        ),
    ),
}
