"""NUTS with a computed normaliser, against exact posteriors that do not use steinppl."""

import itertools

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, logsumexp
from scipy import stats

import steinppl as sp
from gallery.benchmarks import cases, families
from gallery.common import run, save
from gallery.paper import models


@sp.model
def com_poisson_regression():
    z, x = sp.covariate("z"), sp.observed("x", support=sp.constraints.nonnegative_integer)
    sp.factor("rate", x * (z @ sp.param("beta", shape=z.shape)))
    sp.factor("dispersion", -sp.param("nu", support=sp.constraints.positive) * gammaln(x + 1))


def count_problem(nu, mean, most):
    """A regression on one covariate with five levels. The series is summed to `most` terms."""
    rng, counts = np.random.default_rng(0), np.arange(float(most))
    levels, which = np.c_[np.ones(5), np.linspace(-1, 1, 5)], np.arange(300) % 5

    def log_pmf(theta):
        terms = (levels @ theta[:2])[:, None] * counts - theta[2] * gammaln(counts + 1)
        return jax.nn.log_softmax(terms)

    truth = np.array([nu * np.log(mean), 0.3 * nu, nu])
    with jax.enable_x64(True):
        x = np.array([rng.choice(most, p=p) for p in np.exp(log_pmf(truth))[which]])
    data = {"x": x, "z": levels[which]}
    return com_poisson_regression, data, truth, lambda theta: log_pmf(theta)[which, x].sum()


def from_case(case):
    data = {name: values[0] for name, values in case.data(1, 500, 0).items()}
    return case.model, data, case.truth, lambda theta: case.log_pdf(theta, data["x"], None).sum()


def sine_problem(truth, reach):
    angles = np.linspace(-reach, reach, 64, endpoint=False)
    grid = np.array(list(itertools.product(angles, repeat=2))) + truth[:2]

    def uniform(rng, count):
        return rng.uniform(-reach, reach, (count, 2)) + truth[:2]

    return from_case(cases.on_grid(families.sine, truth, cases.sine_energy, grid, draw=uniform))


def tanh_problem():
    """Only x₄ and x₅ are tilted, so Z is an integral over their Gaussian margin."""
    x = models.draw_tanh(np.random.default_rng(0), 500)
    grid = np.array(list(itertools.product(np.linspace(-7, 7, 57), repeat=2)))
    base = stats.multivariate_normal(cov=np.linalg.inv(models.PRECISION)[3:, 3:]).logpdf(grid)

    def log_likelihood(theta):
        return np.tanh(x[:, 3:]).sum(0) @ theta - len(x) * logsumexp(base + np.tanh(grid) @ theta)

    return models.tanh, x, (0, 0), log_likelihood


PROBLEMS = {
    "truncated normal": lambda: from_case(cases.CASES["Truncated normal"]),
    "counts in the hundreds": lambda: count_problem(0.7, 300, 900),
    "counts, ν = 0.15": lambda: count_problem(0.15, 5, 400),
    "counts, ν = 3": lambda: count_problem(3, 4, 60),
    "Ising, 6 nodes": lambda: from_case(cases.CASES["Ising, 6 nodes"]),
    "sine, negative correlation": lambda: sine_problem((0.5, -1, 2, 3, -2), np.pi),
    "sine, high concentration": lambda: sine_problem((0.5, -1, 300, 200, 100), 0.6),
    "tanh": tanh_problem,
}


def exact_posterior(log_likelihood, start):
    """The mean and sd under flat priors, by importance sampling from a t at the mode."""
    with jax.enable_x64(True):
        mode, curvature = jnp.array(start, float), jax.jit(jax.hessian(log_likelihood))
        slope = jax.jit(jax.grad(log_likelihood))
        for _ in range(30):
            mode -= jnp.linalg.solve(curvature(mode), slope(mode)) / 2
        proposal = stats.multivariate_t(mode, np.linalg.inv(-curvature(mode)), df=10, seed=0)
        draws = proposal.rvs(30_000)
        logs = np.array(jax.lax.map(log_likelihood, draws, batch_size=100)) - proposal.logpdf(draws)
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    mean = np.average(draws, 0, weights)
    return mean, np.sqrt(np.average((draws - mean) ** 2, 0, weights))


def main(output, small=False):
    records = {}
    for name in list(PROBLEMS)[: 2 if small else None]:
        model, data, truth, log_likelihood = PROBLEMS[name]()
        nuts, (mean, sd) = sp.fit(model, data, sp.NUTS()), exact_posterior(log_likelihood, truth)
        fit = nuts["fit"]
        records[name] = {
            "normaliser": fit.attrs["normalizer"],
            "mean shift": np.abs((fit["estimate"].values - mean) / sd).max(),
            "sd error": np.abs(fit["std_error"].values / sd - 1).max(),
        }
    table = pd.DataFrame.from_dict(records, orient="index")
    print(table.round(3))
    others = {"DLE": sp.DLE()} | ({} if small else {"BayesianDLE": sp.BayesianDLE()})
    fits = {"NUTS": nuts} | {key: sp.fit(model, data, engine) for key, engine in others.items()}
    print(sp.compare_fits(fits).to_dataframe().round(3))
    if az.__version__.startswith("0."):
        az.plot_forest(list(fits.values()), model_names=list(fits), combined=True, figsize=(7, 4))
        plt.gca().set_xlim(right=plt.xlim()[1] + 0.6 * np.ptp(plt.xlim()))
    else:
        plot = az.plot_forest(fits, combined=True, figure_kwargs={"figsize": (7, 4)})
        plot.add_legend("model", title="")
    plt.gcf().axes[-1].set_xlabel(f"parameter of the {name} model")
    plt.gcf().set_layout_engine("constrained")
    save(plt.gcf(), output, "agreement")
    return table


def check(table):
    assert table["mean shift"].max() < 0.2 and table["sd error"].max() < 0.1


if __name__ == "__main__":
    run(main, check)
