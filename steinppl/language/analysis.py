"""Properties of a traced computation that can be proved by reading it."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jax.extend import core

from steinppl.language.graph import Atom, array_type, downstream, nested, steps

CALLS = {"jit", "closed_call", "custom_jvp_call", "remat2"}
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
    "triangular_solve": slice(0, 1),
}
# Smooth wherever they are finite. A primitive that is not listed here may have a kink or a jump.
_SMOOTH = {
    *_LINEAR,
    *_SELECTORS,
    *CALLS,
    *("mul", "dot_general", "conv_general_dilated", "integer_pow", "square", "iota", "scan"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "lgamma", "digamma", "polygamma"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asinh", "atanh", "erf", "erfc", "erf_inv"),
    *("reduce_prod", "cumprod", "cumlogsumexp", "reduce_window_sum"),
    *("and", "or", "not", "reduce_and", "reduce_or"),
}
# These single out isolated values, so they can make a point mass, but no kink or jump between.
_EQUALITIES = {"eq", "ne", "is_finite"}
LOOK_UPS = {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "cond"}
_CURVED = 3
"""The degree given to all that is not constant (0), affine (1) or quadratic (2)."""


def is_affine(jaxpr: core.Jaxpr, variables: Iterable[core.Var]) -> bool:
    """Whether every output is provably affine in `variables`. False means only "not proved"."""
    return _highest_degree(jaxpr, set(variables)) <= 1


def is_quadratic(jaxpr: core.Jaxpr, variables: Iterable[core.Var]) -> bool:
    """The same for a polynomial of the second degree at most."""
    return _highest_degree(jaxpr, set(variables)) <= 2


def _highest_degree(jaxpr: core.Jaxpr, chosen: set[core.Var]) -> int:
    return max(_degrees(jaxpr, [int(var in chosen) for var in jaxpr.invars]), default=0)


def _degrees(jaxpr: core.Jaxpr, inputs: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def degree(var: Atom) -> int:
        return 0 if isinstance(var, core.Literal) else known.get(var, 0)

    for eqn in jaxpr.eqns:
        given = [degree(var) for var in eqn.invars]
        if any(given) and eqn.primitive.name in CALLS:
            results = _degrees(next(nested(eqn)), given)
        else:
            results = [_degree(eqn, given)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return [degree(var) for var in jaxpr.outvars]


def _degree(eqn: core.JaxprEqn, given: list[int]) -> int:
    name = eqn.primitive.name
    if not any(given) or (max(given) < _CURVED and _tests_finiteness(eqn)):
        return 0
    if name == "custom_linear_solve" and not any(given[:-1]):
        return given[-1]
    if name in ("mul", "dot_general"):
        return min(sum(given), _CURVED)
    if name == "integer_pow" and eqn.params["y"] >= 0:
        return min(given[0] * eqn.params["y"], _CURVED)
    power = eqn.invars[-1]
    if name == "square" or (name == "pow" and isinstance(power, core.Literal) and power.val == 2):
        return min(2 * given[0], _CURVED)
    linear = (
        name in _LINEAR
        or (name in _SELECTORS and not any(given[_SELECTORS[name]]))
        or (name == "convert_element_type" and eqn.params["new_dtype"] == np.float64)
    )
    return max(given) if linear else _CURVED


def _tests_finiteness(eqn: core.JaxprEqn) -> bool:
    """As NumPyro does, by x == x and x != ∞. A polynomial always gives the same answer."""
    if eqn.primitive.name not in ("eq", "ne"):
        return False
    left, right = eqn.invars
    return left is right or (isinstance(right, core.Literal) and bool(np.isinf(right.val).all()))


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in steps(jaxpr.eqns)}


def may_be_rough(jaxpr: core.Jaxpr, variables: Iterable[core.Var]) -> bool:
    """Whether any step that depends on `variables` is not known to be smooth."""

    def smooth(eqn: core.JaxprEqn) -> bool:
        if eqn.primitive.name == "convert_element_type":
            kinds = array_type(eqn.invars[0]).dtype, eqn.params["new_dtype"]
            return not np.issubdtype(kinds[0], np.inexact) or np.issubdtype(kinds[1], np.inexact)
        return eqn.primitive.name in _SMOOTH or eqn.primitive.name in _EQUALITIES

    return not all(map(smooth, steps(downstream(jaxpr, variables)[0])))


def compares(jaxpr: core.Jaxpr, variables: Iterable[core.Var]) -> bool:
    """Whether any step that depends on `variables` tests for equality."""
    return any(e.primitive.name in _EQUALITIES for e in steps(downstream(jaxpr, variables)[0]))


def looks_up(jaxpr: core.Jaxpr, variables: Iterable[core.Var]) -> bool:
    """Whether an array, or a list of branches, may be indexed by what depends on `variables`."""
    eqns, reached = downstream(jaxpr, variables)
    for eqn in eqns:
        name = eqn.primitive.name
        flags = [isinstance(var, core.Var) and var in reached for var in eqn.invars]
        if name == "clamp" or (
            name in LOOK_UPS & _SELECTORS.keys() and any(flags[_SELECTORS[name]])
        ):
            return True
        for inner in nested(eqn):
            # A loop can pass a value on to any of its inputs, and a branch has one operand fewer.
            own = flags[len(flags) - len(inner.invars) :] if name in {*CALLS, "cond"} else None
            if looks_up(inner, itertools.compress(inner.invars, own or itertools.repeat(True))):
                return True
    return False


def compared_numbers(jaxpr: core.Jaxpr, variable: core.Var) -> set[float]:
    """The fixed numbers that `variable` itself is compared with, by == or !=."""
    same, found = [variable], set()
    for eqn in jaxpr.eqns:
        if any(var is each for var in eqn.invars for each in same):
            if eqn.primitive.name == "convert_element_type":
                same += eqn.outvars
            elif eqn.primitive.name in ("eq", "ne"):
                fixed = [var.val for var in eqn.invars if isinstance(var, core.Literal)]
                found |= {float(number) for value in fixed for number in np.ravel(value)}
    return found
