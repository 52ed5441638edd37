"""Reasons to refuse or to doubt a fit whose gaps were imputed."""

from steinppl.checks.candidate import Candidate, each_replicate
from steinppl.errors import FitError, FitWarning

_DOUBTED, _REFUSED = 0.85, 0.95
"""Shares of the information about a parameter that may be missing. Beyond them, what is left is a
small difference of two noisy numbers."""


@each_replicate
def undetermined(candidate: Candidate) -> Exception | None:
    """The completions rest on the estimate, so they can seem to confirm any value of it."""
    found = candidate.imputed
    if found is None or found.unseen.max() < (_REFUSED if found.settled else _DOUBTED):
        return None
    return FitError(
        "The values that are seen cannot determine "
        f"{candidate.problem.labels.of_step(found.unseen > _DOUBTED)}, or give it "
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
    if (found := candidate.imputed) is None or found.unseen.max() < _DOUBTED:
        return None
    return FitWarning(
        f"The gaps take away {found.unseen.max():.0%} of the information about "
        f"{candidate.problem.labels.of_step(found.unseen > _DOUBTED)}, so the estimate rests "
        "heavily on the model, and its standard error is rough."
    )


@each_replicate
def unmixed(candidate: Candidate) -> Exception:
    return FitWarning(
        "The chains that impute the gaps have not mixed, so the estimate may be biased and its "
        "standard errors too small. The density may have well-separated modes, or may not decay. "
        'Compare the fit with that from missing="drop".'
    )
