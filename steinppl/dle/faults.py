"""The ways in which the default test of fit looks for a model to be wrong, by name."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrix
from steinppl.data.problem import Problem
from steinppl.steps.ranks import DEGREES

_ROWS_PER_TEST, _MOST_TESTS = 5, 600
"""The fewest rows for each feature at which the χ² law is a fair guide, and the most features."""
_INTERACTING = 8
"""The most covariates whose products are tried."""
_CENTRE, _SPREAD, _SKEWNESS, _TAILS = range(DEGREES)


class Part(NamedTuple):
    """A polynomial of one coordinate's rank, times some other coordinates and covariates."""

    axis: int
    degree: int
    columns: tuple[int, ...] = ()


def named_features(problem: Problem) -> dict[str, tuple[Part, ...]]:
    """As many of the features as the rows can support, by name."""
    spare = max(int(problem.table.count[0]) - problem.parameters_per_node, 0)
    most = min(spare // _ROWS_PER_TEST, _MOST_TESTS)
    return {name: tuple(parts) for name, *parts in itertools.islice(_candidates(problem), most)}


def _candidates(problem: Problem) -> Iterator[tuple]:
    """Each feature's name and parts, the most telling first."""
    structure, space = problem.structure, problem.model.space(problem.table.z[0, :1])
    names, two_valued = [], []
    coordinates: list[int] = []
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        own = [f"{variable.name} (axis {k})" for k in range(len(support.axes))]
        names += own if support.vector else problem.labels.observed[part]
        coordinates += range(part.start, part.start + len(own))
        two_valued += structure.binary[part][: len(own)].tolist()
    axes, size = list(enumerate(names)), len(names)
    graded = [(g, name) for g, name in axes if not two_valued[g]]
    covariates = list(enumerate(problem.labels.covariates, size))
    predicted = [
        (g, name, size + len(covariates) + g) for g, name in axes if size + len(covariates) > 1
    ]
    # The estimate leaves nothing to test in a pair that has a parameter of its own.
    linked = _linked(problem, coordinates)
    for (g, one), (h, other) in itertools.combinations(axes, 2):
        if not linked[g, h]:
            yield f"dependence of {one} and {other}", Part(g, _CENTRE, (h,)), Part(h, _CENTRE, (g,))
    yield from ((f"spread of {name}", Part(g, _SPREAD)) for g, name in graded)
    for (j, z), (g, name) in itertools.product(covariates, axes):
        yield f"trend of {name} with {z}", Part(g, _CENTRE, (j,))
    for what, degree in ("skewness", _SKEWNESS), ("tails", _TAILS):
        yield from ((f"{what} of {name}", Part(g, degree)) for g, name in graded)
    yield from ((f"centre of {name}", Part(g, _CENTRE)) for g, name in axes)
    for g, name, k in predicted:
        yield f"curvature of {name} in its prediction", Part(g, _CENTRE, (k, k))
        if not two_valued[g]:
            yield f"change in the spread of {name} with its prediction", Part(g, _SPREAD, (k,))
    for (j, z), (g, name) in itertools.product(covariates, axes):
        yield f"curvature of {name} in {z}", Part(g, _CENTRE, (j, j))
    for (j, z), (g, name) in itertools.product(covariates, graded):
        yield f"change in the spread of {name} with {z}", Part(g, _SPREAD, (j,))
    pairs = itertools.combinations(covariates if len(covariates) <= _INTERACTING else (), 2)
    for ((j, one), (k, other)), (g, name) in itertools.product(pairs, axes):
        yield f"interaction of {one} and {other} on {name}", Part(g, _CENTRE, (j, k))
    for (g, one), (h, other) in itertools.combinations(graded, 2):
        parts = Part(g, _SPREAD, (h, h)), Part(h, _SPREAD, (g, g))
        yield f"dependence of the spreads of {one} and {other}", *parts


def _linked(problem: Problem, coordinates: list[int]) -> Matrix:
    """Which pairs of coordinates have a parameter to themselves, in a network."""
    if not problem.is_network:
        return np.zeros((len(coordinates),) * 2, bool)
    touched = problem.table.team.sum(problem.sparsity.touched[coordinates]) > 0
    pairwise = touched[:, touched.sum(0) == 2].astype(float)
    return pairwise @ pairwise.T > 0
