"""Whether the data have a finite estimate at all.

If some direction d has a·d ≤ 0 for every contrast a, and a·d < 0 for some, then moving along it
makes no row less likely and some rows more so, without end. Separation, an empty cell and a
constant item are all of this kind. By Stiemke's lemma there is no such direction exactly when some
positive weights make the contrasts sum to zero. Newton's method on Σ w exp(a·s) finds one or the
other.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.checks.base import USE_DEFAULT, each_replicate
from steinppl.checks.contrasts import Chunk, Contrasts
from steinppl.data.problem import Problem
from steinppl.errors import FitError, FitWarning
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import SAMPLE_ROWS, Fit
from steinppl.language.points import advance
from steinppl.solve.linalg import null_entries, null_projection, solve
from steinppl.solve.priors import without_prior
from steinppl.solve.starts import candidates

_ITERATIONS = 60
"""Each iteration lowers the log odds of a separated move by about one, so this is ample."""
_SEPARATED = -5.0
"""A fall in log odds after which a move is tried as one of the separated ones."""
_LEAST_WEIGHT = 1e-3
"""The fitted odds are good first weights, but any positive ones will do, and tiny ones do harm."""
_ROWS_PER_PARAMETER = 10
"""A sample with fewer rows than this per parameter is too often separated to be worth trying."""
_UNCHANGED = 1e-7
"""A change in log odds below this share of the largest one counts as none."""


class Recession(NamedTuple):
    """A direction along which the fit improves without end, and how many moves it rules out."""

    direction: Vector
    moves: int


def may_run_away(fit: Fit) -> bool:
    """Inside a continuous support it takes constant data, on which no search converges."""
    boundary = fit.structure.discrete.any() or fit.problem.table.touches_boundary
    finite = fit.proved is not None and fit.proved.finite.all()
    return (bool(boundary) and not finite) or fit.failed or not fit.searched


@each_replicate
def runaway(fit: Fit) -> Exception | None:
    """Refuse parameters that have neither a finite estimate nor a prior."""
    if not may_run_away(fit):  # Another replicate of its batch may.
        return None
    free, far = _free_to_run(fit), Assumes.NEIGHBOURS not in fit.assumes
    everything = np.ones_like(free) if Assumes.SANDWICH in fit.assumes else free
    # Far out, a model's derivatives can underflow, so a failed search is also judged at its start.
    for point in (fit.point, fit.generic)[: 1 + fit.failed]:
        contrasts = Contrasts(fit, point, far=far)
        if not everything.any() or _sample_settles(contrasts, everything):
            continue
        if (found := _recession(contrasts, free)) and _persists(contrasts, found.direction):
            return _refusal(contrasts, _fewest_entries(contrasts, found))
        if (everything != free).any() and (found := _recession(contrasts, everything)):
            names = fit.problem.labels.of_step(_fewest_entries(contrasts, found).direction != 0)
            return FitWarning(
                f"The data alone give no finite estimate of {names}. This engine cannot weigh a "
                f"prior against such data, so its answer may be far off. {USE_DEFAULT}"
            )
    return None


def _free_to_run(fit: Fit) -> Mask:
    """The entries that no prior holds. For a sampler, a bounded support holds one too."""
    kinds, flat = (
        fit.model.parameters.kinds,
        without_prior(fit.model, fit.generic),
    )
    if Assumes.INTERIOR_OPTIMUM in fit.assumes:
        return flat
    return flat & ~np.isin(kinds, ["interval", "angle", "direction", "curved"])


def _sample_settles(contrasts: Contrasts, free: Mask) -> bool:
    """Whether a sample of many rows fixes every parameter, so that the rest need not be read."""
    fit, sampled = contrasts.fit, dataclasses.replace(contrasts, sampled=True)
    rest = np.count_nonzero(fit.problem.table.weights) - len(fit.sample.rows)
    if _ROWS_PER_PARAMETER * len(free) > SAMPLE_ROWS or not contrasts.table.anywhere(rest):
        return False
    return not _null(sampled.gram(), free).any() and _recession(sampled, free) is None


def _null(gram: Matrix, free: Mask) -> Mask:
    found = np.zeros_like(free)
    found[free] = null_entries(gram[np.ix_(free, free)][None])[0] if free.any() else ()
    return found


def _recession(contrasts: Contrasts, free: Mask) -> Recession | None:
    """A direction of recession among the `free` entries, or None if there is none."""
    fit, table, kept = contrasts.fit, contrasts.table, np.outer(free, free)
    # For a sampler only +∞ is too far along a half-line, so a made-up move bars the way down.
    barred = free & (fit.model.parameters.kinds == "half-line")
    barred &= Assumes.INTERIOR_OPTIMUM not in fit.assumes

    def weights(chunk: Chunk, s: Vector) -> Matrix:
        first = np.maximum(special.expit(chunk.log_odds), _LEAST_WEIGHT)
        return first * np.exp(chunk.change(s))

    def total(s: Vector) -> float:
        moves = table.total(np.sum([weights(chunk, s).sum() for chunk in contrasts]))
        return moves + np.exp(-s[barred]).sum()

    def extremes(d: Vector) -> tuple[float, float]:
        changes = [np.r_[0.0, -d[barred]], *(chunk.change(d) for chunk in contrasts)]
        ends = table.gather(np.array([min(map(np.min, changes)), max(map(np.max, changes))]))
        return ends.min(), ends.max()

    s = np.zeros(len(free))
    for iteration in range(_ITERATIONS):
        own = barred * np.exp(-s * barred)
        gradient = contrasts.total(functools.partial(weights, s=s)) - own
        hessian = contrasts.gram(functools.partial(weights, s=s)) + np.diag(own)
        step = np.zeros(len(s))
        step[free] = -solve(hessian[np.ix_(free, free)][None], gradient[None, free])[0]
        # The weights w(1 + a·step) make the contrasts sum to zero. Are they safely positive?
        if not extremes(step)[0] < -0.5:
            return None
        here = total(s)
        s = s + step * next((t for t in 0.5 ** np.arange(40) if total(s + t * step) < here), 0.0)
        level = min(_SEPARATED, -iteration / 2)
        if extremes(s)[0] > level:
            continue
        rest = contrasts.gram(functools.partial(_above, s=s, level=level))
        rest += np.diag(barred & (-s > level))
        direction = null_projection(rest * kept, s)
        low, high = extremes(direction)
        if low < -1 and high < -_UNCHANGED * low:
            direction = direction / -low
            moves = sum(int(_ruled_out(chunk, direction).sum()) for chunk in contrasts)
            return Recession(direction, int(table.total(np.array(moves))))
    return None


def _above(chunk: Chunk, s: Vector, level: float) -> Bool[np.ndarray, "rows moves"]:
    return chunk.change(s) > level


def _ruled_out(chunk: Chunk, direction: Vector) -> Bool[np.ndarray, "rows moves"]:
    return chunk.change(direction) < -_UNCHANGED


def _persists(contrasts: Contrasts, direction: Vector) -> bool:
    """Whether the odds go on falling along the direction, which a curved model leaves open.

    At a point where a search has come to rest, a direction that improves the fit is proof enough.
    """
    fit = contrasts.fit
    if fit.structure.exponential or (fit.searched and not fit.failed):
        return True
    rising, before = 0, contrasts
    for length in (2.0, 8.0):
        point = advance(fit.model.parameters, before.point.theta, length * direction[None])
        after = dataclasses.replace(contrasts, point=point)
        rising += sum(
            np.sum(new.log_odds > old.log_odds + 1e-6)
            for new, old in zip(after, before, strict=True)
        )
        before = after
    return not contrasts.table.anywhere(rising)


def _fewest_entries(contrasts: Contrasts, found: Recession) -> Recession:
    """Hold still each entry, least important first, that the same moves are ruled out without."""
    effect = np.abs(found.direction) * np.sqrt(np.diag(contrasts.gram()))
    free = effect > _UNCHANGED * effect.max()
    for entry in np.argsort(effect)[-free.sum() : -1]:
        fewer = _recession(contrasts, free & (np.arange(len(free)) != entry))
        if fewer and fewer.moves >= found.moves:
            found, free[entry] = fewer, False
    return found._replace(direction=np.where(free, found.direction, 0.0))


def _refusal(contrasts: Contrasts, found: Recession) -> FitError:
    fit, moving = contrasts.fit, found.direction != 0
    table, labels = fit.problem.table, fit.problem.labels
    rows, moved = np.zeros(table.x.shape[1], bool), np.zeros(table.x.shape[2], bool)
    for chunk in contrasts:
        ruled_out = _ruled_out(chunk, found.direction)
        rows[chunk.rows] |= ruled_out.any(1)
        moved[chunk.coordinates[ruled_out.any(0) & (chunk.coordinates >= 0)]] = True
    cause = _cause(fit.problem, np.flatnonzero(moved), rows)
    far = dataclasses.replace(contrasts, far=True)
    if not (contrasts.far or _recession(far, moving)):
        return FitError(
            f"This engine has no finite estimate of {labels.of_step(moving)}. It compares each row "
            f"only with the values next to it, and among those {cause}. {USE_DEFAULT}"
        )
    unbounded = np.isin(fit.model.parameters.kinds, ["real", "ordered", "convex"])
    unbounded |= (fit.model.parameters.kinds == "half-line") & (found.direction > 0)
    where = "to infinity" if unbounded[moving].all() else "to the edge of its support"
    return FitError(
        f"The data give no finite estimate of {labels.of_step(moving)}, which runs {where}: "
        f"{cause}. Remove or merge what it stands for, or give it a prior."
    )


def _cause(problem: Problem, moved: Indices, rows: Mask) -> str:
    """What the data show of the observed coordinates whose other values are ruled out."""
    if not (moved.size and rows.any()):
        return "the outcomes are separated"
    names, values = [problem.labels.observed[k] for k in moved], problem.table.exact[0][:, moved]
    shown = " and ".join(map(repr, names[:3])) + " and others" * (len(names) > 3)
    if len(names) > 1:
        return f"a combination of {shown} never occurs, and that empty cell separates the outcomes"
    written = functools.partial(problem.labels.level, moved[0])
    if not np.ptp(values):
        return f"{shown} is constant, at {written(values.flat[0])}"
    first = problem.rows[rows.argmax()]
    where = f"rows like row {first}" if rows.sum() > 1 else problem.describe_rows(rows)
    if not np.ptp(values[rows]):
        value = written(values[rows].flat[0])
        return f"the outcomes are separated, with {shown} always {value} in {where}"
    if (absent := np.setdiff1d(range(problem.structure.levels[moved[0]]), values[rows])).size:
        return f"{shown} is never {' or '.join(map(written, absent[:3]))} in {where}"
    return f"the outcomes are separated, so that {shown} is predicted exactly in {where}"


@each_replicate
def inert(fit: Fit) -> Exception | None:
    """Refuse parameters, without a prior, that have no effect on any contrast."""
    free, far = _free_to_run(fit), Assumes.NEIGHBOURS not in fit.assumes
    # A curved model can be flat at one point by accident, so a parameter must be so at many.
    others = [] if fit.structure.exponential else [fit.point, *candidates(fit.problem)]
    flat, absent = free, free
    for point in (fit.generic, *others):
        gram = Contrasts(fit, point, far=far).gram()
        flat, absent = flat & _null(gram, free), absent & (np.diag(gram) == 0)
        if not flat.any():
            return None
    names = fit.problem.labels.of_step
    if absent.any():
        return FitError(
            f"The data cannot determine {names(absent)}, on which no row's normalised density "
            "depends, as for a term of the normaliser or a level with no rows. Remove it, or give "
            "it a prior."
        )
    return FitError(
        f"The data cannot determine {names(flat)}: a combination of them leaves the density of "
        "every row as it is, as when covariates are collinear. Remove one of them, or give them "
        "priors."
    )
