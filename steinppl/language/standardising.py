"""A parameter as a function of standard Gaussians, which is its non-centred form.

If u ~ N(μ, LLᵀ), then u = μ + Lv for v ~ N(0, 1), whatever other parameters μ and L depend on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints

from steinppl import compat
from steinppl.supports import elementwise

_MULTIVARIATE = dist.MultivariateNormal, dist.LowRankMultivariateNormal
_HEAVY = dist.StudentT, dist.Cauchy, dist.HalfCauchy
"""These may have no variance, so their `scale` is taken as their spread."""


class NonCentred(NamedTuple):
    value: jax.Array
    excess: jax.Array | None
    """The log of v's density over a standard Gaussian's, unless that is exactly zero."""


def non_centred(prior: Distribution, standard: jax.Array) -> NonCentred | None:
    """The parameter at the `standard` values v, or None if its prior has no such form.

    A prior that is not Gaussian gives the Gaussian's form that has its centre and its spread.
    """
    if (value := _gaussian(prior, standard)) is not None:
        return NonCentred(value, None)
    if prior.event_shape or elementwise(prior.support) is constraints.circular:
        return None
    try:
        centre, spread = _centre_and_spread(prior)
        bijection = biject_to(prior.support)
    except NotImplementedError:
        return None
    centre, spread = (jnp.broadcast_to(each, standard.shape) * 1.0 for each in (centre, spread))
    origin, unit = jax.jvp(bijection.inv, (centre,), (spread,))
    free = origin + unit * standard
    value = bijection(free)
    log_volume = bijection.log_abs_det_jacobian(free, value) + jnp.log(jnp.abs(unit))
    return NonCentred(value, jnp.sum(prior.log_prob(value) + log_volume + standard**2 / 2))


def _centre_and_spread(prior: Distribution) -> tuple[jax.Array, jax.Array]:
    if isinstance(prior, _HEAVY):
        return getattr(prior, "loc", prior.scale), prior.scale
    return prior.mean, jnp.sqrt(prior.variance)


def _gaussian(prior: Distribution, standard: jax.Array) -> jax.Array | None:
    """For a Gaussian, or a transformation of one, such as the log-normal."""
    if isinstance(prior, dist.Normal):
        return prior.loc + prior.scale * standard
    if isinstance(prior, _MULTIVARIATE):
        return prior.loc + (prior.scale_tril * standard[..., None, :]).sum(-1)
    if isinstance(prior, dist.GaussianRandomWalk):
        return jnp.expand_dims(prior.scale, -1) * jnp.cumsum(standard, -1)
    if isinstance(prior, dist.CAR) and not prior.is_sparse:
        root = jnp.linalg.cholesky(prior.precision_matrix)
        return prior.loc + jax.scipy.linalg.solve_triangular(root.mT, standard[..., None])[..., 0]
    if isinstance(prior, dist.ZeroSumNormal):  # The part of v that is taken out has no effect.
        for axis in range(-prior.event_dim, 0):
            standard = standard - standard.mean(axis, keepdims=True)
        return prior.scale * standard
    if not isinstance(prior, dist.TransformedDistribution):
        return None
    inner = compat.without_wrappers(prior.base_dist)[0]
    value = _gaussian(inner, standard) if inner.event_shape in ((), prior.event_shape) else None
    for transform in prior.transforms if value is not None else ():
        value = transform(value)
    return value
