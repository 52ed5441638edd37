"""The expectation of a quantity f at each row, and how it changes with the parameters.

With t = ∇θ log p̄, the normaliser drops out of the slope too: ∇θ E f = Cov(f, t).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from steinppl.arrays import Indices, Mask, Matrix
from steinppl.data.problem import Problem
from steinppl.errors import FitError, collecting_warnings, warn
from steinppl.montecarlo.weighted import BATCHES, WeightedValues
from steinppl.precision import ROUNDING
from steinppl.reports.quantity import Quantity
from steinppl.reports.rules import Rules
from steinppl.reports.uncertainty import Estimates, Uncertainty

Answer = TypeVar("Answer")

_ENOUGH = 0.1
"""The most that the error of computing an answer may be, in its standard errors."""
_MOST_WORK = 2**28
"""The readings of the density that one attempt may take: up to about half a minute."""
_LEAST_GROWTH, _MOST_GROWTH, _FINEST = 2.0, 16.0, 2.0**10
"""The range of the factor on the nodes from one attempt to the next, and its limit over all."""
_PLACING_DRAWS = 8
"""The draws whose mass a rule is made to hold. It reaches far enough past theirs for the others."""
_AT_THE_END = 0.01
"""The most that a rule's last nodes may add to E|f|, beside what an average node does. For a
Cauchy's mean they add as much, and for Student's on 1.3 degrees of freedom under this."""
_HEAVY = 0.7
"""The Pareto shape past which a mean of draws cannot be trusted. At one, it does not exist."""


class ExpectedValues(NamedTuple):
    """Some values of the quantity at some rows."""

    rows: Indices
    values: Indices
    estimates: list[Estimates]
    """By distribution and value, at each set of covariates that was asked for."""
    which: Indices
    """The distribution that each of the `rows` has."""


@dataclass(frozen=True)
class Expectations:
    quantity: Quantity
    uncertainty: Uncertainty
    rules: Rules
    outlying: Sequence[int] = ()
    """Any draws that are known to lie far out, and whose mass the rules must hold too."""

    def of_rows(
        self, problem: Problem, gaps: Mask | None = None, others: Sequence[Matrix] = ()
    ) -> Iterator[ExpectedValues]:
        """At the rows' own covariates, and then at any `others`, which must be close to those.

        If there are `gaps`, each value is predicted from all the rest that are seen.
        """
        if gaps is None:
            every = np.arange(int(np.prod(self.quantity.shape)))
            yield from self._pieces(problem, every, None, others)
            return
        for values, coordinates in self.quantity.given_rest(problem):
            for part in problem.design.given_other_rows(problem):
                for piece in self._pieces(part, values, gaps[part.rows] | coordinates, ()):
                    yield piece._replace(rows=part.rows[piece.rows])

    def _pieces(
        self, problem: Problem, values: Indices, moving: Mask | None, others: Sequence[Matrix]
    ) -> Iterator[ExpectedValues]:
        thetas, draws = self.uncertainty.centre[None], self.uncertainty.draws
        if draws is not None:
            some = [*range(0, len(draws), 1 + len(draws) // _PLACING_DRAWS), *self.outlying]
            thetas = np.r_[thetas, draws[some]]
        apart = np.hstack([problem.table.z[0, :, :0], *others])
        for batch in self.rules.of(problem, thetas, moving, apart):
            x = batch.values.x
            f = self.quantity.function(x.reshape(-1, x.shape[-1]))[:, values]
            rules = [batch.values, *(batch.values.at(z[batch.first]) for z in others)]
            found = [self._expectation(rule, f.reshape(*x.shape[:2], -1)) for rule in rules]
            yield ExpectedValues(batch.rows, values, found, batch.which)

    def _expectation(self, rule: WeightedValues, f: np.ndarray) -> Estimates:
        """`f` is by row, node and value."""
        theta, draws = self.uncertainty.centre, self.uncertainty.draws
        p = rule.probabilities(theta)
        if not np.isfinite(f.sum()):
            if (~np.isfinite(f) & (p[..., None] > 0)).any():
                raise self._does_not_exist("it is infinite or undefined at some possible values")
            f = np.where(np.isfinite(f), f, 0.0)
        mean, size = (p[:, None] @ f)[:, 0], (p[:, None] @ np.abs(f))[:, 0]
        terms = (p[..., None] * (f - mean[:, None])).mT
        noise = np.zeros((*mean.shape, BATCHES), mean.dtype)
        noise[..., : rule.contrasts.shape[1]] = terms @ rule.contrasts
        if rule.ends is None:  # An event that no draw shows could still be about to happen.
            noise[..., 0] += (f == f[:, :1]).all(1) / f.shape[1]
        if not self.quantity.bounded and _has_heavy_tails(rule, np.abs(terms), size):
            raise self._does_not_exist("it rests on ever more extreme values, as a Cauchy's does")
        if draws is not None:
            at_draws = [(rule.probabilities(each)[:, None] @ f)[:, 0] - mean for each in draws]
            return Estimates(mean, np.stack(at_draws, -1), noise, ROUNDING * size)
        offset = mean[..., None][..., :0]
        if np.any(shift := self.uncertainty.shift):
            theta, p = theta + shift, rule.probabilities(theta + shift)
            there = (p[:, None] @ f)[:, 0]
            offset, terms = (there - mean)[..., None], (p[..., None] * (f - there[:, None])).mT
        changes = np.zeros((*mean.shape, len(theta)), mean.dtype)
        for nodes in rule.runs():
            slopes = rule.slopes(theta, nodes)
            if not np.isfinite(slopes.sum()):
                slopes = np.where(np.isfinite(slopes) | (p[:, None, nodes] > ROUNDING), slopes, 0.0)
            changes += terms[..., nodes] @ slopes.mT
        return Estimates(mean, np.dstack([changes, offset]), noise, ROUNDING * size)

    def _does_not_exist(self, reason: str) -> FitError:
        return FitError(
            f"The expectation of {self.quantity.name!r} does not exist, or cannot be computed: "
            f"{reason}. Predict a probability instead, by giving `of` a function such as "
            "`lambda x: x > 0`."
        )

    def as_reported(self, found: Estimates) -> Estimates:
        """For an angle, the direction of E exp(i x). Any other expectation stands as it is."""
        if not self.quantity.angle:
            return found
        if (np.abs(found.value) < found.rounding**0.5).any():
            raise FitError(
                f"The angle {self.quantity.name!r} has no mean direction, as its distribution is "
                "balanced round the circle. Give `of` a function, such as the cosine of twice it."
            )
        changes, noise = (each / found.value[..., None] for each in (found.changes, found.noise))
        changes = changes.imag if self.uncertainty.draws is None else np.angle(1 + changes)
        rounding = found.rounding / np.abs(found.value)
        return Estimates(np.angle(found.value), changes, noise.imag, rounding)

    def inexactness(self, found: Estimates, error: np.ndarray) -> float:
        """The largest error of computing, as a share of the standard `error`."""
        noise = np.linalg.norm(found.noise, axis=-1)
        return float(np.max(noise / error, where=noise > found.rounding, initial=0.0))

    def refined(self, attempt: Callable[["Expectations"], tuple[Answer, float]]) -> Answer:
        """Use more nodes until the `inexactness` that `attempt` gives is small, or else warn."""
        finer = 1.0
        while True:
            rules = replace(self.rules, finer=finer, work=0.0)
            with collecting_warnings() as warnings:
                answer, inexactness = attempt(replace(self, rules=rules))
            # The error of simulation falls as the root of the draws, and that of quadrature faster.
            wanted = np.clip((inexactness / _ENOUGH) ** 2, 2 * _LEAST_GROWTH, _MOST_GROWTH)
            growth = min(wanted, _MOST_WORK / rules.work, _FINEST / finer)
            if inexactness <= _ENOUGH or growth < _LEAST_GROWTH:
                break
            finer *= growth
        for warning in dict.fromkeys(warnings):
            warn(warning)
        if not inexactness <= _ENOUGH:
            size = f"{inexactness:.2g} of a standard error" if np.isfinite(inexactness) else "more"
            warn(
                f"The error of simulation or quadrature should be under {_ENOUGH} of a standard "
                f"error, and is up to {size}, which the intervals leave out. Give fewer rows, or "
                'predict with given="rest".'
            )
        return answer


def _has_heavy_tails(rule: WeightedValues, terms: np.ndarray, size: Matrix) -> bool:
    """`terms` are p |f − E f|, by row, value and node, and `size` is E|f|.

    For draws, the Pareto shape is Hill's (1975), from the largest √m of m.
    """
    nodes = terms.shape[-1]
    if rule.ends is not None:
        at_ends = (terms @ rule.ends[..., None])[..., 0] / np.maximum(rule.ends.mean(1), 1 / nodes)[
            :, None
        ]
        return bool((at_ends > _AT_THE_END * terms.sum(-1) + ROUNDING**0.5 * size).any())
    if rule.model.structure.discrete.all():
        return False
    count = int(np.sqrt(nodes))
    largest = np.partition(terms, -count, -1)[..., -count:]
    shapes = np.nan_to_num(np.log(largest / largest[..., :1]).mean(-1))
    return bool((np.median(shapes, 0) > _HEAVY).any())
