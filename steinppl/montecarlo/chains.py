"""Many short Markov chains over the observed values, for supports too large for a grid.

NumPyro's NUTS moves the continuous coordinates, and Barker sweeps move the discrete ones.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer.hmc import HMCState

from steinppl.arrays import (
    Covariates,
    HostCovariates,
    HostObserved,
    Key,
    Operand,
    Scalar,
    Theta,
    Thetas,
    Values,
    Vector,
)
from steinppl.language.description import Description
from steinppl.montecarlo.grids import ONE_SD, Improper
from steinppl.montecarlo.nuts import kernels
from steinppl.montecarlo.work import operations
from steinppl.runtime import TINY, compiled, record, require_memory

_WARMUP = 400
"""Iterations of adaptation: room for a few of NUTS's doubling windows, paid by every chain."""
_TRIAL = 48
"""Draws of each chain in one compiled call: few, but enough to judge mixing over many chains."""
_CHAINS, _LEAST_CHAINS = 64, 2
"""The chains that the targets share between them, and the two that R-hat needs for each."""
_MOST_THINNING = 50
"""Thinning doubles until it passes this. Chains that still do not mix are reported as such."""
_RING_STIFFNESS = 4
"""Holds an angle's point within about a fifth of the unit radius, away from the origin."""
_SWEEPS = 4
"""Updates of each count in an iteration, since unlike a Gibbs step most proposals are rejected."""
_LONGEST_JUMP = 4
"""In scales: from two on one side of the centre to two on the other."""
_MOST_DENSE = 16
"""The most coordinates for which so short a warm-up is trusted with a dense mass matrix."""
_TREE_DEPTH = 7
"""Below NumPyro's 10, since chains run in step and all wait for the longest trajectory."""
_LEAPFROGS = 15
"""The longest trajectory among the chains, for an easy density. It is counted once they run."""
_COPYING, _OVERHEAD = 2, 32
"""The operations that a move takes besides its density: for each coordinate, and once."""
_COPIES = 8.0
"""About how many arrays of the draws' size are held at once, while they are checked and joined."""
_COUNT_SCALE = 16.0
"""The scale of a count with no data to go by. It is generous, since jumps take all lesser sizes."""
_START_RANGE = 2
"""Chains start within this many scales of the centre, as in Stan, so R-hat can tell them apart."""
_ESCAPED = 1e30
"""A value that no ordinary density gives, and that a chain soon passes where there is no decay."""
_AIM_THINNED, _AIM_UNTHINNED = 0.05, 0.25
"""The autocorrelation to thin down to: negligible for rows, and modest for draws to average."""
_LIMIT_THINNED, _LIMIT_UNTHINNED = 0.2, 0.7
"""The autocorrelation to doubt at. It is well above the aim, so that a near miss passes."""
_MOST_RHAT = 1.1
"""Gelman and Rubin's customary limit. A stricter one would trip on the noise of short chains."""

_State: TypeAlias = tuple[HMCState | Values, Values, Key]
"""NUTS's own state (an empty position if all is discrete), the whole numbers, and a key."""
_RowArrays: TypeAlias = tuple[Float[jax.Array, "*chains _"], ...]
"""The arrays of a `_Row`, in the order of its fields."""
_Trial: TypeAlias = tuple[
    Float[jax.Array, "*chains draws coordinates"], Float[jax.Array, "*chains draws"]
]
"""Draws, and their log densities."""
_Watched: TypeAlias = Float[np.ndarray, "targets chains draws quantities"]


class ChainDraws(NamedTuple):
    x: Float[np.ndarray, "targets draws coordinates"]
    """Target × draw × coordinate."""
    warning: str | None
    work: float
    """The operations that they took."""


