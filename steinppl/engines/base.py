"""What an engine is given, and what it returns."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from steinppl.data.table import Table
from steinppl.errors import DataError, FitError
from steinppl.language.description import Description, Structure
from steinppl.language.describing import Traced
from steinppl.numerics.descent import Point
from steinppl.runtime import Array
from steinppl.stein.placement import place_observed
from steinppl.supports.base import Placement


@dataclass(frozen=True)
class Problem:
    """A model, its data, and the settings of one call."""

    traced: Traced
    table: Table
    seed: int = 0
    draws: int = 1000
    chains: int = 4
    progress: bool | None = None
    per_row: bool = True
    """Whether results for each row are wanted."""

    @property
    def model(self) -> Description:
        return self.traced.description

    @property
    def structure(self) -> Structure:
        return self.traced.structure

    @functools.cached_property
    def placement(self) -> Placement:
        return place_observed(self.model, self.table)

    def without_rows(self) -> "Problem":
        return dataclasses.replace(self, per_row=False)

    def subset(self, rows: Array) -> "Problem":
        """Some rows of one data set, each counted once."""
        table, ones = self.table, np.ones((1, len(rows)))
        arrays = table.x[:, rows], table.exact[:, rows], table.z[:, rows]
        return dataclasses.replace(self, table=Table(*arrays, ones, ones.sum(1), table.team))


class Dual(NamedTuple):
    """The dual solution, by replicate."""

    labels: Sequence[str]
    delta: Array
    log_ratio: Array
    df: Array
    gap: Array
    iterations: Array
    ratio: Array = None


class Samples(NamedTuple):
    """MCMC draws on the parameters' own scale (chain × draw × entry), and their diagnostics."""

    theta: Array
    stats: Mapping[str, Array]
    converged: bool
    rhat: float


@dataclass(frozen=True)
class Estimate:
    """A point with the covariance of a step from it, by replicate. Or draws, around that point."""

    point: Point
    covariance: Array = None
    dual: Dual | None = None
    samples: Samples | None = None
    attrs: Mapping[str, str | float] = field(default_factory=dict)


class Engine(ABC):
    """An estimator. Its methods are for the package's own use."""

    _mcmc: ClassVar[bool] = False
    _distributed: ClassVar[bool] = False
    """Whether it works from sums alone, so that its rows can be on several processes."""

    @abstractmethod
    def _estimate(self, problem: Problem) -> Estimate:
        """Fit one data set, or raise an error that says why not."""

    def _batch_size(self, problem: Problem) -> int:
        """How many replicates `_estimate_many` takes at once."""
        return 1

    def _estimate_many(self, problem: Problem) -> tuple[Estimate | None, Array]:
        """Fit a batch of replicates, and say which of them succeeded."""
        try:
            return self._estimate(problem), np.ones(1, bool)
        except (FitError, DataError):
            return None, np.zeros(1, bool)
