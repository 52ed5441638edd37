"""The error for a search that failed, when no other check has found why."""

import numpy as np

from steinppl.checks.base import each_replicate
from steinppl.checks.tails import wrong_support
from steinppl.data.problem import Problem
from steinppl.errors import DataError, FitError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit
from steinppl.solve.linalg import null_entries
from steinppl.solve.stopping import Status

_UNLIKE = 1e3
"""Score matching weighs a column by its reciprocal variance, so this ratio of scales drowns it."""


class Infeasible(FitError):
    """The dual has no solution."""


def require_rows(problem: Problem, needed: int, what: str) -> None:
    if (count := problem.table.count.max()) <= needed:
        raise DataError(
            f"There are too few rows: {count:g}, for {needed} {what}. This engine needs more rows "
            f"than {what}. Give more data, or add priors and use sp.NUTS()."
        )


@each_replicate
def failure(fit: Fit) -> Exception | None:
    search, names = fit.search, fit.problem.labels.of_step
    if not fit.failed:
        return None
    parameters, status = fit.model.parameters, search.status[0]
    values = ", ".join(
        f"{member.name} = {np.array2string(value.squeeze(), precision=4, threshold=6)}"
        for member, value in zip(
            parameters.members, parameters.split(fit.point.theta[0]), strict=True
        )
    )
    # On an edge a step no longer moves the parameter, so the search can seem to converge there.
    if status == Status.EDGE or (status == Status.CONVERGED and search.active_bounds.any()):
        message = (
            f"The fit did not converge: the estimate of {names(search.active_bounds[0])} runs to "
            "the edge of its support. Widen the support, give the parameter a prior that vanishes "
            "there, or use sp.NUTS()."
        )
    elif status == Status.INFEASIBLE:
        message = (
            "There is no feasible dual solution: no weighting of the rows gives all the Stein "
            "features a mean of zero. Check the model and its support against the data, use "
            "fewer features or more rows, or use sp.NUTS()."
        )
    elif status == Status.CONVERGED:
        message = (
            f"This engine cannot determine {names(null_entries(search.precision)[0])}: its "
            f"objective is flat in them where the search ended, at {values}. Give `init` values "
            "or other features, or use sp.NUTS()."
        )
    elif status == Status.UNDEFINED:
        message = (
            f"The objective is not finite where the search starts, at {values}, although the log "
            "density is. Check any features and priors there, or give `init` values."
        )
    else:
        message = (
            f"The search did not converge. It stopped at {values}. Give `init` values near the "
            "answer, or use sp.NUTS() with proper priors."
        )
    sizes = fit.problem.step_size[0, ~fit.structure.discrete]
    if Assumes.NEIGHBOURS in fit.assumes and (sizes[:, None] > _UNLIKE * sizes).any():
        message += (
            " The columns are in very unlike units, and this engine's loss may then see only the "
            "narrowest. Rescale them."
        )
    if Assumes.STEIN_IDENTITY in fit.assumes:
        message += "".join(f" At the last values tried: {d}" for _, d in wrong_support(fit))
    return (Infeasible if status == Status.INFEASIBLE else FitError)(message)
