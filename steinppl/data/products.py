"""A network whose log density is a sum of products a(xᵢ) b(xⱼ), however it is written.

Let φ(x) hold a one, and then each coordinate's `NodeBasis` functions. As coordinate i moves, such a
model's log p̄ and each entry of t = ∇θ log p̄ change by

    Σ over i's functions a of  a(xᵢ) · cᵀφ(the rest of the row),

for sparse coefficients c. So each node is a regression on the others, and the model need not be
read at any move of any row. The c are found from second differences between a few made-up rows.
They are then verified on other made-up rows, near and far, and on the data. If log p̄ is affine in θ
that is done once, and otherwise at each θ. Whatever fails is read as any other model would be.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.data.bases import NodeBasis, basis_for
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import density_and_gradient, evaluate, gradient_rows
from steinppl.data.table import Table
from steinppl.language.description import Description
from steinppl.language.points import generic
from steinppl.precision import RESIDUAL, ROUNDING

_NEAR, _FAR = 64, 16
"""The made-up rows that verify every statistic. Each tries all the coordinates at once."""
_DATA_ROWS, _FEWEST_MOVES = 2**13, 2**10
"""The most rows of the data that verify the log density, each as it is and with one move. Few rows
are repeated, so that a region which one move in 200 leads to is all but sure to be met."""
_AT_ONCE = 2**18
"""The values of φ that are held at once, which then stay in a CPU's cache."""
_SAVING = 2
"""Pairs are probed one at a time only if the rows outnumber a node's probes so many times."""


class Coefficients(NamedTuple):
    """Each is one of a coordinate's functions times cᵀφ, in log p̄ or in an entry of t."""

    theta: Vector
    function: Indices
    """Its place in φ. The terms are in that order."""
    entry: Indices
    """The entry of θ, or −1 for log p̄ itself."""
    coefficients: sparse.csr_array
    """Term × φ."""

    def natural(self, theta: Vector) -> Matrix:
        """Function × φ: the c of log p̄ at `theta`, to first order about the terms' own."""
        weights, size = np.r_[theta - self.theta, 1.0][self.entry], self.coefficients.shape[1]
        adding = sparse.csr_array(
            (weights, (self.function, range(len(weights)))), (size, len(weights))
        )
        return (adding @ self.coefficients).toarray()


