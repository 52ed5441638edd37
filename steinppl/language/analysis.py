"""Properties of a traced computation that can be proved by reading it."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from steinppl.language.graph import downstream, nested

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "remat2", "checkpoint"}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "copy_p", "reduce_sum", "cumsum", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "pad"),
    *("stack", "unstack", "tile"),
}
# Linear in the other operands, provided that those at these positions are constant.
_SELECTORS = {
    "div": slice(1, None),
    "select_n": slice(0, 1),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}
_ROUGH = {
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "rem", "atan2", "atan"),
    *("lt", "le", "gt", "ge", "reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin"),
    *("sort", "top_k", "sqrt", "rsqrt", "cbrt", "pow", "acos", "asin", "acosh", "eigh", "svd"),
    *("le_to", "lt_to", "bitcast_convert_type"),
}
_CURVED = 2


def is_affine(jaxpr: Any, variables: Iterable[Any]) -> bool:
    """Whether every output is provably affine in `variables`. False means only "not proved"."""
    chosen = set(variables)
    return max(_degrees(jaxpr, [int(var in chosen) for var in jaxpr.invars]), default=0) < _CURVED


def _degrees(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def degree(var: Any) -> int:
        return 0 if isinstance(var, core.Literal) else known.get(var, 0)

    for eqn in jaxpr.eqns:
        given = [degree(var) for var in eqn.invars]
        if any(given) and eqn.primitive.name in _CALLS:
            results = _degrees(next(nested(eqn)), given)
        else:
            results = [_degree(eqn, given)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return [degree(var) for var in jaxpr.outvars]


def _degree(eqn: Any, given: list[int]) -> int:
    name = eqn.primitive.name
    if not any(given):
        return 0
    if name in ("mul", "dot_general"):
        return min(sum(given), _CURVED)
    if name == "integer_pow" and eqn.params["y"] in (0, 1):
        return given[0] * eqn.params["y"]
    linear = (
        name in _LINEAR
        or (name in _SELECTORS and not any(given[_SELECTORS[name]]))
        or (name == "convert_element_type" and eqn.params["new_dtype"] == np.float64)
    )
    return max(given) if linear else _CURVED


def may_be_rough(jaxpr: Any, variables: Iterable[Any]) -> bool:
    """Whether any step that depends on `variables` is of a kind that can make a kink or a jump."""
    return any(map(_rough, downstream(jaxpr, variables)[0]))


def _rough(eqn: Any) -> bool:
    if eqn.primitive.name == "convert_element_type":
        return not np.issubdtype(eqn.params["new_dtype"], np.inexact)
    inner = (step for jaxpr in nested(eqn) for step in jaxpr.eqns)
    return eqn.primitive.name in _ROUGH or any(map(_rough, inner))


def looks_up(jaxpr: Any, variables: Iterable[Any]) -> bool:
    """Whether an array may be indexed by something that depends on `variables`."""
    eqns, reached = downstream(jaxpr, variables)
    for eqn in eqns:
        flags = [isinstance(var, core.Var) and var in reached for var in eqn.invars]
        if eqn.primitive.name in ("gather", "dynamic_slice") and any(flags[1:]):
            return True
        for inner in nested(eqn) if eqn.primitive.name in _CALLS else ():
            if looks_up(inner, itertools.compress(inner.invars, flags)):
                return True
    return False
