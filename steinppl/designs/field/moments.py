"""The sum Ψ = Σψ of a field's features, with its slope and its variance.

The terms of nearby sites are correlated, and under strong dependence they nearly cancel. So the
sum of ψᵢψⱼᵀ over pairs can be mostly noise, and even negative. Stein's identity gives a steadier
form:

    Var Ψ = ½ Σᵢ E[Δψᵢ ΔΨᵀ],

where Δ is the change when site i alone is drawn again, given the rest. Only sites within two steps
of i change, so each term costs a site's few links. For a Gaussian field's mean it is exact.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steinppl.arrays import Indices, Mask, Matrix, Vector
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.designs.field.features import FieldFeatures
from steinppl.designs.field.tables import MemberTable, Reader, add_up
from steinppl.progress import tick
from steinppl.steps.lattices import Members
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.sweeps import Sweep

_REDRAWS, _SAMPLE = 2**12, 2**15
"""About how many redraws give the variance to a few per cent, for which a small field's sites each
have several. And the most sites of a large field that are redrawn."""
_MOST_ROUNDS, _ENUMERATED = 4, 8
"""The most redraws of one site. With up to the second number of other values, it takes each."""


class Local(NamedTuple):
    """Some sites' orbits along one sweep, and the tables on them."""

    sites: Indices
    members: MemberTable
    log_weights: Members
    member: Indices
    """Each site's own place in its orbit."""
    charts: MemberTable
    own: MemberTable
    further: MemberTable

    def take(self, some: Indices) -> "Local":
        return Local(*(array[some] for array in self))

    @property
    def probabilities(self) -> Members:
        log_mass = np.where(self.own[..., 1] > 0, -np.inf, self.own[..., 0] + self.log_weights)
        mass = np.exp(log_mass - log_mass.max(1, keepdims=True))
        return mass / mass.sum(1, keepdims=True)

    def at_own(self, table: MemberTable) -> Matrix:
        return table[np.arange(len(table)), self.member]


class Redrawn(NamedTuple):
    """A new value for each sampled site, in each round."""

    x: Float[np.ndarray, "rounds sample coordinates"]
    weights: Float[np.ndarray, "rounds sample"]
    changes: Float[np.ndarray, "rounds sample features"]
    """Δψ at the site itself."""


class FieldMoments(NamedTuple):
    total: Vector
    """Ψ."""
    within: Matrix
    """Σ Var(ψᵢ | the rest). Its columns for t are also the slope of Ψ along a step."""
    terms: Matrix
    """The features of t at each site: site × entry."""
    across: Matrix
    """The part of Var Ψ that is between the sweeps of one site, if it has several."""
    changes: Matrix
    """Each redraw's Δψ."""
    responses: Matrix
    """Each redraw's ΔΨ, apart from its site's other sweeps."""
    weights: Vector
    """Each redraw's weight, with which Σ w Δψ Δψᵀ estimates `within`."""


