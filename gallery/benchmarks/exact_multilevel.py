"""Exact posteriors of random intercepts, on grids, without steinppl."""

import numpy as np
from scipy import special, stats

LEVELS = np.array([0.05, 0.5, 0.95])
EFFECTS = np.linspace(-14, 14, 701)


def summarise(values, mass):
    """The median, the sd and the width of the 90% interval of a distribution on a grid."""
    mass = mass / mass.sum()
    low, median, high = np.interp(LEVELS, np.cumsum(mass) - mass / 2, values)
    return median, np.sqrt(mass @ (values - mass @ values) ** 2), high - low


def intercepts(log_likelihoods, log_prior):
    """The posterior of μ, τ and each group's μ + τv, from each group's likelihood at `EFFECTS`.

    `log_prior` is a function of μ and τ.
    """
    mu, tau = np.linspace(-7, 7, 281), np.linspace(0.02, 9.02, 226)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True))
    log_mass, groups = np.empty((len(tau), len(mu))), []
    for k, scale in enumerate(tau):
        edges = np.r_[-np.inf, (EFFECTS[1:] + EFFECTS[:-1]) / 2, np.inf]
        prior = np.diff(stats.norm.cdf(edges, mu[:, None], scale))
        marginal = prior @ likelihoods.T + 1e-300
        log_mass[k] = np.log(marginal).sum(1) + log_prior(mu, scale)
        groups.append((special.softmax(log_mass[k]) / marginal.T) @ prior * likelihoods)
    mass = special.softmax(log_mass)
    each = np.tensordot(mass.sum(1), groups, 1)
    found = [summarise(mu, mass.sum(0)), summarise(tau, mass.sum(1))]
    return np.array(found + [summarise(EFFECTS, own) for own in each])


def misses(draws, exact):
    """Each median's shift in sds, and each 90% interval's relative error. Columns are entries."""
    low, median, high = np.quantile(draws, LEVELS, 0)
    return (median - exact[:, 0]) / exact[:, 1], (high - low) / exact[:, 2] - 1
