"""Where the members of an orbit lie along one free coordinate.

A reference distribution maps the axis to the unit interval, and the members are equally spaced
there, starting from the row itself. A member's weight is the reciprocal of the reference's density.
The reference decides only how efficient the steps are, and never whether they are valid. It is
fitted to the rows, but each row's part in that is of order 1/n.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from steinppl.arrays import Indices, Vector
from steinppl.precision import ROUNDING
from steinppl.supports.circle import wrap

Members = Float[np.ndarray, "orbits members"]

_BANK, _MARGIN = 5, 3.0
"""The spread of so many values beside a gap measures how fast the density falls there. So many
times that spread is left whole. Ordinary data have such a gap once in fifty million."""
_WIDER, _NARROWING = 1.4, 0.45
"""On one line, the reference's scale over the density's at which 32 members give a Gaussian's
moments to six digits. It falls as this power of the dimensions, to 0.7 for five."""
_CELL_TAIL = 0.5
"""The `tail` of a count's reference. Lighter tails keep neighbouring cells of similar width."""
_LAST_CELL = 0.01
"""The reference's mass beyond an open end of the cells, as a share of one cell's."""
_LARGEST_COUNT = 2.0**52
"""Beyond this, floating point cannot tell neighbouring integers apart."""


class Valleys(NamedTuple):
    """Long stretches of a line with no rows. They are shortened, to waste no members on them."""

    start: Vector = np.zeros(0)
    end: Vector = np.zeros(0)
    length: Vector = np.zeros(0)
    """What is left of each."""

    @classmethod
    def among(cls, values: Vector) -> "Valleys":
        values, k = np.unique(values), _BANK
        values = values[np.diff(values, prepend=-np.inf) > ROUNDING * np.abs(values)]
        left, right = values[k : -k - 1], values[k + 1 : -k]
        banks = left - values[: -2 * k - 1], values[2 * k + 1 :] - right
        start, end, length = left + _MARGIN * banks[0], right - _MARGIN * banks[1], np.add(*banks)
        found = np.flatnonzero(end - start > 2 * length)
        return cls(start[found], end[found], length[found])

    def shorten(self, value: Members) -> Members:
        lost = (
            np.clip(value - a, 0, b - a) * (1 - n / (b - a)) for a, b, n in zip(*self, strict=True)
        )
        return value - sum(lost)

    def restore(self, value: Members) -> Members:
        valleys = zip(self.shorten(self.start), self.end - self.start, self.length, strict=True)
        return value + sum(np.clip(value - a, 0, n) * (full / n - 1) for a, full, n in valleys)

    def log_stretch(self, value: Members) -> Members | float:
        """The log slope of `restore`, at the point that it takes to `value`."""
        valleys = zip(*self, strict=True)
        return sum(((a < value) & (value < b)) * np.log((b - a) / n) for a, b, n in valleys)


class LineReference(NamedTuple):
    """The reference centre + scale × sinh(tail × logit u) / tail, for a uniform u.

    Its tails are those of a Student t on 1 / tail degrees of freedom.
    """

    centre: Members
    scale: Members
    tail: float
    valleys: Valleys = Valleys()

    def unit(self, value: Members) -> Members:
        return special.expit(np.arcsinh(self.offset(value) * (self.tail / self.scale)) / self.tail)

    def value(self, unit: Members) -> Members:
        odds = (unit / (1 - unit)) ** self.tail
        return self.valleys.restore(self.centre + self.scale / (2 * self.tail) * (odds - 1 / odds))

    def log_slope(self, value: Members) -> Members:
        """The log of d value / d u."""
        sinh = np.abs(self.offset(value) * (self.tail / self.scale))
        cosh = np.sqrt(1 + sinh * sinh)
        odds = (sinh + cosh) ** (1 / self.tail)
        slope = self.scale * cosh * (2 + odds + 1 / odds)
        return np.log(slope) + self.valleys.log_stretch(value)

    def offset(self, value: Members) -> Members:
        return self.valleys.shorten(value) - self.centre


def line_reference(
    centre: Members, scale: Members, dimensions: int, valleys: Valleys
) -> LineReference:
    """That for a density of this centre and scale, along one of a lattice's `dimensions`."""
    # In several dimensions, heavy tails and a wide spread would leave the middle empty.
    tail = 1 / max(dimensions, 1)
    return LineReference(centre, scale * _WIDER * tail**_NARROWING, tail, valleys)


class AngleReference(NamedTuple):
    """The wrapped Cauchy reference, which is uniform once `scale` reaches one."""

    centre: Members
    scale: Members

    def unit(self, value: Members) -> Members:
        return 0.5 + np.arctan(np.tan((value - self.centre) / 2) / self._width) / np.pi

    def value(self, unit: Members) -> Members:
        return self.centre + 2 * np.arctan(self._width * np.tan(np.pi * (unit - 0.5)))

    def log_slope(self, value: Members) -> Members:
        square = np.sin((value - self.centre) / 2) ** 2
        return np.log(2 * np.pi * (self._width * (1 - square) + square / self._width))

    def offset(self, value: Members) -> Members:
        return wrap(value - self.centre)

    @property
    def _width(self) -> Members:
        return np.minimum(self.scale, 1.0)


