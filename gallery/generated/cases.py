"""A model, an engine and a data set from a seed. Neighbouring seeds share the first two."""

from dataclasses import dataclass, replace
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import steinppl as sp
from gallery.generated.exact import Chain, Link, Site, maximise
from gallery.generated.families import FAMILIES, JAX, NUMPY

SETS = 15
"""The data sets of each model. Each has its own truth, units, size and kind of data."""

ENGINES = {
    "default": (0.66, lambda: sp.DLE()),
    "MLE": (0.1, lambda: sp.MLE()),
    "NUTS": (0.01, lambda: sp.NUTS(warmup=200)),
    "sparse": (0.07, lambda: sp.SparseDLE("link")),
    "given features": (0.06, lambda: sp.DLE(features=sp.features.sufficient())),
    "score matching": (0.04, lambda: sp.ScoreMatching()),
    "KSD": (0.03, lambda: sp.KSD()),
    "NCE": (0.03, lambda: sp.NCE()),
}
"""Each with its share of the models."""

_WIDTHS = np.array([0.4, 0.35, 0.15, 0.1])
"""The shares of the models with one to four coordinates. The wider ones take seconds to fit."""

_EUCLIDEAN = ["normal", "student", "gamma", "weibull", "beta", "truncated"]
_APPLIES = {"score matching": [*_EUCLIDEAN, "angle", "sphere", "simplex"]}
_APPLIES |= dict.fromkeys(["KSD", "NCE"], _EUCLIDEAN)
_IN_FIELDS = ["normal", "gamma", "beta", "poisson", "binomial", "binary", "category", "angle"]
_DOSES = np.array([-1.0, -0.3, 0.4, 1.0])
_SIZES, _LARGER = [30, 30, 30, 100, 100, 100, 100, 300, 300, 1500], [200, 200, 200, 600]
"""Numbers of rows. The second serve where standard errors come from the rows' own spread."""

_COPIES, _GAPS = 3, 0.2
"""How often a row is repeated, to make a cluster or a series, and the share that have a gap."""

COLLECTED = 600_000
"""From this seed on, the data may also be censored, or a survey. Earlier seeds keep their cases."""
LARGE, _LONG = 700_000, 20_000
"""From this seed on, a model may be a network, a table may be long, and a fit may be in a batch."""
_UNORDERED = {"binary", "category", "angle", "sphere", "simplex"}

LOST = 1e-7
"""The most mass on a rule's last nodes. A case with more has no exact answer, and is redrawn."""


@dataclass(frozen=True)
class Design:
    """What the data sets of one model share."""

    engine: str
    names: list
    spellings: list
    bound: float
    """The unit of the supports that have two ends."""
    covariate: bool
    prior: bool
    field: bool

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng([seed, 0])
        engine = random.choice(list(ENGINES), p=[share for share, _ in ENGINES.values()]).item()
        field = engine == "default" and random.random() < 0.08
        among = _IN_FIELDS if field else _APPLIES.get(engine, list(FAMILIES))
        # The likelihood's own quadrature is a product rule, and too slow here beyond two axes.
        shares = _WIDTHS * [engine != "sparse", 1, *[engine not in ("MLE", "NUTS")] * 2]
        size = 1 if field else 1 + random.choice(len(shares), p=shares / shares.sum())
        names = random.choice(among, size).tolist()
        if engine in ("MLE", "NUTS") and {"sphere", "simplex"} & set(names):  # They have two each.
            names, size = [name for name in names if name in ("sphere", "simplex")][:1], 1
        names = names[:1] * size if random.random() < 0.25 else names
        covariate = not field and engine not in ("KSD", "NCE") and random.random() < 0.4
        spellings = [int(random.integers(len(FAMILIES[name].spellings))) for name in names]
        prior = engine != "sparse" and random.random() < 0.25
        return cls(engine, names, spellings, _units(random, 1)[0], covariate, prior, field)

    @property
    def families(self):
        return [FAMILIES[name] for name in self.names]

    @property
    def pairs(self):
        """For each link, whether each of its ends is x itself, and not a bounded function of it.

        A line times a half-line has no normaliser, whatever the sign of their link.
        """
        tails = [family.tail for family in self.families * (1 + self.field)]
        clash = {"line", "half-line"}
        return [tuple(bool(t) and set(two) != clash for t in two) for two in pairwise(tails)]

    def chain(self, length=None):
        """The parameters are each coordinate's η, then the links, then any slope."""
        ends = np.cumsum([0, *(len(family.ranges) for family in self.families)])
        slope = ends[-1] + len(self.pairs) if self.covariate else None
        sites = [
            Site(family, list(range(*ends[k : k + 2])), None if k else slope)
            for k, family in enumerate(self.families)
        ]
        ends_of = zip(pairwise(self.families * (1 + self.field)), self.pairs, strict=False)
        links = [
            Link(ends[-1] + k, *map(_statistic, two, plain))
            for k, (two, plain) in enumerate(ends_of)
        ]
        return Chain(sites * length, links * (length - 1)) if self.field else Chain(sites, links)

    def both_half_lines(self):
        """The links that leave the density no normaliser unless they are negative."""
        tails = pairwise(family.tail for family in self.families * (1 + self.field))
        return np.array([two == ("half-line",) * 2 for two in tails], bool)


