"""Choose how to compute log Z, and measure how well that does where the posterior is."""

import functools
from abc import ABC, abstractmethod
from typing import ClassVar

import jax
import numpy as np
from scipy.special import logsumexp

from steinppl.data.problem import Problem
from steinppl.errors import FitError, ModelError
from steinppl.numerics import bridge, grids
from steinppl.numerics.evaluate import evaluate
from steinppl.numerics.likelihood import Declared, Likelihood, NodeSum, pointwise
from steinppl.numerics.row_chains import draw_by_chains
from steinppl.numerics.simulation import distinct
from steinppl.runtime import Array

METHODS = ("auto", "declared", "quadrature", "summation", "importance")
_TOLERABLE = 0.1
"""The largest error in the log likelihood that is accepted at the far ends of the posterior."""
_TAIL_DRAWS, _TAIL_AXES = 9, 16
"""How many draws, and how many coordinates, stand for all in the search for unseen tails."""
_TAIL_GRID = np.linspace(-25, 25, 1001)
"""Its sinh spans ±10¹⁰ in cells that grow by 5% each."""


class Inaccurate(FitError):
    """No normaliser is good enough."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The normaliser cannot be computed accurately enough: {reason}. Declare it with "
            "sp.log_normalizer, or use sp.BayesianDLE() or sp.DLE(), which need none."
        )


class Method(ABC):
    """A way to get log Z near some parameters. The first of any `thetas` is the central one."""

    name: str
    error: float = np.nan
    """The error in the log likelihood at the last parameters checked."""
    exact: ClassVar[bool] = True
    """Whether log Z itself is known, and not only how it changes."""

    def __init__(self, problem: Problem, target: float) -> None:
        self.problem, self.target, self.model = problem, target, problem.model
        self.z, self.which = distinct(problem.table.z[0])
        self.counts = np.bincount(self.which, problem.table.weights[0])

    @property
    def attrs(self) -> dict[str, str | float]:
        return {"normalizer": self.name, "normalizer_error": self.error}

    @abstractmethod
    def build(self, thetas: Array) -> Likelihood:
        """The likelihood, made to be accurate at `thetas`."""

    @abstractmethod
    def fault(self, thetas: Array, strict: bool) -> str | None:
        """Why the last likelihood built is inaccurate at `thetas`, if it is.

        Unless `strict`, parameters that give no proper density are passed over.
        """

    def _likelihood(self, normalizer: NodeSum | Declared) -> Likelihood:
        table = self.problem.table
        rows = table.exact[0], table.z[0], table.weights[0], self.which
        return Likelihood(normalizer, *jax.device_put(rows))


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
            limit = self.limit if self.error > _TOLERABLE / 10 else self.limit / 16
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
        if self.error <= _TOLERABLE:
            return None
        return f"by {self.name}, the log likelihood is off by {self.error:.2g}"


class Stated(Method):
    """The model's own log Z, checked against quadrature at a few rows where that is cheap."""

    name = "declared"
    offset = 0.0
    """How far it was found to be from the true log Z, by an amount free of the parameters."""

    def build(self, thetas: Array) -> Likelihood:
        return self._likelihood(Declared(self.model, jax.device_put(self.z)))

    def fault(self, thetas: Array, strict: bool) -> str | None:
        table = self.problem.table
        some = self.problem.subset(np.unique(np.linspace(0, table.x.shape[1] - 1, 40).astype(int)))
        numerical = Quadrature(some, 1e-6)
        if not numerical.affordable:
            return None
        try:
            thetas = numerical._adapt(thetas, strict=False)[1]
        except grids.Improper:
            return None
        stated = Stated(some, 0.0).build(thetas)
        gaps = np.asarray(pointwise(numerical.build(thetas), thetas) - pointwise(stated, thetas))
        change, blur = np.abs(gaps - gaps[0]).mean(1).max(), numerical.error / gaps.shape[1]
        self.error = float(change * table.count[0])
        self.offset = float(np.abs(gaps[0]).max() - 10 * blur)
        if not (self.error < _TOLERABLE or change < 10 * blur + 1e-7):
            raise ModelError(
                "The declared log normaliser is wrong: across the posterior it departs from the "
                f"integral of the density by {change:.2g} for each row. Correct it (it is log Z, "
                "of all the factors together), or remove it to have it computed."
            )
        return None


