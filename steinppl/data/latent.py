"""Which of a model's parameters are latent, and which are their scales.

A parameter u is latent if its prior depends on another, or if the model sees it only through a
scale. In the second case, multiplying u by a constant can be undone by some other parameters τ:

    Σ uⱼ ∂ log p̄/∂uⱼ = Σ cₖ ∂ log p̄/∂τₖ  at every row, with the same c whatever u is.

That is a regression with no residual, so it is found however the product is written.
"""

import itertools
from typing import NamedTuple

import numpy as np

from steinppl.arrays import Mask, Matrix, Theta, Thetas, Values, Vector
from steinppl.data.evaluate import density_and_gradient, gradient_rows
from steinppl.language.analysis import is_affine
from steinppl.language.description import Description
from steinppl.language.hierarchy import Hierarchy
from steinppl.language.parameters import Parameter
from steinppl.language.points import from_free
from steinppl.language.structure import Standardised, Structure
from steinppl.precision import RESIDUAL, TINY
from steinppl.runtime import compiled

_ROWS, _DRAWS = 256, 3
"""The rows that are read, and the values of u at which they are. One value could fit by chance."""
_MOST_SCALES = 128
"""The most entries of a parameter that is tried as a scale, which is well under the rows read."""
_SIZES = (1e-2, 1e-7, 1e-12)
"""Parameters are tried so near to their defaults, and nearer if a covariate's units overflow."""


class Latents(NamedTuple):
    hierarchy: Hierarchy
    scales: frozenset[str]
    """The outer parameters that do nothing but spread the latent ones: they have no effect at
    v = 0. A coefficient whose prior is in units of the errors' sd is latent, and has none."""
    local: frozenset[str]
    """The latent parameters that are themselves scales of others."""

    @property
    def held(self) -> frozenset[str]:
        """The scales, unless holding them still would leave no parameter."""
        return frozenset() if len(self.scales) == len(self.hierarchy.outer.members) else self.scales

    @property
    def correlations(self) -> Mask:
        """Which entries of a step belong to a correlation matrix, or to its factor."""
        names = frozenset(m.name for m in self.hierarchy.outer.members if m.is_correlation)
        return self.entries(names, of_step=True)

    def entries(self, names: frozenset[str], of_step: bool = False) -> Mask:
        """Which entries of φ, or of a step in it, belong to some parameters."""
        members = self.hierarchy.outer.members
        sizes = [member.free if of_step else member.size for member in members]
        return np.repeat([member.name in names for member in members], sizes)


def find_latents(model: Description, x: Matrix, z: Matrix) -> Latents | None:
    structure, members = model.structure, {m.name: m for m in model.parameters.members}
    forms, rows = structure.outputs.standardised, slice(None, None, 1 + len(x) // _ROWS)
    x, z = x[rows], z[rows]
    latent, spreading = set(), set()
    # Effects outnumber their scales, and a scale stays outer even if its prior has a parent.
    for form in sorted(forms, key=lambda form: -members[form.name].size):
        parents = structure.parameters_read(form.value) - {form.name}
        if form.name in spreading and members[form.name].size == 1 and not form.declared:
            continue
        scales = {name for name in parents if not _only_shifts(structure, form, name)}
        if not parents and members[form.name].size > 1 and not structure.exponential:
            parents = scales = _undoing(model, members[form.name], x, z)
        if parents or form.declared:
            latent.add(form.name)
            spreading |= scales
    hierarchy = Hierarchy(model, tuple(form for form in forms if form.name in latent))
    # A further statement about latent values changes their prior, and none is left to integrate.
    restated = structure.parameters_read(*hierarchy.outer_priors) & latent
    if not latent or restated or not hierarchy.outer.members:
        return None
    if any(member.pattern for member in members.values()):
        return None
    return Latents(hierarchy, _scales(hierarchy, x, z), frozenset(latent & spreading))


def _only_shifts(structure: Structure, form: Standardised, parent: str) -> bool:
    """Whether a parameter is linear in v and in its parent together, as it is in its mean."""
    jaxpr, reads = structure.graph.prune((form.value,))
    names = [None] * structure.graph.constants + [m.name for m in structure.parameters.members]
    inputs = zip(jaxpr.invars, itertools.compress(names, reads), strict=True)
    return is_affine(jaxpr, [var for var, name in inputs if name in (form.name, parent)])


def _slopes(model: Description, thetas: Thetas, x: Matrix, z: Matrix) -> np.ndarray:
    """∇θ log p̄, as θ × row × entry."""
    rows = gradient_rows(model, x, z)
    return np.array([rows.collect(density_and_gradient, model, t[None])[0, 1:].T for t in thetas])


def _undoing(model: Description, member: Parameter, x: Matrix, z: Matrix) -> set[str]:
    """The parameters that can undo a multiplication of this one, if any can."""
    members = model.parameters.members
    others = [m for m in members if m.size < member.size and m.size <= _MOST_SCALES]
    owner = np.repeat([m.name for m in members], [m.size for m in members])
    own, tried = owner == member.name, np.isin(owner, [m.name for m in others])
    varied = np.repeat([m is member for m in members], [m.free for m in members])
    noise = np.random.default_rng(0).normal(size=(_DRAWS, model.parameters.free))
    for size in _SIZES if others else ():
        thetas = from_free(model.parameters, size * np.where(varied, noise, noise[0]))
        slopes = _slopes(model, thetas, x, z)
        radial = np.einsum("dre,de->dr", slopes[..., own], thetas[:, own]).ravel()
        columns = slopes[..., tried].reshape(len(radial), -1)
        if not np.isfinite(radial.sum() + columns.sum()):
            continue
        lengths = np.abs(slopes[..., own] * thetas[:, None, own]).sum(-1).ravel()
        if not (used := lengths > 0).any():
            break
        radial, columns = radial[used] / lengths[used], columns[used] / lengths[used, None]
        columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
        shares = np.linalg.lstsq(columns, radial, rcond=RESIDUAL)[0] / np.linalg.norm(radial)
        residual = np.linalg.norm(radial / np.linalg.norm(radial) - columns @ shares)
        return set(owner[tried][np.abs(shares) > RESIDUAL**0.5]) if residual < RESIDUAL else set()
    return set()


@compiled
def declared(hierarchy: Hierarchy, outer: Theta, standard: Values) -> Theta:
    return hierarchy.theta(outer, standard)


def _scales(hierarchy: Hierarchy, x: Matrix, z: Matrix) -> frozenset[str]:
    """A scale moves no latent value at v = 0, and has no slope of its own there."""
    outer, zero = hierarchy.outer, 0 * hierarchy.precision

    def theta(free: Vector) -> Vector:
        return np.asarray(declared(hierarchy, from_free(outer, free[None])[0], zero))

    owner = np.repeat([m.name for m in outer.members], [m.free for m in outer.members])
    noise = np.random.default_rng(0).normal(size=outer.free)
    for size in _SIZES:
        here = theta(size * noise)
        slopes = _slopes(hierarchy.model, here[None], x, z)[0][:, ~hierarchy.is_latent]
        if np.isfinite(slopes).all():
            break
    moved = (theta(size * noise + (owner == member.name)) for member in outer.members)
    scales = [
        member.name
        for member, own, there in zip(outer.members, outer.split(slopes), moved, strict=True)
        if not own.any() and np.array_equal(here[hierarchy.is_latent], there[hierarchy.is_latent])
    ]
    return frozenset(scales)
