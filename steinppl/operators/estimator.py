"""Discriminative Likelihood Estimation (Liu, Kanamori, Jitkrittum and Chen, 2019), in order."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from steinppl.arrays import Counts, Matrices
from steinppl.checks.candidate import ASSUMES, Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.checks.search import require_rows
from steinppl.data.field import Field
from steinppl.data.problem import Problem
from steinppl.dependence.reweighing import reweighed
from steinppl.dependence.variance import Dependent, allow_for_dependence, dependent_statistic
from steinppl.language.points import Point
from steinppl.operators import misfit
from steinppl.operators.conditions import GivenConditions, TooFewFeatures, given_conditions
from steinppl.operators.default import find_root, pseudo_likelihood
from steinppl.operators.departures import named_features
from steinppl.operators.field import clear_of_bounds, improve
from steinppl.operators.incomplete import solve_incomplete
from steinppl.operators.pilot import find_pilot
from steinppl.operators.ratio import Ratio, ratio_at_saddle, split_features
from steinppl.operators.root import EstimatingFunction, Root
from steinppl.operators.selection import Features, Selection
from steinppl.progress import stage
from steinppl.solve.covariance import godambe_information, rows_variance
from steinppl.solve.dual import Inner, saddle_point
from steinppl.solve.linalg import choose
from steinppl.solve.newton import Minimum, first_to_converge
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty
from steinppl.solve.starts import default_start
from steinppl.solve.stopping import Status

_SUSPECT = 1e-3
"""A fit with a smaller p-value may be at the wrong optimum, so the search is made again."""
_DECISIVE = 1e-4
"""A p-value that chance does not explain. A few rows can all fall on one side by chance."""


@dataclass(frozen=True)
class Fit:
    """What `solve` found, for each replicate."""

    candidate: Candidate
    """The estimate, with all that the checks need to know of it."""
    search: Search
    features: EstimatingFunction
    labels: list[str]
    test: Ratio
    iterations: Counts
    refit: Callable[[Point, Penalty], Minimum]
    """Minimises the objective again, plus a penalty."""
    curvature: Matrices | None = None
    """The objective's own Hessian without the prior's, if that need not be the precision."""
    origin: Point | None = None
    """The objective's own minimum, if the estimate has been moved from there."""
    dependence: Mapping[str, int] = field(default_factory=dict)

    def moved_to(self, candidate: Candidate, curvature: Matrices) -> "Fit":
        """The same fit with another estimate and precision. Its objective has this `curvature`."""
        search, origin = candidate.search or self.search, self.candidate.point
        return replace(self, candidate=candidate, search=search, curvature=curvature, origin=origin)

    def allowing_for(self, dependent: Dependent, slope: Matrices) -> "Fit":
        """The same fit, once its equations, which have this `slope`, are given another variance."""
        flagged = replace(self.candidate, warnings=dependent.warnings)
        moved = self.moved_to(reweighed(flagged, slope, dependent.variance), slope)
        return replace(moved, dependence=dependent.found)


def solve(problem: Problem, features: Features) -> Fit:
    """The estimator. Nothing is checked yet: `solve_checked` does that."""
    selection = Selection.of(features, problem)
    if problem.structure.outputs.priors:
        require_rows(problem, 1, "parameters")
    elif selection.automatic and problem.is_network:
        require_rows(problem, problem.parameters_per_node, "parameters for each variable")
    else:
        require_rows(problem, problem.model.parameters.free, "parameters")
    if not selection.automatic:
        return _with_given(selection)
    if problem.field:
        return _of_field(problem, problem.field)
    return _with_gaps(problem) if problem.imputes else _with_default_features(problem)


def _with_given(selection: Selection) -> Fit:
    """The paper's estimator, for each replicate."""
    problem, prior = selection.problem, prior_penalty(selection.problem.model)
    # A first estimate to start from, by score matching.
    stage("searching")
    pilot = find_pilot(selection)
    # The Stein features ψ = T f of every row (Section 3.1), which have mean zero under the model.
    stein = given_conditions(selection, pilot)
    # min over θ of max over δ of Σ log(1 + δᵀψ) − log prior (Section 4), by Newton's method.
    # The answer is certified by the conditions of the Lagrangian dual (Section 5).
    stage("solving")
    saddle = _solve_dual(problem, stein, prior)
    # The inverse covariance −H_θδ H_δδ⁻¹ H_δθ (Theorem 2), to which the prior adds its curvature.
    terms = stein.conditions.terms(saddle.point.theta, saddle.details.delta)
    variance = rows_variance(terms, problem.table)
    information = godambe_information(saddle.details.sums.jacobian, variance)
    # 2nℓ against χ² on as many degrees of freedom as there are features to spare (Theorem 6).
    # The criterion for choosing a model (Theorem 5) is nℓ less those, in `results/build.py`.
    test = ratio_at_saddle(problem, stein, saddle, information)
    fit = _given_fit(problem, stein, saddle, information + prior(saddle.point).hessian, test)
    if not (problem.dependence and fit.search.converged[0]):
        return fit
    # With dependent rows, the estimate stands, and its variance and the test change.
    score_like, left_over = split_features(problem, stein, saddle, int(test.df[0]))
    dependent = allow_for_dependence(problem, score_like, information, spare=len(left_over))
    test = test._replace(statistic=np.array([dependent_statistic(problem, dependent, left_over)]))
    return replace(fit, test=test).allowing_for(dependent, information)