class Importance(Method):
    """Z(θ) over Z at the centre, from draws of the model there (Geyer and Thompson, 1992)."""

    name = "importance sampling"
    exact = False
    _PER_ROW, _MOST = 400, 400_000
    _SHIFT = 0.25
    """The largest Monte Carlo error that is accepted, in posterior standard deviations."""

    def build(self, thetas: Array) -> Likelihood:
        table, groups = self.problem.table, len(self.z)
        size = max(self._PER_ROW * self.counts.max(), 20_000 / groups)
        size = int(min(size, max(self._MOST // groups, min(48, 4 * self._MOST // groups))))
        shift = np.sqrt(self.counts @ self.counts / self.counts.sum() / max(size, 1))
        if shift > self._SHIFT:
            raise Inaccurate(f"{table.count[0]:,.0f} rows need too many draws to importance sample")
        self.generator = np.random.default_rng([self.problem.seed, 1])
        self.centre, centres = thetas[0], np.tile(thetas[0], (groups, 1))
        draws = draw_by_chains(self.model, centres, self.z, size, self.generator, table.x[0], False)
        if draws.doubt:
            raise Inaccurate("the chains that draw from the model do not mix")
        self.x, self.base = draws.x, evaluate(self.model, self.centre, draws.x, self.z[:, None])
        nodes = grids.Nodes(draws.x, -self.base - np.log(size))
        return self._likelihood(NodeSum.over(self.model, nodes, self.z))

    def fault(self, thetas: Array, strict: bool) -> str | None:
        values = np.array([evaluate(self.model, t, self.x, self.z[:, None]) for t in thetas])
        squares, size = (grids.normalise(values - self.base) ** 2).sum(-1), self.x.shape[1]
        excess = np.maximum(squares - 1 / size, 0.0)
        noise, unseen = float(np.sqrt(excess @ self.counts**2).max()), self._unseen_error(thetas)
        self.error = noise + unseen
        # The weights' variance is also the squared distance from the centre, in one row's terms.
        distance = np.sqrt(np.log(size * squares).clip(0) @ self.counts).max()
        effective = 1 / squares.max()
        if unseen > _TOLERABLE * max(distance, 1):
            raise Inaccurate(  # Other draws would miss it too.
                "the draws for importance sampling never reach a tail of the density, which "
                f"changes the log likelihood by {unseen:.2g}"
            )
        if effective > min(200, size / 10) and noise < self._SHIFT * 1.5 * max(distance, 1):
            return None
        return (
            f"the effective sample size of importance sampling falls to {effective:,.0f} of "
            f"{size:,} draws within the posterior"
        )

    def _unseen_error(self, thetas: Array) -> float:
        """The error in the log likelihood from the mass beyond the outermost draws.

        The weights cannot show it. It is measured along each coordinate in turn, with the others
        held at some of the draws, by a rule whose cells grow geometrically.
        """
        space, size = self.model.space(self.z[:1]), self.x.shape[1]
        picks = np.arange(_TAIL_DRAWS) * len(self.z) // _TAIL_DRAWS
        z, local = self.z[picks, None], self.model.space(self.z[picks, None])
        free, (least, most) = local.locate(self.x[picks]), local.axis_limits()
        held = free[np.arange(_TAIL_DRAWS), np.arange(_TAIL_DRAWS) * size // _TAIL_DRAWS]
        axes = np.flatnonzero(
            (np.array(space.axes) != "angle")
            & (most - least > 1).reshape(-1, len(space.axes)).all(0)
        )
        tails = np.zeros(len(thetas))
        for axis in axes[:: max(len(axes) // _TAIL_AXES, 1)]:
            drawn = np.quantile(free[..., axis], [0, 0.25, 0.5, 0.75, 1], axis=1)[..., None]
            edges = drawn[2] + np.maximum(drawn[3] - drawn[1], 1e-300) * np.sinh(_TAIL_GRID)
            whole = space.axes[axis] == "integer"
            edges = np.ceil(drawn[2] + np.sinh(_TAIL_GRID)) if whole else edges
            points = np.repeat(held[:, None], len(_TAIL_GRID) - 1, 1)
            middles = (edges[:, 1:] + edges[:, :-1]) / 2
            points[..., axis] = np.floor(middles) if whole else middles
            x, log_volume = local.embed(np.clip(points, least, most))
            inside = ((points >= least) & (points <= most)).all(-1)
            beyond = (points[..., axis] < drawn[0]) | (points[..., axis] > drawn[4])
            for index, theta in enumerate(thetas):
                mass = evaluate(self.model, theta, x, z) + log_volume + np.log(np.diff(edges))
                mass = grids.normalise(np.where(inside & np.isfinite(mass), mass, -np.inf))
                tails[index] += np.nan_to_num(np.median((mass * beyond).sum(1)))
        return float(self.counts.sum() * np.abs(tails - tails[0]).max())

    def anchor(self) -> tuple[Array, float]:
        """log Z at the centre for each row, and the standard error of its weighted sum."""
        found = [
            bridge.log_normalizer(self.model, self.centre, x, z, self.generator)
            for x, z in zip(self.x, self.z, strict=True)
        ]
        values, errors = np.array(found).T
        return values[self.which], float(np.linalg.norm(errors * self.counts))


def check_method(choice: str) -> None:
    if choice not in METHODS:
        raise ModelError(f"The normalizer is {choice!r}. Choose from {', '.join(METHODS)}.")


def methods(problem: Problem, choice: str, target: float) -> list[Method]:
    """The methods to try, best first. `target` is the error in the log likelihood to aim for."""
    declared, numerical = bool(problem.structure.outputs.normalizer), Quadrature(problem, target)
    if choice == "declared" and not declared:
        raise ModelError("The model declares no normaliser. Add sp.log_normalizer to it.")
    if declared and choice in ("auto", "declared"):
        return [Stated(problem, target)]
    if choice in ("quadrature", "summation"):
        if not numerical.affordable:
            raise Inaccurate(f"{len(numerical.grid.kinds)} dimensions are too many for {choice}")
        return [numerical]
    first: list[Method] = [numerical] if choice == "auto" and numerical.affordable else []
    return [*first, Importance(problem, target)]
