"""Whether a covariate switches a row between a probability and the density that belongs to it.

If exp(g) is a survival or a distribution function of t, the density is |d exp(g) / dt|. A flag for
censoring turns one into the other, whatever else is added to both, such as a penalty or a term for
delayed entry. With current-status data it turns S into F, and the two have the same density.
"""

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Matrix, Vector
from steinppl.data.evaluate import evaluate, factors
from steinppl.language.description import Description

_Curves = Float[np.ndarray, "ends flags rows points"]

_QUANTILES = 0.1, 0.3, 0.5, 0.7, 0.9
"""The values of t at which the two are compared."""
_STEP, _SAME = 1e-5, 1e-5
"""A central difference over this share of their range gives a log slope well within the second."""
_ROWS = 4
"""The flag is switched in so many rows, from across the data."""


def switches_to_density(
    model: Description, theta: Vector, x: Matrix, z: Matrix, axis: int
) -> bool | None:
    """Whether a covariate does, from its least value to its greatest. None if rounding hides it."""
    flags, rows = np.flatnonzero(np.ptp(z, axis=0)), np.arange(_ROWS) * len(x) // _ROWS
    free, whole = model.space(z).locate(x), model.space(z[:1]).axes[axis] == "integer"
    if not (flags.size and (t := free[np.isfinite(free[:, axis]), axis]).size):
        return None
    at = np.quantile(t, _QUANTILES, method="nearest")
    step = 1.0 if whole else _STEP * np.ptp(at)
    points = np.tile(free[rows, None], (2, len(flags), 1, 3 * len(at), 1))
    points[..., axis] = (at + whole + step * np.array([[-1], [0], [1]])).ravel()
    switched = np.eye(z.shape[1], dtype=bool)[flags, None]
    ends = np.where(switched, np.stack([z.min(0), z.max(0)])[:, None, None], z[rows])[..., None, :]
    along, log_volume = model.space(ends).embed(points)
    below, here, above = np.split(_all_factors(model, theta, along, ends), 3, -1)
    if whole:  # The probability may be that of at least t, or of more than t.
        densities = [_log_difference(below, here), _log_difference(here, above)]
    else:
        densities = [here + np.log(np.abs(above - below) / (2 * step))]
        densities[0] -= np.split(np.broadcast_to(log_volume, points.shape[:-1]), 3, -1)[1]
    gaps = np.array([each - other[::-1] for each in densities for other in (here, each)])
    if _any_level(gaps, here[1] - here[0]):
        return True
    rounded = np.spacing(np.abs(here)) > _SAME * np.minimum(np.abs(above - below), 1)
    return False if np.isfinite(gaps).all() and not rounded.any() else None


def _all_factors(model: Description, theta: Vector, x: np.ndarray, z: np.ndarray) -> _Curves:
    """A factor with no observed value in it is no part of the density, but may be the hazard."""
    outputs = model.structure.outputs
    if outputs.factors == outputs.kernel:  # That needs no new code.
        return evaluate(model, theta, x, z)
    return evaluate(model, theta, x, z, factors).sum(0)


def _log_difference(one: _Curves, other: _Curves) -> _Curves:
    return np.maximum(one, other) + np.log(-np.expm1(-np.abs(one - other)))


def _any_level(gaps: Float[np.ndarray, "ways ends flags rows points"], change: np.ndarray) -> bool:
    """Whether a gap between two log densities is level, on a row that the flag does `change`.

    If it only adds a constant, that must be the exponential's log hazard, which leaves no gap.
    """
    reshaped, changed = np.ptp(change, axis=-1) > _SAME, np.abs(change).max(-1) > _SAME
    exact = changed & (np.abs(gaps).max(-1) < _SAME)
    return bool((exact | (reshaped & (np.ptp(gaps, axis=-1) < _SAME))).any())
