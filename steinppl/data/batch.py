"""Replicates that are fitted together must all take the same path through the code.

So each gets the answer that it would get alone. Where their paths part, the batch is given up, and
`fit_many` sorts its replicates into new ones.
"""

import numpy as np
from numpy.typing import ArrayLike

from steinppl.arrays import Flags


class Disagreement(Exception):
    """Which replicates would go one way. With no `flags`, each must be fitted alone."""

    def __init__(self, flags: Flags | None = None) -> None:
        self.flags = flags


def agreed(flags: ArrayLike) -> bool:
    """The answer that every replicate gives to some question."""
    flags = np.asarray(flags, bool)
    if flags.any() != flags.all():
        raise Disagreement(flags)
    return bool(flags.any())


def require_alone(replicates: int) -> None:
    """What follows takes one data set at a time."""
    if replicates > 1:
        raise Disagreement
