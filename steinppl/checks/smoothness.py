"""Find jumps and kinks, which break Stein's identity and which differentiation does not see.

Functions are followed along chords between rows, zooming in on their roughest place. A smooth
function soon looks straight, and a jump keeps its size. A kink is a jump in the slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from steinppl.arrays import (
    Array,
    Arrays,
    Covariates,
    Mask,
    Matrix,
    RowValues,
    Scalar,
    Values,
)
from steinppl.checks.base import each_replicate
from steinppl.data.blocks import kernel, over_rows
from steinppl.errors import ModelError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit, LabelledFeatures
from steinppl.language.description import Description
from steinppl.precision import RESIDUAL
from steinppl.stein.matching import density_and_gradient
from steinppl.stein.vector_fields import Potential

_CHORDS, _POINTS, _ZOOMS = 16, 40, 7
"""Each zoom keeps 3 of the 39 intervals, so the last looks at a ten-millionth of a chord."""
_WRONG_SLOPE = 2
"""In place of an order of derivative: the computed slope does not match the values."""
_SMOOTH = 1e-6
"""A third difference below this share of a function's variation along a chord is smooth."""
_KEEPS, _ALONE = 0.45, 0.01
"""A jump keeps about half of its third difference at least, from zoom to zoom, and the median one
around it is below the second share of it. Rounding noise is everywhere alike."""
_SLOPE_ERROR, _MOSTLY = 0.02, 0.75
"""A slope is wrong if it misses the change by the first share, and by more than rounding, in the
second share of the intervals. A kink spoils only a few."""

_Shared = tuple[Description, tuple[Potential, ...]]
_Own = tuple[Array, tuple[Arrays, ...]]
_Ends = tuple[Matrix, Matrix, Matrix]


class _Chords(NamedTuple):
    start: Array
    end: Array
    z: Array
    weights: Array
    """How far along its chord each point is."""


@kernel
def _along(shared: _Shared, own: _Own, chords: _Chords) -> RowValues:
    (model, features), (theta, states) = shared, own

    def row(start: Values, end: Values, z: Covariates, fraction: Scalar) -> jax.Array:
        def functions(t: Scalar) -> Values:
            x = model.space(z).between(start, end, t)
            values = [f.values(model, s, x, z) for f, s in zip(features, states, strict=True)]
            return jnp.concatenate([density_and_gradient(model, theta, z)(x), *values])

        return jnp.stack(jax.jvp(functions, (fraction,), (jnp.ones(()),)))

    return over_rows(row, *chords)


def _rough_features(fit: Fit) -> list[LabelledFeatures]:
    return [each for each in fit.given_features if each.features.rough(fit.structure)]


def may_be_rough(fit: Fit) -> bool:
    """False only if every step of the density and of the features is known to be smooth."""
    if Assumes.SMOOTH_SCORE not in fit.assumes or fit.structure.discrete.all():
        return False
    if fit.by_long_steps:  # Only a jump that moves does any harm to these.
        return fit.structure.rough and fit.structure.rough_in_parameters
    return fit.structure.rough or bool(_rough_features(fit))


@each_replicate
def jumps_and_kinks(fit: Fit) -> Exception | None:
    """Refuse a jump or a kink, in the density or in a feature, that the engine cannot allow for."""
    model, (_, (x,), (z,), _), given_features = (
        fit.model,
        fit.sample,
        _rough_features(fit),
    )
    if not len(x):
        return None
    size = model.parameters.size
    labels = [label for each in given_features for label in each.labels]
    # Values, then slopes, of: the log density, its gradient in the parameters, and the features.
    watched = np.ones((2, 1 + size + len(labels)), bool)
    watched[1, : 1 + size] = Assumes.SECOND_DERIVATIVE in fit.assumes
    watched[0, 1 : 1 + size] = not fit.by_long_steps
    shared = model, tuple(each.features for each in given_features)
    own = fit.trusted, tuple(each.state for each in given_features)
    found = _find_jump(shared, own, _choose_chords(model, x, z), watched)
    if found is None:
        return None
    order, column = found
    if Assumes.STEIN_IDENTITY not in fit.assumes and column == 0:
        return None  # A jump at a fixed place does no harm to a likelihood.
    if order == _WRONG_SLOPE:
        subject = f"feature {labels[column - 1 - size]!r}" if column else "log density"
        return ModelError(
            f"The slope that JAX gives the {subject} is not its true slope in the data. Remove any "
            "stop_gradient or custom derivative from it."
        )
    if column > size:
        return ModelError(
            f"The feature {labels[column - 1 - size]!r} has {'a kink' if order else 'a jump'} "
            "within the data, which breaks Stein's identity. Use a smooth one (softplus for ReLU, "
            "tanh for a step), or the default features. A feature of an angle must be periodic."
        )
    if order:
        return ModelError(
            "The log density has a kink within the data, and this engine needs its second "
            "derivative. Use sp.DLE() with its default features."
        )
    if column == 0:
        return ModelError(
            "The log density has a jump within the data, which breaks Stein's identity. Make it "
            "continuous (and periodic in any angle), or use sp.NUTS()."
        )
    names, places = fit.problem.labels.entries
    return ModelError(
        f"The log density has a kink whose place depends on {str(names[places == column - 1][0])!r}"
        ", so standard errors from derivatives would be wrong. Smooth the kink, as in "
        "sqrt(u**2 + c) for abs(u), or use sp.DLE() with its default features, or sp.NUTS()."
    )


