"""NumPyro's NUTS on the true posterior."""

from dataclasses import dataclass
from typing import ClassVar

from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Engine
from steinppl.estimate.record import Fit
from steinppl.latent.sampling import sample_multilevel
from steinppl.likelihood.methods import check_method
from steinppl.likelihood.sampling import check_warmup


@dataclass(frozen=True)
class NUTS(Engine):
    """The No-U-Turn Sampler on the prior times the normalised likelihood.

    With this engine, `fit` reports the mean and the sd of the draws, and adds `sample_stats` by
    `chain` and `draw`. The attrs of the `fit` group say which normaliser was used.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.
    warmup
        The number of iterations that each chain spends adapting, before its draws.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.NUTS(warmup=200), draws=200, chains=2)
    >>> result["fit"].attrs["normalizer"]
    'quadrature'
    """

    normalizer: str = "auto"
    warmup: int = 500
    _mcmc: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs.COMPLETE_ROWS | Needs.JOINT_LIKELIHOOD

    def __post_init__(self) -> None:
        check_method(self.normalizer)
        check_warmup(self.warmup)

    def _takes_latents(self, problem: Problem) -> bool:
        return True

    def _fit(self, problem: Problem) -> Fit:
        score = problem.design.true_score(self.normalizer)
        fit = sample_multilevel(problem, self.normalizer, self.warmup)
        return fit or score.sample(problem, self.warmup)
