"""The unnormalised log density at arbitrary rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import (
    Covariates,
    HostCovariates,
    HostObserved,
    Matrix,
    Observed,
    RowValues,
    Scalar,
    Theta,
    Values,
    Vector,
)
from steinppl.data.blocks import Block, Kernel, Rows, kernel, over_rows
from steinppl.data.processes import Processes
from steinppl.data.table import Table
from steinppl.language.description import Description
from steinppl.language.points import Chain, Point

_NARROW = 64
"""Up to this width a whole block costs microseconds, so one size of block serves for any rows."""


@kernel
def log_kernels(model: Description, theta: Theta, block: Block) -> RowValues:
    return over_rows(lambda x, z: model.log_kernel(theta, x, z), block.x, block.z)


@kernel
def factors(model: Description, theta: Theta, block: Block) -> RowValues:
    return over_rows(lambda x, z: model.factors(theta, x, z), block.x, block.z)


@kernel
def density_and_gradient(model: Description, theta: Theta, block: Block) -> RowValues:
    """log p̄, and then its gradient on the parameters' own scale."""

    def forwards(theta: Theta, x: Observed, z: Covariates) -> tuple[Scalar, Values]:
        return model.log_kernel(theta, x, z), jax.jacfwd(model.log_kernel)(theta, x, z)

    density = forwards if model.structure.fans_out else jax.value_and_grad(model.log_kernel)
    value, gradient = over_rows(lambda x, z: density(theta, x, z), block.x, block.z)
    # Fused with what follows, a long chain such as a Bessel function's takes a minute to compile.
    value, gradient = jax.lax.optimization_barrier((value, gradient))
    return jnp.concatenate([value[None], gradient])


@kernel
def _hessian(model: Description, theta: Theta, block: Block) -> jax.Array:
    # A row of no weight may overflow, so the heaviest stands in for it.
    heaviest = jnp.abs(block.weights).argmax()
    x, z = (jnp.where(block.weights != 0, each, each[:, heaviest, None]) for each in block[:2])

    def total(theta: Theta) -> Scalar:
        return block.weights @ over_rows(lambda x, z: model.log_kernel(theta, x, z), x, z)

    return jnp.where(block.weights.any(), jax.hessian(total)(theta), 0.0)


def weighted_hessian(model: Description, theta: Vector, rows: Rows, weights: Vector) -> Matrix:
    """Σ w ∇θ∇θ log p̄ over some rows, on the parameters' own scale."""
    size = rows.block(0).weights.shape[1]
    parts = np.pad(weights, (0, -len(weights) % size)).reshape(-1, 1, size)
    blocks = (block._replace(weights=part) for block, part in zip(rows, parts, strict=True))
    return np.sum([_hessian(model, theta[None], block) for block in blocks], (0, 1))


def density_and_slopes(model: Description, point: Point, rows: Rows) -> Matrix:
    """log p̄ at each row, and then its slope along each entry of a step from one point."""
    found = rows.collect(density_and_gradient, model, point.theta)[0]
    return np.r_[found[:1], Chain.at(model.parameters, point).slopes(found[1:])]


def rows_at(
    x: HostObserved, z: HostCovariates, width: int, replicates: int = 1, one_size: bool = False
) -> Rows:
    """Unweighted rows, from values with any leading axes and covariates that broadcast to them."""
    count = x[..., 0].size // replicates
    z = np.broadcast_to(z, (*x.shape[:-1], z.shape[-1])).reshape(replicates, count, z.shape[-1])
    x, weights = x.reshape(replicates, count, x.shape[-1]), np.ones((replicates, count))
    table = Table(x, x, z, weights, np.full(replicates, count), Processes())
    return Rows.of(table, width, one_size or width <= _NARROW)


def gradient_rows(
    model: Description, x: HostObserved, z: HostCovariates, one_size: bool = False
) -> Rows:
    """`rows_at`, in blocks that leave room for a gradient at each row."""
    return rows_at(x, z, max(model.structure.width, model.parameters.size), one_size=one_size)


def evaluate(
    model: Description,
    theta: Float[np.ndarray, "*thetas parameters"],
    x: HostObserved,
    z: HostCovariates,
    function: Kernel = log_kernels,
) -> Float[np.ndarray, "..."]:
    """A kernel's value at each row of `x`, with the leading axes of `x` last.

    If `theta` holds several parameter vectors, the first axis of `x` has rows for each.
    """
    thetas = np.atleast_2d(theta)
    values = rows_at(x, z, model.structure.width, len(thetas)).collect(function, model, thetas)
    return values.reshape(*values.shape[1:-1], *x.shape[:-1])
