"""The one Markov kernel. It draws a value again along one line, with the rest of its row held.

The value is put in an *orbit*: a set that would have been the same from any of its members. A
member is then drawn by its density, which leaves the distribution as it is. There are three orbits.

| the values along the line | orbit | draw |
|---|---|---|
| few | all of them | exact (Gibbs) |
| Gaussian | the whole line, which three values give | exact, and overshooting the mean |
| any others | the value, and one a random step away | Metropolis's rule |

Fields, gaps and the discrete values of simulated rows all use it. It works on arrays of chains, in
compiled code or in NumPy.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from steinppl.arrays import Mask
from steinppl.language.structure import Structure
from steinppl.runtime import namespace
from steinppl.supports.space import Space

Move = Literal["gaussian", "line", "angle", "integer"] | int
"""How a coordinate is drawn: exactly, by a random walk of some kind, or from so many values."""
Moves = tuple[Move, ...]
Along = Callable[[Any], Any]
"""The log density of each chain, at a value along its line."""

_ENUMERATED = 12
"""An integer with no more values than this is drawn from all of them, as a category always is."""

_ACCEPTED, _RATE = 0.35, 0.5
"""The share of a random walk's steps to accept, and how fast a site's log
step size moves towards it. The best share is 0.44, but a lower one lets steps grow on a slope."""

_OVERSHOOT = 0.6
"""A Gaussian draw lands this far beyond the mean. Smooth patterns then change four times as
fast."""

_FLAT = 1e6
"""A variance, in squared steps, beyond which a parabola's curvature may be mostly rounding."""
LEAST_UNIFORM = 2.0**-53
"""Uniform numbers stay this far above zero, whose quantile is infinite."""
_IMPOSSIBLE = -1e12
"""Stands in for the log of a factor of zero, so that a chain can leave a start that is ruled
out."""
_UNROLLED = 6
"""So few values are each compiled apart, which runs faster."""


class Place(NamedTuple):
    """Where each chain is along its line."""

    value: Any
    log_density: Any
    scale: Any
    """The size of its steps."""


def choose_moves(space: Space, structure: Structure, quadratic: Mask | bool) -> Moves:
    """One for each free coordinate. `quadratic` marks the observed ones that log p̄ is so in."""
    (low, high), coordinates = space.axis_limits(), space.coordinates
    values = np.atleast_2d(high - low + 1).max(0)
    few = (values <= _ENUMERATED) | structure.unordered[coordinates]
    walks = np.where((space.linear_coordinates & quadratic)[coordinates], "gaussian", space.axes)
    each = zip(few, values, walks.tolist(), strict=True)
    return tuple(int(count) if listed else walk for listed, count, walk in each)


def evaluations(move: Move) -> int:
    """How many values of the density one update reads."""
    return move - 1 if isinstance(move, int) else 3 if move == "gaussian" else 1


def possible(log_density: Any) -> Any:
    """The log density, with a finite stand-in wherever the model has none."""
    xp = namespace(log_density)
    return xp.where(xp.isfinite(log_density), log_density, _IMPOSSIBLE)


def update(move: Move, along: Along, place: Place, low: Any, uniforms: Any, rate: Any) -> Place:
    """One draw for each chain, from two `uniforms`. An integer's least value is `low`.

    A walk's steps adapt at this `rate`, which must be zero before any draw is kept.
    """
    if isinstance(move, int):
        return _from_all_values(along, place, low, move, uniforms[0])
    if move == "gaussian":
        return _from_parabola(along, place, uniforms[0])
    return _walk(along, place, move, uniforms, rate)


def metropolis(along: Along, place: Place, other: Any, uniform: Any) -> tuple[Place, Any]:
    """Move to an `other` value with the probability min(1, ratio of the densities), also returned.

    From there, the old value must be as likely to be proposed.
    """
    xp, log_density = namespace(uniform), along(other)
    probability = xp.nan_to_num(xp.exp(xp.minimum(log_density - place.log_density, 0.0)))
    pairs = zip((other, log_density), place, strict=False)
    value, log_density = (xp.where(uniform < probability, *pair) for pair in pairs)
    return Place(value, log_density, place.scale), probability


def _from_all_values(along: Along, place: Place, low: Any, count: int, uniform: Any) -> Place:
    """The members are numbered from the chain's own value, whose density is known."""
    xp = namespace(uniform)

    def member(index: Any) -> Any:
        value = place.value + index
        return xp.where(value < low + count, value, value - count)

    if xp is np or count <= _UNROLLED:
        others = [along(member(k)) for k in range(1, count)]
    else:
        others = list(jax.vmap(lambda k: along(member(k)))(xp.arange(1, count)))
    densities = [place.log_density, *others]
    highest = functools.reduce(xp.maximum, densities)
    below = list(itertools.accumulate(xp.exp(each - highest) for each in densities))
    index = sum(mass < uniform * below[-1] for mass in below[:-1])
    chosen = sum(xp.where(index == k, each, 0.0) for k, each in enumerate(densities))
    return Place(member(index), chosen, place.scale)


def _from_parabola(along: Along, place: Place, uniform: Any) -> Place:
    """Three values of a parabola give its peak and its width. The draw overshoots (Adler, 1981)."""
    xp, (here, own, scale) = namespace(uniform), place
    below, above = along(here - scale), along(here + scale)
    variance = 1 / (2 * own - above - below)
    quantile = (special if xp is np else jax_special).erfinv(2 * uniform - 1)
    noise = xp.sqrt(2 * variance * (1 - _OVERSHOOT**2)) * quantile
    drawn = here + scale * ((1 + _OVERSHOOT) * (above - below) / 2 * variance + noise)
    # If the three were too close to show the curvature, they are set further apart.
    seen = (variance > 0) & (variance < _FLAT)
    drawn = xp.where(seen, drawn, here)
    return Place(drawn, along(drawn), scale * xp.sqrt(xp.where(seen, variance, _FLAT)))


def _walk(along: Along, place: Place, move: Move, uniforms: Any, rate: Any) -> Place:
    """Steps are Student's t on two degrees of freedom, so that some cross a valley."""
    xp, centred = namespace(uniforms), 2 * uniforms[0] - 1
    step = place.scale * centred / xp.sqrt(1 - centred**2)
    step = xp.sign(step) * xp.ceil(xp.abs(step)) if move == "integer" else step
    moved, probability = metropolis(along, place, place.value + step, uniforms[1])
    scale = place.scale * (1 + rate * _RATE * (probability - _ACCEPTED))
    limits = 0.5 * (move == "integer"), np.pi if move == "angle" else np.inf
    return moved._replace(scale=xp.clip(scale, *limits))
