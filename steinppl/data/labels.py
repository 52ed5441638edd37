"""The names of dimensions, and the labels along them."""

import contextlib
import copy
import functools
import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from steinppl.arrays import Indices, Mask, Names, Operand
from steinppl.data.categories import as_labels
from steinppl.data.columns import RESERVED, stored_column
from steinppl.data.dimensions import LEVELS
from steinppl.data.pairing import always, pair, stored_dims
from steinppl.data.sources import Source
from steinppl.errors import DataError, ModelError
from steinppl.language.describing import Traced
from steinppl.language.statements import stored_name
from steinppl.language.structure import Structure, Variable

WEIGHTS = "frequency_weights"
"""The name that weights have in `constant_data`."""
CLUSTERS = "cluster_labels"
"""The same for each row's cluster."""
SAMPLING_WEIGHTS, STRATA = "sampling_weights", "stratum_labels"
"""The same for a survey."""
ARGUMENTS = WEIGHTS, CLUSTERS, SAMPLING_WEIGHTS, STRATA

_TIME = re.compile(r"\d{4}-[01]\d-[0-3]\dT[0-2]\d(:[0-5]\d){0,2}(\.\d{1,9})?")
_MOST_NAMED = 6
"""The most parameters that a message names: about as many as fit on a line."""


