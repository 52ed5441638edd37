"""The fields that the default features are combined from.

Each is a base times a multiplier. The bases are the model's own statistics, single coordinates,
pairs of coordinates and covariates; the multipliers are smooth functions placed by the data.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from steinppl.language.description import Description, Structure
from steinppl.runtime import Array, record
from steinppl.stein.fields import Fields
from steinppl.stein.matching import BLUR, density_and_gradient
from steinppl.stein.operator import Axis
from steinppl.supports.base import Placement
from steinppl.supports.circle import Circle

Plan = tuple[tuple[str, tuple[str, ...]], ...]

# For data sets below each size: the most fields besides the model's own, and the highest degree.
_LEVELS = ((90, 12, 2), (360, 24, 3), (1440, 64, 5), (5760, 128, 6), (np.inf, 256, 8))


class Frame(NamedTuple):
    """What the dictionary takes from the data and from a pilot estimate."""

    theta: Array
    directions: Array
    """Combinations of the parameters whose statistics are of similar size, and unlike."""
    mean: Array
    """The mean of ∇θ log p̄ along those directions."""
    energy: Array
    """The mean and sd of log p̄."""
    steepness: Array
    """The root mean square of each coordinate's drift."""
    placement: Placement
    covariates: tuple[Array, Array]


@record()
@dataclass(frozen=True)
class Dictionary(Fields):
    plan: Plan
    size: int
    tame: tuple[bool, ...]
    """Which fields are fit to test with: a heavy-tailed one would reject too often."""

    def width(self, structure: Structure) -> int:
        moves = 3 if structure.covariates else 1
        return moves * max(self.size, structure.parameters.size, structure.width)

    def __call__(self, model: Description, state: Any, axis: Axis, x: Array, z: Array) -> Array:
        frame, space, unit = state, axis.space, axis.unit
        sizes = space.step_size(frame.placement)
        function = density_and_gradient(model, frame.theta, z)
        slope = axis.slope(function, x, BLUR * sizes if model.structure.rough else None)
        bounded, unbounded = space.position(x, frame.placement)
        push = slope[0] if axis.discrete else slope[0] + unit @ space.divergence(x)
        atoms = {
            "q": unit @ bounded,
            "s": unit @ unbounded,
            "m": unit @ space.mobility(x, frame.placement),
            "r": _squash(push / (unit @ frame.steepness)),
            "e": _squash((function(x)[0] - frame.energy[0]) / frame.energy[1]),
        }
        atoms["w"] = 1 - atoms["r"] ** 2
        atoms["v"] = atoms["r"] * jnp.sqrt(atoms["w"] + 1e-12)
        covariates = (z - frame.covariates[0]) / frame.covariates[1]
        bases = {
            "own": lambda: (unit @ sizes) ** 2 * (slope[1:] @ frame.directions),
            "level": lambda: (unit @ sizes) * (function(x)[1:] @ frame.directions - frame.mean),
            "shared": lambda: (unit @ sizes)[None],
            "axis": lambda: unit,
            "pair": lambda: _others(unit, unbounded),
            "bent pair": lambda: _others(unit, bounded),
            "covariate": lambda: jnp.outer(unit, covariates).ravel(),
            "bent covariate": lambda: jnp.outer(unit, _squash(covariates) ** 2).ravel(),
        }
        pieces = []
        for base, names in self.plan:
            multipliers = jnp.stack([_multiplier(name, atoms) for name in names])
            pieces.append(jnp.outer(multipliers, bases[base]()).ravel())
        # An edge to a value of zero density is never crossed, so any finite field will do there.
        possible = jnp.isfinite(slope[0]) | (not axis.discrete)
        return jnp.where(possible, jnp.concatenate(pieces), 0.0)


def _squash(value: Array) -> Array:
    value = jnp.clip(value, -1e8, 1e8)
    return value / jnp.sqrt(4 + value**2)


def _others(unit: Array, values: Array) -> Array:
    """For each ordered pair of coordinates, the second one's value if the first is `unit`."""
    first, second = np.nonzero(1 - np.eye(len(unit)))
    return unit[first] * values[second]


def _multiplier(name: str, atoms: dict[str, Array]) -> Array:
    """A product of terms such as `q3`, which is the third Chebyshev polynomial of atom q."""
    product = jnp.ones(())
    for term in name.split():
        value = atoms[term[0]]
        previous, current = 1.0, value
        for _ in range(int(term[1:] or 1) - 1):
            previous, current = current, 2 * value * current - previous
        product = product * current
    return product


def dictionary(structure: Structure, count: float) -> Dictionary:
    """As many fields as `count` rows can support."""
    return _dictionary(structure, *next(level[1:] for level in _LEVELS if count < level[0]))


@functools.lru_cache(maxsize=256)
def _dictionary(structure: Structure, budget: int, degree: int) -> Dictionary:
    d, k = len(structure.discrete), sum(variable.size for variable in structure.covariates)
    sizes = {"own": structure.parameters.free, "shared": int(d > 1), "axis": d}
    sizes["level"] = sizes["own"] * (not k and d == 1)
    sizes |= dict.fromkeys(["pair", "bent pair"], d * (d - 1))
    sizes |= dict.fromkeys(["covariate", "bent covariate"], d * k)
    # With covariates the level of log p̄ means nothing, and the drift says how far out a row is.
    far = "r" if k else "e"
    wishes = [("shared", name) for name in ("w q", "w q2", "w q3", f"{far} r w", f"{far}2 w")]
    wishes += [("axis", ""), ("axis", "s"), ("covariate", ""), ("own", "m"), ("own", far)]
    wishes += [("axis", "w"), ("axis", "w q"), ("axis", "w q2"), ("pair", ""), ("axis", "m")]
    wishes += [("level", "v"), ("axis", "w q3"), ("axis", "w q4"), ("axis", "q"), ("axis", "q2")]
    if k:
        wishes += [("own", "m r"), ("own", "r2"), ("covariate", "m"), ("bent covariate", "")]
        wishes += [("axis", "r"), ("axis", "r2"), ("axis", "r3"), ("covariate", "s")]
    if any(variable.kind is Circle for variable in structure.observed):
        wishes += [("axis", "s q"), ("bent pair", ""), ("pair", "q"), ("bent pair", "s")]
        wishes += [("pair", "s"), ("bent pair", "q"), ("axis", "s q2")]
    wishes += [("axis", f"q{power}") for power in range(3, degree + 1)]
    wishes += [("own", f"{far}2")] * (d > 1) + [("own", "r"), ("pair", "q2")] * (d > 1)
    plan: dict[str, list[str]] = {"own": [""]}
    for base, name in dict.fromkeys(wishes):
        # Along the single edge of a two-valued coordinate, its own position is a constant.
        constant = structure.binary.all() and any(term[0] in "qsm" for term in name.split())
        if 0 < sizes[base] <= budget and not constant:
            plan.setdefault(base, []).append(name)
            budget -= sizes[base]
    tame = tuple(
        "w" in name or structure.binary.all() or (base[-4:] in ("pair", "iate") and not name)
        for base, names in plan.items()
        for name in names
        for _ in range(sizes[base])
    )
    return Dictionary(tuple((base, tuple(names)) for base, names in plan.items()), len(tame), tame)
