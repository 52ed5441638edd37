"""Each row of the table in docs/numpyro.md. "same" is checked against NumPyro's own log density."""

import contextlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.example_libraries import stax
from numpy.testing import assert_allclose
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond
from numpyro.infer import reparam
from numpyro.infer.autoguide import AutoDiagonalNormal
from numpyro.infer.util import log_density

import steinppl as sp
from steinppl import constraints
from steinppl.api.inputs import load
from tests.helpers import estimate, identity

PAGE = (Path(__file__).parents[2] / "docs" / "numpyro.md").read_text("utf-8")
TABLE = dict(re.findall(r"^\| (.*?) \| (same|refused|absorbed|warned) \|", PAGE, re.M))
DATA = {"y": np.random.default_rng(0).normal(2, size=60), "z": np.arange(60) % 2}
NORMAL, NOTHING = dist.Normal(0.3, 2), contextlib.nullcontext
SHIFTED = dist.TransformedDistribution(NORMAL, dist.transforms.AffineTransform(1, 2))


def normal(prior=lambda: sample("mu", NORMAL), around=lambda y, z: NOTHING(), outer=NOTHING):
    """A normal mean, with handlers `around` its data statement and an `outer` one around both."""

    def model(y, z):
        with outer():
            mean = jnp.sum(prior())
            with around(y, z):
                sample("y", dist.Normal(mean, 1), obs=y)

    return model


def under(handler, prior=NORMAL, **options):
    def statement():
        with handler():
            return sample("mu", prior, **options)

    return normal(statement)


def reparameterised(kind, prior):
    return under(lambda: handlers.reparam(config={"mu": kind}), prior)


def hierarchy():
    mu = sample("mu", NORMAL)
    return mu + sample("child", dist.Normal(mu, 0.5))


def constrained():
    mu = sample("mu", NORMAL)
    sample("soft", dist.Normal(0, 0.1), obs=2 * mu)
    return mu


def penalised():
    mu = numpyro.param("mu", 0.0)
    numpyro.factor("penalty", -1e6 * mu**2)
    return mu


def two_distributions(y, z):
    mu = sample("mu", NORMAL)
    with handlers.mask(mask=z == 0):
        sample("first", dist.Normal(mu, 1), obs=y)
    with handlers.mask(mask=z == 1):
        sample("second", dist.StudentT(4, mu, 1), obs=y)


def entries(y, z):
    with numpyro.plate("entries", 2):
        mu = sample("mu", NORMAL)
        sample("y", dist.Normal(numpyro.subsample(mu, event_dim=0), 1), obs=jnp.stack([y, 2 * y]))


def hidden_factor():
    with handlers.block():
        numpyro.factor("hidden", 5.0)
    return sample("mu", NORMAL)


def hidden_variable(y, z):
    with handlers.block():
        sp.covariate("other")


def neutra(y, z):
    guide = AutoDiagonalNormal(normal())
    with handlers.block(), jax.ensure_compile_time_eval():
        handlers.seed(guide, 0)(0.0, 0)
    params = {"auto_loc": np.array([0.4]), "auto_scale": np.array([0.7])}
    reparam.NeuTraReparam(guide, params).reparam(normal())(y, z)


@contextlib.contextmanager
def bystanders():
    with handlers.seed(rng_seed=1), handlers.trace(), handlers.infer_config(config_fn=lambda _: {}):
        yield


def bounded(low, high, init):
    return normal(lambda: numpyro.param("mu", init, constraint=constraints.interval(low, high)))


def negative_scale(y, z):
    mu = numpyro.param("mu", 0.0)
    sample("y", dist.VonMises(0.0, mu - 100), obs=0 * y)
    sample("again", dist.Normal(mu, 1), obs=y)


