"""Run NUTS on a posterior, in coordinates that a Gaussian approximation makes round."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from steinppl.arrays import Array, Scalar, Theta, Values
from steinppl.data.problem import Problem
from steinppl.errors import FitError, ModelError, warn
from steinppl.estimate.record import Draws
from steinppl.language.description import Description
from steinppl.language.parameters import Parameters
from steinppl.likelihood.density import Likelihood, LogLikelihood
from steinppl.likelihood.mode import Gaussian
from steinppl.likelihood.surrogate import ACCEPTED, Coordinates, Surrogate, fit_surrogate
from steinppl.montecarlo.mixing import split_rhat
from steinppl.montecarlo.nuts import run_chains
from steinppl.runtime import compiled, record
from steinppl.solve.linalg import square_root

_CLEAR = 0.75
"""A standard deviation in the log, below which a positive parameter moves on its own scale."""
_LOG_KNEE = -30.0
"""So low on the softplus that it is the exponential, for a parameter of unknown spread."""
_SHRINKINGS = 12
"""How often a start of zero density is drawn in towards the centre, by a factor of four."""
_MOST_DENSE = 50
"""The most parameters for which warm-up can learn a whole covariance matrix."""
_RHAT = 1.05
"""The largest R-hat of chains that have mixed. Short chains are allowed 10 / draws more."""


@record("model", "centre", "root", "knee", "regression")
@dataclass(frozen=True)
class _Coordinates:
    """A position is a step from `centre` in units of `root`."""

    model: Description
    centre: Theta
    root: Array
    knee: Array
    """Where the centre lies on each half-line's softplus: high is linear, and low is the log."""
    regression: Array
    """The slopes of the real parameters on the half-line ones. Its other entries are zero."""

    @classmethod
    def around(cls, model: Description, guess: Gaussian) -> "_Coordinates":
        parameters, free = model.parameters, model.parameters.free
        root, knee, regression = np.eye(free), np.full(free, _LOG_KNEE), np.zeros((free, free))
        if guess.covariance is not None:
            root = square_root(guess.covariance)[0]
            knee = 4 * (_CLEAR / np.linalg.norm(root, axis=1) - 1)
            real, bounded = parameters.kinds == "real", parameters.kinds == "half-line"
            if model.structure.exponential:
                regression[np.ix_(real, bounded)] = root[real] @ np.linalg.pinv(root[bounded])
        return cls(model, *jax.device_put((guess.point.theta[0], root, knee, regression)))

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def size(self) -> int:
        return self.parameters.free

    def place(self, position: Values) -> tuple[Theta, Scalar]:
        # The log would bend the straight ridge of an exponential family's posterior, so a
        # parameter that is well clear of its bound moves on its own scale.
        step, bounded = self.root @ position, self.parameters.kinds == "half-line"
        level, slope = jax.nn.softplus(self.knee), jax.nn.sigmoid(self.knee)
        moved = self.knee + jnp.where(bounded, step, 0.0) * level / slope
        growth = jnp.log(jax.nn.softplus(moved) / level)
        # Near its bound it must slow down. The real parameters follow the move that it really
        # makes, or they would run off the ridge. This is a shear, and changes no volume.
        followed = step + self.regression @ (jnp.expm1(growth) - step)
        theta, log_volume = self.parameters.cover(self.centre, jnp.where(bounded, growth, followed))
        log_volume += (jax.nn.log_sigmoid(moved) - jnp.log(slope) - growth).sum()
        return theta, self.model.log_prior(theta) + log_volume


@record("likelihood", "coordinates", "surrogate")
@dataclass(frozen=True)
class _Posterior:
    """The posterior of a position. A `surrogate`, if there is one, stands in for `likelihood`."""

    likelihood: LogLikelihood
    coordinates: Coordinates
    surrogate: Surrogate | None = None

    def potential(self, position: Values) -> Scalar:
        theta, log_prior = self.coordinates.place(position)
        log_likelihood = (
            self.likelihood.log_likelihood(theta)
            if self.surrogate is None
            else self.surrogate.log_likelihood(theta, position)
        )
        value = -log_likelihood - log_prior
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


