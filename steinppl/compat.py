"""Every use of another library's internals, with the versions that need it.

Each of them has a test in `tests/test_compat.py`, which fails if the library changes.
"""

import contextlib
import functools
import inspect
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpyro
from jax._src import dtypes
from numpyro.distributions import Distribution

# ArviZ 1.0 to 1.3 import NumPyro lazily. `numpyro.distributions` can then be loaded twice, and lose
# the submodule that `numpyro.factor` looks for.
vars(numpyro.distributions).setdefault("distribution", sys.modules[Distribution.__module__])

_copies: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def copying_arrays() -> Iterator[None]:
    """Make JAX read a copy of each NumPy array that this thread hands it. Hold a lock around it.

    JAX 0.10 to 0.12 convert an array once, and reuse the result for as long as any compiled
    function holds it, whatever the array's contents and the precision are by then. A model would
    get old float32 numbers from the user's other code, and that code would get float64 from us.
    JAX has no public way to avoid this, short of clearing all of the user's caches.
    """
    original, thread = dtypes.canonicalize_value, threading.get_ident()

    def canonicalize(value: object) -> object:
        if isinstance(value, np.ndarray) and threading.get_ident() == thread:
            value = value if hasattr(value, "aval") else _copy(value)
        return original(value)

    dtypes.canonicalize_value = canonicalize
    try:
        yield
    finally:
        dtypes.canonicalize_value = original


def _copy(array: np.ndarray) -> np.ndarray:
    """A copy that is shared while the array is unchanged, so that traces do not pile copies up."""
    copy = _copies.get(id(array))
    if copy is None or copy.dtype != array.dtype or not np.array_equal(copy, array):
        copy = _copies[id(array)] = array.copy()
    return copy


@contextlib.contextmanager
def watching_comparisons(notice: Callable[[jax.Array, object, str], None]) -> Iterator[None]:
    """Call `notice` when this thread compares a traced value by == or != with what is no array.

    It gets both, and the name of the file that compares them. JAX 0.10 to 0.12 leave such a
    comparison to Python, which answers False, and have no public hook. Hold a lock around it.
    """
    tracer, thread = jax.core.Tracer, threading.get_ident()
    originals = {name: getattr(tracer, name) for name in ("__eq__", "__ne__")}

    def watched(original: Callable[[jax.Array, object], Any]) -> Callable[[jax.Array, object], Any]:
        def compare(value: jax.Array, other: object) -> Any:
            if threading.get_ident() == thread and not isinstance(other, jax.Array):
                notice(value, other, sys._getframe(1).f_code.co_filename)
            return original(value, other)

        return compare

    for name, original in originals.items():
        setattr(tracer, name, watched(original))
    try:
        yield
    finally:
        for name, original in originals.items():
            setattr(tracer, name, original)


def inside_reparameteriser() -> bool:
    """Whether the current statement was made by a reparameteriser, and not by the user.

    NumPyro 0.22 does not mark such statements, so only the call stack can tell.
    """
    frame, code = inspect.currentframe(), numpyro.handlers.reparam.process_message.__code__
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return frame is not None


def without_wrappers(distribution: Distribution) -> tuple[Distribution, list[jax.typing.ArrayLike]]:
    """The distribution under any `expand`, `to_event` and `mask`, and those masks.

    NumPyro 0.22 keeps a mask in a private attribute.
    """
    kinds, masks = numpyro.distributions, []
    while isinstance(
        distribution, kinds.ExpandedDistribution | kinds.Independent | kinds.MaskedDistribution
    ):
        if isinstance(distribution, kinds.MaskedDistribution):
            masks.append(distribution._mask)
        distribution = distribution.base_dist
    return distribution, masks


def compiler_options(brief: bool = False) -> dict[str, str | int]:
    """Those for any function, and for a `brief` one the level of optimisation that is quickest."""
    return _helpful_options() | ({"xla_backend_optimization_level": 0} if brief else {})


@functools.cache
def _helpful_options() -> dict[str, str | int]:
    """The settings, among those that help on a CPU, that this version of XLA has."""
    helpful: dict[str, str | int] = {
        # The library that XLA hands reductions to is several times slower on thin arrays.
        "xla_cpu_experimental_ynn_fusion_type": "",
        # The older code generator takes about half as long, and its code is as fast here.
        "xla_cpu_use_fusion_emitters": False,
    }

    def accepted(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: helpful[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in helpful.items() if cpu and accepted(name)}
