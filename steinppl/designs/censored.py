"""Rows with values that are known only to lie in a range.

As for a gap, ψ̄ = E[ψ | seen] has mean zero. If a row is a single value, its orbit weighs the range
exactly (`steps/censored.py`), which leaves a likelihood. In a wider row, a censored value is a gap
whose completions are restricted.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from steinppl.arrays import Indices
from steinppl.data.problem import Problem
from steinppl.designs.base import Completer, Needs
from steinppl.designs.gaps.completions import Imputer
from steinppl.designs.gaps.rounds import solve_incomplete
from steinppl.designs.wrapping import PartlySeen
from steinppl.errors import FitError, ModelError
from steinppl.estimate.driver import Operator
from steinppl.estimate.record import Fit
from steinppl.solve.linalg import whitener
from steinppl.solve.priors import prior_penalty
from steinppl.solve.search import UNRESOLVED


@dataclass(frozen=True)
class Censored(PartlySeen):
    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        if needs & (Needs.EXACT_VALUES | Needs.ROW_RATIO):
            raise ModelError(
                f"{who} cannot use censored values. Use sp.DLE() with its default features, "
                "sp.SparseDLE, sp.MLE() or sp.NUTS()."
            )
        self.rows.require(problem, needs, who)

    def why_not_multilevel(self, problem: Problem) -> str:
        if problem.ranges is None:
            return (
                "the censored values in these rows of several would have to be too. Use sp.NUTS()."
            )
        return self.rows.why_not_multilevel(problem)

    def solve(self, problem: Problem, operator: Operator) -> Fit:
        if problem.ranges is None and not operator.integrates_ranges:
            return solve_incomplete(Imputer(problem), operator)
        fit = self.rows.solve(problem, operator)
        return replace(fit, refusal=fit.refusal or _undetermined(fit))

    def missing(self, problem: Problem) -> Bool[np.ndarray, "replicates rows coordinates"]:
        return self.rows.missing(problem)

    def completer(self, problem: Problem) -> Completer | None:
        return Imputer(problem).completed_rows if problem.ranges is None else None

    def ignoring_dependence(self) -> "Censored":
        return Censored(self.rows.ignoring_dependence())

    def take(self, replicates: Indices | list[int]) -> "Censored":
        return Censored(self.rows.take(replicates))

    def without_dropped(self, problem: Problem) -> Problem:
        kept = self.rows.without_dropped(problem.with_design(self.rows))
        if kept.table.anywhere(kept.table.censored.any()):
            return kept.with_design(Censored(kept.design))
        return replace(kept, table=replace(kept.table, ranges=None))

    def counts(self, problem: Problem) -> dict[str, np.ndarray]:
        table = problem.table
        rows = table.total((self.rows.copies(problem) * table.censored.any(-1)).sum(1))
        return self.rows.counts(problem) | {"n_censored": rows}


def _undetermined(fit: Fit) -> FitError | None:
    """Refuse a direction in which the ranges keep next to none of the exact values' information.

    A search that runs to infinity ends so, as when every row of one group outlives the study.
    """
    if (steps := fit.equations.function.steps) is None:
        return None
    prior = prior_penalty(fit.model)(fit.point).hessian
    whole = steps.expand(fit.point, damped=False).hessian + prior
    root = whitener(whole)[0]
    shares, axes = np.linalg.eigh(np.nan_to_num(root.T @ (fit.equations.slope + prior)[0] @ root))
    lost = (root @ axes)[:, shares < UNRESOLVED] ** 2
    sizes = lost.sum(1) * np.diag(whole[0])
    if not sizes.any() or (fit.failed and shares[0] < -UNRESOLVED):  # That is no maximum at all.
        return None
    return FitError(
        "The censored data give no finite estimate of "
        f"{fit.problem.labels.of_step(sizes > sizes.max() / len(sizes) ** 2 / 2)}, or cannot "
        "determine it. That happens if every row of some group is censored on one side, or if too "
        "few values are seen. Remove or merge what it stands for, or give it a prior."
    )
