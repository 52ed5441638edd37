"""Theorem 2 and the χ² law of 2nℓ, over 6,000 fits of the tanh model at n = 500."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import steinppl as sp
from gallery.common import run, save
from gallery.paper.models import draw_tanh, tanh

ROWS = 500


def main(output, small=False):
    count = 600 if small else 6000
    fits = sp.fit_many(tanh, draw_tanh(np.random.default_rng(0), count, ROWS), sp.DLE(jnp.tanh))
    scaled = np.sqrt(ROWS) * fits["estimate"].values
    theory, empirical = ROWS * fits["covariance"].mean("replicate").values, np.cov(scaled.T)
    distance = np.einsum("ri,ij,rj->r", scaled, np.linalg.inv(theory), scaled)
    results = {
        "fits": int(fits["converged"].sum()),
        "covariance error": np.abs(empirical - theory).max() / np.diag(theory).mean(),
        "95% ellipse covers": np.mean(distance < stats.chi2.ppf(0.95, 2)),
        "99.9% ellipse covers": np.mean(distance < stats.chi2.ppf(0.999, 2)),
        "mean of 2nℓ (3 df)": fits["gof_statistic"].mean().item(),
        "test rejects at 5%": (fits["gof_pvalue"] < 0.05).mean().item(),
    }
    print("Theorem 2's V:", theory.round(3), "Empirical:", empirical.round(3), sep="\n")
    for name, value in results.items():
        print(f"{name}: {value:.4g}")

    figure, (qq, scatter, law) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    levels = (np.arange(count) + 0.5) / count
    for j in range(2):
        expected = stats.norm.ppf(levels, scale=theory[j, j] ** 0.5)
        qq.plot(expected, np.sort(scaled[:, j]), ".", markersize=3, label=f"θ{'₁₂'[j]}")
    qq.axline((0, 0), slope=1, color="0.4", linewidth=1, label="agreement")
    qq.set(xlabel="quantile by Theorem 2", ylabel="quantile of √n × estimate")
    scatter.plot(*scaled.T, ".", markersize=2, alpha=0.5, label="fits")
    turn = np.linspace(0, 2 * np.pi, 200)
    for level in (0.95, 0.999):
        circle = np.sqrt(stats.chi2.ppf(level, 2)) * np.array([np.cos(turn), np.sin(turn)])
        scatter.plot(*np.linalg.cholesky(theory) @ circle, label=f"{100 * level:g}% ellipse")
    scatter.set(xlabel="√n θ₁", ylabel="√n θ₂", xlim=(-11, 11), ylim=(-9, 13))
    grid = np.linspace(0, 18, 200)
    law.hist(fits["gof_statistic"], grid[::5], density=True, color="0.8", label="fits")
    law.plot(grid, stats.chi2.pdf(grid, 3), label="χ² on 3 df")
    law.set(xlabel="2nℓ", ylabel="density")
    for ax in figure.axes:
        ax.legend()
    save(figure, output, "asymptotics")
    return results | {"count": count}


def check(results):
    slack = np.sqrt(6000 / results["count"])  # Monte Carlo error grows so in a smaller run.
    assert results["fits"] == results["count"]
    assert results["covariance error"] < 0.06 * slack
    assert abs(results["95% ellipse covers"] - 0.95) < 0.01 * slack
    assert abs(results["mean of 2nℓ (3 df)"] - 3) < 0.15 * slack


if __name__ == "__main__":
    run(main, check)
