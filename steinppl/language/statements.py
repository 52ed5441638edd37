"""The statements that a model is written in. Each is a message on NumPyro's handler stack."""

import contextvars
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, SupportsIndex, TypeAlias

import jax
import jax.numpy as jnp
import numpyro
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, ImproperUniform, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.primitives import apply_stack

from steinppl.errors import ModelError
from steinppl.language.censoring import Censoring
from steinppl.supports.categories import Categorical

Shape: TypeAlias = SupportsIndex | Sequence[SupportsIndex]
"""The length of a vector, or the length of each dimension of an array."""
Dims: TypeAlias = str | Sequence[str]
"""The name of a vector's dimension, or a name for each dimension of an array."""

ONLY_GRAPH = ""
"""The name of a graph that the model does not name."""

tracing: contextvars.ContextVar[bool] = contextvars.ContextVar("tracing", default=False)


@dataclass(frozen=True)
class Declaration:
    """What a statement says about a variable."""

    support: Any = None
    """A NumPyro constraint. A covariate has one only if it is categorical."""
    shape: tuple[int, ...] | None = None
    dims: tuple[str, ...] | None = None
    init: ArrayLike | None = None
    graph: str | None = None
    """For a neighbour, the name of its graph."""
    of: str | None = None
    """For a neighbour, the variable that is read."""
    latent: bool | None = None
    """Whether a parameter is to be integrated out, if the user has said."""
    censored: Censoring | None = None


def stored_name(name: str) -> str:
    """A name as results hold it. netCDF reads a slash as a path."""
    return name.replace("/", ".")


def observed(
    name: str,
    *,
    support: Constraint = constraints.real,
    shape: Shape | None = None,
    dims: Dims | None = None,
    censored: Censoring | None = None,
) -> jax.Array:
    """Declare a variable that the density is over.

    Parameters
    ----------
    name
        The variable's name in the data.
    support
        Where the variable can lie: a constraint from `sp.constraints`, or `sp.categorical(...)`.
        The default is any real number. Its bounds may depend on covariates, but not on parameters.
    shape
        The shape of one row's value. It comes from the data, and is needed only to simulate.
    dims
        A name for each dimension of one row's value.
    censored
        `sp.censored(...)`, if some values are known only to lie in a range. The model is still
        written for the true value.

    Returns
    -------
    jax.Array
        One row's value, with the data's shape less the rows. Angles arrive between −π and π.

    Examples
    --------
    >>> @sp.model
    ... def geometric():
    ...     y = sp.observed("y", support=sp.constraints.nonnegative_integer)
    ...     sp.factor("decay", -y * sp.param("rate", support=sp.constraints.positive))
    >>> sp.log_density(geometric, {"y": [1, 4]}, {"rate": 0.5}).values
    array([-0.5, -2. ])
    """
    check_statement("observed", name, support)
    if not isinstance(censored, Censoring | None):
        raise ModelError(
            f"`censored` is {censored!r} for {name!r}. Say which side, as in "
            'censored=sp.censored(right="alive").'
        )
    declared = Declaration(support, _shape(name, shape), _dims(name, dims), censored=censored)
    return _send("observed", name, declared)


def covariate(
    name: str, *, support: Constraint = constraints.real, dims: Dims | None = None
) -> jax.Array:
    """Declare a variable that the density is conditional on.

    Parameters
    ----------
    name
        The variable's name in the data.
    support
        `sp.categorical(...)`, if its values are labels. The default is any real number.
    dims
        A name for each dimension of one row's value.

    Returns
    -------
    jax.Array
        One row's value, with the data's shape less the rows. It is an integer if it is categorical
        or the model indexes an array with it, and otherwise a float.

    Examples
    --------
    >>> @sp.model
    ... def regression():
    ...     z = sp.covariate("z", dims="predictor")
    ...     beta = sp.param("beta", shape=z.shape, dims="predictor")
    ...     sp.factor("error", -((sp.observed("y") - z @ beta) ** 2) / 2)
    >>> sp.log_density(regression, {"y": [5.0], "z": [[1.0, 2.0]]}, {"beta": [1, 1]}).values
    array([-2.])
    """
    check_statement("covariate", name, support)
    if not (support is constraints.real or isinstance(support, Categorical)):
        raise ModelError(
            f"The covariate {name!r} has the support {support!r}. A covariate has no density, so "
            "it needs a support only to be read as labels: give sp.categorical(...), or none."
        )
    labelled = support if isinstance(support, Categorical) else None
    return _send("covariate", name, Declaration(labelled, dims=_dims(name, dims)))


