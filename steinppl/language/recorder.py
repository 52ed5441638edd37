"""The effect handler that runs a model once and notes what it declares."""

import math
import threading
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Literal, Protocol

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, ImproperUniform, Unit, constraints
from numpyro.primitives import Messenger

from steinppl import compat
from steinppl.errors import ModelError
from steinppl.language.censored_distributions import INTERVAL, Subject, ends
from steinppl.language.formula import RightSide
from steinppl.language.linear import Columned
from steinppl.language.statements import Declaration, stored_name
from steinppl.supports.categories import Categorical

Role = Literal[
    "observed", "covariate", "neighbor", "parameter", "factor", "deterministic", "normalizer"
]
Message = dict[str, Any]
Lengths = tuple[int | None, ...]

_UNKNOWN_LENGTH = 2
"""Stands in for the length of a dimension, until the variable that gives it has been read."""


class Shapes(Protocol):
    """What running a model needs to know of its data."""

    def shape_of(self, role: Role, name: str, declaration: Declaration) -> tuple[int, ...]:
        """The shape of one row's value of a variable."""

    def lengths(self, name: str, dims: tuple[str, ...]) -> Lengths:
        """The lengths of some dimensions that a statement names, as far as they are known yet."""

    def whole(self, name: str) -> bool:
        """Whether a covariate holds only whole numbers."""

    def code(self, name: str, formula: RightSide) -> Columned:
        """Add a formula's columns to the data, under the names of its `Naming`."""

    def suggest(self, dim: str, labels: Sequence[object]) -> None:
        """Take note of the labels that a model gives a dimension."""


@dataclass(frozen=True)
class Term:
    """How a `sample` or `factor` statement adds to the log density."""

    log_density: jax.Array
    shape: tuple[int, ...]
    """The shape of the terms, before they were added up."""
    distribution: Distribution
    """The distribution, without `expand`, `to_event` or `mask`."""
    masks: list[jax.typing.ArrayLike]
    scaled: bool
    repetition: str | None
    """What makes it count the same value several times, if anything does."""
    absorbable: bool
    """Whether it is a user's own factor, which the normaliser absorbs if no row enters it."""
    ends: tuple[jax.Array, ...] = ()
    """Those of a censored distribution, if its density is that of the true value."""


@dataclass(frozen=True)
class Site:
    """One executed statement. A parameter's `term` is its prior."""

    role: Role
    name: str
    value: jax.Array
    declaration: Declaration = field(default_factory=Declaration)
    term: Term | None = None


