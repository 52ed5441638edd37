"""Which parameters a move of one coordinate touches, and the slopes in those alone.

Two values that differ in one coordinate differ only in some entries of t = ∇θ log p̄. In a pairwise
model of d variables those are about d of the d²/2, so a Hessian costs n d³ in place of n d⁵.

The entries are found by trying moves on made-up rows, which works however the model is written. A
trial can miss one, as for a rare level of a covariate. So each evaluation also returns a random
combination of the other entries. If that changes in a move, the missing entries are added.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from steinppl.arrays import Indices, Mask, Matrix, RowValues, Theta, Values, Vector
from steinppl.data.blocks import Block, Rows, kernel, over_rows
from steinppl.data.evaluate import density_and_gradient, gradient_rows
from steinppl.data.table import Table
from steinppl.language.description import Description
from steinppl.language.points import generic
from steinppl.precision import RESIDUAL
from steinppl.supports.space import Space

_FEWEST_PARAMETERS, FEWEST_COORDINATES = 64, 4
"""With fewer of either, the search for what is touched would cost more than it saves."""
_TRIALS, _ROUNDS = 32, 8
"""Made-up rows are tried so many at a time, until they show nothing new or the rounds run out."""
_SAME_SLOPE = 1e-11
"""A difference this small, against the two numbers that it is the difference of, is zero."""

Groups = Float[np.ndarray, "groups members coordinates"]
"""Values of the observed variables. Those of one group have the same covariates."""


class Slopes(NamedTuple):
    """log p̄ at groups of values, and all of its slopes that differ within a group."""

    values: Float[np.ndarray, "groups members"]
    entries: Indices
    """Positions in θ, on the parameters' own scale."""
    slopes: Float[np.ndarray, "entries groups members"]


@kernel
def _some_slopes(
    model: Description, own: tuple[Theta, Int[jax.Array, "entries"], Values], block: Block
) -> tuple[RowValues, RowValues, RowValues]:
    """log p̄, its slope along `others`, and some entries of its gradient."""
    theta, entries, others = own

    def slope(direction: Values) -> tuple[RowValues, RowValues]:
        return jax.jvp(
            lambda at: over_rows(functools.partial(model.log_kernel, at), block.x, block.z),
            (theta,),
            (direction,),
        )

    value, along = slope(others)
    if model.structure.factorises:  # Going backwards would repeat that work for every row.
        return value, along, jax.vmap(slope)(jax.nn.one_hot(entries, len(theta)))[1]
    # The compiler computes only the entries that are kept.
    gradient = over_rows(lambda x, z: jax.grad(model.log_kernel)(theta, x, z), block.x, block.z)
    return value, along, gradient[entries]


