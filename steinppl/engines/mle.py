"""Maximum likelihood, with the normaliser declared or computed."""

from dataclasses import dataclass
from typing import ClassVar

from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Solver
from steinppl.estimate.driver import Operator
from steinppl.latent.operator import Laplace, should_integrate
from steinppl.likelihood.methods import check_method


@dataclass(frozen=True)
class MLE(Solver):
    """Maximum likelihood, with standard errors from the observed information.

    With priors, `fit` reports the posterior mode and the curvature there. The draws are Gaussian,
    and the attrs of the `fit` group say which normaliser was used. Latent parameters are
    integrated out, and the normaliser is then always found by quadrature or summation.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.MLE())
    >>> bool(np.isclose(result["fit"]["estimate"].item(), data["x"].mean(), atol=1e-3))
    True
    """

    normalizer: str = "auto"
    _needs: ClassVar[Needs] = Needs.COMPLETE_ROWS

    def __post_init__(self) -> None:
        check_method(self.normalizer)

    def _integrates(self, problem: Problem) -> bool:
        return should_integrate(problem)

    def _operator(self, problem: Problem) -> Operator:
        if self._integrates(problem):
            return Laplace(exact=True)
        return problem.design.true_score(self.normalizer)
