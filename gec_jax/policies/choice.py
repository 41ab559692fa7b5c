"""Choosing the best items that fit. A sort is slow on a CPU, so only an accelerator uses one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from gec_jax.core.gradients import varying
from gec_jax.core.network import Network, Remainders, remainders_of
from gec_jax.core.xla import device, in_step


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


def per_room(utility: Float[Array, "*rows items"], sizes: Array | None) -> Float[Array, "*rows items"]:
    """Utility for each unit of size. An item of size 0 is always chosen, so its value does not matter."""
    return utility if sizes is None else utility / jnp.broadcast_to(jnp.where(sizes > 0, sizes, 1), utility.shape)


def cut_off(score: Float[Array, "rows items"], slots: ArrayLike, sizes: Array | None = None) -> Float[Array, " rows"]:
    """The highest score outside each row's best that fit its `slots`, or 0 if all fit. Scores are not negative."""
    sizes = _for_each_score(sizes, score)
    slots = _for_each_row(slots, sizes)
    if not device().sequential:
        lowered, sizes = lax.sort((-jnp.where(score > 0, score, 0), sizes), dimension=1, num_keys=1)
        fits = jnp.cumsum(sizes, axis=1) <= slots[:, None]
        return jnp.max(jnp.where(fits, 0, -lowered), axis=1)
    return least_level(lambda level: jnp.sum(jnp.where(score > level[:, None], sizes, 0), axis=1) <= slots, score[:, 0])


def highest(
    score: Float[Array, "rows items"],
    slots: ArrayLike,
    sizes: Array | None = None,
    remainders: Remainders | None = None,
) -> Bool[Array, "rows items"]:
    """`fill_caches` for any rows, with scores that are not negative."""
    each_size = _for_each_score(sizes, score)
    slots = _for_each_row(slots, each_size)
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


def _for_each_score(sizes: Array | None, score: Array) -> Array:
    return jnp.ones(score.shape, jnp.int32) if sizes is None else jnp.broadcast_to(sizes, score.shape)


def _for_each_row(slots: ArrayLike, sizes: Array) -> Array:
    slots = jnp.minimum(slots, 2**30) if jnp.issubdtype(sizes.dtype, jnp.integer) else jnp.asarray(slots)
    return jnp.broadcast_to(slots.astype(sizes.dtype), sizes.shape[:1])


def _leading(score: Array, sizes: Array, slots: Array) -> Array:
    """The items ahead of the first that does not fit."""
    level = cut_off(score, slots, sizes)[:, None]
    above, tied = score > level, score == level
    taken = jnp.sum(jnp.where(above, sizes, 0), axis=1, keepdims=True) + jnp.cumsum(jnp.where(tied, sizes, 0), axis=1)
    return above | (tied & (taken <= slots[:, None]))
