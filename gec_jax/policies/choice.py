"""Choosing the best items that fit. A sort is slow on a CPU, so only an accelerator uses one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gec_jax.space.device import device
from gec_jax.space.lockstep import in_step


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


def per_room(worth: Float[Array, "*rows items"], sizes: Array | None) -> Float[Array, "*rows items"]:
    """Worth for each unit of room. What takes none is always chosen, so its value does not matter."""
    return worth if sizes is None else worth / jnp.broadcast_to(jnp.where(sizes > 0, sizes, 1), worth.shape)


def cut_off(score: Float[Array, "rows items"], slots: ArrayLike, sizes: Array | None = None) -> Float[Array, " rows"]:
    """The highest score outside each row's best that fit its `slots`, or 0 if all fit. Scores are not negative."""
    room = _room(score, sizes)
    slots = _for_each_row(slots, room)
    if not device().sequential:
        lowered, room = lax.sort((-jnp.where(score > 0, score, 0), room), dimension=1, num_keys=1)
        fits = jnp.cumsum(room, axis=1) <= slots[:, None]
        return jnp.max(jnp.where(fits, 0, -lowered), axis=1)
    return least_level(lambda level: jnp.sum(jnp.where(score > level[:, None], room, 0), axis=1) <= slots, score[:, 0])


def highest(
    score: Float[Array, "rows items"], slots: ArrayLike, sizes: Array | None = None
) -> Bool[Array, "rows items"]:
    """Each row takes items from its highest score down, the earlier of two equals first, while they fit its `slots`.

    Scores are not negative. With `sizes`, an item that does not fit is passed over for the next.
    """
    room = _room(score, sizes)
    slots = _for_each_row(slots, room)
    if sizes is None:
        return _leading(score, room, slots)

    def still_open(taken: Array) -> tuple[Array, Array, Array]:
        left = slots - jnp.sum(jnp.where(taken, room, 0), axis=1)
        return taken, left, ~taken & (room <= left[:, None])

    def take_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, left, fitting = state
        return still_open(taken | (fitting & _leading(jnp.where(fitting, score, 0), jnp.where(fitting, room, 0), left)))

    # NaN is in no order, so it would never be taken and the loop never end.
    score = jnp.where(jnp.isnan(score), 0, score)
    return lax.while_loop(lambda state: in_step(state[2].any()), take_more, still_open(room == 0))[0]


def _room(score: Array, sizes: Array | None) -> Array:
    return jnp.ones(score.shape, jnp.int32) if sizes is None else jnp.broadcast_to(sizes, score.shape)


def _for_each_row(slots: ArrayLike, room: Array) -> Array:
    slots = jnp.minimum(slots, 2**30) if jnp.issubdtype(room.dtype, jnp.integer) else jnp.asarray(slots)
    return jnp.broadcast_to(slots.astype(room.dtype), room.shape[:1])


def _leading(score: Array, room: Array, slots: Array) -> Array:
    """The items ahead of the first that does not fit."""
    level = cut_off(score, slots, room)[:, None]
    above, tied = score > level, score == level
    taken = jnp.sum(jnp.where(above, room, 0), axis=1, keepdims=True) + jnp.cumsum(jnp.where(tied, room, 0), axis=1)
    return above | (tied & (taken <= slots[:, None]))
