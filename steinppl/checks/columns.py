"""Observed columns that leave the rows no room: one is constant, or is a total of others.

The rows then lie in a plane aᵀx = c, where no density has any mass. A model that can narrow around
that plane does so without end, and a search takes long to show it. So it is found beforehand.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.checks.base import Findings
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import density_and_gradient, gradient_rows
from steinppl.data.placement import mean_and_sd
from steinppl.data.problem import Problem
from steinppl.data.sparsity import differ
from steinppl.data.spelling import listed
from steinppl.errors import FitError, FitWarning
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.solve.linalg import is_definite
from steinppl.solve.priors import without_prior

_EXACT = 1e-11
"""A share of a column's variance that only rounding leaves, even from values kept in float32."""

_NEARLY, _PLACES = 1e-3, 7
"""A share that values written with a few decimals can leave, and the most places that matter."""

_SPARE_ROWS = 10
"""With so many more rows than columns, or so many events in each, no relation holds by chance."""

_OFF_STEP = 1e-3
"""A value is no multiple of a step if it misses by this share of it, as float32 does not."""
_PART = 1e-3
"""A column is part of a relation if it has this share of the largest standardised coefficient."""

_MISSED = 1e-3
"""The share of a square's variation that the model's statistics may miss, and still span it."""

_MOVED, _SHORT = 6, 0.01
"""So many columns of a relation are moved, and as many others, by so many standard deviations."""

_MOST_NAMED = 6
"""About as many labels as fit on a line."""


class Relation(NamedTuple):
    """Σ a x is the same in every row."""

    coefficients: Vector
    described: str


def degenerate_columns(fit: Fit) -> Findings:
    """Refuse a relation that the model can narrow around, and warn of any other."""
    several = len(fit.structure.discrete) > 1
    for index, relation in _relations(fit.problem).items() if several else ():
        one = fit.take([index]) if len(fit.point.theta) > 1 else fit
        # At the start a parameter may be zero by accident, and a nudge may swamp small values.
        tried = (_narrowing(one, at, relation.coefficients) for at in (one.point, one.generic))
        if (entries := next(filter(np.any, tried), None)) is not None:
            names, places = fit.problem.labels.entries
            running = names[np.isin(places, np.flatnonzero(entries))].tolist()
            yield index, _refusal(relation, f" of {listed(running, _MOST_NAMED)}")
        elif fit.problem.table.count[index] > len(relation.coefficients):
            # With fewer rows than columns, as for images, some are constant as a matter of course.
            remedy = "The model does not know that, and takes it for further evidence. Remove it."
            yield index, FitWarning(f"The column {relation.described}. {remedy}")


def degenerate_failure(fit: Fit) -> Findings:
    """Such a column is the likely cause of a search that failed, whatever the model is."""
    for index, relation in _relations(fit.problem).items():
        if fit.searched and not fit.search.converged[index]:
            yield index, _refusal(relation)


def _refusal(relation: Relation, of: str = "") -> FitError:
    return FitError(
        f"The data give no finite estimate{of}: the column {relation.described}, so the fitted "
        "density narrows without end. Remove that column."
    )


def _in_relations(problem: Problem) -> Mask:
    """The columns of numbers, but for those of a simplex or a sphere, which are bound together."""
    space = problem.model.space(problem.table.z[0, :1])
    alone = np.concatenate([np.full(support.size, not support.vector) for support, _ in space])
    return alone & ~problem.structure.unordered


def _relations(problem: Problem) -> dict[int, Relation]:
    """One for each replicate that has any."""
    used = _in_relations(problem)
    # Thousands of columns have too many pairs to hold.
    totals = _totals(problem, used) if 1 < used.sum() <= BLOCK_NUMBERS**0.5 else {}
    return totals | _constants(problem, used)


def _constants(problem: Problem, used: Mask) -> dict[int, Relation]:
    """A constant item or count is left out: it is an empty cell, of which `existence` says more."""
    table, names, found = problem.table, problem.labels.observed, {}
    constant = np.isinf(mean_and_sd(table, table.exact)[1]) & used & ~problem.structure.discrete
    for index in np.flatnonzero(constant.any(1) & (table.count > 1)):
        first, *rest = np.flatnonzero(constant[index])
        others = f", as is {_listed(names, np.array(rest))}" if rest else ""
        coefficients = 1.0 * (np.arange(len(used)) == first)
        found[int(index)] = Relation(coefficients, f"{names[first]!r} is constant{others}")
    return found


def _totals(problem: Problem, used: Mask) -> dict[int, Relation]:
    """From the sums of squares and products, about the means, of the rows that have no gaps."""
    table = problem.table
    weights = table.weights * ~problem.design.missing(problem).any(-1)
    count = table.total(weights.sum(1))
    # Measured from one of its own values, a constant column is exactly zero.
    x = table.exact[..., used]
    x = x - table.gather(x[np.arange(len(x)), weights.argmax(1)])[0][:, None]
    x = x - (table.total(weights[:, None] @ x) / count[:, None, None])
    squares, found = table.total((x.mT * weights[:, None]) @ x), {}
    for index in np.flatnonzero(~is_definite(squares, _NEARLY) & (count > 1)).tolist():
        one = problem.take([index]) if len(count) > 1 else problem
        tried = (_total(one, used, squares[index], count[index], s) for s in (_EXACT, _NEARLY))
        if relation := next(filter(None, tried), None):
            found[index] = relation
    return found


