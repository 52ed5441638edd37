"""Estimating equations Σψ = 0: what an operator says of them, and what a design adds.

ψ is a function of a row and of θ that has mean zero under the model. At the root, the estimate's
error is about −J⁻¹Σψ, where J = Σ ∇θψ is the slope. So its covariance is the sandwich J⁻¹VJ⁻ᵀ,
where V is the variance of Σψ. Long steps use the expected value of J, given each row's orbit.

Derivatives in θ are "along a step": per unit of the unconstrained parameters, as `language.points`
defines them. A *long* step is another thing, a move of the observed values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Matrices, Matrix, Thetas, Vector, Vectors
from steinppl.data.problem import Problem
from steinppl.estimate.ratio import Ratio
from steinppl.language.points import Point
from steinppl.solve.conditions import Conditions
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty
from steinppl.steps.likelihood import LongSteps


class EstimatingFunction(NamedTuple):
    """ψ(θ), as local features plus the long steps' own. Either may be absent."""

    local: Conditions | None
    steps: LongSteps | None = None
    weighting: Matrices | None = None
    """A matrix that multiplies the long steps' features, if there is one."""

    @property
    def is_likelihood(self) -> bool:
        """Whether ψ is the gradient of a true likelihood, as long steps on whole rows give."""
        return self.local is None and self.steps is not None and self.steps.one_sweep

    def weighted(self, long: np.ndarray) -> np.ndarray:
        """The weighting times an array of the long steps', along its first axis."""
        return long if self.weighting is None else np.tensordot(self.weighting[0], long, 1)

    def terms(self, point: Point, rows: Indices) -> Matrix:
        """ψ at some rows. With long steps, they must be the distinct ones."""
        total = self.weighted(self.steps.terms(point)) if self.steps else 0.0
        if self.local:
            blocks = self.local.terms(point.theta, np.zeros((1, self.local.size)))
            start, total = 0, total + np.zeros((self.local.size, len(rows)))
            for (values,), _ in blocks:
                inside = (rows >= start) & (rows < start + values.shape[1])
                total[:, inside] += values[:, rows[inside] - start]
                start += values.shape[1]
        return np.asarray(total)

    def of_each_row(self, point: Point, rows: int) -> Matrix:
        """ψ at all of the `rows`, whether they are distinct or not."""
        if self.steps is None:
            return self.terms(point, np.arange(rows))
        return self.terms(point, self.steps.data.first)[:, self.steps.data.which]


class Leftover(NamedTuple):
    """Features of mean zero that the estimate has not used, and so can test the fit.

    Their mean does not change with θ, to first order, so they are tested as if θ were known.
    """

    problem: Problem
    """The rows that they are read at, which may be a sample."""
    sums: Callable[[sparse.csr_array], Matrix]
    """Takes a matrix with a column for each of those rows, and multiplies the features by it."""
    whitener: Matrix
    """The combinations to test. If the rows are independent, their sums are standard Gaussians."""
    variances: Vector
    """That of each feature's sum, if the rows are independent."""
    test: Ratio
    """The test, if they are."""


@dataclass(frozen=True)
class Equations:
    """One equation for each parameter, at the point where a search ended."""

    slope: Matrices
    """J, along a step."""
    variance: Matrices
    """V, if the rows are independent."""
    terms: Callable[[], Matrix] | None = None
    """Gives ψ at each row of one data set. None if V already allows for the design."""
    total: Vectors | None = None
    """Σψ, if the point has still to be moved to the mode of the posterior."""
    floor: Matrices | None = None
    """The model's own V, which stands in where the rows show none, as if an event never occurs."""
    noise: Matrices | float = 0.0
    """The part of V that is due to random numbers, and not to the rows."""
    spare: int = 0
    """How many more features than parameters were combined to make the equations."""
    leftover: Callable[[], Leftover] | None = None
    """Gives the features that test the fit, if there is a test."""
    function: EstimatingFunction = EstimatingFunction(None)  # noqa: RUF009, as it is immutable.
    """The Stein features at any parameters, for DLE."""


NO_EQUATIONS = Equations(np.zeros((1, 0, 0)), np.zeros((1, 0, 0)))


class Objective(NamedTuple):
    """A loss that rises from its minimum as minus a log likelihood would, or in proportion."""

    minimise: Callable[[Point, Penalty], Minimum]
    """Searches from a start for the minimum of the loss, less the log prior, plus a penalty."""
    origin: Point
    """Its own minimum, or a point near that. The estimate may since have been moved."""
    curvature: Matrices
    """Its Hessian there, without the prior's."""
    calibrated: bool = False
    """Whether twice its rise is χ² as it stands, with no scaling."""
    check: Callable[[Thetas], None] = lambda thetas: None
    """Raises if the loss is not accurate at these parameters."""


class Variance(NamedTuple):
    """A design's estimate of the variance of a sum over the rows."""

    matrix: Matrix
    df: float = np.inf
    """The degrees of freedom that it rests on."""
    counts: Mapping[str, int] = MappingProxyType({})
    """The number of clusters or of lags, by its name in a result."""
    warnings: Sequence[str] = ()
