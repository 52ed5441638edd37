"""The likelihood-ratio test of two nested models."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from steinppl.api.inputs import check_engine, gap_remedies, load, require_suitable, whole_number
from steinppl.arrays import Ranges
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Sharded
from steinppl.data.spelling import listed
from steinppl.designs.reading import DesignArguments
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.engines.mle import MLE
from steinppl.engines.sparse import SparseDLE
from steinppl.errors import DataError, ModelError
from steinppl.language.model import Model
from steinppl.language.structure import shared
from steinppl.progress import showing_stages
from steinppl.reports.deviance import deviance_test
from steinppl.runtime import in_float64

_OPTIONS = {"weights": None, "missing": "raise", "coords": None, "seed": 0, "progress": None}
_OPTIONS |= dict.fromkeys(["clusters", "survey", "lags", "graph", "draws", "chains"])
"""Those of `fit`, with their defaults. The last two change nothing here."""


@in_float64
def ratio_test(
    smaller: Model, larger: Model, data: Data, engine: Engine | None = None, **options: Any
) -> xr.Dataset:
    """Test a model against a larger one, of which it is a special case.

    The statistic is twice the rise in the larger model's objective, when that is held to be the
    smaller. It is scaled to allow for a pseudo-likelihood, for dependent rows or for a wrong
    variance, as the standard errors do. Priors are left out, but for those of latent effects. The
    p-value allows for a scale of zero, or for another parameter on its boundary.

    Parameters
    ----------
    smaller
        The model under test. Its parameters need not have the larger one's names.
    larger
        A model with the same observed variables.
    data
        The rows, in any form that `fit` accepts.
    engine
        `sp.DLE()`, which is the default, or `sp.MLE()`. `sp.SparseDLE` is taken as `sp.DLE()`,
        since a selection would disturb the test.
    options
        Any of the options of `fit`, such as `weights`, `clusters` or `graph`.

    Returns
    -------
    xarray.Dataset
        `statistic`, `df` and `p_value`.

    Raises
    ------
    ModelError
        If the models are not nested.
    DataError
        If gaps leave them different rows.

    Examples
    --------
    >>> broken, stops = [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]
    >>> both = [sp.models.com_poisson("broken ~ stops", dispersion=terms) for terms in ("0", "1")]
    >>> found = sp.ratio_test(*both, {"broken": broken, "stops": stops})
    >>> found["statistic"].round(1).item(), found["df"].item()
    (9.1, 1)
    """
    if unknown := options.keys() - _OPTIONS.keys():
        raise TypeError(
            f"sp.ratio_test has no option {listed(sorted(unknown))}. It has {listed(_OPTIONS)}."
        )
    engine = DLE() if engine is None or isinstance(engine, SparseDLE) else check_engine(engine)
    if not isinstance(engine, DLE | MLE):
        raise ModelError(
            f"{engine!r} has no likelihood ratio. Use sp.DLE() or sp.MLE(), or give its fit of the "
            "larger model to sp.hypothesis."
        )
    if isinstance(data, Sharded):
        raise DataError("sp.ratio_test needs all the rows in one process. Use sp.hypothesis.")
    given: dict[str, Any] = _OPTIONS | options

    def read(model: Model) -> Problem:
        design = DesignArguments(
            given["clusters"],
            given["lags"],
            given["graph"],
            given["survey"],
            partly=model is smaller,
        )
        arguments = (
            given["weights"],
            given["coords"],
            given["missing"],
            None,
            design,
            gap_remedies(engine),
        )
        seed = whole_number("seed", given["seed"], 0)
        return _without_priors(load(model, data, *arguments, seed=seed, per_row=False)[0])

    with showing_stages(given["progress"]):
        problems = read(smaller), read(larger)
        _require_same_rows(*problems)
        require_suitable(engine, problems[1])
        return xr.Dataset(deviance_test(*problems, engine)._asdict())


def _without_priors(problem: Problem) -> Problem:
    structure, forms = problem.structure, problem.latents.hierarchy.forms if problem.latents else ()
    priors = tuple(k for k in structure.outputs.priors if k in {form.prior for form in forms})
    structure = shared(
        replace(structure, outputs=replace(structure.outputs, priors=priors, standardised=forms))
    )
    traced = replace(problem.traced, description=replace(problem.model, structure=structure))
    return replace(problem, traced=traced)


def _require_same_rows(smaller: Problem, larger: Problem) -> None:
    def supports(problem: Problem) -> list[object]:
        space = problem.model.space(problem.table.z[0])
        return [
            (type(each), np.array(np.broadcast_arrays(*each.limits)).tobytes())
            for each in space.supports
        ]

    if smaller.labels.observed != larger.labels.observed:
        raise ModelError(
            f"The models are not nested: one observes {listed(smaller.labels.observed)}, and the "
            f"other {listed(larger.labels.observed)}. Declare the same variables, in one order."
        )
    if not np.array_equal(smaller.rows, larger.rows):
        raise DataError(
            f"The smaller model keeps {len(smaller.rows):,} rows and the larger "
            f"{len(larger.rows):,}, and not the same rows, as their covariates have different "
            "gaps. Drop those rows first."
        )
    if supports(smaller) != supports(larger):
        raise ModelError("The models are not nested: their observed variables differ in support.")
    if not np.array_equal(_ranges(smaller), _ranges(larger), equal_nan=True):
        raise ModelError("The models are not nested: they take different values to be censored.")


def _ranges(problem: Problem) -> Ranges:
    return np.zeros((0, 2)) if problem.table.ranges is None else problem.table.ranges
