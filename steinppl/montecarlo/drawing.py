"""Draw rows from an unnormalised density: from a grid where that is cheap, else by MCMC."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from steinppl.arrays import HostCovariates, HostFree, Indices, Thetas
from steinppl.errors import warn
from steinppl.language.description import Description
from steinppl.montecarlo import grids
from steinppl.montecarlo.chains import draw_by_chains
from steinppl.solve.linalg import extremes

_NODES = 2**20
"""The most grid nodes held at once: 8 MB for each coordinate, and for each temporary array."""
_COARSEST, _FAIR = 64, 256
"""Nodes on an axis: the fewest ever used, and what one row must afford to get a grid."""
_RESOLUTIONS = (16384, 2048, _FAIR, _COARSEST)
"""The choices of nodes on an axis. A finer grid costs more, and needs fewer Metropolis steps."""
_CHEAP_WORK, _MOST_WORK = 2**24, 2**29
"""Evaluations of the density: what a finer grid may cost, and where chains take over."""
_MOST_STEPS = 50
"""A bound on Metropolis steps, which only a grid with hardly any acceptances reaches."""
_STALE = 1e-3
"""The share of first draws that may stay. They are wrong only by the slope across one cell."""
_MOST_WASTE = 4
"""Draws made for each that is used, beyond which rows get their own chains and own warm-up."""


def distinct(z: HostCovariates) -> tuple[HostCovariates, Indices]:
    """The distinct rows of covariates, and which of them each row has."""
    if not z.shape[1]:
        return z[:1], np.zeros(len(z), int)
    unique, which = np.unique(z, axis=0, return_inverse=True)
    return unique, which.ravel()


def draw_rows(
    model: Description,
    thetas: Thetas,
    z: HostCovariates,
    generator: np.random.Generator,
    near: HostFree | None = None,
    advance: Callable[[float], object] = lambda share: None,
) -> Float[np.ndarray, "thetas rows coordinates"]:
    """One row for each of `thetas` and each row of `z`.

    Some rows `near`, in free coordinates, show chains where to start, and `advance` is told each
    share of the work done.
    """
    unique, which = distinct(z)
    one = grids.Grid(model, unique[:1])
    work = {
        size: len(thetas) * grids.cost(grids.Grid(model, unique), size) for size in _RESOLUTIONS
    }
    if grids.cost(one, _FAIR) > _NODES or work[_COARSEST] > _MOST_WORK:
        return _by_chains(model, thetas, unique, which, generator, near)
    cheap = [size for size in work if work[size] <= _CHEAP_WORK and grids.cost(one, size) <= _NODES]
    resolution = max(cheap, default=_COARSEST)
    drawn = np.empty((len(thetas), len(z), len(model.structure.discrete)))
    chunk = int(_NODES // grids.cost(one, resolution))
    for start in range(0, len(unique), chunk):
        grid = grids.Grid(model, unique[start : start + chunk])
        rows = np.flatnonzero((which >= start) & (which < start + chunk))
        window = grid.around(np.zeros((len(grid.z), len(grid.kinds))), 1.0)
        keep = grid.scan(thetas[0])
        for some in (thetas[:1], extremes(thetas)):
            window = grid.adapt(some, window, resolution, keep)
        batch = max(int(_NODES // max(grids.cost(grid, resolution), len(rows))), 1)
        batch = -(-len(thetas) // -(-len(thetas) // batch))
        for first in range(0, len(thetas), batch):
            picks = np.arange(first, first + batch) % len(thetas)
            drawn[picks[:, None], rows] = _from_grid(
                grid, window, resolution, thetas[picks], which[rows] - start, generator
            )
            advance(min(batch, len(thetas) - first) * len(grid.z) / len(thetas) / len(unique))
    return drawn


def _from_grid(
    grid: grids.Grid,
    window: grids.Window,
    resolution: int,
    thetas: Thetas,
    which: Indices,
    generator: np.random.Generator,
) -> Float[np.ndarray, "thetas rows coordinates"]:
    """Pick a cell by its mass and a point within it, then correct for the slope across the cell."""
    sizes, shape = grid.sizes(window, resolution), (len(which), len(thetas))
    log_mass = grid.log_mass(thetas, grid.nodes(window, sizes)[0])
    # One sorted array holds every distribution, each a whole number above the last.
    offsets = np.arange(log_mass[..., 0].size).reshape(len(thetas), -1)
    shares = np.cumsum(grids.normalise(log_mass), -1)
    shares = (shares / shares[..., -1:] + offsets[..., None]).ravel()
    rows = grids.Grid(grid.model, grid.z[which])
    windows = grids.Window(*(field[which] for field in window))
    exact = set(grid.kinds) == {"integer"} and np.all(window.high - window.low + 1 <= sizes)

    def propose() -> tuple[
        Float[np.ndarray, "thetas rows coordinates"], Float[np.ndarray, "thetas rows"]
    ]:
        cells = np.searchsorted(shares, offsets[:, which].T + generator.random(shape), side="right")
        # NumPy 2.4's unravel_index is wrong for a long column, so it is given a flat array.
        indices = np.unravel_index(cells.ravel() % log_mass.shape[-1], sizes)
        corner = np.stack(indices, -1).reshape(*shape, -1)
        nodes = rows.at(windows, sizes, corner + generator.random(corner.shape))[0]
        x, log_weights = (array.swapaxes(0, 1)[:, :, None] for array in nodes)
        if exact:
            return x[:, :, 0], np.zeros(shape[::-1])
        here = rows.log_mass(thetas, grids.Nodes(x, log_weights))[..., 0]
        return x[:, :, 0], here - log_mass.ravel()[cells.T]

    (x, excess), stale = propose(), float(not exact)
    for _ in range(
        _MOST_STEPS
    ):  # Independence Metropolis steps, until hardly any first draw is left.
        if stale < _STALE:
            break
        other, proposed = propose()
        moved = ~(np.log(generator.random(excess.shape)) > proposed - excess)
        x, excess = np.where(moved[..., None], other, x), np.where(moved, proposed, excess)
        stale *= 1 - moved.mean()
    return x


def _by_chains(
    model: Description,
    thetas: Thetas,
    unique: HostCovariates,
    which: Indices,
    generator: np.random.Generator,
    near: HostFree | None,
) -> Float[np.ndarray, "thetas rows coordinates"]:
    order = np.argsort(which, kind="stable")
    rank = np.empty(len(which), int)
    rank[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
    if len(unique) * (rank.max() + 1) > _MOST_WASTE * len(
        which
    ):  # Very unequal groups: take rows singly.
        unique, which, rank = unique[which], np.arange(len(which)), 0 * rank
    pairs = np.repeat(thetas, len(unique), 0), np.tile(unique, (len(thetas), 1))
    draws = draw_by_chains(model, *pairs, int(rank.max()) + 1, generator, near, thinned=True)
    if draws.warning:
        warn(draws.warning)
    return draws.x.reshape(len(thetas), len(unique), *draws.x.shape[1:])[:, which, rank]
