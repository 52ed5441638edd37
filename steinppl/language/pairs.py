"""The factors of a field that read a neighbour, and models of one site that are made from them.

Given its neighbours, a site is an ordinary row: their values are simply more covariates. They are
held in *slots*. A slot has a direction, and then the variables that the graph's factors read. The
direction is 1 if the site comes first on the edge, −1 if it comes second, and 0 for an empty slot.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.language.description import Description, unpack
from steinppl.language.graph import Graph, array_type, intern
from steinppl.language.structure import Structure, Variable, shared


@dataclass(frozen=True)
class Pairs:
    """A model as it was written, with each use of `sp.neighbor` as a last input of its graph."""

    graph: Graph
    constants: tuple[jax.Array, ...]
    structure: Structure
    """All but its graph holds for a site with no slots."""
    neighbours: tuple[tuple[str, str], ...]
    """The variable and the graph of each of those inputs."""
    outputs: Mapping[str, tuple[int, ...]]
    """For each graph, the outputs that read a neighbour in it."""

    @property
    def _variables(self) -> tuple[Variable, ...]:
        return *self.structure.observed, *self.structure.covariates

    def _reads(self, graph: str) -> list[Variable]:
        """The variables that a graph's factors read, at either end of an edge."""
        flags = self.graph.prune(self.outputs[graph])[1]
        names = [v.name for v in self._variables] + [name for name, _ in self.neighbours]
        read = {name for name, flag in zip(names, flags[-len(names) :], strict=True) if flag}
        return [variable for variable in self._variables if variable.name in read]

    def columns(self, graph: str) -> tuple[int, ...]:
        """Where those lie among a row's observed values followed by its covariates."""
        read = self._reads(graph)
        flags = [variable in read for variable in self._variables for _ in range(variable.size)]
        return tuple(np.flatnonzero(flags).tolist())

    @functools.cached_property
    def site(self) -> Description:
        """The factors that read no neighbour."""
        return self.with_slots({})

    def link(self, graph: str) -> Description:
        """One edge's factors as a function of one of its ends, with the other end in a slot."""
        return self.with_slots({graph: 1}, own=False)

    def with_slots(self, slots: Mapping[str, int], own: bool = True) -> Description:
        """A site's density given so many neighbours in each graph, with or without its `own`."""
        added = [
            Variable(f"neighbor({graph})", (count, 1 + len(self.columns(graph))))
            for graph, count in slots.items()
        ]
        given = self.graph.jaxpr.invars[self.graph.constants : -len(self.neighbours)]
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(array_type, given)]
        shapes += [jax.ShapeDtypeStruct(variable.shape, float) for variable in added]

        def function(*inputs: jax.Array) -> list[jax.Array]:
            filled = dict(zip(slots, inputs[len(given) :], strict=True))
            return self._outputs(inputs[: len(given)], filled, own)

        graph, constants = intern(jax.make_jaxpr(function)(*shapes))
        covariates = *self.structure.covariates, *added
        structure = replace(self.structure, graph=graph, covariates=covariates)
        return Description(shared(structure), constants)

    def _outputs(
        self, inputs: Sequence[jax.Array], slots: Mapping[str, jax.Array], own: bool
    ) -> list[jax.Array]:
        """The graph's outputs in their usual places, with pair factors summed over the slots."""
        types = list(map(array_type, self.graph.jaxpr.outvars))
        found = [jnp.full(t.shape, t.dtype == bool, t.dtype) for t in types]
        absent = {output for outputs in self.outputs.values() for output in outputs}
        absent |= set() if own else set(self.structure.outputs.factors)
        rest = tuple(output for output in range(len(types)) if output not in absent)
        values = self.graph.run(rest, [*self.constants, *inputs, *[None] * len(self.neighbours)])
        for output, value in zip(rest, values, strict=True):
            found[output] = value
        for graph, filled in slots.items():
            values = jax.vmap(functools.partial(self._of_slot, graph, inputs))(filled)
            for output, value in zip(self.outputs[graph], values, strict=True):
                found[output] = value.all(0) if value.dtype == bool else value.sum(0)
        return found

    def _of_slot(self, graph: str, inputs: Sequence[jax.Array], slot: jax.Array) -> list[jax.Array]:
        """An empty slot is cut off from the site and the parameters, so its NaNs go nowhere."""
        direction, read, count = slot[0], self._reads(graph), len(self.structure.parameters.members)
        parameters = [jnp.where(direction != 0, value, 1.0) for value in inputs[:count]]
        here = dict(zip((v.name for v in self._variables), inputs[count:], strict=True))
        there = dict(zip((v.name for v in read), unpack(read, slot[1:]), strict=True))

        def end(name: str, is_here: jax.Array) -> jax.Array | None:
            return jnp.where(is_here, here[name], there[name]) if name in there else None

        first = [end(name, direction > 0) for name in here]
        second = [end(name, direction < 0) for name, _ in self.neighbours]
        values = self.graph.run(
            self.outputs[graph], [*self.constants, *parameters, *first, *second]
        )
        return [jnp.where(direction != 0, value, value.dtype == bool) for value in values]
