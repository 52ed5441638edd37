"""log Z by importance sampling.

Z(θ) / Z(θ₀) is the mean of p̄(x; θ) / p̄(x; θ₀) over draws x from the model at θ₀.
"""

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Thetas, Vector
from steinppl.data.evaluate import evaluate
from steinppl.likelihood import bridge
from steinppl.likelihood.density import Likelihood, NodeSum
from steinppl.likelihood.normalizer import TOLERABLE, Inaccurate, Method
from steinppl.montecarlo import grids
from steinppl.montecarlo.chains import draw_by_chains, least_work
from steinppl.montecarlo.rejection import draw_by_rejection
from steinppl.precision import TINY

_TAIL_DRAWS, _TAIL_AXES = 9, 16
"""How many draws, and how many coordinates, stand for all in the search for unseen tails."""
_TAIL_GRID = np.linspace(-25, 25, 1001)
"""Its sinh spans ±10¹⁰ in cells that grow by 5% each."""
_PER_ROW = 400
"""Draws for each row, which make the Monte Carlo error a twentieth of a standard deviation."""
_LEAST, _MOST = 20_000, 400_000
"""The range of the draws in all. Fewer would save little, and every likelihood reads them all."""
_LEAST_PER_GROUP, _OVERRUN = 48, 4
"""Each distinct row of covariates gets one batch of draws, up to this many times `_MOST` in all."""
_FEW_GROUPS = 32
"""The most distinct rows of covariates that each get a proposal. Chains take all at once."""
_SHIFT = 0.25
"""The largest Monte Carlo error, in posterior standard deviations. It adds 3% to the error."""
_SLACK = 1.5
"""How far the measured error may exceed `_SHIFT`, since the measurement is noisy too."""
_LEAST_EFFECTIVE, _MOST_LOSS = 200, 10
"""The weights are trusted with this many effective draws, or with one in this many of all."""
_PATIENCE = 2.0**35
"""The operations that may come to nothing, on chains that do not mix or on draws in the wrong
place: about half a minute. No new attempt starts after that."""
_MOST_WORK = 2.0**39
"""The most operations for draws from chains that do mix, or for reading them: some minutes."""


