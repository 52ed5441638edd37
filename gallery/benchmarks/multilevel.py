"""Coverage with 30 random intercepts, and posteriors against exact ones."""

import itertools
import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

import steinppl as sp
from gallery.benchmarks import exact_multilevel as exact
from gallery.common import run, save

GROUPS, SIZE, SCALE = 30, 10, 0.5
PAIRS = np.array([(k, k + 1) for k in range(5)] + [(0, 5)]).T
STATES = np.array(list(itertools.product([0, 1], repeat=6)))


def pick(log_mass, rng):
    return (log_mass + rng.gumbel(size=log_mass.shape)).argmax(1)


def draw_counts(groups, size, rng):
    """log λ = 1 + 0.3x + the group's effect, and ν = 1.4."""
    group, x, y = np.arange(groups * size) // size, rng.normal(size=groups * size), np.arange(60)
    log_rate = 1 + 0.3 * x + rng.normal(0, SCALE, groups)[group]
    drawn = pick(log_rate[:, None] * y - 1.4 * special.gammaln(y + 1), rng)
    return {"y": drawn, "x": x, "group": group}


def counts(rng):
    truth = {"beta[Intercept]": 1, "beta[x]": 0.3, "gamma[Intercept]": np.log(1.4)}
    return sp.models.com_poisson("y ~ x + (1 | group)"), draw_counts(GROUPS, SIZE, rng), truth


@sp.model
def von_mises():
    turn = sp.observed("y", support=sp.constraints.circular) - sp.linear("beta", "x + (1 | group)")
    sp.factor("pull", sp.param("kappa", support=sp.constraints.positive) * jnp.cos(turn))


def angles(rng):
    group, x = np.arange(GROUPS * SIZE) // SIZE, rng.uniform(-1, 1, GROUPS * SIZE)
    y = rng.vonmises(0.5 + 0.6 * x + rng.normal(0, SCALE, GROUPS)[group], 3.0)
    truth = {"beta[Intercept]": 0.5, "beta[x]": 0.6, "kappa": 3.0}
    return von_mises, {"y": y, "x": x, "group": group}, truth


@sp.model
def ising():
    y = sp.observed("y", support=sp.constraints.boolean)
    sp.factor("items", y * (sp.param("ease", shape=6) + sp.linear("beta", "0 + (1 | group)")))
    sp.factor("pairs", sp.param("link", shape=6) * y[PAIRS[0]] * y[PAIRS[1]])


def items(rng):
    group = np.arange(GROUPS * SIZE) // SIZE
    ease, link = np.linspace(-1.2, 0.2, 6), np.array([0.8, -0.5, 0.6, 0.0, 0.4, 0.5])
    shared = STATES @ ease + STATES[:, PAIRS].prod(1) @ link
    y = STATES[pick(shared + rng.normal(0, SCALE, GROUPS)[group, None] * STATES.sum(1), rng)]
    truth = {f"ease[{k}]": ease[k] for k in range(6)} | {f"link[{k}]": link[k] for k in range(6)}
    return ising, {"y": y, "group": group}, truth


CASES = {"Conway–Maxwell–Poisson": counts, "von Mises": angles, "Ising, 6 items": items}


def study(case, replicates):
    rng, covered, rejected, warned = np.random.default_rng(0), [], [], 0
    for seed in range(replicates):
        model, data, truth = case(rng)
        with warnings.catch_warnings(record=True, action="always") as said:
            fit = sp.fit(model, data, seed=seed)
        truth = pd.Series(truth | {"beta_group_sd": SCALE})
        table = sp.summary(fit).to_dataframe().loc[truth.index]
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
        rejected.append(fit["fit"]["gof_pvalue"].item() < 0.05)
        warned += any(issubclass(each.category, sp.FitWarning) for each in said)
    rates = pd.DataFrame(covered).mean()
    others = rates.drop("beta_group_sd")
    return {
        "least coverage": others.min(),
        "most": others.max(),
        "the scale's": rates["beta_group_sd"],
        "5% test rejects": np.mean(rejected),
        "warned": warned,
    }


@sp.model
def intercepts(groups, binary):
    mu, tau = sp.param("mu", prior=dist.Normal(0, 2.5)), sp.param("tau", prior=dist.HalfNormal(2.5))
    effect = sp.param("effect", shape=groups, prior=dist.Normal(mu, tau))[sp.covariate("group")]
    if binary:
        sp.factor("logit", sp.observed("y", support=sp.constraints.boolean) * effect)
    else:
        y = sp.observed("y", support=sp.constraints.nonnegative_integer)
        sp.factor("poisson", dist.Poisson(1.0).log_prob(y) + y * effect)


def against_exact(groups, binary, scale, rng, engine=sp.DLE()):  # noqa: B008, as it is immutable.
    """For groups of five, the furthest median in sds, and the largest error of a 90% width."""
    group = np.arange(5 * groups) // 5
    effects = rng.normal(-0.5, scale, groups)[group]
    y = rng.random(len(group)) < special.expit(effects) if binary else rng.poisson(np.exp(effects))
    log_z = np.logaddexp(0, exact.EFFECTS) if binary else np.exp(exact.EFFECTS)
    log_likelihoods = np.bincount(group, y)[:, None] * exact.EFFECTS - 5 * log_z
    known = exact.intercepts(log_likelihoods, lambda mu, tau: -(mu**2 + tau**2) / 2.5**2 / 2)
    fit = sp.fit(intercepts(groups, binary), {"y": y, "group": group}, engine)
    draws = np.hstack(
        [fit["posterior"][k].values.reshape(4000, -1) for k in ("mu", "tau", "effect")]
    )
    return np.abs(exact.misses(draws, known)).max(1)


SETTINGS = {
    "counts, 8 groups": (8, False, 0.7),
    "counts, 60 groups": (60, False, 0.7),
    "binary, 8 groups": (8, True, 1.0),
    "binary, 60 groups": (60, True, 1.0),
    "binary, 60 groups, scale 2": (60, True, 2.0),
    "binary, 300 groups, scale 1.5": (300, True, 1.5),
}


def main(output, small=False):
    rng, settings = np.random.default_rng(0), dict(list(SETTINGS.items())[: 1 if small else None])
    worst = {
        name: np.max([against_exact(*setting, rng) for _ in range(1 if small else 10)], 0)
        for name, setting in settings.items()
    }
    agreement = pd.DataFrame(worst, ["furthest median, in sd", "worst width"]).T
    print(agreement.round(2).to_string(), flush=True)
    table = pd.DataFrame({name: study(case, 2 if small else 200) for name, case in CASES.items()}).T
    print(table.round(3).to_string())
    figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
    for column, marker in zip(["least coverage", "most", "the scale's"], "<>o", strict=True):
        ax.plot(table[column], table.index, marker, label=column)
    ax.axvline(0.95, color="grey", linestyle=":")
    ax.set(xlabel="coverage of 95% intervals", ymargin=0.3)
    figure.legend(loc="outside upper right", ncols=3)
    save(figure, output, "multilevel")
    return agreement, table, small


def check(results):
    agreement, table, small = results
    assert (agreement.max() < [0.25, 0.2]).all() and not table["warned"].any()
    if not small:
        assert table[["least coverage", "the scale's"]].min(axis=None) >= 0.92
        assert table[["most", "the scale's"]].max(axis=None) <= 0.98
        assert table["5% test rejects"].max() <= 0.09


if __name__ == "__main__":
    run(main, check)
