"""A polynomial in several variables, fitted to a function's values and gradients."""

import itertools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from steinppl.arrays import Scalar, Values
from steinppl.runtime import record

_RIDGE = 1e-14
"""A share added to the diagonal of the normal equations, so that rounding leaves them definite."""


def count_terms(variables: int, degree: int) -> int:
    """How many monomials have at most this degree."""
    return math.comb(variables + degree, degree)


@record("factors", "coefficients")
@dataclass(frozen=True)
class Polynomial:
    """P(u) = Σₖ cₖ Πⱼ v[factors[j, k]], where v = (1, u₁, u₂, …)."""

    factors: Int[jax.Array, "degree terms"]
    coefficients: Float[jax.Array, "terms"]

    @classmethod
    def fit(
        cls,
        degree: int,
        points: Float[np.ndarray, "points variables"],
        values: Float[np.ndarray, "points"],
        gradients: Float[np.ndarray, "points variables"],
    ) -> "Polynomial":
        """Minimise Σᵢ (P(uᵢ) − fᵢ)² + |∇P(uᵢ) − ∇fᵢ|² / degree², for points in the unit ball.

        There a polynomial's slope is about `degree` times its size, so both parts count alike.
        """
        count, variables = points.shape
        choices = itertools.combinations_with_replacement(range(variables + 1), degree)
        factors = np.array(list(choices)).T
        parts, terms = np.c_[np.ones(count), points].T[factors], np.arange(factors.shape[1])
        # The product rule. The derivative along the constant 1 is replaced by the value.
        design = np.zeros((len(terms), variables + 1, count))
        for place, factor in enumerate(factors):
            design[terms, factor] += np.delete(parts, place, 0).prod(0) / degree
        design[:, 0] = parts.prod(0)
        matrix, wanted = design.reshape(len(terms), -1), np.r_[values, gradients.T.ravel() / degree]
        gram = matrix @ matrix.T
        gram[terms, terms] *= 1 + _RIDGE
        coefficients = linalg.cho_solve(linalg.cho_factor(gram), matrix @ wanted)
        return cls(*jax.device_put((factors, coefficients)))

    def __call__(self, point: Values) -> Scalar:
        parts = jnp.concatenate([jnp.ones(1), point])[self.factors]
        return self.coefficients @ math.prod(list(parts), start=jnp.ones(()))
