"""The model at fixed parameters: its density, and how that differs from the data's."""

import numpy as np
import xarray as xr

from steinppl.api.arguments import Coords, Graph, Params, Weights
from steinppl.api.inputs import graph_of, load
from steinppl.api.parameters import parameter_values
from steinppl.arrays import Vector
from steinppl.checks.density import undefined_factor
from steinppl.checks.review import review
from steinppl.checks.search import require_rows
from steinppl.data.blocks import Rows
from steinppl.data.labels import Labels
from steinppl.data.pairing import pair_dims
from steinppl.data.problem import Problem
from steinppl.data.processes import Data, Sharded
from steinppl.data.sources import Source
from steinppl.designs.base import Needs
from steinppl.designs.reading import DesignArguments
from steinppl.errors import DataError, FitError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.ratio import ratio_at_fixed
from steinppl.estimate.record import Fit
from steinppl.language.model import Model
from steinppl.language.points import advance
from steinppl.operators.learning import learn
from steinppl.operators.pilot import Pilot
from steinppl.operators.selection import Features, Selection
from steinppl.results.build import labelled, ratio_values, whole_if_possible
from steinppl.runtime import in_float64
from steinppl.solve.conditions import Conditions
from steinppl.stein import moments
from steinppl.stein.vector_fields import Combination


@in_float64
def log_density(
    model: Model,
    data: Data | Sharded,
    params: Params,
    *,
    graph: Graph | None = None,
    coords: Coords | None = None,
) -> xr.DataArray:
    """Compute the unnormalised log density of each row, to rank inliers and outliers.

    Rows with different covariates have different normalisers, so their values do not compare.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound.
    data
        The rows, in any form that `fit` accepts.
    params
        A dict with a value for every parameter, or a fit, whose estimate is used.
    graph
        The edges of a field, as for `fit`. That of a fit is used if none is given. Each row gets
        half of each of its edges' factors, so the values add up to the whole field's.
    coords
        Labels for named dimensions, as a dict of lists.

    Returns
    -------
    xarray.DataArray
        The sum of the model's factors, by `obs`.

    Examples
    --------
    >>> sp.log_density(model, {"x": [0.0, 3.0]}, {"mu": 1.0}).values
    array([-0.5, -2. ])
    >>> outliers = sp.log_density(model, data, fit).argsort()[:5]
    """
    graph = graph_of(params, graph)
    problem, source = load(
        model,
        data,
        coords=coords,
        params=params,
        design=DesignArguments(graph=graph, true_values=True),
    )
    theta = parameter_values(problem.traced, params, source, problem.labels)
    x, z = problem.table.exact[0], problem.table.z[0]
    values = problem.design.log_density(problem, theta)
    if np.isnan(values).any() and (error := undefined_factor(problem, theta, x, z, False)):
        raise error
    return _by_row("log_density", values, problem.labels)


def _by_row(name: str, values: Vector, labels: Labels) -> xr.DataArray:
    return labels.dataset({"": values}, labels.row_coords(len(values)))[""].rename(name)


