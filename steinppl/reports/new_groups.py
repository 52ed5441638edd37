"""Expectations for rows in a group that the fit never saw: E f averaged over that group's effects.

The new group borrows the place of a known one, whose latent entries are set to each node of a
Gauss–Hermite rule for their prior. That is right only if the model treats all groups alike, which
is checked.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np

from steinppl.arrays import Array, Indices, Mask, Matrix, Thetas, Vector
from steinppl.data.evaluate import density_and_gradient, evaluate, gradient_rows
from steinppl.data.latent import Latents
from steinppl.data.problem import Problem
from steinppl.data.table import distinct_rows
from steinppl.errors import DataError
from steinppl.language.hierarchy import Hierarchy
from steinppl.precision import RESIDUAL
from steinppl.reports.expectations import Expectations, ExpectedValues
from steinppl.reports.uncertainty import Estimates
from steinppl.runtime import compiled

_ROWS, _PLACES = 256, 16
"""The fit's rows, and the known groups, at which the model is seen to treat groups alike."""
_NODES, _FEWEST, _MOST = 12, 3, 64
"""The nodes in all for each effect of a group, and the range of those along one of them."""
_NEGLIGIBLE = 1e-9
"""A node of less weight than this is left out, as the model may overflow there."""


@compiled
def _declared(hierarchy: Hierarchy, outer: Array, standard: Array) -> jax.Array:
    return jax.vmap(hierarchy.theta, (0, None))(outer, standard)


