"""A smooth choice of the best items that fit, and the root finder that lets `jax.grad` pass through it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item
from gec_jax.core.gradients import varying, without_gradient

# The logistic function of this is 1 to within rounding.
_SATURATED = 40.0
_LEAST_SLOPE = 1e-6
_ALL_DECIDED = (
    "A soft choice has no gradient in its capacity where every item is as good as decided. Raise the temperature, or "
    "give a capacity above 0."
)


def soft_highest(
    scores: Float[Array, "nodes items"], capacity: ArrayLike, temperature: ArrayLike, sizes: ArrayLike | None = None
) -> Float[Array, "nodes items"]:
    """σ((score − θ) / `temperature`), with each node's θ such that its expected cache size is its `capacity`.

    `capacity` is one number or one for each node, in items or in the unit of the items' `sizes`. It need not be
    whole, and gradients reach it. The temperature must be positive.
    """
    if not isinstance(temperature, jax.core.Tracer) and np.any(np.asarray(temperature) <= 0):
        raise InputError("soft_highest needs a temperature above 0. For the exact choice, use policies.fill_caches.")
    logits = scores / jnp.asarray(temperature)
    sizes = per_item(1.0 if sizes is None else sizes, scores.shape[1])[None, :]

    def free_space(threshold: Array) -> Array:
        return jnp.asarray(capacity) - jnp.sum(sizes * jax.nn.sigmoid(logits - threshold[:, None]), axis=1)

    threshold = rising_root(free_space, logits.min(axis=1) - _SATURATED, logits.max(axis=1) + _SATURATED, _LEAST_SLOPE)
    stored = jnp.where(sizes > 0, jax.nn.sigmoid(logits - threshold[:, None]), 1)
    is_decided = jnp.sum(sizes * stored * (1 - stored), axis=1) < _LEAST_SLOPE
    # Among capacities by node, one of 0 is a node without a cache.
    has_choice = (jnp.asarray(capacity) < sizes.sum()) & (jnp.ndim(capacity) == 0 or jnp.asarray(capacity) > 0)
    return without_gradient(stored, capacity, _ALL_DECIDED, jnp.any(is_decided & has_choice))


def rising_root(function: Callable[[Array], Array], low: Array, high: Array, least_slope: ArrayLike) -> Array:
    """Where each entry of a rising, elementwise `function` passes zero between `low` and `high`, by bisection.

    Its derivatives of every order are the implicit ones, with the function's slope taken as at least `least_slope`.
    """

    def bisect(rising: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            below = rising(middle) < 0
            return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

        return lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, varying((low, high)))[1]

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        return value / jnp.maximum(linear(jnp.ones_like(value)), least_slope)

    return lax.custom_root(function, varying(high), bisect, divide)
