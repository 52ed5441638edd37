"""Many short Markov chains over the observed values, for supports too large for a grid.

NumPyro's NUTS moves the continuous coordinates, and Barker sweeps move the discrete ones.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.language.description import Description
from steinppl.runtime import Array, compiled, record, require_memory
from steinppl.simulation.grids import Improper
from steinppl.simulation.nuts import kernels

_WARMUP, _TRIAL, _CHAINS, _MOST_THINNING = 400, 48, 64, 50


class Draws(NamedTuple):
    x: Array
    """Target × draw × coordinate."""
    doubt: str | None


@record("model", "theta", "z", "centre", "scale", "whole")
@dataclass(frozen=True)
class _Row:
    """One row's density, with its discrete coordinates held at `whole`.

    An angle is the direction of a point near a ring in the plane, so that it has no cut, and no
    flat direction for a trajectory to run along.
    """

    model: Description
    theta: Array
    z: Array
    centre: Array
    scale: Array
    whole: Array

    def place(self, position: Array) -> tuple[Array, Array]:
        """The observed values, and the log density of everything but the model."""
        space = self.model.space(self.z)
        kinds = np.array(space.axes)
        lines, angles = np.flatnonzero(kinds == "line"), np.flatnonzero(kinds == "angle")
        first, second = position[len(lines) :].reshape(2, len(angles))
        free = self.whole.at[lines].set(
            self.centre[lines] + self.scale[lines] * position[: len(lines)]
        )
        x, log_volume = space.embed(free.at[angles].set(jnp.arctan2(first, second)))
        return x, log_volume - 4 * (jnp.log(first**2 + second**2) ** 2).sum()

    def potential(self, position: Array) -> Array:
        x, rest = self.place(position)
        value = -self.model.log_kernel(self.theta, x, self.z) - rest
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def holding(self, whole: Array) -> "_Row":
        return _Row(self.model, self.theta, self.z, self.centre, self.scale, whole)


def _sweep(row: _Row, position: Array, key: Array) -> Array:
    """Update each discrete coordinate in turn. For a two-valued one this is a Gibbs step."""
    space, structure = row.model.space(row.z), row.model.structure
    axes = np.flatnonzero(np.array(space.axes) == "integer")
    two, (low, high) = structure.binary[structure.discrete], space.axis_limits()
    turns = np.tile(np.arange(len(axes)), 1 if two.all() else 4)

    def update(carry: tuple[Array, Array], turn: Any) -> tuple[tuple[Array, Array], None]:
        (whole, energy), (axis, flip, least, most, chance) = carry, turn
        # Jumps of every size from 1 to a few scales, so that none need be tuned.
        jump = jnp.sign(chance[0] - 0.5) * jnp.floor((4 * row.scale[axis] + 1) ** chance[1])
        value = jnp.where(flip, least + most - whole[axis], whole[axis] + jump)
        moved = whole.at[axis].set(value)
        proposed = row.holding(moved).potential(position)
        accepted = (chance[2] < jax.nn.sigmoid(energy - proposed)) | (energy == jnp.inf)
        accepted &= (value >= least) & (value <= most)
        return (jnp.where(accepted, moved, whole), jnp.where(accepted, proposed, energy)), None

    chances = jax.random.uniform(key, (len(turns), 3))
    steps = axes[turns], two[turns], low[axes[turns]], high[axes[turns]], chances
    return jax.lax.scan(update, (row.whole, row.potential(position)), steps)[0][0]


def _sampler(row: _Row, position: Array, key: Array) -> tuple[Any, Any]:
    """A first state, and one iteration. A state is NUTS's own, the whole numbers, and a key."""
    discrete = row.model.structure.discrete
    inner, move = position, None
    key, other = jax.random.split(key)
    if not discrete.all():
        dense = len(position) <= 16
        inner, move = kernels(
            row, position, other, num_warmup=_WARMUP, dense_mass=dense, max_tree_depth=7
        )

    def iterate(state: tuple[Any, Array, Array]) -> tuple[tuple[Any, Array, Array], Array]:
        inner, whole, key = state
        here = inner.z if move else inner
        if discrete.any():
            key, other = jax.random.split(key)
            whole = _sweep(row.holding(whole), here, other)
        held = row.holding(whole)
        if move and discrete.any():
            energy, slope = jax.value_and_grad(held.potential)(here)
            inner = inner._replace(potential_energy=energy, z_grad=slope)
        inner = move(inner, held) if move else inner
        return (inner, whole, key), held.place(inner.z if move else inner)[0]

    return (inner, row.whole, key), iterate


@compiled
def _begin(model: Description, rows: tuple[Array, ...], positions: Array, seeds: Array) -> Any:
    def one(arrays: tuple[Array, ...], position: Array, seed: Array) -> Any:
        return _sampler(_Row(model, *arrays), position, jax.random.PRNGKey(seed))[0]

    states = jax.vmap(one)(rows, positions, seeds)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), states)


