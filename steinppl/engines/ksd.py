"""Minimum kernel Stein discrepancy (Barp and others, 2019)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from steinppl.data.problem import Problem
from steinppl.engines.base import Solver
from steinppl.errors import ModelError
from steinppl.estimate.driver import Operator
from steinppl.operators.ksd import KernelDiscrepancy

_KERNELS = ("polynomial", "gaussian", "imq")
_ALIASES = {"inverse_multiquadric": "imq", "rbf": "gaussian"}


@dataclass(frozen=True)
class KSD(Solver):
    """Minimise the kernel Stein discrepancy, with sandwich standard errors.

    It applies to real, half-line and interval supports without covariates. Time grows with the
    square of the rows, and memory in proportion to them. With this engine, `fit` gives Gaussian
    draws and no test of fit.

    Parameters
    ----------
    kernel
        "imq" (inverse multiquadric) is (1 + r²)^(−1/2), and "gaussian" is exp(−r²/2), for a
        distance r in bandwidths. "polynomial" is (1 + xᵀy)^degree.
    degree
        The polynomial kernel's degree.
    bandwidth
        The unit of length, in the log or logit of a bounded variable. By default it is 1 for the
        polynomial kernel, and otherwise each coordinate's spread times √(2 × dimensions).

    Examples
    --------
    >>> result = sp.fit(model, data, sp.KSD(kernel="polynomial", degree=2))
    >>> round(result["fit"]["estimate"].item())
    1
    """

    kernel: str = "imq"
    degree: int = 2
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.kernel not in (*_KERNELS, *_ALIASES):
            raise ModelError(f"The kernel is {self.kernel!r}. Choose from {', '.join(_KERNELS)}.")
        if not isinstance(self.degree, int) or self.degree < 1:
            raise ModelError(f"The degree is {self.degree!r}. Give a whole number of at least 1.")
        width = self.bandwidth
        if width is not None and not (isinstance(width, Real) and 0 < width < np.inf):
            raise ModelError(f"The bandwidth is {width!r}. Give a positive number.")

    def _operator(self, problem: Problem) -> Operator:
        self._require(problem, lambda kind: kind.euclidean and not kind.vector, covariates=False)
        return KernelDiscrepancy(
            _ALIASES.get(self.kernel, self.kernel), self.degree, self.bandwidth
        )
