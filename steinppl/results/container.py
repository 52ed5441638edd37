"""One way to make and read results under both ArviZ 0.x and ArviZ 1.x."""

import functools
import importlib.metadata
import warnings
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, TypeGuard

import xarray as xr

from steinppl.errors import DataError

Result: TypeAlias = Any
"""`arviz.InferenceData` under ArviZ 0.x, and `xarray.DataTree` under ArviZ 1.x.

A type checker cannot tell which is installed, so it is told nothing about a returned result.
"""

FORMAT_VERSION = 1
"""The version of a result's layout, which is saved with it so that later releases can read it."""


UNSELECTED = "unselected"
"""The group of a sparse fit that holds the estimate with no entry set to zero."""


class AnyResult(Protocol):
    """A result as an argument: an `arviz.InferenceData` or an `xarray.DataTree`."""

    @property
    def groups(self) -> Any: ...

    def __getitem__(self, name: str, /) -> Any: ...


@functools.cache
def _inference_data() -> type | None:
    """ArviZ 0.x's container, or None. ArviZ is slow to import, and 1.x has no need of it."""
    if not importlib.metadata.version("arviz").startswith("0."):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz.InferenceData


def bundle(groups: Mapping[str, xr.Dataset]) -> Result:
    """Groups as a result, in the container of the installed ArviZ."""
    if container := _inference_data():
        return container(**groups)
    return xr.DataTree.from_dict(groups)


def is_result(value: object) -> TypeGuard[AnyResult]:
    """Whether `value` is either ArviZ's container. This does not import ArviZ."""
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def groups(result: AnyResult) -> dict[str, xr.Dataset]:
    """Every group of a result, by name."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    if not is_result(result):
        raise DataError(f"Expected the result of sp.fit, but got a {type(result).__name__}.")
    return {name: result[name] for name in result.groups()}


def group(result: AnyResult, name: str, optional: bool = False) -> xr.Dataset:
    """One group of a result. A missing one is an error, or is empty if it is `optional`."""
    found = groups(result)
    if optional and name not in found:
        return xr.Dataset()
    if name not in found:
        raise DataError(f"The result has no group {name!r}. Give the whole result of sp.fit.")
    if int(found[name].attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise DataError("The result was saved by a later steinppl. Upgrade steinppl to read it.")
    return found[name]
