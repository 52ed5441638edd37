"""A sandwich takes standard errors from the spread of the rows, which a few rows cannot show."""

import numpy as np

from steinppl.arrays import Mask, Matrix, Vector, VectorFlags
from steinppl.checks.base import USE_DEFAULT, each_replicate
from steinppl.checks.contrasts import Contrasts
from steinppl.errors import FitError, FitWarning
from steinppl.estimate.record import Fit
from steinppl.solve.linalg import null_entries, restricted, whitener
from steinppl.solve.priors import without_prior

_HIGH = 0.3
"""A level with three rows or fewer gives each of them a leverage above this."""
_ALL = 1 - 1e-6
"""A leverage of one, to within rounding."""
_REMEDY = "This engine takes standard errors from the spread of the rows"
_TIMES_MEAN = 5
"""A leverage this many times the mean stands out. The usual two or three would flag skewed data."""


def may_have_lone_row(fit: Fit) -> bool:
    shared = fit.proved is not None and fit.proved.shared.all()
    return fit.by_long_steps and bool(fit.structure.covariates) and not (fit.failed or shared)


def may_lack_spread(fit: Fit) -> bool:
    return bool(fit.structure.covariates or fit.failed or _constant(fit).any())


def _constant(fit: Fit) -> VectorFlags:
    """Which coordinates have one value in all rows, for each replicate."""
    table = fit.problem.table
    used = table.weights[..., None] > 0
    low = table.gather(table.exact.min(1, where=used, initial=np.inf)).min(0)
    return low == table.gather(table.exact.max(1, where=used, initial=-np.inf)).max(0)


@each_replicate
def no_spread(fit: Fit) -> Exception | None:
    """Refuse a parameter that rests on one row, or on equal ones. Warn if it rests on a few."""
    table, labels = fit.problem.table, fit.problem.labels
    describe_rows = fit.problem.describe_rows
    point = fit.generic if fit.failed else fit.point
    contrasts = Contrasts(fit, point, sampled=True)
    gram, leverage, share = _leverage(contrasts)
    singular = bool(null_entries(gram[None]).any())
    suspicious = singular or bool(table.total(np.sum(share > _HIGH)))
    if suspicious and table.total(np.count_nonzero(table.weights) - len(fit.sample.rows)):
        contrasts = Contrasts(fit, point)
        gram, leverage, share = _leverage(contrasts)

    def resting_on(rows: Mask, coordinates: Mask) -> Mask:
        """The entries that are no longer determined without these rows and coordinates."""
        moves = np.flatnonzero(coordinates)
        rest = contrasts.gram(
            lambda chunk: ~rows[chunk.rows, None] & ~np.isin(chunk.coordinates, moves)
        )
        return null_entries(rest[None])[0] & ~null_entries(gram[None])[0]

    constant, alone, few = _constant(fit)[0], share > _ALL, leverage > _HIGH
    if constant.any() and (entries := resting_on(alone & False, constant)).any():
        found = f"rests on {labels.observed[constant.argmax()]!r}, which is constant"
    elif table.total(alone.sum()) and (entries := resting_on(alone, constant & False)).any():
        equal = " and rows equal to it" * bool((leverage[alone] < _ALL).any())
        rows = describe_rows(alone) if alone.any() else "a row of another process"
        found = f"rests on {rows}{equal}, as for a level with a single row"
    elif fit.structure.indexes and few.any() and not table.distributed:
        entries = resting_on(few, constant & False)
        return (
            None
            if not entries.any()
            else FitWarning(
                f"The estimate of {labels.of_step(entries)} rests on {describe_rows(few)}, as "
                f"for a rare level. {_REMEDY}, so they may be far too small. {USE_DEFAULT}"
            )
        )
    else:
        return None
    refused = without_prior(fit.model, fit.generic)[entries].all()
    return (FitError if refused else FitWarning)(
        f"The estimate of {labels.of_step(entries)} {found}. {_REMEDY}, and there is none. "
        f"{USE_DEFAULT}"
    )


@each_replicate
def lone_row(fit: Fit) -> Exception | None:
    """With the default features, such a parameter has the model's own standard error, unchecked."""
    if not may_have_lone_row(fit):  # Another replicate of its batch may.
        return None
    table, free = fit.problem.table, without_prior(fit.model, fit.generic)
    # A row that alone decides a parameter is in the sample, or leaves it undetermined.
    for sampled in (True, False)[: 2 * free.any()]:
        contrasts = Contrasts(fit, fit.point, sampled, far=True)
        gram, leverage, _ = _leverage(contrasts)
        alone = leverage > _ALL
        if not (table.total(alone.sum()) or null_entries(gram[None]).any()):
            return None
    if not (free.any() and table.total(alone.sum())):
        return None
    rest = contrasts.gram(lambda chunk: ~alone[chunk.rows, None])
    entries = null_entries(rest[None])[0] & ~null_entries(gram[None])[0]
    if not (entries.any() and free[entries].all()):
        return None
    rows = fit.problem.describe_rows(alone) if alone.any() else "a row of another process"
    return FitWarning(
        f"The estimate of {fit.problem.labels.of_step(entries)} rests on {rows}, as for a "
        "level with a single row. No other row can show whether its standard error is right. "
        "Merge that level with another, or give it a prior."
    )


def _leverage(contrasts: Contrasts) -> tuple[Matrix, Vector, Vector]:
    """Σ a aᵀ; each row's largest share of it in any direction; and that share with its copies."""
    gram = contrasts.gram(lambda chunk: chunk.counts[:, None])
    root = contrasts.chain.change(whitener(gram[None])[0])
    leverage, share = np.zeros((2, contrasts.fit.problem.table.x.shape[1]))
    for chunk in contrasts:
        standard = np.tensordot(chunk.contrasts, restricted(root, chunk.entries), 1)
        largest = (standard**2).sum((1, 2))  # An upper bound, which is enough for most rows.
        high = largest * chunk.counts > _HIGH
        largest[high] = np.linalg.norm(standard[high], 2, (1, 2)) ** 2 if high.any() else ()
        largest = np.maximum(largest, leverage[chunk.rows])  # A network has a chunk for each node.
        leverage[chunk.rows], share[chunk.rows] = largest, largest * chunk.counts
    return gram, leverage, share


@each_replicate
def unusual_covariates(fit: Fit) -> Exception | None:
    """Warn of a fit with a few rows far from the rest, by the usual leverage of a regression."""
    table = fit.problem.table
    weights, count = table.weights[0], table.count[0]
    levels = fit.problem.declared.covariate_levels
    z = table.z[0, :, : len(levels)] * (levels <= 2)  # `no_spread` finds rare levels.
    z = z - table.total(weights @ z) / count
    root = whitener(table.total((z.T * weights) @ z)[None])[0]
    leverage = ((z @ root) ** 2).sum(1) * (weights > 0)
    # With many covariates for the rows, every leverage is high, so it must stand out as well.
    few = leverage > max(_HIGH, _TIMES_MEAN * (z.shape[1] + 1) / count)
    if not few.any():
        return None
    return FitWarning(
        f"The covariates are unlike any others in {fit.problem.describe_rows(few)}, as for "
        f"a rare level. {_REMEDY}, so a parameter that rests on these few may get far too small a "
        f"one. {USE_DEFAULT}"
    )
