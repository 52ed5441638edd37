"""The differences between fits of one model to independent groups."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from steinppl.arrays import Indices, Mask, Matrix
from steinppl.data.coding import from_text, to_text
from steinppl.data.formulas import FORMULA
from steinppl.data.labels import CLUSTERS, SAMPLING_WEIGHTS, STRATA
from steinppl.data.spelling import listed
from steinppl.designs.dependent import student_widening
from steinppl.errors import DataError, warn
from steinppl.precision import RESIDUAL
from steinppl.reports.student import critical_value, holm, p_values, wald_test
from steinppl.reports.uncertainty import NO_UNSELECTED, lacks_unselected, places_of, variance_df
from steinppl.results.container import UNSELECTED, AnyResult, group, groups
from steinppl.results.tables import check_fits, check_prob, chosen_labels, parameter_labels
from steinppl.runtime import in_float64
from steinppl.solve.linalg import inverse
from steinppl.supports.circle import wrap


@in_float64
def compare_groups(
    fits: Mapping[str, AnyResult], *, parameters: Sequence[str] | None = None, prob: float = 0.95
) -> xr.Dataset:
    """Test whether the parameters of one model differ between independent groups.

    Sparse fits are compared by their estimates with no entry set to zero, since two groups may
    select different entries by chance alone. Latent values are left out.

    Parameters
    ----------
    fits
        Two or more results, as a dict by the group's name.
    parameters
        The names or labels to compare, such as "link" or "beta[age]". The default is all of them.
    prob
        The probability of the intervals, each of which holds by itself.

    Returns
    -------
    xarray.Dataset
        `estimate`, `std_error`, `lower`, `upper` and `p_value` by `contrast` and `parameter`, for
        every two groups. The p-values have Holm's adjustment, over all of them. `statistic`, `df`
        and `joint_p_value` test whether there is any difference at all.

    Examples
    --------
    >>> shifted = sp.fit(model, {"x": np.random.default_rng(1).normal(2.0, size=200)})
    >>> found = sp.compare_groups({"before": fit, "after": shifted})
    >>> found["contrast"].item(), bool(found["joint_p_value"] < 0.001)
    ('after - before', True)
    """
    prob, labels = check_prob(prob), _shared_labels(check_fits(fits), parameters)
    centres, covariances = map(
        np.array, zip(*(_moments(f, labels) for f in fits.values()), strict=True)
    )
    dfs = np.array([variance_df(group(fit, "fit")) for fit in fits.values()])
    angles, derived = (
        _flags(next(iter(fits.values())), name, labels) for name in ("circular", "derived")
    )
    centres = np.where(angles, centres[0] + wrap(centres - centres[0]), centres)
    pairs, names, columns = list(itertools.combinations(range(len(fits)), 2)), list(fits), []
    for one, other in pairs:
        covariance, df = _of_sum(covariances[[one, other]], dfs[[one, other]])
        estimate, error = centres[other] - centres[one], np.sqrt(np.diag(covariance))
        estimate, reach = (
            np.where(angles, wrap(estimate), estimate),
            critical_value(prob, df) * error,
        )
        columns.append(
            [estimate, error, estimate - reach, estimate + reach, p_values(estimate, error, df)]
        )
    table = dict(
        zip(
            ("estimate", "std_error", "lower", "upper", "p_value"),
            np.swapaxes(columns, 0, 1),
            strict=True,
        )
    )
    table["p_value"] = holm(table["p_value"])
    # Every group against the first, in the parameters that do not follow from others.
    free = _independent(covariances[0], derived)
    signs = np.c_[-np.ones(len(fits) - 1), np.eye(len(fits) - 1)]
    parts = [
        np.kron(np.outer(s, s), c[np.ix_(free, free)])
        for s, c in zip(signs.T, covariances, strict=True)
    ]
    test = wald_test((signs @ centres[:, free]).ravel(), *_of_sum(np.array(parts), dfs))
    return xr.Dataset(
        {name: (("contrast", "parameter"), column) for name, column in table.items()}
        | test.as_joint(),
        {
            "contrast": [f"{names[other]} - {names[one]}" for one, other in pairs],
            "parameter": labels,
        },
        {"prob": prob},
    )


def _flags(fit: AnyResult, name: str, labels: list[str]) -> Mask:
    found = group(fit, "fit")
    flags = found[name].values if name in found else np.zeros(found.sizes["parameter"])
    return flags[places_of(labels, found["parameter"])].astype(bool)


def _outer_labels(fit: AnyResult) -> list[str]:
    """The entries that are not latent, and that do not follow from any that are."""
    found = group(fit, "fit")
    labels = parameter_labels(
        found[["covariance"]].rename({found["covariance"].dims[0]: "parameter"})
    )
    latent = _flags(fit, "latent", labels)
    return list(
        itertools.compress(labels, ~latent & ~(latent.any() & _flags(fit, "derived", labels)))
    )


def _shared_labels(fits: Mapping[str, AnyResult], wanted: Sequence[str] | None) -> list[str]:
    """The labels to compare, if the fits are of one model, and of different rows."""
    if len(fits) < 2:
        raise DataError('Give two or more fits, as in {"women": one, "men": other}.')
    for name in filter(lambda name: lacks_unselected(fits[name]), fits):
        raise DataError(
            f"The group {name!r} cannot be compared. {NO_UNSELECTED} Fit each by sp.DLE()."
        )
    labels = {name: chosen_labels(_outer_labels(fit), wanted) for name, fit in fits.items()}
    for (name, one), (second, other) in itertools.combinations(fits.items(), 2):
        both = f"{name!r} and {second!r}"
        if differ := set(labels[name]) ^ set(labels[second]):
            raise DataError(
                f"Only one of {both} has {listed(sorted(differ))}. Fit one model to each group, "
                "with the same levels, or choose among the `parameters`."
            )
        if _coding(one) != _coding(other):
            raise DataError(
                f"The formulas of {both} have different levels, centres or knots, so their "
                "coefficients differ in meaning. Make those columns before the rows are split."
            )
        if all(
            group(one, k, True).equals(group(other, k, True))
            for k in ("observed_data", "constant_data")
        ):
            raise DataError(
                f"The fits {both} are of the same rows, and so are not independent. Compare those "
                "with sp.compare_fits or sp.ratio_test."
            )
        if _units(one) & _units(other):
            warn(
                f"The surveys {both} have units with the same labels. If they are parts of one "
                "sample they are not independent, and these errors are wrong. Fit both together, "
                "with terms for their differences, and use sp.hypothesis."
            )
    return next(iter(labels.values()))


def _units(fit: AnyResult) -> set[tuple[object, ...]]:
    """A survey's clusters, each with its stratum."""
    data = group(fit, "constant_data", optional=True)
    if not (SAMPLING_WEIGHTS in data and CLUSTERS in data):
        return set()
    return set(
        zip(*(data[k].values.tolist() for k in (STRATA, CLUSTERS) if k in data), strict=True)
    )


