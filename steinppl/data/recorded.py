"""Read what was recorded of a censored variable: each cell's least and greatest true value."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from steinppl.arrays import Array
from steinppl.data.columns import holds_labels
from steinppl.data.labels import Labels
from steinppl.data.pairing import pair
from steinppl.data.screen import Screen
from steinppl.data.spelling import listed
from steinppl.errors import DataError, ModelError
from steinppl.language.censored_distributions import Ends
from steinppl.language.censoring import Censoring
from steinppl.language.describing import Traced
from steinppl.language.description import Description
from steinppl.language.statements import Declaration
from steinppl.language.structure import Variable
from steinppl.precision import ROUNDING
from steinppl.runtime import compiled

_MOST_VALUES = 5
"""The most bad flags that a message lists: enough to show how a column was coded."""


class Recorded(NamedTuple):
    """One variable's cells, as their least and greatest true values. A gap has NaN for both."""

    low: np.ndarray
    high: np.ndarray

    @property
    def value(self) -> np.ndarray:
        """Each exact value, and a finite end of each range."""
        end = np.where(np.isfinite(self.high), self.high, 0.0)
        return np.where((self.low < self.high) & np.isinf(self.low), end, self.low)


def require_ends(traced: Traced, screen: Screen, true_values: bool) -> None:
    """NumPyro's intervals have two ends in each row of the data, and a true value has not."""
    for variable in traced.structure.observed:
        how, shape = traced.censoring.get(variable.name), variable.shape + (2,) * (not true_values)
        if (
            isinstance(how, Ends)
            and how.paired
            and screen.source.arrays[variable.name].shape[2:] != shape
        ):
            wanted = "one true value" if true_values else "the two ends of an interval"
            raise DataError(f"Give {wanted} for each entry of {variable.name!r}, in each row.")


def idle_covariates(traced: Traced, screen: Screen) -> dict[str, np.ndarray]:
    """Zeros for those that only say what is censored. They would seem to predict the value."""
    names = [k for each in traced.censoring.values() if isinstance(each, Ends) for k in each.unused]
    return {name: np.zeros(screen.source.arrays[name].shape) for name in names}


def read_recorded(traced: Traced, screen: Screen, labels: Labels) -> dict[str, Recorded]:
    """By variable. Any categorical covariates must have been coded already."""
    found = {}
    for variable in traced.structure.observed:
        if (how := traced.censoring.get(variable.name)) and variable.name in screen.source.arrays:
            reader = _RangeReader(screen, labels, variable)
            found[variable.name] = reader.ordered(
                reader.by_distribution(traced.description, how)
                if isinstance(how, Ends)
                else reader.by_declaration(how)
            )
    return found


