"""DLE's own likelihood, exp(−nℓ(θ)), in a form that a sampler can differentiate.

Near the estimate nℓ is gᵀV⁻¹g / 2, for g = Σψ and the variance V that g has if the rows are
independent. If the design gives it another variance, every row's ψ is shifted alike, so that their
sum becomes A g, with AᵀV⁻¹A the inverse of the design's variance.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from steinppl.arrays import Array, Matrix, RowValues, Scalar, Theta, Vectors
from steinppl.estimate.equations import EstimatingFunction
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.likelihood.density import NodeSum, log_kernels
from steinppl.montecarlo.grids import Nodes
from steinppl.runtime import compiled, record, require_memory
from steinppl.solve.conditions import FeatureBlock, Linearised, Sums, block_sums, continued_log
from steinppl.solve.dual import maximise
from steinppl.solve.linalg import whitener
from steinppl.steps.conditional import Conditional
from steinppl.steps.fitting import on_lattices
from steinppl.steps.likelihood import LongSteps

_DECREMENT = 1e-9
"""The accuracy of nℓ that a sampler needs."""
_COPIES = 6.0
"""Roughly how many copies of the features are held while they are differentiated."""


@record("members", "features", "rows", "orbit", "member")
@dataclass(frozen=True)
class _Stepped:
    """Some rows' long-step features, for an f that is held at its value at the estimate."""

    members: NodeSum
    features: Float[Array, "free orbits members"]
    rows: Int[Array, "rows"]
    orbit: Int[Array, "rows"]
    member: Int[Array, "rows"]

    @classmethod
    def of(
        cls, steps: LongSteps, piece: Conditional, point: Point, features: EstimatingFunction
    ) -> "_Stepped":
        model, possible = steps.data.model, piece.probabilities > 0
        orbits = steps.sweeps[piece.sweep].orbits(piece.orbits.rows, steps.level)
        (x, z, log_weights, *_), places = orbits, orbits.of_rows
        members = NodeSum.over(model, Nodes(x, np.where(possible, log_weights, -np.inf)), z)
        scores = np.zeros((model.parameters.size, *possible.shape))
        scores[piece.entries] = np.where(possible, piece.written_out().scores, 0)
        return cls(members, features.weighted(steps.chain(point).slopes(scores)), *places)

    def at(self, theta: Theta) -> RowValues:
        nodes = self.members
        each = jax.vmap(lambda statistics, z: log_kernels(nodes.model, theta, statistics, z))
        probabilities = jax.nn.softmax(each(nodes.statistics, nodes.z) + nodes.log_weights)
        means = (self.features * probabilities).sum(-1)
        return jnp.subtract(means[:, self.orbit], self.features[:, self.orbit, self.member])


@record("model", "local", "stepped", "which", "weights", "basis", "shift")
@dataclass(frozen=True)
class EmpiricalLikelihood:
    """All the rows at once. `which` takes them to the distinct rows that long steps work on."""

    model: Description
    local: FeatureBlock | None
    stepped: list[_Stepped]
    which: Int[Array, "rows"]
    weights: Float[Array, "rows"]
    basis: Float[Array, "features features"]
    shift: Float[Array, "features features"]
    """A − 1, for the features in that `basis`."""
    distinct: int

    @classmethod
    def of(cls, fit: Fit) -> "EmpiricalLikelihood":
        problem, features = fit.problem, fit.equations.function
        point = fit.objective.origin if fit.objective else fit.point
        local, weights = features.local, problem.table.weights[0]
        steps = features.steps and on_lattices(features.steps, point)
        size = local.size if local else problem.model.parameters.free
        stored = jax.tree.leaves(local.rows.block(0)) if local else []
        numbers = len(weights) * sum(array.size / array.shape[-1] for array in stored)
        if steps:
            members = size * sum(sweep.size(steps.level) for sweep in steps.sweeps)
            numbers += members * (1 if steps.shared else len(steps.data.x))
        require_memory(_COPIES * numbers, "Sampling with all rows at once", "Use sp.DLE().")

        def joined(*pieces: Array) -> jax.Array:
            return jnp.concatenate(pieces, -1)[0, ..., : len(weights)]

        block = jax.tree.map(joined, *local.rows) if local else None
        stepped = [_Stepped.of(steps, p, point, features) for p in steps.at(point)] if steps else []
        which, distinct = (steps.data.which, len(steps.data.x)) if steps else (np.zeros(0, int), 0)
        plain = cls(
            problem.model,
            block,
            stepped,
            which,
            weights,
            np.eye(size),
            np.zeros((size, size)),
            distinct,
        )
        values = np.asarray(_values(plain, point.theta[0]))
        basis = whitener(((values * weights) @ values.T)[None])[0]
        return jax.device_put(replace(plain, basis=basis, shift=_shift(fit, basis.T @ values)))

    def values(self, theta: Theta) -> RowValues:
        """The Stein features ψ, recombined to be uncorrelated at the estimate."""
        total = self.local.at(self.model, theta) if self.local is not None else jnp.zeros(())
        if self.stepped:
            long = jnp.zeros((len(self.basis), self.distinct))
            for piece in self.stepped:
                long = long.at[:, piece.rows].add(piece.at(theta))
            total = total + long[:, self.which]
        values = jnp.matmul(self.basis.T, total)
        return values + (self.shift @ (values @ self.weights) / self.weights.sum())[:, None]

    def log_likelihood(self, theta: Theta) -> Scalar:
        """−nℓ(θ). At its maximum, nℓ is flat in δ, so holding δ fixed gives the exact gradient."""
        values, weights = self.values(theta), jnp.asarray(self.weights)
        fixed = Linearised.constant(jax.lax.stop_gradient(values))

        def sums_at(delta: Vectors) -> Sums:
            sums = block_sums(fixed, weights, delta[0], weights.sum())
            return jax.tree.map(lambda array: array[None], sums)

        inner = maximise(sums_at, jnp.zeros((1, len(values))), lambda *_: _DECREMENT)
        log = continued_log(inner.delta[0] @ values, weights, weights.sum())[0]
        return jnp.where(inner.feasible[0], -weights @ log, -jnp.inf)


def _shift(fit: Fit, white: Matrix) -> Matrix:
    """A − 1, from the features at each row, which have Σ w ψψᵀ = 1.

    It acts only on the combinations that the estimate uses, since the mean of the others does not
    change with θ.
    """
    if fit.design_variance is None or fit.equations.terms is None:
        return np.zeros((len(white), len(white)))
    used = (fit.equations.terms() * fit.problem.table.weights) @ white.T
    root = whitener((used @ used.T)[None])[0]
    variances, axes = np.linalg.eigh(root.T @ fit.design_variance.matrix @ root)
    axes = used.T @ root @ axes
    return axes * (np.where(variances > 0, variances, 1.0) ** -0.5 - 1) @ axes.T


_values = compiled(EmpiricalLikelihood.values)
log_likelihood = compiled(EmpiricalLikelihood.log_likelihood)
