"""Rows with one of the user's columns set to other values, and averages over them."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr
from scipy import sparse

from steinppl.api.new_rows import NewRows, other_rows
from steinppl.api.reporting import OpenFit
from steinppl.arrays import Indices, Names, Vector
from steinppl.data.categories import Column, find_levels
from steinppl.data.columns import BOOLEAN, stored_column
from steinppl.data.dimensions import LEVELS
from steinppl.data.labels import entry_labels
from steinppl.data.numbers import describe_rows
from steinppl.data.sources import Source
from steinppl.data.spelling import listed, plain_labels
from steinppl.errors import DataError, collecting_warnings, warn
from steinppl.language.statements import stored_name
from steinppl.reports.expectations import ExpectedValues
from steinppl.reports.uncertainty import Estimates
from steinppl.results.container import group


@dataclass(frozen=True)
class Varied:
    """A covariate, or one entry of a covariate that is an array."""

    fit: OpenFit
    name: str
    entry: int
    label: str
    levels: Names | None
    """None for a number."""

    @classmethod
    def all_named(cls, fit: OpenFit, wanted: object) -> list["Varied"]:
        """By the name of a column, or by an entry's label, as "z[age]" or just "age"."""
        found, known, wanted = [], [], stored_name(stored_column(str(wanted)))
        for name, array in fit.own.covariates.items():
            axes = [array[dim].values for dim in array.dims[1:]]
            for entry, label in enumerate(entry_labels(str(name), axes)):
                if wanted in (name, label) or label == f"{name}[{wanted}]":
                    found.append(cls(fit, str(name), entry, label, _levels(fit, array, entry)))
                known.append(label)
        if not found:
            observed = wanted in fit.own.problem.labels.dims
            raise DataError(
                f"The model has no covariate {wanted!r}. It has {listed(known) or 'none'}."
                + ' To change an observed variable, give sp.predict given="rest".' * observed
            )
        return [each for each in found if each.name == wanted] or found

    def values(self, rows: NewRows) -> np.ndarray:
        return rows.covariates[self.name].values.reshape(len(rows.gaps), -1)[:, self.entry]

    def at(self, values: object) -> NewRows:
        """The rows that are asked about, coded afresh with these `values`."""
        fit, data = self.fit, self.fit.rows.covariates
        column = data[self.name]
        changed = column.values.astype(object if LEVELS in column.attrs else float)
        changed.reshape(len(changed), -1)[:, self.entry] = values
        data = data.assign({self.name: column.copy(data=changed)})
        with collecting_warnings():  # They were given when the rows were first read.
            found = other_rows(fit.model, fit.result, fit.own, data, seen=False)
        # The columns no longer show which labels were new, unless a formula read them.
        made = found.source.formulas.made
        new = {k: v for k, v in fit.rows.new_groups.items() if k not in made and k != self.name}
        return found._replace(new_groups=found.new_groups | new, weights=fit.rows.weights)

    def as_category(self) -> "Varied":
        return replace(self, levels=_distinct(self.values(self.fit.own)))


def _distinct(values: Vector) -> Names:
    found = np.unique(values)
    return found if (found % 1).any() else found.astype(int)


def _levels(fit: OpenFit, array: xr.DataArray, entry: int) -> Names | None:
    """Numbers are levels too if the model indexes by them, or a formula makes groups of them."""
    if LEVELS in array.attrs:
        return fit.own.covariates[array.attrs[LEVELS]].values
    if BOOLEAN in array.attrs:
        return np.array([False, True])
    coded = {*fit.own.problem.structure.indexes, *fit.own.source.formulas.groupings}
    if str(array.name) in map(stored_name, coded):
        return _distinct(array.values.reshape(len(array), -1)[:, entry])
    return None


class Subgroups(NamedTuple):
    """The sets of rows that are averaged over."""

    coords: dict[str, Names]
    """Their labels, by the name of their column. It is empty if all the rows are one set."""
    codes: Indices
    shares: Vector
    """Each row's share of its set's weight."""

    @classmethod
    def of(cls, fit: OpenFit, by: str | None, data: object) -> "Subgroups":
        weights, coords = fit.rows.weights, {}
        if (
            data is not None
            and weights is not fit.own.weights
            and "n_strata" in group(fit.result, "fit")
        ):
            warn(
                "The fit is of a survey, but these are not its own rows, so the average over them "
                "has no sampling weights. Give just the rows that were fitted, in their order."
            )
        codes = np.zeros(len(weights), int)
        if by is not None:
            source = Source(fit.rows.covariates if data is None else data)
            if not (isinstance(by, str) and source.holds(by)):
                raise DataError(
                    f"`by` is {by!r}. Give the name of a column: {listed(source.names or ())}."
                    + " A result keeps only the model's own, so give `data` for any other."
                    * (data is None)
                )
            given, order = source.rows_first(by)
            column = Column.read(by, "", given)
            levels = plain_labels(find_levels([column], None, order))
            if (cells := column.among(levels)).shape != weights.shape:
                raise DataError(
                    f"The column {by!r} has shape {cells.shape}. Give a label to each row."
                )
            if np.isnan(cells).any():
                raise DataError(
                    f"The column {by!r} is missing in {describe_rows(np.isnan(cells))}."
                )
            if by in fit.own.covariates and BOOLEAN in fit.own.covariates[by].attrs:
                levels = levels.astype(bool)
            used = np.unique(cells[weights > 0]).astype(int)
            codes, coords = np.searchsorted(used, cells).clip(0, len(used) - 1), {by: levels[used]}
        return cls(coords, codes, weights / np.bincount(codes, weights)[codes])

    def average(
        self,
        pieces: Iterable[ExpectedValues],
        of: Callable[[ExpectedValues], Estimates],
        factors: Vector | float = 1.0,
    ) -> Estimates:
        """By set and value: the weighted mean of what `of` makes of the pieces, times `factors`."""
        total, weights = None, self.shares * factors
        for piece in pieces:
            found = of(piece)
            places = self.codes[piece.rows], piece.which
            shape = self.codes.max() + 1, len(found.value)
            means = sparse.csr_array((weights[piece.rows], places), shape)
            part = found.map(functools.partial(_times, means))
            total = part if total is None else total.plus(part)
        return cast(Estimates, total)


def _times(matrix: sparse.csr_array, array: np.ndarray) -> np.ndarray:
    return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
