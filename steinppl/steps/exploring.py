"""Find the best optimum of the long steps' likelihood, roughly, from no starting value."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Counts, Flags, Mask, Matrices, Vectors
from steinppl.data.batch import agreed, require_alone
from steinppl.data.problem import Problem
from steinppl.language.parameters import Parameters
from steinppl.language.points import Chain, Point
from steinppl.solve.linalg import diagonal, inverse, null_entries, rank, spectrum
from steinppl.solve.newton import Minimum, minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.starts import MANY_PARAMETERS, default_start
from steinppl.solve.stopping import Stopping
from steinppl.steps.guesses import (
    alike_in_all_rows,
    coordinate_search,
    guessed_again,
    located,
    perturb,
    reflected,
    trial_steps,
)
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout

_EXPLORED, _GUESSED = 2**13, 2**11
"""About how many members of orbits are read when optima are sought, and when a start is chosen."""
_ROWS_PER_PARAMETER, _FEWEST_ROWS = 15, 32
"""The fewest rows for each of those."""
_ROUGHLY = Stopping(tolerance=1e-2, limit=60, shortest=1e-4)
"""Enough to tell which of several optima is the best."""
_STRIDE = 2.0
"""One step of a search from far away changes a parameter by at most about so many times its size,
or so much in its log. Where the information vanishes, Newton's own step can be of any length."""
_AGREEING, _THOROUGH = 3, 12
"""How many searches must find the best optimum, and how many are made if there are others."""
_MOST_STEPS, _OVERHEAD = 600, 15
"""The steps of all searches together, and roughly what choosing a start costs in the same terms."""
_PERTURB_EVERY = 4
"""A perturbed optimum mostly leads back, so there is one for only so many fresh starts."""
_RUGGED = 4
"""How many optima about as good as the best count as many. A mixture has two or three."""
_RUNAWAY = 1e-3
"""An information matrix this much nearer to singular than another's is that of a runaway."""
_TIE = 0.05
"""Optima whose log likelihoods differ by less than this are the same, or are relabellings."""
_RIVAL = 10.0
"""An optimum whose log likelihood is lower by more than this, in a sample, is no rival."""
_INSIGNIFICANT = 1.92
"""A gain in log likelihood that a 5% test on one degree of freedom does not notice."""
_SMALL = 0.1
"""The spread of a random start for many parameters, as for the weights of a network."""
_BORNE_OUT = 0.1
"""A share of a variance that 15 rows or more seldom fall below. If they do, the search goes on."""

_LINEAR = 1e-8
"""A probability, and a share of a variance, that count as none."""


class Rough(NamedTuple):
    """Where a search ended, without the matrices, which for a wide model are large."""

    point: Point
    converged: Flags
    iterations: Counts

    @classmethod
    def of(cls, found: Minimum) -> "Rough":
        return cls(found.point, found.converged, found.iterations)


class Explored(NamedTuple):
    start: Point
    """A point that has not run away, whatever became of the searches."""
    best: Rough
    conclusive: bool
    """Whether more searches could find nothing better, or have been made."""
    rugged: bool = False
    """Whether the best optimum is one of many about as good, as when all fit only noise."""


def explore(layout: Layout, steps: LongSteps, thorough: bool, given: list[Point]) -> Explored:
    """Search until the starts agree, which takes more if they find several optima.

    If `thorough`, agreement is not enough, and the searches go on for as long as they may. The
    `given` starts are tried first.
    """
    problem, parameters = layout.data.problem, layout.data.model.parameters
    searches, origin = _Searches(layout, steps), default_start(problem)
    initialised = bool(np.isfinite(problem.traced.init).any())
    for start in [searches.from_init(), *given] if initialised else given:
        searches.add(start)
    convex = problem.structure.convex
    if not (convex and any(agreed(found.converged) for found in searches.found)):
        curved = problem.is_network and not convex
        searches.add(located(layout, origin, searches.few.loss) if curved else origin)
    if convex or searches.is_unique():
        return Explored(origin, Rough.of(searches.best), True)
    require_alone(layout.data.replicates)  # Each makes its own number of searches.
    if parameters.free > MANY_PARAMETERS:  # Trial steps for each would cost more than a search.
        sizes = np.full((1, parameters.free), _SMALL)
        searches.add(perturb(parameters, origin, sizes, searches.random))
        return Explored(origin, Rough.of(searches.best), True)
    safe_start = searches.guess(origin, at_random=False)
    for start in itertools.chain([safe_start], searches.further_starts(origin)):
        if searches.add(start) is searches.best and searches.is_unique():
            return Explored(safe_start, Rough.of(searches.best), True)
        if searches.spent > _MOST_STEPS * (1 + thorough) or (searches.agree() and not thorough):
            break
    searches.try_other_signs(origin)
    rugged = _is_rugged(searches.found) and not (initialised and searches.best is searches.found[0])
    return Explored(safe_start, Rough.of(searches.choose(steps)), thorough, rugged)


