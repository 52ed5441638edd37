"""Wide networks, long tables and many data sets, each beside the tool that users know.

Every time is that of a first call in a fresh process, with compilation and without imports.
"""

import functools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from jax.scipy.special import gammaln

import steinppl as sp
from gallery.benchmarks import peers, recovery, speed
from gallery.benchmarks import workloads as jobs
from gallery.common import run, save

IN_R = {
    "huge": "capture.output(huge.select(huge(x, nlambda = 30, method = 'glasso'), 'ebic'))",
    "glmnet": "for (k in 1:ncol(x)) glmnet(x[, -k], x[, k], 'binomial', nlambda = 30)",
}
SCRIPT = """
suppressMessages(library({package})); x <- as.matrix(read.csv(commandArgs(TRUE), header = FALSE))
cat(system.time({call})[["elapsed"]])
"""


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


def first_poisson(*_, peer):
    return jobs.poisson(4)


def tanh(rows, peer=False):
    return jobs.tanh(rows, "explicit" if peer else "default")


RACES = {
    "sparse Gaussian, 100 nodes": (sparse_network, ("Gaussian", 100, 1000), sparse_network),
    "sparse Ising, 100 nodes": (sparse_network, ("Ising", 100, 1000), sparse_network),
    "dense Ising, 100 items": (dense_ising, (100, 5000), dense_ising),
    "negative binomial": (long_table, (200_000,), long_table),
    "500 Poisson regressions": (many, (500, 200), many),
    "dense Gaussian, 20 variables": (dense_gaussian, (20, 5000), first_poisson),
    "15 counts": (count_network, (15, 1000), first_poisson),
    "15 angles": (angle_network, (15, 1000), first_poisson),
}
"""Our job, its arguments, of which the last is the number of rows, and the peer's job."""
SMALL = {"500 Poisson regressions": (many, (40, 200), many)}
WIDEST = {"huge": ("Gaussian", 300, 1000), "glmnet": ("Ising", 200, 1000)}
_ROUNDS, _LONG = 3, 20
"""The two take turns so many times, unless one of them takes over so many seconds."""


def first_call(job, arguments):
    return jobs.in_fresh_process(jobs.profile, job, arguments, 0)


def race(job, arguments, peer, rounds):
    """The median times, and the largest difference between the answers, if they are comparable."""
    times = []
    for _ in range(rounds):
        ours = first_call(job, arguments)
        theirs = first_call(functools.partial(peer, peer=True), arguments)
        times.append([ours["first (s)"], theirs["first (s)"]])
        if max(times[-1]) > _LONG:
            break
    (own, other), compared = np.median(times, 0), job is peer and job is not sparse_network
    gap = np.abs(np.subtract(ours["answer"], theirs["answer"])).max() if compared else np.nan
    return {"s": own, "peer, s": other, "ratio": own / other, "GB": ours["peak (GB)"], "gap": gap}


def with_more_rows(job, arguments):
    found = first_call(job, (*arguments[:-1], 10 * arguments[-1]))
    return {"10× rows, s": found["first (s)"], "10× rows, GB": found["peak (GB)"]}


def in_r(package, x):
    """The seconds that a path of 30 penalties takes. NaN if the package is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "peer.R"), Path(folder, "x.csv")
        script.write_text(SCRIPT.format(package=package, call=IN_R[package]))
        np.savetxt(data, x, delimiter=",")
        found = shutil.which("Rscript") and subprocess.run(
            ["Rscript", script, data], capture_output=True, text=True
        )
    if not found or found.returncode:
        print(f"R's {package} is absent (Debian: r-cran-{package}), so it is skipped.")
        return np.nan
    return float(found.stdout.split()[-1])


def widest(package):
    family, nodes, rows = WIDEST[package]
    x, truth = recovery.simulate(family, "chain", nodes, 0, rows)
    ours, other = first_call(sparse_network, WIDEST[package]), in_r(package, x)
    own, f1 = ours["first (s)"], recovery.f1(ours["answer"], truth)
    return {"s": own, "peer, s": other, "ratio": own / other, "GB": ours["peak (GB)"], "F1": f1}


def repeated_tanh():
    ratio = speed.slower(tanh(10**5), tanh(10**5, peer=True), 11, 5)[0]
    return {"ratio": ratio, "10× rows, ratio": speed.slower(tanh(10**6), tanh(10**5), 3, 3)[0]}


def main(output, small=False):
    found = {}
    for name, (job, arguments, peer) in (SMALL if small else RACES).items():
        found[name] = race(job, arguments, peer, 1 if small else _ROUNDS)
        if not small:
            found[name] |= with_more_rows(job, arguments)
            found[name]["10× rows, ratio"] = found[name]["10× rows, s"] / found[name]["s"]
        print(name, pd.Series(found[name]).round(3).to_dict(), flush=True)
    if not small:
        found["tanh, repeated"] = repeated_tanh()
        found |= {f"sparse {f}, {d} nodes": widest(name) for name, (f, d, _) in WIDEST.items()}
    table = pd.DataFrame(found).T
    print(table.round(3).to_string())
    figure, ax = plt.subplots(figsize=(7, 1.2 + len(table) / 3), layout="constrained")
    ax.semilogx(table["ratio"][::-1], table.index[::-1], "o")
    ax.axvline(1, color="0.5", linestyle=":")
    ax.set_xlabel("our time over the peer's")
    save(figure, output, "races")
    return table


def check(table):
    """The answers agree. Averaged regressions are another estimator, with a s.e. of about 0.017."""
    assert table["gap"].max() < 0.005


if __name__ == "__main__":
    run(main, check)
