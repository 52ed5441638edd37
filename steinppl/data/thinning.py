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
"""The most copies that a sampled row may have on average, itself included."""


class Thinned(NamedTuple):
    problem: Problem
    """The sample, as a problem of its own."""
    rows: Indices | None = None
    """Where its rows are in the whole, or None if it is the whole."""


def thinned(problem: Problem) -> Thinned:
    """The rows of one data set whose hash is small, or all of them if they are not many.

    Equal rows would be taken or left together, and that is no random sample. So data with ties are
    not thinned.
    """
    table = problem.table
    share = max(_ROWS, _ROWS_PER_PARAMETER * problem.model.parameters.free) / table.count[0]
    if share > 0.5:
        return Thinned(problem)
    numeric = problem.structure.covariate_levels == 0  # Codes would change with the levels' order.
    frame = pd.DataFrame(np.c_[table.exact[0], table.z[0][:, numeric]], copy=False)
    keys = pd.util.hash_array(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    chosen = keys < share * 2.0**64
    # Every process needs a row, so the first is always there, if need be with no weight.
    rows = np.r_[0, 1 + np.flatnonzero(chosen[1:])]
    weights = table.weights[0, rows] * chosen[rows]
    copies = np.bincount(np.unique(keys[rows], return_inverse=True)[1], weights)
    count, squares = table.total(np.array([copies.sum(), copies @ copies]))
    if not 0 < squares < _TIES * count or count < share * table.count[0] / 2:
        return Thinned(problem)
    table = dataclasses.replace(table.rows(rows), weights=weights[None], count=np.array([count]))
    return Thinned(dataclasses.replace(problem, table=table, positions=problem.rows[rows]), rows)
