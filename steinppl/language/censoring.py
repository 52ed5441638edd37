"""How a model says that some of an observed variable's values are known only to lie in a range."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from steinppl.errors import ModelError

Limit: TypeAlias = str | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Censoring:
    """What `sp.censored` returns."""

    left: Limit = None
    right: Limit = None
    upper: str | None = None

    @property
    def columns(self) -> list[str]:
        return [each for each in (self.left, self.right, self.upper) if isinstance(each, str)]


def censored(left: Limit = None, right: Limit = None, upper: str | None = None) -> Censoring:
    """Say which values of a variable are censored, for the `censored` argument of `observed`.

    The model is then for the true value. A range includes its ends, so a count that is censored on
    the right at 10 is 10 or more. For a vector, a column has the variable's own shape, and a limit
    may be a number for each entry.

    Parameters
    ----------
    left
        The name of a boolean column, true where the real value is at most the recorded one. Or a
        limit, such as that of detection: a row at or below it is known only to be at most that.
    right
        The same, where the real value is at least the recorded one, or at least the limit.
    upper
        The name of a column. The real value lies between the recorded one and that. It is exactly
        there if they are equal, and a missing or infinite end leaves that side open.

    Returns
    -------
    Censoring
        The declaration.

    Examples
    --------
    >>> @sp.model
    ... def lifetime():
    ...     alive = sp.censored(right="alive")
    ...     t = sp.observed("t", support=sp.constraints.positive, censored=alive)
    ...     sp.factor("decay", -t / sp.param("mean", support=sp.constraints.positive))
    >>> rows = {"t": [2.0, 3.0, 5.0, 5.0, 1.0] * 4, "alive": [False, False, True, True, False] * 4}
    >>> sp.fit(lifetime, rows)["fit"]["estimate"].round(2).item()  # The time for each death.
    5.33
    """
    if left is None and right is None and upper is None:
        raise ModelError("sp.censored needs `left`, `right` or `upper`, to say which rows are.")
    if not isinstance(upper, str | None):
        raise ModelError(f"`upper` is {upper!r}. Give the name of the column of upper ends.")
    for side, given in ("left", left), ("right", right):
        if not (isinstance(given, str | None) or _is_limit(given)):
            raise ModelError(
                f"`{side}` must be the name of a boolean column in the data, or a fixed number "
                "that is the limit. Compute that with NumPy or math, and not with JAX. A model "
                "describes one row, so it cannot take the flags themselves."
            )
    return Censoring(left, right, upper)


def _is_limit(given: object) -> bool:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):  # A traced value is one such.
        return False
    return values.dtype.kind in "iuf" and not np.isnan(values).any()
