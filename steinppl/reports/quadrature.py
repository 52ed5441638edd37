"""Product rules for many rows, each with the means to judge its own error.

A rule's alternate nodes are two coarser rules. Half of their difference is the sum with alternating
signs, which is about the error at a jump, and is far above the error of a smooth integrand.
"""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from steinppl.arrays import HostFree, Indices, Mask, Thetas, Vector
from steinppl.montecarlo.grids import ONE_SD, ByNode, Grid, Improper, Window
from steinppl.montecarlo.weighted import SHARED_BLOCK, SharedValues, WeightedValues

_LISTED = 64
"""An integer with no more values than this has all of them in every rule."""
_FEWEST = 32
"""The least nodes on any other axis. They give a Gaussian's mean to ten digits."""
_PLACING = 2**10
"""So many rows are enough to show where a window should start."""
_FEW_COUNTS, _ALL_COUNTS = 2**8, 2**16
"""A rule has every count in a window up to the first width, or the second if none may be missed."""
_BEYOND = np.r_[0, 4 ** np.arange(7)]
"""The distances past a window, in its widths, at which the density should go on falling."""
_SCANNED, _FOR_SCANS, _FOR_MODES = 32, 2**12, 16
"""Where it does not: the rows that are scanned at once, the nodes that place their windows, and the
factor on those of their rules."""
_HELD, _MOST = 2**19, 2**22
"""The numbers that are held at once for several rows, and the most nodes for one."""
_MANY_ROWS, _SHARING = 4 * SHARED_BLOCK, 0.995
"""So many rows of counts share their nodes, which are enough for this share of them. Far fewer do
if they are to be read at each of a posterior's draws."""
_SAMPLED, _REACHED = 4, 1e-12
"""Every so many of those nodes show whether the ends have more than this share of a row's mass."""


def _listed(grid: Grid) -> tuple[Mask, float]:
    """The axes that have all their values in every rule, and how many nodes those make."""
    low, high = grid.limits()
    values = (high - low + 1).max(0)
    listed = np.equal(grid.kinds, "integer") & (values <= _LISTED) | grid.unordered
    return listed, float(values[listed].prod())


def fewest_nodes(grid: Grid) -> float:
    listed, nodes = _listed(grid)
    return nodes * float(_FEWEST) ** np.sum(~listed)


