"""From a field's moments to better estimating equations, and to a test of fit.

Each further feature has so much of the pseudo-likelihood's ψ subtracted that its mean does not
change with θ. What is left, r, says nothing of θ, but it is correlated with the error in Σψ. So

    Σψ − Cov(Σψ, r) Var(r)⁻¹ r

has the same slope and a smaller variance. That is optimal GMM, to first order. And rᵀ Var(r)⁻¹ r
tests the fit.
"""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrix, Vector
from steinppl.designs.field.moments import FieldMoments
from steinppl.precision import RESIDUAL, TINY
from steinppl.solve.linalg import whitener

_NEW = 0.02
"""The least variance of a combination of what is left, each scaled to one. Below it, the
combination is mostly the noise in their correlations."""
_RARE = 0.1
"""A combination whose terms have a larger Σψ⁴/(Σψ²)² rests on a few events, and is not Gaussian."""
_UNSEEN = 1e-6
"""The weight of the model's own variance beside the sample's, for what no sampled site shows."""
_CLEAR = 0.02
"""The least that the variance of t's features is taken to be, over that of independent sites, if it
is found to be negative."""
_ERRORS = 2.0
"""How many standard errors above the model's the sites' own spread must be, to be used."""


class Combined(NamedTuple):
    total: Vector
    """The improved Σψ."""
    slope: Matrix
    variance: Matrix
    statistic: float
    df: int
    misfit: Vector
    """The z-score of each further feature and test."""
    least: float
    """The least ratio of the variance to that of independent sites. Chance can make it negative."""


def combine(moments: FieldMoments, further: int) -> Combined:
    """Use the first `further` features after t for the estimate, and all of them for the test."""
    within, free = moments.within, moments.terms.shape[1]
    own, left = _insensitive(within, free)
    # A basis for ψ, for the r that improves it, and for what else the test can use.
    used = _usable(moments, left[:, :further])
    rest = left[:, further:] - used @ used.T @ within @ left[:, further:]
    basis, count = np.c_[own, used, _usable(moments, rest)], own.shape[1]
    variance, sums = _variance(moments, basis), basis.T @ moments.total
    fitted, tested = slice(count + used.shape[1]), slice(count, None)
    total, values, axes = _improved(sums[fitted], variance[fitted, fitted], count)
    # Back from that basis to the parameters' own units.
    slope = within[:free, :free]
    back, positive = slope @ own[:free], np.where(values > 0, values, np.maximum(-values, _CLEAR))
    spread = _dispersion(moments.terms @ own[:free]) * (back @ axes * positive) @ (back @ axes).T
    test = _test(sums[tested], variance[tested, tested], basis[:, tested].T @ within @ left)
    return Combined(back @ total, slope, spread, *test, float(values.min(initial=1.0)))


def _insensitive(within: Matrix, free: int) -> tuple[Matrix, Matrix]:
    """The combinations that are ψ, whitened, and each other feature less its regression on ψ.

    A feature's slope in θ is its covariance with ψ within the orbits, so the second have none.
    """
    own = np.eye(len(within))[:, :free] @ whitener(within[None, :free, :free])[0]
    own = own[:, own.any(0)]
    left = (np.eye(len(within)) - own @ own.T @ within)[:, free:]
    sizes = np.einsum("fr,fg,gr->r", left, within, left, optimize=True)
    return own, left * np.where(sizes > RESIDUAL * np.diag(within)[free:], sizes, np.inf) ** -0.5


def _improved(sums: Vector, variance: Matrix, count: int) -> tuple[Vector, Vector, Matrix]:
    """Σψ − Cov(Σψ, r) Var(r)⁻¹ r, and its variance's spectrum. The first `count` sums are Σψ."""
    psi, r = slice(count), slice(count, None)
    weights = variance[psi, r] @ _inverse(variance[r, r])[0]
    values, axes = np.linalg.eigh(variance[psi, psi] - weights @ variance[r, psi])
    return sums[psi] - weights @ sums[r], values, axes


def _test(sums: Vector, variance: Matrix, parts: Matrix) -> tuple[float, int, Vector]:
    """rᵀ Var(r)⁻¹ r, its degrees of freedom, and the z-score of each named feature.

    `parts` gives each of those as a combination of the `sums`. One that is mostly lost has no
    score.
    """
    precision, df = _inverse(variance)
    squares = np.einsum("cf,cd,df->f", parts, variance, parts)
    scores = sums @ parts / np.sqrt(np.where((parts**2).sum(0) > 0.5, squares, np.nan))
    return float(sums @ precision @ sums), df, -scores


def _usable(moments: FieldMoments, features: Matrix) -> Matrix:
    """Uncorrelated combinations of some features, with unit variance, that are nearly Gaussian."""
    values, axes = np.linalg.eigh(np.nan_to_num(features.T @ moments.within @ features))
    basis = features @ axes[:, values > _NEW] / np.sqrt(values[values > _NEW])
    squares = (moments.changes @ basis) ** 2
    # If only some sites were sampled, it is their own number that limits what is known.
    weights = moments.weights / max(2 * moments.weights.max(), 1)
    return basis[:, weights @ squares**2 < 2 * _RARE * (weights @ squares) ** 2]


def _variance(moments: FieldMoments, basis: Matrix) -> Matrix:
    """Var Ψ in a basis in which `within` is one, where it is the regression of ΔΨ on Δψ.

    That gives each covariance twice. The two are weighed by their precisions, which matters where
    the sites' terms nearly cancel, since ΔΨ is then small and so is its noise.
    """
    roots, unseen = np.sqrt(moments.weights)[:, None], _UNSEEN * np.eye(basis.shape[1])
    changes, responses = (
        np.nan_to_num(a @ basis) * roots for a in (moments.changes, moments.responses)
    )
    slopes = np.linalg.solve(changes.T @ changes + unseen, changes.T @ responses + unseen)
    residuals = responses - changes @ slopes
    noise, axes = np.linalg.eigh(residuals.T @ residuals + unseen)
    weighed = noise[:, None] * (axes.T @ slopes @ axes)
    within_sweeps = axes @ ((weighed + weighed.T) / (noise[:, None] + noise)) @ axes.T
    return within_sweeps + basis.T @ moments.across @ basis


def _inverse(variance: Matrix) -> tuple[Matrix, int]:
    """The inverse where an estimated variance is clearly positive, and in how many directions."""
    values, axes = np.linalg.eigh(variance)
    kept = values > _CLEAR
    return axes[:, kept] / values[kept] @ axes[:, kept].T, int(kept.sum())


def _dispersion(white: Matrix) -> float:
    """The sites' own variance over the model's, if it is clearly larger, and otherwise one."""
    shares = (white**2).sum(1) / (white.shape[1] + TINY)
    return float(shares.sum()) if shares.sum() - _ERRORS * np.sqrt(shares @ shares) > 1 else 1.0
