"""Run a field's chains until those from opposite starts agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Matrix, Thetas, Vector
from steinppl.designs.field.gibbs import Probes, Sampler, State, run
from steinppl.designs.field.propriety import IMPROPER, REMEDY
from steinppl.errors import FitError

UNMIXED = (
    "Chains of the field from different starts still disagree after {:,} sweeps, as they do near "
    "or beyond a phase transition"
)

_RECORDS, _WARM_UP = 32, 32
"""The records in a run that shows whether chains agree, and the fewest sweeps before any run."""
_AGREED = 0.2
"""Chains agree once the means of their halves have under this share of a single draw's variance.
Each half then holds about five independent draws."""
_NOISE = 1.5
"""The factor by which chance can overstate a run's shortfall: two standard errors with 32 pairs."""
_NO_GAIN = 0.1
"""The least rate of gain. At this one, halving a shortfall takes a thousand times as long."""
_TREND = 3
"""The runs over which the gain from a longer one is measured. One doubling is too noisy."""
_UPDATES = 2**28
"""The most updates of sites in one run: about ten seconds. All the runs take twice as long."""
_FEWEST_THIN, _MOST_THIN = 8, 1024
"""Whatever that allows, the sweeps between records may reach the first, and never pass the
second."""
_FAR, _FAR_IN_LOGS = 20.0, 4.0
"""Chains start so many standard deviations out, to fall into the outermost modes. In a log or a
logit the second number is far enough."""

Configurations = Float[np.ndarray, "chains sites coordinates"]


class Run(NamedTuple):
    """Records of some chains. Those of one group are adjacent, and share their parameters."""

    summaries: Float[np.ndarray, "records chains summaries"]
    values: Float[np.ndarray, "records chains shifts probes"]
    thin: int
    """The sweeps between records."""
    group: int

    @property
    def sweeps(self) -> int:
        return self.thin * len(self.summaries)

    def shares(self, values: np.ndarray) -> Vector:
        """For each column, the variance of a half chain's mean over that of one draw.

        It is one over the independent draws in a half, and is about one if chains are stuck apart.
        """
        records, chains, columns = values.shape
        halves = values.reshape(2, records // 2, chains // self.group, self.group, columns)
        between = halves.mean(1).var((0, 2), ddof=1)
        whole = halves.var((0, 1, 3)) + between / (2 * self.group)
        varies = whole > (np.finfo(float).eps * np.abs(halves).max((0, 1, 3))) ** 2 * values.size
        return np.nan_to_num(between / whole * varies).sum(0) / np.maximum(varies.sum(0), 1)

    @property
    def disagreement(self) -> float:
        return float(self.shares(self.summaries).max())

    @property
    def mixed(self) -> bool:
        return self.disagreement < _AGREED

    @property
    def shortfall(self) -> float:
        """How many times as long the run must be, at the least, for its chains to agree.

        The variance between halves over that within them falls no faster than one over the length.
        """
        share = min(self.disagreement, 1 - _AGREED / _RECORDS)
        return share / (1 - share) * (1 - _AGREED) / _AGREED


def sweeps_needed(runs: Sequence[Run]) -> float:
    """The length at which chains would agree, if they go on gaining as in the last of `runs`.

    Chains that are stuck in different phases gain nothing from a longer run.
    """
    first, last = runs[-_TREND:][0], runs[-1]
    if last.mixed or first is last:
        return last.sweeps * last.shortfall
    rate = np.log(first.shortfall / last.shortfall) / np.log(last.sweeps / first.sweeps)
    return float(last.sweeps * last.shortfall ** (1 / np.clip(rate, _NO_GAIN, 1)))


@dataclass
class Chains:
    """Chains of one field, which go on from where they stopped."""

    sampler: Sampler
    state: State
    generator: np.random.Generator

    @classmethod
    def at(
        cls, sampler: Sampler, fields: Configurations, scale: Vector, generator: np.random.Generator
    ) -> "Chains":
        scales = np.broadcast_to(scale[:, None], (fields.shape[1], len(scale), len(fields)))
        state = State(*jax.device_put((np.moveaxis(fields, 0, -1), scales)))
        return cls(sampler, state, generator)

    @classmethod
    def around(
        cls, sampler: Sampler, x: Matrix, count: int, generator: np.random.Generator
    ) -> "Chains":
        """Every other chain starts from the field `x`, and the rest far below or far above it."""
        space = sampler.joint.site.space(np.asarray(sampler.joint.z))
        free, (low, high), kinds = space.locate(x), space.axis_limits(), np.array(space.axes)
        spread = np.where(np.ptp(free, axis=0), free.std(0), 1.0)
        far = np.where(space.linear_axes, _FAR * spread, np.minimum(_FAR * spread, _FAR_IN_LOGS))
        far = np.where(kinds == "integer", np.ceil(far), far)
        ends = [
            np.where(np.isfinite(high - low), *pair)
            for pair in ((low, free - far), (high, free + far))
        ]
        ends = [np.where(kinds == "angle", k * np.pi, end) for k, end in enumerate(ends)]
        below, above = (space.embed(np.clip(end, low, high))[0] for end in ends)
        starts = [below, above] if count == 2 else [below, x, above, x]
        return cls.at(sampler, np.resize(starts, (count, *x.shape)), spread, generator)

    @property
    def fields(self) -> Configurations:
        """Where each chain is now."""
        return np.moveaxis(np.asarray(self.state.x), -1, 0)

    @property
    def most_thin(self) -> int:
        """The most sweeps between records that the usual run can afford."""
        return int(np.clip(_UPDATES / _RECORDS / self.state.scale.size, _FEWEST_THIN, _MOST_THIN))

    def run(
        self,
        thetas: Thetas,
        group: int,
        thin: int,
        records: int = _RECORDS,
        probes: Probes | None = None,
    ) -> Run:
        """Each of `thetas` is for a `group` of chains. A quarter as long again goes on adapting."""
        sweeps = np.array([max(thin * records // 4, _WARM_UP), thin])
        summaries, values = self.advance(np.repeat(thetas, group, 0), probes, sweeps, records)
        return Run(summaries, values, thin, group)

    def advance(
        self, thetas: Thetas, probes: Probes | None, sweeps: np.ndarray, records: int
    ) -> list[np.ndarray]:
        seed = self.generator.integers(2**31)
        self.state, *found = run(self.sampler, thetas, probes, self.state, seed, sweeps, records)
        if not np.isfinite(self.state.x).all():
            raise FitError(f"The simulated field ran to infinity, so it {IMPROPER}. {REMEDY}")
        return list(map(np.asarray, found))

    def settle(
        self,
        thetas: Thetas,
        group: int,
        probes: Probes | None = None,
        thin: int = 1,
        longest: float = np.inf,
    ) -> list[Run]:
        """Run for twice as long each time, until the chains agree or can afford no more.

        They also stop once it is plain that the `longest` run that could follow would not do.
        """
        runs = [self.run(thetas, group, thin, probes=probes)]
        while not (last := runs[-1]).mixed and 2 * last.thin <= self.most_thin:
            if len(runs) > 1 and last.sweeps * last.shortfall > _NOISE * longest:
                break
            runs.append(self.run(thetas, group, 2 * last.thin, probes=probes))
        return runs
