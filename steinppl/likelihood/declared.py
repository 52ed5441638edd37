"""log Z as the model states it."""

import jax
import numpy as np

from steinppl.arrays import Thetas
from steinppl.errors import ModelError
from steinppl.likelihood.density import DeclaredLogZ, Likelihood, pointwise
from steinppl.likelihood.normalizer import TOLERABLE, Method
from steinppl.likelihood.quadrature import Quadrature
from steinppl.montecarlo import grids

_CHECKED_ROWS = 40
"""Rows that are checked. Each may need its own quadrature, and a wrong formula shows in most."""
_TARGET = 1e-6
"""The error that the quadrature aims for: far below `TOLERABLE`, so that a gap is the model's."""
_SAFETY = 10
"""A gap must be this many times the quadrature's error, which is itself only an estimate."""
_SINGLE_PRECISION = 1e-7
"""A gap for each row that rounding explains, even from constants kept in float32."""


class Declared(Method):
    """The model's own log Z, checked against quadrature at a few rows where that is cheap."""

    name = "declared"
    offset = 0.0
    """How far it was found to be from the true log Z, by an amount free of the parameters."""

    def build(self, thetas: Thetas) -> Likelihood:
        return self._likelihood(DeclaredLogZ(self.model, jax.device_put(self.z)), thetas)

    def _fault(self, thetas: Thetas, strict: bool) -> str | None:
        table = self.problem.table
        rows = np.linspace(0, table.x.shape[1] - 1, _CHECKED_ROWS).astype(int)
        some = self.problem.subset(np.unique(rows))
        numerical = Quadrature(some, _TARGET)
        if not numerical.affordable:
            return None
        try:
            thetas = numerical._adapt(thetas, strict=False)[1]
        except grids.Improper:
            return None
        stated = Declared(some, 0.0).build(thetas)
        gaps = np.asarray(pointwise(numerical.build(thetas), thetas) - pointwise(stated, thetas))
        change, row_error = np.abs(gaps - gaps[0]).mean(1).max(), numerical.error / gaps.shape[1]
        self.error = float(change * table.count[0])
        self.offset = float(np.abs(gaps[0]).max() - _SAFETY * row_error)
        if not (self.error < TOLERABLE or change < _SAFETY * row_error + _SINGLE_PRECISION):
            raise ModelError(
                "The declared log normaliser is wrong: across the posterior it departs from the "
                f"integral of the density by {change:.2g} for each row. Correct it (it is log Z, "
                "of all the factors together), or remove it to have it computed."
            )
        return None
