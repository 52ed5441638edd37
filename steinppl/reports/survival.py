"""The distribution of censored values with no model: Turnbull's (1976) estimate.

Its mass lies on the *innermost* intervals, which run from some range's lower end to the next upper
end of any. With censoring on the right alone, it is Kaplan and Meier's.
"""

import numpy as np

from steinppl.arrays import Vector

_STEPS, _SETTLED = 5000, 1e-7
"""The most steps of EM, and a change in one that is far too small to see, even if it goes on."""


def turnbull(low: Vector, high: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
    """The innermost intervals' two ends, and their masses. Each range includes both of its ends."""
    starts, ends = np.unique(low), np.unique(high)
    latest, first = np.unique(np.searchsorted(starts, ends, "right") - 1, return_index=True)
    starts, ends = starts[latest], ends[first]
    begin, end = np.searchsorted(starts, low), np.searchsorted(ends, high, "right")
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(_STEPS):
        below = np.r_[0, mass.cumsum()]
        shares = weights / (below[end] - below[begin]) / weights.sum()
        added, removed = (np.bincount(each, shares, len(below)) for each in (begin, end))
        mass, before = mass * np.cumsum(added - removed)[:-1], mass
        if np.abs(np.cumsum(mass - before)).max() < _SETTLED:
            break
    return starts, ends, mass
