"""A design that changes what is known of each row, and leaves the rest to that of the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from steinppl.arrays import ByRow, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.base import Design
from steinppl.estimate.equations import Leftover, Variance
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit


@dataclass(frozen=True)
class PartlySeen(Design):
    rows: Design
    """The design that the rows would have otherwise, such as their clusters."""
    batched = False

    def completed(self) -> Design:
        return self.rows.completed()

    def variance(self, fit: Fit) -> Variance | None:
        return self.rows.variance(fit)

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float] | None:
        return self.rows.separate_variances(problem, terms)

    def test(self, fit: Fit, leftover: Leftover) -> Ratio:
        return self.rows.test(fit, leftover)

    def copies(self, problem: Problem) -> ByRow:
        return self.rows.copies(problem)

    def constant_data(self, problem: Problem) -> dict[str, np.ndarray]:
        return self.rows.constant_data(problem)
