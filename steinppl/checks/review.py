"""The one list of checks, which every function that gives a result runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from steinppl.checks import (
    censoring,
    columns,
    density,
    existence,
    growth,
    leverage,
    modes,
    posterior,
    search,
    skewness,
    smoothness,
    tails,
)
from steinppl.checks.base import Check, Findings
from steinppl.data.problem import Problem
from steinppl.errors import FitWarning, warn
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit
from steinppl.runtime import require_memory
from steinppl.solve.starts import default_start

_STEIN, _SANDWICH, _GAUSSIAN = Assumes.STEIN_IDENTITY, Assumes.SANDWICH, Assumes.GAUSSIAN


def _of_design(fit: Fit) -> Findings:
    return ((0, FitWarning(message)) for message in fit.problem.design.warnings(fit))


# These need no estimate. They come before the search, which their faults would send astray.
PRELIMINARIES = (Check(censoring.by_hand), Check(columns.degenerate_columns))

# A broken assumption is often what made a search fail, and is the better message. So causes come
# first, and the first error found is the one that is raised.
REFUSALS = (
    Check(density.not_finite),
    Check(density.point_masses),
    Check(
        density.flat_rows, when=lambda fit: fit.structure.covariates or fit.structure.outputs.masked
    ),
    Check(density.undefined_slopes, when=lambda fit: fit.failed),
    Check(smoothness.jumps_and_kinks, when=smoothness.may_be_rough),
    Check(columns.degenerate_failure, when=lambda fit: fit.failed),
    Check(posterior.refused),
    Check(existence.runaway, Assumes.IDENTIFIED, when=existence.may_run_away),
    Check(existence.inert, Assumes.IDENTIFIED, when=lambda fit: fit.failed or not fit.searched),
    Check(leverage.no_spread, _SANDWICH, when=leverage.may_lack_spread),
    Check(posterior.joint_mode, when=lambda fit: fit.failed),
    Check(search.failure, when=lambda fit: fit.failed),
    Check(growth.infinite_normaliser, Assumes.NORMALISER),
)
WARNINGS = (
    Check(density.invalid_arguments, when=lambda fit: fit.structure.outputs.arguments),
    Check(tails.wrong_support, _STEIN),
    Check(growth.without_normaliser, _SANDWICH, when=lambda fit: _STEIN not in fit.assumes),
    Check(_of_design),
    Check(modes.wrong_weights, Assumes.NEIGHBOURS, when=modes.one_ordered_coordinate),
    Check(leverage.unusual_covariates, _SANDWICH, when=lambda fit: fit.problem.declared.covariates),
    Check(leverage.lone_row, _GAUSSIAN, when=leverage.may_have_lone_row),
    Check(posterior.noticed),
    Check(posterior.conflicting_prior),
    Check(posterior.rejected_outright),
    Check(posterior.coarse_steps, when=lambda fit: fit.coarse),
    Check(posterior.many_optima, when=lambda fit: fit.rugged),
    Check(skewness.displaced, _GAUSSIAN, when=lambda fit: fit.structure.outputs.priors),
    Check(posterior.too_wide, _GAUSSIAN),
    Check(posterior.hyperparameter, _GAUSSIAN, when=lambda fit: fit.structure.hyperparameters),
)


@dataclass
class Verdict:
    """What the checks found for one data set."""

    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)


def review_each(fit: Fit, warnings: bool = True) -> list[Verdict]:
    """Each replicate's verdict. With rows on several processes, all of them raise or none does."""
    return _run(fit, (*REFUSALS, *WARNINGS) if warnings else REFUSALS)


def preliminary_verdicts(problem: Problem, dense: bool = True) -> list[Verdict]:
    """The same for the model and the data alone, before an engine that may be `dense` runs."""
    if problem.latents:  # There may be too many for a matrix over all the parameters.
        problem = problem.given_latents()
    parameters = problem.model.parameters
    if dense or not parameters.unconstrained:  # The start's tangent is then a whole matrix.
        what = f"A fit with {parameters.free:,} parameters"
        require_memory(parameters.free**2, what, "Use a model with fewer parameters.")
    start = Fit(problem, default_start(problem, given=True), Assumes.STEIN_IDENTITY)
    return _run(start, PRELIMINARIES)


def _run(fit: Fit, checks: Sequence[Check]) -> list[Verdict]:
    found = [Verdict() for _ in fit.point.theta]
    for check in checks:
        if check.needs not in fit.assumes or not check.when(fit):
            continue
        for index, finding in check.find(fit):
            if isinstance(finding, FitWarning):
                found[index].warnings.append(str(finding))
            else:
                found[index].error = found[index].error or finding
        found[0].error = fit.problem.table.processes.shared_error(found[0].error)
        if all(verdict.error for verdict in found):
            break
    return found


def review(fit: Fit, warnings: bool = True) -> None:
    """Raise the error that the checks find for one data set, or else give their warnings."""
    (verdict,) = review_each(fit, warnings)
    _deliver(fit.problem, verdict if warnings else Verdict(verdict.error))


def preview(problem: Problem, dense: bool = True) -> None:
    """The same for the checks that come before a fit."""
    _deliver(problem, *preliminary_verdicts(problem, dense))


def _deliver(problem: Problem, verdict: Verdict) -> None:
    if verdict.error:
        raise verdict.error
    for warning in problem.table.processes.shared_warnings(verdict.warnings):
        warn(warning)
