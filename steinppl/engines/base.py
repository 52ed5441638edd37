"""What every engine provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.errors import ModelError
from steinppl.estimate.driver import Operator, estimate
from steinppl.estimate.record import Fit
from steinppl.progress import stage
from steinppl.supports.base import Support


class Engine(ABC):
    """An estimator. Its methods are for the package's own use."""

    _mcmc: ClassVar[bool] = False
    _distributed: ClassVar[bool] = False
    """Whether it works from sums alone, so that its rows can be on several processes."""
    _dense: ClassVar[bool] = True
    """Whether it holds a matrix over all the parameters."""
    _needs: ClassVar[Needs] = Needs.COMPLETE_ROWS | Needs.EXACT_VALUES | Needs.SEPARATE_ROWS

    @abstractmethod
    def _fit(self, problem: Problem) -> Fit:
        """Fit one data set, or raise an error that says why not."""

    def _demands(self) -> tuple[Needs, str]:
        """What it needs of the design, and its name in a refusal."""
        return self._needs, f"sp.{type(self).__name__}"

    def _integrates(self, problem: Problem) -> bool:
        """Whether it integrates out some of this model's parameters."""
        return False

    def _takes_latents(self, problem: Problem) -> bool:
        """Whether it can fit those that the model declares to be latent."""
        return self._integrates(problem)


class Solver(Engine):
    """An engine that solves estimating equations, and reports a Gaussian posterior."""

    @abstractmethod
    def _operator(self, problem: Problem) -> Operator:
        """Its equations. This refuses a model that they do not apply to."""

    def _fit(self, problem: Problem) -> Fit:
        fit = estimate(problem, self._operator(problem))
        stage("checking")
        review(fit)
        return fit

    def _batch_size(self, problem: Problem) -> int:
        """How many replicates its operator takes at once."""
        return 1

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
