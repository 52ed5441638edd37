"""A network of one or two kinds of node from a seed, with its pseudo-likelihood by quadrature.

    log p̄(x) = Σ fᵢ(xᵢ; ηᵢ) + Σ over all pairs of λᵢⱼ sᵢ(xᵢ) sⱼ(xⱼ)

The true links are a chain. A count's or a gamma's statistic s is none that steinppl looks for, so
those networks are read as any other model is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import steinppl as sp
from gallery.generated.cases import LARGE, SETS
from gallery.generated.exact import Answer, Chain, Link, Site
from gallery.generated.families import FAMILIES, JAX, NUMPY

NODES, SHARE = 17, 0.1
"""The fewest binary nodes whose states are not enumerated, and the share of models that are so."""
FIRST, SECOND = np.triu_indices(NODES, 1)
_KINDS = (
    "normal",
    "binary",
    "angle",
    "beta",
    "truncated",
    "category",
    "binomial",
    "poisson",
    "gamma",
)
_PAIRS = (
    lambda link, s: link @ (s[FIRST] * s[SECOND]),
    lambda link, s: s @ jnp.zeros((NODES, NODES)).at[FIRST, SECOND].set(link) @ s,
    lambda link, s: link @ ((s[FIRST] + s[SECOND]) ** 2 - (s[FIRST] - s[SECOND]) ** 2) / 4,
    lambda link, s: link @ jnp.outer(s, s)[FIRST, SECOND],
)


def is_network(seed):
    return seed >= LARGE and np.random.default_rng([seed // SETS, 4]).random() < SHARE


def _statistic(name):
    return (lambda m, x: x) if name == "normal" else FAMILIES[name].statistic


class NetworkDesign(NamedTuple):
    engine: str
    names: tuple
    spellings: tuple
    covariate: bool = False
    prior: bool = False
    field: bool = False

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng([seed, 5])
        kinds, cut = random.choice(_KINDS, 2).tolist(), random.choice([NODES, 9, 3])
        names = tuple(kinds[int(k >= cut)] for k in range(NODES))
        engine = random.choice(["default", "default", "sparse"]).item()
        return cls(engine, names, (int(random.integers(len(_PAIRS))),))

    @property
    def blocks(self):
        """Each kind of node, with the nodes of that kind."""
        return {k: np.flatnonzero(np.equal(self.names, k)) for k in dict.fromkeys(self.names)}

    @property
    def sites(self):
        ends = np.cumsum([0, *(len(FAMILIES[name].ranges) for name in self.names)])
        return [Site(FAMILIES[n], list(range(*ends[k : k + 2]))) for k, n in enumerate(self.names)]


@sp.model
def pairwise(design, units):
    units, statistics = jnp.asarray(units), []
    for k, (name, nodes) in enumerate(design.blocks.items()):
        family = FAMILIES[name]
        x = sp.observed(f"x{k}", support=family.support(1.0), shape=len(nodes))
        x = x / units[nodes] if family.powers else x
        own = sp.param(f"theta{k}", shape=(len(nodes), len(family.ranges)))
        sp.factor(f"own{k}", family.log_density(JAX, x, own.T))
        statistics.append(_statistic(name)(JAX, x))
    link = sp.param("theta_link", shape=len(FIRST))
    sp.factor("pairs", _PAIRS[design.spellings[0]](link, jnp.concatenate(statistics)))


@dataclass(frozen=True)
class NetworkCase:
    design: NetworkDesign
    rows: int
    units: np.ndarray
    truth: np.ndarray
    x: np.ndarray
    kind = "network"

    @classmethod
    def of(cls, seed):
        design, random = NetworkDesign.of(seed // SETS), np.random.default_rng([seed, 6])
        sites, rows = design.sites, int(random.choice([800, 1200]))
        own = [random.uniform(*ends) for site in sites for ends in site.family.ranges]
        links = random.uniform(0.1, 0.3, len(FIRST)) * random.choice([-1, 1], len(FIRST))
        truth, chained = (
            np.r_[own, links * (SECOND - FIRST == 1)],
            np.flatnonzero(SECOND - FIRST == 1),
        )
        ends = [map(_statistic, design.names[k : k + 2]) for k in range(NODES - 1)]
        chain = Chain(
            sites, [Link(len(own) + k, *two) for k, two in zip(chained, ends, strict=True)]
        )
        units = 10 ** random.uniform(-4, 4, NODES) if random.random() < 0.5 else np.ones(NODES)
        case = cls(design, rows, units, truth, np.transpose(chain.draw(truth, 0.0, rows, random)))
        return case, case.exact()

    def _expand(self, theta):
        """Each row's pseudo-score, and the sum of the information in each node given the rest."""
        statistics = [_statistic(name) for name in self.design.names]
        seen = np.array([s(NUMPY, x) for s, x in zip(statistics, self.x.T, strict=True)]).T
        scores, information = np.zeros((self.rows, len(theta))), np.zeros((len(theta),) * 2)
        for k, site in enumerate(self.design.sites):
            links = len(theta) - len(FIRST) + np.flatnonzero((k == FIRST) | (k == SECOND))
            (y, log_mass, own), rest = site.nodes(theta, 0.0), np.delete(seen, k, 1)
            at_nodes = np.c_[own[:, site.entries], statistics[k](NUMPY, y)]
            at_rows = np.c_[site.terms(self.x[:, k], theta, 0.0)[1][:, site.entries], seen[:, k]]
            chances = special.softmax(log_mass + np.outer(rest @ theta[links], at_nodes[:, -1]), 1)
            centred = at_nodes - (chances @ at_nodes)[:, None]
            which, entries = (
                np.minimum(range(len(site.entries) + NODES - 1), len(site.entries)),
                np.r_[site.entries, links],
            )
            factors = np.c_[np.ones((self.rows, len(site.entries))), rest]
            scores[:, entries] += (at_rows - chances @ at_nodes)[:, which] * factors
            variances = ((centred * chances[..., None]).mT @ centred)[:, which[:, None], which]
            information[np.ix_(entries, entries)] += np.einsum(
                "rj,rjk,rk->jk", factors, variances, factors
            )
        return scores, information

    def exact(self, held=()):
        free = ~np.isin(range(len(self.truth)), held)
        theta, errors = self.truth * free, 0 * self.truth
        for _ in range(30):
            scores, information = self._expand(theta)
            influences = np.linalg.solve(information[np.ix_(free, free)], scores[:, free].T)
            theta[free], errors[free] = (
                theta[free] + influences.sum(1),
                np.linalg.norm(influences, axis=1),
            )
            if converged := np.abs(influences.sum(1)).max() < 1e-6:
                break
        return Answer(theta, errors, converged, 0.0)

    def is_proper(self, theta):
        """Links as weak as these leave the Gaussian nodes a positive definite precision."""
        return True

    def fit(self):
        scaled = [FAMILIES[name].powers is not None for name in self.design.names]
        x = self.x * np.where(scaled, self.units, 1)
        data = {f"x{k}": x[:, nodes] for k, nodes in enumerate(self.design.blocks.values())}
        engine = sp.DLE() if self.design.engine == "default" else sp.SparseDLE("theta_link")
        return sp.fit(pairwise(self.design, self.units), data, engine, draws=50, chains=2)
