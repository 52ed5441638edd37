"""What an engine is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from steinppl.checks.review import Verdict
from steinppl.data.problem import Problem
from steinppl.numerics.descent import Point
from steinppl.runtime import Array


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

    def _estimate_many(self, problem: Problem) -> tuple[Estimate | None, dict[int, Verdict]]:
        """Fit a batch of replicates, and give a verdict on those whose search converged."""
        return None, {}
