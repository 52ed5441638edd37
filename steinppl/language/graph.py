"""Traced computations that are compiled once and can never be stale.

JAX keys its compiled code on the identity of a function, so it misses a change to anything that
the function closes over. Here the key is the computation itself, and the arrays that it closes
over are arguments. Equal computations share compiled code; different ones cannot.
"""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from steinppl.runtime import Array

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


@dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr without constants. Equal computations are the same `Graph` object."""

    jaxpr: Any
    constants: int
    """How many of the first inputs stand for the constants."""
    _pruned: dict[tuple[int, ...], tuple[Any, list[bool]]] = field(default_factory=dict)

    @functools.cached_property
    def width(self) -> int:
        return width(self.jaxpr, self.jaxpr.invars[self.constants :])

    def prune(self, outputs: tuple[int, ...]) -> tuple[Any, list[bool]]:
        """The part that computes some outputs (in increasing order), and the inputs it reads."""
        if outputs not in self._pruned:
            wanted = [index in outputs for index in range(len(self.jaxpr.outvars))]
            self._pruned[outputs] = partial_eval.dce_jaxpr(self.jaxpr, wanted)
        return self._pruned[outputs]

    def run(self, outputs: tuple[int, ...], inputs: Sequence[Array]) -> list[Array]:
        jaxpr, reads = self.prune(outputs)
        return evaluate(jaxpr, [value for value, read in zip(inputs, reads, strict=True) if read])


def evaluate(jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
    typed = [
        jax.numpy.asarray(value, var.aval.dtype)
        for value, var in zip(inputs, jaxpr.invars, strict=True)
    ]
    return jax.core.eval_jaxpr(jaxpr, (), *typed)


def intern(closed: Any) -> tuple[Graph, tuple[Array, ...]]:
    """Split the result of `jax.make_jaxpr` into a graph and the arrays that it takes first."""
    constants = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
    slot = _slot(_jaxpr_key(closed.jaxpr))
    if not slot:
        slot.append(_open(closed.jaxpr))
    return slot[0], jax.device_put(constants)


@functools.lru_cache(maxsize=256)
def _slot(key: Hashable) -> list[Graph]:
    return []


def _open(jaxpr: Any) -> Graph:
    shapes = [
        [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]
        for variables in (jaxpr.constvars, jaxpr.invars)
    ]
    opened = jax.make_jaxpr(lambda consts, args: jax.core.eval_jaxpr(jaxpr, consts, *args))
    return Graph(opened(*shapes).jaxpr, len(jaxpr.constvars))


def array_key(value: Array) -> Hashable:
    """A hashable stand-in for the contents of an array."""
    random = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if random else value)
    raw = array.tobytes()
    return array.dtype.str, array.shape, raw if len(raw) < 64 else hashlib.sha256(raw).digest()


def _jaxpr_key(jaxpr: Any, rules: bool = True) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: index for index, var in enumerate(inputs)}

    def atom(var: Any) -> Hashable:
        return array_key(var.val) if isinstance(var, core.Literal) else names[var]

    steps = []
    for eqn in jaxpr.eqns:
        settings = tuple(_setting_key(eqn, name, rules) for name in eqn.params)
        steps.append((eqn.primitive, tuple(map(atom, eqn.invars)), settings))
        for var in eqn.outvars:
            names[var] = len(names)
    types = tuple((var.aval.shape, var.aval.dtype) for var in inputs)
    return len(jaxpr.constvars), types, tuple(steps), tuple(map(atom, jaxpr.outvars))


def _setting_key(eqn: Any, name: str, rules: bool) -> Hashable:
    value = eqn.params[name]
    if name != "jvp_jaxpr_fun":
        return _value_key(value, rules)
    # A custom derivative is a fresh closure in every trace, so it is known by what it computes.
    # A rule may call its own function, so the rules inside it are left unopened.
    if not rules:
        return None
    arguments = len(eqn.invars) - eqn.params["num_consts"]
    jaxpr, consts, _ = value.call_wrapped(*[False] * arguments)
    return _jaxpr_key(jaxpr, rules=False), tuple(map(array_key, consts))


def _value_key(value: Any, rules: bool) -> Hashable:
    if isinstance(value, _JAXPRS):
        consts = tuple(map(array_key, getattr(value, "consts", ())))
        return _jaxpr_key(getattr(value, "jaxpr", value), rules), consts
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, rules) for item in value)
    try:
        hash(value)
    except TypeError:
        return object()  # Unknown, so equal to nothing: a compilation, never a stale answer.
    return value


def nested(eqn: Any) -> Iterator[Any]:
    """The jaxprs that an equation calls."""
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, _JAXPRS):
                yield getattr(item, "jaxpr", item)


def downstream(jaxpr: Any, sources: Iterable[Any]) -> tuple[list[Any], set[Any]]:
    """The equations, and the variables, that depend on any of `sources`."""
    reached, eqns = set(sources), []
    for eqn in jaxpr.eqns:
        if any(isinstance(var, core.Var) and var in reached for var in eqn.invars):
            eqns.append(eqn)
            reached.update(eqn.outvars)
    return eqns, reached


def width(jaxpr: Any, sources: Iterable[Any]) -> int:
    """The size of the largest intermediate array that depends on `sources`."""
    eqns = downstream(jaxpr, sources)[0]
    return max((math.prod(var.aval.shape) for eqn in eqns for var in eqn.outvars), default=1)


def hoist(jaxpr: Any, early: Sequence[Any], late: Sequence[Any]) -> tuple[Any, Any]:
    """Split off the work that depends on the `early` inputs and not on the `late` ones.

    The first jaxpr has the same inputs, less the late ones. The second has the same inputs, less
    the early ones, followed by the first one's outputs.
    """
    changing = downstream(jaxpr, late)[1]
    fixed = downstream(jaxpr, early)[1] - changing
    first = [eqn for eqn in jaxpr.eqns if not changing.intersection(eqn.outvars)]
    second = [eqn for eqn in jaxpr.eqns if not fixed.intersection(eqn.outvars)]
    needed = [*(var for eqn in second for var in eqn.invars), *jaxpr.outvars]
    passed = list(dict.fromkeys(v for v in needed if isinstance(v, core.Var) and v in fixed))
    unnamed = jaxpr.debug_info.with_unknown_names()
    before = [var for var in jaxpr.invars if var not in changing]
    after = [var for var in jaxpr.invars if var not in fixed] + passed
    return (
        jaxpr.replace(invars=before, eqns=first, outvars=passed, debug_info=unnamed),
        jaxpr.replace(invars=after, eqns=second, debug_info=unnamed),
    )
