"""Censored fits against the exact MLE, and surveys of one finite population."""

import functools
import itertools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import steinppl as sp
from gallery.common import run, save

SETS, SMALL, ROWS = 300, 2, 1000
SHARES, COUNTS = (0.2, 0.5, 0.8), np.arange(80)
LINE = np.linspace(-5, 5, 4001)


@sp.model
def generalised_gamma(censored):
    """In Prentice's parameters, where q = 1 is a Weibull and q = 0 a log-normal."""
    t = sp.observed("x", support=sp.constraints.positive, censored=censored)
    w = (jnp.log(t) - sp.param("mu")) / jnp.exp(sp.param("log_sigma"))
    q = sp.param("q", init=0.5)
    sp.factor("lifetime", (q * w - jnp.expm1(q * w)) / q**2 - jnp.log(t))


@sp.model
def quartic(censored):
    x = sp.observed("x", censored=censored)
    sp.factor("energy", sp.param("theta", shape=3) @ jnp.array([x, -(x**2), -(x**4)]))


@sp.model
def com_poisson(censored):
    y = sp.observed("x", support=sp.constraints.nonnegative_integer, censored=censored)
    sp.factor("counts", y * sp.param("log_rate") - sp.param("nu") * gammaln(y + 1))


def gamma_law(theta):
    mu, sigma, q = theta[0], np.exp(theta[1]), theta[2]
    law = stats.gengamma(q**-2, q / sigma, scale=np.exp(mu + sigma * np.log(q**2) / q))
    return law.logpdf, law.logsf, law.ppf


def quartic_law(theta):
    def energy(x):
        return theta[0] * x - theta[1] * x**2 - theta[2] * x**4

    cells = np.exp(energy((LINE[1:] + LINE[:-1]) / 2)) * (LINE[1] - LINE[0])
    above = np.r_[cells[::-1].cumsum()[::-1], 0] / cells.sum()
    return (
        lambda x: energy(x) - np.log(cells.sum()),
        lambda x: np.log(np.interp(x, LINE, above)),
        lambda u: np.interp(u, 1 - above, LINE),
    )


def count_law(theta):
    p = special.softmax(theta[0] * COUNTS - theta[1] * special.gammaln(COUNTS + 1))
    at_least = p[::-1].cumsum()[::-1]
    return lambda y: np.log(p[y]), lambda y: np.log(at_least[y]), p.cumsum().searchsorted


MODELS = {
    "generalised gamma": (generalised_gamma, gamma_law, [1.0, -0.5, 0.7]),
    "quartic": (quartic, quartic_law, [0.4, -0.5, 0.3]),
    "top-coded counts": (com_poisson, count_law, [1.8, 0.7]),
}


def sample(name, share, random):
    """Counts have one top code. Other rows each have a limit, as when patients enter late."""
    _, law, truth = MODELS[name]
    _, survival, quantile = law(truth)
    x = quantile(random.random(ROWS))
    if name == "top-coded counts":
        limits = np.abs(np.exp(survival(COUNTS)) - share).argmin()
    else:
        limits = quantile(np.clip(random.beta(1 / share - 1, 1, ROWS), 1e-6, 1 - 1e-6))
    return {"x": np.minimum(x, limits), "censored": x >= limits}


def outcome(fit, truth, exact):
    estimate, error = fit["fit"]["estimate"].values, fit["fit"]["std_error"].values
    rejects = fit["fit"]["gof_pvalue"].item() < 0.05
    covers = np.abs(estimate - truth) < 1.96 * error
    return {"error": estimate - truth, "exact": exact - truth, "covers": covers, "rejects": rejects}


def one_variable(name, share, random):
    (model, law, truth), data = MODELS[name], sample(name, share, random)
    x, censored = data.values()

    def loss(theta):
        density, survival, _ = law(theta)
        return np.nan_to_num(-density(x[~censored]).sum() - survival(x[censored]).sum(), nan=1e9)

    with np.errstate(all="ignore"):
        exact = optimize.minimize(loss, truth, method="BFGS", options={"gtol": 1e-3}).x
    fit = sp.fit(model(sp.censored(right="censored")), data, draws=1)
    return outcome(fit, truth, exact) | {"censored": censored.mean()}


UPPER = np.triu_indices(5)
PRECISION = np.eye(5) - 0.35 * (np.abs(np.subtract.outer(range(5), range(5))) == 1)
LIMITS = special.ndtri(1 / 3) * np.sqrt(np.diag(np.linalg.inv(PRECISION)))


def statistics(x):
    return jnp.concatenate([x, -(x[..., UPPER[0]] * x[..., UPPER[1]]) / (1 + np.equal(*UPPER))], -1)


@sp.model
def assays():
    x = sp.observed("x", censored=sp.censored(left=LIMITS))
    sp.factor("gaussian", sp.param("theta", shape=20) @ statistics(x))


def gaussian_mle(x, random, draws=64, rounds=30):
    """EM, whose means are by Gibbs sampling. The last 20 rounds are averaged."""
    low, filled, found = x <= LIMITS, np.tile(x, (draws, 1, 1)), []
    mean, precision = np.zeros(5), PRECISION
    for _ in range(rounds):
        for k in range(5):
            rows, sd = filled[:, low[:, k]], precision[k, k] ** -0.5
            centre = rows[..., k] - (rows - mean) @ precision[k] * sd**2
            share = special.ndtr((LIMITS[k] - centre) / sd) * random.random(centre.shape)
            filled[:, low[:, k], k] = centre + sd * special.ndtri(share)
        mean = filled.mean((0, 1))
        precision = np.linalg.inv(np.cov(filled.reshape(-1, 5).T, bias=True))
        found.append(np.r_[precision @ mean, precision[UPPER]])
    return np.mean(found[10:], 0)


