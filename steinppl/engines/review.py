"""Turn the state that a search ended in into an error, a warning or silence."""

from collections.abc import Sequence

import numpy as np

from steinppl.data.numbers import describe_rows
from steinppl.engines.base import Problem
from steinppl.errors import DataError, FitError, ModelError, warn
from steinppl.guards.density import check_density
from steinppl.guards.modes import doubt_modes
from steinppl.guards.smoothness import Suspect, check_smoothness
from steinppl.guards.tails import doubt_tails
from steinppl.numerics.descent import Descent, Status
from steinppl.numerics.evaluate import evaluate
from steinppl.numerics.linalg import diagonal, null_entries, whitener
from steinppl.runtime import Array

_UNBOUNDED = ("real", "ordered", "convex", "curved")
_SAMPLE = 2048
"""The most rows that the smoothness and tail checks look at."""


class Infeasible(FitError):
    """The dual has no solution."""


def require_rows(problem: Problem, needed: int, what: str) -> None:
    if (count := problem.table.count.max()) <= needed:
        raise DataError(
            f"There are too few rows: {count:g}, for {needed} {what}. This engine needs more rows "
            f"than {what}. Give more data, or add priors and use sp.NUTS()."
        )


def judge(result: Descent, precision: Array) -> Array:
    """Each replicate's status, counting a singular precision matrix as a failure."""
    singular = (result.status == Status.CONVERGED) & null_entries(precision).any(1)
    # On an edge, a step no longer moves the parameter.
    cause = np.where(result.pressed.any(1), Status.EDGE, Status.UNDETERMINED)
    return np.where(singular, cause, result.status)


def undetermined(problem: Problem, precision: Array) -> FitError:
    parameters = problem.model.parameters
    return FitError(
        f"The data cannot determine {parameters.names(null_entries(precision)[0])}. A "
        "parameter may enter only the normaliser, covariates may be collinear or separate "
        "the outcomes, a single row may decide it, or the features may miss it. Remove it, or "
        "use sp.NUTS() with a prior on it."
    )


def explain(problem: Problem, status: int, result: Descent, precision: Array) -> FitError | None:
    """The error for a search on one data set, or None if it did not fail."""
    parameters = problem.model.parameters
    if status == Status.UNDETERMINED:
        return undetermined(problem, precision)
    if status == Status.EDGE:
        return FitError(
            f"The fit did not converge: the estimate of {parameters.names(result.pressed[0])} "
            "runs to the edge of its support. Widen the support, give the parameter a prior "
            "that vanishes there, or use sp.NUTS()."
        )
    if status == Status.INFEASIBLE:
        return Infeasible(
            "There is no feasible dual solution: no weighting of the rows gives all the Stein "
            "features a mean of zero. Check the model and its support against the data, use "
            "fewer features or more rows, or use sp.NUTS()."
        )
    if status == Status.UNDEFINED:
        return FitError(
            "The derivatives of the log density, or the features, are not finite at any starting "
            "value. Check them at the data, declare each parameter's support, or give `init`."
        )
    if status == Status.STALLED:
        values = parameters.split(result.point.theta[0])
        shown = ", ".join(
            f"{member.name} = {np.array2string(value.squeeze(), precision=4, threshold=6)}"
            for member, value in zip(parameters.members, values, strict=True)
        )
        return FitError(
            f"The fit did not converge; it stopped at {shown}. The data alone may have no finite "
            "estimate, as when a covariate separates the outcomes, or a prior may have a kink. "
            "Check the model, give `init` values, or use sp.NUTS() with proper priors."
        )
    return None


def sample(problem: Problem, replicate: int = 0) -> tuple[Array, Array, Array]:
    """The observed values, covariates and weights of some rows from across the data."""
    table = problem.table
    rows = np.flatnonzero(table.weights[replicate])
    rows = rows[:: max(-(-len(rows) // _SAMPLE), 1)]
    return table.x[replicate, rows], table.z[replicate, rows], table.weights[replicate, rows]


def check_rows(problem: Problem, theta: Array) -> None:
    """Refuse rows where the density is not finite."""
    x, z = problem.table.exact[0], problem.table.z[0]
    values = evaluate(problem.model, theta, x, z)
    if not np.isfinite(values).all():
        check_density(problem.model, theta, x, z)
    if problem.table.x is problem.table.exact:
        return
    if (np.abs(evaluate(problem.model, theta, problem.table.x[0], z) - values) > 0.1).any():
        raise ModelError(
            "The log density jumps on the boundary of the support, as in a censored model. A "
            "point mass on a continuous support cannot be fitted: drop the rows on the boundary, "
            "and fit the rest as truncated."
        )


def doubt_fit(problem: Problem, theta: Array, rows: tuple[Array, Array, Array]) -> str | None:
    """A reason to doubt a Stein method's estimate, from a `sample` of the rows."""
    return doubt_tails(problem.model, theta, *rows) or doubt_modes(problem.model, theta, *rows)


def review(
    problem: Problem,
    theta: Array,
    failure: FitError | None = None,
    *,
    start: Array = None,
    suspects: Sequence[Suspect] = (),
    strict: bool = False,
) -> None:
    """Check the assumptions of a Stein method at `theta`, then raise `failure` if there is one.

    A broken assumption is often what made a search fail, and makes the better message. It is then
    looked for at `start`, since the search may have ended anywhere.
    """
    x, z, weights = sample(problem)
    trusted = theta if failure is None or start is None else start
    error = doubt = None
    try:
        check_rows(problem, trusted)
        if len(x):
            check_smoothness(problem.model, trusted, x, z, suspects, strict)
            doubt = doubt_fit(problem, theta, (x, z, weights))
    except (DataError, ModelError) as found:
        error = found
    problem.table.team.agree(error)
    if failure is not None:
        raise (
            type(failure)(f"{failure} At the last parameters tried: {doubt}") if doubt else failure
        )
    if doubt:
        warn(doubt)


def doubt_gaussian(problem: Problem, covariance: Array) -> None:
    """Warn where a Gaussian on the unconstrained scale cannot describe the uncertainty."""
    parameters = problem.model.parameters
    wide = (diagonal(covariance)[0] > 4) & ~np.isin(parameters.kinds, _UNBOUNDED)
    if wide.any():
        warn(
            f"The estimate of {parameters.names(wide)} is so uncertain, for its support, that the "
            "Gaussian posterior is a poor guide. Use sp.profile_intervals or sp.NUTS()."
        )
    if unseen := problem.structure.hyperparameters:
        warn(
            f"The parameter {unseen[0]!r} does not enter the density of the data, so only priors "
            "set it, and their joint mode can mislead. Use sp.NUTS() or sp.BayesianDLE()."
        )


def doubt_leverage(problem: Problem) -> None:
    """Warn where a few rows decide a parameter, since their spread says little of its error."""
    table = problem.table
    if not problem.structure.covariates:
        return
    weights, count = table.weights[0], table.count[0]
    z = table.z[0] - table.team.sum(weights @ table.z[0]) / count
    root = whitener(table.team.sum((z.T * weights) @ z)[None])[0]
    leverage = ((z @ root) ** 2).sum(1) * (weights > 0)
    if (few := leverage > max(0.3, 5 * (z.shape[1] + 1) / count)).any():
        warn(
            f"The covariates are unlike any others in {describe_rows(few)}, as for a rare level. "
            "Standard errors here come from the rows' own spread, so a parameter that rests on "
            "these few may get far too small a one. Use sp.MLE() or sp.NUTS()."
        )
