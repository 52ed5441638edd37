"""Work over rows in blocks of a fixed size, so that memory is bounded and code is reused."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from steinppl.data.table import Table
from steinppl.data.team import Team
from steinppl.runtime import Array, compiled

Kernel = Callable[[Any, Any, Any], Any]

BLOCK_NUMBERS = 2**22
"""The most numbers in one block's largest array."""
_CACHE_BYTES = 2**29
"""How much of a sequence of blocks is kept. The rest is made again on each pass."""
_SMALLEST, _LARGEST = 640, 5120
"""The range of rows in a block. Fewer would cost as much, and more would outgrow a CPU's cache."""


class Block(NamedTuple):
    """Some rows, along the last axis. Padding repeats a real row with zero weight."""

    x: Array
    z: Array
    weights: Array


def kernel(function: Kernel) -> Kernel:
    """Compile `function(shared, own, block)`, where `own` and `block` belong to one replicate."""

    @functools.wraps(function)
    def batched(shared: Any, own: Any, block: Any) -> Any:
        if len(block.weights) > 1:
            return jax.vmap(function, (None, 0, 0))(shared, own, block)
        single = function(shared, *jax.tree.map(lambda array: array[0], (own, block)))
        return jax.tree.map(lambda array: array[None], single)

    return compiled(batched)


def over_rows(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function of one row along the last axis."""
    return jax.vmap(function, -1, -1)(*arrays)


def block_size(rows: int, width: int) -> int:
    """One of a few sizes, so that data sets of similar length share compiled code."""
    size = _SMALLEST
    while size < min(rows, _LARGEST):
        size *= 2
    while size > 1 and size * width > BLOCK_NUMBERS:
        size //= 2
    return size


@dataclass(frozen=True)
class Rows:
    """A sequence of blocks. Those that do not fit in the cache are made again when needed."""

    kept: list[Any]
    make: Callable[[int], Any]
    blocks: int
    length: int
    count: Array
    team: Team

    @classmethod
    def of(cls, table: Table, width: int) -> "Rows":
        """Cut up a table for kernels that hold about `width` numbers for each row."""
        replicates, length = table.weights.shape
        size = block_size(length, width)
        size = min(size, length) if replicates > 1 else size
        size += -size % max(len(table.team.devices), 1)

        def make(index: int) -> Block:
            def cut(array: Array, padding: Array) -> Array:
                piece = array[:, index * size : (index + 1) * size]
                full = np.empty((replicates, *array.shape[2:], size))
                full[..., : piece.shape[1]] = piece.swapaxes(1, -1)
                full[..., piece.shape[1] :] = padding
                return full

            x, z = (cut(array, array[:, 0, :, None]) for array in (table.x, table.z))
            return table.team.place(Block(x, z, cut(table.weights, 0.0)))

        return cls([], make, -(-length // size), length, table.count, table.team)._cached()

    def _cached(self) -> "Rows":
        self.kept.append(self.make(0))
        if self.blocks > 1:
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.kept))
            self.kept.extend(map(self.make, range(1, min(self.blocks, _CACHE_BYTES // size))))
        return self

    def block(self, index: int) -> Any:
        return self.kept[index] if index < len(self.kept) else self.make(index)

    def __iter__(self) -> Iterator[Any]:
        return map(self.block, range(self.blocks))

    def map(self, function: Kernel, shared: Any = None, own: Any = None) -> "Rows":
        """New blocks, made from these by a kernel."""

        def make(index: int) -> Any:
            return function(shared, own, self.block(index))

        return Rows([], make, self.blocks, self.length, self.count, self.team)._cached()

    def results(self, function: Kernel, shared: Any, own: Any) -> Iterator[Any]:
        """A kernel's result for each of this process's blocks, as NumPy arrays."""
        # A few calls stay in flight, so that the device is not idle while the host adds up.
        pending = []
        for block in self:
            pending.append(function(shared, own, block))
            if len(pending) > 2:
                yield jax.tree.map(np.asarray, pending.pop(0))
        yield from jax.tree.map(np.asarray, pending)

    def total(self, function: Kernel, shared: Any = None, own: Any = None) -> Any:
        """The sum of a kernel's results over all blocks and processes, as NumPy arrays."""
        add = functools.partial(jax.tree.map, np.add)
        return self.team.sum(functools.reduce(add, self.results(function, shared, own)))

    def collect(self, function: Kernel, shared: Any = None, own: Any = None) -> Array:
        """A kernel's result for each of this process's rows, along the last axis."""
        return np.concatenate(list(self.results(function, shared, own)), -1)[..., : self.length]
