"""Trace a user's feature function."""

import contextlib
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp

from steinppl.arrays import Values
from steinppl.errors import ModelError
from steinppl.language.describing import Traced
from steinppl.language.graph import array_type
from steinppl.language.isolation import explain_failure, trace_afresh, trace_draft
from steinppl.stein.vector_fields import Function


def trace_function(function: Callable[..., object], name: str, traced: Traced) -> Function:
    structure = traced.structure
    names = [variable.name for variable in structure.covariates]
    count = len(structure.observed)

    def flat(*inputs: jax.Array) -> Values:
        covariates = dict(zip(names, inputs[count:], strict=True))
        args, kwargs = _arguments(function, list(inputs[:count]), covariates)
        try:
            _signature(function).bind(*args, **kwargs)
        except TypeError as error:
            observed = ", ".join(variable.name for variable in structure.observed)
            raise ModelError(
                f"The feature function {name!r} cannot be called: {error}. It receives the "
                f"observed values in order ({observed}), and any covariate that it names "
                f"({', '.join(names) or 'the model has none'})."
            ) from None
        leaves = [jnp.ravel(jnp.asarray(v)) for v in jax.tree.leaves(function(*args, **kwargs))]
        if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
            raise ModelError(f"The feature function {name!r} must return an array of real numbers.")
        return jnp.concatenate(leaves).astype(float)

    variables = (*structure.observed, *structure.covariates)
    # A feature gets floats, unless it cannot run without one integer, or without several.
    discrete = [v for v in variables if (v.kind.discrete if v.kind else traced.whole(v.name))]
    for integers in ([], *([variable] for variable in discrete), discrete):
        integers = integers + [variable for variable in variables if variable.levels]
        inputs = [jax.ShapeDtypeStruct(v.shape, int if v in integers else float) for v in variables]
        draft = None
        with contextlib.suppress(Exception):  # Only the fresh trace can tell if the function fails.
            draft = trace_draft(flat, inputs)
        try:
            graph, constants = trace_afresh(flat, inputs, draft)
            return Function(graph, array_type(graph.jaxpr.outvars[0]).shape[0], constants)
        except Exception as error:  # The user's code can fail in any way.
            failure = error
    rows = ", ".join(f"{v.name} {v.shape}" for v in variables)
    raise explain_failure(f"The feature function {name!r}", failure, rows)


def _signature(function: Callable[..., object]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:
        return inspect.signature(lambda *args: None)


def _arguments(
    function: Callable[..., object], observed: list[jax.Array], covariates: dict[str, jax.Array]
) -> tuple[list[jax.Array], dict[str, jax.Array]]:
    """The observed values in order, around the covariates that the function names."""
    parameters = list(_signature(function).parameters.values())
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    named = [p.name for p in parameters if p.name in covariates]
    if len(set(positional) - set(named)) < len(observed):
        named = [name for name in named if name not in positional]  # jnp.tanh's own `x`, say.
    args: list[jax.Array] = []
    for name in positional:
        if not observed:
            break
        args.append(covariates[name] if name in named else observed.pop(0))
    later = [name for name in named if name not in positional[: len(args)]]
    return args + observed, {name: covariates[name] for name in later}