class _Searches:
    """Searches from several starts, on a sample of the rows. A `few` rows choose the starts."""

    def __init__(self, layout: Layout, steps: LongSteps) -> None:
        problem = layout.data.problem
        self.layout, self.problem, self.parameters = layout, problem, problem.model.parameters
        # Each node of a network is a small regression, so a few rows will do where they are costly.
        costly = problem.is_network and (steps.gaussian or not steps.exhaustive)
        width = max(sweep.touched for sweep in steps.sweeps) if costly else self.parameters.free
        self.steps = _sampled(steps, _EXPLORED, _ROWS_PER_PARAMETER * width)
        self.few = _sampled(steps, _GUESSED, _FEWEST_ROWS)
        self.random = np.random.default_rng(0)
        self.found: list[Minimum[Matrices]] = []

    def add(self, start: Point) -> Minimum[Matrices]:
        if self.found:
            require_alone(self.layout.data.replicates)
        self.found.append(_search(self.steps, start))
        return self.found[-1]

    @property
    def best(self) -> Minimum[Matrices]:
        return _best(self.found)

    @property
    def spent(self) -> int:
        return sum(int(found.iterations[0]) + _OVERHEAD for found in self.found)

    def is_unique(self) -> bool:
        """Whether the best is the optimum of an exponential family, which has no other."""
        best = self.best
        definite = agreed(best.converged & ~null_entries(best.details).any(1))
        sound = definite and _is_borne_out(self.steps, best.point)
        return bool(sound and is_exponential_family(self.steps, best.point))

    def agree(self) -> bool:
        """Whether enough have found the best. One on a saddle or a plateau has no vote."""
        most = max(map(_rank, self.found))
        optima = [_loss(each) for each in self.found if each.converged[0] and _rank(each) == most]
        hits = sum(loss < _loss(self.best) + _TIE for loss in optima)
        unanimous = hits == len(optima) and most == self.parameters.free
        return hits >= _AGREEING and (unanimous or len(self.found) >= _THOROUGH)

    def guess(self, origin: Point, at_random: bool, among: Mask | bool = True) -> Point:
        """A start in which each parameter, `among` some, is on one of the data's own scales."""
        steps, random = trial_steps(self.layout, self.random) * among, self.random
        return coordinate_search(
            self.parameters, origin, steps, self.few.loss, random if at_random else None
        )

    def from_init(self) -> Point:
        """The user's starting values. The rest are guessed, or they could pull those far away."""
        problem, parameters = self.problem, self.parameters
        start, inits = default_start(problem, given=True), parameters.split(problem.traced.init)
        open_ = np.repeat([np.isnan(v).all() for v in inits], [m.free for m in parameters.members])
        if problem.structure.convex or not open_.any() or parameters.free > MANY_PARAMETERS:
            return start
        require_alone(len(start.theta))
        return self.guess(start, at_random=False, among=open_)

    def further_starts(self, origin: Point) -> Iterator[Point]:
        """Fresh guesses without end, and now and then a point near the best so far."""
        best, loss = self.best, self.few.loss
        if (lost := null_entries(best.details)[0]).any():  # They may have run on to a plateau.
            again = guessed_again(self.layout, best.point, lost, loss, np.random.default_rng(1))
            if loss(again.theta[0]) < loss(best.point.theta[0]):  # Or it is no new vote.
                yield again
        for count in itertools.count():
            due = count % _PERTURB_EVERY == 1 or _rank(self.best) < self.parameters.free
            if due and self.best.converged[0]:
                yield _nearby(self.problem, self.best.point, self.best.details, self.random)
            yield self.guess(origin, at_random=True)

    def try_other_signs(self, origin: Point) -> None:
        """No search crosses a zero at which a parameter has no effect, as a power has none.

        A power that depends on covariates may be on the wrong side in only some of the rows.
        """
        at_zero = null_entries(self.few.expand(origin, damped=False).hessian)[0]
        alike = alike_in_all_rows(self.parameters, self.best.point, at_zero)
        if self.problem.structure.covariates and len(alike) > 1:
            self._keep_if_better(min(alike, key=lambda start: self.few.loss(start.theta[0])))
        if (crossed := reflected(self.parameters, self.best.point, at_zero)) is not None:
            self._keep_if_better(crossed)

    def _keep_if_better(self, start: Point) -> None:
        other = _search(self.steps, start)
        if other.converged[0] and _loss(other) < _loss(self.best) - _TIE:
            self.found.append(other)

    def choose(self, every: LongSteps) -> Minimum[Matrices]:
        """The best optimum on `every` row, unless it gains too little on the one most found."""
        best, rivals, (usual, votes) = self.best, _rivals(self.found), _most_found(self.found)
        if votes > 1 and all(usual is not found for found in rivals):
            rivals.append(usual)
        if len(rivals) > 1 and self.problem.table.anywhere(self.steps is not every):
            again = [_search(every, found.point) for found in rivals]
            best = _best(again)
            usual = next(
                (new for new, old in zip(again, rivals, strict=True) if old is usual), best
            )
        # Finer steps mean that the best search ran away before, as a weight of a network can.
        if every.level and votes >= _AGREEING and _loss(usual) < _loss(best) + _INSIGNIFICANT:
            return usual
        return best