def _statistic(family, plain):
    return (lambda m, x: x / family.spread) if plain else family.statistic


def _units(random, size):
    return 10 ** random.uniform(-8, 8, size) if random.random() < 0.5 else np.ones(size)


@sp.model
def chained(design, scaling, prior, side=None):
    """The chain in the data's own units. It reports its parameters in standard ones, as "theta"."""
    # As JAX arrays, these are arguments of the compiled code, which the data sets then share.
    (*units, origin), prior, values, theta = jnp.asarray(scaling), jnp.asarray(prior), [], []
    for k, family in enumerate(design.families):
        censored = sp.censored(**{side: "flag"}) if side and k == len(design.names) - 1 else None
        x = sp.observed(f"x{k}", support=family.support(design.bound), censored=censored)
        eta = list(family.spellings[design.spellings[k]](str(k)))
        scales = [units[k] ** power for power in family.powers or [0] * len(eta)]
        theta += [e / scale for e, scale in zip(eta, scales, strict=True)]
        if design.covariate and not k:
            slope = sp.param("slope")
            eta[0] = eta[0] + slope * sp.covariate("dose")
            theta[0] = theta[0] + slope * origin * units[-1] / scales[0]
            slope = slope * units[-1] / scales[0]
        x = x / design.bound if family.bounded else x
        sp.factor(f"own{k}", family.log_density(JAX, x, eta))
        values.append((family, x, units[k] if family.powers else 1))
    if design.field:
        family, _, unit = values[0]
        values.append((family, sp.neighbor("x0") / (design.bound if family.bounded else 1), unit))
    link = sp.param("link", shape=len(design.pairs)) if design.pairs else ()
    for k, (two, plain) in enumerate(zip(pairwise(values), design.pairs, strict=True)):
        product, scale = link[k], link[k]
        for (family, x, unit), itself in zip(two, plain, strict=True):
            product = product * (x if itself else family.statistic(JAX, x / unit))
            scale = scale * (unit * family.spread if itself else 1)
        sp.factor(f"pair{k}", product)
        theta.append(scale)
    theta = sp.deterministic("theta", jnp.stack(theta + ([slope] if design.covariate else [])))
    if design.prior:
        numpyro.sample("prior", dist.Normal(*prior).to_event(1), obs=theta)


