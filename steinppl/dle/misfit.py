"""The default test of fit, with features that each name a way in which a model can be wrong.

Given the rest of its row, each coordinate has a rank in its orbit, which is uniform under the
model. Legendre polynomials of that rank have mean zero, and so has their product with anything else
in the row. These are Stein features that are bounded, and they give Neyman's smooth test.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.data.evaluate import evaluate
from steinppl.data.problem import Problem
from steinppl.dle.ratio import Ratio, ratio_along
from steinppl.language.points import Point
from steinppl.solve.linalg import inverse
from steinppl.steps.lattices import Members
from steinppl.steps.likelihood import Conditional, LongSteps
from steinppl.steps.placing import Layout, focus

_ROWS_PER_TEST, _MOST_TESTS = 5, 600
"""The fewest rows for each feature at which the χ² law is a fair guide, and the most features."""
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
_INTERACTING = 8
"""The most covariates whose products are tried."""
_DEGREES = 4
_CENTRE, _SPREAD, _SKEWNESS, _TAILS = range(_DEGREES)
_CHUNK = 2**14
"""How many rows' features are held at once."""


class Part(NamedTuple):
    """A polynomial of one coordinate's rank, times the product of some columns of `_columns`."""

    axis: int
    degree: int
    columns: tuple[int, ...] = ()


def has_ranks(problem: Problem, point: Point) -> bool:
    """False if a row was rounded on to a boundary where the density is infinite.

    Much of the mass is within rounding of such a boundary, so that row's rank is unknown.
    """
    table = problem.table
    if not table.touches_boundary:
        return True
    values = evaluate(problem.model, point.theta, table.exact, table.z)
    return not table.team.sum(np.sum(~(values < np.inf)))


def named_features(problem: Problem) -> dict[str, tuple[Part, ...]]:
    """As many of the features as the rows can support, by name."""
    spare = max(int(problem.table.count[0]) - problem.model.parameters.free, 0)
    most = min(spare // _ROWS_PER_TEST, _MOST_TESTS)
    return {name: tuple(parts) for name, *parts in itertools.islice(_candidates(problem), most)}


def _candidates(problem: Problem) -> Iterator[tuple]:
    """Each feature's name and parts, the most telling first."""
    structure, space = problem.structure, problem.model.space(problem.table.z[0, :1])
    names, two_valued = [], []
    for variable, (support, part) in zip(structure.observed, space, strict=True):
        own = [f"{variable.name} (axis {k})" for k in range(len(support.axes))]
        names += own if support.vector else problem.labels.observed[part]
        two_valued += structure.binary[part][: len(own)].tolist()
    axes, size = list(enumerate(names)), len(names)
    graded = [(g, name) for g, name in axes if not two_valued[g]]
    covariates = list(enumerate(problem.labels.covariates, size))
    predicted = [
        (g, name, size + len(covariates) + g) for g, name in axes if size + len(covariates) > 1
    ]
    for (g, one), (h, other) in itertools.combinations(axes, 2):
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


def _columns(layout: Layout, steps: LongSteps) -> Matrix:
    """Each coordinate, each covariate and each coordinate's prediction, squashed to ±1."""
    data = layout.data
    centres = np.concatenate([sweep.centre[sweep.context] for sweep in steps.sweeps], 1)
    centres = centres - data.mean(centres)
    standard = np.c_[layout.standard, centres / np.sqrt(data.mean(centres**2) + 1e-20)]
    return standard / np.sqrt(4 + standard**2)


def _polynomials(chances: Members, angle: bool) -> Float[np.ndarray, "degrees orbits members"]:
    """Polynomials of the mid-rank, each with mean zero in its orbit.

    An angle's rank starts from a point that the data chose. Its polynomials are trigonometric,
    since their span is the same from any start.
    """
    rank = 2 * np.cumsum(chances, 1) - chances - 1
    values = np.moveaxis(np.polynomial.legendre.legvander(rank, _DEGREES)[..., 1:], -1, 0)
    if angle:
        turn = np.pi * rank
        values = np.array([np.sin(turn), -np.cos(turn), -np.sin(2 * turn), np.cos(2 * turn)])
    return values - (values * chances).sum(-1, keepdims=True)


class _Features:
    """The named features at the rows, and what the model says of them within each orbit."""

    def __init__(self, layout: Layout, steps: LongSteps, point: Point) -> None:
        self.data, self.columns = layout.data, _columns(layout, steps)
        features = list(named_features(self.data.problem).values())
        self.parts = [(k, part) for k, own in enumerate(features) for part in own]
        products = sorted({part.columns for _, part in self.parts} - {()})
        self.means = {c: self.data.mean(self.columns[:, list(c)].prod(1)) for c in products}
        self.ranks = np.zeros((len(steps.sweeps), _DEGREES, len(self.data.x)))
        size, free = len(features), point.tangent.shape[-1]
        slopes, within = np.zeros((size, free)), np.zeros((size, size))
        for piece in steps.at(point):
            self._add(piece, slopes, within)
        self.slopes, self.within = self.data.problem.table.team.sum((slopes, within))
        """The derivative of their sum along a step, and their variance within the orbits."""

    def _factor(self, part: Part, rows: Indices | slice) -> Vector:
        return self.columns[rows][:, list(part.columns)].prod(1) - self.means.get(part.columns, 0.0)

    def _add(self, piece: Conditional, slopes: Matrix, within: Matrix) -> None:
        *_, rows, orbit, member = piece.orbits
        values = _polynomials(piece.chances, self.data.kinds[piece.sweep] == "angle")
        self.ranks[piece.sweep][:, rows] = values[:, orbit, member]
        weighted = (values * piece.chances).swapaxes(0, 1)
        with_scores = (weighted @ piece.scores.transpose(1, 2, 0))[orbit]
        with_each_other = (weighted @ values.transpose(1, 2, 0))[orbit]
        own = [
            [(k, p) for k, p in self.parts if p[:2] == (piece.sweep, d)] for d in range(_DEGREES)
        ]
        index = [[k for k, _ in some] for some in own]
        factors = [np.reshape([self._factor(p, rows) for _, p in o], (-1, len(rows))) for o in own]
        for d in range(_DEGREES):
            slopes[index[d]] -= (factors[d] * piece.weights) @ with_scores[:, d]
            for e in range(_DEGREES):
                both = factors[d] * (piece.weights * with_each_other[:, d, e])
                within[np.ix_(index[d], index[e])] += both @ factors[e].T

    def chunks(self) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, len(self.data.x), _CHUNK):
            rows = slice(start, start + _CHUNK)
            values = np.zeros((len(self.within), len(self.data.weights[rows])))
            for k, part in self.parts:
                values[k] += self.ranks[part.axis, part.degree, rows] * self._factor(part, rows)
            yield rows, values


