"""Entries that the data cannot determine. The path leaves them at zero, as it does absent ones."""

import numpy as np

from steinppl.arrays import Mask, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.gaps.findings import entry_names, never_together
from steinppl.designs.gaps.overlap import WARNED, MadeUp, Overlap, beside
from steinppl.errors import FitError
from steinppl.solve.priors import own_scale_penalty
from steinppl.sparse.entries import Entries

_UNKNOWN = "A zero there means unknown, and not absent."


def lost_in_gaps(problem: Problem, entries: Entries, theta: Vector) -> Mask:
    """The optional entries that the gaps nearly hide. One that they wholly hide needs a prior."""
    optional, tangent = entries.optional, entries.tangent(theta)
    if not (overlap := Overlap.of(problem, theta, np.sum(~optional))):
        return np.zeros(optional.sum(), bool)
    seen, whole = overlap.seen @ tangent, overlap.whole @ tangent
    # An item's own terms can stand in for its link, whether they may be zero or not.
    own = np.zeros_like(optional)
    own[: len(entries.places)] = overlap.needs[:, entries.places].sum(0) == 1
    shares = np.fmin(*(beside(seen, g) / beside(whole, g) for g in (~optional, ~optional | own)))
    lost = entries.spread(np.nan_to_num(1 - shares[optional]))
    held = np.zeros(len(theta), bool)
    if problem.structure.outputs.priors:
        _, slope, curvature = own_scale_penalty(problem.model, theta)
        held = (slope != 0) | (np.diag(curvature) != 0)
    if (unknown := overlap.never_seen(lost * ~held)).any():
        raise FitError(never_together(overlap, unknown))
    return entries.values(lost) > WARNED


def lost_in_covariates(
    problem: Problem, entries: Entries, theta: Vector, chosen: Mask, inert: Mask
) -> Mask:
    """The entries that are `inert` beside the `chosen` ones, and only for these covariates.

    The rest repeat an entry, or do nothing, in any data at all. Zero is then as good as any value.
    """
    inert = inert & ~chosen
    if not (inert.any() and problem.table.z.size):
        return np.zeros_like(inert)
    given = ~entries.optional
    given[entries.optional] = chosen
    made_up = MadeUp(problem, theta, given.sum())
    changes = made_up.changes(_in_general_position(problem, len(made_up.rows)))
    return inert & (beside(changes @ entries.tangent(theta), given)[entries.optional] > 0)


def _in_general_position(problem: Problem, rows: int) -> Matrix:
    """Independent covariates, none constant. Whole numbers stay so, since they may index."""
    random, columns = np.random.default_rng(0), []
    for column, levels in zip(
        problem.table.z[0].T, problem.structure.covariate_levels, strict=True
    ):
        values = np.arange(levels) if levels else np.unique(column)
        if len(values) == 1 and not levels:
            values = np.array([values[0], not values[0]])
        columns.append(random.choice(values, rows))
    return np.transpose(columns).astype(float)


def warnings(problem: Problem, entries: Entries, hidden: Mask, aliased: Mask) -> list[str]:
    """The warnings for zeros that are `hidden` by gaps, or `aliased` among the covariates."""
    names = [entry_names(problem, entries.spread(each) > 0) for each in (hidden, aliased)]
    texts = (
        f"The gaps take away over {WARNED:.0%} of the information about {names[0]}, as when two "
        f"items are seldom or never seen in the same row. {_UNKNOWN}",
        f"The data cannot determine {names[1]} beside the parameters that are kept, as when a "
        f"covariate is constant or repeats others, or a level has no rows. {_UNKNOWN} Remove "
        "what it stands for.",
    )
    return [text for text, each in zip(texts, (hidden, aliased), strict=True) if each.any()]
