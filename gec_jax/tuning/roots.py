"""Roots that `jax.grad` can pass through."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def rising_root(function: Callable[[Array], Array], low: Array, high: Array, least_slope: ArrayLike) -> Array:
    """Where each entry of a rising, elementwise `function` passes zero between `low` and `high`, by bisection.

    The gradient is the root's implicit one, with the function's slope taken as at least `least_slope`.
    """

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = function(middle) < 0
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    root = lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, lax.stop_gradient((low, high)))[1]
    root = lax.stop_gradient(root)
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    return root - (value - lax.stop_gradient(value)) / lax.stop_gradient(jnp.maximum(slope, least_slope))
