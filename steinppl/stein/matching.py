"""The score-matching loss on every support. Its gradient is T applied to ∇θ log p̄."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from steinppl.arrays import (
    ByCoordinate,
    Covariates,
    Matrices,
    Observed,
    Scalar,
    Scalars,
    Theta,
    Values,
    Vectors,
    in_kernel,
)
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.runtime import record
from steinppl.stein.operator import Axis, drift, edges, smooth_units

BLUR = 0.25
"""The distance, in standard deviations, over which the slopes of a kinked model are averaged."""


class Matched(NamedTuple):
    """Sums over rows."""

    loss: Scalars
    squared_loss: Scalars
    gradient: Vectors
    hessian: Matrices
    """Its Gauss–Newton part, which is all of it for an exponential family."""
    variance: Matrices
    """The outer product of the gradient."""
    values: Vectors
    """log p̄, and then its gradient along a step."""
    squared_log_density: Scalars
    squared_drift: Vectors


@record("model")
@dataclass(frozen=True)
class Matching:
    """The loss, with each coordinate in units of its own `size`."""

    model: Description
    blurred: bool

    def blur(self, size: Scalar) -> Scalar | None:
        return BLUR * size if self.blurred else None

    def terms(
        self, function: Callable[[Observed], Values], size: ByCoordinate, x: Observed, z: Covariates
    ) -> tuple[Scalar, Values, Float[jax.Array, "size directions"], Values]:
        """One row's loss, its gradient, the root of its curvature, and the squared drifts.

        `function` gives log p̄, followed by any number of its derivatives in the parameters.
        A continuous coordinate adds size² (s²/2 + s div + s′), where s is the slope of log p̄ along
        its vector field. An edge adds size² log(1 + exp(change in log p̄)).
        """
        structure, space = self.model.structure, self.model.space(z)

        def smooth(unit: Values) -> tuple[Scalar, Values, Values, Values]:
            axis, scale = Axis(space, unit, discrete=False), unit @ size
            slope, second = jax.jvp(
                lambda y: axis.slope(function, y, self.blur(scale)),
                (x,),
                (space.velocity(x, unit),),
            )
            drift = slope[0] + unit @ space.divergence(x)
            loss = slope[0] * (drift - slope[0] / 2) + second[0]
            gradient = slope[1:] * drift + second[1:]
            return scale**2 * loss, scale**2 * gradient, scale * slope[1:], unit * drift**2

        def discrete(
            unit: Values, step: Scalar, valid: Bool[jax.Array, ""]
        ) -> tuple[Scalar, Values, Values, Values]:
            change, scale = function(x + valid * step * unit) - function(x), unit @ size
            valid &= change[0] != -jnp.inf
            change = jnp.where(valid, change, 0.0)
            probability = jax.nn.sigmoid(change[0])
            root = jnp.sqrt(probability * jax.nn.sigmoid(-change[0])) * scale * change[1:]
            loss = valid * jax.nn.softplus(change[0])
            return (
                scale**2 * loss,
                scale**2 * probability * change[1:],
                root,
                unit * change[0] ** 2 / 2,
            )

        parts = []
        if not structure.discrete.all():
            parts.append(jax.vmap(smooth)(smooth_units(structure)))
        if structure.discrete.any():
            parts.append(jax.vmap(discrete)(*edges(structure, space, x)[:3]))
        loss, gradient, root, drifts = map(jnp.concatenate, zip(*parts, strict=True))
        return loss.sum(), gradient.sum(0), root.T, drifts.sum(0)


def density_and_gradient(
    model: Description, theta: Theta, z: Covariates
) -> Callable[[Observed], Values]:
    """log p̄ followed by its gradient in θ, as a function of the observed values."""

    def function(x: Observed) -> Values:
        value, gradient = jax.value_and_grad(model.log_kernel)(theta, x, z)
        return jnp.concatenate([value[None], gradient])

    return function


@kernel
def drift_products(matching: Matching, own: tuple[Theta, Values], block: Block) -> Matrices:
    """Σ aaᵀ for the drifts a of the continuous coordinates, as −Σ ∇a, which has the same mean.

    That form has no noise for a Gaussian, and little for most other models.
    """
    model, (theta, size) = matching.model, own
    units = smooth_units(model.structure)

    def row(x: Observed, z: Covariates) -> jax.Array:
        def slope(unit: Values) -> Values:
            axis = Axis(model.space(z), unit, discrete=False)
            return axis.slope(
                lambda y: drift(model, theta, y, z)[: len(units)], x, matching.blur(unit @ size)
            )

        return jax.vmap(slope)(units)

    return -units.T @ (over_rows(row, block.x, block.z) @ block.weights) @ units


@kernel
def match(matching: Matching, own: tuple[Point, Values], block: Block) -> Matched:
    point, size = own

    def row(x: Observed, z: Covariates) -> tuple[jax.Array, ...]:
        function = density_and_gradient(matching.model, point.theta, z)
        return *matching.terms(function, size, x, z), function(x)

    loss, gradient, root, drifts, values = over_rows(row, block.x, block.z)
    weights, tangent = block.weights, point.tangent
    gradient, root = tangent.T @ gradient, jnp.tensordot(tangent.T, root, 1)
    mean = values @ weights
    return in_kernel(
        Matched,
        loss @ weights,
        loss**2 @ weights,
        gradient @ weights,
        jnp.einsum("pkn,qkn->pq", root * weights, root),
        (gradient * weights) @ gradient.T,
        jnp.concatenate([mean[:1], mean[1:] @ tangent]),
        values[0] ** 2 @ weights,
        drifts @ weights,
    )
