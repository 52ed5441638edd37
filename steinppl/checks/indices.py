"""JAX clamps an index that is too large and wraps a negative one, which merges groups in silence.

The model is run again with each such look-up spoilt on purpose. If its outputs change, it used one.
A look-up whose value is thrown away, by a `where` or a factor of zero, changes nothing and passes.
"""

import enum
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Bool

from steinppl.arrays import Columns, CovariateColumns, Covariates, Observed, RowFlags
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.data.evaluate import rows_at
from steinppl.data.pairing import locate
from steinppl.data.screen import Screen
from steinppl.data.spelling import listed
from steinppl.errors import warn
from steinppl.language.analysis import CALLS, LOOK_UPS, compared_numbers, primitives
from steinppl.language.description import Description, unpack
from steinppl.language.graph import Atom, array_type, nested
from steinppl.precision import ROUNDING

_FAR = 2**30
"""An index past the end of any array, which still fits the 32 bits that JAX may give it."""
_SPOILT = 0.618
"""What a look-up out of range is made to give: valid as most arguments, and unlikely by chance."""
_INT64_LIMIT = 2.0**63
"""The least magnitude at which a 64-bit integer overflows."""
_GENERIC_CENTRE, _GENERIC_DIVISOR = 0.5, 4
"""Parameters are tried at ½ + sin(k)/4: all different, and none zero, which would hide a term."""


class _Fault(enum.Enum):
    PAST_THE_END = enum.auto()
    NEGATIVE = enum.auto()
    ARITHMETIC = enum.auto()


def check_indices(
    model: Description, screen: Screen, x: Columns | None, z: CovariateColumns
) -> None:
    """Refuse or warn of rows, by replicate, whose indices do not mean what they seem to."""
    structure = model.structure
    for warning in _compared_with_labels(model, screen):
        warn(warning)
    if not (structure.integers or primitives(structure.graph.jaxpr) & LOOK_UPS):
        return
    # A factor of y hides an index where y is 0, so an ordinary value of y is tried as well.
    space = model.space(z)
    ordinary = space.embed(np.clip(np.ones(len(space.axes)), *space.axis_limits()))[0]
    ordinary = np.broadcast_to(ordinary, (*z.shape[:2], len(structure.discrete)))
    tried = np.stack([ordinary] if x is None else [x, ordinary])
    count = z.shape[1] if structure.indexes or structure.integers else 1
    blocks = rows_at(tried[:, :, :count], z[:, :count], structure.graph.width)
    faults = blocks.collect(_faults, model).reshape(len(_Fault), len(tried), len(z), count).any(1)
    past, negative, arithmetic = np.broadcast_to(faults, (len(_Fault), *z.shape[:2]))
    values = dict(zip(structure.covariates, unpack(structure.covariates, z), strict=True))
    values |= dict(zip(structure.observed, unpack(structure.observed, tried[0]), strict=True))

    def culprits(flags: RowFlags, names: Sequence[str]) -> str:
        """The variables whose values in the flagged rows occur in no other, if any are so."""
        own = [v.name for v, a in values.items() if not np.isin(a[flags], a[~flags]).all()]
        return " or ".join(map(repr, [n for n in names if n in own] or names)) or "a fixed number"

    if past.any():
        index = culprits(past, structure.indexes)
        found = f"The model indexes an array with {index}, and goes past its end"
        screen.refuse(past, found, "Number from 0, and give the array an entry for each group.")
    if (negative := negative & ~past).any():
        screen.warn(
            negative,
            f"The index made from {culprits(negative, structure.indexes)} is negative",
            "It counts from the end of the array, so these rows join another group. pandas codes a "
            "missing category as −1: drop such rows, or give them a group of their own.",
        )
    if arithmetic.any():
        screen.refuse(
            arithmetic,
            f"{culprits(arithmetic, structure.integers)} is an integer, since the model indexes "
            "with it, and integer arithmetic on it overflows or takes a negative power",
            "Multiply it by 1.0 in that formula.",
        )


