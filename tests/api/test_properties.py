"""What must not change a fit, tried on random data, and the soundness of the affine analysis.

Setting STEINPPL_EXAMPLES to a whole number above 1 multiplies the examples by it, and adds models.
"""

import collections
import contextlib
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from jax.scipy.special import gammaln

import steinppl as sp
from steinppl.language.analysis import is_affine
from steinppl.results.container import group

MULTIPLE = int(os.environ.get("STEINPPL_EXAMPLES", "1"))

# Two fits of one problem differ only by rounding and by where their searches stop, which is 1e-7
# standard errors from the solution. This is ten times that, and far below the 1/√n by which a
# single row moves an estimate.
TOLERANCE = 1e-6

SEEDS = st.integers(0, 2**32 - 1)
# Every count in this range has the same default features, and so the same compiled code.
ROWS = st.integers(100, 300)


def examples(count, shrink=False):
    # A smaller seed gives no simpler data, so shrinking a failed fit costs minutes for little.
    phases = [Phase.explicit, Phase.generate] + [Phase.shrink] * shrink
    return settings(
        max_examples=count * MULTIPLE, phases=phases, derandomize=True, database=None, deadline=None
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Family:
    """A model in parts, so that it can be written with any names and in any order."""

    label: str
    variables: dict
    """Each variable's statement, and the options of that statement."""
    factors: dict
    """Functions that take the variables by keyword."""
    sample: Callable
    """Takes a generator and a number of rows, and gives data from random parameters."""

    def __repr__(self):
        return self.label

    @property
    def keys(self):
        return [*self.variables, *self.factors]

    def declared_by(self, statement):
        return [key for key, (own, _) in self.variables.items() if own is statement]

    def model(self, names=None, order=None):
        names, order = names or {}, order or self.keys

        @sp.model
        def model():
            values = {}
            for key in filter(self.variables.__contains__, order):
                statement, options = self.variables[key]
                values[key] = statement(names.get(key, key), **options)
            for key in filter(self.factors.__contains__, order):
                sp.factor(names.get(key, key), self.factors[key](**values))

        return model

    def data(self, seed, rows):
        return self.sample(np.random.default_rng(seed), rows)


def declare(statement, support=None, **options):
    return statement, options | ({"support": getattr(sp.constraints, support)} if support else {})


def gaussian_rows(rng, rows):
    z, (a, b) = rng.normal(size=rows), rng.normal(size=2)
    return {"z": z, "y": rng.normal(a + b * z, rng.uniform(0.5, 2))}


def poisson_rows(rng, rows):
    z, group = rng.normal(size=rows), rng.permutation(rows) % 3
    rate = np.exp(rng.uniform(0, 2, 3)[group] + rng.uniform(-0.5, 0.5) * z)
    return {"z": z, "group": group, "y": rng.poisson(rate)}


def gamma_rows(rng, rows):
    return {"y": rng.gamma(rng.uniform(1, 8), rng.uniform(0.5, 2), rows)}


def ising_rows(rng, rows):
    states = np.array(list(itertools.product([0, 1], repeat=3)))
    statistics = np.c_[states, states * np.roll(states, 1, 1)]
    mass = np.exp(statistics @ rng.uniform(-0.4, 0.4, 6))
    return dict(zip("uvy", rng.choice(states, rows, p=mass / mass.sum()).T, strict=True))


def von_mises_rows(rng, rows):
    return {"y": rng.vonmises(rng.uniform(-np.pi, np.pi), rng.uniform(1, 5), rows)}


def logistic_rows(rng, rows):
    return {"y": rng.logistic(rng.normal(), rng.uniform(0.5, 2), rows)}


def two_counts_rows(rng, rows):
    z = rng.normal(size=rows)
    u, y = rng.poisson(np.exp(rng.uniform(0.5, 1.5, (2, 1)) + rng.uniform(-0.5, 0.5) * z))
    return {"z": z, "u": u, "y": y}


GAUSSIAN = Family(
    "gaussian",
    {
        "z": declare(sp.covariate),
        "y": declare(sp.observed),
        "a": declare(sp.param),
        "b": declare(sp.param),
        "sigma": declare(sp.param, "positive"),
    },
    {"error": lambda z, y, a, b, sigma: -(((y - a - b * z) / sigma) ** 2) / 2},
    gaussian_rows,
)
POISSON = Family(
    "poisson",
    {
        "z": declare(sp.covariate),
        "group": declare(sp.covariate),
        "y": declare(sp.observed, "nonnegative_integer"),
        "a": declare(sp.param, shape=3),
        "b": declare(sp.param),
    },
    {
        "rate": lambda z, group, y, a, b: y * (a[group] + b * z),
        "base": lambda y, **_: -gammaln(y + 1),
    },
    poisson_rows,
)
GAMMA = Family(
    "gamma",
    {
        "y": declare(sp.observed, "positive"),
        "shape": declare(sp.param, "positive"),
        "rate": declare(sp.param, "positive"),
    },
    {
        "power": lambda y, shape, **_: (shape - 1) * jnp.log(y),
        "decay": lambda y, rate, **_: -rate * y,
    },
    gamma_rows,
)
ISING = Family(
    "ising",
    dict.fromkeys("uvy", declare(sp.observed, "boolean"))
    | dict.fromkeys(["field", "coupling"], declare(sp.param, shape=3)),
    {
        "items": lambda u, v, y, field, **_: field @ jnp.stack([u, v, y]),
        "pairs": lambda u, v, y, coupling, **_: coupling @ jnp.stack([u * y, v * u, y * v]),
    },
    ising_rows,
)
VON_MISES = Family(
    "von_mises",
    {
        "y": declare(sp.observed, "circular"),
        "mu": declare(sp.param, "circular"),
        "kappa": declare(sp.param, "positive"),
    },
    {"pull": lambda y, mu, kappa: kappa * jnp.cos(y - mu)},
    von_mises_rows,
)
LOGISTIC = Family(
    "logistic",
    {"y": declare(sp.observed), "mu": declare(sp.param), "scale": declare(sp.param, "positive")},
    {"error": lambda y, mu, scale: -2 * jnp.log(jnp.cosh((y - mu) / (2 * scale)))},
    logistic_rows,
)
TWO_COUNTS = Family(
    "two_counts",
    {"z": declare(sp.covariate)}
    | dict.fromkeys("uy", declare(sp.observed, "nonnegative_integer"))
    | {"a": declare(sp.param, shape=2), "b": declare(sp.param)},
    {
        "first": lambda z, u, a, b, **_: u * (a[0] + b * z) - gammaln(u + 1),
        "second": lambda z, y, a, b, **_: y * (a[1] + b * z) - gammaln(y + 1),
    },
    two_counts_rows,
)
FAMILIES = [GAUSSIAN, POISSON, GAMMA, ISING, VON_MISES, LOGISTIC, TWO_COUNTS]
# Each model takes seconds to compile, and as long again under new names, in a new order or batched.
QUICK = [POISSON, GAMMA]


def over(quick, long=FAMILIES):
    return pytest.mark.parametrize("family", long if MULTIPLE > 1 else quick, ids=repr)


@contextlib.contextmanager
def doubts():
    """Collects `FitWarning`, which random data earn now and then. Other warnings stay errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.FitWarning)
        yield caught


def fit(model, data, **options):
    with doubts():
        return sp.fit(model, data, draws=5, chains=1, **options)


def numbers(group):
    return group["estimate"].values, group["std_error"].values


def assert_same(found, expected, angles=False):
    """Two pairs of estimates and standard errors agree, measured in standard errors."""
    gap = found[0] - expected[0]
    gap = np.where(angles, (gap + np.pi) % (2 * np.pi) - np.pi, gap)
    gaps = np.array([gap, found[1] - expected[1]]) / expected[1]
    assert np.all(np.abs(gaps) < TOLERANCE), f"Estimates and standard errors move by\n{gaps}"


def assert_same_fit(found, expected):
    found = found.sel(parameter=expected["parameter"].values)
    assert_same(numbers(found), numbers(expected), expected.get("circular", False))
    assert found["n_obs"].item() == expected["n_obs"].item()


RESERVED = {"chain", "draw", "obs"}
# Names that a result, or something that it is built with, has a use for.
AWKWARD = ["parameter", "parameter_2", "estimate", "feature", "replicate", "frequency_weights"]
AWKWARD += ["posterior", "fit", "sample", "values", "self", "_rng_key", "0", "{}", "%s"]
TEXTS = st.text(min_size=1) | st.text("/.[], \\\n'θ名e\u0301", min_size=1, max_size=4)
# The first example is always the simplest, so these keep it from being a waste of a compilation.
FIRST = ["名 (kg/m²)", "a[0]", "/", "a/b", " ", "θ", ".."]
NAMES = st.tuples(*(st.just(name) | TEXTS | st.sampled_from(AWKWARD) for name in FIRST))


def stored(name):
    return name.replace("/", ".")


@over([GAMMA], [GAMMA, POISSON])
@examples(2)
@given(seed=SEEDS, rows=ROWS, texts=NAMES)
@example(seed=0, rows=100, texts=["a", "b/c", "b.c", "d", "e", "f", "g"])
@example(seed=0, rows=100, texts=["a", "b", "draw", "c", "d", "e", "f"])
@example(seed=0, rows=100, texts=["a", "b", "b", "c", "d", "e", "f"])
def test_names_do_not_matter(family, seed, rows, texts):
    data, names = family.data(seed, rows), dict(zip(family.keys, texts, strict=False))
    expected = fit(family.model(), data)
    try:
        found = fit(family.model(names), {names[key]: value for key, value in data.items()})
    except sp.ModelError:
        distinct = set(map(stored, names.values()))
        assert distinct & RESERVED or len(distinct) < len(names)
        return
    assert_same(numbers(found["fit"]), numbers(expected["fit"]))
    for key in family.declared_by(sp.param):
        # The seed is the same, so the draws show that each name leads to its own parameter.
        # A DataTree reads the name "." as a path, so the draws are taken from its dataset.
        draws = expected["posterior"][key].values
        np.testing.assert_allclose(
            group(found, "posterior")[stored(names[key])].values, draws, 0, TOLERANCE * draws.std()
        )


@over(QUICK)
@examples(4)
@given(seed=SEEDS, rows=ROWS, sort=st.booleans())
def test_the_order_of_rows_does_not_matter(family, seed, rows, sort):
    data = family.data(seed, rows)
    # Sorted rows are the worst case for any step that reads only the first few.
    order = np.argsort(data["y"]) if sort else np.random.default_rng([seed, 1]).permutation(rows)
    found = fit(family.model(), {key: value[order] for key, value in data.items()})
    assert_same_fit(found["fit"], fit(family.model(), data)["fit"])


@over([POISSON])
@examples(4)
@given(seed=SEEDS, rows=ROWS)
def test_the_order_of_declarations_does_not_matter(family, seed, rows):
    data = family.data(seed, rows)
    # One order is all that there is time to compile, and this one exchanges every pair.
    found = fit(family.model(order=family.keys[::-1]), data)["fit"]
    declared = dict.fromkeys(label.split("[")[0] for label in found["parameter"].values)
    assert list(declared) == family.declared_by(sp.param)[::-1]
    assert_same_fit(found, fit(family.model(), data)["fit"])


FACTORS = st.integers(-24, 24).map(lambda quarters: 10 ** (quarters / 4))
# A shift of 100 standard deviations costs a sum of squares four of its sixteen digits.
SHIFTS = st.integers(-1000, 1000).map(lambda tenths: tenths / 10)


def new_units(family, c, s, k, t):
    """For y → c(y + s) and z → k(z + t): what they become, and the map Aθ + d of the parameters."""
    y, z = {"y": lambda y: c * (y + s)}, {"z": lambda z: k * (z + t)}
    if family is GAUSSIAN:
        return y | z, c * np.array([[1, -t, 0], [0, 1 / k, 0], [0, 0, 1]]), [c * s, 0, 0]
    if family is GAMMA:
        return {"y": lambda y: c * y}, np.diag([1, 1 / c]), 0
    if family is VON_MISES:
        return {"y": lambda y: y + s}, np.eye(2), [s, 0]
    if family is LOGISTIC:
        return y, c * np.eye(2), [c * s, 0]
    levels = family.variables["a"][1]["shape"]
    return z, np.c_[np.eye(levels + 1, levels), [-t] * levels + [1 / k]], 0


@over(QUICK, [family for family in FAMILIES if family is not ISING])
@examples(6)
@given(seed=SEEDS, rows=ROWS, units=st.tuples(FACTORS, SHIFTS, FACTORS, SHIFTS))
@example(seed=0, rows=100, units=(1e-6, 0.0, 1e6, 0.0))
@example(seed=0, rows=100, units=(1e6, 0.0, 1e-6, 0.0))
def test_an_estimate_follows_the_units_of_the_data(family, seed, rows, units):
    data, (changes, matrix, offset) = family.data(seed, rows), new_units(family, *units)
    before = fit(family.model(), data)["fit"]
    after = fit(family.model(), data | {key: f(data[key]) for key, f in changes.items()})["fit"]
    covariance = matrix @ before["covariance"].values @ matrix.T
    expected = matrix @ before["estimate"].values + offset, np.sqrt(np.diag(covariance))
    assert_same(numbers(after), expected, before.get("circular", False))


@over(QUICK)
@examples(4)
@given(seed=SEEDS, rows=ROWS, total=ROWS)
def test_weights_are_repeated_rows(family, seed, rows, total):
    data = family.data(seed, rows)
    # As in a bootstrap, some rows get no weight at all.
    weights = np.random.default_rng([seed, 1]).multinomial(total, np.full(rows, 1 / rows))
    repeated = {key: np.repeat(value, weights) for key, value in data.items()}
    found = fit(family.model(), data, weights=weights)
    assert_same_fit(found["fit"], fit(family.model(), repeated)["fit"])


# What can happen to a replicate's `y`. Whether it is then refused depends on the family.
BAD_INPUT = {"missing": lambda y: np.r_[np.nan, y[1:]], "negative": lambda y: np.r_[-1, y[1:]]}
IN_SUPPORT = {"none": lambda y: y, "sorted": np.sort}
if MULTIPLE > 1:  # A search that fails compiles the code that explains why, which takes long.
    IN_SUPPORT |= {
        "constant": np.ones_like,
        "nearly constant": lambda y: np.r_[y[:2], np.ones_like(y[2:])],
        "piled up": lambda y: np.maximum(y, np.sort(y)[len(y) // 2]),
    }
FLAWS, FLAW = BAD_INPUT | IN_SUPPORT, st.sampled_from(list(IN_SUPPORT))


@over([GAMMA], [GAMMA, POISSON])
@examples(3)
@given(seed=SEEDS, rows=ROWS, flaws=st.tuples(FLAW, FLAW))
def test_fit_many_is_fit_on_each_replicate(family, seed, rows, flaws):
    # Bad input is set aside before the rest are batched, and each size of batch compiles anew, so
    # its amount is fixed. With the sound replicate, it also gives every example both verdicts.
    flaws = np.random.default_rng(seed).permutation(["none", *BAD_INPUT, *flaws])
    sets = [family.data([seed, index], rows) for index in range(len(flaws))]
    sets = [data | {"y": FLAWS[flaw](data["y"])} for data, flaw in zip(sets, flaws, strict=True)]
    with doubts():
        fits = sp.fit_many(
            family.model(), {key: np.stack([d[key] for d in sets]) for key in sets[0]}
        )
    for index, data in enumerate(sets):
        found = fits.isel(replicate=index)
        try:
            with doubts() as caught:
                expected = sp.fit(family.model(), data, draws=5, chains=1)["fit"]
        except (sp.DataError, sp.FitError, sp.ModelError) as error:
            assert flaws[index] != "none"
            assert not found["converged"].item()
            assert np.isnan(numbers(found)).all()
            assert found["verdict"].item() == str(error)
        else:
            assert found["converged"].item()
            assert found["verdict"].item() == " ".join(str(doubt.message) for doubt in caught)
            assert_same_fit(found, expected)


# Each operation takes and gives vectors of three, so that any of them can feed any other.
UNARY = {
    "negate": lambda a: -a,
    "shift": lambda a: 2.5 * a + 1,
    "reverse": lambda a: a[::-1],
    "roll": lambda a: jnp.roll(a, 1),
    "cumsum": jnp.cumsum,
    "centre": lambda a: a - a.mean(),
    "pad": lambda a: jnp.pad(a, 1)[:3],
    "power 0": lambda a: jax.lax.integer_pow(a, 0),
    "power 1": lambda a: jax.lax.integer_pow(a, 1),
    "power 2": lambda a: a**2,
    "sin": jnp.sin,
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "floor": jnp.floor,
    "sort": jnp.sort,
    "cumprod": jnp.cumprod,
    "truncate": lambda a: a.astype(int).astype(float),
    "single precision": lambda a: a.astype(np.float32).astype(float),
    "checkpoint": jax.checkpoint(lambda a: a * a[0]),
}
BINARY = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    # No expression cancels π, so the divisor is never zero.
    "divide": lambda a, b: a / (b + np.pi),
    "dot": lambda a, b: jnp.full(3, a @ b),
    "maximum": jnp.maximum,
    "join": lambda a, b: jnp.concatenate([a[:1], b[1:]]),
    "where": lambda a, b: jnp.where(b > 0, a, 1.0),
    "gather": lambda a, b: a[jnp.argsort(b)],
    "slice": lambda a, b: jnp.full(3, jax.lax.dynamic_index_in_dim(a, jnp.argmax(b))),
    "update": lambda a, b: jax.lax.dynamic_update_index_in_dim(a, 1.0, jnp.argmax(b), 0),
    "set": lambda a, b: a.at[jnp.argmax(b)].set(a[0]),
    "scatter add": lambda a, b: a.at[jnp.argmax(b)].add(a[0]),
    "scatter multiply": lambda a, b: a.at[0].multiply(b[1]),
}
OPERATIONS, LEAVES = UNARY | BINARY, ["theta", "x"]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), inner)
        | st.tuples(st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=5,
)


def evaluate(expression, theta, x, steps):
    """The value of an expression. Those of its parts are appended to `steps`."""
    if expression in LEAVES:
        value = theta if expression == "theta" else x
    else:
        name, *parts = expression
        value = OPERATIONS[name](*(evaluate(part, theta, x, steps) for part in parts))
    steps.append(value)
    return value


def check_affine(expression, seed):
    """Holds the analysis to the second differences, and says which kind of case this is."""
    rng, steps = np.random.default_rng(seed), []
    with jax.enable_x64():
        x = jnp.asarray(rng.normal(size=3))
        jaxpr = jax.make_jaxpr(lambda theta, x: evaluate(expression, theta, x, []))(x, x).jaxpr
        # The chords are long, so that they cross kinks and jumps.
        chords = [(a, (a + b) / 2, b) for a, b in 2 * rng.normal(size=(4, 2, 3))]
        values = [[evaluate(expression, jnp.asarray(t), x, steps) for t in ts] for ts in chords]
    # Rounding is 1e-16 of the largest part. This leaves room for products to magnify it, and is
    # still below the 1e-8 that a step in single precision leaves.
    rounding = 1e-11 * np.abs(steps).max()
    second = np.abs(np.diff(values, 2, axis=1)).max()
    if not is_affine(jaxpr, jaxpr.invars[:1]):
        return "curved" if second > rounding else "not proved"
    assert second <= rounding, f"{expression} is called affine, but bends by {second}."
    return "sloped" if np.abs(np.diff(values, axis=1)).max() > rounding else "constant"


def test_what_is_proved_affine_has_no_second_differences():
    seen = collections.Counter()

    @examples(60, shrink=True)
    @given(EXPRESSIONS, SEEDS)
    def check(expression, seed):
        seen[check_affine(expression, seed)] += 1

    check()
    # An analysis that proved nothing, or only constants, would be sound and useless.
    assert seen["sloped"] and seen["curved"], seen


def test_each_operation_alone_is_analysed_soundly():
    # Random expressions can miss one rule's mistake, or hide it under a part that is not proved.
    cases = [*itertools.product(UNARY, LEAVES), *itertools.product(BINARY, LEAVES, LEAVES)]
    kinds = {case: check_affine(case, 0) for case in cases}
    assert kinds["multiply", "theta", "x"] == kinds["gather", "theta", "x"] == "sloped"
    assert kinds["multiply", "theta", "theta"] == kinds["gather", "x", "theta"] == "curved"
