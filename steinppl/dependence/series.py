"""The variance of a sum over a time series (Newey and West, 1987)."""

import numpy as np

from steinppl.arrays import Indices, Matrix
from steinppl.runtime import TINY

_ANDREWS = 1.1447
"""The constant in the Bartlett window of least squared error (Andrews, 1991)."""
_LONGER = 2.0
"""An interval suffers more from a window's bias than from its noise, which a t quantile allows for.
So the window is this many times as long."""
_PERSISTENT = 0.99
"""The largest autocorrelation that is used, which keeps the formula finite."""
_FEWEST_WINDOWS = 4
"""The series always holds so many windows. With fewer, the sums within them are all but zero."""


def in_time(terms: Matrix, times: Indices) -> Matrix:
    """Terms (row × equation) at their times. A row that was dropped keeps its place, as a zero."""
    series = np.zeros((np.ptp(times) + 1, terms.shape[1]))
    np.add.at(series, times - times.min(), terms)  # A row's completions share its time.
    return series


def choose_lags(series: Matrix) -> int:
    """Andrews's rule, from an autoregression along the most persistent combination of the terms.

    The terms have Σ u uᵀ = 1. The rule also sees only the first lag, so the answer is never below
    Newey and West's own, 4 (n/100)^(2/9).
    """
    rows, lagged = len(series), series[1:].T @ series[:-1]
    # By chance alone, the largest of p such correlations is about √(2 (p − 1)/n).
    probability = np.sqrt(2 * (len(lagged) - 1) / rows)
    values = np.linalg.eigvalsh(np.nan_to_num(lagged + lagged.T) / 2)
    rho = np.sign(values) * np.clip(np.abs(values) - probability, 0, _PERSISTENT)
    alpha = ((2 * rho / (1 - rho**2 + TINY)) ** 2).max()
    lags = max(_LONGER * _ANDREWS * (alpha * rows) ** (1 / 3), 4 * (rows / 100) ** (2 / 9))
    return int(min(lags, rows / _FEWEST_WINDOWS))


def moving_sums(series: Matrix, lags: int) -> Matrix:
    """S with SᵀS = V = Σ over pairs of (1 − |s − t|/m)₊ uₛ uₜᵀ, for a window of m = lags + 1.

    V is the sum of squares of all the moving sums, over m. The terms add up to zero, which takes
    a share of about m/n from it, and that is put back.
    """
    window = lags + 1
    running = np.cumsum(np.pad(series, [(window, lags), (0, 0)]), 0)
    return (running[window:] - running[:-window]) / np.sqrt(window * (1 - window / len(series)))


def series_variance(series: Matrix, lags: int) -> Matrix:
    sums = moving_sums(series, lags)
    return sums.T @ sums


def window_bias(series: Matrix, lags: int, variance: Matrix) -> Matrix:
    """What that `variance` misses. Its bias falls like 1/m, so half the window has twice as much.

    Only the positive part is taken, as in a lugsail window (Vats and Flegal, 2022).
    """
    values, axes = np.linalg.eigh(np.nan_to_num(variance - series_variance(series, lags // 2)))
    return (axes * np.maximum(values, 0)) @ axes.T
