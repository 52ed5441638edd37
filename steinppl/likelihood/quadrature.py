"""log Z by quadrature or by summation.

Z(θ) = Σⱼ wⱼ p̄(xⱼ; θ), over the nodes xⱼ and weights wⱼ of a rule from `montecarlo.grids`.
"""

import functools

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from steinppl.arrays import Indices, Mask, Thetas
from steinppl.data.problem import Problem
from steinppl.likelihood.density import Likelihood, NodeSum
from steinppl.likelihood.normalizer import TOLERABLE, Method
from steinppl.montecarlo import grids

_COARSEST, _FINEST = 32, 2**14
"""Nodes on an axis. A smooth density needs few, and one that needs more converges too slowly."""
_LINE_NODES = 2**23
"""The most nodes over all rows in one dimension, where no other method is nearly as accurate."""
_PRODUCT_NODES, _MOST_GROUPS = 2**18, 8
"""In more dimensions, the most nodes for each distinct row of covariates, up to so many rows."""
_WINDOW_RESOLUTIONS, _WINDOW_NODES = (64, 128, 2048), 2**16
"""The resolutions for placing a window, and its most nodes: few, as each move costs as many."""
_NEAR = 3.0
"""Scales around a row that the window keeps, which hold nearly all of the rows like it."""
_CHECK_NODES = 16384
"""Nodes over all rows for a check on a line, where so many cost little."""
_GOOD = TOLERABLE / 10
"""An error so far inside the tolerance that a smaller one is a luxury."""
_LUXURY = 16
"""Once the error is `_GOOD`, the limit on nodes is divided by this."""


def _refined(resolution: Indices) -> Indices:
    """Half as many nodes again. Doubling would overshoot, since the cost is a power of this."""
    return resolution * 3 // 2


class Quadrature(Method):
    """Quadrature or summation, refined until a finer rule agrees."""

    def __init__(self, problem: Problem, target: float) -> None:
        super().__init__(problem, target)
        self.grid = grids.Grid(self.model, self.z)
        self.name = "summation" if set(self.grid.kinds) == {"integer"} else "quadrature"
        self.limit = (
            _LINE_NODES
            if len(self.grid.kinds) == 1
            else _PRODUCT_NODES * min(len(self.z), _MOST_GROUPS)
        )

    @property
    def affordable(self) -> bool:
        return grids.cost(self.grid, _COARSEST) <= self.limit

    @functools.cached_property
    def start(self) -> grids.Window:
        """A window on the data, which needs no parameters."""
        free = self.problem.free
        low, middle, high = np.quantile(free, grids.ONE_SD, axis=0, method="nearest")
        centre = (
            free[np.unique(self.which, return_index=True)[1]] if len(self.z) > 1 else middle[None]
        )
        return self.grid.around(centre, np.where(high > low, (high - low) / 2, 1.0))

    def _adapt(self, thetas: Thetas, strict: bool) -> tuple[grids.Window, Thetas]:
        cheap = [
            size for size in _WINDOW_RESOLUTIONS if grids.cost(self.grid, size) <= _WINDOW_NODES
        ]
        thetas = self._proper(thetas)
        (low, high), rows = self.grid.scan(thetas[0]), self.problem.free
        # Every row must be inside, or the likelihood would have no maximum. With covariates that
        # takes more nodes, and matters only to a search that knows no more than where it starts.
        if len(self.z) == 1:
            low, high = np.minimum(low, rows.min(0)), np.maximum(high, rows.max(0))
        elif len(thetas) == 1:
            near = self.grid.around(self.start.centre, self.start.scale, reach=_NEAR)
            low, high = np.minimum(low, near.low), np.maximum(high, near.high)
        settings = max(cheap, default=_COARSEST), (low, high)
        window = self.grid.adapt(thetas[:1], self.start, *settings)
        try:
            return self.grid.adapt(thetas, window, *settings), thetas
        except grids.Improper:
            if strict:
                raise
        proper = []
        for theta in thetas:
            try:
                self.grid.adapt(theta[None], window, *settings)
                proper.append(theta)
            except grids.Improper:
                continue
        return self.grid.adapt(np.array(proper), window, *settings), np.array(proper)

    def _log_z(self, nodes: grids.Nodes, thetas: Thetas) -> Float[np.ndarray, "thetas groups"]:
        return np.array([logsumexp(self.grid.log_mass(theta, nodes), 1) for theta in thetas])

    def _error(self, window: grids.Window, thetas: Thetas, axes: Mask | bool = True) -> float:
        """How much the log likelihood changes under a rule that is finer along some `axes`."""
        # Where it is cheap, the other rule is fine enough to see a mode that this one misses.
        fine = _CHECK_NODES // len(self.z) if len(self.grid.kinds) == 1 else 0
        finer = np.maximum(_refined(self.resolution), fine) + 1
        sizes = self.grid.sizes(window, np.where(axes, finer, self.resolution))
        # Two rules that take every k-th count are the same rule, and would agree however wrong.
        skips = np.where(self.strides > 1, self.strides, np.nan)
        while (same := (self.grid.strides(window, sizes) == skips).any(0)).any():
            sizes = np.multiply(sizes, 1 + same).tolist()
        other = self._log_z(self.grid.nodes(window, sizes)[0], thetas)
        return float(np.abs((self._log_z(self.nodes, thetas) - other) @ self.counts).max())

    def _finer(self, window: grids.Window, thetas: Thetas) -> Indices:
        """The next resolution. A long tail of counts can need many more nodes than its partner."""
        strided = self.strides.max(0) > 1
        alone = np.ptp(1 * strided) and self._error(window, thetas, strided) > self.error / 2
        return np.where(strided | (not alone), _refined(self.resolution), self.resolution)

    def build(self, thetas: Thetas) -> Likelihood:
        try:
            window, thetas = self._adapt(thetas, strict=False)
        except grids.Improper:
            # A search that starts here can still be drawn to the data by a rule that covers them.
            window, thetas = self.start, thetas[:1]
        self.resolution = np.full(len(self.grid.kinds), _COARSEST)
        while True:
            sizes = self.grid.sizes(window, self.resolution)
            self.nodes = self.grid.nodes(window, sizes)[0]
            self.strides = self.grid.strides(window, sizes)
            self.error = self._error(window, thetas)
            if not self.error > self.target:
                break
            finer = self._finer(window, thetas)
            cost = len(self.z) * np.prod(self.grid.sizes(window, finer), dtype=float)
            limit = self.limit if self.error > _GOOD else self.limit / _LUXURY
            if cost > limit or finer.max() > _FINEST:
                break
            self.resolution = finer
        if self.error > TOLERABLE and len(thetas) > 1:  # A search on this rule could go anywhere.
            return self.build(thetas[:1])
        held = np.isfinite(self.grid.log_mass(thetas[0], self.nodes))
        self.nodes = self.nodes._replace(
            log_weights=np.where(held, self.nodes.log_weights, -np.inf)
        )
        return self._likelihood(NodeSum.over(self.model, self.nodes, self.z), thetas)

    def _fault(self, thetas: Thetas, strict: bool) -> str | None:
        self.error = self._error(*self._adapt(thetas, strict))
        if self.error <= TOLERABLE:
            return None
        return f"by {self.name}, the log likelihood is off by {self.error:.2g}"
