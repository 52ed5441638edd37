"""Run a field's chains until those from opposite starts agree."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Matrix, Thetas, Vector
from steinppl.designs.field.gibbs import Probes, Sampler, State, run_sweeps
from steinppl.designs.field.propriety import IMPROPER, REMEDY
from steinppl.errors import FitError
from steinppl.montecarlo.mixing import RECORDS, Run, run_until_mixed

UNMIXED = (
    "Chains of the field from different starts still disagree after {:,} sweeps, as they do near "
    "or beyond a phase transition"
)

_WARM_UP = 32
"""The fewest sweeps before any run."""
_NOISE = 1.5
"""The factor by which chance can overstate a run's shortfall: two standard errors with 32 pairs."""
_UPDATES = 2**28
"""The most updates of sites in one run: about ten seconds. All the runs take twice as long."""
_FEWEST_THIN, _MOST_THIN = 8, 1024
"""Whatever that allows, the sweeps between records may reach the first, and never pass the
second."""
_FAR, _FAR_IN_LOGS = 20.0, 4.0
"""Chains start so many standard deviations out, to fall into the outermost modes. In a log or a
logit the second number is far enough."""

Configurations = Float[np.ndarray, "chains sites coordinates"]


@dataclass
class FieldChains:
    """Chains of one field, which go on from where they stopped."""

    sampler: Sampler
    state: State
    generator: np.random.Generator

    @classmethod
    def at(
        cls, sampler: Sampler, fields: Configurations, scale: Vector, generator: np.random.Generator
    ) -> "FieldChains":
        scales = np.broadcast_to(scale[:, None], (fields.shape[1], len(scale), len(fields)))
        state = State(*jax.device_put((np.moveaxis(fields, 0, -1), scales)))
        return cls(sampler, state, generator)

    @classmethod
    def around(
        cls, sampler: Sampler, x: Matrix, count: int, generator: np.random.Generator
    ) -> "FieldChains":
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
        return int(np.clip(_UPDATES / RECORDS / self.state.scale.size, _FEWEST_THIN, _MOST_THIN))

    def run(
        self,
        thetas: Thetas,
        group: int,
        thin: int,
        records: int = RECORDS,
        probes: Probes | None = None,
    ) -> Run:
        """Each of `thetas` is for a `group` of chains. A quarter as long again goes on adapting."""
        sweeps = np.array([max(thin * records // 4, _WARM_UP), thin])
        summaries, values = self.advance(np.repeat(thetas, group, 0), probes, sweeps, records)
        return Run(summaries, thin, group, values)

    def advance(
        self, thetas: Thetas, probes: Probes | None, sweeps: np.ndarray, records: int
    ) -> list[np.ndarray]:
        seed = self.generator.integers(2**31)
        self.state, *found = run_sweeps(
            self.sampler, thetas, probes, self.state, seed, sweeps, records
        )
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

        def affordable(runs: Sequence[Run]) -> bool:
            last = runs[-1]
            hopeless = len(runs) > 1 and last.sweeps * last.shortfall > _NOISE * longest
            return 2 * last.thin <= self.most_thin and not hopeless

        run = functools.partial(self.run, thetas, group, probes=probes)
        return run_until_mixed(run, affordable, thin)