def _with_default_features(problem: Problem, thorough: bool = False, level: int = 0) -> Fit:
    """The same steps for one data set, with features that are learnt from it."""
    # The pilot, one feature for each parameter, and the root of Σψ = 0, at which δ is zero.
    root = find_root(problem, thorough, level)
    # Theorem 2 at δ = 0, with the rows' variance of ψ moderated by the model's own.
    fit, groups = _default_fit(problem, root), None
    point, converged = root.minimum.point, fit.search.converged[0]
    if problem.dependence and converged:
        terms = root.features.of_each_row(point, len(problem.rows))
        dependent = allow_for_dependence(problem, terms, root.jacobian, root.variance)
        fit, groups = fit.allowing_for(dependent, root.jacobian), dependent.groups
    # No feature is left over, so the test has features of its own.
    stage("testing the fit")
    named = named_features(problem)
    test = Ratio.absent(problem, len(fit.labels) + len(named))
    if converged and misfit.has_ranks(problem, point):
        test = misfit.test_of_fit(problem, root, list(named.values()), groups)
    sound = converged and root.settled and not test.pvalue[0] < _SUSPECT
    if not (sound or root.conclusive):
        return _with_default_features(problem, True, int(not converged))
    rejected = bool(np.isinf(test.log_ratio[0]) and test.pvalue[0] < _DECISIVE)
    candidate = replace(fit.candidate, rejected=rejected, finite=root.finite)
    return replace(fit, candidate=candidate, labels=[*fit.labels, *named], test=test)


def _with_gaps(problem: Problem) -> Fit:
    """Where a row has gaps, ψ is its mean given what is seen. There is then no test."""
    completed, root, imputed, terms = solve_incomplete(problem)
    fit = _default_fit(completed, root)
    candidate = replace(fit.candidate, imputed=imputed)
    fit = replace(fit, candidate=candidate, test=Ratio.absent(problem, len(fit.labels)))
    if terms is None or not fit.search.converged[0]:
        return fit
    dependent = allow_for_dependence(problem, terms, root.jacobian, root.variance)
    return fit.allowing_for(dependent, root.jacobian)


def _of_field(problem: Problem, field: Field, thorough: bool = False, level: int = 0) -> Fit:
    """The operator is the sum of each site's own, given its neighbours."""
    root, steps = clear_of_bounds(problem, *pseudo_likelihood(problem, thorough, level))
    fit = _default_fit(problem, root)
    if converged := fit.search.converged[0]:
        stage("standard errors")
        candidate, labels, test = improve(fit.candidate, field, steps)
        fit = replace(
            fit.moved_to(candidate, root.jacobian), labels=[*fit.labels, *labels], test=test
        )
    sound = converged and root.settled and not fit.test.pvalue[0] < _SUSPECT
    if not (sound or root.conclusive):
        return _of_field(problem, field, True, int(not converged))
    return replace(fit, candidate=replace(fit.candidate, finite=root.finite))


def _default_fit(problem: Problem, root: Root) -> Fit:
    """The fit at a root, for independent rows, and not yet tested."""
    found, prior = root.minimum, prior_penalty(problem.model)(root.minimum.point)
    precision = godambe_information(root.jacobian, root.variance) + prior.hessian
    search = Search.of(found, root.start, precision)
    candidate = Candidate(problem, found.point, root.assumes, search, rugged=root.rugged)
    candidate = replace(candidate, coarse=not root.settled, cut_off=root.cut_off)
    labels = [f"efficient[{k}]" for k in range(problem.model.parameters.free)]
    test, curvature = Ratio.absent(problem, len(labels)), None if root.empirical else root.jacobian
    return Fit(
        candidate, search, root.features, labels, test, found.iterations, root.refit, curvature
    )


def _solve_dual(problem: Problem, stein: GivenConditions, prior: Penalty) -> Minimum[Inner]:
    """The saddle point from the first of the starts that leads to one."""
    parameters, (first, *others) = problem.model.parameters, stein.starts
    saddle = saddle_point(stein.conditions, parameters, first, prior)
    for start in others:
        retry = functools.partial(saddle_point, stein.conditions, parameters, start, prior)
        saddle = first_to_converge(saddle, retry)
    return saddle


def _given_fit(
    problem: Problem,
    stein: GivenConditions,
    saddle: Minimum[Inner],
    precision: Matrices,
    test: Ratio,
) -> Fit:
    # If the dual had no start, the search for a start has the better reason.
    at_edge = (saddle.status == Status.INFEASIBLE) & (stein.search.status == Status.EDGE)
    endings = ((found.status, found.active_bounds) for found in (stein.search, saddle))
    status, bounds = choose(at_edge, *endings)
    search, prior = (
        Search(status, stein.safe_start.theta, bounds, precision),
        prior_penalty(problem.model),
    )
    prior_conflict = 2 * (saddle.details.sums.value - stein.conditions.size)
    conflicting_prior = prior_conflict if problem.structure.outputs.priors else None
    candidate = Candidate(
        problem, saddle.point, ASSUMES, search, stein.given_features, conflicting_prior
    )

    def refit(start: Point, penalty: Penalty) -> Minimum:
        parameters = problem.model.parameters
        return saddle_point(
            stein.conditions, parameters, start, lambda at: penalty(at).plus(prior(at))
        )

    features = EstimatingFunction(stein.conditions)
    return Fit(candidate, search, features, stein.labels, test, saddle.iterations, refit)


def solve_checked(problem: Problem, features: Features) -> Fit:
    """Solve for one data set, and raise unless the answer can be trusted."""
    fit = solve_or_explain(problem, features)
    stage("checking")
    review(fit.candidate)
    return fit


def solve_or_explain(problem: Problem, features: Features) -> Fit:
    """`solve`, but if there are too few features, any fault in the data is the better message."""
    try:
        return solve(problem, features)
    except TooFewFeatures:  # As when an item is constant.
        start = Candidate(problem, default_start(problem), ASSUMES & ~Assumes.SMOOTH_SCORE)
        review(start, warnings=False)
        raise
