"""Markov random fields: efficiency and coverage, agreement with exact answers, and time."""

import functools
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import steinppl as sp
from gallery.benchmarks import field_cases as cases
from gallery.benchmarks.peers import logistic_regression
from gallery.benchmarks.workloads import in_fresh_process, peak
from gallery.common import run, save

CASES = {
    **{f"Ising, {c}": functools.partial(cases.ising_torus, coupling=c) for c in (0.2, 0.35, 0.42)},
    "Gaussian": cases.gaussian_torus,
    "Potts": cases.potts_torus,
    "chain of angles": cases.chain_of_angles,
    "random map": cases.random_map,
    "network with hubs": cases.network_with_hubs,
}


def pseudo_likelihood(y, edges):
    """An Ising coupling, from scikit-learn's regression of each spin on its neighbours' sum."""
    around = cases.adjacency(edges, len(y)) @ (2.0 * y - 1)
    return logistic_regression(0.0, fit_intercept=False).fit(around[:, None], y).coef_[0] / 2


def study(name, count, side):
    """Efficiency is the MLE's large-sample variance over the mean squared error, at its least."""
    case, fits = CASES[name](np.random.default_rng(0), count, side), []
    with warnings.catch_warnings(record=True, action="always", category=sp.FitWarning) as doubts:
        for data in case.data:
            fits.append(sp.fit(case.model, data, graph=case.edges, draws=1)["fit"])
    estimate, error, pvalue = (
        np.array([fit[name] for fit in fits]) for name in ("estimate", "std_error", "gof_pvalue")
    )
    least = np.diag(np.linalg.inv(case.information))
    covered = (np.abs(estimate - case.truth) < special.ndtri(0.975) * error).mean(0)
    found = {"efficiency": (least / ((estimate - case.truth) ** 2).mean(0)).min()}
    if name.startswith("Ising"):
        pseudo = np.array([pseudo_likelihood(data["y"], case.edges) for data in case.data])
        found["pseudo-likelihood's"] = (least / ((pseudo - case.truth) ** 2).mean()).item()
    found |= {"least coverage": covered.min(), "most": covered.max()}
    return found | {"5% test rejects": (pvalue < 0.05).mean(), "warnings": len(doubts)}


def exact_cases(rng, small):
    strip = cases.Strip(30 if small else 80, 6)
    y = strip.draw(rng, 0.05, 0.35)
    yield "Ising strip", cases.ising(field=True), strip.edges, y, strip.log_likelihood(y)
    if not small:
        _, edges, (data,), *_ = cases.gaussian_torus(rng, 1, 20, eta=0.18)
        exact = cases.gaussian_log_likelihood(data["y"], edges)
        yield "Gaussian", cases.gaussian, edges, data["y"], exact


def agreement(seeds, small):
    """How far `sp.MLE` and `sp.NUTS` are from the exact answers, at the worst over some fields."""
    rows = []
    for seed in range(seeds):
        for name, model, edges, y, exact in exact_cases(np.random.default_rng(seed), small):
            row, answers = {"field": name}, None
            for engine in sp.MLE(), sp.NUTS():
                start, label = time.perf_counter(), type(engine).__name__
                fit = sp.fit(model, {"y": y}, engine, graph=edges, seed=seed)["fit"]
                row[f"{label} seconds"] = time.perf_counter() - start
                estimate, error = fit["estimate"].values, fit["std_error"].values
                answers = answers or cases.exact_answers(exact, estimate, error)
                centre, sd = answers[:2] if label == "MLE" else answers[2:]
                row[f"{label} shift / sd"] = np.abs((estimate - centre) / sd).max()
                row[f"{label} error in sd"] = np.abs(error / sd - 1).max()
            rows.append(row)
    return pd.DataFrame(rows).groupby("field").max()


def time_lattice(side, peer):
    """A first fit in a fresh process: its seconds, the process's peak GB, and the estimate."""
    rng, black = np.random.default_rng(0), np.indices((side, side)).sum(0) % 2 == 0
    spins, edges = rng.choice([-1, 1], black.shape), sp.graphs.lattice(black.shape)
    for own in [black, ~black] * 30:
        around = np.pad(spins, 1)
        around = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
        spins[own] = np.where(rng.logistic(size=own.sum()) < 0.5 * around[own], 1, -1)
    y, start = (spins.ravel() + 1) // 2, time.perf_counter()
    if peer:
        estimate = pseudo_likelihood(y, edges)
    else:
        estimate = sp.fit(cases.ising(), {"y": y}, graph=edges)["fit"]["estimate"]
    seconds = time.perf_counter() - start
    return seconds, peak(), estimate.item()


def scaling(sides):
    rows = {}
    for side in sides:
        own, peer = (in_fresh_process(time_lattice, side, peer) for peer in (False, True))
        rows[side**2] = *own, *peer, own[0] / peer[0]
    columns = ["seconds", "GB", "estimate"]
    columns += [f"scikit-learn's {name}" for name in columns] + ["ratio of times"]
    return pd.DataFrame(rows, columns).T.rename_axis("sites")


def main(output, small=False):
    count, side = (12, 24) if small else (1000, 48)
    table = pd.DataFrame({name: study(name, count, side) for name in CASES}).T
    print(table.round(3).to_string(), flush=True)
    exact = agreement(1 if small else 3, small)
    print(exact.round(3).T.to_string(), flush=True)
    times = scaling([100] if small else [250, 500, 1000])
    print(times.round(4).to_string())
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    shown = table[["pseudo-likelihood's", "efficiency"]][::-1]
    shown.columns = ["pseudo-likelihood", "DLE"]
    shown.plot.barh(ax=ax, xlabel="least efficiency", legend=False)
    figure.legend(loc="outside upper right", ncols=2)
    save(figure, output, "fields")
    return table, exact, times, small


def check(results):
    table, exact, times, small = results
    assert (exact["MLE shift / sd"] < 0.15).all() and (exact["NUTS shift / sd"] < 0.2).all()
    assert (exact["NUTS error in sd"] < 0.12).all()
    assert np.allclose(times["estimate"], 0.25, rtol=0, atol=3 / np.sqrt(times.index))
    if small:
        assert table["least coverage"].mean() > 0.8
        return
    assert table["least coverage"].min() >= 0.92 and table["most"].max() <= 0.97
    assert (table["efficiency"][:2] >= [0.8, 0.55]).all()
    assert times["GB"].iloc[0] < times["GB"].iloc[-1] < 2
    assert table["5% test rejects"].max() < 0.09


if __name__ == "__main__":
    run(main, check)
