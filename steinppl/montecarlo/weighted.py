"""A distribution as weighted values, from quadrature or from simulation.

The value x has a probability in proportion to p̄(x; θ) w(x). So the same values serve at parameters
and covariates near those that they were placed for.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, HostCovariates, Matrix, Theta, Vector
from steinppl.data.blocks import BLOCK_NUMBERS, Rows
from steinppl.data.evaluate import density_and_gradient, gradient_rows, log_kernels, rows_at
from steinppl.language.description import Description
from steinppl.montecarlo.grids import ByNode, normalise
from steinppl.runtime import compiled

BATCHES = 16
"""Draws are cut into so many batches, whose spread gives their mean's error to within a fifth."""
SHARED_BLOCK = 1024
"""The most rows that are read at once where they share their nodes."""


@dataclass(frozen=True)
class WeightedValues:
    """Some values for each row of the covariates `z`."""

    model: Description
    z: HostCovariates
    x: Float[np.ndarray, "rows nodes coordinates"]
    log_weights: ByNode
    contrasts: Float[np.ndarray, "nodes contrasts"]
    """Each would sum p (f − E f) to zero if the values were exact. The sums' length is the
    error."""
    ends: ByNode | None = None
    """For quadrature, the nodes on an edge that the support goes on past. None for draws."""

    def at(self, z: HostCovariates) -> "WeightedValues":
        return replace(self, z=z)

    def as_drawn(self, theta: Vector) -> "WeightedValues":
        """The same, with the weights that make them equally likely at `theta`."""
        return replace(self, log_weights=-self.log_density(theta))

    @functools.cached_property
    def _rows(self) -> Rows:
        return rows_at(self.x, self.z[:, None], self.model.structure.width)

    def log_density(self, theta: Vector) -> ByNode:
        return self._rows.collect(log_kernels, self.model, theta[None]).reshape(len(self.x), -1)

    def probabilities(self, theta: Vector) -> ByNode:
        log_mass = self.log_density(theta) + self.log_weights
        return normalise(np.where(np.isfinite(log_mass), log_mass, -np.inf))

    def slopes(self, theta: Vector, nodes: slice) -> Float[np.ndarray, "rows parameters nodes"]:
        """t = ∇θ log p̄ at some of the nodes."""
        rows = gradient_rows(self.model, self.x[:, nodes], self.z[:, None])
        found = rows.collect(density_and_gradient, self.model, theta[None])[0, 1:]
        return found.reshape(len(theta), len(self.x), -1).swapaxes(0, 1)

    def runs(self) -> Iterator[slice]:
        """The nodes, in runs whose slopes fit in memory."""
        rows, nodes = len(self.z), self.x.shape[1]
        length = max(BLOCK_NUMBERS // (rows * self.model.parameters.size), 1)
        return (slice(start, start + length) for start in range(0, nodes, length))


@compiled
def _at_shared_nodes(model: Description, theta: Theta, x: Array, z: Array) -> jax.Array:
    return jax.vmap(jax.vmap(model.log_kernel, (None, 0, None)), (None, None, 0))(theta, x, z)


@compiled
def _slopes_at_shared_nodes(model: Description, theta: Theta, x: Array, z: Array) -> jax.Array:
    slopes = jax.vmap(jax.grad(model.log_kernel), (None, 0, None), 1)
    return jax.vmap(slopes, (None, None, 0))(theta, x, z)


class SharedValues(WeightedValues):
    """All rows have the one row of `x`. A term such as log x! is then computed once a node."""

    def _each(self, function: Callable[..., Array], theta: Vector, x: Matrix) -> np.ndarray:
        size = min(SHARED_BLOCK, 2 ** len(self.z).bit_length())
        blocks = np.resize(self.z, (-(-len(self.z) // size), size, self.z.shape[1]))
        return np.concatenate([function(self.model, theta, x, z) for z in blocks])[: len(self.z)]

    def log_density(self, theta: Vector) -> ByNode:
        return self._each(_at_shared_nodes, theta, self.x[0])

    def slopes(self, theta: Vector, nodes: slice) -> Float[np.ndarray, "rows parameters nodes"]:
        return self._each(_slopes_at_shared_nodes, theta, self.x[0, nodes])


def batch_contrasts(draws: int) -> Matrix:
    """The indicators of batches of consecutive draws (the method of batch means)."""
    return np.eye(BATCHES)[np.arange(draws) * BATCHES // draws] * np.sqrt(BATCHES / (BATCHES - 1))
