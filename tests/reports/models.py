"""Models that the tests of reports share, and exact answers for them."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

import steinppl as sp

FREIGHT = pd.DataFrame(
    {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
)
"""Ampoules broken in air freight (Kutner, Nachtsheim and Neter, 2003)."""


@sp.model
def gaussian(formula):
    error = sp.observed("y") - sp.linear("beta", formula)
    sp.factor("normal", -((error / sp.param("sigma", support=sp.constraints.positive)) ** 2) / 2)


@sp.model
def logistic(outcome, formula):
    y = sp.observed(outcome, support=sp.constraints.boolean)
    sp.factor("logit", y * sp.linear("beta", formula))


@sp.model
def ising(items):
    x = sp.observed("x", support=sp.constraints.boolean, dims="item")
    first, second = np.triu_indices(items, 1)
    sp.factor("own", sp.param("level", shape=items, dims="item") @ x)
    sp.factor("pairs", sp.param("link", shape=len(first), dims="pair") @ (x[first] * x[second]))


def pair_coords(items):
    names = list("abcdefghijklmnopqrst"[:items])
    return {"item": names, "pair": [f"{a}–{b}" for a, b in itertools.combinations(names, 2)]}


def ising_states(items, theta):
    """Every state, and its probability."""
    states, (i, j) = np.array(list(np.ndindex(*[2] * items))), np.triu_indices(items, 1)
    return states, special.softmax(np.c_[states, states[:, i] * states[:, j]] @ theta)


def ising_rows(rng, items, theta, rows):
    states, p = ising_states(items, theta)
    return states[rng.choice(len(p), rows, p=p)]


def delta_method(function, result):
    """A function of the flat parameters at their estimate, and its error by central differences."""
    theta, covariance = (result["fit"][name].values for name in ("estimate", "covariance"))
    steps = np.diag(1e-4 * np.sqrt(np.diag(covariance)))
    slopes = np.array([(function(theta + s) - function(theta - s)) / (2 * s.sum()) for s in steps])
    return function(theta), np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))


def assert_agrees(found, exact, within=1e-3, errors=1e-3):
    """The estimates are `within` so many exact errors, and the errors within a share of those."""
    value, error = np.broadcast_arrays(*exact, found["estimate"])[:2]
    np.testing.assert_array_less(np.abs(found["estimate"].values - value), within * error)
    np.testing.assert_allclose(found["std_error"], error, errors)
