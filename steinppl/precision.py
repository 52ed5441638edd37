"""What float64 can tell apart. Every test of "zero but for rounding" uses one of these."""

import numpy as np

TINY = 1e-300
"""Near the least normal float64: it keeps a divisor off zero, and moves no ordinary number."""
EPSILON = float(np.finfo(float).epsneg)
"""The gap between 1 and the number below it: the relative error of one operation."""
ROUNDING = 1e-12
"""The relative error of a long sum. That of n terms is about √n EPSILON, so this allows for 10⁸."""
RESIDUAL = 1e3 * ROUNDING
"""What rounding leaves once such sums have been regressed on one another, or have cancelled. That
multiplies their error by a condition number, of which this allows for a thousand."""
