"""Count the arithmetic in a density, so that a limit on work is the same on every machine."""

import math

from jax.extend import core

from steinppl.language.graph import array_type, downstream
from steinppl.language.structure import Structure


def operations(structure: Structure) -> int:
    """About how many operations log p̄ takes at new observed values. Each is about a nanosecond."""
    return sum(map(_of_equation, downstream(structure.kernel, structure.inputs[2])[0]))


def _of_equation(equation: core.JaxprEqn) -> int:
    inner = [getattr(value, "jaxpr", value) for value in equation.params.values()]
    if inner := [jaxpr for jaxpr in inner if isinstance(jaxpr, core.Jaxpr)]:
        once = sum(_of_equation(each) for jaxpr in inner for each in jaxpr.eqns)
        return once * equation.params.get("length", 1)
    name, shapes = equation.primitive.name, [array_type(var).shape for var in equation.invars]
    size = sum(math.prod(array_type(var).shape) for var in equation.outvars)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(shapes[0][axis] for axis in summed)
    if name in ("cholesky", "lu", "eigh", "svd", "qr", "triangular_solve"):
        return size * shapes[0][-1]
    return math.prod(shapes[0]) if name.startswith("reduce") else size
