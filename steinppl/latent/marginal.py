"""The marginal likelihood of the outer parameters, by Laplace's method, and its exact gradient.

Write f for the loss plus |v|²/2, H for its Fisher information on v, and g = ½ log det H. Then
F = f + g at the mode v̂(φ). That mode moves with φ, so

    ∇F = ∇φ (f + g) − ∇φ ∇v f · a,  where a solves (∇v ∇v f) a = ∇v g.

To first order, −a is also the distance from v̂ to the conditional mean of v (Lindley, 1980).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrix, Vector
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.points import Point
from steinppl.latent import kernels
from steinppl.latent.descent import descend
from steinppl.latent.elimination import Factorised
from steinppl.latent.incidence import Incidence, Slopes
from steinppl.latent.kernels import RowTerms
from steinppl.latent.orbits import Blocks
from steinppl.progress import tick

_STEPS = 100
"""The most steps towards a mode of v, or towards a. From a near start, two or three are usual."""
_UNSETTLED = 1e-3
"""A squared distance from the mode, in standard errors, at which a search has failed."""


@dataclass(frozen=True)
class Marginal:
    hierarchy: Hierarchy
    blocks: Blocks
    incidence: Incidence
    power: float = 1.0
    """What the loss is multiplied by. It is below one for a pseudo-likelihood."""

    @functools.cached_property
    def weights(self) -> Vector:
        return self.power * self.blocks.weights

    @functools.cached_property
    def precision(self) -> Vector:
        return np.r_[self.hierarchy.precision, 1.0]

    def at(self, point: Point, start: Vector, tolerance: float) -> "Integral":
        """F at a point. `tolerance` is a squared distance in standard errors, for v̂ and for a."""
        tick()
        first = Integrand(self, point, start)
        found = descend(first, lambda here, step: here.moved(step), tolerance, _STEPS)
        return Integral(found.end, tolerance, found.gain < max(tolerance, _UNSETTLED))


@dataclass(frozen=True)
class Integrand:
    """f at some φ and v."""

    marginal: Marginal
    point: Point
    standard: Vector

    def moved(self, step: Vector) -> "Integrand":
        return Integrand(self.marginal, self.point, self.standard + step)

    @property
    def arguments(self) -> tuple[Hierarchy, Vector, Vector]:
        return self.marginal.hierarchy, self.point.theta[0], self.standard[:-1]

    @functools.cached_property
    def terms(self) -> RowTerms:
        marginal = self.marginal
        directions = marginal.incidence.directions
        return marginal.blocks.collect(kernels.row_terms, *self.arguments, directions)

    @property
    def slopes(self) -> Slopes:
        return np.asarray(self.terms.slopes)

    @functools.cached_property
    def value(self) -> float:
        marginal, terms = self.marginal, self.terms
        value = marginal.weights @ terms.loss + marginal.precision @ self.standard**2 / 2
        return float(value) if np.isfinite(value + terms.information.sum()) else np.inf

    @functools.cached_property
    def row_gradients(self) -> Matrix:
        """Of each orbit's loss, along the directions in v."""
        return np.einsum("rp,rpd->rd", self.terms.gradient, self.terms.slopes)

    @functools.cached_property
    def gradient(self) -> Vector:
        marginal = self.marginal
        rows = marginal.incidence.add_up(self.row_gradients * marginal.weights[:, None])
        return rows + marginal.precision * self.standard

    @functools.cached_property
    def weighted_slopes(self) -> np.ndarray:
        information = self.terms.information * self.marginal.weights[:, None, None]
        return np.einsum("rpq,rqd->rpd", information, self.terms.slopes)

    @functools.cached_property
    def _gram(self) -> Vector:
        return self.marginal.incidence.gram(self.slopes, self.weighted_slopes)

    @property
    def information(self) -> Vector:
        """What the rows say of each entry of v, if the others are known."""
        return self._gram[self.marginal.incidence.diagonal]

    @functools.cached_property
    def factor(self) -> Factorised:
        incidence, entries = self.marginal.incidence, self._gram.copy()
        entries[incidence.diagonal] += self.marginal.precision
        return incidence.elimination.factorise(entries)

    def solve(self, gradient: Vector) -> Vector:
        try:
            return self.factor.solve(gradient[:, None])[:, 0]
        except np.linalg.LinAlgError:  # Far out, the rows' information swamps the prior's digits.
            return gradient * np.nan

    @functools.cached_property
    def fisher(self) -> "Fisher":
        marginal = self.marginal
        information, shared, scores = marginal.blocks.collect(
            kernels.outer_terms, *self.arguments, self.point.tangent[0], own=(marginal.weights,)
        )
        columns = (np.einsum("rpd,rp->rd", self.terms.slopes, each.T) for each in shared.T)
        between = np.array([marginal.incidence.add_up(column) for column in columns]).T
        response = -self.factor.solve(between)
        return Fisher(information.sum(0) + between.T @ response, response, -scores)

    def pulled_back(self, factors: RowTerms) -> tuple[Vector, Vector]:
        """The gradient of the `terms` times some `factors`, along a step in φ, and in v."""
        marginal = self.marginal
        outer, standard = marginal.blocks.total(
            kernels.pulled_back, *self.arguments, marginal.incidence.directions, own=(factors,)
        )
        return outer @ self.point.tangent[0], np.r_[standard, 0.0]

    def hessian_times(self, change: Vector) -> tuple[Vector, Vector]:
        """The change in f's two gradients, for a change in v."""
        marginal, terms, incidence = self.marginal, self.terms, self.marginal.incidence
        own = np.c_[
            change[incidence.touched], np.tile(change[incidence.single], (len(terms.loss), 1))
        ]
        weights = marginal.weights[:, None]
        outer, standard = self.pulled_back(
            RowTerms(
                0 * terms.loss,
                weights * incidence.along(self.slopes, change),
                0 * terms.information,
                (weights * terms.gradient)[:, :, None] * own[:, None],
            )
        )
        return outer, standard + marginal.precision * change


