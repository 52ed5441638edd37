"""A model together with its checked data: what every engine and every check is given."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from steinppl.arrays import HostFree, Indices, Mask, Ranges, Vector, Vectors
from steinppl.data.batch import agreed
from steinppl.data.labels import Labels
from steinppl.data.latent import Latents, find_latents
from steinppl.data.numbers import describe_rows
from steinppl.data.placement import place_observed
from steinppl.data.products import Products
from steinppl.data.sparsity import FEWEST_COORDINATES, Sparsity
from steinppl.data.table import Table
from steinppl.language.describing import Traced
from steinppl.language.description import Description
from steinppl.language.points import from_free
from steinppl.language.structure import Structure
from steinppl.supports.base import Placement

if TYPE_CHECKING:  # A design is built on the packages that work on a problem, and is handed down.
    from steinppl.designs.base import Design

_DRAWS, _CHAINS = 1000, 4
"""The defaults of Stan and PyMC: enough for R-hat, and for the ends of an interval."""
_MANY_PARAMETERS = 100
"""With more than this, work that treats every parameter in every move takes several seconds."""
_MOST_LEVELS, _RARE_LEVEL = 32, 5
"""The most indicators of one variable, which bounds their memory, and too few rows for one."""


@dataclass(frozen=True)
class Problem:
    """A model, its data, and the settings of one call."""

    traced: Traced
    table: Table
    labels: Labels
    design: "Design"
    """How the rows were collected."""
    seed: int = 0
    draws: int = _DRAWS
    chains: int = _CHAINS
    progress: bool | None = None
    per_row: bool = True
    """Whether results for each row are wanted."""
    positions: Indices | None = None
    """Where each row of the table is in the user's data, if they are not the same rows."""
    known_products: Products | None = None
    """The model's `products`, if they follow from those of a model that it is a part of."""

    @property
    def model(self) -> Description:
        return self.traced.description

    @property
    def structure(self) -> Structure:
        return self.traced.structure

    @property
    def rows(self) -> Indices:
        """Where each row of the table is in the user's data."""
        return np.arange(self.table.x.shape[1]) if self.positions is None else self.positions

    @functools.cached_property
    def free(self) -> HostFree:
        """One data set's rows in free coordinates, each within its own bounds."""
        return self.model.space(self.table.z[0]).locate(self.table.x[0])

    @property
    def ranges(self) -> Ranges | None:
        """Those of one data set's rows, if each is a single value that may be censored.

        An orbit can then weigh a range exactly. The censored values of a wider row are completed.
        """
        ranges = self.table.ranges
        return None if ranges is None or ranges.shape[2] > 1 else ranges[0, :, 0]

    @functools.cached_property
    def placement(self) -> Placement:
        return place_observed(self.model, self.table)

    @functools.cached_property
    def step_size(self) -> Vectors:
        """The move that changes each observed coordinate by about one standard deviation."""
        return self.model.space(self.table.z[:, 0]).step_size(self.placement)

    @functools.cached_property
    def common_levels(self) -> dict[int, list[int]]:
        """For each column of x and then z with over two levels, those that can serve as indicators.

        Which they are does not depend on the order of the levels.
        """
        table, structure, found = self.table, self.structure, {}
        for column, levels in enumerate(np.r_[structure.levels, structure.covariate_levels]):
            if levels > 2:
                covariate = column - table.x.shape[2]
                codes = table.x[..., column] if covariate < 0 else table.z[..., covariate]
                pairs = zip(codes.astype(int), table.weights, strict=True)
                counts = table.total(np.array([np.bincount(*pair, levels) for pair in pairs]))
                least = np.sort(counts)[:, :-_MOST_LEVELS].max(1, initial=_RARE_LEVEL)
                found[column] = [k for k in range(levels) if agreed(counts[:, k] > least)]
        return found

    @functools.cached_property
    def sparsity(self) -> Sparsity:
        """Which parameters each move touches, for one data set."""
        if products := self.products:
            return Sparsity(self.model, products.touched, products.typical)
        return Sparsity.of(self.model, self.table)

    @property
    def _has_many_parameters(self) -> bool:
        return self.model.parameters.free + self.model.parameters.held > _MANY_PARAMETERS

    @functools.cached_property
    def products(self) -> Products | None:
        """The pairs of a network of one data set, if its log density is a sum of products."""
        if self.known_products and self.known_products.model is self.model:
            return self.known_products
        wide = self._has_many_parameters and self.table.x.shape[2] >= FEWEST_COORDINATES
        return Products.of(self.model, self.table) if wide else None

    @functools.cached_property
    def latents(self) -> Latents | None:
        """The parameters that are latent, if there are any."""
        if not self.structure.outputs.standardised:
            return None
        return find_latents(self.model, self.table.x[0], self.table.z[0])

    @functools.cached_property
    def is_network(self) -> bool:
        """Whether there are many parameters, of which a move touches few, in every process."""
        return self._has_many_parameters and not self.table.anywhere(not self.sparsity.sparse)

    @property
    def parameters_per_node(self) -> int:
        """How many parameters each value helps to fit, which is what the rows must outnumber.

        In a network each node is a regression on the others, and a parameter is in two of them.
        """
        free = self.model.parameters.free
        return -(-2 * free // self.table.x.shape[2]) if self.is_network else free

    @property
    def declared(self) -> Structure:
        """The structure with the user's own covariates only."""
        return self.design.declared(self)

    def describe_rows(self, flags: Mask) -> str:
        return describe_rows(flags, self.positions)

    def given_latents(
        self, outer: Vector | None = None, standard: Vector | None = None, scales: bool = False
    ) -> "Problem":
        """The rows' own model if v were known, with the `scales` free or else held at `outer`."""
        if (latents := self.latents) is None:
            return self
        hierarchy, held = latents.hierarchy, frozenset() if scales else latents.held
        if outer is None:
            outer = from_free(hierarchy.outer, np.zeros((1, hierarchy.outer.free)))[0]
        standard = 0 * hierarchy.precision if standard is None else standard
        model = hierarchy.given(outer, standard, held)
        init = self.traced.init[~hierarchy.is_latent][~latents.entries(held)]
        traced = dataclasses.replace(self.traced, description=model, init=init)
        labels = self.labels.of_structure(model.structure)
        return dataclasses.replace(self, traced=traced, labels=labels)

    def with_design(self, design: "Design") -> "Problem":
        return dataclasses.replace(self, design=design)

    def as_independent(self) -> "Problem":
        return self.with_design(self.design.ignoring_dependence())

    def without_rows(self) -> "Problem":
        return dataclasses.replace(self, per_row=False)

    def take(self, replicates: Indices | list[int]) -> "Problem":
        """Some of the replicates."""
        table, design = self.table.take(replicates), self.design.take(replicates)
        return dataclasses.replace(self, table=table, design=design)

    def subset(self, rows: Indices) -> "Problem":
        """Some rows of one data set, each counted once."""
        table, ones = self.table, np.ones((1, len(rows)))
        arrays = table.x[:, rows], table.exact[:, rows], table.z[:, rows]
        return dataclasses.replace(self, table=Table(*arrays, ones, ones.sum(1), table.processes))
