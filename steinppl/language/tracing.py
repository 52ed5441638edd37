"""From a user's function to a checked `Description`."""

import contextlib
import functools
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.errors import DataError, ModelError
from steinppl.language.description import Bound, Description, Outputs, Structure, Variable
from steinppl.language.fingerprint import Memo, fingerprint
from steinppl.language.graph import Graph, in_double, intern
from steinppl.language.model import Model
from steinppl.language.parameters import Parameter, Parameters
from steinppl.language.recorder import Recorder, Role, ShapeOf, Site
from steinppl.language.statements import Declaration
from steinppl.runtime import Array
from steinppl.supports import classify

_INPUTS: tuple[Role, ...] = ("parameter", "observed", "covariate")
_LIBRARY = re.compile(r"/(jax/|numpyro/|steinppl/(language|stein)/|contextlib\.py)")
_structure = functools.lru_cache(maxsize=256)(Structure)


@dataclass(frozen=True)
class Traced:
    """A description, and what the model says that compiled code does not depend on."""

    description: Description
    name: str
    init: Array
    """The user's starting values, flat, with NaN where there is none."""
    dims: Mapping[str, tuple[str, ...]]
    order: tuple[str, ...]
    """Parameters and deterministics in the order declared."""
    requests: tuple[tuple[Role, str, Declaration, tuple[int, ...]], ...]
    """What the model asked of the data, and the shapes that it was given."""
    integers: frozenset[str]
    """The variables that were passed as integers, because the model indexes with one."""

    @property
    def structure(self) -> Structure:
        return self.description.structure

    @property
    def covariates(self) -> tuple[Variable, ...]:
        return self.structure.covariates


_traced: Memo[Traced] = Memo()


