"""What every engine provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from steinppl.checks.review import Verdict
from steinppl.data.problem import Problem
from steinppl.errors import ModelError
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.profile import Profiler
from steinppl.supports.base import Support


class Engine(ABC):
    """An estimator. Its methods are for the package's own use."""

    _mcmc: ClassVar[bool] = False
    _distributed: ClassVar[bool] = False
    """Whether it works from sums alone, so that its rows can be on several processes."""
    _fields: ClassVar[bool] = False
    """Whether it can fit one Markov random field."""

    @property
    def _imputes(self) -> bool:
        """Whether it can use rows with gaps."""
        return False

    @abstractmethod
    def _estimate(self, problem: Problem) -> Estimate:
        """Fit one data set, or raise an error that says why not."""

    def _batch_size(self, problem: Problem) -> int:
        """How many replicates `_estimate_many` takes at once."""
        return 1

    def _estimate_many(self, problem: Problem) -> tuple[Estimate | None, dict[int, Verdict]]:
        """Fit a batch of replicates, and give a verdict on those whose search converged."""
        return None, {}

    def _profiler(self, problem: Problem) -> Profiler:
        """Fit one data set, and keep the means to minimise its objective again."""
        raise ModelError(f"{self!r} has no likelihood ratio to profile. Use sp.DLE() or sp.MLE().")

    def _require(
        self, problem: Problem, applies: Callable[[type[Support]], bool], covariates: bool
    ) -> None:
        """Refuse a kind of support that this engine does not apply to, or `covariates`."""
        name = f"sp.{type(self).__name__}"
        for variable in problem.structure.observed:
            if variable.kind and not applies(variable.kind):
                raise ModelError(
                    f"{name} does not apply to the {variable.kind.adjective} support of "
                    f"{variable.name!r}. Use sp.DLE(), which takes every support."
                )
        if problem.structure.covariates and not covariates:
            raise ModelError(f"{name} does not apply to a model with covariates. Use sp.DLE().")
