"""What steinppl raises, and how it warns."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class ModelError(ValueError):
    """The model, its features or the choice of engine cannot be used as written."""


class DataError(ValueError):
    """The data do not suit the model's declarations."""


class FitError(RuntimeError):
    """No trustworthy answer was found, so none is returned."""


class FitWarning(UserWarning):
    """An answer is returned, but there is a stated reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
