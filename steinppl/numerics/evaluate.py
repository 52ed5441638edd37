"""The unnormalised log density at arbitrary rows."""

from typing import Any

import numpy as np

from steinppl.data.table import Table
from steinppl.data.team import Team
from steinppl.language.description import Description
from steinppl.numerics.rows import Block, Kernel, Rows, kernel, over_rows
from steinppl.runtime import Array


@kernel
def log_kernels(model: Description, theta: Array, block: Block) -> Array:
    return over_rows(lambda x, z: model.log_kernel(theta, x, z), block.x, block.z)


@kernel
def factors(model: Description, theta: Array, block: Block) -> Array:
    return over_rows(lambda x, z: model.factors(theta, x, z), block.x, block.z)


def rows_at(x: Array, z: Array, width: int) -> Rows:
    """Unweighted rows, from values with any leading axes and covariates that broadcast to them."""
    count = int(np.prod(x.shape[:-1]))
    z = np.broadcast_to(z, (*x.shape[:-1], z.shape[-1])).reshape(1, count, z.shape[-1])
    x = x.reshape(1, count, x.shape[-1])
    return Rows.of(Table(x, x, z, np.ones((1, count)), np.array([count]), Team()), width)


def evaluate(
    model: Description, theta: Array, x: Array, z: Array, function: Kernel = log_kernels
) -> Any:
    """A kernel's value at each row of `x`, with the leading axes of `x` last."""
    values = rows_at(x, z, model.structure.width).collect(function, model, theta[None])[0]
    return values.reshape(*values.shape[:-1], *x.shape[:-1])
