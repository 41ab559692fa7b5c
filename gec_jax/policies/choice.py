"""Choosing the best items that fit, exactly or smoothly. A sort is slow on a CPU, so only an accelerator uses one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item
from gec_jax.core.gradients import varying, without_gradient
from gec_jax.core.network import Network, Remainders, remainders_of
from gec_jax.core.xla import device, in_step

# The logistic function of this is 1 to within rounding.
_SATURATED = 40.0
_LEAST_SLOPE = 1e-6
_ALL_DECIDED = (
    "A soft choice has no gradient in its capacity where every item is as good as decided. Raise the temperature, or "
    "give a capacity above 0."
)


def fill_caches(
    network: Network, score: Float[Array, "#nodes items"], capacity: ArrayLike
) -> Bool[Array, "nodes items"]:
    """Each node takes items from its highest `score` down, while they fit `network.slots(capacity)`.

    `score` has a row for each node, or one for all, and may be any finite numbers. Of two equal scores the earlier
    item wins. An item that does not fit is passed over for the next. Bytes are counted exactly.
    """
    slots = network.slots(capacity)
    score = score - jnp.minimum(score.min(axis=1, keepdims=True), 0)
    score = jnp.broadcast_to(score, (max(len(score), slots.size), score.shape[1]))
    return jnp.broadcast_to(highest(score, slots, network.sizes, remainders_of(network, capacity)), network.shape)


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

    nothing = varying(jnp.zeros(like.shape, whole))
    return lax.bitcast_convert_type(lax.fori_loop(0, bits - 1, settle, nothing), like.dtype)


def per_size(utility: Float[Array, "*rows items"], sizes: Array | None) -> Float[Array, "*rows items"]:
    """Utility for each unit of size. An item of size 0 is always chosen, so its value does not matter."""
    return utility if sizes is None else utility / jnp.broadcast_to(jnp.where(sizes > 0, sizes, 1), utility.shape)


def cut_off(score: Float[Array, "rows items"], slots: ArrayLike, sizes: Array | None = None) -> Float[Array, " rows"]:
    """The highest score outside each row's best that fit its `slots`, or 0 if all fit. Scores are not negative."""
    slots, sizes = _broadcast(score, slots, sizes)
    if not device().sequential:
        lowered, sizes = lax.sort((-jnp.where(score > 0, score, 0), sizes), dimension=1, num_keys=1)
        fits = jnp.cumsum(sizes, axis=1) <= slots[:, None]
        return jnp.max(jnp.where(fits, 0, -lowered), axis=1)
    return least_level(lambda level: jnp.sum(jnp.where(score > level[:, None], sizes, 0), axis=1) <= slots, score[:, 0])


def highest(score: Array, slots: ArrayLike, sizes: Array | None = None, remainders: Remainders | None = None) -> Array:
    """`fill_caches` for any rows, with scores that are not negative."""
    slots, each_size = _broadcast(score, slots, sizes)
    if sizes is None:
        return _leading(score, each_size, slots)

    def with_what_still_fits(taken: Array) -> tuple[Array, Array, Array]:
        left = slots - jnp.sum(jnp.where(taken, each_size, 0), axis=1)
        if remainders is None:
            return taken, left, ~taken & (each_size <= left[:, None])
        slack = jnp.where(each_size > 0, remainders.slack[None, :], 0)
        units, fraction = _sum_of_fractions(remainders.spare, jnp.where(taken, slack, 0))
        left += units.astype(left.dtype)
        gains_a_unit = fraction[:, None] + slack < slack
        return taken, left, ~taken & (each_size <= left[:, None] + gains_a_unit.astype(left.dtype))

    def take_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, left, fitting = state
        wanted = jnp.where(fitting, each_size, 0)
        if remainders is not None:  # An item that fits only by the fractions counts as all that is left.
            left = jnp.maximum(left, 1)
            wanted = jnp.minimum(wanted, left[:, None])
        return with_what_still_fits(taken | (fitting & _leading(jnp.where(fitting, score, 0), wanted, left)))

    # NaN is in no order, so it would never be taken and the loop never end.
    score = jnp.where(jnp.isnan(score), 0, score)
    first = varying(with_what_still_fits(each_size == 0))
    return lax.while_loop(lambda state: in_step(state[2].any()), take_more, first)[0]


def _sum_of_fractions(first: UInt32[Array, "*rows"], others: UInt32[Array, "rows items"]) -> tuple[Array, Array]:
    """The whole part and the fraction of sums of fractions in 2⁻³². Adding byte by byte cannot overflow."""
    carry = fraction = jnp.zeros(len(others), jnp.uint32)
    for shift in (0, 8, 16, 24):
        digits = carry + (first >> shift & 255) + jnp.sum(others >> shift & 255, axis=1, dtype=jnp.uint32)
        fraction |= (digits & 255) << shift
        carry = digits >> 8
    return carry, fraction


def _broadcast(score: Array, slots: ArrayLike, sizes: Array | None) -> tuple[Array, Array]:
    """Slots for each row and a size for each score, of one type."""
    sizes = jnp.ones(score.shape, jnp.int32) if sizes is None else jnp.broadcast_to(sizes, score.shape)
    slots = jnp.minimum(slots, 2**30) if jnp.issubdtype(sizes.dtype, jnp.integer) else jnp.asarray(slots)
    return jnp.broadcast_to(slots.astype(sizes.dtype), sizes.shape[:1]), sizes


def _leading(score: Array, sizes: Array, slots: Array) -> Array:
    """The items ahead of the first that does not fit."""
    level = cut_off(score, slots, sizes)[:, None]
    above, tied = score > level, score == level
    taken = jnp.sum(jnp.where(above, sizes, 0), axis=1, keepdims=True) + jnp.cumsum(jnp.where(tied, sizes, 0), axis=1)
    return above | (tied & (taken <= slots[:, None]))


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
