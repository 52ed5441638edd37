"""The true log likelihood: the unnormalised density, less a declared or a numerical log Z.

    log L(θ) = Σ wᵢ (log p̄(xᵢ; θ) − log Z(θ; zᵢ)),

for rows with the weights w and the covariates z.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from steinppl.arrays import Array, Covariates, Observed, Scalar, Step, Theta
from steinppl.language.description import Description
from steinppl.montecarlo.grids import Nodes
from steinppl.runtime import compiled, record


class LogLikelihood(Protocol):
    """A pytree, so that its arrays are arguments of the compiled sampler."""

    @property
    def model(self) -> Description: ...

    def log_likelihood(self, theta: Theta) -> Scalar: ...


@record("model", "statistics", "log_weights", "z")
@dataclass(frozen=True)
class NodeSum:
    """log Z as a weighted sum over nodes, for each distinct row of covariates.

    log Z(θ) = log Σⱼ wⱼ p̄(xⱼ; θ), with a group of nodes xⱼ for each such row.
    """

    model: Description
    statistics: list[Float[jax.Array, "groups ... nodes"]]
    log_weights: Float[jax.Array, "groups nodes"]
    z: Covariates

    @classmethod
    def over(cls, model: Description, nodes: Nodes, z: Covariates) -> "NodeSum":
        # A node without mass is replaced by the heaviest, so that no NaN reaches a gradient.
        heaviest = np.take_along_axis(nodes.x, nodes.log_weights.argmax(1)[:, None, None], 1)
        x = np.where(np.isfinite(nodes.log_weights)[..., None], nodes.x, heaviest)
        return cls(model, _statistics(model, x, z), *jax.device_put((nodes.log_weights, z)))

    def __call__(self, theta: Theta) -> Float[jax.Array, "groups"]:
        def one(
            statistics: list[Float[jax.Array, "... nodes"]],
            log_weights: Float[jax.Array, "nodes"],
            z: Covariates,
        ) -> Scalar:
            return jax.nn.logsumexp(log_kernels(self.model, theta, statistics, z) + log_weights)

        return jax.vmap(one)(self.statistics, self.log_weights, self.z)

    def rows(self, theta: Theta, x: Observed, z: Covariates) -> Scalar:
        return self.model.log_kernel(theta, x, z)


@compiled
def _statistics(
    model: Description, x: Float[Array, "groups nodes coordinates"], z: Covariates
) -> list[Float[jax.Array, "groups ... nodes"]]:
    """What the density needs of each node, computed once. The nodes run along the last axis."""
    return jax.vmap(jax.vmap(model.statistics, (0, None), -1))(x, z)


def log_kernels(
    model: Description, theta: Theta, statistics: list[Float[jax.Array, "... nodes"]], z: Covariates
) -> Float[jax.Array, "nodes"]:
    return jax.vmap(lambda each: model.log_kernel_from(theta, each, z), -1)(statistics)


@record("model", "z")
@dataclass(frozen=True)
class DeclaredLogZ:
    """The log Z that the model states. It is that of all the factors, constant ones too."""

    model: Description
    z: Covariates

    def __call__(self, theta: Theta) -> Float[jax.Array, "groups"]:
        return jax.vmap(lambda z: self.model.log_normalizer(theta, z))(self.z)

    def rows(self, theta: Theta, x: Observed, z: Covariates) -> Scalar:
        return self.model.log_density(theta, x, z)


class RangeSum(NamedTuple):
    """log ∫ p̄ over some distinct ranges, and `which` of them each of some `rows` has."""

    integrals: NodeSum
    rows: Int[jax.Array, "rows"]
    which: Int[jax.Array, "rows"]


@record("normalizer", "x", "z", "weights", "which", "ranges")
@dataclass(frozen=True)
class Likelihood:
    """Rows, and `which` of the normaliser's covariate rows each of them has."""

    normalizer: NodeSum | DeclaredLogZ
    x: Float[jax.Array, "rows coordinates"]
    z: Float[jax.Array, "rows covariates"]
    weights: Float[jax.Array, "rows"]
    which: Int[jax.Array, "rows"]
    ranges: tuple[RangeSum, ...] = ()
    """A censored row has the integral of p̄ over its range, in place of p̄ at its placeholder."""

    @property
    def model(self) -> Description:
        return self.normalizer.model

    @property
    def cost(self) -> int:
        """How many times one value of the likelihood evaluates the density."""
        sums = [self.normalizer, *(each.integrals for each in self.ranges)]
        return len(self.x) + sum(k.log_weights.size for k in sums if isinstance(k, NodeSum))

    def _log_z(self, theta: Theta) -> Float[jax.Array, "rows"]:
        """All of each row's log likelihood that is a sum over nodes, with its sign changed."""
        found = self.normalizer(theta)[self.which]
        for integrals, rows, which in self.ranges:
            found = found.at[rows].add(-integrals(theta)[which])
        return found

    def _log_kernels(self, theta: Theta) -> Float[jax.Array, "rows"]:
        found = jax.vmap(self.normalizer.rows, (None, 0, 0))(theta, self.x, self.z)
        for _, rows, _ in self.ranges:  # Any factors that are constant in x are left.
            own = jax.vmap(self.model.log_kernel, (None, 0, 0))(theta, self.x[rows], self.z[rows])
            found = found.at[rows].add(-own)
        return found

    def pointwise(self, theta: Theta) -> Float[jax.Array, "rows"]:
        return self._log_kernels(theta) - self._log_z(theta)

    def log_likelihood(self, theta: Theta) -> Scalar:
        return self.weights @ self.pointwise(theta)

    def total_log_kernel(self, theta: Theta) -> Scalar:
        """Σᵢ wᵢ log p̄(xᵢ; θ), the part of the log likelihood that reads the observed values."""
        return self.weights @ self._log_kernels(theta)

    def total_log_z(self, theta: Theta) -> Scalar:
        """Σᵢ wᵢ log Z(θ; zᵢ), which the log likelihood subtracts from that."""
        return self.weights @ self._log_z(theta)


@compiled
def pointwise(
    likelihood: Likelihood, thetas: Float[Array, "thetas parameters"]
) -> Float[jax.Array, "thetas rows"]:
    """Each row's log likelihood, for each of `thetas`."""
    return jax.lax.map(likelihood.pointwise, thetas)


@compiled
def expand(
    likelihood: LogLikelihood, theta: Theta
) -> tuple[Scalar, Float[jax.Array, "free"], Float[jax.Array, "free free"]]:
    """Minus the log likelihood and log prior, with its gradient and Hessian along a step."""
    parameters = likelihood.model.parameters

    def loss(step: Step) -> tuple[Scalar, Scalar]:
        moved = parameters.straight(theta, step)
        value = -likelihood.log_likelihood(moved) - likelihood.model.log_prior(moved)
        return value, value

    slope = jax.grad(loss, has_aux=True)
    gradient, along, value = jax.linearize(slope, jnp.zeros(parameters.free), has_aux=True)
    return value, gradient, jax.lax.map(along, jnp.eye(parameters.free))


@compiled
def row_gradients(likelihood: Likelihood, theta: Theta) -> Float[jax.Array, "free rows"]:
    """The gradient of minus each row's log likelihood, along a step."""
    parameters = likelihood.model.parameters
    zero = jnp.zeros(parameters.free)
    along = jax.linearize(
        lambda step: -likelihood.pointwise(parameters.straight(theta, step)), zero
    )
    return jax.lax.map(along[1], jnp.eye(parameters.free))
