"""Plots that ArviZ does not have. Each returns Matplotlib axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from steinppl.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = NDArray[np.object_]
"""Matplotlib axes, of shape (panels,). They share one figure, which is `axes[0].figure`."""

LISTED_LABELS = 10
"""How many labels a message lists, so that it stays a few lines long."""
_MOST_PANELS = 24
"""More panels than this do not fit on a page."""
_PANEL_WIDTH, _PANEL_HEIGHT = 3.4, 2.8
"""Inches for each column of panels, which leaves room for five labelled ticks, and for each row."""
_LEGEND_WIDTH, _LEGEND_HEIGHT = 5.2, 0.7
"""Inches that a legend of three entries needs, above the panels."""
_AXIS_HEIGHT, _FIT_HEIGHT = 0.8, 0.3
"""Inches that a comparison's panel needs for its labelled axis, and for each fit's line."""
_LETTERS, _SLANTED = 28, 8
"""Labels of levels with more letters than the first in all would overlap, and so are slanted. More
labels than the second would still, and are upright."""
_HEADROOM = 1.7
"""The top of a profile's panel, in thresholds: enough to show the curves cross the threshold."""


def text(label: object) -> str:
    """A user's label, with nothing in it read as mathematics."""
    return str(label).replace("$", r"\$")


def panels(count: int, height: float = _PANEL_HEIGHT, columns: int = 3) -> Panels:
    """A new figure with `count` panels, each `height` inches high."""
    import matplotlib.pyplot as plt

    columns = min(count, columns if count != 4 else 2)
    rows = -(-count // columns)
    size = max(_PANEL_WIDTH * columns, _LEGEND_WIDTH), height * rows + _LEGEND_HEIGHT
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for unused in axes[count:]:
        unused.remove()
    for ax in axes[:count]:
        ax.locator_params(axis="x", nbins=5)
    return axes[:count]


def legend(axes: Panels) -> None:
    """One legend for the whole figure, with each of the panels' labels once."""
    found = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
    handles, labels = list(found.values()), list(found)
    axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)


def name_levels(ax: "Axes", levels: Sequence[object]) -> None:
    ax.set_xticks(range(len(levels)), map(text, levels))
    if sum(len(str(level)) for level in levels) > _LETTERS:
        angle, size = (30, "medium") if len(levels) <= _SLANTED else (90, "small")
        ax.set_xticklabels(
            map(text, levels), rotation=angle, size=size, ha="right", rotation_mode="anchor"
        )
        figure = cast("Figure", ax.figure)
        labels = max(label.get_window_extent().height for label in ax.get_xticklabels())
        figure.set_figheight(max(figure.get_figheight(), _PANEL_HEIGHT + labels / figure.dpi))


def _choose(table: object, needed: str, maker: str, parameters: Sequence[str] | None) -> list[str]:
    if not isinstance(table, xr.Dataset) or needed not in table:
        raise DataError(f"Give the result of sp.{maker}, not a {type(table).__name__}.")
    labels = list(map(str, table["parameter"].values))
    wanted = [parameters] if isinstance(parameters, str) else parameters
    chosen = [label for label in labels if not wanted or {label, label.split("[")[0]} & set(wanted)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        listed = ", ".join(labels[:LISTED_LABELS]) + ", …" * (len(labels) > LISTED_LABELS)
        raise DataError(
            f"There are {len(chosen)} parameters to plot. Choose from 1 to {_MOST_PANELS} with "
            f"`parameters`, out of {listed}."
        )
    return chosen


def plot_comparison(comparison: xr.Dataset, *, parameters: Sequence[str] | None = None) -> Panels:
    """Plot each fit's mean and interval, with a panel for each parameter.

    Parameters
    ----------
    comparison
        The result of `compare_fits`.
    parameters
        The names or labels to plot, such as "beta" or "beta[age]". The default is all of them, and
        there can be at most 24.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (parameters,).

    Examples
    --------
    >>> other = sp.fit(model, data, sp.ScoreMatching())
    >>> axes = sp.plot_comparison(sp.compare_fits({"DLE": fit, "score matching": other}))
    >>> axes[0].get_xlabel()
    'mu'
    """
    labels = _choose(comparison, "mean_shift", "compare_fits", parameters)
    fits, share = comparison["fit"].values, f"{100 * comparison.attrs['prob']:g}%"
    axes = panels(len(labels), _AXIS_HEIGHT + _FIT_HEIGHT * len(fits))
    for ax, label in zip(axes, labels, strict=True):
        table, rows = comparison.sel(parameter=label), np.arange(len(fits))
        ax.hlines(rows, table["lower"], table["upper"], "C0", label=f"{share} interval")
        ax.plot(table["mean"], rows, "o", color="C0", label="mean")
        centre = table["mean"].sel(fit=comparison.attrs["reference"]).item()
        ax.axvline(centre, color="0.5", linestyle=":", label="reference's mean")
        ax.set_yticks(rows, map(text, fits))
        ax.set(xlabel=text(label), ylim=(len(fits) - 0.5, -0.5))
    legend(axes)
    return axes


def plot_profile(profile: xr.Dataset, *, parameters: Sequence[str] | None = None) -> Panels:
    """Plot each parameter's profile against the parabola of its Gaussian approximation.

    Parameters
    ----------
    profile
        The result of `profile_intervals`.
    parameters
        The names or labels to plot, such as "beta" or "beta[age]". The default is all of them, and
        there can be at most 24.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (parameters,).

    Examples
    --------
    >>> axes = sp.plot_profile(sp.profile_intervals(model, data))
    >>> axes[0].get_ylabel()
    'deviance'
    """
    labels = _choose(profile, "deviance", "profile_intervals", parameters)
    axes, prob = panels(len(labels)), profile.attrs["prob"]
    limit = special.chdtri(1, 1 - prob)
    for ax, label in zip(axes, labels, strict=True):
        table = profile.sel(parameter=label)
        gaussian = ((table["value"] - table["estimate"]) / table["std_error"]) ** 2
        ax.plot(table["value"], table["deviance"], label="profile")
        ax.plot(table["value"], gaussian, "--", label="Gaussian")
        ax.axhline(limit, color="0.5", linestyle=":", label=f"{100 * prob:g}% threshold")
        ax.set(xlabel=text(label), ylabel="deviance", ylim=(0, _HEADROOM * limit))
    legend(axes)
    return axes
