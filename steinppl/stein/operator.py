"""The Stein operator of every support, for one row.

It acts on a field h, which has one value for each direction k that a row can move in:

    T h = Σₖ aₖ hₖ + Σₖ (slope of hₖ along k)

A feature f is the field of its own slopes, which gives the paper's T f on the real line. Only the
drift a depends on the parameters. A continuous coordinate is one direction, with a = the slope of
log p̄ plus the divergence of the support's vector field. A discrete coordinate has an edge to each
neighbour, with a = ±σ(change in log p̄) and no second term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from steinppl.arrays import Array, Covariates, Observed, Scalar, Theta, Values
from steinppl.language.description import Description
from steinppl.language.structure import Structure
from steinppl.supports.space import Space


@dataclass(frozen=True)
class Axis:
    """One coordinate of a row. `unit` is 1 there and 0 elsewhere."""

    space: Space
    unit: Values
    discrete: bool
    length: Scalar | float = 1.0
    """How far a discrete coordinate's edge reaches. Between categories that can be any number."""

    def slope(
        self, function: Callable[[Observed], Values], x: Observed, blur: Scalar | None = None
    ) -> Values:
        """A function's rate of change. Averaged over ±`blur`, it is continuous across a kink."""
        if self.discrete:
            return function(x + self.length * self.unit) - function(x)
        if blur is None:
            return jax.jvp(function, (x,), (self.space.velocity(x, self.unit),))[1]
        ends = jax.vmap(lambda sign: function(self.space.move(x, sign * blur * self.unit)))
        ahead, behind = ends(jnp.array([1.0, -1.0]))
        return (ahead - behind) / (2 * blur)


class DiscreteMoves(NamedTuple):
    """The steps from a row to its discrete neighbours."""

    unit: Float[jax.Array, "edges coordinates"]
    step: Float[jax.Array, "edges"]
    valid: Bool[jax.Array, "edges"]
    lower: Float[Array, "edges coordinates"]
    """The lower end of each edge. Fields are read there, so both ends see the same value."""


def directions(structure: Structure) -> int:
    """The number of directions that a row can move in."""
    return int((~structure.discrete).sum()) + len(structure.neighbours[0])


def edges(structure: Structure, space: Space, x: Observed) -> DiscreteMoves:
    index, offset = structure.neighbours
    unit, value = np.eye(len(structure.discrete))[index], jnp.asarray(x)[index]
    low, high = (space.limits(side)[index] for side in (0, 1))
    around = (structure.binary | structure.unordered)[index]
    step = jnp.where(around & (value + offset > high), offset - (high - low + 1), offset)
    valid = (value + step >= low) & (value + step <= high)
    # An edge that leaves the support is read at the opposite edge, where the model is defined.
    return DiscreteMoves(unit, step, valid, x - unit * (((step < 0) == valid) * abs(step))[:, None])


def smooth_units(structure: Structure) -> Float[jax.Array, "smooth coordinates"]:
    """The `unit` of each continuous coordinate. `jax.vmap` makes a JAX array of each row."""
    return cast(jax.Array, np.eye(len(structure.discrete))[~structure.discrete])


def drift(
    model: Description, theta: Theta, x: Observed, z: Covariates
) -> Float[jax.Array, "directions"]:
    """The drift a in each direction: continuous coordinates first, then edges."""
    space, discrete, parts = model.space(z), model.structure.discrete, []

    def density(y: Observed) -> Scalar:
        return model.log_kernel(theta, y, z)

    if not discrete.all():
        slope = jax.grad(lambda rate: density(x + space.velocity(x, rate)))(jnp.zeros_like(x))
        total = slope + space.divergence(x)
        parts.append(total[np.flatnonzero(~discrete)] if discrete.any() else total)
    if discrete.any():
        edge = edges(model.structure, space, x)
        change = jax.vmap(density)(x + (edge.valid * edge.step)[:, None] * edge.unit) - density(x)
        parts.append(jnp.where(edge.valid, jnp.sign(edge.step) * jax.nn.sigmoid(change), 0.0))
    return jnp.concatenate(parts)


def expand(
    model: Description, field: Callable[[Axis, Observed], Values], x: Observed, z: Covariates
) -> tuple[Float[jax.Array, "size directions"], Values]:
    """The parts of T h that are free of the parameters: T h = values @ drift + remainder."""
    space, discrete = model.space(z), model.structure.discrete
    values = []
    remainder: Values | float = 0.0

    def smooth(unit: Values) -> tuple[Values, Values]:
        axis = Axis(space, unit, discrete=False)
        return jax.jvp(lambda y: field(axis, y), (x,), (space.velocity(x, unit),))

    if not discrete.all():
        value, slope = jax.vmap(smooth, out_axes=1)(smooth_units(model.structure))
        values.append(value)
        remainder = slope.sum(1)
    if discrete.any():
        edge = edges(model.structure, space, x)
        read = jax.vmap(lambda unit, by, y: field(Axis(space, unit, True, by), y), out_axes=1)
        values.append(jnp.where(edge.valid, read(edge.unit, abs(edge.step), edge.lower), 0.0))
    return jnp.concatenate(values, 1), remainder + jnp.zeros(len(values[0]))
