"""Fit one data set."""

from collections.abc import Mapping
from typing import Any

from steinppl.api.inputs import check_engine, load, whole_number
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.language.model import Model
from steinppl.results.build import build_result
from steinppl.results.container import Result
from steinppl.runtime import in_float64

DEFAULT_ENGINE = DLE()


@in_float64
def fit(
    model: Model,
    data: Any,
    engine: Engine = DEFAULT_ENGINE,
    *,
    weights: Any = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    coords: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a model to data.

    Parameters
    ----------
    model
        A function decorated with `model`.
    data
        Arrays with rows first, by name: a dict, a pandas or Polars frame, or an `xarray.Dataset`.
        A bare array will do for a model with one variable.
    engine
        The estimator.
    weights
        How often each row occurred, as an array or the name of a column.
    draws, chains
        The size of the posterior sample.
    seed
        The same seed gives the same result.
    coords
        Labels for named dimensions.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The groups `posterior`, `fit` and `observed_data`, with `constant_data` if there are
        covariates or weights, and `sample_stats` for MCMC.

    Raises
    ------
    ModelError, DataError, FitError
        In place of any answer that cannot be trusted.

    Examples
    --------
    >>> result = sp.fit(model, {"y": y, "z": z})
    >>> result["fit"]["estimate"]
    """
    check_engine(engine)
    problem, source = load(
        model,
        data,
        weights,
        coords,
        seed=whole_number("seed", seed, 0),
        draws=whole_number("draws", draws, 4 if engine._mcmc else 1),
        chains=whole_number("chains", chains, 1),
        progress=progress,
    )
    estimate = check_engine(engine, problem)._estimate(problem)
    return build_result(problem, source, engine, estimate)
