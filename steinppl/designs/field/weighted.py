"""Simulated fields as weighted values. A site's value has the probability of its whole field."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, HostCovariates, Matrix, Theta, Vector
from steinppl.designs.field.chains import UNMIXED, FieldChains
from steinppl.designs.field.gibbs import Sampler
from steinppl.designs.field.joint import Field, Joint
from steinppl.designs.field.propriety import IMPROPER, REMEDY, Rays
from steinppl.errors import FitError, warn
from steinppl.montecarlo.grids import ByNode
from steinppl.montecarlo.weighted import BATCHES, WeightedValues, batch_contrasts
from steinppl.runtime import compiled

_TOGETHER, _MOST_CHAINS = 2**16, 256
"""Small fields get more chains, until they have so many sites in all, which fit a CPU's cache."""
_APART = 0.5
"""The correlation left between two draws. With less, sweeps would cost more than they gain."""


@compiled
def _log_kernels(joint: Joint, theta: Theta, x: Float[Array, "sites fields columns"]) -> jax.Array:
    return jax.vmap(joint.log_kernel, (None, 1))(theta, x)


@compiled
def _slopes(joint: Joint, theta: Theta, x: Float[Array, "sites fields columns"]) -> jax.Array:
    return jax.vmap(jax.grad(joint.log_kernel), (None, 1), 1)(theta, x)


@dataclass(frozen=True, kw_only=True)
class DrawnFields(WeightedValues):
    """The nodes are fields. All the sites share one row of weights."""

    field: Field

    def _each(self, function: Callable[..., Array], theta: Vector, x: np.ndarray) -> np.ndarray:
        joint, length = self.field.joint(self.z), max(_TOGETHER // len(x), 1)
        runs = (x[:, start : start + length] for start in range(0, x.shape[1], length))
        return np.concatenate([function(joint, theta, run) for run in runs], -1)[None]

    def log_density(self, theta: Vector) -> ByNode:
        return self._each(_log_kernels, theta, self.x)

    def slopes(self, theta: Vector, nodes: slice) -> Float[np.ndarray, "1 parameters nodes"]:
        return self._each(_slopes, theta, self.x[:, nodes])


def drawn_fields(
    field: Field,
    x: Matrix,
    z: HostCovariates,
    theta: Vector,
    count: int,
    generator: np.random.Generator,
) -> WeightedValues:
    """About `count` fields, from chains that start around the field `x`."""
    joint = field.joint(z)
    if Rays(joint, theta, x).improper(theta[None])[0]:
        raise FitError(
            f'The fitted field {IMPROPER}, so only given="rest" can be predicted. {REMEDY}'
        )
    size = BATCHES * int(np.clip(_TOGETHER // x.size // BATCHES, 1, _MOST_CHAINS // BATCHES))
    chains = FieldChains.around(Sampler.of(field, joint), x, size, generator)
    found = chains.settle(theta[None], size)[-1]
    if not found.mixed:
        warn(f"{UNMIXED.format(found.sweeps)}. The expectations may be far off.")
    thetas, sweeps = np.tile(theta, (size, 1)), np.array([0, found.spacing(_APART)])
    drawn = np.empty((len(x), size, -(-count // size), x.shape[1]))
    for record in range(drawn.shape[2]):
        chains.advance(thetas, None, sweeps, 1)
        drawn[:, :, record] = chains.fields.swapaxes(0, 1)
    fields = drawn.reshape(len(x), -1, x.shape[1])  # Each batch has chains of its own.
    contrasts = batch_contrasts(fields.shape[1])
    return DrawnFields(joint.site, z, fields, np.zeros((1, 1)), contrasts, field=field).as_drawn(
        theta
    )
