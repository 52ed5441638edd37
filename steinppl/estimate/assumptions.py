"""What a result can rest on, which decides the checks that apply to it."""

import enum


class Assumes(enum.Flag):
    """Each operator names those that its estimate needs."""

    NOTHING = 0
    STEIN_IDENTITY = enum.auto()
    """The density is positive over its declared support, and fades at the ends."""
    NEIGHBOURS = enum.auto()
    """Each row is compared only with the values next to it."""
    SECOND_DERIVATIVE = enum.auto()
    """The density has no kink."""
    SMOOTH_SCORE = enum.auto()
    """No kink moves with a parameter."""
    IDENTIFIED = enum.auto()
    """The data, with any priors, determine every parameter."""
    INTERIOR_OPTIMUM = enum.auto()
    """The best parameters are inside their support. A sampler can do without that."""
    SANDWICH = enum.auto()
    """Standard errors come from the spread of the rows."""
    GAUSSIAN = enum.auto()
    """The posterior is reported as a Gaussian on the unconstrained scale."""
    WALD = enum.auto()
    """Intervals are as wide as the standard errors say, and not as a likelihood ratio does."""
    NORMALISER = enum.auto()
    """The density has a finite integral."""


BY_GAUSSIAN = Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.GAUSSIAN | Assumes.WALD
"""What every estimate with a standard error rests on."""
BY_LONG_STEPS = BY_GAUSSIAN | Assumes.STEIN_IDENTITY | Assumes.SMOOTH_SCORE
"""What DLE rests on if it compares rows with values far from them."""
BY_LOCAL_FEATURES = BY_LONG_STEPS | Assumes.NEIGHBOURS | Assumes.SANDWICH
"""What it rests on with the paper's operator."""
