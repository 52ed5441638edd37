"""A traced model: pure functions of the flat parameters and one flat row."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from steinppl.arrays import (
    Array,
    ByCoordinate,
    Covariates,
    Observed,
    Operand,
    Same,
    Scalar,
    Theta,
)
from steinppl.language import graph as graphs
from steinppl.language.parameters import Parameter, Parameters
from steinppl.language.structure import Bound, Structure, Variable
from steinppl.runtime import compiled
from steinppl.supports.circle import wrap
from steinppl.supports.space import Space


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

    def parameter_values(self, theta: Theta) -> list[Operand]:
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
            *([None] * len(parameters) if theta is None else self.parameter_values(theta)),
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
        inputs = [*self.constants, *self.parameter_values(theta), *covariates, *statistics]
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


def _total(terms: list[Scalar]) -> Scalar:
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros(())
