"""Starting values that the user need not give."""

import numpy as np
from numpyro.distributions import constraints

from steinppl.arrays import Vectors
from steinppl.data.evaluate import evaluate
from steinppl.data.placement import mean_and_sd
from steinppl.data.problem import Problem
from steinppl.language.points import Point, advance, from_free

_CANDIDATES = 20
"""Starts to compare, or half as many with no scale to guess. Each costs a pass over the rows."""
MANY_PARAMETERS = 40
"""With more parameters than this, a random start is unlikely to be any good, and is costly."""
_FEW_CANDIDATES = 5
"""With many parameters: the default start, those of the first round, and one random one."""
_ROUND = 4
"""Starts in a round. The first round has no noise, and rounds alternate two views of the data."""
_FIRST_POWERS = (1, -2, 1)
"""In the first round, a positive parameter is the data's scale to this power: sd or precision."""
_POWERS = (0, 0, 1, 1, -1, 2, -2)
"""Later it is a pure number or a scale, or less often a rate, a variance or a precision."""
_NOISE = 0.7
"""The sd of a random location, in scales of the data: varied, but seldom outside them."""
_OTHER_NOISE = 1.5
"""The factor on that noise for other parameters, which gives a logit an sd of about one."""


_MATRICES = constraints.positive_definite, constraints.lower_cholesky
_DIAGONALS, _ORDERS = (0, -2, 2, -1, 1), 2
"""The powers of the columns' scales to try on such a diagonal, if one is so many orders from 1."""


def _start(problem: Problem, free: Vectors, given: bool = False) -> Point:
    parameters, init = problem.model.parameters, problem.traced.init
    theta = from_free(parameters, free)
    theta = theta if free.any() else _in_the_datas_units(problem, theta)
    return advance(parameters, np.where(given & np.isfinite(init), init, theta))


def _in_the_datas_units(problem: Problem, theta: Vectors) -> Vectors:
    """Replace the identity, as the start of a precision, a covariance or a factor of either.

    Newton's method is free of a real parameter's units, but it crosses orders of magnitude slowly
    in a matrix that must stay positive definite. Its diagonal becomes the power of the columns'
    standard deviations at which a move of one of them changes the log density by about one.
    """
    model, start = problem.model, 0
    real = model.space(problem.table.z[0, :1]).linear_coordinates
    for member in model.parameters.members:
        part, start = slice(start, start + member.size), start + member.size
        if member.constraint not in _MATRICES or member.shape != (real.sum(),) * 2:
            continue
        sd, x, z = problem.step_size[:, real], problem.table.x[:, :1], problem.table.z[:, :1]
        if np.abs(np.log10(sd)).max() < _ORDERS:
            continue
        moves = np.eye(len(real))[real] * problem.step_size[:, None]
        trials, misses = np.tile(theta, (len(_DIAGONALS), 1, 1)), []
        for trial, power in zip(trials, _DIAGONALS, strict=True):
            trial[:, part] = (np.eye(real.sum()) * sd[:, None] ** power).reshape(len(sd), -1)
            changes = evaluate(model, trial, x + moves, z) - evaluate(model, trial, x, z)
            misses.append(np.fmin(np.abs(np.log(np.abs(changes))), np.inf).sum(1))
        theta = trials[problem.table.total(np.array(misses)).argmin(0), np.arange(len(theta))]
    return theta


def default_start(problem: Problem, given: bool = False) -> Point:
    """Zero on the unconstrained scale, with the user's `init` values if `given`."""
    free = np.zeros((len(problem.table.count), problem.model.parameters.free))
    return _start(problem, free, given)


def candidates(problem: Problem) -> list[Point]:
    """Starts that treat each parameter as a location, a scale, a rate or a pure number."""
    kinds, generator = problem.model.parameters.kinds, np.random.default_rng(0)
    located, scaled = np.isin(kinds, ["real", "angle"]), kinds == "half-line"
    ordered = kinds == "ordered"
    leading = ordered & ~np.r_[False, ordered[:-1]]
    column = np.arange(len(kinds)) % problem.table.x.shape[-1]
    views = [problem.placement[:2], mean_and_sd(problem.table, problem.table.x)]
    starts = [default_start(problem)]
    count = _CANDIDATES if scaled.any() else _CANDIDATES // 2
    for index in range(1, _FEW_CANDIDATES if len(kinds) > MANY_PARAMETERS else count):
        centre, scale = (array[:, column] for array in views[index // _ROUND % 2])
        scale = np.where(np.isfinite(scale), scale, 1.0)
        noise = generator.normal(size=len(kinds)) * (index >= _ROUND) * _NOISE
        drawn = generator.choice(_POWERS, len(kinds))
        power = drawn if index >= _ROUND else _FIRST_POWERS[index - 1]
        near_zero = index % _ROUND == _ROUND - 1
        location = noise * np.minimum(1 / scale, 1) if near_zero else centre + scale * noise
        other = np.where(scaled, power * np.log(scale), _OTHER_NOISE * noise)
        # An ordered vector is its first entry, and then the logs of its gaps.
        other = np.where(ordered, np.where(leading, centre - scale, np.log(scale) + noise), other)
        starts.append(_start(problem, np.where(located, location, other)))
    return starts
