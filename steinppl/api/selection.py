"""Choose a model and its features together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from steinppl.api.inputs import load
from steinppl.checks.search import Infeasible
from steinppl.dle.conditions import TooFewFeatures
from steinppl.dle.estimator import solve_checked
from steinppl.errors import FitError, ModelError, collecting_doubts, warn
from steinppl.language.model import Model
from steinppl.results.build import ratio_values
from steinppl.runtime import in_float64

_KEPT = ("criterion", "log_ratio", "gof_df", "gof_pvalue")


@in_float64
def select_model(
    models: Mapping[str, Model], data: Any, features: Mapping[str, Any], *, weights: Any = None
) -> xr.Dataset:
    """Pick the model that does best against its most searching features.

    The criterion is nℓ − b + p, for b features and p parameters. Each model is scored by its
    largest criterion, and the smallest score wins. Give all models the same explicit features,
    more of them than any has parameters: the default ones differ from model to model.

    Parameters
    ----------
    models, features
        Dicts by name. Each entry of `features` is as for `DLE`.
    weights
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        `criterion`, `log_ratio`, `gof_df` and `gof_pvalue` by `model` and `features`, with
        `best_model` and `best_features`. A pair that cannot be fitted gets a warning. Its
        criterion is infinite if the dual is infeasible, and NaN otherwise.

    Examples
    --------
    >>> choice = sp.select_model({"2": poly(2), "4": poly(4)}, data, {"6": polynomial(6)})
    >>> choice["best_model"].item()
    """
    for what, given in (("models", models), ("features", features)):
        if not isinstance(given, Mapping) or not given:
            raise ModelError(f"`{what}` is {given!r}. Give a dict of them by name.")
    table = {name: np.full((len(models), len(features)), np.nan) for name in _KEPT}
    for row, (name, model) in enumerate(models.items()):
        problem = load(model, data, weights, per_row=False)[0]
        for column, (label, chosen) in enumerate(features.items()):
            try:
                with collecting_doubts() as doubts:
                    values = ratio_values(solve_checked(problem, chosen).test)
                for doubt in doubts:
                    warn(f"For the model {name!r} with the features {label!r}: {doubt}")
            except (FitError, TooFewFeatures) as error:
                warn(f"The model {name!r} with the features {label!r} has no fit. {error}")
                values = {
                    "criterion": np.array([np.inf if isinstance(error, Infeasible) else np.nan])
                }
            for key in values.keys() & table.keys():
                table[key][row, column] = values[key][0]
    criterion = np.where(np.isnan(table["criterion"]), -np.inf, table["criterion"])
    scores = np.where(np.isinf(criterion.max(1)), np.inf, criterion.max(1))
    if np.isinf(scores).all():
        raise FitError("No model could be fitted with these features. The warnings say why.")
    best = int(scores.argmin())
    return xr.Dataset(
        {name: (("model", "features"), values) for name, values in table.items()}
        | {
            "best_model": list(models)[best],
            "best_features": list(features)[criterion[best].argmax()],
        },
        {"model": list(models), "features": list(features)},
    )
