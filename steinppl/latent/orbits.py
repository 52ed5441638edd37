"""The rows' orbits, in the blocks that the kernels read, and how fine they need to be."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy import special

from steinppl.arrays import Indices, Vector
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import evaluate
from steinppl.language.hierarchy import Hierarchy
from steinppl.latent import kernels
from steinppl.latent.kernels import Choices
from steinppl.runtime import require_memory
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.sweeps import Orbits, Sweep

_SIZES_PER_DOUBLING, _FEWEST = 4, 64
"""Blocks come in few sizes, from this one up, so that like data sets share compiled code."""
_CHECKED = 128
"""The rows at which the orbits are compared with finer ones."""
_COPIES = 4.0
"""The arrays of all the members that are held at once."""


@dataclass(frozen=True)
class Blocks:
    """An orbit for each distinct row along each sweep. Those that pad a block have no weight."""

    blocks: list[Choices]
    weights: Vector
    row: Indices
    """The distinct row that each orbit belongs to."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, steps: LongSteps, theta: Vector) -> "Blocks":
        """Members at which the density is not finite at `theta` are left out."""
        data, model = steps.data, hierarchy.model
        used, members = np.flatnonzero(data.weights), max(s.size(steps.level) for s in steps.sweeps)
        count, width = len(used) * len(steps.sweeps), data.x.shape[1] + hierarchy.outer.free
        what = f"A multilevel fit of {len(used):,} rows"
        require_memory(_COPIES * count * members * data.x.shape[1], what, "Fit fewer rows.")
        size = _block_size(count, max(BLOCK_NUMBERS // (2 * members * width), 1))
        places = np.arange(count + -count % size)
        sweep, row = np.divmod(np.minimum(places, count - 1), len(used))
        blocks = []
        for part in np.split(places, len(places) // size):
            pieces = [
                _widened(
                    steps.sweeps[k].orbits(used[row[part][sweep[part] == k]], steps.level), members
                )
                for k in np.unique(sweep[part])
            ]
            x, log_weights, own, z, *inside = map(np.concatenate, zip(*pieces, strict=True))
            lost = ~np.isfinite(evaluate(model, theta, x, z[:, None]) + log_weights)
            x = np.where(lost[..., None], x[np.arange(size), own][:, None], x)
            rest = np.where(lost, -np.inf, log_weights), own, z, *inside
            blocks.append(Choices(kernels.statistics(model, x, z), *jax.device_put(rest)))
        return cls(blocks, data.weights[used[row]] * (places < count), used[row])

    @property
    def members(self) -> int:
        return len(self.weights) * self.blocks[0].log_weights.shape[1]

    def _results(self, kernel: Callable[..., Any], shared: Sequence[object], own: Any) -> list[Any]:
        size = len(self.weights) // len(self.blocks)
        found = []
        for k, block in enumerate(self.blocks):
            part = jax.tree.map(lambda array, k=k: array[k * size : (k + 1) * size], own)
            found.append(kernel(*shared, block, *part))
        return jax.tree.map(np.asarray, found)

    def collect(self, kernel: Callable[..., Any], *shared: object, own: tuple = ()) -> Any:
        """A kernel's results for each orbit. It takes `shared`, a block, and its part of `own`."""
        found = self._results(kernel, shared, own)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def total(self, kernel: Callable[..., Any], *shared: object, own: tuple = ()) -> Any:
        add = functools.partial(jax.tree.map, np.add)
        return functools.reduce(add, self._results(kernel, shared, own))


def _block_size(count: int, most: int) -> int:
    each = -(-count // -(-count // most))
    unit = max(2 ** each.bit_length() // (2 * _SIZES_PER_DOUBLING), min(_FEWEST, most))
    return each + -each % unit


def _widened(orbits: Orbits, members: int) -> tuple[np.ndarray, ...]:
    """Each row's own copy of its orbit, with members of no weight added to make up the number."""
    more = [(0, 0), (0, members - orbits.x.shape[1])]
    x = np.pad(orbits.x[orbits.orbit], [*more, (0, 0)], "edge")
    log_weights = np.pad(orbits.log_weights[orbits.orbit], more, constant_values=-np.inf)
    inside = []
    if orbits.inside is not None:
        row, place = orbits.inside.nonzero()
        inside = [np.zeros(log_weights.shape, bool)]
        inside[0][row, place % members] = True
    return x, log_weights, orbits.member, orbits.z[orbits.orbit], *inside


def coarseness(steps: LongSteps, theta: Vector) -> float:
    """The typical change in a row's log normaliser, if its orbit is made finer.

    An orbit is centred by its group's effect, in which the row has a large say. That does no harm
    once the orbit is as good as quadrature.
    """
    used = np.flatnonzero(steps.data.weights)
    rows = used[:: 1 + len(used) // _CHECKED]

    def log_normalisers(sweep: Sweep, level: int) -> Vector:
        orbits = sweep.orbits(rows, level)
        values = evaluate(steps.data.model, theta, orbits.x, orbits.z[:, None]) + orbits.log_weights
        total = special.logsumexp(np.where(np.isfinite(values), values, -np.inf), 1)
        return total[orbits.orbit] - np.log(sweep.sizes(level)[0])

    changes = [
        log_normalisers(sweep, steps.level + 1) - log_normalisers(sweep, steps.level)
        for sweep in steps.sweeps
        if not sweep.exhaustive(steps.level)
    ]
    return float(np.sqrt(np.mean(np.square(changes)))) if changes else 0.0
