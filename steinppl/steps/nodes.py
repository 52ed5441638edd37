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
    """Each function's terms."""
    coefficients: sparse.csr_array


class Regressors(NamedTuple):
    """∇θ η at some rows."""

    equation: _Equation
    values: Float[np.ndarray, "terms rows"]

    def _by_entry(self, terms: Matrix) -> Matrix:
        entries, entry, *_ = self.equation
        if len(entries) == len(entry):
            return terms
        return sparse.csr_array((np.ones(len(entry)), (entry, range(len(entry))))) @ terms

    def slopes(self, natural: Float[np.ndarray, "functions rows"]) -> Matrix:
        """Each row's derivatives in the entries of θ, from those in η."""
        terms = np.empty_like(self.values)
        for part, own in zip(self.equation.parts, natural, strict=True):
            np.multiply(self.values[part], own, out=terms[part])
        return self._by_entry(terms)

    def products(self, scores: Scores, weights: Matrix) -> Matrix:
        """Σ w u uᵀ over the rows and their members."""
        parts, found = self.equation.parts, np.empty((len(self.values),) * 2)
        for j, k in itertools.combinations_with_replacement(range(len(parts)), 2):
            each = np.einsum("om,om,om->o", scores[j], scores[k], weights)
            left = self.values[parts[j]] * (np.sqrt(each) if j == k else each)
            found[parts[j], parts[k]] = left @ (left if j == k else self.values[parts[k]]).T
            found[parts[k], parts[j]] = found[parts[j], parts[k]].T
        return self._by_entry(self._by_entry(found).T)

    def lengths(self, scores: Scores, root: Matrix) -> Matrix:
        """‖rootᵀu‖² at each member."""
        _, entry, parts, _ = self.equation
        white = np.array([root[entry[part]].T @ self.values[part] for part in parts])
        return np.einsum("jko,jom,kom->om", np.einsum("jpo,kpo->jko", white, white), scores, scores)


@dataclass
class Network:
    """The nodes' regressions on some rows. What they share is kept from the last θ."""

    products: Products
    functions: Float[np.ndarray, "functions rows"]
    _theta: Vector = field(default_factory=lambda: np.zeros(0))
    _natural: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    _equations: dict[int, tuple[Coefficients, _Equation]] = field(default_factory=dict)

    @functools.cached_property
    def _used(self) -> Indices:
        """The places in φ that the model has any use for."""
        return np.unique(self.products.first.function)

    def _own(self, node: int) -> slice:
        """A node's own among those."""
        return slice(*np.searchsorted(self._used, 1 + self.products.size * np.r_[node, node + 1]))

    def holds(self, theta: Vector) -> bool:
        """Whether the model is such a network at `theta`. Nothing else may be asked if not."""
        if not np.array_equal(theta, self._theta):
            terms = self.products.at(theta)
            if terms is None or not np.isin(terms.function, self._used).all():
                return False
            self._theta, self._natural = theta.copy(), terms.natural(theta)[self._used]
        return True

    def statistics(self, node: int, values: Matrix) -> Scores:
        """a(y), for those of the node's functions that are used."""
        which = (self._used[self._own(node)] - 1) % self.products.size
        return self.products.bases[node](values, which)

    def _at(self, rows: Indices) -> Matrix:
        return self.functions if len(rows) == self.functions.shape[1] else self.functions[:, rows]

    def log_kernels(self, node: int, rows: Indices, statistics: Scores) -> Matrix:
        """η·a(y), which is log p̄ but for a constant in each row. The `rows` are in order."""
        return np.einsum("ko,kom->om", self._natural[self._own(node)] @ self._at(rows), statistics)

    def regressors(self, node: int, rows: Indices) -> Regressors:
        terms, known = self.products.at(self._theta), self._equations.get(node)
        assert terms is not None
        if known is None or known[0] is not terms:
            known = self._equations[node] = terms, _equation(terms, self._used[self._own(node)])
        return Regressors(known[1], known[1].coefficients @ self._at(rows))


def _equation(terms: Coefficients, functions: Indices) -> _Equation:
    own = np.arange(*np.searchsorted(terms.function, [functions[0], functions[-1] + 1]))
    own = own[terms.entry[own] >= 0]
    entries, entry = np.unique(terms.entry[own], return_inverse=True)
    if len(entries) == len(own):  # Each has one term, so in this order none need be added up.
        entries, entry = terms.entry[own], np.arange(len(own))
    ends = np.searchsorted(terms.function[own], np.r_[functions, functions[-1] + 1])
    parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
    return _Equation(entries, entry, parts, terms.coefficients[own])
