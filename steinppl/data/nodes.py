"""Read each column of a table as the node of a network: binary, ordinal, a count or continuous."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from steinppl.arrays import Vector
from steinppl.data.categories import Column, find_levels
from steinppl.data.columns import holds_labels
from steinppl.data.numbers import as_numbers
from steinppl.data.sources import Source
from steinppl.data.spelling import Label, as_label, listed
from steinppl.errors import DataError
from steinppl.language.statements import label_dimension
from steinppl.supports.categories import categorical

_MOST_LEVELS = 10
"""Whole numbers with at most so many values are ordinal. Rating scales seldom have more."""


class NetworkNode(NamedTuple):
    name: str
    declared: Constraint | None
    """None if its values are `labels`, or are numbers that skip some."""
    labels: list[Label]
    """Its levels in order, if it is binary or ordinal."""
    scores: Vector
    """The score of each level, or else the one number that is taken from its value."""

    @property
    def levels(self) -> list[tuple[str, float]]:
        """The label of each level's threshold, and its score."""
        names = [
            self.name if len(self.labels) == 2 else f"{self.name} = {each}" for each in self.labels
        ]
        return list(zip(names, self.scores.tolist(), strict=False))

    @property
    def support(self) -> Constraint:
        """It is read inside a model, which it tells of any labels."""
        if self.declared is not None:
            return self.declared
        label_dimension(f"{self.name}_levels", self.labels)
        return categorical(f"{self.name}_levels")

    def score(self, value: jax.Array) -> jax.Array:
        if self.declared is None:
            return jnp.asarray(self.scores)[value]
        return value - (float(self.labels[0]) if self.labels else self.scores[0])


def read_nodes(frame: Any, supports: Mapping[str, Constraint] | None) -> list[NetworkNode]:
    source, supports = Source(frame), dict(supports or {})
    names = list(frame.data_vars) if hasattr(frame, "data_vars") else source.names or []
    if len(names) < 2 or not all(isinstance(name, str) for name in names):
        raise DataError(
            "A network needs a table of two or more columns, with text for their names."
        )
    for name, support in supports.items():
        if name not in names or not isinstance(support, Constraint):
            raise DataError(
                f"`supports` gives {support!r} for {name!r}. Give a constraint, for one of the "
                f"columns {listed(names)}."
            )
    return [_node(name, source.column(name), supports.get(name)) for name in map(str, names)]


def _node(name: str, given: Any, support: Constraint | None) -> NetworkNode:
    if support is None and holds_labels(name, given):
        return _of_labels(name, given)
    values = as_numbers(name, given)
    if values.ndim != 1:
        raise DataError(
            f"The column {name!r} has shape {values.shape}. Give one value for each row."
        )
    seen = np.unique(values[np.isfinite(values)])
    if len(seen) < 2:
        raise DataError(
            f"The column {name!r} has fewer than two values, and so no links. Remove it."
        )
    whole = not (seen % 1).any()
    if support is None:
        graded = len(seen) == 2 or (whole and len(seen) <= _MOST_LEVELS)
    else:
        graded = support is constraints.boolean or isinstance(support, constraints.integer_interval)
    if not graded:
        return _of_numbers(name, values, support or constraints.real)
    if support is None and whole and np.ptp(seen) == len(seen) - 1:
        support = (
            constraints.boolean
            if seen.tolist() == [0, 1]
            else constraints.integer_interval(*map(int, seen[[0, -1]]))
        )
    elif support is not None:
        seen = np.arange(
            getattr(support, "lower_bound", 0), getattr(support, "upper_bound", 1) + 1.0
        )
    scores = seen - seen[0] if len(seen) > 2 else np.arange(2.0)
    return NetworkNode(name, support, list(map(as_label, seen)), scores)


def _of_numbers(name: str, values: Vector, support: Constraint) -> NetworkNode:
    if (
        support is constraints.circular
        or support.event_dim
        or (support.is_discrete and support is not constraints.nonnegative_integer)
    ):
        raise DataError(
            f"A network has no node with the support {support!r}, which {name!r} is given. Choose "
            "boolean, integer_interval, nonnegative_integer, or a part of the real line."
        )
    return NetworkNode(
        name, support, [], np.array([0.0 if support.is_discrete else np.nanmean(values)])
    )


def _of_labels(name: str, given: Any) -> NetworkNode:
    column = Column.read(name, "", given)
    every = find_levels([column], None)
    labels = [every[code] for code in np.unique(column.codes(every))]
    ordered = bool(column.categories) and getattr(getattr(given, "dtype", None), "ordered", True)
    if len(labels) < 2 or (len(labels) > 2 and not ordered):
        raise DataError(
            f"The column {name!r} has the labels {listed(labels)}. A link needs two labels, or "
            "more in an order: give it an ordered categorical type, or numbers, or remove it."
        )
    scores = np.unique(column.codes(every)) * 1.0 if len(labels) > 2 else np.arange(2.0)
    return NetworkNode(name, None, labels, scores - scores[0])
