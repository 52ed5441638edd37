"""The default test of fit, with features that each name a way in which a model can be wrong.

Given the rest of its row, each coordinate has a rank in its orbit, which is uniform under the
model. Legendre polynomials of that rank have mean zero, and so has their product with anything else
in the row. These are Stein features that are bounded, and they give Neyman's smooth test.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.dependence.clusters import membership
from steinppl.dependence.testing import grouped_statistic
from steinppl.language.points import Point
from steinppl.operators.departures import Part, Regressor
from steinppl.operators.ratio import Ratio, ratio_along
from steinppl.operators.root import Root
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


def has_ranks(problem: Problem, point: Point) -> bool:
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


def test_of_fit(
    problem: Problem, root: Root, named: list[tuple[Part, ...]], groups: Indices | None = None
) -> Ratio:
    """Test the estimate that solves Σψ = 0.

    Each feature has so much of ψ subtracted that its mean does not change with θ, to first order.
    So it can be tested at the estimate as if θ were known, and on any sample of the rows. The
    statistic is SᵀV⁻¹S, for the features' sum S and its variance V. If only `groups` of rows are
    independent, V comes from their sums.
    """
    (layout, terms, sampled), point = root.tested, root.minimum.point
    data, table = layout.data, layout.data.problem.table
    steps, count = _lines(layout, root.features.steps, point), table.count[0]
    features = _Features(layout, steps, point, named)
    correction = _over(features.slopes * (problem.table.count[0] / count), root.jacobian[0])
    size, expected, fitted = len(correction), np.diag(features.within), problem.parameters_per_node
    total, variance, seen = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for rows, values in features.chunks():
        corrected, weights = values - correction @ terms[:, rows], data.weights[rows]
        total, seen = total + corrected @ weights, seen + values**2 @ weights
        variance += (corrected * weights) @ corrected.T
    total, variance, seen = table.total((total, variance, seen))
    # With one coordinate the model gives V. With more, only the rows show how they covary.
    single = len(steps.sweeps) == 1
    variance = features.within - correction @ features.slopes.T if single else variance
    scale = np.where(expected > _ROUNDING * count, expected, np.inf) ** -0.5
    shares, vectors = np.linalg.eigh(np.nan_to_num(variance * np.outer(scale, scale)))
    kept = scale[:, None] * vectors[:, shares > np.clip(_CURVED * fitted / count, _NEW, _NAMED)]
    variance = variance + np.diag(np.maximum(_COLLAPSED * expected - seen, 0)) * (not single)
    direction = kept @ np.linalg.solve(kept.T @ variance @ kept, kept.T @ total)
    statistic, df = direction @ total, kept.shape[1]
    if not single:  # It is then n R², and Bartlett's form of Wilks's Λ is much nearer to χ².
        spare = count - 1 - (df + fitted) / 2
        statistic = -spare * np.log1p(-min(statistic / count, 1 - _ROUNDING))
    squares = np.diag(variance)
    if groups is not None:
        adding = membership(
            groups if sampled is None else groups[sampled], table.weights[0], data.which
        )
        sums = sum(adding[:, r] @ (v - correction @ terms[:, r]).T for r, v in features.chunks())
        white = kept @ whitener((kept.T @ variance @ kept)[None])[0] if df else kept
        statistic = grouped_statistic(sums @ white, table)
        squares = table.total(np.square(sums).sum(0))
    scores = total / np.sqrt(np.where(np.diag(variance) * scale**2 > _NAMED, squares, np.nan))
    along = [
        direction @ (values - correction @ terms[:, rows]) for rows, values in features.chunks()
    ]
    found, unused = (
        ratio_along(data.problem, np.concatenate(along)[data.which]),
        np.zeros(len(terms)),
    )
    if sampled is not None and found.ratio is not None:  # The feature is zero on the other rows.
        ratio = np.ones_like(problem.table.weights)
        ratio[:, sampled] = found.ratio
        found = found._replace(ratio=ratio)
    return found._replace(
        delta=np.r_[unused, direction][None] * found.delta,
        statistic=np.array([statistic]),
        df=np.array([df]),
        misfit=np.r_[unused * np.nan, scores][None],
        rows=table.count,
    )
