"""What a traced model is made of, and what can be proved of it by reading its graph."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import jax
import numpy as np
from jax.extend import core

from steinppl.arrays import (
    Indices,
    Mask,
    Vector,
)
from steinppl.language import graph as graphs
from steinppl.language.analysis import (
    compares,
    is_affine,
    is_quadratic,
    looks_up,
    may_be_rough,
    primitives,
)
from steinppl.language.graph import Graph, array_type
from steinppl.language.parameters import Parameters
from steinppl.runtime import CACHED_MODELS
from steinppl.supports.base import Support

Bound = tuple[float, ...] | int | None
"""Fixed values, or the output of the graph that computes them from the covariates, or none."""
_FAN = 4
"""A derivative forwards costs a few evaluations for each parameter."""


@dataclass(frozen=True)
class Variable:
    """An observed variable (with a `kind` of support), a covariate or a deterministic."""

    name: str
    shape: tuple[int, ...]
    kind: type[Support] | None = None
    lower: Bound = None
    upper: Bound = None
    levels: int = 0
    """How many it has, if it is categorical."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Standardised:
    """The outputs that give a parameter in its non-centred form. They read its input as v."""

    name: str
    value: int
    excess: int | None
    """As in `NonCentred`."""
    prior: int | None
    """Its own log prior, unless that is flat."""
    declared: bool
    """Whether the user has said that it is latent."""


@dataclass(frozen=True)
class Outputs:
    """Which outputs of the graph are what."""

    factors: tuple[int, ...]
    kernel: tuple[int, ...]
    """The factors that depend on an observed variable. The rest belong to the normaliser."""
    priors: tuple[int, ...]
    deterministics: tuple[int, ...]
    normalizer: tuple[int, ...]
    arguments: tuple[tuple[int, str], ...]
    """Whether each argument of a NumPyro distribution is valid, and which argument that is."""
    masked: bool
    """Whether a factor of the kernel is under a mask."""
    censored: tuple[str, ...]
    """The factors of the kernel that are NumPyro's censored distributions, and of no variable."""
    standardised: tuple[Standardised, ...]
    """The parameters that could be latent."""


