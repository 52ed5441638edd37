"""Fields with known parameters. Their draws and their likelihoods are found without steinppl."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
from scipy import optimize, sparse, spatial, special
from scipy.sparse import csgraph

import steinppl as sp


class Case(NamedTuple):
    model: object
    edges: np.ndarray
    data: list
    truth: np.ndarray
    information: np.ndarray | None = None
    """Fisher's, whose inverse is the MLE's variance."""


def adjacency(edges, sites):
    matrix = sparse.csr_array((np.ones(len(edges)), edges.T), (sites, sites))
    return matrix + matrix.T


def swendsen_wang(rng, edges, levels, coupling, count, apart=3):
    """Potts fields, which gain `coupling` for each equal pair. This mixes even near criticality."""
    sites = edges.max() + 1
    x, fields = rng.integers(levels, size=sites), []
    for _ in range(100 + count * apart):
        bonded = (x[edges[:, 0]] == x[edges[:, 1]]) & (rng.exponential(size=len(edges)) < coupling)
        clusters, which = csgraph.connected_components(adjacency(edges[bonded], sites))
        x = rng.integers(levels, size=clusters)[which]
        fields.append(x.astype(np.int8))
    return np.array(fields[100::apart])


@sp.model
def ising(field=False):
    spin = 2 * sp.observed("y", support=sp.constraints.boolean) - 1
    if field:
        sp.factor("site", sp.param("h") * spin)
    sp.factor("pair", sp.param("coupling") * spin * (2 * sp.neighbor("y") - 1))


def ising_torus(rng, count, side, coupling):
    edges = sp.graphs.lattice((side, side), periodic=True)
    fields = swendsen_wang(rng, edges, 2, 2 * coupling, 10 * count)
    agreement = 2 * (fields[:, edges[:, 0]] == fields[:, edges[:, 1]]).sum(1)
    data = [{"y": y} for y in fields[::10]]
    return Case(ising(), edges, data, np.array([coupling]), np.array([[agreement.var()]]))


@sp.model
def potts():
    y = sp.observed("y", support=sp.categorical(3))
    sp.factor("site", jnp.append(0.0, sp.param("lean", shape=2))[y])
    sp.factor("pair", sp.param("coupling") * (y == sp.neighbor("y")))


def potts_torus(rng, count, side, coupling=0.7):
    edges = sp.graphs.lattice((side, side), periodic=True)
    fields = swendsen_wang(rng, edges, 3, coupling, 10 * count)
    equal = fields[:, edges[:, 0]] == fields[:, edges[:, 1]]
    information = np.cov([(fields == 1).sum(1), (fields == 2).sum(1), equal.sum(1)])
    data = [{"y": y} for y in fields[::10]]
    return Case(potts, edges, data, np.array([0, 0, coupling]), information)


@sp.model
def gaussian():
    y, mean = sp.observed("y"), sp.param("mean")
    sd = sp.param("sd", support=sp.constraints.positive)
    sp.factor("site", -(((y - mean) / sd) ** 2) / 2)
    sp.factor("pair", sp.param("eta") * (y - mean) * (sp.neighbor("y") - mean) / sd**2)


def gaussian_torus(rng, count, side, eta=0.22):
    """The precision is (1 − ηA)/sd², which Fourier's basis makes diagonal."""
    waves = 2 * np.cos(2 * np.pi * np.arange(side) / side)
    spectrum, sites, sd = waves[:, None] + waves, side**2, 2.0
    noise = np.fft.fft2(rng.normal(size=(count, side, side))) / np.sqrt(1 - eta * spectrum)
    data = [{"y": 5 + sd * y.real.ravel()} for y in np.fft.ifft2(noise)]
    slopes = np.array([np.full(sites, 2 / sd), (spectrum / (1 - eta * spectrum)).ravel()])
    information = np.pad(slopes @ slopes.T / 2, (1, 0))
    information[0, 0] = sites * (1 - 4 * eta) / sd**2
    edges = sp.graphs.lattice((side, side), periodic=True)
    return Case(gaussian, edges, data, np.array([5, sd, eta]), information)


def gaussian_log_likelihood(y, edges):
    """The closed form, as a function of parameters along the last axis."""
    matrix = adjacency(edges, len(y))
    spectrum, degrees = np.linalg.eigvalsh(matrix.toarray()), matrix.sum(1)

    def log_likelihood(theta):
        mean, sd, eta = np.moveaxis(theta, -1, 0)
        own = y @ y - 2 * mean * y.sum() + len(y) * mean**2
        across = y @ matrix @ y - 2 * mean * (degrees @ y) + degrees.sum() * mean**2
        values = np.maximum(1 - eta[..., None] * spectrum, 1e-300)
        return np.log(values).sum(-1) / 2 - len(y) * np.log(sd) - (own - eta * across) / 2 / sd**2

    return log_likelihood


