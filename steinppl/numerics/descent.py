"""The one safeguarded Newton loop. Every estimator hands it a local quadratic model."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from steinppl.language.parameters import Parameters
from steinppl.numerics.linalg import apply, choose, dot, inverse, is_definite, null_entries, outer
from steinppl.runtime import Array, compiled

_ROUNDING = 1e-7
"""A squared distance, in standard errors, that is accepted when rounding stops further progress."""


class Status(enum.IntEnum):
    CONVERGED = 0
    STALLED = 1
    EDGE = 2
    UNDEFINED = 3
    INFEASIBLE = 4
    UNDETERMINED = 5


class Point(NamedTuple):
    """Parameters on their own scale, and their derivative along each entry of a step."""

    theta: Array
    tangent: Array


class Local(NamedTuple):
    """An objective near a point, as a function of the step."""

    value: Array
    gradient: Array
    curvature: Array
    noise: Array = None
    """The gradient's sampling covariance, where that is not the curvature."""
    extra: Any = None


class Descent(NamedTuple):
    point: Point
    local: Local
    status: Array
    iterations: Array
    pressed: Array
    """The entries of the last step that were held back by the edge of their support."""


def judge(result: Descent, precision: Array) -> Array:
    """Each replicate's status, counting a singular precision matrix as a failure."""
    singular = (result.status == Status.CONVERGED) & null_entries(precision).any(1)
    # On an edge, a step no longer moves the parameter.
    cause = np.where(result.pressed.any(1), Status.EDGE, Status.UNDETERMINED)
    return np.where(singular, cause, result.status)


Objective = Callable[[Point, Descent | None, Array], Local]
"""Takes a point, the last accepted state, and the step from there."""


@functools.partial(compiled, static_argnums=0)
def _advance(parameters: Parameters, theta: Array, step: Array) -> Point:
    def one(theta: Array, step: Array) -> Point:
        moved = jax.numpy.where(step.any(), parameters.advance(theta, step), theta)
        return Point(moved, jax.jacfwd(parameters.shift, 1)(moved, 0 * step))

    return jax.vmap(one)(theta, step)


def advance(parameters: Parameters, theta: Array, step: Array = None) -> Point:
    """The point that a step leads to. With no step, the point at `theta`."""
    step = np.zeros((len(theta), parameters.free)) if step is None else step
    if parameters.unconstrained:
        return Point(theta + step, np.tile(np.eye(parameters.free), (len(theta), 1, 1)))
    return Point(*map(np.asarray, _advance(parameters, theta, step)))


def descend(
    objective: Objective,
    parameters: Parameters,
    start: Point,
    *,
    tolerance: float = 1e-16,
    limit: int = 200,
    wanted: Array = None,
) -> Descent:
    """Minimise until the gradient is within √`tolerance` of its own standard errors of zero.

    Measuring it so is free of units, and tells a minimum from a slide towards infinity, where the
    gradient and its noise shrink together. Only the `wanted` replicates are moved.
    """
    zero = np.zeros((len(start.theta), parameters.free))
    local = objective(start, None, zero)
    distance = _distance(local)
    status = np.where(np.isfinite(distance), Status.STALLED, Status.UNDEFINED)
    state = Descent(start, local, status, np.zeros(len(zero), int), zero != 0)
    active = np.isfinite(distance) if wanted is None else np.isfinite(distance) & wanted
    length, gain, secant = np.ones(len(zero)), np.zeros(len(zero)), None
    for attempt in range(limit + 1):
        status[active & (distance < tolerance)] = Status.CONVERGED
        active &= status == Status.STALLED
        if not active.any() or attempt == limit:
            break
        local = state.local
        direction, pressed = _direction(local, secant, parameters.reach)
        gain, previous = -dot(local.gradient, direction), gain
        lost = np.zeros(len(zero), bool)
        if pressed.any():
            # Pressing on towards an edge gains ever less, while the gradient stays large.
            free_gain = dot(local.gradient, apply(inverse(local.curvature), local.gradient))
            lost = pressed.any(1) & (gain < 1e-9 * free_gain)
            status[active & lost & (gain < previous)] = Status.EDGE
        step = np.where(active[:, None], length[:, None] * direction, 0.0)
        point = advance(parameters, state.point.theta, step)
        trial = objective(point, state, step)
        reached = _distance(trial)
        # Close to the answer, differences of values are lost in rounding before gradients are.
        close = (distance < 1e-3) & (reached < 0.5 * distance)
        better = trial.value < local.value - 1e-4 * length * gain
        accepted = active & np.isfinite(reached) & (close | (better & (distance > _ROUNDING)))
        rejected = active & ~accepted
        status[rejected & (distance < _ROUNDING) & (length < 1)] = Status.CONVERGED
        status[rejected & lost & (length < 1e-3)] = Status.EDGE
        active &= ~(rejected & (length < 1e-30))
        slow = accepted & (distance < 1) & (reached > 1e-4 * distance)
        if secant is not None or slow.any():
            secant = _secant(secant, local, trial, step, slow, rejected)
        length = np.where(accepted, np.minimum(4 * length, 1.0), length / 3)
        distance = np.where(accepted, reached, distance)
        point, trial = choose(accepted, (point, trial), (state.point, local))
        pressed = choose(active, pressed, state.pressed)
        state = Descent(point, trial, status, state.iterations + accepted, pressed)
    status[(status == Status.STALLED) & (distance < _ROUNDING)] = Status.CONVERGED
    return state


def _distance(local: Local) -> Array:
    noise = local.curvature if local.noise is None else local.noise
    distance = dot(local.gradient, apply(inverse(noise), local.gradient))
    return np.where(np.isfinite(local.value + noise.sum((1, 2))), distance, np.nan)


def _direction(local: Local, secant: Array, reach: Array) -> tuple[Array, Array]:
    """Newton's step, damped (after Coleman and Li) in entries that would leave their support."""
    curvature = local.curvature
    if secant is not None:
        curvature = choose(is_definite(curvature + secant), curvature + secant, curvature)
    direction = -apply(inverse(curvature), local.gradient)
    pressed = np.zeros(direction.shape, bool)
    for _ in range(3):
        beyond = (direction <= reach[0]) | (direction >= reach[1])
        if not (beyond & ~pressed).any():
            break
        pressed |= beyond
        damping = np.where(pressed, np.abs(local.gradient), 0.0)
        damped = curvature + damping[..., None] * np.eye(len(reach[0]))
        direction = -apply(inverse(damped), local.gradient)
    return direction, pressed


def _secant(secant: Array, old: Local, new: Local, step: Array, slow: Array, reset: Array) -> Array:
    """Learn what an approximate curvature leaves out, by a symmetric rank-one update."""
    secant = np.zeros_like(old.curvature) if secant is None else secant
    missed = new.gradient - old.gradient - apply(new.curvature + secant, step)
    along = dot(missed, step)
    size = dot(missed, apply(inverse(new.curvature), missed)) * dot(
        step, apply(new.curvature, step)
    )
    update = outer(missed, missed) / along[:, None, None]
    secant = choose(slow & (along**2 > 1e-4 * size), secant + update, secant)
    return np.where(reset[:, None, None], 0.0, secant)
