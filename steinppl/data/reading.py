"""Read a model's rows from the data, deal with their gaps, and check them."""

import itertools
from dataclasses import replace

import numpy as np

from steinppl.arrays import ByRow, Columns, CovariateColumns, Mask, Ranges, RowFlags
from steinppl.data.gaps import MissingCells, fill_gaps, stand_in
from steinppl.data.labels import Labels
from steinppl.data.placeholders import with_placeholders
from steinppl.data.ranges import refuse_all_censored, stack_ranges, within_support
from steinppl.data.recorded import idle_covariates, read_recorded
from steinppl.data.screen import Screen
from steinppl.data.spelling import listed
from steinppl.language.describing import Traced
from steinppl.language.structure import Variable
from steinppl.supports.base import Support

_MOST_VALUES = 5
"""The most bad values that a message lists: enough to show how a column was coded."""


def read_rows(
    traced: Traced,
    screen: Screen,
    frequencies: ByRow,
    labels: Labels,
    unlabelled: RowFlags,
) -> tuple[Columns, CovariateColumns, ByRow, Ranges | None, MissingCells | None]:
    """The observed values, covariates, weights and any censored ranges, checked.

    Any gaps are filled with values that are merely valid, and a dropped row has no weight. A row
    that is `unlabelled` has no cluster, which is a gap too.
    """
    model, structure, shape = traced.description, traced.structure, screen.source.leading_shape()
    z = screen.stack(structure.covariates, shape, labels, idle_covariates(traced, screen))
    recorded, gaps = read_recorded(traced, screen, labels), None
    x = screen.stack(structure.observed, shape, labels, {k: v.value for k, v in recorded.items()})
    ranges = stack_ranges(model, recorded, x) if recorded else None
    if screen.missing == "raise":
        screen.refuse(
            unlabelled,
            "The cluster's label is missing",
            "Give every row a label: one of its own, if it is independent of all the others. Or "
            'leave those rows out with missing="drop".',
        )
    if screen.missing != "raise" or not np.all(screen.kept):
        unknown, left_out = (
            labels.covariate_gaps(np.isnan(z)),
            unlabelled | np.logical_not(screen.kept),
        )
        gaps = _find_gaps(screen, labels, np.isnan(x), unknown, left_out, frequencies)
        for replicate in set(range(shape[0])) - set(screen.faults):
            rows = stand_in(gaps.kept[replicate])
            x[replicate], z[replicate] = x[replicate, rows], z[replicate, rows]
            x[replicate] = fill_gaps(model, x[replicate], z[replicate])
            if ranges is not None:
                ranges[replicate] = ranges[replicate, rows]
        # A replicate that is refused keeps its weights, so that they do not add up to nothing.
        refused = np.isin(range(shape[0]), list(screen.faults))[:, None]
        frequencies = frequencies * (gaps.kept | refused)
    space = model.space(z)
    for variable, support in zip(structure.observed, space.supports, strict=True):
        bounds = [b for b in (support.lower, support.upper) if b is not None and b.ndim > 1]
        screen.refuse(
            ~np.all(np.isfinite(sum(bounds, np.zeros((*shape, 1)))), axis=-1),
            f"A bound of {variable.name!r} is not finite",
            "Give such rows a bound that is finite, and far from the data.",
        )
    if ranges is not None:
        x, ranges = within_support(model, screen, labels, x, z, ranges)
        counted = (frequencies > 0)[..., None] & ~(gaps.cells if gaps else np.zeros(x.shape, bool))
        refuse_all_censored(model, screen, labels, z, ranges, counted)
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        refuse_outside(screen, labels, variable, support, x[..., part])
    x = space.tidy(x)
    for replicate in set(range(shape[0])) - set(screen.faults):
        if ranges is not None:
            x[replicate] = with_placeholders(model, x[replicate], z[replicate], ranges[replicate])
    return x, z, frequencies, ranges, gaps


def _find_gaps(
    screen: Screen,
    labels: Labels,
    x: Mask,
    covariates: tuple[Mask, list[str]],
    unlabelled: RowFlags,
    weights: ByRow,
) -> MissingCells:
    """Choose the rows to drop, from the missing cells of `x` and of the named covariates."""
    imputing, (z, titles) = screen.missing == "impute", covariates
    unknown = np.asarray(z.any(-1))
    kept: RowFlags = ~(unknown | unlabelled | (x.all(-1) if imputing else x.any(-1)))
    cells = x & kept[..., None]
    for column in np.flatnonzero((x | ~kept[..., None]).all(1).any(0) & kept.any()):
        screen.refuse(
            cells[..., column] & (x[..., column] | ~kept).all(1, keepdims=True),
            f"There is no value of {labels.observed[column]!r} to learn from: it is missing",
            "Remove it.",
        )
    imputable = "impute" in screen.remedies and (~(unknown | unlabelled | x.all(-1))).any()
    screen.refuse(
        ~kept & ~kept.any(1, keepdims=True),
        "No row is left, as there are gaps",
        "Remove any variable that is mostly missing"
        + (', or use missing="impute".' if imputable and not imputing else "."),
    )
    if imputing and z.any():
        names = ", ".join(map(repr, itertools.compress(titles, z.sum((0, 1)))))
        screen.warn(
            unknown,
            f"The covariates have gaps ({names})",
            "A covariate has no distribution to impute from, so those rows are dropped. To keep "
            "them, model it with sp.observed.",
        )
    if imputing:
        remedy = (
            "A label cannot be imputed, so those rows are dropped. To keep them, give them one."
        )
        screen.warn(unlabelled & ~unknown & ~x.all(-1), "The cluster's label is missing", remedy)
    screen.kept = kept
    counts = (x.sum(-1) + z.sum(-1) + unlabelled, ~kept, cells.any(-1))
    return MissingCells(cells, kept, np.stack([(weights * each).sum(1) for each in counts], 1))


def refuse_outside(
    screen: Screen, labels: Labels, variable: Variable, support: Support, x: Columns
) -> None:
    """Refuse rows outside the support, and name the columns that put them there."""
    if not (outside := support.outside(x)).any():
        return
    if support.vector:  # No one entry is to blame.
        found = f"The variable {variable.name!r} is outside its support"
        screen.refuse(outside, found, lambda replicate: support.explain(x[replicate]))
        return
    each = [_coordinates(support, [k]).outside(x[..., [k]]) for k in range(variable.size)]
    cells = np.stack(each, -1)

    def remedy(replicate: int) -> str:
        bad = np.flatnonzero(cells[replicate].any(0)).tolist()
        values = listed(np.unique(x[replicate][cells[replicate]]), _MOST_VALUES)
        return f"{_coordinates(support, bad).explain(x[replicate][:, bad])} Found: {values}."

    screen.refuse_cells(variable, labels, cells, "is outside its support", remedy)


def _coordinates(support: Support, which: list[int]) -> Support:
    """The support of some of a variable's entries."""
    lower, upper = (None if b is None else b[..., which] for b in (support.lower, support.upper))
    return replace(support, shape=(len(which),), lower=lower, upper=upper)
