"""Ready-made models. Each is a few lines of the language, to copy and change."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from steinppl.data.nodes import NetworkNode, read_nodes
from steinppl.data.processes import Data
from steinppl.errors import ModelError
from steinppl.language.formula import parse, sides
from steinppl.language.linear import linear
from steinppl.language.model import Model, model
from steinppl.language.statements import (
    deterministic,
    factor,
    label_dimension,
    neighbor,
    observed,
    param,
)

__all__ = ["autologistic", "com_poisson", "fisher_bingham", "network", "sine"]


def com_poisson(formula: str, *, dispersion: str = "1") -> Model:
    """Conway–Maxwell–Poisson regression, for counts that vary more or less than Poisson's.

    A count y has a probability in proportion to λʸ / (y!)^ν. The coefficients of log λ are `beta`,
    and those of log ν are `gamma`. See Sellers and Shmueli (2010), *Annals of Applied Statistics*
    4, 943–961.

    Parameters
    ----------
    formula
        The count's column, a `~`, and the terms of log λ, as for `sp.linear`.
    dispersion
        The terms of log ν. With "0" there are none, and the counts are Poisson.

    Returns
    -------
    Model
        The model, to give to `fit`.

    Examples
    --------
    >>> broken, stops = [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]
    >>> result = sp.fit(sp.models.com_poisson("broken ~ stops"), {"broken": broken, "stops": stops})
    >>> result["fit"]["parameter"].values.tolist()
    ['beta[Intercept]', 'beta[stops]', 'gamma[Intercept]']
    """
    outcome, terms = sides(formula)
    parse(terms)

    @model
    def com_poisson() -> None:
        y = observed(outcome, support=constraints.nonnegative_integer)
        factor("rate", y * linear("beta", terms))
        factor("dispersion", -jnp.exp(linear("gamma", dispersion)) * gammaln(y + 1))

    return com_poisson


def autologistic(formula: str) -> Model:
    """Logistic regression for binary sites that tend to agree with their neighbours.

    The coefficients are `beta`, and each edge whose ends agree adds `eta` to the log density. Give
    `fit` the `graph`. See Besag (1974), *Journal of the Royal Statistical Society B* 36, 192–236.

    Parameters
    ----------
    formula
        The outcome's column, a `~`, and the terms, as for `sp.linear`.

    Returns
    -------
    Model
        The model, to give to `fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=400)
    >>> rows = {"ill": x + np.sin(np.arange(400) / 2) > 0, "x": x}
    >>> result = sp.fit(sp.models.autologistic("ill ~ x"), rows, graph=sp.graphs.chain(400))
    >>> result["fit"]["parameter"].values.tolist()
    ['beta[Intercept]', 'beta[x]', 'eta']
    """
    outcome, terms = sides(formula)
    parse(terms)

    @model
    def autologistic() -> None:
        y = observed(outcome, support=constraints.boolean)
        factor("site", y * linear("beta", terms))
        factor("edge", param("eta") * (y == neighbor(outcome)))

    return autologistic


def network(frame: Data, *, supports: Mapping[str, Constraint] | None = None) -> Model:
    """A pairwise network of a table's columns, which may be binary, ordinal or continuous.

    Each pair of columns adds `link` × their product to the log density, so a link is positive where
    the two rise together. An ordinal or binary column has a `threshold` for each level above its
    lowest, where its score is zero. A continuous one is measured from its mean in `frame`, and has
    a `location` and a `precision`. See Lee and Hastie (2015), *Journal of Computational and
    Graphical Statistics* 24, 230–253.

    Parameters
    ----------
    frame
        A table of the columns. One with two values is binary. One with an ordered type, or with
        up to ten whole numbers, is ordinal. Any other must be numbers, and is continuous.
    supports
        Constraints from `sp.constraints` by column, to overrule that. A column that is given
        `nonnegative_integer` is a Conway–Maxwell–Poisson count, with a `rate` and a `dispersion`.

    Returns
    -------
    Model
        The model, to give to `fit`. Printing it shows each column's support.

    Examples
    --------
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    >>> rows = {"a": a > 0, "b": a + b, "c": c > 0}
    >>> result = sp.fit(sp.models.network(rows), rows, sp.SparseDLE("link"))
    >>> result["fit"]["selected"].to_series().filter(like="link").to_dict()
    {'link[a–b]': True, 'link[a–c]': False, 'link[b–c]': False}
    """
    nodes = read_nodes(frame, supports)
    pairs = list(itertools.combinations(range(len(nodes)), 2))

    @model
    def network() -> None:
        values = [observed(node.name, support=node.support, shape=()) for node in nodes]
        x = jnp.stack([node.score(value) for node, value in zip(nodes, values, strict=True)])
        link = _each("link", [f"{nodes[i].name}–{nodes[j].name}" for i, j in pairs])
        first, second = np.transpose(pairs)
        factor("pairs", x @ jnp.zeros((len(x), len(x))).at[first, second].set(link) @ x)
        _each_alone(nodes, x)

    return network


def _each(name: str, labels: Sequence[str]) -> jax.Array:
    label_dimension(f"{name}_of", labels)
    return param(name, shape=len(labels), dims=f"{name}_of")


def _each_alone(nodes: Sequence[NetworkNode], x: jax.Array) -> None:
    """The terms of a network that have only one column in them."""
    levels = [(k, *level) for k, node in enumerate(nodes) for level in node.levels[1:]]
    if levels:
        places, labels, scores = zip(*levels, strict=True)
        threshold = _each("threshold", labels)
        factor("levels", threshold * (x[np.array(places)] == np.array(scores)))
    for names, discrete in (("location", "precision"), False), (("rate", "dispersion"), True):
        own = [k for k, n in enumerate(nodes) if not n.levels and n.support.is_discrete == discrete]
        if own:
            linear_part, curved_part = (_each(name, [nodes[k].name for k in own]) for name in names)
            curve = gammaln(x[np.array(own)] + 1) if discrete else x[np.array(own)] ** 2 / 2
            factor(
                "counts" if discrete else "numbers",
                linear_part * x[np.array(own)] - curved_part * curve,
            )


def fisher_bingham(name: str) -> Model:
    """The Fisher–Bingham distribution of directions, on a sphere of any dimension.

    The log density of a unit vector x is `pull` · x + xᵀ `stretch` x. The matrix `stretch` is
    symmetric with a trace of zero, and is reported beside its free entries, `quadratic`. See Kent
    (1982), *Journal of the Royal Statistical Society B* 44, 71–80.

    Parameters
    ----------
    name
        The name of the variable that holds the unit vectors.

    Returns
    -------
    Model
        The model, to give to `fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal([1, 0, 0], size=(200, 3))
    >>> x /= np.linalg.norm(x, axis=1, keepdims=True)
    >>> sp.fit(sp.models.fisher_bingham("x"), {"x": x})["posterior"]["stretch"].shape
    (4, 1000, 3, 3)
    """

    @model
    def fisher_bingham() -> None:
        x = observed(name, support=constraints.sphere)
        # Adding a multiple of the identity changes nothing on a sphere, so the last entry is fixed.
        rows, columns = (places[:-1] for places in np.triu_indices(len(x)))
        pull, free = param("pull", shape=len(x)), param("quadratic", shape=len(rows))
        upper = jnp.zeros((len(x), len(x))).at[rows, columns].set(free)
        stretch = upper + jnp.triu(upper, 1).T
        stretch = deterministic("stretch", stretch.at[-1, -1].set(-jnp.trace(stretch)))
        factor("energy", pull @ x + x @ stretch @ x)

    return fisher_bingham


def sine(name: str) -> Model:
    """The sine model of two or more angles, on a torus.

    With d for the angles less their `mean`, the log density is `concentration` · cos d, plus
    `link` × sin dᵢ sin dⱼ for each pair. See Singh, Hnizdo and Demchuk (2002), *Biometrika* 89,
    719–723.

    Parameters
    ----------
    name
        The name of the variable that holds the angles, in radians, as rows × angles.

    Returns
    -------
    Model
        The model, to give to `fit`.

    Examples
    --------
    >>> angles = np.random.default_rng(0).vonmises([1, -1], 4, size=(200, 2))
    >>> result = sp.fit(sp.models.sine("angles"), {"angles": angles})
    >>> result["fit"]["estimate"].values[:2].round().tolist()
    [1.0, -1.0]
    """

    @model
    def sine() -> None:
        x = observed(name, support=constraints.circular)
        if x.ndim != 1 or len(x) < 2:
            raise ModelError(f"The sine model needs two or more angles in each row of {name!r}.")
        turn, (first, second) = (
            x - param("mean", shape=len(x), support=constraints.circular),
            np.triu_indices(len(x), 1),
        )
        concentration = param("concentration", shape=len(x), support=constraints.positive)
        link = _each("link", [f"{i}–{j}" for i, j in zip(first, second, strict=True)])
        factor("angles", concentration * jnp.cos(turn))
        factor("pairs", link * jnp.sin(turn[first]) * jnp.sin(turn[second]))

    return sine
