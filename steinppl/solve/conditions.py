"""The moment conditions E[ψ] = 0, as sums over blocks of rows. ψ is the paper's T f."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import (
    ByRow,
    Matrices,
    RowValues,
    Same,
    Scalar,
    Scalars,
    Theta,
    Values,
    Vectors,
    in_kernel,
)
from steinppl.data.blocks import Rows, kernel
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.runtime import namespace
from steinppl.solve.linalg import apply, is_definite, mahalanobis, spectrum

_WELL_CONDITIONED = 1e-7
"""Features whose correlation matrix has no eigenvalue below this keep nine digits when squared."""
_DEPENDENT = 1e-14
"""A combination of features with less variance than this, once recombined, is only rounding."""
_LEAST_EIGENVALUE = _WELL_CONDITIONED / 10
"""A floor for the first recombination, so that it magnifies rounding by at most 10⁴."""


class Linearised(NamedTuple):
    """A block's features at one point, with their derivative J along a step as two products."""

    values: RowValues
    contract: Callable[[Values], RowValues]
    """δ ↦ δᵀJ for each row."""
    total: Callable[[RowValues], Float[jax.Array, "size free"]]
    """Weights ↦ the weighted sum of J over the rows."""

    @classmethod
    def constant(cls, values: RowValues) -> "Linearised":
        return cls(values, lambda delta: values[:0], lambda weights: values[:, :0])


class FeatureBlock(Protocol):
    """The Stein features of some rows, stored so that they are cheap to read at any parameters."""

    @property
    def weights(self) -> RowValues: ...

    def at(self, model: Description, theta: Theta) -> RowValues: ...

    def linearised(self, model: Description, point: Point) -> Linearised: ...

    def combine(self, basis: Float[jax.Array, "size other"]) -> "FeatureBlock": ...


class Affine(NamedTuple):
    """A block in which ψ = offset + θ @ slope."""

    offset: RowValues
    slope: RowValues
    weights: RowValues

    def at(self, model: Description, theta: Theta) -> RowValues:
        return self.offset + (theta[:, None, None] * self.slope).sum(0)

    def linearised(self, model: Description, point: Point) -> Linearised:
        return Linearised(
            self.at(model, point.theta),
            lambda delta: point.tangent.T @ (self.slope * delta[:, None]).sum(1),
            lambda weights: (self.slope @ weights).T @ point.tangent,
        )

    def combine(self, basis: Float[jax.Array, "size other"]) -> "Affine":
        return Affine(basis.T @ self.offset, basis.T @ self.slope, self.weights)


class Sums(NamedTuple):
    """nℓ = Σ log(1 + δᵀψ) and its derivatives. At δ = 0, three of them are Σψ, Σψψᵀ and ΣJ."""

    value: Scalars
    gradient: Vectors
    """The gradient in δ."""
    variance: Matrices
    """−H_δδ."""
    jacobian: Matrices
    """H_δθ."""
    theta_gradient: Vectors
    theta_curvature: Matrices
    """−H_θθ, apart from second derivatives of ψ."""
    continued: Scalars
    """The weight of the rows where the log is continued, so that μ would not be negative."""
    negative: Scalars
    """The weight of the rows with δᵀψ < 0. With none, a plane separates every ψ from zero."""

    @property
    def decrement(self) -> Scalars:
        """Newton's decrement in δ. At δ = 0, the squared length of Σψ in its standard errors."""
        return mahalanobis(self.gradient, self.variance)


def continued_log(excess: Same, weights: Same, count: Same) -> tuple[Same, Same, Same, Same]:
    """log(1 + excess), continued quadratically below 1/n, where no solution can be (Owen, 2001).

    Also returns its derivative, minus its second derivative, and where it is continued.
    """
    xp = namespace(excess)
    floor = xp.where(weights > 0, xp.minimum(weights, 1.0), 1.0) / count - 1
    safe = xp.maximum(excess, floor)
    first = 1 / (1 + safe)
    over = (excess - safe) * first
    return xp.log1p(safe) + over - over**2 / 2, (1 - over) * first, first**2, excess < floor


