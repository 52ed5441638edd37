"""Exact samplers and normalised likelihoods for the accuracy study. None of it uses steinppl."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln, i0e, logsumexp
from scipy.stats import truncnorm

from gallery.benchmarks import families


@dataclass(frozen=True)
class Case:
    """`draw(rng, shape, z)` gives rows, and `log_pdf(theta, x, z)` the density of each.

    `nodes` are points and weights for taking an expectation. They are needed only where the
    Hessian of `log_pdf` depends on the data. `pick` selects the free entries of a fit.
    `design(rng, rows)` gives covariates, and `relabellings` are changes to the parameters that
    leave the density as it is.
    """

    model: object
    truth: tuple
    draw: Callable
    log_pdf: Callable
    nodes: Callable | None = None
    covariates: int = 0
    pick: object = None
    design: Callable | None = None
    relabellings: tuple = ()

    def data(self, replicates, rows, seed):
        rng = np.random.default_rng(seed)
        z = np.c_[np.ones(rows), rng.normal(size=(rows, 2))][:, : self.covariates]
        z = self.design(rng, rows) if self.design else z
        x = np.asarray(self.draw(rng, (replicates, rows), z), float)
        return {"x": x, "z": np.broadcast_to(z, (replicates, *z.shape))}

    def mle(self, data, others=None):
        """Estimates and standard errors, by short Newton steps from the true parameters.

        A likelihood can have several maxima, so `others` are also tried as starts.
        """

        def one(x, z, first):
            def total(theta):
                return self.log_pdf(theta, x, z).sum()

            def step(state):
                theta, _, count, _ = state
                information = -jax.hessian(total)(theta)
                units = jnp.abs(jnp.diag(information)) ** -0.5
                values, vectors = jnp.linalg.eigh(information * jnp.outer(units, units))
                vectors = units[:, None] * vectors
                along = jax.grad(total)(theta) @ vectors
                distance = jnp.sqrt(along**2 @ (1 / jnp.abs(values)))
                move = vectors @ (along / jnp.abs(values))
                errors = jnp.sqrt(vectors**2 @ (1 / values))
                return theta + move / jnp.maximum(distance, 1), distance, count + 1, errors

            start = first, 1.0, 0, jnp.zeros(len(self.truth))
            found = jax.lax.while_loop(lambda s: (s[1] > 1e-6) & (s[2] < 100), step, start)
            return jnp.where(found[1] <= 1e-6, jnp.r_[total(found[0]), found[0], found[3]], jnp.nan)

        starts = [np.tile(np.array(self.truth, float), (len(data["x"]), 1))]
        starts += [others] * (others is not None and bool(self.relabellings))
        with jax.enable_x64(True):
            found = [jax.lax.map(lambda a: one(*a), (data["x"], data["z"], s)) for s in starts]
        found = np.array(found)
        best = np.where(
            found[-1][:, :1] > np.nan_to_num(found[0][:, :1], nan=-np.inf) + 1e-6,
            found[-1],
            found[0],
        )
        return np.array([self.aligned(*np.split(row[1:], 2)) for row in best]).swapaxes(0, 1)

    def aligned(self, estimate, error):
        """One fit's estimates and standard errors, under the labelling nearest to the truth."""
        forms = [(f(estimate), np.abs(f(error) - f(0 * error))) for f in self.relabellings]
        return min([(estimate, error), *forms], key=lambda form: np.abs(form[0] - self.truth).sum())

    def bound(self, data):
        """The Cramér–Rao bound on each variance."""
        x, z = data["x"][0], data["z"][0]
        x, weights = self.nodes(z) if self.nodes else (x, np.full(len(x), 1 / len(x)))
        with jax.enable_x64(True):
            hessian = jax.hessian(lambda theta: self.log_pdf(theta, x, z) @ weights)
            return np.diag(np.linalg.inv(-hessian(jnp.array(self.truth, float)))) / len(z)


