"""Many short Markov chains over the observed values, for supports too large for a grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.infer.hmc import HMCState

from steinppl.arrays import (
    HostCovariates,
    HostFree,
    Thetas,
)
from steinppl.language.description import Description
from steinppl.montecarlo.grids import ONE_SD, Improper
from steinppl.montecarlo.iterations import (
    TRIAL,
    WARMUP,
    begin_chains,
    continue_chains,
    discrete_turns,
)
from steinppl.montecarlo.kernel import (
    Moves,
    choose_moves,
    evaluations,
)
from steinppl.montecarlo.mixing import Run, run_until_mixed, watchable
from steinppl.montecarlo.work import operations
from steinppl.runtime import require_memory

_CHAINS, _LEAST_CHAINS = 64, 2
"""The chains that the targets share between them, and the two that each needs, to compare."""
_MOST_THINNING = 16
"""Thinning doubles up to this, which serves an autocorrelation time of about 100 iterations."""
_LEAPFROGS = 15
"""The longest trajectory among the chains, for an easy density. It is counted once they run."""
_COPYING, _OVERHEAD = 2, 32
"""The operations that a move takes besides its density: for each coordinate, and once."""
_COPIES = 8.0
"""About how many arrays of the draws' size are held at once, while they are checked and joined."""
_COUNT_SCALE = 16.0
"""The scale of a count with no data to go by. Its steps adapt from there."""
_START_RANGE = 2
"""Chains start within this many scales of the centre, as in Stan, so that stuck ones disagree."""
_ESCAPED = 1e30
"""A value that no ordinary density gives, and that a chain soon passes where there is no decay."""
_AIM_THINNED, _AIM_UNTHINNED = 0.05, 0.25
"""The autocorrelation to thin down to: negligible for rows, and modest for draws to average."""


class ChainDraws(NamedTuple):
    x: Float[np.ndarray, "targets draws coordinates"]
    """Target × draw × coordinate."""
    warning: str | None
    work: float
    """The operations that they took."""


def _moves(model: Description, z: HostCovariates) -> Moves:
    return choose_moves(model.space(z), model.structure, quadratic=False)


def _iteration_work(
    model: Description, moves: Moves, targets: int, leapfrogs: int = _LEAPFROGS
) -> float:
    """The operations in one iteration of all the chains. A gradient costs three densities."""
    discrete = model.structure.discrete
    densities = sum(evaluations(move) * len(axes) for move, axes in discrete_turns(moves).items())
    densities += 3 * leapfrogs * (not discrete.all())
    each = operations(model.structure) + _COPYING * len(discrete) + _OVERHEAD
    return float(targets * _chains_for_each(targets) * densities * each)


def least_work(model: Description, z: HostCovariates, count: int) -> float:
    """The operations that show whether the chains mix, and give `count` draws for each of `z`."""
    warmup = TRIAL if model.structure.discrete.all() else WARMUP + TRIAL
    iterations = warmup + TRIAL + count / _chains_for_each(len(z))
    return _iteration_work(model, _moves(model, z), len(z)) * iterations