def block_sums(features: Linearised, weights: RowValues, delta: Values, count: Scalar) -> Sums:
    """One block's part of the `Sums`, in a data set whose weights add up to `count`."""
    excess, size = (delta[:, None] * features.values).sum(0), len(delta)
    log, first, second, continued = continued_log(excess, weights, count)
    both = jnp.concatenate([features.values, features.contract(delta)])
    gradient, gram = both @ (weights * first), (both * (weights * second)) @ both.T
    return in_kernel(
        Sums,
        weights @ log,
        gradient[:size],
        gram[:size, :size],
        features.total(weights * first) - gram[:size, size:],
        gradient[size:],
        gram[size:, size:],
        weights @ continued,
        weights @ (excess < 0),
    )


@kernel
def _sums(model: Description, own: tuple[Point, Values, Scalar], block: FeatureBlock) -> Sums:
    point, delta, count = own
    return block_sums(block.linearised(model, point), block.weights, delta, count)


@kernel
def _values(model: Description, theta: Theta, block: FeatureBlock) -> tuple[RowValues, RowValues]:
    return block.at(model, theta), block.weights


@kernel
def _combine(_: None, basis: jax.Array, block: FeatureBlock) -> FeatureBlock:
    return block.combine(basis)


@dataclass(frozen=True)
class Conditions:
    """Blocks of `size` features, which are the original ones times `basis` if there is one."""

    rows: Rows
    model: Description | None
    """None for `Affine` blocks, so that all models share their compiled code."""
    size: int
    affine: bool
    basis: Matrices | None = None
    first_delta: Vectors | None = None
    """Where the dual's first search for δ starts, if there is a better guess than zero."""

    @classmethod
    def of(cls, rows: Rows, model: Description, size: int) -> "Conditions":
        stored = isinstance(rows.block(0), Affine)
        return cls(rows, None if stored else model, size, stored or model.structure.affine)

    def sums(self, point: Point, delta: Vectors | None = None) -> Sums:
        delta = np.zeros((len(point.theta), self.size)) if delta is None else delta
        return self.rows.total(_sums, self.model, (point, delta, self.rows.count))

    def terms(self, theta: Vectors, delta: Vectors) -> Iterator[tuple[Matrices, ByRow]]:
        """Blocks of ψ / (1 + δᵀψ), whose sum is zero at the dual's solution, with their weights."""
        for values, weights in self.rows.results(_values, self.model, theta):
            ratio = 1 + delta[:, None] @ values
            yield np.where(weights[:, None] > 0, values / ratio, 0.0), weights

    def ratios(self, theta: Vectors, delta: Vectors) -> ByRow:
        """The paper's density ratio r = 1 + δᵀψ at each row."""
        blocks = self.rows.results(_values, self.model, theta)
        pieces = [1 + apply(values.mT, delta) for values, _ in blocks]
        return np.concatenate(pieces, -1)[:, : self.rows.length]

    def original(self, delta: Vectors) -> Vectors:
        """δ for the features as they were before any recombination."""
        return delta if self.basis is None else apply(self.basis, delta)

    def whitened(self, point: Point) -> tuple["Conditions", Sums]:
        """Recombine nearly dependent features row by row, before squaring loses their digits.

        The first round brings the weak combinations up to size, and the second drops those that
        turn out to be nothing but rounding.
        """
        sums = self.sums(point)
        finite = np.isfinite(sums.variance).all((1, 2))
        if (is_definite(sums.variance, _WELL_CONDITIONED) | ~finite).all():
            return self, sums
        values, vectors = spectrum(sums.variance)
        rough = self._recombined(vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[:, None])
        values, vectors = np.linalg.eigh(np.nan_to_num(rough.sums(point).variance))
        white = rough._recombined(
            vectors / np.sqrt(np.where(values > _DEPENDENT, values, np.inf))[:, None]
        )
        return white, white.sums(point)

    def _recombined(self, basis: Matrices) -> "Conditions":
        rows = self.rows.map(_combine, None, basis)
        return dataclasses.replace(
            self, rows=rows, basis=basis if self.basis is None else self.basis @ basis
        )
