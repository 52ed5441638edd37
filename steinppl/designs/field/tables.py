"""What a model says of each value that some sites could take, with the rest of the field held.

The pseudo-likelihood sees only a site's neighbours. The ideal feature reaches further, and its next
term is nearly *t in the neighbours' places*: the t that the site's value would have, if it stood at
a neighbour and met that neighbour's covariates and other neighbours. It needs nothing but the
model, so it suits every support.

Each table is a sum over links, in which one other site takes part. So the effect of changing that
site is the change in one term.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from steinppl.arrays import Indices, Matrix
from steinppl.data.evaluate import density_and_slopes, gradient_rows
from steinppl.designs.field.joint import Field, Joint
from steinppl.language.description import Description
from steinppl.language.points import Point

MemberTable = Float[np.ndarray, "sites members columns"]
"""Something for each member of each site's orbit, or of each link's."""

_BUSY = 16
"""No path leads through a site with more neighbours than this, since its paths grow as the
square."""


class Reach(NamedTuple):
    """Links from some sites, each with the place that its site is taken to stand in."""

    graph: int
    """The graph whose factors are read."""
    owner: Indices
    """Which of the sites each belongs to."""
    place: Indices
    other: Indices
    direction: np.ndarray

    def where(self, flags: np.ndarray) -> "Reach":
        return Reach(self.graph, *(array[flags] for array in self[1:]))


def add_up(owner: Indices, table: np.ndarray, count: int) -> np.ndarray:
    """The sum of a table's rows, for each of `count` owners."""
    adding = sparse.csr_array(
        (np.ones(len(owner)), (owner, np.arange(len(owner)))), (count, len(owner))
    )
    flat = table.reshape(len(owner), math.prod(table.shape[1:]))
    return (adding @ flat).reshape(count, *table.shape[1:])


@dataclass(frozen=True)
class Reader:
    """Reads a field's factors at one point of the parameters.

    A table's columns are log p̄, how many of its terms are impossible, and then t along a step.
    """

    field: Field
    joint: Joint
    point: Point
    x: Matrix

    @functools.cached_property
    def _degrees(self) -> Indices:
        return np.diff(self.field.adjacent.indptr)

    @functools.cached_property
    def links_per_site(self) -> float:
        """About how many links and paths a site has."""
        paths = self._degrees[self._degrees <= _BUSY] ** 2
        return (paths.sum() + 2 * self._degrees.sum()) / self.field.sites + 1

    def links(self, sites: Indices) -> Iterator[Reach]:
        """The sites' own links, in each graph."""
        for graph, links in enumerate(self.field.links):
            owner, at = links.leaving(sites)
            yield Reach(graph, owner, sites[owner], links.other[at], links.direction[at])

    def paths(self, sites: Indices, first: Reach) -> Iterator[Reach]:
        """The links that go on from the ends of the `first` ones, to sites two steps away."""
        first = first.where(self._degrees[first.other] <= _BUSY)
        for onward in self.links(first.other):
            owner = first.owner[onward.owner]
            if len(owner):
                near = self.field.adjacent[sites[owner], onward.other]
                yield onward._replace(owner=owner).where(~near & (onward.other != sites[owner]))

    def at_sites(self, members: MemberTable, places: Indices) -> MemberTable:
        """The site factors, with the covariates of some `places`."""
        return self._read(self.joint.site, members, np.asarray(self.joint.z[places]))

    def along(self, reach: Reach, members: MemberTable, x: Matrix | None = None) -> MemberTable:
        """The pair factors of each link, with the other end as it is in the field `x`."""
        each, z = self.joint.interactions[reach.graph], self.joint.z
        other = (self.x if x is None else x)[reach.other]
        rows = each.covariates(z[reach.place], reach.direction, other, z[reach.other])
        return self._read(each.model, members[reach.owner], np.asarray(rows))

    def own(self, sites: Indices, members: MemberTable) -> MemberTable:
        """All the factors that each site is in."""
        table = self.at_sites(members, sites)
        for reach in self.links(sites):
            table += add_up(reach.owner, self.along(reach, members), len(sites))
        return table

    def in_other_places(self, sites: Indices, members: MemberTable) -> MemberTable:
        """t in the neighbours' places, summed over the neighbours in each graph in turn."""
        tables = []
        for first in self.links(sites):
            table = add_up(
                first.owner, self.at_sites(members[first.owner], first.other), len(sites)
            )
            for path in self.paths(sites, first):
                table += add_up(path.owner, self.along(path, members), len(sites))
            tables.append(table[..., 2:])
        return np.concatenate(tables, -1)

    def _read(self, model: Description, members: MemberTable, z: Matrix) -> MemberTable:
        table = np.zeros((members[..., 0].size, 2 + model.parameters.free))
        if len(table):
            found = density_and_slopes(model, self.point, gradient_rows(model, members, z[:, None]))
            table[:, 0], table[:, 2:] = found[0], found[1:].T
            if not np.isfinite(found.sum()):
                table[:, 1] = ~np.isfinite(found[0])
                table[~np.isfinite(table)] = 0.0
        return table.reshape(*members.shape[:2], table.shape[1])
