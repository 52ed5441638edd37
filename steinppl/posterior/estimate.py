"""What an engine returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from steinppl.arrays import Counts, Mask, Matrices, Matrix, Vector
from steinppl.language.description import Description
from steinppl.language.points import Point
from steinppl.operators.ratio import Ratio


class Dual(NamedTuple):
    """What DLE adds to an estimate: the ratio that tests it, for features with these labels."""

    labels: Sequence[str]
    test: Ratio
    iterations: Counts


class Samples(NamedTuple):
    """MCMC draws on the parameters' own scale, and their diagnostics."""

    theta: Float[np.ndarray, "chains draws parameters"]
    stats: Mapping[str, Shaped[np.ndarray, "chains draws"]]
    converged: bool
    rhat: float


class Selected(NamedTuple):
    """What a sparse fit adds. The estimate is then a point of the smaller `model`."""

    model: Description
    kept: Mask
    """The entries of the declared parameters that are not held at zero."""
    penalty: float
    penalties: Vector
    path: Matrix
    """The declared parameters at each of the `penalties`."""
    criterion: Vector


@dataclass(frozen=True)
class Estimate:
    """A point with the covariance of a step from it, by replicate. Or draws, around that point."""

    point: Point
    covariance: Matrices | None = None
    dual: Dual | None = None
    samples: Samples | None = None
    selected: Selected | None = None
    dependence: Mapping[str, int] = field(default_factory=dict)
    """The number of clusters or of lags, by its name in a result."""
    attrs: Mapping[str, str | float] = field(default_factory=dict)
