"""A density can fall along every coordinate of a row, and still have no normaliser.

Two counts with a positive link θ have θxy against log x! + log y!, and the product wins when both
are large. A count y and a Gaussian x with a link of either sign gain θ²y²/2, at x = θy. So each
coordinate in turn is put far from the data, and the others are moved to where the density is
highest. If it is then far above the density at the data and still rising, its integral is infinite.
"""

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Columns, HostCovariates, Matrices, Matrix, Thetas, Vector
from steinppl.checks.base import Findings, each_replicate
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import evaluate
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.data.products import Products
from steinppl.errors import FitError, FitWarning, warn
from steinppl.estimate.record import Fit
from steinppl.language.description import Description

EXPLODED = 50.0
"""A rise in log density that shows an improper tail, even if it overflows further out."""

_FAR = 1e7
"""A distance, in standard deviations. By then a square outgrows x log x, and some digits remain."""

_RATIOS = 2.0 ** np.r_[0, -4, 2, -8, -2, -12, -6, -10, -1, 1, -3, -5, 4, -7, -9, -11, -14, 3]
"""How far the others are tried, as multiples of that, the most telling first. Between two that are
a factor of two apart, a parabola loses at most a ninth of its height."""

_POINTS, _ROUNDS = 2**15, 3
"""The most points in one round, which leaves a wide row fewer ratios, and the most others moved."""


def free_log_density(
    model: Description,
    theta: Float[np.ndarray, "*thetas parameters"],
    free: Float[np.ndarray, "*rows points axes"],
    z: HostCovariates,
    products: Products | None = None,
) -> Float[np.ndarray, "*rows points"]:
    """The density of the free coordinates, which have one more axis than `z` before their last.

    It is read through a network's `products` if they hold, and is then known up to a constant.
    """
    space = model.space(z[..., None, :])
    x, log_volume = space.embed(free)
    low, high = space.axis_limits()
    if products and (terms := products.at(theta[0])):
        values = products.log_kernels(terms.natural(theta[0]), x.reshape(-1, x.shape[-1]))
    else:
        values = evaluate(model, theta, x, z[..., None, :])
    values = values.reshape(x.shape[:-1]) + log_volume
    return np.where(((free < low) | (free > high)).any(-1), -np.inf, values)


def _no_normaliser(names: str) -> str:
    return (
        f"density cannot be normalised: it grows without bound as {names} move far out together, "
        "as when counts attract each other. Give the variables bounds, as with "
        "constraints.integer_interval, or give their link a support that keeps the density proper."
    )


def without_normaliser(fit: Fit) -> Findings:
    """An engine that needs no normaliser still has a meaning then, so this is only a warning."""
    (_, x, z, _), labels = fit.sample, fit.problem.labels
    if not x.size or _all_are_proper(fit):
        return
    products = fit.problem.products if len(x) == 1 else None
    for index, names in _growing(fit.model, labels, fit.point.theta, x, z, products).items():
        message = (
            f"The fitted {_no_normaliser(names)} Until then, the estimate describes each value "
            "given the rest, but no joint distribution has those conditionals."
        )
        yield index, FitWarning(message)


def _all_are_proper(fit: Fit) -> bool:
    """Whether a few checks settle a whole batch of replicates.

    The θ at which an exponential family has a normaliser are a convex set. So it is enough that
    the corners of a simplex around the estimates have one.
    """
    theta, (_, x, z, _) = fit.point.theta, fit.sample
    corners = theta.shape[1] + 1
    if z.size or len(theta) <= 2 * corners or not fit.structure.exponential:
        return False
    simplex = theta.min(0) + np.eye(corners, corners - 1) * (corners - 1) * np.ptp(theta, axis=0)
    return not _growing(fit.model, fit.problem.labels, simplex, x[:corners], z[:corners])


def grows(problem: Problem, theta: Vector) -> str | None:
    """The coordinates at fault, if one data set's density has no normaliser at `theta`."""
    table = problem.table
    return _growing(problem.model, problem.labels, theta[None], table.x, table.z).get(0)


def warn_of_improper_draws(
    model: Description, labels: Labels, thetas: Thetas, x: Matrix, z: Matrix
) -> None:
    """A chain can stay by a local mode for ever, so its rows `x` do not show that it is proper."""
    for theta in thetas:
        if names := _growing(model, labels, theta[None], x[None], z[None]).get(0):
            return warn(f"The draws are only from near a local mode. The {_no_normaliser(names)}")


