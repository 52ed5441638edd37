"""Draws from the posterior of a multilevel model, by nested approximations (Rue et al., 2009).

A scale that few groups inform has a skewed posterior, and the effects' spread depends on it. So
such *wide* entries of φ are integrated over a set of *nodes*, by adaptive importance sampling on a
Sobol sequence. At each node the rest of φ is Gaussian, and so is v given φ. A draw picks a node.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, special

from steinppl.arrays import Array, Mask, Matrix, Theta, Vector
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.points import shift
from steinppl.latent.descent import descend
from steinppl.latent.elimination import Factorised
from steinppl.latent.marginal import Integral
from steinppl.latent.outer import STRIDE, Neighbours, Position
from steinppl.latent.quadrature import corrections
from steinppl.precision import TINY
from steinppl.runtime import compiled
from steinppl.solve.linalg import inverse, square_root, symmetric, whitener

_NARROW = 0.1
"""An sd in a log below which a scale is as good as Gaussian, as it is with over fifty groups."""
_MOST_WIDE = 10
"""The most entries that a few hundred nodes can cover."""
_NODES, _ROUNDS = 32, (1, 2, 2, 2)
"""The nodes for each wide entry, and the multiples of those that each round of sampling adds."""
_WORK = 2**25
"""No further round starts once the nodes have read so many members in all."""
_TAILS, _WIDER = 4, 1.1
"""Nodes come from Student's t, so much wider than the posterior, whose tails are exponential."""
_REACH = 6.0
"""The furthest that a node goes, in strides: a factor of 160,000, in case there is no end."""
_AT_A_NODE, _NEAR, _STEPS = 1e-4, 0.5, 8
"""Squared distances in standard errors at which a node's v̂ is found, and its Gaussian's centre is
near enough for Newton's step to reach it. It gets so many steps."""
_LOST = 25.0
"""A node that is still so far from that centre cannot be weighed, and is left out."""
_NEGLIGIBLE = 0.03
"""A correction that changes the log posterior by less than this, over an sd, is left out."""
_MOST_SKEWED = 1.0
"""Beyond this skewness, the quadratic that gives it to a Gaussian would fold back within 3 sd."""


@compiled
def _declared(hierarchy: Hierarchy, centre: Theta, steps: Array, standard: Array) -> jax.Array:
    def one(step: Array, standard: Array) -> jax.Array:
        return hierarchy.theta(hierarchy.outer.shift(centre, step), standard)

    return jax.vmap(one)(steps, standard)


class Effects(NamedTuple):
    """The distribution of v given φ."""

    mean: Vector
    factor: Factorised
    sd: Vector
    spread: Vector | float = 1.0
    skewness: Vector | float = 0.0
    log_mass: float = 0.0

    @classmethod
    def of(cls, integral: Integral, corrected: bool) -> "Effects":
        mode = integral.mode
        variance = integral.covariances[mode.marginal.incidence.diagonal]
        plain = cls(integral.mean, mode.factor, np.sqrt(variance))
        if not corrected:
            return plain
        # Quadrature sees only that share of an effect's variance that the others leave it.
        found, share = (
            corrections(mode),
            1 / (mode.information + mode.marginal.precision) / variance,
        )
        skewness = np.clip(found.skewness * share**1.5, -_MOST_SKEWED, _MOST_SKEWED)
        spread = 1 + share * (found.spread - 1)
        return plain._replace(spread=spread, skewness=skewness, log_mass=found.log_mass)

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        z = self.factor.correlate(generator.standard_normal((len(self.sd), count))).T / self.sd
        skewed = (z + self.skewness / 6 * (z**2 - 1)) / np.sqrt(1 + self.skewness**2 / 18)
        return self.mean + self.sd * self.spread * skewed


class Node(NamedTuple):
    step: Vector
    """From the centre to the point that was read."""
    standard: Vector
    log_density: float
    move: Vector
    """From there to the mean of the narrow entries."""
    root: Matrix
    """That of their covariance."""
    response: Matrix
    effects: Effects


@dataclass(frozen=True)
class _Narrow:
    """The objective in the narrow entries alone, with the rough Hessian mended."""

    posterior: "Posterior"
    position: Position
    step: Vector

    @property
    def value(self) -> float:
        return self.position.value

    @property
    def gradient(self) -> Vector:
        return self.position.gradient[~self.posterior.wide]

    @functools.cached_property
    def root(self) -> Matrix:
        return self.posterior.rough_root(self.position)

    def solve(self, gradient: Vector) -> Vector:
        return self.root @ (self.posterior.mending @ (self.root.T @ gradient))