class Recorder(Messenger):
    """Gives each variable its value from `inputs`, or a placeholder if it is not there yet.

    Categorical variables and those named in `integers` are integers, and all others are floats.
    """

    def __init__(
        self,
        inputs: Mapping[str, jax.Array],
        shapes: Shapes,
        integers: Collection[str] = (),
        subjects: Mapping[str, Subject] = MappingProxyType({}),
    ) -> None:
        super().__init__()
        self.subjects = subjects
        """What each statement with a censored distribution is about, once that is known."""
        self.inputs, self.shapes, self.integers = inputs, shapes, set(integers)
        self.lengths: list[tuple[str, tuple[str, ...], Lengths]] = []
        """Each statement that needed the lengths of dimensions, and what was known of them then."""
        self.sites: list[Site] = []
        self.complete = True
        """False once a placeholder has been handed out."""
        self._thread = threading.get_ident()

    def __enter__(self) -> None:
        self._trace = jax.extend.core.get_opaque_trace_state()
        super().__enter__()

    def process_message(self, msg: Message) -> None:
        if threading.get_ident() != self._thread:
            return
        msg["stop"] = True  # Handlers around the call to `fit` are not part of the model.
        kind, name = msg["type"], stored_name(str(msg.get("name")))
        if kind in ("observed", "covariate"):
            msg["value"] = self._variable(kind, msg["name"], msg["declaration"])
        elif kind == "neighbor":
            msg["value"] = self._neighbor(msg["declaration"])
        elif kind == "lengths":
            msg["value"] = self._lengths(msg["of"], msg["dims"])
        elif kind == "formula":
            msg["value"] = self.shapes.code(msg["of"], msg["formula"])
        elif kind == "labels":
            self.shapes.suggest(msg["of"], msg["labels"])
            msg["value"] = ()
        elif kind == "sample" and msg["value"] is not None:
            self._add(Site("factor", name, msg["value"], term=self._factor(name, msg)))
        elif kind == "sample":
            self._sample(name, msg)
        elif kind == "param" and msg["value"] is None:
            self._param(name, msg)
        elif kind == "deterministic":
            declaration = msg.get("declaration", Declaration())
            self._add(Site("deterministic", name, jnp.asarray(msg["value"], float), declaration))
        elif kind == "log_normalizer":
            self.sites.append(Site("normalizer", name, jnp.sum(msg["value"])))
        else:
            _refuse_unsupported(msg)

    @property
    def outdated(self) -> bool:
        """Whether a later statement has changed what is known of a dimension's length."""
        return any(self.shapes.lengths(name, dims) != then for name, dims, then in self.lengths)

    def _lengths(self, name: str, dims: tuple[str, ...]) -> tuple[int, ...]:
        self.lengths.append((name, dims, known := self.shapes.lengths(name, dims)))
        return tuple(_UNKNOWN_LENGTH if length is None else length for length in known)

    def _variable(self, role: Role, name: str, declaration: Declaration) -> jax.Array:
        if any(name in subject.others for subject in self.subjects.values()):
            role, declaration = "covariate", Declaration(dims=declaration.dims)
        shape, support = self.shapes.shape_of(role, name, declaration), declaration.support
        if paired := Subject(name, paired=True) in self.subjects.values():
            dims = declaration.dims and declaration.dims[:-1]
            shape, declaration = shape[:-1], replace(declaration, dims=dims)
        if isinstance(support, Categorical):
            self.integers.add(name)
            if isinstance(support.levels, str):
                (count,) = self._lengths(name, (support.levels,))
                declaration = replace(declaration, support=Categorical(support.levels, count))
        self._add(Site(role, name, value := self._input(name, shape), declaration))
        return jnp.stack([value, value], -1) if paired else value

    def _factor(self, name: str, msg: Message) -> Term:
        own, value = compat.without_wrappers(msg["fn"])[0], msg["value"]
        if name in self.subjects:
            true = next(site.value for site in self.sites if site.name == self.subjects[name].name)
            return replace(_term(msg | {"fn": own.base_dist, "value": true}), ends=ends(own, value))
        if isinstance(own, INTERVAL) and not jnp.ndim(value):  # There are no data to show two ends.
            msg = msg | {"value": jnp.stack([value, value])}
        return _term(msg)

    def _neighbor(self, declaration: Declaration) -> jax.Array:
        """A further input like the variable itself. Reading it again gives the same one."""
        of, graph = declaration.of, declaration.graph
        name = f"neighbor({of}, {graph})" if graph else f"neighbor({of})"
        known = {(site.role, site.name): site.value for site in self.sites}
        own = known.get(("observed", str(of)), known.get(("covariate", str(of))))
        if own is None:
            raise ModelError(
                f"sp.neighbor({of!r}) reads a variable that the model has not declared. Call "
                "sp.observed or sp.covariate with that name first."
            )
        if ("neighbor", name) in known:
            return known["neighbor", name]
        self.integers |= {name} if of in self.integers else set()
        self._add(Site("neighbor", name, self._input(name, own.shape), declaration))
        return self.sites[-1].value

    def _sample(self, name: str, msg: Message) -> None:
        prior = msg["fn"]
        base, masks = compat.without_wrappers(prior)
        if masks and name.endswith("_unobserved"):
            raise ModelError(
                f"The statement {name.removesuffix('_unobserved')!r} has an `obs_mask`, which "
                "needs an unknown for each gap in the data. Drop the rows with gaps, or remove the "
                'mask and give the default engine missing="impute", if the rows are not a field.'
            )
        if prior.support.is_discrete:
            raise ModelError(
                f"The parameter {name!r} has a discrete prior, and parameters must be continuous. "
                "Sum it out, or declare it with sp.observed if it is data."
            )
        declaration = msg["infer"].get("steinppl") or Declaration(prior.support)
        msg["value"] = self._input(name, tuple(prior.shape(msg["kwargs"]["sample_shape"])))
        flat = isinstance(base, ImproperUniform) or any(mask is False for mask in masks)
        self._add(Site("parameter", name, msg["value"], declaration, None if flat else _term(msg)))

    def _param(self, name: str, msg: Message) -> None:
        # A callable asks for a key. Any will do, since it gives only a shape and a start.
        with jax.ensure_compile_time_eval(), numpyro.handlers.seed(rng_seed=0):
            init = msg["fn"](*msg["args"], **msg["kwargs"])
        if name.endswith("$params") or isinstance(init, Mapping):
            raise ModelError(
                f"The parameter {name!r} is a module, or a tree of arrays. Declare each array of "
                "weights with sp.param, and pass them to the network yourself."
            )
        if init is None:
            raise ModelError(f"numpyro.param({name!r}) needs an array to start from. Use sp.param.")
        if compat.inside_reparameteriser():
            msg["value"] = init  # A setting of the reparameteriser, which MCMC holds fixed too.
            return
        declaration = Declaration(msg["kwargs"].get("constraint", constraints.real), init=init)
        msg["value"] = self._input(name, np.shape(init))
        self._add(Site("parameter", name, msg["value"], declaration))

    def _input(self, name: str, shape: tuple[int, ...]) -> jax.Array:
        if name in self.inputs and self.inputs[name].shape == shape:
            return self.inputs[name]
        self.complete = False
        # The product is traced, so the model cannot branch on a placeholder either.
        return jnp.ones(shape, int if name in self.integers else float) * 1

    def _add(self, site: Site) -> None:
        computed = site.term is not None or site.role == "deterministic"
        if computed and jax.extend.core.get_opaque_trace_state() != self._trace:
            raise ModelError(
                f"The statement {site.name!r} is made inside jax.jit, vmap, scan or cond. Return "
                "the value from that function, and make the statement outside it."
            )
        for other in self.sites:
            # As in NumPyro, `sample("y", d, obs=y)` may carry the name of its data.
            paired = {other.role, site.role} in ({"observed", "factor"}, {"covariate", "factor"})
            if stored_name(other.name) == stored_name(site.name) and not paired:
                slash = " A result writes a slash as a dot." * (other.name != site.name)
                raise ModelError(
                    f"The name {site.name!r} is used twice, as {other.role} and as "
                    f"{site.role}.{slash} Give each statement a name of its own."
                )
        self.sites.append(site)