class Labels:
    """Labels come from `coords`, else from the data, else they count from zero."""

    def __init__(self, traced: Traced, source: Source) -> None:
        structure = self._structure = traced.structure
        source.dimensions.pair_with_coords()
        given = source.dimensions.labels | source.dimensions.coords
        named = {**source.dims, **traced.dims}
        members = [Variable(m.name, m.shape) for m in structure.parameters.members]
        self.reported = [*members, *structure.deterministics]
        """What `Description.report` returns, in its order."""
        angles = {m.name for m in structure.parameters.members if m.kind == "angle"}
        self.circular = np.array([v.name in angles for v in self.reported for _ in range(v.size)])
        """Which of those numbers are angles."""
        self.order = traced.order
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, Names] = {}
        self.named: set[str] = set()
        """The dimensions whose labels were given, and do not just count from zero."""
        self.levels = {name: stored_name(dim) for name, dim in traced.levels.items()}
        """For each categorical variable, the dimension of its levels."""
        variables = [*structure.observed, *structure.covariates, *self.reported]
        for variable in (v for v in variables if v.levels):
            dim = traced.levels[variable.name]
            given[dim] = self.coords[stored_name(dim)] = source.dimensions.levels(
                dim, variable.levels
            )
        for variable in variables:
            dims = named.get(variable.name) or self._default_dims(variable)
            dims = dims[: len(variable.shape)]  # The data may hold the two ends of an interval.
            self.dims[variable.name] = stored_dims(dims)
            for dim, stored, size in zip(
                dims, self.dims[variable.name], variable.shape, strict=True
            ):
                labels = self.coords.setdefault(stored, given.get(dim, np.arange(size)))
                self.named |= {stored} if dim in given else set()
                if labels.shape != (size,):
                    raise DataError(
                        f"The dimension {dim!r} has {labels.size} labels, but has length {size} "
                        f"in {variable.name!r}. Correct `coords`, or name the dimensions apart."
                    )
        for name in [*self.dims, *self.coords]:
            if name in RESERVED or (name in self.dims and stored_name(name) in self.coords):
                raise ModelError(f"The name {name!r} is also that of a dimension. Choose another.")
        self.rows = dict(source.row_labels)
        if "obs" in given:
            if "obs" in self.rows and self.rows["obs"].shape == given["obs"].shape:
                pair(
                    "the rows and of 'obs' in `coords`",
                    self.rows["obs"],
                    given["obs"],
                    excuse=always,
                )
            self.rows["obs"] = given["obs"]
        self.replicates = given.get("replicate")
        self._titles = source.formulas.titles
        self.censoring: list[str] = []
        """The columns that say which values are censored, once those have been read."""
        for name in source.formulas.raw.keys() & {v.name for v in structure.observed}:
            raise ModelError(
                f"A formula reads {name!r}, which is an observed variable. Its terms are fixed "
                "covariates: write the terms in an observed variable as factors of their own."
            )
        raw = source.formulas.raw.items()
        self._raw = {stored_column(k): v for k, v in raw if k not in source.arrays}
        """The columns that only formulas read. A result has those, and not the terms' columns."""

    def given_covariates(self, source: Source, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The user's own columns, from which the covariates of these `names` were read or made."""
        own = {name: source.arrays[name][0] for name in names if name not in self._titles}
        return own | {name: column.values[0] for name, column in self._raw.items()}

    def covariate_gaps(self, gaps: Mask) -> tuple[Mask, list[str]]:
        """From the gaps in the covariates, those in the user's own columns, and their names."""
        variables = self._structure.covariates
        own = [v.name not in self._titles for v in variables for _ in range(v.size)]
        raw = [np.isnan(column.values)[..., None] for column in self._raw.values()]
        names = [*itertools.compress(self.covariates, own), *self._raw]
        return np.concatenate([gaps[..., np.array(own, bool)], *raw], -1), names

    @staticmethod
    def _default_dims(variable: Variable) -> tuple[str, ...]:
        return tuple(f"{variable.name}_dim_{axis}" for axis in range(len(variable.shape)))

    @functools.cached_property
    def entries(self) -> tuple[Names, Indices]:
        """Each reported number's label, in the order declared, and its place in the report."""
        found, start = {}, 0
        for variable in self.reported:
            found[variable.name] = zip(self.of_variable(variable.name), itertools.count(start))
            start += variable.size
        labels, places = zip(*(pair for name in self.order for pair in found[name]), strict=True)
        if len(set(labels)) < len(labels):
            repeated = next(label for label in labels if labels.count(label) > 1)
            raise DataError(f"Two parameters would be labelled {repeated!r}. Make labels unique.")
        return np.array(labels), np.array(places)

    def of_variable(self, name: str) -> list[str]:
        """The label of each entry of a variable."""
        return entry_labels(name, [self.coords[dim] for dim in self.dims[name]])

    @functools.cached_property
    def observed(self) -> list[str]:
        """The label of each coordinate of a row."""
        return [
            label
            for variable in self._structure.observed
            for label in self.of_variable(variable.name)
        ]

    @functools.cached_property
    def covariates(self) -> list[str]:
        return [
            label
            for variable in self._structure.covariates
            for label in self._titles.get(variable.name) or self.of_variable(variable.name)
        ]

    def level(self, column: int, code: float) -> str:
        """How a value of an observed coordinate, or of a covariate after those, is written."""
        variables = (*self._structure.observed, *self._structure.covariates)
        name = [v.name for v in variables for _ in range(v.size)][column]
        return (
            str(self.coords[self.levels[name]][int(code)]) if name in self.levels else f"{code:g}"
        )

    @property
    def step_labels(self) -> list[str]:
        """The label of each entry of a step. A simplex and the like have only their names."""
        members = self._structure.parameters.members
        labels = [
            self.of_variable(m.name) if m.free == m.size else [m.name] * m.free for m in members
        ]
        labels = [
            [own[place] for place in m.pattern.places] if m.pattern else own
            for m, own in zip(members, labels, strict=True)
        ]
        return list(itertools.chain(*labels))

    def of_step(self, entries: Mask) -> str:
        """The parameters that some entries of a step belong to, for a message."""
        chosen = list(dict.fromkeys(itertools.compress(self.step_labels, entries)))
        more = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
        return ", ".join(map(repr, chosen[:_MOST_NAMED])) + more

    def of_structure(self, structure: Structure) -> "Labels":
        """The labels of the same model with some entries held at zero."""
        restricted = copy.copy(self)
        restricted._structure = structure
        return restricted

    def require_unused(self, *names: str) -> None:
        """Refuse a variable with a name under which a result would keep an argument."""
        for name in self.dims.keys() & names:
            raise ModelError(f"A result keeps an argument as {name!r}. Rename that variable.")

    def of_rows(self, rows: Indices, count: int) -> "Labels":
        """The labels when only some of `count` rows are kept. Each keeps its label or number."""
        kept, every = copy.copy(self), self.rows | {"obs": self.row_coords(count)["obs"]}
        kept.rows = {name: labels[rows] for name, labels in every.items()}
        return kept

    def row_coords(self, count: int, avoid: Iterable[Hashable] = ()) -> dict[str, Any]:
        if any(labels.shape != (count,) for labels in self.rows.values()):
            raise DataError(f"The labels of 'obs' must be one for each of the {count} rows.")
        taken = {*map(stored_name, [*self.dims, *self._raw]), *self.coords, *avoid}
        taken |= {"", "chain", "draw", *ARGUMENTS}
        named = {stored_name(name): labels for name, labels in self.rows.items()}
        extra = {name: ("obs", labels) for name, labels in named.items() if name not in taken}
        return extra | {"obs": self.rows.get("obs", np.arange(count))}

    def dataset(self, values: Mapping[str, Operand], leading: Mapping[str, object]) -> xr.Dataset:
        """Named arrays, whose first dimensions are the indexed ones among `leading`.

        Codes become labels, and their levels are kept as a coordinate.
        """
        first = tuple(dim for dim in RESERVED if dim in leading)
        variables: dict[str, tuple[tuple[str, ...], Operand, dict[str, str]]] = {}
        own: dict[str, Names] = {}
        for name, array in values.items():
            dims, attrs = self.dims.get(name, ()), {}
            if levels := self.levels.get(name):
                array, attrs = as_labels(np.asarray(array), self.coords[levels]), {LEVELS: levels}
            elif name in self._raw and (named := self._raw[name].levels) is not None:
                array, order = as_labels(np.asarray(array), named), stored_name(f"{name}_levels")
                variables[stored_name(name)], own[order] = (first, array, {LEVELS: order}), named
                continue
            ends = (f"{stored_name(name)}_end",) * (np.ndim(array) - len(first + dims))
            variables[stored_name(name)] = first + dims + ends, array, attrs
            own |= {dim: self.coords[dim] for dim in (*dims, *attrs.values())}
        return xr.Dataset(variables, {**leading, **own})


def entry_labels(name: str, axes: Sequence[Names]) -> list[str]:
    """A label for each entry of an array, as ArviZ's summary writes it."""
    texts = [[shortest_times(str(label)) for label in axis] for axis in axes]
    return [f"{name}[{', '.join(index)}]" if index else name for index in itertools.product(*texts)]


def shortest_times(label: str) -> str:
    """A label without the trailing zeros of any time in it, whose number netCDF may change."""
    return _TIME.sub(_shortest_time, label)


def _shortest_time(time: re.Match[str]) -> str:
    with contextlib.suppress(ValueError):  # Text may only look like a time, as 30 February does.
        return np.datetime_as_string(np.datetime64(time[0]), "auto").item()
    return time[0]