@dataclass(frozen=True)
class Posterior:
    """Much is differenced once, around the centre, and is taken to hold at every node."""

    around: Neighbours
    wide: Mask
    excess: Matrix
    """The variance of F's gradient, less its Hessian. It is zero for a true likelihood."""
    seed: int

    @functools.cached_property
    def hessian(self) -> Matrix:
        """That of minus the log posterior. An endless tail counts as one of the nodes' reach."""
        hessian, floor = self.around.hessian, (_REACH * self.around.centre.strides) ** -2.0
        root = whitener((hessian + np.diag(floor))[None])[0]
        return inverse((root @ root.T)[None])[0]

    def rough_root(self, position: Position) -> Matrix:
        """The inverse of the Cholesky factor of the narrow entries' rough Hessian."""
        bounded = position.information + np.diag(position.strides**-2.0)
        lower = np.linalg.cholesky(bounded[np.ix_(~self.wide, ~self.wide)])
        return np.linalg.inv(lower).T

    def _whitened(self, matrix: Matrix) -> Matrix:
        root = self.rough_root(self.around.centre)
        return root.T @ matrix[np.ix_(~self.wide, ~self.wide)] @ root

    @functools.cached_property
    def mending(self) -> Matrix:
        """The narrow entries' covariance, in units where the rough one is the identity."""
        return np.linalg.inv(self._whitened(self.hessian))

    @functools.cached_property
    def _spread(self) -> Matrix:
        extra = self.mending @ self._whitened(self.excess) @ self.mending
        return square_root(symmetric((self.mending + extra)[None]))[0]

    @functools.cached_property
    def correction(self) -> Vector | None:
        """The gradient of quadrature's correction to the log posterior, if it is worth making."""
        if not abs(corrections(self.around.centre.integral.mode).log_mass) > _NEGLIGIBLE:
            return None
        return self.around.derivative(lambda at: corrections(at.integral.mode).log_mass)[:, 0]

    @functools.cached_property
    def covariance(self) -> Matrix:
        return inverse(self.hessian[None])[0]

    @property
    def bias(self) -> Vector:
        """How far that correction moves each entry of a step, in its standard errors."""
        slope = 0.0 * self.wide if self.correction is None else self.correction
        return self.covariance @ slope / np.sqrt(np.diag(self.covariance))

    @functools.cached_property
    def _corrected(self) -> bool:
        """Whether the correction differs enough between the nodes to be made at each."""
        return bool(np.abs(self.bias).max() > _NEGLIGIBLE)

    @functools.cached_property
    def _tilt(self) -> Vector:
        """The gradient of what F leaves out, in the rough units. It moves a mode to a mean."""
        log_volume = self.around.derivative(lambda at: np.log(np.diag(self.rough_root(at))).sum())
        slope = log_volume[:, 0] + (0.0 if self.correction is None else self.correction)
        return -self.rough_root(self.around.centre).T @ slope[~self.wide]

    @functools.cached_property
    def response(self) -> Matrix:
        """Entry of v × entry of a step: how v̂ follows φ at the centre."""
        return self.around.derivative(lambda position: position.standard).T

    @functools.cached_property
    def information_slopes(self) -> Matrix:
        """The same for the log of the rows' information on each entry of v."""
        return self.around.derivative(lambda at: np.log(at.integral.mode.information + TINY)).T

    def node(self, step: Vector, standard: Vector) -> Node | None:
        """The node at the wide entries of `step`. The rest of that, and `standard`, are guesses."""
        centre, narrow = self.around.centre, np.eye(len(step))[~self.wide]
        outer = replace(centre.outer, tolerance=_AT_A_NODE)

        def at(step: Vector, standard: Vector) -> _Narrow:
            point = shift(outer.latents.hierarchy.outer, centre.point.theta, step[None])
            return _Narrow(self, outer.at(point, standard), step)

        def move(here: _Narrow, change: Vector) -> _Narrow:
            return at(here.step + change @ narrow, here.position.standard)

        try:
            strides = centre.strides[~self.wide]
            here, gain, _ = descend(at(step, standard), move, _NEAR, _STEPS, lambda _: strides)
            if not gain < _LOST:
                return None
            integral, slope = here.position.integral, here.root.T @ here.gradient + self._tilt
            effects = Effects.of(integral, self._corrected)
        except np.linalg.LinAlgError:
            return None
        log_density = effects.log_mass - here.value + np.log(np.diag(here.root)).sum()
        log_density += slope @ self.mending @ slope / 2
        response = (
            integral.mode.fisher.response + self.response - centre.integral.mode.fisher.response
        )
        root, standard = here.root, here.position.standard
        gaussian = -root @ self.mending @ slope, root @ self._spread, response[:, ~self.wide]
        found = Node(here.step, standard, log_density, *gaussian, effects)
        return found if np.isfinite(log_density + effects.mean.sum()) else None

    def node_beside(self, others: list[Node], place: Vector) -> Node | None:
        """The node at some wide entries, which starts from the nearest of the `others`."""
        covariance = self.covariance
        slopes = (
            covariance[:, self.wide] @ inverse(covariance[np.ix_(self.wide, self.wide)][None])[0]
        )
        gaps = place - np.array([node.step[self.wide] for node in others])
        nearest = np.argmin((gaps**2 / np.diag(covariance)[self.wide]).sum(1))
        step = others[nearest].step + slopes @ gaps[nearest]
        step[self.wide], step[~self.wide] = place, step[~self.wide] + others[nearest].move
        return self.node(step, others[nearest].standard)

    @functools.cached_property
    def central(self) -> Node:
        if (found := self.node(0.0 * self.wide, self.around.centre.standard)) is None:
            raise np.linalg.LinAlgError
        return found

    @functools.cached_property
    def nodes(self) -> tuple[list[Node], Vector]:
        """The nodes, and their weights. Each is weighed against all the rounds' laws together."""
        from scipy import stats  # This takes 0.3 s, which most fits need not spend.

        if not (count := int(self.wide.sum())):
            return [self.central], np.ones(1)
        size, generator = _NODES * 2 ** (count - 1).bit_length(), np.random.default_rng(self.seed)
        covariance = self.covariance[np.ix_(self.wide, self.wide)]
        mean = self.bias[self.wide] * np.sqrt(np.diag(covariance))
        nodes, laws = list[Node](), []
        for multiple in _ROUNDS:
            root = _WIDER * np.linalg.cholesky(covariance)
            unit = stats.qmc.Sobol(count, seed=generator).random(multiple * size)
            standard = special.stdtrit(_TAILS, unit)
            laws.append((multiple, mean, root))
            for place in mean + standard[np.argsort((standard**2).sum(1))] @ root.T:
                inside = (np.abs(place) < _REACH * self.around.centre.strides[self.wide]).all()
                found = self.node_beside([self.central, *nodes], place) if inside else None
                nodes += [found] if found else []
            places = np.array([node.step[self.wide] for node in nodes])
            proposal = special.logsumexp([_log_student(places, *law) for law in laws], 0)
            weights = special.softmax([node.log_density for node in nodes] - proposal)
            worth, work = 1 / (weights @ weights), self.around.centre.outer.marginal.blocks.members
            if worth > 1.5 * size or len(nodes) * work > _WORK:
                break
            # The last law counts as a few nodes, so that a few heavy ones cannot collapse the next.
            mean, trust = weights @ places, worth / (worth + 2 * count)
            seen = (places - mean).T * weights @ (places - mean)
            covariance = trust * seen + (1 - trust) * covariance
        return nodes, weights

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        """Values of the declared θ. Systematic sampling gives each node its due number."""
        (nodes, weights), centre = self.nodes, self.around.centre
        order = np.argsort([node.step[self.wide][:1].sum() for node in nodes])
        ends = np.floor(np.minimum(np.cumsum(weights[order]), 1) * count + generator.random())
        ends[-1] = count
        steps, standard = np.empty((count, len(self.wide))), np.empty((count, len(centre.standard)))
        for k, rows in zip(
            order, np.split(generator.permutation(count), ends[:-1].astype(int)), strict=True
        ):
            node = nodes[k]
            moves = node.move + generator.standard_normal((len(rows), len(node.move))) @ node.root.T
            steps[rows] = node.step + moves @ np.eye(len(self.wide))[~self.wide]
            standard[rows] = node.effects.draw(len(rows), generator) + moves @ node.response.T
        hierarchy = centre.outer.latents.hierarchy
        return np.array(_declared(hierarchy, centre.point.theta[0], steps, standard[:, :-1]))


def _log_student(places: Matrix, share: float, mean: Vector, root: Matrix) -> Vector:
    standard = linalg.solve_triangular(root, (places - mean).T, lower=True)
    log_density = -(_TAILS + 1) / 2 * np.log1p(standard**2 / _TAILS).sum(0)
    return log_density + np.log(share) - np.log(np.diag(root)).sum()


def wide_entries(position: Position, variances: Vector, tried: Mask) -> Mask:
    """Those of the `tried` parameters that are least well known, as far as there is room."""
    members, wide = position.outer.latents.hierarchy.outer.members, np.zeros_like(tried)
    owner = np.repeat(np.arange(len(members)), [member.free for member in members])
    sizes = np.where(tried, np.sqrt(variances) * STRIDE / position.strides, 0.0)
    for entry in np.argsort(-sizes):
        own = owner == owner[entry]
        own = own if members[owner[entry]].kind != "half-line" else np.arange(len(own)) == entry
        if sizes[entry] > _NARROW and (wide | own).sum() <= _MOST_WIDE:
            wide |= own
    return wide