def _is_borne_out(steps: LongSteps, point: Point) -> bool:
    """Whether the rows' own scores show the information that the model has for each parameter.

    They do not for a mixture's component that is leaving the data, and holds only a member or two.
    """
    seen, expected = np.zeros((2, *point.theta.shape))
    for piece in steps.at(point):
        seen[:, piece.entries] += piece.totals(piece.own_scores**2)
        expected[:, piece.entries] += piece.variances()
    seen, expected = steps.data.problem.table.total((seen, expected))
    return steps.exploring or agreed((seen >= _BORNE_OUT * expected).all(1))


def _is_rugged(searches: list[Minimum[Matrices]]) -> bool:
    """Whether many optima are about as good as the best. A search that ran away has found none."""
    least = _loss(_best(searches))
    good = [found for found in searches if found.converged[0] and _loss(found) < least + _RIVAL]
    weakest = np.array([spectrum(found.details)[0][0, 0] for found in good])
    losses = np.array(list(map(_loss, good)))[weakest > _RUNAWAY * weakest.max(initial=0)]
    return bool(1 + (np.diff(np.sort(losses)) > _TIE).sum() >= _RUGGED)


def _sampled(steps: LongSteps, members: int, least: int) -> LongSteps:
    """The same steps for at `least` so many rows from across the data, and about `members`."""
    data, size = steps.data, sum(sweep.size(0) for sweep in steps.sweeps)
    used = np.flatnonzero(data.stacked(data.weights).any(0))
    count = len(used) if steps.shared else min(max(members // size, least), len(used))
    some = used[np.arange(count) * len(used) // max(count, 1)]
    some = data.stacked(np.arange(len(data.x)))[:, some].ravel()
    matching = steps.data.problem.is_network and any(sweep.smooth.size for sweep in steps.sweeps)
    same = len(some) == len(steps.rows) and steps.exploring == matching
    return steps if same else LongSteps(steps.sweeps, steps.level, some, exploring=matching)


def _search(steps: LongSteps, start: Point) -> Minimum[Matrices]:
    """A cautious search from far away. Its details are the information where it ends."""
    parameters = steps.data.model.parameters

    def objective(point: Point, last: object) -> tuple[Quadratic, Matrices]:
        here = steps.penalised(point)
        size = np.abs(steps.chains(point).slopes(point.theta[..., None]))[..., 0]
        if steps.exploring and "integer" not in steps.data.kinds:
            return here, here.hessian  # Score matching never loses its information.
        stride = _STRIDE * np.where(np.isin(parameters.kinds, ["real", "ordered"]), 1 + size, 1)
        stride = stride * _matrix_sizes(parameters, point)
        damped = here.hessian.copy()
        damped[:, range(parameters.free), range(parameters.free)] += np.abs(here.gradient / stride)
        return here._replace(hessian=damped), here.hessian

    return minimise(objective, parameters, start, _ROUGHLY)


def _matrix_sizes(parameters: Parameters, point: Point) -> Vectors:
    """A step in a Cholesky factor is in the matrix's own units, so it grows with a large matrix."""
    pairs = zip(parameters.members, parameters.split(point.theta), strict=True)
    sizes = [np.abs(value).max(1, initial=1, where=m.kind == "convex") for m, value in pairs]
    return np.repeat(sizes, [member.free for member in parameters.members], 0).T


def _loss(found: Minimum) -> float:
    return float(np.fmin(found.quadratic.value[0], np.inf))


def _best(searches: list[Minimum[Matrices]]) -> Minimum[Matrices]:
    """The search of least loss. A tie goes to the earliest, so that `init` sets the labels."""
    least = min(map(_loss, searches))
    return next(found for found in searches if _loss(found) <= least + _TIE)


def _rivals(searches: list[Minimum[Matrices]]) -> list[Minimum[Matrices]]:
    """The best few distinct optima, among which a sample of the rows may not have chosen well."""
    found: list[Minimum[Matrices]] = []
    while searches and len(found) < _AGREEING:
        found.append(_best(searches))
        level, least = _loss(found[-1]) + _TIE, _loss(found[0])
        searches = [other for other in searches if level < _loss(other) < least + _RIVAL]
    return found


def _most_found(searches: list[Minimum[Matrices]]) -> tuple[Minimum[Matrices], int]:
    """Among the optima that are about as good as the best, the one that most searches found."""
    least = _loss(_best(searches))
    good = [found for found in searches if found.converged[0] and _loss(found) < least + _RIVAL]
    votes = [sum(abs(_loss(one) - _loss(other)) < _TIE for other in good) for one in good]
    return (good[int(np.argmax(votes))], max(votes)) if good else (_best(searches), 0)


def _rank(found: Minimum[Matrices]) -> int:
    return int(rank(found.details)[0]) * bool(found.converged[0])


def _nearby(
    problem: Problem, point: Point, information: Matrices, random: np.random.Generator
) -> Point:
    units = np.sqrt(problem.table.count[0] / np.abs(diagonal(information)))
    return perturb(problem.model.parameters, point, units, random)


def is_exponential_family(steps: LongSteps, one: Point) -> bool:
    """Whether the scores at a point, and at another near it, are linear functions of each other.

    The model is then an exponential family, however it is written, and has just one optimum.
    """
    problem = steps.data.problem
    # Each row gives at least four contrasts, so these are more than there are parameters.
    steps = _sampled(steps, _GUESSED, _FEWEST_ROWS + problem.model.parameters.free // 4)
    rows = problem.table.total(steps.data.stacked(steps.data.weights[steps.rows]).sum(1))
    information = steps.expand(one).hessian * (problem.table.count / rows)[:, None, None]
    other = _nearby(problem, one, information, np.random.default_rng(0))
    size, free = problem.model.parameters.size, problem.model.parameters.free
    gram = np.zeros((len(rows), 2 * size, 2 * size))
    for pair in zip(steps.at(one), steps.at(other), strict=True):
        first, second = (piece.written_out() for piece in pair)
        probabilities = np.where(first.probabilities > _LINEAR, first.probabilities, 0.0)
        scores = np.where(probabilities > 0, np.concatenate([first.scores, second.scores]), 0.0)
        scores -= (scores * probabilities).sum(-1, keepdims=True) / probabilities.sum(
            -1, keepdims=True
        )
        entries = np.r_[first.entries, size + second.entries]
        both = first._replace(scores=scores, probabilities=probabilities, entries=entries)
        gram[:, *both.block] += both.informations()
    if not problem.model.parameters.unconstrained:
        none = np.zeros_like(one.tangent)
        gram = Chain(np.block([[one.tangent, none], [none, other.tangent]])).square(gram)
    gram, size = problem.table.total(gram), free
    shared, own = gram[:, size:, :size], diagonal(gram)[:, size:]
    explained = diagonal(shared @ inverse(gram[:, :size, :size]) @ shared.mT)
    return agreed((own - explained < _LINEAR * own).all(1))
