"""The long steps' loss to second order in the entries that may be zero.

The other parameters are profiled out, which in a regression is centring. The Hessian of a network
is sparse, and is never held in full.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.precision import RESIDUAL
from steinppl.solve.linalg import whitener
from steinppl.solve.priors import own_scale_penalty
from steinppl.sparse.entries import Entries
from steinppl.steps.likelihood import LongSteps

_AT_ONCE = 256
"""The entries whose terms are held at once, which then stay in a CPU's cache."""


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
    """Over all the coordinates."""
    _shared: sparse.csr_array
    """The Hessian between the entries and the other coordinates."""
    _root: Matrix
    """What whitens those."""
    _others: Vector
    """Their own gradient, whitened."""

    @classmethod
    def at(cls, steps: LongSteps, entries: Entries, theta: Vector) -> "Expansion":
        data, optional, along = steps.data, entries.optional, entries.tangent(theta).T.tocsr()
        loss, terms, hessian = _sums(steps, theta, along)
        gradient = along @ (terms @ data.weights)
        if data.model.structure.outputs.priors:
            value, slope, curvature = own_scale_penalty(data.model, theta)
            loss, gradient = loss + value, gradient + along @ slope
            hessian = hessian + along @ sparse.csr_array(curvature) @ along.T
        others = hessian[~optional]
        shared, root = others[:, optional].T.tocsr(), others[:, ~optional].toarray()
        root = whitener(root[None])[0] if root.size else root
        whole, inverse = hessian.diagonal()[optional], root @ root.T
        own, explained = along[optional], inverse @ (along[~optional] @ terms)
        parts = [slice(k, k + _AT_ONCE) for k in range(0, len(whole), _AT_ONCE)]
        lost = np.concatenate([(shared[k] * (shared[k] @ inverse)).sum(1) for k in parts])
        information = np.where(whole - lost > RESIDUAL * whole, whole - lost, 0.0)

        def profiled(part: slice) -> Matrix:
            return own[part] @ terms - shared[part] @ explained

        def centred() -> Matrix:
            each = profiled(slice(None)).T
            return (each - data.mean(each))[data.which]

        used, inflation = information > 0, np.ones(len(whole))
        if used.any() and (found := data.problem.design.separate_variances(data.problem, centred)):
            variances, df = found
            inflation[used] = _inflation(variances[used] / information[used], df)
        else:
            variances = np.concatenate([profiled(part) ** 2 @ data.weights for part in parts])
        dispersion = max(np.mean(variances[used] / information[used]) if used.any() else 1.0, 1.0)
        others, scale = root.T @ gradient[~optional], np.sqrt(information / dispersion)
        gradient = gradient[optional] - shared @ (root @ others)
        arrays = scale, gradient, hessian, shared, root, others
        return cls(entries, theta, float(loss), dispersion, inflation, *arrays)

    @functools.cached_property
    def _inverse(self) -> Matrix:
        return self._root @ self._root.T

    @functools.cached_property
    def _places(self) -> Indices:
        return np.flatnonzero(self.entries.optional)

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
        total = own @ self._hessian[self._places[some]]
        others = self._inverse @ total[~self.entries.optional]
        product = total[self._places] - self._shared @ others
        return product * self._errors / self.dispersion

    def correlations(self, rows: Indices, columns: Indices) -> Matrix:
        """A block of R."""
        block = self._hessian[self._places[columns]][:, self._places[rows]].toarray().T
        block -= self._shared[rows] @ (self._shared[columns] @ self._inverse).T
        block *= self._errors[rows, None]
        block *= self._errors[columns] / self.dispersion
        return block

    def towards(self, b: Vector, length: float = 1.0) -> Vector:
        """θ at some share of the way to `b`, with the other parameters at their best for it."""
        optional, values = self.entries.optional, self.entries.values(self.theta)
        step, change = np.zeros(len(optional)), np.where(b == 0, 0.0, b * self._errors) - values
        step[optional] = change
        step[~optional] = -self._root @ (self._others + change @ self._shared @ self._root)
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


def _sums(
    steps: LongSteps, theta: Vector, along: sparse.csr_array
) -> tuple[Vector, Matrix, sparse.csr_array]:
    """The loss, its gradient in θ at each row, and its Hessian `along` some directions."""
    size = len(theta)
    loss, terms = np.zeros(()), np.zeros((size, len(steps.data.x)))
    blocks: dict[bytes, tuple[Indices, Matrix]] = {}
    for piece in steps.once_at(theta[None]):
        loss = loss + piece.weights @ piece.losses
        piece.add_to(terms, -piece.own_scores)
        key, information = piece.entries.tobytes(), piece.information() - piece.hidden_information()
        blocks[key] = piece.entries, information + blocks.get(key, (0, 0))[1]
    # Each block's rows are stacked, with their columns in θ, and one product then adds them up.
    places = [own.astype(np.int32) for own, _ in blocks.values()]
    ends = np.cumsum(np.concatenate([[0], *(np.full(len(own), len(own)) for own in places)]))
    columns = np.concatenate([np.tile(own, len(own)) for own in places])
    values = np.concatenate([blocks.pop(key)[1].ravel() for key in list(blocks)])
    stacked = sparse.csr_array((values, columns, ends.astype(np.int32)), (len(ends) - 1, size))
    del values, columns
    stacked = stacked @ along.T.tocsr()
    return loss, terms, along[:, np.concatenate(places)] @ stacked
