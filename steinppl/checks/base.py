"""How a check is declared."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit

USE_DEFAULT = "Use sp.DLE() with its default features, sp.MLE() or sp.NUTS()."

Findings = Iterable[tuple[int | np.integer, Exception]]
"""Replicates, each with an error or a `FitWarning`. A check returns these, and raises nothing."""


class Check(NamedTuple):
    """`find` runs on results that assume all of `needs`, and only `when` it could find anything."""

    find: Callable[[Fit], Findings]
    needs: Assumes = Assumes.NOTHING
    when: Callable[[Fit], object] = lambda fit: True


def each_replicate(
    find: Callable[[Fit], Exception | None],
) -> Callable[[Fit], Findings]:
    """Apply a check of one data set to each replicate in turn."""

    @functools.wraps(find)
    def batched(fit: Fit) -> Findings:
        count = len(fit.point.theta)
        for index in range(count):
            if (found := find(fit.take([index]) if count > 1 else fit)) is not None:
                yield index, found

    return batched
