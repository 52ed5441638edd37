"""What Laplace's method misses where a group has few rows, as binary rows in fives have.

Each effect's conditional density is integrated by Gauss–Hermite quadrature, with the other effects
at their mode. For one grouping that is adaptive quadrature, and is all but exact. For several it
leaves out the terms that mix them.
"""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import Vector
from steinppl.latent import kernels
from steinppl.latent.marginal import Integrand

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
"""Enough for an error under a thousandth in a group of five binary rows, up to a scale of three."""


class Corrections(NamedTuple):
    """How the effects' conditional densities differ from their Gaussian approximations."""

    log_mass: float
    """The sum of the logs of their integrals' ratios."""
    mean: Vector
    spread: Vector
    """These two are in units of the Gaussian's own sd."""
    skewness: Vector


def corrections(mode: Integrand) -> Corrections:
    marginal, incidence = mode.marginal, mode.marginal.incidence
    hierarchy, outer, _ = mode.arguments
    sd = (mode.information + marginal.precision) ** -0.5
    rises = np.tile(_NODES[:, None] ** 2 / 2, len(sd))
    for entries, touched in zip(incidence.groupings, incidence.touched.T, strict=True):
        for k in np.flatnonzero(_NODES):
            moved = mode.standard.copy()
            moved[entries] += _NODES[k] * sd[entries]
            losses = marginal.blocks.collect(kernels.row_losses, hierarchy, outer, moved[:-1])
            rise = np.bincount(touched, marginal.weights * (losses - mode.terms.loss), len(sd))
            rise += marginal.precision * (moved**2 - mode.standard**2) / 2
            rises[k, entries] = np.fmin(rise[entries], np.inf)
    mass = (_WEIGHTS * np.exp(_NODES**2 / 2) / _WEIGHTS.sum())[:, None] * np.exp(-rises)
    total = mass.sum(0)
    mean = _NODES @ mass / total
    second, third = (((_NODES[:, None] - mean) ** k * mass).sum(0) / total for k in (2, 3))
    return Corrections(float(np.log(total).sum()), mean, np.sqrt(second), third / second**1.5)
