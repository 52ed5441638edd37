"""Minimise a function whose Hessian is known only roughly, and only as a means to solve with it.

This is limited-memory BFGS (Nocedal, 1980), which starts each step from that rough Hessian. Where
the Hessian is exact, it is Newton's method. `solve.newton` needs a dense matrix, and these are not.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from steinppl.arrays import Vector
from steinppl.precision import ROUNDING

_MEMORY = 12
"""The steps that are remembered. Few directions are ever badly judged."""
_SUFFICIENT = 1e-4
"""The share of its promised gain that a step must achieve, as in Armijo's rule."""
_SHORTENING, _TRIALS = 0.25, 16
"""A step that fails is cut to this share, so many times: in the end to 10⁻¹⁰ of itself."""


class Evaluated(Protocol):
    """The function at one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Vector: ...

    def solve(self, gradient: Vector) -> Vector:
        """The inverse of the rough Hessian, times a vector."""


Here = TypeVar("Here", bound=Evaluated)


class Descent(NamedTuple, Generic[Here]):
    end: Here
    gain: float
    """Twice the fall that one more step promises: the squared distance in standard errors."""
    iterations: int


def descend(
    start: Here,
    move: Callable[[Here, Vector], Here],
    tolerance: float,
    limit: int,
    stride: Callable[[Here], Vector | float] = lambda here: np.inf,
    enough: float = -np.inf,
) -> Descent[Here]:
    """Step until the gain is under `tolerance`, or the value is low `enough`, or no step helps."""
    here, pairs, gain = start, list[tuple[Vector, Vector]](), np.inf
    for iteration in range(limit if np.isfinite(start.value) else 0):
        step = -_inverse_hessian_times(here, pairs, here.gradient)
        gain = float(-step @ here.gradient)
        if not gain > tolerance or here.value < enough:
            return Descent(here, gain, iteration)
        step = step / np.max(np.abs(step) / stride(here), initial=1.0)
        for _ in range(_TRIALS):
            there, promised = move(here, step), _SUFFICIENT * step @ here.gradient
            if there.value <= here.value + promised + ROUNDING * abs(here.value):
                break
            step = _SHORTENING * step
        else:
            if not pairs:
                return Descent(here, gain, iteration)
            pairs = []
            continue
        change = there.gradient - here.gradient
        here, pairs = there, [*pairs, (step, change)][-_MEMORY:] if step @ change > 0 else []
    return Descent(here, gain, limit)


def _inverse_hessian_times(
    here: Evaluated, pairs: list[tuple[Vector, Vector]], vector: Vector
) -> Vector:
    """Each pair is a step, and the change in the gradient over it."""
    if not pairs:
        return here.solve(vector)
    step, change = pairs[-1]
    along = step @ vector / (step @ change)
    rest = _inverse_hessian_times(here, pairs[:-1], vector - along * change)
    return rest + (along - change @ rest / (step @ change)) * step
