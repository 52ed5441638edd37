"""The `survey` argument, and its checks against the rows."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from steinppl.arrays import ByRow
from steinppl.data.screen import Screen
from steinppl.data.spelling import listed
from steinppl.data.table import Table
from steinppl.data.weights import number_for_each_row
from steinppl.designs.cluster_labels import read_clusters
from steinppl.designs.clusters import Clusters
from steinppl.designs.survey import Survey, Units
from steinppl.errors import DataError

ByName: TypeAlias = str | ArrayLike


@dataclass(frozen=True, eq=False)
class SurveyPlan:
    """What `sp.survey` returns."""

    weights: ByName | None
    strata: ByName | None = None
    population: ByName | None = None


def survey(
    weights: ByName | None, *, strata: ByName | None = None, population: ByName | None = None
) -> SurveyPlan:
    """Say how the rows were sampled, for the `survey` argument of `fit`.

    The `clusters` of `fit` are the primary units, and are nested in the strata. Without them, each
    row is a unit. Each argument is the name of a column, or an array with a value for each row.

    Parameters
    ----------
    weights
        The sampling weights, whose scale does not matter. To fit a subpopulation, give the other
        rows a weight of zero, so that their units stay in the design. None makes them all equal.
    strata
        The label of each row's stratum.
    population
        The number of units that each row's stratum has in the population. The variance then has
        the finite-population correction. One number serves for all the strata.

    Returns
    -------
    SurveyPlan
        The plan, which reads nothing until it is given with data.

    Examples
    --------
    >>> sample = data | {"weight": np.tile([10.0, 30.0], 100), "region": ["north", "south"] * 100}
    >>> result = sp.fit(model, sample, survey=sp.survey("weight", strata="region"))
    >>> result["fit"]["variance_df"].item()  # 200 units, less two strata.
    198
    """
    return SurveyPlan(weights, strata, population)


def read_survey(screen: Screen, plan: object, clusters: Clusters | None) -> Survey:
    if not isinstance(plan, SurveyPlan):
        raise DataError(
            f"`survey` is a {type(plan).__name__}. Give sp.survey(weights), with any strata."
        )

    def read(what: str, given: ByName | None, default: float) -> ByRow:
        if given is None or (isinstance(given, Real) and np.isinf(default)):
            return np.full(
                screen.source.leading_shape(), default if given is None else given, float
            )
        return number_for_each_row(screen, what, given)

    weights = read("sampling weights", plan.weights, 1.0)
    screen.refuse(
        ~(np.isfinite(weights) & (weights >= 0)),
        "The sampling weights are negative, missing or infinite",
        "Give each row the reciprocal of its chance of being sampled, or zero to leave it out.",
    )
    strata = None if plan.strata is None else read_clusters(screen, plan.strata, "strata")
    if strata:
        remedy = "Give every row its stratum, as even a row that is dropped counts in the design."
        screen.refuse(strata.codes < 0, "The stratum is missing", remedy)
    population = read("population sizes", plan.population, np.inf)
    design = Survey(weights, strata, clusters, population)
    for replicate in set(range(len(weights))) - set(screen.faults):
        _check_units(screen, design.take([replicate]), replicate)
    return design


def _check_units(screen: Screen, design: Survey, replicate: int) -> None:
    (strata,), (clusters,), (population,) = *design.codes(), design.population

    def refuse(rows: np.ndarray, found: str, remedy: str) -> None:
        flags = np.zeros((screen.source.leading_shape()[0], len(rows)), bool)
        flags[replicate] = rows
        bad = design.strata.labels[np.unique(strata[rows])] if design.strata else ()
        subject = "Each of the strata" if len(bad) > 1 else "The stratum"
        subject = f"{subject} {listed(bad)}" if design.strata else "The sample"
        screen.refuse(flags, f"{subject} {found},", remedy)

    first, which = np.unique(strata, True, True)[1:]
    remedy = "Give all of a stratum's rows the number of units that it has in the population."
    refuse(population != population[first][which], "has no one population size", remedy)
    units = Units.of(strata, clusters, population)
    sampled = np.bincount(units.stratum, minlength=strata.max() + 1)[strata]
    remedy = "Give its number of units in the population, and not the share that was sampled."
    refuse(population < sampled, "has more units than its population", remedy)
    remedy = "Nothing shows how its units vary. Merge it with a similar stratum."
    refuse((sampled == 1) & (population > 1), "has only one unit", remedy)
    remedy = "Leave out `population`, to take the units as one draw from the model."
    census = np.full(len(strata), not units.unsampled.any())
    refuse(census, "holds its whole population, and so has no sampling error", remedy)


def with_sampling_weights(table: Table, weights: ByRow) -> Table:
    """They are scaled to add up to the number of rows, which the rest of a fit takes for n."""
    weights = np.where(table.weights > 0, weights, 0.0)
    weights = weights / weights.max(1, keepdims=True)
    return replace(table, weights=weights * (table.count / weights.sum(1))[:, None])
