"""The sets that observed variables live in, one file each.

A support knows geometry only: how to check a value, and the moves that stay inside it. The Stein
operator, the default features, quadrature and simulation are all derived from that.
"""

from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from steinppl.errors import ModelError
from steinppl.supports.base import Support
from steinppl.supports.categories import Categories
from steinppl.supports.circle import Circle
from steinppl.supports.lattice import Lattice
from steinppl.supports.line import Line
from steinppl.supports.simplex import Simplex
from steinppl.supports.sphere import Sphere

# The first match wins: NumPyro's `circular` is a kind of interval.
_KINDS: tuple[type[Support], ...] = (Circle, Simplex, Sphere, Categories, Lattice, Line)


def elementwise(constraint: Constraint) -> Constraint:
    """Strip wrappers such as `real_vector`, which only regroup dimensions."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def classify(
    name: str, constraint: Constraint
) -> tuple[type[Support], ArrayLike | None, ArrayLike | None]:
    """The kind of support that a NumPyro constraint means, and its bounds (None if absent)."""
    base = elementwise(constraint)
    for kind in _KINDS:
        if isinstance(base, kind.constraints):
            return kind, *kind.bounds_of(base)
    raise ModelError(
        f"The observed variable {name!r} has the support {constraint!r}, for which there is no "
        "Stein operator. Use real, positive, greater_than, less_than, interval, simplex, "
        "circular, sphere, boolean or an integer constraint from steinppl.constraints, or "
        "sp.categorical."
    )
