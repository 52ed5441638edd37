"""Categories and gaps: efficiency and coverage against exact MLEs, found without steinppl."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize, special

import steinppl as sp
from gallery.benchmarks.workloads import graphical_model
from gallery.common import run, save

ROWS = 600
PARTIES, REGIONS = np.array(["blue", "green", "red", "yellow"]), np.array(["east", "north", "west"])


def exact_mle(statistics, possible):
    """For an exponential family, from each state's statistics and the states each row may be in."""

    def objective(theta):
        energy, value, gradient = statistics @ theta, 0.0, 0.0
        for sign, allowed in (1, np.ones_like(possible)), (-1, possible):
            own = np.where(allowed, energy, -np.inf)
            chances = special.softmax(own, 1)
            chances = chances if statistics.ndim == 3 else chances.sum(0)
            value += sign * special.logsumexp(own, 1).sum()
            gradient += sign * np.tensordot(chances, statistics, chances.ndim)
        return value, gradient

    return optimize.minimize(objective, np.zeros(statistics.shape[-1]), jac=True).x


def draw(rng, energy):
    return (energy + rng.gumbel(size=(ROWS, energy.shape[-1]))).argmax(1)


def make_gaps(rng, x):
    """Take a tenth of the cells, mostly where the first two columns, which stay whole, are high."""
    score = x[:, 0] * 1.0 + x[:, 1]
    risk = special.expit(2 * (score - score.mean()) / score.std() - 1)
    risk *= 0.1 * x.shape[1] / (x.shape[1] - 2) / risk.mean()
    return np.where((rng.random(x.shape) < risk[:, None]) & (np.arange(x.shape[1]) > 1), np.nan, x)


@sp.model
def multinomial_logit():
    party = sp.observed("party", support=sp.categorical("parties"))
    region = sp.covariate("region", support=sp.categorical("regions"))
    lean, ageing = sp.param("lean", shape=(3, 3)), sp.param("ageing", shape=3)
    sp.factor("choice", jnp.append(0.0, lean[region] + ageing * sp.covariate("age"))[party])


def logit_case(rng):
    truth = np.array([0.5, -0.5, 0, -0.3, 0.6, 0.2, 0, 0.3, -0.7, 0.5, -0.4, 0.2])
    region, age = rng.integers(3, size=ROWS), rng.normal(size=ROWS)
    design = np.c_[np.eye(3)[region], age]
    statistics = np.einsum("nj,kl->nkjl", design, np.eye(4)[:, 1:]).reshape(ROWS, 4, -1)
    party = draw(rng, statistics @ truth)
    data = {"party": PARTIES[party], "region": REGIONS[region], "age": age}
    return multinomial_logit, data, truth, exact_mle(statistics, np.eye(4, dtype=bool)[party])


@sp.model
def potts():
    x = sp.observed("x", support=sp.categorical("colours"))
    sp.factor("sites", jnp.append(0.0, sp.param("field", shape=2))[x])
    sp.factor("pairs", sp.param("link", shape=len(x)) @ (x == jnp.roll(x, 1)))


def potts_case(rng):
    states = np.array(list(itertools.product(range(3), repeat=5)))
    statistics = np.c_[np.eye(3)[states].sum(1)[:, 1:], states == np.roll(states, 1, 1)]
    truth = np.array([0.2, -0.3, 0.8, 0.5, -0.4, 1.0, 0.3])
    rows = draw(rng, statistics @ truth)
    mle = exact_mle(statistics, rows[:, None] == np.arange(len(states)))
    return potts, {"x": PARTIES[states[rows]]}, truth, mle


@sp.model
def ising():
    spins = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
    i, j = np.triu_indices(len(spins), 1)
    sp.factor("sites", sp.param("field", shape=len(spins)) @ spins)
    sp.factor("pairs", sp.param("link", shape=len(i)) @ (spins[i] * spins[j]))


