"""Censoring that is written by hand, which a model of a density cannot mean.

A censored row's likelihood is a probability, S(t) or F(t). Every factor is part of a density and is
normalised again over t, which makes another model of it. `hazards` looks for a flag that turns such
a probability into its density. Where rounding hides that, the log of a probability is known by
being monotone in t, and by tending to exactly zero at one end, on some rows and not on the others.
"""

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Mask, Matrix, Vector
from steinppl.checks.base import Findings, each_replicate
from steinppl.checks.hazards import switches_to_density
from steinppl.data.evaluate import evaluate, factors
from steinppl.errors import FitWarning
from steinppl.estimate.record import Fit
from steinppl.language.points import nudged

_ROWS, _MOST_AXES = 128, 128
"""The rows that are followed, with rare values of the covariates among them, and the coordinates.
Only an image has more."""

_LINE = np.r_[-1e30, -1e15, -1e3, -10, -1, 0, 1, 10, 1e3, 1e15, 1e30]
_LOG = np.r_[-200, -100, -10, -3, -1, 0, 1, 3, 10, 100, 200]
"""Where a line and a log are read. The last two at each end show any limit there."""

_ZERO = 1e-9
"""A log probability of zero, with room for a distribution function that is clipped short of one."""

_TIED, _NUDGE, _JUMP = 3, 1e-9, 0.1
"""So many rows at a limit of measurement are no accident. Over the second number of standard
deviations, a change in log density of the third can only be a jump."""

_REMEDY = (
    "Every factor is read as part of a density and is normalised again, so this is not the "
    "likelihood of censored data, and the estimate is wrong for them. Write the density of the "
    "true value alone, and give sp.observed the argument censored=sp.censored(...)."
)


def by_hand(fit: Fit) -> Findings:
    """Most models are cleared by one look at the rows of all the replicates together."""
    each = fit.structure.rough or _declared(fit) or _probabilities(fit)
    return _warning(fit) if each else ()


@each_replicate
def _warning(fit: Fit) -> Exception | None:
    found = _declared(fit) or _probabilities(fit) or _heaped(fit)
    return FitWarning(f"{found} {_REMEDY}") if found else None


def _declared(fit: Fit) -> str | None:
    names = fit.structure.outputs.censored
    unread = "has a censored distribution that is masked, or is not of an observed variable itself"
    return f"The statement {names[0]!r} {unread}." if names else None


def _probabilities(fit: Fit) -> str | None:
    model, (_, x, z, weights) = fit.model, fit.sample
    x, z, discrete = x[weights > 0], z[weights > 0], fit.structure.discrete
    if not (len(x) and (z.shape[1] or (x.shape[1] > 1 and discrete.any()))):  # There is no flag.
        return None
    rows, space = _varied(np.c_[x, z]), model.space(z[:1])
    x, z, theta = x[rows], z[rows], fit.generic.theta[0]
    timelike = ~(fit.structure.binary | fit.structure.unordered)[space.coordinates]
    for axis in np.flatnonzero(timelike & np.not_equal(space.axes, "angle"))[:_MOST_AXES]:
        column, found = space.coordinates[axis], switches_to_density(model, theta, x, z, axis)
        # The flag may also be one of the other observed values.
        unsure = found is None or np.delete(discrete, column).any()
        if found or (unsure and space.unbounded[column] and _tends_to_one(fit, x, z, axis)):
            return (
                f"On some rows the density of {fit.problem.labels.observed[column]!r} is a "
                "survival function or a distribution function, as is written for censored values."
            )
    return None


def _tends_to_one(fit: Fit, x: Matrix, z: Matrix, axis: int) -> bool:
    """Whether the density ends as a probability does on some rows, and not on the others."""
    model, z = fit.model, z[:, None]
    space = model.space(z)
    points = np.repeat(space.locate(x[:, None]), len(_LINE), 1)
    points[..., axis] = _LINE if space.linear_axes[axis] else _LOG
    along = space.embed(np.clip(points, *space.axis_limits()))[0]
    # A count's density is one at zero too, but rises from there on one side of the start.
    thetas = [nudged(model.parameters, fit.trusted[:1], sign).theta[0] for sign in (1, -1)]
    if not _has_limit(evaluate(model, thetas[0], along, z)).any():
        return False
    values = np.array([_own_factors(fit, theta, along, z) for theta in thetas])
    for ordered in values, values[..., ::-1]:
        zero = (np.abs(ordered[..., :2]) < _ZERO).all((0, 2))
        falling = ~(np.diff(ordered) > _ZERO).any((0, 2))
        falling &= (ordered[..., -1] != ordered[..., 0]).all(0)
        if (zero & falling).any() and not zero.all():
            return True
    return False


def _varied(columns: Matrix) -> Vector:
    """Rows from across the data, with the least and the greatest of each of the first columns."""
    ends = np.r_[columns[:, :_ROWS].argmin(0), columns[:, :_ROWS].argmax(0)]
    return np.union1d(ends, np.arange(_ROWS) * len(columns) // _ROWS)


def _has_limit(values: Float[np.ndarray, "rows points"]) -> Mask:
    return (np.abs(values[:, [0, -1]] - values[:, [1, -2]]) < _ZERO).any(1)


def _own_factors(fit: Fit, theta: Vector, along: np.ndarray, z: np.ndarray) -> Matrix:
    """The sum of the factors, less those that belong to the row's other coordinates."""
    model, outputs = fit.model, fit.structure.outputs
    if along.shape[-1] == 1 and outputs.factors == outputs.kernel:  # That needs no new code.
        return evaluate(model, theta, along, z)
    values = evaluate(model, theta, along, z, factors)
    others = np.isin(outputs.factors, outputs.kernel) & (values == values[..., :1]).all((1, 2))
    return values[~others].sum(0)


def _heaped(fit: Fit) -> str | None:
    """Rows that lie exactly where the density jumps, with none beyond, as under `y >= limit`."""
    model, (_, (x,), (z,), (weights,)) = fit.model, fit.sample
    space, theta = model.space(z), fit.generic.theta[0]
    continuous = np.flatnonzero(space.unbounded & ~fit.structure.discrete)[:_MOST_AXES]
    for column in continuous if fit.structure.rough and len(x) else ():
        step = _NUDGE * fit.problem.step_size[0] * (np.arange(x.shape[1]) == column)
        down, up = evaluate(model, theta, np.stack([space.move(x, s) for s in (-step, step)]), z)
        jump = np.abs(up - down)
        at = np.isfinite(jump) & (jump > _JUMP + _ZERO**0.5 * np.abs(up))
        values = np.unique(x[at, column])
        # Rounded data also have rows on a break in the density, but on both sides of it too.
        inner = (values > x[:, column].min()) & (values < x[:, column].max())
        if weights[at].sum() >= _TIED and not (inner.all() and len(values) < _TIED):
            name = fit.problem.labels.observed[column]
            return f"Rows are heaped where the density of {name!r} jumps, as censored values are."
    return None
