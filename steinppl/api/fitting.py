"""Fit one data set."""

from dataclasses import replace

from steinppl.api.arguments import ClusterLabels, Coords, Graph, Weights
from steinppl.api.inputs import check_engine, gap_remedies, load, require_suitable, whole_number
from steinppl.checks.review import preview
from steinppl.data.gaps import Missing
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Sharded
from steinppl.data.sources import Source
from steinppl.designs.reading import DesignArguments
from steinppl.designs.series import Lags
from steinppl.designs.survey_plan import SurveyPlan
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.estimate.equations import NO_EQUATIONS
from steinppl.language.model import Model
from steinppl.progress import showing_stages, stage
from steinppl.results.build import build_result
from steinppl.results.container import Result
from steinppl.runtime import in_float64

DEFAULT_ENGINE = DLE()


@in_float64
def fit(
    model: Model,
    data: Data | Sharded,
    engine: Engine = DEFAULT_ENGINE,
    *,
    weights: Weights | None = None,
    missing: Missing = "raise",
    clusters: ClusterLabels | None = None,
    survey: SurveyPlan | None = None,
    lags: Lags | None = None,
    graph: Graph | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    coords: Coords | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a model to data.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound.
    data
        Arrays with rows first, by name: a dict, a pandas, Polars or Arrow table, or an
        `xarray.Dataset`. A bare array will do for a model with one variable. `sharded` splits any
        of these over devices or processes.
    engine
        The estimator, such as `sp.NUTS()`. The default is `sp.DLE()`.
    weights
        How often each row occurred: an array of shape (rows,), or the name of a column.
    missing
        What to do about NaN, None, nulls and masked values. "raise" refuses them, and "drop" leaves
        out the rows that have any. "impute" keeps rows whose observed variables have gaps, and
        assumes that these are missing at random.
    clusters
        For rows that come in groups, such as repeated measures: each row's label, or the name of
        a column. Rows with the same label may depend on each other in any way.
    survey
        For a complex sample, `sp.survey(weights, strata=..., population=...)`. Its primary units
        are the `clusters`.
    lags
        For rows in time order: "auto", or the last lag in Newey and West's window, which should
        be about four times as long as the dependence lasts.
    graph
        For a model that uses `neighbor`, the edges of its field: an array of shape (edges, 2) with
        the positions of a row and of its neighbour, a SciPy sparse matrix, or a NetworkX graph. Or
        a dict of these, by the names that the model uses. Each undirected edge counts once.
    draws
        The number of posterior draws in each chain.
    chains
        The number of chains. An engine that is not MCMC arranges independent draws in this many.
    seed
        The seed of the random numbers. The same seed gives the same result.
    coords
        Labels for named dimensions, as a dict of lists.
    progress
        Whether to show a progress bar. By default one appears on long work, in a terminal or a
        notebook.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The first under ArviZ 0.x, and the second under 1.x. The group `posterior` has each
        parameter by `chain`, `draw` and its own dimensions. `fit` has `estimate` and `std_error`
        by `parameter`, and the engine's diagnostics. `observed_data` has the rows along `obs`, as
        does `constant_data` if there are covariates or weights. MCMC adds `sample_stats`, and a
        field adds `graph`.

    Raises
    ------
    ModelError
        If the model, its features or the engine cannot be used as written.
    DataError
        If the data or a setting do not suit the model.
    FitError
        If no answer could be trusted.

    Warns
    -----
    FitWarning
        If there is a reason to doubt the answer.

    Examples
    --------
    >>> result = sp.fit(model, data, draws=100, chains=2)
    >>> result["posterior"]["mu"].shape
    (2, 100)
    >>> result["fit"]["estimate"].dims
    ('parameter',)
    """
    check_engine(engine)
    seed, chains = whole_number("seed", seed, 0), whole_number("chains", chains, 1)
    draws = whole_number("draws", draws, 4 if engine._mcmc else 1)
    with showing_stages(False if engine._mcmc else progress):  # A sampler has a bar of its own.
        problem, source = load(
            model,
            data,
            weights,
            coords,
            missing,
            design=DesignArguments(clusters, lags, graph, survey),
            remedies=gap_remedies(engine),
            seed=seed,
            draws=draws,
            chains=chains,
            progress=progress,
        )
        return fit_problem(problem, source, engine)


@in_float64
def fit_problem(problem: Problem, source: Source, engine: Engine) -> Result:
    """The rest of `fit`, once the data have been read."""
    require_suitable(engine, problem)
    preview(problem, engine._dense)
    # A result reads neither, and in a wide model they hold half of the memory.
    found = replace(engine._fit(problem), equations=NO_EQUATIONS, objective=None)
    stage("drawing the posterior")
    return build_result(problem, source, engine, found)
