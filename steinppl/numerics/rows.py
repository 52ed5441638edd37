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
_SMALLEST, _LIGHT, _LARGEST = 640, 2560, 5120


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


def light_kernel(function: Kernel) -> Kernel:
    """A kernel that NumPy can run too, if it needs no `shared` model.

    It does so on one small block, where calling compiled code would cost more than the work.
    """
    heavy = kernel(function)

    def choose(shared: Any, own: Any, block: Any) -> Any:
        if shared is not None or not isinstance(block.weights, np.ndarray):
            return heavy(shared, own, block)
        single = function(None, _map(lambda array: array[0], own), block._make(a[0] for a in block))
        return (
            single[None]
            if isinstance(single, np.ndarray)
            else single._make(a[None] for a in single)
        )

    return choose


def _map(function: Callable[[Array], Array], tree: Any) -> Any:
    """`jax.tree.map` for nested tuples, at a fraction of its cost."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree)
    pieces = [function(a) if type(a) is np.ndarray else _map(function, a) for a in tree]
    return type(tree)(*pieces) if hasattr(tree, "_fields") else tuple(pieces)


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
        small = (
            self.blocks == len(self.count) == 1 and self.length <= _LIGHT and not self.team.devices
        )

        def make(index: int) -> Any:
            block = function(shared, own, self.block(index))
            return _map(np.asarray, block) if small else block

        return Rows([], make, self.blocks, self.length, self.count, self.team)._cached()

    def _results(self, function: Kernel, shared: Any, own: Any) -> Iterator[Any]:
        # A few calls stay in flight, so that the device is not idle while the host adds up.
        pending = []
        for block in self:
            pending.append(function(shared, own, block))
            if len(pending) > 2:
                yield _map(np.asarray, pending.pop(0))
        yield from _map(np.asarray, tuple(pending))

    def total(self, function: Kernel, shared: Any = None, own: Any = None) -> Any:
        """The sum of a kernel's results over all blocks and processes, as NumPy arrays."""
        if self.blocks == 1:
            return self.team.sum(_map(np.asarray, function(shared, own, self.kept[0])))
        add = functools.partial(jax.tree.map, np.add)
        return self.team.sum(functools.reduce(add, self._results(function, shared, own)))

    def collect(self, function: Kernel, shared: Any = None, own: Any = None) -> Array:
        """A kernel's result for each of this process's rows, along the last axis."""
        return np.concatenate(list(self._results(function, shared, own)), -1)[..., : self.length]