def ising_case(rng):
    states, (i, j) = np.array(list(itertools.product((0, 1), repeat=6))), np.triu_indices(6, 1)
    spins = 2 * states - 1
    statistics = np.c_[spins, spins[:, i] * spins[:, j]]
    truth = np.r_[np.linspace(-0.3, 0.3, 6), 0.4 * (j == i + 1) + 0.2 * (j == i + 2)]
    x = make_gaps(rng, states[draw(rng, statistics @ truth)])
    possible = ((x[:, None] == states) | np.isnan(x[:, None])).all(-1)
    return ising, {"x": x}, truth, exact_mle(statistics, possible)


def gaussian_mle(x):
    """The mean and the precision by EM, whose steps have a closed form."""
    gaps, mean, precision = np.isnan(x), np.nanmean(x, 0), np.eye(x.shape[1])
    both = gaps[:, :, None] & gaps[:, None]
    for _ in range(100):
        spread = np.linalg.inv(np.where(both, precision, np.eye(len(mean)))) * both
        seen = np.nan_to_num(x - mean)
        filled = mean + seen - np.einsum("nij,nj->ni", spread, seen @ precision)
        mean, precision = filled.mean(0), np.linalg.inv(np.cov(filled.T, ddof=0) + spread.mean(0))
    return np.r_[mean, precision.ravel()]


def gaussian_case(rng):
    mean, precision = np.arange(5.0), np.eye(5) - 0.45 * (np.eye(5, k=1) + np.eye(5, k=-1))
    x = make_gaps(rng, rng.multivariate_normal(mean, np.linalg.inv(precision), ROWS))
    return graphical_model, {"x": x}, np.r_[mean, precision.ravel()], gaussian_mle(x)


CASES = {
    "multinomial logit": (logit_case, "raise"),
    "Potts, 5 sites": (potts_case, "raise"),
    "Ising, gaps imputed": (ising_case, "impute"),
    "Ising, gaps dropped": (ising_case, "drop"),
    "Gaussian, gaps imputed": (gaussian_case, "impute"),
    "Gaussian, gaps dropped": (gaussian_case, "drop"),
}


def study(case, missing, replicates):
    """Each figure is for the worst parameter, except coverage, which is their mean."""
    found = []
    for seed in range(replicates):
        model, data, truth, mle = case(np.random.default_rng(seed))
        fit = sp.fit(model, data, missing=missing, draws=1, seed=seed)["fit"]
        error, pvalue = fit["estimate"].values - truth, fit["gof_pvalue"].item()
        found.append([error, mle - truth, fit["std_error"].values, np.full(len(truth), pvalue)])
    error, exact, std_error, pvalue = np.swapaxes(found, 0, 1)
    return {
        "efficiency": ((exact**2).mean(0) / (error**2).mean(0)).min(),
        "bias / sd": np.abs(error.mean(0) / error.std(0)).max(),
        "the MLE's": np.abs(exact.mean(0) / exact.std(0)).max(),
        "coverage": (np.abs(error) < special.ndtri(0.975) * std_error).mean(),
        "5% test rejects": (pvalue < 0.05).mean(),
    }


def main(output, small=False):
    replicates = 6 if small else 200
    table = pd.DataFrame({name: study(*case, replicates) for name, case in CASES.items()}).T
    print(table.round(3).to_string())
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    table["efficiency"][::-1].plot.barh(ax=ax, xlabel="least efficiency against the exact MLE")
    save(figure, output, "surveys")
    return table, small


def check(results):
    table, small = results
    kept = table[~table.index.str.contains("dropped")]
    assert kept["efficiency"].min() > (0.7 if small else 0.95)
    assert kept["coverage"].between(*((0.85, 1) if small else (0.93, 0.97))).all()
    assert small or kept["5% test rejects"].max() < 0.1  # Three Monte Carlo errors above 5%.
    assert table["efficiency"].min() < 0.5  # These gaps do bias the complete rows.


if __name__ == "__main__":
    run(main, check)