def _lines(layout: Layout, fitted: LongSteps | None, point: Point) -> LongSteps:
    """Steps along each coordinate. A few members give a rank, but counts need fine cells."""
    size = len(layout.data.kinds)
    if fitted and size == 1:
        return fitted
    sweeps = layout.each_coordinate()
    if all(sweep.exhaustive(0) for sweep in sweeps if sweep.integer.size):
        return LongSteps(sweeps, 0 if size == 2 else -1)  # 16 members, or 8 to save time.
    level = max(fitted.level if fitted else 0, 1)
    return LongSteps([focus(sweep, point.theta[0], 1) for sweep in sweeps], level)


def test_of_fit(
    layout: Layout, fitted: LongSteps | None, point: Point, terms: Matrix, jacobian: Matrix
) -> Ratio:
    """Test the estimate that solves Σ `terms` = 0, which may have been `fitted` by long steps.

    Each feature has so much of the `terms` subtracted that its mean does not change with θ, to
    first order. So it can be tested at the estimate as if θ were known: the statistic is SᵀV⁻¹S,
    for the features' sum S and its variance V.
    """
    data, table, steps = layout.data, layout.data.problem.table, _lines(layout, fitted, point)
    features, count = _Features(layout, steps, point), table.count[0]
    weighted = jacobian.T @ inverse(jacobian[None])[0]
    correction = features.slopes @ inverse((weighted @ jacobian)[None])[0] @ weighted
    size, expected = len(correction), np.diag(features.within)
    total, variance, seen = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for rows, values in features.chunks():
        corrected, weights = values - correction @ terms[:, rows], data.weights[rows]
        total, seen = total + corrected @ weights, seen + values**2 @ weights
        variance += (corrected * weights) @ corrected.T
    total, variance, seen = table.team.sum((total, variance, seen))
    # With one coordinate the model gives V. With more, only the rows show how they covary.
    single = len(steps.sweeps) == 1
    variance = features.within - correction @ features.slopes.T if single else variance
    scale = np.where(expected > _ROUNDING * count, expected, np.inf) ** -0.5
    shares, vectors = np.linalg.eigh(np.nan_to_num(variance * np.outer(scale, scale)))
    kept = scale[:, None] * vectors[:, shares > np.clip(_CURVED * len(terms) / count, _NEW, _NAMED)]
    variance = variance + np.diag(np.maximum(_COLLAPSED * expected - seen, 0)) * (not single)
    direction = kept @ np.linalg.solve(kept.T @ variance @ kept, kept.T @ total)
    statistic, df = direction @ total, kept.shape[1]
    if not single:  # It is then n R², and Bartlett's form of Wilks's Λ is much nearer to χ².
        spare = count - 1 - (df + len(terms)) / 2
        statistic = -spare * np.log1p(-min(statistic / count, 1 - _ROUNDING))
    scores = total / np.sqrt(
        np.where(np.diag(variance) * scale**2 > _NAMED, np.diag(variance), np.nan)
    )
    along = [
        direction @ (values - correction @ terms[:, rows]) for rows, values in features.chunks()
    ]
    found, unused = (
        ratio_along(data.problem, np.concatenate(along)[data.which]),
        np.zeros(len(terms)),
    )
    return found._replace(
        delta=np.r_[unused, direction][None] * found.delta,
        statistic=np.array([statistic]),
        df=np.array([df]),
        misfit=np.r_[unused * np.nan, scores][None],
    )
