"""Maximum likelihood, with the normaliser declared or computed."""

from dataclasses import dataclass
from typing import ClassVar

from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Solver
from steinppl.estimate.driver import Operator
from steinppl.likelihood.methods import check_method


@dataclass(frozen=True)
class MLE(Solver):
    """Maximum likelihood, with standard errors from the observed information.

    With priors, `fit` reports the posterior mode and the curvature there. The draws are Gaussian,
    and the attrs of the `fit` group say which normaliser was used.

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

    def _operator(self, problem: Problem) -> Operator:
        return problem.design.true_score(self.normalizer)
