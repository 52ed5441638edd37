"""Many short Markov chains over the observed values, for supports too large for a grid.

The `kernel` moves the discrete coordinates. NumPyro's NUTS moves the continuous ones, since moves
along one line at a time are far slower in a wide or a curved density.
"""

import functools
import math
from collections.abc import Callable, Sequence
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
    HostFree,
    Indices,
    Key,
    Operand,
    Scalar,
    Theta,
    Thetas,
    Values,
)
from steinppl.language.description import Description
from steinppl.montecarlo.grids import ONE_SD, Improper
from steinppl.montecarlo.kernel import (
    LEAST_UNIFORM,
    Move,
    Moves,
    Place,
    choose_moves,
    evaluations,
    possible,
    update,
)
from steinppl.montecarlo.mixing import Run, run_until_mixed, watchable
from steinppl.montecarlo.nuts import kernels
from steinppl.montecarlo.work import operations
from steinppl.runtime import compiled, record, require_memory

_WARMUP = 400
"""Iterations of adaptation: room for a few of NUTS's doubling windows, paid by every chain."""
_TRIAL = 48
"""Draws of each chain in one compiled call: few, but enough to judge mixing over many chains."""
_CHAINS, _LEAST_CHAINS = 64, 2
"""The chains that the targets share between them, and the two that R-hat needs for each."""
_MOST_THINNING = 16
"""Thinning doubles up to this, which serves an autocorrelation time of about 100 iterations."""
_RING_STIFFNESS = 4
"""Holds an angle's point within about a fifth of the unit radius, away from the origin."""
_WALKS = 4
"""Updates of each count in an iteration, since unlike a Gibbs step most of them are rejected."""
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
"""The scale of a count with no data to go by. Its steps adapt from there."""
_START_RANGE = 2
"""Chains start within this many scales of the centre, as in Stan, so R-hat can tell them apart."""
_ESCAPED = 1e30
"""A value that no ordinary density gives, and that a chain soon passes where there is no decay."""
_AIM_THINNED, _AIM_UNTHINNED = 0.05, 0.25
"""The autocorrelation to thin down to: negligible for rows, and modest for draws to average."""

_State: TypeAlias = tuple[HMCState | Values, Values, Values, Key]
"""NUTS's own state (an empty position if all is discrete), the whole numbers, the size
of their steps, and a key."""
_RowArrays: TypeAlias = tuple[Float[jax.Array, "*chains _"], ...]
"""The arrays of a `_Row`, in the order of its fields."""
_Trial: TypeAlias = tuple[
    Float[jax.Array, "*chains draws coordinates"], Float[jax.Array, "*chains draws"]
]
"""Draws, and their log densities."""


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


def _sweep(
    row: _Row, moves: Moves, position: Values, scale: Values, key: Key, rate: Scalar
) -> tuple[Values, Values]:
    """Update each discrete coordinate in turn. Gives their values, and the size of their steps."""
    low, high = row.model.space(row.z).axis_limits()

    def log_density(whole: Values) -> Scalar:
        return possible(-row.holding(whole).potential(position))

    def draw(
        move: Move, carry: tuple[Values, Scalar, Values], turn: tuple[Operand, ...]
    ) -> tuple[tuple[Values, Scalar, Values], None]:
        (whole, own, scale), (axis, least, most, uniforms) = carry, turn

        def along(value: Scalar) -> Scalar:
            inside = (least <= value) & (value <= most)
            return jnp.where(inside, log_density(whole.at[axis].set(value)), -jnp.inf)

        found = update(move, along, Place(whole[axis], own, scale[axis]), least, uniforms, rate)
        whole, scale = whole.at[axis].set(found.value), scale.at[axis].set(found.scale)
        return (whole, found.log_density, scale), None

    carry = row.whole, log_density(row.whole), scale
    for index, (move, axes) in enumerate(_turns(moves).items()):
        own_key = jax.random.fold_in(key, index)
        uniforms = jax.random.uniform(own_key, (len(axes), 2), minval=LEAST_UNIFORM)
        turns = axes, low[axes], high[axes], uniforms
        carry = jax.lax.scan(functools.partial(draw, move), carry, turns)[0]
    return carry[0], carry[2]


def _turns(moves: Moves) -> dict[Move, Indices]:
    """The discrete axes that each kind of move updates in one iteration."""
    kinds = dict.fromkeys(move for move in moves if move not in ("line", "angle"))
    axes = {move: np.flatnonzero([each == move for each in moves]) for move in kinds}
    return {move: np.tile(own, _WALKS if move == "integer" else 1) for move, own in axes.items()}