def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two arrays differ by more than rounding."""
    return np.abs(one - other) > _SAME_SLOPE * (np.abs(one) + np.abs(other))


def separate_parts(space: Space) -> list[slice]:
    """The least sets of coordinates that can move alone: each one, or a whole simplex or sphere."""
    parts: list[slice] = []
    for support, part in space:
        each = [slice(k, k + 1) for k in range(part.start, part.stop)]
        parts += [part] if support.vector else each
    return parts


@dataclass(frozen=True)
class Sparsity:
    """What is touched, as far as this process's rows of one data set have shown."""

    model: Description
    touched: np.ndarray
    """Coordinate × entry of θ. It grows when a move is seen to touch more."""
    typical: Vector
    """The usual size of each entry of the gradient."""

    @classmethod
    def of(cls, model: Description, table: Table) -> "Sparsity":
        size, x = model.parameters.size, table.x[0]
        found = cls(model, np.ones((x.shape[1], size), bool), np.ones(size))
        if size + model.parameters.held >= _FEWEST_PARAMETERS and x.shape[1] >= FEWEST_COORDINATES:
            found._try_moves(x, table.z[0], generic(model.parameters))
        return found

    @functools.cached_property
    def sparse(self) -> bool:
        """Whether the usual move touches under half of the parameters."""
        return bool(self.touched.mean() < 0.5)

    def entries(self, coordinates: Iterable[int]) -> Indices:
        """What is touched when these coordinates move together."""
        every = np.arange(len(self.typical))
        return every[self.touched[list(coordinates)].any(0)] if self.sparse else every

    def rows(self, x: Groups, z: Matrix, long: bool = False) -> Rows:
        """Groups of values in blocks, to be evaluated by `slopes` any number of times."""
        return gradient_rows(self.model, x, z[:, None], self.sparse, long)

    def slopes(
        self, theta: Vector, x: Groups, z: Matrix, moved: Indices, rows: Rows | None = None
    ) -> Slopes:
        """The members of each group must differ only in the `moved` coordinates."""
        entries, rows = self.entries(moved), rows or self.rows(x, z)
        if not self.sparse or len(moved) > 1:  # One compiled kernel serves all such rare moves.
            found = self._dense(theta, rows, x.shape[:2])
            return Slopes(found[0], entries, found[1:][entries] if self.sparse else found[1:])
        # Padded to one length, the entries of all coordinates share their compiled code.
        padded = np.resize(entries, max(self.touched.sum(1).max(), 1))
        others = np.random.default_rng(0).uniform(1, 2, len(theta)) / self.typical
        others[entries] = 0.0
        blocks = rows.results(_some_slopes, self.model, (theta[None], padded[None], others[None]))
        values, along, slopes = (
            np.concatenate(parts, -1)[0, ..., : rows.length].reshape(-1, *x.shape[:2])
            for parts in zip(*blocks, strict=True)
        )
        change = np.abs(along[0] - along[0, :, :1]) / (1 + np.abs(along[0]))
        if self._widened(theta, x, z, moved[0], np.fmax.reduce(change, 1, initial=0.0)):
            return self.slopes(theta, x, z, moved, rows)
        return Slopes(values[0], entries, slopes[: len(entries)])

    def _dense(self, theta: Vector, rows: Rows, shape: tuple[int, ...]) -> np.ndarray:
        return rows.collect(density_and_gradient, self.model, theta[None]).reshape(-1, *shape)

    def _gradients(self, theta: Vector, x: Groups, z: Matrix) -> np.ndarray:
        rows = gradient_rows(self.model, x, z[:, None], one_size=True)
        return self._dense(theta, rows, x.shape[:2])[1:]

    def _widened(self, theta: Vector, x: Groups, z: Matrix, moved: int, change: Vector) -> bool:
        """Add the entries that explain a `change` in the untouched ones, if there are any."""
        changed = np.flatnonzero(change > RESIDUAL)
        if not changed.size:
            return False
        changed = changed[np.argsort(change[changed])[::-1]][:: 1 + len(changed) // _TRIALS]
        gradients = self._gradients(theta, x[changed], z[changed])
        new: Mask = differ(gradients, gradients[..., :1]).any((1, 2)) & ~self.touched[moved]
        self.touched[moved] |= new
        return bool(new.any())

    def _try_moves(self, x: Matrix, z: Matrix, theta: Vector) -> None:
        """Made-up rows mix the values of real ones, so that a rare value is as likely as any."""
        random, parts = np.random.default_rng(0), separate_parts(self.model.space(z[:1]))
        some = x[:: 1 + len(x) // _TRIALS**2]
        choices = [some[:, p] if p.stop - p.start > 1 else np.unique(some[:, p]) for p in parts]
        self.touched[:] = False
        for _ in range(_ROUNDS):
            trials = np.empty((_TRIALS, 1 + len(parts), x.shape[1]))
            for k, (part, values) in enumerate(zip(parts, choices, strict=True), 1):
                picks = random.integers(len(values), size=_TRIALS)
                other = (picks + random.integers(1, max(len(values), 2), _TRIALS)) % len(values)
                trials[..., part] = values[picks].reshape(_TRIALS, 1, -1)
                trials[:, k, part] = values[other].reshape(_TRIALS, -1)
            gradients = self._gradients(theta, trials, z[random.integers(len(z), size=_TRIALS)])
            seen = np.asarray(differ(gradients, gradients[..., :1]).any(1))
            before = self.touched.sum()
            for k, part in enumerate(parts, 1):
                self.touched[part] |= seen[:, k]
            if self.touched.sum() == before:
                break
        size = np.nan_to_num(np.abs(gradients[..., 0]), posinf=0.0).mean(1)
        self.typical[:] = np.where(size > 0, size, 1.0)
