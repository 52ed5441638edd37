"""The likelihood of a chain of coordinates, by quadrature, in NumPy alone.

    log p̄(x) = Σ fᵢ(xᵢ; η) + Σ λᵢ gᵢ(xᵢ) hᵢ(xᵢ₊₁)

The score's mean and variance follow from one pass along the chain, so the cost is that of one pair.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from gallery.generated.families import NUMPY, Family

_STEP, _ITERATIONS, _CONVERGED = 1e-5, 100, 1e-6
"""The step of a central difference, the most steps of Fisher scoring, and the last one's length."""


class Site(NamedTuple):
    family: Family
    entries: list
    """Where its η is among the parameters."""
    slope: int | None = None
    """The parameter by which a covariate changes the first of those."""

    def terms(self, x, theta, z):
        """f and its gradient in all the parameters, along a last axis."""
        eta, scores = [theta[k] for k in self.entries], np.zeros((len(x), len(theta)))
        eta[0] = eta[0] + (0.0 if self.slope is None else theta[self.slope] * z)
        for k, entry in enumerate(self.entries):
            up, down = ([e + s * (j == k) for j, e in enumerate(eta)] for s in (_STEP, -_STEP))
            change = self.family.log_density(NUMPY, x, up) - self.family.log_density(NUMPY, x, down)
            scores[:, entry] = change / (2 * _STEP)
        if self.slope is not None:
            scores[:, self.slope] = scores[:, self.entries[0]] * z
        return self.family.log_density(NUMPY, x, eta), scores

    def nodes(self, theta, z, between=None):
        """The nodes, the log of each one's mass by f alone, and the gradient there."""
        grid = self.family.grid
        x, log_volume = grid.embed(*grid.free) if between is None else grid.between(*between)
        values, scores = self.terms(x, theta, z)
        return x, values + log_volume, scores


class Link(NamedTuple):
    entry: int
    left: Callable
    right: Callable

    def statistic(self, x, y):
        return self.left(NUMPY, x)[:, None] * self.right(NUMPY, y)


_NONE = Link(0, *[lambda m, x: np.zeros(len(x))] * 2)
"""That of a lone coordinate."""


