"""Discriminative Likelihood Estimation (Liu, Kanamori, Jitkrittum and Chen, 2019).

For features f that the user gives, and their Stein features ψ = T f, the estimate is the saddle
point

    min over θ of max over δ of Σ log(1 + δᵀψ(xᵢ; θ)).

This is the only operator that solves the Lagrangian dual, and that takes many replicates at once.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Flags, Matrix
from steinppl.checks.review import review_each
from steinppl.checks.search import require_rows
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_LOCAL_FEATURES, Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Equations, EstimatingFunction, Leftover, Objective
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit, Search
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.operators.conditions import GivenConditions, TooFewFeatures, given_conditions
from steinppl.operators.pilot import find_pilot
from steinppl.operators.selection import Features, Selection
from steinppl.precision import TINY
from steinppl.progress import stage
from steinppl.solve.conditions import Conditions
from steinppl.solve.covariance import godambe_information, rows_variance, side_by_side
from steinppl.solve.dual import Inner, saddle_point
from steinppl.solve.linalg import choose, rank, whitener
from steinppl.solve.newton import Minimum, first_to_converge
from steinppl.solve.priors import prior_penalty
from steinppl.solve.quadratic import Penalty, no_penalty
from steinppl.solve.starts import default_start
from steinppl.solve.stopping import Status


@dataclass(frozen=True)
class GivenFeatures(Operator):
    features: Features

    def solve(self, problem: Problem) -> Fit:
        selection, priors = Selection.of(self.features, problem), problem.structure.outputs.priors
        require_rows(problem, 1 if priors else problem.model.parameters.free, "parameters")
        stage("searching")
        # The Stein features of every row (Section 3.1), and a start by score matching.
        stein = _conditions(selection)
        # The saddle point (Section 4), certified by the conditions of the dual (Section 5).
        stage("solving")
        minimise = functools.partial(_minimise, problem.model, stein.conditions)
        saddle = _from_each_start(minimise, stein.starts)
        equations = _equations(problem, stein, saddle)
        excess = 2 * (saddle.details.sums.value - stein.conditions.size)
        return Fit(
            problem,
            saddle.point,
            BY_LOCAL_FEATURES,
            _search(stein, saddle),
            equations,
            Objective(minimise, saddle.point, equations.slope, calibrated=True),
            given_features=stein.given_features,
            prior_conflict=excess if priors else None,
        )


def _conditions(selection: Selection) -> GivenConditions:
    """If there are too few features, any fault in the data is the better message."""
    try:
        return given_conditions(selection, find_pilot(selection))
    except TooFewFeatures:  # As when an item is constant.
        problem = selection.problem
        start = Fit(problem, default_start(problem), BY_LOCAL_FEATURES & ~Assumes.SMOOTH_SCORE)
        if error := review_each(start, warnings=False)[0].error:
            raise error from None
        raise


def _minimise(
    model: Description,
    conditions: Conditions,
    start: Point,
    penalty: Penalty,
    wanted: Flags | bool = True,
) -> Minimum[Inner]:
    """nℓ, less the log prior, plus a `penalty`."""
    prior = prior_penalty(model)
    return saddle_point(
        conditions, model.parameters, start, lambda at: penalty(at).plus(prior(at)), wanted
    )


def _from_each_start(
    minimise: Callable[..., Minimum[Inner]], starts: list[Point]
) -> Minimum[Inner]:
    """The saddle point from the first of the starts that leads to one."""
    saddle = minimise(starts[0], no_penalty)
    for start in starts[1:]:
        saddle = first_to_converge(saddle, functools.partial(minimise, start, no_penalty))
    return saddle


def _search(stein: GivenConditions, saddle: Minimum[Inner]) -> Search:
    """If the dual had no start, the search for a start has the better reason."""
    at_edge = (saddle.status == Status.INFEASIBLE) & (stein.search.status == Status.EDGE)
    endings = ((found.status, found.active_bounds) for found in (stein.search, saddle))
    status, bounds = choose(at_edge, *endings)
    return replace(Search.of(saddle, stein.safe_start), status=status, active_bounds=bounds)


def _equations(problem: Problem, stein: GivenConditions, saddle: Minimum[Inner]) -> Equations:
    """Of b features, the estimate uses the p combinations JᵀV⁻¹ψ, and the rest test the fit.

    The slope and the variance of those p are both −H_θδ H_δδ⁻¹ H_δθ, the information of Theorem 2.
    """
    conditions, theta, inner = stein.conditions, saddle.point.theta, saddle.details
    variance = rows_variance(conditions.terms(theta, inner.delta), problem.table)
    information = godambe_information(inner.sums.jacobian, variance)
    df = np.maximum(stein.rank - rank(information), 0)
    split = functools.cache(functools.partial(_split, problem, conditions, saddle, int(df[0])))

    def leftover() -> Leftover:
        # 2nℓ is χ² on as many degrees of freedom as there are features to spare (Theorem 6).
        ratio = conditions.ratios(theta, inner.delta) if problem.per_row else None
        delta, value = conditions.original(inner.delta), inner.sums.value
        test = Ratio(delta, value, 2 * value, df, inner.gap, ratio, labels=stein.labels)
        return Leftover(
            problem, lambda adding: adding @ split()[1].T, np.eye(df[0]), np.ones(df[0]), test
        )

    return Equations(
        information,
        information,
        lambda: split()[0],
        spare=int(df[0]),
        leftover=leftover,
        function=EstimatingFunction(conditions),
    )


def _split(
    problem: Problem, conditions: Conditions, saddle: Minimum[Inner], spare: int
) -> tuple[Matrix, Matrix]:
    """Those p combinations at each row of one data set, and the `spare` ones, whitened."""
    point, sums = saddle.point, saddle.details.sums
    terms = side_by_side(conditions.terms(point.theta, 0 * saddle.details.delta))[0]
    root = whitener(sums.variance)[0]
    root = root[:, root.any(0)]
    white, slopes = root.T @ terms[:, : len(problem.rows)], root.T @ sums.jacobian[0]
    axes = np.linalg.svd(slopes / (np.linalg.norm(slopes, axis=0) + TINY))[0]
    return slopes.T @ white, axes[:, len(axes) - spare :].T @ white
