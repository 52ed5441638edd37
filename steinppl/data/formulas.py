"""The columns that a model's formulas read, and the covariates that they make of them."""

import difflib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from steinppl.arrays import RowFlags
from steinppl.data import coding
from steinppl.data.columns import (
    RawColumn,
    holds_booleans,
    holds_labels,
    read_labels,
    stored_column,
)
from steinppl.data.dimensions import Dimensions
from steinppl.data.numbers import as_numbers, describe_rows
from steinppl.data.spelling import as_label, listed, plain_labels
from steinppl.errors import DataError, ModelError
from steinppl.language.formula import GroupTerm, RightSide
from steinppl.language.linear import Columned, GroupColumns, Naming

FORMULA = "formula"
"""The group of a result that holds how its formulas coded the rows."""
_FAR = 5.0
"""A column whose mean is so many sds from zero has a slope that is correlated with its intercept
by about −0.98, if the two are unrelated among the data."""


class Tabular(Protocol):
    """What formulas need of the data."""

    replicated: bool
    dimensions: Dimensions
    booleans: set[str]

    def holds(self, name: str) -> bool: ...

    def rows_first(self, name: str) -> tuple[Any, Iterable[object]]:
        """A column, and any order that a result has stored for its levels."""

    def usable_rows(self) -> RowFlags:
        """Those that no gap in an observed variable is yet known to drop."""


