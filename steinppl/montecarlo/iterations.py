"""One compiled iteration of the chains that simulate whole rows.

The `kernel` moves the discrete coordinates. NumPyro's NUTS moves the continuous ones, since moves
along one line at a time are far slower if the coordinates are correlated.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer.hmc import HMCState

from steinppl.arrays import Covariates, Indices, Key, Operand, Scalar, Theta, Values
from steinppl.language.description import Description
from steinppl.montecarlo.kernel import LEAST_UNIFORM, Move, Moves, Place, possible, update
from steinppl.montecarlo.nuts import kernels
from steinppl.runtime import compiled, record

WARMUP = 400
"""Iterations of adaptation: room for a few of NUTS's doubling windows, paid by every chain."""

TRIAL = 48
"""Draws of each chain in one compiled call: few, but enough to judge mixing over many chains."""

_RING_STIFFNESS = 4
"""Holds an angle's point within about a fifth of the unit radius, away from the origin."""

_WALKS = 4
"""Updates of each count in an iteration, since unlike a Gibbs step most of them are rejected."""

_MOST_DENSE = 16
"""The most coordinates for which so short a warm-up is trusted with a dense mass matrix."""

_TREE_DEPTH = 7
"""Below NumPyro's 10, since chains run in step and all wait for the longest trajectory."""

_State: TypeAlias = tuple[HMCState | Values, Values, Values, Key]
"""NUTS's own state (an empty position if all is discrete), the whole numbers, the size
of their steps, and a key."""

_RowArrays: TypeAlias = tuple[Float[jax.Array, "*chains _"], ...]
"""The arrays of a `_Row`, in the order of its fields."""

_Trial: TypeAlias = tuple[
    Float[jax.Array, "*chains draws coordinates"], Float[jax.Array, "*chains draws"]
]
"""Draws, and their log densities."""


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
    for index, (move, axes) in enumerate(discrete_turns(moves).items()):
        own_key = jax.random.fold_in(key, index)
        uniforms = jax.random.uniform(own_key, (len(axes), 2), minval=LEAST_UNIFORM)
        turns = axes, low[axes], high[axes], uniforms
        carry = jax.lax.scan(functools.partial(draw, move), carry, turns)[0]
    return carry[0], carry[2]


def discrete_turns(moves: Moves) -> dict[Move, Indices]:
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
            row, position, other, num_warmup=WARMUP, dense_mass=dense, max_tree_depth=_TREE_DEPTH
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
def begin_chains(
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
def continue_chains(
    model: Description,
    rows: _RowArrays,
    states: _State,
    size: int,
    moves: Moves,
    rate: Scalar,
    thinning: Int[jax.Array, ""],
) -> tuple[_State, _Trial]:
    """`TRIAL` more draws of each chain with their log densities, `thinning` iterations apart."""

    def one(arrays: _RowArrays, state: _State) -> tuple[_State, _Trial]:
        row = _Row(model, *arrays)
        iterate = _sampler(row, jnp.ones(size), state[-1])[1]
        blank = jnp.zeros(len(model.structure.discrete))

        def draw(state: _State, _: None) -> tuple[_State, tuple[Values, Scalar]]:
            state, x = jax.lax.fori_loop(
                0, thinning, lambda _, s: iterate(s[0], moves, rate), (state, blank)
            )
            return state, (x, model.log_kernel(row.theta, x, row.z))

        return jax.lax.scan(draw, state, length=TRIAL)

    return jax.vmap(one)(rows, states)