def _compared_with_labels(model: Description, screen: Screen) -> Iterator[str]:
    """Where labels are numbers, as a survey's 1 and 2 are, `sex == 1` means the second of them."""
    structure, dimensions = model.structure, screen.source.dimensions
    inputs = structure.inputs[2] + structure.inputs[3]
    for variable, var in zip(structure.observed + structure.covariates, inputs, strict=True):
        if not (column := dimensions.categorical.get(variable.name)):
            continue
        levels = dimensions.levels(column.dim, variable.levels)
        numbers = sorted(compared_numbers(structure.graph.jaxpr, var))
        for number, place in zip(numbers, locate(numbers, levels), strict=True):
            if place not in (-1, number):
                yield (
                    f"The model compares {variable.name!r} with {number:g}, which is read as a "
                    f"position among its levels ({listed(levels)}), counted from 0. The label "
                    f"{number:g} is at position {place}. Give the levels words for labels, or read "
                    "the variable as a number, with no `sp.categorical`."
                )


@kernel
def _faults(model: Description, _: None, block: Block) -> Bool[jax.Array, "faults rows"]:
    """Whether each kind of fault changes any output of the model, for each row."""
    structure, parameters = model.structure, model.parameters
    jaxpr = structure.graph.jaxpr
    free = _GENERIC_CENTRE + np.sin(np.arange(parameters.free)) / _GENERIC_DIVISOR
    theta = parameters.from_free(free)
    from_rows = [var in (*structure.inputs[2], *structure.inputs[3]) for var in jaxpr.invars]

    # An index that no row has a say in, such as a network's list of pairs, can have only the first.
    faults = list(_Fault) if structure.indexes or structure.integers else [_Fault.PAST_THE_END]

    def row(x: Observed, z: Covariates) -> Bool[jax.Array, "faults"]:
        pairs = zip(model.inputs(theta, x, z), jaxpr.invars, strict=True)
        inputs = [jnp.asarray(value, array_type(var).dtype) for value, var in pairs]
        plain, *spoilt = (_spoil(fault, jaxpr, from_rows, (), *inputs) for fault in (None, *faults))
        agree = functools.partial(jnp.allclose, rtol=ROUNDING, atol=0, equal_nan=True)
        found = ~jnp.array([list(map(agree, plain, outputs)) for outputs in spoilt]).all(1)
        return jnp.pad(found, (0, len(_Fault) - len(faults)))

    return over_rows(row, block.x, block.z)