def neighbor(name: str, *, graph: str | None = None) -> jax.Array:
    """Read a variable at the other end of an edge, which makes the rows one Markov random field.

    A factor that uses a neighbour is summed over the edges of the `graph` that is given to `fit`,
    once for each. Any other factor is summed over the rows.

    Parameters
    ----------
    name
        An observed variable or a covariate that the model has already declared.
    graph
        Which graph the edge is in, if `fit` is given a dict of them.

    Returns
    -------
    jax.Array
        The neighbour's value, with the same shape and type as the row's own.

    Examples
    --------
    >>> @sp.model
    ... def runs():
    ...     y = sp.observed("y", support=sp.constraints.boolean)
    ...     sp.factor("pair", sp.param("eta") * (y == sp.neighbor("y")))
    >>> sp.log_density(runs, {"y": [0, 0, 1]}, {"eta": 2.0}, graph=sp.graphs.chain(3)).values
    array([1., 1., 0.])
    """
    check_statement("neighbor", name)
    if not (graph is None or (isinstance(graph, str) and graph)):
        raise ModelError(
            f"The graph of the neighbour {name!r} is {graph!r}. Give its name here, and give the "
            "graph itself to sp.fit."
        )
    return _send("neighbor", name, Declaration(graph=graph or ONLY_GRAPH, of=name))


def param(
    name: str,
    *,
    shape: Shape | None = None,
    support: Constraint = constraints.real,
    prior: Distribution | None = None,
    init: ArrayLike | None = None,
    dims: Dims | None = None,
    latent: bool | None = None,
) -> jax.Array:
    """Declare an unknown parameter.

    Parameters
    ----------
    name
        The name that it is reported under.
    shape
        Its shape. Left out, it comes from `dims`, else from the prior, else it is a scalar.
    support
        Any NumPyro constraint that has a bijection, or `circular` or `sphere`. The default is the
        prior's support, or any real number.
    prior
        A NumPyro distribution. Without one, the prior is flat on the parameter's own scale.
    init
        A starting value, tried alongside the automatic ones. It is never required.
    dims
        A name for each dimension, whose labels come from `coords` or from the data.
    latent
        Whether `DLE` and `MLE` integrate it out, as they do random effects. By default they do if
        its prior depends on another parameter, or if the model sees it only through a scale.

    Returns
    -------
    jax.Array
        The parameter's value, of shape `shape`.

    Examples
    --------
    >>> @sp.model
    ... def laplace():
    ...     rate = sp.param("rate", shape=2, prior=dist.Gamma(2, 1), dims="side")
    ...     x = sp.observed("x")
    ...     sp.factor("energy", jnp.where(x < 0, rate[0] * x, -rate[1] * x))
    >>> laplace
    Model laplace
      name    role       shape      support   prior
      rate    parameter  2 (side)   positive  Gamma
      x       observed   from data  real
      energy  factor
    """
    check_statement("param", name, support)
    if not isinstance(prior, Distribution | None):
        raise ModelError(
            f"The prior of {name!r} is {prior!r}. Give a NumPyro distribution, such as "
            "numpyro.distributions.Normal(0, 1)."
        )
    if not isinstance(latent, bool | None):
        raise ModelError(f"`latent` is {latent!r} for {name!r}. Give True or False, or leave it.")
    sizes, names = _shape(name, shape), _dims(name, dims)
    sizes = _shape_from_dims(name, names or (), prior) if sizes is None else sizes
    if prior is None:
        site = ImproperUniform(constraints.real, sizes, ())
    else:
        site = _broadcast(name, prior, sizes)
        support = prior.support if support is constraints.real else support
    declaration = Declaration(support, None, names, init, latent=latent)
    return numpyro.sample(name, site, infer={"steinppl": declaration})


def factor(name: str, value: ArrayLike) -> None:
    """Add a term to the unnormalised log density of a row.

    A term without an observed variable in it is part of the normaliser and has no effect on a
    fit. To penalise a parameter, give it a prior.

    Parameters
    ----------
    name
        A name for the term, which messages refer to.
    value
        A number, or an array of any shape, whose entries are summed.

    Examples
    --------
    >>> @sp.model
    ... def quartic():
    ...     sp.factor("energy", -sp.param("theta") * sp.observed("x") ** 4)
    >>> sp.log_density(quartic, {"x": [[1.0, 2.0]]}, {"theta": 1.0}).values  # One row of two.
    array([-17.])
    """
    check_statement("factor", name)
    numpyro.factor(name, _numeric(f"The factor {name!r}", value))


