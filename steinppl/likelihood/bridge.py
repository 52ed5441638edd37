"""log Z itself from draws of the model, by bridge sampling (Meng and Wong, 1996)."""

import numpy as np
from scipy import special, stats

from steinppl.arrays import HostCovariates, HostObserved, HostTheta
from steinppl.data.evaluate import evaluate
from steinppl.language.description import Description
from steinppl.supports.circle import TURN

_BINS = 32
"""Bins in the proposal for an angle. More would follow its density better, but be noisier."""
_DEGREES = 20
"""The proposal's degrees of freedom: close to a Gaussian, with somewhat heavier tails."""
_ITERATIONS = 50
"""Ample for the fixed point, which takes a few where the densities overlap. Each is cheap."""


def log_normalizer(
    model: Description,
    theta: HostTheta,
    x: HostObserved,
    z: HostCovariates,
    generator: np.random.Generator,
) -> tuple[float, float]:
    """The estimate for draws `x` that share the covariates `z`, and its standard error.

    With a proposal q and l = log p̄ − log q, it solves E_q σ(l − log Z) = E_p σ(log Z − l).
    """
    space = model.space(z)
    kinds, free = np.array(space.axes), space.locate(x)
    # The proposal is fitted to one half of the draws and judged on the other, which avoids bias.
    fitted, held = free[: len(free) // 2], free[len(free) // 2 :]
    both = np.concatenate([held, np.empty_like(held)])
    fresh, log_proposal = both[len(held) :], np.zeros(len(both))
    if (lines := kinds == "line").any():
        shape = np.atleast_2d(np.cov(fitted[:, lines], rowvar=False))
        student = stats.multivariate_t(fitted[:, lines].mean(0), shape, df=_DEGREES)
        fresh[:, lines] = student.rvs(len(held), generator).reshape(len(held), -1)
        log_proposal += student.logpdf(both[:, lines])
    for axis in np.flatnonzero(~lines):
        angle = kinds[axis] == "angle"
        low, width = (-np.pi, TURN / _BINS) if angle else (free[:, axis].min(), 1.0)
        bins = _BINS if angle else int(free[:, axis].max() - low) + 1
        cells = np.clip((fitted[:, axis] - low) // width, 0, bins - 1).astype(int)
        probabilities = (np.bincount(cells, minlength=bins) + 1) / (len(cells) + bins)
        picks = generator.choice(bins, len(held), p=probabilities) + angle * generator.random(
            len(held)
        )
        fresh[:, axis] = low + width * picks
        cells = np.clip((both[:, axis] - low) // width, 0, bins - 1).astype(int)
        log_proposal += np.log(probabilities[cells] / width)
    values, log_volume = space.embed(both)
    ratios = evaluate(model, theta, values, z) + log_volume - log_proposal
    target, proposal = np.split(np.where(np.isnan(ratios), -np.inf, ratios), 2)
    estimate = np.median(target)
    for _ in range(_ITERATIONS):
        above, below = special.expit(proposal - estimate), special.expit(estimate - target)
        estimate += np.log(above.mean() / below.mean())
    variance = (above.var() / above.mean() ** 2 + below.var() / below.mean() ** 2) / len(held)
    return float(estimate), float(np.sqrt(variance))
