"""Ready-made features for `DLE`, `BayesianDLE`, `density_ratio` and `select_model`."""

import operator
from dataclasses import dataclass

from steinppl.errors import ModelError

__all__ = ["auto", "polynomial", "sufficient"]


@dataclass(frozen=True, repr=False)
class _Choice:
    name: str
    degree: int = 0

    def __repr__(self) -> str:
        return f"{self.name}({self.degree or ''})"


def auto() -> _Choice:
    """Features learnt from the data, which bring the estimate close to maximum likelihood.

    This is the default. It gives one feature for each parameter, and up to three more that only
    test the fit.

    Examples
    --------
    >>> engine = sp.DLE(features=sp.features.auto())
    """
    return _Choice("auto")


def sufficient() -> _Choice:
    """The gradient of the log density in the parameters, at the score-matching estimate.

    Alone, these make DLE equal to score matching.

    Examples
    --------
    >>> engine = sp.DLE(features=[sp.features.sufficient(), jnp.tanh])
    """
    return _Choice("sufficient")


def polynomial(degree: int) -> _Choice:
    """Every product of up to `degree` observed values. An angle enters as its cosine and sine.

    Examples
    --------
    >>> engine = sp.DLE(features=sp.features.polynomial(2))
    """
    if not hasattr(degree, "__index__") or degree < 1:
        raise ModelError(f"The degree is {degree!r}. Give a whole number of at least 1.")
    return _Choice("polynomial", operator.index(degree))
