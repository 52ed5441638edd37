"""The log density must be finite at every row, and be a density there."""

import numpy as np

from steinppl.arrays import (
    Columns,
    HostCovariates,
    HostObserved,
    HostTheta,
    Mask,
    RowFlags,
    RowValues,
    Theta,
)
from steinppl.checks.base import Findings, each_replicate
from steinppl.data.blocks import Block, kernel, over_rows
from steinppl.data.evaluate import density_and_slopes, evaluate, factors, gradient_rows, rows_at
from steinppl.data.problem import Problem
from steinppl.errors import DataError, FitWarning, ModelError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.record import Fit
from steinppl.language.description import Description

_JUMP = 0.1
"""A change in log density, over a negligible move, that can only be a jump."""
_NUDGE = 1e-9
"""That negligible move, in standard deviations."""
_FAR = 40.0
"""A move, in standard deviations, over which any proper density changes."""
_FURTHER, _STEEPEST, _STEADY = 10.0, 100.0, 1e-4
"""A row on the boundary is read again so many times as far inside. Between the two, the density
may change like a power up to the second number, and ∇θ log p̄ by the third's share of its size."""
_MOST_COORDINATES = 16
"""How many coordinates of a wide row are moved, since each costs a pass over the rows."""


def not_finite(fit: Fit) -> Findings:
    """Derivatives can be finite where the density is not, so a search may not have noticed."""
    table = fit.problem.table
    for index in np.flatnonzero(~np.isfinite(fit.log_kernels).all(1)):
        theta, x, z = fit.trusted[index], table.exact[index], table.z[index]
        if Assumes.STEIN_IDENTITY in fit.assumes:  # It reads the rows from just inside.
            x = np.where(_finite_limit(fit.take([int(index)]))[:, None], table.x[index], x)
        if error := undefined_factor(fit.problem, theta, x, z):
            yield index, error


def _finite_limit(fit: Fit) -> Mask:
    """The rows on the boundary whose Stein features have a finite limit there.

    That holds if the log density diverges only like a log, in a term that has no parameter in it.
    """
    model, table = fit.model, fit.problem.table
    x, exact, z = table.x[0], table.exact[0], table.z[0]
    both = np.stack([x, exact + _FURTHER * (x - exact)])
    rows = gradient_rows(model, model.space(z).tidy(both), z)
    near, further = np.split(density_and_slopes(model, fit.generic, rows), 2, 1)
    change, typical = np.abs(near - further), np.abs(near[1:]).mean(1, keepdims=True)
    steady = (change[1:] <= _STEADY * typical).all(0)
    return (x != exact).any(1) & steady & (change[0] < _STEEPEST * np.log(_FURTHER))


def undefined_factor(
    problem: Problem, theta: HostTheta, x: HostObserved, z: HostCovariates, infinite: bool = True
) -> Exception | None:
    """An error that names the first factor that is not finite at the rows `x`.

    A fit needs only the kernel, all finite. Unless `infinite`, every factor is checked, for NaN.
    """
    model, structure = problem.model, problem.structure
    values = evaluate(model, theta, x, z, factors)
    clearance = model.space(z).clearance(x)
    boundary = np.zeros(len(x), bool) if clearance is None else (clearance == 0).any(-1)
    names = zip(structure.factor_names, structure.outputs.factors, values, strict=True)
    for name, output, value in names:
        bad = ~np.isfinite(value) if infinite else np.isnan(value)
        if (infinite and output not in structure.outputs.kernel) or not bad.any():
            continue
        kind = "NaN" if np.isnan(value).any() else "infinite"
        found = f"The factor {name!r} is {kind} in {problem.describe_rows(bad)}"
        if boundary[bad].all():
            return DataError(
                f"{found}, on the boundary of the support. The model gives such rows no finite "
                "density: remove them, or use a model that is finite there."
            )
        if kind == "infinite":
            return DataError(
                f"{found}, so the model gives them no finite density. Correct these rows, or "
                "write the factor on the log scale (jnp.logaddexp, say) if it overflows."
            )
        return ModelError(
            f"{found}. Look for a log, root or power of a negative number, and declare the "
            "support of each variable and parameter in it."
        )
    return None


