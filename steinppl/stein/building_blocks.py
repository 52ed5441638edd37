"""The building blocks of the default features.

A field h has a value hₖ(x) for each coordinate k that a row can move along. Every field of the
dictionary is a *basis* times some *weights*. A basis is a vector, and says which fields there are:
one for each parameter, say. A weight is a number that varies smoothly with the row.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from steinppl.arrays import ByCoordinate, Covariates, Matrices, Observed, Scalar, Values, Vectors
from steinppl.language.description import Description
from steinppl.language.structure import Structure
from steinppl.precision import ROUNDING
from steinppl.stein.matching import BLUR, density_and_gradient
from steinppl.stein.operator import Axis
from steinppl.supports.base import Placement

_SATURATED = 1e8
"""Where `_squash` is ±1 to within rounding. Clipping there keeps the square from overflowing."""


class Standardisation(NamedTuple):
    """What the blocks take from the data and from a pilot estimate, to be free of units."""

    theta: Vectors
    directions: Matrices
    """Combinations of the parameters whose statistics are uncorrelated and of one size."""
    mean_statistics: Vectors
    """The mean of ∇θ log p̄ along those directions."""
    log_density: Vectors
    """The mean and sd of log p̄."""
    drift: Vectors
    """The root mean square of each coordinate's drift."""
    spread: Matrices
    """The inverse of the drifts' mean outer product. For a Gaussian it is the covariance."""
    placement: Placement
    covariates: tuple[Vectors, Vectors]
    """The mean and sd of each covariate."""


@dataclass(frozen=True)
class RowMove:
    """One row, about to move along one coordinate k."""

    model: Description
    scales: Standardisation
    axis: Axis
    x: Observed
    z: Covariates

    @functools.cached_property
    def size(self) -> Scalar:
        """The step that moves coordinate k by one standard deviation."""
        return self.axis.unit @ self.axis.space.step_size(self.scales.placement)

    @functools.cached_property
    def values(self) -> Values:
        """log p̄, and then the statistics t = ∇θ log p̄, at the pilot estimate."""
        return density_and_gradient(self.model, self.scales.theta, self.z)(self.x)

    @functools.cached_property
    def slopes(self) -> Values:
        """The slopes of `values` along k. They are averaged across a kink, to stay continuous."""
        return self.slopes_along(self.axis, self.size)

    def slopes_along(self, axis: Axis, size: Scalar) -> Values:
        """The same along any axis, on which a step of that `size` is a standard deviation."""
        function = density_and_gradient(self.model, self.scales.theta, self.z)
        return axis.slope(function, self.x, BLUR * size if self.model.structure.rough else None)

    @functools.cached_property
    def positions(self) -> tuple[ByCoordinate, ByCoordinate]:
        """Every coordinate standardised: squashed into (−1, 1), and as it is."""
        return self.axis.space.position(self.x, self.scales.placement)

    @functools.cached_property
    def covariates(self) -> Values:
        return (self.z - self.scales.covariates[0]) / self.scales.covariates[1]


def _squash(value: Values) -> Values:
    """u / √(4 + u²): close to u/2 within two standard deviations, and never beyond ±1."""
    value = jnp.clip(value, -_SATURATED, _SATURATED)
    return value / jnp.sqrt(4 + value**2)


@dataclass(frozen=True)
class Weight:
    """The Chebyshev polynomial, of some `degree`, of a function of the move."""

    function: Callable[[RowMove], Scalar]
    degree: int = 1

    def __call__(self, move: RowMove) -> Scalar:
        value = self.function(move)
        previous, current = jnp.ones(()), value
        for _ in range(self.degree - 1):
            previous, current = current, 2 * value * current - previous
        return current

    def __str__(self) -> str:
        return self.function.__name__ + f"({self.degree})" * (self.degree > 1)


def standardised(move: RowMove) -> Scalar:
    """s = (xₖ − centre) / scale. With a constant, it gives the exact score of a Gaussian."""
    return move.axis.unit @ move.positions[1]


def position(move: RowMove) -> Scalar:
    """q, the squashed s. Polynomials in it approximate any smooth field, and stay bounded."""
    return move.axis.unit @ move.positions[0]


