"""NumPyro's censored distributions, as their base distribution and a range for each row.

A first run of the model shows which observed variable each is about. In a second, its statement
gives that variable the base distribution's density, and the range becomes an output of the graph.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, censored

LEFT, RIGHT = censored.LeftCensoredDistribution, censored.RightCensoredDistribution
INTERVAL = censored.IntervalCensoredDistribution
CENSORED = LEFT, RIGHT, INTERVAL


class Subject(NamedTuple):
    """The variable whose true value a statement is about."""

    name: str
    paired: bool = False
    """Whether its data hold both ends of an interval, along their last axis."""
    others: frozenset[str] = frozenset()
    """Any observed variables that give the other end. They have no density, and are covariates."""


class Ends(NamedTuple):
    """The outputs of the graph that give a variable's range."""

    outputs: tuple[int, ...]
    """The `ends` of a row."""
    paired: bool
    flags: frozenset[str]
    """The covariates that say which rows are censored."""
    unused: frozenset[str]
    """The covariates that only these outputs read."""


def ends(distribution: Distribution, value: jax.Array) -> tuple[jax.Array, ...]:
    """The lower and the upper end that are recorded, and whether each of those sides is open."""
    if isinstance(distribution, INTERVAL):
        sides = distribution.left_censored, distribution.right_censored
        return tuple(jnp.broadcast_arrays(value[..., 0], value[..., 1], *sides))
    flags = (distribution.censored & isinstance(distribution, side) for side in (LEFT, RIGHT))
    return tuple(jnp.broadcast_arrays(value, value, *flags))
