"""The support of the entries that a sparse positive definite matrix keeps.

From unconstrained values u,

    Kᵢᵢ = exp(uᵢᵢ)    and    Kᵢⱼ = uᵢⱼ √(Kᵢᵢ Kⱼⱼ).

So the default value, at u = 0, is the identity, and a step in u means the same in any units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from steinppl.arrays import Array, Indices


class PositiveDiagonal(constraints.Constraint):
    """Some entries of a symmetric matrix, at these `places`. They include all of its diagonal."""

    event_dim = 1

    def __init__(self, size: int, places: tuple[int, ...]) -> None:
        self.size, self.places = size, places

    @property
    def ends(self) -> Indices:
        """For each entry, which two are on the diagonal in its row and in its column."""
        return np.searchsorted(self.places, (self.size + 1) * np.array(self._indices))

    @property
    def diagonal(self) -> np.ndarray:
        return np.equal(*self._indices)

    @property
    def _indices(self) -> tuple[Indices, Indices]:
        return np.divmod(np.array(self.places), self.size)

    def __call__(self, value: Array) -> Array:
        return ((value > 0) | ~self.diagonal).all(-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"size": self.size, "places": self.places})


class _Standardised(Transform):
    def __init__(self, support: PositiveDiagonal) -> None:
        self.support = support

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def codomain(self) -> PositiveDiagonal:
        return self.support

    def _log_scale(self, logs: Array) -> jax.Array:
        """log √(Kᵢᵢ Kⱼⱼ) for each entry, from a vector that has log Kᵢᵢ on the diagonal."""
        return jnp.asarray(logs)[..., self.codomain.ends].mean(-2)

    def __call__(self, free: Array) -> jax.Array:
        return jnp.where(self.codomain.diagonal, 1.0, free) * jnp.exp(self._log_scale(free))

    def _inverse(self, value: Array) -> jax.Array:
        logs = jnp.log(jnp.where(self.codomain.diagonal, value, 1.0))
        return jnp.where(self.codomain.diagonal, logs, value * jnp.exp(-self._log_scale(logs)))

    def log_abs_det_jacobian(self, free: Array, value: Array, _: object = None) -> jax.Array:
        return self._log_scale(free).sum(-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.support,), (("support",), {})


biject_to.register(PositiveDiagonal, _Standardised)
