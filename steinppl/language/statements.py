"""The statements that a model is written in. Each is a message on NumPyro's handler stack."""

import contextvars
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, ImproperUniform, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.primitives import apply_stack

from steinppl.errors import ModelError
from steinppl.runtime import Array

Shape = int | Sequence[int]
Dims = str | Sequence[str]

tracing: contextvars.ContextVar[bool] = contextvars.ContextVar("tracing", default=False)


@dataclass(frozen=True)
class Declaration:
    """What a statement says about a variable."""

    support: Any = None
    shape: tuple[int, ...] | None = None
    dims: tuple[str, ...] | None = None
    init: Array = None


def stored_name(name: str) -> str:
    """A name as results hold it. netCDF reads a slash as a path."""
    return name.replace("/", ".")


def observed(
    name: str,
    *,
    support: Constraint = constraints.real,
    shape: Shape | None = None,
    dims: Dims | None = None,
) -> Array:
    """Declare a variable that the density is over.

    Parameters
    ----------
    name
        The variable's name in the data.
    support
        A constraint from `steinppl.constraints`. Its bounds may depend on covariates.
    shape
        The shape of one row's value. It comes from the data, and is needed only to simulate.
    dims
        A name for each dimension of one row's value.

    Returns
    -------
    Array
        One row's value. Angles arrive between −π and π.

    Examples
    --------
    >>> y = sp.observed("y", support=constraints.nonnegative_integer)
    """
    _check("observed", name, support)
    return _send("observed", name, Declaration(support, _shape(name, shape), _dims(name, dims)))


def covariate(name: str, *, dims: Dims | None = None) -> Array:
    """Declare a variable that the density is conditional on.

    Parameters
    ----------
    name
        The variable's name in the data.
    dims
        A name for each dimension of one row's value.

    Returns
    -------
    Array
        One row's value.

    Examples
    --------
    >>> z = sp.covariate("z", dims="predictor")
    """
    _check("covariate", name)
    return _send("covariate", name, Declaration(dims=_dims(name, dims)))


def param(
    name: str,
    *,
    shape: Shape = (),
    support: Constraint = constraints.real,
    prior: Distribution | None = None,
    init: Array = None,
    dims: Dims | None = None,
) -> Array:
    """Declare an unknown.

    Parameters
    ----------
    name
        The name that it is reported under.
    shape
        Its shape. Left out, it is the shape of the prior, or a scalar.
    support
        Any NumPyro constraint that has a bijection, or `circular` or `sphere`.
    prior
        A NumPyro distribution, which brings its own support. None is flat on the parameter's own
        scale.
    init
        A starting value, tried alongside the automatic ones. It is never required.
    dims
        A name for each dimension, whose labels come from `coords` or from the data.

    Returns
    -------
    Array
        The parameter's value.

    Examples
    --------
    >>> beta = sp.param("beta", shape=z.shape, prior=dist.Normal(0, 5), dims="predictor")
    """
    _check("param", name, support)
    sizes = _shape(name, shape) or ()
    if prior is None:
        site = ImproperUniform(constraints.real, sizes, ())
    elif not isinstance(prior, Distribution):
        raise ModelError(
            f"The prior of {name!r} is {prior!r}. Give a NumPyro distribution, such as "
            "numpyro.distributions.Normal(0, 1)."
        )
    else:
        site = _broadcast(name, prior, sizes)
        support = prior.support if support is constraints.real else support
    declaration = Declaration(support, None, _dims(name, dims), init)
    return numpyro.sample(name, site, infer={"steinppl": declaration})


def factor(name: str, value: Array) -> None:
    """Add the sum of `value` to the unnormalised log density of a row.

    A term without an observed variable in it is part of the normaliser and has no effect on a
    fit. To penalise a parameter, give it a prior.

    Examples
    --------
    >>> sp.factor("energy", -0.5 * x @ precision @ x)
    """
    _check("factor", name)
    numpyro.factor(name, _numeric(f"The factor {name!r}", value))


def deterministic(name: str, value: Array) -> Array:
    """Report a function of the parameters with them, and return it.

    Examples
    --------
    >>> mean = sp.deterministic("mean", shape / rate)
    """
    _check("deterministic", name)
    return numpyro.deterministic(name, _numeric(f"The deterministic {name!r}", value))


def log_normalizer(value: Array) -> None:
    """State log Z(θ), the log of the integral of one row's unnormalised density.

    Only `NUTS`, `MLE` and `log_likelihood` read it. It may depend on covariates.

    Examples
    --------
    >>> sp.log_normalizer(gammaln(shape) - shape * jnp.log(rate))
    """
    _check("log_normalizer", "log_normalizer")
    value = _numeric("The log normaliser", value)
    apply_stack({"type": "log_normalizer", "name": "log_normalizer", "value": value})


def _send(kind: str, name: str, declaration: Declaration) -> Array:
    def hidden() -> None:
        raise ModelError(
            f"numpyro.handlers.block hides the variable {name!r}. Declare it outside the block."
        )

    # NumPyro calls `fn` for a message that no handler has given a value.
    message = {"type": kind, "name": name, "declaration": declaration, "value": None}
    return apply_stack(message | {"fn": hidden, "args": (), "kwargs": {}})["value"]


def _check(statement: str, name: str, support: Any = constraints.real) -> None:
    if not tracing.get():
        raise ModelError(
            f"sp.{statement} (for {name!r}) was called outside a model. Put it in a function "
            "decorated with @sp.model, and pass that model to sp.fit."
        )
    if not isinstance(name, str) or not name:
        raise ModelError(f"The first argument of sp.{statement} is a name, not {name!r}.")
    if not isinstance(support, Constraint):
        raise ModelError(
            f"The support of {name!r} is {support!r}. Give a constraint, such as "
            "constraints.positive or constraints.interval(0, 1)."
        )


def _numeric(what: str, value: Array) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise ModelError(f"{what} is {value!r}. Give a real number or an array of them.")
    return array.astype(float)


def _shape(name: str, shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
    except TypeError:
        sizes = (0,)
    if min(sizes, default=1) < 1:
        raise ModelError(f"The shape of {name!r} is {shape!r}. Give positive whole numbers.")
    return sizes


def _dims(name: str, dims: Any) -> tuple[str, ...] | None:
    if dims is None:
        return None
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if not all(isinstance(item, str) for item in names):
        raise ModelError(f"The dims of {name!r} are {dims!r}. Give a name or a list of names.")
    return names


def _broadcast(name: str, prior: Distribution, shape: tuple[int, ...]) -> Distribution:
    if not shape or shape == prior.shape():
        return prior
    try:
        expanded = prior.expand(shape[: len(shape) - prior.event_dim])
    except ValueError:
        expanded = prior
    if expanded.shape() != shape:
        raise ModelError(
            f"The parameter {name!r} has shape {shape}, but its prior has shape {prior.shape()}. "
            "Make them agree, or leave the shape out."
        )
    return expanded