@record("model", "theta", "z", "centre", "scale", "whole")
@dataclass(frozen=True)
class _Row:
    """One row's density, with its discrete coordinates held at `whole`.

    An angle is the direction of a point near a ring in the plane, so that it has no cut, and no
    flat direction for a trajectory to run along.
    """

    model: Description
    theta: Theta
    z: Covariates
    centre: Values
    scale: Values
    whole: Values

    def place(self, position: Values) -> tuple[Values, Scalar]:
        """The observed values, and the log density of everything but the model."""
        space = self.model.space(self.z)
        kinds = np.array(space.axes)
        lines, angles = np.flatnonzero(kinds == "line"), np.flatnonzero(kinds == "angle")
        first, second = position[len(lines) :].reshape(2, len(angles))
        free = self.whole.at[lines].set(
            self.centre[lines] + self.scale[lines] * position[: len(lines)]
        )
        x, log_volume = space.embed(free.at[angles].set(jnp.arctan2(first, second)))
        return x, log_volume - _RING_STIFFNESS * (jnp.log(first**2 + second**2) ** 2).sum()

    def potential(self, position: Values) -> Scalar:
        x, rest = self.place(position)
        value = -self.model.log_kernel(self.theta, x, self.z) - rest
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def holding(self, whole: Values) -> "_Row":
        return _Row(self.model, self.theta, self.z, self.centre, self.scale, whole)


def _sweep(row: _Row, position: Values, key: Key) -> Values:
    """Update each discrete coordinate in turn. For a two-valued one this is a Gibbs step.

    A move is accepted by Barker's rule, with probability σ(change in log p̄).
    """
    space, structure = row.model.space(row.z), row.model.structure
    axes = np.flatnonzero(np.array(space.axes) == "integer")
    two, (low, high) = structure.binary[structure.discrete], space.axis_limits()
    unordered = two | structure.unordered[structure.discrete]
    turns = np.tile(np.arange(len(axes)), 1 if two.all() else _SWEEPS)

    def update(
        carry: tuple[Values, Scalar], turn: tuple[Operand, ...]
    ) -> tuple[tuple[Values, Scalar], None]:
        (whole, energy), (axis, anywhere, least, most, probability) = carry, turn
        # Jumps of every size from 1 to a few scales, so that none need be tuned.
        jump = jnp.sign(probability[0] - 0.5) * jnp.floor(
            (_LONGEST_JUMP * row.scale[axis] + 1) ** probability[1]
        )
        other = least + jnp.floor(probability[1] * (most - least))
        value = jnp.where(anywhere, other + (other >= whole[axis]), whole[axis] + jump)
        moved = whole.at[axis].set(value)
        proposed = row.holding(moved).potential(position)
        accepted = (probability[2] < jax.nn.sigmoid(energy - proposed)) | (energy == jnp.inf)
        accepted &= (value >= least) & (value <= most)
        return (jnp.where(accepted, moved, whole), jnp.where(accepted, proposed, energy)), None

    probabilities = jax.random.uniform(key, (len(turns), 3))
    steps = axes[turns], unordered[turns], low[axes[turns]], high[axes[turns]], probabilities
    return jax.lax.scan(update, (row.whole, row.potential(position)), steps)[0][0]


def _position(inner: HMCState | Values) -> Values:
    return inner.z if isinstance(inner, HMCState) else inner


def _sampler(
    row: _Row, position: Values, key: Key
) -> tuple[_State, Callable[[_State], tuple[_State, Values]]]:
    """A first state, and one iteration."""
    discrete = row.model.structure.discrete
    inner, move = position, None
    key, other = jax.random.split(key)
    if not discrete.all():
        dense = len(position) <= _MOST_DENSE
        inner, move = kernels(
            row, position, other, num_warmup=_WARMUP, dense_mass=dense, max_tree_depth=_TREE_DEPTH
        )

    def iterate(state: _State) -> tuple[_State, Values]:
        inner, whole, key = state
        here = _position(inner)
        if discrete.any():
            key, other = jax.random.split(key)
            whole = _sweep(row.holding(whole), here, other)
        held = row.holding(whole)
        if isinstance(inner, HMCState) and discrete.any():
            energy, slope = jax.value_and_grad(held.potential)(here)
            inner = inner._replace(potential_energy=energy, z_grad=slope)
        inner = move(inner, held) if move else inner
        return (inner, whole, key), held.place(_position(inner))[0]

    return (inner, row.whole, key), iterate


