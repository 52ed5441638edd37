"""The design of rows with gaps. It wraps that of the rows themselves, such as their clusters."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from steinppl.arrays import Indices
from steinppl.data.gaps import COUNTS, MissingCells
from steinppl.data.problem import Problem
from steinppl.designs.base import Completer, Needs
from steinppl.designs.gaps.completions import Imputer
from steinppl.designs.gaps.rounds import solve_incomplete
from steinppl.designs.wrapping import PartlySeen
from steinppl.errors import DataError, ModelError
from steinppl.estimate.driver import Operator
from steinppl.estimate.record import Fit


@dataclass(frozen=True)
class Gaps(PartlySeen):
    found: MissingCells

    @property
    def _imputes(self) -> bool:
        """Whether any row, in any process, is kept with a gap. If not, rows are only dropped."""
        return bool(self.found.counts[:, COUNTS.index("n_imputed")].any())

    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        if self._imputes and Needs.COMPLETE_ROWS in needs:
            raise ModelError(
                f'{who} cannot use rows with gaps. With missing="impute", use sp.DLE() with its '
                'default features or sp.SparseDLE. Any engine takes missing="drop".'
            )
        if self._imputes and Needs.ROW_LIKELIHOOD in needs:
            raise DataError(
                "The fit has rows with gaps, whose likelihood needs an integral over those gaps. "
                'To compare models by their likelihoods, fit them with missing="drop".'
            )
        self.rows.require(problem, needs, who)

    def why_not_multilevel(self, problem: Problem) -> str:
        reason = 'the gaps would have to be as well. Use missing="drop".'
        return reason if self._imputes else self.rows.why_not_multilevel(problem)

    def solve(self, problem: Problem, operator: Operator) -> Fit:
        if not self._imputes:
            return self.rows.solve(problem, operator)
        return solve_incomplete(Imputer(problem), operator)

    def missing(self, problem: Problem) -> Bool[np.ndarray, "replicates rows coordinates"]:
        return self.found.cells

    def completer(self, problem: Problem) -> Completer | None:
        return Imputer(problem).completed_rows if self._imputes else None

    def take(self, replicates: Indices | list[int]) -> "Gaps":
        found = MissingCells(*(array[replicates] for array in self.found))
        return Gaps(self.rows.take(replicates), found)

    def without_dropped(self, problem: Problem) -> Problem:
        cells, kept, counts = self.found
        if kept.all():
            return problem
        rows = np.flatnonzero(kept[0])
        return replace(
            problem,
            table=problem.table.rows(rows),
            labels=problem.labels.of_rows(rows, kept.size),
            design=Gaps(self.rows, MissingCells(cells[:, rows], kept[:, rows], counts)),
            positions=rows,
        )

    def counts(self, problem: Problem) -> dict[str, np.ndarray]:
        return self.rows.counts(problem) | dict(zip(COUNTS, self.found.counts.T, strict=True))