@sp.model
def headings():
    y = sp.observed("y", support=sp.constraints.circular)
    turn = sp.neighbor("y") - y - sp.param("drift", support=sp.constraints.circular)
    sp.factor("pair", sp.param("kappa", support=sp.constraints.positive) * jnp.cos(turn))


def chain_of_angles(rng, count, side, kappa=2.0):
    turns = rng.vonmises(0.4, kappa, (count, side**2))
    angles = (turns.cumsum(1) + rng.uniform(0, 2 * np.pi, (count, 1))) % (2 * np.pi)
    mean = special.i1(kappa) / special.i0(kappa)
    information = (side**2 - 1) * np.diag([kappa * mean, 1 - mean / kappa - mean**2])
    data = [{"y": y} for y in angles]
    return Case(headings, sp.graphs.chain(side**2), data, np.array([0.4, kappa]), information)


@sp.model
def autologistic():
    z, y = sp.covariate("z"), sp.observed("y", support=sp.constraints.boolean)
    sp.factor("site", y * (z @ sp.param("beta", shape=z.shape)))
    sp.factor("pair", sp.param("eta") * (y == sp.neighbor("y")))


def autologistic_on(rng, count, edges, eta=0.3):
    """By plain Gibbs sampling, a colour at a time."""
    matrix, sites = adjacency(edges, edges.max() + 1), edges.max() + 1
    colours = nx.greedy_color(nx.from_scipy_sparse_array(matrix))
    colours = np.array([colours[site] for site in range(sites)])
    z, beta = np.c_[np.ones(sites), rng.normal(size=sites)], np.array([-0.2, 0.7])
    y = np.zeros((sites, 3 * count))
    for _, colour in itertools.product(range(100), np.unique(colours)):
        own = colours == colour
        odds = (z[own] @ beta)[:, None] + eta * (matrix[own] @ (2 * y - 1))
        y[own] = rng.random(odds.shape) < special.expit(odds)
    information = np.cov(np.r_[z.T @ y, (y[edges[:, 0]] == y[edges[:, 1]]).sum(0)[None]])
    data = [{"y": own, "z": z} for own in y.T[:count]]
    return Case(autologistic, edges, data, np.r_[beta, eta], information)


def random_map(rng, count, side):
    corners = spatial.Delaunay(rng.random((side**2, 2))).simplices
    sides = np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]
    return autologistic_on(rng, count, np.unique(np.sort(sides, 1), axis=0))


def network_with_hubs(rng, count, side):
    graph = nx.barabasi_albert_graph(side**2, 2, int(rng.integers(2**31)))
    return autologistic_on(rng, count, np.array(graph.edges))


class Strip:
    """An Ising model on a narrow lattice, by a transfer matrix from one line of it to the next."""

    def __init__(self, length, width):
        self.length, self.edges = length, sp.graphs.lattice((length, width))
        self.lines = np.array(list(itertools.product((-1, 1), repeat=width)))

    def _forward(self, h, coupling):
        """log Z, the transfer matrix, and each line's distribution given only the earlier ones."""
        within = (self.lines[:, 1:] * self.lines[:, :-1]).sum(1)
        own = np.exp(h * self.lines.sum(1) + coupling * within)
        transfer, log_z, chances = np.exp(coupling * self.lines @ self.lines.T), 0.0, []
        for _ in range(self.length):
            mass = own * (chances[-1] @ transfer if chances else 1.0)
            log_z += np.log(mass.sum())
            chances.append(mass / mass.sum())
        return log_z, transfer, chances

    def draw(self, rng, h, coupling):
        (_, transfer, chances), drawn = self._forward(h, coupling), []
        for mass in chances[::-1]:
            mass = mass * (transfer[drawn[-1]] if drawn else 1.0)
            drawn.append(rng.choice(len(mass), p=mass / mass.sum()))
        return (self.lines[drawn].ravel() + 1) // 2

    def log_likelihood(self, y):
        statistics = np.array([(2 * y - 1).sum(), (2 * y - 1)[self.edges].prod(1).sum()])
        log_z = np.vectorize(lambda h, coupling: self._forward(h, coupling)[0])
        return lambda theta: theta @ statistics - log_z(*np.moveaxis(theta, -1, 0))


def exact_answers(log_likelihood, start, error, points=33):
    """The MLE and its standard errors, and the mean and sd under a flat prior, from a grid."""

    def loss(step):
        return -log_likelihood(start + step * error)

    best = optimize.minimize(loss, 0 * start, method="Nelder-Mead", options={"xatol": 1e-5}).x
    steps = 0.01 * np.eye(len(start))
    hessian = [
        [sum(i * j * loss(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    mle, sd = start + best * error, error * np.diag(np.linalg.inv(hessian) * 4e-4) ** 0.5
    grid = np.array(list(itertools.product(np.linspace(-6, 6, points), repeat=len(start))))
    grid = mle + grid * sd
    mass = special.softmax(log_likelihood(grid))
    return mle, sd, mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)
