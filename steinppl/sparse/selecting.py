"""Expand the loss, follow the path, move to its best refit, and repeat until that stays put.

The last path is therefore on the expansion at the chosen model's own estimate. There it judges an
entry that is in the model by Wald's test, and one that is not by the score test.
"""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import Mask, Matrix, Vector
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.errors import FitError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit
from steinppl.language.points import advance
from steinppl.progress import stage, tick
from steinppl.solve.priors import own_scale_penalty
from steinppl.sparse.entries import Entries
from steinppl.sparse.expansion import Expansion
from steinppl.sparse.lasso import Lasso
from steinppl.sparse.start import without_any
from steinppl.sparse.unknown import lost_in_covariates, lost_in_gaps, warnings
from steinppl.steps.fitting import choose_sweeps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus

_ROUNDS = 30
"""The most expansions. Four or five are usual."""
_SETTLED = 0.1
"""A squared step, in standard errors for each free entry, that changes no z-score to speak of."""
_LENGTHS = 0.5 ** np.arange(12)
"""The shares of a step that are tried, until one lowers the criterion."""
_FEW_ROWS, _GENEROUS = 4, 2.0
"""With fewer rows than this for each candidate in a sweep, many effects can mask one another. A
second search then starts from all that pass this threshold."""
_ROWS_PER_ENTRY = 3
"""The path stops before there are fewer values than this for each entry and sweep that sees it."""
_FLAT = 30.0
"""A density that is so many times as wide as the data's own spread may not decay at all."""
_IMPUTATIONS, _DRAWS = 2, 4
"""How often the choice is made again with the gaps drawn anew, and the draws of each row."""


class Choice(NamedTuple):
    chosen: Mask
    """Which of the optional entries are not zero."""
    theta: Vector
    penalty: float
    penalties: Vector
    """The path's thresholds over √n, which is the scale of a lasso on standardised columns."""
    path: Matrix
    criterion: Vector
    warnings: list[str]


class _Found(NamedTuple):
    lasso: Lasso
    """The last one whose best point was an improvement, or was where it started."""
    steps: LongSteps
    theta: Vector


def choose_entries(problem: Problem, entries: Entries, penalty: float | None) -> Choice:
    """The entries at a given `penalty`, or else where the extended BIC is least."""
    found = _select(problem, entries, None)
    hidden = lost_in_gaps(problem, entries, found.theta)
    if complete := problem.design.completer(problem):
        for _ in range(_IMPUTATIONS):
            stage("filling gaps")
            found = _select(complete(found.theta, _DRAWS), entries, found.theta)
    lasso, root = found.lasso, np.sqrt(problem.table.count[0])
    thresholds, points, criterion = lasso.path
    b = points[criterion.argmin()]
    if penalty is not None:
        b = lasso.solve(penalty * root, points[np.abs(thresholds - penalty * root).argmin()])
    refit = lasso.refit(b)
    chosen = np.isin(range(len(b)), refit.free)
    theta = found.theta if penalty is None else lasso.expansion.towards(refit.b)
    aliased = lost_in_covariates(problem, entries, theta, chosen, lasso.left_by(refit) == 0)
    return Choice(
        chosen,
        theta,
        thresholds[criterion.argmin()] / root if penalty is None else penalty,
        thresholds / root,
        np.array([lasso.expansion.towards(point) for point in points]),
        criterion,
        warnings(problem, entries, hidden & ~chosen, aliased) + _unsettled(lasso.expansion),
    )


def _unsettled(expansion: Expansion) -> list[str]:
    """The path means nothing if the other parameters are a standard error each from their best."""
    return [
        "The search for the entries that are not zero did not converge, so the zeros cannot be "
        "trusted. Give `init` values to the other parameters, or put the data in standard units."
    ] * int(expansion.unsettled > max(np.sum(~expansion.entries.optional), 1))


