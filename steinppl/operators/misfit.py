"""The default test of fit, with features that each name a way in which a model can be wrong.

Given the rest of its row, each coordinate has a rank in its orbit, which is uniform under the
model. Legendre polynomials of that rank have mean zero, and so has their product with anything else
in the row. These are Stein features that are bounded, and they give Neyman's smooth test.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Matrices, Matrix, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.estimate.equations import EstimatingFunction, Leftover
from steinppl.estimate.ratio import Ratio, ratio_along
from steinppl.language.points import Point
from steinppl.operators.departures import Part, Regressor, named_features
from steinppl.operators.selection import efficient_labels
from steinppl.solve.linalg import symmetric, whitener
from steinppl.steps.conditional import Conditional
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus
from steinppl.steps.ranks import DEGREES, indicators, ranks

_NEW = 0.02
"""The least share of its variance that a combination must keep, once the estimate has taken its
part. Below that it is mostly a rare event or rounding, and far from Gaussian."""
_CURVED = 4.0
"""The estimate's part is known only to first order, so that share is also at least this × p / n.
The second-order error is then under half of what is left."""
_NAMED = 0.2
"""The least such share at which a feature still measures what its name says."""
_COLLAPSED = 0.5
"""A feature's variance over the rows is never taken to be below this share of the model's.
Chance seldom halves it, and a rare event that does not occur would take it to nothing."""
_ROUNDING = 1e-12
_CHUNK = 2**14
"""How many rows' features are held at once."""


class Tested(NamedTuple):
    """Equations at a `point`, and the rows on which they are to be tested."""

    problem: Problem
    point: Point
    slope: Matrices
    function: EstimatingFunction
    layout: Layout
    """The rows that are read, which may be a sample."""
    terms: Matrix
    """ψ at each distinct one."""
    rows: Indices | None = None
    """Where they are in the data, if they are a sample."""


def _has_ranks(problem: Problem, point: Point) -> bool:
    """False if a row was rounded on to a boundary where the density is infinite.

    Much of the mass is within rounding of such a boundary, so that row's rank is unknown.
    """
    table = problem.table
    if not table.touches_boundary:
        return True
    values = evaluate(problem.model, point.theta, table.exact, table.z)
    return not table.total(np.sum(~(values < np.inf)))


def _columns(layout: Layout, steps: LongSteps, wanted: set[Regressor]) -> dict[Regressor, Vector]:
    """Coordinates, covariates and the coordinates' predictions, squashed to ±1. Or indicators."""
    data = layout.data
    centres = np.concatenate([sweep.centre[sweep.context] for sweep in steps.sweeps], 1)
    centres = centres[:, : len(data.kinds)]
    centres = centres - data.mean(centres)
    standard = np.c_[layout.standard, centres / np.sqrt(data.mean(centres**2) + 1e-20)]
    squashed, codes = (standard / np.sqrt(4 + standard**2)).T.copy(), np.c_[data.free, data.z].T
    return {c: squashed[c.place] if c.level is None else codes[c.place] == c.level for c in wanted}


