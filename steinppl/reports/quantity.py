"""What is to be averaged: an observed variable, or the user's function of several."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from steinppl.arrays import Indices, Mask, Matrix, Names
from steinppl.data.problem import Problem
from steinppl.data.sparsity import separate_parts
from steinppl.data.spelling import listed
from steinppl.data.table import distinct_rows
from steinppl.errors import ModelError
from steinppl.language.description import unpack
from steinppl.language.structure import Variable
from steinppl.runtime import compiled

Of: TypeAlias = str | Callable[..., Any] | None
"""An observed variable's name, or a function that takes some of one row's variables by name."""

_PROBES = 512
"""The made-up rows, and the real ones, at which a function's range and its arguments are seen."""
_DECADES = 1.5
"""Made-up rows have free coordinates of up to 10 to the power of ± this. Their logs and logits
then reach the ends of the support."""
_ENDLESS = 1e30
"""How far out made-up rows go on a line. Counts go to its square root, and a function that passes
its fourth root is taken to be unbounded."""
_RUN = 2**12
"""A function is compiled for so many rows at a time."""


@dataclass(frozen=True)
class Quantity:
    name: str
    function: Callable[[Matrix], Matrix]
    """From flat rows to their flat values. An angle's are on the unit circle, as exp(i x)."""
    coords: dict[str, Names]
    """The labels along each of the value's own dimensions."""
    reads: Callable[[], np.ndarray]
    """Gives value × coordinate: which coordinates each value depends on."""
    range: Callable[[Problem], tuple[Any, Any]]
    """Gives the least and the greatest that each value can be, at some rows."""
    angle: bool = False
    smooth: bool = True
    """Whether it is sure to change little from one count to the next."""
    bounded: bool = False
    """Whether it is an indicator or an angle, whose expectation is sure to exist."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def given_rest(self, problem: Problem) -> Iterator[tuple[Indices, Mask]]:
        """Sets of values, each with the coordinates that they depend on. The rest can be held."""
        reads = self.reads().copy()
        for part in separate_parts(problem.model.space(problem.table.z[0, :1])):
            reads[:, part] = reads[:, part].any(1, keepdims=True)
        reads[~reads.any(1)] = reads.any(0)
        first, which = distinct_rows(1.0 * reads)
        return ((np.flatnonzero(which == k), reads[row]) for k, row in enumerate(first))


def read_quantity(of: Of, problem: Problem) -> Quantity:
    """`problem` has the fit's own rows."""
    observed = {variable.name: variable for variable in problem.structure.observed}
    if callable(of):
        return _of_function(of, problem)
    if of is None and len(observed) == 1:
        return _of_variable(problem.structure.observed[0], problem)
    if not (isinstance(of, str) and of in observed):
        raise ModelError(
            f"`of` is {of!r}. Give the name of an observed variable ({listed(observed)}), or a "
            "function that takes some of them by name."
        )
    return _of_variable(observed[of], problem)


def _columns(problem: Problem, name: str) -> Indices:
    observed = problem.structure.observed
    return np.flatnonzero(np.repeat([v.name == name for v in observed], [v.size for v in observed]))


def _own_coords(problem: Problem, name: str) -> dict[str, Names]:
    return {dim: problem.labels.coords[dim] for dim in problem.labels.dims[name]}


def _of_variable(variable: Variable, problem: Problem) -> Quantity:
    name, columns = variable.name, _columns(problem, variable.name)
    coords, reads = (
        _own_coords(problem, name),
        np.eye(problem.table.x.shape[2], dtype=bool)[columns],
    )
    if variable.levels:
        dim, codes = problem.labels.levels[name], np.arange(variable.levels)
        return Quantity(
            name,
            lambda x: 1.0 * (x[:, columns, None] == codes).reshape(len(x), -1),
            coords | {dim: problem.labels.coords[dim]},
            lambda: np.repeat(reads, len(codes), 0),
            lambda rows: (0.0, 1.0),
            bounded=True,
        )
    if variable.kind and variable.kind.periodic:
        return Quantity(
            name,
            lambda x: np.exp(1j * x[:, columns]),
            coords,
            lambda: reads,
            lambda rows: (-np.inf, np.inf),
            angle=True,
            bounded=True,
        )

    def ends(rows: Problem) -> tuple[Any, Any]:
        support = rows.model.space(rows.table.z[0]).supports[
            rows.structure.observed.index(variable)
        ]
        return support.value_range

    return Quantity(name, lambda x: x[:, columns], coords, lambda: reads, ends)


def arguments(function: Callable[..., Any], known: Sequence[str], what: str) -> list[str]:
    """The names that a user's function takes, out of those `known`."""
    try:
        wanted = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ModelError(f"Give a function that takes {what} by name, not {function!r}.") from None
    if any(each.kind == each.VAR_KEYWORD for each in wanted):
        return list(known)
    names = [each.name for each in wanted if each.name in known or each.default is each.empty]
    unnamed = any(each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in wanted)
    if unnamed or not names or set(names) - set(known):
        raise ModelError(
            f"The function takes {listed(names) or 'nothing'}, but the {what} are {listed(known)}. "
            "Name its arguments after some of those, or give it **values."
        )
    return names


