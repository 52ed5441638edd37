"""DLE with some entries of the parameters chosen to be exactly zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.designs.base import Needs
from steinppl.engines.base import Engine
from steinppl.engines.dle import DLE
from steinppl.errors import ModelError, warn
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit, Selected
from steinppl.language.points import advance
from steinppl.runtime import require_memory
from steinppl.solve.starts import default_start
from steinppl.sparse.entries import Entries
from steinppl.sparse.selecting import choose_entries
from steinppl.sparse.unselected import without_selection

_TERMS, _BLOCKS = 3.0, 8.0
"""The copies of every row's slopes, and of each move's block of the Hessian, held at once."""


@dataclass(frozen=True)
class SparseDLE(Engine):
    """Choose which entries of some parameters are zero, and fit the rest by DLE.

    It follows an L1 path, takes one point on it, and refits the entries that are not zero there.
    There may be more parameters than rows. The result is as for `DLE`, and its `fit` group also has
    `selected` by `parameter`, `path` by `penalty` and `parameter`, `ebic` by `penalty`, and
    `chosen_penalty`. Standard errors are those of the refit, and ignore the selection. Tests
    that must allow for it read the group `unselected`, which has the estimate with no zeros.

    Parameters
    ----------
    sparse
        The name of a parameter whose entries may be zero, or a list of names. For a positive
        definite matrix, the entries off its diagonal may be.
    penalty
        "ebic" takes the point with the least extended BIC. A number takes the point at that
        penalty, where an entry is kept if its z-score is above about penalty × √n.

    Examples
    --------
    >>> @sp.model
    ... def regression():
    ...     z = sp.covariate("z")
    ...     sp.factor("error", -((sp.observed("y") - z @ sp.param("beta", shape=z.shape)) ** 2) / 2)
    >>> z, noise = np.split(np.random.default_rng(0).normal(size=(100, 6)), [5], 1)
    >>> result = sp.fit(regression, {"z": z, "y": z[:, 2] + noise[:, 0]}, sp.SparseDLE("beta"))
    >>> result["fit"]["selected"].values.tolist()
    [False, False, True, False, False]
    """

    sparse: str | Sequence[str]
    penalty: str | float = "ebic"
    _dense: ClassVar[bool] = False
    _needs: ClassVar[Needs] = Needs.SEPARATE_ROWS

    def __post_init__(self) -> None:
        many = isinstance(self.sparse, list | tuple | set)
        names = tuple(self.sparse) if many else (self.sparse,)
        if not (names and all(isinstance(name, str) for name in names)):
            raise ModelError(f"`sparse` is {self.sparse!r}. Give a parameter's name, or a list.")
        object.__setattr__(self, "sparse", names if many else self.sparse)
        number = isinstance(self.penalty, Real) and not isinstance(self.penalty, bool)
        if not (0 <= float(self.penalty) < np.inf if number else self.penalty == "ebic"):
            raise ModelError(f'`penalty` is {self.penalty!r}. Give "ebic", or a number from 0 up.')

    def _fit(self, problem: Problem) -> Fit:
        parameters = problem.model.parameters
        entries = Entries.of(
            parameters, [self.sparse] if isinstance(self.sparse, str) else self.sparse
        )
        _require_memory(problem)
        penalty = None if isinstance(self.penalty, str) else float(self.penalty)
        choice = choose_entries(problem, entries, penalty)
        # A convex loss of discrete values, which have no units, is quicker without a start.
        easy = problem.structure.convex and problem.structure.discrete.all()
        start = np.full(parameters.size, np.nan) if easy else choice.theta
        chosen = entries.restricted(problem, choice.chosen, start)
        if chosen.model.parameters.free:
            fit = DLE()._fit(chosen)
        else:
            zero = advance(parameters, np.zeros((1, parameters.size)))
            review(Fit(problem, zero, Assumes.STEIN_IDENTITY))
            fit = Fit(chosen, default_start(chosen), Assumes.NOTHING)
        for warning in choice.warnings:
            warn(warning)
        path = choice.penalty, choice.penalties, choice.path, choice.criterion
        unselected = without_selection(problem, choice.theta) if problem.per_row else None
        selected = Selected(entries.in_theta(choice.chosen), *path, unselected)
        return replace(fit, selected=selected)


def _require_memory(problem: Problem) -> None:
    """It takes work to find that a model is a network, so the least that one needs comes first."""
    size, (_, rows, coordinates) = problem.model.parameters.size, problem.table.x.shape
    what = f"A sparse fit with {size:,} parameters", "Use a model with fewer parameters."
    require_memory(_TERMS * size * rows + _BLOCKS * size**2 / max(coordinates, 2), *what)
    narrow = problem.is_network and not problem.structure.outputs.priors  # A prior's is dense.
    blocks = np.sum(problem.sparsity.touched.sum(1) ** 2.0) if narrow else size**2 / 2
    require_memory(_TERMS * size * rows + _BLOCKS * blocks, *what)
