"""What every support provides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions.constraints import Constraint

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Columns,
    Free,
    HostObserved,
    Mask,
    Matrix,
    Observed,
    Operand,
    PerRow,
    RowFlags,
    Same,
    Vectors,
)
from steinppl.runtime import namespace
from steinppl.supports.robust import Mean, robust_centre_and_scale

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
"""A constraint's lower and upper bound, as the user gave them. None where there is none."""
MOBILITY_OFFSET = 0.25
"""Added to x, in units of the data's centre, so that the weight 1/x is at most 4 at an edge."""


class Placement(NamedTuple):
    """Where the data lie along each coordinate's chart, so that nothing depends on units."""

    centre: Vectors
    scale: Vectors
    pad: Vectors
    """Moves a chart's singularity off a boundary that has rows on it; otherwise zero."""


@dataclass(frozen=True, eq=False)
class Support(ABC):
    """The set that one observed variable lives in.

    Methods take values flattened along the last axis, with any leading axes, as NumPy or JAX
    arrays. A continuous support has one vector field for each coordinate. The fields never cross
    the boundary, which is what makes Stein's identity hold without a boundary term.
    """

    shape: tuple[int, ...]
    lower: ByCoordinate | None = None
    upper: ByCoordinate | None = None

    constraints: ClassVar[tuple[type, ...]]
    """The kinds of NumPyro constraint that declare it."""
    adjective: ClassVar[str]
    """What messages call it."""
    discrete: ClassVar[bool] = False
    periodic: ClassVar[bool] = False
    """Whether its values wrap round, so that a function of them must have no seam."""
    euclidean: ClassVar[bool] = False
    """Whether all of its free coordinates are lines."""
    polynomial_names: ClassVar[tuple[str, ...]] = ("{}",)
    """A label for each part of `polynomial_base`."""
    vector: ClassVar[bool] = False
    """Whether the last axis is constrained as a whole."""

    @staticmethod
    def bounds_of(constraint: Constraint) -> Bounds:
        """The lower and upper bound that a constraint sets, None where it sets none."""
        return None, None

    @staticmethod
    def as_given(x: Operand) -> Operand:
        """A value as the user's functions receive it."""
        return x

    def polynomial_base(self, x: Observed) -> Float[Array, "*rows parts"]:
        """The values whose products are the polynomial features."""
        return x

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def limits(self) -> tuple[ByCoordinate, ByCoordinate]:
        """The bounds, which are infinite where there are none."""
        none = np.full(self.size, np.inf)
        return (
            -none if self.lower is None else self.lower,
            none if self.upper is None else self.upper,
        )

    @property
    def value_range(self) -> tuple[ByCoordinate | float, ByCoordinate | float]:
        """The least and the greatest that each coordinate can be."""
        return self.limits

    @abstractmethod
    def outside(self, x: Columns) -> RowFlags:
        """Which rows are not in the support, allowing for rounding."""

    @abstractmethod
    def explain(self, x: HostObserved) -> str:
        """What the support allows, and the remedy for values like `x`."""

    def tidy(self, x: Observed) -> Observed:
        """Put values that are only rounding away from the support exactly on it."""
        return x

    def clearance(self, x: Observed) -> ByCoordinate | None:
        """Each coordinate's distance from the boundary, or None if there is no boundary."""
        return None

    def inside(
        self, x: HostObserved, margin: Float[np.ndarray, "*#rows coordinates"] | float
    ) -> HostObserved:
        """Move coordinates that are on the boundary just off it, where derivatives exist."""
        return x

    def velocity(self, x: Observed, rate: ByCoordinate) -> ByCoordinate:
        """The vector fields at `x`, combined with the coefficients `rate`."""
        return rate

    def divergence(self, x: Observed) -> ByCoordinate:
        """The divergence of each vector field."""
        return namespace(x).zeros_like(x)

    def move(self, x: Observed, step: ByCoordinate) -> Observed:
        """A finite move that starts out along `velocity(x, step)` and stays in the support."""
        return x + step

    def fit_into_gaps(self, x: Matrix, gaps: Mask) -> Matrix:
        """Alter the values in the `gaps` so that they are off the boundary and the row is valid."""
        low, high = self.limits
        usual = self.embed(np.zeros_like(x))[0]
        return np.where(gaps & ~((low < x) & (x < high)), usual, x)

    def move_gaps(self, x: Matrix, gaps: Mask, step: Matrix) -> tuple[Matrix, Matrix]:
        """A move of the `gaps` alone, which the opposite step undoes, and its log Jacobians.

        The step is zero outside the gaps.
        """
        moved, one = np.where(step != 0, self.move(x, step), x), np.ones_like(x)
        stretch = np.log(self.velocity(moved, one) / self.velocity(x, one))
        return moved, np.where(step != 0, stretch, 0.0)

    def between(
        self, start: Observed, end: Observed, t: Float[Array, "*#rows 1"] | float
    ) -> Observed:
        """The point a fraction `t` of the way from `start` to `end`."""
        return start + t * (end - start)

    def chart(self, x: Observed, pad: ByCoordinate | float) -> ByCoordinate:
        """Each coordinate on a scale where its distribution is roughly symmetric."""
        return x

    def centre_and_scale(self, x: Columns, pad: Columns, mean: Mean) -> tuple[Vectors, Vectors]:
        """Where the rows `x` lie along each coordinate's chart."""
        return robust_centre_and_scale(np.asarray(self.chart(x, pad)), mean)

    def position(self, x: Observed, placement: Placement) -> tuple[ByCoordinate, ByCoordinate]:
        """Each coordinate standardised: q = s / √(4 + s²), which is in (−1, 1), and s itself."""
        standard = (self.chart(x, placement.pad) - placement.centre) / placement.scale
        return standard / namespace(x).sqrt(4 + standard**2), standard

    def mobility(self, x: Observed, placement: Placement) -> ByCoordinate:
        """A weight that turns this support's operator into its other classical form."""
        return 1 - self.position(x, placement)[0] ** 2

    def step_size(self, placement: Placement) -> Vectors:
        """The `step` that moves each coordinate by about one standard deviation."""
        return placement.scale

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinates to integrate and sample in: each a "line", "angle" or "integer"."""
        return ("line",) * self.size

    @property
    def linear(self) -> bool:
        """Whether the free coordinates are the values themselves."""
        return self.discrete

    @property
    def unbounded(self) -> bool:
        """Whether a flat density on it has no finite integral."""
        return not (self.vector or self.periodic) and (self.lower is None or self.upper is None)

    def embed(self, free: Free) -> tuple[Observed, PerRow]:
        """The value at some free coordinates, and the log of the volume element there."""
        return free, namespace(free).zeros(free.shape[:-1])

    def locate(self, x: Observed) -> Free:
        """The inverse of `embed`."""
        return x

    def _vectors(self, x: Float[Same, "*rows coordinates"]) -> Float[Same, "*rows vectors entries"]:
        return x.reshape(*x.shape[:-1], self.size // self.shape[-1], -1)


def flatten(vectors: Float[Same, "*rows vectors entries"]) -> Float[Same, "*rows coordinates"]:
    """Undo `Support._vectors`."""
    return vectors.reshape(*vectors.shape[:-2], vectors.shape[-2] * vectors.shape[-1])


def log_sigmoid(u: Float[Same, "*shape"]) -> Float[Same, "*shape"]:
    return -namespace(u).logaddexp(0.0, -u)


def ordinary_bounds(constraint: Constraint) -> Bounds:
    """A constraint's bounds, where an infinite one counts as none."""

    def finite(bound: ArrayLike | None) -> ArrayLike | None:
        absent = bound is None or (namespace(bound) is np and np.isinf(np.asarray(bound)).all())
        return None if absent else bound

    return (
        finite(getattr(constraint, "lower_bound", None)),
        finite(getattr(constraint, "upper_bound", None)),
    )


def describe_bounds(lower: ByCoordinate | None, upper: ByCoordinate | None) -> str:
    def show(bound: ByCoordinate) -> str:
        return f"{np.min(bound):g}" if np.min(bound) == np.max(bound) else "its own bound"

    if lower is not None and upper is not None:
        return f"from {show(lower)} to {show(upper)}"
    if lower is not None:
        return f"of at least {show(lower)}"
    return "of any size" if upper is None else f"of at most {show(upper)}"