FIXED = {"child": {"type": "sample", "value": 0.7, "is_observed": False, "infer": {}}}
CASES = {
    "`sample` with a prior": normal(),
    "`sample` with a discrete prior": (under(NOTHING, dist.Poisson(1)), "Sum it out"),
    "`sample` with `obs` of the parameters alone": normal(constrained),
    "`sample` with `obs` of a covariate": (
        lambda y, z: (
            sample("z", dist.Normal(mu := sample("mu", NORMAL)), obs=z),
            normal(lambda: mu)(y, z),
        ),
        "declare it with sp.observed",
    ),
    "`sample` of counts on a continuous support": (
        lambda y, z: sample("y", dist.Poisson(sample("mu", dist.HalfNormal())), obs=y),
        "Give sp.observed the distribution's support",
    ),
    "`sample` with `obs_mask`": (
        lambda y, z: sample("y", dist.Normal(sample("mu", NORMAL)), obs=y, obs_mask=z == 0),
        "Drop the rows with gaps",
    ),
    "`factor` of the parameters alone": normal(penalised),
    "`deterministic`": normal(lambda: numpyro.deterministic("twice", 2 * sample("mu", NORMAL))),
    "`param` with an array": normal(lambda: numpyro.param("mu", jnp.ones(2))),
    "`param` with a callable": normal(
        lambda: numpyro.param("mu", lambda k: jax.random.normal(k, (2,)))
    ),
    "`param` with a tree of arrays": (normal(lambda: numpyro.param("mu", {"w": 1.0})), "sp.param"),
    "`module` and `contrib.module`": (
        normal(lambda: numpyro.module("net", stax.Dense(1), (1,))(jnp.ones(1))),
        "Declare each array of weights",
    ),
    "`mutable`": (normal(lambda: numpyro.primitives.mutable("state", 1.0)), "as a constant"),
    "`prng_key`": (normal(numpyro.prng_key), "draw them first"),
    "`plate` over a parameter or a row's entries": entries,
    "`plate_stack`": under(lambda: numpyro.plate_stack("grid", [2, 3])),
    "`plate` over the rows": (
        normal(around=lambda y, z: numpyro.plate("rows", 60)),
        "plate 'rows'",
    ),
    "`expand` over the rows": (
        lambda y, z: sample("y", dist.Normal(sample("mu", NORMAL)).expand([60]).to_event(), obs=y),
        "expansion over the rows",
    ),
    "`plate` with `subsample_size`": (under(lambda: numpyro.plate("p", 9, 3)), "subsample_size"),
    "`subsample`": entries,
    "`contrib.control_flow`": (normal(lambda: cond(True, identity, identity, 1.0)), "Python loop"),
    "`scale` on a prior": under(lambda: handlers.scale(scale=3.0)),
    "`scale` on data": (normal(around=lambda y, z: handlers.scale(scale=1 + z)), "`weights=`"),
    "`mask` on a prior": under(lambda: handlers.mask(mask=np.array([True, False]))),
    "`mask` that picks one of several distributions": two_distributions,
    "`mask` that leaves rows out": (
        normal(around=lambda y, z: handlers.mask(mask=z == 0)),
        r"30 rows \(rows 1, 3.*Drop those rows",
    ),
    "`get_mask`": normal(lambda: sample("mu", NORMAL) * (numpyro.get_mask() is None)),
    "`scope`": normal(hierarchy, outer=lambda: handlers.scope(prefix="part")),
    "`condition`": normal(hierarchy, outer=lambda: handlers.condition(data={"child": 0.7})),
    "`substitute`": normal(hierarchy, outer=lambda: handlers.substitute(data={"child": 0.7})),
    "`replay`": normal(hierarchy, outer=lambda: handlers.replay(trace=FIXED)),
    "`do`": normal(hierarchy, outer=lambda: handlers.do(data={"child": 0.7})),
    "`uncondition`": (normal(outer=handlers.uncondition), "random numbers"),
    "`lift`": normal(lambda: numpyro.param("mu", 0.0), outer=lambda: handlers.lift(prior=NORMAL)),
    "`block` on a statement with a value": normal(hidden_factor),
    "`block` on a variable": (hidden_variable, "outside the block"),
    "`seed`, `trace`, `infer_config`": normal(outer=bystanders),
    "`LocScaleReparam`": reparameterised(reparam.LocScaleReparam(), NORMAL),
    "`TransformReparam`": reparameterised(reparam.TransformReparam(), SHIFTED),
    "`ExplicitReparam`": reparameterised(reparam.ExplicitReparam(SHIFTED.transforms[0]), NORMAL),
    "`HaarReparam`": reparameterised(reparam.HaarReparam(), NORMAL.expand([4]).to_event()),
    "`DiscreteCosineReparam`": reparameterised(
        reparam.DiscreteCosineReparam(), NORMAL.expand([4]).to_event()
    ),
    "`ProjectedNormalReparam`": reparameterised(
        reparam.ProjectedNormalReparam(), dist.ProjectedNormal(np.ones(3))
    ),
    "`CircularReparam`": reparameterised(reparam.CircularReparam(), dist.VonMises(0.5, 20.0)),
    "`NeuTraReparam`": neutra,
    "an invalid fixed argument": (
        normal(lambda: sample("mu", dist.Normal(0, -1))),
        "invalid scale",
    ),
    "an invalid argument that depends on a parameter": (negative_scale, "`concentration` of the"),
    "an infinite bound": bounded(0, np.inf, 1.0),
    "a bound that is infinite for some entries": (
        bounded(0, np.array([5, np.inf]), np.ones(2)),
        "unlike entries separately",
    ),
}


