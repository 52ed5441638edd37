"""The parameters as one flat vector on their own scale, and steps that keep it in its support."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint

from steinppl.arrays import Array, Indices, Names, Same, Scalar, Step, Theta, Vector
from steinppl.errors import ModelError
from steinppl.language.graph import array_key
from steinppl.runtime import namespace
from steinppl.supports import elementwise
from steinppl.supports.base import ordinary_bounds

Kind = Literal["real", "angle", "direction", "half-line", "interval", "ordered", "convex", "curved"]

Value: TypeAlias = Float[Array, "size"]
"""One parameter on its own scale, flattened."""

_KINDS: tuple[tuple[type | tuple[type, ...], Kind], ...] = (
    (type(constraints.real), "real"),
    (type(constraints.circular), "angle"),
    (type(constraints.sphere), "direction"),
    ((constraints.greater_than, constraints.less_than), "half-line"),
    ((constraints.interval, type(constraints.simplex)), "interval"),
    (type(constraints.ordered_vector), "ordered"),
    (
        (
            type(constraints.positive_definite),
            type(constraints.positive_semidefinite),
            type(constraints.corr_matrix),
            type(constraints.lower_cholesky),
            type(constraints.positive_ordered_vector),
            constraints.zero_sum,
        ),
        "convex",
    ),
)
_REACH = {"half-line": (-1, np.inf), "interval": (-1, 1), "angle": (-1, 1), "direction": (-1, 1)}
"""How far a straight step may go, in unconstrained units, before it meets an edge or wraps."""
_LONGEST_SHIFT = 3.0
"""The longest step in a log or a logit, a factor of 20, so that none lands where all is flat."""
_UNIT_LENGTH = 0.005
"""How far from 1 the length of a given direction may be, so that a few decimals are enough."""


@dataclass(frozen=True)
class Pattern:
    """The entries of a sparse array that are not held at zero.

    Those of a `symmetric` matrix lie in its upper triangle.
    """

    shape: tuple[int, ...]
    places: tuple[int, ...]
    symmetric: bool

    def spread(self, value: Value) -> Float[jax.Array, "*shape"]:
        array = jnp.zeros(math.prod(self.shape)).at[np.array(self.places, int)].set(value)
        array = array.reshape(self.shape)
        return array + jnp.triu(array, 1).T if self.symmetric else array

    def sources(self, entries: Indices) -> Indices:
        """Where `spread` puts each of the `entries`, flattened, with −1 for a zero."""
        array = np.full(self.shape, -1)
        array.flat[list(self.places)] = entries
        return (np.maximum(array, array.T) if self.symmetric else array).ravel()


@dataclass(frozen=True)
class Parameter:
    """One parameter. A step has `free` entries, on the unconstrained scale around a value."""

    name: str
    shape: tuple[int, ...]
    kind: Kind
    free_shape: tuple[int, ...]
    constraint_key: Hashable
    constraint: Constraint = field(compare=False)
    pattern: Pattern | None = None
    """If there is one, this parameter is only those entries of the array that was declared."""

    @classmethod
    def declare(cls, name: str, shape: tuple[int, ...], constraint: Constraint) -> "Parameter":
        base = _without_infinite_bounds(name, elementwise(constraint))
        matches = [kind for types, kind in _KINDS if isinstance(base, types)]
        kind: Kind = matches[0] if matches else "curved"
        try:
            if len(shape) < constraint.event_dim:
                raise ValueError(f"it needs {constraint.event_dim} dimension(s)")
            if kind == "direction":
                free = (*shape[:-1], shape[-1] - 1)
            else:
                free = tuple(biject_to(base).inverse_shape(shape))
            if not math.prod(free) or (kind in ("half-line", "real") and free != shape):
                raise ValueError("the sizes do not fit")
        except NotImplementedError:
            raise ModelError(
                f"The parameter {name!r} has the support {constraint!r}, which has no bijection "
                "to the real line. Parameters must be continuous: choose another support."
            ) from None
        except ValueError as error:
            raise ModelError(
                f"The parameter {name!r} has shape {shape}, which does not suit its support "
                f"{constraint!r}: {error}. Give it a `shape` that does."
            ) from None
        leaves, tree = jax.tree.flatten(base)
        return cls(name, shape, kind, free, (tree, *map(array_key, leaves)), base)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def free(self) -> int:
        return math.prod(self.free_shape)

    @property
    def is_correlation(self) -> bool:
        return self.constraint in (constraints.corr_matrix, constraints.corr_cholesky)

    def as_declared(self, value: Value) -> Float[Array, "*shape"]:
        return self.pattern.spread(value) if self.pattern else value.reshape(self.shape)

    def from_free(self, free: Step) -> Value:
        """The value at unconstrained coordinates around a default one."""
        if self.kind in ("real", "angle"):
            return free
        if self.kind == "direction":
            pole = np.ones(self.size) / np.sqrt(self.shape[-1])
            return self.shift(pole, free)
        return biject_to(self.constraint)(free.reshape(self.free_shape)).ravel()

    def to_free(self, value: Value) -> Step:
        """The coordinates in which `shift` adds its step. An angle or a direction has none."""
        if self.kind in ("angle", "direction"):
            return jnp.zeros(self.free)
        return biject_to(self.constraint).inv(value.reshape(self.shape)).ravel()

    def shift(self, value: Value, step: Step) -> Value:
        """Take a step of any size on the unconstrained scale."""
        if self.kind in ("real", "angle"):
            return value + step
        if self.kind != "direction":
            return self.from_free(self.to_free(value) + step)
        # Stereographic coordinates around the value, through a reflection that takes it to a pole.
        vector, step = jnp.asarray(value).reshape(self.shape), step.reshape(self.free_shape)
        sign = jnp.where(vector[..., :1] >= 0, 1.0, -1.0)
        mirror = vector.at[..., :1].add(sign)
        quarter = (step**2).sum(-1, keepdims=True) / 4
        local = jnp.concatenate([-sign * (1 - quarter), step], -1) / (1 + quarter)
        along = (mirror * local).sum(-1, keepdims=True) / (mirror**2).sum(-1, keepdims=True)
        return (local - 2 * along * mirror).ravel()

    def straight(self, value: Value, step: Step) -> Value:
        """As `shift` to first order, but a straight line on the own scale where one exists."""
        if self.kind in ("real", "angle", "direction", "curved"):
            return self.shift(value, step)
        return value + jax.jvp(lambda s: self.shift(value, s), (0 * step,), (step,))[1]

    def advance(self, value: Value, step: Step, wanted: bool = True) -> Value:
        """An optimiser's step: straight, which is exact for a linear model, if that is allowed.

        If a straight step is not `wanted`, this is `shift`.
        """
        straight = self.straight(value, step)
        if self.kind in ("real", "angle", "direction", "curved"):
            return straight
        allowed = wanted & jnp.isfinite(self.to_free(straight)).all()
        allowed &= jnp.all(self.constraint(straight.reshape(self.shape)))
        reach = jnp.where(wanted & (self.kind in _REACH), _LONGEST_SHIFT, np.inf)
        return jnp.where(allowed, straight, self.shift(value, jnp.clip(step, -reach, reach)))

    def cover(self, value: Value, step: Step) -> tuple[Value, Scalar | float]:
        """As `shift`, but one to one for a sampler, with the log of the volume element."""
        if self.kind == "real":
            return value + step, 0.0
        if self.kind == "angle":
            return value + 2 * jnp.arctan(step / 2), -jnp.log1p(step**2 / 4).sum()
        if self.kind == "direction":
            quarter = (step.reshape(self.free_shape) ** 2).sum(-1) / 4
            return self.shift(value, step), -self.free_shape[-1] * jnp.log1p(quarter).sum()
        transform = biject_to(self.constraint)
        free = (self.to_free(value) + step).reshape(self.free_shape)
        moved = transform(free)
        return moved.ravel(), jnp.sum(transform.log_abs_det_jacobian(free, moved))

    def check(self, value: object, what: str, interior: bool) -> Vector:
        """A value that the user gave, flattened, or an error if it is not in the support."""
        try:
            if np.asarray(value).dtype.kind in "mM":
                raise TypeError("NumPy would turn dates and durations into counts of some unit.")
            array = np.broadcast_to(np.asarray(value, float), self.shape)
        except (TypeError, ValueError):
            raise ModelError(
                f"The {what} of {self.name!r} is {value!r}. Give numbers of shape {self.shape}."
            ) from None
        valid = bool(np.isfinite(array).all())
        if valid and self.kind == "direction":
            length = np.linalg.norm(array, axis=-1, keepdims=True)
            array, valid = array / length, np.allclose(length, 1, atol=_UNIT_LENGTH)
        elif valid and self.kind not in ("real", "angle"):
            valid = bool(np.all(self.constraint(array)))
            valid = valid and not (interior and not np.isfinite(self.to_free(array)).all())
        if not valid:
            raise ModelError(
                f"The {what} of {self.name!r}, {value!r}, is not inside its support "
                f"{self.constraint!r}. Give a value that is."
            )
        return array.ravel()


def _without_infinite_bounds(name: str, constraint: Constraint) -> Constraint:
    """`interval(0, inf)` as `greater_than(0)`, and so on. NumPyro's bijection for it gives NaN."""
    kinds = constraints.interval, constraints.greater_than, constraints.less_than
    if not isinstance(constraint, kinds) or constraint is constraints.circular:
        return constraint
    lower, upper = ordinary_bounds(constraint)
    if not all(np.isfinite(bound).all() for bound in (lower, upper) if bound is not None):
        raise ModelError(
            f"The bounds of {name!r} must be finite for all its entries or for none. Declare "
            "unlike entries separately."
        )
    if lower is None:
        return constraints.real if upper is None else constraints.less_than(upper)
    if upper is not None and np.any(np.less_equal(upper, lower)):
        raise ModelError(f"The support of {name!r} needs its lower bound below its upper one.")
    infinite = upper is None and isinstance(constraint, constraints.interval)
    return constraints.greater_than(lower) if infinite else constraint


