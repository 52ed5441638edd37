"""The `@model` decorator, and how a model prints."""

import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from steinppl.errors import ModelError
from steinppl.language.formula import RightSide, terms_of
from steinppl.language.isolation import isolated
from steinppl.language.linear import Columned, GroupColumns, Naming
from steinppl.language.recorder import Lengths, Recorder, Role, Site
from steinppl.language.statements import Declaration, tracing
from steinppl.runtime import in_float64
from steinppl.supports.categories import Categorical

_GUESSED_SIZES = (3, 2, 4, 5, 6, 8, 10)
"""The lengths to try for a vector when a model is printed without data, commonest first."""


class Model:
    """A function that describes one row, with any arguments that are bound to it.

    Make one with `model`. Printing it shows what it declares.
    """

    def __init__(
        self,
        function: Callable[..., object],
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._args, self._kwargs = function, args, dict(kwargs or {})
        self._name: str = getattr(function, "__name__", "model")

    def __call__(self, *args: object, **kwargs: object) -> Any:
        """Bind arguments and return a new model. Inside another model, run the statements."""
        bound = Model(self._function, self._args + args, self._kwargs | kwargs)
        bound._bind(partial=not tracing.get())
        return bound._function(*bound._args, **bound._kwargs) if tracing.get() else bound

    def __reduce__(self) -> tuple[object, ...]:
        # Pickle finds a function by its name, which the decorator has given to a model. So the
        # function is renamed for where it now is.
        function = self._function
        name = getattr(function, "__qualname__", "")
        owner: object = sys.modules.get(getattr(function, "__module__", ""))
        for part in name.split("."):
            owner = getattr(owner, part, None)
        if isinstance(owner, Model) and owner._function is function:
            function.__qualname__ = f"{name}.__wrapped__"
        return Model, (function, self._args, self._kwargs)

    def _bind(self, partial: bool) -> None:
        signature = inspect.signature(self._function)
        try:
            (signature.bind_partial if partial else signature.bind)(*self._args, **self._kwargs)
        except TypeError as error:
            raise ModelError(
                f"The model {self._name}{signature} cannot be run: {error}. Call the model to "
                f"bind its arguments, as in sp.fit({self._name}(...), data)."
            ) from None

    def _run(self, recorder: Recorder) -> None:
        self._bind(partial=False)
        token = tracing.set(True)
        try:
            with recorder:
                self._function(*self._args, **self._kwargs)
        finally:
            tracing.reset(token)

    def __repr__(self) -> str:
        runs, problem = _dry_runs(self)
        rows = [("name", "role", "shape", "support", "prior")]
        rows += [_row(*sites) for sites in zip(*runs, strict=False)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        ending = [f"  (the rest cannot be shown yet: {problem})"] if problem else []
        return "\n".join([f"Model {self._name}", *lines, *ending])


def model(function: Callable[..., object]) -> Model:
    """Make a model of a function that describes one row.

    If the function takes arguments, calling the model binds them and gives another model. Inside
    another model, the call runs its statements and returns what the function returns.

    Parameters
    ----------
    function
        A function that declares its variables with `observed`, `covariate` and `param`, and adds
        to the log density with `factor`. JAX must be able to trace it.

    Returns
    -------
    Model
        The model, to give to `fit` or `simulate`. Printing it shows what it declares.

    Examples
    --------
    >>> @sp.model
    ... def polynomial(degree):
    ...     x = sp.observed("x")
    ...     theta = sp.param("theta", shape=degree)
    ...     sp.factor("energy", theta @ jnp.stack([x**k for k in range(1, degree + 1)]))
    >>> polynomial(4)
    Model polynomial
      name    role       shape      support  prior
      x       observed   from data  real
      theta   parameter  4          real     flat
      energy  factor
    """
    if not callable(function):
        raise ModelError(f"@sp.model decorates a function, not {function!r}.")
    return function if isinstance(function, Model) else Model(function)


@dataclass(frozen=True)
class _Guess:
    """Shapes for want of data: every length is `size`, and variables have so many dimensions."""

    size: int
    observed: int
    covariate: int
    known: dict[str, int] = field(default_factory=dict)
    """The lengths that the model itself gives."""

    def shape_of(self, role: Role, name: str, declaration: Declaration) -> tuple[int, ...]:
        if declaration.shape is not None:
            return declaration.shape
        rank = max(getattr(self, role), getattr(declaration.support, "event_dim", 0))
        if declaration.dims:
            return tuple(self.known.get(dim, self.size) for dim in declaration.dims)
        return (
            () if role == "covariate" and declaration.support is not None else (self.size,) * rank
        )

    def lengths(self, name: str, dims: tuple[str, ...]) -> Lengths:
        return tuple(self.known.get(dim, self.size) for dim in dims)

    def whole(self, name: str) -> bool:
        return False

    def code(self, name: str, formula: RightSide) -> Columned:
        """As if each of a group's terms were one column."""
        groups = []
        for term in formula.groups:
            sizes = [len(terms_of(block)) for block in term.blocks]
            self.known[Naming(f"{name}_{term.name}").terms] = count = sum(sizes)
            groups.append(GroupColumns(count, slice(0, max(sizes)), np.zeros(count)))
        return Columned(self.size * bool(terms_of(formula.fixed)), False, tuple(groups))

    def suggest(self, dim: str, labels: Sequence[object]) -> None:
        self.known[dim] = len(labels)


@in_float64
def _dry_runs(model: Model) -> tuple[list[list[Site]], str]:
    """Run a model without data, by guessing their shapes.

    Two runs with different guesses tell the sizes that come from the data from the fixed ones.
    """
    longest: list[Site] = []
    problem = ""
    for observed, covariate in itertools.product((0, 1), (1, 0)):
        runs = []
        for size in _GUESSED_SIZES:
            recorder = Recorder({}, _Guess(size, observed, covariate))
            try:
                with isolated():
                    jax.make_jaxpr(functools.partial(model._run, recorder))()
            except Exception as error:  # A wrong guess can fail in any way.
                if len(recorder.sites) >= len(longest):
                    longest = recorder.sites
                    problem = str(error) if isinstance(error, ModelError) else "it needs the data"
                continue
            runs.append(recorder.sites)
            if len(runs) == 2:
                break
        if runs:
            return runs, ""
    return [longest], problem


def _row(site: Site, *others: Site) -> tuple[str, str, str, str, str]:
    declaration, shape, support, prior = site.declaration, "", "", ""
    if site.role in ("observed", "covariate", "neighbor") and declaration.shape is None:
        shape = "from data"
    elif site.role not in ("factor", "normalizer"):
        varies = any(other.value.shape != site.value.shape for other in others)
        shape = "from data" if varies else " × ".join(map(str, site.value.shape)) or "scalar"
    if declaration.dims:
        shape += f" ({', '.join(declaration.dims)})"
    if declaration.support is not None:
        support = _support_name(declaration.support)
    if site.role == "parameter":
        prior = "flat" if site.term is None else type(site.term.distribution).__name__
    return site.name, site.role, shape, support, prior


def _support_name(support: Constraint) -> str:
    """A constraint as the user would write it."""
    if isinstance(support, Categorical):
        return repr(support)
    for name, known in vars(constraints).items():
        if known is support:
            return name
    name = next(
        (n for n, known in vars(constraints).items() if known is type(support) and n[0] != "_"),
        "custom",
    )
    bounds = ["…" if isinstance(v, jax.Array) else str(v) for v in jax.tree.leaves(support)]
    return f"{name}({', '.join(bounds)})"