def _select(problem: Problem, entries: Entries, start: Vector | None) -> _Found:
    """Any gaps are taken at their placeholders."""
    stage("searching")
    theta = without_any(problem, entries) if start is None else start
    layout = Layout.of(problem)
    sweeps = choose_sweeps(layout)
    steps = LongSteps(sweeps, 0 if problem.is_network else 1)
    stage("selecting")
    if start is None and _is_flat(steps, theta):  # Score matching needs no proper density.
        matching = LongSteps(layout.each_coordinate(), 0, exploring=True)
        theta = _settle(matching, entries, theta, generous=True).theta
    found = _settle(steps, entries, theta)
    if start is None and problem.table.count[0] < _FEW_ROWS * max(s.touched for s in sweeps):
        other = _settle(found.steps, entries, found.theta, generous=True)
        lasso = min(found.lasso, other.lasso, key=lambda each: each.expansion.dispersion)
        return min(found, other, key=lambda each: _criterion(other.steps, lasso, each.theta))
    return found


def _criterion(steps: LongSteps, lasso: Lasso, theta: Vector) -> float:
    """The extended BIC from the loss itself, which its expansion only approximates."""
    problem, expansion, loss = steps.data.problem, lasso.expansion, steps.loss(theta)
    if problem.structure.outputs.priors:
        loss += float(own_scale_penalty(problem.model, theta)[0])
    return 2 * loss / expansion.dispersion + lasso.charge(expansion.entries.values(theta))


def _settle(steps: LongSteps, entries: Entries, theta: Vector, generous: bool = False) -> _Found:
    problem, found = steps.data.problem, None
    rows, sees = problem.table.count[0], min(len(steps.data.kinds), 2)
    most = int(rows * len(steps.data.kinds) / sees / _ROWS_PER_ENTRY)
    for count in range(_ROUNDS):
        tick()
        if not (steps.exhaustive or steps.exploring):
            steps = LongSteps([focus(sweep, theta, 1) for sweep in steps.sweeps], steps.level)
        expansion = Expansion.at(steps, entries, theta)
        if not np.isfinite(expansion.loss):
            _refuse(problem, theta)
        lasso, forced = Lasso(expansion, rows, most), generous and not count
        thresholds, points, criterion = lasso.path
        best = np.abs(thresholds - _GENEROUS).argmin() if forced else criterion.argmin()
        target = lasso.refit(points[best]).b
        change = target - expansion.here
        length = change @ expansion.times(change)
        same = np.array_equal(target != 0, expansion.here != 0)
        free = np.count_nonzero(target) + np.sum(~entries.optional)
        if same and length + expansion.unsettled <= _SETTLED * free:
            return _Found(lasso, steps, expansion.towards(target))
        here = 2 * expansion.loss / expansion.dispersion + lasso.charge(entries.values(theta))
        trials = (expansion.towards(target, share) for share in _LENGTHS)
        limit = np.inf if forced else here
        better = next((t for t in trials if _criterion(steps, lasso, t) < limit), None)
        if better is None:
            break
        found, theta = _Found(lasso, steps, better), better
    return found or _Found(lasso, steps, theta)


def _is_flat(steps: LongSteps, theta: Vector) -> bool:
    """Whether the density fails to decay, as when all the entries that make it do are optional."""
    if steps.gaussian and not np.isfinite(steps.loss(theta)):
        return True
    smooth = [sweep for sweep in steps.sweeps if sweep.smooth.size]
    return any((np.median(focus(s, theta, 1).scale / s.scale, 0) > _FLAT).any() for s in smooth)


def _refuse(problem: Problem, theta: Vector) -> None:
    """Any fault in the data or the model is the better message."""
    review(Fit(problem, advance(problem.model.parameters, theta[None]), Assumes.NOTHING), False)
    raise FitError(
        "The objective is not finite when the sparse entries are zero. The model must be a proper "
        "density then: declare any entries that it cannot do without as a parameter of their own."
    )
