"""Intervals from the likelihood ratio."""

from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr
from scipy import special

from steinppl.api.arguments import ClusterLabels, Coords, Graph, Weights
from steinppl.api.fitting import DEFAULT_ENGINE
from steinppl.api.inputs import check_engine, gap_remedies, load, require_suitable
from steinppl.checks.review import preview, review
from steinppl.data.gaps import Missing
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Sharded
from steinppl.designs.reading import DesignArguments
from steinppl.designs.series import Lags
from steinppl.designs.survey_plan import SurveyPlan
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.engines.mle import MLE
from steinppl.errors import ModelError, warn
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import estimate
from steinppl.estimate.equations import Objective
from steinppl.estimate.profile import Profile
from steinppl.estimate.record import Fit
from steinppl.language.model import Model
from steinppl.results.build import fit_attrs, fit_values
from steinppl.results.draws import posterior_draws
from steinppl.results.latent import latent_entries
from steinppl.results.tables import check_prob
from steinppl.runtime import in_float64, progress_bar
from steinppl.supports.circle import wrap

_POINTS = 25
"""Enough points on each reported profile for it to plot as a smooth curve."""


@in_float64
def profile_intervals(
    model: Model,
    data: Data | Sharded,
    engine: Engine = DEFAULT_ENGINE,
    *,
    prob: float = 0.95,
    weights: Weights | None = None,
    missing: Missing = "raise",
    clusters: ClusterLabels | None = None,
    survey: SurveyPlan | None = None,
    lags: Lags | None = None,
    graph: Graph | None = None,
    coords: Coords | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find an interval for each parameter from the likelihood ratio.

    The interval holds the values at which the deviance, minimised over the other parameters, is
    below the `prob` quantile of χ²₁. Unlike a Gaussian interval, it follows a skewed objective.
    The deviance is twice the rise in the loss that the engine minimises, priors included. Under the
    default features, or with dependent rows or gaps, it is scaled to agree with the standard
    errors.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound.
    data
        The rows, in any form that `fit` accepts.
    engine
        `sp.DLE()`, which is the default, or `sp.MLE()`.
    prob
        The confidence level.
    weights
        How often each row occurred: an array of shape (rows,), or the name of a column.
    missing
        "raise", "drop" or "impute", as for `fit`.
    clusters
        Each row's cluster, or the name of a column, as for `fit`.
    survey
        The plan of a complex sample, as for `fit`.
    lags
        For rows in time order, "auto" or the last lag of the window, as for `fit`.
    graph
        The edges of a field, as for `fit`.
    coords
        Labels for named dimensions, as a dict of lists.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    xarray.Dataset
        `lower`, `upper`, `estimate` and `std_error` by `parameter`, and the profile itself as
        `value` and `deviance` by `parameter` and `point`. An end that the profile never reaches
        is NaN, with a warning. A latent value has no profile, and gets its posterior's interval.

    Examples
    --------
    >>> profile = sp.profile_intervals(model, data, prob=0.9)
    >>> mu = profile.sel(parameter="mu")
    >>> bool(mu["lower"] < mu["estimate"] < mu["upper"])
    True
    """
    prob, design = check_prob(prob), DesignArguments(clusters, lags, graph, survey)
    problem, _ = load(
        model,
        data,
        weights,
        coords,
        missing,
        None,
        design,
        gap_remedies(check_engine(engine)),
        per_row=False,
        progress=progress,
    )
    return profile_problem(problem, engine, prob)


def _checked_fit(problem: Problem, engine: Engine) -> Fit:
    require_suitable(engine, problem)
    refusal = f"{engine!r} has no likelihood ratio to profile. Use sp.DLE() or sp.MLE()."
    if not isinstance(engine, DLE | MLE):
        raise ModelError(refusal)
    preview(problem)
    fit = estimate(problem, engine._operator(problem))
    if (objective := (fit.integrated.outer if fit.integrated else fit).objective) is None:
        raise ModelError(refusal)
    review(replace(fit, assumes=fit.assumes & ~Assumes.WALD) if objective.calibrated else fit)
    return fit


@in_float64
def profile_problem(problem: Problem, engine: Engine, prob: float) -> xr.Dataset:
    """The rest of `profile_intervals`, once the data have been read."""
    fit, labels = _checked_fit(problem, engine), problem.labels
    profiled = fit.integrated.outer if fit.integrated else fit
    profile = Profile(profiled, cast(Objective, profiled.objective))
    limit = special.chdtri(1, 1 - prob)
    fitted, (names, places) = fit_values(problem, fit), labels.entries
    centres, errors = fitted["estimate"][0], fitted["std_error"][0]
    ends = np.tile(centres, (2, 1))
    values, deviance = np.tile(centres[:, None], _POINTS), np.zeros((len(names), _POINTS))
    latent, indices = np.zeros(len(names), bool), places
    if fit.integrated:  # A latent value has no likelihood, so it gets its posterior's interval.
        latent = latent_entries(fit.integrated.hierarchy, derived=True)[places]
        indices = (np.cumsum(~latent_entries(fit.integrated.hierarchy)) - 1)[places]
        drawn = posterior_draws(problem, fit).reshape(-1, len(places))[:, places[latent]]
        ends[:, latent] = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], 0)
        deviance[latent] = np.nan
    with progress_bar(len(names), "Profiling", problem.progress) as bar:
        for row in np.flatnonzero((errors > 0) & ~latent):
            sides = [profile.trace(indices[row], errors[row], sign, limit) for sign in (-1, 1)]
            centre = sides[0][0][0, 0]
            turns = wrap(centre) - centre if labels.circular[places[row]] else 0.0
            curve = np.unique(np.concatenate([points for points, _ in sides]), axis=0)
            ends[:, row] = [end + turns for _, end in sides]
            grid = np.linspace(curve[0, 0], curve[-1, 0], _POINTS)
            # The signed root of the deviance is close to a line, so it interpolates well.
            root = np.sign(curve[:, 0] - centre) * np.sqrt(np.maximum(curve[:, 1], 0))
            values[row], deviance[row] = grid + turns, np.interp(grid, curve[:, 0], root) ** 2
            bar.update()
    if (unbounded := np.isnan(ends).any(0)).any():
        warn(
            f"The profile of {', '.join(map(repr, names[unbounded].tolist()))} does not reach the "
            "threshold on one side, so that end is NaN: the interval runs to the edge of the "
            "support, or as far as the profile could be followed."
        )
    columns = {"lower": ends[0], "upper": ends[1], "estimate": centres, "std_error": errors}
    curves = {"value": values, "deviance": deviance}
    return xr.Dataset(
        {name: ("parameter", column) for name, column in columns.items()}
        | {name: (("parameter", "point"), curve) for name, curve in curves.items()},
        {"parameter": names},
        fit_attrs(problem, engine, fit) | {"prob": prob},
    )
