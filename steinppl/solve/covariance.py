"""The one covariance routine, for every estimate that solves Σ uᵢ(θ) = 0, or comes near to."""

from collections.abc import Iterable

from steinppl.arrays import ByRow, Matrices
from steinppl.data.team import Team
from steinppl.solve.linalg import inverse


def godambe_information(
    jacobian: Matrices, terms: Iterable[tuple[Matrices, ByRow]], team: Team
) -> Matrices:
    """Jᵀ V⁻¹ J, the inverse of the estimate's covariance, with V = Σ wᵢ uᵢ uᵢᵀ.

    `jacobian` is J, the derivative of Σ wᵢ uᵢ along a step. `terms` gives blocks of the uᵢ
    (replicate × equation × row) with their weights. V is the variance of the sum only if the rows
    are independent, and this is the one place where a covariance assumes that.

    With as many equations as parameters this is the usual sandwich. For DLE, uᵢ is
    ψᵢ / (1 + δᵀψᵢ), so that V = −H_δδ and J = H_δθ, and it is the paper's Theorem 2.
    """
    variance = team.sum(sum((u * weights[:, None]) @ u.mT for u, weights in terms))
    return jacobian.mT @ inverse(variance) @ jacobian