def on_grid(model, truth, energy, grid, log_weights=0.0, draw=None):
    """A family whose normaliser is a sum over `grid`. By default, draws are points of it."""

    def log_pdf(theta, x, z):
        return energy(theta, x) - logsumexp(energy(theta, grid) + log_weights)

    def log_mass():
        with jax.enable_x64(True):
            return np.asarray(log_pdf(jnp.array(truth, float), grid, None) + log_weights)

    def from_grid(rng, shape, z):
        return grid[rng.choice(len(grid), shape, p=np.exp(log_mass()))]

    def by_rejection(rng, shape, z):
        kept, count = [], np.prod(shape)
        with jax.enable_x64(True):
            theta = jnp.array(truth, float)
            ceiling = float(energy(theta, grid).max()) + 0.1
            while sum(map(len, kept)) < count:
                x = draw(rng, count)
                kept.append(x[np.log(rng.random(count)) < np.asarray(energy(theta, x)) - ceiling])
        return np.concatenate(kept)[:count].reshape(*shape, *grid.shape[1:])

    sampler = by_rejection if draw else from_grid
    return Case(model, truth, sampler, log_pdf, lambda z: (grid, np.exp(log_mass())))


def line_nodes(log_pdf, truth, start=-12.0):
    """The trapezoid rule in asinh(x), which reaches far into heavy tails."""

    def nodes(z):
        t = np.linspace(start, 12, 40001)
        with jax.enable_x64(True):
            mass = np.exp(log_pdf(jnp.array(truth, float), np.sinh(t), z)) * np.cosh(t)
        return np.sinh(t)[mass > 0], mass[mass > 0] / mass.sum()

    return nodes


def gamma_pdf(theta, x, z):
    return stats.gamma.logpdf(x, theta[0], scale=1 / theta[1])


def student_pdf(theta, x, z):
    return stats.t.logpdf(x, 3, theta[0], theta[1])


def mixture_pdf(theta, x, z):
    return jnp.logaddexp(stats.norm.logpdf(x, theta[0]), stats.norm.logpdf(x, 1)) - np.log(2)


def truncated_pdf(theta, x, z):
    return stats.norm.logpdf(x, theta[0], theta[1]) - stats.norm.logcdf(theta[0] / theta[1])


def gaussian_pdf(theta, x, z):
    upper = jnp.zeros((5, 5)).at[np.triu_indices(5)].set(theta)
    precision = upper + jnp.triu(upper, 1).T
    return jnp.linalg.slogdet(precision)[1] / 2 - ((x @ precision) * x).sum(-1) / 2


def dirichlet_pdf(theta, x, z):
    return jnp.log(x) @ (theta - 1) + gammaln(theta.sum()) - gammaln(theta).sum()


def von_mises_pdf(theta, x, z):
    return theta[1] * (jnp.cos(x - theta[0]) - 1) - jnp.log(2 * np.pi * i0e(theta[1]))


def gamma_regression_pdf(theta, x, z):
    return stats.gamma.logpdf(x, theta[3], scale=jnp.exp(z @ theta[:3]) / theta[3])


def sine_energy(theta, x):
    offset = x - theta[:2]
    return jnp.cos(offset) @ theta[2:4] + theta[4] * jnp.sin(offset).prod(-1)


def bingham_energy(theta, x):
    return (x[:, [0, 1, 0, 0, 1]] * x[:, [0, 1, 1, 2, 2]]) @ theta


def ising_energy(theta, x):
    spin, (first, second) = 2 * x - 1, np.triu_indices(6, 1)
    return spin @ theta[:6] + (spin[:, first] * spin[:, second]) @ theta[6:]


def uniform_directions(rng, count):
    normal = rng.normal(size=(count, 3))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


ANGLES = np.linspace(-np.pi, np.pi, 48, endpoint=False)
HEIGHTS, HEIGHT_WEIGHTS = np.polynomial.legendre.leggauss(24)
SPHERE = np.array(
    [
        [r * np.cos(a), r * np.sin(a), h]
        for h in HEIGHTS
        for r in [(1 - h * h) ** 0.5]
        for a in ANGLES
    ]
)
PRECISION = np.eye(5) * 1.5 - 0.5 * (np.eye(5, k=1) + np.eye(5, k=-1))
BETA = np.array([0.3, 1.0, -0.6])

