"""Score matching (Hyvärinen, 2005)."""

from dataclasses import dataclass
from typing import ClassVar

from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Solver
from steinppl.estimate.driver import Operator
from steinppl.operators.score_matching import MatchedScores


@dataclass(frozen=True)
class ScoreMatching(Solver):
    """Match the slope of the log density in the data, with sandwich standard errors.

    It applies to continuous supports. On a bounded one, slopes are taken in the log or the logit.
    With this engine, `fit` gives Gaussian draws and no test of fit.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.ScoreMatching())
    >>> bool(np.isclose(result["fit"]["estimate"].item(), data["x"].mean()))
    True
    """

    _distributed: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs.COMPLETE_ROWS | Needs.EXACT_VALUES

    def _operator(self, problem: Problem) -> Operator:
        self._require(problem, lambda support: not support.discrete, covariates=True)
        return MatchedScores()
