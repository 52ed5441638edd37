"""Find where the data lie, from sums alone, so that weights and shards give the same answer."""

import numpy as np

from steinppl.data.table import Table
from steinppl.language.description import Description
from steinppl.runtime import Array
from steinppl.supports.base import Placement
from steinppl.supports.circle import Circle


def place_observed(model: Description, table: Table) -> Placement:
    space = model.space(table.z)
    pad, clearance = np.zeros_like(table.x[:, :1]), space.clearance(table.exact)
    if clearance is not None:
        touching = _mean(table, clearance == 0) > 0
        pad = np.where(touching, 0.1 * _mean(table, np.minimum(clearance, 1e300)), 0.0)[:, None]
    centre, scale = _robust(table, space.chart(table.x, pad))
    if (angle := space.where(Circle)).any():
        sine, cosine = _mean(table, np.sin(table.x)), _mean(table, np.cos(table.x))
        spread = np.sqrt(-np.log(np.clip(sine**2 + cosine**2, 1e-3, 1 - 1e-15)))
        centre, scale = np.where(angle, [np.arctan2(sine, cosine), spread], [centre, scale])
    scale = np.where(model.structure.discrete, np.maximum(scale, 1.0), scale)
    return Placement(centre, scale, pad[:, 0])


def mean_and_sd(table: Table, values: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation. A constant one gets an infinite scale."""
    centre = _mean(table, values)
    scale = np.sqrt(_mean(table, (values - centre[:, None]) ** 2))
    return centre, np.where(scale > 1e-12 * np.abs(centre), scale, np.inf)


def _mean(table: Table, values: Array) -> Array:
    return table.team.sum((table.weights[:, None] @ values)[:, 0]) / table.count[:, None]


def _robust(table: Table, values: Array) -> tuple[Array, Array]:
    """A centre and scale that outliers barely move, and that are the mean and sd of a Gaussian."""
    centre = _mean(table, values)
    offset = values - centre[:, None]
    variance = _mean(table, offset**2)
    constant = variance <= (1e-14 * centre) ** 2
    variance = np.where(constant, np.where(centre == 0, 1.0, centre**2), variance)
    moving = ~constant
    for _ in range(8):
        if not moving.any():
            break
        weight = 1 / (4 * variance[:, None] + offset**2)
        total = _mean(table, weight)
        shift = _mean(table, weight * offset) / total
        # The weighted mean of offset², which follows from the weights' own sum.
        narrowed = 1.34 * (1 / total - 4 * variance - shift**2)
        settled = narrowed > 0.7 * variance
        centre, variance = np.where(moving, [centre + shift, narrowed], [centre, variance])
        moving &= ~settled
        offset = values - centre[:, None] if moving.any() else offset
    return centre, np.sqrt(variance)