@dataclass(frozen=True)
class NewGroups:
    fitted: Problem
    """The fit's own rows."""
    theta: Vector
    """A draw of the parameters, at which no effect or scale is zero."""

    def _column(self, name: str) -> int:
        before = itertools.takewhile(lambda v: v.name != name, self.fitted.structure.covariates)
        return sum(variable.size for variable in before)

    def _sharing(self, name: str) -> list[str]:
        """The covariates that have the same levels, as a home team and an away team do."""
        levels, covariates = self.fitted.labels.levels, self.fitted.structure.covariates
        return [v.name for v in covariates if levels.get(v.name) == levels[name] and not v.shape]

    def _with_effects(
        self, thetas: Thetas, entries: Indices, values: Vector, rest: float = 0
    ) -> Thetas:
        """With some latent entries at these standard `values`, and the other v at `rest`."""
        hierarchy = self._hierarchy
        standard = np.full(len(hierarchy.is_latent), float(rest))
        standard[entries] = values
        drawn = _declared(hierarchy, thetas[:, ~hierarchy.is_latent], standard[hierarchy.is_latent])
        return np.where(np.isin(range(len(standard)), entries), drawn, thetas)

    @property
    def _hierarchy(self) -> Hierarchy:
        return cast(Latents, self.fitted.latents).hierarchy

    def _entries(self, name: str) -> list[Indices]:
        """The latent entries of each of the first few groups, if all groups are alike."""
        model, table, latents = self.fitted.model, self.fitted.table, self.fitted.latents
        x, z = (each[0, :: 1 + each.shape[1] // _ROWS] for each in (table.x, table.z))
        # Any other covariate with these levels is held at the last of them.
        sharing, column = list(map(self._column, self._sharing(name))), self._column(name)
        count = self.fitted.structure.covariate_levels[column] - (len(sharing) > 1)
        places = np.r_[np.arange(min(count, _PLACES)), np.linspace(0, count - 1, _PLACES)]
        sets = np.repeat(z[None], len(places := np.unique(places.astype(int))), 0)
        sets[..., sharing] = count
        sets[..., column] = places[:, None]
        slopes = (
            gradient_rows(model, x, each).collect(density_and_gradient, model, self.theta[None])
            for each in sets
        )
        touched = np.array([each[0, 1:].any(1) for each in slopes])
        own = [np.flatnonzero(each & ~touched.all(0)) for each in touched]
        alike = (
            len(own[0])
            and len(set(map(len, own))) == 1
            and len(set(np.hstack(own))) == np.hstack(own).size
        )
        if latents and alike and self._are_gaussian(np.hstack(own)):
            values, found = np.random.default_rng(0).normal(size=len(own[0])), []
            for rest, (entries, rows) in enumerate(zip(own, sets, strict=True)):
                theta = self._with_effects(self.theta[None], entries, values, rest)[0]
                found.append(evaluate(model, theta, x, rows))
            if np.allclose(found, found[0], RESIDUAL, RESIDUAL):
                return own
        raise DataError(
            f"The variable {self.fitted.labels.covariates[self._column(name)]!r} has a label that "
            "the fit never saw. A new group is averaged over only if each group has nothing of its "
            "own but effects from one Gaussian prior. Correct the data, or leave those rows out."
        )

    def _are_gaussian(self, entries: Indices) -> bool:
        members = self.fitted.model.parameters.members
        owners = np.repeat([member.name for member in members], [m.size for m in members])[entries]
        forms = self._hierarchy.forms
        return set(owners) <= {f.name for f in forms if f.excess is None and f.prior is not None}

    def pieces(
        self,
        expectations: Expectations,
        problem: Problem,
        new: Mapping[str, Mask],
        gaps: Mask | None = None,
        others: Sequence[Matrix] = (),
    ) -> Iterator[ExpectedValues]:
        """As `Expectations.of_rows`. `new` has, by covariate, the rows that are in a new group."""
        if not new:
            yield from expectations.of_rows(problem, gaps, others)
            return
        entries, columns = {name: self._entries(name) for name in new}, list(map(self._column, new))
        z, places = problem.table.z[0].copy(), np.full((len(problem.rows), len(new)), -1)
        z[:, columns] = np.where(np.transpose(list(new.values())), -1, z[:, columns])
        for k, (name, rows) in enumerate(new.items()):  # It takes a place that its row leaves free.
            used = z[rows][:, list(map(self._column, self._sharing(name)))]
            free = (used[..., None] != np.arange(used.shape[1])).all(1).argmax(1)
            places[rows, k] = z[rows, columns[k]] = free
        first, pattern = distinct_rows(1.0 * places)
        for k, own in enumerate(places[first]):
            rows = np.flatnonzero(pattern == k)
            sets = [each[rows] for each in (problem.table.z[0], *others)]
            for each in sets:
                each[:, columns] = z[rows][:, columns]
            part = replace(problem, table=replace(problem.table.rows(rows), z=sets[0][None]))
            moved = [
                each[place] for each, place in zip(entries.values(), own, strict=True) if place >= 0
            ]
            arguments = part, None if gaps is None else gaps[rows], sets[1:]
            found = (
                self._averaged(expectations, np.hstack(moved), *arguments)
                if moved
                else expectations.of_rows(*arguments)
            )
            yield from (piece._replace(rows=rows[piece.rows]) for piece in found)

    def _averaged(
        self,
        expectations: Expectations,
        entries: Indices,
        problem: Problem,
        gaps: Mask | None,
        others: Sequence[Matrix],
    ) -> Iterator[ExpectedValues]:
        """The error of the rule is taken to be its difference from one with a node fewer."""
        if gaps is not None and (~gaps).sum(1).max() > 0 and gaps.shape[1] > 1:
            raise DataError(
                'With given="rest", the other values of a row in a new group would say something '
                "of its effects. Fit the model with those rows among the data."
            )
        size, uncertainty = len(entries), expectations.uncertainty
        order = int(
            np.clip(round((_NODES * size * expectations.rules.finer) ** (1 / size)), _FEWEST, _MOST)
        )
        first, which = distinct_rows(np.hstack([problem.table.z[0], *others]))
        problem = replace(problem, table=problem.table.rows(first))
        others = [each[first] for each in others]
        rules = replace(
            expectations.rules, passes=expectations.rules.passes * order**size, work=0.0
        )

        def average(order: int, draws: Thetas) -> list[Estimates]:
            totals: list[Estimates] = []
            for node, weight in _hermite(order, size):
                thetas = self._with_effects(np.r_[uncertainty.centre[None], draws], entries, node)
                given = replace(uncertainty, centre=thetas[0], draws=thetas[1:])
                outlying = np.abs(thetas[1:, entries]).argmax(0).tolist()
                at_node = Expectations(expectations.quantity, given, rules, outlying)
                found = _in_order(list(at_node.of_rows(problem, None, others)))
                totals = totals or [each.map(np.zeros_like) for each in found]
                totals = [
                    total.plus(each, weight) for total, each in zip(totals, found, strict=True)
                ]
            return totals

        draws = cast(Thetas, uncertainty.draws)
        found, coarser = average(order, draws), average(order - 1, draws[:1])
        for each, other in zip(found, coarser, strict=True):
            each.noise[..., -1] += each.value - other.value
        expectations.rules.work += rules.work / order**size
        yield ExpectedValues(
            np.arange(len(which)), np.arange(found[0].value.shape[1]), found, which
        )


def _hermite(order: int, size: int) -> Iterator[tuple[Vector, float]]:
    """The product rule for so many standard Gaussians."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    for index in map(list, itertools.product(range(order), repeat=size)):
        if (weight := np.prod(weights[index] / weights.sum())) > _NEGLIGIBLE:
            yield nodes[index], float(weight)


def _in_order(pieces: list[ExpectedValues]) -> list[Estimates]:
    """For each set of covariates, the estimates at all the rows."""
    order = np.argsort(np.hstack([piece.rows for piece in pieces]))
    by_row = [[each.map(lambda a, k=p.which: a[k]) for each in p.estimates] for p in pieces]  # type: ignore[misc]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *by_row)
