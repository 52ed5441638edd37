"""A field's likelihood, by importance sampling from fields that are simulated near the estimate.

The chains run at parameters θₖ from across the posterior, so their draws x come from a mixture q,
whose own normalisers are found by reverse logistic regression (Geyer, 1994). Then, for the data x₀,

    L(θ) = p̄(x₀; θ) / Z(θ)    and    Z(θ) ∝ Σ p̄(x; θ) / q(x).

Thousands of fields are too many to read at every θ. But as functions of θ, their log p̄ span few
dimensions: p of them in an exponential family, however it is written. So each draw is kept as a
combination of a few *basis* fields, and only those are read again.

Near where a Gaussian field becomes improper, Z grows without bound along one flat direction, which
no finite sample can show. So each draw is integrated along that line, exactly, from three values.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, special

from steinppl.arrays import Array, Matrix, Scalar, Theta, Thetas, Vector
from steinppl.designs.field.chains import Configurations
from steinppl.designs.field.gibbs import Probes
from steinppl.designs.field.joint import Joint
from steinppl.designs.field.propriety import log_kernels
from steinppl.language.description import Description
from steinppl.montecarlo.mixing import Run, disagreement
from steinppl.runtime import compiled, record

_WALL = 20.0
"""Where Z is infinite, its log is raised by this and slopes upwards. NUTS then turns back, and
never stops there. With infinity itself, it would count each such trajectory as divergent."""
_SLIGHT = 0.05
"""A statistic whose effect on the weights is below this share of the largest may mix as it will."""
_NEGLIGIBLE = 1e-3
"""A field joins the basis if the others miss its log p̄ by more than this, at a typical probe."""


@record("joint", "fields", "origin", "levels", "coefficients", "log_weights")
@dataclass(frozen=True)
class FieldLikelihood:
    joint: Joint
    fields: Float[Array, "fields sites coordinates"]
    """The data, and then the basis."""
    origin: Float[Array, "basis"]
    """Each basis field's log p̄ less the data's, at the central parameters."""
    levels: Float[Array, "shifts draws"]
    """The same for each draw, at each of its shifts."""
    coefficients: Float[Array, "shifts draws basis"]
    log_weights: Float[Array, "draws"]
    """−log q."""

    @property
    def model(self) -> Description:
        return self.joint.site

    def shifted(self, theta: Theta) -> Float[jax.Array, "shifts draws"]:
        """Each draw's log p̄ less the data's."""
        values = jax.vmap(self.joint.log_kernel, (None, 0))(theta, self.fields)
        return jnp.add(self.levels, self.coefficients @ (values[1:] - values[0] - self.origin))

    def gains(self, theta: Theta) -> Float[jax.Array, "draws"]:
        """The same, integrated along the line of the shifts if there are three."""
        if len(values := self.shifted(theta)) == 1:
            return values[0]
        own, below, above = values
        curvature = (2 * own - below - above).mean()
        safe = jnp.where(curvature > 0, curvature, 1.0)
        integral = (above - below) ** 2 / (8 * safe) - jnp.log(safe) / 2
        return own + jnp.where(curvature > 0, integral, _WALL * (1 - curvature))

    def log_likelihood(self, theta: Theta) -> Scalar:
        return -jax.nn.logsumexp(self.gains(theta) + self.log_weights)


@compiled
def _gains(likelihood: FieldLikelihood, thetas: Thetas) -> Float[jax.Array, "thetas draws"]:
    return jax.lax.map(likelihood.gains, thetas)


@compiled
def _unshifted(likelihood: FieldLikelihood, thetas: Thetas) -> Float[jax.Array, "thetas draws"]:
    return jax.lax.map(lambda theta: likelihood.shifted(theta)[0], thetas)


@dataclass(frozen=True)
class Simulated:
    """A likelihood, with what is needed to tell how far it can be trusted."""

    likelihood: FieldLikelihood
    run: Run
    thetas: Thetas
    """Where the chains ran."""
    last: Configurations
    """The chains' last fields, which are also the last of the draws."""

    @classmethod
    def of(
        cls,
        joint: Joint,
        data: Matrix,
        run: Run,
        last: Configurations,
        thetas: Thetas,
        probes: Probes,
    ) -> "Simulated":
        """From a `run` at `thetas`. The first probe is central, and the first shift is zero."""
        gains = np.concatenate(run.values) - np.asarray(log_kernels(joint, probes.thetas, data))
        changes, count = gains[..., 1:] - gains[..., :1], len(last) * len(probes.shifts)
        changes = changes.reshape(-1, changes.shape[-1])
        triangle, order = linalg.qr(changes[-count:].T, mode="r", pivoting=True)
        rank = np.sum(np.abs(np.diag(triangle)) > _NEGLIGIBLE * np.sqrt(len(probes.thetas)))
        chain, shift = np.divmod(basis := order[: max(rank, 1)], len(probes.shifts))
        coefficients = np.linalg.lstsq(changes[-count:][basis].T, changes.T)[0].T
        arrays = (
            np.r_[data[None], last[chain] + probes.shifts[shift]],
            gains[chain - len(last), shift, 0],
            gains[..., 0].T,
            coefficients.reshape(*gains.shape[:2], -1).swapaxes(0, 1),
            np.zeros(len(gains)),
        )
        likelihood = FieldLikelihood(joint, *arrays)
        log_weights = _mixture_weights(np.asarray(_gains(likelihood, thetas)))
        return cls(jax.device_put(replace(likelihood, log_weights=log_weights)), run, thetas, last)

    @functools.cached_property
    def correlation_time(self) -> float:
        """How many records are worth one independent draw, for the statistic that mixes worst."""
        gains = np.asarray(_gains(self.likelihood, self.thetas))
        changes = (gains[1:] - gains[0]).T
        axes, sizes, _ = np.linalg.svd(changes - changes.mean(0), full_matrices=False)
        axes = axes[:, sizes > _SLIGHT * sizes[0]]
        shares = disagreement(axes.reshape(*self.run.values.shape[:2], -1), self.run.group)
        return max(float(shares.max(initial=0)) * len(self.run.values) / 2, 1.0)

    def effective_draws(self, thetas: Thetas) -> Vector:
        """What the weighted draws are worth at each of `thetas`. Log L has an error of 1/√ that."""
        weights = special.softmax(_gains(self.likelihood, thetas) + self.likelihood.log_weights, 1)
        return np.nan_to_num(1 / (weights**2).sum(1) / self.correlation_time)

    def compression_error(self, thetas: Thetas) -> float:
        """How far the basis is from the last fields' own log p̄, at the worst of `thetas`."""
        fields = self.likelihood.fields[0], *self.last
        data, *values = (log_kernels(self.likelihood.joint, thetas, x) for x in fields)
        gains = np.transpose(values) - np.asarray(data)[:, None]
        errors = gains - _unshifted(self.likelihood, thetas)[:, -len(self.last) :]
        return float(np.sqrt(np.mean(errors**2, 1).max()))


def _mixture_weights(gains: Float[np.ndarray, "components draws"]) -> Vector:
    """−log q at each draw, for q = Σₖ exp(gainₖ − cₖ).

    The log normalisers c make the components equally likely on average, as they were drawn. They
    minimise a convex function, by Newton's method.
    """
    changes, count = gains - gains[0], len(gains)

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
    return log_weights - special.logsumexp(log_weights) - gains[0]
