"""From a choice of features and a pilot estimate to moment conditions, and starts for the dual."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from steinppl.arrays import Counts
from steinppl.checks.search import require_rows
from steinppl.errors import ModelError
from steinppl.estimate.record import LabelledFeatures
from steinppl.language.points import Point
from steinppl.operators.learning import Learnt, learn_and_solve
from steinppl.operators.pilot import Pilot
from steinppl.operators.selection import Selection
from steinppl.solve.conditions import Conditions
from steinppl.solve.linalg import apply, choose, inverse, rank
from steinppl.solve.moment_matching import Moments, match_moments
from steinppl.solve.newton import Minimum
from steinppl.solve.starts import default_start
from steinppl.stein import moments
from steinppl.stein.vector_fields import Combination, Gradient

_FAR_OFF = 0.02
"""A squared mean of ψ, in its own standard deviations, at which a start is far from the answer."""
_NEAR_ENOUGH = 1e-3
"""The tolerance for a start. From 0.03 standard errors away, the dual takes two or three steps."""


class TooFewFeatures(ModelError):
    """The features cannot determine the parameters."""


@dataclass(frozen=True)
class GivenConditions:
    """The conditions E[ψ] = 0 that the dual is solved on, and what was found in making them."""

    conditions: Conditions
    labels: list[str]
    rank: Counts
    """How many of the features are independent, at these data."""
    starts: list[Point]
    safe_start: Point
    """A point that has not run away, whatever became of the searches."""
    search: Minimum[Moments]
    """The search for the first start, by the method of moments."""
    given_features: list[LabelledFeatures]


def given_conditions(selection: Selection, pilot: Pilot) -> GivenConditions:
    if not selection.uses(Combination):
        return _given(selection, pilot.start, None)
    learnt, _, search = learn_and_solve(pilot, pilot.start)
    return _given(selection, search.point, learnt)


def _given(selection: Selection, start: Point, learnt: Learnt | None) -> GivenConditions:
    problem, features = selection.problem, selection.features
    parameters = problem.model.parameters
    states = selection.states(start, learnt.state if learnt else None)
    blocks = moments.prepare(features, states, selection.rows)
    conditions, sums = Conditions.of(blocks, problem.model, features.size).whitened(start)
    if conditions.affine and conditions.basis is not None:
        # Nearly dependent features keep more digits if they are recombined before being expanded.
        factored = selection.rows.map(moments.factor, features, states)
        blocks = factored.map(moments.combine, problem.model, conditions.basis)
        conditions = dataclasses.replace(conditions, rows=blocks)
        sums = conditions.sums(start)
    point, here = start, Moments(sums.gradient, sums.variance, sums.jacobian)
    if conditions.affine and (sums.decrement > _FAR_OFF * blocks.count).any():
        # Affine features start anywhere, and their variance there is no guide to weighting them.
        # It is after one solution, as in two-step GMM.
        point = match_moments(conditions, parameters, point, here, _NEAR_ENOUGH**2).point
        here = Moments.of(conditions, point)
    independent = rank(here.variance)
    if np.isfinite(here.variance).all():
        _require_features(selection, int(independent.max()))
    search = match_moments(conditions, parameters, point, here, _NEAR_ENOUGH)
    # The first Newton step from δ = 0 is V⁻¹ Σψ, which is known without another pass over the rows.
    delta = apply(inverse(search.details.variance), search.details.total)
    delta = np.where(search.converged[:, None], delta, 0.0)
    conditions = dataclasses.replace(conditions, first_delta=delta)
    starts = [
        choose(search.converged, *pair) for pair in ((search.point, point), (point, search.point))
    ]
    starts += [default_start(problem, True)] if np.isfinite(problem.traced.init).any() else []
    labels, given_features = selection.flat_labels, selection.labelled_features(states)
    return GivenConditions(conditions, labels, independent, starts, start, search, given_features)


def _require_features(selection: Selection, independent: int) -> None:
    problem, free = selection.problem, selection.problem.model.parameters.free
    if selection.features.size >= problem.table.count.max():
        require_rows(problem, independent, "independent features")
    excused = problem.structure.outputs.priors or selection.uses(Gradient, Combination)
    if independent < free and not excused:
        raise TooFewFeatures(
            f"There are fewer independent features ({independent}, at these data) than parameters "
            f"({free}). Add features, or leave them out to get the default ones."
        )
