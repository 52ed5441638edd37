"""The dictionary of fields that the default features are combined from.

`gallery.benchmarks.dictionary` measures what each entry adds to the efficiency.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Covariates, Mask, Observed, Values
from steinppl.language.description import Description
from steinppl.language.structure import Structure
from steinppl.runtime import CACHED_MODELS, record
from steinppl.stein import building_blocks as b
from steinppl.stein.building_blocks import Basis, RowMove, Standardisation, Weight
from steinppl.stein.operator import Axis
from steinppl.stein.vector_fields import VectorFields


class Entry(NamedTuple):
    """A basis times the product of some weights, for the models where it `applies`."""

    basis: Basis
    weights: tuple[Weight, ...] = ()
    applies: Callable[[Structure], bool] = lambda structure: True

    def __str__(self) -> str:
        return " × ".join(map(str, (self.basis, *self.weights)))


def _periodic(structure: Structure) -> bool:
    return structure.periodic


_S, _DAMPING = Weight(b.standardised), Weight(b.damping)
_q = functools.partial(Weight, b.position)

TOGETHER = Entry(b.spread_slopes)
"""Score matching that moves correlated coordinates together."""

ENTRIES = (
    # Scale, and the residuals of a regression.
    Entry(b.each_coordinate, (_S,)),
    Entry(b.covariates),
    # Score matching under other weights, which between them come near the best one.
    Entry(b.statistic_slopes, (Weight(b.mobility),)),
    Entry(b.statistic_slopes, (Weight(b.remoteness),)),
    # The shape of each coordinate's distribution, and linear dependence between coordinates.
    Entry(b.each_coordinate, (_DAMPING,)),
    Entry(b.each_coordinate, (_DAMPING, _q(1))),
    Entry(b.pairs),
    Entry(b.statistics, (Weight(b.inverse_drift),)),
    Entry(b.each_coordinate, (_DAMPING, _q(3))),
    Entry(b.each_coordinate, (_DAMPING, _q(4))),
    # For angles s and q are like a cosine and a sine, and these products are the next harmonics.
    Entry(b.each_coordinate, (_S, _q(1)), _periodic),
    Entry(b.squashed_pairs, (), _periodic),
    Entry(b.squashed_pairs, (_S,), _periodic),
    Entry(b.each_coordinate, (_q(3),), _periodic),
    Entry(b.each_coordinate, (_q(5),), _periodic),
)
"""In order of priority. Each is taken if it fits what is left of the budget."""

_BUDGETS = ((90, 12), (360, 24), (1440, 64), (5760, 128), (np.inf, 256))
"""Below each number of rows, the most fields from the `ENTRIES`.

The slopes of the model's own statistics are always taken. `TOGETHER` has as many fields again, and
is taken if they would fit the budget, without using it up.

The budget grows like √n, so that noise in the coefficients stays of lower order. It moves in steps
because each size is compiled anew.
"""


@record()
@dataclass(frozen=True)
class Dictionary(VectorFields[Standardisation]):
    entries: tuple[Entry, ...]
    counts: tuple[int, ...]
    """How many fields each entry has."""
    size: int

    def light_tailed(self, structure: Structure) -> Mask:
        """Which fields are fit to test with. A heavy-tailed one would reject too often."""
        plain = (b.pairs, b.squashed_pairs, b.covariates)
        flags = [
            _DAMPING in e.weights or (e.basis in plain and not e.weights) for e in self.entries
        ]
        return np.repeat(flags, self.counts) | structure.binary.all()

    def width(self, structure: Structure) -> int:
        rows = 3 if structure.covariates else 1  # The regression also reads two nearby rows.
        return rows * max(self.size, structure.parameters.size, structure.width)

    def __call__(
        self, model: Description, state: Standardisation, axis: Axis, x: Observed, z: Covariates
    ) -> Values:
        move = RowMove(model, state, axis, x, z)
        value = functools.cache(lambda block: block(move))  # Each block is traced once.
        fields = [
            math.prod(map(value, e.weights), start=value(e.basis.values)) for e in self.entries
        ]
        # An edge to a value of zero density is never crossed, so any finite field will do there.
        possible = jnp.isfinite(move.slopes[0]) | (not axis.discrete)
        return jnp.where(possible, jnp.concatenate(fields), 0.0)


def dictionary(structure: Structure, rows: float) -> Dictionary:
    """As many fields as so many rows can support."""
    return _dictionary(structure, next(budget for most, budget in _BUDGETS if rows < most))


@functools.lru_cache(maxsize=CACHED_MODELS)
def _dictionary(structure: Structure, budget: int) -> Dictionary:
    chosen, placed = [Entry(b.statistic_slopes)], (b.standardised, b.position, b.mobility)
    # With two continuous coordinates, the fields of their one pair do as well.
    if (~structure.discrete).sum() > 2 and structure.parameters.free <= budget:
        chosen.append(TOGETHER)
    for entry in ENTRIES:
        # Along the single edge of a two-valued coordinate, its own position is a constant.
        constant = structure.binary.all() and any(w.function in placed for w in entry.weights)
        if entry.applies(structure) and not constant and 0 < entry.basis.count(structure) <= budget:
            chosen.append(entry)
            budget -= entry.basis.count(structure)
    counts = tuple(entry.basis.count(structure) for entry in chosen)
    return Dictionary(tuple(chosen), counts, sum(counts))
