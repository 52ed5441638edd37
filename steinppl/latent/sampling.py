"""NUTS for a multilevel model, in coordinates that have no funnel.

Neither the centred form nor the non-centred one suits every group. Given φ, an effect on which the
rows have the information I has about the sd s and the mean m:

    s = (1 + I)^(−1/2),  m = r s² √I,

where r is the group's own z-score. Both log I and r are close to linear along a step in φ. The
sampler moves (v − m)/s. That is exact whatever m and s are, which decide only its speed.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import Array, Scalar, Theta, Values
from steinppl.data.problem import Problem
from steinppl.errors import DataError, FitError, warn
from steinppl.estimate.record import Draws, Fit
from steinppl.language.hierarchy import Hierarchy
from steinppl.latent.findings import of_flat_priors
from steinppl.latent.operator import Laplace
from steinppl.latent.posterior import Posterior
from steinppl.likelihood.density import Likelihood
from steinppl.likelihood.methods import first_accurate, methods
from steinppl.likelihood.sampling import sample_in
from steinppl.likelihood.score import FOR_DRAWS, sample_accurately
from steinppl.precision import ROUNDING
from steinppl.runtime import record
from steinppl.solve.linalg import extremes, square_root

_PROBES = 1000
"""The approximate draws, at whose extremes the normaliser is first built."""


@record("hierarchy", "centre", "root", "log_information", "score")
@dataclass(frozen=True)
class _Unfunnelled:
    hierarchy: Hierarchy
    centre: Theta
    root: Array
    log_information: Array
    score: Array
    """These two are log I and r. Each has a value at the centre, and then its slopes."""

    @classmethod
    def of(cls, posterior: Posterior) -> "_Unfunnelled":
        centre = posterior.around.centre
        information, precision = centre.integral.mode.information, centre.outer.marginal.precision
        seen = (information > ROUNDING)[:, None]
        information = np.maximum(information, ROUNDING)[:, None]
        total, mean = precision[:, None] + information, centre.integral.mean[:, None]
        growth = seen * posterior.information_slopes
        slopes = posterior.response - mean * growth * (0.5 - information / total)
        score = seen * np.c_[mean, slopes] * total / np.sqrt(information)
        root = square_root(posterior.covariance[None])[0]
        arrays = centre.point.theta[0], root, np.c_[np.log(information), growth][:-1], score[:-1]
        return cls(centre.outer.latents.hierarchy, *jax.device_put(arrays))

    @property
    def size(self) -> int:
        return len(self.root) + len(self.score)

    def place(self, position: Values) -> tuple[Theta, Scalar]:
        hierarchy, step = self.hierarchy, self.root @ position[: len(self.root)]
        outer, log_volume = hierarchy.outer.cover(self.centre, step)
        linear = jnp.concatenate([jnp.ones(1), step])
        log_information = self.log_information @ linear
        log_sd = -jnp.logaddexp(np.log(hierarchy.precision), log_information) / 2
        mean = self.score @ linear * jnp.exp(2 * log_sd + log_information / 2)
        standard = mean + jnp.exp(log_sd) * position[len(self.root) :]
        log_prior = hierarchy.log_prior(outer, standard) + log_volume + log_sd.sum()
        return hierarchy.theta(outer, standard), log_prior


def sample_multilevel(problem: Problem, normalizer: str, warmup: int) -> Fit | None:
    """None unless some effects have a scale of their own, and Laplace's method gives a start."""
    latents = problem.latents
    if not (latents and latents.scales) or problem.design.why_not_multilevel(problem):
        return None
    choices = methods(problem, normalizer, FOR_DRAWS)
    try:
        posterior = Laplace().mode(problem)[1].posterior
        thetas = extremes(posterior.draw(_PROBES, np.random.default_rng(problem.seed))[None])
    except (FitError, DataError, np.linalg.LinAlgError):
        return None
    for warning in of_flat_priors(problem.given_latents(scales=True), posterior):
        warn(warning)

    def run(likelihood: Likelihood) -> tuple[Draws, float]:
        return sample_in(problem, likelihood, _Unfunnelled.of(posterior), True, warmup), 0.0

    return first_accurate(choices, lambda method: sample_accurately(problem, method, thetas, run))
