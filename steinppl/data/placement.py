"""Find where the data lie, from sums alone, so that weights and shards give the same answer."""

import functools

import numpy as np
from jaxtyping import Shaped

from steinppl.arrays import Columns, Vectors
from steinppl.data.table import Table
from steinppl.language.description import Description
from steinppl.precision import ROUNDING
from steinppl.supports.base import Placement

_PAD = 0.1
"""How far a chart's singularity is moved off a boundary with rows on it, in mean distances."""
_FINITE = 1e300
"""Stands in for an infinite clearance, which a weight of zero would turn into NaN."""


def place_observed(model: Description, table: Table) -> Placement:
    space = model.space(table.z)
    pad, clearance = np.zeros_like(table.x[:, :1]), space.clearance(table.exact)
    if clearance is not None:
        touching = _mean(table, clearance == 0) > 0
        pad = np.where(touching, _PAD * _mean(table, np.minimum(clearance, _FINITE)), 0.0)[:, None]
    centre, scale = space.centre_and_scale(table.x, pad, functools.partial(_mean, table))
    return Placement(centre, scale, pad[:, 0])


def mean_and_sd(table: Table, values: Columns) -> tuple[Vectors, Vectors]:
    """Each column's mean and standard deviation. A constant one gets an infinite scale."""
    centre = _mean(table, values)
    scale = np.sqrt(_mean(table, (values - centre[:, None]) ** 2))
    return centre, np.where(scale > ROUNDING * np.abs(centre), scale, np.inf)


def _mean(table: Table, values: Shaped[np.ndarray, "replicates rows size"]) -> Vectors:
    # A matrix product would wake BLAS's threads, which then spin and slow the compiled code down.
    return table.total(np.einsum("rn,rnk->rk", table.weights, values)) / table.count[:, None]
