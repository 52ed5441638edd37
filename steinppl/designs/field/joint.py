"""A model laid over its graphs: one Markov random field, whose sites are the rows.

    log p̄(x) = Σ over sites of their own factors  +  Σ over edges of the pair factors.

A site given its neighbours keeps its own factors and those of its edges, and is an ordinary row.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from steinppl.arrays import Array, Columns, Indices, Mask, Scalar, Theta, Vector
from steinppl.data.table import Table
from steinppl.designs.field.edges import Edges
from steinppl.errors import warn
from steinppl.language.describing import Traced
from steinppl.language.description import Description
from steinppl.language.pairs import Pairs
from steinppl.runtime import namespace, record

Sites = Float[Array, "sites columns"]
"""The observed values, or the covariates, of every site."""

_HUB, _ORDINARY, _FREE_SLOTS = 4, 16, 2**17
"""A hub has more neighbours than so many times the mean, and than the second number. It gets slots
if the whole table then has no more than the third. So memory is linear in the edges."""
_UNSEEN, _MOST_SLOTS = 0.1, 2**25
"""Fewer sites count as hubs if over this share of the edges join two of them, until the table has
so many slots."""


class Links(NamedTuple):
    """A graph's edges as seen from each of their ends, in the order of those."""

    site: Indices
    other: Indices
    direction: Vector
    starts: Indices
    """Where each site's links start, followed by where the last one's end."""

    @classmethod
    def of(cls, edges: Edges, sites: int) -> "Links":
        site, other = edges.ends.T.ravel(), edges.ends[:, ::-1].T.ravel()
        order = np.argsort(site, kind="stable")
        starts = np.r_[0, np.bincount(site, minlength=sites).cumsum()]
        return cls(site[order], other[order], np.where(order < len(edges.ends), 1.0, -1.0), starts)

    @property
    def degrees(self) -> Indices:
        return np.diff(self.starts)

    def leaving(self, sites: Indices) -> tuple[Indices, Indices]:
        """Every link of some `sites`: which of them it leaves, and its own position."""
        counts = self.starts[sites + 1] - self.starts[sites]
        owner = np.repeat(np.arange(len(sites)), counts)
        return owner, np.arange(len(owner)) + (self.starts[sites] - counts.cumsum() + counts)[owner]


@record("model", "ends")
@dataclass(frozen=True)
class Interaction:
    """The factors of one graph, with its edges."""

    model: Description
    """One edge's factors. Its covariates are a site's own, followed by one slot."""
    columns: tuple[int, ...]
    """The observed values and covariates that a slot holds."""
    ends: Int[Array, "edges 2"]

    def covariates(self, z: Array, direction: Array, other_x: Array, other_z: Array) -> Array:
        """The `model`'s covariates along some links, from a site's `z` and from its neighbour."""
        xp = namespace(z, other_x)
        size = other_x.shape[-1]
        slot = [other_x[..., k] if k < size else other_z[..., k - size] for k in self.columns]
        return xp.concatenate([z, *(column[..., None] for column in (direction, *slot))], -1)

    def rows(self, x: Sites, z: Sites) -> tuple[Array, Array]:
        """Each edge as a row of the `model`."""
        (site, other), forwards = self.ends.T, np.ones(len(self.ends))
        return x[site], self.covariates(z[site], forwards, x[other], z[other])


@record("site", "interactions", "z")
@dataclass(frozen=True)
class Joint:
    """The density of a whole field, given its covariates `z`. Compiled functions can take it."""

    site: Description
    interactions: tuple[Interaction, ...]
    z: Sites

    def log_kernel(self, theta: Theta, x: Sites) -> Scalar:
        """log p̄: the sum of the site factors over the sites, and of the others over the edges."""
        parts = [
            (self.site, x, self.z),
            *((i.model, *i.rows(x, self.z)) for i in self.interactions),
        ]
        sums = [
            jax.vmap(model.log_kernel, (None, 0, 0))(theta, *rows).sum() for model, *rows in parts
        ]
        return sum(sums[1:], sums[0])


