"""What a result says of its parameters, and so of any function g of them.

By the delta method, g has the variance ∇g Σ ∇gᵀ, where Σ is the fit's own covariance. That is
robust where the fit is. It also holds on a narrow ridge, which Gaussian draws would leave. The
draws of a sampler or of a multilevel fit follow the true posterior, so there g is read at each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from steinppl.arrays import Indices, Matrix, Thetas, Vector
from steinppl.data.labels import entry_labels, shortest_times
from steinppl.designs.series import series_df
from steinppl.errors import DataError, warn
from steinppl.reports.student import critical_value, p_values
from steinppl.results.container import UNSELECTED, AnyResult, group, groups

_FEWEST_DRAWS = 100
"""With fewer, their own error is over a tenth of a standard error."""
_FAR = 1e100
"""Stands in for an infinite end of a range."""


class Estimates(NamedTuple):
    """Values of g, with any leading axes. Every field is linear in g, but the last."""

    value: Float[np.ndarray, "*shape"]
    changes: Float[np.ndarray, "*shape directions"]
    """∇g, or else how g differs at each draw. With a `shift`, ∇g is read at its end, and is
    followed by the change in g along it."""
    noise: Float[np.ndarray, "*shape contrasts"]
    """Its length is the error of the quadrature or the simulation."""
    rounding: Float[np.ndarray, "*shape"]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Estimates":
        return Estimates(*map(function, self))

    def plus(self, other: "Estimates", factor: float = 1.0) -> "Estimates":
        linear = (mine + factor * theirs for mine, theirs in zip(self[:3], other, strict=False))
        return Estimates._make((*linear, self.rounding + abs(factor) * other.rounding))


class Intervals(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Uncertainty:
    """That of some parameters, flattened one after the other."""

    centre: Vector
    covariance: Matrix | sparse.csr_array
    draws: Thetas | None
    """If there are any, they stand in for the covariance."""
    sampled: bool
    """Whether the estimate is the mean over the draws, as a sampler's is."""
    df: float
    """The degrees of freedom that the covariance rests on."""
    shift: Vector | float = 0.0
    """From the `centre` to where intervals are centred. For a sparse fit, that has no zeros."""

    @classmethod
    def of(cls, result: AnyResult, names: Sequence[str], most_draws: int) -> "Uncertainty":
        """A sparse fit has the one it would have with no zeros, so no selection biases it."""
        fit, posterior = group(result, "fit"), group(result, "posterior")
        labels = [label for name in names for label in labels_of(posterior[name])]
        places, sampled = places_of(labels, fit["parameter"]), "sample_stats" in groups(result)
        source = groups(result).get(UNSELECTED, fit)
        centre, df = source["estimate"].values[places], variance_df(fit)
        if not (sampled or ("latent" in fit and fit["latent"].values[places].any())):
            return cls(centre, _covariance(source, labels, places), None, False, df)
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        if count < _FEWEST_DRAWS:
            warn(f"These intervals rest on only {count} draws. Fit again with more `draws`.")
        some = np.linspace(0, count - 1, min(count, most_draws)).astype(int)
        draws = np.hstack([posterior[name].values.reshape(count, -1)[some] for name in names])
        return cls(centre, np.zeros((0, 0)), draws, sampled, df)

    def around(self, centre: Vector) -> "Uncertainty":
        """The same, for estimates that are made at another point."""
        return replace(
            self, centre=centre, shift=0.0 if self.draws is not None else self.centre - centre
        )

    def _offset(self, found: Estimates) -> np.ndarray:
        return found.changes[..., -1] if np.any(self.shift) else 0 * found.value

    def estimate(self, found: Estimates) -> np.ndarray:
        return found.value + found.changes.mean(-1) if self.sampled else found.value

    def error(self, found: Estimates) -> np.ndarray:
        if self.draws is not None:
            return found.changes.std(-1, ddof=1)
        slopes = found.changes[..., : len(self.centre)].reshape(-1, len(self.centre))
        used = np.flatnonzero(slopes.any(0) & (self.covariance.diagonal() > 0))
        slopes = slopes[:, used]
        variance = (slopes @ self.among(used) * slopes).sum(1)
        return np.sqrt(np.maximum(variance, 0)).reshape(found.value.shape)

    def among(self, entries: Indices) -> Matrix:
        """The covariance of some of the entries."""
        if self.draws is not None:
            return np.atleast_2d(np.cov(self.draws[:, entries].T))
        block = self.covariance[np.ix_(entries, entries)]
        return block if isinstance(block, np.ndarray) else block.toarray()

    def joint_covariance(self, changes: Matrix) -> Matrix:
        if self.draws is not None:
            return np.atleast_2d(np.cov(changes))
        return changes @ self.covariance @ changes.T

    def intervals(
        self,
        found: Estimates,
        prob: float,
        low: np.ndarray | float = -np.inf,
        high: np.ndarray | float = np.inf,
    ) -> Intervals:
        """Those of a g that lies between `low` and `high`. They are symmetric in its logit there.

        With a = g − low and b = high − g, a step δ in log(a / b) adds (eᵟ − 1) / (eᵟ/b + 1/a).
        """
        estimate, error = self.estimate(found), self.error(found)
        if self.draws is not None:
            ends = found.value + np.quantile(found.changes, [(1 - prob) / 2, (1 + prob) / 2], -1)
            return Intervals(estimate, error, *np.clip(ends, low, high))
        below, above = (np.clip(gap, 1 / _FAR, _FAR) for gap in (estimate - low, high - estimate))
        reach, offset = critical_value(prob, self.df) * error, self._offset(found)
        steps = np.maximum([reach - offset, reach + offset], 0) * (1 / below + 1 / above)
        down, up = -np.expm1(-steps) / (
            1 / np.array([below, above]) + np.exp(-steps) / [above, below]
        )
        return Intervals(estimate, error, *np.clip([estimate - down, estimate + up], low, high))

    def tested(self, found: Estimates, prob: float) -> dict[str, np.ndarray]:
        """`intervals` with a p-value. What cannot differ from zero but by rounding is zero."""
        zero = np.maximum(np.abs(found.value), self.error(found)) <= found.rounding
        intervals = Intervals(*np.where(zero, 0.0, self.intervals(found, prob)))
        return intervals._asdict() | {
            "p_value": p_values(
                intervals.estimate + self._offset(found), intervals.std_error, self.df
            )
        }


