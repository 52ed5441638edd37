"""Starting values that the user need not give."""

import numpy as np

from steinppl.arrays import Vectors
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


def _start(problem: Problem, free: Vectors, given: bool = False) -> Point:
    parameters, init = problem.model.parameters, problem.traced.init
    theta = from_free(parameters, free)
    return advance(parameters, np.where(given & np.isfinite(init), init, theta))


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
