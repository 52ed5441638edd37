"""Markov chains of whole fields. A sweep draws each batch of sites given their neighbours."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Float

from steinppl.arrays import Array, Key, Theta
from steinppl.designs.field.colouring import Batches
from steinppl.designs.field.joint import Field, Interaction, Joint, Sites
from steinppl.runtime import compiled, record

Move = Literal["gaussian", "line", "angle", "integer"] | int
"""How a coordinate is drawn: exactly, by a random walk of some kind, or from so many values."""

_ENUMERATED = 12
"""An integer with no more values than this is drawn from all of them, as a category always is."""
_ACCEPTED, _RATE = 0.35, 0.5
"""The share of a random walk's steps to accept, and how fast a site's log
step size moves towards it. The best share is 0.44, but a lower one lets steps grow on a slope."""
_UNROLLED = 6
"""So few values, or slots, are each compiled apart, which runs faster."""
_OVERSHOOT = 0.6
"""A Gaussian draw lands this far beyond the mean. Smooth patterns then change four times as
fast."""
_FLAT = 1e6
"""A variance, in squared steps, beyond which a parabola's curvature may be mostly rounding."""
_LEAST_UNIFORM = 2.0**-53
"""Uniform numbers stay this far above zero, whose quantile is infinite."""
_IMPOSSIBLE = -1e12
"""Stands in for the log of a factor of zero, so that a chain can leave a start that is ruled
out."""


class State(NamedTuple):
    """Each chain's field, and the size of its steps along each free coordinate.

    The chains come last, so that all of a site's values are read together.
    """

    x: Float[jax.Array, "sites coordinates *chains"]
    scale: Float[jax.Array, "sites axes *chains"]


class Probes(NamedTuple):
    """Where log p̄ is recorded: at some parameters, with each of some shifts added to the field."""

    thetas: Float[Array, "probes parameters"]
    shifts: Float[Array, "shifts sites coordinates"]


@record("joint", "batches")
@dataclass(frozen=True)
class Sampler:
    joint: Joint
    batches: Batches
    moves: tuple[Move, ...]
    """One for each free coordinate of a site."""

    @classmethod
    def of(cls, field: Field, joint: Joint) -> "Sampler":
        space, structure = joint.site.space(np.asarray(joint.z)), joint.site.structure
        models = joint.site, *(each.model for each in joint.interactions)
        gaussian = space.linear_coordinates & np.all([m.structure.quadratic for m in models], 0)
        low, high = space.axis_limits()
        values = np.atleast_2d(high - low + 1).max(0)
        moves: list[Move] = []
        for support, part in space:
            for k, kind in enumerate(support.axes, part.start):
                if values[len(moves)] <= _ENUMERATED or structure.unordered[k]:
                    moves.append(int(values[len(moves)]))
                else:
                    moves.append("gaussian" if gaussian[k] else cast(Move, kind))
        return jax.device_put(cls(joint, Batches.of(field), tuple(moves)))

    def sweep(self, thetas: Array, state: State, key: Key, rate: jax.Array) -> State:
        """One sweep of every chain. Step sizes adapt at this `rate`."""
        walks = any(move in ("line", "angle", "integer") for move in self.moves)

        def update(state: State, step: tuple[Batches, Key]) -> tuple[State, None]:
            batch, key = step
            sites = jnp.minimum(batch.sites, len(state.x) - 1)
            own = State(state.x[sites], state.scale[sites])
            others = [state.x[links.other] for links in batch.links]
            noise = jax.random.uniform(key, (1 + walks, *own.scale.shape), minval=_LEAST_UNIFORM)
            draw = functools.partial(self._draw, batch._replace(sites=sites), rate)
            new = jax.vmap(draw, -1, -1)(thetas.T, own, others, noise)
            x, scale = (
                a.at[batch.sites].set(b, mode="drop") for a, b in zip(state, new, strict=True)
            )
            return State(x, state.scale if self.enumerates else scale), None

        keys = jax.random.split(key, len(self.batches.sites))
        return jax.lax.scan(update, state, (self.batches, keys))[0]

    @property
    def enumerates(self) -> bool:
        """Whether every coordinate is drawn from a list of its values, so that none has a step."""
        return all(isinstance(move, int) for move in self.moves)

    def _draw(
        self,
        batch: Batches,
        rate: jax.Array,
        theta: Theta,
        own: State,
        others: list[jax.Array],
        noise: Float[jax.Array, "uniforms sites axes"],
    ) -> State:
        """New values for one chain's batch, a free coordinate at a time."""
        space = self.joint.site.space(self.joint.z[batch.sites])
        free, scale = space.locate(own.x), own.scale
        for axis, move in enumerate(self.moves):

            def along(values: jax.Array, free: jax.Array = free, axis: int = axis) -> jax.Array:
                moved = jnp.where(np.arange(len(self.moves)) == axis, values[:, None], free)
                return self._density(batch, theta, others, moved)

            here, size, uniforms = free[:, axis], scale[:, axis], noise[..., axis]
            if isinstance(move, int):
                low = jnp.broadcast_to(space.axis_limits()[0], free.shape)[:, axis]
                here = _enumerated(along, low, move, uniforms[0])
            elif move == "gaussian":
                here, size = _gaussian(along, here, size, uniforms[0])
            else:
                here, size = _walk(along, here, size, uniforms, move, rate)
            free, scale = free.at[:, axis].set(here), scale.at[:, axis].set(size)
        return State(space.embed(free)[0], scale)

    def _density(
        self, batch: Batches, theta: Theta, others: list[jax.Array], free: jax.Array
    ) -> jax.Array:
        """The log of each site's distribution given its neighbours, in free coordinates."""
        joint, z = self.joint, self.joint.z[batch.sites]
        space = joint.site.space(z)
        (x, total), (low, high) = space.embed(free), space.axis_limits()
        total += _finite(jax.vmap(joint.site.log_kernel, (None, 0, 0))(theta, x, z))
        for each, links, other in zip(joint.interactions, batch.links, others, strict=True):
            slots = links.direction, other, joint.z[links.other]
            total += _along_lines(each, theta, x, z, [own[:, : len(x)] for own in slots])
            if links.further.size:
                rest = x[links.further], z[links.further], [own[:, len(x) :] for own in slots]
                total = total.at[links.further].add(_along_lines(each, theta, *rest))
        return jnp.where(((low <= free) & (free <= high)).all(-1), total, -jnp.inf)

    def summaries(self, theta: Theta, x: Sites) -> jax.Array:
        """What shows whether chains agree: log p̄, and the mean of each free coordinate."""
        free = self.joint.site.space(self.joint.z).locate(x)
        angles = np.array([move == "angle" for move in self.moves])
        parts = free[:, ~angles], jnp.cos(free[:, angles]), jnp.sin(free[:, angles])
        return jnp.concatenate([self.joint.log_kernel(theta, x)[None], *(p.mean(0) for p in parts)])


