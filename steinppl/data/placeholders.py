"""A plausible value in each censored range, for whatever needs only the rough shape of the data.

The first orbits are placed by those, chains start from them, and the checks read them. Values that
were left heaped on their limit would mislead all three. No estimate depends on them.
"""

import numpy as np
from scipy import special

from steinppl.arrays import Matrix, Ranges, Vector
from steinppl.language.description import Description
from steinppl.precision import RESIDUAL

_ROUNDS = 12
"""Each round of stochastic EM takes at least a fifth of what is left, if a fifth is seen."""
_GOLDEN = (np.sqrt(5) - 1) / 2
"""Its multiples fill the unit interval as evenly as any sequence can."""
_TAIL = 0.01
"""No placeholder is further out in its range than this share, so that none is an outlier."""


def with_placeholders(model: Description, x: Matrix, z: Matrix, ranges: Ranges) -> Matrix:
    """Each is a quantile of a Gaussian regression on the covariates, in free coordinates."""
    x, censored = x.copy(), ~np.isnan(ranges[..., 0])
    if not censored.any():
        return x
    columns = np.c_[np.ones(len(z)), (z - z.mean(0)) / np.where(np.ptp(z, 0), z.std(0), 1)]
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes > RESIDUAL * sizes[0]]
    for support, part in model.space(z):
        if not censored[:, part].any():
            continue
        low, high = np.moveaxis(ranges[:, part], -1, 0)
        half, chart = (0.5, _root) if support.discrete else (0.0, support.locate)
        free = np.array(chart(x[:, part]))
        least, most = np.sort([chart(low - half), chart(high + half)], 0)
        for k in np.flatnonzero(censored[:, part].any(0)):
            free[:, k] = _completed(free[:, k], least[:, k], most[:, k], basis)
        values = np.round(free * np.abs(free)) if support.discrete else support.embed(free)[0]
        x[:, part] = np.where(censored[:, part], np.clip(values, low, high), x[:, part])
    return x


def _root(count: Matrix) -> Matrix:
    """A count's square root is nearly Gaussian. On its own scale it would get too short a tail."""
    return np.sign(count) * np.sqrt(np.abs(count))


def _completed(values: Vector, low: Vector, high: Vector, basis: Matrix) -> Vector:
    rows = np.flatnonzero(~np.isnan(low))
    low, high, seen = low[rows], high[rows], np.isfinite(values)
    shares = np.clip((np.arange(len(rows)) + 0.5) * _GOLDEN % 1, _TAIL, 1 - _TAIL)
    values = np.where(seen, values, np.median(values[seen]) if seen.any() else 0.0)
    values[rows] = np.clip(values[rows], low, high)
    for _ in range(_ROUNDS):
        mean = basis @ (values @ basis)
        sd = (values - mean).std() or values.std() or 1.0
        below, above = ((end - mean[rows]) / sd for end in (low, high))
        values[rows] = mean[rows] + sd * _truncated_quantile(below, above, shares)
    return values


def _truncated_quantile(low: Vector, high: Vector, share: Vector) -> Vector:
    """That of a standard Gaussian. A range above zero is reflected, to keep its digits."""
    sign = np.where(low > 0, -1.0, 1.0)
    below, above = special.log_ndtr(np.sort([sign * low, sign * high], 0))
    return sign * special.ndtri_exp(np.logaddexp(below + np.log1p(-share), above + np.log(share)))
