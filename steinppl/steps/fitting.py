"""Maximise the likelihood of the long steps, from no starting value.

Its loss is bounded below and sees across the whole of the data, so a search finds its way from
almost anywhere. Coarse steps find the best optimum, and finer ones then make it precise.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Counts, Flags, Matrices, Scalars
from steinppl.data.batch import agreed, require_alone
from steinppl.language.points import Point, advance
from steinppl.progress import stage
from steinppl.solve.linalg import apply, diagonal, inverse, whitener
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Penalty, Quadratic, no_penalty
from steinppl.solve.search import UNRESOLVED
from steinppl.solve.stopping import Status, Stopping
from steinppl.steps.exploring import Explored, Rough, explore
from steinppl.steps.gaussian import with_gaussians
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus
from steinppl.steps.restricted import restricted_steps
from steinppl.steps.sweeps import Sweep

_JOINT_DIMENSIONS = 5
"""The most continuous coordinates that one lattice of a few hundred points can fill."""
_STATES = 2**16
"""The most members of an orbit that all the rows share."""
_MOST_MEMBERS, _FINEST = 2**23, 2**12
"""Steps get no finer once there are so many members in all, or in one orbit."""
_MOST_IN_NETWORK = 2**20
"""The same for a network, where each member has dozens of slopes."""
_CHEAP, _STRICT = 2**17, 0.5
"""If the next level has no more members than this, it takes a tenth of a second. A lattice in
several dimensions then gets only this leeway."""
_SMALL_CHANGE = 0.1
"""A change in log odds that is far short of the one that a separated member has at every step."""
_VALLEY = 0.05
"""The least rise in the loss, one standard error from a minimum. A parabola rises by a half."""
_STEPS, _SHORTEST = 80, 1e-10
"""The trials, and the share of a Newton step, at which the search for the estimate gives up."""
_CLOSELY, _EXACTLY = 1e-8, 1e-14
"""The tolerances, per parameter for placing the next steps, and in all for the estimate."""
_ROUNDS, _FAILURES = 10, 1
"""The most times that the steps are placed anew, where twice is usual, and the most times in a row
that they are placed for a search that failed."""

_UNSEEN = 0.1
"""Members at which the fit expects fewer rows than this, in all, would seldom have shown one."""
_COUNTED_ROWS, _MORE_ROWS = 1000, 6
"""Cells of counts leave a bias, of about a tenth of a standard error at level 1 with so many rows.
Each level allows so many times the rows, as measured on Poisson means from 5 to 50,000."""
_MOSTLY_WIDE = 0.03
"""The square of that bias is in proportion to the share of rows in such cells, up to this share."""
_UNMOVED, _FAR_MOVED = 0.05, 10.0
"""Squared moves of the estimate, in standard errors per parameter, that are small and large."""
_PARTIAL = 4.0
"""Steps along lines may move the estimate so much more, since they lose about that much anyway."""
_INFORMATION_GAIN = 0.1
"""Steps that gain less than this share of information on the last ones are within 3% of all."""


class Proved(NamedTuple):
    """What a search has itself shown of each replicate."""

    finite: Flags
    """No parameter runs to infinity."""
    shared: Flags
    """No parameter rests on a single row."""


@dataclass(frozen=True)
class LongFit:
    steps: LongSteps
    minimum: Minimum[None]
    explored: Explored
    settled: bool
    """False if the estimate was still moving a long way when the steps were last placed."""

    @property
    def cut_off(self) -> bool:
        """Whether the density could be fitted only by cutting it off near the data."""
        return any(sweep.near for sweep in self.steps.sweeps)

    @functools.cached_property
    def information(self) -> Matrices:
        """The likelihood's Fisher information at the estimate, without the prior's."""
        point = self.minimum.point
        return self.steps.as_seen(point, self.steps.expand(point, damped=False)).hessian

    @functools.cached_property
    def root(self) -> Matrices:
        """Its whitener."""
        return whitener(self.information)

    @property
    def proved(self) -> Proved:
        """What the orbits show, and so spare the checks.

        Newton's next step changes the log odds of a member by at most λ‖u‖, where λ is the step's
        length in standard errors and ‖u‖² is the member's leverage. If all those changes are small,
        they give positive weights under which the contrasts sum to zero, as `checks.existence`
        asks. A row that alone decided a parameter would have a mean leverage of at least one.
        """
        problem, found = self.steps.data.problem, self.minimum
        plain = problem.structure.discrete.all() and not problem.structure.outputs.priors
        whole = self.steps.one_sweep and problem.structure.covariates and problem.ranges is None
        if not ((plain or whole) and found.converged.any()):
            return Proved(*np.zeros((2, len(found.status)), bool))
        root = self.steps.chains(found.point).change(self.root)
        most = np.zeros((2, len(root)))
        for piece in self.steps.at(found.point):
            leverages = piece.leverages(root, least=0.0)
            means = np.einsum("ok,ok->o", leverages, piece.probabilities)
            most = np.maximum(most, [piece.stacked(v).max(1) for v in (leverages.max(1), means)])
        member, row = problem.table.gather(most).max(0)
        small = np.maximum(found.quadratic.distance, UNRESOLVED) * member < _SMALL_CHANGE**2
        return Proved(
            found.converged & small & plain, found.converged & (row < 1 / 2) & bool(whole)
        )


def moves_whole_row(layout: Layout, rows: float) -> bool:
    """Whether steps that move every coordinate at once are affordable, for so many `rows`."""
    data = layout.data
    integer = data.kinds == "integer"
    size, finer = (math.prod(data.orbit_sizes(np.arange(len(integer)), k)) for k in (1, 2))
    shared = size == finer and not data.z.shape[1]
    cheap = size <= data.problem.design.most_members(rows) or (shared and size <= _STATES)
    return len(data.kinds) == 1 or ((~integer).sum() <= _JOINT_DIMENSIONS and cheap)


def choose_sweeps(layout: Layout) -> list[Sweep]:
    """Steps that move the whole row at once if that is affordable, and else a line at a time."""
    problem = layout.data.problem
    _ = layout.data.windows  # All processes must find these together, even one with no row.
    if moves_whole_row(layout, problem.table.count[0]):
        return layout.joint()
    if problem.is_network:  # An oblique step touches every parameter, and would cost the most.
        return with_gaussians(layout.each_coordinate())
    return layout.each_coordinate() + layout.oblique()


def fit_long_steps(
    layout: Layout, steps: LongSteps, thorough: bool = False, starts: Sequence[Point] = ()
) -> LongFit:
    """Explore near the data, and then refine across the whole support.

    Parameters at which the density has no normaliser are a wall, as a positive link between two
    counts is. Far members have no mass on one side of it and all of the mass on the other, so the
    information gives no sign of it, and Newton's steps stop there. Near the data there is no wall.
    """
    stage("searching")
    near = steps.kept_near()
    explored = _explore_near(layout, near, thorough, list(starts))
    stage("solving")
    whole = _refine(steps, explored, explored.best)
    if steps.gaussian and whole.minimum.status[0] == Status.UNDEFINED:  # A variance is negative.
        lattices = [replace(sweep, gaussian=False) for sweep in steps.sweeps]
        return fit_long_steps(layout, LongSteps(lattices, steps.level), thorough, starts)
    if not agreed(whole.minimum.converged & whole.settled):
        require_alone(layout.data.replicates)
    if whole.minimum.converged[0] and steps.gaussian:
        return _restricted(whole)
    # A step from beyond a wall can end on a plateau, where a parameter has no effect at all.
    flat = (diagonal(whole.minimum.quadratic.hessian)[0] == 0).any()
    if (whole.minimum.converged[0] and not flat) or near is steps:
        return whole
    cut_off = _refine(near, explored, explored.best) if explored.best.converged[0] else whole
    if cut_off.minimum.converged[0]:  # The rough answer may be beyond a wall, and this one not.
        whole = _refine(cut_off.steps.kept_near(False), explored, Rough.of(cut_off.minimum))
    if not whole.minimum.converged[0]:  # A wide density can look flat from near the data.
        explored = explore(layout, steps, thorough, list(starts))
        whole = _refine(steps, explored, explored.best)
    return cut_off if cut_off.minimum.converged[0] and not whole.minimum.converged[0] else whole


def _restricted(long: LongFit) -> LongFit:
    if (steps := restricted_steps(long.steps, long.minimum.point)) is long.steps:
        return long
    found = climb(steps, long.minimum.point, tolerance=_CLOSELY)
    iterations = long.minimum.iterations + found.iterations
    return replace(long, steps=steps, minimum=found._replace(iterations=iterations))


def _explore_near(layout: Layout, near: LongSteps, thorough: bool, starts: list[Point]) -> Explored:
    """Censored rows are first taken at their placeholders.

    A density that spreads far beyond the limits gives all of them a probability near one. That is a
    plateau, on which a search from far away comes to rest.
    """
    problem = layout.data.problem
    if problem.ranges is not None:
        exact = Layout.of(replace(problem, table=replace(problem.table, ranges=None)))
        rough = explore(exact, LongSteps(exact.joint(), near.level).kept_near(), thorough, starts)
        if rough.best.converged[0] and not thorough:
            return rough._replace(conclusive=False)
        starts = [rough.best.point, *starts]
    return explore(layout, near, thorough, starts)


def _refine(steps: LongSteps, explored: Explored, start: Rough) -> LongFit:
    """Centre the steps on the fit and make them finer, until it stays put."""
    problem = steps.data.problem
    closely = _CLOSELY * problem.model.parameters.free
    found, move = climb(steps, start.point, tolerance=closely), np.zeros(1)
    iterations, failures = start.iterations + found.iterations, 0
    for count in range(_ROUNDS):
        # After a long move the steps were in the wrong place, and need not be any finer. But the
        # bias of wide cells changes with their place, and can itself make every move long.
        needed = not (count or problem.is_network) or cells_bias(steps)
        finer = needed or not count or agreed(move < _FAR_MOVED)
        failures = 0 if agreed(found.converged) else failures + 1
        if steps.exhaustive or agreed(found.status == Status.UNDEFINED) or failures > _FAILURES:
            break
        if finer and not (needed or _affordable(steps)):
            break
        sweeps = [focus(sweep, found.point.theta, 1) for sweep in steps.sweeps]
        steps, before = LongSteps(sweeps, steps.level + finer), found.quadratic
        here = steps.penalised(found.point)
        found = climb(steps, found.point, tolerance=closely)
        # Twice the fall in the loss is the squared move, even where the information misleads.
        move = 2 * (here.value - found.quadratic.value) / here.gradient.shape[1]
        iterations = iterations + found.iterations
        if finer and _gained_little(steps, before, here, move) and not cells_bias(steps):
            break
    if agreed(found.converged) and steps.one_sweep:
        found = climb(steps, found.point)
    if agreed(found.converged) and rests_on_the_unseen(steps, found.point):
        found = found._replace(status=np.full_like(found.status, Status.STALLED))
    settled = steps.exhaustive or not agreed(move > _FAR_MOVED)
    return LongFit(steps, found._replace(iterations=iterations), explored, settled)


def _gained_little(steps: LongSteps, before: Quadratic, after: Quadratic, move: Scalars) -> bool:
    """Whether the last level changed neither the estimate nor its information by much."""
    first, root = steps.sweeps[0], whitener(after.hessian)
    change = np.nan_to_num(root.mT @ (after.hessian - before.hessian) @ root)
    # The more that the steps have grown, the smaller a share of that gain is left to be had. The
    # loss falls like the square of their number, and the thresholds are for a doubling.
    leeway = (first.size(steps.level) / first.size(steps.level - 1)) ** 2 / 2**2
    cheap = first.size(steps.level + 1) * steps.data.problem.table.count[0] <= _CHEAP
    leeway = min(leeway, _STRICT) if cheap and leeway > 1 else leeway
    if not steps.one_sweep:  # Other sweeps, and the dictionary, make up for a coarse one.
        return agreed(move < _PARTIAL * _UNMOVED * leeway)
    gain = np.linalg.norm(change, 2, (1, 2))
    return agreed((move < _UNMOVED * leeway) & (gain < _INFORMATION_GAIN * leeway))


def cells_bias(steps: LongSteps) -> bool:
    """Whether cells that hold several counts could bias an estimate from so many rows."""
    data, counted = steps.data, [sweep for sweep in steps.sweeps if sweep.integer.size]
    rows = data.problem.table.count[0] / _MORE_ROWS ** (steps.level - 1)
    # A censored count has no unit to be jittered in.
    if rows <= _COUNTED_ROWS or not counted or (data.jittered and data.problem.ranges is None):
        return False
    share = np.max([data.means(sweep.in_wide_cells(steps.level)) for sweep in counted], 0)
    return agreed(rows * np.minimum(share / _MOSTLY_WIDE, 1) > _COUNTED_ROWS)


def _affordable(steps: LongSteps) -> bool:
    """Whether the next level is."""
    data, size = steps.data, sum(sweep.size(steps.level + 1) for sweep in steps.sweeps)
    rows = data.problem.table.total(np.count_nonzero(data.stacked(data.weights), 1))
    most = _MOST_IN_NETWORK if data.problem.is_network else _MOST_MEMBERS
    return size <= _FINEST and agreed(size * rows <= most)


def rests_on_the_unseen(steps: LongSteps, point: Point) -> bool:
    """Whether most of some parameter's information is from far members, where no row would be.

    At a wall, a sliver of mass on those members balances the gradient of all the rows.
    """
    far, rows = np.zeros(point.theta.shape), np.zeros(len(point.theta))
    whole = np.zeros_like(far)
    for piece in steps.at(point) if steps.kept_near() is not steps else ():
        rows += piece.stacked(piece.expected * piece.orbits.far).sum((1, 2))
        whole[:, piece.entries] += piece.variances()
        far[:, piece.entries] += piece.variances(piece.orbits.far)
    far, whole, rows = steps.data.problem.table.total((far, whole, rows))
    return agreed((rows < _UNSEEN) & (far > whole / 2).any(1))


def climb(
    steps: LongSteps,
    start: Point,
    penalty: Penalty = no_penalty,
    tolerance: float = _EXACTLY,
    rough: bool = False,
) -> Minimum[None]:
    """Maximise the likelihood times the prior, less any `penalty`, by Fisher scoring.

    A `rough` search leaves it to its caller to tell a minimum from a slide towards infinity.
    """
    problem, parameters = steps.data.problem, steps.data.model.parameters
    # At a kink the gradient jumps past zero, by up to twice one row's part for each of p rows.
    # No more than half a standard error in each parameter is accepted.
    jump = min(4 * parameters.free**2 / problem.table.count[0], parameters.free / 4)
    floor = max(jump * problem.structure.rough_in_parameters, UNRESOLVED)

    def objective(point: Point, last: object = None) -> tuple[Quadratic, None]:
        return steps.penalised(point).plus(penalty(point)), None

    def certify(status: Counts, point: Point, here: Quadratic, _: None) -> Counts:
        """A kink has a valley on both sides, and a slide towards infinity has not."""
        if agreed((status != Status.CONVERGED) | (here.distance < UNRESOLVED)):
            return status
        require_alone(len(status))
        step = apply(inverse(here.hessian), here.gradient) / np.sqrt(here.distance[0])
        ends = (advance(parameters, point.theta, sign * step) for sign in (-1, 1))
        rises = [objective(end)[0].value[0] - here.value[0] for end in ends]
        return status if min(rises) > _VALLEY else np.array([Status.STALLED])

    stopping = Stopping(tolerance, _STEPS, floor, _SHORTEST)
    return minimise(objective, parameters, start, stopping, certify=None if rough else certify)


def on_lattices(steps: LongSteps, point: Point) -> LongSteps:
    """The same steps with true orbits, for any sweeps that were known in closed form."""
    if not steps.gaussian:
        return steps
    sweeps = [focus(replace(sweep, gaussian=False), point.theta[0], 1) for sweep in steps.sweeps]
    return LongSteps(sweeps, steps.level)
