"""A field's Stein features at the members of some orbits: those that fit, and those that test.

For an Ising coupling, t at site i is sᵢ Σⱼ sⱼ over its neighbours j. Its further feature is *t in
the neighbours' places*: sᵢ Σⱼ Σₖ sₖ, where k runs over the neighbours of j that are two steps from
i.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Matrix
from steinppl.data.problem import Problem
from steinppl.designs.field.joint import Joint
from steinppl.designs.field.tables import MemberTable
from steinppl.precision import RESIDUAL, TINY
from steinppl.steps.lattices import Members

_SITES_PER_FEATURE = 15
"""With fewer, weighing the further features would cost more precision than they add."""
_MOST_FURTHER, _MOST_TESTS = 60, 40
"""The most features in the neighbours' places, and the most others. Time grows with their
number."""
_GAUSSIAN_RANK = 0.85
"""tanh(0.85 s) is within 0.02 of 2Φ(s) − 1, a Gaussian's rank."""
_SHAPES = ("centre", "spread", "skewness", "tails")


class Shape(NamedTuple):
    """A polynomial of a coordinate's rank in its orbit, or the indicator of one of its levels."""

    coordinate: int
    degree: int
    level: int | None = None


class Test(NamedTuple):
    """A shape, times a power of one covariate or of its own prediction."""

    shape: Shape
    covariate: int | None = None
    """None stands for the prediction."""
    power: int = 0


