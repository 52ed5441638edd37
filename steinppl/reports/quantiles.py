"""Randomised quantile residuals (Dunn and Smyth, 1996).

If F is a value's distribution given the rest, its residual is Φ⁻¹(u), where u is uniform between
F just below the value and F at it. Under the model that is standard normal, whatever F is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.data.sparsity import separate_parts
from steinppl.designs.gaps.chains import GapChains
from steinppl.precision import EPSILON
from steinppl.reports.rules import Rules
from steinppl.supports.circle import wrap


class Residuals(NamedTuple):
    """By row and coordinate."""

    residual: Matrix
    prediction: Matrix
    """The mean of a discrete value, and the median of any other, which always exists."""


def quantile_residuals(problem: Problem, gaps: Mask, theta: Vector, rules: Rules) -> Residuals:
    """The parts of a simplex or a sphere fix each other, so none is given the others of its own."""
    problem = _with_true_values(problem, gaps, theta, rules)
    (x,), discrete = problem.table.exact, problem.structure.discrete
    space = problem.model.space(problem.table.z[0, :1])
    angles = np.concatenate([np.full(each.size, each.periodic) for each in space.supports])
    # A count is spread evenly over the unit interval around it.
    seen, found = (
        x + discrete * rules.generator.uniform(-0.5, 0.5, x.shape),
        np.empty((2, *x.shape)),
    )
    for sites in problem.design.given_other_rows(problem):
        for part in separate_parts(space):
            moving = gaps[sites.rows].copy()
            moving[:, part] = True
            for batch in rules.of(sites, theta[None], moving, x[sites.rows, :0]):
                p, rows = batch.values.probabilities(theta), sites.rows[batch.rows]
                for k in range(part.start, part.stop):
                    values = np.broadcast_to(batch.values.x[..., k], p.shape)
                    own, turn = seen[rows, k], np.zeros(len(p))
                    if angles[k]:  # The circle is cut opposite the mean direction.
                        turn = np.angle((p * np.exp(1j * values)).sum(1))
                        values, own = wrap(values - turn[:, None]), wrap(own - turn[batch.which])
                    found[0, rows, k], median = _normal_scores(values, p, batch.which, own)
                    centre = (p * values).sum(1) if discrete[k] else turn if angles[k] else median
                    found[1, rows, k] = centre[batch.which]
    return Residuals(*np.where(gaps, np.nan, found))


def _with_true_values(problem: Problem, gaps: Mask, theta: Vector, rules: Rules) -> Problem:
    """Each censored value drawn from its range, so that its u is uniform over that range."""
    table, censored = problem.table, problem.table.censored[0]
    if not (rows := np.flatnonzero(censored.any(1))).size:
        return problem
    seeded, x = replace(problem, seed=int(rules.generator.integers(2**31))), table.exact.copy()
    x[0, rows] = GapChains(seeded, rows, (gaps | censored)[rows]).draw(theta, 2)[0]
    inside = np.where(x == table.exact, table.x, x)
    return replace(problem, table=replace(table, x=inside, exact=x, ranges=None))


def _normal_scores(values: Matrix, p: Matrix, which: Indices, own: Vector) -> tuple[Vector, Vector]:
    """Φ⁻¹(F) at each row's `own` value, and the median of each F.

    The mass at a node is spread evenly over its cell, which reaches half way to each next value.
    """
    order, size = np.argsort(values, 1), values.shape[1]
    values, p = np.take_along_axis(values, order, 1), np.take_along_axis(p, order, 1)
    below = np.pad(p.cumsum(1), [(0, 0), (1, 0)])
    above = np.pad(p[:, ::-1].cumsum(1)[:, ::-1], [(0, 0), (0, 1)])  # It keeps a tail's digits.

    def at(index: Indices) -> Vector:
        return np.where((index >= 0) & (index < size), values[which, index % size], np.nan)

    after = _count_below(values, which, own)
    nearest = np.where(
        np.isnan(at(after)) | (own - at(after - 1) < at(after) - own), at(after - 1), at(after)
    )
    first, last = (_count_below(values, which, v) for v in (nearest, np.nextafter(nearest, np.inf)))
    down, up = nearest - at(first - 1), at(last) - nearest
    down, up = (
        np.nan_to_num(np.where(np.isnan(a), b, a), nan=1.0) for a, b in ((down, up), (up, down))
    )
    share = np.clip((2 * (own - nearest) + down) / (down + up), 0, 1)
    lower = (1 - share) * below[which, first] + share * below[which, last]
    upper = (1 - share) * above[which, first] + share * above[which, last]
    score = special.ndtri(np.maximum(np.minimum(lower, upper), EPSILON)) * np.sign(upper - lower)
    return score, values[np.arange(len(values)), (below[:, 1:] < 0.5).sum(1)]


def _count_below(values: Matrix, which: Indices, target: Vector) -> Indices:
    """How many of its own sorted values are below each target, by bisection."""
    count, size = np.zeros(len(which), int), values.shape[1]
    for step in 2 ** np.arange(size.bit_length())[::-1]:
        further = np.minimum(count + step, size)
        count = np.where(values[which, further - 1] < target, further, count)
    return count
