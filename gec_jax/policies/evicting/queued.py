"""The built-in eviction orders. They keep copies in queues, so a request costs no more in a large cache."""

import abc
from typing import ClassVar, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gec_jax.policies.evicting.records import Memory


class Queues(Protocol):
    """One cache while it serves a request. A copy is a record in the `memory`, and so is the cache's `head`.

    Queues are numbered from 0. The other fields are as in `CacheView`.
    """

    memory: Memory
    head: Array
    capacity: Array
    clock: Array
    next_use: Array

    def front(self, queue: ArrayLike = 0) -> Array: ...
    def is_empty(self, queue: ArrayLike) -> Array: ...
    def filled(self, queue: ArrayLike) -> Array:
        """The space that the copies in that queue take."""

    def push(self, copy: Array, queue: ArrayLike = 0) -> None:
        """Put a new copy at the back of a queue, or where its key belongs."""

    def move(self, copy: Array, queue: ArrayLike = 0) -> None:
        """The same for one that is in a queue."""

    def make_ghost(self, copy: Array) -> None:
        """Give up a copy, but remember its item in the queue of ghosts."""

    def drop(self, copy: Array) -> None:
        """Give up a copy, or forget a ghost."""


class QueuedOrder(eqx.Module):
    """Which copy a full cache gives up. Its `fields` are 0 in a new copy and in the head of a new cache."""

    fields: ClassVar[tuple[str, ...]] = ()
    # Copies are in so many queues, which are sorted if the fields have a `key` and a `tie`. Ghosts are in one more.
    queues: ClassVar[int] = 1
    has_ghosts: ClassVar[bool] = False
    # With sizes, it admits only items that are smaller than one of so many parts of the cache.
    parts: ClassVar[int | None] = None
    knows_future: ClassVar[bool] = False

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.push(copy)

    @abc.abstractmethod
    def on_hit(self, cache: Queues, copy: Array) -> None: ...

    def evict(self, cache: Queues) -> None:
        """It is called until the new item fits."""
        cache.drop(cache.front())


class FIFOOrder(QueuedOrder):
    """The copy that was written first goes."""

    def on_hit(self, cache: Queues, copy: Array) -> None:
        pass


class LRUOrder(QueuedOrder):
    """The copy that was least recently written or refreshed goes."""

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.move(copy)


class LFUOrder(QueuedOrder):
    """The copy with the fewest hits since it was written goes, and of several the least recently used.

    A hit can only move a copy back in the queue, so it is sorted again only once it has come to the front.
    """

    fields = ("key", "tie", "hits", "last_used")

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.memory[copy, "tie"] = cache.clock
        cache.push(copy)

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.memory[copy, "hits"] += 1
        cache.memory[copy, "last_used"] = cache.clock

    def evict(self, cache: Queues) -> None:
        memory, copy = cache.memory, cache.front()

        def sort() -> None:
            memory[copy, "key"], memory[copy, "tie"] = memory[copy, "hits"], memory[copy, "last_used"]
            cache.move(copy)

        memory.branch(memory[copy, "hits"] > memory[copy, "key"], sort, lambda: cache.drop(copy))


class BeladyOrder(QueuedOrder):
    """The copy whose next request is farthest off goes (Belady, 1966).

    For items of one size, no order that stores every missed item has more hits in one cache.
    """

    fields = ("key", "tie")
    knows_future = True

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.memory[copy, "key"] = -cache.next_use
        cache.push(copy)

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.memory[copy, "key"] = -cache.next_use
        cache.move(copy)


class SieveOrder(QueuedOrder):
    """A hand moves from the oldest copy to the newest and starts again. It evicts the first copy that has had no hit
    since the hand last passed it (Zhang and others, 2024).

    One queue has the copies that are `ahead` of the hand, and the other those behind it.
    """

    fields = ("visited", "ahead")
    queues = 2

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.push(copy, self._ahead(cache))

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.memory[copy, "visited"] = 1

    def evict(self, cache: Queues) -> None:
        ahead = self._ahead(cache)
        copy = cache.front(ahead)

        def spare() -> None:
            cache.memory[copy, "visited"] = 0
            cache.move(copy, 1 - ahead)

        cache.memory.branch(cache.memory[copy, "visited"] > 0, spare, lambda: cache.drop(copy))

    def _ahead(self, cache: Queues) -> Array:
        """A hand that has passed the newest copy starts again, and does not wait for a newer one."""
        ahead = cache.memory[cache.head, "ahead"]
        cache.memory[cache.head, "ahead"] = ahead = ahead ^ cache.is_empty(ahead)
        return ahead


_SMALL, _MAIN, _GHOSTS = range(3)
_PARTS = 10
_HITS_TO_MOVE = 2
_MOST_HITS = 3


class S3FIFOOrder(QueuedOrder):
    """New copies enter a small queue with a tenth of the cache, and move on to the main queue if they get two hits.

    The main queue gives a copy another round for each of up to three hits. Items that leave the small queue are
    ghosts, as many as would fill nine tenths of the cache, and a ghost returns straight to the main queue (Yang and
    others, 2023). The details are those of libCacheSim.
    """

    fields = ("hits", "has_evicted")
    queues = 2
    has_ghosts = True
    parts = _PARTS

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        # While the cache fills for the first time, what the small queue cannot take goes to the main queue.
        overflows = (cache.memory[cache.head, "has_evicted"] == 0) & (cache.filled(_SMALL) >= cache.capacity // _PARTS)
        cache.push(copy, jnp.where(was_ghost | overflows, _MAIN, _SMALL))

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.memory[copy, "hits"] = jnp.minimum(cache.memory[copy, "hits"] + 1, _MOST_HITS)

    def evict(self, cache: Queues) -> None:
        memory, capacity = cache.memory, cache.capacity
        memory[cache.head, "has_evicted"] = 1
        from_main = (cache.filled(_MAIN) > capacity - capacity // _PARTS) | (cache.filled(_SMALL) == 0)
        queue = jnp.where(from_main, _MAIN, _SMALL)

        def stays() -> Array:
            return (cache.filled(queue) > 0) & (
                memory[cache.front(queue), "hits"] >= jnp.where(from_main, 1, _HITS_TO_MOVE)
            )

        def spare() -> None:
            copy = cache.front(queue)
            memory[copy, "hits"] = jnp.where(from_main, memory[copy, "hits"] - 1, 0)
            cache.move(copy, _MAIN)

        def leave_small() -> None:
            memory.branch(cache.filled(_SMALL) > 0, lambda: cache.make_ghost(cache.front(_SMALL)))
            most = capacity + -capacity // _PARTS
            memory.repeat(lambda: cache.filled(_GHOSTS) > most, lambda: cache.drop(cache.front(_GHOSTS)))

        memory.repeat(stays, spare)
        memory.branch(from_main, lambda: cache.drop(cache.front(_MAIN)), leave_small)