@compiled
def _begin(
    model: Description,
    rows: _RowArrays,
    positions: Float[jax.Array, "chains size"],
    seeds: Int[jax.Array, "chains"],
) -> _State:
    def one(arrays: _RowArrays, position: Values, seed: Int[jax.Array, ""]) -> _State:
        return _sampler(_Row(model, *arrays), position, jax.random.PRNGKey(seed))[0]

    states = jax.vmap(one)(rows, positions, seeds)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), states)


@functools.partial(compiled, static_argnums=3)
def _continue(
    model: Description, rows: _RowArrays, states: _State, size: int, thinning: Int[jax.Array, ""]
) -> tuple[_State, _Trial]:
    """`_TRIAL` more draws of each chain with their log densities, `thinning` iterations apart."""

    def one(arrays: _RowArrays, state: _State) -> tuple[_State, _Trial]:
        row = _Row(model, *arrays)
        iterate = _sampler(row, jnp.ones(size), state[2])[1]
        blank = jnp.zeros(len(model.structure.discrete))

        def draw(state: _State, _: None) -> tuple[_State, tuple[Values, Scalar]]:
            state, x = jax.lax.fori_loop(0, thinning, lambda _, s: iterate(s[0]), (state, blank))
            return state, (x, model.log_kernel(row.theta, x, row.z))

        return jax.lax.scan(draw, state, length=_TRIAL)

    return jax.vmap(one)(rows, states)


def _iteration_work(model: Description, targets: int, leapfrogs: int = _LEAPFROGS) -> float:
    """The operations in one iteration of all the chains. A gradient costs three densities."""
    structure = model.structure
    discrete = structure.discrete
    updates = discrete.sum() * (1 if structure.binary[discrete].all() else _SWEEPS)
    densities = updates + 3 * leapfrogs * (not discrete.all())
    each = operations(structure) + _COPYING * len(discrete) + _OVERHEAD
    return float(targets * _chains_for_each(targets) * densities * each)


def least_work(model: Description, targets: int, count: int) -> float:
    """The operations that show whether the chains mix, and then give `count` draws of each."""
    warmup = _TRIAL if model.structure.discrete.all() else _WARMUP + _TRIAL
    return _iteration_work(model, targets) * (warmup + _TRIAL + count / _chains_for_each(targets))


