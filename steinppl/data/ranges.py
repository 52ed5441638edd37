"""The ranges of all the censored values, checked against the support."""

from collections.abc import Mapping

import numpy as np

from steinppl.arrays import Columns, CovariateColumns, Ranges
from steinppl.data.labels import Labels
from steinppl.data.recorded import Recorded
from steinppl.data.screen import Screen
from steinppl.language.description import Description


def stack_ranges(model: Description, recorded: Mapping[str, Recorded], x: Columns) -> Ranges:
    """Those of all the coordinates."""
    pieces = []
    for variable in model.structure.observed:
        low, high = recorded.get(variable.name, np.zeros((2, *x.shape[:2], variable.size)))
        ends = np.where((low < high)[..., None], np.stack([low, high], -1), np.nan)
        pieces.append(ends.reshape(*x.shape[:2], variable.size, 2))
    return np.concatenate(pieces, 2)


def within_support(
    model: Description,
    screen: Screen,
    labels: Labels,
    x: Columns,
    z: CovariateColumns,
    ranges: Ranges,
) -> tuple[Columns, Ranges]:
    """The ranges cut to the support, and a value in each. One with only one count is exact."""
    space, discrete = model.space(z), model.structure.discrete
    low, high = (
        np.maximum(ranges[..., 0], space.limits(0)),
        np.minimum(ranges[..., 1], space.limits(1)),
    )
    low, high = np.where(discrete, [np.ceil(low), np.floor(high)], [low, high])
    for variable, (_, part) in zip(model.structure.observed, space, strict=True):
        screen.refuse_cells(
            variable,
            labels,
            (high + discrete <= low)[..., part],
            "is censored to a range that its support gives no probability",
            "The support is that of the true value, and must reach past the limit. For a tobit "
            "model, it is the whole line.",
        )
    x = np.where(low <= high, np.clip(x, low, high), x)
    return x, np.where((low < high)[..., None], np.stack([low, high], -1), np.nan)


def refuse_all_censored(
    model: Description,
    screen: Screen,
    labels: Labels,
    z: CovariateColumns,
    ranges: Ranges,
    counted: np.ndarray,
) -> None:
    """Intervals can determine a model with no exact value at all. Rows on one side never can."""
    space, counted = model.space(z), counted & (screen.processes.count == 1)
    for side, word in enumerate(("left", "right")):
        every = ((ranges[..., side] == space.limits(side)) | ~counted).all(1, keepdims=True)
        for variable, (_, part) in zip(model.structure.observed, space, strict=True):
            screen.refuse_cells(
                variable,
                labels,
                (every & counted)[..., part],
                f"has every row censored on the {word}: it is so",
                "Nothing then shows where its values lie. Check the limit, and that a flag is "
                "true where a value is censored.",
            )
