"""Blocks of Stein features ψ = T h, stored so that they are cheap to read at any parameters."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from steinppl.arrays import Covariates, Observed, RowValues, Theta, Values, in_kernel
from steinppl.data.blocks import Block, Rows, kernel, over_rows
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.language.structure import Structure
from steinppl.runtime import record
from steinppl.solve.conditions import Affine, Linearised
from steinppl.stein.operator import Axis, directions, drift, expand
from steinppl.stein.vector_fields import State, VectorFields

_AFFINE_ALLOWANCE = 4
"""How much larger than its factors a block may be in affine form, which is faster to read."""

BlockRows: TypeAlias = Float[jax.Array, "size rows"]
"""The observed values or the covariates of a block."""
Drifts: TypeAlias = Float[jax.Array, "directions rows"]
Basis: TypeAlias = Float[jax.Array, "features combinations"]


def _drifts(model: Description, theta: Theta, x: BlockRows, z: BlockRows) -> Drifts:
    return over_rows(lambda *row: drift(model, theta, *row), x, z)


def drift_and_slopes(
    model: Description, point: Point, x: BlockRows, z: BlockRows
) -> tuple[Drifts, Float[jax.Array, "*free directions rows"]]:
    """The drift of a block's rows, and its derivative along each entry of a step."""

    def along(direction: Theta) -> tuple[Drifts, Float[jax.Array, "*free directions rows"]]:
        return jax.jvp(lambda theta: _drifts(model, theta, x, z), (point.theta,), (direction,))

    return jax.vmap(along, 1, (None, 0))(point.tangent)


class Factored(NamedTuple):
    """ψ = values @ drift(θ) + remainder, which never holds rows × features × parameters."""

    values: Float[jax.Array, "features directions rows"]
    remainder: Float[jax.Array, "features rows"]
    x: BlockRows
    z: BlockRows
    weights: Float[jax.Array, "rows"]

    def at(self, model: Description, theta: Theta) -> RowValues:
        return (self.values * _drifts(model, theta, self.x, self.z)).sum(1) + self.remainder

    def linearised(self, model: Description, point: Point) -> Linearised:
        current, slopes = drift_and_slopes(model, point, self.x, self.z)
        return Linearised(
            (self.values * current).sum(1) + self.remainder,
            lambda delta: (slopes * jnp.tensordot(delta, self.values, 1)).sum(1),
            lambda weights: jnp.einsum("bkn,pkn->bp", self.values, slopes * weights),
        )

    def combine(self, basis: Basis) -> "Factored":
        values = jnp.tensordot(basis.T, self.values, 1)
        return self._replace(values=values, remainder=basis.T @ self.remainder)

    def flatten(self, model: Description) -> "Factored | Affine":
        """Leave the model behind, if ψ is affine in θ and that is no larger."""
        if not stays_affine(model.structure, len(self.values)):
            return self
        size = model.parameters.size
        origin = in_kernel(Point, jnp.zeros(size), jnp.eye(size))
        current, slopes = drift_and_slopes(model, origin, self.x, self.z)
        offset = (self.values * current).sum(1) + self.remainder
        return Affine(offset, (self.values * slopes[:, None]).sum(2), self.weights)


def stays_affine(structure: Structure, features: int) -> bool:
    size = structure.parameters.size
    small = features * size <= _AFFINE_ALLOWANCE * directions(structure) * (features + size)
    return small and structure.affine


@record("model", "fields")
@dataclass(frozen=True)
class SteinFeatures:
    """A model and the fields to apply its operator to."""

    model: Description
    fields: tuple[VectorFields, ...]

    @property
    def size(self) -> int:
        return sum(fields.size for fields in self.fields)

    @property
    def width(self) -> int:
        structure = self.model.structure
        widest = max(structure.width, *(fields.width(structure) for fields in self.fields))
        return directions(structure) * max(widest, self.size, structure.parameters.size)

    def factor(self, states: tuple[State, ...], block: Block) -> Factored:
        def row(
            x: Observed, z: Covariates
        ) -> tuple[Float[jax.Array, "features directions"], Values]:
            def field(axis: Axis, y: Observed) -> Values:
                pairs = zip(self.fields, states, strict=True)
                return jnp.concatenate([f(self.model, state, axis, y, z) for f, state in pairs])

            return expand(self.model, field, x, z)

        values, remainder = over_rows(row, block.x, block.z)
        return Factored(values, remainder, *block)


@kernel
def _prepare(features: SteinFeatures, states: tuple[State, ...], block: Block) -> Factored | Affine:
    return features.factor(states, block).flatten(features.model)


def prepare(features: SteinFeatures, states: tuple[State, ...], rows: Rows) -> Rows:
    return rows.map(_prepare, features, states)


factor = kernel(SteinFeatures.factor)


@kernel
def combine(model: Description, basis: Basis, block: Factored) -> Factored | Affine:
    return block.combine(basis).flatten(model)


@kernel
def freeze(model: Description, own: tuple[Theta, Basis | None], block: Factored | Affine) -> Affine:
    """Combinations of the features at fixed parameters."""
    theta, basis = own
    values = block.at(model, theta)
    values = values if basis is None else basis.T @ values
    return Affine(values, jnp.zeros((0, *values.shape)), block.weights)