@dataclass(frozen=True)
class Case:
    design: Design
    rows: int
    kind: str
    """Of data."""
    units: np.ndarray
    """Of each coordinate, and then of the covariate."""
    origin: float
    truth: np.ndarray
    prior: np.ndarray
    x: list
    z: np.ndarray
    weights: np.ndarray
    side: str | None = None
    limit: float = 0.0
    """Where the last coordinate is censored, if it is: a side, and a place on its grid's axis."""

    @classmethod
    def of(cls, seed):
        """The case, and its exact answer."""
        design, random = Design.of(seed // SETS), np.random.default_rng([seed, 1])
        while True:
            case = cls._draw(design, random, seed >= COLLECTED, seed >= LARGE)
            if case and not ((answer := case.exact()).converged and answer.lost > LOST):
                return case, answer

    @classmethod
    def _draw(cls, design, random, collected, large):
        kinds = (
            ["plain"] * 4
            + ["weights", "dropped"]
            + ["clusters", "lags"] * (design.engine != "NUTS")
        )
        kinds += ["imputed"] * (design.engine == "default" and len(design.names) > 1)
        ranges = design.engine in ("default", "sparse", "MLE", "NUTS")
        kinds += ["censored"] * 3 * (collected and ranges and design.names[-1] not in _UNORDERED)
        kinds += ["survey"] * (collected and design.engine != "NUTS")
        kind = "field" if design.field else random.choice(kinds).item()
        small = design.engine in ("default", "MLE") and kind in ("plain", "weights", "dropped")
        rows = 300 if design.field else random.choice(_SIZES if small else _LARGER)
        if large and design.engine == "default" and len(design.names) == 1 and not design.field:
            rows = random.choice([rows, rows, _LONG])
            kind = "batch" if kind == "plain" and rows < _LONG and random.random() < 0.5 else kind
        own = [random.uniform(*ends) for family in design.families for ends in family.ranges]
        links = random.uniform(0.1, 0.45, len(design.pairs)) * random.choice(
            [-1, 1], len(design.pairs)
        )
        # One case in twenty attracts, and so has no normaliser. It is drawn as far as the nodes go.
        attracting = random.random() < 0.05
        links = np.where(
            design.both_half_lines(), np.abs(links) * (0.3 if attracting else -1), links
        )
        links *= random.random(len(links)) < (0.7 if design.engine == "sparse" else 1)
        truth = np.r_[own, links, random.uniform(-0.2, 0.2, int(design.covariate))]
        chain, count = design.chain(rows), 1 if design.field else rows
        z = np.sort(np.resize(_DOSES, count)) * design.covariate
        if max(chain.lost(truth, level) for level in np.unique(z)) > LOST:
            return None
        parts = [chain.draw(truth, level, np.sum(z == level), random) for level in np.unique(z)]
        order = random.permutation(count)
        x, z = [np.concatenate(each)[order] for each in zip(*parts, strict=True)], z[order]
        weights = np.ones(count)
        if kind == "weights":  # Equal rows are merged, as in a table of frequencies.
            _, first, weights = np.unique(np.c_[z, *x], True, return_counts=True, axis=0)
            x, z = [column[first] for column in x], z[first]
        if kind in ("dropped", "imputed"):
            x[-1][random.random(count) < _GAPS] = np.nan
        sds = random.uniform(0.1, 0.6, len(truth))
        prior = np.array([truth + sds * random.normal(size=len(truth)) / 2, sds])
        # A covariate such as the calendar year needs an intercept that is free to be anything.
        origin = 2000.0 * (design.spellings[0] == 0 and random.random() < 0.3)
        units = _units(random, len(design.names) + 1)
        case = cls(design, int(rows), kind, units, origin, truth, prior, x, z, weights)
        return case._censored(random) if kind == "censored" else case

    def _censored(self, random):
        """From a tenth to a half of the last coordinate's values become gaps, past a limit."""
        *rest, x = self.x
        grid, side, share = (
            self.design.families[-1].grid,
            random.choice([-1, 1]),
            random.uniform(0.5, 0.9),
        )
        values = grid.embed(*grid.free)[0]
        k = np.abs(values - side * np.quantile(side * x, share)).argmin()
        x = np.where(side * x >= side * values[k], np.nan, x)
        return replace(
            self, x=[*rest, x], side="right" if side > 0 else "left", limit=grid.axes[0][k]
        )

    def exact(self, held=()):
        gaps = np.isnan(self.x[-1]).reshape(len(self.z), -1).any(1)
        rows = ~gaps | (self.kind in ("imputed", "censored"))
        data = [column[rows] for column in self.x], self.z[rows], self.weights[rows]
        prior = self.prior if self.design.prior else None
        chain, (first, last) = (
            self.design.chain(self.rows),
            self.design.families[-1].grid.axes[0][[0, -1]],
        )
        stretch = {"left": (first, self.limit), "right": (self.limit, last)}.get(self.side)
        return maximise(chain._replace(censored=stretch), *data, self.truth, prior, held)

    def is_proper(self, theta):
        links = theta[[link.entry for link in self.design.chain(2).links]]
        return not (links[self.design.both_half_lines()] > 0).any()

    def _data(self):
        design = self.design
        columns = [np.concatenate(self.x)] if design.field else self.x
        data = {f"x{k}": x * self.unit(k) for k, x in enumerate(columns)}
        data |= {"dose": (self.z + self.origin) * self.units[-1]} if design.covariate else {}
        if self.side:
            k, grid = len(columns) - 1, design.families[-1].grid
            limit = grid.embed(self.limit)[0] * self.unit(k)
            data |= {"flag": np.isnan(columns[k]), f"x{k}": np.nan_to_num(data[f"x{k}"], nan=limit)}
        return data

    def batch(self):
        """The estimate from `sp.fit_many`, in which the data come before resamples of them."""
        rows = np.random.default_rng(0).integers(self.rows, size=(8, self.rows))
        rows[0] = range(self.rows)
        return sp.fit_many(self.model, {k: v[rows] for k, v in self._data().items()})["estimate"][0]

    def fit(self):
        design, data = self.design, self._data()
        copy = np.arange(self.rows * _COPIES) // _COPIES
        # A row's copies share its weight unevenly.
        shares = np.random.default_rng(0).dirichlet(np.ones(_COPIES), self.rows).ravel()
        if self.kind in (
            "clusters",
            "lags",
            "survey",
        ):  # Copies add nothing, so the answer is the same.
            data = {name: np.repeat(values, _COPIES, 0) for name, values in data.items()}
        options = {
            "weights": {"weights": self.weights},
            "dropped": {"missing": "drop"},
            "imputed": {"missing": "impute"},
            "clusters": {"clusters": copy},
            "survey": {"survey": sp.survey(70 * shares, strata=copy % 5), "clusters": copy // 5},
            "lags": {"lags": "auto"},
            "field": {"graph": sp.graphs.chain(self.rows)},
        }.get(self.kind, {})
        engine, draws = ENGINES[design.engine][1](), 600 if design.engine == "NUTS" else 50
        return sp.fit(self.model, data, engine, draws=draws, chains=2, **options)

    @property
    def model(self):
        return chained(self.design, np.r_[self.units, self.origin], self.prior, self.side)

    def unit(self, k):
        family = self.design.families[k]
        return self.design.bound if family.bounded else self.units[k] if family.powers else 1

    def prediction(self, result):
        """That of a bounded statistic of the last coordinate, at a dose of 1.

        In a field it is for the first site, given its neighbour.
        """
        k, family = len(self.design.names) - 1, self.design.families[-1]
        new = {"dose": [(1 + self.origin) * self.units[-1]]} if self.design.covariate else None

        def statistic(**row):
            return family.statistic(JAX, row[f"x{k}"] / self.unit(k))

        given = "rest" if self.design.field else None
        return sp.predict(self.model, result, new, of=statistic, given=given).isel(obs=0)

    def exact_prediction(self, theta):
        chain, z = self.design.chain(2), 1.0 * self.design.covariate
        site, link = chain.sites[-1], chain.links[:1]
        (x, own, _), chances = site.nodes(theta, z), chain.marginals(theta, z)[-1]
        if self.design.field:
            pair = link[0].statistic(x, self.x[1])[:, 0]
            chances = special.softmax(own + theta[link[0].entry] * pair)
        return chances @ site.family.statistic(NUMPY, x)
