"""The types of arrays, with their shapes.

The host works in NumPy, on a batch of data sets at once, and `replicates` is that leading axis.
Compiled kernels see one replicate, as JAX arrays. `Array` is for code that serves both.
"""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = np.ndarray | jax.Array

# On the host, with one entry for each replicate.
Scalars: TypeAlias = Float[np.ndarray, "replicates"]
Flags: TypeAlias = Bool[np.ndarray, "replicates"]
Counts: TypeAlias = Int[np.ndarray, "replicates"]
Vectors: TypeAlias = Float[np.ndarray, "replicates size"]
VectorFlags: TypeAlias = Bool[np.ndarray, "replicates size"]
Matrices: TypeAlias = Float[np.ndarray, "replicates size other"]
ByRow: TypeAlias = Float[np.ndarray, "replicates rows"]
Columns: TypeAlias = Float[np.ndarray, "replicates rows coordinates"]

# On the host, for one data set.
Vector: TypeAlias = Float[np.ndarray, "size"]
Matrix: TypeAlias = Float[np.ndarray, "size other"]
Mask: TypeAlias = Bool[np.ndarray, "size"]
Indices: TypeAlias = Int[np.ndarray, "size"]

# The arguments of a model's functions, in NumPy or in JAX.
Theta: TypeAlias = Float[Array, "parameters"]
"""The parameters on their own scale, flattened in the order declared."""
Step: TypeAlias = Float[Array, "free"]
"""A change in the parameters, on the unconstrained scale."""
Observed: TypeAlias = Float[Array, "*rows coordinates"]
"""The observed values x of a row, flattened, with any leading axes."""
Covariates: TypeAlias = Float[Array, "*rows covariates"]
"""The covariates z of a row, likewise."""

# Inside a kernel.
Scalar: TypeAlias = Float[jax.Array, ""]
Values: TypeAlias = Float[jax.Array, "size"]
RowValues: TypeAlias = Float[jax.Array, "*size rows"]
"""Something for each row of a block. Rows run along the last axis, where sums are fastest."""
