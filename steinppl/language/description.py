"""A traced model: pure functions of the flat parameters and one flat row."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Bool, Float

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Covariates,
    Indices,
    Mask,
    Observed,
    Operand,
    Same,
    Scalar,
    Theta,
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
from steinppl.language.parameters import Parameter, Parameters
from steinppl.runtime import compiled
from steinppl.supports.base import Support
from steinppl.supports.circle import wrap
from steinppl.supports.space import Space

Bound = tuple[float, ...] | int | None
"""Fixed values, or the output of the graph that computes them from the covariates, or none."""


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

    @functools.cached_property
    def hyperparameters(self) -> list[str]:
        """The parameters that the kernel does not read."""
        reads = self.graph.prune(self.outputs.kernel)[1][self.graph.constants :]
        return [m.name for m, read in zip(self.parameters.members, reads, strict=False) if not read]

    @functools.cached_property
    def width(self) -> int:
        """Roughly how many numbers one evaluation of the density holds."""
        return graphs.width(self.kernel, self.inputs[2] + self.inputs[3])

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


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["structure"]
)
@dataclass(frozen=True)
class Description:
    """A model's functions. As an argument of a compiled function, only its arrays are traced.

    `theta` holds the parameters on their own scale, `x` a row's observed values and `z` its
    covariates, each flattened in the order declared.
    """

    structure: Structure
    constants: tuple[jax.Array, ...]

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters

    def observed_values(self, x: Observed) -> list[Operand]:
        """One row's observed values, as the user's functions receive them."""
        pairs = zip(self.structure.observed, unpack(self.structure.observed, x), strict=True)
        return [variable.kind.as_given(value) for variable, value in pairs if variable.kind]

    def _parameter_values(self, theta: Theta) -> list[Operand]:
        pairs = zip(self.parameters.members, self.parameters.split(theta), strict=True)
        return [m.as_declared(wrap(v) if m.kind == "angle" else v) for m, v in pairs]

    def _run(
        self,
        outputs: tuple[int, ...],
        theta: Theta | None = None,
        x: Observed | None = None,
        z: Covariates | None = None,
    ) -> list[jax.Array]:
        return self.structure.graph.run(outputs, self.inputs(theta, x, z))

    def inputs(
        self, theta: Theta | None, x: Observed | None, z: Covariates | None
    ) -> list[Operand | None]:
        """The graph's inputs. An argument may be None if no output that is wanted reads it."""
        _, parameters, observed, covariates = self.structure.inputs
        return [
            *self.constants,
            *([None] * len(parameters) if theta is None else self._parameter_values(theta)),
            *([None] * len(observed) if x is None else self.observed_values(x)),
            *([None] * len(covariates) if z is None else unpack(self.structure.covariates, z)),
        ]

    def factors(self, theta: Theta, x: Observed, z: Covariates) -> Float[jax.Array, "factors"]:
        return jnp.stack(self._run(self.structure.outputs.factors, theta, x, z))

    def log_density(self, theta: Theta, x: Observed, z: Covariates) -> Scalar:
        """The unnormalised log density, log p̄, exactly as the user wrote it."""
        return _total(self._run(self.structure.outputs.factors, theta, x, z))

    def log_kernel(self, theta: Theta, x: Observed, z: Covariates) -> Scalar:
        """`log_density` without the factors that are constant in `x`, which only cost digits."""
        return _total(self._run(self.structure.outputs.kernel, theta, x, z))

    def statistics(self, x: Observed, z: Covariates) -> list[jax.Array]:
        """The part of `log_kernel` that can be computed before the parameters are known."""
        inputs = [*self.constants, *self.observed_values(x), *unpack(self.structure.covariates, z)]
        return graphs.evaluate(self.structure.hoisted[0], inputs)

    def log_kernel_from(self, theta: Theta, statistics: list[jax.Array], z: Covariates) -> Scalar:
        """The rest of `log_kernel`, given `statistics`."""
        covariates = unpack(self.structure.covariates, z)
        inputs = [*self.constants, *self._parameter_values(theta), *covariates, *statistics]
        return _total(graphs.evaluate(self.structure.hoisted[1], inputs))

    def valid_arguments(
        self, theta: Theta, x: Observed, z: Covariates
    ) -> Bool[jax.Array, "arguments"]:
        outputs = tuple(output for output, _ in self.structure.outputs.arguments)
        return jnp.stack(self._run(outputs, theta, x, z))

    def log_prior(self, theta: Theta) -> Scalar:
        return _total(self._run(self.structure.outputs.priors, theta))

    def log_normalizer(self, theta: Theta, z: Covariates) -> Scalar:
        return _total(self._run(self.structure.outputs.normalizer, theta, z=z))

    def report(self, theta: Theta) -> Float[jax.Array, "reported"]:
        """The parameters followed by the deterministics, flattened."""
        extra = self._run(self.structure.outputs.deterministics, theta)
        pairs = zip(self.parameters.members, self.parameters.split(theta), strict=True)
        return jnp.concatenate(
            [*(m.as_declared(v).ravel() for m, v in pairs), *map(jnp.ravel, extra)]
        )

    def space(self, z: Covariates) -> Space:
        """The supports given covariates `z`, which may have leading axes."""

        def bound(variable: Variable, value: Bound) -> ByCoordinate | None:
            if not isinstance(value, int):
                return None if value is None else np.array(value)
            values = _bound(self, value, z.reshape(math.prod(z.shape[:-1]), z.shape[-1]))
            values = values if isinstance(values, jax.core.Tracer) else np.asarray(values)
            return values.reshape(*z.shape[:-1], variable.size)

        observed = self.structure.observed
        return Space(
            tuple(v.kind(v.shape, bound(v, v.lower), bound(v, v.upper)) for v in observed if v.kind)
        )


# JAX allows no compiler options on a function that other compiled functions call.
@functools.partial(compiled, static_argnums=1, compiler_options=None)
def _bound(
    model: Description, output: int, z: Float[Array, "rows covariates"]
) -> Float[jax.Array, "rows *shape"]:
    return jax.vmap(lambda row: model._run((output,), z=row)[0])(z)


def unpack(
    variables: Sequence[Variable | Parameter], flat: Float[Same, "*rows size"]
) -> list[Same]:
    """Cut the last axis of `flat` into the variables' own shapes."""
    values, start = [], 0
    variable: Variable | Parameter
    for variable in variables:
        piece = flat[..., start : start + variable.size]
        values.append(piece.reshape((*flat.shape[:-1], *variable.shape)))
        start += variable.size
    return values


def _levels(variables: Sequence[Variable]) -> Indices:
    return np.array([v.levels for v in variables for _ in range(v.size)], int)


def _total(terms: list[Scalar]) -> Scalar:
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros(())
