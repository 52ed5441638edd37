"""Each row's distribution as weighted values: by a product rule on few axes, and else by MCMC."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import HostFree, Indices, Mask, Matrix, Thetas, Vector
from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.designs.gaps.chains import GapChains
from steinppl.errors import warn
from steinppl.montecarlo.chains import draw_by_chains
from steinppl.montecarlo.grids import Grid
from steinppl.montecarlo.weighted import WeightedValues, batch_contrasts
from steinppl.reports.quadrature import fewest_nodes, product_rules

_CHEAP = 2**21
"""The nodes, over all the rows, that a first attempt may have: a few tenths of a second."""
_AMPLE = 8
"""So many times the fewest nodes are a first attempt's most, for a smooth integrand."""
_MOST_IN_ROW, _MOST_IN_ALL = 2**17, 2**28
"""If the coarsest product rule has more nodes than these, chains take over."""
_FEWEST_DRAWS, _FIRST_DRAWS = 2**9, 2**14
"""The range of the draws of each row in a first attempt."""
_HELD = 2**22
"""The most drawn numbers that are held at once, unless one row has more."""
_COST_OF_DRAW = 32
"""Drawing a coordinate costs about as much as reading the density so many times."""
_COST_OF_SITE = 8
"""The same for a site of a field, whose chains are compiled whole."""


class Batch(NamedTuple):
    """The distributions of some rows. Those that are alike share one."""

    values: WeightedValues
    first: Indices
    """A row that has each distribution."""
    rows: Indices
    which: Indices
    """The distribution that each of the `rows` has."""


@dataclass
class Rules:
    """Makes the rules for one answer, and keeps count of what they cost."""

    near: HostFree
    """The fit's own rows, which show where to start looking for the mass."""
    generator: np.random.Generator
    advance: Callable[[int], object]
    """Is told of each so many rows that are done."""
    smooth: bool = True
    """Whether the integrand is, so that a few nodes will do."""
    every_count: bool = False
    """Whether no count may stand for its neighbours."""
    passes: float = 1.0
    """About how many rules' worth of work each row will take."""
    finer: float = 1.0
    """The factor on the usual number of nodes."""
    work: float = 0.0
    """Readings of the density so far, or their worth."""

    def of(
        self, problem: Problem, thetas: Thetas, moving: Mask | None, apart: Matrix
    ) -> Iterator[Batch]:
        """Rules that hold the mass at all of `thetas`, of which the first is the estimate.

        `moving` is row × coordinate, and the other values are held. Rows share a rule only if they
        agree in those, in their covariates, and in the columns of `apart`.
        """
        (x,), (z,) = problem.table.x, problem.table.z
        if moving is None and (draw := problem.design.together(problem)):
            count, every = self._draws(x.size), np.arange(len(x))
            self.work += _COST_OF_SITE * count * x.size
            yield Batch(draw(z, thetas[0], count, self.generator), every, every, every)
            self.advance(len(x))
            return
        moving = np.ones(x.shape, bool) if moving is None else moving
        patterns, pattern = distinct_rows(1.0 * moving) if (moving != moving[0]).any() else ([0], 0)
        for k, mask in enumerate(moving[patterns]):
            rows = np.flatnonzero(np.broadcast_to(pattern == k, len(x)))
            first, which = distinct_rows(np.c_[z[rows], apart[rows], x[rows][:, ~mask]])
            for some, values in self._of_distinct(problem, thetas, rows[first], mask, len(x)):
                place = np.full(len(first), -1)
                place[some] = np.arange(len(some))
                own = np.flatnonzero(place[which] >= 0)
                self.work += len(some) * values.x.shape[1] * self.passes
                yield Batch(values, rows[first[some]], rows[own], place[which[own]])
                self.advance(len(own))

    def _draws(self, numbers: float) -> int:
        usual = np.clip(_CHEAP / numbers / self.passes, _FEWEST_DRAWS, _FIRST_DRAWS)
        return 2 ** math.ceil(math.log2(usual * self.finer))  # Few sizes mean few compilations.

    def _of_distinct(
        self, problem: Problem, thetas: Thetas, rows: Indices, moving: Mask, count: int
    ) -> Iterator[tuple[Indices, WeightedValues]]:
        model, z = problem.model, problem.table.z[0, rows]
        axes = np.flatnonzero(moving[model.space(z[:1]).coordinates])
        grid = Grid(model, z) if moving.all() else Grid(model, z, problem.free[rows], axes)
        if (least := fewest_nodes(grid)) <= _MOST_IN_ROW and least * len(z) <= _MOST_IN_ALL:
            most = min(_AMPLE * least if self.smooth else np.inf, _MOST_IN_ROW)
            share = len(z) if moving.all() else count
            nodes = self.finer * np.clip(_CHEAP / share / self.passes, least, most)
            yield from product_rules(grid, thetas, self.near[:, axes], nodes, self.every_count)
            return
        draws = self._draws(len(z) * _COST_OF_DRAW)
        parts = -(-len(z) * draws * len(moving) // _HELD)
        for some in np.array_split(np.arange(len(z)), min(parts, len(z))):
            x = self._drawn(problem, thetas[0], rows[some], moving, draws)
            self.work += _COST_OF_DRAW * len(some) * draws * moving.sum()
            values = WeightedValues(
                model, z[some], x, np.zeros(x.shape[:2]), batch_contrasts(draws)
            )
            yield some, values.as_drawn(thetas[0])

    def _drawn(
        self, problem: Problem, theta: Vector, rows: Indices, moving: Mask, count: int
    ) -> np.ndarray:
        """Row × draw × coordinate."""
        if moving.all():
            thetas, z = np.tile(theta, (len(rows), 1)), problem.table.z[0, rows]
            found = draw_by_chains(
                problem.model, thetas, z, count, self.generator, self.near, False
            )
            x, warning = found.x, found.warning
        else:
            seeded = replace(problem, seed=int(self.generator.integers(2**31)))
            chains = GapChains(seeded, rows, np.tile(moving, (len(rows), 1)))
            x = chains.draw(theta, count).swapaxes(0, 1)
            warning = None if chains.mixed else "The chains that fill the gaps have not mixed."
        if warning:
            warn(warning)
        return x
