"""The statement that makes a linear predictor from a formula. It is written in the other ones."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from steinppl.arrays import Matrix
from steinppl.errors import ModelError
from steinppl.language.formula import parse
from steinppl.language.statements import ask, check_statement, covariate, param
from steinppl.precision import ROUNDING
from steinppl.supports.categories import categorical

_COLLINEAR = 0.95
"""Effects start uncorrelated unless their columns are correlated more, as a year is with 1."""


class GroupColumns(NamedTuple):
    """What the data say of one grouping's terms."""

    count: int
    correlated: slice
    start: Matrix
    """A covariance under which each effect would count alike, whatever the columns' units."""


class Columned(NamedTuple):
    """What the data say of a formula."""

    count: int
    offset: bool
    groups: tuple[GroupColumns, ...]


class Naming(NamedTuple):
    """The names of the covariates and the dimensions that a formula's parameter `name` has."""

    name: str

    @property
    def columns(self) -> str:
        return f"{self.name}_columns"

    @property
    def terms(self) -> str:
        return f"{self.name}_term"

    @property
    def offset(self) -> str:
        return f"{self.name}_offset"

    @property
    def group(self) -> str:
        return f"{self.name}_group"

    @property
    def correlated(self) -> tuple[str, str]:
        return f"{self.name}_corr_term", f"{self.name}_corr_term_2"


def linear(
    name: str, formula: str, *, prior: Distribution | Mapping[str, Distribution] | None = None
) -> jax.Array:
    """Declare the covariates and the parameters of a formula, and give this row's linear predictor.

    A group term such as `(1 + x | school)` adds the latent effects `name_school`, their standard
    deviations `name_school_sd` and, if it has several terms, their correlations `name_school_corr`.

    Parameters
    ----------
    name
        The name of the coefficients, which are labelled `name[term]`.
    formula
        A right-hand side, as R writes one. It has an intercept unless it starts with `0 +`.
    prior
        A NumPyro distribution for the coefficients, or a dict of distributions by the names above.
        Whatever has none has a flat prior.

    Returns
    -------
    jax.Array
        The linear predictor, as a scalar.

    Examples
    --------
    >>> @sp.model
    ... def regression():
    ...     error = sp.observed("y") - sp.linear("beta", "dose + arm")
    ...     sp.factor("normal", -(error**2) / 2)
    >>> rows = {"y": np.sin(np.arange(40)), "dose": np.arange(40), "arm": ["new", "old"] * 20}
    >>> sp.fit(regression, rows)["fit"]["parameter"].values.tolist()
    ['beta[Intercept]', 'beta[dose]', 'beta[arm[old]]']
    """
    check_statement("linear", name)
    if not isinstance(formula, str):
        raise ModelError(f"The formula of {name!r} is {formula!r}. Give text, such as 'x + z'.")
    parsed, names = parse(formula), Naming(name)
    priors = dict(prior) if isinstance(prior, Mapping) else {} if prior is None else {name: prior}
    found: Columned = ask("formula", name, formula=parsed)
    total = covariate(names.offset) if found.offset else jnp.zeros(())
    known = [name] * bool(found.count)
    if found.count:
        columns = covariate(names.columns, dims=names.terms)
        total += columns @ param(name, shape=found.count, dims=names.terms, prior=priors.get(name))
    for term, columned in zip(parsed.groups, found.groups, strict=True):
        own = Naming(f"{name}_{term.name}")
        known += [
            f"{own.name}_sd",
            *[f"{own.name}_corr"] * (columned.start[columned.correlated].shape[0] > 1),
        ]
        total += _group_effect(own, f"{term.name}_levels", columned, priors)
    for unknown in priors.keys() - set(known):
        raise ModelError(
            f"`prior` names {unknown!r}, but the formula {formula!r} has priors to give only for "
            f"{', '.join(map(repr, known)) or 'nothing'}."
        )
    return total


def _group_effect(
    names: Naming, levels: str, found: GroupColumns, priors: Mapping[str, Distribution]
) -> jax.Array:
    group = covariate(names.group, support=categorical(levels))
    columns, start = covariate(names.columns, dims=names.terms), np.sqrt(np.diag(found.start))
    several, scale = found.count > 1, f"{names.name}_sd"
    dims = (names.terms,) * several
    # A prior's own support may be narrower, and then the start could lie outside it.
    given = priors.get(scale)
    bounded = given is not None and given.support not in (constraints.real, constraints.positive)
    sd = param(
        scale,
        shape=found.count if several else None,
        dims=dims,
        prior=given,
        support=constraints.real if bounded else constraints.positive,
        init=None if bounded else start if several else start[0],
    )
    law: Distribution = dist.Normal(0.0, sd)
    if len(own := start[found.correlated]) > 1:
        even = found.start[found.correlated, found.correlated] / np.outer(own, own)
        corr = param(
            f"{names.name}_corr",
            shape=(len(own), len(own)),
            dims=names.correlated,
            support=constraints.corr_matrix,
            prior=_on_correlations(priors.get(f"{names.name}_corr")),
            init=even if np.abs(np.triu(even, 1)).max() > _COLLINEAR else None,
        )
        whole = jnp.eye(found.count).at[found.correlated, found.correlated].set(corr)
        root = jnp.linalg.cholesky(whole + ROUNDING * jnp.eye(found.count))  # It may be singular.
        law = dist.MultivariateNormal(jnp.zeros(found.count), scale_tril=sd[:, None] * root)
    effects = param(names.name, dims=(levels, *dims), prior=law, latent=True)
    return jnp.sum(columns * effects[group])


def _on_correlations(prior: Distribution | None) -> Distribution | None:
    """NumPyro's usual prior is on a Cholesky factor, and has a twin on the matrix itself."""
    if isinstance(prior, dist.LKJCholesky):
        return dist.LKJ(prior.dimension, prior.concentration)
    return prior
