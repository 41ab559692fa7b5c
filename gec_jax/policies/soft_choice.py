"""A smooth choice of the best items that fit, and the root finder that lets `jax.grad` pass through it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.gec import per_item

# The logistic function of this is 1 to within rounding.
_SATURATED = 40.0


def soft_highest(
    scores: Float[Array, "nodes items"], capacity: ArrayLike, temperature: ArrayLike, sizes: ArrayLike | None = None
) -> Float[Array, "nodes items"]:
    """σ((score − θ) / `temperature`), with each node's θ such that its expected cache size is its `capacity`.

    `capacity` is one number or one for each node, in items or in the unit of the items' `sizes`. It need not be
    whole, and gradients reach it. The temperature must be positive.
    """
    logits = scores / jnp.asarray(temperature)
    sizes = per_item(1.0 if sizes is None else sizes, scores.shape[1])[None, :]

    def free_space(threshold: Array) -> Array:
        return jnp.asarray(capacity) - jnp.sum(sizes * jax.nn.sigmoid(logits - threshold[:, None]), axis=1)

    threshold = rising_root(free_space, logits.min(axis=1) - _SATURATED, logits.max(axis=1) + _SATURATED, 1e-6)
    return jnp.where(sizes > 0, jax.nn.sigmoid(logits - threshold[:, None]), 1)


def rising_root(function: Callable[[Array], Array], low: Array, high: Array, least_slope: ArrayLike) -> Array:
    """Where each entry of a rising, elementwise `function` passes zero between `low` and `high`, by bisection.

    Its derivatives of every order are the implicit ones, with the function's slope taken as at least `least_slope`.
    """

    def bisect(rising: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            below = rising(middle) < 0
            return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

        return lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, (low, high))[1]

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        return value / jnp.maximum(linear(jnp.ones_like(value)), least_slope)

    return lax.custom_root(function, high, bisect, divide)
