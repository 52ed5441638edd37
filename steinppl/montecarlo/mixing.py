"""The one diagnostic of Markov chains: how far their halves disagree.

Each chain is cut in two. With B for the variance between the halves' means, and W for the variance
within a half, the *disagreement* is B / (W + B). It is about one over the number of independent
draws in a half, and it is near one if the chains are stuck apart. Gelman and Rubin's split R-hat is
a function of it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Mask, Vector
from steinppl.precision import EPSILON, TINY
from steinppl.runtime import namespace

Records: TypeAlias = Float[np.ndarray, "records chains quantities"]
"""What is watched of some chains. Those that have the same target are adjacent."""

RECORDS = 32
"""The records in a run that shows whether chains agree."""
_AGREED = 0.2
"""Chains agree once the means of their halves have under this share of a single draw's variance.
Each half then holds about five independent draws."""

_NO_GAIN = 0.1
"""The least rate of gain. At this one, halving a shortfall takes a thousand times as long."""

_TREND = 3
"""The runs over which the gain from a longer one is measured. One doubling is too noisy."""


def watchable(values: Any, angles: Mask) -> Any:
    """Coordinates along the last axis, with each angle as its cosine and its sine."""
    xp = namespace(values)
    return xp.concatenate(
        [xp.where(angles, xp.cos(values), values), xp.sin(values[..., angles])], -1
    )


def disagreement(values: Records, group: int) -> Vector:
    """That of each quantity, from the mean of B / W over the `group`s of chains in which it varies.

    ArviZ and NumPyro take one target at a time, and two short chains say little about any one. A
    group that is stuck counts as if its B / W were the number of records, so that one such group in
    a hundred is noticed.
    """
    (records, chains, quantities), half = values.shape, len(values) // 2
    halves = values[records % 2 :].reshape(2, half, chains // group, group, quantities)
    between = halves.mean(1).var((0, 2), ddof=1)
    within = halves.var(1).mean((0, 2))
    varies = between + within > (2 * EPSILON * np.abs(halves).max((0, 1, 3))) ** 2 * values.size
    ratios = np.where(varies, np.minimum(between / (within + TINY), records), 0.0)
    ratio = ratios.sum(0) / np.maximum(varies.sum(0), 1)
    return ratio / (1 + ratio)


def split_rhat(values: Records) -> float:
    """The largest R-hat of some chains that have one target."""
    half = len(values) // 2
    return float(np.sqrt((half - 1) / half / (1 - disagreement(values, values.shape[1]).max())))


@dataclass(frozen=True)
class Run:
    """Records of some chains, `thin` sweeps apart."""

    watched: Records
    thin: int
    group: int
    """How many chains share each target."""
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Anything else that was recorded."""

    @property
    def sweeps(self) -> int:
        return self.thin * len(self.watched)

    @functools.cached_property
    def disagreement(self) -> float:
        """That of the quantity that mixes worst."""
        return float(disagreement(self.watched, self.group).max())

    @property
    def mixed(self) -> bool:
        return self.disagreement < _AGREED

    @property
    def shortfall(self) -> float:
        """How many times as long the run must be, at the least, for its chains to agree.

        B / W falls no faster than one over the length.
        """
        share = min(self.disagreement, 1 - _AGREED / len(self.watched))
        return share / (1 - share) * (1 - _AGREED) / _AGREED

    def spacing(self, correlation: float) -> int:
        """The sweeps between two draws that leave so much `correlation`.

        Records have the autocorrelation time τ = (B / W) × the length of a half. In an
        autoregression, successive ones then have the correlation (τ − 1) / (τ + 1). Chains that
        have not mixed are treated as if they only just had.
        """
        share = min(self.disagreement, _AGREED)
        time = share / (1 - share) * len(self.watched) / 2
        successive = max((time - 1) / (time + 1), correlation)
        return math.ceil(self.thin * (math.log(correlation) / math.log(successive)))


def run_until_mixed(
    run: Callable[[int], Run], affordable: Callable[[Sequence[Run]], bool], thin: int = 1
) -> list[Run]:
    """Run for twice as long each time, until the chains agree or no more is `affordable`."""
    runs = [run(thin)]
    while not runs[-1].mixed and affordable(runs):
        runs.append(run(2 * runs[-1].thin))
    return runs


def sweeps_needed(runs: Sequence[Run]) -> float:
    """The length at which chains would agree, if they go on gaining as in the last of `runs`.

    Chains that are stuck in different phases gain nothing from a longer run.
    """
    first, last = runs[-_TREND:][0], runs[-1]
    if last.mixed or first is last:
        return last.sweeps * last.shortfall
    rate = np.log(first.shortfall / last.shortfall) / np.log(last.sweeps / first.sweeps)
    return float(last.sweeps * last.shortfall ** (1 / np.clip(rate, _NO_GAIN, 1)))
