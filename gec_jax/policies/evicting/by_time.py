"""Eviction orders that keep one time for each copy: FIFO, and Belady's order, which knows the future."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from gec_jax.policies.evicting.order import CacheView, EvictionOrder, Mask

Times = Int[Array, " slots"]


class FIFOOrder(EvictionOrder[Times]):
    """The copy that was written first goes."""

    def start(self, slots: int) -> Times:
        return jnp.zeros(slots, jnp.int32)

    def on_insert(self, state: Times, slot: Mask, cache: CacheView) -> Times:
        return jnp.where(slot, cache.clock, state)

    def evict(self, state: Times, cache: CacheView) -> tuple[Times, Mask]:
        return state, cache.least(state)


class BeladyOrder(EvictionOrder[Times]):
    """The copy whose next request is farthest off goes (Belady, 1966).

    For items of one size, no order that stores every missed item has more hits in one cache.
    """

    knows_future: ClassVar[bool] = True

    def start(self, slots: int) -> Times:
        return jnp.zeros(slots, jnp.int32)

    def on_insert(self, state: Times, slot: Mask, cache: CacheView) -> Times:
        assert cache.next_use is not None
        return jnp.where(slot, cache.next_use, state)

    def on_hit(self, state: Times, slot: Mask, cache: CacheView) -> Times:
        return self.on_insert(state, slot, cache)

    def evict(self, state: Times, cache: CacheView) -> tuple[Times, Mask]:
        return state, cache.least(-state)
