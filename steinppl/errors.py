"""What steinppl raises, and how it warns."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "doubts", default=None
)


class ModelError(ValueError):
    """The model, its features or the choice of engine cannot be used as written."""


class DataError(ValueError):
    """The data do not suit the model's declarations."""


class FitError(RuntimeError):
    """No trustworthy answer was found, so none is returned."""


class FitWarning(UserWarning):
    """An answer is returned, but there is a stated reason to doubt it."""


@contextlib.contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """List this thread's calls of `warn` and issue none. `catch_warnings` is not thread-safe."""
    doubts: list[str] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    if (doubts := _collected.get()) is not None:
        doubts.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