class Formulas:
    """It learns more as each formula is met."""

    def __init__(self, data: Tabular) -> None:
        self._data, self._dimensions, self._many = data, data.dimensions, data.replicated
        self.raw: dict[str, RawColumn] = {}
        self.made: dict[str, np.ndarray] = {}
        """The covariates that the formulas declare, as replicate × row × any columns."""
        self.titles: dict[str, list[str]] = {}
        """What messages call each of their columns."""
        self.states: dict[str, Any] = {"columns": {}, "terms": {}}
        """Each column's levels, or None for numbers, and the state of each part of a formula."""
        self.groupings: set[str] = set()
        """The columns that name groups or levels, even if they hold numbers."""
        self._fitted = False
        self._columned: dict[tuple[str, RightSide], Columned] = {}

    def follow(self, saved: str) -> None:
        """Code all rows as a fit's were."""
        self.states, self._fitted = coding.from_text(saved), True

    def _variables(self, part: str) -> list[str]:
        return coding.variables(part, lambda k: k in self.states["columns"] or self._data.holds(k))

    def columns_of(self, formula: RightSide) -> list[str]:
        parts = [formula.fixed, *(block for term in formula.groups for block in term.blocks)]
        names = [name for part in parts for name in self._variables(part)]
        return list(dict.fromkeys([*names, *(c for term in formula.groups for c in term.columns)]))

    def code(self, name: str, formula: RightSide) -> Columned:
        if (name, formula) not in self._columned:
            groupings = {column for term in formula.groups for column in term.columns}
            groupings |= set(coding.made_categories(formula.fixed))
            self.groupings |= groupings
            own = [self._read(k, k in groupings) for k in self.columns_of(formula)]
            complete, names = self._data.usable_rows(), Naming(name)
            for column in own:
                complete = complete & ~np.isnan(column.values)
            labels = self._add(names, [formula.fixed], complete)[0]
            groups = tuple(self._add_group(name, term, complete) for term in formula.groups)
            self._columned[name, formula] = Columned(len(labels), names.offset in self.made, groups)
        return self._columned[name, formula]

    def _read(self, name: str, grouping: bool) -> RawColumn:
        if name not in self.raw:
            stored = stored_column(name) if self._data.holds(stored_column(name)) else name
            (given, order), known = self._data.rows_first(stored), self.states["columns"]
            if known[name] is not None if name in known else holds_labels(name, given, grouping):
                chosen = known.get(name) or self._dimensions.coords.get(f"{name}_levels")
                extended = grouping and self._dimensions.takes_new_groups
                values, levels = read_labels(name, given, chosen, order, extended)
            else:
                values, levels = as_numbers(name, given), None
                self._data.booleans |= {stored} if holds_booleans(name, given, values) else set()
            if values.ndim != 1 + self._many or not values.size:
                raise DataError(
                    f"The column {name!r} has shape {values.shape}. A formula needs one value for "
                    "each row: give a vector's entries as columns of their own."
                )
            self.raw[name] = RawColumn(values if self._many else values[None], levels)
            known[name] = None if levels is None else list(map(as_label, levels))
        return self.raw[name]

    def _add(
        self, names: Naming, parts: Sequence[str], complete: RowFlags
    ) -> tuple[list[str], list[int]]:
        """Make the columns of some parts of a formula. Gives their labels, and each part's size."""
        found = [
            [self._coded(names, part, k, rows) for part in parts] for k, rows in enumerate(complete)
        ]
        labels = [label for part in found[0] for label in part.labels]
        values = np.full((*complete.shape, len(labels)), np.nan)
        values[complete] = np.concatenate([np.hstack([p.values for p in each]) for each in found])
        self._keep(names.columns, values, labels, complete)
        self._dimensions.labels[names.terms] = np.array(labels)
        self._dimensions.label(names.columns, names.terms, pd.Index(labels))
        if found[0][0].offset is not None:
            offsets = np.full(complete.shape, np.nan)
            offsets[complete] = np.concatenate([each[0].offset for each in found])
            self._keep(names.offset, offsets, ["offset"], complete)
        return labels, [len(part.labels) for part in found[0]]

    def _coded(self, names: Naming, part: str, replicate: int, rows: np.ndarray) -> coding.Coded:
        if not rows.any():
            raise DataError(f"No row has all the values that the formula of {names.name!r} needs.")
        own = {name: self.raw[name].series(replicate, rows) for name in self._variables(part)}
        frame, key = pd.DataFrame(own, range(rows.sum())), f"{names.name}: {''.join(part.split())}"
        if self._fitted and key not in self.states["terms"]:
            raise ModelError(
                f"The fit has no terms {part.strip()!r} for {names.name!r}. Give the model that it "
                "was fitted with."
            )
        state = self.states["terms"].get(key, {})
        # Replicates share their levels, and each has its own centres and knots, as in sp.fit.
        found = coding.code(part, frame, state | {"transforms": {}} if replicate else state)
        self.states["terms"].setdefault(key, found.state)
        return found

    def _keep(self, name: str, values: np.ndarray, labels: list[str], complete: RowFlags) -> None:
        bad = ~np.isfinite(values).reshape(*complete.shape, -1) & complete[..., None]
        if bad.any():
            raise DataError(
                f"The term {listed(np.array(labels)[bad.any((0, 1))])} is not finite in "
                f"{describe_rows(bad.any((0, 2)))}, as the log of zero is not. Correct those rows, "
                "or change the term."
            )
        self.made[name], self.titles[name] = values, labels

    def _add_group(self, name: str, term: GroupTerm, complete: RowFlags) -> GroupColumns:
        names = Naming(f"{name}_{term.name}")
        labels, counts = self._add(names, term.blocks, complete)
        wide = [k for k, count in enumerate(counts) if count > 1]
        if len(set(labels)) < len(labels) or len(wide) > 1 or names.offset in self.made:
            raise ModelError(
                f"The effects of {term.name!r} are {listed(labels)}. Each must be given once, with "
                "no offset. Only one group term may hold several, as in (x | g) + (0 + z | g)."
            )
        first = sum(counts[: wide[0]]) if wide else 0
        correlated = slice(first, first + (counts[wide[0]] if wide else 0))
        self._dimensions.labels |= dict.fromkeys(names.correlated, np.array(labels[correlated]))
        self.made[names.group] = self._groups(term)
        self.titles[names.group] = [term.name]
        columns, centres = self.made[names.columns][complete][:, correlated], np.zeros(len(labels))
        if labels[correlated][:1] == ["Intercept"]:
            far = (np.abs(columns.mean(0)) > _FAR * columns.std(0)) & (columns.std(0) > 0)
            centres[correlated] = np.where(far, columns.mean(0), 0.0)
        centres = self.states["terms"].setdefault(names.name, centres)
        return GroupColumns(len(labels), correlated, centres)

    def _groups(self, term: GroupTerm) -> np.ndarray:
        """Each row's group, as a label. The groups are in the order of their columns' levels."""
        columns = [self.raw[name] for name in term.columns]
        complete = ~np.any([np.isnan(column.values) for column in columns], 0)
        codes = np.stack([column.values[complete] for column in columns], 1)
        distinct, which = np.unique(codes, axis=0, return_inverse=True)
        parts = [
            list(map(as_label, own if column.levels is None else column.levels[own.astype(int)]))
            for column, own in zip(columns, distinct.T, strict=True)
        ]
        labels = [
            ":".join(map(str, each)) if len(each) > 1 else each[0]
            for each in zip(*parts, strict=True)
        ]
        if len(set(labels)) < len(labels):
            raise DataError(
                f"Two groups of {term.name!r} have one label. Take the colons out of them."
            )
        known = self.states["columns"].setdefault(f"({term.name})", labels)
        unknown = sorted(set(labels) - set(known), key=str)
        if unknown and not self._dimensions.takes_new_groups:
            raise DataError(
                f"The variable {term.name!r} has an unknown label ({listed(unknown)}), for which "
                "the fit has no effect. Correct the data, or leave those rows out."
            )
        self._dimensions.labels.setdefault(f"{term.name}_levels", plain_labels(known))
        found = np.full(complete.shape, None, object)
        found[complete] = np.array(labels, object)[which.ravel()]
        return found


def misspelt(name: str, names: Sequence[Hashable], formula: RightSide) -> DataError:
    near = difflib.get_close_matches(name, [each for each in names if isinstance(each, str)], 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"They hold: {listed(names)}."
    return DataError(f"The formula {formula.text!r} reads {name!r}, which the data lack. {hint}")
