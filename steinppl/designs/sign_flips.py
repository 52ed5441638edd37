"""Whether features have a mean of zero, from their sums over independent groups of rows."""

import numpy as np
from scipy import special

from steinppl.arrays import Matrix
from steinppl.data.table import Table
from steinppl.precision import TINY
from steinppl.solve.linalg import whitener

_GROUPS_PER_FEATURE = 2
"""With no more groups than this for each feature, their own covariance is of no use as a weight."""
_SKEWED = 5
"""Flipping signs takes the sums to be symmetric. Skewness raises the test's size by a term of order
1/groups, so the excess is discounted by about this/groups. Simulations of 30 clusters set it."""
_MOST_DEGREES = 1e6
"""A χ² law with so many degrees of freedom is Gaussian, as is needed where there is no skewness."""


def grouped_statistic(sums: Matrix, table: Table) -> float:
    """A χ² statistic, with a degree of freedom for each column of `sums` (group × feature).

    The features would be uncorrelated, with equal variances, if the rows were independent. With
    many groups this is Q = SᵀC⁻¹S, for the total S and C = Σ s sᵀ. With few, C is shrunk towards a
    multiple of the identity, so there may be more features than groups.

    Q is referred to its law when each group's sign is flipped at random, which leaves C as it is.
    That law is taken to be a shifted χ² with the same three cumulants. The result is the value of
    an ordinary χ² that has the same tail.
    """
    size = sums.shape[1]
    if not size:
        return 0.0
    gram, groups = table.total((sums.T @ sums, np.count_nonzero(sums.any(1))))
    shrinkage = min(_GROUPS_PER_FEATURE * size / max(groups, 1), 1.0)
    weight = (1 - shrinkage) * gram + shrinkage * np.trace(gram) / size * np.eye(size)
    root = whitener(weight[None])[0]
    sums, gram = sums @ root, root.T @ gram @ root
    # With K the groups' inner products and a zero diagonal, Q − E Q = Σ K, and its second and
    # third cumulants are 2 tr K² and 8 tr K³.
    own, through = (sums**2).sum(1), (sums @ gram * sums).sum(1)
    total, squares, cubes = table.total((sums.sum(0), own @ own, own @ (3 * through - 2 * own**2)))
    second, third = 2 * ((gram**2).sum() - squares), 8 * ((gram @ gram * gram).sum() - cubes)
    degrees = min(8 * second**3 / max(third, 0) ** 2, _MOST_DEGREES)
    excess = (total @ total - np.trace(gram)) * groups / (groups + _SKEWED)
    value = degrees + excess * np.sqrt(2 * degrees / second)
    return float(special.chdtri(size, max(special.chdtrc(degrees, max(value, 0)), TINY)))
