"""Plots of a fit's predictions, and of its residuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy import special, stats

from steinppl.api.counterfactuals import Subgroups, Varied
from steinppl.api.new_rows import other_rows
from steinppl.api.reporting import OpenFit
from steinppl.api.residuals import find_residuals
from steinppl.arrays import Indices, Vector
from steinppl.data.labels import entry_labels
from steinppl.errors import DataError
from steinppl.language.model import Model
from steinppl.reports.expectations import Expectations
from steinppl.reports.quantity import Of, read_quantity
from steinppl.reports.uncertainty import Intervals, warn_if_selected
from steinppl.results.container import AnyResult
from steinppl.results.plots import Panels, legend, name_levels, panels, text
from steinppl.results.tables import check_prob, chosen_labels
from steinppl.runtime import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 21
"""The values of a number at which a curve is found."""
_ROWS = 400
"""The most rows of each curve that are averaged over, from evenly across them."""
_MOST_CURVES, _MOST_PANELS = 10, 12
"""More than these cannot be told apart, or are too small to read."""
_MOST_DOTS, _BINS = 5000, 10
"""The most residuals that are drawn as dots, and the most bins in which they are averaged."""
_IN_BIN = 25
"""The fewest residuals in a bin, whose mean then has an error of 0.2."""


@in_float64
def plot_effects(
    model: Model,
    result: AnyResult,
    covariate: str,
    *,
    of: Of = None,
    by: str | None = None,
    prob: float = 0.95,
    seed: int = 0,
) -> Panels:
    """Plot the prediction along one covariate, with its band.

    At each value of the covariate, the prediction is averaged over the fit's rows, with their other
    covariates as they are. Of very many rows, 400 stand for the rest.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    covariate
        The name of a column, as for `effects`.
    of
        What to take the expectation of, as for `predict`. Each of its values has a panel.
    by
        The name of another covariate. The rows with each of its values get a curve of their own.
    prob
        The probability of the band, at each point.
    seed
        The seed, for rows that are too wide to sum over and must be simulated.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (values,).

    Examples
    --------
    >>> counts = sp.models.com_poisson("broken ~ stops")
    >>> broken, stops = [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]
    >>> result = sp.fit(counts, {"broken": broken, "stops": stops})
    >>> sp.plot_effects(counts, result, "stops")[0].get_ylabel()
    'expected broken'
    """
    prob, fit = check_prob(prob), _on_fewer_rows(OpenFit.of(model, result, None, repeated=True), by)
    quantity, (column, *others) = (
        read_quantity(of, fit.own.problem),
        Varied.all_named(fit, covariate),
    )
    warn_if_selected(result)
    subgroups = Subgroups.of(fit, by, None)
    titles = entry_labels(quantity.name, list(quantity.coords.values()))
    curves = entry_labels("", list(subgroups.coords.values()))
    if others or len(titles) > _MOST_PANELS or len(curves) > _MOST_CURVES:
        raise DataError(
            f"There are {1 + len(others)} covariates, {len(titles)} values and {len(curves)} "
            f"curves to plot. Name one entry, give `of` a function with up to {_MOST_PANELS} "
            f"values, and give `by` a column with up to {_MOST_CURVES}."
        )
    seen = np.unique(column.values(fit.own)) if column.levels is None else column.levels
    numbers = column.levels is None and len(seen) > 2
    points = np.linspace(seen[0], seen[-1], _POINTS) if numbers else seen
    changed = [column.at(point) for point in points]

    def attempt(expectations: Expectations) -> tuple[Intervals, float]:
        means = [
            subgroups.average(fit.pieces(expectations, rows), lambda piece: piece.estimates[0])
            for rows in changed
        ]
        found = expectations.as_reported(jax.tree.map(lambda *each: np.stack(each, 2), *means))
        ends = [quantity.range(rows.problem) for rows in changed]
        low, high = min(np.min(end[0]) for end in ends), max(np.max(end[1]) for end in ends)
        intervals = fit.uncertainty.intervals(found, prob, low, high)
        return intervals, expectations.inexactness(found, intervals.std_error)

    with fit.rules("Predicting", seed, None) as rules:
        rules = replace(rules, passes=rules.passes * len(points))
        estimate, _, lower, upper = fit.expectations(quantity, rules).refined(attempt)
    turns = np.unwrap(estimate) - estimate if quantity.angle else 0.0
    axes, bands = (
        panels(len(titles)),
        np.stack([estimate, lower, upper], 2) + np.expand_dims(turns + 0 * estimate, 2),
    )
    word = (
        "mean direction of"
        if quantity.angle
        else "probability of"
        if quantity.bounded
        else "expected"
    )
    for ax, title, own in zip(axes, titles, bands.swapaxes(0, 1), strict=True):
        _curves(ax, points, own, [f"{by} = {label[1:-1]}" for label in curves], numbers)
        ax.set(xlabel=text(column.label), ylabel=text(f"{word} {title}".removesuffix(" of value")))
    if by is not None:
        legend(axes)
    return axes


def _on_fewer_rows(fit: OpenFit, by: str | None) -> OpenFit:
    """A systematic sample of each subgroup, by weight. A field needs all of its sites."""
    subgroups, problem = Subgroups.of(fit, by, None), fit.own.problem
    if np.bincount(subgroups.codes).max() <= _ROWS or problem.design.together(problem):
        return fit
    order, count = np.lexsort((*problem.table.z[0].T, subgroups.codes)), subgroups.codes.max() + 1
    picks = order[
        np.searchsorted(subgroups.shares[order].cumsum(), (np.arange(count * _ROWS) + 0.5) / _ROWS)
    ]
    data = fit.own.covariates.isel(obs=picks)
    return replace(fit, rows=other_rows(fit.model, fit.result, fit.own, data, seen=False))


def _curves(
    ax: "Axes", points: np.ndarray, bands: np.ndarray, labels: list[str], numbers: bool
) -> None:
    """`bands` are by curve, by estimate and ends, and by point. Levels get bars, side by side."""
    for k, ((estimate, lower, upper), label) in enumerate(zip(bands, labels, strict=True)):
        if numbers:
            ax.plot(points, estimate, color=f"C{k}", label=text(label))
            ax.fill_between(points, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
        else:
            places = np.arange(len(points)) + (k - (len(bands) - 1) / 2) / (3 * len(bands))
            ax.vlines(places, lower, upper, color=f"C{k}")
            ax.plot(places, estimate, "o", color=f"C{k}", label=text(label))
    if not numbers:
        name_levels(ax, [f"{k:g}" if isinstance(k, float) else k for k in points])
        ax.set_xlim(-0.5, len(points) - 0.5)


def plot_residuals(
    model: Model, result: AnyResult, *, variables: Sequence[str] | None = None, seed: int = 0
) -> Panels:
    """Plot the `residuals` against normal quantiles, and against the predictions.

    Too much spread makes the first plot steep, and excess zeros bend its lower end. A missing term
    bends the means in the second. Bands and bars hold 95%, each by itself, for independent rows.

    Parameters
    ----------
    model
        The model that the result was fitted with.
    result
        A result of `fit`, by any engine.
    variables
        The names or labels of the observed values to plot, such as "x" or "x[0]". The default is
        all of them. Several are pooled, with each prediction as its rank among its own.
    seed
        The seed of the residuals.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (2,).

    Examples
    --------
    >>> sp.plot_residuals(model, fit)[1].get_xlabel()
    'prediction of x'
    """
    fit, found = find_residuals(model, result, seed)
    labels = fit.own.problem.labels.observed
    columns = [labels.index(label) for label in chosen_labels(labels, variables)]
    residual, prediction = (each[_by_weight(fit.own.weights)][:, columns] for each in found)
    if len(columns) > 1:
        prediction = stats.rankdata(prediction, axis=0, nan_policy="omit") / np.isfinite(
            residual
        ).sum(0)
    axes, seen = panels(2, 3.2), np.isfinite(residual)
    _quantiles(axes[0], np.sort(residual[seen]))
    _against(axes[1], prediction[seen], residual[seen])
    title = "rank of the prediction" if len(columns) > 1 else f"prediction of {labels[columns[0]]}"
    axes[0].set(xlabel="normal quantile", ylabel="residual")
    axes[1].set(xlabel=text(title), ylabel="residual")
    legend(axes[::-1])
    return axes


def _by_weight(weights: Vector) -> Indices:
    """A systematic sample of a survey's rows by their weights, of the size that they are worth."""
    shares = weights / weights.sum()
    count = round(1 / (shares @ shares))
    return np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)


