"""Minimum kernel Stein discrepancy (Barp and others, 2019)."""

import functools
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Array, Matrices, RowValues
from steinppl.checks.candidate import Assumes
from steinppl.checks.search import require_rows
from steinppl.data.blocks import Block, kernel
from steinppl.data.problem import Problem
from steinppl.engines.base import Engine
from steinppl.errors import ModelError
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.operators.pilot import Pilot
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.sandwich import sandwich_estimate
from steinppl.runtime import compiled
from steinppl.solve.newton import minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.stein.moments import drift_and_slopes

_KERNELS = ("polynomial", "gaussian", "imq")
_ALIASES = {"inverse_multiquadric": "imq", "rbf": "gaussian"}
_TILE = 640
"""Pairs are summed in squares of this many rows, which fit a CPU's cache."""
_Sums = tuple[jax.Array, jax.Array, jax.Array]


@dataclass(frozen=True)
class KSD(Engine):
    """Minimise the kernel Stein discrepancy, with sandwich standard errors.

    It applies to real, half-line and interval supports without covariates. Time grows with the
    square of the rows, and memory in proportion to them. With this engine, `fit` gives Gaussian
    draws and no test of fit.

    Parameters
    ----------
    kernel
        "imq" (inverse multiquadric) is (1 + r²)^(−1/2), and "gaussian" is exp(−r²/2), for a
        distance r in bandwidths. "polynomial" is (1 + xᵀy)^degree.
    degree
        The polynomial kernel's degree.
    bandwidth
        The unit of length, in the log or logit of a bounded variable. By default it is 1 for the
        polynomial kernel, and otherwise each coordinate's spread times √(2 × dimensions).

    Examples
    --------
    >>> result = sp.fit(model, data, sp.KSD(kernel="polynomial", degree=2))
    >>> round(result["fit"]["estimate"].item())
    1
    """

    kernel: str = "imq"
    degree: int = 2
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.kernel not in (*_KERNELS, *_ALIASES):
            raise ModelError(f"The kernel is {self.kernel!r}. Choose from {', '.join(_KERNELS)}.")
        if not isinstance(self.degree, int) or self.degree < 1:
            raise ModelError(f"The degree is {self.degree!r}. Give a whole number of at least 1.")
        width = self.bandwidth
        if width is not None and not (isinstance(width, Real) and 0 < width < np.inf):
            raise ModelError(f"The bandwidth is {width!r}. Give a positive number.")

    def _estimate(self, problem: Problem) -> Estimate:
        self._require(problem, lambda kind: kind.euclidean and not kind.vector, covariates=False)
        model, table = problem.model, problem.table
        require_rows(problem, model.parameters.free, "parameters")
        pilot = Pilot.standardised(problem)
        kind = _ALIASES.get(self.kernel, self.kernel)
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
        terms, assumes = [(found.details, table.weights)], ~Assumes.SECOND_DERIVATIVE
        return sandwich_estimate(
            problem, found, pilot.start, found.quadratic.hessian, terms, assumes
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
