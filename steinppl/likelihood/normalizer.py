"""What every way to compute log Z provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax
import numpy as np

from steinppl.arrays import Thetas
from steinppl.checks.growth import grows
from steinppl.data.problem import Problem
from steinppl.errors import FitError
from steinppl.likelihood.density import DeclaredLogZ, Likelihood, NodeSum
from steinppl.likelihood.ranges import range_rules
from steinppl.montecarlo.drawing import distinct

TOLERABLE = 0.1
"""The error in the log likelihood accepted at the posterior's far ends: 10% in density."""


class Inaccurate(FitError):
    """No normaliser is good enough."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The normaliser cannot be computed accurately enough: {reason}. Declare it with "
            "sp.log_normalizer, or use sp.BayesianDLE() or sp.DLE(), which need none."
        )


class Method(ABC):
    """A way to get log Z near some parameters. The first of any `thetas` is the central one."""

    name: str
    error: float = np.nan
    """The error in the log likelihood at the last parameters checked."""
    exact: ClassVar[bool] = True
    """Whether log Z itself is known, and not only how it changes."""

    def __init__(self, problem: Problem, target: float) -> None:
        self.problem, self.target, self.model = problem, target, problem.model
        self.z, self.which = distinct(problem.table.z[0])
        self.counts = np.bincount(self.which, problem.table.weights[0])
        self._ranges = range_rules(problem, target)

    @property
    def attrs(self) -> dict[str, str | float]:
        return {"normalizer": self.name, "normalizer_error": self.error}

    @abstractmethod
    def build(self, thetas: Thetas) -> Likelihood:
        """The likelihood, made to be accurate at `thetas`."""

    def fault(self, thetas: Thetas, strict: bool) -> str | None:
        """Why the last likelihood built is inaccurate at `thetas`, if it is.

        Unless `strict`, parameters that give no proper density are passed over.
        """
        if (fault := self._fault(thetas, strict)) or not self._ranges:
            return fault
        thetas = self._proper(thetas)
        errors = np.sum([rule.errors(thetas) for rule in self._ranges], 0)
        self.error = float(
            np.hypot(np.nan_to_num(self.error), error := np.abs(errors - errors[0]).max())
        )
        if error <= TOLERABLE:
            return None
        return f"over the censored values, the log likelihood is off by {error:.2g}"

    @abstractmethod
    def _fault(self, thetas: Thetas, strict: bool) -> str | None:
        """The same for log Z alone."""

    def _proper(self, thetas: Thetas) -> Thetas:
        """A rule would chase the others' mass to the end of floating point. Callers report them."""
        return np.array([thetas[0], *(t for t in thetas[1:] if not grows(self.problem, t))])

    def _likelihood(self, normalizer: NodeSum | DeclaredLogZ, thetas: Thetas) -> Likelihood:
        thetas = self._proper(thetas) if self._ranges else thetas
        table, ranges = self.problem.table, tuple(rule.build(thetas) for rule in self._ranges)
        rows = table.exact[0], table.z[0], table.weights[0], self.which
        x, z, weights, which = jax.device_put(rows)
        return Likelihood(normalizer, x, z, weights, which, ranges)