def point_masses(fit: Fit) -> Findings:
    """A continuous support has no room for a value whose density differs from its neighbours'."""
    table, model = fit.problem.table, fit.model

    def jumps(x: Columns) -> RowFlags:
        moved = evaluate(model, fit.trusted, x, table.z)
        return np.isfinite(moved + fit.log_kernels) & (np.abs(moved - fit.log_kernels) > _JUMP)

    for index in np.flatnonzero(jumps(table.x).any(1)) if table.touches_boundary else ():
        yield (
            index,
            ModelError(
                "The log density jumps on the boundary of the support, as in a censored model. A "
                "point mass on a continuous support cannot be fitted: write the density of the "
                "true value with sp.censored, or drop the rows on the boundary."
            ),
        )
    if not fit.structure.compares:
        return
    space, step = model.space(table.z), _NUDGE * fit.problem.step_size[:, None]
    isolated = jumps(space.move(table.x, step)) & jumps(space.move(table.x, -step))
    for index in np.flatnonzero(isolated.any(1)):
        yield (
            index,
            ModelError(
                "The log density has a point mass at the value of "
                f"{fit.problem.describe_rows(isolated[index])}, which a continuous support "
                "cannot hold. Drop those rows and fit the rest, or declare an integer support for "
                "counts."
            ),
        )


def flat_rows(fit: Fit) -> Findings:
    """A mask or a zero weight does not leave a row out. It makes the row's density flat."""
    (rows, x, z, _), model = fit.sample, fit.model
    space, z = model.space(z[:, :, None]), z[:, :, None]
    chosen = np.flatnonzero(space.unbounded | fit.structure.outputs.masked)
    chosen = chosen[:: max(-(-len(chosen) // _MOST_COORDINATES), 1)]
    if not (len(chosen) and len(rows)):
        return
    units = np.eye(x.shape[2])[chosen]
    steps = _FAR * fit.problem.step_size[:, None, None] * np.r_[0 * units[:1], units, -units]
    moved = space.move(x[:, :, None], steps)
    # At one point a row can look flat by accident, or because another term swamps it.
    values = np.array([evaluate(model, at, moved, z) for at in (fit.generic.theta, fit.trusted)])
    same = ((values[..., 1:] == values[..., :1]) & np.isfinite(values[..., :1])).all(0)
    flat = same.reshape(len(x), len(rows), 2, -1).all(2)
    for index in np.flatnonzero(flat.any((1, 2))):
        first, remedy = (
            flat[index].any(0).argmax(),
            fit.problem.design.advise_leaving_out(fit.problem),
        )
        where = fit.problem.describe_rows(np.bincount(rows, flat[index, :, first]) > 0)
        message = (
            f"The density does not depend on {fit.problem.labels.observed[chosen[first]]!r} in "
            f"{where}. A mask, a factor of zero or a censored row's probability does not leave a "
            f"value out, since every row is normalised. {remedy}."
        )
        yield index, DataError(message)


@each_replicate
def undefined_slopes(fit: Fit) -> Exception | None:
    """Why a search could not start, if the density is undefined beside the rows or has no slope."""
    table, model, names = fit.problem.table, fit.model, fit.problem.labels
    x, z = table.x[0], table.z[0]
    slopes = density_and_slopes(model, fit.generic, gradient_rows(model, x, z))
    bad = ~np.isfinite(slopes[1:]) & np.isfinite(slopes[0])
    if bad.any():
        return DataError(
            f"The log density has no finite derivative in {names.of_step(bad.any(1))} in "
            f"{fit.problem.describe_rows(bad.any(0))}. Look there for 0 × log 0, as with no "
            "exposure, or for a NaN in the unused branch of a jnp.where. Drop rows that can have "
            "only one outcome."
        )
    space, (_, (x,), (z,), _) = model.space(fit.sample.z[0]), fit.sample
    for index in np.flatnonzero(space.linear_coordinates)[:_MOST_COORDINATES]:
        step = fit.problem.step_size[0] * (np.arange(x.shape[1]) == index)
        beside = np.stack([x, space.move(x, step), space.move(x, -step)])
        finite = np.isfinite(evaluate(model, fit.trusted[0], beside, z))
        if (finite[0] & ~finite[1:].all(0)).any():
            return ModelError(
                f"The density is zero or undefined close to the data of {names.observed[index]!r}, "
                "whose support is declared to be the real line. Give sp.observed the support that "
                "the model has, such as constraints.positive or constraints.nonnegative_integer."
            )
    return None


@kernel
def _valid_arguments(model: Description, theta: Theta, block: Block) -> RowValues:
    return over_rows(lambda x, z: model.valid_arguments(theta, x, z), block.x, block.z)


def invalid_arguments(fit: Fit) -> Findings:
    """NumPyro computes something for a probability of 1.2, and does not say that it is nonsense."""
    table, arguments = fit.problem.table, fit.structure.outputs.arguments
    rows = rows_at(table.x, table.z, fit.structure.width, len(table.x))
    invalid = ~rows.collect(_valid_arguments, fit.model, fit.point.theta)
    for index in np.flatnonzero(invalid.any((1, 2))):
        first = invalid[index].any(1).argmax()
        yield (
            index,
            FitWarning(
                f"The argument {arguments[first][1]} is not valid at these parameters, in "
                f"{fit.problem.describe_rows(invalid[index, first])}. Declare the support of "
                "each parameter in it, or use a link function."
            ),
        )