@functools.cache
def generator(size: int, dimensions: int) -> Indices:
    """The g for which the points k g / size, modulo one, fill the unit cube most evenly.

    This is Korobov's lattice rule: g = (1, a, a², …), with the a that has the least worst-case
    error for integrands with a square-integrable mixed derivative.
    """
    choices = np.arange(1, max(size // 2, 2), 2)[:, None] ** np.arange(dimensions) % size
    points = np.arange(size)[:, None, None] * choices % size / size
    return choices[(1 + 2 * (points**2 - points + 1 / 6)).prod(-1).mean(0).argmin()]


@functools.cache
def away_from_corners(size: int, dimensions: int) -> Vector:
    """Of the shifts that make that lattice symmetric, the one whose least Π u(1 − u) is greatest.

    A member in a corner is far out in every direction at once. It stands for a vast volume, and a
    heavy tail can then give it all of the mass.
    """
    stride = generator(size, dimensions) / size
    shifts = stride / 2 + np.array(list(itertools.product([0, 0.5], repeat=dimensions)))
    units = (shifts[:, None] + np.arange(size)[:, None] * stride) % 1
    return shifts[(units * (1 - units)).prod(-1).min(1).argmax()]


class Cells(NamedTuple):
    """Integers from `low` to `high`, cut into cells. An orbit has one member in each cell."""

    low: Members
    high: Members

    def chart(self, value: Members) -> Members:
        """The log of a count, or the logit of a proportion, on which the reference lies."""
        up, down = np.isfinite(self.low), np.isfinite(self.high)
        if up.all() and not down.any():
            return np.log(value - self.low + 0.5)
        logs = np.log(np.where(up, value - self.low + 0.5, 1.0))
        logs = logs - np.log(np.where(down, self.high - value + 0.5, 1.0))
        return np.where(up | down, logs, value)

    def _unchart(self, place: Members) -> Members:
        up, down = np.isfinite(self.low), np.isfinite(self.high)
        if up.all() and not down.any():
            return self.low - 0.5 + np.exp(place)
        between = self.low - 0.5 + (self.high - self.low + 1) * special.expit(place)
        forms = between, self.low - 0.5 + np.exp(place), self.high + 0.5 - np.exp(-place)
        return np.select([up & down, up, down], forms, place)

    def edges(
        self, centre: Members, scale: Members, cells: int, span: np.ndarray, window: np.ndarray
    ) -> Members:
        """The first value of each cell, and the end of the last, from `span` out to the `window`.

        Cells have equal mass under the reference, but none is narrower than one value. A value on
        a bound has a cell to itself, since that is where excess zeros and hurdles are.
        """
        steps = np.arange(cells + 1)
        if (self.high - self.low < cells).all():
            return np.minimum(self.low + steps, self.high + 1)
        unit = np.clip(steps, _LAST_CELL, cells - _LAST_CELL) / cells
        edges = np.round(self._unchart(LineReference(centre, scale, _CELL_TAIL).value(unit)) + 0.5)
        edges = np.clip(edges, -_LARGEST_COUNT, _LARGEST_COUNT)
        edges[:, :1] = np.minimum(edges[:, :1], span[0])
        edges[:, -1:] = np.maximum(edges[:, -1:], span[1] + 1)
        # With its index taken away, an edge that must rise by one need only not fall.
        level, middle = edges - steps, cells // 2
        level[:, middle:] = np.maximum.accumulate(level[:, middle:], 1)
        level[:, middle::-1] = np.minimum.accumulate(level[:, middle::-1], 1)
        low = np.maximum(self.low, np.minimum(window[0], span[0]))
        high = np.minimum(self.high, np.maximum(window[1], span[1]))
        top = np.maximum(high + 1 - cells, low)
        level = np.clip(level, low, top)
        level[:, :2] = np.where(np.isfinite(low) & (low == self.low), low, level[:, :2])
        level[:, -2:] = np.where(np.isfinite(high) & (high == self.high), top, level[:, -2:])
        return np.minimum(level + steps, high + 1)


def locate_in_cells(
    edges: Members, value: Vector, within: Vector | float = 0.5
) -> tuple[Int[np.ndarray, "orbits"], Vector]:
    """The cell of each value, and how far through that cell some point `within` its unit is.

    The midpoints of a narrow cell's values lead to only some of a wide cell's, which leaves a bias.
    Points that are uniform leave none, since a count plus such a point is continuous.
    """
    cell = (edges[:, 1:] <= value[:, None]).sum(1)
    first, after = np.take_along_axis(edges, np.stack([cell, cell + 1], 1), 1).T
    return cell, (value - first + within) / (after - first)


def cell_members(edges: Members, fraction: Vector) -> tuple[Members, Members]:
    """The value that is `fraction` of the way through each cell, and the log of its width."""
    widths = np.diff(edges)
    # A fraction that falls between two values goes up and down in turn, so that the errors cancel.
    place = fraction[:, None] * widths
    inside = np.floor(place)
    inside[:, 1::2] = np.ceil(place[:, 1::2]) - 1
    return edges[:, :-1] + inside, np.log(widths)
