"""Clusters and lags: coverage, the size of the test of fit, and agreement with statsmodels."""

import functools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from jax.scipy.special import gammaln
from scipy import signal, special, stats

import steinppl as sp
from gallery.common import run, save

BETA = np.array([0.3, 0.5, -0.4])
FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@sp.model
def glm(family):
    support = sp.constraints.boolean if family == "logit" else sp.constraints.nonnegative_integer
    z, y = sp.covariate("z"), sp.observed("y", support=support)
    sp.factor("linear", y * (z @ sp.param("beta", shape=z.shape)) - gammaln(y + 1))


def outcomes(family, z, noise):
    """Each row follows the model exactly, and depends on the others through a Gaussian copula."""
    rank, linear = stats.norm.cdf(noise), z @ BETA
    if family == "logit":
        return {"z": z, "y": (rank < special.expit(linear)) * 1.0}
    return {"z": z, "y": stats.poisson.ppf(rank, np.exp(linear))}


def shared_noise(rng, count):
    """Shuffled clusters of unequal sizes, and Gaussians that correlate by ½ within them."""
    clusters = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 20, count)))
    return clusters, (rng.normal(size=count)[clusters] + rng.normal(size=len(clusters))) / 2**0.5


def clustered(rng, family, count):
    """One covariate is constant within clusters, which is the hardest case."""
    clusters, noise = shared_noise(rng, count)
    z = np.c_[np.ones(len(noise)), rng.normal(size=count)[clusters], rng.normal(size=len(noise))]
    return outcomes(family, z, noise), clusters


def autoregression(rng, rows, rho):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows + 200))[200:]


def serial(rng, family, rows):
    z = np.c_[np.ones(rows), autoregression(rng, rows, 0.8), rng.normal(size=rows)]
    return outcomes(family, z, autoregression(rng, rows, 0.7))


def in_clusters(count, rng, family):
    data, labels = clustered(rng, family, count)
    return data, {"clusters": labels}, {"cov_type": "cluster", "cov_kwds": {"groups": labels}}


def in_time(rows, lags, rng, family):
    keywords = {"maxlags": None if lags == "auto" else lags}
    return serial(rng, family, rows), {"lags": lags}, {"cov_type": "HAC", "cov_kwds": keywords}


DESIGNS = {
    "30 clusters": functools.partial(in_clusters, 30),
    "300 clusters": functools.partial(in_clusters, 300),
    "600 rows, auto": functools.partial(in_time, 600, "auto"),
    "3,000 rows, 20 lags": functools.partial(in_time, 3000, 20),
}
LARGE = ["300 clusters", "3,000 rows, 20 lags"]
"""These are there to be compared with statsmodels, which takes few data sets."""


def study(design, family, replicates):
    rng, found = np.random.default_rng(0), []
    for _ in range(replicates):
        data, own, theirs = design(rng, family)
        with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
            fit = sp.fit(glm(family), data, draws=1, **own)["fit"]
        peer = sm.GLM(data["y"], data["z"], FAMILIES[family]).fit(**theirs)
        pvalue = np.full(len(BETA), fit["gof_pvalue"])
        found.append(
            [fit["estimate"] - BETA, fit["std_error"], peer.params - BETA, peer.bse, pvalue]
        )
    error, sd, peer_error, peer_sd, pvalue = np.swapaxes(found, 0, 1)
    covered, by_peer = (np.abs([error / sd, peer_error / peer_sd]) < special.ndtri(0.975)).mean(1)
    return {
        "least coverage": covered.min(),
        "most": covered.max(),
        "statsmodels' least": by_peer.min(),
        "5% test rejects": (pvalue < 0.05).mean(),
        "largest gap in s.e.": np.abs(sd / peer_sd - 1).max(),
    }


def main(output, small=False):
    counts = {name: 5 if small else 100 if name in LARGE else 1000 for name in DESIGNS}
    rows = {(d, f): study(DESIGNS[d], f, counts[d]) for d in DESIGNS for f in FAMILIES}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    shown = table[["statsmodels' least", "least coverage"]].drop(LARGE, level=0)[::-1]
    for label, marker, column in zip(["statsmodels", "steinppl"], "ox", shown, strict=True):
        ax.plot(shown[column], shown.index.map(", ".join), marker, label=label)
    ax.axvline(0.95, color="grey", linestyle=":")
    ax.set_xlabel("least coverage of 95% intervals")
    figure.legend(loc="outside upper right", ncols=2)
    save(figure, output, "clusters")
    return table, small


def check(results):
    table, small = results
    assert table.loc[LARGE, "largest gap in s.e."].max() < 0.05
    if not small:
        few = table.loc["30 clusters"]
        assert few["least coverage"].min() >= 0.92 and few["most"].max() <= 0.97
        assert table["5% test rejects"].drop(LARGE, level=0).max() <= 0.09


if __name__ == "__main__":
    run(main, check)