Along = Callable[[jax.Array], jax.Array]
"""The log density of each site, at a value of one of its coordinates."""


def _along_lines(
    each: Interaction, theta: Theta, x: Array, z: Array, slots: list[Array]
) -> jax.Array:
    """For each line, the sum of its links' factors. The `slots` run along the first axis."""

    def one(*slot: Array) -> jax.Array:
        rows = each.covariates(z, *slot)
        return _finite(jax.vmap(each.model.log_kernel, (None, 0, 0))(theta, x, rows))

    if len(slots[0]) > _UNROLLED:
        return jax.vmap(one)(*slots).sum(0)
    return functools.reduce(jnp.add, map(one, *slots))


def _finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, _IMPOSSIBLE)


def _enumerated(along: Along, low: jax.Array, count: int, uniform: jax.Array) -> jax.Array:
    values = (
        [along(low + k) for k in range(count)]
        if count <= _UNROLLED
        else list(jax.vmap(along)(low + jnp.arange(count)[:, None]))
    )
    highest = functools.reduce(jnp.maximum, values)
    below = list(itertools.accumulate(jnp.exp(value - highest) for value in values))
    return low + sum(mass < uniform * below[-1] for mass in below[:-1])


def _gaussian(
    along: Along, here: jax.Array, scale: jax.Array, uniform: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Three values of a parabola give its peak and its width. The draw overshoots (Adler, 1981)."""
    below, own, above = (along(here + step * scale) for step in (-1, 0, 1))
    variance = 1 / (2 * own - above - below)
    noise = jnp.sqrt(2 * variance * (1 - _OVERSHOOT**2)) * erfinv(2 * uniform - 1)
    drawn = here + scale * ((1 + _OVERSHOOT) * (above - below) / 2 * variance + noise)
    # If the three were too close to show the curvature, they are set further apart.
    seen = (variance > 0) & (variance < _FLAT)
    return jnp.where(seen, drawn, here), scale * jnp.sqrt(jnp.where(seen, variance, _FLAT))


def _walk(
    along: Along,
    here: jax.Array,
    scale: jax.Array,
    uniforms: jax.Array,
    move: Move,
    rate: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Metropolis's random walk. Steps are Student's t on two degrees, so some cross a valley."""
    centred = 2 * uniforms[0] - 1
    step = scale * centred * jax.lax.rsqrt(1 - centred**2)
    step = jnp.sign(step) * jnp.ceil(jnp.abs(step)) if move == "integer" else step
    probability = jnp.nan_to_num(jnp.exp(jnp.minimum(along(here + step) - along(here), 0.0)))
    scale = scale * (1 + rate * _RATE * (probability - _ACCEPTED))
    scale = jnp.clip(scale, 0.5 * (move == "integer"), np.pi if move == "angle" else np.inf)
    return jnp.where(uniforms[1] < probability, here + step, here), scale


# The package's usual options would make writing a batch back several times as slow.
@functools.partial(compiled, static_argnums=6, compiler_options=None)
def run(
    sampler: Sampler,
    thetas: Float[Array, "chains parameters"],
    probes: Probes | None,
    state: State,
    seed: Array,
    sweeps: Array,
    records: int,
) -> tuple[State, jax.Array, jax.Array]:
    """Make `sweeps[0]` sweeps that adapt, and then `sweeps[1]` before each of some `records`.

    Returns the last state, and by record and chain, the summaries and log p̄ at each of the
    `probes`.
    """

    def advance(state: State, record: jax.Array) -> tuple[State, list[jax.Array]]:
        key, adapting = jax.random.fold_in(jax.random.key(seed), record), record == 0

        def sweep(index: jax.Array, state: State) -> State:
            return sampler.sweep(thetas, state, jax.random.fold_in(key, index), adapting)

        state = jax.lax.fori_loop(0, jnp.where(adapting, sweeps[0], sweeps[1]), sweep, state)
        summaries = jax.vmap(sampler.summaries, (0, -1))(thetas, state.x)
        if probes is None:
            return state, [summaries, jnp.zeros((len(thetas), 0, 0))]
        whole = jax.vmap(jax.vmap(sampler.joint.log_kernel, (None, 0)), (None, -1))
        shifted = state.x + probes.shifts[..., None]
        values = jax.lax.map(lambda theta: whole(theta, shifted), probes.thetas)
        return state, [summaries, jnp.moveaxis(values, 0, -1)]

    state, found = jax.lax.scan(advance, state, jnp.arange(records + 1))
    return state, found[0][1:], found[1][1:]
