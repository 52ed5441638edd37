"""Draws by rejection follow the density, or are refused."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import steinppl as sp
from steinppl.api.inputs import load
from steinppl.montecarlo.rejection import draw_by_rejection
from steinppl.runtime import in_float64
from tests.helpers import POSITIVE, density

DRAWS = 50_000


@in_float64
def draw(model, near, rng):
    problem = load(model, near)[0]
    return draw_by_rejection(problem.model, np.ones(1), np.zeros(0), DRAWS, rng, problem.free)


def test_draws_follow_skewed_margins_from_a_poor_start(rng):
    shapes = np.array([2.0, 5.0, 20.0])
    model = density(lambda x, rate: (shapes - 1) @ jnp.log(x) - rate * x.sum(), POSITIVE)
    x = draw(model, 1.5 * rng.gamma(shapes, size=(20, 3)), rng)
    assert x.shape == (DRAWS, 3)
    for values, shape in zip([*x.T, x.sum(1)], [*shapes, shapes.sum()], strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-4


def test_a_mode_that_the_data_do_not_show_gets_its_share(rng):
    model = density(lambda x, t: jnp.logaddexp(-t * x @ x / 2, -(x - 5) @ (x - 5) / 2))
    x = draw(model, rng.normal(size=(100, 2)), rng)
    assert abs((x.mean(1) > 2.5).mean() - 0.5) < 4 * 0.5 / DRAWS**0.5


def test_a_density_that_does_not_decay_is_refused(rng):
    model = density(lambda x, t: jnp.logaddexp(-t * x @ x / 2, -8))
    assert draw(model, rng.normal(size=(100, 2)), rng) is None


def test_counts_and_too_few_rows_are_left_to_chains(rng):
    counts = density(lambda x, t: -t * x.sum(), sp.constraints.nonnegative_integer)
    assert draw(counts, rng.poisson(1.0, (100, 2)), rng) is None
    assert draw(density(lambda x, t: -t * x @ x), rng.normal(size=(3, 4)), rng) is None
