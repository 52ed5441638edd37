"""The devices and processes that share one data set's rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from steinppl.errors import DataError
from steinppl.runtime import Array


@dataclass(frozen=True)
class Team:
    """Combines small host arrays across processes. Alone, it returns what it is given."""

    devices: tuple[Any, ...] = ()
    processes: int = 1

    def gather(self, array: Array) -> Array:
        """Every process's array, stacked along a new first axis."""
        if self.processes == 1:
            return np.asarray(array)[None]
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(np.asarray(array, float)))

    def sum(self, tree: Any) -> Any:
        if self.processes == 1:
            return tree
        leaves, shape = jax.tree.flatten(tree)
        total = self.gather(np.concatenate([np.ravel(leaf) for leaf in leaves])).sum(0)
        pieces = np.split(total, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        pairs = zip(pieces, leaves, strict=True)
        return jax.tree.unflatten(shape, [piece.reshape(np.shape(leaf)) for piece, leaf in pairs])

    def agree(self, error: Exception | None) -> None:
        """Raise on every process if any has an error, so that none is left waiting."""
        failed = np.flatnonzero(self.gather(error is not None))
        if error is not None:
            raise error
        if failed.size:
            raise DataError(f"Process {failed[0]} refused its rows. Its own error says why.")

    def place(self, block: Any) -> Any:
        """Put arrays on this process's devices, split along their last axis."""
        if not self.devices:
            return block
        mesh = jax.sharding.Mesh(np.array(self.devices), ("rows",))

        def put(array: Array) -> Array:
            spec = jax.sharding.PartitionSpec(*[None] * (array.ndim - 1), "rows")
            return jax.device_put(array, jax.sharding.NamedSharding(mesh, spec))

        return jax.tree.map(put, block)


@dataclass(frozen=True)
class Sharded:
    """Data marked by `sharded`."""

    data: Any
    team: Team


def sharded(data: Any, devices: Sequence[Any] | None = None) -> Sharded:
    """Mark data as one share of the rows, to be split over devices and processes.

    After `jax.distributed.initialize`, every process makes the same call to `fit` with its own
    rows, and each gets the estimate for all of them. Per-row results cover its own rows.

    Parameters
    ----------
    data
        This process's rows, in any form that `fit` accepts.
    devices
        The local devices to use. All of them by default.

    Examples
    --------
    >>> fit = sp.fit(model, sp.sharded(my_rows))
    """
    chosen = tuple(jax.local_devices() if devices is None else devices)
    if not chosen or not set(chosen) <= set(jax.local_devices()):
        raise DataError(f"The devices are {devices!r}. Choose some of jax.local_devices().")
    return Sharded(data, Team(chosen, jax.process_count()))
