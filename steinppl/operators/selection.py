"""Make sense of a `features` argument."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from steinppl.arrays import Matrices
from steinppl.data.blocks import Rows
from steinppl.data.problem import Problem
from steinppl.errors import ModelError
from steinppl.estimate.record import LabelledFeatures
from steinppl.features import _Choice, auto
from steinppl.language.points import Point
from steinppl.runtime import require_memory
from steinppl.stein import moments
from steinppl.stein.building_blocks import Standardisation
from steinppl.stein.dictionary import dictionary
from steinppl.stein.functions import trace_function
from steinppl.stein.testing import MOST_TESTS
from steinppl.stein.vector_fields import (
    Combination,
    Gradient,
    Monomials,
    Potential,
    State,
    VectorFields,
)

Feature: TypeAlias = Callable[..., object] | _Choice
Features: TypeAlias = "Feature | Sequence[Features] | None"
"""A `features` argument: a JAX function of one row, a ready-made choice, or a list of these."""

_MATRICES, _ROWS = 24.0, 4.0
"""The most square matrices, and rows of derivatives, that a fit holds at once."""


def flatten(features: Features) -> tuple[Feature, ...]:
    """A `features` argument as a tuple of functions and ready-made choices."""
    if features is None:
        return (auto(),)
    if isinstance(features, list | tuple) and features:
        return tuple(item for entry in features for item in flatten(entry))
    if getattr(features, "__module__", "") == auto.__module__ and callable(features):
        raise ModelError(f"Call it to get the features: sp.features.{features.__name__}(…).")
    if not (callable(features) or isinstance(features, _Choice)):
        raise ModelError(
            f"The features are {features!r}. Give a JAX function of one row, a choice from "
            "sp.features, or a list of these."
        )
    return (features,)


def frozen(features: Features) -> Features:
    """A `features` argument, checked, with any list made a tuple so that it cannot change."""
    items = flatten(features)
    return items if isinstance(features, list | tuple) else features


@dataclass(frozen=True)
class Selection:
    """Features resolved against a model. Their states are found later, from a pilot estimate."""

    problem: Problem
    features: moments.SteinFeatures
    labels: tuple[list[str], ...]

    @classmethod
    def of(cls, features: Features, problem: Problem) -> "Selection":
        resolved = [_resolve(item, problem) for item in flatten(features)]
        fields, groups = zip(*resolved, strict=True)
        seen: Counter[str] = Counter()
        for group in groups:
            for index, label in enumerate(group):
                seen[label] += 1
                group[index] = label if seen[label] == 1 else f"{label} #{seen[label]}"
        selection = cls(problem, moments.SteinFeatures(problem.model, fields), groups)
        selection._require_memory()
        return selection

    def _require_memory(self) -> None:
        """Refuse at once a fit that is too wide. The multiples are from measured peaks."""
        size, free = self.features.size, self.problem.model.parameters.free
        require_memory(
            _MATRICES * (size + free) ** 2 + _ROWS * self.features.width,
            f"A fit with {free:,} parameters and {size:,} features",
            "Use a model with fewer parameters, or fewer features.",
        )

    @property
    def flat_labels(self) -> list[str]:
        return [label for group in self.labels for label in group]

    def uses(self, *kinds: type[VectorFields]) -> bool:
        return any(isinstance(fields, kinds) for fields in self.features.fields)

    @functools.cached_property
    def rows(self) -> Rows:
        return Rows.of(self.problem.table, self.features.width)

    def states(
        self, point: Point, learnt: tuple[Standardisation, Matrices] | None
    ) -> tuple[State, ...]:
        """What each group of fields needs to know, from a pilot and the `learnt` dictionary."""

        def state(fields: VectorFields) -> State:
            if isinstance(fields, Gradient):
                # Unit columns, so that a scalar's feature is the derivative on its own scale.
                length = np.linalg.norm(point.tangent, axis=1, keepdims=True)
                sign = np.where(point.tangent.max(1, keepdims=True) > 0, 1, -1)
                return point.theta, point.tangent * sign / length
            return learnt if isinstance(fields, Combination) else None

        return tuple(map(state, self.features.fields))

    def labelled_features(self, states: tuple[State, ...]) -> list[LabelledFeatures]:
        triples = zip(self.features.fields, states, self.labels, strict=True)
        return [
            LabelledFeatures(f, state, labels)
            for f, state, labels in triples
            if isinstance(f, Potential)
        ]


def _resolve(item: Feature, problem: Problem) -> tuple[VectorFields, list[str]]:
    def numbered(name: str, count: int) -> list[str]:
        return [f"{name}[{index}]" for index in range(count)]

    structure = problem.structure
    free = structure.parameters.free
    if not isinstance(item, _Choice):
        name = getattr(item, "__name__", "f").replace("<lambda>", "f")
        function = trace_function(item, name, problem.traced)
        return function, numbered(name, function.size) if function.size > 1 else [name]
    if item.name == "polynomial":
        return Monomials.of(structure, item.degree)
    if item.name == "sufficient":
        return Gradient(free), numbered("sufficient", free)
    inner = dictionary(structure, problem.table.count[0])
    tests = min(MOST_TESTS, inner.size)
    return Combination(inner, free + tests), efficient_labels(free) + numbered("test", tests)


def are_default(features: Features) -> bool:
    return flatten(features) == flatten(None)


def efficient_labels(count: int) -> list[str]:
    """Those of the default features, which have no meaning one by one."""
    return [f"efficient[{k}]" for k in range(count)]
