"""Reasons to refuse, or to warn of, a fit whose gaps were imputed."""

import math
from collections.abc import Iterator

import numpy as np

from steinppl.arrays import Mask, Vector
from steinppl.data.problem import Problem
from steinppl.designs.gaps.overlap import REFUSED, WARNED, Overlap
from steinppl.errors import FitError

_MOST_NAMED = 6
"""Enough entries to show a pattern, and few enough to read."""


def entry_names(problem: Problem, entries: Mask) -> str:
    """The labels of some entries of θ itself. A step has none for the entries of a matrix."""
    (labels, places), declared = problem.labels.entries, []
    for member in problem.model.parameters.members:
        every = np.arange(math.prod((member.pattern or member).shape))
        declared.append(np.isin(every, member.pattern.places if member.pattern else every))
    names = labels[places.argsort()][np.flatnonzero(np.concatenate(declared))][entries].tolist()
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(map(repr, names[:_MOST_NAMED])) + more


def never_together(overlap: Overlap, entries: Mask) -> str:
    """Why these entries of θ are unknown."""
    problem = overlap.made_up.problem
    items = " and ".join(repr(problem.labels.observed[k]) for k in overlap.apart(entries))
    return (
        f"The values that are seen cannot determine {entry_names(problem, entries)}: {items} are "
        "never seen in the same row, so the link between them is unknown. Add rows that have them "
        "together, leave the link out of the model, or give it a prior."
    )


def refusal(problem: Problem, unseen: Vector, settled: bool) -> FitError | None:
    """`unseen` is the share of each entry's precision that the gaps take away.

    The completions rest on the estimate, so they can seem to confirm any value of it.
    """
    if not unseen.max() < (REFUSED if settled else WARNED):
        return FitError(
            f"The values that are seen cannot determine {problem.labels.of_step(unseen > WARNED)}, "
            "or give it no finite estimate. That happens if two variables are never seen in the "
            "same row, or never with some pair of values, or if most values are censored. Remove "
            "what it stands for, or give it a prior."
        )
    if not settled:
        return FitError(
            "The fit did not converge: the estimate kept moving as the gaps were imputed anew, as "
            'it does if a parameter runs to infinity. Add priors, or use missing="drop".'
        )
    return None


def warnings_of_gaps(problem: Problem, unseen: Vector, mixed: bool) -> Iterator[str]:
    lost = "gaps" if problem.table.ranges is None else "gaps and censored values"
    if not unseen.max() < WARNED:
        yield (
            f"The {lost} take away {unseen.max():.0%} of the information about "
            f"{problem.labels.of_step(unseen > WARNED)}, so the estimate rests heavily on the "
            "model, and its standard error is rough."
        )
    if not mixed:
        yield (
            "The chains that impute the gaps have not mixed, so the estimate may be biased and its "
            "standard errors too small. The density may have well-separated modes, or may not "
            'decay. Compare the fit with that from missing="drop".'
        )