@dataclass(frozen=True, eq=False)
class Structure:
    """All of a model that compiled code depends on. Equal structures are the same object.

    The graph's inputs are the constants, the parameters, the observed values and the covariates.
    """

    graph: Graph
    parameters: Parameters
    observed: tuple[Variable, ...]
    covariates: tuple[Variable, ...]
    deterministics: tuple[Variable, ...]
    factor_names: tuple[str, ...]
    outputs: Outputs

    @functools.cached_property
    def discrete(self) -> Mask:
        """Which coordinates of a flat row are discrete."""
        flags = [bool(v.kind and v.kind.discrete) for v in self.observed]
        return np.repeat(flags, [v.size for v in self.observed])

    @functools.cached_property
    def binary(self) -> Mask:
        """Which coordinates of a flat row take only two values."""
        gaps = [
            np.subtract(v.upper, v.lower)
            if isinstance(v.lower, tuple) and isinstance(v.upper, tuple)
            else np.zeros(v.size)
            for v in self.observed
        ]
        return self.discrete & (np.concatenate(gaps) == 1)

    @functools.cached_property
    def levels(self) -> Indices:
        """How many levels each coordinate of a flat row has, or zero if it is not categorical."""
        return _levels(self.observed)

    @functools.cached_property
    def covariate_levels(self) -> Indices:
        return _levels(self.covariates)

    @functools.cached_property
    def unordered(self) -> Mask:
        """The coordinates whose codes' order means nothing. Two levels are as good as a boolean."""
        return self.levels > 2

    @functools.cached_property
    def neighbours(self) -> tuple[Indices, Vector]:
        """Each move of a discrete coordinate to a neighbour: the coordinate, and what is added.

        A count goes up or down by one. A category or a boolean goes to each other level, by
        counting on from its own and wrapping round.
        """
        two, counts = self.binary, self.discrete & ~self.binary & ~self.unordered
        moves = [(k, 1) for k in np.flatnonzero(two)]
        moves += [(k, step) for step in (1, -1) for k in np.flatnonzero(counts)]
        moves += [(k, s) for k in np.flatnonzero(self.unordered) for s in range(1, self.levels[k])]
        index, step = np.array(moves).reshape(-1, 2).T
        return index.astype(int), step.astype(float)

    @functools.cached_property
    def inputs(self) -> tuple[list[core.Var], list[core.Var], list[core.Var], list[core.Var]]:
        """The graph's input variables: constants, parameters, observed, covariates."""
        variables = list(self.graph.jaxpr.invars)
        counts = [len(self.parameters.members), len(self.observed), len(self.covariates)]
        a, b, c = (len(variables) - sum(counts[i:]) for i in range(3))
        return variables[:a], variables[a:b], variables[b:c], variables[c:]

    @functools.cached_property
    def kernel(self) -> core.Jaxpr:
        """The jaxpr of the kernel's factors, with all of the graph's inputs."""
        jaxpr = self.graph.jaxpr
        wanted = [index in self.outputs.kernel for index in range(len(jaxpr.outvars))]
        return graphs.partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)[0]

    def parameters_read(self, *outputs: int) -> set[str]:
        """The names of the parameters that some outputs depend on."""
        reads = self.graph.prune(tuple(sorted(outputs)))[1][self.graph.constants :]
        return {m.name for m, read in zip(self.parameters.members, reads, strict=False) if read}

    @functools.cached_property
    def hyperparameters(self) -> list[str]:
        """The parameters that the kernel does not read."""
        read = self.parameters_read(*self.outputs.kernel)
        return [member.name for member in self.parameters.members if member.name not in read]

    @functools.cached_property
    def width(self) -> int:
        """Roughly how many numbers one evaluation of the density holds."""
        return graphs.width(self.kernel, self.inputs[2] + self.inputs[3])

    @functools.cached_property
    def fans_out(self) -> bool:
        """Whether few parameters make a far larger array, as a mean does of thousands of effects.

        A gradient is then cheaper forwards, since going backwards fills that array for each row.
        """
        return graphs.width(self.kernel, self.inputs[1]) > _FAN * self.parameters.size * self.width

    @property
    def reports_more(self) -> bool:
        """Whether `Description.report` gives anything but θ."""
        return bool(self.deterministics) or any(m.pattern for m in self.parameters.members)

    @property
    def periodic(self) -> bool:
        return any(v.kind and v.kind.periodic for v in self.observed)

    def may_be_rough(self, jaxpr: core.Jaxpr, observed: Sequence[core.Var]) -> bool:
        """Whether a function of the observed values could have a kink or a jump."""
        return self.periodic or may_be_rough(jaxpr, self._continuous(observed))

    def _continuous(self, observed: Sequence[core.Var]) -> list[core.Var]:
        pairs = zip(observed, self.observed, strict=True)
        return [var for var, v in pairs if v.kind and not v.kind.discrete]

    @functools.cached_property
    def compares(self) -> bool:
        """Whether the density could single out some values of a continuous variable."""
        return compares(self.kernel, self._continuous(self.inputs[2]))

    @functools.cached_property
    def _rows(self) -> dict[str, core.Var]:
        names = [variable.name for variable in (*self.observed, *self.covariates)]
        return dict(zip(names, self.inputs[2] + self.inputs[3], strict=True))

    @functools.cached_property
    def indexes(self) -> list[str]:
        """The variables that the model may index an array with."""
        return [name for name, var in self._rows.items() if looks_up(self.graph.jaxpr, [var])]

    @functools.cached_property
    def integers(self) -> list[str]:
        """The variables that the model receives as integers."""
        return [name for name, var in self._rows.items() if array_type(var).dtype != float]

    @functools.cached_property
    def rough(self) -> bool:
        return self.may_be_rough(self.kernel, self.inputs[2])

    @functools.cached_property
    def exponential(self) -> bool:
        """Whether the log density is proved to be affine in the parameters."""
        return not self._wraps and is_affine(self.kernel, self.inputs[1])

    @functools.cached_property
    def affine(self) -> bool:
        """Whether the Stein features are proved to be affine in the parameters."""
        if self.discrete.any() or self._wraps:
            return False
        if self.exponential:
            return True
        constants, parameters, observed, _ = self.inputs
        first = len(constants) + len(parameters)
        slope = jax.grad(
            lambda *inputs: sum(graphs.evaluate(self.kernel, inputs)),
            tuple(range(first, first + len(observed))),
        )
        shapes = [
            jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(array_type, self.kernel.invars)
        ]
        jaxpr = jax.make_jaxpr(slope)(*shapes).jaxpr
        return is_affine(jaxpr, jaxpr.invars[len(constants) : first])

    @functools.cached_property
    def quadratic(self) -> Mask:
        """The coordinates in which the log density is proved to be a parabola or a line."""
        flags = [is_quadratic(self.kernel, [var]) for var in self.inputs[2]]
        return np.repeat(flags, [v.size for v in self.observed])

    @functools.cached_property
    def factorises(self) -> bool:
        """Whether the density factorises a matrix, as NumPyro's multivariate normal does."""
        return bool(primitives(self.kernel) & {"cholesky", "lu", "eigh", "svd", "qr"})

    @property
    def convex(self) -> bool:
        """Whether a loss that compares rows with other values has one minimum, and no other."""
        flat = not any(m.kind in ("direction", "curved") for m in self.parameters.members)
        return flat and (self.exponential or self.affine)

    @functools.cached_property
    def rough_in_parameters(self) -> bool:
        """Whether the density could have a kink or a jump that moves with the parameters."""
        return may_be_rough(self.kernel, self.inputs[1])

    @property
    def _wraps(self) -> bool:
        return any(member.kind == "angle" for member in self.parameters.members)

    @functools.cached_property
    def hoisted(self) -> tuple[core.Jaxpr, core.Jaxpr]:
        return graphs.hoist(self.kernel, early=self.inputs[2], late=self.inputs[1])


def _levels(variables: Sequence[Variable]) -> Indices:
    return np.array([v.levels for v in variables for _ in range(v.size)], int)


_cached = functools.lru_cache(maxsize=CACHED_MODELS)(Structure)


def shared(structure: Structure) -> Structure:
    """The one object that stands for all equal structures, so that they share compiled code."""
    return _cached(*(getattr(structure, field.name) for field in fields(Structure)))