def wrapped(case):
    return sp.model(lambda: case(sp.observed("y"), sp.covariate("z")))


def rows(outcome):
    return [name for name, listed in TABLE.items() if listed == outcome]


def test_every_row_has_a_case():
    assert TABLE.keys() == CASES.keys()


@pytest.mark.parametrize("name", rows("same"))
def test_the_posterior_is_numpyros(name):
    """With two rows, a prior that was taken for a factor would count twice, or not at all."""
    with jax.enable_x64(True):
        model = load(wrapped(CASES[name]), DATA)[0].model
        theta, members = (
            0.6 + np.sin(np.arange(model.parameters.size)) / 2,
            model.parameters.members,
        )
        pieces = zip(members, model.parameters.split(theta), strict=True)
        values = {m.name.replace(".", "/"): value.reshape(m.shape) for m, value in pieces}
        for y, z in ((1.5, 0.0), (-0.5, 1.0)):
            theirs = log_density(handlers.seed(CASES[name], 0), (y, z), {}, values)[0]
            ours = model.log_kernel(theta, np.array([y]), np.array([z])) + model.log_prior(theta)
            assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("name", rows("refused"))
def test_a_refusal_gives_the_remedy(name):
    case, remedy = CASES[name]
    with pytest.raises((sp.ModelError, sp.DataError), match=remedy):
        sp.fit(wrapped(case), DATA, sp.DLE(identity))


@pytest.mark.parametrize("name", rows("warned"))
def test_a_warning_names_the_argument(name):
    case, text = CASES[name]
    with pytest.warns(sp.FitWarning, match=text):
        sp.fit(wrapped(case), DATA, sp.DLE(identity))


@pytest.mark.parametrize("name", [*rows("absorbed"), "an infinite bound"])
def test_the_fit_is_that_of_a_flat_prior(name):
    assert_allclose(
        estimate(sp.fit(wrapped(CASES[name]), DATA, sp.DLE(identity))), DATA["y"].mean()
    )


def test_a_reparameterised_prior_moves_the_mode(rng):
    @sp.model
    def direction():
        with handlers.reparam(config={"mu": reparam.CircularReparam()}):
            mu = sample("mu", dist.VonMises(0.0, 200.0))
        sp.factor("f", jnp.cos(sp.observed("a", support=constraints.circular) - mu))

    a = rng.vonmises(1.0, 1.0, 40)
    mode = np.angle(200 + np.exp(1j * a).sum())
    assert_allclose(estimate(sp.fit(direction, a, sp.MLE())), mode, rtol=1e-5)


def test_a_column_read_from_outside_the_model_is_doubted():
    @sp.model
    def model():
        sp.factor("f", -((sp.observed("y") - sp.param("b") * (1 + DATA["z"])) ** 2) / 2)

    with pytest.warns(sp.FitWarning, match="as many as there are rows"):
        sp.log_density(model, DATA, {"b": 1.0})
