"""Coverage of the default fit's intervals in small samples, and the size of its test of fit."""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import gammaln

import steinppl as sp
from gallery.benchmarks import recovery
from gallery.benchmarks.accuracy import MODELS, plausible
from gallery.benchmarks.cases import Case
from gallery.common import run, save

REPLICATES = 1000


@sp.model
def poisson_regression():
    z, x = sp.covariate("z"), sp.observed("x", support=sp.constraints.nonnegative_integer)
    sp.factor("rate", x * (z @ sp.param("beta", shape=z.shape)) - gammaln(x + 1))


def poisson(size):
    truth = np.r_[1.0, 0.5 / np.sqrt(size - 1) * np.ones(size - 1)]
    return Case(
        poisson_regression,
        tuple(truth),
        lambda rng, shape, z: rng.poisson(np.exp(z @ truth), shape),
        lambda theta, x, z: stats.poisson.logpmf(x, jnp.exp(z @ theta)),
        design=lambda rng, rows: np.c_[np.ones(rows), rng.normal(size=(rows, size - 1))],
    )


def network(size):
    """A chain of links of 0.4, fitted with all of its pairs."""
    i, j = np.triu_indices(size, 1)

    def log_pdf(theta, x, z):
        links, linear, own = jnp.split(theta, [len(i), len(i) + size])
        upper = jnp.zeros((size, size)).at[i, j].set(links)
        precision = jnp.diag(own) - upper - upper.T
        offsets = x - jnp.linalg.solve(precision, linear)
        return (jnp.linalg.slogdet(precision)[1] - (offsets @ precision * offsets).sum(1)) / 2

    covariance = np.linalg.inv(np.eye(size) - 0.4 * (np.eye(size, k=1) + np.eye(size, k=-1)))
    return Case(
        recovery.gaussian,
        (*0.4 * (j - i == 1), *np.zeros(size), *np.ones(size)),
        lambda rng, shape, z: rng.multivariate_normal(np.zeros(size), covariance, shape),
        log_pdf,
    )


STUDIES = {
    "Poisson regression, 2 parameters": (poisson(2), 20),
    "Gamma, shape 5": (MODELS["Gamma, shape 5"], 20),
    "Logistic regression": (MODELS["Logistic regression"], 30),
    "Poisson regression, 10 parameters": (poisson(10), 100),
    "Dirichlet": (MODELS["Dirichlet"], 100),
    "Gaussian, 5-d precision": (MODELS["Gaussian, 5-d precision"], 150),
    "Gaussian network, 15 variables": (network(15), 100),
}


def measure(case, rows, replicates):
    data = case.data(replicates, rows, seed=rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)
        fits = sp.fit_many(case.model, data)
    pick, kept = slice(None) if case.pick is None else case.pick, fits["converged"].values
    pairs = [fits[name].values[:, pick] for name in ("estimate", "std_error")], case.mle(data)
    ours, best = ((np.abs(e - case.truth) < 1.96 * s)[kept].mean(0) for e, s in pairs)
    return {
        "rows": rows,
        "fitted": kept.sum(),
        "least coverage": ours.min(),
        "most coverage": ours.max(),
        "mean coverage": ours.mean(),
        "MLE's least": best.min(),
        "MLE's most": best.max(),
        "test rejects": (fits["gof_pvalue"].values[kept] < 0.05).mean(),
    }


def main(output, small=False):
    names, replicates = list(STUDIES)[: 1 if small else None], 300 if small else REPLICATES
    table = pd.DataFrame({name: measure(*STUDIES[name], replicates) for name in names}).T
    print(table.round(3).to_string())
    figure, ax = plt.subplots(figsize=(8, 1.5 + len(names) / 2), layout="constrained")
    places = np.arange(len(names))
    ax.hlines(
        places - 0.1, table["least coverage"], table["most coverage"], "C0", lw=4, label="DLE"
    )
    ax.hlines(places + 0.1, table["MLE's least"], table["MLE's most"], "C1", lw=4, label="MLE")
    ax.axvline(0.95, color="0.5", linestyle=":")
    ax.set_yticks(places, [f"{name}, n = {STUDIES[name][1]}" for name in names])
    ax.set(xlabel="coverage of 95% intervals, over the parameters", ylim=(len(names) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, output, "small_samples")
    return table


def check(table):
    for _, row in table.iterrows():
        low, high = min(0.93, row["MLE's least"]), max(0.97, row["MLE's most"])
        assert plausible(row["mean coverage"], row["fitted"], 0.93, 0.97)
        assert plausible(row["least coverage"], row["fitted"], low, high)
        assert plausible(row["most coverage"], row["fitted"], low, high)
        assert row["rows"] < 100 or plausible(row["test rejects"], row["fitted"], 0.03, 0.08)


if __name__ == "__main__":
    run(main, check)
