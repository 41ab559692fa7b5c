"""S3-FIFO (Yang and others, 2023)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from gec_jax.policies.evicting.order import CacheView, EvictionOrder, Mask

# The small queue has one of this many parts of the cache.
_PARTS = 10
_HITS_TO_MOVE = 2
_MOST_HITS = 3


class _Ghosts(NamedTuple):
    """The items that left the small queue, numbered in that order. Those up to the number `forgotten` do not count."""

    item: Int[Array, " slots"]
    number: Int[Array, " slots"]
    latest: Int[Array, ""]
    forgotten: Int[Array, ""]

    def has(self, item: Array) -> Bool[Array, ""]:
        return jnp.max(jnp.where(self.item == item, self.number, 0)) > self.forgotten

    def added(self, item: Array, is_added: Array, most: Array) -> "_Ghosts":
        """With the item in place of the oldest, if it `is_added`. No more than `most` then count."""
        latest = self.latest + is_added
        oldest = is_added & (self.number == jnp.min(self.number))
        forgotten = jnp.where(is_added, jnp.maximum(self.forgotten, latest - most), self.forgotten)
        return _Ghosts(jnp.where(oldest, item, self.item), jnp.where(oldest, latest, self.number), latest, forgotten)


class _Queues(NamedTuple):
    """A copy's `position` in its queue is the number of `entries` that came before it into either queue."""

    in_main: Mask
    hits: Int[Array, " slots"]
    position: Int[Array, " slots"]
    entries: Int[Array, ""]
    has_evicted: Bool[Array, ""]
    ghosts: _Ghosts


class S3FIFOOrder(EvictionOrder[_Queues]):
    """New copies enter a small queue with a tenth of the cache, and move on to the main queue if they get two hits.

    The main queue gives a copy another round for each of up to three hits. An item that was lately evicted from the
    small queue is a ghost, and returns straight to the main queue. There are as many ghosts as copies in that queue.
    """

    def start(self, slots: int) -> _Queues:
        zero, zeros = jnp.int32(0), jnp.zeros(slots, jnp.int32)
        ghosts = _Ghosts(zeros, -jnp.arange(slots, dtype=jnp.int32), zero, zero)
        return _Queues(jnp.zeros(slots, bool), jnp.zeros(slots, jnp.int8), zeros, zero, jnp.bool_(False), ghosts)

    def on_insert(self, state: _Queues, slot: Mask, cache: CacheView) -> _Queues:
        # While the cache fills for the first time, what the small queue cannot take goes to the main queue.
        overflows = ~state.has_evicted & _is_small_full(~state.in_main & ~slot, cache)
        return state._replace(
            in_main=jnp.where(slot, overflows | state.ghosts.has(cache.requested), state.in_main),
            hits=jnp.where(slot, 0, state.hits),
            position=jnp.where(slot, state.entries, state.position),
            entries=state.entries + 1,
        )

    def on_hit(self, state: _Queues, slot: Mask, cache: CacheView) -> _Queues:
        return state._replace(hits=jnp.minimum(state.hits + slot, _MOST_HITS))

    def evict(self, state: _Queues, cache: CacheView) -> tuple[_Queues, Mask]:
        in_main = jnp.sum(cache.held & state.in_main, dtype=jnp.int32)
        from_main = ~_is_small_full(~state.in_main, cache) & (in_main > 0)
        oldest = cache.least(state.position, among=state.in_main == from_main)
        stays = oldest & (state.hits >= jnp.where(from_main, 1, _HITS_TO_MOVE))
        goes = oldest & ~stays
        item = jnp.max(jnp.where(goes, cache.item.astype(jnp.int32), -1))
        moved = _Queues(
            in_main=state.in_main | stays,
            hits=jnp.where(stays, jnp.where(from_main, state.hits - 1, 0), state.hits),
            position=jnp.where(stays, state.entries, state.position),
            entries=state.entries + (item < 0),
            has_evicted=jnp.bool_(True),
            ghosts=state.ghosts.added(item, (item >= 0) & ~from_main, in_main),
        )
        return moved, goes


def _is_small_full(in_small: Mask, cache: CacheView) -> Bool[Array, ""]:
    return cache.total_size(in_small) > (cache.capacity - 1) // _PARTS
