"""Multilevel models and data that several test files share."""

import numpy as np
from scipy import linalg, optimize

import steinppl as sp
from tests.helpers import POSITIVE


@sp.model
def gaussian(terms, outcome="y", prior=None):
    error = sp.observed(outcome) - sp.linear("beta", terms, prior=prior)
    sp.factor("normal", -((error / sp.param("sigma", support=POSITIVE)) ** 2) / 2)


def grouped(rng, groups=12, size=8, sds=(1.0, 0.0)):
    """Gaussian rows with an intercept and a slope for each group."""
    group, x = np.arange(groups * size) // size, rng.normal(size=groups * size)
    effects = (rng.normal(size=(groups, 2)) * sds)[group]
    return {"y": rng.normal(effects[:, 0] + (1 + effects[:, 1]) * x), "x": x, "group": group}


def linear_mixed(y, fixed, random):
    """The MLE, in closed form given the effects' covariance: β, the sds and σ, and β's errors.

    `random` has each term's row × effect matrix.
    """
    lower, rows = np.tril_indices(len(random)), len(y)

    def profiled(entries):
        factor = np.zeros((len(random),) * 2)
        factor[lower] = entries
        spread = np.hstack(np.tensordot(factor.T, random, 1))
        root = linalg.cholesky(np.eye(rows) + spread @ spread.T, lower=True)
        x, outcome = np.split(linalg.solve_triangular(root, np.c_[fixed, y], lower=True), [-1], 1)
        beta = np.linalg.lstsq(x, outcome[:, 0])[0]
        variance = np.mean((outcome[:, 0] - x @ beta) ** 2)
        scales = np.sqrt(variance * np.r_[(factor**2).sum(1), 1])
        errors = np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x)))
        return rows / 2 * np.log(variance) + np.log(np.diag(root)).sum(), beta, scales, errors

    return profiled(optimize.minimize(lambda p: profiled(p)[0], np.eye(len(random))[lower]).x)[1:]


def exact_for(rows, slopes=False):
    members, x = np.eye(rows["group"].max() + 1)[rows["group"]], rows["x"]
    random = [members, members * x[:, None]][: 1 + slopes]
    return linear_mixed(rows["y"], np.c_[np.ones(len(x)), x], np.array(random))


def entries(result, name, variable="estimate"):
    values = result["fit"][variable].to_series()
    return values[[label.partition("[")[0] == name for label in values.index]].to_numpy()
