"""Learn the default features from the data, and solve for the estimate that they give.

The features are ψ = Cᵀ T h, for the dictionary's vector fields h. The coefficients C come from the
regression in `stein.regression`, and are found again if the root of Σψ = 0 is far from where they
were.
"""

import functools
from dataclasses import dataclass

import numpy as np

from steinppl.arrays import Matrices
from steinppl.data.blocks import Rows
from steinppl.data.placement import mean_and_sd
from steinppl.data.problem import Problem
from steinppl.language.points import Point
from steinppl.operators.pilot import Pilot
from steinppl.solve.conditions import Conditions
from steinppl.solve.linalg import apply, choose, inverse, mahalanobis, symmetric, whitener
from steinppl.solve.moment_matching import Moments, match_moments
from steinppl.solve.newton import Minimum
from steinppl.solve.stopping import Status, Stopping
from steinppl.stein import moments
from steinppl.stein.building_blocks import Standardisation
from steinppl.stein.dictionary import TOGETHER, Dictionary, dictionary
from steinppl.stein.matching import Matched, drift_products
from steinppl.stein.regression import GramSums, efficient_coefficients, gram_sums
from steinppl.stein.testing import test_coefficients
from steinppl.stein.vector_fields import Combination

_ROUNDS = 5
"""The most times that the features are learnt. Twice is usual."""
_SETTLED = 1e-3
"""A squared move, in one row's standard errors, too small to change the best features."""
_LEAST_VARIANCE, _LEAST_DRIFT = 1e-4, 1e-3
"""Floors that keep the standardisation finite for a density that is flat at the pilot estimate."""


@dataclass(frozen=True)
class Learnt:
    """The dictionary's Stein features at the rows, and the sums that its combinations come from."""

    problem: Problem
    dictionary: Dictionary
    scales: Standardisation
    rows: Rows
    sums: GramSums

    @functools.cached_property
    def efficient(self) -> Matrices:
        return efficient_coefficients(self.sums, self.rows.count)

    @functools.cached_property
    def tests(self) -> Matrices:
        light_tailed = self.dictionary.light_tailed(self.problem.structure)
        return test_coefficients(self.sums, self.efficient, light_tailed, self.rows.count)

    @property
    def state(self) -> tuple[Standardisation, Matrices]:
        """The state of the `Combination` that is the efficient features and then the tests."""
        return self.scales, np.concatenate([self.efficient, self.tests], -1)

    def conditions(self, mixing: Matrices | None = None, at: Problem | None = None) -> Conditions:
        """The efficient features, or a matrix times them, at these rows or `at` others."""
        model = self.problem.model
        basis = self.efficient if mixing is None else self.efficient @ mixing.mT
        if at is None or at is self.problem:
            blocks = self.rows.map(moments.combine, model, basis)
        else:  # Only the combinations are kept, and never the whole dictionary.
            features = moments.SteinFeatures(
                model, (Combination(self.dictionary, basis.shape[-1]),)
            )
            rows = Rows.of(at.table, features.width)
            blocks = moments.prepare(features, ((self.scales, basis),), rows)
        return Conditions.of(blocks, model, model.parameters.free)

    def as_score(self, point: Point) -> Matrices:
        """The matrix that takes the efficient features to minus the score, along a step."""
        directions = point.inverse_tangent @ self.scales.directions
        return inverse(directions @ directions.mT) @ directions

    def moments(self) -> Moments:
        """The efficient features' moments where they were learnt, which need no new pass."""
        basis, size = self.efficient.mT, self.dictionary.size
        variance = basis @ self.sums.gram[:, :size, :size] @ basis.mT
        return Moments(
            apply(basis, self.sums.total[:, :size]), variance, basis @ self.sums.jacobian
        )


def standardise(pilot: Pilot, point: Point, matched: Matched | None = None) -> Standardisation:
    """The dictionary's scales at `point`, where the score-matching sums are `matched`."""
    matched = matched or pilot.sums(point)
    problem, count = pilot.problem, pilot.problem.table.count[:, None]
    root, means = whitener(matched.hessian / count[..., None]), matched.values / count
    # Turned to the axes of a second matrix, the directions do not depend on the parameters' order.
    root = root @ np.linalg.eigh(np.nan_to_num(root.mT @ matched.variance @ root))[1]
    variance = np.maximum(
        matched.squared_log_density / count[:, 0] - means[:, 0] ** 2, _LEAST_VARIANCE
    )
    centre, scale = mean_and_sd(problem.table, problem.table.z)
    return Standardisation(
        point.theta,
        point.tangent @ root,
        apply(root.mT, means[:, 1:]),
        np.stack([means[:, 0], np.sqrt(variance)], 1),
        np.maximum(np.sqrt(matched.squared_drift / count), _LEAST_DRIFT / pilot.size),
        _spread(pilot, point),
        problem.placement,
        (centre, np.where(problem.structure.covariate_levels, np.inf, scale)),  # Codes count as 0.
    )


def _spread(pilot: Pilot, point: Point) -> Matrices:
    problem, count = pilot.problem, pilot.problem.table.count
    if TOGETHER not in dictionary(problem.structure, count[0]).entries:
        return np.zeros((len(count), 0, 0))
    products = pilot.rows.total(drift_products, pilot.matching, (point.theta, pilot.size))
    return inverse(symmetric(np.nan_to_num(products)) / count[:, None, None])


def learn(pilot: Pilot, point: Point, matched: Matched | None = None) -> Learnt:
    """Evaluate the dictionary at `point`."""
    problem, scales = pilot.problem, standardise(pilot, point, matched)
    fields = dictionary(problem.structure, problem.table.count[0])
    features = moments.SteinFeatures(problem.model, (fields,))
    rows = pilot.rows.map(moments.factor, features, (scales,))
    return Learnt(problem, fields, scales, rows, rows.total(gram_sums, features, (scales, point)))


def learn_and_solve(
    pilot: Pilot, point: Point, matched: Matched | None = None
) -> tuple[Learnt, Conditions, Minimum[Moments]]:
    """Learn and solve Σψ = 0 in turn, until the estimate is near where the features were learnt."""
    parameters, count = pilot.problem.model.parameters, pilot.problem.table.count
    moving, iterations = np.ones(len(count), bool), np.zeros(len(count), int)
    settled = _SETTLED * count * max(1, parameters.free / 4)
    for remaining in reversed(range(_ROUNDS)):
        learnt = learn(pilot, point, matched)
        conditions, before = learnt.conditions(), learnt.moments()
        found = match_moments(conditions, parameters, point, before, Stopping.tolerance)
        iterations, distance = iterations + moving * found.iterations, mahalanobis(*before[:2])
        moving &= (distance > settled) & np.isin(found.status, [Status.CONVERGED, Status.EDGE])
        if not (remaining and moving.any()):
            break
        point = choose(moving, found.point, point)
        matched = None
    # The rounds are a search of their own, which has converged only if its last move was short.
    wandering = found.converged & (distance > settled + parameters.free)
    status = np.where(wandering, Status.STALLED, found.status)
    return learnt, conditions, Minimum(*found[:3], status, iterations, found.active_bounds)
