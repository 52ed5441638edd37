"""A slice of the sweep of generated models, and checks of its own exact answers and verdicts."""

import itertools

import numpy as np
import pytest
from scipy import stats

from gallery.benchmarks import sweep
from gallery.generated.cases import SETS, Case, Design
from gallery.generated.exact import Chain, Link, Site, maximise
from gallery.generated.families import FAMILIES


def first_models(width, count):
    seeds = (seed for seed in itertools.count() if len(Design.of(seed).names) == width)
    return list(itertools.islice(seeds, count))


MODELS = first_models(1, 2) + first_models(2, 2)
"""Wider ones take seconds."""


@pytest.mark.parametrize("seed", [model * SETS + k for model in MODELS for k in range(2)])
def test_a_generated_case_is_right_or_fairly_refused(seed):
    outcome, detail = sweep.judge(*Case.of(seed))
    assert outcome in (sweep.RIGHT, sweep.FAIR), detail


HARD = {
    "a mean and a log sd at 1e-8": 150_079,
    "a location at 1e-7, on years, beside other units": 150_188,
    "score matching's spike, hidden by another column's units": 180_609,
    "a sparse fit that starts at a shape of zero": 180_186,
    "a shape that depends on a covariate, and starts at zero": 241_624,
    "a power whose sign is first guessed wrong": 316_987,
    "a power that is first guessed negative in only some rows": 720_323,
    "a dictionary that is learnt from 80 rows": 240_381,
    "counts whose link is zero on some rows": 150_467,
    "20,000 counts, few of which share a cell": 720_709,
    "censored counts whose range has two ends, by MLE": 630_095,
    "a censored count whose link is first guessed beyond a wall": 730_528,
}
LONG = 180_186, 730_528


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.study] * (HARD[k] in LONG)) for k in HARD]
)
def test_a_case_that_is_hard_to_start_or_to_check_is_right(name):
    outcome, detail = sweep.judge(*Case.of(HARD[name]))
    assert outcome == sweep.RIGHT, detail


def test_the_exact_answer_is_that_of_a_gaussian_in_closed_form(rng):
    x = rng.multivariate_normal([0.3, -0.2], [[1, 0.4], [0.4, 1]], 200)
    sites = [Site(FAMILIES["normal"], [0, 1]), Site(FAMILIES["normal"], [2, 3])]
    chain = Chain(sites, [Link(4, lambda m, x: x, lambda m, x: x)])
    found = maximise(chain, list(x.T), np.zeros(200), np.ones(200), np.array([0, 1, 0, 1, 0.0]))
    precision = np.linalg.inv(np.cov(x.T, ddof=0))
    linear, ((a, b), (_, c)) = precision @ x.mean(0), precision
    np.testing.assert_allclose(found.estimate, [linear[0], a, linear[1], c, -b], atol=1e-5)
    np.testing.assert_allclose(found.std_error[4], np.sqrt((a * c + b**2) / 200), rtol=1e-4)


def test_the_exact_answer_is_scipys_outside_an_exponential_family(rng):
    x = 1.5 * rng.weibull(2, 200)
    chain = Chain([Site(FAMILIES["weibull"], [0, 1])], [])
    found = maximise(chain, [x], np.zeros(200), np.ones(200), np.array([2, 1.5]))
    np.testing.assert_allclose(found.estimate, stats.weibull_min.fit(x, floc=0)[::2], rtol=1e-4)


@pytest.mark.parametrize(("shift", "stretch"), [(2, 1), (0, 3), (0, 1 / 3)])
def test_a_fit_that_differs_from_the_answer_is_called_wrong(shift, stretch):
    case, answer = Case.of(MODELS[0] * SETS)
    moved = answer.estimate + shift * answer.std_error
    other = answer._replace(estimate=moved, std_error=stretch * answer.std_error)
    assert sweep.judge(case, other)[0] == sweep.WRONG
