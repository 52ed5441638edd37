"""The design of a field. Each site is a row, with its neighbours' values among its covariates."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.random import Generator

from steinppl.arrays import Matrix, Thetas, Vector
from steinppl.data.evaluate import evaluate, factors
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.designs.base import Drawer, Needs
from steinppl.designs.dependent import Dependent, Terms
from steinppl.designs.field.chains import Configurations
from steinppl.designs.field.drawing import draw_field, draw_fields
from steinppl.designs.field.joint import Field, Joint
from steinppl.designs.field.margin import warnings_of_mean
from steinppl.designs.field.operator import FieldOperator
from steinppl.designs.field.posterior import FieldScore
from steinppl.designs.field.propriety import IMPROPER, REMEDY, Rays
from steinppl.designs.field.saved import GRAPH, graphs_dataset
from steinppl.designs.field.weighted import drawn_fields
from steinppl.errors import ModelError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Variance
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.structure import Structure
from steinppl.likelihood.score import TrueScore
from steinppl.solve.linalg import extremes, symmetric

_AT_A_SITE = 128
"""The most members of an orbit that moves a whole site, since each is read along dozens of
links."""
_CLEAR = 2.0
"""How many of its own standard errors a sum over pairs must be above zero, to be of use."""
_NO_MEANING = {
    Needs.ROW_RATIO: (
        "a density ratio is fitted to many independent rows. Read the test of fit in sp.summary "
        "instead."
    ),
    Needs.ROW_LIKELIHOOD: (
        "a site has no likelihood of its own, and none can be left out. Compare fields by their "
        "tests of fit, or by sp.posterior_predictive."
    ),
}


@dataclass(frozen=True)
class MarkovField(Dependent):
    field: Field

    def _joint(self, problem: Problem) -> Joint:
        return self.field.joint(problem.table.z[0])

    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        if Needs.SEPARATE_ROWS in needs:
            smooth = not problem.structure.discrete.any()
            raise ModelError(
                f"{who} needs independent rows, and a field is one draw of all its sites. Use "
                f"sp.DLE(), {'sp.ScoreMatching(), ' * smooth}sp.MLE() or sp.NUTS()."
            )
        if reason := _NO_MEANING.get(needs):
            raise ModelError(f"{who} has no meaning for a field, which is a single draw: {reason}")

    def why_not_multilevel(self, problem: Problem) -> str:
        return "the sites of a field have no separate likelihoods. Use sp.NUTS()."

    def default_operator(self) -> Operator:
        return FieldOperator(field=self.field)

    def true_score(self, normalizer: str) -> TrueScore:
        return FieldScore(normalizer, self.field)

    def most_members(self, rows: float) -> float:
        return _AT_A_SITE

    def variance_of_sum(self, terms: Terms) -> Variance:
        """V = Σ uᵢ uⱼᵀ over sites that are the same or are neighbours (Coeurjolly and Rubak, 2013).

        The terms of any other two are uncorrelated. Under strong dependence the sum nearly cancels,
        so it is never taken to be below its own standard error. The default operator has a steadier
        variance of its own.
        """
        adjacent, white = self.field.adjacent, terms.weighted
        values, axes = np.linalg.eigh(
            np.nan_to_num(symmetric(white.T @ (white + adjacent @ white)))
        )
        squares = (white @ axes) ** 2
        errors = np.sqrt(2 * (squares * (adjacent @ squares)).sum(0))
        warnings = [
            "The sites depend so strongly on each other, or have so many neighbours, that this "
            "engine's standard errors are very uncertain. Use sp.DLE() with its default features."
        ] * bool((values < _CLEAR * errors).any())
        return Variance((axes * np.maximum(values, errors)) @ axes.T, warnings=warnings)

    def warnings(self, fit: Fit) -> Iterator[str]:
        rays = Rays(self._joint(fit.problem), fit.point.theta[0], fit.problem.table.x[0])
        if Assumes.STEIN_IDENTITY in fit.assumes and rays.improper(fit.point.theta)[0]:
            yield (
                f"The fitted field {IMPROPER}. The estimate describes each site given its "
                f"neighbours, but no joint distribution has those conditionals. {REMEDY}"
            )
        if Assumes.GAUSSIAN | Assumes.WALD in fit.assumes and fit.searched:
            yield from warnings_of_mean(rays, fit.problem.labels, fit.covariance[0])

    def advise_leaving_out(self, problem: Problem) -> str:
        return "Remove those sites from the data and from the graph"

    def declared(self, problem: Problem) -> Structure:
        return self.field.pairs.site.structure

    def counts(self, problem: Problem) -> dict[str, np.ndarray]:
        """Hubs have no weight, and still count."""
        sites, edges = np.full(
            (len(problem.table.count), 2), [self.field.sites, self.field.edges]
        ).T
        return super().counts(problem) | {"n_obs": sites, "n_edges": edges}

    def constant_data(self, problem: Problem) -> dict[str, np.ndarray]:
        return {}

    def groups(self) -> dict[str, xr.Dataset]:
        return {GRAPH: graphs_dataset(self.field)}

    def log_density(self, problem: Problem, theta: Vector) -> Vector:
        """Each site's own factors, and half of those of its edges."""
        joint, x = self._joint(problem), problem.table.exact[0]
        values = evaluate(joint.site, theta, x, np.asarray(joint.z), factors).sum(0)
        for each in joint.interactions:
            ends, rows = np.asarray(each.ends), [np.asarray(a) for a in each.rows(x, joint.z)]
            halves = evaluate(each.model, theta, rows[0], rows[1], factors).sum(0) / 2
            values = values + np.bincount(ends.ravel(), np.repeat(halves, 2), len(x))
        return values

    def simulate(
        self, model: Description, labels: Labels, theta: Vector, z: Matrix, generator: Generator
    ) -> Matrix:
        return draw_field(self.field, self.field.joint(z), theta, generator)

    def replicate(
        self,
        problem: Problem,
        thetas: Thetas,
        generator: Generator,
        progress: Callable[[float], object] = lambda share: None,
    ) -> Configurations:
        rays = Rays(self._joint(problem), extremes(thetas[None])[0], problem.table.x[0])
        return draw_fields(self.field, rays, thetas, generator, progress)

    def given_other_rows(self, problem: Problem) -> list[Problem]:
        """Hubs come apart, so that the other sites need not have as many slots."""
        hubs, found = self.field.hubs, []
        for sites in filter(np.any, (~hubs, hubs)):
            rows = np.flatnonzero(sites)
            traced, table = self.field.given_neighbours(problem.traced, problem.table, sites, rows)
            found.append(replace(problem, traced=traced, table=table, positions=rows))
        return found

    def together(self, problem: Problem) -> Drawer:
        return functools.partial(drawn_fields, self.field, problem.table.x[0])

    def pooled_draws(
        self, problem: Problem, theta: Vector, count: int, generator: Generator
    ) -> Matrix:
        """A field cannot be drawn a few sites at a time."""
        thetas = np.tile(theta, (-(-count // self.field.sites), 1))
        return np.concatenate(self.replicate(problem, thetas, generator))