@dataclass(frozen=True)
class SitePasses:
    """Passes over a field's sites, a block at a time."""

    reader: Reader
    features: FieldFeatures
    steps: LongSteps

    @functools.cached_property
    def _used(self) -> Mask:
        return self.features.problem.table.weights[0] > 0

    @functools.cached_property
    def _sample(self) -> tuple[Indices, Vector]:
        """The sites to redraw, and a uniform number for each.

        These go by the order of the sites' values, so that renumbering changes nothing.
        """
        used, random = np.flatnonzero(self._used), np.random.default_rng(0)
        order = used[np.lexsort(self.reader.x[used].T)]
        chosen, units = random.permutation(order)[:_SAMPLE], random.random(len(self._used))
        order = np.argsort(chosen)
        return chosen[order], units[order]

    def _blocks(self, sweep: Sweep, sites: Indices) -> Iterator[Local]:
        reader, features, level = self.reader, self.features, self.steps.level
        width = sweep.size(level) * reader.links_per_site * (features.size + reader.x.shape[1])
        for block in np.array_split(sites, int(len(sites) * width / BLOCK_NUMBERS / 4) + 1):
            if not len(block):
                continue
            tick()
            orbits = sweep.orbits(self.steps.data.which[block], level)
            members, log_weights = orbits.x[orbits.orbit], orbits.log_weights[orbits.orbit]
            beyond = np.zeros((*log_weights.shape, len(features.further)))
            if beyond.size:
                beyond = reader.in_other_places(block, members)[..., features.further]
            tables = features.charts(block, members), reader.own(block, members), beyond
            yield Local(block, members, log_weights, orbits.member, *tables)

    def _centred(self, local: Local, probabilities: Members) -> MemberTable:
        return self.features.at(
            local.sites, probabilities, local.charts, local.own[..., 2:], local.further
        )

    def moments(self) -> FieldMoments:
        size, (sample, _) = self.features.size, self._sample
        free = self.features.problem.model.parameters.free
        total, within, across = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        terms, sampled = np.zeros((len(self._used), free)), np.zeros((len(sample), size))
        redraws = []
        for sweep in self.steps.sweeps:
            drawn, own = [], np.zeros_like(sampled)
            for local in self._blocks(sweep, np.flatnonzero(self._used)):
                centred = self._centred(local, probabilities := local.probabilities)
                psi, root = -local.at_own(centred), centred * np.sqrt(probabilities)[..., None]
                root = np.moveaxis(root, -1, 0).reshape(size, -1)
                total, within = total + psi.sum(0), within + root @ root.T
                terms[local.sites] += psi[:, :free]
                some = np.flatnonzero(np.isin(local.sites, sample, assume_unique=True))
                own[places := np.searchsorted(sample, local.sites[some])] = psi[some]
                drawn.append(self._redraw(local.take(some), centred[some], places))
            redraws.append(
                Redrawn(*(np.concatenate(parts, 1) for parts in zip(*drawn, strict=True)))
            )
            # How one site's own sweeps covary is taken from the sites themselves.
            across, sampled = across + own.T @ sampled, sampled + own
        share = len(sample) / self._used.sum()
        changes = np.concatenate([drawn.changes.reshape(-1, size) for drawn in redraws])
        weights = np.concatenate([drawn.weights.ravel() for drawn in redraws]) / (2 * share)
        responses, across = changes + self._elsewhere(redraws), (across + across.T) / share
        return FieldMoments(total, within, terms, across, changes, responses, weights)

    def _redraw(self, local: Local, centred: MemberTable, places: Indices) -> Redrawn:
        """Members other than the site's own, since drawing that one changes nothing."""
        sample, units = self._sample
        each, size, probabilities = np.arange(len(places)), centred.shape[1], local.probabilities
        probabilities[each, local.member] = 0.0
        if size - 1 <= _ENUMERATED:
            new = (local.member + np.arange(1, size)[:, None]) % size
            weights = probabilities[each, new]
        else:  # One from each of some slices of equal probability.
            rounds = int(np.clip(_REDRAWS / len(sample) / len(self.steps.sweeps), 1, _MOST_ROUNDS))
            below = probabilities.cumsum(1)
            targets = (np.arange(rounds)[:, None] + units[places]) / rounds * below[:, -1]
            new = (below < targets[..., None]).sum(-1)
            weights = np.tile(below[:, -1] / rounds, (rounds, 1))
        new = np.where(weights > 0, new, local.member)
        return Redrawn(
            local.members[each, new], weights, local.at_own(centred) - centred[each, new]
        )

    def _elsewhere(self, redraws: list[Redrawn]) -> Matrix:
        """For each redraw, the change that it makes in all the other sites' terms."""
        (sample, _), adjacent = self._sample, self.reader.field.adjacent
        new = np.concatenate([drawn.x for drawn in redraws])
        fields = np.repeat(self.reader.x[None], len(new), 0)
        fields[:, sample] = new
        place = np.full(len(self._used), -1)
        place[sample] = np.arange(len(sample))
        near = adjacent @ (place >= 0)
        near = np.flatnonzero((near | adjacent @ near) & self._used)
        found = np.zeros((*new.shape[:2], self.features.size))
        for sweep in self.steps.sweeps:
            for local in self._blocks(sweep, near):
                self._add_neighbours(found, local, fields, place)
                self._add_paths(found, local, fields, place)
        return found.reshape(-1, found.shape[-1])

    def _add_neighbours(
        self, found: np.ndarray, local: Local, fields: np.ndarray, place: Indices
    ) -> None:
        """A new neighbour changes a site's distribution, and so all of its features."""
        reader, count = self.reader, found.shape[1]
        links = [reach.where(place[reach.other] >= 0) for reach in reader.links(local.sites)]
        # Two sites may be linked in several graphs.
        keys = np.concatenate([reach.owner * count + place[reach.other] for reach in links])
        pairs, which = np.unique(keys, return_inverse=True)
        owner, redrawn = np.divmod(pairs, count)
        paired, old = local.take(owner), [reader.along(reach, local.members) for reach in links]
        before = local.at_own(self._centred(local, local.probabilities))[owner]
        for changes, x in zip(found, fields, strict=True):
            new = np.concatenate([reader.along(reach, local.members, x) for reach in links])
            moved = paired._replace(
                own=paired.own + add_up(which, new - np.concatenate(old), len(pairs))
            )
            after = moved.at_own(self._centred(moved, moved.probabilities))
            changes += add_up(redrawn, before - after, count)

    def _add_paths(
        self, found: np.ndarray, local: Local, fields: np.ndarray, place: Indices
    ) -> None:
        """A new site two steps away changes only t in the place between them."""
        reader, further, probabilities = self.reader, self.features.further, local.probabilities
        free = self.features.problem.model.parameters.free
        probabilities[np.arange(len(probabilities)), local.member] -= 1.0
        for first in reader.links(local.sites):
            columns = np.flatnonzero(further // free == first.graph)
            for path in reader.paths(local.sites, first) if columns.size else ():
                path = path.where(place[path.other] >= 0)
                old = reader.along(path, local.members)
                for changes, x in zip(found, fields, strict=True):
                    change = reader.along(path, local.members, x) - old
                    psi = np.einsum("lk,lkf->lf", probabilities[path.owner], change)
                    psi = psi[:, 2 + further[columns] % free]
                    changes[:, free + columns] += add_up(place[path.other], psi, len(changes))
