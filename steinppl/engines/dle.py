"""Discriminative Likelihood Estimation as an engine. The estimator itself is in `steinppl.operators`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from steinppl.checks.review import Verdict, verdicts
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.errors import DataError, FitError, ModelError
from steinppl.operators.estimator import Fit, solve, solve_checked
from steinppl.operators.selection import Features, Selection, flatten, frozen
from steinppl.posterior.estimate import Dual, Estimate
from steinppl.posterior.profile import Profiler
from steinppl.solve.linalg import inverse
from steinppl.solve.priors import prior_penalty
from steinppl.stein.vector_fields import Combination

_LARGEST_BATCH = 256
"""Beyond this many replicates, a batch only waits longer for its slowest member."""


@dataclass(frozen=True)
class DLE(Engine):
    """Discriminative Likelihood Estimation, the default engine of `fit`.

    It needs no normaliser, and applies to every support. The posterior is Gaussian. With features
    that you give, its covariance is that of the paper's Theorem 2. With the default ones it is the
    model's own, except where the rows' spread shows that to be wrong. The result's `fit` group also
    has the test of fit (`gof_statistic`, `gof_df` and `gof_pvalue`), `delta` by `feature`, and
    `ratio` and `mu` by `obs`.

    Parameters
    ----------
    features
        A JAX function of one row, a choice from `sp.features`, or a list of these. The default is
        `sp.features.auto()`.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.DLE(features=[lambda x: x, jnp.tanh]))
    >>> result["fit"]["gof_df"].item()  # Two features, less one parameter.
    1
    """

    features: Features = None
    _distributed: ClassVar[bool] = True
    _fields: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", frozen(self.features))

    @property
    def _imputes(self) -> bool:
        return flatten(self.features) == flatten(None)

    def _estimate(self, problem: Problem) -> Estimate:
        return _as_estimate(solve_checked(problem, self.features))

    def _batch_size(self, problem: Problem) -> int:
        selection = Selection.of(self.features, problem)
        if selection.uses(Combination):  # Features that are learnt differ for each data set.
            return 1
        width = selection.features.width
        return int(np.clip(BLOCK_NUMBERS // (problem.table.x.shape[1] * width), 1, _LARGEST_BATCH))

    def _estimate_many(self, problem: Problem) -> tuple[Estimate | None, dict[int, Verdict]]:
        try:
            fit = solve(problem, self.features)
        except (DataError, ModelError, FitError):
            return None, {}
        converged = np.flatnonzero(fit.search.converged)
        if not converged.size:
            return None, {}
        # Repeats fill the places of the failures, so that the checks compile for one batch size.
        found = verdicts(fit.candidate.take(np.resize(converged, len(problem.table.count))))
        return _as_estimate(fit), dict(zip(converged.tolist(), found, strict=False))

    def _profiler(self, problem: Problem) -> Profiler:
        fit = solve_checked(problem, self.features)
        prior = prior_penalty(problem.model)(fit.origin or fit.candidate.point)
        curvature = None if fit.curvature is None else fit.curvature + prior.hessian
        return Profiler(
            problem.model, fit.refit, _as_estimate(fit), curvature=curvature, origin=fit.origin
        )


def _as_estimate(fit: Fit) -> Estimate:
    dual = Dual(fit.labels, fit.test, fit.iterations)
    return Estimate(
        fit.candidate.point, inverse(fit.search.precision), dual, dependence=fit.dependence
    )
