"""Read rows at which a model is to be used, and that need not have its observed variables."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from steinppl.api.arguments import Coords
from steinppl.api.inputs import graph_of, whole_number
from steinppl.api.parameters import inform, pair_with_fit
from steinppl.arrays import Mask, Matrix, Vector
from steinppl.checks.indices import check_indices
from steinppl.data.gaps import fill_gaps
from steinppl.data.labels import ARGUMENTS, SAMPLING_WEIGHTS, WEIGHTS, Labels
from steinppl.data.pairing import is_default, pair
from steinppl.data.placeholders import with_placeholders
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Processes
from steinppl.data.ranges import stack_ranges, within_support
from steinppl.data.reading import refuse_outside
from steinppl.data.recorded import idle_covariates, read_recorded
from steinppl.data.screen import Screen
from steinppl.data.sources import Source
from steinppl.data.table import tabulate
from steinppl.designs.reading import design_to_simulate
from steinppl.errors import DataError, warn
from steinppl.language.censoring import Censoring
from steinppl.language.describing import Traced, trace
from steinppl.language.model import Model
from steinppl.language.recorder import Role
from steinppl.language.statements import Declaration
from steinppl.results.build import marking_booleans
from steinppl.results.container import AnyResult, group
from steinppl.supports.categories import Categorical


class CovariateSource(Source):
    """Reads the covariates. Observed variables take their shapes and labels from any `examples`."""

    def __init__(
        self, data: Data, coords: Coords | None, examples: list[Source], count: int | None
    ) -> None:
        super().__init__(data, coords=coords)
        self.examples, self.count = examples, count
        self.scalars: list[str] = []
        """The observed variables that are taken to be scalars, for want of any shape."""

    def any_shape(self) -> tuple[int, ...]:
        if self.arrays or self.formulas.raw or (self.count is None and self.names):
            return super().any_shape()
        return 1, whole_number("n", self.count, 1)

    def shape_of(self, role: Role, name: str, declaration: Declaration) -> tuple[int, ...]:
        if role == "covariate":
            return super().shape_of(role, name, declaration)
        example = next((each for each in self.examples if each.holds(name)), None)
        if example and (declaration.shape is None or isinstance(declaration.support, Categorical)):
            shape = example.shape_of(role, name, replace(declaration, shape=None))
            self.dimensions.categorical |= example.dimensions.categorical
            if declaration.shape is None:
                self.dims |= {k: v for k, v in example.dims.items() if k == name}
                labels = example.dimensions.labels.items()
                self.dimensions.labels |= {dim: own for dim, own in labels if not is_default(own)}
                if example is self.examples[0]:  # A fit's labels are paired with its parameters.
                    for dim, axis in example.dimensions.axes.items():
                        for owner, own in axis.labels.items():
                            self.dimensions.axes[dim].add(owner, own)
                self.dimensions.along |= example.dimensions.along
                return shape
        if declaration.shape is not None:
            return declaration.shape
        lengths = self.lengths(name, declaration.dims or ())
        self.scalars += [name] * (not lengths or None in lengths)
        return tuple(filter(None, lengths))


class _WithAnySeen(CovariateSource):
    """Also reads those of the observed variables that the data have."""

    def shape_of(self, role: Role, name: str, declaration: Declaration) -> tuple[int, ...]:
        if self.holds(name) or self.names is None:
            return Source.shape_of(self, role, name, declaration)
        return super().shape_of(role, name, declaration)


class NewRows(NamedTuple):
    problem: Problem
    """Its observed values are mere placeholders in the `gaps`, and it has no weights."""
    source: Source
    gaps: Mask
    new_groups: dict[str, Mask]
    """By covariate, the rows whose label the fit never saw."""
    weights: Vector

    @property
    def covariates(self) -> xr.Dataset:
        """The user's own columns, as a result holds them."""
        labels, names = self.problem.labels, [v.name for v in self.problem.structure.covariates]
        values = labels.given_covariates(self.source, names)
        return marking_booleans(labels.dataset(values, self.coords), self.source)

    @property
    def coords(self) -> dict[str, object]:
        return self.problem.labels.row_coords(len(self.gaps))


def own_rows(model: Model, result: AnyResult) -> NewRows:
    """The rows that a result holds."""
    constant = group(result, "constant_data", optional=True)
    found = _read(
        model, result, group(result, "observed_data").assign(constant.data_vars), True, None
    )
    weights = constant.get(WEIGHTS, constant.get(SAMPLING_WEIGHTS))
    return found if weights is None else found._replace(weights=weights.values)


