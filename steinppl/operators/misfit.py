"""The default test of fit: Neyman's smooth test, on features that each name a departure.

The default estimate leaves no feature over, so the test has `rank_features` of its own. With S for
their sum and V for its variance, the statistic is SᵀV⁻¹S.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from steinppl.arrays import Counts, Indices, Matrices, Matrix, Scalars, Vectors
from steinppl.data.batch import agreed, require_alone
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.estimate.equations import EstimatingFunction, Leftover
from steinppl.estimate.ratio import Ratio, ratio_along
from steinppl.language.points import Point
from steinppl.operators.departures import Named, Unused, named_features, ordered_triangles
from steinppl.operators.rank_features import RankFeatures, ranking_steps
from steinppl.operators.selection import efficient_labels
from steinppl.precision import ROUNDING
from steinppl.solve.linalg import apply, diagonal, dot, outer, product, symmetric, whitener
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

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
_RAISED = 4.0
"""The most by which that of censored rows is multiplied. Under heavy censoring the model's own is
mostly noise, and would leave the test no power."""


class Pooling(NamedTuple):
    """How rows are averaged, if several stand for one row of the data, as its completions do."""

    problem: Problem
    """One weighted row for each set of them."""
    means: sparse.csr_array
    """Set × row."""
    weight_slopes: Matrix
    """Entry × row: how each row's weight changes along a step."""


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
    """Where they, or their sets, are in the data, if they are not simply its rows."""
    pooling: Pooling | None = None
    unused: Unused = Unused()
    root: Matrices | None = None
    """The whitener of the `slope`, if that is symmetric and has been found."""


def _has_ranks(problem: Problem, point: Point) -> bool:
    """False if a row was rounded on to a boundary where the density is infinite.

    Much of the mass is within rounding of such a boundary, so that row's rank is unknown.
    """
    table = problem.table
    if not table.touches_boundary:
        return True
    values = evaluate(problem.model, point.theta, table.exact, table.z)
    if unknown := agreed(table.total(np.sum(~(values < np.inf), 1))):
        require_alone(len(values))
    return not unknown


def _over(slopes: Matrices, jacobian: Matrices, root: Matrices | None) -> Matrices:
    """`slopes` times the inverse of a Jacobian, which is symmetric or nearly so."""
    if not slopes.size:
        return slopes
    if root is not None or np.array_equal(jacobian, jacobian.mT):
        root = whitener(jacobian) if root is None else root
        return product(root, product(root.mT, slopes.mT)).mT
    root = whitener(symmetric(jacobian))
    return slopes @ root @ np.linalg.pinv(root.mT @ jacobian @ root) @ root.mT


def leftover_features(tested: Tested) -> Leftover:
    """The features that test the root of Σψ = 0, and their test if rows are independent."""
    problem, data = tested.problem, tested.layout.data
    named = named_features(problem, tested.unused)
    labels = [*efficient_labels(len(tested.terms)), *named]
    absent = Ratio.absent(problem, labels)
    if not _has_ranks(problem, tested.point):
        return Leftover(problem, lambda adding: np.zeros((0, 0)), np.eye(0), np.zeros(0), absent)
    steps = ranking_steps(tested.layout, tested.function.steps, tested.point)
    features = RankFeatures(tested.layout, steps, tested.point, list(named.values()))
    corrected, count = _Corrected(tested, features), data.problem.table.count[0]
    totals, spreads, seen = corrected.moments()
    # With one coordinate the model gives V. With more, only the rows show how they covary.
    from_model = len(steps.sweeps) == 1 and tested.pooling is None
    if from_model:
        spreads = symmetric(features.within - corrected.correction @ features.slopes.mT)
    expected, fitted = diagonal(features.within), problem.parameters_per_node
    scale = np.where(expected > ROUNDING * count, expected, np.inf) ** -0.5
    shares, vectors = np.linalg.eigh(np.nan_to_num(spreads * outer(scale, scale)))
    new = shares > np.clip(_CURVED * fitted / count, _NEW, _NAMED)
    # A replicate that keeps fewer combinations than another has zeros in their place.
    kept, df = (scale[..., None] * vectors * new[:, None])[..., new.any(0)], new.sum(1)
    if not from_model:
        lacking = np.maximum(_COLLAPSED * expected - seen, 0)
        spreads = spreads + lacking[:, None] * np.eye(len(named))
    if problem.ranges is not None and df[0]:
        other = RankFeatures(tested.layout, steps, tested.point, list(named.values()), True)
        louis = _by_louis(steps, tested.point, other, corrected.correction[0])
        spreads = _raised(spreads[0], louis, kept[0])[None]
    padding = ~new[:, None, new.any(0)] * np.eye(df.max())
    white = kept @ whitener(kept.mT @ spreads @ kept + padding) if df.any() else kept
    direction = apply(white, apply(white.mT, totals))
    statistic = dot(direction, totals)
    if not from_model:
        statistic = _nearer_to_chi_square(statistic, df, count, fitted, named)
    variances = np.where(diagonal(spreads) * scale**2 > _NAMED, diagonal(spreads), np.nan)
    found, unused = corrected.ratio_along(direction), np.zeros((len(df), len(tested.terms)))
    test = found._replace(
        delta=np.c_[unused, direction] * found.delta,
        statistic=statistic,
        df=df,
        misfit=np.c_[unused * np.nan, totals / np.sqrt(variances)],
        rows=data.problem.table.count,
        labels=labels,
    )
    return Leftover(corrected.problem, corrected.sums, white[0], variances[0], test)


