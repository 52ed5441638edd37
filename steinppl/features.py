"""Ready-made features for `DLE`, `BayesianDLE`, `density_ratio` and `select_model`."""

import operator
from dataclasses import dataclass

from steinppl.errors import ModelError

__all__ = ["auto", "polynomial", "sufficient"]


@dataclass(frozen=True, repr=False)
class _Choice:
    """A ready-made set of features, which is built once the model and the data are known."""

    name: str
    degree: int = 0

    def __repr__(self) -> str:
        return f"{self.name}({self.degree or ''})"


def auto() -> _Choice:
    """Use features learnt from the data, which bring the estimate close to maximum likelihood.

    This is the default. The manual's page on the method says how they are made.

    Returns
    -------
    Features
        A choice to give as `features`, alone or in a list.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.DLE(features=sp.features.auto()))
    >>> bool(result["fit"]["estimate"] == fit["fit"]["estimate"])
    True
    """
    return _Choice("auto")


def sufficient() -> _Choice:
    """Use the gradient of the log density in the parameters, at the score-matching estimate.

    There is one feature for each free parameter. Alone, they make DLE equal to score matching, and
    leave nothing over to test the fit.

    Returns
    -------
    Features
        A choice to give as `features`, alone or in a list.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.DLE(features=[sp.features.sufficient(), jnp.tanh]))
    >>> result["fit"]["feature"].values.tolist()
    ['sufficient[0]', 'tanh']
    """
    return _Choice("sufficient")


def polynomial(degree: int) -> _Choice:
    """Use every product of up to `degree` observed values.

    An angle enters as its cosine and its sine, and a category as the indicators of its levels.

    Parameters
    ----------
    degree
        The highest total power, which is at least 1.

    Returns
    -------
    Features
        A choice to give as `features`, alone or in a list.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.DLE(features=sp.features.polynomial(3)))
    >>> result["fit"].sizes["feature"]
    3
    """
    if not hasattr(degree, "__index__") or degree < 1:
        raise ModelError(f"The degree is {degree!r}. Give a whole number of at least 1.")
    return _Choice("polynomial", operator.index(degree))