@dataclass(frozen=True)
class _UserFunction:
    """A function of one row, applied to many. A category reaches it as its label."""

    function: Callable[..., Any]
    problem: Problem
    names: list[str]

    def _values(self, x: Matrix) -> dict[str, np.ndarray]:
        observed, labels, found = self.problem.structure.observed, self.problem.labels, {}
        for variable, value in zip(observed, unpack(observed, x), strict=True):
            if variable.name in self.names:
                value = value.astype(int) if variable.kind and variable.kind.discrete else value
                dim = labels.levels.get(variable.name)
                found[variable.name] = labels.coords[dim][value] if dim else value
        return found

    def _one_at_a_time(self, x: Matrix) -> np.ndarray:
        used = np.concatenate([_columns(self.problem, name) for name in self.names])
        first, which = distinct_rows(x[:, used])
        values = self._values(x[first])
        rows = zip(*values.values(), strict=True)
        return np.array([self.function(**dict(zip(values, r, strict=True))) for r in rows])[which]

    def _in_jax(self, x: Matrix) -> np.ndarray:
        runs = np.resize(x, (-(-len(x) // _RUN), _RUN, x.shape[1]))
        return np.concatenate([self._compiled(self._values(run)) for run in runs])[: len(x)]

    @functools.cached_property
    def _compiled(self) -> Callable[[dict[str, np.ndarray]], jax.Array]:
        return compiled(jax.vmap(lambda values: jax.numpy.asarray(self.function(**values))))

    def _in_numpy(self, x: Matrix) -> np.ndarray:
        return np.asarray(self.function(**self._values(x)))

    def quickest(self, x: Matrix) -> Callable[[Matrix], np.ndarray]:
        """The first way that agrees with calling it on each of the rows `x`."""
        expected = self._one_at_a_time(x)
        if expected.dtype.kind not in "biuf":
            raise ModelError(f"The function `of` gave {expected[0]!r}. It must give numbers.")
        for way in self._in_numpy, self._in_jax:
            with contextlib.suppress(Exception):  # It may use what only one library allows.
                found = way(x)
                if found.shape == expected.shape and np.allclose(found, expected, 1e-6, 0, True):
                    return way
        return self._one_at_a_time


def _probes(problem: Problem) -> Matrix:
    """Real rows, and made-up ones from all over the support, some of them all high or all low."""
    random, (x,), (z,) = np.random.default_rng(0), problem.table.x, problem.table.z
    rows = random.integers(len(x), size=_PROBES)
    space = problem.model.space(z[rows])
    shape = _PROBES, len(space.axes)
    high = random.random(shape) < random.uniform(-0.1, 1.1, (_PROBES, 1))
    far = space.linear_axes & (random.random((_PROBES, 1)) < 0.5)
    size = np.where(far, _ENDLESS, 10 ** random.uniform(-_DECADES, _DECADES, shape))
    whole = np.equal(space.axes, "integer")
    size = np.where(whole, np.round(np.minimum(size, _ENDLESS**0.5)), size)
    return np.r_[
        x[rows], space.embed(np.clip(np.where(high, size, -size), *space.axis_limits()))[0]
    ]


def _of_function(function: Callable[..., Any], problem: Problem) -> Quantity:
    names = arguments(function, [v.name for v in problem.structure.observed], "observed variables")
    probes = _probes(problem)
    call = _UserFunction(function, problem, names).quickest(probes[:_PROBES])
    shape, indicator = call(probes[:2]).shape[1:], call(probes[:2]).dtype == bool

    def flat(x: Matrix) -> Matrix:
        return call(x).reshape(len(x), -1).astype(float)

    @functools.cache
    def reads() -> np.ndarray:
        found = np.zeros((seen.shape[1], probes.shape[1]), bool)
        for column in np.concatenate([_columns(problem, name) for name in names]):
            changed = probes.copy()
            changed[:, column] = np.random.default_rng(column).permutation(probes[:, column])
            found[:, column] = (np.abs(flat(changed) - seen) > 0).any(0)
        return found

    seen = flat(probes)
    if (seen == seen[0]).all() and any(name in problem.labels.levels for name in names):
        raise ModelError(
            "The function `of` is the same at every value. A category reaches it as its label, "
            'such as "red", and not as a code.'
        )
    low, high = (
        np.where(np.abs(end) < _ENDLESS**0.25, end, sign * np.inf)
        for sign, end in ((-1, np.fmin.reduce(seen)), (1, np.fmax.reduce(seen)))
    )
    ends = (0.0, 1.0) if indicator else np.where(low < high, [low, high], [[-np.inf], [np.inf]])
    alike = [v.name for v in problem.structure.observed if v.name in names and v.shape == shape]
    coords = {f"of_dim_{axis}": np.arange(size) for axis, size in enumerate(shape)}
    name = getattr(function, "__name__", "<")
    return Quantity(
        "value" if name.startswith("<") else name,
        flat,
        _own_coords(problem, alike[0]) if alike else coords,
        reads,
        lambda rows: (ends[0], ends[1]),
        smooth=False,
        bounded=indicator,
    )