def five_variables(random):
    x = np.maximum(random.multivariate_normal(np.zeros(5), np.linalg.inv(PRECISION), 500), LIMITS)
    truth, fit = np.r_[np.zeros(5), PRECISION[UPPER]], sp.fit(assays, x, draws=1)
    return outcome(fit, truth, gaussian_mle(x, random)) | {"censored": np.mean(x <= LIMITS)}


@functools.cache
def population():
    """20 strata of 100 units of 60 rows. A copula ties each unit, and later strata count higher."""
    random, unit = np.random.default_rng(23), np.arange(120_000) // 60
    shared = random.normal(size=(2, 2000))[:, unit]
    x, noise = 0.4 * shared + np.sqrt(0.84) * random.normal(size=(2, len(unit)))
    rows = pd.DataFrame({"x": x, "y": stats.poisson.ppf(special.ndtr(noise), np.exp(1 + 0.3 * x))})
    stratum = (shared[1, ::60] + random.normal(size=2000)).argsort().argsort() // 100
    rows = rows.assign(unit=unit, stratum=stratum[unit])
    return rows, sp.fit(REGRESSION, rows, sp.DLE(), draws=1)["fit"]["estimate"].values


REGRESSION = sp.models.com_poisson("y ~ x")


def surveyed(chances, random):
    """Three to six units of each stratum. Their low and high counts then have these `chances`."""
    rows, census = population()
    units = rows.groupby("stratum")["unit"].unique()
    chosen = [random.choice(each, 3 + k // 5, replace=False) for k, each in units.items()]
    rows = rows[rows.unit.isin(np.concatenate(chosen))]
    chance = np.choose(rows.y > 3, chances)
    rows = rows.assign(weight=100 / (3 + rows.stratum // 5) / chance, units=100)
    survey = sp.survey("weight", strata="stratum", population="units")
    rows = rows[random.random(len(rows)) < chance]
    return outcome(
        sp.fit(REGRESSION, rows, survey=survey, clusters="unit", draws=1), census, np.nan
    )


STUDIES = {
    f"{name}, {share:.0%}": functools.partial(one_variable, name, share)
    for name, share in itertools.product(MODELS, SHARES)
} | {
    "five variables": five_variables,
    "survey, two stages": functools.partial(surveyed, (0.15, 0.45)),
    "survey, whole units": functools.partial(surveyed, (1.0, 1.0)),
}


def one(job):
    with warnings.catch_warnings(action="error", category=sp.FitWarning):
        try:
            return STUDIES[job[0]](np.random.default_rng([23, job[1]]))
        except (sp.FitError, sp.FitWarning):
            return None


def summarise(outcomes):
    rows = pd.DataFrame(filter(None, outcomes))
    ours, exact, covers = (np.stack(rows[key]) for key in ("error", "exact", "covers"))
    return {
        "censored": rows.get("censored", np.zeros(1)).mean(),
        "efficiency": ((exact**2).mean(0) / (ours**2).mean(0)).min(),
        "coverage": covers.mean(),
        "least": covers.mean(0).min(),
        "most": covers.mean(0).max(),
        "rejects": rows["rejects"].mean(),
        "unfitted": len(outcomes) - len(rows),
    }


def seconds(job):
    """A first fit, and then the median of five more."""
    (name, share), times = job, []
    for seed in range(6):
        data = sample(name, share or 1e-6, np.random.default_rng(seed))
        model, start = (
            MODELS[name][0](sp.censored(right="censored") if share else None),
            time.perf_counter(),
        )
        sp.fit(model, data)
        times.append(time.perf_counter() - start)
    return times[0], np.median(times[1:])


def speed():
    jobs = list(itertools.product(MODELS, (0, *SHARES)))
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        times = np.reshape(list(pool.map(seconds, jobs)), (len(MODELS), -1, 2))
    ratios = (times[:, 1:] / times[:, :1]).max(1)
    print("The worst time of a censored fit, over that of exact values:")
    print(pd.DataFrame(ratios, list(MODELS), ["first", "repeated"]).round(2))


def main(output, small=False):
    sets, names = (SMALL, list(STUDIES)[1::3]) if small else (SETS, list(STUDIES))
    jobs = list(itertools.product(names, range(sets)))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = list(map(one, jobs) if small else pool.map(one, jobs, chunksize=25))
    table = pd.DataFrame([summarise(found[k : k + sets]) for k in range(0, len(jobs), sets)], names)
    print(table.round(3).to_string(na_rep=""))
    if not small:
        speed()
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.axvspan(0.93, 0.97, color="0.9")
    ax.hlines(table.index, table["least"], table["most"])
    ax.plot(table["coverage"], table.index, "o")
    ax.set(xlabel="coverage of 95% intervals, from the worst parameter to the best")
    save(figure, output, "collected")
    return table, sets


def check(found):
    """Coverage is within three binomial errors of 95%."""
    table, sets = found
    assert not (table["efficiency"].drop("five variables", errors="ignore") < 0.97).any()
    assert ((table["coverage"] - 0.95).abs() < 3 * np.sqrt(0.05 * 0.95 / sets)).all()


if __name__ == "__main__":
    run(main, check)
