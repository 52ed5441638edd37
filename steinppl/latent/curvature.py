"""The marginal likelihood around its mode: standard errors, boundaries and the posterior."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Mask, Matrix
from steinppl.language.points import Point, shift
from steinppl.latent.outer import Neighbours, Position
from steinppl.latent.posterior import Posterior, wide_entries
from steinppl.latent.searching import random_step
from steinppl.solve.linalg import inverse, symmetric, whitener

_FLAT = 0.01
"""An entry along which a whole stride raises F by under half of this has no standard error."""
_DIFFERENCED, _TAKES_PART = 0.02, 0.3
"""A curvature under this share of the rough one is within the error of differencing. An entry takes
part in such a direction if it moves by the second share of its own sd."""
_TO_THE_BOUND = 20.0
"""A scale whose mode is zero is reported as so much smaller again in its log, for it must be
positive. That is under 10⁻¹⁰ of its own standard error."""
_CENTRED = 1e-3
"""The squared distance, in standard errors, to which the posterior's centre is found."""
_TETHER = 3.0
"""That centre is tied to its start by a Gaussian of so many strides, in case there is no end."""
_LEAST_SHARE = 0.25
"""The least share of its information that the variance of a pseudo-likelihood's gradient is taken
to be. The sweeps of a row seldom cancel so far, and too few rows could take it to nothing."""
_MOVED = 0.5
"""A move of a scale, in standard errors, that changes other intervals by a few per cent."""
_LIGHT = 4
"""A constrained parameter with at most so many entries may be integrated over as a scale is."""


