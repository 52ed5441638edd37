"""Rows in time order. The variance of a sum is that of Newey and West (1987):

V = Σ over pairs of times of (1 − |s − t|/m)₊ uₛ uₜᵀ,  for a window of m = lags + 1.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from steinppl.arrays import Indices, Matrix, Vector
from steinppl.data.problem import Problem
from steinppl.designs.dependent import VERY_FEW, Dependent, Terms
from steinppl.errors import DataError
from steinppl.estimate.equations import Variance
from steinppl.estimate.record import Fit
from steinppl.precision import TINY

Lags: TypeAlias = int | Literal["auto"]
"""The last lag in Newey and West's window, or "auto" to choose a window from the data."""

_BARTLETT = 1.5
"""A Bartlett window of m rows leaves this × n/m degrees of freedom."""

_WINDOWS_IN_BLOCK = 2
"""A series is tested in blocks of at least so many windows, so that they are nearly independent."""
_ANDREWS = 1.1447
"""The constant in the Bartlett window of least squared error (Andrews, 1991)."""
_LONGER = 2.0
"""An interval suffers more from a window's bias than from its noise, which a t quantile allows for.
So the window is this many times as long."""
_PERSISTENT = 0.99
"""The largest autocorrelation that is used, which keeps the formula finite."""
_FEWEST_WINDOWS = 4
"""The series always holds so many windows. With fewer, the sums within them are all but zero."""


@dataclass(frozen=True)
class Series(Dependent):
    """The dependence of the rows fades within some `lags`."""

    lags: Lags

    def variance_of_sum(self, terms: Terms) -> Variance:
        series, warnings = _in_time(terms.weighted, terms.problem.rows), []
        lags = self.lags if isinstance(self.lags, int) else _choose_lags(series)
        if (df := series_df(len(series), lags)) < VERY_FEW:
            warnings.append(
                f"The series has {len(series):,} rows, and a window of {lags} lags. "
                "It holds so few independent stretches that the standard errors are very "
                "uncertain. Model any trend, or give earlier values as covariates."
            )
        variance = _series_variance(series, min(lags, len(series) // 2))
        if self.lags == "auto":
            variance = variance + _window_bias(series, lags, variance)
        return Variance(variance, df, {"lags": lags}, warnings)

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float]:
        series = _in_time(terms() * problem.table.weights[0, :, None], problem.rows)
        if not isinstance(lags := self.lags, int):  # The most persistent column sets the window.
            unit = np.nan_to_num(series / np.linalg.norm(series, axis=0))
            lags = _choose_lags(unit[:, [np.abs((unit[1:] * unit[:-1]).sum(0)).argmax()]])
        variances = (_moving_sums(series, min(lags, len(series) // 2)) ** 2).sum(0)
        if self.lags == "auto":  # As in `_window_bias`.
            variances += np.maximum(variances - (_moving_sums(series, lags // 2) ** 2).sum(0), 0)
        return variances, _BARTLETT * len(series) / (lags + 1)

    def independent_groups(self, fit: Fit, problem: Problem) -> Indices:
        """About √n stretches, or fewer if the fit's window is long."""
        lags = fit.design_variance.counts["lags"] if fit.design_variance else 0
        times = problem.rows - problem.rows.min()
        length = max(_WINDOWS_IN_BLOCK * (lags + 1), np.sqrt(span := times.max() + 1))
        return times * int(max(span / length, 2)) // span


def read_lags(lags: object, rows: int) -> Series:
    if isinstance(lags, str) and lags == "auto":
        return Series("auto")
    if (
        isinstance(lags, bool | np.timedelta64)
        or not isinstance(lags, int | np.integer)
        or lags < 0
    ):
        raise DataError(f'`lags` is {lags!r}. Give a whole number of rows from 0 up, or "auto".')
    if 2 * lags >= rows:
        raise DataError(
            f"`lags` is {lags}, but there are only {rows} rows. A series must be many times as "
            'long as its dependence: give fewer lags, or "auto".'
        )
    return Series(operator.index(lags))


def _in_time(terms: Matrix, times: Indices) -> Matrix:
    """Terms (row × equation) at their times. A row that was dropped keeps its place, as a zero."""
    series = np.zeros((np.ptp(times) + 1, terms.shape[1]))
    np.add.at(series, times - times.min(), terms)  # A row's completions share its time.
    return series


def _choose_lags(series: Matrix) -> int:
    """Andrews's rule, from an autoregression along the most persistent combination of the terms.

    The terms have Σ u uᵀ = 1. The rule also sees only the first lag, so the answer is never below
    Newey and West's own, 4 (n/100)^(2/9).
    """
    rows, lagged = len(series), series[1:].T @ series[:-1]
    # By chance alone, the largest of p such correlations is about √(2 (p − 1)/n).
    by_chance = np.sqrt(2 * (len(lagged) - 1) / rows)
    values = np.linalg.eigvalsh(np.nan_to_num(lagged + lagged.T) / 2)
    rho = np.sign(values) * np.clip(np.abs(values) - by_chance, 0, _PERSISTENT)
    alpha = ((2 * rho / (1 - rho**2 + TINY)) ** 2).max()
    lags = max(_LONGER * _ANDREWS * (alpha * rows) ** (1 / 3), 4 * (rows / 100) ** (2 / 9))
    return int(min(lags, rows / _FEWEST_WINDOWS))


def _moving_sums(series: Matrix, lags: int) -> Matrix:
    """A matrix S with SᵀS = V.

    V is the sum of squares of all the moving sums, over m. The terms add up to zero, which takes
    a share of about m/n from it, and that is put back.
    """
    window = lags + 1
    running = np.cumsum(np.pad(series, [(window, lags), (0, 0)]), 0)
    return (running[window:] - running[:-window]) / np.sqrt(window * (1 - window / len(series)))


def _series_variance(series: Matrix, lags: int) -> Matrix:
    sums = _moving_sums(series, lags)
    return sums.T @ sums


def _window_bias(series: Matrix, lags: int, variance: Matrix) -> Matrix:
    """What that `variance` misses. Its bias falls like 1/m, so half the window has twice as much.

    Only the positive part is taken, as in a lugsail window (Vats and Flegal, 2022).
    """
    values, axes = np.linalg.eigh(np.nan_to_num(variance - _series_variance(series, lags // 2)))
    return (axes * np.maximum(values, 0)) @ axes.T


def series_df(rows: int, lags: int) -> float:
    """The degrees of freedom of the variance of a sum."""
    return _BARTLETT * rows / (lags + 1)
