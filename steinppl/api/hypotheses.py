"""Wald's test of any function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from steinppl.arrays import Matrix, Vector
from steinppl.errors import ModelError
from steinppl.reports.quantity import arguments
from steinppl.reports.student import wald_test
from steinppl.reports.uncertainty import Estimates, Uncertainty, warn_if_selected
from steinppl.results.container import AnyResult, group
from steinppl.results.tables import check_prob
from steinppl.runtime import in_float64

_DRAWS = 1000
"""The draws at which the function is read, where they stand in for the covariance."""
_STEP = 1e-3
"""The step of a central difference, in standard errors. It leaves six digits of the slope."""


@in_float64
def hypothesis(
    result: AnyResult, function: Callable[..., Any], *, prob: float = 0.95
) -> xr.Dataset:
    """Test whether a function of the parameters is zero.

    After `SparseDLE`, it reads the estimate with no entry set to zero, so that the selection does
    not disturb the test. For a scale of zero, which is on a boundary, use `ratio_test`.

    Parameters
    ----------
    result
        A result of `fit`, by any engine.
    function
        It takes parameters or deterministics by name, as labelled arrays. It returns a number or an
        array, or a list or a dict of numbers.
    prob
        The probability of the intervals.

    Returns
    -------
    xarray.Dataset
        `estimate`, `std_error`, `lower`, `upper` and `p_value`, with the function's own dimensions,
        or else along `hypothesis`. `statistic`, `df` and `joint_p_value` test them all together.

    Examples
    --------
    >>> found = sp.hypothesis(fit, lambda mu: mu - 1)
    >>> bool(found["p_value"] > 0.05)
    True
    """
    prob, posterior = check_prob(prob), group(result, "posterior")
    if not callable(function):
        raise ModelError(f"`function` is {function!r}. Give a function of the parameters, by name.")
    names = arguments(function, list(map(str, posterior.data_vars)), "parameters")
    uncertainty = Uncertainty.of(result, names, _DRAWS)
    warn_if_selected(result)
    forms = {name: posterior[name].isel(chain=0, draw=0, drop=True) for name in names}
    ends = np.cumsum([form.size for form in forms.values()])[:-1]

    def labelled(theta: Vector) -> xr.DataArray:
        parts = zip(forms.items(), np.split(theta.copy(), ends), strict=True)
        return _as_array(function(**{k: f.copy(data=v.reshape(f.shape)) for (k, f), v in parts}))

    form = labelled(uncertainty.centre)
    value, changes = (
        form.values.ravel(),
        _changes(lambda at: labelled(at).values.ravel(), uncertainty),
    )
    if not np.isfinite(value.sum() + changes.sum()):
        raise ModelError("The function is infinite or undefined at the estimate, or close to it.")
    found = Estimates(value, changes, value[:, None], np.zeros(len(value)))
    table = uncertainty.tested(found, prob)
    test = wald_test(table["estimate"], uncertainty.joint_covariance(changes), uncertainty.df)
    values = {name: form.copy(data=column.reshape(form.shape)) for name, column in table.items()}
    return xr.Dataset(values | test.as_joint(), attrs={"prob": prob})


def _as_array(found: Any) -> xr.DataArray:
    if getattr(found, "dtype", type(found)) == np.dtype(bool):
        raise ModelError("The function is a comparison. To test whether a is b, give a - b.")
    try:
        if isinstance(found, xr.DataArray):
            return found.astype(float, casting="same_kind").reset_coords(drop=True)
        if isinstance(found, Mapping | pd.Series):
            labels, parts = list(found.keys()), [found[key] for key in found.keys()]  # noqa: SIM118
            return xr.DataArray(
                [np.asarray(part, float).item() for part in parts], {"hypothesis": labels}
            )
        parts = list(found) if isinstance(found, list | tuple) else [found]
        values = np.concatenate([np.ravel(part) for part in parts]).astype(
            float, casting="same_kind"
        )
    except (TypeError, ValueError):
        raise ModelError(
            f"The function gave {found!r}. It must give a number or an array, or a list or a dict "
            "of numbers."
        ) from None
    if isinstance(found, list | tuple) or np.ndim(found):
        return xr.DataArray(values, {"hypothesis": range(len(values))})
    return xr.DataArray(values[0])


def _changes(function: Callable[[Vector], Vector], uncertainty: Uncertainty) -> Matrix:
    centre, value = uncertainty.centre, function(uncertainty.centre)
    if uncertainty.draws is not None:
        changes = np.transpose([function(draw) - value for draw in uncertainty.draws])
    else:
        changes, steps = (
            np.zeros((len(value), len(centre))),
            _STEP * np.sqrt(uncertainty.covariance.diagonal()),
        )
        for entry in np.flatnonzero(steps):
            step = steps[entry] * (np.arange(len(centre)) == entry)
            changes[:, entry] = (function(centre + step) - function(centre - step)) / (
                2 * steps[entry]
            )
    if not changes.any():
        raise ModelError("The function does not change with any parameter that was estimated.")
    return changes