def trace(model: Model, shape_of: ShapeOf, whole: Callable[[str], bool]) -> Traced:
    """Trace a model. `whole(name)` says whether a covariate holds only whole numbers."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, but got {model!r}. Decorate the function with @sp.model."
        )
    key = fingerprint(model)
    known = _traced.get(key)
    if (
        known is not None
        and all(shape_of(*request[:3]) == request[3] for request in known.requests)
        and all(whole(v.name) for v in known.covariates if v.name in known.integers)
    ):
        return known
    return _traced.put(key, in_double(lambda: _trace(model, shape_of, whole)))


def _trace(model: Model, shape_of: ShapeOf, whole: Callable[[str], bool]) -> Traced:
    # The inputs are only known once the model has run, so the first run is on placeholders.
    inputs: dict[str, jax.ShapeDtypeStruct] = {}
    integers: set[str] = set()
    for _ in range(32):
        run = _Run(model, shape_of, list(inputs))
        try:
            with explained(f"The model {model._name}"):
                closed = jax.make_jaxpr(run)(*inputs.values())
        except (TypeError, IndexError, ValueError) as error:
            more = {site.name for site in run.sites("observed", "covariate") if _whole(site, whole)}
            if "integer" not in str(error) or not more or (more <= integers and run.complete):
                if isinstance(error, ModelError | DataError) or "same dtypes" in str(error):
                    raise
                rows = [f"{s.name} {s.value.shape}" for s in run.sites("observed", "covariate")]
                raise ModelError(
                    f"The model {model._name} fails{_place(error)}: {error}. It is given one row "
                    f"at a time, with the shapes {', '.join(rows) or 'still unknown'}."
                ) from error
            integers |= more
            closed = None
        declared = {
            site.name: jax.ShapeDtypeStruct(
                site.value.shape, np.int64 if site.name in integers else np.float64
            )
            for site in run.sites(*_INPUTS)
        }
        if closed is not None and list(declared.items()) == list(inputs.items()):
            return _describe(run, *intern(closed), frozenset(integers))
        inputs = declared
    raise ModelError(f"The model {model._name} declares different variables each time it runs.")


@contextlib.contextmanager
def explained(subject: str) -> Iterator[None]:
    """Reword JAX's errors about traced values in the user's terms."""
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ModelError(
            f"{subject} branches on, or converts to a Python number, a value that depends on the "
            f"data or the parameters{_place(error)}. Use jnp.where in place of `if`, and "
            "jax.numpy in place of `math`."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise ModelError(
            f"{subject} hands a traced value to NumPy or SciPy, or masks with one{_place(error)}. "
            "Use jax.numpy and jax.scipy, jnp.asarray(table)[index], and jnp.where for a mask."
        ) from error


def _place(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.line and not _LIBRARY.search(f.filename.replace("\\", "/"))]
    return f", in the line `{own[-1].line}`" if own else ""


def _whole(site: Site, whole: Callable[[str], bool]) -> bool:
    return site.declaration.support.is_discrete if site.role == "observed" else whole(site.name)


class _Run:
    """One run of a model, as a function whose outputs are all the traced values that it makes."""

    def __init__(self, model: Model, shape_of: ShapeOf, names: list[str]) -> None:
        self.model, self.names = model, names
        self.recorder = Recorder({}, shape_of)
        self.outputs: list[Array] = []
        self.found: dict[tuple[str, str], Any] = {}

    @property
    def complete(self) -> bool:
        return self.recorder.complete

    def sites(self, *roles: Role) -> list[Site]:
        return [site for role in roles for site in self.recorder.sites if site.role == role]

    def __call__(self, *inputs: Array) -> list[Array]:
        self.recorder.inputs = dict(zip(self.names, inputs, strict=True))
        self.model._run(self.recorder)
        self.factors = self._emit([site.value for site in self.sites("factor")])
        priors = [site.log_prior for site in self.sites("parameter")]
        self.priors = self._emit([value for value in priors if value is not None])
        self.deterministics = self._emit([site.value for site in self.sites("deterministic")])
        self.normalizer = self._emit([site.value for site in self.sites("normalizer")])
        for site in self.sites("observed"):
            kind, *bounds = classify(site.name, site.declaration.support)
            self.found["bounds", site.name] = kind, *(self._bound(site, b) for b in bounds)
        for site in self.sites("parameter"):
            self.found["support", site.name] = self._defer(site.declaration.support)
            self.found["init", site.name] = self._defer(site.declaration.init)
        for site in self.sites("factor"):
            self.found["factor", site.name] = self._defer(site.distribution.support)
        return self.outputs

    def _emit(self, values: list[Array]) -> tuple[int, ...]:
        self.outputs += values
        return tuple(range(len(self.outputs) - len(values), len(self.outputs)))

    def _defer(self, tree: Any) -> tuple[list[Any], Any, tuple[int, ...]]:
        leaves, shape = jax.tree.flatten(tree)
        traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        outputs = self._emit([leaf for leaf, flag in zip(leaves, traced, strict=True) if flag])
        return [None if f else leaf for leaf, f in zip(leaves, traced, strict=True)], shape, outputs

    def _bound(self, site: Site, bound: Array) -> Bound:
        if bound is None:
            return None
        try:
            if isinstance(bound, jax.core.Tracer):
                return self._emit([jnp.broadcast_to(bound, site.value.shape).astype(float)])[0]
            values = np.broadcast_to(np.asarray(bound, float), site.value.shape)
        except ValueError:
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise ModelError(
                f"The bounds of {site.name!r} must broadcast to its shape {site.value.shape}, and "
                "be finite for all its entries or for none. Declare unlike entries separately."
            )
        return tuple(values.ravel().tolist())


def _describe(
    run: _Run, graph: Graph, constants: tuple[Array, ...], integers: frozenset[str]
) -> Traced:
    name, inputs = run.model._name, run.sites(*_INPUTS)
    needed: dict[Role, str] = {"observed": "observed", "parameter": "param", "factor": "factor"}
    for role, statement in needed.items():
        if not run.sites(role):
            noun = "observed variable" if role == "observed" else role
            raise ModelError(f"The model {name} has no {noun}. Declare one with sp.{statement}.")

    def reads(outputs: tuple[int, ...], *roles: Role) -> list[str]:
        flags = graph.prune(outputs)[1][len(constants) :] if outputs else [False] * len(inputs)
        return [s.name for s, flag in zip(inputs, flags, strict=True) if flag and s.role in roles]

    def forbid(what: str, outputs: tuple[int, ...], roles: tuple[Role, ...], remedy: str) -> None:
        if found := reads(outputs, *roles):
            kind = "the parameter" if roles == ("parameter",) else "the variable"
            raise ModelError(f"{what} depends on {kind} {found[0]!r}. {remedy}")

    def resolve(what: str, site: Site) -> Any:
        leaves, shape, outputs = run.found[what, site.name]
        forbid(f"The {what} of {site.name!r}", outputs, _INPUTS, "Use fixed numbers.")
        values = iter(graph.run(outputs, [*constants, *[None] * len(inputs)]) if outputs else ())
        leaves = [np.asarray(next(values)) if leaf is None else leaf for leaf in leaves]
        return shape.unflatten([np.asarray(v) if isinstance(v, jax.Array) else v for v in leaves])

    moving = "A support that moves with a parameter breaks Stein's identity: use fixed bounds."
    observed = []
    for site in run.sites("observed"):
        kind, lower, upper = run.found["bounds", site.name]
        traced = tuple(bound for bound in (lower, upper) if isinstance(bound, int))
        forbid(f"The support of {site.name!r}", traced, ("parameter",), moving)
        forbid(f"The support of {site.name!r}", traced, ("observed",), "Use fixed bounds.")
        observed.append(_observed(site, kind, lower, upper))
    for site in run.sites("factor"):
        bounds = run.found["factor", site.name][2]
        forbid(f"The support of the distribution at {site.name!r}", bounds, ("parameter",), moving)
    rows: tuple[Role, ...] = ("observed", "covariate")
    forbid("A prior", run.priors, rows, "Parameters are shared by all rows: use sp.factor.")
    for site, output in zip(run.sites("deterministic"), run.deterministics, strict=True):
        remedy = "Only functions of the parameters are reported: keep it as a plain variable."
        forbid(f"The deterministic {site.name!r}", (output,), rows, remedy)
    forbid("The log normaliser", run.normalizer, ("observed",), "Move that term to sp.factor.")

    kernel = tuple(output for output in run.factors if reads((output,), "observed"))
    for variable in observed:
        if variable.name not in reads(kernel, "observed"):
            raise ModelError(
                f"No factor depends on the observed variable {variable.name!r}. Use it in a "
                "factor, or remove it."
            )

    members = [
        Parameter.declare(site.name, site.value.shape, resolve("support", site))
        for site in run.sites("parameter")
    ]
    init = []
    for member, site in zip(members, run.sites("parameter"), strict=True):
        value = resolve("init", site)
        absent = np.broadcast_to(np.nan, member.size)
        init.append(absent if value is None else member.check(value, "init", interior=True))
    structure = _structure(
        graph,
        Parameters(tuple(members)),
        tuple(observed),
        tuple(Variable(site.name, site.value.shape) for site in run.sites("covariate")),
        tuple(Variable(site.name, site.value.shape) for site in run.sites("deterministic")),
        tuple(site.name for site in run.sites("factor")),
        Outputs(run.factors, kernel, run.priors, run.deterministics, run.normalizer),
    )
    return Traced(
        Description(structure, constants),
        name,
        np.concatenate(init),
        {site.name: _dims(site) for site in inputs if site.declaration.dims is not None},
        tuple(s.name for s in run.recorder.sites if s.role in ("parameter", "deterministic")),
        tuple(
            (
                s.role,
                s.name,
                Declaration(shape=s.declaration.shape, dims=s.declaration.dims),
                s.value.shape,
            )
            for s in run.recorder.sites
            if s.role in rows
        ),
        integers,
    )


def _observed(site: Site, kind: Any, lower: Bound, upper: Bound) -> Variable:
    shape = site.value.shape
    if kind.vector and (not shape or shape[-1] < 2):
        raise ModelError(
            f"The observed variable {site.name!r} has shape {shape} in each row, but its support "
            "needs a vector of two or more entries. Give an array of rows × entries, or "
            "declare `shape` to simulate."
        )
    if isinstance(lower, tuple) and isinstance(upper, tuple) and any(np.less_equal(upper, lower)):
        raise ModelError(f"The support of {site.name!r} needs its lower bound below its upper one.")
    return Variable(site.name, shape, kind, lower, upper)


def _dims(site: Site) -> tuple[str, ...]:
    dims = site.declaration.dims or ()
    if len(dims) != site.value.ndim:
        raise ModelError(
            f"{site.name!r} has shape {site.value.shape}, but its dims are {dims}. Give one name "
            "for each dimension, leaving out the rows."
        )
    return dims