class Answer(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    converged: bool
    lost: float
    """The most mass on the last nodes of any axis. Unless it is tiny, the rule is too short."""


class Chain(NamedTuple):
    sites: list
    links: list
    censored: tuple | None = None
    """The stretch of its axis in which each gap of the last coordinate is known to lie."""

    def _forward(self, theta, z):
        """For each site its nodes and scores, the last site's chances, and each P(xᵢ | xᵢ₊₁)."""
        nodes = [site.nodes(theta, z) for site in self.sites]
        log_mass, backwards = nodes[0][1], []
        for link, (x, *_), (y, own, _) in zip(self.links, nodes, nodes[1:], strict=False):
            joint = log_mass[:, None] + theta[link.entry] * link.statistic(x, y)
            joint = np.exp(joint - (top := joint.max(0)))
            backwards.append(joint / joint.sum(0))
            log_mass = top + np.log(joint.sum(0)) + own
        return nodes, log_mass, backwards

    def draw(self, theta, z, rows, random):
        """A list with each coordinate's values."""
        _, log_mass, backwards = self._forward(theta, z)
        picks = [random.choice(len(log_mass), rows, p=special.softmax(log_mass))]
        for chances in reversed(backwards):
            picks.insert(0, (chances[:, picks[0]].cumsum(0)[:-1] < random.random(rows)).sum(0))
        return [s.family.grid.near(k, random) for s, k in zip(self.sites, picks, strict=True)]

    def marginals(self, theta, z):
        """Each site's chances of its nodes."""
        _, log_mass, backwards = self._forward(theta, z)
        chances = [special.softmax(log_mass)]
        for given in reversed(backwards):
            chances.insert(0, given @ chances[0])
        return chances

    def lost(self, theta, z):
        pairs = zip(self.sites, self.marginals(theta, z), strict=True)
        return max(p @ site.family.grid.ends for site, p in pairs)

    def moments(self, theta, z):
        """log Z, and the mean and variance of ∇ log p̄. Each is carried given the latest site."""
        nodes, log_mass, backwards = self._forward(theta, z)
        mean = nodes[0][2]
        square = mean[:, :, None] * mean[:, None]
        for k, (link, given) in enumerate(zip(self.links, backwards, strict=True)):
            pair, own, j = link.statistic(nodes[k][0], nodes[k + 1][0]), nodes[k + 1][2], link.entry
            square = np.tensordot(given.T, square, 1)
            cross, mean = (given * pair).T @ mean, given.T @ mean
            square[:, j] += cross
            square[:, :, j] += cross
            square[:, j, j] += (given * pair**2).sum(0)
            mean[:, j] += (given * pair).sum(0)
            square += mean[:, :, None] * own[:, None] + own[:, :, None] * (mean + own)[:, None]
            mean = mean + own
        chances = special.softmax(log_mass)
        mean = chances @ mean
        variance = np.tensordot(chances, square, 1) - np.outer(mean, mean)
        return special.logsumexp(log_mass), mean, variance

    def seen(self, theta, z, x, weights):
        """Σ log p̄ and its gradient over some rows, and the information that their gaps take away.

        Only the last coordinate may have gaps, which are summed over its nodes.
        """
        gaps = np.isnan(x[-1]).reshape(len(weights), -1).any(1)
        value, gradient = 0.0, np.zeros(len(theta))
        for k, site in enumerate(self.sites):
            rows = ~gaps | (k < len(x) - 1)
            own, scores = site.terms(x[k][rows], theta, z)
            if k:
                link = self.links[k - 1]
                pair = link.left(NUMPY, x[k - 1][rows]) * link.right(NUMPY, x[k][rows])
                own, scores[:, link.entry] = own + theta[link.entry] * pair, pair
            value, gradient = value + weights[rows] @ own, gradient + weights[rows] @ scores
        if not gaps.any():
            return value, gradient, 0.0
        (y, own, scores), link = (
            self.sites[-1].nodes(theta, z, self.censored),
            (self.links or [_NONE])[-1],
        )
        pair = link.statistic(x[-2][gaps] if self.links else gaps[gaps], y)
        log_mass = own + theta[link.entry] * pair
        scores = scores + pair[..., None] * np.eye(len(theta))[link.entry]
        chances = special.softmax(log_mass, 1)[..., None]
        means = (chances * scores).sum(1)
        roots = (np.sqrt(chances) * (scores - means[:, None])).reshape(-1, len(theta))
        return (
            value + special.logsumexp(log_mass, 1).sum(),
            gradient + means.sum(0),
            roots.T @ roots,
        )


def maximise(chain, x, z, weights, start, prior=None, held=()):
    """The mode of the likelihood times a Gaussian `prior` (means, sds). `held` entries are 0."""
    centre, precision = (start, 0 * start) if prior is None else (prior[0], prior[1] ** -2.0)
    free, theta = ~np.isin(range(len(start)), held), start * ~np.isin(range(len(start)), held)

    def expand(theta):
        value, gradient = -precision @ (theta - centre) ** 2 / 2, precision * (centre - theta)
        information = np.diag(precision)
        for level in np.unique(z):
            rows, count = z == level, weights[z == level].sum()
            own, slope, unseen = chain.seen(theta, level, [c[rows] for c in x], weights[rows])
            log_z, mean, variance = chain.moments(theta, level)
            value, gradient = value + own - count * log_z, gradient + slope - count * mean
            information = information + count * variance - unseen
        return value, gradient[free], information[np.ix_(free, free)]

    with np.errstate(all="ignore"):
        (value, gradient, information), step = expand(theta), 0 * theta
        for _ in range(_ITERATIONS):
            step[free] = np.linalg.lstsq(information, gradient, rcond=1e-14)[0]
            if converged := np.abs(step).max() < _CONVERGED:
                break
            trials = ((t, expand(t)) for t in theta + step * 0.5 ** np.arange(12)[:, None])
            better = next(((t, e) for t, e in trials if e[0] > value - 1e-9), None)
            if better is None:
                break
            theta, (value, gradient, information) = better
        # On the way to infinity the information vanishes, and the steps with it, by rounding.
        converged, errors = converged and np.linalg.eigvalsh(information)[0] > 1e-7, 0 * theta
        errors[free] = np.sqrt(np.diag(np.linalg.inv(information))) if converged else np.inf
        return Answer(theta, errors, converged, max(chain.lost(theta, v) for v in np.unique(z)))
