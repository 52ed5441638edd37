"""Reasons to doubt the Gaussian posterior of a fit that converged."""

import numpy as np

from steinppl.checks.base import Findings, each_replicate
from steinppl.data.spelling import listed
from steinppl.errors import FitError, FitWarning
from steinppl.estimate.record import Fit
from steinppl.solve.linalg import diagonal

_UNBOUNDED = ("real", "ordered", "convex", "curved")
_DECISIVE = 1e-4
"""A p-value that chance does not explain. A few rows can all fall on one side by chance."""
_WIDE = 2.0
"""A standard deviation in a log or a logit at which a 95% interval spans a factor of 2,500."""


def _is_conflict(prior_conflict: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Whether priors hold the estimate where only a few of `count` rows can agree with it.

    `prior_conflict` is 2nℓ less twice the number of features. At 15% of n the rows' weights in the
    dual are already very uneven, and 4 keeps chance from reaching the limit in a small sample.
    """
    return prior_conflict > np.maximum(0.15 * count, 4)


def conflicting_prior(fit: Fit) -> Findings:
    if fit.prior_conflict is None:
        return
    for index in np.flatnonzero(_is_conflict(fit.prior_conflict, fit.problem.table.count)):
        yield (
            index,
            FitWarning(
                "The model with its priors is far from what these rows allow. This engine cannot "
                "follow a prior beyond the data, and its standard errors then collapse. Use "
                "sp.DLE() with its default features, or sp.NUTS()."
            ),
        )


def rejected_outright(fit: Fit) -> Findings:
    """Whether the test of fit rejects so strongly that it finds no density ratio."""
    message = (
        "The goodness-of-fit test rejects the model outright: no weighting of the rows agrees with "
        "it. Check the model and its support against the data."
    )
    if fit.test is not None:
        for index in np.flatnonzero(np.isinf(fit.test.log_ratio) & (fit.test.pvalue < _DECISIVE)):
            yield index, FitWarning(message)


def too_wide(fit: Fit) -> Findings:
    """A Gaussian on the unconstrained scale cannot describe a very uncertain bounded parameter."""
    bounded = ~np.isin(fit.model.parameters.kinds, _UNBOUNDED)
    if not fit.searched or not bounded.any():
        return
    wide = (diagonal(fit.covariance) > _WIDE**2) & bounded
    for index in np.flatnonzero(wide.any(1)):
        message = (
            f"The estimate of {fit.problem.labels.of_step(wide[index])} is so uncertain, for "
            "its support, that the Gaussian posterior is a poor guide. Report the interval of "
            "sp.profile_intervals or of sp.NUTS()."
        )
        yield index, FitWarning(message)


@each_replicate
def coarse_steps(fit: Fit) -> Exception:
    return FitWarning(
        "The density has finer detail than the default features can follow, and the estimate "
        "depends on how their steps are spaced. Check it against sp.MLE() or sp.NUTS()."
    )


MANY_OPTIMA = (
    "The likelihood has many optima, as it does for an unknown period, and the search may have "
    "missed the best. Give `init` values near the answer, and compare the fits from several."
)


@each_replicate
def many_optima(fit: Fit) -> Exception:
    return FitWarning(MANY_OPTIMA)


@each_replicate
def hyperparameter(fit: Fit) -> Exception:
    return FitWarning(
        f"The parameter {fit.structure.hyperparameters[0]!r} does not enter the density of "
        "the data, so only priors set it, and their joint mode can mislead. Use sp.NUTS()."
    )


def refused(fit: Fit) -> Findings:
    return [(0, fit.refusal)] if fit.refusal else []


def noticed(fit: Fit) -> Findings:
    later = fit.integrated.warnings() if fit.integrated else ()
    return ((0, FitWarning(warning)) for warning in (*fit.warnings, *later))


def joint_mode(fit: Fit) -> Findings:
    """Why a search fails, if it treats random effects as it does any other parameters."""
    if not ((latents := fit.problem.latents) and latents.scales):
        return
    error = FitError(
        f"The search failed. This engine seeks the joint mode of {listed(latents.hierarchy.names)} "
        "and their scale, which seldom exists. Use sp.DLE() with its default features or sp.MLE(), "
        "which integrate such effects out, or sp.NUTS()."
    )
    yield from ((index, error) for index in np.flatnonzero(~fit.search.converged))