def deterministic(name: str, value: ArrayLike, *, dims: Dims | None = None) -> jax.Array:
    """Report a function of the parameters with them, with its own standard error and draws.

    Parameters
    ----------
    name
        The name that it is reported under.
    value
        A number or an array of any shape, which may depend on the parameters but not on the data.
    dims
        A name for each of its dimensions.

    Returns
    -------
    jax.Array
        `value` as floats, in the same shape.

    Examples
    --------
    >>> @sp.model
    ... def normal():
    ...     precision = sp.param("precision", support=sp.constraints.positive)
    ...     sp.factor("energy", -precision * (sp.observed("x") - 1) ** 2 / 2)
    ...     sp.deterministic("sd", precision**-0.5)
    >>> sp.fit(normal, data)["fit"]["parameter"].values.tolist()
    ['precision', 'sd']
    """
    check_statement("deterministic", name)
    value, declaration = (
        _numeric(f"The deterministic {name!r}", value),
        Declaration(dims=_dims(name, dims)),
    )
    message = {"type": "deterministic", "name": name, "value": value, "declaration": declaration}
    return apply_stack(message)["value"]


def log_normalizer(value: ArrayLike) -> None:
    """State log Z(θ), the log of the integral of one row's unnormalised density.

    It is optional. Only `NUTS`, `MLE` and `log_likelihood` read it, and they compute log Z
    numerically without it.

    Parameters
    ----------
    value
        The log normaliser of all the factors together, as a scalar. It may depend on the
        parameters and the covariates.

    Examples
    --------
    >>> @sp.model
    ... def normal():
    ...     x, mu = sp.observed("x"), sp.param("mu")
    ...     sp.factor("energy", mu * x - x**2 / 2)
    ...     sp.log_normalizer((mu**2 + jnp.log(2 * jnp.pi)) / 2)
    >>> sp.fit(normal, data, sp.MLE())["fit"].attrs["normalizer"]
    'declared'
    """
    check_statement("log_normalizer", "log_normalizer")
    value = _numeric("The log normaliser", value)
    apply_stack({"type": "log_normalizer", "name": "log_normalizer", "value": value})


def _send(kind: str, name: str, declaration: Declaration) -> jax.Array:
    def hidden() -> None:
        raise ModelError(
            f"numpyro.handlers.block hides the variable {name!r}. Declare it outside the block."
        )

    # NumPyro calls `fn` for a message that no handler has given a value.
    message = {"type": kind, "name": name, "declaration": declaration, "value": None}
    return apply_stack(message | {"fn": hidden, "args": (), "kwargs": {}})["value"]


def check_statement(statement: str, name: str, support: object = constraints.real) -> None:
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


def _numeric(what: str, value: ArrayLike) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise ModelError(f"{what} is {value!r}. Give a real number or an array of them.")
    return array.astype(float)


def _shape(name: str, shape: Shape | None) -> tuple[int, ...] | None:
    if shape is None:
        return None
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
    except TypeError:
        sizes = (0,)
    if min(sizes, default=1) < 1:
        raise ModelError(f"The shape of {name!r} is {shape!r}. Give positive whole numbers.")
    return sizes


def _shape_from_dims(
    name: str, dims: tuple[str, ...], prior: Distribution | None
) -> tuple[int, ...]:
    """A prior gives the lengths of the last dimensions, and the data or `coords` the others."""
    last = () if prior is None else tuple(prior.shape())
    if len(dims) <= len(last):
        return last

    return ask("lengths", name, dims=dims[: len(dims) - len(last)]) + last


def ask(kind: str, name: str, **details: object) -> Any:
    """What the data say of the statement `name`."""

    def hidden() -> None:
        raise ModelError(
            f"numpyro.handlers.block hides the dims of {name!r}. Declare it outside the block, or "
            "give it a `shape`."
        )

    message = {"type": kind, "of": name, "value": None, **details}
    return apply_stack(message | {"fn": hidden, "args": (), "kwargs": {}})["value"]


def label_dimension(dim: str, labels: Sequence[object]) -> None:
    """Give a dimension the labels that it has unless `coords` has others."""
    ask("labels", dim, labels=labels)


def _dims(name: str, dims: object) -> tuple[str, ...] | None:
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
