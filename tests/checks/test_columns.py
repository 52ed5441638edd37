"""A constant column, and a total among its items, are named by their own labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import steinppl as sp
from tests.helpers import POSITIVE, estimate, mean

ENGINES = [sp.DLE(), sp.SparseDLE("K"), sp.ScoreMatching(), sp.MLE(), sp.NUTS()]


@sp.model
def network():
    x = sp.observed("x", dims="item")
    precision = sp.param("K", shape=(len(x), len(x)), support=sp.constraints.positive_definite)
    error = x - sp.param("mu", shape=len(x))
    sp.factor("energy", -error @ precision @ error / 2)


@sp.model
def apart():
    x = sp.observed("x", dims="item")
    error = (x - sp.param("mu", dims="item")) / sp.param("sd", dims="item", support=POSITIVE)
    sp.factor("energy", -jnp.sum(error**2) / 2)


@pytest.fixture
def items(rng):
    return pd.DataFrame(rng.normal(size=(100, 2)), columns=["sleep", "mood"])


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: type(engine).__name__)
def test_a_total_is_named_by_every_engine(engine, items):
    items.insert(0, "total", items.sum(axis=1))
    with pytest.raises(sp.FitError, match=r"'x\[total\]' is an exact .* 'x\[sleep\]' and 'x\[mood"):
        sp.fit(network, {"x": items}, engine)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_total_is_named_in_any_units_and_in_single_precision(unit, items):
    items = (unit * (3 + items)).astype(np.float32)
    with pytest.raises(sp.FitError, match=r"'x\[total\]' is an exact"):
        sp.fit(network, {"x": items.assign(total=items.sum(axis=1))})


@pytest.mark.parametrize("places", [2, 3, 4])
def test_a_total_is_named_after_rounding(places, items):
    items = items.assign(average=items.mean(axis=1)).round(places)
    with pytest.raises(sp.FitError, match=r"'x\[average\]' is a linear function, but for rounding"):
        sp.fit(network, {"x": items})


def test_columns_that_agree_closely_but_by_more_than_rounding_are_fitted(items, rng):
    items = items.assign(mood=items["sleep"] + 0.01 * rng.normal(size=100)).round(3)
    fit = sp.fit(network, {"x": items})
    np.testing.assert_allclose(estimate(fit)[:4], np.linalg.inv(items.cov(ddof=0)).ravel(), 1e-2)


def test_a_column_that_is_constant_but_for_rounding_is_named(items):
    with pytest.raises(sp.FitError, match=r"'x\[pain\]' is constant"):
        sp.fit(network, {"x": items.assign(pain=items["mood"] + 0.1 - items["mood"])})


@pytest.mark.slow
def test_a_column_is_not_constant_because_the_complete_rows_tie(items):
    items = items.assign(sleep=items["sleep"].round()).pipe(
        lambda d: d.assign(mood=d.mood[d.sleep == 0])
    )
    fit = sp.fit(apart, {"x": items}, missing="impute")
    np.testing.assert_allclose(estimate(fit)[:2], items.mean(), atol=0.05)


def test_a_total_is_named_among_rows_with_gaps(items):
    items = items.assign(total=items.sum(axis=1))
    items.iloc[:20, 0] = np.nan
    with pytest.raises(sp.FitError, match=r"'x\[total\]' is an exact"):
        sp.fit(network, {"x": items}, missing="impute")


@pytest.mark.parametrize("value", [0.0, 0.1, 3e7])
@pytest.mark.parametrize("model", [network, apart], ids=["network", "own scales"])
def test_a_constant_column_is_named(model, value, items):
    with pytest.raises(sp.FitError, match=r"'x\[pain\]' is constant"):
        sp.fit(model, {"x": items.assign(pain=value)})


def test_a_model_that_cannot_narrow_around_a_total_is_fitted_and_doubted(items):
    items = items.assign(total=items.sum(axis=1))
    with pytest.warns(sp.FitWarning) as said:
        fit = sp.fit(mean, {"x": items}, sp.ScoreMatching(), draws=4)
    assert "[total]' is an exact" in str(said[0].message)
    np.testing.assert_allclose(estimate(fit), items.values.mean())


@pytest.mark.slow
def test_only_the_replicate_with_a_total_is_refused(rng):
    x = rng.normal(size=(2, 100, 3))
    x[1, :, 2] = x[1, :, :2].sum(1)
    fits = sp.fit_many(network, {"x": x}, sp.ScoreMatching())
    assert fits["converged"].values.tolist() == [True, False]
    assert "'x[2]' is an exact" in fits["verdict"].values[1]
