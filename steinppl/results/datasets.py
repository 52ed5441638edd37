"""Make xarray objects quickly. Its own checks would take as long as a small fit does.

Two shortcuts rely on xarray's internals. They are tried once against the public way, which is
used in their place if they differ from it.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from steinppl.language.fingerprint import Memo
from steinppl.language.graph import array_key
from steinppl.runtime import Array

Variables = Mapping[str, tuple[tuple[str, ...], Array]]

_templates: Memo[xr.Dataset] = Memo()


def make_dataset(variables: Variables, coords: Mapping[str, Any]) -> xr.Dataset:
    """A dataset from pairs of dimensions and values. A coordinate may be a `range`."""
    key = _layout(variables, coords)
    template = _templates.get(key)
    if template is None:
        blanks = {k: (d, np.broadcast_to(0.0, np.shape(v))) for k, (d, v) in variables.items()}
        indexes = {k: pd.Index(v) if isinstance(v, range) else v for k, v in coords.items()}
        template = _templates.put(key, xr.Dataset(blanks, indexes))
    values = {name: np.asarray(array) for name, (_, array) in variables.items()}
    return _fill(template, values) if _shortcuts_work() else template.copy(data=values)


def make_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    return _link(groups) if _shortcuts_work() else xr.DataTree.from_dict(groups)


def _layout(variables: Variables, coords: Mapping[str, Any]) -> Hashable | None:
    """What datasets need in common to share their indexes, which are immutable."""
    keys: list[Hashable] = [(name, dims, np.shape(v)) for name, (dims, v) in variables.items()]
    for name, labels in coords.items():
        if not isinstance(labels, range | np.ndarray):
            return None
        keys.append((name, labels if isinstance(labels, range) else array_key(labels)))
    return tuple(keys)


def _fill(template: xr.Dataset, values: Mapping[Any, Array]) -> xr.Dataset:
    variables = {
        name: xr.Variable(old.dims, values[name], fastpath=True)
        if name in values
        else old.copy(deep=False)
        for name, old in template.variables.items()
    }
    return template._replace(variables=variables)


def _link(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """A tree made without aligning each group with the root, which is empty."""
    root = xr.DataTree()
    for name, dataset in groups.items():
        child = root._children[name] = xr.DataTree(dataset, name=name)
        child._parent = root
    return root


@functools.cache
def _shortcuts_work() -> bool:
    template, values = xr.Dataset({"v": ("dim", [0.0])}, {"dim": [3]}), {"v": np.ones(1)}
    theirs = xr.DataTree.from_dict({"group": template.copy(data=values)})
    try:
        ours = _link({"group": _fill(template, values)})
        linked = ours["group"].parent is ours and ours["group"].path == "/group"
        return linked and ours.identical(theirs)
    except (AttributeError, KeyError, TypeError):
        return False
