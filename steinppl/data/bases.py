"""A few functions of one coordinate, which span the statistics of its usual exponential families.

With their values at one more *probe* than there are functions, any statistic in their span is known
everywhere. Whether a model's statistics are in it is for `products` to verify.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from steinppl.arrays import Matrix, Vector
from steinppl.supports.base import Support
from steinppl.supports.circle import TURN, wrap

Function = Callable[[np.ndarray], np.ndarray]

_FEW_VALUES = 12
"""With up to so many values, every function of a coordinate is spanned. Each costs a probe."""
_OFFSETS = np.array([0.0, -1, 1, -2, 2])
"""Where a continuous coordinate is probed: in standard deviations, or in its log or logit."""
_COUNTS = np.array([0.0, 1, 2, 5, 12])
"""Where a count is probed, above its least value. A square and a factorial part by the last."""
_FAR, _FAR_IN_LOGS = np.array([-1e5, -1e3, -10, 10, 1e3, 1e5]), np.array([-20.0, -5, 5, 20])
"""Distances beyond the data at which a kink or a cap would show, short of overflow."""


@dataclass(frozen=True)
class NodeBasis:
    functions: Sequence[Function]
    probes: Vector
    """The first is the reference, at which every function is taken to be zero."""
    near: Callable[[np.random.Generator, int], Vector]
    """Draws values from among the data, between them, and as far again beyond them."""
    far: Vector

    def __call__(self, values: np.ndarray, which: Iterable[int] | None = None) -> np.ndarray:
        """All or some of the functions, along a new first axis."""
        which = list(range(len(self.functions)) if which is None else which)
        found = np.empty((len(which), *values.shape))
        for own, k in zip(found, which, strict=True):
            np.subtract(self.functions[k](values), self._at_reference[k], out=own)
        return found

    @functools.cached_property
    def _at_reference(self) -> Vector:
        return np.array([function(self.probes[0]) for function in self.functions], float)

    @property
    def interpolation(self) -> Matrix:
        """From a statistic's changes between the reference and the probes, to its coefficients."""
        return np.linalg.inv(self(self.probes[1:]).T)


def basis_for(support: Support, values: Vector, unordered: bool) -> NodeBasis | None:
    """That of a support with one coordinate, whose data are these `values`."""
    low, high = (float(limit[0]) for limit in support.limits)
    if support.periodic:
        return _of_angle()
    if not support.discrete:
        return _of_line(support, values, low, high)
    if high - low < _FEW_VALUES:
        return _of_few(np.arange(low, high + 1), unordered) if high > low else None
    return None if unordered or np.isinf(low) else _of_count(values, low, high)


def _of_angle() -> NodeBasis:
    """The first two harmonics."""
    functions = np.cos, np.sin, lambda x: np.cos(2 * x), lambda x: np.sin(2 * x)
    probes = wrap(TURN * _OFFSETS / len(_OFFSETS))
    return NodeBasis(functions, probes, lambda rng, size: wrap(TURN * rng.random(size)), probes)


def _of_line(support: Support, values: Vector, low: float, high: float) -> NodeBasis:
    """x, x² and the log of the distance from each bound, as for a Gaussian, a gamma or a beta."""
    free = np.asarray(support.locate(values[:, None]))[:, 0]
    centre, span = np.median(free), np.ptp(free) or 1.0
    scale, far = (free.std() or 1.0, _FAR * span) if support.linear else (1.0, _FAR_IN_LOGS)

    def at(offsets: Vector) -> Vector:
        return np.asarray(support.embed((centre + offsets)[:, None])[0])[:, 0]

    logs = [lambda x, end=end: np.log(abs(x - end)) for end in (low, high) if np.isfinite(end)]
    probes = at(scale * _OFFSETS[: 3 + len(logs)])
    first, unit = probes[0], probes[1] - probes[0]
    powers = [lambda x: (x - first) / unit, lambda x: ((x - first) / unit) ** 2]
    reach = 2 * span if support.linear else min(span, _FAR_IN_LOGS[-1])
    return NodeBasis(
        [*powers, *logs], probes, lambda rng, size: at(rng.uniform(-reach, reach, size)), at(far)
    )


def _of_few(levels: Vector, unordered: bool) -> NodeBasis:
    """Indicators. The value itself stands for one, since an ordinal item is linked through it."""
    functions: list[Function] = [functools.partial(np.equal, level) for level in levels[1:]]
    functions[0] = functions[0] if unordered else np.positive
    return NodeBasis(functions, levels, lambda rng, size: rng.choice(levels, size), levels)


def _of_count(values: Vector, low: float, high: float) -> NodeBasis:
    """x, x², log x! and excess zeros, with the other factorial of a binomial."""
    functions: list[Function] = [
        lambda x: x - low,
        lambda x: (x - low) ** 2,
        lambda x: special.gammaln(x - low + 1),
        functools.partial(np.equal, low),
    ]
    probes, top = low + _COUNTS, int(min(2 * values.max() - low + _FEW_VALUES, high))
    if np.isfinite(high):
        functions.append(lambda x: special.gammaln(high - x + 1))
        probes = np.r_[probes[:-1], (probes[-2] + high) // 2, high]
    far = np.minimum(low + (top - low) * _FAR[_FAR > 0], high)
    return NodeBasis(
        functions, probes, lambda rng, size: 1.0 * rng.integers(int(low), top + 1, size), far
    )
