"""What may be asked of a design. The answers here are those for independent, complete rows."""

import enum
from collections.abc import Callable, Iterable
from typing import ClassVar, TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from numpy.random import Generator

from steinppl.arrays import ByRow, Indices, Matrix, Thetas, Vector
from steinppl.checks.growth import warn_of_improper_draws
from steinppl.data.evaluate import evaluate, factors
from steinppl.data.gaps import COUNTS
from steinppl.data.labels import WEIGHTS, Labels
from steinppl.data.problem import Problem
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Leftover, Variance
from steinppl.estimate.ratio import Ratio
from steinppl.estimate.record import Fit
from steinppl.language.description import Description
from steinppl.language.structure import Structure
from steinppl.likelihood.score import TrueScore
from steinppl.montecarlo.drawing import draw_rows
from steinppl.montecarlo.weighted import WeightedValues
from steinppl.operators.default import DefaultFeatures
from steinppl.solve.linalg import extremes

_JOINT_MEMBERS = 2**21
"""The most members of all the rows' orbits together, if each moves its whole row."""
_COVARIATE_ROWS = 1000
"""How many of the data's covariate rows pooled draws share. Each distinct one needs its own
grid."""

Completer: TypeAlias = Callable[[Vector, int], Problem]
"""Takes θ and a number of draws, and gives complete, weighted rows."""
Drawer: TypeAlias = Callable[[Matrix, Vector, int, Generator], WeightedValues]
"""Takes covariates, θ and a number of draws, and gives so many whole data sets."""


class Needs(enum.Flag):
    """What an engine or a function can need of the data, and a design can refuse."""

    NOTHING = 0
    COMPLETE_ROWS = enum.auto()
    EXACT_VALUES = enum.auto()
    """No value is censored."""
    SEPARATE_ROWS = enum.auto()
    """Each row has a distribution of its own, whatever the other rows are."""
    JOINT_LIKELIHOOD = enum.auto()
    """The model gives the distribution of all the rows together."""
    ROW_RATIO = enum.auto()
    """The rows' density can be compared with the model's."""
    ROW_LIKELIHOOD = enum.auto()
    """Each row has a likelihood that can be computed."""


class Design:
    """Independent, complete rows. Every other design changes some of these answers."""

    batched: ClassVar[bool] = True
    """Whether several replicates can be fitted at once."""

    def require(self, problem: Problem, needs: Needs, who: str) -> None:
        """Refuse any of `needs` that these rows cannot give to the engine or function `who`."""

    def why_not_multilevel(self, problem: Problem) -> str:
        """What stops latent parameters from being integrated out, if anything does."""
        return "a group's rows could be in several processes." * problem.table.distributed

    # The estimating equations.

    def default_operator(self) -> Operator:
        return DefaultFeatures()

    def true_score(self, normalizer: str) -> TrueScore:
        return TrueScore(normalizer)

    def most_members(self, rows: float) -> float:
        """The largest orbit with which long steps may move a whole row."""
        return _JOINT_MEMBERS / max(int(rows), 1)

    def solve(self, problem: Problem, operator: Operator) -> Fit:
        """The root of Σψ = 0, with any unknown values completed."""
        return operator.solve(problem)

    def missing(self, problem: Problem) -> Bool[np.ndarray, "replicates rows coordinates"]:
        """The observed values that are unknown. The table has mere placeholders there."""
        return np.zeros(problem.table.x.shape, bool)

    def completer(self, problem: Problem) -> Completer | None:
        """The means to complete those values, if there are any."""
        return None

    def completed(self) -> "Design":
        """The design that the rows have once they are completed."""
        return self

    # The law of a sum over the rows.

    def variance(self, fit: Fit) -> Variance | None:
        """The variance of Σψ, unless the operator's own stands."""
        return None

    def separate_variances(
        self, problem: Problem, terms: Callable[[], Matrix]
    ) -> tuple[Vector, float] | None:
        """The variance of each column's sum, with its degrees of freedom.

        The `terms` (row × column) may be too many for a whole covariance. None means that the sums
        of their squares will do.
        """
        return None

    def test(self, fit: Fit, leftover: Leftover) -> Ratio:
        """Whether the features that are left over have a mean of zero."""
        return leftover.test

    def ignoring_dependence(self) -> "Design":
        """The design under which a first guess is made."""
        return Design()

    # The checks.

    def warnings(self, fit: Fit) -> Iterable[str]:
        """Any reasons of its own to doubt a fit."""
        return ()

    def advise_leaving_out(self, problem: Problem) -> str:
        """How a user can leave out some values."""
        impute = ', or make such values NaN and give the default engine missing="impute"'
        return "Drop those rows" + impute * (problem.table.x.shape[2] > 1)

    # The data, and what a result says of them.

    def take(self, replicates: Indices | list[int]) -> "Design":
        return self

    def without_dropped(self, problem: Problem) -> Problem:
        """One data set, less any rows that are not to be used."""
        return problem

    def declared(self, problem: Problem) -> Structure:
        """The model's variables, without any covariates that the design has added."""
        return problem.structure

    def copies(self, problem: Problem) -> ByRow:
        """How many rows each counts as."""
        return problem.table.weights

    def counts(self, problem: Problem) -> dict[str, np.ndarray]:
        """Variables for the `fit` group, by replicate."""
        count = problem.table.count
        return {"n_obs": count} | dict.fromkeys(COUNTS, np.zeros(len(count)))

    def constant_data(self, problem: Problem) -> dict[str, np.ndarray]:
        """The arguments that a result keeps beside the covariates."""
        (weights,) = problem.table.weights
        return {WEIGHTS: weights} if (weights != 1).any() else {}

    def groups(self) -> dict[str, xr.Dataset]:
        """Any further groups of a result."""
        return {}

    # The model's density, and draws from it.

    def log_density(self, problem: Problem, theta: Vector) -> Vector:
        """Each row's share of all the factors."""
        table = problem.table
        return evaluate(problem.model, theta, table.exact[0], table.z[0], factors).sum(0)

    def simulate(
        self, model: Description, labels: Labels, theta: Vector, z: Matrix, generator: Generator
    ) -> Matrix:
        """One data set with the covariates `z`, with no data to start from."""
        x = draw_rows(model, theta[None], z, generator)[0]
        warn_of_improper_draws(model, labels, theta[None], x, z)
        return x

    def replicate(
        self,
        problem: Problem,
        thetas: Thetas,
        generator: Generator,
        progress: Callable[[float], object] = lambda share: None,
    ) -> Float[np.ndarray, "thetas rows coordinates"]:
        """A data set like the problem's own, for each of `thetas`."""
        (x,), (z,) = problem.table.x, problem.table.z
        drawn = draw_rows(problem.model, thetas, z, generator, problem.free, progress)
        warn_of_improper_draws(problem.model, problem.labels, extremes(thetas[None]), x, z)
        return drawn

    def given_other_rows(self, problem: Problem) -> list[Problem]:
        """The rows of new data, in sets whose models give each its law given all other rows."""
        return [problem]

    def together(self, problem: Problem) -> Drawer | None:
        """The means to draw all the rows at once, if none has a distribution of its own."""
        return None

    def pooled_draws(
        self, problem: Problem, theta: Vector, count: int, generator: Generator
    ) -> Matrix:
        """About so many rows, over the data's own covariates."""
        table = problem.table
        shares = table.weights[0] / table.count[0]
        chosen = generator.choice(len(shares), _COVARIATE_ROWS, p=shares)
        z = np.tile(table.z[0, chosen], (count // _COVARIATE_ROWS, 1))
        return draw_rows(problem.model, theta[None], z, generator, problem.free)[0]
