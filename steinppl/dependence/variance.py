"""From an estimate's terms at each row, to a variance that allows for their dependence."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from steinppl.arrays import ByRow, Indices, Matrices, Matrix, Vector
from steinppl.data.dependence import Clusters, Lags, Neighbours, Series
from steinppl.data.problem import Problem
from steinppl.dependence.clusters import (
    FEW,
    cluster_variance,
    concentration,
    count_clusters,
    membership,
)
from steinppl.dependence.series import (
    choose_lags,
    in_time,
    moving_sums,
    series_variance,
    window_bias,
)
from steinppl.dependence.testing import grouped_statistic
from steinppl.errors import DataError
from steinppl.solve.covariance import rows_variance
from steinppl.solve.linalg import inverse, mahalanobis, symmetric, whitener

_UPPER = 0.975
"""The variance is widened so that the Gaussian has Student's quantile here."""
_VERY_FEW = 15
"""With fewer clusters than this, or degrees of freedom, no correction can be relied on."""
_COLLAPSED = 4.0
"""The rows' variance has collapsed where it is under the engine's own by more than this factor."""
_BARTLETT = 1.5
"""A Bartlett window of m rows leaves this × n/m degrees of freedom."""
_WINDOWS_IN_BLOCK = 2
"""A series is tested in blocks of at least so many windows, so that they are nearly independent."""
_CLEAR = 2.0
"""How many of its own standard errors a sum over pairs must be above zero, to be of use."""


class Dependent(NamedTuple):
    """What is known of Σu, once the dependence of the rows is allowed for."""

    variance: Matrices
    groups: Indices | None
    """For each row, its cluster or its stretch of the series. These are taken to be independent.
    A field has none."""
    found: Mapping[str, int]
    """The number of clusters or of lags, by its name in a result."""
    warnings: list[str]


def side_by_side(blocks: Iterable[tuple[Matrices, ByRow]]) -> tuple[Matrix, Vector]:
    """One data set's blocks of terms as a single array of equation × row, with their weights."""
    terms, weights = (np.concatenate(parts, -1)[0] for parts in zip(*blocks, strict=True))
    return np.where(weights > 0, terms, 0.0), weights


def row_groups(problem: Problem, lags: int = 0) -> Indices:
    """Each row's cluster. A series is cut into about √n stretches, or fewer if its `lags` ask."""
    if isinstance(problem.dependence, Clusters):
        return problem.dependence.codes[0, problem.rows]
    times = problem.rows - problem.rows.min()
    length = max(_WINDOWS_IN_BLOCK * (lags + 1), np.sqrt(span := times.max() + 1))
    return times * int(max(span / length, 2)) // span


def allow_for_dependence(
    problem: Problem, terms: Matrix, slope: Matrices, own: Matrices | None = None, spare: int = 0
) -> Dependent:
    """The variance of the sum of `terms` (equation × row), whose derivative is `slope`.

    If an event never occurs, as a prior allows, the rows show no variance. What the engine found on
    its `own`, for independent rows, then takes its place. If the terms combine `spare` more
    features than there are parameters, the combination is estimated too. Each such feature adds
    about one part in the degrees of freedom to the true variance, and takes as much from the rows'.
    """
    (weights,), table = problem.table.weights, problem.table
    terms = terms - table.total(terms @ weights)[:, None] / problem.table.count[0]
    seen = rows_variance([(terms[None], weights[None])], table)
    unseen = 0 * seen if own is None else _shortfall(own, seen)
    root = whitener(seen + unseen)[0]
    white, back = terms.T @ root, (seen + unseen) @ root
    if isinstance(problem.dependence, Clusters):
        found, df = _of_clusters(problem, white, np.c_[terms.T, terms.T @ inverse(slope)[0]])
    elif isinstance(problem.dependence, Series):
        found, df = _of_series(problem, white, problem.dependence.lags)
    elif isinstance(problem.dependence, Neighbours):
        found, df = _of_neighbours(problem.dependence, white * weights[:, None]), np.inf
    student = special.stdtrit(max(df, 1), _UPPER) / special.ndtri(_UPPER)
    widening = (student * (1 + spare / (df + 1))) ** 2
    return found._replace(variance=symmetric(widening * back @ found.variance @ back.mT) + unseen)