def _chains_for_each(targets: int) -> int:
    return max(_LEAST_CHAINS, _CHAINS // targets)


def draw_by_chains(
    model: Description,
    thetas: Thetas,
    z: HostCovariates,
    count: int,
    generator: np.random.Generator,
    near: HostObserved | None,
    thinned: bool,
    patience: float = np.inf,
    most: float = np.inf,
) -> ChainDraws:
    """`count` draws for each pair of parameters and covariates: nearly independent if `thinned`.

    Thinning stops doubling before the trials take more operations than `patience`, or the draws
    more than `most`. With such a limit, chains that have not mixed give only their last trial.
    """
    targets, space = len(z), model.space(z[:1])
    kinds = np.array(space.axes)
    each = _chains_for_each(targets)
    require_memory(
        _COPIES * targets * (count + each * _TRIAL) * len(kinds),
        "Simulating these rows",
        "Draw fewer.",
    )
    thetas, z = np.repeat(thetas, each, 0), np.repeat(z, each, 0)
    centre, scale = np.zeros(len(kinds)), np.where(kinds == "integer", _COUNT_SCALE, 1.0)
    if near is not None:
        low, centre, high = np.quantile(space.locate(near), ONE_SD, axis=0)
        scale = np.maximum((high - low) / 2, kinds == "integer")
        scale = np.where(scale > 0, scale, 1.0)
    noise = generator.uniform(-_START_RANGE, _START_RANGE, (len(z), len(kinds)))
    whole = np.clip(
        np.round(centre + np.minimum(scale, _START_RANGE) * noise), *model.space(z).axis_limits()
    )
    turn = noise[:, kinds == "angle"] * np.pi / _START_RANGE
    positions = np.concatenate([noise[:, kinds == "line"], np.sin(turn), np.cos(turn)], 1)
    rows = thetas, z, *(np.broadcast_to(array, whole.shape) for array in (centre, scale)), whole
    states = _begin(model, rows, positions, generator.integers(2**32, size=len(z)))

    batch, work = _TRIAL * _iteration_work(model, targets), 0.0

    def more(
        thinning: int,
    ) -> tuple[Float[np.ndarray, "targets chains draws coordinates"], _Watched]:
        """The next draws, and what is watched of them, as target × chain × draw × quantity."""
        nonlocal states, batch, work
        states, found = _continue(model, rows, states, positions.shape[1], thinning)
        if isinstance(states[0], HMCState):  # All wait for the longest trajectory.
            batch = _TRIAL * _iteration_work(model, targets, int(states[0].num_steps.max()))
        work += thinning * batch
        x, energy = map(np.asarray, found)
        free = model.space(z[:, None]).locate(x)
        angle = kinds == "angle"
        parts = np.where(angle, np.cos(free), free), np.sin(free[..., angle]), energy[..., None]
        watched = np.concatenate(parts, -1)
        return x.reshape(targets, each, _TRIAL, -1), watched.reshape(targets, each, _TRIAL, -1)

    # Discrete updates have nothing to adapt, so their warm-up can give way to the trials.
    warmup, batches = -(-_WARMUP // _TRIAL) + 1, -(-count // (each * _TRIAL))
    more(int(np.clip(patience / 4 / batch, 1, warmup)) if set(kinds) == {"integer"} else warmup)
    thinning, (x, watched) = 1, more(1)
    if not np.isfinite(watched[..., -1]).all() or np.abs(x).max() > _ESCAPED:
        raise Improper(
            "The density cannot be sampled at these parameters: it does not decay, or is not "
            "finite, over the declared support. Check the support and the parameters' constraints."
        )
    aim = _AIM_THINNED if thinned else _AIM_UNTHINNED
    while thinning < _MOST_THINNING and _correlation(watched) > aim:
        if work + 2 * thinning * batch > patience or 2 * thinning * batch * batches > most:
            break
        thinning *= 2
        x, watched = more(thinning)
    rhat, correlation = np.nanmax(_pooled_rhat(watched)), _correlation(watched)
    mixed = rhat < _MOST_RHAT and correlation < (_LIMIT_THINNED if thinned else _LIMIT_UNTHINNED)
    batches = batches if mixed or np.isinf(patience) else 1
    pieces = [x, *(more(thinning)[0] for _ in range(batches - 1))]
    x = np.concatenate(pieces, 2)[:, :, ::-1].swapaxes(1, 2).reshape(targets, -1, x.shape[-1])
    warning = (
        f"The chains that simulate the model have not mixed (R-hat {rhat:.2f}, autocorrelation "
        f"{correlation:.2f} after thinning), so the draws may not follow it. The density may "
        "have well-separated modes, or may not decay."
    )
    return ChainDraws(x[:, :count], None if mixed else warning, work)


def _correlation(watched: _Watched) -> float:
    """The largest correlation between successive draws, around each target's overall mean."""
    centred = watched - watched.mean((1, 2), keepdims=True)
    lagged = (centred[:, :, 1:] * centred[:, :, :-1]).mean((0, 1, 2))
    return float(np.abs(lagged / ((centred**2).mean((0, 1, 2)) + TINY)).max())


def _pooled_rhat(values: _Watched) -> Vector:
    """R-hat for group × chain × draw × quantity, pooled over groups with separate targets.

    Over half chains of length n, R-hat² = (n − 1) / n + (variance of means) / (mean variance).
    ArviZ and NumPyro take one target at a time, and two short chains say little about any one.
    """
    half = values.shape[2] // 2
    halves = np.concatenate([values[:, :, :half], values[:, :, -half:]], 1)
    within = halves.var(2, ddof=1).mean((0, 1))
    between = halves.mean(2).var(1, ddof=1).mean(0)
    ratio = np.where(between > 0, between / within, 0.0)
    return np.sqrt((half - 1) / half + ratio)
