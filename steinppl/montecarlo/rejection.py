"""Independent draws by rejection from a Student's t, for a density that is close to one.

With a proposal q and weights w = p̄ / q, a point is kept with probability w / M. The bound M is the
largest weight among all the proposals, so only a region that none of them reached can exceed it.
A poor match or a heavy tail shows as a large weight, and the density is then left to Markov chains.
"""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import HostCovariates, HostFree, HostObserved, HostTheta, Matrix, Vector
from steinppl.data.evaluate import evaluate
from steinppl.language.description import Description
from steinppl.montecarlo.grids import normalise

_DEGREES = 4
"""The proposal's degrees of freedom. Its tails reach tens of scales, at a small cost in waste."""
_BATCH = 2**14
"""Proposals made at once: enough to estimate a covariance, and few enough to stay in the cache."""
_ROUNDS = 3
"""How often the proposal is matched to the density's moments. It starts from the data's."""
_LEAST_ACCEPTANCE = 1 / 32
"""Below this share, chains are as fast, and the largest weight is less surely near the bound."""


class _Student(NamedTuple):
    """A multivariate t on the free coordinates, with the scale matrix `root` × `root`ᵀ."""

    mean: Vector
    root: Matrix

    @classmethod
    def matching(cls, free: HostFree, weights: Vector) -> "_Student | None":
        """The t whose scale matrix is the points' covariance, if that is positive definite."""
        mean = weights @ free
        covariance = (free - mean).T * weights @ (free - mean)
        if not np.isfinite(covariance).all():
            return None
        try:
            return cls(mean, np.linalg.cholesky(covariance))
        except np.linalg.LinAlgError:
            return None

    def draw(self, generator: np.random.Generator) -> tuple[HostFree, Vector]:
        """A batch of points, and log q at each, up to a constant."""
        standard = generator.normal(size=(_BATCH, len(self.mean)))
        standard *= np.sqrt(_DEGREES / generator.chisquare(_DEGREES, (_BATCH, 1)))
        log_density = -(_DEGREES + len(self.mean)) / 2 * np.log1p((standard**2).sum(1) / _DEGREES)
        return self.mean + standard @ self.root.T, log_density


def draw_by_rejection(
    model: Description,
    theta: HostTheta,
    z: HostCovariates,
    count: int,
    generator: np.random.Generator,
    near: HostFree,
) -> HostObserved | None:
    """`count` draws for one row of covariates, or None if no t near the rows `near` will serve."""
    space = model.space(z)
    if set(space.axes) != {"line"} or len(near) <= len(space.axes):
        return None

    def propose(student: _Student) -> tuple[HostFree, HostObserved, Vector]:
        free, log_proposal = student.draw(generator)
        x, log_volume = space.embed(free)
        log_weights = evaluate(model, theta, x, z) + log_volume - log_proposal
        return free, x, np.where(np.isfinite(log_weights), log_weights, -np.inf)

    student = _Student.matching(near, np.full(len(near), 1 / len(near)))
    for _ in range(_ROUNDS):
        if student is not None:
            free, _x, log_weights = propose(student)
            student = _Student.matching(free, normalise(log_weights))
    if student is None:
        return None
    # A point stays while log w − log U exceeds log M, so a rise in M also thins earlier batches.
    batches: list[tuple[HostObserved, Vector]] = []
    log_bound, kept = -np.inf, 0
    while kept < count:
        _free, x, log_weights = propose(student)
        log_bound = max(log_bound, log_weights.max())
        heights = log_weights + generator.exponential(size=_BATCH)
        batches.append((x[heights > log_bound], heights[heights > log_bound]))
        kept = sum(int((heights > log_bound).sum()) for _, heights in batches)
        if kept < _LEAST_ACCEPTANCE * _BATCH * len(batches):
            return None
    return np.concatenate([x[heights > log_bound] for x, heights in batches])[:count]