class Importance(Method):
    """Z(θ) over Z at the centre, from draws of the model there (Geyer and Thompson, 1992)."""

    name = "importance sampling"
    exact = False
    work = 0.0
    """The operations that have gone on draws so far, and on reading them."""
    last_fault = "the search for the mode has not settled"

    def affordable_size(self, most: float = _MOST_WORK) -> int:
        """The draws for each distinct row of covariates, if they take at `most` so much work."""
        table, groups = self.problem.table, len(self.z)
        size = max(_PER_ROW * self.counts.max(), _LEAST / groups)
        limit = max(_MOST // groups, min(_LEAST_PER_GROUP, _OVERRUN * _MOST // groups))
        size = int(min(size, limit))
        shift = np.sqrt(self.counts @ self.counts / self.counts.sum() / max(size, 1))
        if shift > _SHIFT:
            raise Inaccurate(f"{table.count[0]:,.0f} rows need too many draws to importance sample")
        if not self._tries_rejection:
            self._require_affordable_chains(size, most)
        if self._reading(size) > most:
            raise Inaccurate(
                f"{self.model.parameters.free:,} parameters are too many to fit to the "
                f"{groups * size:,} draws that importance sampling needs"
            )
        return size

    @property
    def _tries_rejection(self) -> bool:
        kinds = self.model.space(self.z[:1]).axes
        enough = np.bincount(self.which).min() > len(kinds)
        return bool(len(self.z) <= _FEW_GROUPS and set(kinds) == {"line"} and enough)

    def _reading(self, size: int) -> float:
        """The operations in a search for the mode, whose Hessian takes p² at every draw."""
        return len(self.z) * size * float(self.model.parameters.free) ** 2

    def _require_affordable_chains(self, size: int, most: float) -> None:
        work = least_work(self.model, self.z, size)
        # It must also be quick to find whether the chains of one row mix.
        if work > most or least_work(self.model, self.z[:1], 0) > 2 * _PATIENCE:
            raise Inaccurate(
                f"rows of {self.problem.table.x.shape[2]:,} values are too costly to simulate for "
                f"importance sampling, which would take over {work:.0e} operations"
            )

    def build(self, thetas: Thetas) -> Likelihood:
        if self.work > _PATIENCE:
            raise Inaccurate(f"{self.last_fault}, and more draws would take too long")
        # With no covariance, the centre is only a start, and these draws may come to nothing.
        most = _MOST_WORK if len(thetas) > 1 else 2 * _PATIENCE
        size = self.affordable_size(most)
        self.generator = np.random.default_rng([self.problem.seed, 1])
        self.centre = thetas[0]
        self.x = self._draw(size, most)
        self.work += self._reading(size)
        self.base = evaluate(self.model, self.centre, self.x, self.z[:, None])
        nodes = grids.Nodes(self.x, -self.base - np.log(size))
        return self._likelihood(NodeSum.over(self.model, nodes, self.z), thetas)

    def _draw(self, size: int, most: float) -> Float[np.ndarray, "groups draws coordinates"]:
        """Draws at the centre: by rejection, which has no sampler to compile, or else by chains."""
        rows, found = self.problem.free, []
        for group, z in enumerate(self.z if self._tries_rejection else ()):
            near = rows[self.which == group]
            x = draw_by_rejection(self.model, self.centre, z, size, self.generator, near)
            if x is None:
                break
            found.append(x)
        if len(found) == len(self.z):
            return np.stack(found)
        self._require_affordable_chains(size, most)
        centres, limits = np.tile(self.centre, (len(self.z), 1)), (_PATIENCE, most)
        draws = draw_by_chains(
            self.model, centres, self.z, size, self.generator, rows, False, *limits
        )
        self.work += draws.work
        if draws.warning:
            raise Inaccurate("the chains that draw from the model do not mix")
        return draws.x

    def _fault(self, thetas: Thetas, strict: bool) -> str | None:
        values = np.array([evaluate(self.model, t, self.x, self.z[:, None]) for t in thetas])
        squares, size = (grids.normalise(values - self.base) ** 2).sum(-1), self.x.shape[1]
        excess = np.maximum(squares - 1 / size, 0.0)
        noise, unseen = float(np.sqrt(excess @ self.counts**2).max()), self._unseen_error(thetas)
        self.error = noise + unseen
        # The weights' variance is also the squared distance from the centre, in one row's terms.
        distance = np.sqrt(np.log(size * squares).clip(0) @ self.counts).max()
        effective = 1 / squares.max()
        if unseen > TOLERABLE * max(distance, 1):
            raise Inaccurate(  # Other draws would miss it too.
                "the draws for importance sampling never reach a tail of the density, which "
                f"changes the log likelihood by {unseen:.2g}"
            )
        enough = min(_LEAST_EFFECTIVE, size / _MOST_LOSS)
        if effective > enough and noise < _SHIFT * _SLACK * max(distance, 1):
            return None
        self.last_fault = (
            f"the effective sample size of importance sampling falls to {effective:,.0f} of "
            f"{size:,} draws within the posterior"
        )
        return self.last_fault

    def _unseen_error(self, thetas: Thetas) -> float:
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
            edges = drawn[2] + np.maximum(drawn[3] - drawn[1], TINY) * np.sinh(_TAIL_GRID)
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

    def anchor(self) -> tuple[Vector, float]:
        """log Z at the centre for each row, and the standard error of its weighted sum."""
        found = [
            bridge.log_normalizer(self.model, self.centre, x, z, self.generator)
            for x, z in zip(self.x, self.z, strict=True)
        ]
        values, errors = np.array(found).T
        return values[self.which], float(np.linalg.norm(errors * self.counts))
