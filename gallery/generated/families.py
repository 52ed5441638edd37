"""The kinds of coordinate: a density in some parameters η, and the ways in which users spell it."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import special

import steinppl as sp

C = sp.constraints
_SHARED = "log", "log1p", "cos", "sin", "tanh"
NUMPY = SimpleNamespace(gammaln=special.gammaln, **{f: getattr(np, f) for f in _SHARED})
JAX = SimpleNamespace(gammaln=jax.scipy.special.gammaln, **{f: getattr(jnp, f) for f in _SHARED})


@dataclass(frozen=True)
class Grid:
    """The trapezoid rule on even `axes`, which `embed` takes to values and their log volume."""

    axes: tuple
    embed: Callable = lambda t: (t, 0.0 * t)
    open_ends: tuple = (0, -1)
    """The ends of each axis at which the support goes on, and so where no mass may be left."""
    discrete: bool = False

    @property
    def free(self):
        return [axis.ravel() for axis in np.meshgrid(*self.axes, indexing="ij")]

    @property
    def ends(self):
        pairs = zip(self.free, self.axes, strict=True)
        return np.any([np.isin(t, axis[list(self.open_ends)]) for t, axis in pairs], 0)

    def between(self, low, high):
        """Values along part of one axis, and their log volume in the units of `embed`'s."""
        if self.discrete:
            return self.embed(np.arange(low, high + 1))
        (nodes, weights), (axis,) = np.polynomial.legendre.leggauss(64), self.axes
        x, log_volume = self.embed(low + (high - low) * (nodes + 1) / 2)
        return x, log_volume + np.log(weights * (high - low) / 2 / (axis[1] - axis[0]))

    def near(self, nodes, random):
        """Values from anywhere in the cells of some nodes."""
        widths = [(axis[1] - axis[0]) * (not self.discrete) for axis in self.axes]
        pairs = zip(self.free, widths, strict=True)
        return self.embed(*(t[nodes] + w * (random.random(len(nodes)) - 0.5) for t, w in pairs))[0]


def _line(t):
    return 2 * np.sinh(t), np.log(np.cosh(t))


def _half_line(t):
    log = t - np.exp(-t / 2) + 1
    return np.exp(log), log + np.log1p(np.exp(-t / 2) / 2)


def _interval(t):
    logit, log_volume = _line(t)
    return special.expit(logit), log_volume - np.logaddexp(0, logit) - np.logaddexp(0, -logit)


def _sphere(t, turn):
    radius = 1 / np.cosh(t)
    x = np.stack([radius * np.cos(turn), radius * np.sin(turn), np.tanh(t)], -1)
    return x, 2 * np.log(radius)


def _simplex(s, t):
    (u, first), (v, second) = _interval(s), _interval(t)
    return np.stack([u, (1 - u) * v, (1 - u) * (1 - v)], -1), first + second + np.log1p(-u)


def _counts(size, open_ends=(-1,)):
    return Grid((np.arange(size, dtype=float),), open_ends=open_ends, discrete=True)


_HALF_LINE = Grid((np.linspace(-7, 3.8, 80),), _half_line)
_INTERVAL = Grid((np.linspace(-3.3, 3.3, 64),), _interval)


def _real(name):
    return sp.param(name)


def _positive(name):
    return sp.param(name, support=C.positive)


def _logged(name):
    return jnp.exp(sp.param(f"log_{name}"))


def _moments(mean, sd):
    return mean / sd**2, sd**-2


def _polar(name):
    size, turn = _positive(f"kappa{name}"), sp.param(f"turn{name}", support=C.circular)
    return size * jnp.cos(turn), size * jnp.sin(turn)


def _odds(name):
    chance = sp.param(f"p{name}", support=C.unit_interval)
    return (jnp.log(chance) - jnp.log1p(-chance),)


def _each(*declarations):
    """A spelling that declares each entry of η in its own way."""
    return lambda name: [f(f"{'abc'[k]}{name}") for k, f in enumerate(declarations)]


def _positives(count):
    return tuple(_each(*[declare] * count) for declare in (_real, _positive, _logged))


@dataclass(frozen=True)
class Family:
    support: Callable
    """The constraint, from the unit."""
    log_density: Callable
    """Of the functions to use, x and η."""
    grid: Grid
    ranges: tuple
    """From which each true η is drawn, in standard units."""
    spellings: tuple
    """Each declares parameters with a given suffix, and returns η. The first has no constraint."""
    statistic: Callable
    """A bounded function of x in standard units, for a link."""
    spread: float = 1.0
    """About the sd of x, for a link in x itself."""
    tail: str | None = None
    """Whether x itself serves for a link, and if so whether it is a "line" or a "half-line"."""
    powers: tuple | None = None
    """The power of x's unit in each entry of η, if x has a unit."""
    bounded: bool = False
    """Whether the unit is that of the support's bound, so that the model knows it."""


def _saturating(m, x):
    return 2 * x / (x + 3)


