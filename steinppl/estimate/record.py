"""The one record of a fit.

An operator starts it, the design and the sandwich amend it, and the checks, the profile and the
result read it. Its arrays have a first axis over replicates.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from steinppl.arrays import (
    Arrays,
    ByRow,
    Columns,
    Counts,
    Flags,
    Indices,
    Mask,
    Matrices,
    Matrix,
    Scalars,
    Vector,
    VectorFlags,
    Vectors,
)
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.equations import NO_EQUATIONS, Equations, Objective, Variance
from steinppl.estimate.ratio import Ratio
from steinppl.language.description import Description
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.points import Point, nudged
from steinppl.language.structure import Structure
from steinppl.runtime import record
from steinppl.solve.linalg import Tree, inverse, null_entries, root_of_inverse, square_root, squared
from steinppl.solve.newton import Minimum
from steinppl.solve.stopping import Status
from steinppl.stein.vector_fields import Potential
from steinppl.steps.fitting import Proved

SAMPLE_ROWS = 2048
"""The most rows that a check of the density's shape looks at. More would rarely change it."""


@record("status", "iterations", "start", "active_bounds", "precision")
@dataclass(frozen=True)
class Search:
    """How the search for the parameters ended."""

    status: Counts
    iterations: Counts
    start: Vectors
    """Moderate values of the parameters, since a search that fails may end anywhere."""
    active_bounds: VectorFlags
    precision: Matrices
    """The inverse covariance of a step from there, once the sandwich has found it."""

    @classmethod
    def of(cls, found: Minimum, start: Point) -> "Search":
        hessian = found.quadratic.hessian
        return cls(found.status, found.iterations, start.theta, found.active_bounds, hessian)

    @property
    def ended(self) -> bool:
        """Whether the search of one data set came to rest at a minimum, if only a flat one."""
        return bool(self.status[0] == Status.CONVERGED)

    @functools.cached_property
    def _root(self) -> Matrices | None:
        return root_of_inverse(self.precision)

    @functools.cached_property
    def converged(self) -> Flags:
        """Whether it found a minimum at which every parameter has a finite variance."""
        flat = null_entries(self.precision).any(1) if self._root is None else False
        return (self.status == Status.CONVERGED) & np.logical_not(flat)

    @property
    def covariance(self) -> Matrices:
        return inverse(self.precision) if self._root is None else squared(self._root)

    @property
    def root(self) -> Matrices:
        """L with LLᵀ for the covariance."""
        return square_root(self.covariance) if self._root is None else self._root


NO_SEARCH = Search(
    np.zeros(0, int),
    np.zeros(0, int),
    np.zeros((0, 0)),
    np.zeros((0, 0), bool),
    np.zeros((1, 0, 0)),
)
"""For parameters that were given or drawn, or that are only where a search will start."""


class LabelledFeatures(NamedTuple):
    """Features that must be smooth, with their state and their labels."""

    features: Potential
    state: Arrays
    labels: Sequence[str]


class Draws(NamedTuple):
    """MCMC draws on the parameters' own scale, and their diagnostics."""

    theta: Float[np.ndarray, "chains draws parameters"]
    stats: Mapping[str, Shaped[np.ndarray, "chains draws"]]
    converged: bool
    rhat: float


class Selected(NamedTuple):
    """How a sparse fit chose its model."""

    kept: Mask
    """The entries of the declared parameters that are not held at zero."""
    penalty: float
    penalties: Vector
    path: Matrix
    """The declared parameters at each of the `penalties`."""
    criterion: Vector
    unselected: "Fit | None"
    """The fit with no entry held at zero, if the model is small enough to have one."""


class Integrated(NamedTuple):
    """What is known of a model whose latent parameters were integrated out."""

    hierarchy: Hierarchy
    outer: "Fit"
    """The other parameters' estimate, with the marginal likelihood as its objective."""
    covariance: Matrix
    """That of a step from there, with the entries on a `boundary` held still."""
    boundary: Mask
    """The entries whose estimate is at an end of their range, as a scale of zero is."""
    standard: Vector
    """The latent values' conditional mode, in their non-centred form."""
    draw: Callable[[int, np.random.Generator], Matrix]
    """Gives so many draws of the declared parameters."""
    warnings: Callable[[], Sequence[str]]
    """Gives the reasons to doubt those. Both compute the posterior, which a refusal spares."""


