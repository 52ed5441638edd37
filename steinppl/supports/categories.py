"""Unordered categories, which a model sees as codes from zero."""

import operator
from typing import Any

import numpy as np
from jaxtyping import Float
from numpyro.distributions.constraints import Constraint

from steinppl.arrays import Array, Observed, Vectors
from steinppl.errors import ModelError
from steinppl.runtime import namespace
from steinppl.supports.base import Bounds, Placement
from steinppl.supports.lattice import Lattice


class Categorical(Constraint):
    """The constraint that `categorical` makes. Its `count` is known once the data are read."""

    is_discrete = True

    def __init__(self, levels: int | str, count: int = 0) -> None:
        self.levels, self.count = levels, levels if isinstance(levels, int) else count

    def dimension(self, variable: str) -> str:
        """The name of the dimension along which the levels of a variable lie."""
        return self.levels if isinstance(self.levels, str) else f"{variable}_levels"

    def __call__(self, value: Any) -> Any:
        return (value >= 0) & (value < self.count) & (value % 1 == 0)

    def __repr__(self) -> str:
        return f"categorical({self.levels!r})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"levels": self.levels, "count": self.count})


def categorical(levels: int | str) -> Constraint:
    """Make the support of a variable whose values are labels, in no order.

    The data may be text, pandas or Polars categories, or numbers. The model sees each label's
    position among the levels, as an integer from 0. The levels come from `coords`, else from the
    data's own categories, else from its sorted values.

    Parameters
    ----------
    levels
        The name of a dimension, which parameters and other variables can share. Or the number of
        levels, whose dimension is then named after the variable, as in "party_levels".

    Returns
    -------
    Constraint
        A `support` for `observed` or `covariate`.

    Examples
    --------
    >>> @sp.model
    ... def vote():
    ...     party = sp.observed("party", support=sp.categorical("parties"))
    ...     lean = sp.param("lean", dims="parties", support=sp.constraints.zero_sum(1))
    ...     sp.factor("choice", lean[party])
    >>> votes = sp.fit(vote, {"party": ["red", "blue", "green"]}, weights=[40, 35, 25])
    >>> votes["fit"]["parameter"].values.tolist()
    ['lean[blue]', 'lean[green]', 'lean[red]']
    """
    if isinstance(levels, str) and levels:
        return Categorical(levels)
    if isinstance(levels, int | np.integer) and levels >= 2:
        return Categorical(operator.index(levels))
    raise ModelError(
        f"The levels are {levels!r}. Give the name of a dimension, or a number of at least 2. A "
        'list of labels goes in `coords`, as in coords={"parties": [...]}.'
    )


class Categories(Lattice):
    """Any two levels are neighbours."""

    constraints = (Categorical,)
    adjective = "categorical"

    @staticmethod
    def bounds_of(constraint: Any) -> Bounds:
        return 0, constraint.count - 1

    def polynomial_base(self, x: Observed) -> Float[Array, "*rows parts"]:
        """The indicator of each level but the first."""
        levels = range(1, int(np.max(self.limits[1])) + 1)
        return namespace(x).concatenate([x == level for level in levels], -1).astype(float)

    def step_size(self, placement: Placement) -> Vectors:
        return namespace(placement.scale).ones_like(placement.scale)
