"""The statement that makes a linear predictor from a formula. It is written in the other ones."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from steinppl.arrays import Vector
from steinppl.errors import ModelError
from steinppl.language.formula import parse
from steinppl.language.statements import ask, check_statement, covariate, deterministic, param
from steinppl.precision import ROUNDING
from steinppl.supports import elementwise
from steinppl.supports.categories import categorical


class GroupColumns(NamedTuple):
    """What the data say of one grouping's terms."""

    size: int
    correlated: slice
    centres: Vector
    """The means of any columns that are far from zero, and are correlated with an intercept."""


class Columned(NamedTuple):
    """What the data say of a formula."""

    size: int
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
        return f"{self.name}_terms"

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
    known = [name] * bool(found.size)
    if found.size:
        columns = covariate(names.columns, dims=names.terms)
        total += columns @ param(name, shape=found.size, dims=names.terms, prior=priors.get(name))
    for term, columned in zip(parsed.groups, found.groups, strict=True):
        own = Naming(f"{name}_{term.name}")
        known += [
            f"{own.name}_sd",
            *[f"{own.name}_corr"] * (len(columned.centres[columned.correlated]) > 1),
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
    columns, dims = covariate(names.columns, dims=names.terms), (names.terms,) * (found.size > 1)
    own = priors.get(f"{names.name}_sd"), priors.get(f"{names.name}_corr")
    if found.centres.any() and own == (None, None):
        law = _from_centred(names, found)
    else:
        law = _law(names.name, names, found, *own)
    return jnp.sum(columns * param(names.name, dims=(levels, *dims), prior=law, latent=True)[group])


def _law(
    name: str,
    names: Naming,
    found: GroupColumns,
    on_sd: Distribution | None = None,
    on_corr: Distribution | None = None,
) -> Distribution:
    """The distribution of one group's effects, with its parameters."""
    dims, size = (names.terms,) * (found.size > 1), found.correlated.stop - found.correlated.start
    # A prior on the whole line is cut at zero, and any other keeps its own support.
    whole_line = on_sd is None or elementwise(on_sd.support) is constraints.real
    support = constraints.positive if whole_line else constraints.real
    shape = (found.size,) * len(dims) or None
    sd = param(f"{name}_sd", shape=shape, dims=dims, prior=on_sd, support=support)
    if size < 2:
        return dist.Normal(0.0, sd)
    corr = param(
        f"{name}_corr",
        shape=(size, size),
        dims=names.correlated,
        support=constraints.corr_matrix,
        prior=_on_correlations(on_corr),
    )
    whole = jnp.eye(found.size).at[found.correlated, found.correlated].set(corr)
    root = jnp.linalg.cholesky(whole + ROUNDING * jnp.eye(found.size))  # It may be singular.
    return dist.MultivariateNormal(jnp.zeros(found.size), scale_tril=sd[:, None] * root)


def _from_centred(names: Naming, found: GroupColumns) -> Distribution:
    """The same, with flat priors on the sds and correlations that centred columns would have.

    An intercept for the year 0 is all but tied to its slope. A flat prior on its own sd would put
    nearly all the mass on slopes that do not vary.
    """
    centred, back = _law(f"{names.name}_centred", names, found), np.eye(found.size)
    back[found.correlated.start] -= found.centres
    upper = jnp.linalg.qr((back @ centred.scale_tril).T, mode="r")
    root = upper.T * jnp.sign(jnp.diag(upper))
    sd = deterministic(f"{names.name}_sd", jnp.linalg.norm(root, axis=1), dims=names.terms)
    unit = (root / sd[:, None])[found.correlated]
    deterministic(f"{names.name}_corr", unit @ unit.T, dims=names.correlated)
    return dist.MultivariateNormal(jnp.zeros(found.size), scale_tril=root)


def _on_correlations(prior: Distribution | None) -> Distribution | None:
    """NumPyro's usual prior is on a Cholesky factor, and has a twin on the matrix itself."""
    if isinstance(prior, dist.LKJCholesky):
        return dist.LKJ(prior.dimension, prior.concentration)
    return prior
