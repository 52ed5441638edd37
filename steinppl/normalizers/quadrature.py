"""log Z by quadrature or by summation."""

import functools

import numpy as np
from scipy.special import logsumexp

from steinppl.data.problem import Problem
from steinppl.normalizers.base import TOLERABLE, Method
from steinppl.normalizers.likelihood import Likelihood, NodeSum
from steinppl.runtime import Array
from steinppl.simulation import grids


class Quadrature(Method):
    """Quadrature or summation, refined until a finer rule agrees."""

    def __init__(self, problem: Problem, target: float) -> None:
        super().__init__(problem, target)
        self.grid = grids.Grid(self.model, self.z)
        self.name = "summation" if set(self.grid.kinds) == {"integer"} else "quadrature"
        self.limit = 2**23 if len(self.grid.kinds) == 1 else 2**18 * min(len(self.z), 8)
        self.resolution = 32

    @property
    def affordable(self) -> bool:
        return grids.cost(self.grid, 32) <= self.limit

    @functools.cached_property
    def free(self) -> Array:
        return self.model.space(self.problem.table.z[0]).locate(self.problem.table.x[0])

    @functools.cached_property
    def start(self) -> grids.Window:
        """A window on the data, which needs no parameters."""
        free = self.free
        low, middle, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0, method="nearest")
        centre = (
            free[np.unique(self.which, return_index=True)[1]] if len(self.z) > 1 else middle[None]
        )
        return self.grid.around(centre, np.where(high > low, (high - low) / 2, 1.0))

    def _adapt(self, thetas: Array, strict: bool) -> tuple[grids.Window, Array]:
        cheap = [size for size in (64, 128, 2048) if grids.cost(self.grid, size) <= 2**16]
        (low, high), rows = self.grid.scan(thetas[0]), self.free
        # Every row must be inside, or the likelihood would have no maximum. With covariates that
        # takes more nodes, and matters only to a search that knows no more than where it starts.
        if len(self.z) == 1:
            low, high = np.minimum(low, rows.min(0)), np.maximum(high, rows.max(0))
        elif len(thetas) == 1:
            near = self.grid.around(self.start.centre, self.start.scale, reach=3.0)
            low, high = np.minimum(low, near.low), np.maximum(high, near.high)
        settings = max(cheap, default=32), (low, high)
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

    def _nodes(self, window: grids.Window, resolution: int) -> grids.Nodes:
        return self.grid.nodes(window, self.grid.sizes(window, resolution))[0]

    def _log_z(self, nodes: grids.Nodes, thetas: Array) -> Array:
        return np.array([logsumexp(self.grid.log_mass(theta, nodes), 1) for theta in thetas])

    def _measure(self, nodes: grids.Nodes, window: grids.Window, thetas: Array) -> None:
        # Where it is cheap, the other rule is fine enough to see a mode that this one misses.
        fine = 16384 // len(self.z) if len(self.grid.kinds) == 1 else 0
        finer = self._nodes(window, max(self.resolution * 3 // 2, fine) + 1)
        difference = self._log_z(nodes, thetas) - self._log_z(finer, thetas)
        self.error = float(np.abs(difference @ self.counts).max())

    def build(self, thetas: Array) -> Likelihood:
        try:
            window, thetas = self._adapt(thetas, strict=False)
        except grids.Improper:
            # A search that starts here can still be drawn to the data by a rule that covers them.
            window, thetas = self.start, thetas[:1]
        self.resolution = 32
        while True:
            self.nodes = self._nodes(window, self.resolution)
            self._measure(self.nodes, window, thetas)
            finer = self.resolution * 3 // 2
            cost = len(self.z) * np.prod(self.grid.sizes(window, finer), dtype=float)
            limit = self.limit if self.error > TOLERABLE / 10 else self.limit / 16
            if not self.error > self.target or cost > limit or finer > 2**14:
                break
            self.resolution = finer
        held = np.isfinite(self.grid.log_mass(thetas[0], self.nodes))
        self.nodes = self.nodes._replace(
            log_weights=np.where(held, self.nodes.log_weights, -np.inf)
        )
        return self._likelihood(NodeSum.over(self.model, self.nodes, self.z))

    def fault(self, thetas: Array, strict: bool) -> str | None:
        self._measure(self.nodes, *self._adapt(thetas, strict))
        if self.error <= TOLERABLE:
            return None
        return f"by {self.name}, the log likelihood is off by {self.error:.2g}"
