"""Stein features from the rank of each coordinate in its orbit, given the rest of its row.

That rank is uniform under the model. So its Legendre polynomials have mean zero, and so has their
product with anything else in the row.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from steinppl.arrays import Indices, Matrices, Matrix, Vector
from steinppl.language.points import Point
from steinppl.operators.departures import Part, Regressor
from steinppl.steps.conditional import Conditional
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus
from steinppl.steps.ranks import DEGREES, indicators, ranks

_CHUNK = 2**14
"""How many rows' features are held at once. A batch has fewer rows."""


def _columns(layout: Layout, steps: LongSteps, wanted: set[Regressor]) -> dict[Regressor, Vector]:
    """Coordinates, covariates and the coordinates' predictions, squashed to ±1. Or indicators."""
    data = layout.data
    each = [(s.centre if s.predicted is None else s.predicted)[s.context] for s in steps.sweeps]
    centres = np.concatenate(each, 1)[:, : len(data.kinds)]
    centres = centres - data.at_rows(data.means(centres))
    standard = np.c_[
        layout.standard, centres / data.at_rows(np.sqrt(data.means(centres**2) + 1e-20))
    ]
    squashed, codes = (standard / np.sqrt(4 + standard**2)).T.copy(), np.c_[data.free, data.z].T
    return {c: squashed[c.place] if c.level is None else codes[c.place] == c.level for c in wanted}


class RankFeatures:
    """The named features at the rows, and what the model says of them within each orbit."""

    def __init__(
        self,
        layout: Layout,
        steps: LongSteps,
        point: Point,
        features: list[tuple[Part, ...]],
        by_louis: bool = False,
    ) -> None:
        self.data, self.by_louis = layout.data, by_louis
        self.parts: dict[tuple[int, int], dict[int, tuple[Regressor, ...]]] = defaultdict(dict)
        """For an axis and a degree, the columns that multiply it in each feature."""
        for k, own in enumerate(features):
            for axis, degree, columns in own:
                self.parts[axis, degree][k] = columns
        products = sorted({part.columns for own in features for part in own} - {()})
        self.columns = _columns(layout, steps, {column for own in products for column in own})
        self.means = {
            c: self.data.means(np.prod([self.columns[k] for k in c], 0)) for c in products
        }
        self.ranks = {key: np.zeros(len(self.data.x)) for key in self.parts}
        slopes = np.zeros((len(point.theta), len(features), self.data.model.parameters.size))
        within = np.zeros((len(point.theta), len(features), len(features)))
        for piece in steps.at(point) if features else ():
            if piece.sweep < len(self.data.kinds):  # Any later ones are oblique.
                self._add(piece, slopes, within)
        sums = steps.chains(point).slopes(slopes.mT).mT, within
        self.slopes, self.within = self.data.problem.table.total(sums)
        """By replicate: the slope of their sum along a step, and its variance in the orbits."""

    def _factors(self, axis: int, degree: int, rows: Indices) -> tuple[Indices, Matrix]:
        """The features that have this polynomial in them, and what it is multiplied by."""
        own = self.parts.get((axis, degree), {})
        factors, replicate = np.ones((len(own), len(rows))), self.data.replicate(rows)
        for factor, columns in zip(factors, own.values(), strict=True):
            for column in columns:
                factor *= self.columns[column].take(rows)
            factor -= self.means[columns][replicate] if columns else 0.0
        return np.array(list(own), int), factors

    def _add(self, piece: Conditional, slopes: Matrices, within: Matrices) -> None:
        rows, axis, degrees = piece.orbits.rows, piece.sweep, list(range(DEGREES))
        if self.data.unordered[axis]:
            degrees = [level for own, level in self.parts if own == axis]
            values, with_scores, with_each_other = indicators(piece, degrees)
        else:
            values, with_scores, with_each_other = ranks(
                piece, self.data.kinds[axis] == "angle", self.by_louis
            )
        own = [self._factors(axis, degree, rows) for degree in degrees]
        for d, (index, factors) in enumerate(own):
            if index.size:
                self.ranks[axis, degrees[d]][rows] = values[d]
                moving = piece.stacked(piece.in_theta(with_scores[:, d].T).T)
                weighted = piece.stacked(factors * piece.weights, 1)
                slopes[:, index[:, None], piece.entries] -= weighted @ moving
            for e, (other_index, others) in enumerate(own):
                if index.size and other_index.size:
                    both = piece.stacked(factors * (piece.weights * with_each_other[:, d, e]), 1)
                    within[:, index[:, None], other_index] += both @ piece.stacked(others.T)

    def chunks(self) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, len(self.data.x), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(self.data.x)))
            values = np.zeros((self.within.shape[1], len(rows)))
            for axis, degree in self.parts:
                index, factors = self._factors(axis, degree, rows)
                values[index] += self.ranks[axis, degree][rows] * factors
            yield slice(start, start + _CHUNK), values


def ranking_steps(layout: Layout, fitted: LongSteps | None, point: Point) -> LongSteps:
    """Steps along each coordinate. A few members give a rank, but counts need fine cells."""
    size = len(layout.data.kinds)
    if fitted and len(fitted.sweeps) >= size:
        return fitted
    sweeps = layout.each_coordinate()
    if all(sweep.exhaustive(0) for sweep in sweeps if sweep.integer.size):
        # A reference that leans towards its row would bias so coarse a rank. But a prediction must
        # be the same function of every row, or one that is only noise would seem to tell of it.
        pairs = zip(layout.each_coordinate(left_out=True), sweeps, strict=True)
        sweeps = [replace(without, predicted=within.centre) for without, within in pairs]
        return LongSteps(sweeps, 0 if size == 2 else -1)  # 16 members, or 8 to save time.
    level = max(fitted.level if fitted else 0, 1)
    return LongSteps([focus(sweep, point.theta[0], 1) for sweep in sweeps], level)