def _position(inner: HMCState | Values) -> Values:
    return inner.z if isinstance(inner, HMCState) else inner


def _sampler(
    row: _Row, position: Values, key: Key
) -> tuple[_State, Callable[[_State, Moves, Scalar], tuple[_State, Values]]]:
    """A first state, and one iteration, in which discrete steps adapt at some rate."""
    discrete = row.model.structure.discrete
    inner, move = position, None
    key, other = jax.random.split(key)
    if not discrete.all():
        dense = len(position) <= _MOST_DENSE
        inner, move = kernels(
            row, position, other, num_warmup=_WARMUP, dense_mass=dense, max_tree_depth=_TREE_DEPTH
        )

    def iterate(state: _State, moves: Moves, rate: Scalar) -> tuple[_State, Values]:
        inner, whole, scale, key = state
        here = _position(inner)
        if discrete.any():
            key, other = jax.random.split(key)
            whole, scale = _sweep(row.holding(whole), moves, here, scale, other, rate)
        held = row.holding(whole)
        if isinstance(inner, HMCState) and discrete.any():
            energy, slope = jax.value_and_grad(held.potential)(here)
            inner = inner._replace(potential_energy=energy, z_grad=slope)
        inner = move(inner, held) if move else inner
        return (inner, whole, scale, key), held.place(_position(inner))[0]

    return (inner, row.whole, row.scale, key), iterate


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


@functools.partial(compiled, static_argnums=(3, 4))
def _continue(
    model: Description,
    rows: _RowArrays,
    states: _State,
    size: int,
    moves: Moves,
    rate: Scalar,
    thinning: Int[jax.Array, ""],
) -> tuple[_State, _Trial]:
    """`_TRIAL` more draws of each chain with their log densities, `thinning` iterations apart."""

    def one(arrays: _RowArrays, state: _State) -> tuple[_State, _Trial]:
        row = _Row(model, *arrays)
        iterate = _sampler(row, jnp.ones(size), state[-1])[1]
        blank = jnp.zeros(len(model.structure.discrete))

        def draw(state: _State, _: None) -> tuple[_State, tuple[Values, Scalar]]:
            state, x = jax.lax.fori_loop(
                0, thinning, lambda _, s: iterate(s[0], moves, rate), (state, blank)
            )
            return state, (x, model.log_kernel(row.theta, x, row.z))

        return jax.lax.scan(draw, state, length=_TRIAL)

    return jax.vmap(one)(rows, states)


def _moves(model: Description, z: HostCovariates) -> Moves:
    return choose_moves(model.space(z), model.structure, quadratic=False)


def _iteration_work(
    model: Description, moves: Moves, targets: int, leapfrogs: int = _LEAPFROGS
) -> float:
    """The operations in one iteration of all the chains. A gradient costs three densities."""
    discrete = model.structure.discrete
    densities = sum(evaluations(move) * len(axes) for move, axes in _turns(moves).items())
    densities += 3 * leapfrogs * (not discrete.all())
    each = operations(model.structure) + _COPYING * len(discrete) + _OVERHEAD
    return float(targets * _chains_for_each(targets) * densities * each)


def least_work(model: Description, z: HostCovariates, count: int) -> float:
    """The operations that show whether the chains mix, and give `count` draws for each of `z`."""
    warmup = _TRIAL if model.structure.discrete.all() else _WARMUP + _TRIAL
    iterations = warmup + _TRIAL + count / _chains_for_each(len(z))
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
        self.states = _begin(
            model, self.rows, positions, generator.integers(2**32, size=len(whole))
        )
        self.work = 0.0
        """The operations so far."""
        self.cost = _TRIAL * _iteration_work(model, self.moves, self.targets)
        """Those of one run, with no thinning."""

    def run(self, thin: int, rate: float = 0.0) -> Run:
        """The next draws. Their `values` are by draw, chain and coordinate."""
        model, moves = self.model, self.moves
        self.states, found = _continue(model, self.rows, self.states, self.size, moves, rate, thin)
        if isinstance(inner := self.states[0], HMCState):  # All wait for the longest trajectory.
            self.cost = _TRIAL * _iteration_work(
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
    numbers = _COPIES * len(z) * (count + each * _TRIAL) * len(model.structure.discrete)
    require_memory(numbers, "Simulating these rows", "Draw fewer.")
    chains, length = _RowChains(model, thetas, z, generator, near), -(-count // each)
    # NUTS needs all of its warm-up. That of discrete updates can give way to the trials.
    warmup, batches = -(-_WARMUP // _TRIAL) + 1, -(-length // _TRIAL)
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
