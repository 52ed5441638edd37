"""Tests and intervals from a variance that itself rests on only so many degrees of freedom.

With clusters or lags, a fit's variance has been widened so that 95% intervals are Student's. That
is undone here, and the statistic is referred to Student's or Hotelling's law at every level.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from steinppl.arrays import Matrix, Vector
from steinppl.designs.dependent import student_widening
from steinppl.errors import warn
from steinppl.precision import TINY
from steinppl.solve.linalg import whitener


class JointTest(NamedTuple):
    statistic: float
    """The χ² value that has the test's p-value."""
    df: int
    p_value: float

    def as_joint(self) -> dict[str, float]:
        return {"statistic": self.statistic, "df": self.df, "joint_p_value": self.p_value}


def critical_value(prob: float, df: float) -> float:
    """The half width of an interval, in standard errors."""
    return float(special.stdtrit(df, (1 + prob) / 2) / student_widening(df))


def p_values(estimate: np.ndarray, error: np.ndarray, df: float) -> np.ndarray:
    """Against zero, on both sides. A number that cannot vary has none."""
    z = np.where(error > 0, np.abs(estimate) / error, np.nan)
    return 2 * special.stdtr(df, -z * student_widening(df))


def wald_test(estimate: Vector, covariance: Matrix, df: float) -> JointTest:
    """W = gᵀV⁻¹g. Values that follow from the others add no degree of freedom."""
    root = whitener(covariance[None])[0]
    return refer(float(np.sum((estimate @ root) ** 2)), int(root.any(0).sum()), df)


def refer(statistic: float, count: int, df: float) -> JointTest:
    """Hotelling's law: for q constraints, W (ν − q + 1) / νq is F on q and ν − q + 1."""
    if not count:
        return JointTest(0.0, 0, np.nan)
    if np.isinf(df):
        return JointTest(statistic, count, float(special.chdtrc(count, statistic)))
    if count > df:
        warn(
            f"The clusters or lags give the variance about {df:.0f} degrees of freedom, too few to "
            f"test {count} values together. That p-value is NaN. Test fewer at once."
        )
        return JointTest(np.nan, count, np.nan)
    ratio = statistic * student_widening(df) ** 2 * (df - count + 1) / (df * count)
    p_value = float(special.fdtrc(count, df - count + 1, ratio))
    return JointTest(float(special.chdtri(count, max(p_value, TINY))), count, p_value)


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment. The i-th least of m p-values is multiplied by m − i + 1."""
    order = np.argsort(p, axis=None)[: np.isfinite(p).sum()]
    adjusted = np.full(p.size, np.nan)
    adjusted[order] = np.maximum.accumulate(p.flat[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0).reshape(p.shape)
