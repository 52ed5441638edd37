"""Product rules for integrating or summing over a support, placed where the mass is.

Each free coordinate gets the trapezoid rule after a map that suits it: sinh on a line, which
reaches far tails with few nodes, a Möbius map on a circle, and every k-th value on the integers.
For smooth densities the error then falls exponentially with the number of nodes.
"""

import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from steinppl.arrays import HostCovariates, HostFree, HostTheta, Indices, Mask, Thetas, Vector
from steinppl.data.evaluate import evaluate
from steinppl.errors import FitError
from steinppl.language.description import Description
from steinppl.precision import TINY
from steinppl.solve.linalg import choose
from steinppl.supports.circle import RESULTANTS, wrap

ByAxis: TypeAlias = Float[np.ndarray, "rows axes"]
"""Something for each row of covariates and each free coordinate."""
ByNode: TypeAlias = Float[np.ndarray, "*rows nodes"]
Range: TypeAlias = tuple[ByAxis, ByAxis]
"""The least and the greatest values."""

ONE_SD = (0.16, 0.5, 0.84)
"""The median, between the quantiles that a Gaussian has one standard deviation from it."""
_NEGLIGIBLE = 1e-14
"""A node whose share of the largest mass is below this is outside the window."""
_REACHED = 1e-10
"""The share at an end node that moves the end out. That node lies half a cell inside the end. Were
this as small as the last, an end that had just been drawn in would go out again, for ever."""
_LOG_LIMIT = 700.0
"""The range of a log or a logit. Its exponential overflows at 710."""
_COUNTS = 2.0**53
"""The widest window on the integers. Beyond it, rounding hides that an end still holds mass."""
_FIRST_REACH = 30.0
"""Scales either side of a first window: an exponential tail is nearly `_NEGLIGIBLE` by then."""
_ANGLE_WIDTH = 1.5
"""Half of a circle's nodes lie within about twice this many scales of the centre."""
_SCAN_NODES = 2**21
"""The most nodes of a scan over all rows, which bounds its time and memory."""
_SCAN_LINE, _SCAN_PRODUCT, _SCAN_LEAST = 8192, 512, 256
"""A scan's nodes on a lone axis, on each of several, and below which it would step over modes."""
_SCAN_LINEAR, _SCAN_LOG = 1e9, 60.0
"""How far a scan goes in a value, and in a log or logit. Further would widen every cell."""
_SCAN_SHARE = 1e-9
"""The least share of the mass at a scan's node that is worth stretching the window for."""
_ATTEMPTS, _STRICT_ATTEMPTS = 40, 12
"""Moves of a window before the density is called improper, and before a loose fit will do."""
_MOST_NARROWING = 8
"""The most that an angle's scale shrinks at once, since mass on one node shows no width."""
_CONCENTRATED = 0.5
"""An angle's scale above which the nodes are so even that their centre does not matter."""
_SAME_SCALE = 0.7
"""A change in the log of a scale, about a factor of two, that the rule hardly feels."""
_GROW_INTEGERS, _GROW_LINE = 2, 30
"""Widths by which an open end moves out. Even strides must grow gently, and sinh need not."""
_TIGHT = 0.5
"""The share of its width that a window on the integers keeps, once it fits the mass."""
_HEAPED = 1e-3
"""A share of the mass at an end node that no decaying tail leaves there."""


class Window(NamedTuple):
    """Where the mass is, for each row of covariates and each free coordinate."""

    centre: ByAxis
    scale: ByAxis
    low: ByAxis
    high: ByAxis


class Nodes(NamedTuple):
    """Covariate row × node: the observed values and the log weights."""

    x: Float[np.ndarray, "*rows nodes coordinates"]
    log_weights: ByNode


