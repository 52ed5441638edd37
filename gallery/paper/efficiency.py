"""Variance against n for Gamma(5, θ) and the mixture: DLE, its rivals and the Cramér–Rao bound."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import steinppl as sp
from gallery.common import run, save
from gallery.paper import models

ENGINES = {
    "DLE": sp.DLE(models.quadratic),
    "score matching": sp.ScoreMatching(),
    "KSD": sp.KSD(kernel="polynomial", degree=2),
}


def mixture_mle(x):
    """By the EM algorithm."""
    theta = np.full((len(x), 1), -1.0)
    for _ in range(200):
        share = special.expit(((x - 1) ** 2 - (x - theta) ** 2) / 2)
        theta = np.average(x, 1, share, keepdims=True)
    return theta[:, 0]


def mixture_bound():
    x = np.linspace(-12, 12, 4801)
    left, right = np.exp(-((x + 1) ** 2) / 2), np.exp(-((x - 1) ** 2) / 2)
    return (left + right).sum() / (((x + 1) * left) ** 2 / (left + right)).sum()


CASES = {
    "Gamma": (models.gamma, models.draw_gamma, lambda x: 5 / x.mean(1), 0.2, 3000),
    "mixture": (models.mixture, models.draw_mixture, mixture_mle, mixture_bound(), 2000),
}


def main(output, small=False):
    sizes, records = (150,) if small else (50, 150, 500), []
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax, (case, (model, draw, mle, bound, count)) in zip(axes, CASES.items(), strict=True):
        for n in sizes:
            x = draw(np.random.default_rng(n), 100 if small else count, n)
            found = {
                k: sp.fit_many(model, x, e)["estimate"].values[:, 0] for k, e in ENGINES.items()
            }
            for method, estimates in (found | {"MLE": mle(x)}).items():
                squares = (
                    (estimates - np.nanmean(estimates))[np.isfinite(estimates)] ** 2 * n / bound
                )
                error, failed = squares.std() / len(squares) ** 0.5, len(x) - len(squares)
                records.append((case, method, n, squares.mean(), error, failed))
        columns = ["case", "method", "n", "variance / bound", "MC error", "failed"]
        table = pd.DataFrame(records, columns=columns).set_index(columns[:3]).sort_index()
        for method in (*ENGINES, "MLE"):
            ratios = table.loc[case, method]["variance / bound"]
            ax.loglog(sizes, ratios * bound / np.array(sizes), "o-", label=method)
        ax.loglog(sizes, bound / np.array(sizes), "k:", label="Cramér–Rao bound")
        ax.set(title=case, xlabel="n", ylabel="variance of the estimate")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.legend()
    print(table.round(3))
    save(figure, output, "efficiency")
    return table


def check(table):
    # Variance over bound at n = 150, from a separate NumPy implementation.
    expected = {("Gamma", "DLE"): 1.03, ("Gamma", "score matching"): 1.61, ("mixture", "DLE"): 1.16}
    for key, value in expected.items():
        ratio, error, _ = table.loc[(*key, 150)]
        assert abs(ratio - value) < 3 * np.hypot(error, 0.03 * value)


if __name__ == "__main__":
    run(main, check)
