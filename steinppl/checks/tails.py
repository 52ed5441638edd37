"""Stein's identity needs a density that fades at every end of its declared support.

The fitted density is followed outwards from the data, in free coordinates. The support is doubted
if the density does not decay, if it stops without vanishing, or if it goes on where the data stop.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from steinppl.arrays import ByRow, HostCovariates, HostFree, HostTheta, Indices, Mask, Vector
from steinppl.checks.base import Findings
from steinppl.checks.growth import EXPLODED, free_log_density, without_normaliser
from steinppl.errors import FitWarning
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.structure import Bound, Structure
from steinppl.runtime import CACHED_MODELS
from steinppl.supports.circle import TURN
from steinppl.supports.space import Space

_MOST_AXES, _DIAGONALS = 16, 8
"""How many lines are followed. Each costs a few evaluations of the density."""
_DISTANCES = np.array([0.0, 1, 4, 16, 64, 256, 1024, 4096])
"""Where each line is read, in interquartile ranges."""
_LOG_RANGE = 24.0
"""How far a log or logit coordinate is followed, before rounding takes over."""
_VANISHED = -12.0
"""A fall in log density, to six in a million, after which an edge does no harm."""
_DENSE = 0.15
"""Data stop abruptly if their outer 5% lie within this share of the interquartile range. For a
Gaussian that share is about 1."""
_MISSING_ROWS = 10
"""If the fit expects this many rows where there are none, the chance of that is e⁻¹⁰."""
_MISSING_SHARE = 0.1
"""The least share of the fitted mass in an empty arc. Less could be an ordinary misfit."""
_EDGE_ROUNDS, _EDGE_POINTS = 4, 600
"""Each round finds an edge 600 times more closely, in one block of rows. Four give 11 digits."""
_OUTER, _INNER = 1e-7, 1e-9
"""Two distances from an edge, in steps: close to it, yet beyond the doubt about where it is."""
_LINEAR_FALL = 0.9 * np.log(100)
"""Between those, a density that vanishes like a line falls a hundredfold. This allows for error."""
_SHARE_ROWS = 20
"""The rows that a fitted share is averaged over. Each costs a grid, and a rough share will do."""
_TICKS_PER_STEP = 16
"""Grid points in an interquartile range, which resolve any density that is smooth on that scale."""
_TICKS = np.arange(-159, 97)
"""Ten steps back from the outermost row, to cover the data, and six on beyond it."""
_ARC_POINTS = 256
"""Grid points round a circle, 1.4° apart: much finer than an arc that could matter."""
_OUTER_SHARE, _OUTER_ROWS, _MOST_OUTER_SHARE = 0.05, 5, 0.25
"""The outer data are 5% of the rows, or enough rows to have a spread, but never past a quartile."""
_ALL = 1 - 1e-12
"""The quantile of the last row, which rounding in a sum of weights cannot put out of reach."""
_STRETCH_STEPS = 8
"""A line is lengthened once its row is this many steps out, which only a heavy tail gives."""
_LEAST_ROWS = 30
"""With fewer rows than this, the outermost are often close together by chance."""
_MOST_STOPS, _MOST_ABRUPT = 4, 8
"""The lines of a replicate that get a closer look. Each is costly, and one finding is enough."""
_LEVEL = 1e-6
"""A fall in log mass that is only rounding, so that a level tail counts as not decaying."""
_LEAST_POINTS = 3
"""The finite points that a line needs before it overflows, for a rise to be a trend."""

_CUT_OFF = (
    "No density with a normaliser fits best: the fit improves as mass escapes far beyond the data. "
    "The estimate is that of the density cut off near them. Declare the bounds that the data have, "
    "or constrain the parameters that control the tail."
)

_ByLine: TypeAlias = Int[np.ndarray, "replicates lines"]
_LineFlags: TypeAlias = Bool[np.ndarray, "replicates lines"]


class _Axes(NamedTuple):
    """The free coordinates of a row."""

    followed: Indices
    angles: Indices
    linear: Mask
    """Whether each is the value itself, and not its log or logit."""
    whole: Mask
    names: list[str]


@functools.lru_cache(maxsize=CACHED_MODELS)
def _axes(structure: Structure) -> _Axes:
    def mark(bound: Bound) -> Vector | None:
        """The axes depend only on whether there is a bound, so any value can stand for it."""
        return None if bound is None else np.zeros(1)

    observed = structure.observed
    space = Space(tuple(v.kind(v.shape, mark(v.lower), mark(v.upper)) for v in observed if v.kind))
    kinds = np.array(space.axes)
    whole, followed = kinds == "integer", kinds != "angle"
    followed[whole] = ~(structure.binary | structure.unordered)[structure.discrete]
    pairs = zip(structure.observed, space.supports, strict=True)
    some = (np.flatnonzero(flags) for flags in (followed, kinds == "angle"))
    lines, angles = (axes[:: max(-(-len(axes) // _MOST_AXES), 1)] for axes in some)
    return _Axes(
        lines, angles, space.linear_axes, whole, [v.name for v, s in pairs for _ in s.axes]
    )


@dataclass(frozen=True)
class _Fitted:
    """One replicate's fitted density, and its rows in free coordinates."""

    model: Description
    theta: HostTheta
    free: HostFree
    z: HostCovariates
    weights: Vector

    def stops_without_vanishing(self, row: int, step: Vector, low: float, high: float) -> bool:
        """Whether the density, where it stops being defined, vanishes more slowly than a line."""

        def along(distances: Vector) -> Vector:
            free = self.free[row] + distances[:, None] * step
            return free_log_density(self.model, self.theta, free[None], self.z[[row]])[0]

        for _ in range(_EDGE_ROUNDS):
            grid = np.linspace(low, high, _EDGE_POINTS)
            first = np.isfinite(along(grid)).argmin()
            low, high = grid[first - 1], grid[first]
        level, outer, inner = along(np.array([0.0, low - _OUTER, low - _INNER]))
        return bool(inner > level + _VANISHED and outer - inner < _LINEAR_FALL)

    def share(self, axis: int, grid: Vector, counted: Mask) -> float:
        """The fitted mass at the `counted` values of an axis, given the rest of a few rows."""
        cumulative = np.cumsum(self.weights)
        levels = (np.arange(_SHARE_ROWS) + 0.5) / _SHARE_ROWS
        rows = np.searchsorted(cumulative, levels * cumulative[-1])
        free = np.repeat(self.free[rows, None], len(grid), 1)
        free[..., axis] = grid
        values = free_log_density(self.model, self.theta, free, self.z[rows])
        values = np.nan_to_num(values, nan=-np.inf)
        mass = np.exp(values - values.max(1, keepdims=True))
        return float(np.mean(mass[:, counted].sum(1) / mass.sum(1)))

    def goes_on_beyond(self, row: int, step: Vector, whole: bool) -> bool:
        """Whether the fit expects many rows past the outermost one."""
        axis = int(np.abs(step).argmax())
        spacing = abs(step[axis]) / _TICKS_PER_STEP
        offsets = np.ceil(spacing) * _TICKS if whole else spacing * (_TICKS - 0.5)
        grid = self.free[row, axis] + np.sign(step[axis]) * offsets
        return self.share(axis, grid, offsets > 0) * self.weights.sum() > _MISSING_ROWS

    def fills_empty_arc(self, axis: int) -> bool:
        """Whether the fit expects many rows in the longest arc that has none."""
        angles, count = np.sort(self.free[:, axis]), self.weights.sum()
        gaps = np.diff(angles, append=angles[0] + TURN)
        offsets = (np.arange(_ARC_POINTS) + 0.5) / _ARC_POINTS * TURN
        share = self.share(axis, angles[gaps.argmax()] + offsets, offsets < gaps.max())
        # The longest of n arcs is expected to miss about log n rows by chance.
        return share > _MISSING_SHARE and share * count > _MISSING_ROWS + np.log(count)


