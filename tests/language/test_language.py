import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import steinppl as sp
from steinppl import constraints
from tests.helpers import POSITIVE, density, estimate, identity, mean, regression

X = np.linspace(0.1, 2, 30)


def test_a_model_prints_what_it_declares():
    assert [line.split()[:2] for line in repr(regression).splitlines()] == [
        ["Model", "regression"],
        ["name", "role"],
        ["z", "covariate"],
        ["y", "observed"],
        ["beta", "parameter"],
        ["sigma", "parameter"],
        ["variance", "deterministic"],
        ["normal", "factor"],
    ]
    assert "Normal" in repr(mean(dist.Normal()))


def test_numpyro_statements_mean_the_same(rng):
    @sp.model
    def model():
        x, mu = sp.observed("x"), numpyro.sample("mu", dist.Normal(0, 0.1))
        numpyro.deterministic("twice", 2 * mu)
        numpyro.sample("x", dist.Normal(mu, 2**0.5), obs=x)
        numpyro.factor("rest", -((x - mu) ** 2) / 4)

    x, engine = rng.normal(size=100), sp.DLE(identity)
    expected = estimate(sp.fit(mean(dist.Normal(0, 0.1)), x, engine))[0]
    assert_allclose(estimate(sp.fit(model, x, engine)), [expected, 2 * expected], rtol=1e-7)


def test_the_density_is_the_sum_of_the_factors():
    @sp.model
    def model(power):
        z, x = sp.covariate("z"), sp.observed("x", support=POSITIVE)
        group = sp.covariate("group")
        sp.factor("gamma", dist.Gamma(power, sp.param("rate", shape=2)[group]).log_prob(x))
        sp.factor("constant", z)

    data = {"x": X, "z": np.ones((30, 2)), "group": np.arange(30) % 2}
    expected = stats.gamma.logpdf(X, 3, scale=1 / (1 + data["group"])) + 2
    assert_allclose(sp.log_density(model(3), data, {"rate": [1, 2]}), expected)


def test_a_matrix_parameter_keeps_its_constraint(rng):
    @sp.model
    def model():
        x = sp.observed("x", dims="axis")
        kind = constraints.positive_definite
        sp.factor("f", -x @ sp.param("K", shape=(2, 2), support=kind, dims=["axis"] * 2) @ x / 2)

    x = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 60)
    result = sp.fit(model, x, sp.DLE(sp.features.sufficient()), coords={"axis": ["u", "v"]})
    assert_allclose(estimate(result), np.linalg.inv(x.T @ x / 60).ravel(), rtol=1e-7)
    assert result["fit"]["parameter"].values[1] == "K[u, v]"
    assert (np.linalg.eigvalsh(result["posterior"]["K"].values) > 0).all()


def moving_support():
    x = sp.observed("x", support=constraints.less_than(sp.param("top")))
    sp.factor("f", x)


def branching():
    x, theta = sp.observed("x"), sp.param("theta")
    sp.factor("f", theta * x if x > 0 else -x)


def row_deterministic():
    sp.factor("f", sp.deterministic("d", sp.observed("x") * sp.param("theta")))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: (sp.observed("x"), sp.param("t")), "no factor"),
        (lambda: sp.factor("f", sp.param("t")), "no observed variable"),
        (lambda: sp.factor("f", sp.observed("x")), "no parameter"),
        (lambda: sp.factor("t", sp.observed("x") * sp.param("t")), "'t' is used twice"),
        (lambda: sp.factor("f", np.log(sp.observed("x")) * sp.param("t")), "Use jax.numpy"),
        (
            lambda: sp.factor("f", sp.observed("x") * sp.param("t", support=POSITIVE, init=-1)),
            "init",
        ),
        (
            lambda: sp.factor("f", sp.observed("x") * sp.param("t", prior=dist.Poisson(1))),
            "discrete",
        ),
        (lambda degree: None, "bind its arguments"),
        (moving_support, "depends on the parameter 'top'"),
        (branching, r"if x > 0.*jnp\.where"),
        (row_deterministic, "'d' depends on the variable 'x'"),
    ],
)
def test_a_faulty_model_is_explained(function, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.fit(sp.model(function), {"x": X})


def test_a_statement_needs_a_model():
    with pytest.raises(sp.ModelError, match="outside a model"):
        sp.param("theta")
    with pytest.raises(sp.ModelError, match=r"@sp\.model"):
        sp.fit(branching, X)


def test_a_nan_factor_is_named_though_its_slope_is_finite():
    model = density(lambda x, theta: 4 * jnp.log(x) - theta * x)
    with pytest.raises(sp.ModelError, match=r"'f' is NaN in 1 row \(row 30"):
        sp.fit(model, np.r_[X, -3.0], sp.DLE(identity))