def _spoil(
    fault: _Fault | None,
    jaxpr: core.Jaxpr,
    from_rows: Sequence[bool],
    consts: Sequence[jax.Array],
    *args: jax.Array,
) -> list[jax.Array]:
    """Evaluate a jaxpr with one kind of fault spoilt. `from_rows` marks inputs that hold data."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
    data = {var for var, flag in zip(jaxpr.invars, from_rows, strict=True) if flag}
    made_by = {var: eqn.primitive.name for eqn in jaxpr.eqns for var in eqn.outvars}

    def read(var: Atom) -> jax.Array:
        return var.val if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        flags = [isinstance(var, core.Var) and var in data for var in eqn.invars]
        makers = [made_by.get(var) if isinstance(var, core.Var) else None for var in eqn.invars]
        # JAX wraps a negative index i by choosing, on i < 0, between i and i + length.
        wraps = len(makers) == 3 and makers[0] == "lt" and "add" in makers[1:] and all(flags)
        if fault is _Fault.NEGATIVE and wraps and _is_integer(eqn.outvars[0]):
            (index,) = _apply(fault, eqn, flags, inputs)
            results = [jnp.where(inputs[0], _FAR, index).astype(index.dtype)]
        else:
            results = _apply(fault, eqn, flags, inputs)
        values.update(zip(eqn.outvars, results, strict=True))
        data.update(eqn.outvars if any(flags) else ())
    return list(map(read, jaxpr.outvars))


def _is_integer(var: Atom) -> bool:
    return jnp.issubdtype(array_type(var).dtype, jnp.signedinteger)


def _apply(
    fault: _Fault | None, eqn: core.JaxprEqn, flags: list[bool], inputs: list[jax.Array]
) -> list[jax.Array]:
    """One equation's results, spoilt where it has the fault."""
    name, params = eqn.primitive.name, dict(eqn.params)
    if name in CALLS - {"jit"}:
        (inner,) = (
            value for value in params.values() if isinstance(value, core.Jaxpr | core.ClosedJaxpr)
        )
        return _spoil(fault, next(nested(eqn)), flags, getattr(inner, "consts", ()), *inputs)

    def spoilt(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
        # The operands of a branch or a loop's body are the last of the equation's own.
        count = len(closed.in_avals)
        marks = [any(flags)] * count if name == "while" else flags[len(flags) - count :]
        function = functools.partial(_spoil, fault, closed.jaxpr, marks, closed.consts)
        return jax.make_jaxpr(function)(*closed.in_avals)

    if name == "cond":
        params["branches"] = tuple(map(spoilt, params["branches"]))
    elif name in ("jit", "scan", "while"):
        key = "body_jaxpr" if name == "while" else "jaxpr"
        params[key] = spoilt(params[key])
    looking, modes = fault in (_Fault.PAST_THE_END, _Fault.NEGATIVE), jax.lax.GatherScatterMode
    if looking and name == "gather" and _unguarded(params):
        params |= {
            "mode": modes.FILL_OR_DROP,
            "fill_value": _SPOILT if array_type(eqn.outvars[0]).dtype == float else 1,
        }
    found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    if eqn.primitive.multiple_results:
        return found
    if looking and name == "clamp" and _is_integer(eqn.outvars[0]):  # The index of lax.switch.
        return [jnp.where(found == inputs[1], found, inputs[0] + inputs[2] - found)]
    bad = _out_of_range(eqn, inputs) if looking else None
    if fault is _Fault.ARITHMETIC and any(flags) and _is_integer(eqn.outvars[0]):
        if name in ("mul", "integer_pow"):
            exact = (
                inputs[0] * 1.0 * inputs[1] if name == "mul" else (inputs[0] * 1.0) ** params["y"]
            )
            bad = jnp.abs(exact) >= _INT64_LIMIT
        elif name == "shift_right_logical":  # How an integer power reads its exponent.
            return [jnp.where(inputs[0] < 0, 0, found)]
    return [found if bad is None else jnp.where(bad, (found * 2 + 1).astype(found.dtype), found)]


def _unguarded(params: dict[str, Any]) -> bool:
    """Whether a gather is without the user's own `mode="clip"` or `fill_value`."""
    fill, modes = params["fill_value"], jax.lax.GatherScatterMode
    chosen = params["mode"] == modes.FILL_OR_DROP and fill is not None and abs(fill) < _FAR
    return params["mode"] != modes.CLIP and not chosen


def _out_of_range(eqn: core.JaxprEqn, inputs: list[jax.Array]) -> Bool[jax.Array, ""] | None:
    """Whether a slice or an update starts where it cannot fit."""
    name, shape = eqn.primitive.name, np.array(jnp.shape(inputs[0]) if inputs else ())
    if name == "dynamic_slice":
        starts, room = jnp.array(inputs[1:]), shape - eqn.params["slice_sizes"]
    elif name == "dynamic_update_slice":
        starts, room = jnp.array(inputs[2:]), shape - jnp.shape(inputs[1])
    elif name.startswith("scatter") and eqn.params["mode"] != jax.lax.GatherScatterMode.CLIP:
        axes = list(eqn.params["dimension_numbers"].scatter_dims_to_operand_dims)
        starts, room = inputs[1], shape[axes] - 1
    else:
        return None
    return ((starts < 0) | (starts > room)).any()
