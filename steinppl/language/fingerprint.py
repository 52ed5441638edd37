"""Recognise a function whose behaviour cannot have changed since it was last traced.

Tracing takes as long as a small fit, so it is skipped when everything that the function can reach
is unchanged. Anything that is not fully understood has no fingerprint, and is traced every time.
"""

import dis
import functools
import sys
import types
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

from steinppl.language.graph import array_key
from steinppl.language.model import Model

T = TypeVar("T")

_PURE_PACKAGES = {"jax", "math", "numpy", "numpyro", "steinppl"}
_PURE_BUILTINS = {
    *("abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "isinstance", "len"),
    *("list", "map", "max", "min", "pow", "range", "reversed", "round", "slice", "sorted"),
    *("str", "sum", "tuple", "zip"),
}
# The ways in which those packages reach a file, a clock or a hidden state.
_IMPURE = ("random", "load", "from", "memmap", "config", "callback", "datetime", "empty", "lib")
_LARGEST = 2**20


class _Unknown(Exception):
    pass


class _Same:
    """An immutable object, known by its identity and kept alive so that this stays unique."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class Memo(Generic[T]):
    """The latest results, by fingerprint. Nothing is kept for a key of None."""

    def __init__(self) -> None:
        self._items: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable | None) -> T | None:
        return self._items.get(key)

    def put(self, key: Hashable | None, value: T) -> T:
        if key is not None:
            self._items[key] = value
            if len(self._items) > 32:
                self._items.popitem(last=False)
        return value


def fingerprint(*values: Any) -> Hashable | None:
    """A key that is equal only where the values would behave alike, or None if that is unknown."""
    try:
        return _key(values, 0)
    except (_Unknown, ValueError):  # An empty closure cell raises ValueError.
        return None


def _key(value: Any, depth: int) -> Any:
    kind, depth = type(value), depth + 1
    if depth > 16:
        raise _Unknown
    if value is None or kind in (bool, int, float, str):
        return kind, repr(value)
    if kind in (tuple, list):
        return kind, *(_key(item, depth) for item in value)
    if kind is dict:
        return kind, *(_key(item, depth) for item in value.items())
    if kind is np.ndarray or isinstance(value, np.number):
        if value.dtype.hasobject or value.nbytes > _LARGEST:
            raise _Unknown
        return kind, array_key(value)
    if kind is Model:
        return kind, _key((value._function, value._args, value._kwargs), depth)
    if kind is functools.partial:
        return kind, _key((value.func, value.args, value.keywords), depth)
    if isinstance(value, jax.Array):
        # A JAX array can share memory with a NumPy array that is written to later.
        return "jax", value.weak_type, _key(np.asarray(value), depth)
    if isinstance(value, Constraint) and _is_pure(kind):
        return kind, _key(vars(value), depth)
    if _is_pure(value):
        return _Same(value)
    if kind is types.FunctionType:
        names = _global_names(value.__code__)
        if any(name not in value.__globals__ and name not in _PURE_BUILTINS for name in names):
            raise _Unknown
        reached = (
            {name: value.__globals__[name] for name in names if name in value.__globals__},
            [cell.cell_contents for cell in value.__closure__ or ()],
            (value.__name__, value.__defaults__, value.__kwdefaults__, vars(value)),
        )
        return _Same(value.__code__), _key(reached, depth)
    raise _Unknown


def _is_pure(value: Any) -> bool:
    """Whether this is a module, function or class that a pure package itself defines."""
    if isinstance(value, types.ModuleType):
        path = value.__name__
    else:
        module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
        if not (isinstance(module, str) and isinstance(name, str)):
            return False
        if getattr(sys.modules.get(module), name, None) is not value:
            return False
        path = f"{module}.{name}"
    return path.partition(".")[0] in _PURE_PACKAGES and not any(word in path for word in _IMPURE)


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names: list[str] = []
    for step in dis.get_instructions(code):
        attribute = step.argval if step.opname in ("LOAD_ATTR", "LOAD_METHOD") else ""
        impure = attribute.startswith("__") or any(word in attribute for word in _IMPURE)
        if impure or step.opname == "IMPORT_NAME":
            raise _Unknown
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(step.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return tuple(dict.fromkeys(names))
