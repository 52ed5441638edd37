"""A model whose parameters are split into latent ones and the rest.

The latent parameters are held in their non-centred form, as standard Gaussians v. The others, φ,
are the *outer* parameters. `Hierarchy.theta` takes the two back to the θ that was declared.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Mask, Operand, Scalar, Step, Theta, Values, Vector
from steinppl.language.description import Description, unpack
from steinppl.language.graph import Graph, array_type, evaluate, intern
from steinppl.language.parameters import Parameter, Parameters
from steinppl.language.structure import Standardised, Structure, shared
from steinppl.runtime import CACHED_MODELS, record


@record("model")
@dataclass(frozen=True)
class Hierarchy:
    model: Description
    forms: tuple[Standardised, ...]
    """Those of the latent parameters, in the order declared."""

    @functools.cached_property
    def names(self) -> list[str]:
        return [form.name for form in self.forms]

    @functools.cached_property
    def latent(self) -> list[Parameter]:
        return [member for member in self.model.parameters.members if member.name in self.names]

    @functools.cached_property
    def outer(self) -> Parameters:
        return Parameters(tuple(m for m in self.model.parameters.members if m not in self.latent))

    @functools.cached_property
    def is_latent(self) -> Mask:
        """Which entries of θ are."""
        members = self.model.parameters.members
        return np.repeat([m.name in self.names for m in members], [m.size for m in members])

    @functools.cached_property
    def precision(self) -> Vector:
        """The prior precision of each entry of v: one, or zero under a flat prior."""
        proper = [float(form.prior is not None) for form in self.forms]
        return np.repeat(proper, [member.size for member in self.latent])

    @property
    def outer_priors(self) -> tuple[int, ...]:
        own = {form.prior for form in self.forms}
        return tuple(output for output in self.model.structure.outputs.priors if output not in own)

    def _inputs(
        self, outer: Theta, standard: Step, free: Mapping[Parameter, jax.Array] | None = None
    ) -> tuple[list[Operand | None], Scalar]:
        """The graph's inputs without a row, and the sum of the latent priors' `excess`.

        The values of any `free` parameters replace those in `outer`.
        """
        structure, members = self.model.structure, self.model.parameters.members
        values = dict(zip(self.outer.members, unpack(self.outer.members, outer), strict=True))
        values |= dict(zip(self.latent, unpack(self.latent, standard), strict=True))
        values |= free or {}
        rows, excess = [None] * (len(structure.observed) + len(structure.covariates)), jnp.zeros(())

        def inputs() -> list[Operand | None]:
            return [*self.model.constants, *(values[member] for member in members), *rows]

        for member, form in zip(self.latent, self.forms, strict=True):
            if form.excess is not None:
                excess += structure.graph.run((form.excess,), inputs())[0]
            (values[member],) = structure.graph.run((form.value,), inputs())
        return inputs(), excess

    def theta(self, outer: Theta, standard: Step) -> Values:
        start, count = len(self.model.constants), len(self.model.parameters.members)
        values = self._inputs(outer, standard)[0][start : start + count]
        return jnp.concatenate([jnp.asarray(value).ravel() for value in values])

    def log_prior(self, outer: Theta, standard: Values) -> Scalar:
        """The exact prior density of φ and v, up to a constant."""
        inputs, excess = self._inputs(outer, standard)
        own = sum(self.model.structure.graph.run(self.outer_priors, inputs))
        return own + excess - self.precision @ standard**2 / 2

    def given(self, outer: Vector, standard: Vector, held: frozenset[str]) -> Description:
        """The model of the rows at fixed v, with some outer parameters `held` fixed too."""
        structure, constants = _conditional(self.model.structure, self.forms, held)
        fixed = jax.device_put((outer, standard))
        return Description(structure, (*constants, *self.model.constants, *fixed))


@functools.lru_cache(maxsize=CACHED_MODELS)
def _conditional(
    structure: Structure, forms: tuple[Standardised, ...], held: frozenset[str]
) -> tuple[Structure, tuple[jax.Array, ...]]:
    """Its constants are any that this adds, then the model's own, then φ and v."""
    split = Hierarchy(Description(structure, ()), forms)
    kept = Parameters(tuple(m for m in split.outer.members if m.name not in held))
    constants, _, observed, covariates = (
        [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(array_type, variables)]
        for variables in structure.inputs
    )

    def outputs(
        constants: tuple[jax.Array, ...],
        outer: jax.Array,
        standard: jax.Array,
        free: list[jax.Array],
        row: list[jax.Array],
    ) -> list[jax.Array]:
        hierarchy = Hierarchy(Description(structure, constants), forms)
        inputs = hierarchy._inputs(outer, standard, dict(zip(kept.members, free, strict=True)))[0]
        return evaluate(structure.graph.jaxpr, [*inputs[: -len(row)], *row])

    fixed = [jax.ShapeDtypeStruct((n,), float) for n in (split.outer.size, len(split.precision))]
    free = [jax.ShapeDtypeStruct(member.shape, float) for member in kept.members]
    closed = jax.make_jaxpr(outputs)(tuple(constants), *fixed, free, observed + covariates)
    graph, added = intern(closed)
    graph = Graph(graph.jaxpr, len(added) + len(constants) + len(fixed))
    names = {member.name for member in kept.members}
    priors = tuple(k for k in split.outer_priors if structure.parameters_read(k) & names)
    rest = replace(structure.outputs, priors=priors, standardised=())
    return shared(replace(structure, graph=graph, parameters=kept, outputs=rest)), added
