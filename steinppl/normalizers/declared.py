"""log Z as the model states it."""

import jax
import numpy as np

from steinppl.errors import ModelError
from steinppl.normalizers.base import TOLERABLE, Method
from steinppl.normalizers.likelihood import DeclaredLogZ, Likelihood, pointwise
from steinppl.normalizers.quadrature import Quadrature
from steinppl.runtime import Array
from steinppl.simulation import grids


class Declared(Method):
    """The model's own log Z, checked against quadrature at a few rows where that is cheap."""

    name = "declared"
    offset = 0.0
    """How far it was found to be from the true log Z, by an amount free of the parameters."""

    def build(self, thetas: Array) -> Likelihood:
        return self._likelihood(DeclaredLogZ(self.model, jax.device_put(self.z)))

    def fault(self, thetas: Array, strict: bool) -> str | None:
        table = self.problem.table
        some = self.problem.subset(np.unique(np.linspace(0, table.x.shape[1] - 1, 40).astype(int)))
        numerical = Quadrature(some, 1e-6)
        if not numerical.affordable:
            return None
        try:
            thetas = numerical._adapt(thetas, strict=False)[1]
        except grids.Improper:
            return None
        stated = Declared(some, 0.0).build(thetas)
        gaps = np.asarray(pointwise(numerical.build(thetas), thetas) - pointwise(stated, thetas))
        change, blur = np.abs(gaps - gaps[0]).mean(1).max(), numerical.error / gaps.shape[1]
        self.error = float(change * table.count[0])
        self.offset = float(np.abs(gaps[0]).max() - 10 * blur)
        if not (self.error < TOLERABLE or change < 10 * blur + 1e-7):
            raise ModelError(
                "The declared log normaliser is wrong: across the posterior it departs from the "
                f"integral of the density by {change:.2g} for each row. Correct it (it is log Z, "
                "of all the factors together), or remove it to have it computed."
            )
        return None