def _chains_for_each(targets: int) -> int:
    return max(_LEAST_CHAINS, _CHAINS // targets)


class _RowChains:
    """Chains for each pair of parameters and covariates, which go on from where they stopped."""

    def __init__(
        self,
        model: Description,
        thetas: Thetas,
        z: HostCovariates,
        generator: np.random.Generator,
        near: HostFree | None,
    ) -> None:
        self.model, self.moves, self.targets = model, _moves(model, z), len(z)
        self.each, space = _chains_for_each(len(z)), model.space(z[:1])
        thetas, self.z = np.repeat(thetas, self.each, 0), np.repeat(z, self.each, 0)
        self.kinds = kinds = np.array(space.axes)
        centre, scale = np.zeros(len(kinds)), np.where(kinds == "integer", _COUNT_SCALE, 1.0)
        if near is not None:
            low, centre, high = np.quantile(near, ONE_SD, axis=0)
            scale = np.maximum((high - low) / 2, kinds == "integer")
            scale = np.where(scale > 0, scale, 1.0)
        noise = generator.uniform(-_START_RANGE, _START_RANGE, (len(self.z), len(kinds)))
        whole = np.round(centre + np.minimum(scale, _START_RANGE) * noise)
        whole = np.clip(whole, *model.space(self.z).axis_limits())
        turn = noise[:, kinds == "angle"] * np.pi / _START_RANGE
        positions = np.concatenate([noise[:, kinds == "line"], np.sin(turn), np.cos(turn)], 1)
        placed = (np.broadcast_to(array, whole.shape) for array in (centre, scale))
        self.rows, self.size = (thetas, self.z, *placed, whole), positions.shape[1]
        self.states = begin_chains(
            model, self.rows, positions, generator.integers(2**32, size=len(whole))
        )
        self.work = 0.0
        """The operations so far."""
        self.cost = TRIAL * _iteration_work(model, self.moves, self.targets)
        """Those of one run, with no thinning."""

    def run(self, thin: int, rate: float = 0.0) -> Run:
        """The next draws. Their `values` are by draw, chain and coordinate."""
        model, moves = self.model, self.moves
        self.states, found = continue_chains(
            model, self.rows, self.states, self.size, moves, rate, thin
        )
        if isinstance(inner := self.states[0], HMCState):  # All wait for the longest trajectory.
            self.cost = TRIAL * _iteration_work(
                model, moves, self.targets, int(inner.num_steps.max())
            )
        self.work += thin * self.cost
        x, density = (np.asarray(array).swapaxes(0, 1) for array in found)
        if not rate and not (np.isfinite(density).all() and np.abs(x).max() < _ESCAPED):
            raise Improper(
                "The density cannot be sampled at these parameters: it does not decay, or is not "
                "finite, over the declared support. Check the support and the parameters' "
                "constraints."
            )
        free = watchable(model.space(self.z).locate(x), self.kinds == "angle")
        return Run(np.dstack([free, density]), thin, self.each, x)


def draw_by_chains(
    model: Description,
    thetas: Thetas,
    z: HostCovariates,
    count: int,
    generator: np.random.Generator,
    near: HostFree | None,
    thinned: bool,
    patience: float = np.inf,
    most: float = np.inf,
) -> ChainDraws:
    """`count` draws for each pair of parameters and covariates: nearly independent if `thinned`.

    Thinning stops doubling before the trials take more operations than `patience`, or the draws
    more than `most`. With such a limit, chains that have not mixed give only their last trial.
    """
    each = _chains_for_each(len(z))
    numbers = _COPIES * len(z) * (count + each * TRIAL) * len(model.structure.discrete)
    require_memory(numbers, "Simulating these rows", "Draw fewer.")
    chains, length = _RowChains(model, thetas, z, generator, near), -(-count // each)
    # NUTS needs all of its warm-up. That of discrete updates can give way to the trials.
    warmup, batches = -(-WARMUP // TRIAL) + 1, -(-length // TRIAL)
    least = 1 if model.structure.discrete.all() else warmup
    chains.run(int(np.clip(patience / 4 / chains.cost, least, warmup)), rate=1.0)

    def affordable(runs: Sequence[Run]) -> bool:
        cost = 2 * runs[-1].thin * chains.cost
        within = chains.work + cost <= patience and cost * batches <= most
        return within and runs[-1].thin < _MOST_THINNING

    last = run_until_mixed(chains.run, affordable)[-1]
    spacing = last.spacing(_AIM_THINNED if thinned else _AIM_UNTHINNED) if last.mixed else last.thin
    spacing = int(np.clip(most / chains.cost / batches, last.thin, spacing))
    pieces = [last.values[:: -math.ceil(spacing / last.thin)]]
    while sum(map(len, pieces)) < length and (last.mixed or np.isinf(patience)):
        pieces.append(chains.run(spacing).values)
    x = np.concatenate(pieces)
    x = x.reshape(len(x), len(z), each, -1).swapaxes(0, 1).reshape(len(z), -1, x.shape[-1])
    warning = (
        f"The chains that simulate the model have not mixed after {last.sweeps:,} iterations, so "
        "the draws may not follow it. The density may have well-separated modes, or may not decay."
    )
    return ChainDraws(x[:, :count], None if last.mixed else warning, chains.work)
