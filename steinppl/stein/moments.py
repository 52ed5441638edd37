"""Blocks of Stein features ψ = T h, stored so that they are cheap to read at any parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from steinppl.data.blocks import Block, Rows, kernel, over_rows
from steinppl.language.description import Description, Structure
from steinppl.language.points import Point
from steinppl.runtime import Array, record
from steinppl.solve.conditions import Affine, Linearised
from steinppl.stein.fields import Fields
from steinppl.stein.operator import Axis, directions, drift, expand


def _drifts(model: Description, theta: Array, x: Array, z: Array) -> Array:
    return over_rows(lambda *row: drift(model, theta, *row), x, z)


def drift_and_slopes(model: Description, point: Point, x: Array, z: Array) -> tuple[Array, Array]:
    """The drift of a block's rows, and its derivative along each entry of a step."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda theta: _drifts(model, theta, x, z), (point.theta,), (direction,))

    return jax.vmap(along, 1, (None, 0))(point.tangent)


class Factored(NamedTuple):
    """ψ = values @ drift(θ) + remainder, which never holds rows × features × parameters."""

    values: Array
    remainder: Array
    x: Array
    z: Array
    weights: Array

    def at(self, model: Description, theta: Array) -> Array:
        return (self.values * _drifts(model, theta, self.x, self.z)).sum(1) + self.remainder

    def linearised(self, model: Description, point: Point) -> Linearised:
        current, slopes = drift_and_slopes(model, point, self.x, self.z)
        return Linearised(
            (self.values * current).sum(1) + self.remainder,
            lambda delta: (slopes * jnp.tensordot(delta, self.values, 1)).sum(1),
            lambda weights: jnp.einsum("bkn,pkn->bp", self.values, slopes * weights),
        )

    def combine(self, basis: Array) -> "Factored":
        values = jnp.tensordot(basis.T, self.values, 1)
        return self._replace(values=values, remainder=basis.T @ self.remainder)

    def flatten(self, model: Description) -> "Factored | Affine":
        """Leave the model behind, if ψ is affine in θ and that is no larger."""
        if not stays_affine(model.structure, len(self.values)):
            return self
        size = model.parameters.size
        origin = Point(jnp.zeros(size), jnp.eye(size))
        current, slopes = drift_and_slopes(model, origin, self.x, self.z)
        offset = (self.values * current).sum(1) + self.remainder
        return Affine(offset, (self.values * slopes[:, None]).sum(2), self.weights)


def stays_affine(structure: Structure, features: int) -> bool:
    size = structure.parameters.size
    small = features * size <= 4 * directions(structure) * (features + size)
    return small and structure.affine


@record("model", "fields")
@dataclass(frozen=True)
class Features:
    """A model and the fields to apply its operator to."""

    model: Description
    fields: tuple[Fields, ...]

    @property
    def size(self) -> int:
        return sum(fields.size for fields in self.fields)

    @property
    def width(self) -> int:
        structure = self.model.structure
        widest = max(structure.width, *(fields.width(structure) for fields in self.fields))
        return directions(structure) * max(widest, self.size, structure.parameters.size)

    def factor(self, states: tuple[Any, ...], block: Block) -> Factored:
        def row(x: Array, z: Array) -> tuple[Array, Array]:
            def field(axis: Axis, y: Array) -> Array:
                pairs = zip(self.fields, states, strict=True)
                return jnp.concatenate([f(self.model, state, axis, y, z) for f, state in pairs])

            return expand(self.model, field, x, z)

        values, remainder = over_rows(row, block.x, block.z)
        return Factored(values, remainder, *block)


@kernel
def _prepare(features: Features, states: tuple[Any, ...], block: Block) -> Factored | Affine:
    return features.factor(states, block).flatten(features.model)


def prepare(features: Features, states: tuple[Any, ...], rows: Rows) -> Rows:
    return rows.map(_prepare, features, states)


factor: Callable[..., Factored] = kernel(Features.factor)


@kernel
def combine(model: Description, basis: Array, block: Factored) -> Factored | Affine:
    return block.combine(basis).flatten(model)


@kernel
def freeze(model: Description, own: tuple[Array, Array], block: Factored | Affine) -> Affine:
    """Combinations of the features at fixed parameters."""
    theta, basis = own
    values = block.at(model, theta)
    values = values if basis is None else basis.T @ values
    return Affine(values, jnp.zeros((0, *values.shape)), block.weights)
