"""A random sample of many rows, which does not depend on their order or on who holds them."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from steinppl.arrays import Indices
from steinppl.data.problem import Problem

_ROWS, _ROWS_PER_PARAMETER = 2**13, 100
"""The size of a sample. Features that are learnt from so many rows are within 1% of the best."""
_TIES = 1.01
"""The most copies that a row of a simple sample may have on average, itself included."""


class Thinned(NamedTuple):
    problem: Problem
    """The sample, as a problem of its own."""
    rows: Indices | None = None
    """Where its rows are in the whole, or None if it is the whole."""
    simple: bool = False
    """Whether it is a simple random sample, and so can do more than start a search."""


def thinned(problem: Problem) -> Thinned:
    """The rows of one data set whose hash is small, or all of them if they are not many.

    Equal rows are taken or left together. So each set has a chance in proportion to its weight, and
    is then weighted by the reciprocal of that chance (Horvitz and Thompson, 1952).
    """
    table = problem.table
    share = max(_ROWS, _ROWS_PER_PARAMETER * problem.model.parameters.free) / table.count[0]
    if share > 0.5:
        return Thinned(problem)
    numeric = problem.structure.covariate_levels == 0  # Codes would change with the levels' order.
    frame = pd.DataFrame(np.c_[table.exact[0], table.z[0][:, numeric]], copy=False)
    keys = pd.util.hash_array(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    which = pd.factorize(keys)[0]
    copies = np.bincount(which, table.weights[0])
    chances = np.minimum(share * np.maximum(copies, 1), 1)
    chosen = keys <= chances[which] * 2.0**64
    # Every process needs a row, so the first is always there, if need be with no weight.
    rows = np.r_[0, 1 + np.flatnonzero(chosen[1:])]
    weights = table.weights[0, rows] * chosen[rows] * (share / chances[which[rows]])
    sums = np.array([weights.sum(), copies @ copies, chances.sum(), len(chances)])
    count, squares, kept, sets = table.total(sums)
    if kept > sets / 2 or count < share * table.count[0] / 2:
        return Thinned(problem)
    sample = dataclasses.replace(table.rows(rows), weights=weights[None], count=np.array([count]))
    problem = dataclasses.replace(problem, table=sample, positions=problem.rows[rows])
    return Thinned(problem, rows, bool(squares < _TIES * table.count[0]))