@in_float64
def density_ratio(
    model: Model,
    data: Data | Sharded,
    params: Params,
    *,
    features: Features = None,
    weights: Weights | None = None,
    at: Data | None = None,
    graph: Graph | None = None,
    coords: Coords | None = None,
) -> xr.Dataset:
    """Estimate the data's density over the model's, at fixed parameters.

    This is Stein density ratio estimation. The ratio is 1 + δᵀ T f(x), where T f are the Stein
    features, and δ maximises the sum of its log over the rows.

    Parameters
    ----------
    model
        A function decorated with `sp.model`, with any arguments bound.
    data
        The rows, in any form that `fit` accepts.
    params
        A dict with a value for every parameter, or a fit, whose estimate is used.
    features
        A JAX function of one row, a choice from `sp.features`, or a list of these. The default is
        `sp.features.auto()`.
    weights
        How often each row occurred: an array of shape (rows,), or the name of a column.
    at
        More rows, in any form of data, at which to evaluate the ratio.
    graph
        The edges of a field, which is refused: one draw has no density to compare.
    coords
        Labels for named dimensions, as a dict of lists.

    Returns
    -------
    xarray.Dataset
        `delta` by `feature`, and `ratio` and the dual weights `mu` by `obs`. The scalars are the
        primal and dual optima `log_ratio` and `dual_value`, their `duality_gap`, `n_obs`, and
        `gof_statistic`, `gof_df` and `gof_pvalue`. These last test the very parameters given, as
        if they had been fixed before the data were seen. With `at`, there is also `ratio_at` by
        `point`, which can be negative away from the data.

    Raises
    ------
    FitError
        If the model at these parameters is so far from the data that no such ratio exists.

    Examples
    --------
    >>> found = sp.density_ratio(model, data, {"mu": 0.5}, features=jnp.tanh, at=[0.0, 1.0, 2.0])
    >>> found["ratio"].shape, found["ratio_at"].shape
    ((200,), (3,))
    >>> bool(found["gof_pvalue"] < 0.01)  # The data have mu = 1.
    True
    """
    graph = graph_of(params, graph)
    problem, source = load(
        model, data, weights, coords, params=params, design=DesignArguments(graph=graph)
    )
    problem.design.require(problem, Needs.ROW_RATIO, "sp.density_ratio")
    selection, table = Selection.of(features, problem), problem.table
    theta = parameter_values(problem.traced, params, source, problem.labels)
    point = advance(problem.model.parameters, theta[None])
    rows, learnt = selection.rows, None
    if selection.uses(Combination):
        pilot = Pilot.standardised(problem, rows)
        learnt = learn(pilot, point).state
    states = selection.states(point, learnt)

    def fixed(rows: Rows) -> Rows:
        blocks = moments.prepare(selection.features, states, rows)
        return blocks.map(moments.freeze, problem.model, (point.theta, None))

    assumes = Assumes.STEIN_IDENTITY | Assumes.NEIGHBOURS | Assumes.SMOOTH_SCORE
    review(Fit(problem, point, assumes, given_features=selection.labelled_features(states)))
    found = ratio_at_fixed(fixed(rows), per_row=True)
    require_rows(problem, int(found.df[0]), "independent features")
    if np.isinf(found.log_ratio[0]):
        raise FitError(
            "There is no feasible dual solution at these parameters: no weighting of the rows "
            "gives all the Stein features a mean of zero, so the model is rejected outright. Try "
            "parameters nearer the data, or fewer features."
        )
    values = ratio_values(found)
    del values["criterion"]
    mu = np.where(table.weights > 0, values["mu"], -1.0)
    values["dual_value"] = table.total((table.weights * (-np.log(-mu) - 1 - mu)).sum(1))
    values["n_obs"] = whole_if_possible(table.count)
    result = labelled(values, problem.labels, selection.flat_labels)
    if at is not None:
        own = {dim: v for dim, v in source.dimensions.coords.items() if dim != "obs"}
        levels = {dim: problem.labels.coords[dim] for dim in problem.labels.levels.values()}
        other, points = load(model, at, coords=own | levels, params=params)
        points.dimensions.fitted_levels.update(levels)
        _check_alike(problem, other, points)
        parameter_values(other.traced, params, points, other.labels)
        blocks = fixed(Rows.of(other.table, selection.features.width))
        conditions = Conditions(blocks, None, selection.features.size, affine=True)
        new = conditions.ratios(np.zeros((1, 0)), found.delta)
        at_points = _by_row("ratio_at", new[0], other.labels).reset_coords(drop=True)
        result["ratio_at"] = at_points.rename(obs="point")
    return result


def _check_alike(problem: Problem, other: Problem, points: Source) -> None:
    shapes = [
        [v.shape for v in (*p.structure.observed, *p.structure.covariates)]
        for p in (problem, other)
    ]
    if shapes[0] != shapes[1]:
        raise DataError(f"The rows of `at` have shapes {shapes[1]}, and the data's {shapes[0]}.")
    known = problem.labels
    for name in (v.name for v in (*problem.structure.observed, *problem.structure.covariates)):
        dims = other.labels.dims[name]
        pair_dims(f"{name!r} in the data and in `at`", known.dims[name], dims, reorder=False)
        for dim, theirs in zip(dims, known.dims[name], strict=True):
            if theirs in known.named:
                points.dimensions.pair_with("the data, before `at`", dim, known.coords[theirs])
