"""The coordinates that NUTS moves in."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import steinppl as sp
from steinppl.api.inputs import load
from steinppl.language.points import advance
from steinppl.likelihood.mode import Gaussian
from steinppl.likelihood.sampling import _Coordinates
from steinppl.runtime import in_float64
from tests.helpers import POSITIVE


@sp.model
def natural_normal():
    x = sp.observed("x")
    sp.factor("f", sp.param("shift") * x - sp.param("precision", support=POSITIVE) * x**2 / 2)


@in_float64
def test_a_ridge_stays_straight_near_a_bound(rng):
    model, centre = load(natural_normal, rng.normal(size=20))[0].model, np.array([[10.0, 1.0]])
    # The inverse information of 20 rows with a mean of 10, whose ridge is shift = 10 × precision.
    covariance = np.array([[[201.0, 20.0], [20.0, 2.0]]]) / 20
    guess = Gaussian(advance(model.parameters, centre), covariance)
    coordinates = _Coordinates.around(model, guess)
    steps = np.linspace(-2, 2, 9)[:, None] * [10.0, 1.0]
    positions = np.linalg.solve(coordinates.root, steps.T).T
    thetas, log_volumes = jax.jit(jax.vmap(coordinates.place))(positions)
    assert 0 < thetas[0, 1] < 0.01
    assert_allclose(thetas[:, 0], 10 * thetas[:, 1], atol=1e-9)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda u: coordinates.place(u)[0])))(positions)
    assert np.ptp(log_volumes - np.linalg.slogdet(jacobians)[1]) < 1e-9