def mobility(move: RowMove) -> Scalar:
    """The support's other classical weight, such as 1/x on a half-line or y for a count."""
    return move.axis.unit @ move.axis.space.mobility(move.x, move.scales.placement)


def drift(move: RowMove) -> Scalar:
    """r, the squashed slope of log p̄ along k. In a regression it is a standardised residual."""
    axis, slope = move.axis, move.slopes[0]
    slope = slope if axis.discrete else slope + axis.unit @ axis.space.divergence(move.x)
    return _squash(slope / (axis.unit @ move.scales.drift))


def remoteness(move: RowMove) -> Scalar:
    """How far out the row is, by its squashed log p̄.

    Rows with different covariates have different normalisers, so there it is the `drift`.
    """
    if move.model.structure.covariates:
        return drift(move)
    mean, sd = move.scales.log_density
    return _squash((move.values[0] - mean) / sd)


def damping(move: RowMove) -> Scalar:
    """1 − r². T h is mostly h times the drift, so this keeps it bounded, and fit to test with."""
    return 1 - drift(move) ** 2


def inverse_drift(move: RowMove) -> Scalar:
    """r √(1 − r²), which falls like 1/drift in the tails. There T(t / drift) is about t itself."""
    return drift(move) * jnp.sqrt(damping(move) + ROUNDING)


@dataclass(frozen=True)
class Basis:
    """A vector of fields. `size` takes the numbers of parameters, coordinates and covariates."""

    values: Callable[[RowMove], Values]
    size: Callable[[int, int, int], int]

    def count(self, structure: Structure) -> int:
        covariates = sum(variable.size for variable in structure.covariates)
        return self.size(structure.parameters.free, len(structure.discrete), covariates)

    def __str__(self) -> str:
        return self.values.__name__


def _basis(size: Callable[[int, int, int], int]) -> Callable[[Callable[[RowMove], Values]], Basis]:
    return lambda values: Basis(values, size)


@_basis(lambda p, d, c: p)
def statistic_slopes(move: RowMove) -> Values:
    """∂t/∂xₖ, for each statistic t. Alone, these give score matching."""
    return move.size**2 * (move.slopes[1:] @ move.scales.directions)


@_basis(lambda p, d, c: p)
def spread_slopes(move: RowMove) -> Values:
    """Σⱼ Mₖⱼ ∂t/∂xⱼ, for the `spread` M. For a Gaussian it is the ideal field."""
    axis, scales = move.axis, move.scales
    if axis.discrete:
        return jnp.zeros(scales.directions.shape[1])
    rates = scales.spread @ axis.unit
    fastest = jnp.abs(rates / axis.space.step_size(scales.placement)).max()
    slopes = move.slopes_along(replace(axis, unit=rates), 1 / jnp.where(fastest > 0, fastest, 1))
    return slopes[1:] @ scales.directions


@_basis(lambda p, d, c: p * (d == 1 and c == 0))
def statistics(move: RowMove) -> Values:
    """t less its mean. On a line, the ideal field solves h′ + h × drift = −(t − E t)."""
    return move.size * (move.values[1:] @ move.scales.directions - move.scales.mean_statistics)


@_basis(lambda p, d, c: d)
def each_coordinate(move: RowMove) -> Values:
    """A field along each coordinate alone, for the shape of that coordinate's distribution."""
    return jnp.asarray(move.axis.unit)


@_basis(lambda p, d, c: d * (d - 1))
def pairs(move: RowMove) -> Values:
    """sⱼ along k, for each j ≠ k: linear dependence between coordinates."""
    return _others(move, move.positions[1])


@_basis(lambda p, d, c: d * (d - 1))
def squashed_pairs(move: RowMove) -> Values:
    """qⱼ along k, for each j ≠ k. For an angle q is like a sine, and s like a cosine."""
    return _others(move, move.positions[0])


def _others(move: RowMove, values: ByCoordinate) -> Values:
    first, second = np.nonzero(1 - np.eye(len(values)))
    return move.axis.unit[first] * values[second]


@_basis(lambda p, d, c: d * c)
def covariates(move: RowMove) -> Values:
    """Each standardised covariate along each coordinate: residual times covariate."""
    return jnp.outer(move.axis.unit, move.covariates).ravel()
