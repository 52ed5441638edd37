"""Draws from a fit's posterior, as the values that a result reports."""

import jax
import numpy as np

from steinppl.arrays import Array, Matrices, Matrix, Theta, Thetas, Vector
from steinppl.data.blocks import BLOCK_NUMBERS
from steinppl.data.gaps import stand_in
from steinppl.data.labels import Labels
from steinppl.data.problem import Problem
from steinppl.data.spelling import listed
from steinppl.errors import warn
from steinppl.estimate.record import Draws, Fit
from steinppl.language.description import Description
from steinppl.runtime import compiled, require_memory
from steinppl.solve.linalg import product
from steinppl.supports.circle import wrap

_AT_ONCE = 500
"""Draws are reported so many at a time, so that one compiled function serves for any number."""
_DRIFT, _CENTRINGS = 0.2, 4
"""The standard errors by which the mean of a matrix's draws may miss its estimate, and the most
times that they are moved back. Once is usually enough."""


@compiled
def _report(model: Description, theta: Theta, steps: Matrix) -> jax.Array:
    """The reported values after each step from `theta`."""
    return jax.vmap(lambda step: model.report(model.parameters.shift(theta, step)))(steps)


@compiled
def report_each(model: Description, theta: Thetas) -> Array:
    return jax.vmap(model.report)(theta)


def posterior_draws(problem: Problem, fit: Fit) -> Matrices:
    """Chain × draw × reported entry. Angles stay in one piece around their estimate."""
    model = problem.model if fit.integrated else fit.model
    labels, theta = problem.labels, fit.point.theta[0]
    count, size = problem.chains * problem.draws, len(labels.entries[1])
    require_memory(2.0 * count * size, f"Holding {count:,} draws", "Ask for fewer `draws`.")
    if drawn := fit.draws or fit.integrated:
        generator = np.random.default_rng(problem.seed)
        values = np.array(drawn.theta) if isinstance(drawn, Draws) else drawn.draw(count, generator)
        values = values.reshape(count, -1)
        values = np.array(report_each(model, values)) if size > values.shape[1] else values
        theta = values.mean(0)
    else:
        noise = np.random.default_rng(problem.seed).standard_normal((model.parameters.free, count))
        steps = product(fit.search.root, noise[None])[0].T
        if model.parameters.unconstrained and not model.structure.deterministics:
            values = model.parameters.declared(np.add(steps, theta, out=steps))
        else:
            values = _reported(model, theta, steps - _drift(fit, size), size)
    angles = [np.full(m.size, m.kind == "angle") for m in model.parameters.members]
    own = theta[: model.parameters.size][np.concatenate(angles)]
    values[:, labels.circular] += wrap(own) - own
    _replace_undefined(values, labels)
    return values.reshape(problem.chains, problem.draws, -1)


def _reported(model: Description, theta: Vector, steps: Matrix, size: int) -> Matrix:
    values, each = np.empty((len(steps), size)), min(max(BLOCK_NUMBERS // size, 1), _AT_ONCE)
    for start in range(0, len(steps), each):
        some = np.resize(steps[start : start + each], (each, steps.shape[1]))
        values[start : start + each] = np.asarray(_report(model, theta, some))[: len(steps) - start]
    return values


def _drift(fit: Fit, size: int) -> Vector | float:
    """The step by which the mean of a matrix's draws would miss its estimate, if that is far.

    Gaussian steps move a matrix's Cholesky factor. Each diagonal entry adds up the squares of a
    whole row of that, and so gains all of their variances. Steps each way along every column of the
    covariance's root give that gain to second order.
    """
    (theta,), parameters, root = fit.point.theta, fit.model.parameters, fit.search.root[0]
    matrices = [m.kind == "convex" and len(m.shape) > 1 for m in parameters.members]
    if not any(matrices):
        return 0.0
    own, drift = np.repeat(matrices, [m.size for m in parameters.members]), 0 * root[0]
    places = np.unique(parameters.sources, return_index=True)[1][-len(theta) :]
    steps, back = np.r_[drift[None], root.T, -root.T], None
    for _ in range(_CENTRINGS):
        values = _reported(fit.model, theta, steps - drift, size)[:, places]
        changes = values[1:] - values[0]
        missed = (values[0] - theta + changes.sum(0) / 2) * own
        if not (
            np.isfinite(missed).all() and (missed**2 > _DRIFT**2 * (changes**2).sum(0) / 2).any()
        ):
            break
        back = fit.point.inverse_tangent[0] if back is None else back
        drift = drift + back @ missed
    return drift


def _replace_undefined(values: Matrix, labels: Labels) -> None:
    """Give each entry's NaNs and infinities the values of its other draws, and say so.

    Only those cells change, so a parameter is not truncated for the sake of a deterministic.
    """
    if np.isfinite(values.sum()):
        return
    (names, places), finite = labels.entries, np.isfinite(values)
    for entry in np.flatnonzero(finite.any(0) & ~finite.all(0)):
        values[:, entry] = values[stand_in(finite[:, entry]), entry]
    if (shares := 1 - finite.mean(0)[places]).any():
        warn(
            f"Up to {shares.max():.1%} of the draws of {listed(names[shares > 0])} overflow or are "
            "undefined. Its other draws, if there are any, stand in for them, so its interval is "
            "too narrow. Give the parameters supports or priors that keep it finite."
        )