@dataclass(frozen=True)
class Products:
    model: Description
    bases: list[NodeBasis]
    one_at_a_time: bool
    """Whether some statistic joins several pairs, so that each pair must be probed by itself."""
    _found: list[tuple[Vector, Coefficients | None]] = field(default_factory=list)
    """The terms at the first θ, and at the last."""

    @classmethod
    def of(cls, model: Description, table: Table) -> "Products | None":
        """Those of one data set's model, if it has no covariates and they are borne out."""
        x, space = table.x[0], model.space(table.z[0, :1])
        if table.z.shape[2] or any(support.vector for support, _ in space):
            return None
        unordered = model.structure.unordered
        found = [basis_for(space.alone(k), x[:, k], unordered[k]) for k in range(x.shape[1])]
        if len(bases := [basis for basis in found if basis]) < len(found):
            return None
        affine, size = model.structure.exponential, max(len(b.functions) for b in bases)
        worth_while = _SAVING * (1 + len(bases) * size) * (1 + size) < table.count[0]
        theta = np.zeros(model.parameters.size) if affine else generic(model.parameters)
        for one_at_a_time in [False] * affine + [True] * bool(worth_while):
            products = cls(model, bases, one_at_a_time)
            if (terms := products.at(theta)) and products._fits_the_data(terms, x):
                return products
        return None

    def restricted(self, model: Description) -> "Products | None":
        """Those of the same model with some entries held at zero, if they are the same at any θ."""
        if not self.model.structure.exponential:
            return None
        terms, size = self.first, model.parameters.size
        entry = np.r_[model.parameters.sources, -1][terms.entry]
        kept = np.flatnonzero((entry >= 0) | (terms.entry < 0))
        keys = terms.function[kept] * (size + 1) + entry[kept] + 1
        keys, term = np.unique(keys, return_inverse=True)
        adding = sparse.csr_array((np.ones(len(kept)), (term, kept)), (len(keys), len(entry)))
        function, entry = np.divmod(keys, size + 1)
        found = Coefficients(np.zeros(size), function, entry - 1, adding @ terms.coefficients)
        return replace(self, model=model, _found=[(found.theta, found)])

    @functools.cached_property
    def size(self) -> int:
        """The places in φ that each coordinate has. Those that it does not need hold zeros."""
        return max(len(basis.functions) for basis in self.bases)

    def functions(self, x: Matrix) -> Matrix:
        """φ × row."""
        found = np.zeros((1 + len(self.bases) * self.size, len(x)))
        found[0] = 1.0
        for k, (basis, values) in enumerate(zip(self.bases, x.T, strict=True)):
            found[1 + k * self.size :][: len(basis.functions)] = basis(values)
        return found

    @property
    def first(self) -> Coefficients:
        """The terms at a θ where none vanishes by accident."""
        terms = self._found[0][1]
        assert terms is not None
        return terms

    @property
    def touched(self) -> np.ndarray:
        """Coordinate × entry of θ: whether a move of the one changes the other's statistic."""
        found = np.zeros((len(self.bases), self.model.parameters.size + 1), bool)
        found[(self.first.function - 1) // self.size, self.first.entry] = True
        return found[:, :-1]

    @property
    def typical(self) -> Vector:
        """The usual size of each entry of t."""
        size = np.zeros(self.model.parameters.size + 1)
        np.maximum.at(size, self.first.entry, abs(self.first.coefficients).sum(1))
        return np.where(size > 0, size, 1.0)[:-1]

    def at(self, theta: Vector) -> Coefficients | None:
        """The terms that hold at `theta`, if any do."""
        found = self._found
        if not (found and (self.model.structure.exponential or (found[-1][0] == theta).all())):
            found[1:] = [(theta.copy(), self._verified(theta))]
        return found[-1][1]

    def log_kernels(self, natural: Matrix, x: Matrix) -> Vector:
        """log p̄ at some rows, less its value at the reference, from its `natural` coefficients."""
        some = np.array_split(x, 1 + len(x) * len(natural) // _AT_ONCE)
        return np.concatenate([_quadratic_form(natural, self.functions(rows)) for rows in some])

    def _read(self, theta: Vector, x: np.ndarray) -> np.ndarray:
        """t and then log p̄, along a new first axis."""
        rows = gradient_rows(self.model, x, x[..., :0], one_size=True)
        found = rows.collect(density_and_gradient, self.model, theta[None])[0]
        return found.reshape(-1, *x.shape[:-1])

    @functools.cached_property
    def _probes(self) -> Matrix:
        """Coordinate × probe. A short basis repeats its reference."""
        probes = np.array([np.full(1 + self.size, basis.probes[0]) for basis in self.bases])
        for own, basis in zip(probes, self.bases, strict=True):
            own[: len(basis.probes)] = basis.probes
        return probes

    @functools.cached_property
    def _interpolation(self) -> np.ndarray:
        """Coordinate × function × probe."""
        found = np.zeros((len(self.bases), self.size, self.size))
        for own, basis in zip(found, self.bases, strict=True):
            own[: len(basis.functions), : len(basis.functions)] = basis.interpolation
        return found

    def _changes(self, theta: Vector) -> Iterator[tuple[Indices, Indices, np.ndarray, Vector]]:
        """Statistics, coordinates whose moves change them, those changes, and their own sizes.

        A coordinate moves to each of its probes from each *background*. That is the reference, or
        has the others at one of their probes: all of them together, or `one_at_a_time`.
        """
        probes, count = self._probes, len(self.bases)
        groups = np.eye(count, dtype=bool) if self.one_at_a_time else np.ones((1, count), bool)
        backgrounds = np.where(groups[:, None], probes.T[1:], probes[:, 0]).reshape(-1, count)
        backgrounds = np.r_[probes.T[:1], backgrounds]
        each = len(backgrounds) * len(probes.T) * self.model.parameters.size
        for some in np.array_split(np.arange(count), min(1 + count * each // BLOCK_NUMBERS, count)):
            x = np.tile(backgrounds, (len(probes.T), len(some), 1, 1))
            x[:, range(len(some)), :, some] = probes[some, :, None]
            read = self._read(theta, x)  # Statistic × probe × coordinate × background.
            statistic, moved = np.nonzero((read[:, 1:] != read[:, :1]).any(1).any(-1))
            read = read[statistic, :, moved]
            changes = (read[:, 1:] - read[:, :1]).mT
            yield statistic - 1, some[moved], changes, np.abs(read).max((1, 2), initial=0.0)

    def _terms(self, theta: Vector) -> tuple[Coefficients, Vector] | None:
        """The terms that the probes show, and the size of each statistic at the probes."""
        entry, moved, changes, sizes = map(np.concatenate, zip(*self._changes(theta), strict=True))
        size, count, own = self.size, len(self.bases), self._interpolation[moved]
        largest = np.zeros(self.model.parameters.size + 1)
        np.maximum.at(largest, entry, sizes)
        # Change × group of others × their probe × the moved one's probe.
        second = (changes[:, 1:] - changes[:, :1]).reshape(len(entry), -1, size, size)
        partner = np.tile(np.arange(count), (len(entry) * self.one_at_a_time, 1))
        if not self.one_at_a_time:  # A statistic's partner is the other coordinate that shows one.
            paired = (np.abs(second) > ROUNDING * largest[entry, None, None, None]).any((1, 2, 3))
            if np.bincount(entry + 1, paired, 1).max() > 2:
                return None
            partner = np.bincount(entry + 1, paired * moved)[entry + 1] - moved
            partner = np.where(paired, partner, moved).astype(int)[:, None]
        other = self._interpolation[partner]
        pairs = (other @ second).reshape(len(entry), -1, size)
        found = own @ np.concatenate([changes[:, :1], pairs], 1).mT
        growth = np.c_[np.ones(len(entry)), np.abs(other).sum(-1).reshape(len(entry), -1)]
        noise = (
            ROUNDING * largest[entry, None, None] * np.abs(own).sum(-1)[..., None] * growth[:, None]
        )
        change, function, place = np.nonzero(np.abs(found) > noise)
        places = (1 + size * partner[..., None] + np.arange(size)).reshape(len(entry), -1)
        column = np.where(place > 0, places[change, place - 1], 0)
        keys = (1 + size * moved[change] + function) * len(largest) + entry[change] + 1
        keys, term = np.unique(keys, return_inverse=True)
        shape = len(keys), 1 + size * count
        coefficients = sparse.csr_array((found[change, function, place], (term, column)), shape)
        function, entry = np.divmod(keys, len(largest))
        return Coefficients(theta, function, entry - 1, coefficients), largest

    @functools.cached_property
    def _trials(self) -> tuple[Matrix, Matrix]:
        """Made-up rows, of which the first is the reference, and φ there."""
        rng = np.random.default_rng(0)
        columns = [
            [b.probes[0], *b.near(rng, _NEAR - 1), *rng.choice(b.far, _FAR)] for b in self.bases
        ]
        return np.transpose(columns), self.functions(np.transpose(columns))

    def _verified(self, theta: Vector) -> Coefficients | None:
        x, functions = self._trials
        read = np.roll(self._read(theta, x), -1, 0)
        if not (np.isfinite(read).all() and (found := self._terms(theta))):
            return None
        (terms, largest), count = found, len(found[0].entry)
        adding = sparse.csr_array(
            (np.ones(count), (terms.entry % len(read), range(count))), (len(read), count)
        )

        def total(coefficients: sparse.csr_array, functions: Matrix) -> Matrix:
            return adding @ (functions[terms.function] * (coefficients @ _halved(functions)))

        missed = read - read[:, :1] - total(terms.coefficients, functions)
        allowed = RESIDUAL * total(abs(terms.coefficients), np.abs(functions))
        allowed += ROUNDING * (largest[:, None] + np.abs(read))
        return terms if (np.abs(missed) <= allowed).all() else None

    def _fits_the_data(self, terms: Coefficients, x: Matrix) -> bool:
        """Made-up rows could miss a pattern of many values that is common in the data."""
        rng, x = np.random.default_rng(0), x[:: 1 + len(x) // _DATA_ROWS]
        x = np.resize(x, (max(len(x), _FEWEST_MOVES), x.shape[1]))
        moved, which = x.copy(), rng.integers(x.shape[1], size=len(x))
        moved[range(len(x)), which] = self._trials[0][rng.integers(_NEAR, size=len(x)), which]
        x, theta = np.r_[self._trials[0][:1], x, moved], terms.theta
        if self.model.structure.exponential:  # Every statistic then has a like part in the sum.
            theta = rng.uniform(1, 2, len(theta)) / self.typical
        read, natural = evaluate(self.model, theta, x, x[:, :0]), terms.natural(theta)
        functions = self.functions(x)
        missed = read - read[0] - _quadratic_form(natural, functions)
        sizes = (np.abs(functions) * (np.abs(natural) @ np.abs(functions))).sum(0)
        allowed = RESIDUAL * sizes + ROUNDING * np.abs(read)
        return bool((np.isfinite(read) & (np.abs(missed) <= allowed)).all())


def _quadratic_form(natural: Matrix, functions: Matrix) -> Vector:
    """The sum of all the terms at each row."""
    return np.einsum("fr,fr->r", functions, natural @ _halved(functions))


def _halved(functions: Matrix) -> Matrix:
    """In a sum over all the terms, each product of a pair comes twice, once from either end."""
    return np.r_[functions[:1], functions[1:] / 2]
