"""Markov chains of whole fields. A sweep draws each batch of sites given their neighbours."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, Key, Theta
from steinppl.designs.field.colouring import Batches
from steinppl.designs.field.joint import Field, Interaction, Joint, Sites
from steinppl.montecarlo.kernel import LEAST_UNIFORM, Move, Place, choose_moves, possible, update
from steinppl.montecarlo.mixing import watchable
from steinppl.runtime import compiled, record

_UNROLLED = 6
"""So few slots are each compiled apart, which runs faster."""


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
        models = joint.site, *(each.model for each in joint.interactions)
        quadratic = np.all([model.structure.quadratic for model in models], 0)
        moves = choose_moves(joint.site.space(np.asarray(joint.z)), joint.site.structure, quadratic)
        return jax.device_put(cls(joint, Batches.of(field), moves))

    def sweep(self, thetas: Array, state: State, key: Key, rate: jax.Array) -> State:
        """One sweep of every chain. Step sizes adapt at this `rate`."""
        walks = any(move in ("line", "angle", "integer") for move in self.moves)

        def draw_batch(state: State, step: tuple[Batches, Key]) -> tuple[State, None]:
            batch, key = step
            sites = jnp.minimum(batch.sites, len(state.x) - 1)
            own = State(state.x[sites], state.scale[sites])
            others = [state.x[links.other] for links in batch.links]
            noise = jax.random.uniform(key, (1 + walks, *own.scale.shape), minval=LEAST_UNIFORM)
            draw = functools.partial(self._draw, batch._replace(sites=sites), rate)
            new = jax.vmap(draw, -1, -1)(thetas.T, own, others, noise)
            x, scale = (
                a.at[batch.sites].set(b, mode="drop") for a, b in zip(state, new, strict=True)
            )
            return State(x, state.scale if self.enumerates else scale), None

        keys = jax.random.split(key, len(self.batches.sites))
        return jax.lax.scan(draw_batch, state, (self.batches, keys))[0]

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

            place = Place(free[:, axis], along(free[:, axis]), scale[:, axis])
            low = jnp.broadcast_to(space.axis_limits()[0], free.shape)[:, axis]
            here, _, size = update(move, along, place, low, noise[..., axis], rate)
            free, scale = free.at[:, axis].set(here), scale.at[:, axis].set(size)
        return State(space.embed(free)[0], scale)

    def _density(
        self, batch: Batches, theta: Theta, others: list[jax.Array], free: jax.Array
    ) -> jax.Array:
        """The log of each site's distribution given its neighbours, in free coordinates."""
        joint, z = self.joint, self.joint.z[batch.sites]
        space = joint.site.space(z)
        (x, total), (low, high) = space.embed(free), space.axis_limits()
        total += possible(jax.vmap(joint.site.log_kernel, (None, 0, 0))(theta, x, z))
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
        means = watchable(free, np.array([move == "angle" for move in self.moves])).mean(0)
        return jnp.append(means, self.joint.log_kernel(theta, x))


def _along_lines(
    each: Interaction, theta: Theta, x: Array, z: Array, slots: list[Array]
) -> jax.Array:
    """For each line, the sum of its links' factors. The `slots` run along the first axis."""

    def one(*slot: Array) -> jax.Array:
        rows = each.covariates(z, *slot)
        return possible(jax.vmap(each.model.log_kernel, (None, 0, 0))(theta, x, rows))

    if len(slots[0]) > _UNROLLED:
        return jax.vmap(one)(*slots).sum(0)
    return functools.reduce(jnp.add, map(one, *slots))


# The package's usual options would make writing a batch back several times as slow.
@functools.partial(compiled, static_argnums=6, compiler_options=None)
def run_sweeps(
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
