"""Noise-contrastive estimation (Gutmann and Hyvärinen, 2010)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from steinppl.data.problem import Problem
from steinppl.engines.base import Solver
from steinppl.errors import ModelError
from steinppl.estimate.driver import Operator
from steinppl.operators.nce import NoiseContrast


@dataclass(frozen=True)
class NCE(Solver):
    """Tell the data from Gaussian noise by logistic regression, with sandwich standard errors.

    This is noise-contrastive estimation. The noise has the data's mean and covariance, in the log
    or logit of a bounded variable. It applies to real, half-line, interval and simplex supports
    without covariates. With this engine, `fit` gives Gaussian draws and no test of fit.

    Parameters
    ----------
    noise_ratio
        How many noise rows to draw for each row of data.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.NCE(noise_ratio=2))
    >>> round(result["fit"]["estimate"].item())
    1
    """

    noise_ratio: float = 10

    def __post_init__(self) -> None:
        if not (isinstance(self.noise_ratio, Real) and 0 < self.noise_ratio < np.inf):
            raise ModelError(f"`noise_ratio` is {self.noise_ratio!r}. Give a positive number.")

    def _operator(self, problem: Problem) -> Operator:
        self._require(problem, lambda support: support.euclidean, covariates=False)
        return NoiseContrast(self.noise_ratio)
