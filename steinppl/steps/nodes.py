"""Each node of a network of `Products`, as a regression on the others.

Along coordinate i the density is an exponential family in a few functions a(y), with the natural
parameters η = Cφ(the rest of the row). So the orbits need hold only that coordinate, and the scores
only those functions. The chain rule then gives the score in θ,

    u = Σ over the functions of  (∇θ η) (a(y) − E a),

whose sums over the rows are products of matrices.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.data.products import Coefficients, Products

Scores = Float[np.ndarray, "functions rows members"]


class _Equation(NamedTuple):
    """∇θ η for one node, as coefficients on φ. A term is one entry of θ in one function's η."""

    entries: Indices
    entry: Indices
    """Each term's place among those."""
    parts: list[slice]
    """Each function's terms. They are all in different entries."""
    coefficients: sparse.csr_array


class Regressors(NamedTuple):
    """∇θ η at some rows."""

    equation: _Equation
    values: Float[np.ndarray, "terms rows"]

    def slopes(self, natural: Float[np.ndarray, "functions rows"]) -> Matrix:
        """Each row's derivatives in the entries of θ, from those in η."""
        (entries, entry, (first, *parts), _), values = self.equation, self.values
        found = np.empty((len(entries), values.shape[1]))
        np.multiply(values[first], natural[0], out=found[first])
        found[first.stop :] = 0.0
        for part, own in zip(parts, natural[1:], strict=True):
            found[entry[part]] += values[part] * own
        return found

    def products(self, scores: Scores, weights: Matrix) -> Matrix:
        """Σ w u uᵀ over the rows and their members."""
        entries, entry, parts, _ = self.equation
        found, places = np.zeros((len(entries),) * 2), [entry[part] for part in parts]
        for j, k in itertools.combinations_with_replacement(range(len(parts)), 2):
            each, right = (scores[j] * scores[k] * weights).sum(1), self.values[parts[k]]
            right = right * (np.sqrt(each) if j == k else each)
            block = (right if j == k else self.values[parts[j]]) @ right.T
            found[(places[j][:, None], places[k]) if k else (parts[0], parts[0])] += block
            if j != k:
                found[places[k][:, None], places[j]] += block.T
        return found

    def lengths(self, scores: Scores, root: Matrix) -> Matrix:
        """‖rootᵀu‖² at each member."""
        _, entry, parts, _ = self.equation
        white = [root[entry[part]].T @ self.values[part] for part in parts]
        found = np.zeros_like(scores[0])
        for j, k in itertools.combinations_with_replacement(range(len(parts)), 2):
            each = np.einsum("po,po->o", white[j], white[k]) * (1 if j == k else 2)
            found += scores[j] * scores[k] * each[:, None]
        return found


@dataclass
class Network:
    """The nodes' regressions on some rows. What they share is kept from the last θ."""

    products: Products
    functions: Float[np.ndarray, "functions rows"]
    _theta: Vector = field(default_factory=lambda: np.zeros(0))
    _natural: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    """η at that θ, by function and row."""
    _equations: dict[int, tuple[Coefficients, _Equation]] = field(default_factory=dict)

    @functools.cached_property
    def _used(self) -> Indices:
        """The places in φ that the model has any use for."""
        return np.unique(self.products.first.function)

    @functools.cached_property
    def _own(self) -> list[slice]:
        """Each node's own among those."""
        starts = 1 + self.products.size * np.arange(len(self.products.bases) + 1)
        return list(itertools.starmap(slice, itertools.pairwise(self._used.searchsorted(starts))))

    def holds(self, theta: Vector) -> bool:
        """Whether the model is such a network at `theta`. Nothing else may be asked if not."""
        if not np.array_equal(theta, self._theta):
            terms = self.products.at(theta)
            if terms is None or not np.isin(terms.function, self._used).all():
                return False
            self._theta = theta.copy()
            self._natural = terms.natural(theta)[self._used] @ self.functions
        return True

    def statistics(self, node: int, values: Matrix) -> Scores:
        """a(y), for those of the node's functions that are used."""
        which = (self._used[self._own[node]] - 1) % self.products.size
        return self.products.bases[node](values, which)

    def log_kernels(self, node: int, rows: Indices, statistics: Scores) -> Matrix:
        """η·a(y), which is log p̄ but for a constant in each row."""
        return np.einsum("ko,kom->om", self._natural[self._own[node], as_run(rows)], statistics)

    def regressors(self, node: int, rows: Indices) -> Regressors:
        terms, known = self.products.at(self._theta), self._equations.get(node)
        assert terms is not None
        if known is None or known[0] is not terms:
            known = self._equations[node] = terms, _equation(terms, self._used[self._own[node]])
        return Regressors(known[1], known[1].coefficients @ self.functions[:, as_run(rows)])


def as_run(rows: Indices) -> Indices | slice:
    """Consecutive rows as a slice, which indexes several times as fast."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (rows[1:] - rows[:-1] == 1).all() else rows


def _equation(terms: Coefficients, functions: Indices) -> _Equation:
    own = np.arange(*np.searchsorted(terms.function, [functions[0], functions[-1] + 1]))
    own = own[terms.entry[own] >= 0]
    entry, entries = pd.factorize(terms.entry[own])  # The first function's come first, in order.
    ends = np.searchsorted(terms.function[own], np.append(functions, functions[-1] + 1)).tolist()
    parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
    return _Equation(entries, entry, parts, terms.coefficients[own])
