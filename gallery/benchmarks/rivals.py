"""The coverage of each rival's 95% intervals, for a Gamma shape and rate at n = 500."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import steinppl as sp
from gallery.benchmarks import families
from gallery.common import run, save

ENGINES = {
    "DLE": sp.DLE(),
    "score matching": sp.ScoreMatching(),
    "KSD, polynomial": sp.KSD(kernel="polynomial"),
    "KSD, Gaussian": sp.KSD(kernel="gaussian"),
    "KSD, inverse multiquadric": sp.KSD(kernel="imq"),
    "NCE": sp.NCE(),
}


def main(output, small=False):
    count = 100 if small else 1000
    x, records = np.random.default_rng(0).gamma(5, size=(count, 500)), {}
    for name, engine in ENGINES.items():
        fits = sp.fit_many(families.gamma, x, engine)
        error = fits["estimate"] - [5, 1]
        covered = (abs(error) < 1.96 * fits["std_error"]).mean("replicate")
        records[name] = [*covered.values, np.sqrt((error**2).mean("replicate")).values[0]]
    columns = ["covers shape", "covers rate", "RMSE of shape"]
    table = pd.DataFrame.from_dict(records, orient="index", columns=columns)
    print(table.round(3))
    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for column, marker in zip(columns, "ox", strict=False):
        ax.plot(table[column], table.index, marker, label=column.split()[1])
    ax.axvline(0.95, color="0.5", linestyle=":", label="nominal")
    ax.set(xlabel="coverage of 95% intervals", xlim=(0.85, 1))
    ax.legend()
    save(figure, output, "rivals")
    return table, count


def check(results):
    table, count = results
    allowed = max(0.03, 3 * np.sqrt(0.0475 / count))
    assert (abs(table[["covers shape", "covers rate"]] - 0.95) <= allowed).all(axis=None)


if __name__ == "__main__":
    run(main, check)