@dataclass(frozen=True)
class Curvature:
    mode: Position
    start: Point
    """Where its search began, which is clear of every bound."""
    seed: int

    @functools.cached_property
    def around(self) -> Neighbours:
        return Neighbours.of(self.mode)

    @functools.cached_property
    def hessian(self) -> Matrix:
        return self.around.hessian

    @functools.cached_property
    def _owner(self) -> np.ndarray:
        members = self.mode.outer.latents.hierarchy.outer.members
        return np.repeat(np.arange(len(members)), [member.free for member in members])

    @functools.cached_property
    def _flat(self) -> Mask:
        return np.abs(np.diag(self.hessian)) < _FLAT / self.mode.strides**2

    @functools.cached_property
    def _unknown(self) -> Mask:
        """The entries that are flat, or that take part in a direction along which F is."""
        inner, found = ~self._flat, self._flat.copy()
        rough = self.mode.information + np.diag(self.mode.strides**-2.0)
        while inner.any():
            root = whitener(rough[np.ix_(inner, inner)][None])[0]
            shares, axes = np.linalg.eigh(root.T @ self.hessian[np.ix_(inner, inner)] @ root)
            if shares[0] > _DIFFERENCED:
                break
            # The weakest direction is put down to the entry that it moves by most standard errors.
            moves = np.abs(root @ axes[:, 0]) / np.linalg.norm(root, axis=1)
            others = (moves > _TAKES_PART) & ~self.mode.outer.scales[inner]
            found[inner] = others | (moves == moves.max())
            inner = ~found
        return found

    @functools.cached_property
    def boundary(self) -> Mask:
        """The scales that ran to an end of their range. The rest of a matrix can then turn."""
        kinds = self.mode.outer.latents.hierarchy.outer.kinds
        flat = self._unknown & self.mode.outer.scales
        return flat | np.isin(self._owner, self._owner[flat & np.isin(kinds, ["convex", "curved"])])

    @property
    def undetermined(self) -> Mask:
        """The other entries that have no standard error."""
        return self._unknown & ~self.mode.outer.scales

    def _inner(self, matrix: Matrix) -> Matrix:
        return matrix * np.outer(~self.boundary, ~self.boundary)

    @functools.cached_property
    def bread(self) -> Matrix:
        """The covariance, if F is minus a true log likelihood."""
        return inverse(self._inner(self.hessian)[None])[0]

    @functools.cached_property
    def covariance(self) -> Matrix:
        return self.bread + self.bread @ self.excess @ self.bread

    @functools.cached_property
    def excess(self) -> Matrix:
        """For a pseudo-likelihood, the variance of F's gradient less its Hessian.

        That is Σψψᵀ − J, where ψ is a row's score in φ with v following, and J is its slope. The
        scales take no part, since the `power` of the loss has made their likelihood a true one.
        """
        marginal, mode = self.mode.outer.marginal, self.mode.integral.mode
        blocks, incidence, fisher = marginal.blocks, marginal.incidence, mode.fisher
        if np.bincount(blocks.row, blocks.weights > 0).max() == 1:
            return 0 * self.hessian
        drawn, kept = mode.moved(random_step(mode)), ~self.mode.outer.scales
        following = [incidence.along(drawn.slopes, each) for each in fisher.response.T]
        scores = drawn.fisher.row_gradients + (np.array(following) * drawn.terms.gradient).sum(2).T
        scores = marginal.power * scores * np.sqrt(blocks.weights)[:, None]
        sums = np.array([np.bincount(blocks.row, each) for each in scores.T])
        slope = fisher.information - (fisher.response.T * marginal.precision) @ fisher.response
        hessian, excess = (
            each * np.outer(kept, kept) for each in (self.hessian, sums @ sums.T - slope)
        )
        root = whitener(hessian[None])[0]
        shares, axes = np.linalg.eigh(symmetric((root.T @ excess @ root)[None])[0])
        back = hessian @ root @ axes
        return back * np.maximum(shares, _LEAST_SHARE - 1) @ back.T

    @functools.cached_property
    def estimate(self) -> Position:
        """The mode, with any scale that was still falling towards a bound taken there."""
        kinds = self.mode.outer.latents.hierarchy.outer.kinds
        falling = self._flat & (kinds == "half-line")
        if not (falling.any() and (tether := self.mode.outer.tether)):
            return self.mode
        outwards = np.sign(tether.offset(self.mode.point)) * falling
        moved = self.mode.moved(_TO_THE_BOUND * outwards)
        return moved if moved.integral.value < self.mode.integral.value + _FLAT else self.mode

    def off_the_boundary(self, point: Point) -> Point:
        """A point from which a search can move, since F is flat on the boundary."""
        parameters = self.mode.outer.latents.hierarchy.outer
        stuck = np.abs(self.mode.point.tangent[0][:, self.boundary]).sum(1) > 0
        theta = np.where(stuck, self.start.theta, point.theta)
        return shift(parameters, theta, np.zeros((1, parameters.free)))

    @functools.cached_property
    def posterior(self) -> Posterior:
        """It is centred on the mode of the density along a step, which is never on a boundary."""
        outer, parameters = self.mode.outer, self.mode.outer.latents.hierarchy.outer
        light = np.bincount(self._owner)[self._owner] <= _LIGHT
        bounded = np.isin(parameters.kinds, ["half-line", "interval"]) & ~self.excess.any()
        variances = np.where(self.boundary, np.inf, np.diag(self.covariance))
        wide = wide_entries(self.mode, variances, outer.scales | (bounded & light))
        posterior = replace(outer, tether=None, along_steps=True)
        if not wide.any():  # The centre is within Newton's step of the mode.
            mode, *others = (
                Position(posterior, each.integral, posterior.penalties(each.point))
                for each in (self.mode, *self.around.others)
            )
            around = Neighbours(mode, others, self.around.steps)
            narrow = Posterior(around, wide, self.excess, self.seed)
            # If quadrature moves a scale far, the spread of all else must be found again there.
            moved = np.where(np.abs(narrow.bias) > _MOVED, np.inf, 0.0)
            if not (wide := wide_entries(self.mode, moved, outer.scales)).any():
                return narrow
        start = self.off_the_boundary(self.mode.point)
        tied = posterior.tethered(start, wide, _TETHER)
        end = tied.minimise(tied.at(start, self.mode.standard), _CENTRED).end
        centre = Position(posterior, end.integral, posterior.penalties(end.point))
        return Posterior(Neighbours.of(centre), wide, self.excess, self.seed)