@each_replicate
def infinite_normaliser(fit: Fit) -> Exception | None:
    """A finite sum cannot show that a likelihood's normaliser is infinite, so this is checked."""
    return _refusal(fit.problem, fit.point.theta[0])


def _refusal(problem: Problem, theta: Vector) -> FitError | None:
    if names := grows(problem, theta):
        return FitError(f"At the parameters that fit the data, the {_no_normaliser(names)}")
    return None


def require_normaliser(problem: Problem, thetas: Thetas) -> None:
    """The same at the first of `thetas`. Any others are draws far out in the posterior."""
    if error := _refusal(problem, thetas[0]):
        raise error
    for theta in thetas[1:]:
        if names := grows(problem, theta):
            return warn(f"At some of the posterior's draws, the {_no_normaliser(names)}")


def _growing(
    model: Description,
    labels: Labels,
    theta: Thetas,
    x: Columns,
    z: Columns,
    products: Products | None = None,
) -> dict[int, str]:
    """A network's `products` only choose where to look. The model itself is read there."""
    space = model.space(z[0, :1])
    coordinates, size = space.coordinates, len(space.axes)
    endless = np.isinf([np.reshape(end, -1) for end in space.axis_limits()])
    sides, driven = np.nonzero(endless & space.unbounded[coordinates])
    # Past about 100 coordinates, one block holds the points of only some of them.
    if not (size > 1 and (most := min(BLOCK_NUMBERS // (2 * size**2), len(driven)))):
        return {}
    count = np.clip(min(_POINTS, BLOCK_NUMBERS // size) // (2 * most * size), 1, len(_RATIOS))
    if len(x) > 1 and len(x) * 2 * count * most * size**2 > BLOCK_NUMBERS:
        half = len(x) // 2
        later = _growing(model, labels, theta[half:], x[half:], z[half:])
        found = _growing(model, labels, theta[:half], x[:half], z[:half])
        return found | {half + index: names for index, names in later.items()}
    some = np.arange(most) * len(driven) // most
    sides, driven = sides[some], driven[some]
    free, each, lines = model.space(z).locate(x), np.arange(len(x))[:, None], np.arange(len(driven))
    steps = _steps(model, z, free, _FAR * _RATIOS[:count])
    # Each line starts from the row that is furthest along it.
    rows = np.stack([free.argmin(1), free.argmax(1)], 1)[:, sides, driven]
    start, z = free[each, rows], z[each, rows]
    low, high = model.space(z[:, :, None]).axis_limits()

    def height(
        points: Float[np.ndarray, "replicates lines points axes"], by: Products | None = None
    ) -> Matrices:
        values = free_log_density(model, theta, np.clip(points, low, high), z, by)
        return np.where(np.isfinite(values), values, -np.inf)

    level, point = height(start[:, :, None])[..., 0], start.copy()
    point[:, lines, driven] += steps[:, sides, driven]
    moves = (steps[..., None] * np.eye(size)).reshape(len(x), 1, -1, size)
    moves = np.where(np.eye(size, dtype=bool)[driven, None], 0.0, moves)  # That one stays put.
    found = {}
    for _ in range(min(size - 1, _ROUNDS, count)):
        trials = np.where(moves != 0, start[:, :, None] + moves, point[:, :, None])
        point = trials[each, lines, height(trials, products).argmax(-1)]
        # A bounded density can be high far out too, but it is no higher than half way there.
        mid = np.where(np.equal(space.axes, "integer"), (start + point) // 2, (start + point) / 2)
        halfway, top = np.moveaxis(height(np.stack([mid, point], 2)), -1, 0)
        risen = top > np.maximum(level, halfway) + EXPLODED
        for index, line in np.argwhere(risen & np.isfinite(level)):
            moved = np.unique(coordinates[point[index, line] != start[index, line]])
            found.setdefault(index, " and ".join(repr(labels.observed[k]) for k in moved))
    return found


def _steps(
    model: Description, z: Columns, free: Columns, distances: Float[np.ndarray, "distances"]
) -> Float[np.ndarray, "replicates steps axes"]:
    """Steps down and up by each distance. On a log scale, they multiply by it."""
    space, spread = model.space(z[0, :1]), free.std(1, keepdims=True)
    whole = np.equal(space.axes, "integer")
    linear = distances[:, None] * np.where(spread > 0, spread, 1.0)
    lengths = np.where(space.linear_axes, linear, np.log(distances)[:, None])
    lengths = np.where(whole, np.ceil(linear), lengths)
    return np.stack([-lengths, lengths], 2).reshape(len(free), -1, len(whole))
