"""Thresholds found by bisection, which is many times quicker than a sort on a CPU."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float


def least_level(fits: Callable[[Array], Array], like: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """For each row the least float t ≥ 0 with `fits(t)`, which must hold at infinity and at all above the answer.

    Floats of one sign are in the order of their bits, so settling one bit at a time is exact at any scale.
    """
    bits = jnp.finfo(like.dtype).bits
    whole = jnp.dtype(f"int{bits}")
    infinity = lax.bitcast_convert_type(jnp.asarray(jnp.inf, like.dtype), whole)

    def settle(number: Array, known: Array) -> Array:
        bit = jnp.ones((), whole) << (bits - 2 - number).astype(whole)
        highest_without = jnp.minimum(known + (bit - 1), infinity)
        return jnp.where(fits(lax.bitcast_convert_type(highest_without, like.dtype)), known, known + bit)

    return lax.bitcast_convert_type(lax.fori_loop(0, bits - 1, settle, jnp.zeros(like.shape, whole)), like.dtype)


def cut_off(score: Float[Array, "rows items"], slots: ArrayLike) -> Float[Array, " rows"]:
    """The highest score outside each row's `slots` best, or 0 if all fit. Scores are not negative."""
    return least_level(lambda level: jnp.sum(score > level[:, None], axis=1, dtype=jnp.int32) <= slots, score[:, 0])


def highest(score: Float[Array, "rows items"], slots: ArrayLike) -> Bool[Array, "rows items"]:
    """Each row's `slots` highest scores, the earlier of two equals first. Scores are not negative."""
    level = cut_off(score, slots)[:, None]
    above, tied = score > level, score == level
    taken = jnp.sum(above, axis=1, keepdims=True, dtype=jnp.int32) + jnp.cumsum(tied, axis=1, dtype=jnp.int32)
    return above | (tied & (taken <= slots))