@dataclass(frozen=True)
class Grid:
    """Rules for the distinct covariate rows `z`, on the whole support or with some values held."""

    model: Description
    z: HostCovariates
    held: HostFree | None = None
    """A point for each row of `z`, of which the rule changes only the coordinates that it moves."""
    moved: Indices | EllipsisType = ...

    def take(self, rows: Indices | slice) -> "Grid":
        return replace(self, z=self.z[rows], held=None if self.held is None else self.held[rows])

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(np.array(self.model.space(self.z[:1]).axes)[self.moved].tolist())

    @property
    def linear(self) -> Mask:
        """The axes that are the value itself, and not a log, a logit or an angle."""
        return self.model.space(self.z[:1]).linear_axes[self.moved]

    @property
    def unordered(self) -> Mask:
        """The axes of categories. No level stands for its neighbours, so a rule has them all."""
        return self.model.structure.unordered[self.model.space(self.z[:1]).coordinates][self.moved]

    def limits(self) -> Range:
        space = self.model.space(self.z)
        far = np.where(space.linear_axes, np.inf, _LOG_LIMIT)
        low, high = (np.broadcast_to(e, (len(self.z), len(far))) for e in space.axis_limits())
        low, high = np.maximum(low, -far), np.minimum(high, far)
        return low.T[self.moved].T, high.T[self.moved].T

    def embed(self, free: Float[np.ndarray, "rows nodes axes"]) -> Nodes:
        """The values at some places along the axes, and the log of the volume element there."""
        if self.held is not None:
            whole = np.repeat(self.held[:, None], free.shape[1], 1)
            whole.T[self.moved] = free.T
            free = whole
        return Nodes(*self.model.space(self.z[:, None]).embed(free))

    def around(self, centre: ByAxis, scale: ByAxis | float, reach: float = _FIRST_REACH) -> Window:
        """A first window, some scales either side of a guess."""
        low, high = self.limits()
        centre = np.clip(centre, low, high)
        whole = np.array(self.kinds) == "integer"
        scale = np.broadcast_to(np.where(whole, np.maximum(scale, 1), scale), centre.shape)
        ends = np.clip([centre - reach * scale, centre + reach * scale], low, high)
        ends = np.where(self.unordered, [low, high], ends)
        return Window(centre, scale, *np.where(whole, np.round(ends), ends))

    def sizes(self, window: Window, resolution: int | Indices) -> list[int]:
        """Nodes along each axis. An integer axis needs no more than it has values."""
        counts = (window.high - window.low + 1).max(0)
        return _sizes(self, counts, resolution).astype(int).tolist()

    def strides(self, window: Window, sizes: list[int]) -> ByAxis:
        """How many values each node stands for, on the integer axes. The others have one."""
        whole = np.array(self.kinds) == "integer"
        return np.where(whole, np.ceil((window.high - window.low + 1) / sizes), 1.0)

    def axis(self, window: Window, index: int, size: int, place: ByNode) -> tuple[ByNode, ByNode]:
        """A free coordinate at `place` (0 to `size`), and the log of a cell's width there.

        For evenly spaced t, it is centre + scale × sinh t on a line, and centre + 2 arctan(width ×
        tan t) on a circle.
        """
        centre, scale, low, high = (field[:, index, None] for field in window)
        kind = self.kinds[index]
        if kind == "line":
            first, last = np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale)
            t = first + (last - first) * place / size
            return centre + scale * np.sinh(t), np.log(scale * np.cosh(t) * (last - first) / size)
        if kind == "angle":
            half, width = np.pi * (place / size - 0.5), np.minimum(_ANGLE_WIDTH * scale, 1.0)
            jacobian = width / (np.cos(half) ** 2 + (width * np.sin(half)) ** 2)
            return centre + 2 * np.arctan(width * np.tan(half)), np.log(2 * np.pi * jacobian / size)
        stride = np.ceil((high - low + 1) / size)
        value = low + np.floor(stride * place)
        return np.minimum(value, high), np.where(value > high, -np.inf, np.log(stride))

    def at(
        self, window: Window, sizes: list[int], places: Float[np.ndarray, "*rows nodes axes"]
    ) -> tuple[Nodes, Float[np.ndarray, "rows nodes axes"]]:
        """Nodes at `places` (… × axis), and their free coordinates."""
        rules = [self.axis(window, i, size, places[..., i]) for i, size in enumerate(sizes)]
        free = np.stack([values for values, _ in rules], -1)
        x, log_volume = self.embed(free)
        return Nodes(x, sum(widths for _, widths in rules) + log_volume), free

    def nodes(
        self, window: Window, sizes: list[int]
    ) -> tuple[Nodes, Float[np.ndarray, "rows nodes axes"]]:
        # Integer nodes start on the window's end, so that a spike there, at zero say, is seen.
        middles = 0.5 * (np.array(self.kinds) != "integer")
        return self.at(window, sizes, np.indices(sizes).reshape(len(sizes), -1).T + middles)

    def scan(self, theta: HostTheta) -> Range:
        """The range of the mass that one very wide grid finds, distant modes included.

        It is empty where such a grid would cost too much.
        """
        (low, high), kinds = self.limits(), np.array(self.kinds)
        finest = _SCAN_LINE if len(kinds) == 1 else _SCAN_PRODUCT
        size = min(int((_SCAN_NODES / len(self.z)) ** (1 / len(kinds))), finest)
        if (
            size < _SCAN_LEAST
            or cost(self, size) < len(self.z) * size ** len(kinds)
            or "angle" in kinds
        ):
            return np.full(low.shape, np.inf), np.full(low.shape, -np.inf)
        far = np.where(self.linear, _SCAN_LINEAR, _SCAN_LOG)
        origin = np.clip(0.0, low, high)
        ends = np.arcsinh([np.maximum(low - origin, -far), np.minimum(high - origin, far)])
        t = np.linspace(ends[0], ends[1], size, axis=-1)
        axes = origin[..., None] + np.sinh(t)
        axes = np.where((kinds == "integer")[:, None], np.round(axes), axes)
        index = np.indices([size] * len(kinds)).reshape(len(kinds), -1)
        picks = np.arange(len(kinds))[:, None]
        x, log_volume = self.embed(axes[:, picks, index].swapaxes(1, 2))
        widths = np.log(np.cosh(t))[:, picks, index].sum(1)
        mass = normalise(self.log_mass(theta, Nodes(x, widths + log_volume)))
        held = (mass > _SCAN_SHARE)[:, None]
        first = np.where(held, np.maximum(index - 1, 0), size - 1).min(-1, keepdims=True)
        last = np.where(held, np.minimum(index + 1, size - 1), 0).max(-1, keepdims=True)
        least, most = (np.take_along_axis(axes, end, -1)[..., 0] for end in (first, last))
        return least, most

    def log_mass(self, theta: Float[np.ndarray, "*thetas parameters"], nodes: Nodes) -> ByNode:
        """The log of each node's mass. Where the density is undefined, there is none.

        Several parameter vectors give the result a first axis.
        """
        x = np.broadcast_to(nodes.x, (*theta.shape[:-1], *nodes.x.shape[-3:]))
        values = evaluate(self.model, theta, x, self.z[:, None]) + nodes.log_weights
        clearance = self.model.space(self.z[:, None]).clearance(nodes.x)
        rounded = False if clearance is None else (clearance == 0).any(-1)
        return np.where(np.isnan(values) | (rounded & (values == np.inf)), -np.inf, values)

    def adapt(
        self, thetas: Thetas, window: Window, resolution: int | Indices, keep: Range
    ) -> Window:
        """Move the window until it holds the mass at all of `thetas`, and the range `keep`."""

        least, most = np.where(self.unordered, self.limits(), keep)

        def widened(window: Window) -> Window:
            return window._replace(
                low=np.minimum(window.low, least), high=np.maximum(window.high, most)
            )

        window = widened(window)
        done = np.zeros(len(self.z), bool)
        for attempt in range(_ATTEMPTS):
            sizes = self.sizes(window, resolution)
            nodes, free = self.nodes(window, sizes)
            mass = np.mean([normalise(self.log_mass(theta, nodes)) for theta in thetas], 0)
            if not np.isfinite(mass).all() or (self.strides(window, sizes) * sizes > _COUNTS).any():
                break
            mass, free = mass.reshape(-1, *sizes), free.reshape(-1, *sizes, len(sizes))
            updates, limits, strict = [], self.limits(), attempt < _STRICT_ATTEMPTS
            for index, kind in enumerate(self.kinds):
                marginal = np.moveaxis(mass, 1 + index, 1).reshape(len(mass), sizes[index], -1)
                values = np.moveaxis(free[..., index], 1 + index, 1).reshape(marginal.shape)[..., 0]
                old = Window(*(field[:, index] for field in window))
                ends = limits[0][:, index], limits[1][:, index]
                tight = strict and not self.unordered[index]
                updates.append(_follow(kind, old, values, marginal.sum(-1), *ends, tight))
            fields = zip(*(update for update, _ in updates), strict=True)
            window = choose(done, window, widened(Window(*(np.stack(f, 1) for f in fields))))
            done = done | np.all([settled for _, settled in updates], 0)
            if done.all():
                return window
        raise Improper(
            "The density cannot be normalised at these parameters: it does not decay, or is not "
            "finite, over the declared support. Check the support and the parameters' constraints. "
            "Counts with a power-law tail also give this error, since their sum is too slow."
        )


