"""Each term of an operator's variance, in a case where it is too large to overlook."""

import numpy as np
import pytest
import statsmodels.api as sm

import steinppl as sp
from tests.helpers import density, mean, std_error


def test_rows_that_refute_the_models_variance_are_corrected_for_leverage(rng):
    @sp.model
    def through_the_origin():
        sp.factor("error", -((sp.observed("y") - sp.param("slope") * sp.covariate("z")) ** 2) / 2)

    z = np.tile([1.0, -1.0, 0.1, -0.1], 4)
    y = 2 * z + 4 * rng.choice([-1, 1], 16)
    corrected, plain = (sm.OLS(y, z).fit(cov_type=kind).bse.item() for kind in ("HC2", "HC0"))
    assert corrected > 1.06 * plain
    with pytest.warns(sp.FitWarning, match="rejects the model outright"):
        result = sp.fit(through_the_origin, {"y": y, "z": z}, draws=1)
    assert std_error(result).item() == pytest.approx(corrected, rel=0.01)


def test_the_noise_of_nce_adds_its_share_to_the_variance(rng):
    # If the noise has the data's own density, the variance is the MLE's times 1 + 1/ratio.
    result = sp.fit(mean(), {"x": rng.normal(size=4000)}, sp.NCE(noise_ratio=1), draws=1)
    assert std_error(result).item() == pytest.approx(np.sqrt(2 / 4000), rel=3 / np.sqrt(4000))


def assert_has_the_mean_of_its_law(fits):
    df = fits["gof_df"].sum().item()
    assert fits["gof_statistic"].sum() == pytest.approx(df, abs=3 * np.sqrt(2 * df))


def test_the_test_of_fit_allows_for_the_estimate(rng):
    model = density(lambda x, theta: theta[0] * x - theta[1] * x**2, shape=2)
    assert_has_the_mean_of_its_law(sp.fit_many(model, rng.normal(size=(60, 200))))


def test_the_test_of_fit_allows_for_few_rows_for_each_feature(rng):
    model = density(lambda x, theta: theta * x.sum(), sp.constraints.boolean)
    assert_has_the_mean_of_its_law(sp.fit_many(model, rng.random((60, 60, 7)) < 0.5))