def _nearer_to_chi_square(
    statistic: Scalars, df: Counts, count: float, fitted: int, named: Named
) -> Scalars:
    """Bartlett's corrections of n R², which is the statistic if the rows give the variance.

    One is that of Wilks's Λ. The other is for the features' third moments κ, which add Σκ²/n to the
    mean. Each triangle of products, as of ab, bc and ca, has κ = 1, and a wide row has thousands.
    """
    spare = count - 1 - (df + fitted) / 2
    excess = ordered_triangles(named) * (df / max(len(named), 1)) ** 3 / count
    wilks = -spare * np.log1p(-np.minimum(statistic / count, 1 - ROUNDING))
    return wilks / (1 + excess / np.maximum(df, 1))


def _by_louis(steps: LongSteps, point: Point, features: RankFeatures, correction: Matrix) -> Matrix:
    """The variance of the corrected features of censored rows, as Σ Var − Var(· | seen)."""
    seen = np.sum([each.information() - each.hidden_information() for each in steps.at(point)], 0)
    slope = steps.data.problem.table.total(steps.chain(point).square(seen))
    return symmetric(features.within + (correction @ slope - 2 * features.slopes) @ correction.T)[0]


def _raised(variance: Matrix, other: Matrix, kept: Matrix) -> Matrix:
    """The mean of the two, where the rows' own is less, as it is if no surprising row occurs."""
    white = kept @ whitener((kept.T @ variance @ kept)[None])[0]
    ratios, axes = np.linalg.eigh(np.nan_to_num(white.T @ other @ white))
    back = variance @ white @ axes
    return variance + back * np.clip((ratios - 1) / 2, 0, _RAISED - 1) @ back.T


class _Corrected:
    """Each feature, less so much of ψ that its mean does not change with θ, to first order."""

    def __init__(self, tested: Tested, features: RankFeatures) -> None:
        self.tested, self.features, self.data = tested, features, tested.layout.data
        each, slopes = np.arange(len(self.data.which)), features.slopes
        self.problem, shape = self.data.problem, (len(each), len(self.data.x))
        """The rows that are taken to be independent."""
        self._reading = sparse.csr_array((np.ones(len(each)), (each, self.data.which)), shape)
        """The matrix that takes a value at each distinct row to one at each of those."""
        if pooling := tested.pooling:
            moving = pooling.weight_slopes @ self._reading
            added = sum(values @ moving[:, rows].T for rows, values in features.chunks())
            slopes = slopes + self.problem.table.total(added)
            self.problem, self._reading = pooling.problem, pooling.means @ self._reading
        share = self.problem.table.count[0] / tested.problem.table.count[0]
        slope, root = tested.slope, tested.root
        if self.problem.ranges is not None:  # The features' slopes are then the rows' own too.
            products = (tested.terms * self.data.weights) @ tested.terms.T
            slope, root = self.problem.table.total(products)[None], None
        self.correction = _over(slopes / share, slope, root)
        """How much of each entry of ψ is taken from each feature."""

    def _chunks(self) -> Iterator[tuple[slice, Matrices, Matrices]]:
        """Some distinct rows, with each replicate's features there, before and after correction."""
        for rows, flat in self.features.chunks():
            values, terms = (self.data.stacked(v.T).mT for v in (flat, self.tested.terms[:, rows]))
            yield rows, values, values - self.correction @ terms

    def moments(self) -> tuple[Vectors, Matrices, Vectors]:
        """Their sum, their sums of products, and the sums of squares before the correction."""
        (count, size, _), table = self.correction.shape, self.problem.table
        (total, seen), products = np.zeros((2, count, size)), np.zeros((count, size, size))
        for rows, values, corrected in self._chunks():
            weights = self.data.stacked(self.data.weights[rows])
            total, seen = total + apply(corrected, weights), seen + apply(values**2, weights)
            products += (corrected * weights[:, None]) @ corrected.mT
        if self.tested.pooling:  # The products are those of the sets' means.
            means = self.sums(sparse.diags_array(np.sqrt(table.weights[0]), format="csr"))
            products = (means.T @ means)[None]
        return table.total((total, products, seen))

    def sums(self, adding: sparse.csr_array) -> Matrix:
        """A matrix with a column for each row of the `problem`, times the features."""
        adding = adding @ self._reading
        parts = (adding[:, rows] @ corrected[0].T for rows, _, corrected in self._chunks())
        return functools.reduce(np.add, parts)

    def ratio_along(self, direction: Vectors) -> Ratio:
        """The paper's density ratio, for one combination of the features."""
        along = np.hstack([apply(corrected.mT, direction) for *_, corrected in self._chunks()])
        found = ratio_along(self.problem, (self._reading @ along.ravel()).reshape(len(along), -1))
        if self.tested.rows is None or found.ratio is None:
            return found
        ratio = np.ones_like(self.tested.problem.table.weights)  # The feature is zero elsewhere.
        ratio[:, self.tested.rows] = found.ratio
        return found._replace(ratio=ratio)
