"""A design from outside the package, as "Adding a design" in docs/architecture.md writes it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import steinppl as sp
from steinppl.api.fitting import fit_problem
from steinppl.api.inputs import load
from steinppl.api.profile import profile_problem
from steinppl.runtime import in_float64
from tests.helpers import estimate, mean, std_error

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
PAIRS = 400


@pytest.fixture(scope="module")
def paired():
    """Takes data to a problem in matched pairs, with the class that the manual shows."""
    names = {}
    exec(re.search(r"## Adding a design.*?```python\n(.*?)```", PAGE, re.S)[1], names)

    @in_float64
    def read(x):
        problem, source = load(mean(), {"x": x})
        return problem.with_design(names["MatchedPairs"]()), source

    return read


def twins(rng, correlation=0.9):
    """Standard Gaussians, of which each even row has this correlation with the next."""
    shared = np.repeat(rng.normal(size=PAIRS), 2)
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=2 * PAIRS)


@pytest.mark.parametrize("engine", [sp.DLE(), sp.ScoreMatching(), sp.MLE()], ids=repr)
def test_it_gets_a_fit_and_a_profile_that_are_the_paired_t_interval(paired, rng, engine):
    x = twins(rng)
    interval = stats.ttest_1samp(x.reshape(-1, 2).mean(1), 0).confidence_interval()
    result, half = fit_problem(*paired(x), engine), (interval.high - interval.low) / 2
    assert estimate(result).item() == pytest.approx(x.mean(), abs=0.01 * half)
    assert 1.96 * std_error(result).item() == pytest.approx(half, rel=0.005)
    assert result["fit"]["n_pairs"] == PAIRS
    if not isinstance(engine, sp.ScoreMatching):
        profile = profile_problem(paired(x)[0], engine, 0.95)
        ends = profile["lower"].item(), profile["upper"].item()
        assert ends == pytest.approx(tuple(interval), abs=0.01 * half)


@pytest.mark.slow
def test_it_gets_a_test_of_fit_that_allows_for_the_pairs(paired, rng):
    def scaled_statistic(result):
        return (result["fit"]["gof_statistic"] / result["fit"]["gof_df"]).item()

    sets = [twins(rng) for _ in range(60)]
    allowed = [scaled_statistic(fit_problem(*paired(x), sp.DLE())) for x in sets]
    ignored = [scaled_statistic(sp.fit(mean(), {"x": x}, draws=1)) for x in sets]
    # χ²/df has a mean of one. With three degrees of freedom, that of 60 has an error of 0.105.
    assert np.mean(allowed) == pytest.approx(1, abs=0.32)
    assert np.mean(ignored) > 1.3 * np.mean(allowed)
    assert fit_problem(*paired(1.2 * sets[0]), sp.DLE())["fit"]["gof_pvalue"] < 1e-3
