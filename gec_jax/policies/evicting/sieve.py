"""SIEVE (Zhang and others, 2024)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from gec_jax.policies.evicting.order import CacheView, EvictionOrder, Mask

# Times before and after every request. The second is not the greatest integer, for the reason in `CacheView.least`.
_START = -1
_END = jnp.iinfo(jnp.int32).max - 1


class _Queue(NamedTuple):
    """The hand has passed the copies that were written up to the time `hand`."""

    written: Int[Array, " slots"]
    visited: Mask
    hand: Int[Array, ""]


class SieveOrder(EvictionOrder[_Queue]):
    """A hand moves from the oldest copy to the newest and starts again. It evicts the first copy that has had no hit
    since the hand last passed it.
    """

    def start(self, slots: int) -> _Queue:
        return _Queue(jnp.zeros(slots, jnp.int32), jnp.zeros(slots, bool), jnp.int32(_START))

    def on_insert(self, state: _Queue, slot: Mask, cache: CacheView) -> _Queue:
        # A hand that has passed the newest copy starts again, and does not wait for this one.
        newest = jnp.max(jnp.where(cache.held & ~slot, state.written, _START))
        hand = jnp.where(state.hand < newest, state.hand, _START)
        return _Queue(jnp.where(slot, cache.clock, state.written), state.visited & ~slot, hand)

    def on_hit(self, state: _Queue, slot: Mask, cache: CacheView) -> _Queue:
        return state._replace(visited=state.visited | slot)

    def evict(self, state: _Queue, cache: CacheView) -> tuple[_Queue, Mask]:
        ahead = cache.held & (state.written > state.hand)
        stop = jnp.min(jnp.where(ahead & ~state.visited, state.written, _END))
        passed = ahead & (state.written < stop)
        hand = jnp.where(stop < _END, stop, _START)
        return _Queue(state.written, state.visited & ~passed, hand), state.written == stop
