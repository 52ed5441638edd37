"""The types of arrays, with their shapes.

The host works in NumPy, on a batch of data sets at once, and `replicates` is that leading axis.
Compiled kernels see one replicate, as JAX arrays. `Array` is for code that serves both.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

Array: TypeAlias = np.ndarray | jax.Array
Same = TypeVar("Same", np.ndarray, jax.Array, Array)
"""For a function that gives NumPy arrays for NumPy arrays, and JAX arrays for JAX arrays."""
Operand: TypeAlias = Shaped[Array, "..."]
"""An array whose shape and type of number are the user's choice, such as a variable's value."""
Arrays: TypeAlias = Array | tuple["Arrays", ...] | None
"""An array, or tuples and named tuples of them to any depth, or nothing."""
Record = TypeVar("Record")

# On the host, with one entry for each replicate.
Scalars: TypeAlias = Float[np.ndarray, "replicates"]
Flags: TypeAlias = Bool[np.ndarray, "replicates"]
Counts: TypeAlias = Int[np.ndarray, "replicates"]
Vectors: TypeAlias = Float[np.ndarray, "replicates size"]
VectorFlags: TypeAlias = Bool[np.ndarray, "replicates size"]
Matrices: TypeAlias = Float[np.ndarray, "replicates size other"]
ByRow: TypeAlias = Float[np.ndarray, "replicates rows"]
Columns: TypeAlias = Float[np.ndarray, "replicates rows coordinates"]
CovariateColumns: TypeAlias = Float[np.ndarray, "replicates rows covariates"]
RowFlags: TypeAlias = Bool[np.ndarray, "replicates rows"]

# On the host, for one data set.
Vector: TypeAlias = Float[np.ndarray, "size"]
Matrix: TypeAlias = Float[np.ndarray, "size other"]
Mask: TypeAlias = Bool[np.ndarray, "size"]
Indices: TypeAlias = Int[np.ndarray, "size"]
Names: TypeAlias = Shaped[np.ndarray, "size"]
"""Labels along a dimension: text, numbers or times."""
Thetas: TypeAlias = Float[np.ndarray, "thetas parameters"]
"""Several values of the parameters."""

# The arguments of a model's functions, in NumPy or in JAX.
Theta: TypeAlias = Float[Array, "parameters"]
"""The parameters on their own scale, flattened in the order declared."""
Step: TypeAlias = Float[Array, "free"]
"""A change in the parameters, on the unconstrained scale."""
Observed: TypeAlias = Float[Array, "*rows coordinates"]
"""The observed values x of a row, flattened, with any leading axes."""
Covariates: TypeAlias = Float[Array, "*rows covariates"]
"""The covariates z of a row, likewise."""
Free: TypeAlias = Float[Array, "*rows axes"]
"""A row in its support's free coordinates, of which there may be fewer than values."""
ByCoordinate: TypeAlias = Float[Array, "*#rows coordinates"]
"""Something for each observed coordinate, such as a step or a bound. It broadcasts against x."""
PerRow: TypeAlias = Float[Array, "*rows"]
"""One number for each row."""

# The same, where only NumPy will do.
HostTheta: TypeAlias = Float[np.ndarray, "parameters"]
HostObserved: TypeAlias = Float[np.ndarray, "*rows coordinates"]
HostCovariates: TypeAlias = Float[np.ndarray, "*rows covariates"]
HostFree: TypeAlias = Float[np.ndarray, "*rows axes"]

# Inside a kernel.
Scalar: TypeAlias = Float[jax.Array, ""]
Values: TypeAlias = Float[jax.Array, "size"]
RowValues: TypeAlias = Float[jax.Array, "*size rows"]
"""Something for each row of a block. Rows run along the last axis, where sums are fastest."""
Key: TypeAlias = UInt32[jax.Array, "..."]
"""A key for JAX's random numbers."""


def in_kernel(record: Callable[..., Record], *fields: Array) -> Record:
    """Build a record inside a kernel, from the JAX arrays of one replicate.

    A record's fields are typed as the host reads them: in NumPy, with a leading replicate axis.
    This converts nothing. It marks the places where the fields are not yet in that form.
    """
    return record(*fields)


Ranges: TypeAlias = Float[np.ndarray, "*rows 2"]
"""The least and the greatest that each censored value can be. Any other value has NaN for both."""
