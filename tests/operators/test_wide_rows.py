"""The default fit, and its test, on rows that have more coordinates than an orbit can fill."""

import itertools

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import steinppl as sp
from gallery.benchmarks.wide_cases import gaussian_case, gaussian_chain
from steinppl.api.inputs import load
from steinppl.operators.departures import Unused, named_features, ordered_triangles
from steinppl.runtime import in_float64
from steinppl.steps.placing import Layout


def chain(x):
    return load(gaussian_chain(True), x, per_row=False)[0]


def test_correlated_coordinates_that_share_parameters_reach_the_mle():
    """Score matching has about 0.7 of the efficiency here, and so is 0.65 s.e. off on average."""
    case = gaussian_case(12, shared=True)
    data = case.data(6, 200, seed=0)
    best, errors = case.mle(data)
    fits = sp.fit_many(case.model, data)
    assert np.abs((fits["estimate"].values - best) / errors).max() < 0.5


@sp.model
def three_degrees_each():
    x = sp.observed("x")
    sp.factor("tails", -2 * jnp.log1p((x - sp.param("centre", shape=x.shape)) ** 2 / 3))


def test_heavy_tails_along_the_axes_do_not_misplace_the_steps(rng):
    """Student's t on ν degrees of freedom has the information (ν + 1) / (ν + 3) for its centre."""
    fits = sp.fit_many(three_degrees_each, {"x": rng.standard_t(3, (8, 100, 5))})
    assert_allclose(fits["std_error"], np.sqrt(6 / 4 / 100), rtol=0.1)


@in_float64
def test_a_row_is_left_out_of_the_regression_that_places_its_orbit():
    x = np.random.default_rng(0).normal(size=(400, 6)).cumsum(1)
    layout = Layout.of(chain(x))
    rows, centres = layout.data.x, layout.each_coordinate(left_out=True)[0].centre[:, 0]
    centred = rows - rows.mean(0)
    for row in np.argsort(-np.abs(centred).sum(1))[:5]:
        others = np.delete(centred, row, 0)
        slopes = np.linalg.lstsq(others[:, 1:], others[:, 0], rcond=None)[0]
        # A slight ridge remains. Left in, these rows would move their centres by up to 0.05.
        assert_allclose(centres[row], rows[:, 0].mean() + centred[row, 1:] @ slopes, atol=0.005)


@in_float64
def test_the_triangles_among_the_tested_pairs_are_counted():
    for rows in 60, 400:
        named = named_features(chain(np.random.default_rng(0).normal(size=(rows, 6))), Unused())
        tested = [
            all(
                f"dependence of x[{a}] and x[{b}]" in named for a, b in itertools.combinations(t, 2)
            )
            for t in itertools.combinations(range(6), 3)
        ]
        assert ordered_triangles(named) == 6 * sum(tested) > 0
