"""Product rules for integrating or summing over a support, placed where the mass is.

Each free coordinate gets the trapezoid rule after a map that suits it: sinh on a line, which
reaches far tails with few nodes, a Möbius map on a circle, and every k-th value on the integers.
For smooth densities the error then falls exponentially with the number of nodes.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from steinppl.data.evaluate import evaluate
from steinppl.errors import FitError
from steinppl.language.description import Description
from steinppl.runtime import Array
from steinppl.solve.linalg import choose
from steinppl.supports.circle import wrap

_NEGLIGIBLE = 1e-14
"""A node whose share of the largest mass is below this is outside the window."""
_LOG_LIMIT = 700.0


class Window(NamedTuple):
    """Where the mass is, for each row of covariates and each free coordinate."""

    centre: Array
    scale: Array
    low: Array
    high: Array


class Nodes(NamedTuple):
    """Covariate row × node: the observed values and the log weights."""

    x: Array
    log_weights: Array


@dataclass(frozen=True)
class Grid:
    """Rules for the distinct covariate rows `z`."""

    model: Description
    z: Array

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.model.space(self.z[:1]).axes

    def limits(self) -> tuple[Array, Array]:
        space = self.model.space(self.z)
        far = np.where(space.linear_axes, np.inf, _LOG_LIMIT)
        low, high = (np.broadcast_to(e, (len(self.z), len(far))) for e in space.axis_limits())
        return np.maximum(low, -far), np.minimum(high, far)

    def around(self, centre: Array, scale: Array, reach: float = 30.0) -> Window:
        """A first window, some scales either side of a guess."""
        low, high = self.limits()
        centre = np.clip(centre, low, high)
        whole = np.array(self.kinds) == "integer"
        scale = np.broadcast_to(np.where(whole, np.maximum(scale, 1), scale), centre.shape)
        ends = np.clip([centre - reach * scale, centre + reach * scale], low, high)
        return Window(centre, scale, *np.where(whole, np.round(ends), ends))

    def sizes(self, window: Window, resolution: int) -> list[int]:
        """Nodes along each axis. An integer axis needs no more than it has values."""
        counts = (window.high - window.low + 1).max(0)
        pairs = zip(self.kinds, counts, strict=True)
        return [int(min(resolution, c)) if k == "integer" else resolution for k, c in pairs]

    def axis(self, window: Window, index: int, size: int, place: Array) -> tuple[Array, Array]:
        """A free coordinate at `place` (0 to `size`), and the log of a cell's width there."""
        centre, scale, low, high = (field[:, index, None] for field in window)
        kind = self.kinds[index]
        if kind == "line":
            first, last = np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale)
            t = first + (last - first) * place / size
            return centre + scale * np.sinh(t), np.log(scale * np.cosh(t) * (last - first) / size)
        if kind == "angle":
            half, width = np.pi * (place / size - 0.5), np.minimum(1.5 * scale, 1.0)
            stretch = width / (np.cos(half) ** 2 + (width * np.sin(half)) ** 2)
            return centre + 2 * np.arctan(width * np.tan(half)), np.log(2 * np.pi * stretch / size)
        stride = np.ceil((high - low + 1) / size)
        value = low + np.floor(stride * place)
        return np.minimum(value, high), np.where(value > high, -np.inf, np.log(stride))

    def at(self, window: Window, sizes: list[int], places: Array) -> tuple[Nodes, Array]:
        """Nodes at `places` (… × axis), and their free coordinates."""
        rules = [self.axis(window, i, size, places[..., i]) for i, size in enumerate(sizes)]
        free = np.stack([values for values, _ in rules], -1)
        x, log_volume = self.model.space(self.z[:, None]).embed(free)
        return Nodes(x, sum(widths for _, widths in rules) + log_volume), free

    def nodes(self, window: Window, sizes: list[int]) -> tuple[Nodes, Array]:
        # Integer nodes start on the window's end, so that a spike there, at zero say, is seen.
        middles = 0.5 * (np.array(self.kinds) != "integer")
        return self.at(window, sizes, np.indices(sizes).reshape(len(sizes), -1).T + middles)

    def scan(self, theta: Array) -> tuple[Array, Array]:
        """The range of the mass that one very wide grid finds, distant modes included.

        It is empty where such a grid would cost too much.
        """
        (low, high), kinds = self.limits(), np.array(self.kinds)
        size = min(int((2**21 / len(self.z)) ** (1 / len(kinds))), 8192 if len(kinds) == 1 else 512)
        if size < 256 or cost(self, size) < len(self.z) * size ** len(kinds) or "angle" in kinds:
            return np.full(low.shape, np.inf), np.full(low.shape, -np.inf)
        far = np.where(self.model.space(self.z[:1]).linear_axes, 1e9, 60.0)
        origin = np.clip(0.0, low, high)
        ends = np.arcsinh([np.maximum(low - origin, -far), np.minimum(high - origin, far)])
        t = np.linspace(ends[0], ends[1], size, axis=-1)
        axes = origin[..., None] + np.sinh(t)
        axes = np.where((kinds == "integer")[:, None], np.round(axes), axes)
        index = np.indices([size] * len(kinds)).reshape(len(kinds), -1)
        picks = np.arange(len(kinds))[:, None]
        x, log_volume = self.model.space(self.z[:, None]).embed(
            axes[:, picks, index].swapaxes(1, 2)
        )
        widths = np.log(np.cosh(t))[:, picks, index].sum(1)
        held = (normalise(self.log_mass(theta, Nodes(x, widths + log_volume))) > 1e-9)[:, None]
        first = np.where(held, np.maximum(index - 1, 0), size - 1).min(-1, keepdims=True)
        last = np.where(held, np.minimum(index + 1, size - 1), 0).max(-1, keepdims=True)
        least, most = (np.take_along_axis(axes, end, -1)[..., 0] for end in (first, last))
        return least, most

    def log_mass(self, theta: Array, nodes: Nodes) -> Array:
        """The log of each node's mass. Where the density is undefined, there is none.

        Several parameter vectors give the result a first axis.
        """
        x = np.broadcast_to(nodes.x, (*theta.shape[:-1], *nodes.x.shape[-3:]))
        values = evaluate(self.model, theta, x, self.z[:, None]) + nodes.log_weights
        clearance = self.model.space(self.z[:, None]).clearance(nodes.x)
        rounded = False if clearance is None else (clearance == 0).any(-1)
        return np.where(np.isnan(values) | (rounded & (values == np.inf)), -np.inf, values)

    def adapt(self, thetas: Array, window: Window, resolution: int, keep: Any) -> Window:
        """Move the window until it holds the mass at all of `thetas`, and the range `keep`."""

        def widened(window: Window) -> Window:
            return window._replace(
                low=np.minimum(window.low, keep[0]), high=np.maximum(window.high, keep[1])
            )

        window = widened(window)
        done = np.zeros(len(self.z), bool)
        for attempt in range(40):
            sizes = self.sizes(window, resolution)
            nodes, free = self.nodes(window, sizes)
            mass = np.mean([normalise(self.log_mass(theta, nodes)) for theta in thetas], 0)
            if not np.isfinite(mass).all():
                break
            mass, free = mass.reshape(-1, *sizes), free.reshape(-1, *sizes, len(sizes))
            updates, limits = [], self.limits()
            for index, kind in enumerate(self.kinds):
                marginal = np.moveaxis(mass, 1 + index, 1).reshape(len(mass), sizes[index], -1)
                values = np.moveaxis(free[..., index], 1 + index, 1).reshape(marginal.shape)[..., 0]
                old = Window(*(field[:, index] for field in window))
                ends = limits[0][:, index], limits[1][:, index]
                updates.append(_follow(kind, old, values, marginal.sum(-1), *ends, attempt < 12))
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


