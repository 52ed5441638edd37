"""Run a user's function so that the trace shows what it does now, and errors are in their terms."""

import contextlib
import datetime
import enum
import numbers
import re
import threading
import traceback
from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.extend import core

from steinppl import compat
from steinppl.errors import DataError, FitError, ModelError, warn
from steinppl.language.graph import Graph, intern, nested, steps

Shapes: TypeAlias = Collection[jax.ShapeDtypeStruct]

_LIBRARY = re.compile(r"/(jax/|numpyro/|steinppl/(compat\.py|language/|stein/)|contextlib\.py)")
TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)
"""The types of dates, times and durations, none of which is a number."""
_USE_CODES = (
    "A model sees a category as its position among the levels, and never as its label. List the "
    'levels, as in levels = ["blue", "red"], write `party == levels.index("red")`, and give the '
    'fit coords={"parties": levels}.'
)
_lock = threading.RLock()
_generation = jax.make_user_context(None)


@contextlib.contextmanager
def isolated(fresh: bool = True) -> Iterator[None]:
    """The setting to trace a user's function in.

    NumPyro has one handler stack for all threads, so they take turns. JAX knows a jitted helper,
    or the body of a `scan`, by its identity, and would miss a change to a value that it reads. Its
    caches are also keyed on `_generation`, so a `fresh` value there passes them by.
    """
    with (
        _lock,
        _generation(object() if fresh else "reused"),
        compat.copying_arrays(),
        compat.watching_comparisons(_check_comparison),
    ):
        yield


def _check_comparison(value: jax.Array, other: object, filename: str) -> None:
    """Speak up when the user compares a traced value with a label, which it never equals."""
    named = isinstance(other, enum.Enum) and not isinstance(other, numbers.Number)
    label = named or isinstance(other, (str, bytes, pd.Interval, *TIMES))
    if not label or _in_library(filename):
        return
    found = f"A value that depends on the data or the parameters is compared with {other!r}"
    if np.issubdtype(value.dtype, np.integer):
        raise ModelError(f"{found}. {_USE_CODES}")
    # This is no category, and a helper may only be asking whether its argument is, say, "auto".
    warn(f"{found}. It is a number, so the two are never equal. Compare it with a number.")


def trace_draft(function: Callable[..., object], inputs: Shapes) -> core.Jaxpr:
    """A quick trace of a user's function. It uses JAX's caches, so parts may be out of date."""
    with isolated(fresh=False):
        return jax.make_jaxpr(function)(*inputs).jaxpr


def trace_afresh(
    function: Callable[..., object], inputs: Shapes, draft: core.Jaxpr | None
) -> tuple[Graph, tuple[jax.Array, ...]]:
    """What a user's function computes now. Its `draft`, if there is one, shows how to trace it.

    JAX keeps for ever what it traces of its own jitted functions, such as `jnp.add`, in each fresh
    setting: some 60 kB for a small model. So they are run as plain Python where that is harmless.
    """
    if draft is not None and not _needs_jit(draft):
        # If the draft misled, the usual way below gives the answer, or the error.
        with contextlib.suppress(Exception), isolated(), jax.disable_jit():
            return intern(jax.make_jaxpr(function)(*inputs))
    with isolated():
        return intern(jax.make_jaxpr(function)(*inputs))


def _needs_jit(jaxpr: core.Jaxpr) -> bool:
    """Whether a trace has a loop, which would be unrolled, or a helper that the user has jitted.

    Such a helper relies on `jax.jit` to turn its arguments into JAX arrays.
    """

    def needs(eqn: core.JaxprEqn) -> bool:
        if eqn.primitive.name == "jit":
            return not _in_library(next(nested(eqn)).debug_info.func_filename or "")
        return eqn.primitive.name in ("scan", "while")

    return any(map(needs, steps(jaxpr.eqns)))


def _in_library(filename: str) -> bool:
    return bool(_LIBRARY.search(filename.replace("\\", "/")))


def explain_failure(subject: str, error: Exception, shapes: str) -> Exception:
    """The error to raise when the user's function, `subject`, fails on rows of these `shapes`."""
    errors, lines = jax.errors, [line for *_, line in failing_place(error) if line]
    place = f", in the line `{lines[-1]}`" if lines else ""
    if isinstance(error, ModelError | DataError | FitError | Warning):
        return error
    if isinstance(error, errors.ConcretizationTypeError | errors.TracerIntegerConversionError):
        message = (
            f"{subject} branches on, or converts to a Python number, a value that depends on the "
            f"data or the parameters{place}. Use jnp.where in place of `if`, and "
            "jax.numpy in place of `math`."
        )
    elif isinstance(error, errors.TracerArrayConversionError | errors.NonConcreteBooleanIndexError):
        message = (
            f"{subject} hands a traced value to NumPy or SciPy, or masks with one{place}. "
            "Use jax.numpy and jax.scipy, jnp.asarray(table)[index], and jnp.where for a mask."
        )
    elif isinstance(error, errors.UnexpectedTracerError):
        message = (
            f"{subject} uses a traced value that was kept from an earlier run, or from inside "
            f"jax.jit, vmap or scan{place}. Compute it afresh, without a cache or a global."
        )
    elif isinstance(error, TypeError) and re.search("unhashable type.*Tracer", str(error)):
        message = (
            f"{subject} looks a traced value up in a set or a dict{place}. Use jnp.isin, or index "
            f"an array with it. {_USE_CODES}"
        )
    else:
        cause = f"{type(error).__name__}: {error}".strip(": .")
        message = (
            f"{subject} fails{place}, with {cause}. It is given one row at a time, with the "
            f"shapes {shapes or 'still unknown'}."
        )
    explained = ModelError(message)
    explained.__cause__ = error
    return explained


def failing_place(error: BaseException | None) -> list[tuple[str, int | None, int | None, str]]:
    """The file, line, column and text of each of the user's own frames in a traceback."""
    frames = traceback.extract_tb(error.__traceback__) if error else ()
    own = [frame for frame in frames if not _in_library(frame.filename)]
    return [(frame.filename, frame.lineno, frame.end_colno, frame.line or "") for frame in own]
