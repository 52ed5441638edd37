"""How central each node of a network is."""

import numpy as np
import xarray as xr

from steinppl.api.network import find_links
from steinppl.reports.strength import strength
from steinppl.reports.student import critical_value
from steinppl.reports.uncertainty import Intervals, Uncertainty, warn_if_selected
from steinppl.results.container import AnyResult, group
from steinppl.results.tables import check_prob
from steinppl.runtime import in_float64

_DRAWS = 4000
"""The most draws that give a covariance, where a sampler made them."""


@in_float64
def centrality(result: AnyResult, parameter: str, *, prob: float = 0.95) -> xr.Dataset:
    """Find each node's strength and expected influence.

    Strength is the sum of the sizes of a node's links, and expected influence is their sum with
    signs. Noise adds to the size of a link near zero, so strength is corrected for that. A sparse
    fit's estimates are the plain sums of its chosen links, and its intervals allow for the others.

    Parameters
    ----------
    result
        A result of `fit`, by any engine.
    parameter
        The name of the links, as for `plot_network`. A block of links between two categories counts
        by its length. It has no sign, so its expected influence is NaN.
    prob
        The probability of the intervals.

    Returns
    -------
    xarray.Dataset
        `estimate`, `std_error`, `lower` and `upper`, by `measure` and `node`. The measures are
        "strength" and "expected_influence".

    Examples
    --------
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    >>> rows = {"a": a > 0, "b": a + b + c > 0, "c": c > 0}
    >>> found = sp.centrality(sp.fit(sp.models.network(rows), rows), "link")
    >>> found["estimate"].sel(measure="strength").idxmax().item()
    'b'
    """
    prob, (draws, chosen, links) = check_prob(prob), find_links(result, parameter)
    uncertainty = Uncertainty.of(result, [str(draws.name)], _DRAWS)
    warn_if_selected(result)
    reach, sparse = critical_value(prob, uncertainty.df), "selected" in group(result, "fit")
    table = np.full((len(Intervals._fields), 2, len(links.nodes)), np.nan)
    for k, entries in enumerate(map(links.touching, links.nodes)):
        values, covariance = uncertainty.centre[entries], uncertainty.among(entries.ravel())
        size, error, allowance = strength(values, covariance)
        table[:, 0, k] = np.maximum(
            [size, error, size - reach * error, size + allowance + reach * error], 0
        )
        if entries.shape[1] == 1:
            total, error = values.sum(), np.sqrt(max(covariance.sum(), 0))
            table[:, 1, k] = total, error, total - reach * error, total + reach * error
        if sparse:
            kept = chosen.ravel()[entries]
            table[0, :, k] = np.linalg.norm(kept, axis=1).sum(), kept.sum() + 0 * table[0, 1, k]
    table[2], table[3] = np.minimum(table[0], table[2]), np.maximum(table[0], table[3])
    return xr.Dataset(
        {
            name: (("measure", "node"), each)
            for name, each in zip(Intervals._fields, table, strict=True)
        },
        {"measure": ["strength", "expected_influence"], "node": links.nodes},
        {"prob": prob},
    )
