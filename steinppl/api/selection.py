"""Choose a model and its features together."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from steinppl.api.arguments import Coords, Graph, Weights
from steinppl.api.inputs import load
from steinppl.checks.review import preview
from steinppl.checks.search import Infeasible
from steinppl.data.processes import Data, Sharded
from steinppl.designs.base import Needs
from steinppl.designs.reading import DesignArguments
from steinppl.engines.dle import DLE
from steinppl.errors import FitError, ModelError, collecting_warnings, warn
from steinppl.language.model import Model
from steinppl.operators.conditions import TooFewFeatures
from steinppl.operators.selection import Features
from steinppl.results.build import fit_values
from steinppl.runtime import in_float64

_KEPT = ("criterion", "log_ratio", "gof_df", "gof_pvalue")
"""The variables of each fit that go in the table."""


@in_float64
def select_model(
    models: Mapping[str, Model],
    data: Data | Sharded,
    features: Mapping[str, Features],
    *,
    weights: Weights | None = None,
    graph: Graph | None = None,
    coords: Coords | None = None,
) -> xr.Dataset:
    """Pick the model that does best against its most searching features.

    The criterion is nℓ − b + p, for b features and p parameters. Each model is scored by its
    largest criterion, and the smallest score wins. Give all models the same explicit features,
    more of them than any has parameters: the default ones differ from model to model. A model
    whose fit fails, with features that another model is fitted with, cannot win.

    Parameters
    ----------
    models
        The candidate models, as a dict by name.
    data
        The rows, in any form that `fit` accepts.
    features
        The sets of features to try, as a dict by name. Each is a JAX function of one row, a choice
        from `sp.features`, or a list of these.
    weights
        How often each row occurred: an array of shape (rows,), or the name of a column.
    graph
        The edges of a field, which is refused: the criterion needs independent rows.
    coords
        Labels for named dimensions, as a dict of lists.

    Returns
    -------
    xarray.Dataset
        `criterion`, `log_ratio`, `gof_df` and `gof_pvalue` by `model` and `features`, with the
        names `best_model` and `best_features`. A pair that cannot be fitted gets a warning. Its
        criterion is infinite if the dual is infeasible, and NaN otherwise.

    Raises
    ------
    FitError
        If no model is left that can win.

    Examples
    --------
    >>> @sp.model
    ... def narrow():
    ...     sp.factor("energy", -((sp.observed("x") - sp.param("mu")) ** 2))
    >>> models = {"wide": model, "narrow": narrow}
    >>> choice = sp.select_model(models, data, {"cubic": sp.features.polynomial(3)})
    >>> choice["best_model"].item()
    'wide'
    """
    for what, given in (("models", models), ("features", features)):
        if not isinstance(given, Mapping) or not given:
            raise ModelError(f"`{what}` is {given!r}. Give a dict of them by name.")
    table = {name: np.full((len(models), len(features)), np.nan) for name in _KEPT}
    # Features that are too few for a model can all be matched, so they hide nothing against it.
    too_few = np.zeros((len(models), len(features)), bool)
    for row, (name, model) in enumerate(models.items()):
        problem = load(
            model, data, weights, coords, design=DesignArguments(graph=graph), per_row=False
        )[0]
        problem.design.require(problem, Needs.ROW_RATIO, "sp.select_model")
        preview(problem)
        for column, (label, chosen) in enumerate(features.items()):
            try:
                with collecting_warnings() as warnings:
                    values = fit_values(problem, DLE(chosen)._fit(problem))
                for warning in warnings:
                    warn(f"For the model {name!r} with the features {label!r}: {warning}")
            except (FitError, TooFewFeatures) as error:
                warn(f"The model {name!r} with the features {label!r} has no fit. {error}")
                too_few[row, column] = isinstance(error, TooFewFeatures)
                values = {
                    "criterion": np.array([np.inf if isinstance(error, Infeasible) else np.nan])
                }
            for key in values.keys() & table.keys():
                table[key][row, column] = values[key][0]
    unknown = np.isnan(table["criterion"])
    criterion = np.where(unknown, -np.inf, table["criterion"])
    # The criterion that is unknown may be the model's largest. Features that no model can be
    # fitted with favour none, and are passed over.
    failed = unknown.all(1) | (unknown & ~too_few & ~unknown.all(0)).any(1)
    scores = np.where(failed, np.inf, criterion.max(1))
    if np.isinf(scores).all():
        raise FitError(
            "No model could be fitted with all of these features. The warnings say why. Leave out "
            "the features that fail, or give other models."
        )
    best = int(scores.argmin())
    return xr.Dataset(
        {name: (("model", "features"), values) for name, values in table.items()}
        | {
            "best_model": list(models)[best],
            "best_features": list(features)[criterion[best].argmax()],
        },
        {"model": list(models), "features": list(features)},
    )
