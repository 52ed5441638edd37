"""Draw one whole field, or one for each draw of a posterior."""

from collections.abc import Callable

import numpy as np

from steinppl.arrays import Mask, Matrix, Thetas, Vector
from steinppl.designs.field.chains import UNMIXED, Configurations, FieldChains
from steinppl.designs.field.gibbs import Sampler
from steinppl.designs.field.joint import Field, Joint
from steinppl.designs.field.propriety import IMPROPER, REMEDY, Rays, log_kernels
from steinppl.errors import FitError, warn

_LARGE = 100_000
"""A field with more sites than this has two chains in place of four, since it averages well."""
_TOGETHER = 2**17
"""Predictive fields are drawn in batches of about so many sites, which fit a CPU's cache."""
_PILOTS, _MOST_CHAINS = 4, 64
"""The draws at which a pair of chains shows how fast the field mixes, and the most in one batch."""
_APART = 0.02
"""The correlation that is left between one predictive field and the next."""
_PREDICTIVE_UPDATES = 2**31
"""The most updates for all the predictive fields together: a minute or two."""
_FEWEST_SWEEPS = 8
"""The fewest between predictive fields. Whatever they cost, four times as many are allowed."""
_STRAY = 0.01
"""So small a share of improper draws changes no predictive check."""


def _somewhere_likely(
    sampler: Sampler, theta: Vector, count: int, generator: np.random.Generator
) -> Matrix:
    """A field with about the right location and scale, which nothing but a run can show."""
    space = sampler.joint.site.space(np.asarray(sampler.joint.z))
    free = generator.normal(size=(count, len(sampler.joint.z), len(space.axes)))
    whole = np.clip(np.round(free), *space.axis_limits())
    fields = space.embed(np.where(np.equal(space.axes, "integer"), whole, free))[0]
    if all(isinstance(move, int) or move == "angle" for move in sampler.moves):
        return fields[0]
    chains = FieldChains.at(sampler, fields, np.ones(len(space.axes)), generator)
    for thin in 1, 2, 4, 8:
        if chains.run(theta[None], count, thin).mixed:
            break
    return chains.fields[0]


def draw_field(field: Field, joint: Joint, theta: Vector, generator: np.random.Generator) -> Matrix:
    """One draw of the whole field."""
    sampler, count = Sampler.of(field, joint), 2 if field.sites > _LARGE else 4
    start = _somewhere_likely(sampler, theta, count, generator)
    if Rays(joint, theta, start).improper(theta[None]):
        raise FitError(f"At these parameters the field {IMPROPER}. {REMEDY}")
    chains = FieldChains.around(sampler, start, count, generator)
    found = chains.settle(theta[None], count)[-1]
    x = chains.fields[-1]
    if not np.isfinite(log_kernels(joint, theta[None], x)).all():
        raise FitError(
            "No field with a finite density was found. Check that every factor is defined over the "
            "whole of each support."
        )
    if not found.mixed:
        warn(f"{UNMIXED.format(found.sweeps)}. This field, from one of them, may not be typical.")
    return x


def draw_fields(
    field: Field,
    rays: Rays,
    thetas: Thetas,
    generator: np.random.Generator,
    progress: Callable[[float], object],
) -> Configurations:
    """A field for each of `thetas`. The `rays` hold the data."""
    thetas = _made_proper(thetas, rays.improper(thetas), generator)
    # How long a chain takes to forget its start is found at some draws from across the posterior.
    some = thetas[np.arange(_PILOTS) * len(thetas) // _PILOTS]
    sampler = Sampler.of(field, rays.joint)
    found = FieldChains.around(sampler, rays.x, 2 * len(some), generator).settle(some, 2)[-1]
    needed = max(found.spacing(_APART), _FEWEST_SWEEPS)
    sweeps = int(
        min(needed, max(_PREDICTIVE_UPDATES / rays.x.size / len(thetas), 4 * _FEWEST_SWEEPS))
    )
    if not found.mixed:
        warn(f"{UNMIXED.format(found.sweeps)}. The predictions may not be typical of the model.")
    elif sweeps < needed / 2:
        warn(
            "The field mixes slowly, so each prediction is partly like the one before it. Fit with "
            "fewer `draws`, to give each a longer run."
        )
    count = int(np.clip(_TOGETHER // rays.x.size, 1, min(len(thetas), _MOST_CHAINS)))
    chains, x = (
        FieldChains.around(sampler, rays.x, count, generator),
        np.empty((len(thetas), *rays.x.shape)),
    )
    burn_in = min(found.sweeps // 2, _PREDICTIVE_UPDATES // 4 // chains.state.x.size)
    chains.advance(thetas[:count], None, np.array([max(burn_in, sweeps), 0]), 1)
    for own in np.split(np.arange(len(thetas)), range(count, len(thetas), count)):
        chains.advance(thetas[np.resize(own, count)], None, np.array([0, sweeps]), 1)
        x[own] = chains.fields[: len(own)]
        progress(len(own) / len(thetas))
    return x


def _made_proper(thetas: Thetas, improper: Mask, generator: np.random.Generator) -> Thetas:
    """A Gaussian posterior can reach where the true one has no mass. Other draws stand in there."""
    if improper.mean() > 0.5:
        raise FitError(f"At most of the posterior's draws the field {IMPROPER}. {REMEDY}")
    if improper.mean() > _STRAY:
        warn(
            f"At {improper.sum():,} of the {len(thetas):,} draws the field {IMPROPER}. Their "
            f"predictions are made at other draws. {REMEDY}"
        )
    return np.where(improper[:, None], generator.choice(thetas[~improper], len(thetas)), thetas)
