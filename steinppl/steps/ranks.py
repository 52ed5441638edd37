"""Polynomials of each row's rank in its orbit. Under the model that rank is uniform."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from steinppl.arrays import Matrix, Vector
from steinppl.precision import ROUNDING
from steinppl.solve.linalg import outer
from steinppl.steps.conditional import Conditional
from steinppl.steps.gaussian import expectation_weights

DEGREES = 4
"""They measure the centre, the spread, the skewness and the tails."""


class Ranks(NamedTuple):
    """The polynomials, each with mean zero, and their covariances within each row's orbit."""

    values: Float[np.ndarray, "degrees rows"]
    with_scores: Float[np.ndarray, "rows degrees entries"]
    with_each_other: Float[np.ndarray, "#rows degrees degrees"]


def ranks(piece: Conditional, angle: bool) -> Ranks:
    """An angle's rank starts from a point that the data chose. Its polynomials are trigonometric,
    since their span is the same from any start."""
    if piece.residuals is not None:
        variances = np.diag(1 / (2 * np.arange(1, DEGREES + 1) + 1))
        with_scores = (_gaussian_weights() @ piece.scores.mT).T
        return Ranks(_of_gaussian(piece.residuals), with_scores, variances[None])
    if piece.orbits.places is not None:
        return _of_censored(piece, piece.orbits.places)
    middle = 2 * np.cumsum(piece.probabilities, 1) - piece.probabilities - 1
    return _within_orbits(piece, _waves(np.pi * middle) if angle else _legendre(middle))


def indicators(piece: Conditional, levels: list[int]) -> Ranks:
    """What stands in for the polynomials where the members are categories, in no order."""
    return _within_orbits(piece, np.eye(piece.probabilities.shape[1])[levels, None])


def _within_orbits(piece: Conditional, values: Float[np.ndarray, "each #orbits members"]) -> Ranks:
    probabilities, (_, orbit, member) = piece.probabilities, piece.orbits.of_rows
    values = values - (values * probabilities).sum(-1, keepdims=True)
    weighted = (values * probabilities).swapaxes(0, 1)
    products = (weighted @ other.transpose(1, 2, 0) for other in (piece.scores, values))
    return Ranks(values[:, orbit, member], *(product[orbit] for product in products))


def _of_censored(piece: Conditional, places: Matrix) -> Ranks:
    """A rank would depend on how an orbit is cut, so the members' `places` stand in for it.

    Their polynomials are made orthogonal under the model, and averaged over each range. Only the
    rows can show how those averages covary, since an exact row does not show where its limit was.
    """
    found = [np.ones(places.shape)]
    for degree in range(1, DEGREES + 1):
        new = np.nan_to_num(places) * found[-1]
        for order, old in enumerate(found):
            new -= old * (2 * order + 1) * (piece.probabilities * new * old).sum(1, keepdims=True)
        variance = (2 * degree + 1) * (piece.probabilities * new**2).sum(1, keepdims=True)
        found.append(np.where(variance > ROUNDING, new / np.sqrt(variance), 0.0))
    values = piece.at_rows(np.array(found[1:]))
    return Ranks(values, *(outer(values.T, other.T) for other in (piece.own_scores, values)))


def _legendre(rank: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.polynomial.legendre.legvander(rank, DEGREES)[..., 1:], -1, 0)


def _waves(turn: np.ndarray) -> np.ndarray:
    return np.array([np.sin(turn), -np.cos(turn), -np.sin(2 * turn), np.cos(2 * turn)])


def _of_gaussian(residuals: Vector) -> Matrix:
    return _legendre(2 * special.ndtr(residuals) - 1)


@functools.cache
def _gaussian_weights() -> Matrix:
    return expectation_weights(_of_gaussian)