@dataclass(frozen=True)
class FieldFeatures:
    """t; some entries of t in the neighbours' places; and the tests. They come in that order."""

    problem: Problem
    further: Indices
    tests: list[Test]
    names: list[str]
    """Those of all but t."""
    covariates: Matrix
    """Each site's, squashed to ±1."""

    @classmethod
    def of(cls, problem: Problem, joint: Joint, graphs: list[str]) -> "FieldFeatures":
        """As many as the sites can support. The parameters of the pair factors come first."""
        free, room = problem.model.parameters.free, int(problem.table.count[0] / _SITES_PER_FEATURE)
        paired = np.tile(_in_pair_factors(joint), len(graphs))
        further = np.argsort(~paired, kind="stable")[: min(room, _MOST_FURTHER)]
        entries = problem.labels.step_labels
        names = [
            f"reach of {entries[k % free]} beyond the neighbours" + f" in {graph}" * bool(graph)
            for k, graph in ((k, graphs[k // free]) for k in further)
        ]
        z = np.asarray(joint.z)
        standard = (z - z.mean(0)) / (z.std(0) + TINY)
        tests = dict(
            itertools.islice(_tests(problem, np.ptp(z, axis=0) > 0), min(room, _MOST_TESTS))
        )
        names = [
            f"{name} #{names[:k].count(name) + 1}" if name in names[:k] else name
            for k, name in enumerate(names)
        ]
        return cls(problem, further, list(tests.values()), [*names, *tests], _squashed(standard))

    @property
    def size(self) -> int:
        return self.problem.model.parameters.free + len(self.names)

    def charts(self, sites: Indices, members: MemberTable) -> MemberTable:
        """The members in standard units. Angles and codes are left as they are."""
        problem, placement = self.problem, self.problem.placement
        space = problem.model.space(problem.table.z[0, sites, None])
        standard = (space.chart(members, placement.pad[0]) - placement.centre[0]) / placement.scale[
            0
        ]
        return np.where(
            self._angles | problem.structure.unordered, members, np.nan_to_num(standard)
        )

    @property
    def _angles(self) -> np.ndarray:
        observed = self.problem.structure.observed
        return np.repeat(
            [bool(v.kind and v.kind.periodic) for v in observed], [v.size for v in observed]
        )

    def at(
        self,
        sites: Indices,
        probabilities: Members,
        charts: MemberTable,
        t: MemberTable,
        further: MemberTable,
    ) -> MemberTable:
        """Every feature at every member, less its mean over the orbit."""
        fitted = t.shape[-1] + further.shape[-1]
        table = np.empty((self.size, *probabilities.shape))
        table[:fitted] = np.moveaxis(np.concatenate([t, further], -1), -1, 0)
        shapes = self._shapes(probabilities, charts)
        for column, (shape, covariate, power) in zip(table[fitted:], self.tests, strict=True):
            values, prediction = shapes[shape]
            factor = prediction if covariate is None else self.covariates[sites, covariate, None]
            np.multiply(values, factor**power, out=column)
        table -= np.einsum("fok,ok->fo", table, probabilities)[..., None]
        return np.moveaxis(table, 0, -1)

    def _shapes(
        self, probabilities: Members, charts: MemberTable
    ) -> dict[Shape, tuple[Members, Float[np.ndarray, "sites 1"]]]:
        """Each shape at the members, with what the neighbours predict of its coordinate."""

        def mean(values: np.ndarray) -> np.ndarray:
            return np.einsum("ok,ok->o", values, probabilities)[:, None]

        wanted = {test.shape for test in self.tests}
        found: dict[Shape, tuple[Members, np.ndarray]] = {}
        for coordinate in {shape.coordinate for shape in wanted}:
            values, own = charts[..., coordinate], [s for s in wanted if s.coordinate == coordinate]
            if self.problem.structure.unordered[coordinate]:
                found |= {s: (values == s.level, 2 * mean(values == s.level) - 1) for s in own}
                continue
            if self._angles[coordinate]:  # Its prediction is how concentrated it is.
                resultant = mean(wave := np.exp(1j * values))
                wave, prediction = wave * np.exp(-1j * np.angle(resultant)), 2 * abs(resultant) - 1
                polynomials = [wave.imag, -wave.real, -(wave**2).imag, (wave**2).real]
            else:
                centre = mean(values)
                spread = np.sqrt(mean((values - centre) ** 2))
                rank = np.tanh(
                    _GAUSSIAN_RANK * (values - centre) / np.where(spread > RESIDUAL, spread, np.inf)
                )
                legendre = np.polynomial.legendre.legvander(rank, max(s.degree for s in own) + 1)
                polynomials, prediction = list(np.moveaxis(legendre, -1, 0)[1:]), _squashed(centre)
            found |= {shape: (polynomials[shape.degree], prediction) for shape in own}
        return found


def _squashed(standard: np.ndarray) -> np.ndarray:
    return standard / np.sqrt(4 + standard**2)


def _in_pair_factors(joint: Joint) -> np.ndarray:
    """Which entries of a step belong to parameters that a pair factor reads."""
    members = joint.site.parameters.members
    unread = [set(each.model.structure.hyperparameters) for each in joint.interactions]
    return np.repeat(
        [any(m.name not in names for names in unread) for m in members], [m.free for m in members]
    )


def _tests(problem: Problem, varies: np.ndarray) -> list[tuple[str, Test]]:
    """The tests by name, the most telling first."""
    structure, labels = problem.declared, problem.labels
    centres, graded = [], []
    for k, name in enumerate(labels.observed):
        if structure.unordered[k]:
            centres += [
                (f"{name} = {labels.level(k, j)}", Shape(k, 0, j)) for j in problem.common_levels[k]
            ]
        else:
            centres.append((name, Shape(k, 0)))
            graded += [(name, k)] * (not structure.binary[k])
    numeric = np.flatnonzero(varies & (structure.covariate_levels <= 2)).tolist()
    tests = [
        (f"{what} of {name}", Test(Shape(k, degree)))
        for degree, what in list(enumerate(_SHAPES))[1:]
        for name, k in graded
    ]
    tests += [(f"centre of {name}", Test(shape)) for name, shape in centres]
    for power, what in (1, "trend of {} with {}"), (2, "curvature of {} in {}"):
        for j in [None, *numeric]:
            other = "its prediction" if j is None else labels.covariates[j]
            tests += [(what.format(name, other), Test(shape, j, power)) for name, shape in centres]
    for j in [None, *numeric]:
        other = "its prediction" if j is None else labels.covariates[j]
        tests += [
            (f"change in the spread of {name} with {other}", Test(Shape(k, 1), j, 1))
            for name, k in graded
        ]
    return tests