class Sample(NamedTuple):
    """Rows from across the data, and their positions in it."""

    rows: Indices
    x: Columns
    z: Columns
    weights: ByRow


@dataclass(frozen=True)
class Fit:
    """Values of the parameters, with all that is known of them."""

    problem: Problem
    point: Point
    assumes: Assumes
    search: Search = NO_SEARCH
    equations: Equations = NO_EQUATIONS
    objective: Objective | None = None
    """What a profile follows, if there is a likelihood ratio."""
    design_variance: Variance | None = None
    """The variance of Σψ, if the design has put its own in place of the operator's."""
    test: Ratio | None = None
    draws: Draws | None = None
    selected: Selected | None = None
    integrated: Integrated | None = None
    """If there is one, the rest of this record is of the rows' model given the latent values."""
    attrs: Mapping[str, str | float] = field(default_factory=dict)

    # The rest is for the checks.
    given_features: Sequence[LabelledFeatures] = ()
    prior_conflict: Scalars | None = None
    """With priors, how far 2nℓ is above what chance would give."""
    coarse: bool = False
    """Whether the estimate depends on how its long steps are spaced."""
    cut_off: bool = False
    """Whether the estimate is that of the density cut off near the data."""
    rugged: bool = False
    """Whether the search met so many optima that it has probably missed some."""
    proved: Proved | None = None
    """What the search has itself shown, so that no check need look for it."""
    conclusive: bool = True
    """Whether there can be no better optimum, or none that a longer search would find."""
    refusal: Exception | None = None
    warnings: Sequence[str] = ()
    """These two hold what the design noticed while it solved the equations."""

    @property
    def model(self) -> Description:
        return self.problem.model

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def searched(self) -> bool:
        return self.search is not NO_SEARCH

    @functools.cached_property
    def failed(self) -> bool:
        return not self.search.converged.all()

    @property
    def covariance(self) -> Matrices:
        """That of a step from the `point`."""
        return self.search.covariance

    @property
    def by_long_steps(self) -> bool:
        """Whether this is a Stein method that compares each row with values far from it."""
        return Assumes.STEIN_IDENTITY in self.assumes and Assumes.NEIGHBOURS not in self.assumes

    @property
    def trusted(self) -> Vectors:
        """The parameters at which to examine the model."""
        return self.search.start if self.failed else self.point.theta

    @functools.cached_property
    def generic(self) -> Point:
        """A point near `trusted` where no parameter is zero, or equal to another, by accident."""
        return nudged(self.model.parameters, self.trusted)

    @functools.cached_property
    def sample(self) -> Sample:
        table = self.problem.table
        rows = np.flatnonzero(table.weights[0])
        rows = rows[:: max(-(-len(rows) // SAMPLE_ROWS), 1)]
        whole = len(rows) == table.weights.shape[1]
        arrays = (array if whole else array[:, rows] for array in (table.x, table.z, table.weights))
        return Sample(rows, *arrays)

    @functools.cached_property
    def log_kernels(self) -> ByRow:
        """The log density of each row, at `trusted`."""
        return evaluate(self.model, self.trusted, self.problem.table.exact, self.problem.table.z)

    def take(self, replicates: Indices | list[int]) -> "Fit":
        """Some of the replicates, with as much as the checks read."""

        def cut(tree: Tree) -> Tree:
            return jax.tree.map(lambda array: array[np.asarray(replicates)], tree)

        return Fit(
            self.problem.take(replicates),
            cut(self.point),
            self.assumes,
            cut(self.search) if self.searched else NO_SEARCH,
            given_features=[each._replace(state=cut(each.state)) for each in self.given_features],
            prior_conflict=cut(self.prior_conflict),
            proved=cut(self.proved),
            test=self.test and cut(self.test._replace(labels=())),
        )
