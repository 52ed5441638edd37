"""What a check is given, and how one is declared."""

import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from steinppl.arrays import (
    Arrays,
    ByRow,
    Columns,
    Counts,
    Flags,
    Indices,
    Matrices,
    Scalars,
    Vector,
    VectorFlags,
    Vectors,
)
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.language.description import Description
from steinppl.language.points import Point, nudged
from steinppl.language.structure import Structure
from steinppl.runtime import record
from steinppl.solve.linalg import Tree, null_entries
from steinppl.solve.newton import Minimum
from steinppl.solve.stopping import Status
from steinppl.stein.vector_fields import Potential

SAMPLE_ROWS = 2048
"""The most rows that a check of the density's shape looks at. More would rarely change it."""
USE_DEFAULT = "Use sp.DLE() with its default features, sp.MLE() or sp.NUTS()."


class Assumes(enum.Flag):
    """What a result rests on, which decides the checks that apply to it."""

    NOTHING = 0
    STEIN_IDENTITY = enum.auto()
    """The density is positive over its declared support, and fades at the ends."""
    NEIGHBOURS = enum.auto()
    """Each row is compared only with the values next to it."""
    SECOND_DERIVATIVE = enum.auto()
    """The density has no kink."""
    SMOOTH_SCORE = enum.auto()
    """No kink moves with a parameter."""
    IDENTIFIED = enum.auto()
    """The data, with any priors, determine every parameter."""
    INTERIOR_OPTIMUM = enum.auto()
    """The best parameters are inside their support. A sampler can do without that."""
    SANDWICH = enum.auto()
    """Standard errors come from the spread of the rows."""
    GAUSSIAN = enum.auto()
    """The posterior is reported as a Gaussian on the unconstrained scale."""


ASSUMES = ~Assumes.SECOND_DERIVATIVE
"""What DLE rests on, with local features."""


class LabelledFeatures(NamedTuple):
    """Features that must be smooth, with their state and their labels."""

    features: Potential
    state: Arrays
    labels: Sequence[str]


@record("status", "start", "active_bounds", "precision")
@dataclass(frozen=True)
class Search:
    """How the search for the parameters ended, for each replicate."""

    status: Counts
    start: Vectors
    """Moderate values of the parameters, since a search that fails may end anywhere."""
    active_bounds: VectorFlags
    precision: Matrices

    @classmethod
    def of(cls, result: Minimum, start: Point, precision: Matrices) -> "Search":
        return cls(result.status, start.theta, result.active_bounds, precision)

    @functools.cached_property
    def converged(self) -> Flags:
        """Whether it found a minimum at which every parameter has a finite variance."""
        return (self.status == Status.CONVERGED) & ~null_entries(self.precision).any(1)


class Imputed(NamedTuple):
    unseen: Vector
    """For each entry of a step, the share of its precision that the gaps take away."""
    settled: bool
    """Whether the rounds of imputing and fitting came to rest."""
    mixed: bool
    """Whether the chains that drew the gaps did."""
    unknown: str = ""
    """Why the pattern of gaps alone leaves some parameters undetermined, if it does."""


class Sample(NamedTuple):
    """Rows from across the data, by replicate, and their positions in it."""

    rows: Indices
    x: Columns
    z: Columns
    weights: ByRow


@dataclass(frozen=True)
class Candidate:
    """Parameters for each replicate, which become a result if they pass the checks."""

    problem: Problem
    point: Point
    assumes: Assumes
    search: Search | None = None
    """None if the parameters were given, or are only where a search will start."""
    given_features: Sequence[LabelledFeatures] = ()
    prior_conflict: Scalars | None = None
    """With priors, how far 2nℓ is above what chance would give."""
    rejected: bool = False
    """Whether the test of fit rejects so strongly that it finds no density ratio."""
    coarse: bool = False
    """Whether the estimate depends on how its long steps are spaced."""
    cut_off: bool = False
    """Whether the estimate is that of the density cut off near the data."""
    rugged: bool = False
    """Whether the search met so many optima that it has probably missed some."""
    finite: bool = False
    """Whether the search has itself proved that no parameter runs to infinity."""
    imputed: Imputed | None = None
    warnings: Sequence[str] = ()
    """What was noticed in allowing for the dependence of the rows."""

    @property
    def model(self) -> Description:
        return self.problem.model

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @functools.cached_property
    def failed(self) -> bool:
        return self.search is not None and not self.search.converged.all()

    @property
    def by_long_steps(self) -> bool:
        """Whether this is a Stein method that compares each row with values far from it."""
        return Assumes.STEIN_IDENTITY in self.assumes and Assumes.NEIGHBOURS not in self.assumes

    @property
    def trusted(self) -> Vectors:
        """The parameters at which to examine the model."""
        return self.search.start if self.search and self.failed else self.point.theta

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

    def take(self, replicates: Indices | list[int]) -> "Candidate":
        def cut(tree: Tree) -> Tree:
            return jax.tree.map(lambda array: array[np.asarray(replicates)], tree)

        given_features = [each._replace(state=cut(each.state)) for each in self.given_features]
        own = {name: cut(getattr(self, name)) for name in ("point", "search", "prior_conflict")}
        return replace(
            self, problem=self.problem.take(replicates), given_features=given_features, **own
        )


Findings = Iterable[tuple[int | np.integer, Exception]]
"""Replicates, each with an error or a `FitWarning`. A check returns these, and raises nothing."""


class Check(NamedTuple):
    """`find` runs on results that assume all of `needs`, and only `when` it could find anything."""

    find: Callable[[Candidate], Findings]
    needs: Assumes = Assumes.NOTHING
    when: Callable[[Candidate], object] = lambda candidate: True


def each_replicate(
    find: Callable[[Candidate], Exception | None],
) -> Callable[[Candidate], Findings]:
    """Apply a check of one data set to each replicate in turn."""

    @functools.wraps(find)
    def batched(candidate: Candidate) -> Findings:
        count = len(candidate.point.theta)
        for index in range(count):
            if (found := find(candidate.take([index]) if count > 1 else candidate)) is not None:
                yield index, found

    return batched
