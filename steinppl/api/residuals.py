"""Residuals that are standard normal under the model."""

from dataclasses import replace

import xarray as xr

from steinppl.api.predictive import with_repeated_rows
from steinppl.api.reporting import OpenFit
from steinppl.language.description import unpack
from steinppl.language.model import Model
from steinppl.language.statements import stored_name
from steinppl.reports.quantiles import Residuals, quantile_residuals
from steinppl.results.container import AnyResult, bundle
from steinppl.runtime import in_float64

_FINER = 4.0
"""So many times the usual nodes give a residual to about 0.01, out to four."""


@in_float64
def residuals(model: Model, result: AnyResult, *, seed: int = 0) -> xr.Dataset:
    """Find each value's randomised quantile residual, given the rest of its row or its neighbours.

    Under the model they are standard normal, for every support. Those of one row, or of one
    cluster, depend on each other. A multilevel fit's are at one draw of its effects. The rows of a
    weighted fit are repeated by their weights.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    seed
        The seed that spreads a discrete value over its share of the probability.

    Returns
    -------
    xarray.Dataset
        The residuals under each observed variable's name, by `obs` and its own dimensions. A gap
        is NaN, and none is beyond ±8.2.

    Examples
    --------
    >>> found = sp.residuals(model, fit)["x"]
    >>> bool(np.allclose(found, data["x"] - data["x"].mean(), atol=0.01))
    True
    """
    fit, found = find_residuals(model, result, seed)
    observed, labels = fit.own.problem.structure.observed, fit.own.problem.labels
    dims = {variable.name: labels.dims[variable.name] for variable in observed}
    values = zip(dims.items(), unpack(observed, found.residual), strict=True)
    return xr.Dataset(
        {stored_name(name): (("obs", *own), value) for (name, own), value in values},
        fit.own.coords | {dim: labels.coords[dim] for own in dims.values() for dim in own},
    )


@in_float64
def find_residuals(model: Model, result: AnyResult, seed: int) -> tuple[OpenFit, Residuals]:
    fit = OpenFit.of(model, bundle(with_repeated_rows(result)), None)
    with fit.rules("Finding residuals", seed, None) as rules:
        # The rows and one posterior draw are together a draw from the model. A mode is not.
        draws = fit.uncertainty.draws
        theta = fit.uncertainty.centre if draws is None else rules.generator.choice(draws)
        rules = replace(rules, passes=1.0, finer=_FINER, every_count=True)
        return fit, quantile_residuals(fit.own.problem, fit.own.gaps, theta, rules)
