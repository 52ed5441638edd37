"""A centre and a scale from weighted means alone, so that weights and shards give the same."""

from collections.abc import Callable

import numpy as np

from steinppl.arrays import Columns, Vectors

Mean = Callable[[Columns], Vectors]
"""The weighted mean of each column, over the rows of all processes."""

_ROUNDS = 8
"""Each round can shrink the scale by orders of magnitude, so few are needed."""
_CONSISTENCY = 1.34
"""The factor that makes the weighted variance of a Gaussian equal to its variance."""
_SETTLED = 0.7
"""A round that keeps this share of the variance found no outliers to discount."""
_SAME_VALUE = 1e-14
"""A standard deviation below this share of the mean is the rounding error of a weighted sum."""
_DEGREES = 4
"""The degrees of freedom ν: the customary balance of resistance and Gaussian efficiency."""


def robust_centre_and_scale(values: Columns, mean: Mean) -> tuple[Vectors, Vectors]:
    """A Student-t M-estimate, which is the mean and sd of a Gaussian, and resists outliers.

    Each round takes the mean and variance with the weights 1 / (ν σ² + (x − μ)²).
    """
    centre = mean(values)
    offset = values - centre[:, None]
    variance = mean(offset**2)
    constant = variance <= (_SAME_VALUE * centre) ** 2
    variance = np.where(constant, np.where(centre == 0, 1.0, centre**2), variance)
    moving = ~constant
    for _ in range(_ROUNDS):
        if not moving.any():
            break
        weight = offset**2  # In place from here, since a new array costs as much as its arithmetic.
        weight += _DEGREES * variance[:, None]
        total = mean(np.reciprocal(weight, out=weight))
        shift = mean(np.multiply(weight, offset, out=weight)) / total
        # The weighted mean of offset², which follows from the weights' own sum.
        narrowed = _CONSISTENCY * (1 / total - _DEGREES * variance - shift**2)
        settled = narrowed > _SETTLED * variance
        centre, variance = np.where(moving, [centre + shift, narrowed], [centre, variance])
        moving &= ~settled
        offset = values - centre[:, None] if moving.any() else offset
    return centre, np.sqrt(variance)
