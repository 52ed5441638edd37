"""How well `sp.SparseDLE` finds a graph, beside nodewise lasso in scikit-learn.

The peer regresses each node on the others along a path, and takes the least extended BIC. It is
scored with both customary weights γ, and with both rules for joining two nodes' answers.
"""

import warnings

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy import special
from sklearn import linear_model

import steinppl as sp
from gallery.benchmarks.peers import logistic_lasso
from gallery.common import run, save

ROWS, PENALTIES = 1000, 30
STRONG = 6
"""An edge is strong if its true value is at least so many standard errors, and weak otherwise."""
STRENGTHS = {"Ising": (0.1, 0.5), "Gaussian": (0.1, 0.35)}
"""The ranges of the couplings of spins ±1, and of the precision's entries off a unit diagonal."""


@sp.model
def ising():
    spins = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
    i, j = np.triu_indices(len(spins), 1)
    sp.factor("pairs", sp.param("link", shape=len(i)) @ (spins[i] * spins[j]))
    sp.factor("sites", sp.param("field", shape=len(spins)) @ spins)


@sp.model
def gaussian():
    x = sp.observed("x")
    i, j = np.triu_indices(len(x), 1)
    sp.factor("pairs", sp.param("link", shape=len(i)) @ (x[i] * x[j]))
    sp.factor(
        "sites", sp.param("field", shape=len(x)) @ x - sp.param("own", shape=len(x)) @ x**2 / 2
    )


def make_graph(shape, nodes, seed):
    if shape == "grid":
        side = round(np.sqrt(nodes))
        return nx.grid_2d_graph(side, nodes // side)
    return nx.path_graph(nodes) if shape == "chain" else nx.gnm_random_graph(nodes, nodes, seed)


def simulate(family, shape, nodes, seed, rows=ROWS):
    """Rows, and the true link of each pair. Links have random sizes and signs."""
    rng, edges = np.random.default_rng(seed), nx.to_numpy_array(make_graph(shape, nodes, seed))
    links = rng.uniform(*STRENGTHS[family], edges.shape) * rng.choice([-1, 1], edges.shape)
    links = np.triu(links * edges) + np.triu(links * edges).T
    if family == "Gaussian":
        links /= max(np.linalg.eigvalsh(links).max() / 0.9, 1)
        x = rng.multivariate_normal(np.zeros(nodes), np.linalg.inv(np.eye(nodes) - links), rows)
    else:
        spins = rng.choice([-1.0, 1.0], (nodes, rows))
        for node in np.tile(range(nodes), 100):
            spins[node] = np.sign(special.expit(2 * links[node] @ spins) - rng.random(rows))
        x = spins.T > 0
    return x, links[np.triu_indices(nodes, 1)]


def regression_path(z, y):
    """The slopes and the deviance at each penalty, down to a hundredth of the largest."""
    z = (z - z.mean(0)) / z.std(0)
    penalties = np.abs(z.T @ (y - y.mean())).max() * np.geomspace(1, 0.01, PENALTIES)
    if y.dtype != bool:
        slopes = linear_model.lasso_path(z, y - y.mean(), alphas=penalties / len(y))[1].T
        return slopes, len(y) * np.log(((y - y.mean() - slopes @ z.T) ** 2).mean(1))
    fits = [logistic_lasso(penalty).fit(z, y) for penalty in penalties]
    odds = np.array([fit.decision_function(z) for fit in fits]) * (2 * y - 1)
    return np.array([fit.coef_[0] for fit in fits]), -2 * special.log_expit(odds).sum(1)


def nodewise_lasso(x):
    """The edges that each variant of the peer finds, by name."""
    (rows, nodes), found = x.shape, {}
    paths = [regression_path(np.delete(x, node, 1) * 1.0, x[:, node]) for node in range(nodes)]
    for gamma in (0.25, 0.5):
        chosen, each = np.zeros((nodes, nodes), bool), np.log(rows) + 2 * gamma * np.log(nodes - 1)
        for node, (slopes, deviance) in enumerate(paths):
            best = slopes[(deviance + each * np.count_nonzero(slopes, 1)).argmin()]
            chosen[node] = np.insert(best != 0, node, False)
        for rule, edges in ("and", chosen & chosen.T), ("or", chosen | chosen.T):
            found[f"{rule}, γ = {gamma}"] = edges[np.triu_indices(nodes, 1)]
    return found


def sparse_fit(family, x, pairs):
    with warnings.catch_warnings(action="error", category=sp.FitWarning):
        fit = sp.fit(ising if family == "Ising" else gaussian, x, sp.SparseDLE("link"))["fit"]
    return (fit[name].values[:pairs] for name in ("selected", "estimate", "std_error"))


def f1(found, truth):
    return 2 * np.sum(found & (truth != 0)) / (found.sum() + np.count_nonzero(truth))


def trial(family, shape, nodes, seed):
    """Each method's F1, and each true edge's strength and whether its interval holds it."""
    x, truth = simulate(family, shape, nodes, seed)
    selected, estimate, std_error = sparse_fit(family, x, len(truth))
    methods = {"SparseDLE": selected} | nodewise_lasso(x)
    usual, edges = np.median(std_error[selected]), truth != 0
    intervals = {
        "strong": np.abs(truth) > STRONG * np.where(selected, std_error, usual),
        "selected": selected,
        "covered": np.abs(estimate - truth) < special.ndtri(0.975) * std_error,
    }
    scores = {name: f1(found, truth) for name, found in methods.items()}
    return scores, pd.DataFrame(intervals)[edges].assign(family=family)


def main(output, small=False):
    sizes = {16: 1} if small else {30: 10, 100: 3}
    shapes = ["grid"] if small else ["chain", "grid", "random"]
    trials = {
        (family, shape, nodes, seed): trial(family, shape, nodes, seed)
        for family in STRENGTHS
        for shape in shapes
        for nodes, replicates in sizes.items()
        for seed in range(replicates)
    }
    scores = pd.DataFrame({key: own for key, (own, _) in trials.items()}).T
    scores = scores.groupby(level=[0, 1, 2]).mean()
    edges = pd.concat(own for _, own in trials.values())
    coverage = edges.groupby(["family", "strong"]).agg(
        edges=("covered", "size"), selected=("selected", "mean"), covered=("covered", "mean")
    )
    coverage["of those selected"] = coverage["covered"] / coverage["selected"]
    print(scores.round(3).to_string(), coverage.round(3), sep="\n\n")
    figure, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
    rows = [", ".join(map(str, key)) for key in scores.index]
    ax.plot(scores.iloc[:, 1:].max(axis=1), rows, "x", label="the best variant of the peer")
    ax.plot(scores["SparseDLE"], rows, "o", label="SparseDLE")
    ax.set_xlabel("F1 of the edges")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, output, "recovery")
    return scores, edges[edges["strong"]]["covered"].mean(), small


def check(results):
    scores, covered, small = results
    assert (scores["SparseDLE"] >= (0.85 if small else scores["and, γ = 0.5"])).all()
    assert covered >= (0.8 if small else 0.92)


if __name__ == "__main__":
    run(main, check)
