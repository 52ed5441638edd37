"""Features in the form that compiled code takes: fields for the Stein operator to act on."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, Arrays, Covariates, Observed, Theta, Values
from steinppl.data.labels import entry_labels
from steinppl.language.description import Description, unpack
from steinppl.language.graph import Graph
from steinppl.language.structure import Structure
from steinppl.runtime import CACHED_MODELS, record, require_memory
from steinppl.stein.operator import Axis

State: TypeAlias = Arrays
"""Arrays that some fields have learnt from a replicate's data."""
OwnState = TypeVar("OwnState", bound=State)
GradientState: TypeAlias = tuple[Theta, Float[Array, "parameters size"]]
CombinationState: TypeAlias = tuple[State, Float[Array, "inner size"]]

_COPIES = 8.0
"""About how many matrices of features × features a fit holds at once."""


class VectorFields(ABC, Generic[OwnState]):
    """Several fields h, each with a value for every direction that a row can move in."""

    size: int

    @abstractmethod
    def __call__(
        self, model: Description, state: OwnState, axis: Axis, x: Observed, z: Covariates
    ) -> Values:
        """Each field's value in the direction of `axis`."""

    def width(self, structure: Structure) -> int:
        """Roughly how many numbers one evaluation holds."""
        return self.size


class Potential(VectorFields[OwnState]):
    """Fields that are the slopes of functions, which are features in the paper's sense."""

    @abstractmethod
    def values(self, model: Description, state: OwnState, x: Observed, z: Covariates) -> Values:
        """The features at one row."""

    def rough(self, structure: Structure) -> bool:
        """Whether a feature could have a kink or a jump."""
        return False

    def __call__(
        self, model: Description, state: OwnState, axis: Axis, x: Observed, z: Covariates
    ) -> Values:
        return axis.slope(lambda y: self.values(model, state, y, z), x)


@record("constants")
@dataclass(frozen=True)
class Function(Potential[State]):
    """A user's function. Its graph takes constants, observed values and covariates."""

    graph: Graph
    size: int
    constants: tuple[jax.Array, ...]

    def values(self, model: Description, state: State, x: Observed, z: Covariates) -> Values:
        covariates = unpack(model.structure.covariates, z)
        return self.graph.run((0,), [*self.constants, *model.observed_values(x), *covariates])[0]

    def width(self, structure: Structure) -> int:
        return max(self.size, self.graph.width)

    def rough(self, structure: Structure) -> bool:
        return _rough(structure, self.graph)


@functools.lru_cache(maxsize=CACHED_MODELS)
def _rough(structure: Structure, graph: Graph) -> bool:
    observed = graph.jaxpr.invars[graph.constants :][: len(structure.observed)]
    return structure.may_be_rough(graph.jaxpr, observed)


@record()
@dataclass(frozen=True)
class Monomials(Potential[State]):
    """Products of up to `degree` coordinates. An angle enters as its cosine and its sine."""

    degree: int
    size: int

    @classmethod
    def of(cls, structure: Structure, degree: int) -> tuple["Monomials", list[str]]:
        names = []
        for variable in structure.observed:
            entries = entry_labels(variable.name, [np.arange(size) for size in variable.shape])
            forms = variable.kind.polynomial_names if variable.kind else ()
            forms = tuple(f"({{}}={code})" for code in range(1, variable.levels)) or forms
            names += [form.format(entry) for form in forms for entry in entries]
        size = math.comb(len(names) + degree, degree) - 1
        require_memory(_COPIES * size**2, f"A polynomial with {size:,} terms", "Lower its degree.")
        labels = [
            "*".join(names[i] + (f"^{k}" if k > 1 else "") for i, k in Counter(term).items())
            for power in range(1, degree + 1)
            for term in _terms(len(names), power)
        ]
        return cls(degree, size), labels

    def values(self, model: Description, state: State, x: Observed, z: Covariates) -> Values:
        base = jnp.concatenate(
            [support.polynomial_base(x[part]) for support, part in model.space(z)]
        )
        tables = (np.array(_terms(len(base), power)).T for power in range(1, self.degree + 1))
        return jnp.concatenate([math.prod(base[index] for index in table) for table in tables])


def _terms(variables: int, power: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(variables), power))


@record()
@dataclass(frozen=True)
class Gradient(Potential[GradientState]):
    """∇θ log p̄ at a fixed point. The state is that point, and the directions to take it in."""

    size: int

    def values(
        self, model: Description, state: GradientState, x: Observed, z: Covariates
    ) -> Values:
        theta, directions = state
        return jax.grad(model.log_kernel)(theta, x, z) @ directions

    def width(self, structure: Structure) -> int:
        return max(structure.parameters.size, structure.width)

    def rough(self, structure: Structure) -> bool:
        return structure.rough


@record("inner")
@dataclass(frozen=True)
class Combination(VectorFields[CombinationState]):
    """Linear combinations of other fields. The state is theirs, and the coefficients."""

    inner: VectorFields
    size: int

    def __call__(
        self, model: Description, state: CombinationState, axis: Axis, x: Observed, z: Covariates
    ) -> Values:
        return self.inner(model, state[0], axis, x, z) @ state[1]

    def width(self, structure: Structure) -> int:
        return self.inner.width(structure)
