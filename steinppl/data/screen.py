"""Stack the variables side by side, and keep account of the rows that are at fault."""

import collections
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from steinppl.arrays import Columns, RowFlags
from steinppl.data.categories import doubt_levels, listed
from steinppl.data.gaps import Missing, check_missing
from steinppl.data.numbers import describe_rows
from steinppl.data.sources import Source
from steinppl.errors import DataError
from steinppl.language.structure import Variable


class Screen:
    """Notes bad rows by replicate, and raises as soon as no replicate is left."""

    def __init__(self, source: Source, missing: Missing = "raise") -> None:
        self.source, self.missing = source, check_missing(missing)
        self.kept: RowFlags | bool = True
        """The rows that are not dropped for their gaps. No fault is found with the others."""
        self.faults: dict[int, str] = {}
        self.doubts: dict[int, list[str]] = collections.defaultdict(list)

    def doubt(self, flags: RowFlags, found: str, remedy: str) -> None:
        flags = flags & self.kept
        for replicate in np.flatnonzero(flags.any(1)).tolist():
            self.doubts[replicate].append(f"{found} in {describe_rows(flags[replicate])}. {remedy}")

    def refuse(self, flags: RowFlags, found: str, remedy: str | Callable[[int], str]) -> None:
        """`flags` is replicate × row. `remedy` is text, or a function of the replicate."""
        flags = flags & self.kept
        for replicate in np.flatnonzero(flags.any(1)).tolist():
            advice = remedy(replicate) if callable(remedy) else remedy
            message = f"{found} in {describe_rows(flags[replicate])}. {advice}"
            self.faults.setdefault(replicate, message)
            if len(self.faults) == len(flags):
                raise DataError(self.faults[0])

    def stack(self, variables: Sequence[Variable], shape: tuple[int, ...]) -> Columns:
        """Variables side by side, each flattened.

        Each column is contiguous in memory, which makes NumPy several times as fast on short rows.
        """
        for variable in (v for v in variables if v.levels):
            self._encode(variable, shape)
        pieces = [self.source.arrays[v.name].reshape(*shape, v.size) for v in variables]
        for variable, piece in zip(variables, pieces, strict=True):
            if np.isfinite(piece.sum()):
                continue
            subject = f"The variable {variable.name!r} has"
            if self.missing == "raise":
                self.refuse(
                    np.isnan(piece).any(-1),
                    f"{subject} missing values (NaN or masked)",
                    'Drop those rows, as missing="drop" does in a fit. Or use missing="impute" to '
                    "keep rows with gaps in their observed variables.",
                )
            remedy = "Correct them, or make them NaN if they are missing."
            self.refuse(np.isinf(piece).any(-1), f"{subject} infinite values", remedy)
        stacked = np.empty((shape[0], sum(v.size for v in variables), shape[1])).mT
        return np.concatenate(pieces, -1, out=stacked) if pieces else stacked

    def _encode(self, variable: Variable, shape: tuple[int, ...]) -> None:
        """Turn a categorical variable's labels into codes."""
        name, source = variable.name, self.source
        column = source.dimensions.categorical[name]
        levels = source.dimensions.levels(column.dim, variable.levels)
        codes = column.codes(levels)
        cells = column.cells(codes).reshape(source.arrays[name].shape)
        self.refuse(
            np.any(cells.reshape(*shape, -1) < 0, axis=-1),
            f"The variable {name!r} has an unknown label "
            f"({listed(itertools.compress(column.values, codes < 0))})",
            f"The levels of {column.dim!r} are {listed(levels)}. Correct the data, or give every "
            "level in `coords` when fitting.",
        )
        source.arrays[name] = np.maximum(cells, 0)
        doubts = [
            *doubt_levels(column.dim, levels),
            *source.dimensions.doubt_order(column.dim, levels),
        ]
        for replicate, doubt in itertools.product(range(shape[0]), doubts):
            self.doubts[replicate] += [doubt] * (doubt not in self.doubts[replicate])
