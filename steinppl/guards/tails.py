"""Stein's identity needs a density that fades at every end of its declared support."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steinppl.language.description import Description, Structure
from steinppl.numerics.evaluate import evaluate
from steinppl.runtime import Array
from steinppl.supports.space import Space

_MOST_AXES, _RAYS = 16, 8
_DISTANCES = np.array([0.0, 1, 4, 16, 64, 256, 1024, 4096])
_SHARES = np.linspace(0, 1, len(_DISTANCES))
_LOG_RANGE = 24.0
"""How far a log or logit coordinate is followed, before rounding takes over."""


@dataclass(frozen=True)
class _Probe:
    """The fitted density in free coordinates, along lines that start at rows."""

    model: Description
    theta: Array
    free: Array
    z: Array

    def __call__(self, rows: Array, offsets: Array) -> Array:
        z = self.z[rows][:, None]
        space = self.model.space(z)
        free = self.free[rows][:, None] + offsets
        x, log_volume = space.embed(free)
        values = evaluate(self.model, self.theta, x, z) + log_volume
        if not self.model.structure.discrete.any():
            return values
        low, high = space.axis_limits()
        return np.where(((free < low) | (free > high)).any(-1), -np.inf, values)


class _Lines(NamedTuple):
    """Lines out from the data: both ways along each axis, and then some diagonals."""

    rows: Array
    steps: Array
    """One interquartile range, in free coordinates."""
    axis: Array
    """The axis that each line mostly follows."""
    abrupt: Array
    """The lines where the data stop while they are still dense."""


def _choose_lines(free: Array, weights: Array, axes: Array, straight: Array) -> _Lines:
    values, count = free.T[axes], len(axes)
    order, total = values.argsort(1), weights.sum()
    near = min(max(0.05, 5 / total), 0.25)
    levels = total * np.array([0, near, 0.25, 0.5, 0.75, 1 - near, 1 - 1e-12])
    ranked = np.array([rows[weights[rows].cumsum().searchsorted(levels)] for rows in order]).T
    least, low, first, middle, third, high, most = free[ranked, axes]
    spread = np.where(third > first, third - first, np.where(most > least, most - least, 1))
    steps = np.zeros((2 * count + _RAYS, free.shape[1]))
    steps[range(count), axes], steps[range(count, 2 * count), axes] = -spread, spread
    # A density can fall along every axis and still grow along a diagonal.
    rays = np.arange(_RAYS) * len(free) // _RAYS
    steps[2 * count :, axes] = (values.T[rays] - middle) * straight * (straight.sum() > 1)
    used, steps = steps.any(1), steps[steps.any(1)]
    abrupt = np.array([low - least, most - high]) < 0.15 * spread * (total >= 30)
    rows = np.concatenate([ranked[0], ranked[-1], rays])[used]
    return _Lines(rows, steps, np.abs(steps).argmax(1), np.flatnonzero(abrupt))


@functools.lru_cache(maxsize=256)
def _survey_axes(structure: Structure) -> tuple[Array, Array, Array, list[str]]:
    """The axes to follow; whether each axis is linear, and whole; and its variable's name."""
    space = Space(tuple(v.kind(v.shape, v.lower, v.upper) for v in structure.observed if v.kind))
    kinds = np.array(space.axes)
    whole, followed = kinds == "integer", kinds != "angle"
    followed[whole] = ~structure.binary[structure.discrete]
    axes = np.flatnonzero(followed)
    names = [
        v.name for v, s in zip(structure.observed, space.supports, strict=True) for _ in s.axes
    ]
    return axes[:: max(-(-len(axes) // _MOST_AXES), 1)], space.linear_axes, whole, names


def doubt_tails(model: Description, theta: Array, x: Array, z: Array, weights: Array) -> str | None:
    """A reason to doubt the declared support, if the fitted density or the data give one."""
    axes, linear, whole, names = _survey_axes(model.structure)
    if not axes.size:
        return None
    probe, straight = _Probe(model, theta, model.space(z).locate(x), z), linear & ~whole
    rows, steps, axis, abrupt = _choose_lines(probe.free, weights, axes, straight[axes])
    # On a log scale the distances are drawn in, so that the last is still in range.
    squeeze = np.minimum(_LOG_RANGE / _DISTANCES[-1] / np.abs(steps).max(1), 1)
    distances = _DISTANCES * np.where(linear[axis], 1, squeeze)[:, None] ** _SHARES
    # Under a heavy tail the outermost row is itself many steps out, and the rest must be further.
    out = np.abs(probe.free[rows, axis] - probe.free[len(x) // 2, axis]) / np.abs(steps).max(1)
    distances = distances * np.where(linear[axis], 1 + out // 8, 1)[:, None]
    values = probe(rows, distances[..., None] * steps[:, None])
    lines, finite = np.arange(len(rows)), np.isfinite(values).cumprod(1).sum(1)
    last, complete = np.maximum(finite - 1, 0), finite == len(_DISTANCES)
    change = values[lines, last] - values[:, 0]
    mass = values + linear[axis, None] * np.log1p(distances)
    rising = mass[lines, last] >= mass[lines, last - 1] - 1e-6
    rising &= complete | (finite > 2) & (change > 50)
    for line in np.flatnonzero(rising | linear[axis] & (values == np.inf).any(1)):
        return (
            f"The fitted density does not decay in {names[axis[line]]!r}, so it cannot be "
            "normalised and the estimate is not to be trusted. Check the declared support, and "
            "constrain the parameters that control the tail."
        )
    for line in np.flatnonzero(straight[axis] & (finite > 0) & ~complete & (change > -12))[:4]:
        low, high = distances[line, last[line] : last[line] + 2]
        if _ends_abruptly(probe, rows[line], steps[line], low, high, values[line, 0]):
            return (
                f"The fitted density of {names[axis[line]]!r} ends at an edge without vanishing "
                "there, and the declared support has no such edge. Declare it: "
                "constraints.positive, say."
            )
    for line in abrupt[:8]:
        edge = probe.free[rows[line], axis[line]]
        if _expected_beyond(probe, weights, steps[line], edge, whole[axis[line]]) > 10:
            return (
                f"The data of {names[axis[line]]!r} end at an edge, and the fitted density goes on "
                "well beyond it. If the data are bounded or truncated, declare that support: "
                "constraints.greater_than or constraints.interval, say."
            )
    return None


def _ends_abruptly(
    probe: _Probe, row: int, step: Array, low: float, high: float, level: float
) -> bool:
    """Whether the density, where it stops being defined, vanishes more slowly than a line."""

    def along(distances: Array) -> Array:
        return probe(np.array([row]), distances[None, :, None] * step)[0]

    for _ in range(4):
        grid = np.linspace(low, high, 600)
        first = np.isfinite(along(grid)).argmin()
        low, high = grid[first - 1], grid[first]
    outer, inner = along(low - np.array([1e-7, 1e-9]))
    return bool(inner > level - 12 and outer - inner < 0.9 * np.log(100))


def _expected_beyond(probe: _Probe, weights: Array, step: Array, edge: float, whole: bool) -> float:
    """How many rows the fit expects past `edge`, given each row's other values."""
    axis, cumulative = np.abs(step).argmax(), np.cumsum(weights)
    rows = np.searchsorted(cumulative, (np.arange(20) + 0.5) / 20 * cumulative[-1])
    size = abs(step[axis])
    grid = (np.arange(-160, 96) + 0.5) / 16 * size
    grid = np.ceil(size / 16) * np.arange(-159, 97) if whole else grid
    offsets = edge + np.sign(step[axis]) * grid - probe.free[rows, axis, None]
    values = np.nan_to_num(probe(rows, offsets[..., None] * (step != 0)), nan=-np.inf)
    mass = np.exp(values - values.max(1, keepdims=True))
    return float(np.mean(mass[:, grid > 0].sum(1) / mass.sum(1)) * cumulative[-1])
