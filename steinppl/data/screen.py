"""Stack the variables side by side, and keep account of the rows that are at fault."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from jaxtyping import Bool

from steinppl.arrays import Columns, RowFlags
from steinppl.data.categories import level_warnings
from steinppl.data.gaps import Missing, Remedies, advise_on_gaps, check_missing
from steinppl.data.labels import Labels
from steinppl.data.numbers import describe_columns, describe_rows
from steinppl.data.processes import Processes
from steinppl.data.sources import Source
from steinppl.data.spelling import listed
from steinppl.errors import DataError, collecting_warnings, warn
from steinppl.language.structure import Variable

CellFlags = Bool[np.ndarray, "replicates rows size"]


class Screen:
    """Notes bad rows by replicate, and raises as soon as no replicate is left."""

    def __init__(
        self,
        source: Source,
        missing: Missing = "raise",
        remedies: Remedies = (),
        processes: Processes = Processes(),  # noqa: B008, as it is immutable.
    ) -> None:
        self.source, self.missing, self.remedies = source, check_missing(missing), remedies
        self.processes, source.dropping = processes, missing == "drop"
        self.why_no_gaps = ""
        """What to tell a user whose design can have no gaps, whatever `missing` is."""
        self.kept: RowFlags | bool = True
        """The rows that are not dropped for their gaps. No fault is found with the others."""
        self.new_groups: dict[str, RowFlags] = {}
        """By covariate, the rows whose label a fit never saw, where that is allowed."""
        self.faults: dict[int, str] = {}
        self.warnings: dict[int, list[str]] = collections.defaultdict(list)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Hold back warnings about the data as a whole, and note each once for every replicate."""
        with collecting_warnings() as warnings:
            yield
        replicates = self.source.leading_shape()[0] if self.source.arrays else 1
        for replicate, warning in itertools.product(range(replicates), warnings):
            self.warnings[replicate] += [warning] * (warning not in self.warnings[replicate])

    def warn(self, flags: RowFlags, found: str, remedy: str) -> None:
        flags = flags & self.kept
        for replicate in np.flatnonzero(flags.any(1)).tolist():
            self.warnings[replicate].append(
                f"{found} in {describe_rows(flags[replicate])}. {remedy}"
            )

    def refuse(self, flags: RowFlags, found: str, remedy: str | Callable[[int], str]) -> None:
        """`flags` is replicate × row. `remedy` is text, or a function of the replicate."""
        flags = flags & self.kept
        for replicate in np.flatnonzero(flags.any(1)).tolist():
            advice = remedy(replicate) if callable(remedy) else remedy
            message = f"{found} in {describe_rows(flags[replicate])}. {advice}"
            self.faults.setdefault(replicate, message)
            if len(self.faults) == len(flags):
                raise DataError(self.faults[0])

    def refuse_cells(
        self,
        variable: Variable,
        labels: Labels,
        cells: CellFlags,
        found: str,
        remedy: str | Callable[[int], str],
    ) -> None:
        """`refuse` the rows that have a bad cell, and name a vector's columns that have one."""

        def advice(replicate: int) -> str:
            bad = itertools.compress(labels.of_variable(variable.name), cells[replicate].any(0))
            rest = remedy(replicate) if callable(remedy) else remedy
            return f"{describe_columns(list(bad))} {rest}" if variable.shape else rest

        self.refuse(np.any(cells, axis=-1), f"The variable {variable.name!r} {found}", advice)

    def stack(
        self,
        variables: Sequence[Variable],
        shape: tuple[int, ...],
        labels: Labels,
        instead: Mapping[str, np.ndarray] = MappingProxyType({}),
    ) -> Columns:
        """Variables side by side, each flattened. Some may have other values `instead`.

        Each column is contiguous in memory, which makes NumPy several times as fast on short rows.
        """
        formulas = self.source.formulas
        if any(variable.name in formulas.made for variable in variables):
            self._check_raw_columns()
        for variable in (v for v in variables if v.levels):
            self._encode(variable, shape, labels)
        arrays = {**self.source.arrays, **instead}
        pieces = [arrays[v.name].reshape(*shape, v.size) for v in variables]
        for variable, piece in zip(variables, pieces, strict=True):
            if np.isfinite(piece.sum()):
                continue
            if self.missing == "raise" or self.why_no_gaps:
                self._refuse_gaps(variable, labels, np.isnan(piece))
            gaps_allowed = bool(self.remedies) and not self.why_no_gaps
            remedy = f"Correct them{', or make them NaN if they are missing' * gaps_allowed}."
            self.refuse_cells(variable, labels, np.isinf(piece), "has infinite values", remedy)
        stacked = np.empty((shape[0], sum(v.size for v in variables), shape[1])).mT
        return np.concatenate(pieces, -1, out=stacked) if pieces else stacked

    def _check_raw_columns(self) -> None:
        """A gap in a formula's term is named by the user's own column."""
        usable = tuple(each for each in self.remedies if each != "impute")
        for name, column in self.source.formulas.raw.items():
            if self.missing == "raise" or self.why_no_gaps:
                gaps = np.isnan(column.values)
                advice = advise_on_gaps(gaps[0][:, None], usable, self.why_no_gaps)
                self.refuse(
                    gaps, f"The variable {name!r} has missing values (NaN or masked)", advice
                )

    def _refuse_gaps(self, variable: Variable, labels: Labels, gaps: CellFlags) -> None:
        # A covariate has no distribution to impute from.
        usable = tuple(each for each in self.remedies if variable.kind or each != "impute")
        self.refuse_cells(
            variable,
            labels,
            gaps,
            "has missing values (NaN or masked)",
            lambda replicate: advise_on_gaps(gaps[replicate], usable, self.why_no_gaps),
        )

    def _encode(self, variable: Variable, shape: tuple[int, ...], labels: Labels) -> None:
        """Turn a categorical variable's labels into codes."""
        name, source = variable.name, self.source
        column = source.dimensions.categorical[name]
        levels = source.dimensions.levels(column.dim, variable.levels)
        codes = column.codes(levels)
        cells = column.cells(codes).reshape(source.arrays[name].shape)
        if source.dimensions.takes_new_groups and not (variable.kind or variable.shape):
            self.new_groups[name], cells = cells < 0, np.maximum(cells, 0)
        self.refuse_cells(
            variable,
            labels,
            cells.reshape(*shape, -1) < 0,
            f"has an unknown label ({listed(itertools.compress(column.values, codes < 0))})",
            f"The levels of {column.dim!r} are {listed(levels)}. Correct the data, or give every "
            "level in `coords` when fitting.",
        )
        source.arrays[name] = np.maximum(cells, 0)
        for warning in (
            *level_warnings(column.dim, levels),
            *source.dimensions.order_warnings(column.dim, levels),
        ):
            warn(warning)