class _Features:
    """The named features at the rows, and what the model says of them within each orbit."""

    def __init__(
        self, layout: Layout, steps: LongSteps, point: Point, features: list[tuple[Part, ...]]
    ) -> None:
        self.data = layout.data
        self.parts: dict[tuple[int, int], dict[int, tuple[Regressor, ...]]] = defaultdict(dict)
        """For an axis and a degree, the columns that multiply it in each feature."""
        for k, own in enumerate(features):
            for axis, degree, columns in own:
                self.parts[axis, degree][k] = columns
        products = sorted({part.columns for own in features for part in own} - {()})
        self.columns = _columns(layout, steps, {column for own in products for column in own})
        self.means = {c: self.data.mean(np.prod([self.columns[k] for k in c], 0)) for c in products}
        self.ranks = {key: np.zeros(len(self.data.x)) for key in self.parts}
        slopes = np.zeros((len(features), self.data.model.parameters.size))
        within = np.zeros((len(features), len(features)))
        for piece in steps.at(point) if features else ():
            if piece.sweep < len(self.data.kinds):  # Any later ones are oblique.
                self._add(piece, slopes, within)
        sums = steps.chain(point).slopes(slopes.T).T, within
        self.slopes, self.within = self.data.problem.table.total(sums)
        """The derivative of their sum along a step, and their variance within the orbits."""

    def _factors(self, axis: int, degree: int, rows: Indices) -> tuple[Indices, Matrix]:
        """The features that have this polynomial in them, and what it is multiplied by."""
        own = self.parts.get((axis, degree), {})
        factors = np.ones((len(own), len(rows)))
        for factor, columns in zip(factors, own.values(), strict=True):
            for column in columns:
                factor *= self.columns[column].take(rows)
            factor -= self.means.get(columns, 0.0)
        return np.array(list(own), int), factors

    def _add(self, piece: Conditional, slopes: Matrix, within: Matrix) -> None:
        rows, axis, degrees = piece.orbits.rows, piece.sweep, list(range(DEGREES))
        if self.data.unordered[axis]:
            degrees = [level for own, level in self.parts if own == axis]
            values, with_scores, with_each_other = indicators(piece, degrees)
        else:
            values, with_scores, with_each_other = ranks(piece, self.data.kinds[axis] == "angle")
        own = [self._factors(axis, degree, rows) for degree in degrees]
        for d, (index, factors) in enumerate(own):
            if index.size:
                self.ranks[axis, degrees[d]][rows] = values[d]
            slopes[index[:, None], piece.entries] -= (factors * piece.weights) @ with_scores[:, d]
            for e, (other_index, others) in enumerate(own):
                both = factors * (piece.weights * with_each_other[:, d, e])
                within[index[:, None], other_index] += both @ others.T

    def chunks(self) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, len(self.data.x), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(self.data.x)))
            values = np.zeros((len(self.within), len(rows)))
            for axis, degree in self.parts:
                index, factors = self._factors(axis, degree, rows)
                values[index] += self.ranks[axis, degree][rows] * factors
            yield slice(start, start + _CHUNK), values


def _lines(layout: Layout, fitted: LongSteps | None, point: Point) -> LongSteps:
    """Steps along each coordinate. A few members give a rank, but counts need fine cells."""
    size = len(layout.data.kinds)
    if fitted and len(fitted.sweeps) >= size:
        return fitted
    sweeps = layout.each_coordinate()
    if all(sweep.exhaustive(0) for sweep in sweeps if sweep.integer.size):
        return LongSteps(sweeps, 0 if size == 2 else -1)  # 16 members, or 8 to save time.
    level = max(fitted.level if fitted else 0, 1)
    return LongSteps([focus(sweep, point.theta[0], 1) for sweep in sweeps], level)


def _over(slopes: Matrix, jacobian: Matrix) -> Matrix:
    """`slopes` times the inverse of a Jacobian, which is symmetric or nearly so."""
    if not len(slopes):
        return slopes
    root = whitener(symmetric(jacobian[None]))[0]
    if np.array_equal(jacobian, jacobian.T):
        return slopes @ root @ root.T
    return slopes @ root @ np.linalg.pinv(root.T @ jacobian @ root) @ root.T