class _RangeReader(NamedTuple):
    screen: Screen
    labels: Labels
    variable: Variable

    def refuse(self, cells: np.ndarray, found: str, remedy: str) -> None:
        flat = cells.reshape(*cells.shape[:2], -1)
        self.screen.refuse_cells(self.variable, self.labels, flat, found, remedy)

    def ordered(self, recorded: Recorded) -> Recorded:
        """Ends that differ only by rounding are equal."""
        low, high = recorded
        recorded = Recorded(low, np.where(np.isclose(low, high, ROUNDING, 0), low, high))
        remedy = "Correct those rows, or swap the two columns."
        self.refuse(recorded.high < recorded.low, "has an upper end below its lower one", remedy)
        return recorded

    def by_declaration(self, how: Censoring) -> Recorded:
        x = low = high = self.screen.source.arrays[self.variable.name]
        if how.upper is not None:
            upper = self._column(how.upper)
            low = np.where(np.isnan(x) & np.isfinite(upper), -np.inf, x)
            high = np.where(np.isnan(upper), low * 0 + np.inf, np.where(np.isnan(low), low, upper))
        left, most = self._side(how.left, low if isinstance(how.left, str) else high, -1)
        right, least = self._side(how.right, low, 1)
        remedy = "A value is either at most the recorded one, or at least that. Correct the flags."
        self.refuse((left == 1) & (right == 1), "is censored on both sides", remedy)
        most = np.fmax(most, np.where(np.isfinite(high), high, np.nan))
        low = np.select([left == 1, right == 1], [-np.inf, least], low)
        high = np.select([left == 1, right == 1], [most, np.inf], high)
        return self._unless_unknown(low, high, np.isnan(left + right))

    def _unless_unknown(self, low: np.ndarray, high: np.ndarray, unknown: np.ndarray) -> Recorded:
        """A value of which it is `unknown` whether it is censored is a gap."""
        if self.screen.missing == "raise":
            remedy = 'Fill it in, or leave those rows out with missing="drop".'
            self.refuse(unknown, "has no flag to say whether it is censored", remedy)
        return Recorded(*np.where(unknown | np.isnan(low) | np.isnan(high), np.nan, [low, high]))

    def _side(self, given: object, x: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """One where the value is censored on this side, and the end that it is known to pass."""
        if given is None:
            return np.zeros(x.shape), x
        if not isinstance(given, str):
            limit = self._limit(given)
            return 1.0 * ((sign * x >= sign * limit) | (x == limit.astype(np.float32))), limit
        flags = self._column(given)
        if (bad := (flags != 0) & (flags != 1) & ~np.isnan(flags)).any():
            self.refuse(
                bad,
                f"has a flag in {given!r} that is not boolean",
                f"Found: {listed(np.unique(flags[bad]), _MOST_VALUES)}. Give a column that is true "
                "where the value is censored, such as `status == 1`.",
            )
        if np.isnan(x[flags == 1]).all():
            self.refuse(
                flags == 1,
                "has no value wherever it is censored,",
                "Those are not missing at random. Record each one's limit as its value.",
            )
        return flags, x

    def _limit(self, given: object) -> np.ndarray:
        name, shape, limit = self.variable.name, self.variable.shape, np.asarray(given)
        limit = limit.astype(str).astype(float)  # In single precision, 0.7 still means 0.7.
        if limit.shape not in ((), shape):
            raise ModelError(
                f"The limits of {name!r} have shape {limit.shape}, and one row's value has shape "
                f"{shape}. For limits that differ by row, name a boolean column of the data."
            )
        given = given.to_pandas() if isinstance(given, xr.DataArray) and limit.ndim == 1 else given
        if isinstance(given, pd.Series):
            own = self.labels.coords[self.labels.dims[name][0]]
            order = pair(f"{name!r} and of its limits", own, given.index, reorder=True)
            return limit if order is None else limit[order]
        return limit

    def _column(self, column: str) -> np.ndarray:
        source, name = self.screen.source, self.variable.name
        if column not in source.arrays and holds_labels(column, source.column(column)):
            raise DataError(
                f"The column {column!r}, which says how {name!r} is censored, holds labels. A flag "
                'must be boolean, such as `status == "alive"`, and an upper end must be a number.'
            )
        shape = source.shape_of("covariate", column, Declaration(dims=source.dims.get(name)))
        if shape != self.variable.shape or column in self.labels.levels or column == name:
            raise DataError(
                f"The column {column!r} cannot say how {name!r} is censored. Give one of its own, "
                f"with a flag or an end for each value: the shape {self.variable.shape} in a row."
            )
        self.labels.dims.setdefault(column, self.labels.dims[name])
        self.labels.censoring.append(column)
        return source.arrays[column]

    def by_distribution(self, model: Description, how: Ends) -> Recorded:
        """NumPyro's ranges leave out their lower end, which matters for a count."""
        arrays, structure = self.screen.source.arrays, model.structure
        own, leading = arrays[self.variable.name], self.screen.source.leading_shape()

        def flat(variables: tuple[Variable, ...]) -> np.ndarray:
            known = [arrays.get(v.name, np.zeros((*leading, v.size))) for v in variables]
            pairs = zip(known, variables, strict=True)
            parts = [each.reshape(np.prod(leading), v.size, -1)[..., 0] for each, v in pairs]
            return np.hstack([np.zeros((np.prod(leading), 0)), *parts])

        found = _outputs(model, how.outputs, flat(structure.observed), flat(structure.covariates))
        low, high, left, right = (np.reshape(k, (*leading, *self.variable.shape)) for k in found)
        low, high = np.moveaxis(own, -1, 0) if how.paired else (low, high)
        remedy = "A value that is known only to lie outside an interval cannot be fitted."
        self.refuse(left & right, "is censored on both sides", remedy)
        if self.variable.kind and self.variable.kind.discrete:
            low = low + (right | (low != high))
        low = np.where(left, -np.inf, low)
        unknown = np.zeros(low.shape, bool)
        for name in how.flags:
            gaps = np.isnan(arrays[name])
            each = gaps.shape == low.shape
            unknown.T[...] |= (gaps if each else gaps.reshape(*leading, -1).any(-1)).T
        return self._unless_unknown(low, np.where(right, np.inf, high), unknown)


@functools.partial(compiled, static_argnums=1)
def _outputs(model: Description, outputs: tuple[int, ...], x: Array, z: Array) -> list[jax.Array]:
    return jax.vmap(lambda x, z: model._run(outputs, x=x, z=z))(x, z)
