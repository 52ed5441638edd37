"""JAX clamps an index that is out of range, which would merge groups in silence."""

import functools

import jax
import numpy as np
from jax.experimental import checkify

from steinppl.errors import DataError
from steinppl.language.analysis import looks_up
from steinppl.language.description import Description, Structure
from steinppl.runtime import Array, compiled


@functools.lru_cache(maxsize=256)
def _indexing(structure: Structure) -> list[str]:
    """The covariates that the model may index an array with."""
    pairs = zip(structure.covariates, structure.inputs[3], strict=True)
    return [variable.name for variable, var in pairs if looks_up(structure.kernel, [var])]


@compiled
def _look_up(model: Description, x: Array, z: Array) -> checkify.Error:
    density = jax.vmap(model.log_kernel, (None, 0, 0))
    theta = jax.numpy.ones(model.parameters.size)
    return checkify.checkify(density, checkify.index_checks)(theta, x, z)[0]


def check_indices(model: Description, x: Array, z: Array) -> None:
    """Refuse covariates that index past the end of an array. The rows may have leading axes."""
    if not (names := _indexing(model.structure)):
        return
    x, z = x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1])
    for start in range(0, len(z), 1024):
        rows = np.arange(start, start + 1024) % len(z)
        if found := _look_up(model, x[rows], z[rows]).get():
            raise DataError(
                f"The model indexes an array with {' or '.join(map(repr, names))}, and goes past "
                f"its end ({found.strip(' .')}). Number groups from 0, and give the array an "
                "entry for each."
            )
