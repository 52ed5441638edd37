"""The entries that may be zero, and the model in which only some of them are not."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpyro.distributions import constraints
from scipy import sparse

from steinppl.arrays import Indices, Mask, Vector
from steinppl.data.problem import Problem
from steinppl.errors import ModelError
from steinppl.language.parameters import Parameter, Parameters, Pattern
from steinppl.language.points import advance
from steinppl.language.statements import stored_name
from steinppl.sparse.symmetric import PositiveDiagonal

_INSIDE = 1e-3
"""How far a start is kept from the end of an interval, as a share of its distance from zero."""


class _Array(NamedTuple):
    """A sparse parameter. The diagonal of a positive definite one is never zero."""

    start: int
    """Where it begins in θ."""
    places: Indices
    """Its distinct entries."""
    mirrors: Indices
    """The entry that always equals each of those, which may be itself."""
    fixed: Mask
    """Which of them are kept in any case."""
    bounds: tuple[float, float]

    @classmethod
    def of(cls, member: Parameter, start: int) -> "_Array":
        every = np.arange(member.size)
        if member.constraint is constraints.positive_definite and len(member.shape) == 2:
            (i, j), square = np.triu_indices(member.shape[0]), every.reshape(member.shape)
            return cls(start, square[i, j], square[j, i], i == j, (-np.inf, np.inf))
        low = getattr(member.constraint, "lower_bound", -np.inf)
        high = getattr(member.constraint, "upper_bound", np.inf)
        plain = member.kind in ("real", "half-line", "interval") and member.free == member.size
        if plain and not (np.ndim(low) or np.ndim(high)) and low <= 0 <= high:
            return cls(start, every, every, np.zeros(member.size, bool), (float(low), float(high)))
        raise ModelError(
            f"The entries of {member.name!r} cannot each be zero in its support "
            f"{member.constraint!r}. A sparse parameter is real, or has the same bounds around "
            "zero for every entry, or is one positive definite matrix."
        )


@dataclass(frozen=True)
class Entries:
    """Coordinates for θ: the sparse parameters' distinct entries, and then a step in the others."""

    parameters: Parameters
    arrays: dict[str, _Array]

    @classmethod
    def of(cls, parameters: Parameters, names: Sequence[str]) -> "Entries":
        members, wanted = parameters.members, set(map(stored_name, names))
        if unknown := wanted - {member.name for member in members}:
            raise ModelError(
                f"`sparse` names {min(unknown)!r}. The model's parameters are "
                f"{', '.join(repr(member.name) for member in members)}."
            )
        starts = np.cumsum([0, *(member.size for member in members)]).tolist()
        pairs = zip(members, starts, strict=False)
        return cls(parameters, {m.name: _Array.of(m, k) for m, k in pairs if m.name in wanted})

    @functools.cached_property
    def _others(self) -> Parameters:
        return Parameters(tuple(m for m in self.parameters.members if m.name not in self.arrays))

    @functools.cached_property
    def _elsewhere(self) -> Mask:
        """Which entries of θ belong to the other parameters."""
        return np.concatenate(
            [np.full(m.size, m.name not in self.arrays) for m in self.parameters.members]
        )

    @functools.cached_property
    def places(self) -> Indices:
        """Where the first coordinates are in θ."""
        return np.concatenate([a.start + a.places for a in self.arrays.values()])

    @functools.cached_property
    def _mirrors(self) -> Indices:
        return np.concatenate([a.start + a.mirrors for a in self.arrays.values()])

    @functools.cached_property
    def optional(self) -> Mask:
        """Which coordinates may be zero."""
        fixed = [array.fixed for array in self.arrays.values()]
        return ~np.concatenate([*fixed, np.ones(self._others.free, bool)])

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest value of each of those, in two rows."""
        each = [np.tile(a.bounds, (np.sum(~a.fixed), 1)) for a in self.arrays.values()]
        return np.concatenate(each).T

    def values(self, theta: Vector) -> Vector:
        """The entries that may be zero."""
        return theta[self.places][self.optional[: len(self.places)]]

    def spread(self, values: np.ndarray) -> Vector:
        """The θ that has these `values` for its optional entries, and is zero elsewhere."""
        theta = np.zeros(self.parameters.size)
        theta[self.places[self.optional[: len(self.places)]]] = values
        return theta

    def tangent(self, theta: Vector) -> sparse.csr_array:
        """The derivative of θ in each coordinate."""
        count, shape = len(self.places), (len(theta), len(self.optional))
        mirrored = np.flatnonzero(self._mirrors != self.places)
        rows, columns = [self.places, self._mirrors[mirrored]], [np.arange(count), mirrored]
        values = [np.ones(count + len(mirrored))]
        if self._others.members:
            own = sparse.coo_array(advance(self._others, theta[None, self._elsewhere]).tangent[0])
            rows.append(np.flatnonzero(self._elsewhere)[own.row])
            columns.append(count + own.col)
            values.append(own.data)
        places = (np.concatenate(each).astype(np.int32) for each in (rows, columns))
        return sparse.csr_array((np.concatenate(values), tuple(places)), shape)

    def step(self, theta: Vector, step: Vector) -> Vector:
        moved, (own, others) = theta.copy(), np.split(step, [len(self.places)])
        moved[self.places] = moved[self._mirrors] = theta[self.places] + own
        if self._others.members:
            start = theta[None, self._elsewhere]
            moved[self._elsewhere] = advance(self._others, start, others[None]).theta[0]
        return moved

    def in_theta(self, chosen: Mask) -> Mask:
        """Which entries of θ are kept, when the optional ones that are `chosen` are."""
        kept, own = self._elsewhere.copy(), ~self.optional[: len(self.places)]
        own[~own] = chosen
        kept[self.places] = kept[self._mirrors] = own
        return kept

    def restricted(self, problem: Problem, chosen: Mask, start: Vector) -> Problem:
        """The problem in which only the `chosen` optional entries are free, with `init` values."""
        parameters, members, init = self.parameters, [], []
        pieces = (
            parameters.members,
            parameters.split(self.in_theta(chosen)),
            parameters.split(start),
        )
        for member, kept, value in zip(*pieces, strict=True):
            if array := self.arrays.get(member.name):
                places = array.places[kept[array.places]]
                member = _some_entries(member, places, bool(array.fixed.any()))
                value = np.clip(value[places], *np.multiply(array.bounds, 1 - _INSIDE))
            members.append(member)
            init.append(value)
        traced = problem.traced.with_parameters(Parameters(tuple(members)), np.concatenate(init))
        labels = problem.labels.of_structure(traced.structure)
        known = problem.products and problem.products.restricted(traced.description)
        return dataclasses.replace(problem, traced=traced, labels=labels, known_products=known)


def _some_entries(member: Parameter, places: Indices, symmetric: bool) -> Parameter:
    support = member.constraint if places.size else constraints.real
    pattern = Pattern(member.shape, tuple(places.tolist()), symmetric)
    if symmetric and len(places) > member.shape[0]:
        support = PositiveDiagonal(member.shape[0], pattern.places)
        vector = Parameter.declare(member.name, places.shape, support)
        return dataclasses.replace(vector, kind="convex", pattern=pattern)
    # A parameter cannot be declared with no entries, but it may be left with none.
    vector = Parameter.declare(member.name, (1,), constraints.positive if symmetric else support)
    return dataclasses.replace(vector, shape=places.shape, free_shape=places.shape, pattern=pattern)
