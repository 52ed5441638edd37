"""The devices and processes that share one data set's rows."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from steinppl.arrays import Array
from steinppl.errors import DataError

_SAME_ORDER = (
    "Values are matched by position, so give every process the same variables, with their columns "
    "in the same order."
)


class Frame(Protocol):
    """A pandas or Polars data frame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


Data: TypeAlias = Mapping[str, object] | Frame | xr.Dataset | xr.DataTree | ArrayLike
"""Arrays with rows first, by name: a dict, a pandas or Polars frame, or an xarray data set.

A dict's values may be lists, arrays, series or frames. A bare array will do for a model with one
variable.
"""


@dataclass(frozen=True)
class Processes:
    """Combines small host arrays across processes. Alone, it returns what it is given."""

    devices: tuple[jax.Device, ...] = ()
    count: int = 1

    def gather(self, array: ArrayLike) -> np.ndarray:
        """Every process's array, stacked along a new first axis."""
        if self.count == 1:
            return np.asarray(array)[None]
        # JAX's `process_allgather` needs every process to have the same number of devices. This
        # uses one device of each.
        first = {device.process_index: device for device in reversed(jax.devices())}
        mesh = jax.sharding.Mesh(
            np.array([first[index] for index in sorted(first)]), ("processes",)
        )
        split, whole = (
            jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes))
            for axes in (["processes"], [])
        )
        mine = jax.device_put(np.asarray(array, float)[None], first[jax.process_index()])
        shape = self.count, *mine.shape[1:]
        stacked = jax.make_array_from_single_device_arrays(shape, split, [mine])
        return np.asarray(jax.jit(_unchanged, out_shardings=whole)(stacked).addressable_data(0))

    def sum(self, tree: PyTree[Array]) -> PyTree[Array]:
        """Each array of `tree`, summed over the processes."""
        if self.count == 1:
            return tree
        leaves, shape = jax.tree.flatten(tree)
        total = self.gather(np.concatenate([np.ravel(leaf) for leaf in leaves])).sum(0)
        pieces = np.split(total, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        pairs = zip(pieces, leaves, strict=True)
        return jax.tree.unflatten(shape, [piece.reshape(np.shape(leaf)) for piece, leaf in pairs])

    def shared_error(self, error: Exception | None) -> Exception | None:
        """An error on every process if any has one, so that none is left waiting."""
        failed = np.flatnonzero(self.gather(error is not None))
        if error is None and failed.size:
            return DataError(f"Process {failed[0]} refused its rows. Its own error says why.")
        return error

    def shared_warnings(self, warnings: list[str]) -> list[str]:
        """A warning on every process if any has one, since all report the same estimate."""
        others = np.flatnonzero(self.gather(len(warnings)))
        if others.size and not warnings:
            return [
                f"Process {others[0]} has a reason to doubt this fit. Its own warning gives it."
            ]
        return warnings

    def require_same(self, what: str, value: object, remedy: str = _SAME_ORDER) -> None:
        """Refuse a value that differs between processes. None agrees with anything."""
        digest = 0 if value is None else 1 + zlib.crc32(repr(value).encode())
        if len(set(self.gather(digest).tolist()) - {0}) > 1:
            raise DataError(f"The processes differ in {what}. Here: {value}. {remedy}")

    def place(self, block: PyTree[Array]) -> PyTree[Array]:
        """Put arrays on this process's devices, split along their last axis."""
        if not self.devices:
            return block
        mesh = jax.sharding.Mesh(np.array(self.devices), ("rows",))

        def put(array: Array) -> jax.Array:
            spec = jax.sharding.PartitionSpec(*[None] * (array.ndim - 1), "rows")
            return jax.device_put(array, jax.sharding.NamedSharding(mesh, spec))

        return jax.tree.map(put, block)


def _unchanged(array: jax.Array) -> jax.Array:
    return array


@dataclass(frozen=True)
class Sharded:
    """Data marked by `sharded`."""

    data: Data
    processes: Processes


def sharded(data: Data, devices: Sequence[jax.Device] | None = None) -> Sharded:
    """Mark data as one share of the rows, to be split over devices and processes.

    After `jax.distributed.initialize`, every process makes the same call to `fit` with its own
    rows, and each gets the estimate for all of them. Per-row results cover its own rows.

    Parameters
    ----------
    data
        This process's rows, in any form that `fit` accepts.
    devices
        The devices to use, out of `jax.local_devices()`. The default is all of them.

    Returns
    -------
    Sharded
        An object to give to `fit` in place of the data.

    Examples
    --------
    >>> result = sp.fit(model, sp.sharded(data))
    >>> result["fit"]["n_obs"].item()  # The rows of all the processes together.
    200
    """
    chosen = tuple(jax.local_devices() if devices is None else devices)
    if not chosen or not set(chosen) <= set(jax.local_devices()):
        raise DataError(f"The devices are {devices!r}. Choose some of jax.local_devices().")
    return Sharded(data, Processes(chosen, jax.process_count()))
