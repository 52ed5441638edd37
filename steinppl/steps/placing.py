"""Choose the directions of the steps, and centre them on the data, and then on the fit."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy import special

from steinppl.arrays import Indices, Matrices, Matrix, Thetas, Vector, Vectors
from steinppl.data.batch import agreed, require_alone
from steinppl.data.evaluate import at_own, density_and_slopes, gradient_rows, log_kernels, rows_at
from steinppl.data.problem import Problem
from steinppl.data.sparsity import differ
from steinppl.language.points import nudged
from steinppl.precision import ROUNDING, TINY
from steinppl.solve.starts import default_start
from steinppl.steps.censored import CensoredSweep, without_false_valleys
from steinppl.steps.distinct import DistinctRows
from steinppl.steps.lattices import Cells, Valleys
from steinppl.steps.sweeps import Sweep
from steinppl.supports.circle import wrap
from steinppl.supports.robust import robust_centre_and_scale

_OUTLYING = 50.0
"""Values are drawn in to so many robust standard deviations before any least squares."""
_GAUSSIAN = np.sqrt(np.pi / 2)
"""A Gaussian's standard deviation over its mean absolute deviation."""
_OBLIQUE = 3
"""How many principal axes a wide row also moves along. They join the centres of four clusters."""
_LONG = 1.25
"""An axis is worth a sweep if its variance is so many times the largest that chance gives."""
_FURTHEST = 10.0
"""The most that one round of focusing moves a centre, in scales. It also tames heavy tails."""
_FOCUSINGS, _FOCUSED = 8, 0.5
"""The most rounds of focusing, and the move, in scales and in log scale, that ends them."""
_TRIALS = 16
"""Made-up rows, of which some are sure to move even a two-valued item."""

_MEMBERS = 2**19
"""How many members are held at once while focusing."""