def other_rows(model: Model, result: AnyResult, own: NewRows, data: Data, seen: bool) -> NewRows:
    """Rows that are coded as the fit's `own` were. Observed values are read only if `seen`.

    If they are the same rows, they have the same weights.
    """
    found = _read(model, result, data, seen, own.problem.table.x[0])
    ours, theirs = own.problem.structure, found.problem.structure
    for kind in "observed", "covariates":
        for old, new in zip(getattr(ours, kind), getattr(theirs, kind), strict=True):
            if old.shape != new.shape:
                raise DataError(
                    f"The fit has {old.name!r} with shape {old.shape} in each row, and these data "
                    f"have {new.shape}. Give the columns that it was fitted with."
                )
    same = np.array_equal(own.problem.table.z, found.problem.table.z)
    return found._replace(weights=own.weights) if same else found


def _read(
    model: Model, result: AnyResult, data: Data, seen: bool, fitted: Matrix | None
) -> NewRows:
    """The observed values that were `fitted` stand in for any that these rows lack."""
    saved, graph = group(result, "observed_data"), graph_of(result)
    names, constant = Source(data).names, group(result, "constant_data", optional=True)
    seen &= names is not None or not set(constant.data_vars) - set(ARGUMENTS)
    count = len(np.atleast_1d(cast(ArrayLike, data))) if names is None else None
    source = (_WithAnySeen if seen else CovariateSource)(
        data, None, [Source({}), Source(saved)], count
    )
    inform(source, result)
    source.dimensions.takes_new_groups = "latent" in group(result, "fit")
    screen = Screen(source)
    with screen.listening():
        traced = trace(model, source)
        labels, structure, shape = Labels(traced, source), traced.structure, source.any_shape()
        pair_with_fit(result, source, labels)
        z = screen.stack(structure.covariates, shape, labels, idle_covariates(traced, screen))
        screen.missing = "raise" if graph is not None else "impute"
        recorded = read_recorded(_as_far_as_held(traced, source), screen, labels)
        values = {name: each.value for name, each in recorded.items()}
        x = np.concatenate(
            [
                screen.stack([v], shape, labels, values)
                if v.name in source.arrays
                else np.full((*shape, v.size), np.nan)
                for v in structure.observed
            ],
            -1,
        )
        ranges = stack_ranges(traced.description, recorded, x) if recorded else None
        if ranges is not None:
            x, ranges = within_support(traced.description, screen, labels, x, z, ranges)
    x = x[0]
    if graph is not None:
        _require_same_sites(saved, labels, x, seen)
    gaps, space = np.isnan(x), traced.description.space(z[0])
    if fitted is None or fitted.shape[1] != x.shape[1]:
        x = fill_gaps(traced.description, x, z[0])
    else:
        x = space.fit_into_gaps(np.where(gaps, np.resize(fitted, x.shape), x), gaps)
    for variable, (support, part) in zip(
        structure.observed, traced.description.space(z), strict=True
    ):
        refuse_outside(screen, labels, variable, support, x[None, :, part])
    check_indices(traced.description, screen, None, z if z.size else z[:, :1])
    for warning in screen.warnings[0] if fitted is not None else ():
        warn(warning)
    x = space.tidy(x)
    x = x if ranges is None else with_placeholders(traced.description, x, z[0], ranges[0])
    table = tabulate(traced.description, x[None], z, np.ones(shape), Processes(), ranges)
    problem = Problem(traced, table, labels, design_to_simulate(traced, graph, z[0], labels))
    new = {name: rows[0] for name, rows in screen.new_groups.items() if rows.any()}
    return NewRows(problem, source, gaps, new, np.ones(len(x)))


def _as_far_as_held(traced: Traced, source: Source) -> Traced:
    """New rows that lack the columns of the censoring have exact values."""
    held = {
        name: how
        for name, how in traced.censoring.items()
        if not isinstance(how, Censoring) or all(map(source.holds, how.columns))
    }
    return replace(traced, censoring=held)


def _require_same_sites(saved: xr.Dataset, labels: Labels, x: Matrix, seen: bool) -> None:
    if len(x) != saved.sizes["obs"]:
        raise DataError(
            f"The fit is of a field with {saved.sizes['obs']} sites, and the data have {len(x)} "
            "rows. Give one for each site, in the same order."
        )
    pair("the rows and of the field's sites", labels.rows.get("obs"), saved["obs"].values)
    if seen and np.isnan(x).any():
        raise DataError('With given="rest", a field needs the observed values of all its sites.')
