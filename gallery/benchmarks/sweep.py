"""Fit generated models, and sort each outcome against its exact answer.

Other seeds: `python -m gallery.benchmarks.sweep --first 30000 --cases 600`. To look at one case,
call `case_of(seed)`.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

import steinppl as sp
from gallery.common import save
from gallery.generated.cases import SETS, Case
from gallery.generated.grouped import GroupedCase, is_grouped
from gallery.generated.networks import NetworkCase, is_network

FIRST, CASES = 730_005, 1200
RIGHT, FAIR, UNFAIR, WRONG = OUTCOMES = (
    "right",
    "fairly refused or warned",
    "wrongly refused or warned",
    "wrong in silence",
)
IN_OWN_UNITS = "score matching", "KSD", "given features"
REJECTED = 1e-5
"""A p-value that no true model should have, among the hundreds whose test is judged."""
PREDICTED = {False: (0.3, 1.15), True: (0.6, 1.5)}
"""The furthest that a prediction may be, in standard errors, and the greatest factor on its own.
That is three times what simulation may add. NUTS averages over draws, and so gets the second."""
BATCHED = 1e-3
"""The standard errors by which a replicate may differ from the fit of its data alone."""
WEAK = 2.0
"""With a larger standard error than this, in standard units, the data say next to nothing of some
parameter, and a warning is fair."""


def tolerances(case):
    """The furthest that an estimate may be from the exact one, in standard errors, and the least
    and the greatest ratio of its standard error to the exact one."""
    engine, sandwich = case.design.engine, case.kind in ("clusters", "lags", "survey")
    if case.kind == "groups":  # The estimate is Laplace's, whose bias gets a warning past 1.5.
        return 1.5, 0.6, 1.7
    if case.kind == "network":  # The answer is the pseudo-likelihood's, with its plain sandwich.
        return 0.5, 0.8, 1.3
    if engine == "MLE":  # Its errors are from the observed information, and ours the expected.
        return 0.1 + sandwich * case.design.prior, 0.6, 1.7
    if engine == "NUTS":  # It reports the posterior's mean, which is not the mode.
        return 0.6, 0.7, 1.5
    if engine in ("default", "sparse"):  # It is the MLE only if the whole row moves at once.
        whole = len(case.design.names) == 1 and not (case.design.field or sandwich)
        return 0.3 if whole else 1.5, 0.6, 2.0
    return 4.5, 0.5, np.inf  # The others are less efficient, by an amount that nobody promises.


def judge(case, answer):
    """The outcome of one case, and what was said or how far off it was."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.FitWarning)
        try:
            result = case.fit()
        except (sp.ModelError, sp.DataError, sp.FitError, sp.FitWarning) as said:
            sound = answer.converged and case.is_proper(answer.estimate)
            # These losses are defined in the data's own units, as the manual says.
            sound &= not (case.design.engine in IN_OWN_UNITS and "unlike units" in str(said))
            # A flat prior on a precision never has a proper posterior.
            sound &= not (getattr(case, "form", "") == "precision" and "flat prior" in str(said))
            return UNFAIR if sound and answer.std_error.max() < WEAK else FAIR, str(said)
    fit = result["fit"]
    estimate, error = (fit[name].values[_reported(fit)] for name in ("estimate", "std_error"))
    if not (answer.converged and case.is_proper(estimate)):
        return WRONG, "There is no finite estimate, or no normaliser at it."
    if (
        case.kind in ("imputed", "censored", "survey")
        and (pvalue := fit.get("gof_pvalue", 1)) < REJECTED
    ):
        return UNFAIR, f"The test of fit rejects the true model, with p = {float(pvalue):.1g}."
    if (held := error == 0).any() and case.design.engine == "sparse":
        if (z := np.abs(answer.estimate / answer.std_error)[held].max()) > 5:
            return WRONG, f"A link with a z-score of {z:.1f} was set to zero."
        answer = case.exact(np.flatnonzero(held))
    used, (furthest, least, most) = answer.std_error > 0, tolerances(case)
    unit = error if np.isinf(most) else answer.std_error
    gap = (np.abs(estimate - answer.estimate)[used] / unit[used]).max()
    ratios = error[used] / answer.std_error[used]
    right = gap < furthest and least < ratios.min() and ratios.max() < most
    found = f"Off by {gap:.2f} s.e., with errors {ratios.min():.2f} to {ratios.max():.2f} of exact."
    if right and case.kind == "batch" and (apart := _from_batch(case, fit)) > BATCHED:
        return WRONG, f"In a batch it moves by {apart:.2g} s.e."
    if right and case.kind not in ("groups", "network"):
        outcome, detail = judge_prediction(case, result)
        return outcome, f"{found} {detail}"
    return RIGHT if right else WRONG, found