@functools.partial(compiled, static_argnums=3)
def _continue(
    model: Description, rows: tuple[Array, ...], states: Any, size: int, thinning: Array
) -> tuple[Any, tuple[Array, Array]]:
    """`_TRIAL` more draws of each chain with their log densities, `thinning` iterations apart."""

    def one(arrays: tuple[Array, ...], state: Any) -> tuple[Any, tuple[Array, Array]]:
        row = _Row(model, *arrays)
        iterate = _sampler(row, jnp.ones(size), state[2])[1]
        blank = jnp.zeros(len(model.structure.discrete))

        def draw(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state, x = jax.lax.fori_loop(0, thinning, lambda _, s: iterate(s[0]), (state, blank))
            return state, (x, model.log_kernel(row.theta, x, row.z))

        return jax.lax.scan(draw, state, length=_TRIAL)

    return jax.vmap(one)(rows, states)


def draw_by_chains(
    model: Description,
    thetas: Array,
    z: Array,
    count: int,
    generator: np.random.Generator,
    near: Array,
    thinned: bool,
) -> Draws:
    """`count` draws for each pair of parameters and covariates: nearly independent if `thinned`."""
    targets, space = len(z), model.space(z[:1])
    kinds = np.array(space.axes)
    each = max(2, _CHAINS // targets)
    require_memory(
        8.0 * targets * (count + each * _TRIAL) * len(kinds), "Simulating these rows", "Draw fewer."
    )
    thetas, z = np.repeat(thetas, each, 0), np.repeat(z, each, 0)
    centre, scale = np.zeros(len(kinds)), np.where(kinds == "integer", 16.0, 1.0)
    if near is not None:
        low, centre, high = np.quantile(space.locate(near), [0.16, 0.5, 0.84], axis=0)
        scale = np.maximum((high - low) / 2, kinds == "integer")
        scale = np.where(scale > 0, scale, 1.0)
    noise = generator.uniform(-2, 2, (len(z), len(kinds)))
    whole = np.clip(np.round(centre + np.minimum(scale, 2) * noise), *model.space(z).axis_limits())
    turn = noise[:, kinds == "angle"] * np.pi / 2
    positions = np.concatenate([noise[:, kinds == "line"], np.sin(turn), np.cos(turn)], 1)
    rows = thetas, z, *(np.broadcast_to(array, whole.shape) for array in (centre, scale)), whole
    states = _begin(model, rows, positions, generator.integers(2**32, size=len(z)))

    def more(thinning: int) -> tuple[Array, Array]:
        """The next draws, and what is watched of them, as target × chain × draw × quantity."""
        nonlocal states
        states, found = _continue(model, rows, states, positions.shape[1], thinning)
        x, energy = map(np.asarray, found)
        free = model.space(z[:, None]).locate(x)
        angle = kinds == "angle"
        parts = np.where(angle, np.cos(free), free), np.sin(free[..., angle]), energy[..., None]
        watched = np.concatenate(parts, -1)
        return x.reshape(targets, each, _TRIAL, -1), watched.reshape(targets, each, _TRIAL, -1)

    more(-(-_WARMUP // _TRIAL) + 1)
    thinning, (x, watched) = 1, more(1)
    if not np.isfinite(watched[..., -1]).all() or np.abs(x).max() > 1e30:
        raise Improper(
            "The density cannot be sampled at these parameters: it does not decay, or is not "
            "finite, over the declared support. Check the support and the parameters' constraints."
        )
    while thinning < _MOST_THINNING and _correlation(watched) > (0.05 if thinned else 0.25):
        thinning *= 2
        x, watched = more(thinning)
    rhat, correlation = np.nanmax(_pooled_rhat(watched)), _correlation(watched)
    pieces = [x, *(more(thinning)[0] for _ in range(-(-count // (each * _TRIAL)) - 1))]
    x = np.concatenate(pieces, 2)[:, :, ::-1].swapaxes(1, 2).reshape(targets, -1, x.shape[-1])
    doubt = (
        f"The chains that simulate the model have not mixed (R-hat {rhat:.2f}, autocorrelation "
        f"{correlation:.2f} after thinning), so the draws may not follow it. The density may "
        "have well-separated modes, or may not decay."
    )
    mixed = rhat < 1.1 and correlation < (0.2 if thinned else 0.7)
    return Draws(x[:, :count], None if mixed else doubt)


def _correlation(watched: Array) -> float:
    """The largest correlation between successive draws, around each target's overall mean."""
    centred = watched - watched.mean((1, 2), keepdims=True)
    lagged = (centred[:, :, 1:] * centred[:, :, :-1]).mean((0, 1, 2))
    return float(np.abs(lagged / ((centred**2).mean((0, 1, 2)) + 1e-300)).max())


def _pooled_rhat(values: Array) -> Array:
    """R-hat for group × chain × draw × quantity, pooled over groups with separate targets.

    ArviZ and NumPyro take one target at a time, and two short chains say little about any one.
    """
    half = values.shape[2] // 2
    halves = np.concatenate([values[:, :, :half], values[:, :, -half:]], 1)
    within = halves.var(2, ddof=1).mean((0, 1))
    between = halves.mean(2).var(1, ddof=1).mean(0)
    ratio = np.where(between > 0, between / within, 0.0)
    return np.sqrt((half - 1) / half + ratio)