def rank_features(tested: Tested) -> Leftover:
    """The features that test an estimate which solves Σψ = 0, and their test on independent rows.

    The statistic is SᵀV⁻¹S, for the features' sum S and its variance V.
    """
    problem, data, named = tested.problem, tested.layout.data, named_features(tested.problem)
    labels = [*efficient_labels(len(tested.terms)), *named]
    absent = Ratio.absent(problem, labels)
    if not _has_ranks(problem, tested.point):
        return Leftover(problem, lambda adding: np.zeros((0, 0)), np.eye(0), np.zeros(0), absent)
    steps = _lines(tested.layout, tested.function.steps, tested.point)
    features = _Features(tested.layout, steps, tested.point, list(named.values()))
    corrected, count = _Corrected(tested, features), data.problem.table.count[0]
    total, variance, seen = corrected.moments()
    # With one coordinate the model gives V. With more, only the rows show how they covary.
    from_model = len(steps.sweeps) == 1
    if from_model:
        variance = symmetric(features.within - corrected.correction @ features.slopes.T)
    expected, fitted = np.diag(features.within), problem.parameters_per_node
    scale = np.where(expected > _ROUNDING * count, expected, np.inf) ** -0.5
    shares, vectors = np.linalg.eigh(np.nan_to_num(variance * np.outer(scale, scale)))
    kept = scale[:, None] * vectors[:, shares > np.clip(_CURVED * fitted / count, _NEW, _NAMED)]
    if not from_model:
        variance = variance + np.diag(np.maximum(_COLLAPSED * expected - seen, 0))
    df = kept.shape[1]
    white = kept @ whitener((kept.T @ variance @ kept)[None])[0] if df else kept
    direction = white @ (total @ white)
    statistic = direction @ total
    if not from_model:  # It is then n R², and Bartlett's form of Wilks's Λ is much nearer to χ².
        spare = count - 1 - (df + fitted) / 2
        statistic = -spare * np.log1p(-min(statistic / count, 1 - _ROUNDING))
    variances = np.where(np.diag(variance) * scale**2 > _NAMED, np.diag(variance), np.nan)
    found, unused = corrected.ratio_along(direction), np.zeros(len(tested.terms))
    test = found._replace(
        delta=np.r_[unused, direction][None] * found.delta,
        statistic=np.array([statistic]),
        df=np.array([df]),
        misfit=np.r_[unused * np.nan, total / np.sqrt(variances)][None],
        rows=data.problem.table.count,
        labels=labels,
    )
    return Leftover(data.problem, corrected.sums, white, variances, test)


class _Corrected:
    """Each feature, less so much of ψ that its mean does not change with θ, to first order."""

    def __init__(self, tested: Tested, features: _Features) -> None:
        self.tested, self.features, self.data = tested, features, tested.layout.data
        share = self.data.problem.table.count[0] / tested.problem.table.count[0]
        self.correction = _over(features.slopes / share, tested.slope[0])
        """How much of each entry of ψ is taken from each feature."""

    def _chunks(self) -> Iterator[tuple[slice, Matrix, Matrix]]:
        """Some distinct rows, with the features there before and after their correction."""
        for rows, values in self.features.chunks():
            yield rows, values, values - self.correction @ self.tested.terms[:, rows]

    def moments(self) -> tuple[Vector, Matrix, Vector]:
        """Their sum, their sums of products, and the sums of squares before the correction."""
        size = len(self.correction)
        total, products, seen = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        for rows, values, corrected in self._chunks():
            weights = self.data.weights[rows]
            total, seen = total + corrected @ weights, seen + values**2 @ weights
            products += (corrected * weights) @ corrected.T
        return self.data.problem.table.total((total, products, seen))

    def sums(self, adding: sparse.csr_array) -> Matrix:
        """A matrix with a column for each row, times the features."""
        each = np.arange(len(self.data.which))
        adding = adding @ sparse.csr_array((np.ones(len(each)), (each, self.data.which)))
        parts = (adding[:, rows] @ corrected.T for rows, _, corrected in self._chunks())
        return functools.reduce(np.add, parts)

    def ratio_along(self, direction: Vector) -> Ratio:
        """The paper's density ratio, for one combination of the features."""
        along = np.concatenate([direction @ corrected for *_, corrected in self._chunks()])
        found = ratio_along(self.data.problem, along[self.data.which])
        if self.tested.rows is None or found.ratio is None:
            return found
        ratio = np.ones_like(self.tested.problem.table.weights)  # The feature is zero elsewhere.
        ratio[:, self.tested.rows] = found.ratio
        return found._replace(ratio=ratio)
