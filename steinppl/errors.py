"""What steinppl raises, and how it warns."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "warnings", default=None
)


class _Portable(Exception):
    """An exception that can be pickled and copied, whatever its class's `__init__` takes.

    Python would call the class with the finished message, which a subclass may add to again.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (type(self), self.args), vars(self)


def _restore(kind: type[Exception], args: tuple[object, ...]) -> Exception:
    return kind.__new__(kind, *args)


class ModelError(_Portable, ValueError):
    """The model, its features or the choice of engine cannot be used as written.

    The message names the statement or the setting at fault, the cause and a remedy.

    Examples
    --------
    >>> try:
    ...     sp.fit(model, data, engine="NUTS")
    ... except sp.ModelError as error:
    ...     print(error)
    The engine is 'NUTS'. Give an engine object, such as sp.DLE().
    """


class DataError(_Portable, ValueError):
    """The data, or a setting, do not suit the model's declarations.

    The message names the variable, any rows at fault, and a remedy.

    Examples
    --------
    >>> try:
    ...     sp.fit(model, {"x": [0.5, np.nan, 1.5]})
    ... except sp.DataError as error:
    ...     print(error)
    The variable 'x' has missing values ...
    """


class FitError(_Portable, RuntimeError):
    """No trustworthy answer was found, so none is returned.

    The message says what went wrong with the fit, and what to try.

    Examples
    --------
    >>> try:
    ...     sp.density_ratio(model, data, {"mu": 100.0}, features=lambda x: x)
    ... except sp.FitError as error:
    ...     print(error)
    There is no feasible dual solution ...
    """


class FitWarning(_Portable, UserWarning):
    """An answer is returned, but there is a stated reason to doubt it.

    Python's warning filters can turn it into an error.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sp.FitWarning):
    ...     try:
    ...         sp.fit(model, data, weights=np.full(200, 0.5))
    ...     except sp.FitWarning as warning:
    ...         print(warning)
    Some weights are not whole numbers. ...
    """


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """List this thread's calls of `warn` and issue none. `catch_warnings` is not thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
