"""A Stein method sees only the density's slopes at the rows, and so not across an empty valley."""

import numpy as np
from scipy import special

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.checks.base import USE_DEFAULT, each_replicate
from steinppl.data.evaluate import evaluate
from steinppl.errors import FitWarning
from steinppl.estimate.record import Fit

_DEPTH = 2.0
"""How far the log density must dip, below the peaks on both sides, to make a valley."""
_TRIMMED, _POINTS = 0.02, 200
"""A valley is sought between the data less this share at each end, at so many points."""
_ROWS, _NODES, _FINEST = 100, 2**19, 2**14
"""The rows whose fitted mass is added up, and the most nodes for all of them and for one."""
_ERRORS, _SAMPLED = 4, 0.1
"""The two shares may differ by so many standard errors, and by this much more if rows are few."""


def one_ordered_coordinate(fit: Fit) -> bool:
    space = fit.model.space(fit.problem.table.z[0, :1])
    ordered = ~(fit.structure.binary | fit.structure.unordered)
    return space.axes in (("line",), ("integer",)) and ordered.tolist() == [True]


@each_replicate
def wrong_weights(fit: Fit) -> Exception | None:
    """Whether the fit and the data share the two sides of a valley alike."""
    model, theta, (_, (x,), (z,), (weights,)) = (
        fit.model,
        fit.point.theta[0],
        fit.sample,
    )
    if not len(x):
        return None
    space = model.space(z)
    free, discrete = space.locate(x)[:, 0], model.structure.discrete.all()
    order = free.argsort()
    shares = weights[order].cumsum() / weights.sum()
    low, middle, high = order[shares.searchsorted([_TRIMMED, 0.5, 1 - _TRIMMED])]

    def along(rows: Indices, first: float, last: float, count: int) -> tuple[Vector, Matrix]:
        grid = np.linspace(first, last, count)
        grid = np.unique(np.round(grid)) if discrete else grid
        space = model.space(z[rows, None])
        points = np.broadcast_to(grid[:, None], (len(rows), len(grid), 1))
        points_x, log_volume = space.embed(points)
        values = evaluate(model, theta, points_x, z[rows, None]) + log_volume
        least, most = space.axis_limits()
        inside = ((points >= least) & (points <= most))[..., 0] & ~np.isnan(values)
        return grid, np.where(inside & (values < np.inf), values, -np.inf)

    grid, (values,) = along(np.array([middle]), free[low], free[high], _POINTS)
    peaks = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    depth = np.where(np.isfinite(peaks), peaks - values, 0.0)
    if not depth.max() > _DEPTH:
        return None
    valley, reach = grid[depth.argmax()], (free[high] - free[low]) / 2
    # With covariates, a few rows stand for all.
    rows = order[shares.searchsorted((np.arange(_ROWS) + 0.5) / _ROWS)] if z.shape[1] else order[:1]
    grid, values = along(
        rows, free[low] - reach, free[high] + reach, min(_NODES // len(rows), _FINEST)
    )
    counted = (free >= grid[0]) & (free <= grid[-1])
    fitted = special.softmax(values, 1)[:, grid < valley].sum(1).mean()
    seen = np.average(free[counted] < valley, weights=weights[counted])
    if abs(fitted - seen) < _ERRORS * np.sqrt(seen * (1 - seen) / weights.sum()) + _SAMPLED * (
        len(rows) > 1
    ):
        return None
    return FitWarning(
        f"The fit gives {fitted:.0%} of the mass of {model.structure.observed[0].name!r} to the "
        f"lower of two modes, and the data give it {seen:.0%}. This engine learns the weights of "
        f"modes only from the rows between them. {USE_DEFAULT}"
    )
