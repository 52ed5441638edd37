"""Time and memory of the whole public call, against R's gmm::gel, the paper's method and NUTS."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gallery.benchmarks import peers
from gallery.benchmarks import workloads as jobs
from gallery.common import run, save

FRESH = {
    "explicit features, n = 500": (jobs.tanh, (500,), 50),
    "the paper's method, n = 500": (jobs.tanh, (500, "paper"), 1),
    "default features, n = 500": (jobs.tanh, (500, "default"), 50),
    "sp.NUTS, n = 500": (jobs.tanh, (500, "NUTS"), 1),
    "explicit features, n = 100,000": (jobs.tanh, (100_000,), 9),
    "explicit features, n = 1,000,000": (jobs.tanh, (1_000_000,), 3),
    "default features, n = 100,000": (jobs.tanh, (100_000, "default"), 3),
    "fit_many, 6,000 × 500": (jobs.many, (6000,), 1),
    "Gamma, default features": (jobs.gamma, ("default",), 50),
    "Gamma, plain NumPyro": (jobs.gamma, ("NumPyro",), 0),
    "image model": (jobs.image, (), 1),
    "graphical model, 20 variables": (jobs.graphical, (20,), 0),
    "Ising model, 20 nodes": (jobs.ising, (20,), 0),
}
ALWAYS = [*list(FRESH)[:2], "Gamma, default features", "Gamma, plain NumPyro"]


def in_fresh_process(*job):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(jobs.profile, *job).result()


def against(slow, fast, rounds, each):
    """The median ratio of times, and both answers. Taking turns cancels the machine's drift."""
    fast()
    ratios = []
    for _ in range(rounds):
        seconds, theirs = slow()
        ratios.append(seconds / np.median([jobs.timed(fast)[0] for _ in range(each)]))
    return np.median(ratios), np.abs(theirs - fast()).max()


def against_gel(small):
    """How many times faster than gel, and the largest difference between the estimates."""
    if not peers.has_gel():
        print("R's gmm package is absent (Debian: r-cran-gmm), so gel is skipped.")
        return {}, []
    cases = {"gel / sp.fit, n = 500": (500, jobs.tanh(500), 1, 3 if small else 21, 15)}
    if not small:
        cases["gel / sp.fit, n = 100,000"] = 100_000, jobs.tanh(100_000), 1, 5, 9
        cases["gel / fit_many, per fit"] = 500, jobs.many(6000), 6000, 7, 1
    ratios, gaps = {}, []
    for name, (rows, job, fits, rounds, each) in cases.items():
        with contextlib.closing(peers.Gel(jobs.tanh_rows(rows))) as gel:
            print(f"gel's first call at n = {rows:,}: {gel()[0]:.3f} s")
            ratio, gap = against(gel, job, rounds, each)
        ratios[name] = ratio * fits
        gaps.append(gap)
    return ratios, gaps


def from_cold(job):
    jax.clear_caches()
    return [jobs.timed(job)[0] for _ in range(4)]


def plot_growth(output, small):
    steps = slice(2) if small else slice(None)
    curves = {
        "rows": ([10**k for k in range(3, 7)][steps], jobs.tanh),
        "dimensions (2 parameters)": ([2, 5, 10, 20, 40][steps], lambda d: jobs.growth(d, 2)),
        "parameters (20 dimensions)": ([1, 2, 5, 10, 20][steps], lambda p: jobs.growth(20, p)),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
    for ax, (name, (sizes, workload)) in zip(axes, curves.items(), strict=True):
        times = np.array([from_cold(workload(size)) for size in sizes])
        ax.loglog(sizes, times[:, 0], "o--", label="first call, with compilation")
        ax.loglog(sizes, np.median(times[:, 1:], 1), "o-", label="repeated call")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.set_xlabel(name)
    axes[0].set_ylabel("seconds")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save(figure, output, "speed")


def main(output, small=False):
    names = [name for name in FRESH if name in ALWAYS or not small]
    table = pd.DataFrame({name: in_fresh_process(*FRESH[name]) for name in names}).T
    answers = table.pop("answer")
    print(table.astype(float).round(4).to_string())
    first, later = table["first (s)"], table["repeated (s)"]
    ratios, gaps = against_gel(small)
    gaps.append(np.abs(answers[names[0]] - answers[names[1]]).max())
    ratios["the paper's method / sp.fit"] = later[names[1]] / later[names[0]]
    sampled = [answers["Gamma, plain NumPyro"] / answers["Gamma, default features"] - 1]
    if not small:

        def slower(slow, fast, rounds, each):
            slow()
            return against(lambda: jobs.timed(slow), fast, rounds, each)[0]

        ratios |= {
            "sp.NUTS / sp.fit": later["sp.NUTS, n = 500"] / later[names[0]],
            "first NumPyro / first sp.fit": first["Gamma, plain NumPyro"]
            / first["Gamma, default features"],
            "default / explicit features": slower(jobs.tanh(500, "default"), jobs.tanh(500), 51, 5),
            "n = 1,000,000 / n = 100,000": slower(jobs.tanh(10**6), jobs.tanh(10**5), 5, 9),
        }
        sampled.append(answers["sp.NUTS, n = 500"] - answers["default features, n = 500"])
    print(pd.Series(ratios).round(1).to_string())
    print(f"The same estimator by other programs differs by at most {max(gaps):.1e}.")
    plot_growth(output, small)
    return max(gaps), sampled


def check(results):
    """The answers agree. Times are reported, and never tested."""
    gap, sampled = results
    assert gap < 1e-3
    assert np.abs(np.concatenate(sampled)).max() < 0.03


if __name__ == "__main__":
    run(main, check)
