"""Multilevel estimates, against lme4 and against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess

import steinppl as sp
from gallery.benchmarks import sweep
from gallery.generated.grouped import FROM, is_grouped
from tests.latent import public
from tests.latent.models import entries, exact_for, gaussian, grouped


@sp.model
def logistic(terms, outcome):
    sp.factor(
        "logit", sp.observed(outcome, support=sp.constraints.boolean) * sp.linear("beta", terms)
    )


@pytest.mark.filterwarnings("ignore:The data of 'weight' end at an edge")  # Chicks hatch alike.
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "herds")) for k in public.CASES]
)
def test_public_data_get_lme4s_fit(name):
    *_, family, formula = public.CASES[name]
    outcome, terms = formula.split(" ~ ")
    models = {"gaussian": gaussian(terms, outcome), "binomial": logistic(terms, outcome)}
    model = models.get(family) or sp.models.com_poisson(formula, dispersion="0")
    fit, known = (
        sp.fit(model, public.rows_of(name), draws=4),
        json.loads(public.REFERENCE.read_text())[name],
    )
    errors, found = np.array(known["std_error"]), fit["fit"]["estimate"].to_series()
    np.testing.assert_array_less(np.abs(entries(fit, "beta") - known["beta"]) / errors, 0.02)
    np.testing.assert_allclose(entries(fit, "beta", "std_error"), errors, rtol=0.03)
    np.testing.assert_allclose(
        np.sort(found.filter(regex="_sd|sigma")), known["scales"], 0.01, 1e-6
    )
    np.testing.assert_allclose(found.filter(like="_corr")[1:2], known["correlations"], atol=0.01)


@pytest.mark.study
def test_slopes_get_the_mle_even_where_it_is_singular_and_in_calendar_years(rng):
    for sds in (0.0, 1.0), (0.5, 0.1), (5.0, 0.0), (1.0, 0.5):
        rows = grouped(rng, sds=sds)
        beta, scales, errors = exact_for(rows, slopes=True)
        fit = sp.fit(gaussian("x + (x | group)"), rows, draws=4)
        np.testing.assert_allclose((entries(fit, "beta") - beta) / errors, 0, atol=0.01)
        np.testing.assert_allclose(entries(fit, "beta_group_sd"), scales[:2], atol=0.01)
    years = sp.fit(gaussian("x + (x | group)"), rows | {"x": 2000 + 10 * rows["x"]})
    np.testing.assert_allclose(10 * entries(years, "beta_group_sd")[1], scales[1], rtol=0.01)
    slopes = [
        each["posterior"]["beta"].values[..., 1]
        for each in (years, sp.fit(gaussian("x + (x | group)"), rows))
    ]
    np.testing.assert_allclose(10 * slopes[0].std(), slopes[1].std(), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [s for s in range(FROM, FROM + 500, 15) if is_grouped(s)])
def test_a_generated_multilevel_case_is_right(seed):
    outcome, detail = sweep.judge(*sweep.case_of(seed))
    assert outcome in (sweep.RIGHT, sweep.FAIR), detail


@pytest.mark.slow
def test_rows_too_wide_to_enumerate_are_scaled_to_their_true_likelihood(rng):
    """Twenty items that all attract each other, whose normaliser is a sum over their total."""

    @sp.model
    def crowd():
        y = sp.observed("y", support=sp.constraints.boolean)
        sp.factor("items", y.sum() * sp.linear("beta", "1 + (1 | group)"))
        sp.factor("pairs", sp.param("link") * jnp.square(y.sum() - 10))

    totals, group, nodes = np.arange(21), np.arange(320) // 8, np.linspace(-6, 6, 401)

    def log_mass(lean, link):
        ways = np.log(special.comb(20, totals))
        return special.log_softmax(ways + lean[:, None] * totals + link * (totals - 10) ** 2, 1)

    def loss(theta):
        each = log_mass(theta[0] + theta[1] * nodes, theta[2])[:, seen].reshape(len(nodes), 40, 8)
        return -special.logsumexp(each.sum(2) - nodes[:, None] ** 2 / 2, 0).sum()

    seen = (log_mass(rng.normal(0, 0.2, 40)[group], 0.05) + rng.gumbel(size=(320, 21))).argmax(1)
    exact = optimize.minimize(loss, [0, 0.2, 0.05]).x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(exact, loss))))
    rows = {"y": rng.permuted(np.arange(20) < seen[:, None], axis=1), "group": group}
    fit = sp.fit(crowd, rows, draws=4)["fit"].sel(
        parameter=["beta[Intercept]", "beta_group_sd", "link"]
    )
    np.testing.assert_array_less(np.abs(fit["estimate"] - exact) / errors, 1)
    np.testing.assert_allclose(fit["std_error"], errors, rtol=0.25)
    with pytest.raises(sp.FitError, match=r"too many values each for sp.MLE"):
        sp.fit(crowd, rows, sp.MLE())
