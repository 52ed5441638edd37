"""The estimates and the covariance of a model whose latent parameters were integrated out.

The outer parameters have the curvature of the marginal posterior. Whatever has no curvature of its
own there takes its spread from the draws: a latent value, or a scale whose mode is zero.
"""

from typing import NamedTuple

import jax
import numpy as np

from steinppl.arrays import Array, Mask, Matrix, Theta, Values, Vector
from steinppl.estimate.record import Integrated
from steinppl.language.hierarchy import Hierarchy
from steinppl.precision import ROUNDING
from steinppl.runtime import compiled
from steinppl.solve.linalg import inverse, symmetric

MOST_LATENT = 500
"""With more latent entries than this, the covariance leaves them out. It would take over 2 MB."""
FEWEST_DRAWS = 1000
"""The draws that give a spread, which is then right to about 2%."""


class Reported(NamedTuple):
    estimate: Vector
    std_error: Vector
    covariance: Matrix
    covered: Mask
    """The reported entries that the covariance has."""


@compiled
def _report(
    hierarchy: Hierarchy, outer: Theta, standard: Values, tangent: Array
) -> tuple[jax.Array, jax.Array]:
    def report(outer: Theta) -> Values:
        return hierarchy.model.report(hierarchy.theta(outer, standard))

    value, along = jax.linearize(report, outer)
    return value, jax.vmap(along, 1, 1)(tangent)


def latent_entries(hierarchy: Hierarchy, derived: bool = False) -> Mask:
    """Which reported entries are latent, or with `derived`, depend on any that are."""
    structure, names = hierarchy.model.structure, set(hierarchy.names)
    flags = [
        derived and bool(structure.parameters_read(output) & names)
        for output in structure.outputs.deterministics
    ]
    sizes = [variable.size for variable in structure.deterministics]
    return np.r_[hierarchy.is_latent, np.repeat(np.array(flags, bool), sizes)]


def moments(found: Integrated, draws: Matrix) -> Reported:
    """`draws` are of the reported entries."""
    (theta,), (tangent,) = found.outer.point
    estimate, slopes = map(np.asarray, _report(found.hierarchy, theta, found.standard, tangent))
    latent = latent_entries(found.hierarchy, derived=True)
    exact = ~latent & ~slopes[:, found.boundary].any(1)
    own = symmetric((slopes[exact] @ found.covariance @ slopes[exact].T)[None])[0]
    # A latent value follows the outer parameters as its draws do, and has a spread of its own.
    centred = (draws - draws.mean(0)) / np.sqrt(len(draws) - 1)
    centred[:, centred.std(0) * np.sqrt(len(draws)) <= ROUNDING * np.abs(estimate)] = 0.0
    outer = centred[:, exact]
    following = (
        (centred.T @ outer @ inverse((outer.T @ outer)[None])[0]) if exact.any() else slopes[:, :0]
    )
    following[~latent] = np.eye(len(estimate[~latent]))[:, exact[~latent]]
    rest = np.where(latent, centred - outer @ following.T, centred * ~exact)
    covered = ~latent if latent.sum() > MOST_LATENT else np.ones_like(latent)
    variance = (following @ own * following).sum(1) + (rest**2).sum(0)
    following, rest = following[covered], rest[:, covered]
    error = np.sqrt(np.maximum(variance, 0)) * centred.any(0)
    return Reported(estimate, error, following @ own @ following.T + rest.T @ rest, covered)