def _choose_chords(model: Description, x: Matrix, z: Matrix) -> _Ends:
    """Pairs of rows: each coordinate's extremes, then others spread through the data."""
    smooth = np.flatnonzero(~model.structure.discrete)
    order = np.argsort(x[:, smooth[np.linspace(0, len(smooth) - 1, 3).astype(int)]], 0)
    low, middle, high = order[[0, len(x) // 2, -1]]
    picks = order[(np.arange(1, 15) * 0.618034 % 1 * len(x)).astype(int), 0]
    first, second = np.r_[low, low, middle, picks[:7]], np.r_[high, middle, high, picks[7:]]
    return x[first], model.space(z[first]).tidy(x[second]), z[first]


def _wrong_slopes(values: np.ndarray, grid: Matrix, scale: np.ndarray) -> Mask:
    """Which functions' changes differ from their integrated slopes, along most of most chords."""
    change = np.diff(values[0])
    integrated = (values[1, ..., 1:] + values[1, ..., :-1]) / 2 * np.diff(grid)
    allowed = _SLOPE_ERROR * (np.abs(change) + np.abs(integrated)) + RESIDUAL * scale
    return (np.abs(change - integrated) > allowed).mean((1, 2)) > _MOSTLY


def _find_jump(
    shared: _Shared, own: _Own, ends: _Ends, watched: np.ndarray
) -> tuple[int, int] | None:
    """The order of derivative, and the index, of a function that jumps."""
    start, end, z = [np.repeat(array, _POINTS, 0).T[None] for array in ends]
    # Opposite points of a sphere have no one chord. The odd limits keep off round numbers.
    opposite = np.asarray(np.isclose(ends[0], -ends[1]).all(1))
    usable = ~opposite | shared[0].space(ends[2]).linear_axes.all()
    low, high = np.full(_CHORDS, 1e-3 * np.e), np.full(_CHORDS, 1 - 1e-3 * np.pi)
    chords, scale, previous = np.arange(_CHORDS), None, 0.0
    for zoom in range(_ZOOMS):
        grid = np.linspace(low, high, _POINTS, axis=1)
        values = np.asarray(_along(shared, own, _Chords(start, end, z, grid.reshape(1, -1))))[0]
        values = np.where(np.isfinite(values), values, np.nan).reshape(*watched.shape, *grid.shape)
        if scale is None:
            sizes = np.nan_to_num(np.abs(values)).max((0, 3), keepdims=True)
            scale = np.nan_to_num(np.abs(np.diff(values))).sum(-1, keepdims=True) + _SMOOTH * sizes
        rough = np.nan_to_num(np.abs(np.diff(values, 3)) / scale)[watched] * usable[:, None]
        function, place = np.divmod(
            rough.transpose(1, 0, 2).reshape(_CHORDS, -1).argmax(1), _POINTS - 3
        )
        size = rough[function, chords, place]
        if zoom == 1 or (zoom == 0 and size.max() < _SMOOTH):
            wrong = _wrong_slopes(values, grid, scale[0]) & watched[0]
            wrong[1 : 1 + shared[0].parameters.size] = False
            if wrong.any():
                return _WRONG_SLOPE, int(wrong.argmax())
        if size.max() < _SMOOTH:
            return None
        if zoom == _ZOOMS - 1:
            alone = np.median(rough[function, chords], 1) < _ALONE * size
            jumps = np.flatnonzero((size > 10 * _SMOOTH) & (size > _KEEPS * previous) & alone)
            if jumps.size:
                order, column = np.argwhere(watched)[function[jumps].min()]
                return int(order), int(column)
        low, high, previous = grid[chords, place], grid[chords, place + 3], size
    return None