class Improper(FitError):
    """The density has no finite integral."""


def normalise(log_mass: ByNode) -> ByNode:
    mass = np.exp(log_mass - log_mass.max(-1, keepdims=True))
    return mass / mass.sum(-1, keepdims=True)


def _follow(
    kind: str, old: Window, values: ByNode, mass: ByNode, least: Vector, most: Vector, strict: bool
) -> tuple[Window, Mask]:
    """One axis's window, moved towards the mass at its nodes, and where it has settled.

    Unless `strict`, it is enough that the window holds the mass.
    """
    rows, last = np.arange(len(mass)), mass.shape[1] - 1
    if kind == "angle":
        mean = (mass * np.exp(1j * values)).sum(1)
        circular_sd = np.sqrt(-2 * np.log(np.clip(np.abs(mean), *RESULTANTS)))
        scale = np.clip(circular_sd, old.scale / _MOST_NARROWING, 1.0)
        moved = np.abs(wrap(np.angle(mean) - old.centre)) * (scale < _CONCENTRATED)
        settled = (moved < scale) & (np.abs(np.log(scale / old.scale)) < _SAME_SCALE)
        return old._replace(centre=np.angle(mean), scale=scale), settled | (not strict)
    held = mass > _NEGLIGIBLE * mass.max(1, keepdims=True)
    first, final = held.argmax(1), last - held[:, ::-1].argmax(1)
    padded = np.c_[old.low, values, old.high]
    shares = np.cumsum(mass, 1)
    lower, centre, upper = ((shares >= level).argmax(1) for level in ONE_SD)
    scale = (padded[rows, upper + 2] - padded[rows, lower]) / 2
    centre = values[rows, centre]
    # An end that still holds mass is pushed out, and any other is drawn in to the mass.
    reached = mass[:, [0, -1]] > _REACHED * mass.max(1, keepdims=True)
    open_low, open_high = reached[:, 0] & (old.low > least), reached[:, 1] & (old.high < most)
    if kind == "integer":
        gap = values[:, min(1, last)] - values[:, 0]
        open_low = (first == 0) & (old.low > least)
        open_high = (values[rows, final] + gap > old.high) & (old.high < most)
        extension = _GROW_INTEGERS * (old.high - old.low + 1)
    else:
        extension = _GROW_LINE * (old.high - old.low)
    low = np.maximum(np.where(open_low, old.low - extension, padded[rows, first]), least)
    high = np.minimum(np.where(open_high, old.high + extension, padded[rows, final + 2]), most)
    if kind == "integer":
        # A stride to spare, so that the end nodes stay empty whatever the next stride is.
        spare = np.ceil((high - low) / (last + 1))
        low, high = np.maximum(low - spare, least), np.minimum(high + spare, most)
        tight = high - low + 1 > _TIGHT * (old.high - old.low + 1)
    else:
        if not strict:  # Ends that only move out cannot go round in a cycle.
            low, high = np.minimum(low, old.low), np.maximum(high, old.high)
        tight = (np.abs(np.log(scale / old.scale)) < _SAME_SCALE) & (
            np.abs(centre - old.centre) < scale
        )
    # Mass that is heaped at the end of a log scale has no finite total.
    heaped = (kind == "line") & (np.maximum(mass[:, 0], mass[:, -1]) > _HEAPED)
    settled = ~open_low & ~open_high & ~heaped & (tight | (not strict))
    return Window(centre, np.maximum(scale, TINY), low, high), settled


def cost(grid: Grid, resolution: int) -> float:
    """The most nodes that a rule of this resolution has, over all covariate rows."""
    low, high = grid.limits()
    return len(grid.z) * math.prod(_sizes(grid, (high - low + 1).max(0), resolution).tolist())


def _sizes(grid: Grid, values: Vector, resolution: int | Indices) -> Vector:
    """The nodes on each axis, where the integer ones span so many `values`."""
    values = np.where(np.array(grid.kinds) == "integer", values, np.inf)
    return np.where(grid.unordered, values, np.minimum(values, resolution))