def normalise(log_mass: Array) -> Array:
    mass = np.exp(log_mass - log_mass.max(-1, keepdims=True))
    return mass / mass.sum(-1, keepdims=True)


def _follow(
    kind: str, old: Window, values: Array, mass: Array, least: Array, most: Array, fussy: bool
) -> tuple[Window, Array]:
    """One axis's window, moved towards the mass at its nodes, and where it has settled.

    Unless `fussy`, it is enough that the window holds the mass.
    """
    rows, last = np.arange(len(mass)), mass.shape[1] - 1
    if kind == "angle":
        mean = (mass * np.exp(1j * values)).sum(1)
        spread = np.sqrt(-2 * np.log(np.clip(np.abs(mean), 1e-3, 1 - 1e-15)))
        scale = np.clip(spread, old.scale / 8, 1.0)
        moved = np.abs(wrap(np.angle(mean) - old.centre)) * (scale < 0.5)
        settled = (moved < scale) & (np.abs(np.log(scale / old.scale)) < 0.7)
        return old._replace(centre=np.angle(mean), scale=scale), settled | (not fussy)
    held = mass > _NEGLIGIBLE * mass.max(1, keepdims=True)
    first, final = held.argmax(1), last - held[:, ::-1].argmax(1)
    padded = np.c_[old.low, values, old.high]
    shares = np.cumsum(mass, 1)
    lower, centre, upper = ((shares >= level).argmax(1) for level in (0.16, 0.5, 0.84))
    scale = (padded[rows, upper + 2] - padded[rows, lower]) / 2
    centre = values[rows, centre]
    # An end that still holds mass is pushed out, and any other is drawn in to the mass.
    open_low = (first == 0) & (old.low > least)
    open_high = (values[rows, final] >= values[:, -1]) & (old.high < most)
    if kind == "integer":
        gap = values[:, min(1, last)] - values[:, 0]
        open_high = (values[rows, final] + gap > old.high) & (old.high < most)
        push = 2 * (old.high - old.low + 1)
    else:
        push = 30 * (old.high - old.low)
    low = np.maximum(np.where(open_low, old.low - push, padded[rows, first]), least)
    high = np.minimum(np.where(open_high, old.high + push, padded[rows, final + 2]), most)
    if kind == "integer":
        # A stride to spare, so that the end nodes stay empty whatever the next stride is.
        spare = np.ceil((high - low) / (last + 1))
        low, high = np.maximum(low - spare, least), np.minimum(high + spare, most)
        snug = high - low + 1 > 0.5 * (old.high - old.low + 1)
    else:
        snug = (np.abs(np.log(scale / old.scale)) < 0.7) & (np.abs(centre - old.centre) < scale)
    # Mass that is heaped at the end of a log scale has no finite total.
    heaped = (kind == "line") & (np.maximum(mass[:, 0], mass[:, -1]) > 1e-3)
    settled = ~open_low & ~open_high & ~heaped & (snug | (not fussy))
    return Window(centre, np.maximum(scale, 1e-300), low, high), settled


def cost(grid: Grid, resolution: int) -> float:
    """The most nodes that a rule of this resolution has, over all covariate rows."""
    low, high = grid.limits()
    counts = np.where(np.array(grid.kinds) == "integer", (high - low + 1).max(0), np.inf)
    return len(grid.z) * math.prod(np.minimum(counts, resolution).tolist())
