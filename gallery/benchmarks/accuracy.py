"""The default fit against maximum likelihood, on 16 classical, 18 ordinary and 6 wide models.

The whole study takes hours. Each finished line is kept in the output folder, and a later run goes
on from there. Delete that folder to start again.
"""

import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import steinppl as sp
from gallery.benchmarks.cases import CASES
from gallery.benchmarks.ordinary_cases import ORDINARY
from gallery.benchmarks.wide_cases import WIDE
from gallery.common import run, save

MODELS = CASES | ORDINARY | WIDE
REPLICATES = 1000
SMALL = "Conway–Maxwell–Poisson", "Weibull regression"
FAR = 3
"""An estimate so many standard errors from the MLE is wrong, unless it comes with a warning."""


def measure(case, rows, replicates):
    """Compare each fit with the MLE of the same data. A refusal counts as a failure."""
    data = case.data(replicates, rows, seed=rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)  # They are counted, from `verdict`.
        fits = sp.fit_many(case.model, data)
    pick = slice(None) if case.pick is None else case.pick
    pairs = zip(fits["estimate"].values[:, pick], fits["std_error"].values[:, pick], strict=True)
    ours, our_errors = np.array([case.aligned(*pair) for pair in pairs]).swapaxes(0, 1)
    best, best_errors = case.mle(data, ours)
    exists, warned = np.isfinite(best + best_errors).all(1), fits["verdict"].values != ""
    kept = fits["converged"].values & exists
    squares = [(values[kept] - case.truth) ** 2 for values in (ours, best)]
    ratios = squares[1].mean(0) / squares[0].mean(0)
    spread = (squares[1] - ratios * squares[0]).std(0) / squares[0].mean(0) / np.sqrt(kept.sum())
    covered = [
        s < (1.96 * e[kept]) ** 2 for s, e in zip(squares, (our_errors, best_errors), strict=True)
    ]
    forms = [ours, *(np.array(list(map(f, ours))) for f in case.relabellings)]
    distance = np.abs((forms - best) / best_errors).max(2).min(0)
    return {
        "with an MLE": exists.sum(),
        "fitted": kept.sum(),
        "warned": (kept & warned).sum(),
        "furthest": distance[kept & ~warned].max(),
        "efficiency": ratios.min(),
        "MC error": spread[ratios.argmin()],
        "coverage": covered[0].mean(),
        "MLE's coverage": covered[1].mean(),
        "test rejects": (fits["gof_pvalue"].values[kept] < 0.05).mean(),
    }


def measure_by_name(name, rows, replicates, output):
    kept = output / "accuracy" / f"{name}, {replicates} × {rows}.json"
    if not kept.exists():
        line = json.dumps(measure(MODELS[name], rows, replicates), default=float)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(line, "utf-8")
    found = json.loads(kept.read_text("utf-8"))
    print(f"{name}, n = {rows}:", *(f"{value:.3f}" for value in found.values()), flush=True)
    return found


def plausible(rate, count, low, high):
    """Whether a rate over so many fits is within three Monte Carlo errors of a range."""
    least, most = stats.binom.ppf([0.00135, 0.99865], count, [low, high]) / count
    return least <= rate <= most


@sp.model
def normal():
    x, location = sp.observed("x"), sp.param("location")
    sp.factor(
        "normal", -(((x - location) / sp.param("scale", support=sp.constraints.positive)) ** 2) / 2
    )


def main(output, small=False):
    names, replicates = list(SMALL if small else MODELS), 40 if small else REPLICATES
    jobs = [(name, rows, replicates, output) for rows in (200, 1000) for name in names]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = list((map if small else pool.map)(measure_by_name, *zip(*jobs, strict=True)))
    whole = pd.DataFrame(found, pd.MultiIndex.from_tuples([job[1::-1] for job in jobs]))
    tables = {rows: whole.loc[rows] for rows in (1000, 200)}
    power = {
        name: (
            sp.fit_many(normal, CASES[name].data(min(replicates // 4, 25), 1000, 1))["gof_pvalue"]
            < 0.05
        )
        for name in ("Student t₃", "Gamma, shape 5")
    }
    power = {name: rejected.mean().item() for name, rejected in power.items()}
    figure, axes = plt.subplots(
        1, 3, figsize=(12, 2 + len(names) / 4), sharey=True, layout="constrained"
    )
    ideals = {"efficiency": 1, "coverage": 0.95, "test rejects": 0.05}
    for rows, table in tables.items():
        print(f"n = {rows}", table.round(3).to_string(), sep="\n")
        for ax, column in zip(axes, ideals, strict=True):
            ax.plot(table[column], names, "o", label=f"n = {rows:,}")
    for ax, (column, ideal) in zip(axes, ideals.items(), strict=True):
        ax.axvline(ideal, color="0.5", linestyle=":", label="ideal")
        ax.set_xlabel(column)
    axes[0].invert_yaxis()
    axes[0].legend()
    print(f"The Monte Carlo error of a rate near 5% or 95% is {(0.0475 / replicates) ** 0.5:.3f}.")
    print("Gaussian fits rejected:", power)
    save(figure, output, "accuracy")
    return tables, power


def check(results):
    """Only narrow rows are claimed to match the MLE. The rest is asked of every model."""
    tables, power = results
    narrow = {rows: table[~table.index.isin(WIDE)] for rows, table in tables.items()}
    assert narrow[1000]["efficiency"].min() >= 0.9 and narrow[1000]["efficiency"].median() >= 0.98
    assert narrow[200]["efficiency"].min() >= 0.85
    assert max(table["furthest"].max() for table in narrow.values()) < FAR
    for table in tables.values():
        assert (table["fitted"] >= 0.995 * table["with an MLE"]).all()
        count = table["fitted"].sum()
        assert plausible(table["coverage"].mean(), count, 0.93, 0.97)
        assert plausible(table["test rejects"].mean(), count, 0.03, 0.08)
    assert min(power.values()) >= 0.9


if __name__ == "__main__":
    run(main, check)
