"""Minimum kernel Stein discrepancy (Barp and others, 2019).

With s = ∇ log p̄ and a kernel k, the loss is half the sum, over all pairs of rows x and y, of

    k s(x)ᵀs(y) + s(x)ᵀ∇ᵧk + s(y)ᵀ∇ₓk,

which leaves out a term that is free of the parameters.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Array, Matrices, RowValues
from steinppl.checks.search import require_rows
from steinppl.data.blocks import Block, kernel
from steinppl.data.problem import Problem
from steinppl.estimate.assumptions import BY_LOCAL_FEATURES
from steinppl.estimate.driver import Operator
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.operators.losses import fit_at_minimum
from steinppl.operators.pilot import Pilot
from steinppl.runtime import compiled
from steinppl.solve.newton import minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.stein.moments import drift_and_slopes

_TILE = 640
"""Pairs are summed in squares of this many rows, which fit a CPU's cache."""

_Sums = tuple[jax.Array, jax.Array, jax.Array]


@dataclass(frozen=True)
class KernelDiscrepancy(Operator):
    kernel: str
    degree: int
    bandwidth: float | None

    def solve(self, problem: Problem) -> Fit:
        model, table = problem.model, problem.table
        require_rows(problem, model.parameters.free, "parameters")
        pilot = Pilot.standardised(problem)
        kind = self.kernel
        spread = problem.placement.scale[0] * np.sqrt(2 * table.x.shape[-1])
        width = self.bandwidth or (1.0 if kind == "polynomial" else spread)
        free, weights = model.space(table.z[0]).locate(table.x[0]), table.weights[0]
        # Distances do not depend on the origin, and keep more digits near it.
        free = free if kind == "polynomial" else free - problem.placement.centre[0]
        tiles = _tiles(free / width), _tiles(weights)

        def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
            scores = pilot.rows.collect(_scores, model, point)[0].transpose(2, 0, 1)
            tiled = jnp.asarray(_tiles(scores))
            sums = [_pair_sums(kind, self.degree, 1 / width, x, *tiles, tiled) for x in tiles[0]]
            smooth, along, across = (
                np.concatenate(s)[: len(free)] for s in zip(*sums, strict=True)
            )
            drift, slopes, witness = scores[:, 0], scores[:, 1:], smooth[:, 0] + across
            # A row enters the double sum once on each side of the kernel.
            direct = np.einsum("npd,nd->np", slopes, witness)
            mirrored = np.einsum("npd,nd->np", smooth[:, 1:], drift) + along[:, 1:]
            value = weights @ ((drift * witness).sum(1) + along[:, 0]) / 2
            hessian = np.einsum("n,npd,nqd->pq", weights, slopes, smooth[:, 1:], optimize=True)
            influence = (direct + mirrored).T
            expansion = value, weights @ direct, hessian, (influence * weights) @ influence.T
            return Quadratic(*(term[None] for term in expansion)), influence[None]

        found = minimise(objective, model.parameters, pilot.start)
        terms, hessian = [(found.details, table.weights)], found.quadratic.hessian
        return fit_at_minimum(
            problem, found, pilot.start, hessian, lambda: terms, BY_LOCAL_FEATURES
        )


def _tiles(array: np.ndarray) -> np.ndarray:
    padded = np.pad(array, [(0, -len(array) % _TILE)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(-1, _TILE, *array.shape[1:])


@kernel
def _scores(model: Description, point: Point, block: Block) -> RowValues:
    """The drift, then its slope along each entry of a step."""
    drift, slopes = drift_and_slopes(model, point, block.x, block.z)
    return jnp.concatenate([drift[None], slopes])


@functools.partial(compiled, static_argnums=(0, 1))
def _pair_sums(
    kind: str, degree: int, unit: Array, x: Array, ys: Array, weights: Array, scores: Array
) -> _Sums:
    """For each row of `x`, the weighted sums over y of k·s(y), of ∇ₓk·s(y), and of ∇ᵧk."""

    def add(total: _Sums, tile: tuple[Array, Array, Array]) -> tuple[_Sums, None]:
        y, weight, score = tile
        # Both gradients of k are a multiple of x plus a multiple of y.
        if kind == "polynomial":
            base = 1 + x @ y.T
            value, cross = base**degree, degree * base ** (degree - 1)
            same = 0 * cross
        else:
            square = jnp.maximum((x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T, 0.0)
            value = jnp.exp(-square / 2) if kind == "gaussian" else jax.lax.rsqrt(1 + square)
            cross = value if kind == "gaussian" else value**3
            same = -cross
        value, cross, same = value * weight, cross * weight, same * weight
        along = cross @ (score * (y * unit)[:, None]).sum(2)
        along += (jnp.tensordot(same, score, 1) * (x * unit)[:, None]).sum(2)
        across = (cross.sum(1)[:, None] * x + same @ y) * unit
        return jax.tree.map(jnp.add, total, (jnp.tensordot(value, score, 1), along, across)), None

    zeros = jnp.zeros(scores.shape[1:]), jnp.zeros(scores.shape[1:3]), jnp.zeros_like(x)
    return jax.lax.scan(add, zeros, (ys, weights, scores))[0]
