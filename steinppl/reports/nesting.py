"""Where a smaller model lies among a larger one's parameters, whatever the two call them.

Two densities are the same if their *contrasts* log p̄(x′) − log p̄(x) are, between values with the
same covariates. So the larger model's parameters are fitted to the smaller's contrasts, by least
squares. The models are nested if nothing is left over, there and in each direction from there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from steinppl.arrays import Mask, Matrix, Vector
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.evaluate import density_and_slopes, gradient_rows
from steinppl.data.latent import declared
from steinppl.data.problem import Problem
from steinppl.errors import ModelError
from steinppl.estimate.record import Fit
from steinppl.language.points import Point
from steinppl.solve.linalg import inverse, null_entries
from steinppl.solve.newton import minimise
from steinppl.solve.quadratic import Quadratic
from steinppl.solve.stopping import Stopping

_OTHERS = 2
"""The other values that each row is compared with."""
_SAME = 1e-4
"""The share of a contrast that may be left over. A limit, such as a negative binomial's Poisson, is
reached only to about five digits before rounding takes over."""
_INERT = 1e-3
"""A parameter is at its limit if a unit step in its log or logit changes contrasts by this
little."""
_MOST_SLOPES = 2**24
"""The most slopes in latent values that are held, which limits the rows that they are read at."""
_NEARLY = 0.99
"""A search that fails after this share of the way to a limit has failed for that reason."""
_FAR_OUT = 5.0
"""A real parameter beyond this may itself be a log or a logit at its limit."""


class Nesting(NamedTuple):
    point: Point
    """The larger model's parameters that give the smaller."""
    constraints: Matrix
    """Constraint × entry of a step from there. The smaller model is where they are all zero."""
    at_limit: Mask
    """Any entry of a step that they hold at an end of its range."""

    def is_reached(self, start: Point, end: Point) -> bool:
        """Whether a search has run all the way to that end."""
        moves = (self.point.tangent[0][:, self.at_limit] != 0).any(1)
        there, gone = (
            np.abs(each.theta - start.theta)[0, moves].sum() for each in (self.point, end)
        )
        return bool(moves.any() and gone >= _NEARLY * there)


def not_nested(reason: str) -> ModelError:
    return ModelError(
        f"The models are not nested: {reason}. Give the smaller one first, as a special case of "
        "the larger. Other models can be compared by sp.log_likelihood and arviz.compare."
    )


