"""Whether the mode stands for the posterior, where priors carry a share of the precision.

The likelihood of many rows is near a Gaussian. Where it leaves a direction to the priors, the
posterior can be far from one. With random effects, the density is highest where the scale is large
and the effects are small, and there is next to no mass there.

If f is minus the log posterior on the unconstrained scale, and Σ the covariance at the mode, the
posterior mean is displaced from the mode by about −Σ E[∇f], with the mean taken over the Gaussian
(Lindley, 1980). The long steps' loss stands for the likelihood, whichever engine found the mode.
"""

import numpy as np
from scipy import linalg

from steinppl.arrays import Vector
from steinppl.checks.base import Findings
from steinppl.errors import FitWarning
from steinppl.estimate.record import Fit
from steinppl.language.points import Point, shift
from steinppl.solve.linalg import apply, diagonal, inverse, whitener
from steinppl.solve.priors import barrier, prior_penalty
from steinppl.steps.fitting import choose_sweeps
from steinppl.steps.likelihood import LongSteps
from steinppl.steps.placing import Layout, focus

_SHARE = 0.04
"""Priors matter once their shares of the parameters' precisions, and their squared pulls in
standard errors, add up to this. Vague ones do on many effects, or where they alone hold one."""

_PAIRS = 16
"""The mean is taken over so many opposite pairs of points, one standard deviation out on each axis.
Up to as many parameters, they have the Gaussian's moments to the third order exactly."""

_DISPLACED = 1.5
"""The formula overstates a large displacement about twofold. At half of this, in standard
deviations, a 95% interval misses 12% of the posterior."""


def displaced(fit: Fit) -> Findings:
    """Warn of a Gaussian posterior whose centre is far from the posterior's mean."""
    if not fit.searched:
        return
    prior, precision = prior_penalty(fit.model)(fit.point), fit.search.precision
    covariance = inverse(precision)
    pull = apply(covariance, prior.gradient) ** 2 / diagonal(covariance)
    share = (np.abs((prior.hessian * covariance).sum(-1)) + pull).sum(1)
    for index in np.flatnonzero(share > _SHARE):
        one = fit.take([int(index)]) if len(share) > 1 else fit
        if not (sizes := np.abs(_displacement(one))).max() < _DISPLACED:
            yield index, _warning(one, np.nan_to_num(sizes, nan=np.inf))


def _displacement(fit: Fit) -> Vector:
    """The posterior's mean less its mode, in standard deviations, for each entry of a step."""
    model, mode, free = fit.model, fit.point, fit.model.parameters.free
    sweeps = choose_sweeps(Layout.of(fit.problem))
    steps = LongSteps([focus(sweep, mode.theta[0], 0) for sweep in sweeps], 0).kept_near()
    root = whitener(steps.penalised(mode).hessian)[0]

    def gradient(point: Point) -> Vector:
        # The barrier is minus the log of the volume element, which the mode leaves out.
        penalties = prior_penalty(model)(point).gradient + barrier(model)(point).gradient
        total = fit.problem.table.total(steps.terms(point) @ steps.data.weights)
        return total + penalties[0]

    random = np.random.default_rng(0).choice([-1.0, 1.0], (_PAIRS, free))
    signs = linalg.hadamard(_PAIRS)[:, :free] if free <= _PAIRS else random
    ends = np.unique(np.r_[signs, -signs], axis=0) @ root.T
    slopes = [gradient(shift(model.parameters, mode.theta, end[None])) for end in ends]
    # Another engine's mode is not quite that of this loss, so only the change is used.
    mean = np.mean(slopes, 0) - gradient(mode) + barrier(model)(mode).gradient[0]
    return -root @ root.T @ mean / np.sqrt(diagonal(root @ root.T))


def _warning(fit: Fit, sizes: Vector) -> FitWarning:
    """A scale drags all of its effects with it, so only the shorter parameters are named."""
    members = fit.model.parameters.members
    entries = np.repeat([member.free for member in members], [member.free for member in members])
    far = sizes >= _DISPLACED
    named = far & (entries <= max(entries[far].min(), entries.max() / 2))
    return FitWarning(
        f"The mode does not stand for the posterior of {fit.problem.labels.of_step(named)}, "
        "whose mass lies mostly to one side of it. That happens to the scale of random effects or "
        "of learnt shrinkage, and where a vague prior is all that holds a parameter. Use sp.NUTS()."
    )
