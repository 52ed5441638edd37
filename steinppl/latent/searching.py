"""Maximise the marginal likelihood, from no starting value.

A fit with every latent value at its prior mean starts the other parameters. The orbits are then
centred on the fit, as those of any long steps are, until it stays put.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Vector
from steinppl.data.latent import Latents, declared
from steinppl.data.problem import Problem
from steinppl.language.points import Point, advance, from_free, nudged, shift
from steinppl.latent import kernels
from steinppl.latent.incidence import Incidence
from steinppl.latent.marginal import Integrand, Marginal
from steinppl.latent.orbits import Blocks, coarseness
from steinppl.latent.outer import PRECISE, Outer, Position
from steinppl.precision import ROUNDING
from steinppl.progress import stage
from steinppl.solve.priors import prior_penalty
from steinppl.steps.exploring import explore
from steinppl.steps.fitting import cells_bias, choose_sweeps, moves_whole_row
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus

CLOSELY, ACCEPTED = 1e-7, 1e-3
"""Squared distances in standard errors: the one that is sought, and the most that is accepted."""
_ROUGHLY, _ROUGH_MODES = 0.1, 1e-5
"""The same for a search that only places the next orbits, and for its values of v̂."""
_ROUNDS = 30
"""The most times that the orbits are placed. Twice is usual, and each narrows them by about e."""
_MOVED = 10.0
"""After a squared move of so many standard errors, they are placed again."""
_MOST_MEMBERS, _FINEST = 2**24, 2**12
"""Orbits get no finer once there are so many members in all, or in one."""
_SLACK = 150.0
"""F is flat near a scale of zero or a correlation of one, and the digits run out there. A tether of
so many strides gives it a minimum first, and moves any other estimate by 10⁻⁴ standard errors."""
_INFORMED, _CALIBRATIONS = 4.0, 8
"""Scales start where the rows say so many times as much of an effect as its prior does. That is
clear of the plateau near zero, and is found in so many steps at most."""
_LONGEST, _NUDGE, _WEAK = 10.0, 1e-3, 0.05
"""The most that one of those steps changes a log, the change by which its effect is measured, and
the share of the strongest effect below which it is left alone."""


class Found(NamedTuple):
    position: Position
    converged: bool
    iterations: int
    steps: LongSteps
    error: float
    """The `coarseness` of the orbits."""
    start: Point


def search(problem: Problem, latents: Latents, accuracy: float) -> Found:
    """`accuracy` is the `coarseness` that the orbits should get under."""
    stage("searching")
    layout = Layout.of(problem)
    whole = moves_whole_row(layout, problem.table.count[0])
    sweeps = layout.joint() if whole else layout.each_coordinate() + layout.oblique()
    first, *others = _starts(problem, latents)
    stage("solving")
    found = _settle(latents, LongSteps(sweeps, 1), first, accuracy)
    for start in () if found.converged else others:
        again = _settle(latents, LongSteps(sweeps, 1), start, accuracy)
        # A lesser optimum is no answer. Only losses on equally fine orbits can be compared.
        lesser = again.position.value > found.position.value + 1
        if again.converged and not (lesser and again.steps.level == found.steps.level):
            return again
    return found


def _starts(problem: Problem, latents: Latents) -> list[Point]:
    """The fit with no effects, and then a point that has not run away as that may have."""
    parameters, init = latents.hierarchy.outer, problem.traced.init[~latents.hierarchy.is_latent]
    scales = latents.entries(latents.scales)
    default = from_free(parameters, np.zeros((1, parameters.free)))[0]
    real = latents.entries(frozenset(m.name for m in parameters.members if m.kind == "real"))
    theta = np.where(np.isfinite(init), init, default + (real & scales))  # Zero is a saddle.
    if scales.all():
        return [advance(parameters, theta[None])]
    layout = Layout.of(problem.given_latents(theta))
    pooled = explore(layout, LongSteps(choose_sweeps(layout), 0).kept_near(), False, [])
    points = [pooled.best.point, pooled.start][:: 1 if pooled.best.converged[0] else -1]
    thetas = np.tile(theta, (len(points), 1, 1))
    thetas[..., ~scales] = [point.theta for point in points]
    return [advance(parameters, each) for each in thetas]


def _settle(latents: Latents, steps: LongSteps, start: Point, accuracy: float) -> Found:
    hierarchy, zero = latents.hierarchy, np.zeros(len(latents.hierarchy.precision) + 1)
    prior = prior_penalty(steps.data.problem.given_latents(scales=True).model)
    theta = np.asarray(declared(hierarchy, start.theta[0], zero[:-1]))
    outer = Outer(
        latents, marginal_on(latents, steps.kept_near(), theta, start), prior, _ROUGH_MODES
    )
    start, iterations, error = _calibrated(outer, start, zero), 0, 0.0
    outer = with_tether(outer, start)
    here = outer.at(start, zero)
    # On coarse orbits a narrow density puts all of its mass on the row itself. So a search stops
    # once it has narrowed the density by a factor of e, and the orbits are placed again.
    fall = steps.data.problem.table.count[0] * len(steps.data.kinds)
    found = outer.minimise(here, _ROUGHLY, here.value - fall)
    for _ in range(_ROUNDS):
        last, iterations = found.end, iterations + found.iterations
        if not np.isfinite(last.value):
            break
        theta, marginal = np.asarray(declared(*last.integral.mode.arguments)), outer.marginal
        if not steps.exhaustive:
            steps, error = _refined(steps, theta, accuracy)
            marginal = marginal_on(latents, steps, theta, last.point)
        power = 1.0 if steps.one_sweep else _power(last.integral.mode)
        outer = replace(outer, marginal=replace(marginal, power=power), tolerance=PRECISE)
        here = outer.at(last.point, last.standard)
        found = outer.minimise(here, CLOSELY, here.value - fall)
        steady = abs(power / last.outer.marginal.power - 1) < _ROUGHLY
        if steady and not 2 * (here.value - found.end.value) > _MOVED:
            converged = found.gain < ACCEPTED
            return Found(found.end, converged, iterations + found.iterations, steps, error, start)
    return Found(found.end, False, iterations, steps, error, start)


def with_tether(outer: Outer, start: Point) -> Outer:
    return outer.tethered(start, outer.scales & ~outer.in_units(start), _SLACK)


def marginal_on(latents: Latents, steps: LongSteps, theta: Vector, point: Point) -> Marginal:
    hierarchy = latents.hierarchy
    blocks = Blocks.of(hierarchy, steps, theta)
    # A slope can be zero by accident, as that of a correlated effect is with no correlation.
    generic = point.theta[0].copy()
    moving = latents.entries(latents.scales) | (generic == 0)
    generic[moving] = nudged(hierarchy.outer, point.theta).theta[0, moving]
    standard = ROUNDING * np.random.default_rng(0).normal(size=len(hierarchy.precision))

    def slopes(directions: np.ndarray) -> np.ndarray:
        return blocks.collect(kernels.row_slopes, hierarchy, generic, standard, directions)

    return Marginal(hierarchy, blocks, Incidence(hierarchy, slopes))


def _refined(steps: LongSteps, theta: Vector, accuracy: float) -> tuple[LongSteps, float]:
    """The steps centred on the fit and as fine as they need be or can be, and their coarseness."""
    steps = LongSteps([focus(sweep, theta, 1) for sweep in steps.sweeps], steps.level)
    while True:
        error, size = coarseness(steps, theta), max(s.size(steps.level + 1) for s in steps.sweeps)
        members = size * len(steps.sweeps) * np.count_nonzero(steps.data.weights)
        if not (error > accuracy or cells_bias(steps)) or size > _FINEST or members > _MOST_MEMBERS:
            return steps, error
        steps = LongSteps(steps.sweeps, steps.level + 1)


def _calibrated(outer: Outer, point: Point, zero: Vector) -> Point:
    """The scales moved to the data's own units, whether they are sds, variances or precisions."""
    parameters, directions = outer.latents.hierarchy.outer, outer.marginal.incidence.directions

    def misses(theta: np.ndarray, step: Vector) -> Vector:
        moved = shift(parameters, theta, step[None])
        information = Integrand(outer.marginal, moved, zero).information
        return np.log(directions @ information[:-1] / directions.sum(1) / _INFORMED)

    # A correlation has no units, and stays where it is.
    tried = np.eye(parameters.free)[outer.scales & ~outer.latents.correlations]
    for _ in range(_CALIBRATIONS if len(tried) else 0):
        here = misses(point.theta, 0 * tried[0])
        slopes = np.array([(misses(point.theta, _NUDGE * k) - here) / _NUDGE for k in tried]).T
        usable = np.isfinite(here + slopes.sum(1))
        if not usable.any():
            break
        step = -np.linalg.lstsq(slopes[usable], here[usable], rcond=_WEAK)[0] @ tried
        point = shift(parameters, point.theta, np.clip(step, -_LONGEST, _LONGEST)[None])
        if np.abs(step).max() < _LONGEST:
            break
    return point


def _power(mode: Integrand) -> float:
    """The information of a pseudo-likelihood on v, over the variance of its gradient there.

    The two differ by the products of one row's scores along different sweeps. Those are read at a
    draw of v, since its mode has made their sums too small.
    """
    drawn, blocks = mode.moved(random_step(mode)), mode.marginal.blocks
    scores, counted = drawn.row_gradients, blocks.weights > 0
    sums = np.array([np.bincount(blocks.row, each * counted) for each in scores.T]).T[blocks.row]
    products = blocks.weights @ (scores * (sums - scores))
    information = mode.marginal.incidence.directions @ drawn.information[:-1] / mode.marginal.power
    ratios = (products / information)[information > 0]
    sweeps = np.bincount(blocks.row, counted).max()
    return float(1 / np.clip(1 + ratios.mean(), 1 / sweeps, sweeps)) if ratios.size else 1.0


def random_step(mode: Integrand) -> Vector:
    """From the mode of v to a draw, with a fixed seed."""
    noise = np.random.default_rng(0).normal(size=(len(mode.standard), 1))
    return mode.factor.correlate(noise)[:, 0]
