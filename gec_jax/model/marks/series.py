"""Chebyshev series under `jit`."""

import jax.numpy as jnp
from jaxtyping import Array


def chebyshev_series(coefficients: Array, x: Array) -> Array:
    """Σ_k coefficients[k] · T_k(x) by Clenshaw's recurrence, unrolled so that it fuses into one pass."""
    newer, older = coefficients[-1], jnp.zeros_like(coefficients[-1])
    twice = 2 * x
    for term in range(coefficients.shape[0] - 2, 0, -1):
        newer, older = twice * newer + (coefficients[term] - older), newer
    return x * newer + (coefficients[0] - older)
