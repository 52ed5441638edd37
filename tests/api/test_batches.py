"""Default replicates that are fitted together get what each would get alone."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import steinppl as sp
from gallery.benchmarks import families, workloads
from steinppl.operators.default import DefaultFeatures
from tests.helpers import regression


def covariates(rng):
    return np.concatenate([np.ones((12, 40, 1)), rng.normal(size=(12, 40, 2))], -1)


def counts(rng):
    """Means from a half to hundreds, tied rows, a row that alone has a covariate, and a misfit."""
    z = covariates(rng)
    z[1], z[2, 1:, 2] = z[1].round(), 0
    y = rng.poisson(np.geomspace(0.5, 300, 12)[:, None] * np.exp(0.3 * z[..., 1]))
    y[5] *= 4
    return workloads.poisson_regression, {"y": y, "z": z}


def odds(rng):
    """Two of them are separated."""
    z = covariates(rng)
    noise = rng.logistic(size=(12, 40)) * (np.arange(12) % 6 > 0)[:, None]
    return families.logistic_regression, {"x": z[..., 1] > noise, "z": z}


def lines(rng):
    z = covariates(rng)
    y = (z[..., 1] + rng.normal(size=(12, 40))) * np.geomspace(0.1, 10, 12)[:, None]
    return regression, {"y": y, "z": z}


def gammas(rng):
    return families.gamma, {"x": rng.gamma(np.geomspace(0.5, 20, 12)[:, None], size=(12, 40))}


def alone(model, data):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            return sp.fit(model, data, draws=1)["fit"], " ".join(str(w.message) for w in said)
        except sp.FitError as error:
            return None, str(error)


@pytest.mark.parametrize(
    "case", [counts, odds, *(pytest.param(k, marks=pytest.mark.slow) for k in (lines, gammas))]
)
def test_each_replicate_has_its_own_fit_and_verdict(case, rng, monkeypatch):
    (model, data), solve, together = case(rng), DefaultFeatures.solve, []

    def counted(self, problem):
        fit = solve(self, problem)
        together.append(len(problem.table.count))
        return fit

    monkeypatch.setattr(DefaultFeatures, "solve", counted)
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        fits = sp.fit_many(model, data)
    assert max(together) > 1
    for k in range(12):
        fit, said = alone(model, {name: values[k] for name, values in data.items()})
        own = fits.isel(replicate=k)
        assert (own["verdict"].item(), own["converged"].item()) == (said, fit is not None)
        if fit is not None:
            assert_allclose((own["estimate"] - fit["estimate"]) / fit["std_error"], 0, atol=1e-4)
            for name in ("std_error", "gof_statistic", "gof_df", "log_ratio"):
                assert_allclose(own[name], fit[name], rtol=1e-3, atol=1e-6)