@dataclass(frozen=True)
class Parameters:
    """All of a model's parameters. Each method applies its namesake in `Parameter`."""

    members: tuple[Parameter, ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(member.size for member in self.members)

    @functools.cached_property
    def free(self) -> int:
        return sum(member.free for member in self.members)

    @functools.cached_property
    def held(self) -> int:
        """How many of the entries that were declared are held at zero."""
        return sum(math.prod(m.pattern.shape) - m.size for m in self.members if m.pattern)

    @property
    def sources(self) -> Indices:
        """For each entry that was declared, the entry of θ that it equals, or −1 if it is held."""
        pairs = zip(self.members, self.split(np.arange(self.size)), strict=True)
        return np.concatenate([m.pattern.sources(own) if m.pattern else own for m, own in pairs])

    def declared(self, theta: Float[np.ndarray, "*batch parameters"]) -> np.ndarray:
        """θ with the entries that are held at zero put back."""
        if not any(member.pattern for member in self.members):
            return theta
        padded = np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], -1)
        return padded.take(self.sources, -1)

    @functools.cached_property
    def kinds(self) -> Names:
        """The kind of each entry of a step."""
        return np.repeat([m.kind for m in self.members], [m.free for m in self.members])

    @functools.cached_property
    def unconstrained(self) -> bool:
        return all(member.kind in ("real", "angle") for member in self.members)

    @functools.cached_property
    def reach(self) -> Float[np.ndarray, "2 free"]:
        """The least and the greatest straight step in each entry: shape (2, free)."""
        return np.array([_REACH.get(kind, (-np.inf, np.inf)) for kind in self.kinds], float).T

    def split(self, theta: Float[Same, "*batch parameters"]) -> list[Float[Same, "*batch _"]]:
        return _split(theta, [member.size for member in self.members])

    def _each(self, method: str, theta: Theta, step: Step, *options: bool) -> list[Any]:
        steps = _split(step, [member.free for member in self.members])
        pieces = zip(self.members, self.split(theta), steps, strict=True)
        return [getattr(member, method)(value, piece, *options) for member, value, piece in pieces]

    def from_free(self, free: Step) -> Theta:
        pieces = _split(free, [member.free for member in self.members])
        return _join([m.from_free(piece) for m, piece in zip(self.members, pieces, strict=True)])

    def shift(self, theta: Theta, step: Step) -> Theta:
        return _join(self._each("shift", theta, step))

    def straight(self, theta: Theta, step: Step) -> Theta:
        return _join(self._each("straight", theta, step))

    def advance(self, theta: Theta, step: Step, wanted: bool = True) -> Theta:
        return _join(self._each("advance", theta, step, wanted))

    def cover(self, theta: Theta, step: Step) -> tuple[Theta, Scalar | float]:
        values, volumes = zip(*self._each("cover", theta, step), strict=True)
        return _join(list(values)), sum(volumes)


def _split(vector: Float[Same, "*batch size"], sizes: list[int]) -> list[Float[Same, "*batch _"]]:
    ends = np.cumsum(sizes).tolist()
    return [vector[..., end - size : end] for end, size in zip(ends, sizes, strict=True)]


def _join(pieces: list[Value]) -> Theta:
    return namespace(*pieces).concatenate(pieces, -1)
