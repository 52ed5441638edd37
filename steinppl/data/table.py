"""A model's data as flat, checked rows."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from steinppl.arrays import ByRow, Columns, CovariateColumns, Indices, RowFlags, Scalars
from steinppl.data.numbers import as_numbers, describe_rows
from steinppl.data.sources import Source
from steinppl.data.team import Team
from steinppl.errors import DataError
from steinppl.language.description import Description, Variable
from steinppl.supports.base import Support

_NUDGE = 1e-12
"""How far a value on a boundary is moved in, in mean distances: above rounding, and harmless."""


@dataclass(frozen=True)
class Table:
    """Arrays of replicate × row × coordinate. A single data set is one replicate."""

    x: Columns
    """The observed values, with any that lie on a boundary moved a hair inside."""
    exact: Columns
    """The observed values where they are."""
    z: CovariateColumns
    weights: ByRow
    """Replicate × row."""
    count: Scalars
    """Each replicate's total weight, over all processes."""
    team: Team
    touches_boundary: bool = False
    """Whether `x` differs from `exact`, in any replicate or process."""

    def take(self, replicates: Indices | list[int] | slice) -> "Table":
        fields = ("x", "exact", "z", "weights", "count")
        taken = dataclasses.replace(self, **{f: getattr(self, f)[replicates] for f in fields})
        touches = self.touches_boundary and bool((taken.x != taken.exact).any())
        return dataclasses.replace(taken, touches_boundary=touches)


class Screen:
    """Notes bad rows by replicate, and raises as soon as no replicate is left."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.faults: dict[int, str] = {}
        self.doubts: dict[int, list[str]] = collections.defaultdict(list)

    def doubt(self, flags: RowFlags, found: str, remedy: str) -> None:
        for replicate in np.flatnonzero(flags.any(1)).tolist():
            self.doubts[replicate].append(f"{found} in {describe_rows(flags[replicate])}. {remedy}")

    def refuse(self, flags: RowFlags, found: str, remedy: str | Callable[[int], str]) -> None:
        """`flags` is replicate × row. `remedy` is text, or a function of the replicate."""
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
        pieces = [self.source.arrays[v.name].reshape(*shape, v.size) for v in variables]
        for variable, piece in zip(variables, pieces, strict=True):
            if np.isfinite(piece.sum()):
                continue
            subject = f"The variable {variable.name!r} has"
            remedy = "Drop those rows, or fill them in."
            self.refuse(
                np.isnan(piece).any(-1), f"{subject} missing values (NaN or masked)", remedy
            )
            self.refuse(np.isinf(piece).any(-1), f"{subject} infinite values", remedy)
        stacked = np.empty((shape[0], sum(v.size for v in variables), shape[1])).mT
        return np.concatenate(pieces, -1, out=stacked) if pieces else stacked


def read_rows(
    model: Description, screen: Screen, weights: npt.ArrayLike | None
) -> tuple[Columns, CovariateColumns, ByRow]:
    """The observed values, covariates and weights, checked."""
    structure, shape = model.structure, screen.source.leading_shape()
    x, z = screen.stack(structure.observed, shape), screen.stack(structure.covariates, shape)
    space = model.space(z)
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        bounds = [b for b in (support.lower, support.upper) if b is not None and b.ndim > 1]
        screen.refuse(
            ~np.all(np.isfinite(sum(bounds, np.zeros((*shape, 1)))), axis=-1),
            f"A bound of {variable.name!r} is not finite",
            "Give such rows a bound that is finite, and far from the data.",
        )
        screen.refuse(
            support.outside(x[..., part]),
            f"The variable {variable.name!r} is outside its support",
            functools.partial(_explain, support, x[..., part]),
        )
    return space.tidy(x), z, _weights(screen, weights, shape)


def _explain(support: Support, x: Columns, replicate: int) -> str:
    return support.explain(x[replicate])


def tabulate(
    model: Description, x: Columns, z: CovariateColumns, weights: ByRow, team: Team
) -> Table:
    count = team.sum(weights.sum(1))
    if not count.all():
        raise DataError("The weights are all zero. Give some rows a positive weight.")
    space, inside = model.space(z), x
    clearance = space.clearance(x)
    touches = clearance is not None and bool(team.sum(np.sum(clearance == 0)))
    if clearance is not None and touches:
        finite = np.where(np.isfinite(clearance), clearance, 0)
        typical = team.sum(weights[:, None] @ finite) / count[:, None, None]
        inside = space.inside(x, _NUDGE * typical)
    return Table(inside, x, z, weights, count, team, touches)


def _weights(screen: Screen, weights: npt.ArrayLike | None, shape: tuple[int, ...]) -> ByRow:
    if weights is None:
        return np.ones(shape)
    given = screen.source.column(weights) if isinstance(weights, str) else weights
    screen.source.match_rows("weights", given)
    values = as_numbers("weights", given)
    if values.shape != shape[1:]:
        raise DataError(
            f"The weights have shape {values.shape}, but there are {shape[1]} rows. Give one "
            "frequency for each row."
        )
    bad = ~(np.isfinite(values) & (values >= 0))
    remedy = "Weights are frequencies: give how often each row occurred."
    screen.refuse(bad[None], "The weights are negative, missing or infinite", remedy)
    if (values != np.round(values)).any():
        screen.doubts[0].append(
            "Some weights are not whole numbers. Weights are frequencies: standard errors treat "
            f"these as {values.sum():g} independent rows, which is wrong for survey weights."
        )
    return values[None]
