"""A node's strength, Σ|θ| over its links, with the bias of links near zero taken out.

If θ̂ = θ + s Z, then E|θ̂| exceeds |θ| by 0.8 s at θ = 0, and by next to nothing past 2 s. No
estimate of |θ| is unbiased everywhere. This one takes off a bump around zero,

    |θ̂| − c s exp(−θ̂² / 2τ²s²),

whose height c leaves no bias at θ = 0. Elsewhere it takes off too much, by under the bump itself,
and so the interval reaches further up.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from steinppl.arrays import Matrix

_WIDTH = 0.7
"""τ. A narrower bump would add noise, and a wider one would shrink links that are clear of zero."""
_HEIGHT = np.sqrt(2 / np.pi * (1 + _WIDTH**-2))
"""c."""
_EXCESS = 0.5
"""The share of the correction that the upper end puts back. That is about its excess at θ = s /
2."""


class Strength(NamedTuple):
    estimate: float
    std_error: float
    allowance: float
    """How far the estimate may be too low, for links that are small and not zero."""


def strength(links: Matrix, covariance: Matrix) -> Strength:
    """`links` are by link and entry of its block. A block's size is its length.

    Its squared length is too large by the sum of its variances, which is taken off instead.
    """
    count, size = links.shape
    blocks = covariance.reshape(count, size, count, size)
    variances, lengths = np.einsum("ijij->i", blocks), np.linalg.norm(links, axis=1)
    z = np.nan_to_num(lengths / np.sqrt(variances / size), nan=0.0, posinf=np.inf)
    if size == 1:
        correction = _HEIGHT * np.sqrt(variances) * np.exp(-((z / _WIDTH) ** 2) / 2)
    else:
        correction = lengths - np.sqrt(np.maximum(lengths**2 - variances, 0))
    directions = np.nan_to_num(links / lengths[:, None])
    along = np.einsum("ia,iajb,jb->ij", directions, blocks, directions)
    # Two links move the sum together only as far as their signs are known.
    sureness = special.erf(z / np.sqrt(2))
    variance = sureness @ along @ sureness + (1 - sureness**2) @ np.diag(along)
    return Strength(
        float(np.sum(lengths - correction)),
        float(np.sqrt(variance)),
        float(_EXCESS * correction.sum()),
    )
