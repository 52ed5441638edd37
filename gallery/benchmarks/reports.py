"""How often the reports' intervals cover, and how often their tests reject a true null."""

import itertools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import steinppl as sp
from gallery.common import run, save

SETS, SMALL = 500, 4
COUNTS, ITEMS = np.arange(80), 10
STATES = np.array(list(np.ndindex(*[2] * ITEMS)))
FIRST, SECOND = np.triu_indices(ITEMS, 1)
LINKS = np.select([SECOND == FIRST + 1, SECOND == FIRST + 5], [np.where(FIRST % 3, 1.0, -0.8), 0.3])
"""A chain of strong links, and five weak ones. The other 31 are zero."""
COORDS = {"pair": [f"{i}–{j}" for i, j in zip(FIRST, SECOND, strict=True)]}


def covers(found, truth):
    return float(((found["lower"] < truth) & (truth < found["upper"])).mean())


def rejects(p_value):
    return float((p_value < 0.05).mean())


def chances(x, arm, nu):
    rate = 0.8 + 0.3 * np.asarray(x) + 0.2 * np.asarray(arm)
    return special.softmax(rate[:, None] * COUNTS - nu * special.gammaln(COUNTS + 1), 1)


def counts(random, clustered):
    """Conway–Maxwell–Poisson counts. A Gaussian copula ties the six of each of 60 clusters."""
    rows = 360 if clustered else 200

    def normal():
        shared = np.repeat(random.normal(size=rows), 6 if clustered else 1)[:rows]
        return (shared + random.normal(size=rows)) / np.sqrt(2)

    data = pd.DataFrame({"x": normal(), "u": normal(), "v": normal(), "arm": normal() > 0})
    below = chances(data.x, data.arm, 0.7).cumsum(1) < special.ndtr(normal())[:, None]
    return data.assign(y=below.sum(1), cluster=np.arange(rows) // 6)


def regression(random, clustered):
    data, options = counts(random, clustered), {"clusters": "cluster"} if clustered else {}
    smaller, model = (sp.models.com_poisson(f"y ~ x + arm{more}") for more in ("", " + u + v"))
    fit, other = (
        sp.fit(model, each, draws=1, **options) for each in (data, counts(random, clustered))
    )

    def mean(x, arm):
        return chances(x, arm + 0 * np.asarray(x), 0.7) @ COUNTS

    new = {"x": [-1.0, 0.0, 1.5], "arm": [True] * 3, "u": [0.0] * 3, "v": [0.0] * 3}
    slope = np.mean(mean(data.x + 1e-4, data.arm) - mean(data.x - 1e-4, data.arm)) / 2e-4
    zeros = sp.predict(model, fit, new, of=lambda y: y == 0)
    null, groups = (
        sp.hypothesis(fit, lambda beta: beta[3:]),
        sp.compare_groups({"a": fit, "b": other}),
    )
    residuals = sp.residuals(model, fit, seed=int(random.integers(2**31)))["y"]
    return {
        "predict covers": covers(sp.predict(model, fit, new), mean(new["x"], 1)),
        "predict covers, a probability": covers(zeros, chances(new["x"], new["arm"], 0.7)[:, 0]),
        "effects covers, a slope": covers(sp.effects(model, fit, "x"), slope),
        "effects covers, a level": covers(
            sp.effects(model, fit, "arm"), np.mean(mean(data.x, 1) - mean(data.x, 0))
        ),
        "hypothesis rejects": rejects(null["p_value"]),
        "hypothesis rejects, jointly": rejects(null["joint_p_value"]),
        "ratio_test rejects": rejects(sp.ratio_test(smaller, model, data, **options)["p_value"]),
        "compare_groups rejects, jointly": rejects(groups["joint_p_value"]),
        "compare_groups rejects, by Holm": rejects(groups["p_value"].min()),
        "residuals fail Shapiro–Wilk": np.nan
        if clustered
        else rejects(stats.shapiro(residuals).pvalue),
    }


@sp.model
def ising(kept):
    x = sp.observed("x", support=sp.constraints.boolean)
    sp.factor("own", sp.param("level", shape=ITEMS) @ x)
    link = sp.param("link", shape=len(kept), dims="pair")
    sp.factor("pairs", link @ (x[FIRST] * x[SECOND])[jnp.array(kept)])


def network(random, engine):
    matrix = np.zeros((ITEMS, ITEMS))
    matrix[FIRST, SECOND] = matrix[SECOND, FIRST] = LINKS
    p = special.softmax(((STATES @ matrix - matrix.sum(0)) * STATES).sum(1) / 2)
    data, second = STATES[random.choice(len(p), (2, 1000), p=p)]
    model, zeros = ising(tuple(range(len(LINKS)))), np.flatnonzero(LINKS == 0)
    smaller = ising(tuple(np.delete(range(len(LINKS)), zeros[:5]).tolist()))
    fit, other = (sp.fit(model, each, engine, draws=1, coords=COORDS) for each in (data, second))
    null, groups = (
        sp.hypothesis(fit, lambda link: link[zeros[:5]]),
        sp.compare_groups({"a": fit, "b": other}),
    )
    central, rest = sp.centrality(fit, "link"), sp.predict(model, fit, data[:20], given="rest")
    strength = central.sel(measure="strength")
    residuals = sp.residuals(model, fit, seed=int(random.integers(2**31)))["x"][:, 0]
    return {
        "predict covers": covers(sp.predict(model, fit, data[:1]), p @ STATES),
        "predict covers, given the rest": covers(
            rest, special.expit(data[:20] @ matrix - matrix.sum(0) / 2)
        ),
        "hypothesis rejects": rejects(null["p_value"]),
        "hypothesis rejects, jointly": rejects(null["joint_p_value"]),
        "ratio_test rejects": rejects(sp.ratio_test(smaller, model, data, engine)["p_value"]),
        "compare_groups rejects, jointly": rejects(groups["joint_p_value"]),
        "compare_groups rejects, by Holm": rejects(groups["p_value"].min()),
        "residuals fail Shapiro–Wilk": rejects(stats.shapiro(residuals).pvalue),
        "strength covers": covers(strength, np.abs(matrix).sum(0)),
        "strength's bias, in its errors": float(
            ((strength.estimate - np.abs(matrix).sum(0)) / strength.std_error).mean()
        ),
        "expected influence covers": covers(
            central.sel(measure="expected_influence"), matrix.sum(0)
        ),
    }


SETTINGS = {
    "independent": (regression, False),
    "clusters": (regression, True),
    "network": (network, sp.DLE()),
    "sparse": (network, sp.SparseDLE("link")),
}


def one(job):
    (name, seed), (study, option) = job, SETTINGS[job[0]]
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        return study(np.random.default_rng([22, seed]), option) | {"setting": name}


def speed(rows):
    """The time of predicting so many new rows over that of fitting as many: first, and again."""
    random, model, ratios = np.random.default_rng(0), sp.models.com_poisson("y ~ a + b + c"), []
    for _ in range(2):
        data, new = (pd.DataFrame(random.normal(size=(rows, 3)), columns=list("abc")) for _ in "12")
        data["y"], start = random.poisson(np.exp(1 + 0.3 * data.a)), time.perf_counter()
        fit, middle = sp.fit(model, data), time.perf_counter()
        sp.predict(model, fit, new)
        ratios.append((time.perf_counter() - middle) / (middle - start))
    return ratios


def main(output, small=False):
    if not small:
        print("Predicting over fitting, first and again: {:.2f}, {:.2f}".format(*speed(100_000)))
    jobs = list(itertools.product(SETTINGS, range(SMALL if small else SETS)))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(map(one, jobs) if small else pool.map(one, jobs, chunksize=25))
    table = rows.groupby("setting", sort=False).mean().T
    print(table.round(3).to_string(na_rep=""))
    figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
    misses = table.drop(table.filter(like="bias", axis=0).index).map(lambda p: min(p, 1 - p))
    ax.axvspan(0.03, 0.07, color="0.9")
    ax.plot(misses, misses.index, "o", label=misses.columns)
    ax.set(xlabel="share of misses or rejections")
    ax.legend()
    save(figure, output, "reports")
    return table, len(jobs) // len(SETTINGS)


def check(found):
    """Each rate is within four binomial errors of 3% to 7%."""
    table, sets = found
    promised = table.filter(regex="^(predict|effects|hypothesis|ratio|compare|residuals)", axis=0)
    misses = promised.apply(lambda row: 1 - row if "covers" in row.name else row, axis=1)
    assert not ((misses - 0.05).abs() > 0.02 + 4 * np.sqrt(0.05 * 0.95 / sets)).any(axis=None)


if __name__ == "__main__":
    run(main, check)
