"""Features in the form that compiled code takes: fields for the Stein operator to act on."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from steinppl.data.labels import entry_labels
from steinppl.language.description import Description, Structure, unpack
from steinppl.language.graph import Graph
from steinppl.runtime import Array, record, require_memory
from steinppl.stein.operator import Axis

State: TypeAlias = PyTree[Array] | None
"""Arrays that some fields have learnt from a replicate's data."""


class Fields(ABC):
    """Several fields h, each with a value for every direction that a row can move in."""

    size: int

    @abstractmethod
    def __call__(self, model: Description, state: State, axis: Axis, x: Array, z: Array) -> Array:
        """Each field's value in the direction of `axis`."""

    def width(self, structure: Structure) -> int:
        """Roughly how many numbers one evaluation holds."""
        return self.size


class Potential(Fields):
    """Fields that are the slopes of functions, which are features in the paper's sense."""

    @abstractmethod
    def values(self, model: Description, state: State, x: Array, z: Array) -> Array:
        """The features at one row."""

    def rough(self, structure: Structure) -> bool:
        """Whether a feature could have a kink or a jump."""
        return False

    def __call__(self, model: Description, state: State, axis: Axis, x: Array, z: Array) -> Array:
        return axis.slope(lambda y: self.values(model, state, y, z), x)


@record("constants")
@dataclass(frozen=True)
class Function(Potential):
    """A user's function. Its graph takes constants, observed values and covariates."""

    graph: Graph
    size: int
    constants: tuple[Array, ...]

    def values(self, model: Description, state: State, x: Array, z: Array) -> Array:
        covariates = unpack(model.structure.covariates, z)
        return self.graph.run((0,), [*self.constants, *model.observed_values(x), *covariates])[0]

    def width(self, structure: Structure) -> int:
        return max(self.size, self.graph.width)

    def rough(self, structure: Structure) -> bool:
        return _rough(structure, self.graph)


@functools.lru_cache(maxsize=256)
def _rough(structure: Structure, graph: Graph) -> bool:
    observed = graph.jaxpr.invars[graph.constants :][: len(structure.observed)]
    return structure.may_be_rough(graph.jaxpr, observed)


@record()
@dataclass(frozen=True)
class Monomials(Potential):
    """Products of up to `degree` coordinates. An angle enters as its cosine and its sine."""

    degree: int
    size: int

    @classmethod
    def of(cls, structure: Structure, degree: int) -> tuple["Monomials", list[str]]:
        names = []
        for variable in structure.observed:
            entries = entry_labels(variable.name, [np.arange(size) for size in variable.shape])
            forms = variable.kind.polynomial_names if variable.kind else ()
            names += [form.format(entry) for form in forms for entry in entries]
        size = math.comb(len(names) + degree, degree) - 1
        require_memory(8.0 * size**2, f"A polynomial with {size:,} terms", "Lower its degree.")
        labels = [
            "*".join(names[i] + (f"^{k}" if k > 1 else "") for i, k in Counter(term).items())
            for power in range(1, degree + 1)
            for term in _terms(len(names), power)
        ]
        return cls(degree, size), labels

    def values(self, model: Description, state: State, x: Array, z: Array) -> Array:
        base = jnp.concatenate(
            [support.polynomial_base(x[part]) for support, part in model.space(z)]
        )
        tables = (np.array(_terms(len(base), power)).T for power in range(1, self.degree + 1))
        return jnp.concatenate([math.prod(base[index] for index in table) for table in tables])


def _terms(variables: int, power: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(variables), power))


@record()
@dataclass(frozen=True)
class Gradient(Potential):
    """∇θ log p̄ at a fixed point. The state is that point, and the directions to take it in."""

    size: int

    def values(self, model: Description, state: State, x: Array, z: Array) -> Array:
        theta, directions = state
        return jax.grad(model.log_kernel)(theta, x, z) @ directions

    def width(self, structure: Structure) -> int:
        return max(structure.parameters.size, structure.width)

    def rough(self, structure: Structure) -> bool:
        return structure.rough


@record("inner")
@dataclass(frozen=True)
class Combination(Fields):
    """Linear combinations of other fields. The state is theirs, and the coefficients."""

    inner: Fields
    size: int

    def __call__(self, model: Description, state: State, axis: Axis, x: Array, z: Array) -> Array:
        return self.inner(model, state[0], axis, x, z) @ state[1]

    def width(self, structure: Structure) -> int:
        return self.inner.width(structure)
