"""The ways in which the default test of fit looks for a model to be wrong, by name."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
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


class Regressor(NamedTuple):
    """A free coordinate, a covariate or a prediction, in that order. Or one level of one."""

    place: int
    level: int | None = None


class Part(NamedTuple):
    """A polynomial of one coordinate's rank, times some other coordinates and covariates.

    For a coordinate in no order, the `degree` is a level, whose indicator is used.
    """

    axis: int
    degree: int
    columns: tuple[Regressor, ...] = ()


class _View(NamedTuple):
    """One number that tells of a variable: its value, or the indicator of one of its levels."""

    column: Regressor
    name: str

    def times(self, *others: "_View") -> Part:
        """Its departure from what the model expects, times other views."""
        place, level = self.column
        return Part(place, _CENTRE if level is None else level, tuple(v.column for v in others))

    def shape(self, degree: int, *others: "_View") -> Part:
        return self.times(*others)._replace(degree=degree)


Named = Mapping[str, tuple[Part, ...]]


class Unused(NamedTuple):
    """What no feature is to use."""

    covariates: Collection[int] = ()
    predictions: bool = False


def named_features(problem: Problem, unused: Unused) -> Named:
    """As many of the features as the rows can support, by name."""
    spare = max(int(problem.table.count[0]) - problem.parameters_per_node, 0)
    most = min(spare // _ROWS_PER_TEST, _MOST_TESTS)
    named: dict[str, tuple[Part, ...]] = {}
    # A variable's levels are taken together or not at all, so that their order cannot matter.
    for group in _candidates(problem, unused):
        if len(named) == most:
            break
        if len(named) + len(group) <= most:
            named.update(group)
    return named


def ordered_triangles(named: Named) -> int:
    """In how many ways three features of dependence join three variables, as ab, bc and ca do."""
    linked: dict[Regressor, set[Regressor]] = defaultdict(set)
    for parts in named.values():
        if len(ends := [column for part in parts for column in part.columns]) == len(parts) == 2:
            linked[ends[0]].add(ends[1])
            linked[ends[1]].add(ends[0])
    return sum(len(own & linked[other]) for own in linked.values() for other in own)


def _views(problem: Problem, place: int, column: int, name: str) -> list[_View]:
    """Those of the variable at some `place`, which is some `column` of the data."""
    if column not in problem.common_levels:
        return [_View(Regressor(place), name)]
    return [
        _View(Regressor(place, level), f"{name} = {problem.labels.level(column, level)}")
        for level in problem.common_levels[column]
    ]


def _candidates(problem: Problem, unused: Unused) -> Iterator[Named]:
    """Groups of features, the most telling first."""
    structure, space = problem.structure, problem.model.space(problem.table.z[0, :1])
    names = []
    coordinates: list[int] = []
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        own = [f"{variable.name} (axis {k})" for k in range(len(support.axes))]
        names += own if support.vector else problem.labels.observed[part]
        coordinates += range(part.start, part.start + len(own))
    axes = [_views(problem, g, coordinates[g], name) for g, name in enumerate(names)]
    covariates = [
        _views(problem, len(axes) + j, len(structure.levels) + j, name)
        for j, name in enumerate(problem.labels.covariates)
        if j not in unused.covariates
    ]
    ordered = [x for views in axes for x in views if x.column.level is None]
    graded = [x for x in ordered if not structure.binary[coordinates[x.column.place]]]
    numeric = [z for views in covariates for z in views if z.column.level is None]
    size, product = len(axes) + len(problem.labels.covariates), itertools.product

    # The estimate leaves nothing to test in a pair that has a parameter of its own.
    linked = _linked(problem, coordinates)
    for (g, xs), (h, ys) in itertools.combinations(enumerate(axes), 2):
        pairs = () if linked[g, h] else product(xs, ys)
        yield {f"dependence of {x.name} and {y.name}": (x.times(y), y.times(x)) for x, y in pairs}
    yield from ({f"spread of {x.name}": (x.shape(_SPREAD),)} for x in graded)
    for zs, xs in product(covariates, axes):
        yield {f"trend of {x.name} with {z.name}": (x.times(z),) for z, x in product(zs, xs)}
    for what, degree in ("skewness", _SKEWNESS), ("tails", _TAILS):
        yield from ({f"{what} of {x.name}": (x.shape(degree),)} for x in graded)
    yield from ({f"centre of {x.name}": (x.times(),) for x in xs} for xs in axes)
    for x in ordered if size > 1 and not unused.predictions else ():
        z = _View(Regressor(size + x.column.place), "its prediction")
        yield {f"curvature of {x.name} in {z.name}": (x.times(z, z),)}
        if x in graded:
            yield {f"change in the spread of {x.name} with {z.name}": (x.shape(_SPREAD, z),)}
    for z, xs in product(numeric, axes):
        yield {f"curvature of {x.name} in {z.name}": (x.times(z, z),) for x in xs}
    for zs, x in product(covariates, graded):
        yield {
            f"change in the spread of {x.name} with {z.name}": (x.shape(_SPREAD, z),) for z in zs
        }
    both = itertools.combinations(covariates if len(covariates) <= _INTERACTING else (), 2)
    for (ys, zs), xs in product(both, axes):
        yield {
            f"interaction of {y.name} and {z.name} on {x.name}": (x.times(y, z),)
            for y, z, x in product(ys, zs, xs)
        }
    for x, y in itertools.combinations(graded, 2):
        parts = x.shape(_SPREAD, y, y), y.shape(_SPREAD, x, x)
        yield {f"dependence of the spreads of {x.name} and {y.name}": parts}


def _linked(problem: Problem, coordinates: list[int]) -> Matrix:
    """Which pairs of coordinates have a parameter to themselves, in a network."""
    if not problem.is_network:
        return np.zeros((len(coordinates),) * 2, bool)
    touched = problem.table.total(problem.sparsity.touched[coordinates]) > 0
    pairwise = touched[:, touched.sum(0) == 2].astype(float)
    return pairwise @ pairwise.T > 0