@dataclass(frozen=True)
class Layout:
    """The rows in standard units, in which a linear model gives the first references."""

    data: DistinctRows

    @classmethod
    def of(cls, problem: Problem, jittered: bool = False) -> "Layout":
        return cls(DistinctRows.of(problem, jittered))

    @functools.cached_property
    def charts(self) -> Matrix:
        """The free coordinates, with counts in their log or logit."""
        data = self.data
        return np.where(data.kinds == "integer", Cells(*data.limits).chart(data.free), data.free)

    @functools.cached_property
    def _columns(self) -> tuple[Matrix, Vectors, Vectors]:
        """The charts and the covariates standardised, with their means and standard deviations.

        Codes in no order are left at zero. The indicators of their levels follow, the covariates'
        first.
        """
        data, structure = self.data, self.data.model.structure
        values = np.c_[self.charts, data.z]
        values[:, np.r_[data.unordered, structure.covariate_levels > 2]] = 0.0
        if common := sorted(data.problem.common_levels.items(), reverse=True):
            codes = np.c_[data.x, data.z]
            values = np.c_[values, *(codes[:, [column]] == levels for column, levels in common)]
        angles = np.flatnonzero(data.kinds == "angle")
        turned = data.means(np.c_[np.sin(values[:, angles]), np.cos(values[:, angles])])
        towards = data.at_rows(np.arctan2(*np.split(turned, 2, 1)))
        values[:, angles] = towards + wrap(values[:, angles] - towards)
        centre, scale = robust_centre_and_scale(
            data.stacked(values), lambda stack: data.means(stack.reshape(values.shape))
        )
        drawn_in = np.clip(
            values, *(data.at_rows(centre + k * scale) for k in (-_OUTLYING, _OUTLYING))
        )
        mean = data.means(drawn_in)
        drawn_in -= data.at_rows(mean)
        sd = np.sqrt(data.means(drawn_in**2))
        sd = np.where(sd > ROUNDING * np.abs(mean), sd, scale)
        return drawn_in / data.at_rows(sd), mean, sd

    @property
    def moments(self) -> tuple[Vector, Vector]:
        """The mean and standard deviation of each chart."""
        size = len(self.data.kinds)
        return self._columns[1][0, :size], self._columns[2][0, :size]

    @functools.cached_property
    def touched(self) -> Bool[np.ndarray, "free axes"]:
        """Which axes each entry of a step has a score along, and so could share a unit with.

        It is tried on made-up rows of about unit size, which is what parameters near zero suit.
        """
        data, size, parameters = self.data, len(self.data.kinds), self.data.model.parameters
        if size == 1 or data.problem.is_network:
            return np.ones((parameters.free, size), bool)
        first, other = np.random.default_rng(0).normal(1, 2, (2, _TRIALS, 1, size))
        free, z = np.where(np.eye(1 + size, size, -1), other, first), data.z[:1]
        space = data.model.space(z)
        free = np.clip(np.where(data.kinds == "integer", free.round(), free), *space.axis_limits())
        rows = gradient_rows(data.model, space.embed(free)[0], z)
        start = default_start(data.problem)
        # At the start a score may be zero by accident, and a nudged slope may swamp the rows.
        points = start, nudged(parameters, start.theta)
        slopes = np.hstack([density_and_slopes(data.model, point, rows)[1:] for point in points])
        slopes = slopes.reshape(parameters.free, -1, 1 + size)
        return data.problem.table.total(differ(slopes[..., 1:], slopes[..., :1]).sum(1)) > 0

    @property
    def standard(self) -> Matrix:
        """Each free coordinate, and then each covariate."""
        return self._columns[0][:, : len(self.data.kinds) + self.data.z.shape[1]]

    @functools.cached_property
    def _gram(self) -> Matrices:
        """The columns' correlations, with a ridge that keeps a row from predicting itself.

        It is one when there are as many columns as rows, and is soon negligible with more rows.
        """
        data, table, size = self.data, self.data.problem.table, self._columns[0].shape[1]
        standard, weights = data.stacked(self._columns[0]), data.stacked(data.weights)
        gram = table.total((standard.mT * weights[:, None]) @ standard) / table.count[0]
        return gram + np.eye(size) * ((size / table.count[0]) ** 2 + 100 * ROUNDING)

    @functools.cached_property
    def _given_covariates(self) -> Matrix:
        """The standardised charts, less their regression on the covariates."""
        data, gram, standard = self.data, self._gram, self.data.stacked(self._columns[0])
        common = data.problem.common_levels.items()
        observed = sum(len(levels) for column, levels in common if column < data.x.shape[1])
        own, given = slice(len(data.kinds)), slice(len(data.kinds), gram.shape[1] - observed)
        slopes = np.linalg.solve(gram[:, given, given], gram[:, given, own])
        return (standard[..., own] - standard[..., given] @ slopes).reshape(len(data.x), -1)

    @functools.cached_property
    def _principal(self) -> tuple[Indices, Matrix, Vector]:
        """The lines, and the principal axes of their residuals with their variances, longest first.

        Signs are set by skewness, so that nothing depends on the order of the variables. A single
        line keeps its own.
        """
        lines, data = np.flatnonzero(self.data.kinds == "line"), self.data
        residuals = self._given_covariates[:, lines]
        gram = data.problem.table.total((residuals.T * data.weights) @ residuals)
        size = np.sqrt(np.diag(gram)) + TINY
        variances, axes = np.linalg.eigh(gram / np.outer(size, size))
        axes = axes[:, ::-1] * (size.max(initial=0) / size).clip(None, 1e8)[:, None]
        turned = (data.mean((residuals @ axes) ** 3) < 0) & (len(lines) > 1)
        return lines, axes * np.where(turned, -1, 1), variances[::-1]

    def _rotated(self) -> tuple[Indices, Matrix, Matrix]:
        """Every direction: its axis, and the matrices from free coordinates to it and back."""
        (lines, principal, _), kinds = self._principal, self.data.kinds
        sd = self.moments[1]
        onto = np.eye(len(kinds))
        onto[np.ix_(lines, lines)] = principal / sd[lines, None]
        others = np.flatnonzero(kinds != "line")
        order = np.r_[lines, others[np.argsort(-sd[others], kind="stable")]]
        return order, onto[:, order], np.linalg.inv(onto)[order]

    def _sweep(
        self, axes: Indices, onto: Matrix, directions: Matrix, residuals: Matrix, shared: bool
    ) -> Sweep:
        """`residuals` are standardised, and `shared` says that only the covariates are held."""
        data = self.data
        used = np.flatnonzero(onto.any(1))
        standard, means, sds = (array[..., used] for array in self._columns)
        onto, residuals = onto[used], residuals[:, used]
        mean, sd = data.at_rows(means), data.at_rows(sds)
        centre = (mean + sd * (standard - residuals)) @ onto
        scale = _GAUSSIAN * data.means(np.abs((sd * residuals) @ onto))
        scale = np.where(scale > 0, scale, sds @ np.abs(onto))
        position, valleys = data.free[:, used] @ onto, [Valleys()] * len(axes)
        for index in np.flatnonzero(data.kinds[axes] == "line"):
            found = [Valleys.among(position[rows, index]) for rows in data.unrelated]
            if data.problem.ranges is not None:
                found = [without_false_valleys(data, found[0], scale[0, index])]
            if agreed([each.start.size for each in found]):
                require_alone(data.replicates)
                valleys[index] = found[0]  # A linear model would follow only the jumps across them.
                short = valleys[index].shorten(position[:, index])
                centre[:, index] = np.average(short, weights=data.weights)
                scale[0, index] = _GAUSSIAN * np.average(
                    abs(short - centre[:, index]), 0, data.weights
                )
        every = np.arange(len(data.x))
        first, context = data.contexts if shared else (every, every)
        scales = scale[data.replicate(first)]
        return (Sweep if data.problem.ranges is None else CensoredSweep)(
            data, axes, directions, position, first, context, centre[first], scales, tuple(valleys)
        )

    def joint(self) -> list[Sweep]:
        """One sweep that moves the whole row."""
        if len(self.data.kinds) == 1:
            axis, unit = np.zeros(1, int), np.eye(1)
            return [self._sweep(axis, unit, unit, self._given_covariates, shared=True)]
        return [self._sweep(*self._rotated(), self._given_covariates, shared=True)]

    def each_coordinate(self, left_out: bool = False) -> list[Sweep]:
        """A sweep along each free coordinate, around its regression on all else in the row.

        That regression leans towards the row itself. Leaving the row out of it divides the residual
        by one less the leverage.
        """
        if (size := len(self.data.kinds)) == 1:
            return self.joint()
        precision, standard = np.linalg.inv(self._gram[0]), self._columns[0]
        scaled, own = standard @ precision, np.diag(precision)[:size]
        residuals = scaled[:, :size] / own
        if left_out:
            distances = (scaled * standard).sum(1, keepdims=True) - own * residuals**2
            share = np.minimum(self.data.weights, 1)[:, None] / self.data.problem.table.count[0]
            residuals /= 1 - share * distances
        return [
            self._sweep(np.array([axis]), unit[:, None], unit[None], residuals, shared=False)
            for axis, unit in enumerate(np.eye(size))
        ]

    def oblique(self) -> list[Sweep]:
        """Sweeps along the first principal axes, which cross a valley that no coordinate does."""
        (axes, onto, directions), variances = self._rotated(), self._principal[2]
        by_chance = (1 + np.sqrt(len(variances) / self.data.problem.table.count[0])) ** 2
        return [
            self._sweep(axes[[k]], onto[:, [k]], directions[[k]], self._given_covariates, False)
            for k in np.flatnonzero(variances[:_OBLIQUE] > _LONG * by_chance)
        ]