def product_rules(
    grid: Grid, thetas: Thetas, near: HostFree, nodes: float, every_count: bool
) -> Iterator[tuple[Indices, WeightedValues]]:
    """Rules of about so many `nodes`, for some of the rows at a time."""
    (listed, each), left = _listed(grid), np.arange(len(grid.z))
    if window := _shared_window(grid, thetas, near):
        left = yield from _shared_rules(grid, thetas, window, near)
    held = each * float(_LISTED) ** np.sum(~listed) * len(grid.model.structure.discrete)
    for rows in _runs(left, int(_HELD // held)):
        window = _window(grid.take(rows), thetas, near, scanned=False)
        plain = ~_has_distant_modes(grid.take(rows), thetas[0], window, near)
        window = Window(*(field[plain] for field in window))
        yield from _own_rules(grid, rows[plain], window, nodes, every_count)
        for some in _runs(rows[~plain], _SCANNED):
            window = _window(grid.take(some), thetas, near, scanned=True)
            yield from _own_rules(grid, some, window, _FOR_MODES * nodes, every_count=True)


def _runs(rows: Indices, length: int) -> Iterator[Indices]:
    return (rows[start : start + max(length, 1)] for start in range(0, len(rows), max(length, 1)))


def _own_rules(
    grid: Grid, rows: Indices, window: Window, nodes: float, every_count: bool
) -> Iterator[tuple[Indices, WeightedValues]]:
    """Rows that need about as many nodes go together, since all get the most that any needs."""
    (listed, each), whole = _listed(grid), np.equal(grid.kinds, "integer")
    power = 1 / max(np.sum(~listed), 1)
    resolution = 2 * round((min(nodes, _MOST) / each) ** power / 2)
    counts = int((_ALL_COUNTS if every_count else _FEW_COUNTS) ** power)
    sizes = np.where(listed, _LISTED, np.where(whole, max(resolution, counts), resolution))
    values = np.where(whole, window.high - window.low + 1, np.inf)
    needed = 2 ** np.ceil(np.log2(np.where(listed, values, np.minimum(values, sizes))).sum(1))
    for size in np.unique(needed):
        length = int(_HELD // (size * len(grid.model.structure.discrete)))
        for some in _runs(np.flatnonzero(needed == size), length):
            own = Window(*(field[some] for field in window))
            yield rows[some], _rule(grid.take(rows[some]), own, sizes)


def _shared_window(grid: Grid, thetas: Thetas, near: HostFree) -> Window | None:
    """One range of counts that holds the mass of most rows, if they are read often enough."""
    (low, high), rows = grid.limits(), len(grid.z)
    alike = grid.held is None and (low == low[0]).all() and (high == high[0]).all()
    if not (
        alike
        and set(grid.kinds) == {"integer"}
        and rows >= (_MANY_ROWS if len(thetas) == 1 else _LISTED)
    ):
        return None
    found = _window(grid.take(slice(None, None, 1 + rows // _PLACING)), thetas, near, scanned=False)
    low, high = found.low.min(0, keepdims=True), np.quantile(found.high, _SHARING, 0, keepdims=True)
    short = (high - low < _FEW_COUNTS).all() and np.prod(high - low + 1) <= _PLACING
    return Window(low, 1 + 0 * low, low, np.ceil(high)) if short else None


def _shared_rules(
    grid: Grid, thetas: Thetas, window: Window, near: HostFree
) -> Generator[tuple[Indices, WeightedValues], None, Indices]:
    """Yields rules on that `window`, and returns the rows whose mass reaches its ends."""
    one = _rule(grid.take(slice(1)), window, np.full(len(grid.kinds), _FEW_COUNTS + 1))
    shared, left = (
        SharedValues(grid.model, grid.z, one.x, one.log_weights, one.contrasts, one.ends),
        [],
    )
    ends = np.flatnonzero(cast(Mask, one.ends)[0])
    some = np.r_[ends, np.arange(0, one.x.shape[1], _SAMPLED)]
    sampled = replace(shared, x=one.x[:, some], log_weights=one.log_weights[:, some])
    for rows in _runs(np.arange(len(grid.z)), _MANY_ROWS):
        at_ends = [sampled.at(grid.z[rows]).probabilities(t)[:, : len(ends)].sum(1) for t in thetas]
        held = np.max(at_ends, 0) < _REACHED
        each = Window(*(np.repeat(field, len(rows), 0) for field in window))
        held &= ~_has_distant_modes(grid.take(rows), thetas[0], each, near)
        left.append(rows[~held])
        if held.any():
            yield rows[held], shared.at(grid.z[rows[held]])
    return np.hstack(left)


def _window(grid: Grid, thetas: Thetas, near: HostFree, scanned: bool) -> Window:
    """If `scanned`, it also holds the fit's own rows, and all the mass that a wide scan finds."""
    low, centre, high = np.quantile(near[:: 1 + len(near) // _PLACING], ONE_SD, axis=0)
    window = grid.around(
        np.tile(centre, (len(grid.z), 1)), np.where(high > low, (high - low) / 2, 1)
    )
    listed, (least, most) = _listed(grid)[0], grid.limits()
    if listed.all():
        return window._replace(low=least, high=most)
    low, high, resolution = np.full(least.shape, np.inf), np.full(least.shape, -np.inf), _LISTED
    if scanned:
        low, high = grid.scan(thetas[0])
        low, high = np.clip(
            [np.minimum(low, near.min(0)), np.maximum(high, near.max(0))], least, most
        )
        resolution = max(int(_FOR_SCANS ** (1 / np.sum(~listed))), _LISTED)
    keep = np.where(listed, least, low), np.where(listed, most, high)
    window = grid.adapt(thetas[:1], window, resolution, keep)
    if len(thetas) > 1:
        with contextlib.suppress(Improper):  # A stray draw's mass then lies heaped at one end.
            return grid.adapt(thetas, window, resolution, (window.low, window.high))
    return window


def _has_distant_modes(grid: Grid, theta: Vector, window: Window, near: HostFree) -> Mask:
    """The rows whose density rises again beyond their window, as that of excess zeros can.

    A mode that lies off the axes shows instead at one of the fit's outermost rows.
    """
    (least, most), found = grid.limits(), np.zeros(len(grid.z), bool)
    centre = np.where(np.equal(grid.kinds, "integer"), window.centre.round(), window.centre)[
        :, None
    ]

    def log_mass(free: np.ndarray) -> ByNode:
        return grid.log_mass(theta, grid.embed(np.clip(free, least[:, None], most[:, None])))

    axes = np.flatnonzero(~_listed(grid)[0] & np.not_equal(grid.kinds, "angle"))
    for axis, (sign, end, limit) in itertools.product(
        axes, ((-1, window.low, least), (1, window.high, most))
    ):
        if (end != limit)[:, axis].any():
            free = np.repeat(centre, len(_BEYOND), 1)
            free[..., axis] = (
                end[:, [axis]] + sign * (window.high - window.low)[:, [axis]] * _BEYOND
            )
            found |= (np.diff(log_mass(free)) > 1).any(1)
    if len(axes) > 1:
        outermost = near[np.r_[near.argmin(0), near.argmax(0)]] + 0 * centre
        outside = ((outermost < window.low[:, None]) | (outermost > window.high[:, None]))[
            ..., axes
        ].any(-1)
        found |= (outside & (log_mass(outermost) - log_mass(centre) > np.log(_REACHED))).any(1)
    return found


def _rule(grid: Grid, window: Window, resolution: Indices) -> WeightedValues:
    sizes, kinds = grid.sizes(window, resolution), np.array(grid.kinds)
    (x, log_weights), free = grid.nodes(window, sizes)
    places = np.indices(sizes).reshape(len(sizes), -1).T
    rough = np.flatnonzero((kinds != "integer") | (grid.strides(window, sizes) > 1).any(0))
    signs = np.array(list(itertools.product((0, 1), repeat=len(rough))), int)[1:]
    contrasts = (-1.0) ** (places[:, rough] @ signs.T)
    (least, most), ends = grid.limits(), np.zeros(log_weights.shape, bool)
    for axis in np.flatnonzero(~_listed(grid)[0] & (kinds != "angle")):
        values, line = free[..., axis], kinds[axis] == "line"
        for extreme, limit in (values.min(1), least[:, axis]), (values.max(1), most[:, axis]):
            ends |= (values == extreme[:, None]) & (line | (extreme != limit))[:, None]
    log_weights = np.broadcast_to(log_weights, x.shape[:2])
    return WeightedValues(grid.model, grid.z, x, log_weights, contrasts, ends)
