"""Product rules over counts, whose nodes may stand for several values each."""

import numpy as np
import pytest

import steinppl as sp
from tests.helpers import estimate, std_error


@sp.model
def geometrics():
    y = sp.observed("y", support=sp.constraints.nonnegative_integer)
    sp.factor("decay", sp.param("log_ratio", shape=2) @ y)


@pytest.mark.parametrize("mean", [0.8, 1.0, 1.2, 1.4, pytest.param(30, marks=pytest.mark.slow)])
def test_two_counts_get_their_exact_mle_however_long_their_tails(mean, rng):
    y = rng.geometric(1 / (1 + np.array([mean, 0.3])), (400, 2)) - 1
    fit, means = sp.fit(geometrics, {"y": y}, sp.MLE(), draws=4), y.mean(0)
    np.testing.assert_allclose(estimate(fit), np.log(means / (1 + means)), rtol=1e-5)
    np.testing.assert_allclose(std_error(fit), (400 * means * (1 + means)) ** -0.5, rtol=1e-4)


@pytest.mark.slow
def test_the_mle_is_exact_where_its_interval_reaches_counts_that_do_not_decay(rng):
    y = rng.geometric([0.2, 0.7], (8, 2)) - 1
    fit, means = sp.fit(geometrics, {"y": y}, sp.MLE(), draws=4), y.mean(0)
    np.testing.assert_allclose(estimate(fit), np.log(means / (1 + means)), rtol=1e-5)
