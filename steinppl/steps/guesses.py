"""Starts for a model that may have several optima, or flat regions that a search cannot leave."""

from collections.abc import Callable

import numpy as np

from steinppl.arrays import Indices, Mask, Matrix, Vector, Vectors
from steinppl.data.placement import mean_and_sd
from steinppl.data.table import Table
from steinppl.language.parameters import Parameters
from steinppl.language.points import Point, advance, shift
from steinppl.solve.starts import default_start
from steinppl.steps.placing import Layout

_WIDEST = 1.0
"""The largest standard deviation of a perturbation in a log, a logit or an angle."""
_NARROW = 5.0
"""How many times narrower than a covariate's range a feature of a curve may be."""
_SINGLY = 4
"""How many of a vector's first entries are also tried singly, as an intercept must be."""
_PARTS = 10
"""How many trial steps there are: one for each part that a parameter could play."""
_RANGE = 3.5
"""The width of a uniform distribution, in its standard deviations."""
_PLAIN = 3
"""The first trial steps are places and widths, as in a curve. Half of the starts use those."""
_BETTER = 1e-3
"""The share of the loss that a value must save. Less is only a drift towards a flat density."""


def _entries(parameters: Parameters) -> list[Indices]:
    """The entries of a step that belong to each parameter."""
    ends = np.cumsum([member.free for member in parameters.members])
    return np.split(np.arange(parameters.free), ends[:-1])