FAMILIES = {
    "normal": Family(
        lambda unit: C.real,
        lambda m, x, e: e[0] * x - e[1] * x**2 / 2,
        Grid((np.linspace(-3, 3, 72),), _line),
        ((-1, 1), (0.8, 1.5)),
        (
            _each(_real, _real),
            _each(_real, _positive),
            lambda name: _moments(_real(f"mean{name}"), _positive(f"sd{name}")),
            lambda name: _moments(_real(f"mean{name}"), _logged(f"sd{name}")),
        ),
        lambda m, x: m.tanh(x),
        tail="line",
        powers=(-1, -2),
    ),
    "student": Family(
        lambda unit: C.real,
        lambda m, x, e: -3 * m.log1p(((x - e[0]) / e[1]) ** 2 / 5),
        Grid((np.linspace(-5, 5, 110),), _line),
        ((-1, 1), (0.8, 1.5)),
        (_each(_real, _positive), _each(_real, _logged)),
        lambda m, x: m.tanh(x),
        powers=(1, 1),
    ),
    "gamma": Family(
        lambda unit: C.positive,
        lambda m, x, e: (e[0] - 1) * m.log(x) - e[1] * x,
        _HALF_LINE,
        ((1, 5), (1.5, 2.5)),
        (*_positives(2), lambda name: (_positive(f"shape{name}"), 1 / _positive(f"scale{name}"))),
        _saturating,
        tail="half-line",
        powers=(0, -1),
    ),
    "weibull": Family(
        lambda unit: C.positive,
        lambda m, x, e: (e[0] - 1) * m.log(x) - (x / e[1]) ** e[0],
        _HALF_LINE,
        ((1.1, 2.5), (1, 2)),
        (_each(_real, _positive), *_positives(2)[1:]),
        _saturating,
        powers=(0, 1),
    ),
    "beta": Family(
        lambda unit: C.interval(0, unit),
        lambda m, x, e: (e[0] - 1) * m.log(x) + (e[1] - 1) * m.log1p(-x),
        _INTERVAL,
        ((1.2, 5), (1.2, 5)),
        _positives(2),
        lambda m, x: 3 * x - 1.5,
        bounded=True,
    ),
    "truncated": Family(
        lambda unit: C.interval(0, unit),
        lambda m, x, e: e[0] * (4 * x - 2) - e[1] * (4 * x - 2) ** 2 / 2,
        _INTERVAL,
        ((-1, 1), (1, 2)),
        (_each(_real, _real),),
        lambda m, x: 3 * x - 1.5,
        bounded=True,
    ),
    "poisson": Family(
        lambda unit: C.nonnegative_integer,
        lambda m, x, e: e[0] * x - m.gammaln(x + 1),
        _counts(48),
        ((0.5, 2),),
        (_each(_real), lambda name: (jnp.log(_positive(f"rate{name}")),)),
        _saturating,
        spread=2.0,
        tail="half-line",
    ),
    "hundreds": Family(
        lambda unit: C.nonnegative_integer,
        lambda m, x, e: e[0] * x - m.gammaln(x + 1),
        _counts(260),
        ((4, 4.8),),
        (_each(_real), lambda name: (jnp.log(_positive(f"rate{name}")),)),
        lambda m, x: m.tanh(x / 30 - 3),
    ),
    "com-poisson": Family(
        lambda unit: C.nonnegative_integer,
        lambda m, x, e: e[0] * x - e[1] * m.gammaln(x + 1),
        _counts(64),
        ((0.8, 1.6), (0.7, 1.4)),
        (_each(_real, _real), _each(_real, _positive), _each(_real, _logged)),
        _saturating,
        spread=2.0,
        tail="half-line",
    ),
    "negative binomial": Family(
        lambda unit: C.nonnegative_integer,
        lambda m, x, e: e[0] * x + m.gammaln(x + e[1]) - m.gammaln(x + 1),
        _counts(128),
        ((-0.6, -0.35), (1, 3)),
        (_each(_real, _positive), _each(_real, _logged)),
        _saturating,
    ),
    "binomial": Family(
        lambda unit: C.integer_interval(0, 40),
        lambda m, x, e: e[0] * x - m.gammaln(x + 1) - m.gammaln(41 - x),
        _counts(41, ()),
        ((-1.5, 1.5),),
        (_each(_real), _odds),
        lambda m, x: x / 10 - 2,
    ),
    "binary": Family(
        lambda unit: C.boolean,
        lambda m, x, e: e[0] * x,
        _counts(2, ()),
        ((-1.5, 1.5),),
        (_each(_real), _odds),
        lambda m, x: 2 * x - 1,
    ),
    "category": Family(
        lambda unit: sp.categorical(3),
        lambda m, x, e: e[0] * (x == 1) + e[1] * (x == 2),
        _counts(3, ()),
        ((-1, 1), (-1, 1)),
        (_each(_real, _real),),
        lambda m, x: 1.0 * (x == 1) - 1.0 * (x == 2),
    ),
    "angle": Family(
        lambda unit: C.circular,
        lambda m, x, e: e[0] * m.cos(x) + e[1] * m.sin(x),
        Grid((np.pi * (np.arange(32) - 15.5) / 16,), open_ends=()),
        ((-2, 2), (1, 2)),
        (_each(_real, _real), _polar),
        lambda m, x: m.cos(x),
    ),
    "sphere": Family(
        lambda unit: C.sphere,
        lambda m, x, e: e[0] * x[..., 0] + e[1] * x[..., 1] + e[2] * x[..., 2],
        Grid((np.linspace(-6, 6, 25), np.pi * np.arange(12) / 6), _sphere, ()),
        ((-1.5, 1.5),) * 3,
        (_each(_real, _real, _real),),
        lambda m, x: x[..., 0],
    ),
    "simplex": Family(
        lambda unit: C.simplex,
        lambda m, x, e: sum((e[k] - 1) * m.log(x[..., k]) for k in range(3)),
        Grid((np.linspace(-2.7, 2.7, 26),) * 2, _simplex),
        ((1.8, 3.5),) * 3,
        _positives(3),
        lambda m, x: 3 * x[..., 0] - 1,
    ),
}
