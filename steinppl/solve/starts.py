"""Starting values that the user need not give."""

import functools

import jax
import numpy as np

from steinppl.data.placement import mean_and_sd
from steinppl.data.problem import Problem
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point, advance
from steinppl.runtime import Array, compiled

_CANDIDATES = 20
MANY_PARAMETERS = 40
"""With more parameters than this, a random start is unlikely to be any good, and is costly."""


@functools.partial(compiled, static_argnums=0)
def _from_free(parameters: Parameters, free: Array) -> Array:
    return jax.vmap(parameters.from_free)(free)


def _start(problem: Problem, free: Array, given: bool = False) -> Point:
    parameters, init = problem.model.parameters, problem.traced.init
    theta = free if parameters.unconstrained else np.asarray(_from_free(parameters, free))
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
    for index in range(1, 5 if len(kinds) > MANY_PARAMETERS else count):
        centre, scale = (array[:, column] for array in views[index // 4 % 2])
        scale = np.where(np.isfinite(scale), scale, 1.0)
        noise = generator.normal(size=len(kinds)) * (index > 3) * 0.7
        power: Array = generator.choice([0, 0, 1, 1, -1, 2, -2], len(kinds))
        power = power if index > 3 else (1, -2, 1)[index - 1]
        location = noise * np.minimum(1 / scale, 1) if index % 4 == 3 else centre + scale * noise
        other = np.where(scaled, power * np.log(scale), 1.5 * noise)
        # An ordered vector is its first entry, and then the logs of its gaps.
        other = np.where(ordered, np.where(leading, centre - scale, np.log(scale) + noise), other)
        starts.append(_start(problem, np.where(located, location, other)))
    return starts