def _total(
    problem: Problem, used: Mask, squares: Matrix, count: float, share: float
) -> Relation | None:
    """A column that has at most this `share` of its variance left, given others."""
    size, coefficients = np.sqrt(np.diag(squares)), 0.0 * used
    discrete, names = problem.structure.discrete[used], problem.labels.observed
    varying = np.flatnonzero(size**2 > _SPARE_ROWS * discrete)
    spare = _SPARE_ROWS * (discrete[varying].any() or share > _EXACT)
    if count < len(varying) + spare + 2 or len(varying) < 2:
        return None
    columns, size = np.flatnonzero(used)[varying], size[varying]
    correlations = squares[np.ix_(varying, varying)] / np.outer(size, size)
    _, order, rank, _ = linalg.lapack.dpstrf(correlations, tol=share)
    if rank == len(columns):
        return None
    basis, last, slopes = order[:rank] - 1, order[rank] - 1, np.zeros(len(columns))
    slopes[basis] = np.linalg.solve(correlations[np.ix_(basis, basis)], correlations[basis, last])
    slopes[last] = -1.0
    left = max(slopes @ correlations @ slopes, 0.0)
    coefficients[columns] = (
        slopes / size * (np.abs(slopes) > (_PART + left**0.5) * np.abs(slopes).max())
    )
    parts = np.flatnonzero(coefficients)
    if len(parts) == 2 and problem.structure.binary[parts].all():  # That is an empty cell.
        return None
    # Rounding to a step q has a variance of q²/12. Four times that is room enough for chance.
    rounding = count * np.sum((coefficients[parts] * _recorded_steps(problem, parts)) ** 2) / 3
    if left > _EXACT + rounding:
        return None
    # A total is alone in its sign. Otherwise the last column is the likeliest to be derived.
    signs = np.sign(coefficients[parts])
    total = max(parts, key=lambda k: (np.sum(signs == np.sign(coefficients[k])) == 1, k))
    kind = "a linear function, but for rounding," if left > _EXACT else "an exact linear function"
    items = _listed(names, parts[parts != total])
    return Relation(coefficients, f"{names[total]!r} is {kind} of {items}")


def _recorded_steps(problem: Problem, columns: Indices) -> Vector:
    """The last decimal place of each continuous column, or its spacing if it was in float32."""
    table = problem.table
    x, sd = table.exact[0][:, columns], mean_and_sd(table, table.exact[..., columns])[1][0]
    steps = 10 ** (np.floor(np.log10(sd)) - np.arange(_PLACES)[:, None])
    off = [(np.abs(x / step - np.round(x / step)) > _OFF_STEP).sum(0) for step in steps]
    off, double = table.total((np.array(off), (x.astype(np.float32) != x).sum(0)))
    largest = table.gather(np.abs(x).max(0, initial=0)).max(0)
    single = np.where(double, 0.0, np.spacing(largest.astype(np.float32)))
    decimal = np.where(off, 0.0, steps).max(0)
    return np.where(problem.structure.discrete[columns], 0.0, np.maximum(decimal, single))


def _listed(names: list[str], columns: Indices) -> str:
    shown = [repr(names[k]) for k in itertools.islice(columns, _MOST_NAMED)]
    shown += [f"{len(columns) - _MOST_NAMED} more"] * (len(columns) > _MOST_NAMED)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _narrowing(fit: Fit, point: Point, coefficients: Vector) -> Mask:
    """The entries of θ, with no prior, that can add a multiple of −(aᵀx − c)² to the log density.

    Along a short move v, that square's second difference is 2(aᵀv)². It is regressed on the second
    differences of ∇θ log p̄, and they can if nothing is left over.
    """
    model, (_, (x,), (z,), _) = fit.model, fit.sample
    table = fit.problem.table
    smooth = _in_relations(fit.problem) & ~fit.structure.discrete
    own = np.flatnonzero(smooth & (coefficients != 0))[:_MOVED]
    others = np.flatnonzero(smooth & (coefficients == 0))[:_MOVED]
    if not (own.size and len(x)):
        return np.zeros(model.parameters.size, bool)
    count, moving = 2 * (2 * _MOVED) ** 2, np.isin(range(x.shape[1]), np.r_[own, others])
    rows = np.arange(count) * len(x) // count
    sd = mean_and_sd(table, table.exact)[1][0]
    sd = np.where(np.isfinite(sd), sd, np.abs(x[0]))
    noise = np.random.default_rng(0).normal(size=(count, x.shape[1]))
    moves = _SHORT * np.where(sd > 0, sd, 1.0) * moving * noise
    points = gradient_rows(model, x[rows] + np.stack([-moves, 0 * moves, moves]), z[rows])
    slopes = points.collect(density_and_gradient, model, point.theta)[0, 1:]
    flat = np.abs(point.tangent[0]) @ ~without_prior(model, point) == 0
    below, here, above = slopes[flat].reshape(-1, 3, count).swapaxes(0, 1)
    inside = np.isfinite(below + here + above).all(0)
    curvatures = np.where(differ(below + above, 2 * here), below + above - 2 * here, 0.0)[:, inside]
    flat[flat] = curvatures.any(1)
    curvatures, wanted = curvatures[curvatures.any(1)], (moves[inside] @ coefficients) ** 2
    design = (curvatures / np.linalg.norm(curvatures, axis=1, keepdims=True)).T
    parts = np.linalg.lstsq(design, wanted)[0]
    allowed = _MISSED * (wanted @ wanted)
    flat[flat] = (parts**2 > allowed) & (np.sum((wanted - design @ parts) ** 2) < allowed)
    return flat