def _from_batch(case, fit):
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):  # The resamples' own.
        gaps = np.abs(case.batch() - fit["estimate"]) / fit["std_error"]
    return np.nan_to_num(gaps.values.max(), nan=np.inf)


def _reported(fit):
    return np.flatnonzero(np.char.startswith(fit["parameter"].values.astype(str), "theta"))


def judge_prediction(case, result):
    """Against quadrature at the fit's own estimate, with the delta method on its covariance."""
    with warnings.catch_warnings(action="error", category=sp.FitWarning):
        try:
            found = case.prediction(result)
        except (sp.ModelError, sp.DataError, sp.FitError, sp.FitWarning) as said:
            return UNFAIR, str(said)
    source = result["unselected" if case.design.engine == "sparse" else "fit"]
    theta, entries = result["fit"]["estimate"].values, _reported(source)
    centre = source["estimate"].values[entries]
    slope = approx_fprime(centre, case.exact_prediction, centered=True).ravel()
    error = np.sqrt(slope @ source["covariance"].values[np.ix_(entries, entries)] @ slope)
    gap = abs(found["estimate"].item() - case.exact_prediction(theta[entries])) / error
    ratio = found["std_error"].item() / error
    furthest, widest = PREDICTED[case.design.engine == "NUTS"]
    right = gap < furthest and 1 / widest < ratio < widest
    return RIGHT if right else WRONG, f"Its prediction: {gap:.2f} s.e., and {ratio:.2f}."


def case_of(seed):
    return (NetworkCase if is_network(seed) else GroupedCase if is_grouped(seed) else Case).of(seed)


def outcome_of(seed):
    start = time.perf_counter()
    case, answer = case_of(seed)
    design, (outcome, detail) = case.design, judge(case, answer)
    row = {
        "seed": seed,
        "outcome": outcome,
        "engine": design.engine,
        "families": ", ".join(dict.fromkeys(design.names)),
        "coordinates": len(design.names),
        "spellings": "".join(map(str, design.spellings)),
        "covariate": design.covariate,
        "prior": design.prior,
        "units": bool((case.units != 1).any()),
        "rows": case.rows,
        "data": case.kind,
        "seconds": round(time.perf_counter() - start, 1),
        "detail": detail,
    }
    if outcome in (UNFAIR, WRONG):
        print(*row.values(), sep=" | ", flush=True)
    return row


def main(output, small=False, first=FIRST, cases=CASES):
    seeds = range(2 * SETS) if small else range(first, first + cases)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = map(outcome_of, seeds) if small else pool.map(outcome_of, seeds, chunksize=SETS)
        table = pd.DataFrame(list(rows))
    table["outcome"] = pd.Categorical(table["outcome"], OUTCOMES)
    for axis in ("engine", "coordinates", "data", "rows", "units"):
        print(pd.crosstab(table[axis], table["outcome"], dropna=False).to_string(), end="\n\n")
    counts = table["outcome"].value_counts(sort=False)
    print(counts.to_string())
    figure, ax = plt.subplots(figsize=(7, 2.4), layout="constrained")
    ax.bar_label(ax.barh(counts.index[::-1], counts.values[::-1]), padding=3)
    ax.set(xlabel="cases", xmargin=0.1)
    save(figure, output, "sweep")
    table.to_csv(output / "sweep.csv", index=False)
    return counts


def check(counts):
    assert counts[WRONG] == 0
    assert counts[UNFAIR] < 0.01 * counts.sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run at a small size")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where results go")
    parser.add_argument("--first", type=int, default=FIRST, help="the first seed")
    parser.add_argument("--cases", type=int, default=CASES, help="how many seeds")
    check(main(**vars(parser.parse_args())))
