"""Parameters that are given, as a dict of values or as a fit."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from steinppl.api.arguments import Params
from steinppl.arrays import Vector
from steinppl.data.dimensions import LEVELS, check_order
from steinppl.data.labels import Labels, entry_labels, shortest_times
from steinppl.data.sources import Source
from steinppl.errors import DataError, ModelError
from steinppl.language.describing import Traced
from steinppl.language.parameters import Parameter
from steinppl.language.statements import stored_name
from steinppl.results.container import AnyResult, group, is_result


def inform(source: Source, params: Params | None) -> None:
    """Tell a source the parameters' axes, and a fit's levels, which new data may not all show."""
    if is_result(params):
        for name in ("observed_data", "constant_data"):
            data = group(params, name, optional=True)
            dims = [array.attrs[LEVELS] for array in data.values() if LEVELS in array.attrs]
            source.dimensions.coords |= {dim: data[dim].values for dim in dims}
        draws = group(params, "posterior").items()
        source.dimensions.parameter_axes = {str(name): _axes(array)[2:] for name, array in draws}
    elif isinstance(params, Mapping):
        source.dimensions.parameter_axes = {
            stored_name(str(name)): _axes(v) for name, v in params.items()
        }


def _axes(value: Any) -> list[pd.Index]:
    if isinstance(value, xr.DataArray):
        return [value.get_index(dim) for dim in value.dims]
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.axes
    with contextlib.suppress(ValueError):  # A ragged value is refused later, with its name.
        return list(map(pd.RangeIndex, np.shape(value)))
    return []


def parameter_values(traced: Traced, params: Params, source: Source, labels: Labels) -> Vector:
    """A dict of values, or a fit's estimate, as the flat parameter vector."""
    from_fit = is_result(params)
    if is_result(params):
        for name in ("posterior", "observed_data", "constant_data"):
            for dim, own in group(params, name, optional=True).indexes.items():
                check_order(
                    f"{dim!r} in the data and in the fit", source.dimensions.labels.get(dim), own
                )
        params = estimates(params)
    if not isinstance(params, Mapping):
        raise ModelError(f"`params` is {params!r}. Give a dict of values, or a fit.")
    members = traced.structure.parameters.members
    params = {stored_name(str(name)): value for name, value in params.items()}
    missing = [member.name for member in members if member.name not in params]
    unknown = [] if from_fit else [name for name in params if name not in traced.order]
    if missing or unknown:
        fault = f"has no value for {missing[0]!r}" if missing else f"names {unknown[0]!r}"
        names = ", ".join(repr(member.name) for member in members)
        raise ModelError(f"`params` {fault}. The model's parameters are {names}.")

    def value(member: Parameter) -> ArrayLike:
        given: Any = params[member.name]
        dims = labels.dims[member.name]
        if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
            given = given.transpose(*dims)
        for dim, axis in zip(dims, _axes(given), strict=False):
            _check_axis(member.name, axis, dim, labels)
        if from_fit and member.kind == "direction":  # The mean of unit vectors is shorter.
            return given / np.linalg.norm(given, axis=-1, keepdims=True)
        return given

    return np.concatenate([m.check(value(m), "value", interior=False) for m in members])


def _check_axis(name: str, axis: pd.Index, dim: str, labels: Labels) -> None:
    """Values are matched by position, so refuse an axis whose labels say otherwise."""
    if isinstance(axis, pd.RangeIndex):
        return
    for other in [dim] if dim in labels.named else labels.levels.values():
        check_order(f"{name!r} and of the data's {other!r}", labels.coords[other], axis)
    named = [other for other in labels.dims[name] if other in labels.named]
    alike = [other for other in named if set(labels.coords[other]) == set(axis)]
    if alike and dim not in alike:
        raise DataError(
            f"The value of {name!r} has the labels of {alike[0]!r} where {dim!r} belongs. "
            f"Transpose it to the order {labels.dims[name]}."
        )


def estimates(result: AnyResult) -> dict[str, np.ndarray]:
    """A fit's estimate by name, with each in its own shape."""
    estimate: xr.DataArray = group(result, "fit")["estimate"]
    labels, values = [shortest_times(str(label)) for label in estimate["parameter"].values], {}
    places = {label: place for place, label in enumerate(labels)}
    for name, draws in group(result, "posterior").data_vars.items():
        own = entry_labels(str(name), [draws[dim].values for dim in draws.dims[2:]])
        if places.keys() >= set(own):
            values[str(name)] = estimate.values[[places[k] for k in own]].reshape(draws.shape[2:])
    return values