def _covariance(
    source: xr.Dataset, labels: list[str], places: Indices
) -> Matrix | sparse.csr_array:
    """That of the entries with these `labels`. A sparse fit's zeros are never read."""
    whole, count = source["covariance"], len(labels)
    kept = (
        np.flatnonzero(source["selected"].values[places]) if "selected" in source else range(count)
    )
    inside = places_of([labels[k] for k in kept], whole[whole.dims[0]])
    block = whole.values[np.ix_(inside, inside)]
    if len(kept) == count:
        return block
    rows, columns = np.repeat(kept, len(kept)), np.tile(kept, len(kept))
    return sparse.csr_array((block.ravel(), (rows, columns)), (count, count))


def labels_of(draws: xr.DataArray) -> list[str]:
    return entry_labels(str(draws.name), [draws[dim].values for dim in draws.dims[2:]])


def places_of(labels: list[str], among: xr.DataArray) -> Indices:
    places = pd.Index([shortest_times(str(label)) for label in among.values]).get_indexer(labels)
    if (places < 0).any():
        raise DataError(f"The result has no estimate of {labels[places.argmin()]!r}.")
    return places


def variance_df(fit: xr.Dataset) -> float:
    """A result that does not state it has the number of its clusters or lags."""
    if "variance_df" in fit:
        return float(fit["variance_df"])
    if "n_clusters" in fit:
        return float(fit["n_clusters"] - 1)
    return series_df(int(fit["n_obs"]), int(fit["lags"])) if "lags" in fit else np.inf


def warn_if_selected(result: AnyResult) -> None:
    """For inference that reads the `unselected` estimate, if a sparse fit has none."""
    if lacks_unselected(result):
        warn(
            f"{NO_UNSELECTED} These errors and tests therefore ignore the selection, and are too "
            "sure of entries near zero."
        )


def lacks_unselected(result: AnyResult) -> bool:
    return "selected" in group(result, "fit") and UNSELECTED not in groups(result)


NO_UNSELECTED = (
    "The sparse fit has no estimate without its zeros, as happens with too many parameters for the "
    "rows, or for a result from an earlier release."
)
