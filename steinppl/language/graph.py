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
from typing import TypeAlias, cast

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from steinppl.arrays import Operand
from steinppl.runtime import CACHED_MODELS

Atom: TypeAlias = core.Var | core.Literal
"""An operand of an equation."""

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_SHORT_BYTES = 64
"""An array shorter than this is its own key, since a digest would be hardly any smaller."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr without constants. Equal computations are the same `Graph` object."""

    jaxpr: core.Jaxpr
    constants: int
    """How many of the first inputs stand for the constants."""
    _pruned: dict[tuple[int, ...], tuple[core.Jaxpr, list[bool]]] = field(default_factory=dict)

    @functools.cached_property
    def width(self) -> int:
        return width(self.jaxpr, self.jaxpr.invars[self.constants :])

    def prune(self, outputs: tuple[int, ...]) -> tuple[core.Jaxpr, list[bool]]:
        """The part that computes some outputs (in increasing order), and the inputs it reads."""
        if outputs not in self._pruned:
            wanted = [index in outputs for index in range(len(self.jaxpr.outvars))]
            self._pruned[outputs] = partial_eval.dce_jaxpr(self.jaxpr, wanted)
        return self._pruned[outputs]

    def run(self, outputs: tuple[int, ...], inputs: Sequence[Operand | None]) -> list[jax.Array]:
        jaxpr, reads = self.prune(outputs)
        return evaluate(jaxpr, [value for value, read in zip(inputs, reads, strict=True) if read])


def array_type(var: Atom) -> jax.core.ShapedArray:
    """A variable's shape and dtype. JAX declares a wider type, for values that are not arrays."""
    return cast(jax.core.ShapedArray, var.aval)


def evaluate(jaxpr: core.Jaxpr, inputs: Sequence[Operand | None]) -> list[jax.Array]:
    typed = [
        jax.numpy.asarray(value, array_type(var).dtype)
        for value, var in zip(inputs, jaxpr.invars, strict=True)
    ]
    return jax.core.eval_jaxpr(jaxpr, (), *typed)


def intern(closed: core.ClosedJaxpr) -> tuple[Graph, tuple[jax.Array, ...]]:
    """Split the result of `jax.make_jaxpr` into a graph and the arrays that it takes first."""
    constants = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
    slot = _slot(_jaxpr_key(closed.jaxpr))
    if not slot:
        slot.append(_open(closed.jaxpr))
    return slot[0], jax.device_put(constants)


@functools.lru_cache(maxsize=CACHED_MODELS)
def _slot(key: Hashable) -> list[Graph]:
    return []


def _open(jaxpr: core.Jaxpr) -> Graph:
    shapes = [
        [jax.ShapeDtypeStruct(array_type(var).shape, array_type(var).dtype) for var in variables]
        for variables in (jaxpr.constvars, jaxpr.invars)
    ]
    opened = jax.make_jaxpr(lambda consts, args: jax.core.eval_jaxpr(jaxpr, consts, *args))
    return Graph(opened(*shapes).jaxpr, len(jaxpr.constvars))


def array_key(value: ArrayLike) -> Hashable:
    """A hashable stand-in for the contents of an array."""
    random = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if random else value)
    raw = array.tobytes()
    return (
        array.dtype.str,
        array.shape,
        raw if len(raw) < _SHORT_BYTES else hashlib.sha256(raw).digest(),
    )


def _jaxpr_key(jaxpr: core.Jaxpr, rules: bool = True) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: index for index, var in enumerate(inputs)}

    def atom(var: Atom) -> Hashable:
        return array_key(var.val) if isinstance(var, core.Literal) else names[var]

    keys = []
    for eqn in jaxpr.eqns:
        settings = tuple(_setting_key(eqn, name, rules) for name in eqn.params)
        keys.append((eqn.primitive, tuple(map(atom, eqn.invars)), settings))
        for var in eqn.outvars:
            names[var] = len(names)
    types = tuple((array_type(var).shape, array_type(var).dtype) for var in inputs)
    return len(jaxpr.constvars), types, tuple(keys), tuple(map(atom, jaxpr.outvars))


def _setting_key(eqn: core.JaxprEqn, name: str, rules: bool) -> Hashable:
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


def _value_key(value: object, rules: bool) -> Hashable:
    if isinstance(value, _JAXPRS):
        consts = tuple(map(array_key, getattr(value, "consts", ())))
        return _jaxpr_key(_inner(value), rules), consts
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, rules) for item in value)
    try:
        hash(value)
    except TypeError:
        return object()  # Unknown, so equal to nothing: a compilation, never a stale answer.
    return value


def _inner(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    """A jaxpr out of any wrapper that holds its constants. JAX 0.12 has one class for both."""
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def nested(eqn: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """The jaxprs that an equation calls."""
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, _JAXPRS):
                yield _inner(item)


def steps(eqns: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """Equations, and all those inside them."""
    for eqn in eqns:
        yield eqn
        for inner in nested(eqn):
            yield from steps(inner.eqns)


def downstream(
    jaxpr: core.Jaxpr, sources: Iterable[core.Var]
) -> tuple[list[core.JaxprEqn], set[core.Var]]:
    """The equations, and the variables, that depend on any of `sources`."""
    reached, eqns = set(sources), []
    for eqn in jaxpr.eqns:
        if any(isinstance(var, core.Var) and var in reached for var in eqn.invars):
            eqns.append(eqn)
            reached.update(eqn.outvars)
    return eqns, reached


def width(jaxpr: core.Jaxpr, sources: Iterable[core.Var]) -> int:
    """The size of the largest intermediate array that depends on `sources`."""
    eqns = downstream(jaxpr, sources)[0]
    return max((math.prod(array_type(var).shape) for eqn in eqns for var in eqn.outvars), default=1)


def hoist(
    jaxpr: core.Jaxpr, early: Sequence[core.Var], late: Sequence[core.Var]
) -> tuple[core.Jaxpr, core.Jaxpr]:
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
