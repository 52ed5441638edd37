"""Reasons to refuse or to doubt a fit whose gaps were imputed."""

import math

import numpy as np

from steinppl.arrays import Mask
from steinppl.checks.candidate import Candidate, each_replicate
from steinppl.data.problem import Problem
from steinppl.errors import FitError, FitWarning
from steinppl.imputation.overlap import REFUSED, WARNED, Overlap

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


@each_replicate
def undetermined(candidate: Candidate) -> Exception | None:
    """The completions rest on the estimate, so they can seem to confirm any value of it."""
    found = candidate.imputed
    if found and found.unknown:
        return FitError(found.unknown)
    if found is None or found.unseen.max() < (REFUSED if found.settled else WARNED):
        return None
    return FitError(
        "The values that are seen cannot determine "
        f"{candidate.problem.labels.of_step(found.unseen > WARNED)}, or give it "
        "no finite estimate. That happens if two variables are never seen in the same row, or "
        "never with some pair of values. Remove what it stands for, or give it a prior."
    )


@each_replicate
def unsettled(candidate: Candidate) -> Exception:
    return FitError(
        "The fit did not converge: the estimate kept moving as the gaps were imputed anew, as it "
        'does if a parameter runs to infinity. Add priors, or use missing="drop".'
    )


@each_replicate
def mostly_missing(candidate: Candidate) -> Exception | None:
    if (found := candidate.imputed) is None or found.unseen.max() < WARNED:
        return None
    return FitWarning(
        f"The gaps take away {found.unseen.max():.0%} of the information about "
        f"{candidate.problem.labels.of_step(found.unseen > WARNED)}, so the estimate rests "
        "heavily on the model, and its standard error is rough."
    )


@each_replicate
def unmixed(candidate: Candidate) -> Exception:
    return FitWarning(
        "The chains that impute the gaps have not mixed, so the estimate may be biased and its "
        "standard errors too small. The density may have well-separated modes, or may not decay. "
        'Compare the fit with that from missing="drop".'
    )
