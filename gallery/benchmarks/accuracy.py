"""The default fit against maximum likelihood, on sixteen models, with 1,000 replicates of each."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import steinppl as sp
from gallery.benchmarks.cases import CASES
from gallery.common import run, save

REPLICATES = 1000


def measure(case, rows):
    data = case.data(REPLICATES, rows, seed=rows)
    fits, best = sp.fit_many(case.model, data), case.mle(data) - case.truth
    kept = fits["converged"].values & np.isfinite(best).all(1)
    pick = slice(None) if case.pick is None else case.pick
    error = fits["estimate"].values[kept][:, pick] - case.truth
    ours, theirs = error**2, best[kept] ** 2
    ratios = theirs.mean(0) / ours.mean(0)
    worst = ratios.argmin()
    spread = (theirs - ratios * ours).std(0) / ours.mean(0) / np.sqrt(kept.sum())
    covered = (np.abs(error) < 1.96 * fits["std_error"].values[kept][:, pick]).mean(0)
    return {
        "efficiency": ratios[worst],
        "MC error": spread[worst],
        "bound / MSE": (case.bound(data) / ours.mean(0)).min(),
        "least coverage": covered.min(),
        "most coverage": covered.max(),
        "test rejects": (fits["gof_pvalue"].values[kept] < 0.05).mean(),
        "converged": fits["converged"].mean().item(),
    }


@sp.model
def normal():
    x, location = sp.observed("x"), sp.param("location")
    sp.factor(
        "normal", -(((x - location) / sp.param("scale", support=sp.constraints.positive)) ** 2) / 2
    )


def main(output, small=False):
    names = ["Gamma, shape 5", "Conway–Maxwell–Poisson"] if small else list(CASES)
    tables = {
        rows: pd.DataFrame({name: measure(CASES[name], rows) for name in names}).T
        for rows in (1000, 200)
    }
    power = {
        name: (sp.fit_many(normal, CASES[name].data(REPLICATES, 1000, 1))["gof_pvalue"] < 0.05)
        for name in ("Student t₃", "Gamma, shape 5")
    }
    power = {name: rejected.mean().item() for name, rejected in power.items()}
    figure, axes = plt.subplots(1, 3, figsize=(12, 5.5), sharey=True, layout="constrained")
    ideals = {"efficiency": 1, "least coverage": 0.95, "test rejects": 0.05}
    for rows, table in tables.items():
        print(f"n = {rows}", table.round(3).to_string(), sep="\n")
        for ax, column in zip(axes, ideals, strict=True):
            ax.plot(table[column], names, "o", label=f"n = {rows:,}")
    for ax, (column, ideal) in zip(axes, ideals.items(), strict=True):
        ax.axvline(ideal, color="0.5", linestyle=":", label="ideal")
        ax.set_xlabel(column)
    axes[0].invert_yaxis()
    axes[0].legend()
    print(f"The Monte Carlo error of a rate near 5% or 95% is {(0.0475 / REPLICATES) ** 0.5:.3f}.")
    print("Gaussian fits rejected:", power)
    save(figure, output, "accuracy")
    return tables, power


def check(results):
    tables, power = results
    table = tables[1000]
    assert table["efficiency"].min() >= 0.85 and table["efficiency"].median() >= 0.95
    assert (abs(table[["least coverage", "most coverage"]] - 0.95) <= 0.02 + 1e-9).all(axis=None)
    assert (abs(table["test rejects"] - 0.055) <= 0.025 + 1e-9).all()
    assert all(t["converged"].min() >= 0.995 for t in tables.values())
    assert tables[200]["least coverage"].min() >= 0.91
    assert min(power.values()) >= 0.9


if __name__ == "__main__":
    run(main, check)
