"""The product of the supports of a model's observed variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Columns,
    Free,
    HostObserved,
    Indices,
    Mask,
    Matrix,
    Observed,
    Same,
    Vectors,
)
from steinppl.runtime import namespace
from steinppl.supports.base import Placement, Support
from steinppl.supports.robust import Mean


@dataclass(frozen=True, eq=False)
class Space:
    """All observed values of a row, flattened in the order declared.

    Each method applies the `Support` method of the same name to each variable.
    """

    supports: tuple[Support, ...]

    def __iter__(self) -> Iterator[tuple[Support, slice]]:
        start = 0
        for support in self.supports:
            yield support, slice(start, start + support.size)
            start += support.size

    def alone(self, coordinate: int) -> Support:
        """The support of one coordinate that can move by itself, with bounds that are fixed."""
        support, part = next((s, part) for s, part in self if coordinate < part.stop)
        bounds = support.lower, support.upper
        own = [
            None if end is None else np.broadcast_to(end, support.size)[[coordinate - part.start]]
            for end in bounds
        ]
        return type(support)((), *own)

    def _each(self, method: str, *arguments: ByCoordinate | Placement) -> Any:
        def cut(argument: ByCoordinate | Placement, part: slice) -> ByCoordinate | Placement:
            if isinstance(argument, Placement):
                return Placement(*(field[..., part] for field in argument))
            return argument[..., part]

        if len(self.supports) == 1:
            return getattr(self.supports[0], method)(*arguments)
        pieces = [getattr(s, method)(*(cut(a, part) for a in arguments)) for s, part in self]
        return jax.tree.map(_join, *pieces)

    def tidy(self, x: Float[Same, "*rows coordinates"]) -> Float[Same, "*rows coordinates"]:
        return self._each("tidy", x)

    def inside(
        self, x: HostObserved, margin: Float[np.ndarray, "*#rows coordinates"]
    ) -> HostObserved:
        return self._each("inside", x, margin)

    def velocity(
        self, x: Float[Same, "*rows coordinates"], rate: ByCoordinate
    ) -> Float[Same, "*rows coordinates"]:
        return self._each("velocity", x, rate)

    def divergence(self, x: Float[Same, "*rows coordinates"]) -> Float[Same, "*rows coordinates"]:
        return self._each("divergence", x)

    def move(
        self, x: Float[Same, "*rows coordinates"], step: ByCoordinate
    ) -> Float[Same, "*rows coordinates"]:
        return self._each("move", x, step)

    def fit_into_gaps(self, x: Matrix, gaps: Mask) -> Matrix:
        return self._each("fit_into_gaps", x, gaps)

    def move_gaps(self, x: Matrix, gaps: Mask, step: Matrix) -> tuple[Matrix, Matrix]:
        return self._each("move_gaps", x, gaps, step)

    def centre_and_scale(self, x: Columns, pad: Columns, mean: Mean) -> tuple[Vectors, Vectors]:
        found = [s.centre_and_scale(x[..., part], pad[..., part], mean) for s, part in self]
        return jax.tree.map(_join, *found)

    def chart(
        self, x: Float[Same, "*rows coordinates"], pad: ByCoordinate
    ) -> Float[Same, "*rows coordinates"]:
        return self._each("chart", x, pad)

    def position(
        self, x: Float[Same, "*rows coordinates"], placement: Placement
    ) -> tuple[Float[Same, "*rows coordinates"], Float[Same, "*rows coordinates"]]:
        return self._each("position", x, placement)

    def mobility(
        self, x: Float[Same, "*rows coordinates"], placement: Placement
    ) -> Float[Same, "*rows coordinates"]:
        return self._each("mobility", x, placement)

    def step_size(self, placement: Placement) -> Vectors:
        return self._each("step_size", placement)

    def locate(self, x: Float[Same, "*rows coordinates"]) -> Float[Same, "*rows axes"]:
        return self._each("locate", x)

    def between(
        self, start: Observed, end: Observed, t: Float[Array, "*#rows 1"] | float
    ) -> Observed:
        return _join(*(s.between(start[..., part], end[..., part], t) for s, part in self))

    def clearance(self, x: HostObserved) -> HostObserved | None:
        """Distances from the boundary, infinite where there is none; None if none has one."""
        gaps = [(s.clearance(x[..., part]), x[..., part]) for s, part in self]
        if all(gap is None for gap, _ in gaps):
            return None
        return _join(*(np.full(piece.shape, np.inf) if g is None else g for g, piece in gaps))

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(axis for support in self.supports for axis in support.axes)

    @property
    def coordinates(self) -> Indices:
        """The observed coordinate that each free one moves, or the first if it moves several."""
        return np.concatenate([p.start + np.arange(len(s.axes)) * (not s.vector) for s, p in self])

    def embed(
        self, free: Float[Same, "*rows axes"]
    ) -> tuple[Float[Same, "*rows coordinates"], Float[Same, "*rows"]]:
        values, start = [], 0
        log_volume: Any = 0.0  # An array in the library of `free`, after the first support.
        for support in self.supports:
            value, piece = support.embed(free[..., start : start + len(support.axes)])
            values.append(value)
            log_volume, start = log_volume + piece, start + len(support.axes)
        return _join(*values), log_volume

    def limits(self, side: int) -> ByCoordinate:
        """The least (side 0) or greatest (side 1) value of each coordinate."""
        return _join(*(support.limits[side] for support in self.supports))

    @property
    def linear_coordinates(self) -> Mask:
        """Which coordinates can be any real number."""
        return np.concatenate([np.full(s.size, s.linear and not s.discrete) for s in self.supports])

    @property
    def unbounded(self) -> Mask:
        """Which coordinates can be arbitrarily large."""
        return np.concatenate([np.full(s.size, s.unbounded) for s in self.supports])

    @property
    def linear_axes(self) -> Mask:
        """Which free coordinates are the value itself, and not a log, a logit or an angle."""
        return np.concatenate([np.full(len(s.axes), s.linear) for s in self.supports])

    def axis_limits(self) -> tuple[Free, Free]:
        """The least and greatest value of each free coordinate."""

        def limit(support: Support, bound: ByCoordinate | None, default: float) -> Free:
            if support.discrete and bound is not None:
                return bound
            return np.full(len(support.axes), default)

        return (
            _join(*(limit(s, s.lower, -np.inf) for s in self.supports)),
            _join(*(limit(s, s.upper, np.inf) for s in self.supports)),
        )


def _join(*pieces: Float[Array, "*#rows _"]) -> Any:
    """Pieces side by side, in NumPy unless one of them is in JAX."""
    if len(pieces) == 1:
        return pieces[0]
    xp = namespace(*pieces)
    leading = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    return xp.concatenate([xp.broadcast_to(p, (*leading, p.shape[-1])) for p in pieces], -1)