def separate_variances(problem: Problem, terms: Matrix) -> tuple[Vector, float]:
    """The variance of each column's sum, over clusters or lags, and its degrees of freedom.

    The `terms` (row × equation) have a mean of zero. They may be too many for a whole covariance.
    """
    (weights,), dependence = problem.table.weights, problem.dependence
    if not isinstance(dependence, Series):
        clusters = row_groups(problem)
        worth = count_clusters(weights, clusters, problem.table)[1]
        return ((membership(clusters, weights) @ terms) ** 2).sum(0), worth - 1
    series, lags = in_time(terms * weights[:, None], problem.rows), dependence.lags
    if not isinstance(lags, int):
        unit = np.nan_to_num(series / np.linalg.norm(series, axis=0))
        lags = choose_lags(unit[:, [np.abs((unit[1:] * unit[:-1]).sum(0)).argmax()]])
    variances = (moving_sums(series, min(lags, len(series) // 2)) ** 2).sum(0)
    if dependence.lags == "auto":  # As in `window_bias`.
        variances += np.maximum(variances - (moving_sums(series, lags // 2) ** 2).sum(0), 0)
    return variances, _BARTLETT * len(series) / (lags + 1)


def dependent_statistic(problem: Problem, dependent: Dependent, features: Matrix) -> float:
    """A χ² test that `features` (feature × row) have mean zero. They have Σ w u uᵀ = 1."""
    weights = problem.table.weights[0]
    if dependent.groups is not None:
        sums = membership(dependent.groups, weights) @ features.T
        return grouped_statistic(sums, problem.table)
    if not (len(features) and isinstance(problem.dependence, Neighbours)):
        return 0.0
    variance = _of_neighbours(problem.dependence, (features * weights).T).variance
    return float(mahalanobis((features @ weights)[None], variance)[0])


def _shortfall(own: Matrices, seen: Matrices) -> Matrices:
    """The positive part of `own` less a multiple of `seen`, in units where `own` is one."""
    root = whitener(own)
    ratios, axes = np.linalg.eigh(np.nan_to_num(root.mT @ seen @ root))
    back = own @ root @ axes
    return (back * np.maximum(1 - _COLLAPSED * ratios, 0)[:, None]) @ back.mT


def _of_clusters(problem: Problem, white: Matrix, influences: Matrix) -> tuple[Dependent, float]:
    """`influences` has each row's terms, and then its effect on each entry of the estimate."""
    rows = problem.table.weights[0], row_groups(problem), problem.table
    (count, worth), warnings = count_clusters(*rows), []
    if count < 2:
        raise DataError(
            "All the rows are in one cluster, so nothing shows how far the estimate could vary. "
            "For one long series give `lags`, and for one map give a `graph`."
        )
    resting, few = concentration(influences, *rows)
    if count < _VERY_FEW:
        warnings.append(
            f"There are only {count} clusters. Standard errors come from how they differ, so they "
            "are themselves very uncertain, and the test of fit has little power."
        )
    elif few.any():
        names = problem.labels.of_step(np.logical_or(*np.split(few, 2)))
        warnings.append(
            f"The estimate of {names} rests on {FEW} clusters or fewer, as "
            "for a cluster's own intercept, a rare treatment or an extreme cluster. So few cannot "
            "show how far it could vary, and its standard error may be far too small."
        )
    variance = cluster_variance(white, *rows, resting.min())[None]
    return Dependent(variance, rows[1], {"n_clusters": count}, warnings), worth - 1


def _of_series(problem: Problem, white: Matrix, given: Lags) -> tuple[Dependent, float]:
    series = in_time(white * problem.table.weights[0, :, None], problem.rows)
    lags = given if isinstance(given, int) else choose_lags(series)
    df, warnings = _BARTLETT * len(series) / (lags + 1), []
    if df < _VERY_FEW:
        warnings.append(
            f"The series has {len(series):,} rows, and a window of {lags} lags. "
            "It holds so few independent stretches that the standard errors are very uncertain. "
            "Model any trend, or give earlier values as covariates."
        )
    variance = series_variance(series, min(lags, len(series) // 2))
    if given == "auto":
        variance = variance + window_bias(series, lags, variance)
    return Dependent(variance[None], row_groups(problem, lags), {"lags": lags}, warnings), df


def _of_neighbours(neighbours: Neighbours, white: Matrix) -> Dependent:
    """V = Σ uᵢ uⱼᵀ over sites that are the same or are neighbours (Coeurjolly and Rubak, 2013).

    The terms of any other two are uncorrelated. Under strong dependence the sum nearly cancels, so
    it is never taken to be below its own standard error.
    """
    adjacent = neighbours.adjacent
    values, axes = np.linalg.eigh(np.nan_to_num(symmetric(white.T @ (white + adjacent @ white))))
    squares = (white @ axes) ** 2
    errors = np.sqrt(2 * (squares * (adjacent @ squares)).sum(0))
    warnings = [
        "The sites depend so strongly on each other, or have so many neighbours, that this "
        "engine's standard errors are very uncertain. Use sp.DLE() with its default features."
    ] * bool((values < _CLEAR * errors).any())
    variance = (axes * np.maximum(values, errors)) @ axes.T
    return Dependent(variance[None], None, {}, warnings)