@compiled
def _place(coordinates: Coordinates, positions: Array) -> Array:
    return jax.vmap(lambda position: coordinates.place(position)[0])(positions)


@compiled
def _potentials(posterior: _Posterior, positions: Array) -> Array:
    return jax.lax.map(posterior.potential, positions)


def check_warmup(warmup: object) -> None:
    if not isinstance(warmup, int) or warmup < 1:
        raise ModelError(f"`warmup` is {warmup!r}. Give a whole number of at least 1.")


def sample_posterior(
    problem: Problem, likelihood: LogLikelihood, guess: Gaussian, warmup: int
) -> Draws:
    coordinates = _Coordinates.around(problem.model, guess)
    return sample_in(problem, likelihood, coordinates, guess.covariance is not None, warmup)


def sample_in(
    problem: Problem, likelihood: LogLikelihood, coordinates: Coordinates, known: bool, warmup: int
) -> Draws:
    return _run(problem, _Posterior(likelihood, coordinates), known, warmup)[0]


def sample_with_surrogate(
    problem: Problem, likelihood: Likelihood, guess: Gaussian, warmup: int
) -> tuple[Draws, float]:
    """As `sample_posterior`, with a polynomial for log Z if the draws show that it is accurate.

    Also returns the error that the polynomial adds to the log likelihood: zero if none was used.
    """
    if guess.covariance is not None:
        coordinates = _Coordinates.around(problem.model, guess)
        generator = np.random.default_rng([problem.seed, 2])
        if surrogate := fit_surrogate(likelihood, coordinates, generator):
            posterior = _Posterior(likelihood, coordinates, surrogate)
            samples, positions = _run(problem, posterior, True, warmup)
            if (error := surrogate.error_at_draws(positions)) < ACCEPTED:
                return samples, error
    return sample_posterior(problem, likelihood, guess, warmup), 0.0


def _run(
    problem: Problem, posterior: _Posterior, known: bool, warmup: int
) -> tuple[Draws, Float[np.ndarray, "draws free"]]:
    """The draws and their positions. If the covariance is `known`, positions have a unit scale."""
    free, generator = posterior.coordinates.size, np.random.default_rng(problem.seed)
    starts = generator.normal(size=(problem.chains, free)) * (1.0 if known else 0.1)
    plain = replace(posterior, surrogate=None)  # For so few values, the full sum is the quicker.
    for _ in range(_SHRINKINGS):
        finite = np.isfinite(_potentials(plain, starts))
        if finite.all():
            break
        starts[~finite] /= 4
    else:
        raise FitError("The posterior density is zero where the chains start. Give `init` values.")
    seeds = generator.integers(2**32, size=problem.chains)
    dense = not known and free <= _MOST_DENSE
    stats = run_chains(posterior, starts, seeds, warmup, problem.draws, dense, problem.progress)
    positions = stats.pop("position")
    theta = np.asarray(_place(posterior.coordinates, positions.reshape(-1, free)))
    # Ranks keep R-hat meaningful under heavy tails.
    ranks = positions.reshape(-1, free).argsort(0).argsort(0).reshape(positions.shape)
    rhat = split_rhat(ranks.astype(float).swapaxes(0, 1))
    converged = rhat < _RHAT + 10 / problem.draws and np.ptp(positions, axis=1).all()
    theta = theta.reshape(problem.chains, problem.draws, -1)
    return Draws(theta, stats, bool(converged), rhat), positions.reshape(-1, free)


def warn_of_samples(samples: Draws, tolerated: float = 0.0) -> None:
    """Warn of poor mixing, and of more divergences than the share `tolerated`."""
    if not samples.converged:
        warn(
            f"The chains have not mixed (R-hat {samples.rhat:.2f}). The posterior may be improper "
            "or have several modes. Add priors, or raise `warmup` and `draws`."
        )
    if (count := int(samples.stats["diverging"].sum())) > tolerated * samples.theta[..., 0].size:
        warn(
            f"{count} of the {samples.theta[..., 0].size} draws diverged, so part of the posterior "
            "may be missed. Declare each parameter's support, or add priors."
        )
