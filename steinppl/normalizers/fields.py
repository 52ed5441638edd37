"""A field's likelihood, by importance sampling from fields that are simulated near the estimate.

The chains run at parameters θₖ from across the posterior, so their draws x come from a mixture q,
whose own normalisers are found by reverse logistic regression (Geyer, 1994). Then, for the data x₀,

    L(θ) = p̄(x₀; θ) / Z(θ)    and    Z(θ) ∝ Σ p̄(x; θ) / q(x).

Thousands of fields are too many to read at every θ. But as functions of θ, their log p̄ span few
dimensions: p of them in an exponential family, however it is written. So each draw is kept as a
combination of a few *basis* fields, and only those are read again.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, special

from steinppl.arrays import Array, Matrix, Scalar, Theta, Thetas, Vector
from steinppl.checks.fields import log_kernels
from steinppl.data.field import Joint
from steinppl.language.description import Description
from steinppl.runtime import compiled, record
from steinppl.simulation.fields import Fields, Run

_NEGLIGIBLE = 1e-3
"""A field joins the basis if the others miss its log p̄ by more than this, at a typical probe."""


@record("joint", "fields", "origin", "coefficients", "log_weights")
@dataclass(frozen=True)
class FieldLikelihood:
    joint: Joint
    fields: Float[Array, "fields sites coordinates"]
    """The data, and then the basis."""
    origin: Float[Array, "basis"]
    """Each basis field's log p̄ less the data's, at the central parameters."""
    coefficients: Float[Array, "draws basis"]
    log_weights: Float[Array, "draws"]
    """The weights that take the draws to the central parameters."""

    @property
    def model(self) -> Description:
        return self.joint.site

    def changes(self, theta: Theta) -> Float[jax.Array, "draws"]:
        """How much each draw's log p̄ gains on the data's, from the central parameters to θ."""
        values = jax.vmap(self.joint.log_kernel, (None, 0))(theta, self.fields)
        return jnp.dot(self.coefficients, values[1:] - values[0] - self.origin)

    def log_likelihood(self, theta: Theta) -> Scalar:
        return -jax.nn.logsumexp(self.changes(theta) + self.log_weights)


@compiled
def _changes(likelihood: FieldLikelihood, thetas: Thetas) -> Float[jax.Array, "thetas draws"]:
    return jax.lax.map(likelihood.changes, thetas)


@dataclass(frozen=True)
class Simulated:
    """A likelihood, with what is needed to tell how far it can be trusted."""

    likelihood: FieldLikelihood
    run: Run
    centre: Vector
    last: Fields
    """The chains' last fields, which are also the last of the draws."""

    @classmethod
    def of(
        cls, joint: Joint, data: Matrix, run: Run, last: Fields, thetas: Thetas, probes: Thetas
    ) -> "Simulated":
        """From a `run` at `thetas`, that recorded log p̄ at the `probes`. The first is central."""
        gains = run.values.reshape(-1, len(probes)) - np.asarray(log_kernels(joint, probes, data))
        changes, chains = gains[:, 1:] - gains[:, :1], len(last)
        triangle, order = linalg.qr(changes[-chains:].T, mode="r", pivoting=True)
        rank = np.sum(np.abs(np.diag(triangle)) > _NEGLIGIBLE * np.sqrt(len(probes)))
        basis = order[: max(rank, 1)]
        coefficients = np.linalg.lstsq(changes[-chains:][basis].T, changes.T)[0].T
        arrays = np.r_[data[None], last[basis]], gains[-chains:][basis, 0], coefficients
        likelihood = FieldLikelihood(*jax.device_put((joint, *arrays, np.zeros(len(gains)))))
        log_weights = _mixture_weights(np.asarray(_changes(likelihood, thetas)))
        return cls(replace(likelihood, log_weights=jnp.asarray(log_weights)), run, probes[0], last)

    @property
    def correlation_time(self) -> float:
        """How many records are worth one independent draw, for the statistic that mixes worst."""
        coefficients = np.asarray(self.likelihood.coefficients)
        coefficients = coefficients - coefficients.mean(0)
        axes = np.linalg.svd(coefficients, full_matrices=False)[0]
        shares = self.run.shares(axes.reshape(*self.run.values.shape[:2], -1))
        return max(float(shares.max()) * len(self.run.values) / 2, 1.0)

    def effective_draws(self, thetas: Thetas) -> Vector:
        """What the weighted draws are worth at each of `thetas`. Log L has an error of 1/√ that."""
        weights = special.softmax(
            _changes(self.likelihood, thetas) + self.likelihood.log_weights, 1
        )
        return np.nan_to_num(1 / (weights**2).sum(1) / self.correlation_time)

    def compression_error(self, thetas: Thetas) -> float:
        """How far the basis is from the last fields' own log p̄, at the worst of `thetas`."""
        joint, both = self.likelihood.joint, np.r_[self.centre[None], thetas]
        data, *values = (
            log_kernels(joint, both, x) for x in (self.likelihood.fields[0], *self.last)
        )
        gains = np.transpose(values) - np.asarray(data)[:, None]
        errors = gains[1:] - gains[0] - _changes(self.likelihood, thetas)[:, -len(self.last) :]
        return float(np.sqrt(np.mean(errors**2, 1).max()))


def _mixture_weights(changes: Float[np.ndarray, "components draws"]) -> Vector:
    """−log q at each draw, for q = Σₖ exp(changeₖ − cₖ).

    The log normalisers c make the components equally likely on average, as they were drawn. They
    minimise a convex function, by Newton's method.
    """
    count = len(changes)

    def loss(c: Vector) -> tuple[float, Vector]:
        log_q = special.logsumexp(changes - c[:, None], 0)
        return log_q.mean() + c.mean(), 1 / count - np.exp(changes - c[:, None] - log_q).mean(1)

    def hessian(c: Vector) -> Matrix:
        shares = special.softmax(changes - c[:, None], 0)
        # The last term fixes the constant that may be added to them all.
        return np.diag(shares.mean(1)) - shares @ shares.T / shares.shape[1] + 1 / count**2

    start = changes.mean(1) + changes.var(1) / 4
    c = optimize.minimize(loss, start, jac=True, hess=hessian, method="trust-exact", tol=1e-7).x
    log_weights = -special.logsumexp(changes - c[:, None], 0)
    return log_weights - special.logsumexp(log_weights)