class _Lines(NamedTuple):
    """Replicate × line: both ways along each axis from its outermost rows, and some diagonals."""

    rows: _ByLine
    steps: Float[np.ndarray, "replicates lines axes"]
    """One interquartile range, in free coordinates."""
    axis: _ByLine
    """The axis that each line mostly follows."""
    distances: Float[np.ndarray, "replicates lines points"]
    abrupt: _LineFlags
    """Whether the data stop there while they are still dense."""


def _quantiles(
    values: Float[np.ndarray, "replicates axes rows"], weights: ByRow, levels: Vector
) -> Float[np.ndarray, "replicates axes levels"]:
    """The least values at which the cumulative weight reaches each of the `levels`."""
    ordered = weights[:1, None]
    if np.ptp(weights):  # Finding the order takes four times as long as sorting.
        ordered = np.take_along_axis(weights[:, None], values.argsort(-1), -1)
    cumulative = ordered.cumsum(-1)
    ranks = np.stack([(cumulative < level).sum(-1) for level in levels], -1)
    return np.take_along_axis(np.sort(values), ranks, -1)


def _choose_lines(
    free: Float[np.ndarray, "replicates rows axes"], weights: ByRow, axes: _Axes
) -> _Lines:
    values, count = free[..., axes.followed].swapaxes(1, 2), len(axes.followed)
    each, total = np.arange(len(free))[:, None], weights[0].sum()
    near = min(max(_OUTER_SHARE, _OUTER_ROWS / total), _MOST_OUTER_SHARE)
    levels = total * np.array([0, near, 0.25, 0.5, 0.75, 1 - near, _ALL])
    least, low, first, middle, third, high, most = _quantiles(values, weights, levels).T.mT
    iqr = np.where(third > first, third - first, np.where(most > least, most - least, 1))
    # A density can fall along every axis and still grow along a diagonal.
    straight = (axes.linear & ~axes.whole)[axes.followed]
    rays = np.arange(_DIAGONALS * (straight.sum() > 1)) * free.shape[1] // _DIAGONALS
    along = iqr[:, None] * np.eye(count)
    steps = np.zeros((len(free), 2 * count + len(rays), free.shape[2]))
    diagonals = (values.mT[:, rays] - middle[:, None]) * straight
    steps[..., axes.followed] = np.concatenate([-along, along, diagonals], 1)
    ends = [(values == end[..., None]).argmax(-1) for end in (least, most)]
    rows = np.c_[*ends, np.tile(rays, (len(free), 1))]
    axis, size = np.abs(steps).argmax(-1), np.abs(steps).max(-1)
    # Under a heavy tail the outermost row is itself many steps out, and the rest must be further.
    out = np.abs(free[each, rows, axis] - free[each, free.shape[1] // 2, axis])
    stretch = 1 + np.nan_to_num(out / size, posinf=0)[..., None] // _STRETCH_STEPS
    # On a log scale the distances are drawn in, so that the last is still in range.
    squeeze = np.minimum(_LOG_RANGE / _DISTANCES[-1] / size, 1)[..., None]
    squeeze = squeeze ** np.linspace(0, 1, len(_DISTANCES))
    distances = _DISTANCES * np.where(axes.linear[axis, None], stretch, squeeze)
    abrupt = np.c_[low - least, most - high] < _DENSE * np.c_[iqr, iqr] * (total >= _LEAST_ROWS)
    return _Lines(rows, steps, axis, distances, np.pad(abrupt, [(0, 0), (0, len(rays))]))


def _at_limit(space: Space, free: np.ndarray, lines: _Lines) -> _LineFlags:
    """Which lines start where the support ends in every row, as counts do at zero."""
    each, (low, high) = np.arange(len(free))[:, None], space.axis_limits()
    low, high = np.broadcast_to(low, free.shape).min(1), np.broadcast_to(high, free.shape).max(1)
    end = np.where(lines.steps.sum(-1) > 0, high[each, lines.axis], low[each, lines.axis])
    return free[each, lines.rows, lines.axis] == end


def wrong_support(fit: Fit) -> Findings:
    """Warn of the declared support, if the fitted density or the data give a reason to."""
    model, theta, axes = fit.model, fit.point.theta, _axes(fit.structure)
    _, x, z, weights = fit.sample
    if not x.size:
        return
    free = model.space(z).locate(x)
    found: dict[int, str] = {}

    def fitted(index: int) -> _Fitted:
        return _Fitted(model, theta[index], free[index], z[index], weights[index])

    if axes.followed.size:
        lines, each = _choose_lines(free, weights, axes), np.arange(len(x))[:, None]
        # Placeholders say nothing of how dense the data are. The test of fit must find any edge.
        abrupt = lines.abrupt & (fit.problem.ranges is None)
        lines = lines._replace(abrupt=abrupt & ~_at_limit(model.space(z), free, lines))
        points = free[each, lines.rows, None] + lines.distances[..., None] * lines.steps[:, :, None]
        values = free_log_density(model, theta, points, z[each, lines.rows])
        rising, stops, last = _read_lines(values, lines, axes)
        for index, line in np.argwhere(rising):
            found[index] = found.get(index) or (
                f"The fitted density does not decay in {axes.names[lines.axis[index, line]]!r}, so "
                "it cannot be normalised and the estimate is not to be trusted. Check the declared "
                "support, and constrain the parameters that control the tail."
            )
        for index, line in np.argwhere(stops & (stops.cumsum(1) <= _MOST_STOPS)):
            row, step, axis, distances, _ = (field[index, line] for field in lines)
            ends = distances[last[index, line] :][:2]
            if index not in found and fitted(index).stops_without_vanishing(row, step, *ends):
                found[index] = (
                    f"The fitted density of {axes.names[axis]!r} ends at an edge without vanishing "
                    "there, and the declared support has no such edge. Declare it: "
                    "constraints.positive, say."
                )
        for index, line in np.argwhere(lines.abrupt & (lines.abrupt.cumsum(1) <= _MOST_ABRUPT)):
            row, step, axis, *_ = (field[index, line] for field in lines)
            if index not in found and fitted(index).goes_on_beyond(row, step, axes.whole[axis]):
                found[index] = (
                    f"The data of {axes.names[axis]!r} end at an edge, and the fitted density goes "
                    "on well beyond it. If the data are bounded or truncated, declare that "
                    "support: constraints.greater_than or constraints.interval, say."
                )
    for index in range(len(x)):
        for axis in axes.angles:
            if index not in found and fitted(index).fills_empty_arc(axis):
                found[index] = (
                    f"The data of {axes.names[axis]!r} leave an arc empty where the fitted density "
                    "has much of its mass. If they are orientations or axes, recorded on one half "
                    "of their support, double each angle, or turn a random half of them round."
                )
    for index, warning in without_normaliser(fit):
        found.setdefault(int(index), str(warning))
    if fit.cut_off:
        found.setdefault(0, _CUT_OFF)
    yield from ((index, FitWarning(message)) for index, message in found.items())


def _read_lines(
    values: Float[np.ndarray, "replicates lines points"], lines: _Lines, axes: _Axes
) -> tuple[_LineFlags, _LineFlags, _ByLine]:
    """Which lines do not decay, which stop before they fade, and each one's last finite point."""
    finite, linear = np.isfinite(values).cumprod(-1).sum(-1), axes.linear[lines.axis]
    last, complete = np.maximum(finite - 1, 0), finite == len(_DISTANCES)
    # The mass within each stretch of a line is the density times the length of the stretch.
    mass = values + linear[..., None] * np.log1p(lines.distances)
    before, final = np.take_along_axis(mass, last[..., None] - [1, 0], -1).transpose(2, 0, 1)
    change = np.take_along_axis(values, last[..., None], -1)[..., 0] - values[..., 0]
    rising = (final >= before - _LEVEL) & (
        complete | (finite >= _LEAST_POINTS) & (change > EXPLODED)
    )
    rising = (rising | linear & (values == np.inf).any(-1)) & lines.steps.any(-1)
    stops = linear & ~axes.whole[lines.axis] & (finite > 0) & ~complete & (change > _VANISHED)
    return rising, stops, last
