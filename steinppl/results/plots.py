"""Plots that ArviZ does not have. Each returns Matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from steinppl.errors import DataError
from steinppl.runtime import Array

_MOST_PANELS = 24


def text(label: Any) -> str:
    """A user's label, with nothing in it read as mathematics."""
    return str(label).replace("$", r"\$")


def panels(count: int, height: float = 2.8, columns: int = 3) -> Array:
    import matplotlib.pyplot as plt

    columns = min(count, columns if count != 4 else 2)
    rows = -(-count // columns)
    size = max(3.4 * columns, 5.2), height * rows + 0.7
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for unused in axes[count:]:
        unused.remove()
    for ax in axes[:count]:
        ax.locator_params(axis="x", nbins=5)
    return axes[:count]


def legend(axes: Array) -> None:
    handles, labels = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)


def _choose(table: Any, needed: str, maker: str, parameters: Sequence[str] | None) -> list[str]:
    if not isinstance(table, xr.Dataset) or needed not in table:
        raise DataError(f"Give the result of sp.{maker}, not a {type(table).__name__}.")
    labels = list(map(str, table["parameter"].values))
    wanted = [parameters] if isinstance(parameters, str) else parameters
    chosen = [label for label in labels if not wanted or {label, label.split("[")[0]} & set(wanted)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise DataError(
            f"There are {len(chosen)} parameters to plot. Choose from 1 to {_MOST_PANELS} with "
            f"`parameters`, out of {', '.join(labels[:10])}{', …' * (len(labels) > 10)}."
        )
    return chosen


def plot_comparison(comparison: xr.Dataset, *, parameters: Sequence[str] | None = None) -> Array:
    """Each fit's mean and interval from `compare_fits`, with a panel for each parameter.

    Examples
    --------
    >>> sp.plot_comparison(sp.compare_fits({"DLE": dle, "NUTS": nuts}))
    """
    labels = _choose(comparison, "mean_shift", "compare_fits", parameters)
    fits, share = comparison["fit"].values, f"{100 * comparison.attrs['prob']:g}%"
    axes = panels(len(labels), 0.8 + 0.3 * len(fits))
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


def plot_profile(profile: xr.Dataset, *, parameters: Sequence[str] | None = None) -> Array:
    """Each profile from `profile_intervals`, against its Gaussian approximation.

    Examples
    --------
    >>> sp.plot_profile(sp.profile_intervals(model, data))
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
        ax.set(xlabel=text(label), ylabel="deviance", ylim=(0, 1.7 * limit))
    legend(axes)
    return axes
