"""Time and memory of the whole public call, beside other programs for the same jobs."""

import contextlib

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
    "default features, n = 1,000,000": (jobs.tanh, (1_000_000, "default"), 1),
    "fit_many, 6,000 × 500": (jobs.many, (6000,), 1),
    "Gamma, default features": (jobs.gamma, ("default",), 50),
    "Gamma, plain NumPyro": (jobs.gamma, ("NumPyro",), 0),
    "Poisson regression": (jobs.poisson, (4,), 20),
    "Poisson regression, plain NumPyro": (jobs.poisson, (4, "NumPyro"), 0),
    "image model": (jobs.image, (), 1),
    "graphical model, 20 variables": (jobs.graphical, (20,), 1),
    "Ising model, 25 items of bfi": (jobs.ising, ("bfi",), 5),
    "Ising model, 100 items": (jobs.ising, (100,), 0),
}
ALWAYS = [*list(FRESH)[:2], "Gamma, default features", "Gamma, plain NumPyro"]


def against(slow, fast, rounds, each):
    """The median ratio of times, and both answers. Taking turns cancels the machine's drift."""
    fast()
    ratios = []
    for _ in range(rounds):
        seconds, theirs = slow()
        ratios.append(seconds / np.median([jobs.timed(fast)[0] for _ in range(each)]))
    return np.median(ratios), np.abs(theirs - fast()).max()


def slower(slow, fast, rounds, each):
    slow()
    return against(lambda: jobs.timed(slow), fast, rounds, each)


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


def own_ratios():
    """The cost of the default features, and of ten times the rows."""
    pairs = {
        "default / explicit features, n = 500": ((500, "default"), (500,), 51, 5),
        "default / explicit features, n = 100,000": ((10**5, "default"), (10**5,), 11, 5),
        "n = 1,000,000 / n = 100,000, explicit": ((10**6,), (10**5,), 5, 9),
        "n = 1,000,000 / n = 100,000, default": ((10**6, "default"), (10**5, "default"), 5, 5),
    }
    return {
        name: slower(jobs.tanh(*slow), jobs.tanh(*fast), *turns)[0]
        for name, (slow, fast, *turns) in pairs.items()
    }


def from_cold(job, calls=4):
    jax.clear_caches()
    return [jobs.timed(job)[0] for _ in range(calls)]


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


def plot_networks(output, small, largest):
    """`largest` is the time for 100 items, which is too long to spend twice."""
    sizes = np.array([6, 10] if small else [6, 10, 15, 25, 50])
    curves = {
        "Ising, with standard errors and the test": [from_cold(jobs.ising(d), 1) for d in sizes],
        "Gaussian, likewise": [from_cold(jobs.graphical(d), 1) for d in sizes[sizes < 50]],
    }
    sizes = sizes if small else np.r_[sizes, 100]
    curves[next(iter(curves))] += [] if small else [[largest]]
    peer = [from_cold(jobs.ising(d, "scikit-learn"), 2)[1:] for d in sizes]
    curves["Ising by scikit-learn, estimates alone"] = peer
    figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    for name, times in curves.items():
        own = sizes[: len(times)]
        ax.loglog(own * (own + 1) // 2 + own * ("Gaussian" in name), times, "o-", label=name)
    ax.set(xlabel="parameters", ylabel="seconds, with compilation", title="Networks, 5,000 rows")
    ax.legend()
    save(figure, output, "networks")


def main(output, small=False):
    names = [name for name in FRESH if name in ALWAYS or not small]
    table = pd.DataFrame(
        {name: jobs.in_fresh_process(jobs.profile, *FRESH[name]) for name in names}
    ).T
    answers = table.pop("answer")
    print(table.astype(float).round(4).to_string())
    first, later = table["first (s)"], table["repeated (s)"]
    ratios, gaps = against_gel(small)
    gaps.append(np.abs(answers[names[0]] - answers[names[1]]).max())
    ratios["the paper's method / sp.fit"] = later[names[1]] / later[names[0]]
    sampled = [answers["Gamma, plain NumPyro"] / answers["Gamma, default features"] - 1]
    if not small:
        ratios |= own_ratios() | {
            "sp.NUTS / sp.fit": later["sp.NUTS, n = 500"] / later[names[0]],
            "first NumPyro / first sp.fit, Gamma": first["Gamma, plain NumPyro"]
            / first["Gamma, default features"],
            "first NumPyro / first sp.fit, Poisson": first["Poisson regression, plain NumPyro"]
            / first["Poisson regression"],
        }
        sampled.append(answers["sp.NUTS, n = 500"] - answers["default features, n = 500"])
        sampled.append(answers["Poisson regression, plain NumPyro"] - answers["Poisson regression"])
    bfi = jobs.ising("bfi"), jobs.ising("bfi", "scikit-learn")
    ratios["sp.fit / nodewise logistic, bfi"], nodewise = slower(*bfi, 1 if small else 11, 3)
    print(pd.Series(ratios).round(1).to_string())
    print(f"The same estimator by other programs differs by at most {max(gaps):.1e}.")
    count = 2 if small else 40
    seconds, *added = jobs.in_fresh_process(jobs.edits, count)
    print(f"A fit with one more covariate takes {seconds:.2f} s.", end=" ")
    print(f"{count} of them add {added[0]:.2f} GB, and {2 * count} add {added[1]:.2f} GB.")
    plot_growth(output, small)
    plot_networks(output, small, first.get("Ising model, 100 items"))
    return max(gaps), sampled, nodewise


def check(results):
    """The answers agree. Times are reported, and never tested."""
    gap, sampled, nodewise = results
    assert gap < 1e-3
    assert np.abs(np.concatenate(sampled)).max() < 0.03
    assert nodewise < 0.02  # Averaged regressions are another estimator. One s.e. is about 0.04.


if __name__ == "__main__":
    run(main, check)
