"""What each entry of the default features' dictionary adds, on the models of the accuracy study.

The features are learnt from each of many samples, with some entries left out. Each sample's
estimating equations then get the variance that they have over all samples together, and the
efficiency is the Cramér–Rao bound over that. This reads the package's internals, since the
dictionary is not part of its interface.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gallery.benchmarks.cases import CASES
from gallery.common import run, save
from steinppl.api.inputs import load
from steinppl.data.blocks import Rows
from steinppl.operators.default import DefaultFeatures
from steinppl.operators.learning import standardise
from steinppl.operators.pilot import Pilot
from steinppl.runtime import in_float64
from steinppl.solve.linalg import outer
from steinppl.stein import moments
from steinppl.stein.dictionary import ENTRIES, dictionary
from steinppl.stein.regression import GramSums, efficient_coefficients, gram_sums

SAMPLES = 40
WORTHWHILE = 0.002
"""The least efficiency, on some model and at some size, that an entry must add to be kept."""


class Study:
    """One model's sums over each sample, at the estimate from all of them."""

    @in_float64
    def __init__(self, case, rows):
        data = case.data(SAMPLES, rows, seed=rows)
        pooled = {name: np.concatenate(values) for name, values in data.items()}
        problem = load(case.model, pooled, per_row=False)[0]
        point, pilot = DefaultFeatures().solve(problem).point, Pilot.standardised(problem)
        self.fields, scales = dictionary(problem.structure, rows), standardise(pilot, point)
        features, sums = moments.SteinFeatures(problem.model, (self.fields,)), []
        for sample in np.arange(SAMPLES * rows).reshape(SAMPLES, rows):
            blocks = Rows.of(problem.subset(sample).table, features.width)
            blocks = blocks.map(moments.factor, features, (scales,))
            sums.append(blocks.total(gram_sums, features, (scales, point)))
        self.sums = jax.tree.map(lambda *parts: np.concatenate(parts), *sums)
        self.tangent = point.tangent[0][slice(None) if case.pick is None else case.pick]
        self.bound, self.count = case.bound(data), np.full(SAMPLES, rows)

    @in_float64
    def efficiency(self, without=()):
        """That of the worst parameter."""
        kept = np.repeat([e not in without for e in self.fields.entries], self.fields.counts)
        every = np.r_[kept, np.ones(self.tangent.shape[1], bool)]
        total, gram, jacobian, differences = self.sums
        gram, differences = (matrix[:, every][..., every] for matrix in (gram, differences))
        sums = GramSums(total[:, every], gram, jacobian[:, kept], differences)
        basis = efficient_coefficients(sums, self.count).mT
        influence = self.tangent @ np.linalg.solve(basis @ sums.jacobian.mean(0), basis)
        mean = sums.total.mean(0)
        variance = (gram.mean(0) - outer(mean, mean) / self.count[0])[: sums.size, : sums.size]
        return (self.bound / ((influence @ variance) * influence).sum(-1).mean(0)).min()


def main(output, small=False):
    names = ["Student t₃"] if small else list(CASES)
    studies = {(name, rows): Study(CASES[name], rows) for name in names for rows in (200, 1000)}
    whole = pd.Series({key: study.efficiency() for key, study in studies.items()})
    losses = pd.DataFrame(
        {str(e): whole - [study.efficiency([e]) for study in studies.values()] for e in ENTRIES}
    )
    table = pd.DataFrame({"largest loss": losses.max(), "on": losses.idxmax()})
    print(whole.round(3).to_string(), table.round(3).to_string(), sep="\n")
    figure, ax = plt.subplots(figsize=(8, 1 + 0.25 * len(table)), layout="constrained")
    ax.barh(table.index, table["largest loss"])
    ax.set_xlabel("the most efficiency that any model loses without the entry")
    ax.invert_yaxis()
    save(figure, output, "dictionary")
    return whole, table.query("`largest loss` > 0") if small else table


def check(results):
    whole, table = results
    assert len(table) and whole.min() > 0.8
    assert table["largest loss"].max() > WORTHWHILE


if __name__ == "__main__":
    run(main, check)
