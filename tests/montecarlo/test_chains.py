"""Rows that are too wide for a grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import steinppl as sp


@pytest.mark.slow
def test_chains_start_inside_bounds_that_differ_by_row(rng):
    @sp.model
    def capped():
        x = sp.observed("x", support=sp.constraints.interval(0, sp.covariate("cap")))
        sp.factor("tilt", -sp.param("rate") * jnp.sum(x))

    cap = np.tile([1.0, 5.0], 100)
    result = sp.fit(
        capped, {"x": cap[:, None] * rng.random((200, 4)), "cap": cap}, draws=2, chains=1
    )
    drawn = sp.posterior_predictive(capped, result)["posterior_predictive"]["x"].values[0, 0]
    rate = result["posterior"]["rate"].values[0, 0]
    ranks = np.expm1(-rate * drawn) / np.expm1(-rate * cap[:, None])
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
