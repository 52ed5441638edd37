"""Discriminative Likelihood Estimation (Liu, Kanamori, Jitkrittum and Chen, 2019), in order."""

import functools
from dataclasses import dataclass

from steinppl.arrays import Counts, Matrices
from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.review import review
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.dle.conditions import SteinFeatures, TooFewFeatures, stein_features
from steinppl.dle.pilot import find_pilot
from steinppl.dle.ratio import Ratio, test_of_fit
from steinppl.dle.selection import Features, Selection
from steinppl.solve.covariance import godambe_information
from steinppl.solve.dual import Inner, saddle_point
from steinppl.solve.linalg import choose
from steinppl.solve.newton import Minimum, first_to_converge
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty
from steinppl.solve.starts import default_start
from steinppl.solve.stopping import Status

ASSUMES = ~Assumes.SECOND_DERIVATIVE
"""DLE rests on every assumption but that one: its default features allow the density a kink."""


def solve(problem: Problem, features: Features) -> "Fit":
    """The estimator, for each replicate. Nothing is checked yet: `solve_checked` does that."""
    selection, prior = Selection.of(features, problem), prior_penalty(problem.model)
    needed = 1 if problem.structure.outputs.priors else problem.model.parameters.free
    require_rows(problem, needed, "parameters")
    # A first estimate, to start from and to learn the default features at.
    pilot = find_pilot(selection)
    # The Stein features ψ = T f of every row (Section 3.1), which have mean zero under the model.
    stein = stein_features(selection, pilot)
    # min over θ of max over δ of Σ log(1 + δᵀψ) − log prior (Section 4), by the dual (Section 5).
    saddle = _solve_dual(problem, stein, prior)
    # The inverse covariance −H_θδ H_δδ⁻¹ H_δθ (Theorem 2), to which the prior adds its curvature.
    terms = stein.conditions.terms(saddle.point.theta, saddle.details.delta)
    information = godambe_information(saddle.details.sums.jacobian, terms, problem.table.team)
    # 2nℓ against χ² on as many degrees of freedom as there are features to spare (Section 4.3).
    test = test_of_fit(problem, stein, saddle, information)
    return Fit(problem, stein, saddle, information + prior(saddle.point).hessian, test)


def _solve_dual(problem: Problem, stein: SteinFeatures, prior: Penalty) -> Minimum[Inner]:
    """The saddle point from the first of the starts that leads to one."""
    parameters, (first, *others) = problem.model.parameters, stein.starts
    saddle = saddle_point(stein.conditions, parameters, first, prior, stein.usable)
    for start in others:
        retry = functools.partial(saddle_point, stein.conditions, parameters, start, prior)
        saddle = first_to_converge(saddle, retry)
    return saddle


@dataclass(frozen=True)
class Fit:
    """What `solve` found, for each replicate."""

    problem: Problem
    stein: SteinFeatures
    saddle: Minimum[Inner]
    precision: Matrices
    test: Ratio

    @property
    def search(self) -> Search:
        """How it ended. If the dual had no start, the search for a start has the better reason."""
        saddle, earlier = self.saddle, self.stein.search
        at_edge = (saddle.status == Status.INFEASIBLE) & (earlier.status == Status.EDGE)
        ending = earlier.status, earlier.active_bounds
        status, bounds = choose(
            at_edge | ~self.stein.usable, ending, (saddle.status, saddle.active_bounds)
        )
        return Search(status, self.stein.moderate.theta, bounds, self.precision)

    @property
    def iterations(self) -> Counts:
        return self.saddle.iterations + self.stein.search.iterations * self.stein.learnt_only

    def candidate(self, assumes: Assumes = ASSUMES) -> Candidate:
        strain = 2 * (self.saddle.details.sums.value - self.stein.conditions.size)
        return Candidate(
            self.problem,
            self.saddle.point,
            assumes,
            self.search,
            self.stein.suspects,
            strain if self.problem.structure.outputs.priors else None,
            self.test.log_ratio,
        )


def solve_checked(problem: Problem, features: Features, assumes: Assumes = ASSUMES) -> Fit:
    """Solve for one data set, and raise unless the answer can be trusted."""
    try:
        fit = solve(problem, features)
    except TooFewFeatures:  # The data may be the reason, as when an item is constant.
        start = Candidate(problem, default_start(problem), assumes & ~Assumes.SMOOTH_SCORE)
        review(start, doubts=False)
        raise
    review(fit.candidate(assumes))
    return fit
