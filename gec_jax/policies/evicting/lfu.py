"""Least frequently used."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from gec_jax.policies.evicting.order import CacheView, EvictionOrder, Mask


class _Uses(NamedTuple):
    hits: Int[Array, " slots"]
    last_used: Int[Array, " slots"]


class LFUOrder(EvictionOrder[_Uses]):
    """The copy with the fewest hits since it was written goes, and of several the least recently used."""

    def start(self, slots: int) -> _Uses:
        return _Uses(jnp.zeros(slots, jnp.int32), jnp.zeros(slots, jnp.int32))

    def on_insert(self, state: _Uses, slot: Mask, cache: CacheView) -> _Uses:
        return _Uses(jnp.where(slot, 0, state.hits), jnp.where(slot, cache.clock, state.last_used))

    def on_hit(self, state: _Uses, slot: Mask, cache: CacheView) -> _Uses:
        return _Uses(state.hits + slot, jnp.where(slot, cache.clock, state.last_used))

    def evict(self, state: _Uses, cache: CacheView) -> tuple[_Uses, Mask]:
        return state, cache.least(state.last_used, among=cache.least(state.hits))