def _quantiles(ax: "Axes", ordered: Vector) -> None:
    """The i-th of n uniform values has a Beta(i, n + 1 − i) law."""
    count = len(ordered)
    ranks = np.unique(
        np.ceil(
            count * special.ndtr(np.linspace(-1, 1, _MOST_DOTS) * special.ndtri(1 - 0.5 / count))
        )
    )
    lower, middle, upper = special.ndtri(
        special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.5], [0.975]])
    )
    ax.fill_between(middle, lower, upper, color="0.85", linewidth=0)
    ax.plot(middle, ordered[ranks.astype(int) - 1], ".", markersize=3)
    ax.plot(middle, middle, ":", color="0.3")


def _against(ax: "Axes", prediction: Vector, residual: Vector) -> None:
    dots = slice(None, None, 1 + len(residual) // _MOST_DOTS)
    ax.plot(prediction[dots], residual[dots], ".", markersize=3, alpha=0.35, label="residuals")
    shares = np.linspace(0, 1, np.clip(len(residual) // _IN_BIN, 1, _BINS) + 1)[1:-1]
    which = np.unique(
        np.searchsorted(np.quantile(prediction, shares), prediction), return_inverse=True
    )[1]
    counts = np.bincount(which)
    centres, means = (np.bincount(which, each) / counts for each in (prediction, residual))
    ax.errorbar(
        centres,
        means,
        special.ndtri(0.975) / np.sqrt(counts),
        fmt="o-",
        color="C1",
        markersize=3,
        label="their means",
    )
    for level in special.ndtri([0.025, 0.5, 0.975]):
        ax.axhline(
            level, color="0.3", linestyle=":", label="standard normal" if not level else None
        )