def _refuse_unsupported(msg: Message) -> None:
    kind = msg["type"]
    if kind == "plate" and msg["value"] is None:
        raise ModelError(
            f"The plate {msg['name']!r} takes a subsample, and a model describes one row. Remove "
            "a plate over the rows, and leave out `subsample_size` in any other."
        )
    if kind == "prng_key" and msg["kwargs"]["rng_key"] is None:
        raise ModelError(
            "The model asks for random numbers, by prng_key or by a sample statement that `block` "
            "hides. A density must be a fixed function: draw them first, and pass them in."
        )
    if kind == "mutable":
        raise ModelError(
            f"The model keeps mutable state in {msg['name']!r}. A density must be a fixed function "
            "of one row and the parameters: pass that state in as a constant."
        )
    if kind == "control_flow":
        raise ModelError(
            "The model uses NumPyro's own scan or cond. Use a Python loop, or compute the value "
            "with jax.lax.scan or jnp.where and make the statement outside it."
        )


def _term(msg: Message) -> Term:
    scale, (base, masks) = msg["scale"], compat.without_wrappers(msg["fn"])
    terms = msg["fn"].log_prob(msg["value"])
    unscaled = scale is None or (not isinstance(scale, jax.core.Tracer) and np.all(scale == 1))
    return Term(
        jnp.sum(terms if unscaled else scale * terms),
        jnp.shape(terms),
        base,
        masks,
        not unscaled,
        _repetition(msg, base),
        isinstance(base, Unit) and not compat.inside_reparameteriser(),
    )


def _repetition(msg: Message, base: Distribution) -> str | None:
    """The plate, or the expansion, along which a statement repeats one value."""
    outer = msg["fn"]
    if isinstance(base, Unit):
        own, distinct, counted = base.batch_shape, base.batch_shape, outer.shape()[:-1]
    else:
        shape = jnp.shape(msg["value"])
        own = shape[: max(len(shape) - outer.event_dim, 0)]
        distinct, counted = (np.broadcast_shapes(d.shape(), shape) for d in (base, outer))
    for plate in msg["cond_indep_stack"]:
        if plate.size > 1 and (len(own) < -plate.dim or own[plate.dim] == 1):
            return f"the plate {plate.name!r}, of size {plate.size},"
    if math.prod(counted) > math.prod(distinct):
        return f"an `expand` or a mask, to the shape {counted},"
    return None
