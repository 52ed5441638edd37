"""Stein's identity needs a density that fades at every end of its declared support."""

from dataclasses import dataclass

import numpy as np

from steinppl.language.description import Description
from steinppl.numerics.evaluate import evaluate
from steinppl.runtime import Array

_MOST_AXES, _RAYS = 16, 8
_DISTANCES = np.array([0.0, 1, 4, 16, 64, 256, 1024, 4096])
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
        low, high = space.axis_limits()
        values = evaluate(self.model, self.theta, x, z) + log_volume
        return np.where(((free < low) | (free > high)).any(-1), -np.inf, values)


def doubt_tails(model: Description, theta: Array, x: Array, z: Array, weights: Array) -> str | None:
    """A reason to doubt the declared support, if the fitted density or the data give one."""
    space = model.space(z)
    kinds, linear = np.array(space.axes), space.linear_axes
    least, most = space.axis_limits()
    axes = np.flatnonzero((kinds != "angle") & np.atleast_2d(most - least > 1).any(0))
    if not axes.size:
        return None
    axes = axes[:: -(-len(axes) // _MOST_AXES)]
    probe = _Probe(model, theta, space.locate(x), z)
    order = np.argsort(probe.free[:, axes], 0)
    shares = np.cumsum(weights[order], 0) / weights.sum()
    near = min(max(0.05, 5 / weights.sum()), 0.25)
    levels = np.array([0, near, 0.25, 0.5, 0.75, 1 - near])[:, None, None]
    ranked = order[
        np.vstack([(shares >= levels).argmax(1), -np.ones(len(axes), int)]), range(len(axes))
    ]
    points = probe.free[ranked, axes]
    spread = points[4] - points[2]
    spread = np.where(spread > 0, spread, np.where(points[6] > points[0], points[6] - points[0], 1))

    side, which = np.divmod(np.arange(2 * len(axes)), len(axes))
    rows, axis = ranked[6 * side, which], axes[which]
    steps = np.eye(len(kinds))[axis] * ((2 * side - 1) * spread[which])[:, None]
    reach = np.where(linear[axis], np.inf, _LOG_RANGE / spread[which])
    if (plain := linear[axes] & (kinds[axes] == "line")).sum() > 1:
        # A density can fall along every axis and still grow along a diagonal.
        rays = np.linspace(0, len(x) - 1, _RAYS).astype(int)
        outward = np.zeros((_RAYS, len(kinds)))
        outward[:, axes] = (probe.free[rays][:, axes] - points[3]) * plain
        rays, outward = rays[outward.any(1)], outward[outward.any(1)]
        rows, steps = np.r_[rows, rays], np.r_[steps, outward]
        axis, reach = np.r_[axis, np.abs(outward).argmax(1)], np.r_[reach, rays + np.inf]
    distances = _DISTANCES * np.minimum(reach / _DISTANCES[-1], 1)[:, None] ** np.linspace(0, 1, 8)
    values = probe(rows, distances[..., None] * steps[:, None])

    def name(line: int) -> str:
        return repr(model.structure.observed[space.axis_owners()[axis[line]]].name)

    lines, finite = np.arange(len(rows)), np.isfinite(values).cumprod(1).sum(1)
    last = np.maximum(finite - 1, 0)
    mass = values + np.where(linear[axis, None], np.log(distances + 1), 0)
    overflows = linear[axis] & (values == np.inf).any(1)
    rising = (finite == len(_DISTANCES)) | (finite > 2) & (values[lines, last] > values[:, 0] + 50)
    rising &= mass[lines, last] >= mass[lines, last - 1] - 1e-6
    if (growing := np.flatnonzero(rising | overflows)).size:
        return (
            f"The fitted density does not decay in {name(growing[0])}, so it cannot be normalised "
            "and the estimate is not to be trusted. Check the declared support, and constrain "
            "the parameters that control the tail."
        )
    ending = (finite > 0) & (finite < len(_DISTANCES)) & (values[lines, last] > values[:, 0] - 12)
    for line in np.flatnonzero(ending & linear[axis] & (kinds[axis] == "line"))[:4]:
        low, high = distances[line, last[line] : last[line] + 2]
        if _ends_abruptly(probe, rows[line], steps[line], low, high, values[line, 0]):
            return (
                f"The fitted density of {name(line)} ends at an edge without vanishing there, and "
                "the declared support has no such edge. Declare it: constraints.positive, say."
            )
    abrupt = np.abs(points[[0, 6]] - points[[1, 5]]) < 0.15 * spread
    for line in np.flatnonzero(abrupt[side, which] & (weights.sum() >= 30))[:4]:
        edge = probe.free[rows[line], axis[line]]
        whole = kinds[axis[line]] == "integer"
        if _expected_beyond(probe, weights, steps[line], edge, whole) > 10:
            return (
                f"The data of {name(line)} end at an edge, and the fitted density goes on well "
                "beyond it. If the data are bounded or truncated, declare that support: "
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