def _coding(fit: AnyResult) -> str:
    formula = group(fit, FORMULA, optional=True)
    terms = from_text(formula["coding"].item())["terms"] if "coding" in formula else {}
    return to_text({key: state for key, state in terms.items() if isinstance(state, dict)})


def _moments(fit: AnyResult, labels: list[str]) -> tuple[np.ndarray, Matrix]:
    found = groups(fit).get(UNSELECTED, group(fit, "fit"))
    inside = places_of(labels, found[found["covariance"].dims[0]])
    estimate = found["estimate"].values[places_of(labels, found["parameter"])]
    return estimate, found["covariance"].values[np.ix_(inside, inside)]


def _of_sum(covariances: np.ndarray, dfs: np.ndarray) -> tuple[Matrix, float]:
    """The covariance of a sum of independent terms, and Welch and Satterthwaite's df for it."""
    plain = covariances / np.array([student_widening(df) ** 2 for df in dfs])[:, None, None]
    shares = np.einsum("gij,ij->g", plain, inverse(plain.sum(0)[None])[0])
    df = shares.sum() ** 2 / (shares**2 / dfs).sum() if shares.any() else np.inf
    return plain.sum(0) * student_widening(df) ** 2, float(df)


def _independent(covariance: Matrix, derived: Mask) -> Indices:
    """Entries of which none is fixed by those before it, as the last part of a simplex is.

    A deterministic is left out, unless nothing else is compared.
    """
    left, kept = covariance.copy(), []
    for entry in np.flatnonzero(~derived | derived.all()):
        if left[entry, entry] > RESIDUAL * covariance[entry, entry]:
            kept.append(entry)
            left -= np.outer(left[entry], left[entry]) / left[entry, entry]
    return np.array(kept, int)
