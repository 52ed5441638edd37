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


def ranks(piece: Conditional, angle: bool, by_louis: bool = False) -> Ranks:
    """An angle's rank starts from a point that the data chose. Its polynomials are trigonometric,
    since their span is the same from any start."""
    if piece.residuals is not None:
        variances = np.diag(1 / (2 * np.arange(1, DEGREES + 1) + 1))
        with_scores = (_gaussian_weights() / piece.left @ piece.scores.mT).T
        return Ranks(_of_gaussian(piece.residuals), with_scores, variances[None])
    if piece.orbits.places is not None:
        return _of_censored(piece, piece.orbits.places, by_louis)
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


def _of_censored(piece: Conditional, places: Matrix, by_louis: bool) -> Ranks:
    """A rank would depend on how an orbit is cut, so the members' `places` stand in for it.

    Their polynomials are made orthogonal under the model, and averaged over each range. An exact
    row does not show where its limit was, so the model cannot say how those averages covary. That
    is estimated by each row's own products, or else `by_louis`, as Cov − Cov(· | seen).
    """
    found, places, chances = [np.ones(places.shape)], np.nan_to_num(places), piece.probabilities
    for degree in range(1, DEGREES + 1):
        new = places * found[-1]
        for order, old in list(enumerate(found))[-2:]:  # It is orthogonal to the others already.
            new -= old * ((2 * order + 1) * np.einsum("ok,ok,ok->o", chances, new, old))[:, None]
        variance = (2 * degree + 1) * np.einsum("ok,ok,ok->o", chances, new, new)
        found.append(new * np.where(variance > ROUNDING, variance, np.inf)[:, None] ** -0.5)
    polynomials, orbit = np.array(found[1:]), piece.orbits.orbit
    values = piece.at_rows(polynomials)

    def products(other: np.ndarray) -> np.ndarray:
        own = outer(values.T, piece.at_rows(other).T)
        if not by_louis:
            return own
        whole = (polynomials * chances).swapaxes(0, 1) @ other.transpose(1, 2, 0)
        seen = np.array([piece.at_rows(each * other) for each in polynomials])
        return own + whole[orbit] - seen.transpose(2, 0, 1)

    return Ranks(values, products(piece.scores), products(polynomials))


def _legendre(rank: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.polynomial.legendre.legvander(rank, DEGREES)[..., 1:], -1, 0)


def _waves(turn: np.ndarray) -> np.ndarray:
    return np.array([np.sin(turn), -np.cos(turn), -np.sin(2 * turn), np.cos(2 * turn)])


def _of_gaussian(residuals: Vector) -> Matrix:
    return _legendre(2 * special.ndtr(residuals) - 1)


@functools.cache
def _gaussian_weights() -> Matrix:
    return expectation_weights(_of_gaussian)
