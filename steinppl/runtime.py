"""The setting that all computation runs in: precision, memory and progress bars."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.compat import compiler_options
from steinppl.errors import FitError

if TYPE_CHECKING:
    from tqdm import tqdm


P = ParamSpec("P")
T = TypeVar("T")

CACHED_MODELS = 256
"""The entries in each cache of models: ample for a session, and a bound on what is held."""
_CACHED_PROGRAMS = 64
"""The compiled functions that are kept. Each holds a few MB, and a fit uses from two to twenty."""
_USABLE_MEMORY = 0.8
"""The share of memory that one piece of work may need. The rest is for all else in the process."""
_BAR_DELAY = 1
"""Seconds before a progress bar appears unasked, so that quick calls print nothing."""
_SETTINGS: tuple[tuple[Callable[[Any], Any], object], ...] = (
    (jax.enable_x64, True),
    # Searches pass through overflows on purpose, and every result is checked for them.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    # The rest are JAX's defaults, which a user may have made stricter for code of their own.
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.transfer_guard, "allow"),
    (jax.check_tracer_leaks, False),
    (jax.debug_key_reuse, False),
    (jax.legacy_prng_key, "allow"),
    (jax.default_matmul_precision, None),
    (jax.disable_jit, False),
)
"""Each JAX setting that the package's code relies on, with its value."""


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in double precision and the other `_SETTINGS`, leaving the caller's alone."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as settings, np.errstate(all="ignore"):
            for setting, value in _SETTINGS:
                settings.enter_context(setting(value))
            try:
                return function(*args, **kwargs)
            except np.linalg.LinAlgError as error:
                raise FitError(
                    "The numbers overflowed during the search. Rescale any very large or very "
                    "small variable, declare each parameter's support, or give `init` values."
                ) from error

    return wrapped


def compiled(
    function: Callable[..., Any], brief: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, for the package's outermost functions. Only recently used code is kept.

    JAX holds all the code compiled for a function until that function is gone. So each model, with
    each shape of its arrays, gets a copy of the function, and dropping the copy frees its code.

    A `brief` one does so little arithmetic that optimising its code would cost more than it saves.
    """
    static = np.atleast_1d(options.get("static_argnums", ())).tolist()
    settings = tuple(options.items())

    @functools.wraps(function)
    def call(*args: object) -> Any:
        leaves, tree = jax.tree.flatten(args)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        return _program(function, brief, settings, (tree, *shapes, *(args[i] for i in static)))(
            *args
        )

    return call


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _program(
    function: Callable[..., Any],
    brief: bool,
    settings: tuple[tuple[str, Any], ...],
    signature: Hashable,
) -> Callable[..., Any]:
    """A jitted copy of `function`, for arguments with one `signature`."""
    copy = functools.wraps(function)(lambda *args: function(*args))
    # The options are found on first use, since a backend must not start before `jax.distributed`.
    return jax.jit(copy, **{"compiler_options": compiler_options(brief), **dict(settings)})


def record(*arrays: str) -> Callable[[type[T]], type[T]]:
    """Make a dataclass a pytree of the named fields. The others are static."""

    def register(cls: type[T]) -> type[T]:
        static = [name for name in cls.__annotations__ if name not in arrays]
        return jax.tree_util.register_dataclass(cls, list(arrays), static)

    return register


def namespace(*arrays: jax.typing.ArrayLike | None) -> Any:
    """`jax.numpy` for JAX values, and otherwise NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@functools.cache
def memory_limit() -> float:
    """Bytes of memory that this machine, or the container on it, has."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def usable_numbers() -> float:
    """How many float64 numbers one piece of work may hold at once."""
    return _USABLE_MEMORY * memory_limit() / 8


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers at once than memory can."""
    if numbers > usable_numbers():
        raise FitError(
            f"{what} would need about {8 * numbers / 1e9:,.0f} GB of memory, and this machine "
            f"has {memory_limit() / 1e9:,.0f} GB. {remedy}"
        )


def progress_bar(total: int, label: str, progress: bool | None, **settings: Any) -> "tqdm":
    """A tqdm bar. With `progress=None` it appears after a second, where a person is watching."""
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    show = watched if progress is None else progress
    delay = 0 if progress else _BAR_DELAY
    return tqdm(total=total, desc=label, disable=not show, delay=delay, **settings)
