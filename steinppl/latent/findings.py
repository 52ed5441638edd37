"""Reasons to doubt the posterior of a multilevel model."""

from collections.abc import Iterator

import numpy as np

from steinppl.arrays import Indices, Mask
from steinppl.data.latent import Latents
from steinppl.data.problem import Problem
from steinppl.data.spelling import listed
from steinppl.latent.posterior import Posterior
from steinppl.solve.priors import without_prior

_FEW_GROUPS = 4
"""Under a flat prior, a scale of so few effects has no posterior variance (Gelman, 2006)."""
_FAR, _FURTHER = 3.0, 4.0
"""The strides out at which a tail is read."""
_UNSEEN, _FALLING = 9.0, 0.5
"""A tail this far down in log density is never drawn, and one that falls by so much has an end."""
_FEW_NODES = 12
"""The least that the nodes must be worth, for their median to be within about a third of an sd."""
_UNCERTAIN = 0.25
"""An sd, in strides, at which a scale that the nodes had no room for is far from Gaussian."""
_MISLEADING = 1.5
"""A bias of the estimate, in standard errors, that leaves it near an end of its own interval."""


def not_gaussian(latents: Latents) -> list[str]:
    hierarchy = latents.hierarchy
    if names := [form.name for form in hierarchy.forms if form.excess is not None]:
        return [
            f"The prior of the latent {listed(names)} is not Gaussian. It is fitted as the "
            "Gaussian with the same centre and spread, which can change every estimate. Use "
            "sp.NUTS()."
        ]
    shapes = {member.shape for member in hierarchy.latent if member.size > _FEW_GROUPS}
    local = [
        m.name for m in hierarchy.outer.members if m.name in latents.scales and m.shape in shapes
    ]
    local += sorted(latents.local)
    message = (
        f"Each latent value has a scale of its own in {listed(local)}, so its prior is not "
        "Gaussian, as a horseshoe is not. Neither the mode nor the draws are reliable. Use "
        "sp.NUTS()."
    )
    return [message] if local else []


def of_flat_priors(outer: Problem, posterior: Posterior) -> Iterator[str]:
    """Scales whose flat prior leaves their posterior with no end, or with no variance."""
    centre, kinds = posterior.around.centre, outer.model.parameters.kinds
    flat = without_prior(outer.model, centre.point) & centre.outer.scales
    flat &= np.isin(kinds, ["half-line", "real", "convex"]) & ~centre.outer.latents.correlations
    counts = _group_counts(posterior)
    if (few := flat & (counts <= _FEW_GROUPS) & (counts > 0)).any():
        yield (
            f"There are only {counts[few].min()} groups for {outer.labels.of_step(few)}, which is "
            "too few for a flat prior: the intervals have no proper end. Give it a prior such as "
            "dist.HalfNormal(s), where s is about the largest sd that is plausible."
        )
    tried = flat & ~few & posterior.wide & (kinds != "convex")
    if (endless := _endless(posterior, tried)).any():
        yield (
            f"Under its flat prior, the posterior of {outer.labels.of_step(endless)} does not fall "
            "off, as it never does for a precision or a log sd, or if the groups say little. Give "
            "it a prior, such as dist.HalfNormal(s) on an sd, with s about the largest plausible."
        )


def _group_counts(posterior: Posterior) -> Indices:
    """For each entry of a step, the number of effects whose information it changes the most."""
    mode, slopes = posterior.around.centre.integral.mode, np.abs(posterior.information_slopes)
    incidence, seen = mode.marginal.incidence, mode.information > 0
    sets = [each[seen[each]] for each in incidence.groupings]
    means = [slopes[each].sum(0) / max(len(each), 1) for each in sets]
    # Of the effects in no grouping, those count that it changes at least half as much as any.
    single = slopes[incidence.single]
    largest = single.max(0, initial=0.0)
    counts = [*(np.full(len(largest), len(each)) for each in sets), (single > largest / 2).sum(0)]
    return np.array(counts)[np.argmax([*means, largest], 0), np.arange(len(largest))]


def _endless(posterior: Posterior, tried: Mask) -> Mask:
    central, strides = posterior.central, posterior.around.centre.strides

    def goes_on(stride: np.ndarray) -> bool:
        far = posterior.node_beside([central], _FAR * stride)
        if far is None or far.log_density < central.log_density - _UNSEEN:
            return False
        further = posterior.node_beside([far], _FURTHER * stride)
        return further is not None and further.log_density > far.log_density - _FALLING

    found = tried.copy()
    for entry in np.flatnonzero(tried):
        stride = np.where(np.arange(len(tried)) == entry, strides, 0.0)[posterior.wide]
        found[entry] = goes_on(stride) or goes_on(-stride)
    return found


def of_approximations(outer: Problem, posterior: Posterior) -> Iterator[str]:
    weights, centre = posterior.nodes[1], posterior.around.centre
    uncertain = np.sqrt(np.diag(posterior.covariance)) > _UNCERTAIN * centre.strides
    poor = np.where(
        posterior.wide, weights @ weights > 1 / _FEW_NODES, uncertain & centre.outer.scales
    )
    if poor.any():
        yield (
            f"The posterior of {outer.labels.of_step(poor)} is too far from a Gaussian "
            "for its draws to be relied on. Give the scales priors, or use sp.NUTS()."
        )
    if (biased := np.abs(posterior.bias) > _MISLEADING).any():
        yield (
            "Each group says little of its own effect, so Laplace's method biases the estimate of "
            f"{outer.labels.of_step(biased)} by over {_MISLEADING} standard errors. The draws are "
            "corrected for most of that: report their median, or use sp.NUTS()."
        )