@dataclass(frozen=True)
class Contrasted:
    """Each row, followed by other values that it could have had."""

    x: Float[np.ndarray, "rows values coordinates"]

    @classmethod
    def of(cls, problem: Problem) -> "Contrasted":
        """Each coordinate comes from a random row. A count that stays as it was moves by one."""
        random, free = np.random.default_rng(0), problem.free[:, None]
        space = problem.model.space(problem.table.z[0, :, None])
        low, high = space.axis_limits()
        donors = random.integers(len(free), size=(len(free), _OTHERS, free.shape[2]))
        others = np.clip(np.take_along_axis(free, donors, 0), low, high)
        stuck = np.equal(space.axes, "integer") & (others == free).all(-1, keepdims=True)
        others = np.clip(others + stuck * np.where(others < high, 1, -1), low, high)
        return cls(space.embed(np.concatenate([free, others], 1))[0])

    def blocks(self, problem: Problem, point: Point, width: int) -> Iterator[Matrix]:
        """The contrasts and then their slopes along a step, for some rows at a time."""
        length = max(BLOCK_NUMBERS // (width * self.x.shape[1]), 1)
        for start in range(0, len(self.x), length):
            x, z = self.x[start : start + length], problem.table.z[0, start : start + length, None]
            found = density_and_slopes(problem.model, point, gradient_rows(problem.model, x, z))
            found = found.reshape(-1, *x.shape[:2])
            yield (found[..., 1:] - found[..., :1]).reshape(len(found), -1)


def locate_smaller(smaller: Problem, at: Point, larger: Problem, starts: list[Point]) -> Nesting:
    """The smaller model `at` some parameters. The search for it begins at each of the `starts`."""
    values, width = Contrasted.of(larger), larger.model.parameters.size

    def products(point: Point) -> tuple[Matrix, Matrix, Matrix, int]:
        """The sums of squares and products, of the gaps between the contrasts and of the slopes."""
        sums: tuple = (0.0, 0.0, 0.0, 0)
        for own, other in zip(
            values.blocks(larger, point, width), values.blocks(smaller, at, width), strict=True
        ):
            own, other = (each[:, np.isfinite(other[0])] for each in (own, other))
            sides, slopes = np.r_[own[:1] - other[:1], other], own[1:]
            parts = (sides**2).sum(1), slopes @ sides.T, slopes @ slopes.T, own.shape[1]
            sums = tuple(total + part for total, part in zip(sums, parts, strict=True))
        return sums

    def objective(point: Point, last: object) -> tuple[Quadratic, tuple]:
        squares, cross, gram, _ = found = products(point)
        return Quadratic.of_likelihood(squares[:1] / 2, cross[None, :, 0], gram[None]), found

    for start in starts:
        found = minimise(
            objective, larger.model.parameters, start, Stopping(limit=60, shortest=1e-6)
        )
        squares, cross, gram, count = found.details
        if squares[0] <= _SAME**2 * max(squares[1], count):
            break
    else:
        raise not_nested("no parameters of the larger one give the smaller")
    directions = inverse(gram[None])[0] @ cross[:, 2:]
    if ((directions * cross[:, 2:]).sum(0) < (1 - _SAME) * squares[2:]).any():
        raise not_nested("the smaller one has a term that the larger lacks")
    sizes, usual = np.sqrt(np.diag(gram)), np.sqrt(np.diag(products(starts[0])[2]))
    inert = _at_a_limit(larger, found.point, sizes / np.sqrt(count)) | (sizes < _INERT * usual)
    if inert.sum() > 1 or null_entries(gram[np.ix_(~inert, ~inert)][None]).any():
        raise ModelError(
            "Where the larger model is the smaller, some of its parameters have no effect, as with "
            "a mixture's spare component, or several are at their limits. The statistic is then "
            "not χ². Find its law by fitting rows from sp.simulate."
        )
    constraints = (
        linalg.null_space((directions * sizes[:, None] / np.sqrt(squares[2:])).T).T * sizes
    )
    return Nesting(found.point, constraints, inert)


def _at_a_limit(problem: Problem, point: Point, sensitivity: Vector) -> Mask:
    """`sensitivity` is the usual change in a contrast, for a unit step in each entry."""
    real = problem.model.parameters.kinds == "real"
    size = np.abs(point.theta[0] @ point.tangent[0])
    return np.where(real, (size > _FAR_OUT) & (size * sensitivity < _INERT), sensitivity < _INERT)


def effects_are_nested(smaller: Fit, larger: Fit, problems: tuple[Problem, Problem]) -> bool:
    """Whether the larger model has each of the smaller's groupings, and can mimic its effects.

    That is, whether a random change in the smaller's latent values changes the contrasts as some
    change in the larger's does. Each is read at its estimate, with its effects at their means.
    """
    if smaller.integrated is None or larger.integrated is None:
        return smaller.integrated is None
    both = smaller.integrated, larger.integrated
    own, other = ({member.shape[:1] for member in each.hierarchy.latent} for each in both)
    size = max(problem.model.parameters.size for problem in problems)
    rows = np.arange(len(problems[0].rows))[: max(_MOST_SLOPES // (size * (1 + _OTHERS)), 1)]
    values, slopes = Contrasted.of(problems[1].subset(rows)), []
    for problem, each in zip(problems, both, strict=True):
        theta = np.asarray(declared(each.hierarchy, each.outer.point.theta[0], 0 * each.standard))
        point = Point(theta[None], np.eye(len(theta))[None][..., each.hierarchy.is_latent])
        found = np.hstack(list(values.blocks(problem.subset(rows), point, size)))[1:]
        found = found if len(found) == len(each.standard) else found[each.hierarchy.is_latent]
        slopes.append(np.nan_to_num(found / np.linalg.norm(found, axis=1, keepdims=True)))
    change = np.random.default_rng(0).normal(size=len(slopes[0])) @ slopes[0]
    left = lsqr(sparse.csr_array(slopes[1].T), change, atol=0, btol=_SAME**2, conlim=0)[3]
    return own <= other and bool(left <= np.sqrt(_SAME) * np.linalg.norm(change))