@dataclass(frozen=True)
class Field:
    """A model's pair factors, with the edges of each of their graphs, by name."""

    pairs: Pairs
    graphs: Mapping[str, Edges]
    sites: int

    @functools.cached_property
    def interactions(self) -> tuple[Interaction, ...]:
        pairs, graphs = self.pairs, self.graphs.items()
        return tuple(Interaction(pairs.link(g), pairs.columns(g), e.ends) for g, e in graphs)

    @functools.cached_property
    def links(self) -> tuple[Links, ...]:
        return tuple(Links.of(edges, self.sites) for edges in self.graphs.values())

    @functools.cached_property
    def adjacent(self) -> sparse.csr_array:
        """Which sites are neighbours, in any graph."""
        site, other = (np.concatenate([links[k] for links in self.links]) for k in (0, 1))
        return sparse.csr_array((np.ones(len(site), bool), (site, other)), (self.sites,) * 2)

    @property
    def edges(self) -> int:
        return sum(len(edges.ends) for edges in self.graphs.values())

    def joint(self, z: Sites) -> Joint:
        """The density, given the sites' covariates. Any slots after those are ignored."""
        own = sum(variable.size for variable in self.pairs.structure.covariates)
        return Joint(self.pairs.site, self.interactions, z[:, :own])

    @functools.cached_property
    def hubs(self) -> Mask:
        """The sites with too many neighbours to give every site as many slots."""
        degrees = np.array([links.degrees for links in self.links])
        most = np.maximum(_HUB * degrees.mean(1), max(_ORDINARY, _FREE_SLOTS / self.sites))
        while True:
            hubs = np.any(degrees > most[:, None], axis=0)
            unseen = max(hubs[edges.ends].all(1).mean() for edges in self.graphs.values())
            if unseen <= _UNSEEN:
                return hubs
            if (most := 2 * most).max() * self.sites > _MOST_SLOTS:
                warn(
                    f"{unseen:.0%} of a graph's edges join sites with very many neighbours. The "
                    "fit conditions on those sites, so it learns nothing from these edges."
                )
                return hubs

    def given_neighbours(
        self, traced: Traced, table: Table, kept: Mask, rows: Indices
    ) -> tuple[Traced, Table]:
        """Some sites as `rows`, each with its neighbours in slots after its covariates.

        One that is not `kept` gets no weight and no neighbours. It is conditioned on, and its edges
        are still seen from their other ends.
        """
        degrees = np.array([links.degrees for links in self.links])
        slots = dict(zip(self.graphs, degrees[:, kept].max(1, initial=1).tolist(), strict=True))
        values, z = np.concatenate([table.x, table.z], -1), [table.z[:, rows]]
        for (graph, count), links in zip(slots.items(), self.links, strict=True):
            z.append(_filled(links, kept, rows, count, values[..., self.pairs.columns(graph)]))
        table = table.rows(rows)
        weights = table.weights * kept[rows]
        table = replace(table, z=np.concatenate(z, -1), weights=weights, count=weights.sum(1))
        names = {variable.name for variable in traced.structure.covariates}
        description = self.pairs.with_slots(slots)
        return replace(
            traced, description=description, whole=lambda name: name in names and traced.whole(name)
        ), table


def _filled(links: Links, kept: Mask, rows: Indices, count: int, values: Columns) -> Columns:
    """So many slots for each of the `rows`, which are in order, side by side."""
    slots = np.zeros((len(values), len(rows), count, 1 + values.shape[2]))
    used = np.flatnonzero(kept[links.site])
    site, place = np.searchsorted(rows, links.site[used]), used - links.starts[links.site[used]]
    slots[:, site, place, 0] = links.direction[used]
    slots[:, site, place, 1:] = values[:, links.other[used]]
    return slots.reshape(*slots.shape[:2], -1)