def focus(sweep: Sweep, theta: Vector | Thetas, level: int) -> Sweep:
    """Move each context's references to the model's own distribution there, at `theta`."""
    if sweep.exhaustive(level):
        return sweep
    sweep = dataclasses.replace(sweep, centre=sweep.centre.copy(), scale=sweep.scale.copy())
    width = len(sweep.data.kinds) if sweep.node is None else 1
    length = max(_MEMBERS // (sweep.size(level) * width), 1)
    for start in range(0, len(sweep.first), length):
        contexts = np.arange(start, min(start + length, len(sweep.first)))
        for _ in range(_FOCUSINGS):
            shift, growth = _mismatch(sweep, np.atleast_2d(theta), contexts, level)
            sweep.centre[contexts] += shift * sweep.scale[contexts]
            sweep.scale[contexts] *= growth
            contexts = contexts[(np.abs(np.c_[shift / growth, np.log(growth)]) > _FOCUSED).any(1)]
            if not contexts.size:
                break
    return sweep


def _on_grid(sweep: Sweep, theta: Thetas, contexts: Indices, level: int) -> tuple[Matrix, Matrix]:
    """The positions of members that no row has a say in, and the log of the model's mass there."""
    data, rows, node = sweep.data, sweep.first[contexts], sweep.node
    if data.network and node is not None and data.network.holds(theta[0]):
        position, x, log_weights = sweep.alone.grid(contexts, level)
        statistics = data.network.statistics(node, x[..., 0])
        return position, data.network.log_kernels(node, rows, statistics) + log_weights
    position, x, log_weights = sweep.grid(contexts, level)
    blocks = rows_at(x, data.z[rows, None], data.model.structure.width, long=data.plentiful)
    values = at_own(log_kernels, data.model, theta, data.replicate(rows), blocks)
    return position, values.reshape(log_weights.shape) + log_weights


def _mismatch(sweep: Sweep, theta: Thetas, contexts: Indices, level: int) -> tuple[Matrix, Matrix]:
    """The model's centre and scale along each direction, in units of the reference's own."""
    position, log_mass = _on_grid(sweep, theta, contexts, level)
    log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)
    shift, growth = np.zeros((2, len(contexts), len(sweep.axes)))
    for direction in range(len(sweep.axes)):
        values, scale = position[..., direction], sweep.scale[contexts, direction, None]
        if direction in sweep.integer:
            counts = sweep.counts(direction, contexts)
            inside = (values > counts.low) & (values < counts.high)  # A bound has its own cell.
            probabilities = special.softmax(np.where(inside, log_mass, -np.inf), 1)
            offsets = (counts.chart(values) - sweep.centre[contexts, direction, None]) / scale
            members = sweep.sizes(level)[1 + list(sweep.integer).index(direction)]
            least = (counts.chart(values + 0.25) - counts.chart(values - 0.25)) / scale
        else:
            probabilities = special.softmax(log_mass, 1)
            offsets = sweep.reference(direction, contexts).offset(values) / scale
            members, least = sweep.sizes(level)[0] ** (1 / len(sweep.smooth)), 0.0
        offsets = np.clip(np.nan_to_num(offsets), -_FURTHEST, _FURTHEST)
        shift[:, direction] = (probabilities * offsets).sum(1)
        spread = _GAUSSIAN * (probabilities * np.abs(offsets - shift[:, [direction]])).sum(1)
        # Mass that is all on one member can be anywhere up to the next.
        gaps = np.fmax(2 * (1 + offsets**2) / members, least)
        growth[:, direction] = np.maximum(spread, (probabilities**2 * gaps).sum(1))
    sound = np.isfinite(shift + growth) & ~sweep.data.unordered[sweep.axes]
    return np.where(sound, shift, 0.0), np.where(sound, np.minimum(growth, _FURTHEST), 1.0)
