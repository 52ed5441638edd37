"""The ending that DLE's rivals share. Each minimises a loss, whose gradient is Σψ."""

from collections.abc import Callable, Iterable

import numpy as np

from steinppl.arrays import ByRow, Matrices
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_GAUSSIAN, Assumes
from steinppl.estimate.equations import Equations
from steinppl.estimate.record import Fit, Search
from steinppl.language.points import Point
from steinppl.solve.covariance import rows_variance, side_by_side
from steinppl.solve.newton import Minimum


def fit_at_minimum(
    problem: Problem,
    found: Minimum,
    start: Point,
    hessian: Matrices,
    terms: Callable[[], Iterable[tuple[Matrices, ByRow]]],
    assumes: Assumes,
    noise: Matrices | float = 0.0,
) -> Fit:
    """`terms` gives ψ in blocks, with their weights, and `assumes` is what else the loss rests on.

    A loss is no log likelihood, so a prior cannot be added to it. The sandwich weighs the two.
    """
    equations = Equations(
        hessian,
        rows_variance(terms(), problem.table) + noise,
        lambda: side_by_side(terms())[0][:, : len(problem.rows)],
        total=np.zeros(hessian.shape[:2]) if problem.structure.outputs.priors else None,
        noise=noise,
    )
    assumes |= BY_GAUSSIAN | Assumes.SANDWICH
    return Fit(problem, found.point, assumes, Search.of(found, start), equations)
