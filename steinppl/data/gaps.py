"""Gaps in the data: where they are, and valid values to stand in them for a start."""

from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float

from steinppl.arrays import Indices, Mask, Matrix, RowFlags
from steinppl.errors import DataError
from steinppl.language.description import Description

Missing = Literal["raise", "drop", "impute"]
"""What a fit does about gaps in the data."""

Remedies = tuple[Missing, ...]
"""The choices of `missing` that a call would accept for its gaps, and so may be advised."""

COUNTS = ("n_missing", "n_dropped", "n_imputed")
"""The cells that are missing, the rows that are dropped, and the rows that are kept with gaps."""


class MissingCells(NamedTuple):
    cells: Bool[np.ndarray, "replicates rows coordinates"]
    """The observed values that are to be imputed."""
    kept: RowFlags
    counts: Float[np.ndarray, "replicates 3"]
    """The `COUNTS` over all processes, with each row counted by its weight."""


def check_missing(missing: Missing) -> Missing:
    if not (isinstance(missing, str) and missing in get_args(Missing)):
        raise DataError(f'`missing` is {missing!r}. Give "raise", "drop" or "impute".')
    return missing


def advise_on_gaps(gaps: Bool[np.ndarray, "rows size"], remedies: Remedies, why_none: str) -> str:
    """What to do about one variable's `gaps`, out of the `remedies` that would leave some data."""
    if gaps.all(0).any():
        return "Remove any column that has no values at all, or fill it in."
    if why_none:
        return why_none
    drop = 'Leave those rows out with missing="drop".' if remedies else "Remove those rows."
    advice = "Remove any column that is mostly missing." if gaps.any(1).all() else drop
    keep = ' Or use missing="impute" to keep rows with gaps in their observed variables.'
    return advice + keep * ("impute" in remedies)


def stand_in(present: Mask) -> Indices:
    """Each row itself if it is `present`, and otherwise one that is, from across the data."""
    rows, donors, count = np.arange(len(present)), np.flatnonzero(present), np.sum(~present)
    rows[~present] = donors[np.arange(count) * len(donors) // max(count, 1)]
    return rows


def fill_gaps(model: Description, x: Matrix, z: Matrix) -> Matrix:
    """Fill each gap with another row's value, made to fit the support of its own row."""
    gaps = np.isnan(x)
    if not gaps.any():
        return x
    rows = np.stack([stand_in(~column) for column in gaps.T], 1)
    return model.space(z).fit_into_gaps(np.take_along_axis(x, rows, 0), gaps)
