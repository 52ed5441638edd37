"""Parameters that are given, as a dict of values or as a fit."""

import collections
import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from steinppl.api.arguments import Params
from steinppl.arrays import Vector
from steinppl.data.dimensions import LEVELS
from steinppl.data.formulas import FORMULA
from steinppl.data.labels import Labels, entry_labels, shortest_times
from steinppl.data.pairing import LabelledAxis, always, is_default, locate, pair, pair_dims
from steinppl.data.sources import Source
from steinppl.data.spelling import plain_labels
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
            source.dimensions.fitted_levels.update(dims)
        if "coding" in (formulas := group(params, FORMULA, optional=True)):
            source.formulas.follow(formulas["coding"].item())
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


def parameter_values(
    traced: Traced, params: Params, source: Source, labels: Labels, optional: Collection[str] = ()
) -> Vector:
    """A dict of values, or a fit's estimate, as θ. It is NaN for any `optional` one left out."""
    from_fit = is_result(params)
    if is_result(params):
        pair_with_fit(params, source, labels)
        params = estimates(params)
    if not isinstance(params, Mapping):
        raise ModelError(f"`params` is {params!r}. Give a dict of values, or a fit.")
    members = traced.structure.parameters.members
    params = {stored_name(str(name)): value for name, value in params.items()}
    missing = [member.name for member in members if member.name not in {*params, *optional}]
    unknown = [] if from_fit else [name for name in params if name not in traced.order]
    if missing or unknown:
        fault = f"has no value for {missing[0]!r}" if missing else f"names {unknown[0]!r}"
        names = ", ".join(repr(member.name) for member in members)
        raise ModelError(f"`params` {fault}. The model's parameters are {names}.")

    axes: dict[str, LabelledAxis] = collections.defaultdict(LabelledAxis)

    def value(member: Parameter) -> ArrayLike:
        given: Any = params[member.name]
        if from_fit and given.shape != member.shape and given.ndim:
            raise ModelError(
                f"The fit has {member.name!r} with shape {given.shape}, and with these data it has "
                f"shape {member.shape}. Give the model and the columns that it was fitted with."
            )
        if isinstance(given, xr.DataArray | pd.Series | pd.DataFrame):
            given = _paired(member.name, given, labels, axes)
        if from_fit and member.kind == "direction":  # The mean of unit vectors is shorter.
            return given / np.linalg.norm(given, axis=-1, keepdims=True)
        return given

    return np.concatenate(
        [
            m.check(value(m), "value", interior=False) if m.name in params else [np.nan] * m.size
            for m in members
        ]
    )


def pair_with_fit(result: AnyResult, source: Source, labels: Labels) -> None:
    """Apply the rule for labels to each variable's dimensions, in the data and in a fit."""
    known: dict[str, LabelledAxis] = collections.defaultdict(LabelledAxis)
    for name, leading in ("posterior", 2), ("observed_data", 1), ("constant_data", 1):
        stored = group(result, name, optional=True)
        for variable, dims in labels.dims.items():
            array = stored.data_vars.get(stored_name(variable))
            if array is not None and array.ndim == leading + len(dims):
                what = f"{variable!r} here and in the fit"
                own = pair_dims(what, dims, array.dims[leading:], reorder=False)
                for dim, theirs in zip(dims, own, strict=True):
                    known[dim].add(f"{theirs!r} in the fit's {name}", array[theirs].values)
    for dim, axis in known.items():
        for each in axis.labels.values():
            source.dimensions.pair_with("the fit", dim, plain_labels(each))


def _paired(
    name: str,
    given: xr.DataArray | pd.Series | pd.DataFrame,
    labels: Labels,
    axes: dict[str, LabelledAxis],
) -> np.ndarray:
    """A labelled value, with its axes in the parameter's order. `axes` are other parameters'."""
    dims, values = labels.dims[name], np.asarray(given)
    if isinstance(given, xr.DataArray):
        names, indexes = list(given.dims), [given.indexes.get(dim) for dim in given.dims]
    else:
        names, indexes = [axis.name for axis in given.axes], list(given.axes)
    if len(names) < len(dims):  # It is broadcast, along the dimensions that it does not name.
        named = set(names) <= set(dims)
        absent = [d for d in dims if d not in names] if named else dims[: len(dims) - len(names)]
        names, indexes = [*absent, *names], [*[None] * len(absent), *indexes]
        values = values.reshape(*[1] * len(absent), *values.shape)
    names = [
        f"(axis {k})" if own is None or names.count(own) > 1 else own for k, own in enumerate(names)
    ]
    order = [names.index(own) for own in pair_dims(f"{name!r} and of its value", dims, names)]
    for dim, place in zip(dims, order, strict=False):
        if (index := indexes[place]) is not None:
            _pair_axis(name, index, dim, labels)
            axes[dim].add(
                f"{dim!r} in the value of {name!r}", None if dim in labels.named else index
            )
    return values.transpose(order)


def _pair_axis(name: str, axis: pd.Index, dim: str, labels: Labels) -> None:
    own = plain_labels(axis)
    alike = [
        other
        for other in labels.dims[name]
        if other in labels.named
        and len(labels.coords[other]) == len(own)
        and (locate(own, labels.coords[other]) >= 0).all()
    ]
    if alike and dim not in alike and not is_default(axis):
        raise DataError(
            f"The value of {name!r} has the labels of {alike[0]!r} where {dim!r} belongs. "
            f"Transpose it to the order {labels.dims[name]}."
        )
    if dim in labels.named:
        pair(f"{name!r} and of the data's {dim!r}", axis, labels.coords[dim])
    elif not is_default(axis):  # The model may index it by a category without saying so.
        for levels in (d for d in labels.levels.values() if len(labels.coords[d]) == len(own)):
            pair(
                f"{name!r} and of the data's {levels!r}", axis, labels.coords[levels], excuse=always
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