class Fisher(NamedTuple):
    information: Matrix
    """On a step in φ, less what goes to v. It is near F's Hessian, except for the scales."""
    response: Matrix
    """Entry of v × entry of a step: how v̂ would follow, if that were exact."""
    row_gradients: Matrix
    """Of each orbit's loss, along a step."""


@dataclass(frozen=True)
class Integral:
    """F at some φ."""

    mode: Integrand
    tolerance: float
    found: bool

    @functools.cached_property
    def value(self) -> float:
        return self.mode.value + self.mode.factor.log_det / 2 if self.found else np.inf

    @functools.cached_property
    def covariances(self) -> Vector:
        """Those of v given φ, at the places of H's entries."""
        return self.mode.factor.selected_inverse()

    @functools.cached_property
    def _derivatives(self) -> tuple[Vector, Vector]:
        """∇F, and a. The change in g is ½ Σ tr(H⁻¹ d(AᵀWA)) over the rows."""
        mode, marginal, terms = self.mode, self.mode.marginal, self.mode.terms
        spread = marginal.incidence.times(mode.slopes, self.covariances)
        variances = np.einsum("rpd,rqd->rpq", spread, terms.slopes)
        weights = marginal.weights[:, None, None]
        levers = np.einsum("rpq,rqd->rpd", terms.information, spread)
        factors = marginal.weights, 0 * terms.gradient, weights * variances / 2, weights * levers
        outer, standard = mode.pulled_back(RowTerms(*factors))
        standard = standard + marginal.precision * mode.standard
        change, a = _conjugate_gradients(mode.hessian_times, mode.solve, standard, self.tolerance)
        return outer - change, a

    @property
    def gradient(self) -> Vector:
        return self._derivatives[0]

    @property
    def mean(self) -> Vector:
        """That of v given φ."""
        return self.mode.standard - self._derivatives[1]


def _conjugate_gradients(
    times: Callable[[Vector], tuple[Vector, Vector]],
    solve: Callable[[Vector], Vector],
    right: Vector,
    tolerance: float,
) -> tuple[Vector | float, Vector]:
    """The a at which the second result of `times` is `right`, after the first result there.

    `solve` inverts the expected Hessian. For a canonical link that is exact, and one step is
    enough.
    """
    other: Vector | float = 0.0
    a, direction = 0 * right, solve(right)
    distance = right @ direction
    for _ in range(_STEPS):
        if not distance > tolerance:
            break
        outer, product = times(direction)
        length = distance / (direction @ product)
        other, a, right = other + length * outer, a + length * direction, right - length * product
        preferred, before = solve(right), distance
        distance = right @ preferred
        direction = preferred + distance / before * direction
    return other, a
