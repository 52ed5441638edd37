"""The density must be finite at the data. Its derivatives can be, even where it is not."""

import numpy as np

from steinppl.data.numbers import describe_rows
from steinppl.errors import DataError, ModelError
from steinppl.language.description import Description
from steinppl.numerics.evaluate import evaluate, factors
from steinppl.runtime import Array


def check_density(
    model: Description, theta: Array, x: Array, z: Array, infinite: bool = True
) -> None:
    """Raise an error that names the first factor that is not finite at the rows `x`.

    A fit needs only the kernel, all finite. Unless `infinite`, every factor is checked, for NaN.
    """
    structure = model.structure
    values = evaluate(model, theta, x, z, factors)
    clearance = model.space(z).clearance(x)
    boundary = np.zeros(len(x), bool) if clearance is None else (clearance == 0).any(-1)
    names = zip(structure.factor_names, structure.outputs.factors, values, strict=True)
    for name, output, value in names:
        bad = ~np.isfinite(value) if infinite else np.isnan(value)
        if (infinite and output not in structure.outputs.kernel) or not bad.any():
            continue
        kind = "NaN" if np.isnan(value).any() else "infinite"
        found = f"The factor {name!r} is {kind} in {describe_rows(bad)}"
        if boundary[bad].all():
            raise DataError(
                f"{found}, on the boundary of the support. The model gives such rows no finite "
                "density: remove them, or use a model that is finite there."
            )
        if kind == "infinite":
            raise DataError(
                f"{found}, so the model gives them no finite density. Correct these rows, or "
                "write the factor on the log scale (jnp.logaddexp, say) if it overflows."
            )
        raise ModelError(
            f"{found}. Look for a log, root or power of a negative number, and declare the "
            "support of each variable and parameter in it."
        )
