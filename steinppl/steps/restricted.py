"""Restricted likelihood (Patterson and Thompson, 1971) for the Gaussian nodes of a network.

A node's regression with k parameters leaves residuals whose variance is too small by a share k/n.
Its precision, and every link with it, is then too large by that share, which is k/√(2n) standard
errors. With 15 nodes and 100 rows that is over one. So a node's log variance counts for only n − k
rows in the loss.
"""

from dataclasses import replace

import numpy as np

from steinppl.arrays import Matrices, Vector
from steinppl.language.points import Point
from steinppl.solve.linalg import rank, restricted, whitener
from steinppl.steps.likelihood import LongSteps

_HARMLESS = 0.5
"""A bias, in standard errors, at which a 95% interval still covers 92% of the time. Up to that the
estimate stays the MLE, and beyond it the correction soon becomes whole."""


def restricted_steps(steps: LongSteps, point: Point) -> LongSteps:
    """The same steps, with each Gaussian node's loss allowing for what its regression uses up."""
    rows = steps.data.problem.table.count[0]
    least, gaussian = _HARMLESS * np.sqrt(2 * rows), [sweep.gaussian for sweep in steps.sweeps]
    wide = any(sweep.gaussian and sweep.touched > least for sweep in steps.sweeps)
    if not steps.data.problem.table.anywhere(wide):
        return steps
    used = _parameters_used(steps, point, whitener(steps.penalised(point).hessian)) * gaussian
    if not (shares := used / rows * np.fmax(1 - (least / used) ** 4, 0.0)).any():
        return steps
    pairs = zip(steps.sweeps, shares, strict=True)
    return LongSteps([replace(sweep, used_up=share) for sweep, share in pairs], steps.level)


def _parameters_used(steps: LongSteps, point: Point, root: Matrices) -> Vector:
    """Each node's k. That is the rank of its information, unless parameters are widely shared.

    Its share of all the information, which the `root` whitens, counts a link as a half. So twice
    that share is the bound that allows for a parameter of many nodes, or for a prior. A node that
    leaves no residual rests on its prior, and has nothing to correct.
    """
    blocks: dict[int, tuple[np.ndarray, Matrices]] = {}
    for piece in steps.at(point):
        total = piece.informations() + blocks.get(piece.sweep, (0, 0))[1]
        blocks[piece.sweep] = piece.entries, total
    root, found = steps.chains(point).change(root), np.zeros((2, len(steps.sweeps)))
    for sweep, (entries, information) in blocks.items():
        own = restricted(root, entries)
        found[:, sweep] = rank(information)[0], 2 * np.sum(own * (information @ own))
    each = steps.data.problem.table.gather(found)
    ranks, rows = each[:, 0].max(0), steps.data.problem.table.count[0]
    return np.minimum(ranks, each[:, 1].sum(0)) * (ranks < rows)
