"""A Stein method sees only the density's slopes at the rows, and so not across an empty valley."""

import numpy as np
from scipy import special

from steinppl.checks.candidate import Candidate, each_replicate
from steinppl.data.evaluate import evaluate
from steinppl.errors import FitWarning
from steinppl.runtime import Array

_DEPTH = 2.0
"""How far the log density must dip, below the peaks on both sides, to make a valley."""


def one_ordered_coordinate(candidate: Candidate) -> bool:
    space = candidate.model.space(candidate.problem.table.z[0, :1])
    return space.axes in (("line",), ("integer",)) and candidate.structure.binary.tolist() == [
        False
    ]


@each_replicate
def wrong_weights(candidate: Candidate) -> Exception | None:
    """Whether the fit and the data share the two sides of a valley alike."""
    model, theta, (_, (x,), (z,), (weights,)) = (
        candidate.model,
        candidate.point.theta[0],
        candidate.sample,
    )
    if not len(x):
        return None
    space = model.space(z)
    free, discrete = space.locate(x)[:, 0], model.structure.discrete.all()
    order = free.argsort()
    shares = weights[order].cumsum() / weights.sum()
    low, middle, high = order[shares.searchsorted([0.02, 0.5, 0.98])]

    def along(rows: Array, first: float, last: float, count: int) -> tuple[Array, Array]:
        grid = np.linspace(first, last, count)
        grid = np.unique(np.round(grid)) if discrete else grid
        space = model.space(z[rows, None])
        points = np.broadcast_to(grid[:, None], (len(rows), len(grid), 1))
        points_x, log_volume = space.embed(points)
        values = evaluate(model, theta, points_x, z[rows, None]) + log_volume
        least, most = space.axis_limits()
        inside = ((points >= least) & (points <= most))[..., 0] & ~np.isnan(values)
        return grid, np.where(inside & (values < np.inf), values, -np.inf)

    grid, (values,) = along(np.array([middle]), free[low], free[high], 200)
    peaks = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    depth = np.where(np.isfinite(peaks), peaks - values, 0.0)
    if not depth.max() > _DEPTH:
        return None
    valley, reach = grid[depth.argmax()], (free[high] - free[low]) / 2
    # With covariates, a hundred rows stand for all.
    rows = order[shares.searchsorted((np.arange(100) + 0.5) / 100)] if z.shape[1] else order[:1]
    grid, values = along(rows, free[low] - reach, free[high] + reach, 2**19 // max(len(rows), 32))
    counted = (free >= grid[0]) & (free <= grid[-1])
    fitted = special.softmax(values, 1)[:, grid < valley].sum(1).mean()
    seen = np.average(free[counted] < valley, weights=weights[counted])
    if abs(fitted - seen) < 4 * np.sqrt(seen * (1 - seen) / weights.sum()) + 0.1 * (len(rows) > 1):
        return None
    return FitWarning(
        f"The fit gives {fitted:.0%} of the mass of {model.structure.observed[0].name!r} to the "
        f"lower of two modes, and the data give it {seen:.0%}. This engine learns the weights of "
        "modes only from the rows between them. Use sp.MLE() or sp.NUTS()."
    )