def trial_steps(layout: Layout, random: np.random.Generator) -> Matrix:
    """Steps from the origin. In each, every parameter plays one of the parts that it could have.

    It may be a location or a scale, of the data or of a covariate, or a log of a scale, a slope, a
    rate or a pure number.
    """
    table, parameters = layout.data.problem.table, layout.data.model.parameters
    groups, size = _entries(parameters), len(layout.data.kinds)
    # A vector's entries take the coordinates in turn, and a scalar takes any one of them.
    anywhere = random.integers(size, size=parameters.free)
    place = np.concatenate([e - e[0] if len(e) > 1 else anywhere[e] for e in groups])
    axis = _among(layout.touched, place % size)
    centre, scale = (moment[axis] for moment in layout.moments)
    own = mean_and_sd(table, table.x)[1][0, layout.data.coordinates[axis]]
    own = np.where(np.isfinite(own), own, 1.0)
    along, spread = _covariates(table, parameters.free, random) or (centre, scale)
    noise = random.normal(size=(_PARTS // 2, parameters.free))
    near, beside, slope = scale * noise[0], spread * noise[1], noise[2] / spread
    # The centres of a mixture lie side by side, across the data.
    copies = np.concatenate([np.full(len(e), -(-len(e) // size)) for e in groups])
    across = _RANGE * scale * ((place // size + 0.5) / copies - 0.5)
    real = [centre, along + beside, along - beside, centre + across, centre + near, centre - near]
    real += [np.log(scale), np.log(scale / _NARROW), slope, -slope]
    sizes = own, spread / _NARROW, spread, scale, scale / _NARROW, 1 / scale, scale**-2, 1 / own
    numbers = np.r_[noise, -noise]
    # An ordered vector is its first entry, and then the logs of its gaps.
    gaps = np.log(_RANGE * scale / copies) + numbers * (np.arange(_PARTS) % 2)[:, None]
    first = np.r_[np.tile(centre + across, (_PARTS // 2, 1)), centre + scale * noise]
    ordered = np.where(place == 0, first, gaps)
    choices = real, real, np.r_[np.log(sizes), noise[:2]], ordered
    kinds = [parameters.kinds == kind for kind in ("real", "angle", "half-line", "ordered")]
    return np.select(kinds, list(map(np.array, choices)), numbers)


def _among(touched: np.ndarray, axis: Indices) -> Indices:
    """Each entry's axis, or else the next one that it has anything to do with."""
    onwards = (axis[:, None] + np.arange(touched.shape[1])) % touched.shape[1]
    return onwards[np.arange(len(axis)), np.take_along_axis(touched, onwards, 1).argmax(1)]


def _covariates(table: Table, count: int, random: np.random.Generator) -> tuple[Vector, ...]:
    """The means and standard deviations of some covariates that vary, if any does."""
    centres, scales = (moment[0] for moment in mean_and_sd(table, table.z))
    if not (varying := np.flatnonzero(np.isfinite(scales))).size:
        return ()
    columns = random.choice(varying, count)
    return centres[columns], scales[columns]


def coordinate_search(
    parameters: Parameters,
    origin: Point,
    steps: Matrix,
    loss: Callable[[Vector], float],
    random: np.random.Generator | None,
) -> Point:
    """Give each parameter in turn its best part in `steps`, twice over, and then each entry.

    Unlike a Newton step, this can cross a flat region, and it never goes beyond the data's scale.
    It starts from the origin, or from parts that are chosen at `random`.
    """
    groups, steps = _entries(parameters), np.r_[steps, 0 * steps[:1]]
    step = np.where(parameters.kinds == "angle", steps[0], 0.0)
    if random is not None:
        among = random.choice([_PLAIN, len(steps)])
        step = np.concatenate([steps[random.integers(among), group] for group in groups])
        groups = [groups[index] for index in random.permutation(len(groups))]
    singles = [entry for group in groups if len(group) > 1 for entry in group[:_SINGLY, None]]
    least = loss(shift(parameters, origin.theta, step[None]).theta[0])
    for group in (*groups, *singles, *groups):
        trials = np.tile(step, (len(steps), 1))
        trials[:, group] = steps[:, group]
        if (trials == step).all():  # It is held.
            continue
        thetas = shift(parameters, np.repeat(origin.theta, len(trials), 0), trials).theta
        losses = list(map(loss, thetas))
        if min(losses) < least * (1 - _BETTER):
            step, least = trials[np.argmin(losses)], min(losses)
    return shift(parameters, origin.theta, step[None])


def _of_members(parameters: Parameters, entries: Mask) -> tuple[Mask, Mask]:
    """All of each parameter that has one of some `entries`: in a step, and in θ."""
    chosen = [entries[group].any() for group in _entries(parameters)]
    free, size = zip(*((member.free, member.size) for member in parameters.members), strict=True)
    return np.repeat(chosen, free), np.repeat(chosen, size)


def guessed_again(
    layout: Layout,
    point: Point,
    entries: Mask,
    loss: Callable[[Vector], float],
    random: np.random.Generator,
) -> Point:
    """Guess some entries afresh, with the rest held where they fit.

    While those were far off, their part of the loss hid what a guess gained for these. A scale
    gains nothing until its location or its power is near, so each real parameter is held as those.
    """
    problem, parameters = layout.data.problem, layout.data.model.parameters
    in_step, in_theta = _of_members(parameters, entries)
    origin = advance(parameters, np.where(in_theta, default_start(problem).theta, point.theta))
    steps = trial_steps(layout, random) * in_step
    locations, guesses = _as_location(parameters, steps), []
    for held in (0 * steps[0], *locations, *(1.0 * (step != 0) for step in locations)):
        start = shift(parameters, origin.theta, held[None])
        guesses.append(coordinate_search(parameters, start, steps * (held == 0), loss, None))
    return min(guesses, key=lambda guess: loss(guess.theta[0]))


def _as_location(parameters: Parameters, steps: Matrix) -> list[Vector]:
    """For each of the first few real parameters, the trial step to the data's centre."""
    centres, entries = steps[0] * (parameters.kinds == "real"), np.arange(parameters.free)
    singly = (centres * np.isin(entries, group) for group in _entries(parameters))
    return [step for step in singly if step.any()][:_SINGLY]


def reflected(parameters: Parameters, point: Point, entries: Mask) -> Point | None:
    """The point with the real ones among some `entries` negated, if there are any."""
    in_theta = _of_members(parameters, entries & (parameters.kinds == "real"))[1]
    return advance(parameters, np.where(in_theta, -1, 1) * point.theta) if in_theta.any() else None


def alike_in_all_rows(parameters: Parameters, point: Point, entries: Mask) -> list[Point]:
    """Points at which the real ones among some `entries` are zero, but for one that is one.

    If that is the intercept of a power which depends on covariates, every row's power is one.
    """
    in_theta = _of_members(parameters, entries & (parameters.kinds == "real"))[1]
    thetas, places = np.where(in_theta, 0.0, point.theta), np.arange(len(in_theta))
    return [advance(parameters, thetas + (places == k)) for k in places[in_theta][:_SINGLY]]


def located(layout: Layout, origin: Point, loss: Callable[[Vector], float]) -> Point:
    """Try each real parameter as the data's location. A network gets no other guesses."""
    parameters, best = layout.data.model.parameters, origin
    for step in _as_location(parameters, trial_steps(layout, np.random.default_rng(0))):
        trial = shift(parameters, best.theta, step[None])
        best = min(best, trial, key=lambda point: loss(point.theta[0]))
    return best


def perturb(
    parameters: Parameters, point: Point, units: Vectors, random: np.random.Generator
) -> Point:
    """A random move, by the `units` over which each parameter changes one row's distribution.

    It leaves a saddle, such as a mixture with equal components, whatever the data's units are.
    """
    units = np.where(np.isfinite(units), units, 1.0)
    units = np.where(parameters.kinds == "real", units, np.minimum(units, _WIDEST))
    return shift(parameters, point.theta, units * random.normal(size=units.shape[1]))
