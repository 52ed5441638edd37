"""Discriminative Likelihood Estimation as an engine. Its equations are in `operators`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Solver
from steinppl.estimate.driver import LARGEST_BATCH, Operator
from steinppl.latent.operator import Laplace, should_integrate
from steinppl.operators.given import GivenFeatures
from steinppl.operators.selection import Features, Selection, are_default, frozen
from steinppl.stein.vector_fields import Combination


@dataclass(frozen=True)
class DLE(Solver):
    """Discriminative Likelihood Estimation, the default engine of `fit`.

    It needs no normaliser, applies to every support, and gives a Gaussian posterior.

    With features that you give, it solves the paper's saddle point, and the covariance is that of
    Theorem 2. The default makes one Stein feature ψ for each parameter, as near to minus the score
    as it can, and simply solves Σψ = 0. Its covariance is the model's own, except where the rows'
    spread shows that to be wrong.

    With the default features, latent parameters such as random effects are integrated out.

    The result's `fit` group also has the test of fit (`gof_statistic`, `gof_df` and `gof_pvalue`),
    `delta` by `feature`, and `ratio` and `mu` by `obs`. Under the default these come from further
    features, which take no part in the estimate.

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

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", frozen(self.features))

    def _demands(self) -> tuple[Needs, str]:
        if are_default(self.features):
            return Needs.NOTHING, "sp.DLE"
        return Needs.COMPLETE_ROWS | Needs.EXACT_VALUES, "sp.DLE with features that you give"

    def _integrates(self, problem: Problem) -> bool:
        return are_default(self.features) and should_integrate(problem)

    def _operator(self, problem: Problem) -> Operator:
        return Laplace() if self._integrates(problem) else self._on_all_parameters(problem)

    def _on_all_parameters(self, problem: Problem) -> Operator:
        if are_default(self.features):
            return problem.design.default_operator()
        return GivenFeatures(self.features)

    def _batch_size(self, problem: Problem) -> int:
        if are_default(self.features):
            return self._on_all_parameters(problem).batch_size(problem)
        selection = Selection.of(self.features, problem)
        if selection.uses(Combination):  # Features that are learnt differ for each data set.
            return 1
        width = selection.features.width
        return int(np.clip(BLOCK_NUMBERS // (problem.table.x.shape[1] * width), 1, LARGEST_BATCH))
