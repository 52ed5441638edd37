"""What gaps or covariates leave undetermined is named, and never passes as a zero."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special

import steinppl as sp
from tests.helpers import estimate, regression, std_error

C, slow = sp.constraints, pytest.mark.slow
ITEMS = ["worry", "sleep", "fatigue", "guilt"]
STATES = np.array(list(itertools.product([0, 1], repeat=4)))


@sp.model
def pairs(support=C.boolean, prior=None):
    x = sp.observed("x", support=support, dims="item")
    i, j = np.triu_indices(len(x), 1)
    sp.factor("pairs", sp.param("link", shape=len(i), prior=prior) @ (x[i] * x[j]))
    sp.factor("items", sp.param("ease", dims="item") @ x - gammaln(x + 1).sum())


@sp.model
def gaussian():
    x = sp.observed("x", dims="item")
    error = x - sp.param("mean", dims="item")
    precision = sp.param("link", dims=("item", "item"), support=C.positive_definite)
    sp.factor("energy", -error @ precision @ error / 2)


@sp.model
def categories():
    x = sp.observed("x", support=sp.categorical(3), dims="item")
    levels, (i, j) = jnp.eye(3)[x, 1:], np.triu_indices(len(x), 1)
    link = sp.param("link", shape=(len(i), 2, 2))
    sp.factor("pairs", jnp.einsum("pab,pa,pb->", link, levels[i], levels[j]))
    sp.factor("items", (sp.param("ease", shape=(len(x), 2)) * levels).sum())


@sp.model
def chain(links):
    x = sp.observed("x", support=C.boolean, dims="item")
    sp.factor("pairs", (sp.param("link", shape=links) * x[1:] * x[:-1]).sum())
    sp.factor("items", sp.param("ease", dims="item") @ x)


def answers(rng, rows=600, link=1.2):
    log_mass = link * ((STATES[:, 1:] - 0.5) * (STATES[:, :-1] - 0.5)).sum(1)
    return STATES[rng.choice(16, rows, p=special.softmax(log_mass))]


def split_form(x, both=0):
    """The first two items are seen together only in `both` rows."""
    frame, half = pd.DataFrame(np.array(x, float), columns=ITEMS), len(x) // 2
    frame.iloc[both:half, 0] = frame.iloc[half:, 1] = np.nan
    return {"x": frame}


KINDS = {
    "binary": (pairs(), answers, r"'link\[0\]'"),
    "Gaussian": (
        gaussian,
        lambda rng: (50 + rng.normal(size=(400, 4)).cumsum(1)) * [1e-3, 1, 1, 1e3],
        r"'link\[worry, sleep\]'(, 'link\[sleep, worry\]')?",
    ),
    "counts": (
        pairs(C.integer_interval(0, 12)),
        lambda rng: rng.poisson(2, (400, 4)),
        r"'link\[0\]'",
    ),
    "categories": (
        categories,
        lambda rng: rng.integers(3, size=(600, 4)),
        r"('link\[0, ., .\]'(, )?){4}",
    ),
}


@pytest.mark.parametrize("engine", [sp.DLE(), sp.SparseDLE("link")], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    "kind", ["binary", *(pytest.param(k, marks=slow) for k in list(KINDS)[1:])]
)
def test_a_link_whose_items_never_meet_is_named(kind, engine, rng):
    model, draw, name = KINDS[kind]
    message = rf"cannot determine {name}: 'x\[worry\]' and 'x\[sleep\]' are never seen"
    with pytest.raises(sp.FitError, match=message):
        sp.fit(model, split_form(draw(rng)), engine, missing="impute")


@pytest.mark.filterwarnings("ignore:The gaps take away")
@pytest.mark.parametrize("links", [1, pytest.param(3, marks=slow)], ids=["shared", "by a detour"])
def test_a_link_that_the_model_determines_has_the_mle_of_what_is_seen(links, rng):
    data = split_form(answers(rng, 4000, link=3))
    x, products = data["x"].to_numpy(), STATES[:, 1:] * STATES[:, :-1]
    possible = ((x[:, None] == STATES) | np.isnan(x[:, None])).all(-1)

    def loss(theta):
        log_mass = (products * theta[:links]).sum(1) + STATES @ theta[links:]
        return -np.log(possible @ special.softmax(log_mass)).mean()

    exact = optimize.minimize(loss, np.zeros(links + 4), tol=1e-9).x
    result = sp.fit(chain(links), data, missing="impute")
    assert (abs(estimate(result) - exact) < 0.1 * std_error(result)).all()


@slow
def test_a_prior_lets_the_fit_go_on_and_its_zero_is_doubted(rng):
    model, data = pairs(prior=dist.Normal(0, 0.5)), split_form(answers(rng))
    with pytest.warns(sp.FitWarning, match="The gaps take away"):
        assert abs(estimate(sp.fit(model, data, missing="impute"))[0]) < 0.5  # The prior's sd.
    with pytest.warns(sp.FitWarning, match=r"about 'link\[0\]', .* unknown"):
        sp.fit(model, data, sp.SparseDLE("link"), missing="impute")


def test_a_zero_between_items_that_seldom_meet_is_doubted(rng):
    data = split_form(answers(rng), both=6)
    with pytest.warns(sp.FitWarning, match=r"about 'link\[0\]', .* unknown"):
        sp.fit(pairs, data, sp.SparseDLE("link"), missing="impute")


@pytest.mark.parametrize("fault", ["empty", "repeated"])
def test_a_zero_that_the_covariates_cannot_support_is_doubted(fault, rng):
    z = rng.normal(size=(100, 4))
    z[:, 3] = 0 if fault == "empty" else 2 * z[:, 0]
    with pytest.warns(sp.FitWarning, match=r"cannot determine 'beta\[[03]\]' beside"):
        sp.fit(regression, {"z": z, "y": z[:, 0] + rng.normal(size=100)}, sp.SparseDLE("beta"))
