"""The long steps' loss to second order in the entries that may be zero.

The other parameters are profiled out, which in a regression is centring. The Hessian of a network
is sparse, and is never held in full.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.language.points import Point
from steinppl.precision import RESIDUAL
from steinppl.solve.linalg import whitener
from steinppl.solve.priors import own_scale_penalty
from steinppl.sparse.entries import Entries
from steinppl.steps.likelihood import LongSteps


@dataclass(frozen=True)
class Expansion:
    """loss + gᵀ(b − b₀) + (b − b₀)ᵀ R (b − b₀) / 2, where R has a diagonal of one.

    Each entry of b is in units of its own standard error. The loss is divided by the `dispersion`,
    so that twice its fall is like χ².
    """

    entries: Entries
    theta: Vector
    loss: float
    """At `theta`, with the priors, and not yet divided."""
    dispersion: float
    """The gradient's variance over the Hessian. It is near two if each entry is in two sweeps."""
    inflation: Vector
    """Each entry's own dispersion over that. It differs from one only for dependent rows."""
    _scale: Vector
    """The reciprocal of each entry's standard error, and zero if it has no effect."""
    _gradient: Vector
    _hessian: sparse.csr_array
    _shared: Matrix
    """The Hessian between the entries and the other coordinates, once those are whitened."""
    _root: Matrix
    """What whitens them."""
    _others: Vector
    """Their own gradient, whitened."""

    @classmethod
    def at(cls, steps: LongSteps, entries: Entries, theta: Vector) -> "Expansion":
        data, optional, tangent = steps.data, entries.optional, entries.tangent(theta)
        loss, terms, hessian = _sums(steps, theta)
        terms = tangent.T @ terms
        gradient = terms @ data.weights
        if data.model.structure.outputs.priors:
            value, slope, curvature = own_scale_penalty(data.model, theta)
            loss, gradient = loss + value, gradient + tangent.T @ slope
            hessian = hessian + sparse.csr_array(curvature)
        hessian = sparse.csr_array(tangent.T @ hessian @ tangent)
        own, root = hessian[optional], hessian[~optional][:, ~optional].toarray()
        root = whitener(root[None])[0] if root.size else root
        shared, others = own[:, ~optional] @ root, root.T @ gradient[~optional]
        whole = hessian.diagonal()[optional]
        information = whole - (shared**2).sum(1)
        information = np.where(information > RESIDUAL * whole, information, 0.0)
        terms = terms[optional] - shared @ (root.T @ terms[~optional])
        variances, used = terms**2 @ data.weights, information > 0
        inflation = np.ones(len(used))

        def centred() -> Matrix:
            return (terms.T - data.mean(terms.T))[data.which]

        if used.any() and (found := data.problem.design.separate_variances(data.problem, centred)):
            variances, df = found
            inflation[used] = _inflation(variances[used] / information[used], df)
        dispersion = max(np.mean(variances[used] / information[used]) if used.any() else 1.0, 1.0)
        profiled, scale = gradient[optional] - shared @ others, np.sqrt(information / dispersion)
        parts = scale, profiled, own[:, optional], shared, root, others
        return cls(entries, theta, float(loss), dispersion, inflation, *parts)

    @property
    def has_effect(self) -> Mask:
        """The entries that the other parameters leave any information."""
        return self._scale > 0

    @functools.cached_property
    def _errors(self) -> Vector:
        return np.where(self._scale > 0, 1 / self._scale, 0.0)

    @functools.cached_property
    def here(self) -> Vector:
        """b₀."""
        return self.entries.values(self.theta) * self._scale

    @functools.cached_property
    def bounds(self) -> Matrix:
        return np.where(self._scale > 0, self.entries.bounds * self._scale, 0.0)

    @property
    def gradient(self) -> Vector:
        """g."""
        return self._gradient * self._errors / self.dispersion

    def times(self, b: Vector) -> Vector:
        """R b, for a b that is mostly zero."""
        some = np.flatnonzero(b)
        own = b[some] * self._errors[some]
        product = own @ self._hessian[some] - self._shared @ (own @ self._shared[some])
        return product * self._errors / self.dispersion

    def correlations(self, rows: Indices, columns: Indices) -> Matrix:
        """A block of R."""
        block = self._hessian[columns][:, rows].toarray().T
        block -= self._shared[rows] @ self._shared[columns].T
        return block * self._errors[rows, None] * (self._errors[columns] / self.dispersion)

    def towards(self, b: Vector, length: float = 1.0) -> Vector:
        """θ at some share of the way to `b`, with the other parameters at their best for it."""
        optional, values = self.entries.optional, self.entries.values(self.theta)
        step, change = np.zeros(len(optional)), np.where(b == 0, 0.0, b * self._errors) - values
        step[optional] = change
        step[~optional] = -self._root @ (self._others + self._shared.T @ change)
        return self.entries.step(self.theta, length * step)

    @property
    def unsettled(self) -> float:
        """The squared distance of the other parameters from their best, in standard errors."""
        return float(self._others @ self._others) / self.dispersion


def _inflation(dispersions: Vector, df: float) -> Vector:
    """Each dispersion over their mean, as far as they differ by more than chance would make them.

    Some items may change slowly and others fast. The log of a variance on `df` degrees of freedom
    has a variance of ψ′(df/2), and the logs are shrunk by that share of their spread.
    """
    logs = np.log(np.maximum(dispersions, 1.0))
    noise = special.polygamma(1, max(df, 1) / 2)
    shrunk = np.exp(logs * (1 - noise / max(logs.var(), noise)))
    return shrunk / shrunk.mean()


def _sums(steps: LongSteps, theta: Vector) -> tuple[Vector, Matrix, sparse.csr_array]:
    """The loss, its gradient at each row, and its Hessian."""
    size = len(theta)
    loss, terms = np.zeros(()), np.zeros((size, len(steps.data.x)))
    blocks: dict[bytes, tuple[Indices, Matrix]] = {}
    for piece in steps.at(Point(theta[None], np.zeros((1, size, 0)))):
        loss = loss + piece.weights @ piece.losses
        terms[piece.entries[:, None], piece.orbits.rows] -= piece.own_scores
        key, information = piece.entries.tobytes(), piece.information() - piece.hidden_information()
        blocks[key] = piece.entries, information + blocks.get(key, (0, 0))[1]
    rows = np.concatenate([np.repeat(own, len(own)) for own, _ in blocks.values()])
    columns = np.concatenate([np.tile(own, len(own)) for own, _ in blocks.values()])
    values = np.concatenate([block.ravel() for _, block in blocks.values()])
    return loss, terms, sparse.csr_array((values, (rows, columns)), (size, size))
