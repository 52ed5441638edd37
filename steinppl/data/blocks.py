"""Work over rows in blocks of a fixed size, so that memory is bounded and code is reused."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Shaped

from steinppl.arrays import Array, Arrays, Scalars
from steinppl.data.processes import Processes
from steinppl.data.table import Table
from steinppl.runtime import compiled

Shared = TypeVar("Shared")
Own = TypeVar("Own")
AnyBlock = TypeVar("AnyBlock", bound="Weighted")

_RowsSecond: TypeAlias = Float[np.ndarray, "replicates rows *size"]
_RowsLast: TypeAlias = Float[np.ndarray, "replicates *size #rows"]

Kernel: TypeAlias = Callable[[object, Arrays, "Weighted"], Any]
"""A compiled function of what all replicates share, each one's own arrays, and a block."""

BLOCK_NUMBERS = 2**22
"""The most numbers in one block's largest array: 32 MB, so that many such arrays fit at once."""
_CACHE_BYTES = 2**29
"""How much of a sequence of blocks is kept. The rest is made on each pass: time for memory."""
_SMALLEST, _LARGEST = 640, 5120
"""The range of rows in a block. Fewer would cost as much, and more would outgrow a CPU's cache."""
_LONG, _NARROW = 20480, 64
"""The rows in a block of many narrow rows, and the most numbers in such a row. With shorter blocks,
starting each call would cost about as much as its arithmetic."""
_LEAST_LONG_BLOCKS = 4
"""Long blocks are used once this many are full, so that padding adds at most a quarter."""
_IN_FLIGHT = 2
"""Calls left running while the host adds up, so that the device is not idle. Each holds memory."""


class Weighted(Protocol):
    """A block of any kind: arrays with rows along their last axis, and a weight for each row."""

    @property
    def weights(self) -> Float[Array, "*replicates rows"]: ...


class Block(NamedTuple):
    """Some rows, along the last axis. Padding repeats a real row with zero weight.

    The fields are typed as a kernel reads them. They are stored with a leading replicate axis.
    """

    x: Float[jax.Array, "coordinates rows"]
    z: Float[jax.Array, "covariates rows"]
    weights: Float[jax.Array, "rows"]


def kernel(function: Callable[[Shared, Own, AnyBlock], object]) -> Kernel:
    """Compile `function(shared, own, block)`, where `own` and `block` belong to one replicate."""

    @functools.wraps(function)
    def batched(shared: Shared, own: Own, block: AnyBlock) -> Any:
        if len(block.weights) > 1:
            return jax.vmap(function, (None, 0, 0))(shared, own, block)
        single = function(shared, *jax.tree.map(lambda array: array[0], (own, block)))
        return jax.tree.map(lambda array: array[None], single)

    return compiled(batched)


def over_rows(function: Callable[..., Arrays], *arrays: Float[Array, "... rows"]) -> Any:
    """Apply a function of one row along the last axis."""
    return jax.vmap(function, -1, -1)(*arrays)


def block_size(rows: int, width: int) -> int:
    """One of a few sizes, so that data sets of similar length share compiled code."""
    if rows >= _LEAST_LONG_BLOCKS * _LONG and width <= _NARROW:
        return _LONG
    size = _SMALLEST
    while size < min(rows, _LARGEST):
        size *= 2
    while size > 1 and size * width > BLOCK_NUMBERS:
        size //= 2
    return size


@dataclass(frozen=True)
class Rows:
    """A sequence of blocks. Those that do not fit in the cache are made again when needed."""

    kept: list[Weighted]
    make: Callable[[int], Weighted]
    blocks: int
    length: int
    count: Scalars
    processes: Processes

    @classmethod
    def of(cls, table: Table, width: int, one_size: bool = False, long: bool = False) -> "Rows":
        """Cut up a table for kernels that hold about `width` numbers for each row.

        Blocks of `one_size` share their compiled code, whatever the rows. It may be a `long` one.
        """
        replicates, length = table.weights.shape
        narrow = _LEAST_LONG_BLOCKS * _LONG if long else _LARGEST // 2
        usual = narrow if width <= _NARROW else _SMALLEST
        size = block_size(usual if one_size and replicates == 1 else length, width)
        size = min(size, length) if replicates > 1 else size
        size += -size % max(len(table.processes.devices), 1)

        def make(index: int) -> Block:
            def cut(array: _RowsSecond, padding: _RowsLast | float) -> _RowsLast:
                piece = array[:, index * size : (index + 1) * size]
                full = np.empty((replicates, *array.shape[2:], size))
                full[..., : piece.shape[1]] = piece.swapaxes(1, -1)
                full[..., piece.shape[1] :] = padding
                return full

            x, z = (cut(array, array[:, 0, :, None]) for array in (table.x, table.z))
            return table.processes.place(Block._make((x, z, cut(table.weights, 0.0))))

        return cls([], make, -(-length // size), length, table.count, table.processes)._cached()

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

    def map(self, function: Kernel, shared: object = None, own: Arrays = None) -> "Rows":
        """New blocks, made from these by a kernel."""

        def make(index: int) -> Weighted:
            return function(shared, own, self.block(index))

        return Rows([], make, self.blocks, self.length, self.count, self.processes)._cached()

    def results(self, function: Kernel, shared: object, own: Arrays) -> Iterator[Any]:
        """A kernel's result for each of this process's blocks, as NumPy arrays."""
        pending = []
        for block in self:
            pending.append(function(shared, own, block))
            if len(pending) > _IN_FLIGHT:
                yield jax.tree.map(np.asarray, pending.pop(0))
        yield from jax.tree.map(np.asarray, pending)

    def total(self, function: Kernel, shared: object = None, own: Arrays = None) -> Any:
        """The sum of a kernel's results over all blocks and processes, as NumPy arrays."""
        add = functools.partial(jax.tree.map, np.add)
        return self.processes.sum(functools.reduce(add, self.results(function, shared, own)))

    def collect(
        self, function: Kernel, shared: object = None, own: Arrays = None
    ) -> Shaped[np.ndarray, "replicates *size rows"]:
        """A kernel's result for each of this process's rows, along the last axis."""
        return np.concatenate(list(self.results(function, shared, own)), -1)[..., : self.length]
