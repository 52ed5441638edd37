"""Models of ten to fifty coordinates whose normaliser is known, and is not told to steinppl."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e, logsumexp
from scipy import special

import steinppl as sp
from gallery.benchmarks import families
from gallery.benchmarks.cases import Case, dirichlet_pdf


@sp.model
def gaussian_chain(shared):
    """Its parameters are `shared` by all the nodes, or else each has its own."""
    x = sp.observed("x")
    for name, terms in ("linear", x), ("square", -(x**2) / 2), ("link", x[1:] * x[:-1]):
        sp.factor(f"{name}s", sp.param(name, shape=() if shared else terms.shape) * terms)


def gaussian_case(size, shared):
    counts = (1, 1, 1) if shared else (size, size, size - 1)

    def natural(theta):
        linear, square, link = jnp.split(jnp.asarray(theta), np.cumsum(counts[:2]))
        beside = jnp.diag(link * np.ones(size - 1), 1)
        return linear * np.ones(size), square * np.eye(size) - beside - beside.T

    def log_pdf(theta, x, z):
        """Each row is given the mean log density, which is all that a fit needs."""
        linear, precision = natural(theta)
        energy = x.mean(0) @ linear - (precision * (x.T @ x / len(x))).sum() / 2
        log_z = linear @ jnp.linalg.solve(precision, linear) - jnp.linalg.slogdet(precision)[1]
        return jnp.full(len(x), energy - log_z / 2)

    def draw(rng, shape, z):
        linear, precision = (np.asarray(each, float) for each in natural(truth))
        covariance = np.linalg.inv(precision)
        return rng.multivariate_normal(covariance @ linear, covariance, shape)

    truth = np.repeat([0.25, 1.0, 0.375], counts)
    return Case(gaussian_chain(shared), tuple(truth), draw, log_pdf)


@sp.model
def ising_chain():
    spin = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
    sp.factor("singles", sp.param("field", shape=spin.shape) @ spin)
    sp.factor("pairs", sp.param("coupling", shape=len(spin) - 1) @ (spin[1:] * spin[:-1]))


def ising_case(size):
    truth, states = np.r_[0.2 * np.sin(np.arange(size)), np.full(size - 1, 0.35)], np.array([-1, 1])

    def messages(theta):
        """The log mass of each node's two states, summed over all later nodes."""

        def step(later, own):
            found = own[0] * states + logsumexp(own[1] * np.outer(states, states) + later, 1)
            return found, found

        pairs = jnp.c_[theta[:size], jnp.append(theta[size:], 0.0)]
        return jax.lax.scan(step, jnp.zeros(2), pairs, reverse=True)[1] - np.log(2)

    def log_pdf(theta, x, z):
        spin = 2 * x - 1
        return jnp.c_[spin, spin[:, 1:] * spin[:, :-1]] @ theta - logsumexp(messages(theta)[0])

    def draw(rng, shape, z):
        spins, odds = [np.zeros(shape)], np.diff(messages(truth))[:, 0]
        for own, coupling in zip(odds, np.r_[0, truth[size:]], strict=True):
            spins.append(np.sign(special.expit(own + 2 * coupling * spins[-1]) - rng.random(shape)))
        return np.stack(spins[1:], -1) > 0

    return Case(ising_chain, tuple(truth), draw, log_pdf)


@sp.model
def angle_chain():
    x = sp.observed("x", support=sp.constraints.circular)
    sp.factor("turns", sp.param("kappa", shape=x.shape) @ jnp.cos(jnp.diff(x, prepend=0.0)))


def angle_case(size):
    """The turns from each angle to the next are independent."""
    truth = np.linspace(0.5, 2, size)
    return Case(
        angle_chain,
        tuple(truth),
        lambda rng, shape, z: np.angle(
            np.exp(1j * rng.vonmises(0, truth, (*shape, size)).cumsum(-1))
        ),
        lambda theta, x, z: (
            jnp.cos(jnp.diff(x, prepend=0.0)) @ theta - (jnp.log(i0e(theta)) + jnp.abs(theta)).sum()
        ),
    )


def dirichlet_case(size):
    truth = np.linspace(0.8, 4, size)
    return Case(
        families.dirichlet,
        tuple(truth),
        lambda rng, shape, z: rng.dirichlet(truth, shape),
        dirichlet_pdf,
    )


@sp.model
def student():
    x = sp.observed("x")
    standard = (x - sp.param("location", shape=x.shape)) / jnp.exp(sp.param("log_scale"))
    sp.factor("t5", -(5 + len(x)) / 2 * jnp.log1p(standard @ standard / 5))


def student_case(size):
    truth = np.r_[np.linspace(-3, 6, size), 0.5]

    def draw(rng, shape, z):
        standard = rng.normal(size=(*shape, size)) / np.sqrt(rng.chisquare(5, (*shape, 1)) / 5)
        return truth[:-1] + np.exp(truth[-1]) * standard

    def log_pdf(theta, x, z):
        squares = (((x - theta[:-1]) / jnp.exp(theta[-1])) ** 2).sum(1)
        return -(5 + size) / 2 * jnp.log1p(squares / 5) - size * theta[-1]

    return Case(student, tuple(truth), draw, log_pdf)


WIDE = {
    "Student t₅, 10-d": student_case(10),
    "Chain of 12 angles": angle_case(12),
    "Dirichlet, 20 parts": dirichlet_case(20),
    "Ising chain, 30 items": ising_case(30),
    "Gaussian chain, 40 nodes, 119 parameters": gaussian_case(40, shared=False),
    "Gaussian chain, 50 nodes, 3 parameters": gaussian_case(50, shared=True),
}
