"""Learn the default features, and solve for the estimate that they give."""

import functools
from dataclasses import dataclass

import numpy as np

from steinppl.data.placement import mean_and_sd
from steinppl.data.problem import Problem
from steinppl.engines.pilot import Pilot, is_convex
from steinppl.numerics.descent import Descent, Point, Status, advance
from steinppl.numerics.dual import Conditions, Sums, decrement, match_moments
from steinppl.numerics.linalg import apply, choose, inverse, whitener
from steinppl.numerics.rows import Rows
from steinppl.runtime import Array
from steinppl.stein import moments, regression
from steinppl.stein.dictionary import Dictionary, Frame, dictionary
from steinppl.stein.matching import Matched

_ROUNDS = 5
_SETTLED = 1e-3
"""A squared move, in one row's standard errors, too small to change the best features."""


@dataclass(frozen=True)
class Learner:
    """Fits combinations of a dictionary to the data, at given parameters."""

    problem: Problem
    pilot: Pilot

    @functools.cached_property
    def dictionary(self) -> Dictionary:
        return dictionary(self.problem.structure, self.problem.table.count[0])

    @functools.cached_property
    def features(self) -> moments.Features:
        return moments.Features(self.problem.model, (self.dictionary,))

    def frame(self, point: Point, sums: Matched) -> Frame:
        table, count = self.problem.table, self.problem.table.count[:, None]
        root = whitener(sums.curvature / count[..., None])
        level = sums.level / count
        variance = np.maximum(sums.energy / count[:, 0] - level[:, 0] ** 2, 1e-4)
        return Frame(
            point.theta,
            point.tangent @ root,
            apply(root.mT, level[:, 1:]),
            np.stack([level[:, 0], np.sqrt(variance)], 1),
            np.maximum(np.sqrt(sums.steepness / count), 1e-3 / self.pilot.size),
            self.problem.placement,
            mean_and_sd(table, table.z),
        )

    def learn(self, point: Point, sums: Matched) -> "Learnt":
        frame = self.frame(point, sums)
        rows = self.pilot.rows.map(moments.factor, self.features, (frame,))
        survey = rows.total(regression.survey, self.features, (frame, point))
        return Learnt(self, frame, rows, survey, regression.efficient(survey, rows.count))

    def refine(self, first: Descent) -> tuple["Learnt", Conditions, Descent]:
        """Go from the pilot's result to the estimate, by a slower and surer way if that fails."""
        lost = first.status != Status.CONVERGED
        if is_convex(self.problem) or not lost.all():
            found = self._alternate(first.point, first.local.extra)
            lost |= found[2].status != Status.CONVERGED
            if is_convex(self.problem) or not lost.any():
                return found
        point = self._climb(choose(lost, self.pilot.ranked[0], first.point), lost)
        return self._alternate(point, self.pilot.sums(point))

    def _alternate(self, point: Point, sums: Matched) -> tuple["Learnt", Conditions, Descent]:
        """Learn and solve in turn, until the estimate is near where the features were learnt."""
        parameters, count = self.problem.model.parameters, self.problem.table.count
        moving, iterations = np.ones(len(count), bool), 0
        settled = _SETTLED * count * max(1, parameters.free / 4)
        for remaining in reversed(range(_ROUNDS)):
            learnt = self.learn(point, sums)
            conditions, before = learnt.conditions(), learnt.sums()
            result = match_moments(conditions, parameters, point, before, 1e-16)
            iterations, distance = iterations + moving * result.iterations, decrement(before)
            moving &= (distance > settled) & np.isin(result.status, [Status.CONVERGED, Status.EDGE])
            if not (remaining and moving.any()):
                break
            point = choose(moving, result.point, point)
            sums = self.pilot.sums(point)
        wandering = (result.status == Status.CONVERGED) & (distance > settled + parameters.free)
        result.status[wandering] = Status.STALLED
        return learnt, conditions, result._replace(iterations=iterations)

    def _climb(self, point: Point, moving: Array) -> Point:
        """Short steps up the likelihood, whose gradient the efficient features estimate."""
        parameters = self.problem.model.parameters
        for _ in range(40):
            sums = self.pilot.sums(point)
            learnt = self.learn(point, sums)
            here, root = (
                learnt.sums(),
                whitener(sums.curvature / self.pilot.rows.count[:, None, None]),
            )
            moving = moving & (decrement(here) > 0.1)
            if not moving.any():
                break
            step = -apply(root @ inverse(here.spread), here.gradient)
            longest = np.abs(step * (parameters.kinds != "real")).max(1, keepdims=True)
            step = np.where(moving[:, None], 0.7 * step / np.maximum(1.5 * longest, 1), 0.0)
            point = advance(parameters, point.theta, step)
        return point


@dataclass(frozen=True)
class Learnt:
    """The dictionary at the data, and the coefficients of the efficient features."""

    learner: Learner
    frame: Frame
    rows: Rows
    survey: regression.Survey
    efficient: Array

    def conditions(self) -> Conditions:
        model = self.learner.problem.model
        rows = self.rows.map(moments.combine, model, self.efficient)
        return Conditions(rows, model, model.parameters.free, model.structure.affine)

    def sums(self) -> Sums:
        """The efficient features' sums where they were learnt, which the survey already has."""
        basis, size = self.efficient.mT, self.learner.dictionary.size
        total = apply(basis, self.survey.total[:, :size])
        spread = basis @ self.survey.gram[:, :size, :size] @ basis.mT
        return Sums(None, total, spread, None, basis @ self.survey.slope, None, None, None)

    def diagnostic(self) -> Array:
        tame = np.array(self.learner.dictionary.tame)
        return regression.diagnostic(self.survey, self.efficient, tame, self.rows.count)
