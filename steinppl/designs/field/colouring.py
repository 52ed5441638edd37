"""Cut a field into batches of sites that are not neighbours, and so can be drawn together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from steinppl.arrays import Array, Indices
from steinppl.designs.field.joint import Field, Links

_LINE = 1.25
"""A line holds so many times the mean number of links, which is enough for most sites."""
_OVERHEAD = 32
"""Starting a batch costs about as much as updating so many sites."""


class BatchLinks(NamedTuple):
    """The links of each batch's sites in one graph, in lines of equal length.

    Each site has one line, and a site with many links has further ones after all of those. Padding
    has a direction of zero.
    """

    further: Int[Array, "batches further"]
    """Which of the batch's sites each further line belongs to."""
    other: Int[Array, "batches slots lines"]
    direction: Float[Array, "batches slots lines"]


class Batches(NamedTuple):
    sites: Int[Array, "batches size"]
    """Padding is one past the last site."""
    links: tuple[BatchLinks, ...]

    @classmethod
    def of(cls, field: Field) -> "Batches":
        """All have one size, so one compiled update serves them. Large colours take several."""
        colours = colour_classes(field.adjacent)
        sizes = np.array(list(map(len, colours)))
        choices = np.unique(-(-sizes[:, None] // [1, 2, 3, 4]))
        # The size that pads least, counting each further batch as a few sites more.
        size = min(choices, key=lambda s: (-(-sizes // s)).sum() * (s + _OVERHEAD))
        batches = [own[k : k + size] for own in colours for k in range(0, len(own), size)]
        links = tuple(_in_lines(each, batches, size) for each in field.links)
        return cls(_padded(batches, field.sites), links)


def colour_classes(adjacent: sparse.csr_array) -> list[Indices]:
    """Sets of sites with no edge inside any. Each is maximal among the sites left (Luby, 1986)."""
    rank = 1 + np.random.default_rng(0).permutation(adjacent.shape[0])
    (site, other), left, colours = adjacent.nonzero(), np.ones(len(rank), bool), []
    while left.any():
        open_, chosen = left.copy(), np.zeros_like(left)
        while open_.any():
            winners = open_.copy()
            winners[site[open_[other] & (rank[other] > rank[site])]] = False
            chosen |= winners
            open_ &= ~(winners | adjacent @ winners)
        colours.append(np.flatnonzero(chosen))
        left &= ~chosen
        site, other = (ends[left[site] & left[other]] for ends in (site, other))
    return colours


def _in_lines(links: Links, batches: list[Indices], size: int) -> BatchLinks:
    """Summing along a line is several times as fast as adding each link to its site."""
    slots = int(min(links.degrees.max(), np.ceil(_LINE * links.degrees.mean())))
    counts = [np.maximum(links.degrees[sites] - 1, 0) // slots for sites in batches]
    further = _padded([np.repeat(np.arange(len(each)), each) for each in counts], 0)
    shape = len(batches), slots, size + further.shape[1]
    found = BatchLinks(further, np.zeros(shape, int), np.zeros(shape))
    for batch, (sites, extra) in enumerate(zip(batches, counts, strict=True)):
        owner, at = links.leaving(sites)
        line, slot = np.divmod(at - links.starts[sites][owner], slots)
        line = np.where(line, size + (extra.cumsum() - extra)[owner] + line - 1, owner)
        found.other[batch, slot, line] = links.other[at]
        found.direction[batch, slot, line] = links.direction[at]
    return found


def _padded(arrays: list[np.ndarray], value: int) -> np.ndarray:
    size = max(map(len, arrays))
    return np.stack([np.pad(own, (0, size - len(own)), constant_values=value) for own in arrays])
