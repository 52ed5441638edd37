"""The unnormalised log density at arbitrary rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import (
    Covariates,
    HostCovariates,
    HostObserved,
    Indices,
    Matrix,
    Observed,
    RowValues,
    Scalar,
    Theta,
    Thetas,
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


def _at_each_row(function: Callable[..., Any], theta: Theta, block: Block) -> Any:
    """`theta` is that of all the rows, or has a last axis with each one's own."""
    return jax.vmap(function, (-1 if theta.ndim > 1 else None, -1, -1), -1)(theta, block.x, block.z)


@kernel
def log_kernels(model: Description, theta: Theta, block: Block) -> RowValues:
    return _at_each_row(model.log_kernel, theta, block)


@kernel
def factors(model: Description, theta: Theta, block: Block) -> RowValues:
    return over_rows(lambda x, z: model.factors(theta, x, z), block.x, block.z)


@kernel
def density_and_gradient(model: Description, theta: Theta, block: Block) -> RowValues:
    """log p̄, and then its gradient on the parameters' own scale."""

    def forwards(theta: Theta, x: Observed, z: Covariates) -> tuple[Scalar, Values]:
        return model.log_kernel(theta, x, z), jax.jacfwd(model.log_kernel)(theta, x, z)

    density = forwards if model.structure.fans_out else jax.value_and_grad(model.log_kernel)
    value, gradient = _at_each_row(density, theta, block)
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


def at_own(
    function: Kernel, model: Description, thetas: Thetas, which: Indices, rows: Rows
) -> np.ndarray:
    """log p̄, with or without its gradient, for equal groups of rows at `which` of the `thetas`.

    The compiled code is the same for any number of replicates, and of rows in each.
    """
    if len(thetas) == 1:
        return rows.collect(function, model, thetas)[0]
    size, each = rows.block(0).weights.shape[1], np.repeat(which, rows.length // len(which))
    parts, columns = np.pad(each, (0, -len(each) % size)).reshape(-1, size), thetas.T.copy()
    pairs = zip(parts, rows, strict=True)
    found = [function(model, columns.take(part, 1)[None], block) for part, block in pairs]
    return np.concatenate(found, -1)[0, ..., : rows.length]


def rows_at(
    x: HostObserved,
    z: HostCovariates,
    width: int,
    replicates: int = 1,
    one_size: bool = False,
    long: bool = False,
) -> Rows:
    """Unweighted rows, from values with any leading axes and covariates that broadcast to them."""
    count = x[..., 0].size // replicates
    # Each covariate is repeated into a run of its own, which is how a block holds it.
    z = np.moveaxis(np.broadcast_to(z, (*x.shape[:-1], z.shape[-1])), -1, 0)
    z = np.moveaxis(z.reshape(len(z), replicates, count), 0, -1)
    x, weights = x.reshape(replicates, count, x.shape[-1]), np.ones((replicates, count))
    table = Table(x, x, z, weights, np.full(replicates, count), Processes())
    return Rows.of(table, width, one_size or width <= _NARROW, long)


def gradient_rows(
    model: Description,
    x: HostObserved,
    z: HostCovariates,
    one_size: bool = False,
    long: bool = False,
) -> Rows:
    """`rows_at`, in blocks that leave room for a gradient at each row."""
    return rows_at(x, z, max(model.structure.width, model.parameters.size), 1, one_size, long)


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