CASES = {
    "Gamma, shape 0.7": Case(
        families.gamma, (0.7, 1), lambda rng, shape, z: rng.gamma(0.7, size=shape), gamma_pdf
    ),
    "Gamma, shape 5": Case(
        families.gamma, (5, 1), lambda rng, shape, z: rng.gamma(5, size=shape), gamma_pdf
    ),
    "Beta(2, 5)": Case(
        families.beta,
        (2, 5),
        lambda rng, shape, z: rng.beta(2, 5, shape),
        lambda theta, x, z: stats.beta.logpdf(x, *theta),
    ),
    "Student t₃": Case(
        families.student,
        (0, 1),
        lambda rng, shape, z: rng.standard_t(3, shape),
        student_pdf,
        line_nodes(student_pdf, (0, 1)),
    ),
    "Mixture": Case(
        families.mixture,
        (-1,),
        lambda rng, shape, z: rng.normal(rng.choice([-1, 1], shape)),
        mixture_pdf,
        line_nodes(mixture_pdf, (-1,)),
    ),
    "Quartic double well": on_grid(
        families.quartic,
        (0, 2, 0, -1),
        lambda theta, x: jnp.stack([x, x**2, x**3, x**4], -1) @ theta,
        np.linspace(-4, 4, 401),
        draw=lambda rng, count: rng.uniform(-3, 3, count),
    ),
    "Truncated normal": Case(
        families.truncated_normal,
        (1, 1),
        lambda rng, shape, z: truncnorm.rvs(-1, np.inf, 1, 1, shape, random_state=rng),
        truncated_pdf,
        line_nodes(truncated_pdf, (1, 1), start=0.0),
    ),
    "Gaussian, 5-d precision": Case(
        families.gaussian,
        tuple(PRECISION[np.triu_indices(5)]),
        lambda rng, shape, z: rng.multivariate_normal(np.zeros(5), np.linalg.inv(PRECISION), shape),
        gaussian_pdf,
        pick=np.flatnonzero(np.triu(np.ones((5, 5)))),
    ),
    "Dirichlet": Case(
        families.dirichlet,
        (0.8, 2, 4),
        lambda rng, shape, z: rng.dirichlet([0.8, 2, 4], shape),
        dirichlet_pdf,
    ),
    "von Mises": Case(
        families.von_mises,
        (1, 2),
        lambda rng, shape, z: rng.vonmises(1, 2, shape),
        von_mises_pdf,
        lambda z: (ANGLES, np.exp(2 * np.cos(ANGLES - 1)) / np.exp(2 * np.cos(ANGLES - 1)).sum()),
    ),
    "Sine model on the torus": on_grid(
        families.sine,
        (0.5, -1, 2, 3, -1.5),
        sine_energy,
        np.array(list(itertools.product(ANGLES, repeat=2))),
        draw=lambda rng, count: rng.uniform(-np.pi, np.pi, (count, 2)),
    ),
    "Bingham on the sphere": on_grid(
        families.bingham,
        (-4, -1.5, 1, 0.5, 0),
        bingham_energy,
        SPHERE,
        np.log(np.repeat(HEIGHT_WEIGHTS, len(ANGLES))),
        uniform_directions,
    ),
    "Conway–Maxwell–Poisson": on_grid(
        families.com_poisson,
        (0.7, 0.6),
        lambda theta, x: theta[0] * x - theta[1] * gammaln(x + 1),
        np.arange(100.0),
    ),
    "Ising, 6 nodes": on_grid(
        families.ising,
        (*np.linspace(-0.3, 0.3, 6), *0.3 * np.sin(np.arange(1, 16))),
        ising_energy,
        np.array(list(itertools.product([0.0, 1.0], repeat=6))),
    ),
    "Logistic regression": Case(
        families.logistic_regression,
        tuple(BETA),
        lambda rng, shape, z: rng.logistic(z @ BETA, size=shape) > 0,
        lambda theta, x, z: x * (z @ theta) - jnp.logaddexp(0, z @ theta),
        covariates=3,
    ),
    "Gamma regression": Case(
        families.gamma_regression,
        (*BETA, 2),
        lambda rng, shape, z: rng.gamma(2, np.exp(z @ BETA) / 2, shape),
        gamma_regression_pdf,
        # The Hessian is linear in x, so its expectation is its value at the mean.
        lambda z: (np.exp(z @ BETA), np.full(len(z), 1 / len(z))),
        covariates=3,
    ),
}
