"""Designs whose rows depend on each other.

The model still describes each row's own distribution, so each ψ has mean zero, and the equations
Σψ = 0 stand. Only the variance of that sum changes. A design says what it is in `variance_of_sum`,
and the standard errors, the profile and the test of fit follow from that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from steinppl.arrays import Indices, Matrices, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.base import Design, Needs
from steinppl.designs.sign_flips import grouped_statistic
from steinppl.errors import ModelError
from steinppl.estimate.equations import Leftover, Variance
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit
from steinppl.precision import TINY
from steinppl.solve.covariance import rows_variance
from steinppl.solve.linalg import inverse, mahalanobis, symmetric, whitener

VERY_FEW = 15
"""With fewer clusters than this, or degrees of freedom, no correction can be relied on."""
_UPPER = 0.975
"""The variance is widened so that the Gaussian has Student's quantile here."""

_COLLAPSED = 4.0
"""The rows' variance has collapsed where it is under the engine's own by more than this factor."""


class Terms(NamedTuple):
    """Functions of each row that have mean zero."""

    problem: Problem
    values: Matrix
    """Row × function. They are in units where Σ w u uᵀ is about the identity."""
    influences: Matrix
    """Each row's own terms of the equations, and then its effect on each entry of the estimate."""

    @property
    def weighted(self) -> Matrix:
        return self.values * self.problem.table.weights[0, :, None]


class Dependent(Design, ABC):
    batched = False

    @abstractmethod
    def variance_of_sum(self, terms: Terms) -> Variance:
        """The variance of the weighted sum of `terms` over the rows."""

    def independent_groups(self, fit: Fit, problem: Problem) -> Indices | None:
        """A group for each row of `problem`, if the rows fall into groups that are independent.

        The test of fit can then have more features than there are groups.
        """
        return None

    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        if Needs.JOINT_LIKELIHOOD in needs:
            raise ModelError(
                f"{who} needs a likelihood for all the rows together, and with `clusters` or "
                "`lags` the model gives only each row's own distribution. Use sp.DLE(), "
                "sp.BayesianDLE() or sp.MLE(), or model the dependence with sp.neighbor and a "
                "`graph`."
            )

    def why_not_multilevel(self, problem: Problem) -> str:
        return (
            "that needs rows that are independent given the effects. Leave out `clusters` and "
            "`lags`, and give each cluster an effect instead."
        )

    def variance(self, fit: Fit) -> Variance | None:
        """`variance_of_sum`, widened so that 95% intervals are Student's on its degrees of freedom.

        If the equations combine spare features, the combination is estimated too. Each such feature
        adds about one part in the degrees of freedom to the true variance, and takes as much from
        the rows'.
        """
        problem, equations = fit.problem, fit.equations
        if equations.terms is None:
            return None
        table, terms = problem.table, equations.terms()
        terms = terms - table.total(terms @ table.weights[0])[:, None] / table.count[0]
        seen = rows_variance([(terms[None], table.weights)], table)
        unseen = 0 * seen if equations.floor is None else _shortfall(equations.floor, seen)
        root = whitener(seen + unseen)[0]
        influences = np.c_[terms.T, terms.T @ inverse(equations.slope)[0]]
        found = self.variance_of_sum(Terms(problem, terms.T @ root, influences))
        widening = (student_widening(found.df) * (1 + equations.spare / (found.df + 1))) ** 2
        back = (seen + unseen) @ root
        return found._replace(
            matrix=(symmetric(widening * back @ found.matrix @ back.mT) + unseen)[0]
        )

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float]:
        values = terms()
        sizes = np.sqrt(problem.table.total(problem.table.weights[0] @ values**2))
        columns = (values / (sizes + TINY)).T[..., None]
        found = [self.variance_of_sum(Terms(problem, column, column)) for column in columns]
        return np.array([each.matrix.item() for each in found]) * sizes**2, found[0].df

    def test(self, fit: Fit, leftover: Leftover) -> Ratio:
        test = leftover.test
        if not test.df[0]:
            return test._replace(statistic=0 * test.statistic)
        statistic, variances = self.statistic(fit, leftover)
        if (misfit := test.misfit) is not None:  # Those that are tested come last.
            misfit = misfit.copy()
            misfit[:, -len(variances) :] *= np.sqrt(leftover.variances / variances)
        return test._replace(statistic=np.array([statistic]), misfit=misfit)

    def statistic(self, fit: Fit, leftover: Leftover) -> tuple[float, Vector]:
        """SᵀV⁻¹S for the features' sum S, with the design's V, and the variance of each feature."""
        problem, table = leftover.problem, leftover.problem.table
        if (groups := self.independent_groups(fit, problem)) is not None:
            sums = leftover.sums(membership(groups, table.weights[0]))
            variances = table.total(np.square(sums).sum(0))
            return grouped_statistic(sums @ leftover.whitener, table), variances
        values = leftover.sums(sparse.eye_array(len(problem.rows), format="csr"))
        white = Terms(problem, values @ leftover.whitener, values)
        total, variance = table.total(white.weighted.sum(0)), self.variance_of_sum(white).matrix
        statistic = float(mahalanobis(total[None], variance[None])[0])
        return statistic, self.separate_variances(problem, lambda: values)[0]


def student_widening(df: float) -> float:
    """The factor on a standard error that makes a Gaussian 95% interval Student's."""
    return float(special.stdtrit(max(df, 1), _UPPER) / special.ndtri(_UPPER))


def _shortfall(own: Matrices, seen: Matrices) -> Matrices:
    """The positive part of `own` less a multiple of `seen`, in units where `own` is one."""
    root = whitener(own)
    ratios, axes = np.linalg.eigh(np.nan_to_num(root.mT @ seen @ root))
    back = own @ root @ axes
    return (back * np.maximum(1 - _COLLAPSED * ratios, 0)[:, None]) @ back.mT


def membership(groups: Indices, weights: Vector) -> sparse.csr_array:
    """The matrix that takes a value for each row to each group's weighted sum."""
    codes = np.unique(groups, return_inverse=True)[1]
    return sparse.csr_array((weights, (codes, np.arange(len(groups)))))
