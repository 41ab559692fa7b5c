"""Orders for which copy a full cache gives up. Pure.

A user's order sees all the slots of a cache as arrays. The built-in ones have the same three hooks, but keep their
copies in queues, so that a request costs no more in a large cache.
"""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Real

State = TypeVar("State")
# Marks some of the slots of a cache.
Mask = Bool[Array, " slots"]
# A record is known by the address of its first word. This one stands for none, and may be written to.
NONE = 0
# Indices are never negative, and checking that would slow the loop.
IN_BOUNDS = {"allow_negative_indices": False}
# S3-FIFO's queues, and the hits that it counts.
_SMALL, _MAIN, _GHOSTS = range(3)
_HITS_TO_MOVE, _MOST_HITS = 2, 3
# Whole numbers by name, of which only those are given that the replay has a use for. A copy keeps the `item`, the
# `size`, the `mark` and the `time` of the request that wrote it. It is dead from when its last refresh `expires`.
Request = dict[str, Array]
# The item of a free slot, and the slot of a copy that is not there.
ABSENT = -1
# The fields that link a record into the ring of its queue, and into that of the timers.
QUEUE_RING, TIMERS_RING = ("before", "after"), ("sooner", "later")


class CacheView(eqx.Module):
    """One cache while it serves a request. Under --shards, it is the shard of the requested item.

    `held` marks the slots that have a copy, and `item` and `size` describe those copies. Sizes and the `capacity` are
    in bytes, or else every size is 1. `requested` is the item that is asked for, and
    `clock` is the number of the request, from 0. `next_use` is the number of the next request to this cache for that
    item, if the order `knows_future`.
    """

    held: Mask
    item: Int[Array, " slots"]
    size: Int[Array, " slots"]
    capacity: Int[Array, ""]
    requested: Int[Array, ""]
    clock: Int[Array, ""]
    next_use: Int[Array, ""] | None = None

    def least(self, values: Real[Array, " slots"], among: Mask | None = None) -> Mask:
        """Mark the copies with the least value, of all the copies or of those that `among` marks."""
        among = self.held if among is None else among & self.held
        # With the very greatest integer here, LLVM rewrites the minimum into a form that it cannot vectorize.
        highest = jnp.iinfo(values.dtype).max - 1 if jnp.issubdtype(values.dtype, jnp.integer) else jnp.inf
        values = jnp.minimum(values, highest)
        return among & (values == jnp.min(jnp.where(among, values, highest)))

    def total_size(self, among: Mask) -> Int[Array, ""]:
        """The space that the marked copies take."""
        return jnp.sum(jnp.where(among & self.held, self.size, 0), dtype=self.size.dtype)


class EvictionOrder(eqx.Module, Generic[State]):
    """Which copy a full cache gives up. Its annotated fields are its parameters.

    The state of a cache is any pytree of arrays, usually with an entry for each slot. The methods are jitted, so they
    must be pure and keep the shapes and types of the state. Entries of slots that are not `held` mean nothing.
    """

    # Whether it reads `CacheView.next_use`.
    knows_future: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, slots: int) -> State:
        """The state of an empty cache. Slots that are added later begin with their entries in this state."""

    @abc.abstractmethod
    def on_insert(self, state: State, slot: Mask, cache: CacheView) -> State:
        """The state after the requested item was written to the one slot that `slot` marks."""

    def on_hit(self, state: State, slot: Mask, cache: CacheView) -> State:
        """The state after the rule refreshed the copy in the one slot that `slot` marks."""
        return state

    @abc.abstractmethod
    def evict(self, state: State, cache: CacheView) -> tuple[State, Mask]:
        """Mark the copy that must go. Of several, the one in the first slot goes.

        It is called until the new item fits, so it may mark none and only change the state, as a second chance does.
        """


class Memory:
    """Records in one array: `memory[record, field]` is one of the `words`, and a record has a word for each field.

    Code that uses it reads as if it changed memory. It only traces a chain of updates, which XLA then makes in place.
    """

    def __init__(self, words: Int[Array, " words"], fields: tuple[str, ...]) -> None:
        self.words, self.fields = words, fields
        self._reads: list[Array] = []

    def __getitem__(self, place: tuple[ArrayLike, str]) -> Array:
        address = place[0] + self.fields.index(place[1])
        self._reads.append(lax.dynamic_index_in_dim(self.words, address, 0, False, **IN_BOUNDS))
        return self._reads[-1]

    def __setitem__(self, place: tuple[ArrayLike, str], value: ArrayLike) -> None:
        self._finish_reads()
        word, address = jnp.asarray(value, self.words.dtype), place[0] + self.fields.index(place[1])
        self.words = lax.dynamic_update_index_in_dim(self.words, word, address, 0, **IN_BOUNDS)

    def branch(self, condition: Array, then: Callable, otherwise: Callable[[], None] | None = None) -> None:
        """Each arm is a loop of at most one pass, since XLA would copy the array for the arms of a conditional."""
        self.repeat(lambda is_due: is_due, lambda _: then() or (False,), condition)
        if otherwise is not None:
            self.branch(~condition, otherwise)

    def repeat(self, goes_on: Callable[..., Array], step: Callable[..., tuple | None], *values: Array) -> list[Array]:
        """A while loop. Both functions take the `values`, and `step` returns the next ones, if there are any."""

        def run(action: Callable, state: tuple) -> Array | tuple | None:
            self.words, self._reads = state[0], []
            return action(*state[1:])

        def body(state: tuple) -> tuple:
            values = run(step, state)
            return self.words, *(values or ())

        self._finish_reads()
        self.words, *last = lax.while_loop(functools.partial(run, goes_on), body, (self.words, *values))
        self._reads = []
        return last

    def follow(self, record: Array, goes_on: Callable[[Array], Array]) -> Array:
        """The first record along the links in the field `chain` at which it no longer `goes_on`."""
        reads, self._reads = self._reads, []
        last = lax.while_loop(goes_on, lambda record: self[record, "chain"], record)
        self._reads = [*reads, last]
        return last

    def _finish_reads(self) -> None:
        """XLA would copy the array if a read might come after a write. So their sum is written first, to `NONE`."""
        reads, self._reads = self._reads, []
        if reads:
            self[NONE, "item"] = functools.reduce(lax.add, reads)


class Queues(Memory):
    """One of the `Linked` caches while it serves a `request`, as its order sees it. Its `head` is a record too.

    Each of its queues is a ring through a head. Copies that were sorted leave the ring, but not the count of its size,
    for a skew heap (Sleator and Tarjan, 1986) to the left of the cache's head.
    """

    def __init__(
        self, memory: Memory, order: "QueuedOrder", head: Array, capacity: Array, bucket: Callable, request: Request
    ) -> None:
        super().__init__(memory.words, memory.fields)
        self._order, self.head, self.capacity, self.request = order, head, capacity, request
        self._bucket = functools.partial(bucket, head)

    def head_of(self, queue: ArrayLike) -> Array:
        return self.head + queue * len(self.fields)

    def front(self, queue: ArrayLike = 0) -> Array:
        return self[self.head_of(queue), "after"]

    def least(self) -> Array:
        """The first of the copies that were sorted."""
        return self[self.head, "left"]

    def is_empty(self, queue: ArrayLike) -> Array:
        return self.front(queue) == self.head_of(queue)

    def filled(self, queue: ArrayLike) -> Array:
        return self[self.head_of(queue), "size"]

    def push(self, copy: Array, queue: ArrayLike = 0) -> None:
        """Put a new copy at the back of a queue."""
        head = self.head_of(queue)
        self._append(copy, head, QUEUE_RING)
        self[head, "size"] += self[copy, "size"]
        if "queue" in self.fields:
            self[copy, "queue"] = head

    def move(self, copy: Array, queue: ArrayLike = 0) -> None:
        self._leave(copy)
        self.push(copy, queue)

    def sort(self, copy: Array, key: ArrayLike, tie: ArrayLike) -> None:
        self._unlink(copy, QUEUE_RING)
        self._leave_heap(copy)
        self[copy, "key"], self[copy, "tie"], self[copy, "left"], self[copy, "right"] = key, tie, NONE, NONE
        self._merge(self.head, self.least(), copy)

    def make_ghost(self, copy: Array) -> None:
        """Give up a copy, but remember its item in the queue of ghosts."""
        self.move(copy, self._order.queues)
        if "expires" in self.fields:
            self._unlink(copy, TIMERS_RING)
            self[copy, "expires"] = np.iinfo(self.words.dtype).max

    def drop(self, copy: Array) -> None:
        """Give up a copy, or forget a ghost."""
        self._leave(copy)
        if "expires" in self.fields:
            self._unlink(copy, TIMERS_RING)
        before = self.follow(self._bucket(self[copy, "item"]), lambda record: self[record, "chain"] != copy)
        self[before, "chain"] = self[copy, "chain"]
        self[copy, "cache"], self[copy, "chain"], self[NONE, "chain"] = NONE, self[NONE, "chain"], copy
        self[NONE, "size"] += 1

    def record(self) -> Array:
        """That of the requested item, or `NONE`. It may be dead, or a ghost."""
        first, item = self[self._bucket(self.request["item"]), "chain"], self.request["item"]
        return self.follow(first, lambda r: (r != NONE) & ((self[r, "item"] != item) | (self[r, "cache"] != self.head)))

    def keep(self, copy: Array) -> None:
        """Refresh the item's copy, or insert one if it is `ABSENT`."""
        if "expires" in self.fields:
            oldest = functools.partial(self.__getitem__, (self.head, "later"))
            self.repeat(lambda: self[oldest(), "expires"] <= self.request["time"], lambda: self.drop(oldest()))
        self.branch(copy == ABSENT, self._insert, lambda: self._refresh(copy))

    def _insert(self) -> None:
        order, size = self._order, self.request.get("size", 1)
        ghost = self.record() if order.has_ghosts else jnp.int32(NONE)
        if order.has_ghosts:
            self.branch(ghost != NONE, lambda: self.drop(ghost))
        self.repeat(lambda: sum(map(self.filled, range(order.queues)), size) > self.capacity, lambda: order.evict(self))
        copy, bucket = self[NONE, "chain"], self._bucket(self.request["item"])
        self[NONE, "chain"], self[NONE, "size"] = self[copy, "chain"], self[NONE, "size"] - 1
        self[copy, "chain"], self[bucket, "chain"] = self[bucket, "chain"], copy
        values = self.request | {"size": size, "cache": self.head}
        for field in self.fields:
            if field not in ("chain", "queue", *QUEUE_RING, *TIMERS_RING):
                self[copy, field] = values.get(field, 0)
        if "expires" in self.fields:
            self._append(copy, self.head, TIMERS_RING)
        order.on_insert(self, copy, ghost != NONE)

    def _refresh(self, copy: Array) -> None:
        if "expires" in self.fields:
            self[copy, "expires"] = self.request["expires"]
            self._unlink(copy, TIMERS_RING)
            self._append(copy, self.head, TIMERS_RING)
        self._order.on_hit(self, copy)

    def _leave(self, copy: Array) -> None:
        self._unlink(copy, QUEUE_RING)
        if "key" in self.fields:
            self._leave_heap(copy)
        self[self[copy, "queue"] if "queue" in self.fields else self.head, "size"] -= self[copy, "size"]

    def _append(self, copy: Array, head: Array, ring: tuple[str, str]) -> None:
        before, after = ring
        last = self[head, before]
        self[last, after], self[copy, before], self[copy, after], self[head, before] = copy, last, head, copy

    def _unlink(self, copy: Array, ring: tuple[str, str]) -> None:
        """The copy is left as a ring of its own, so it may be unlinked again."""
        before, after = ring
        first, second = self[copy, before], self[copy, after]
        self[first, after], self[second, before], self[copy, before], self[copy, after] = second, first, copy, copy

    def _leave_heap(self, copy: Array) -> None:
        """For a copy that was never sorted, this only writes to `NONE`."""
        parent = self[copy, "parent"]
        self[parent, "right"] = self[parent, "left"] ^ self[parent, "right"] ^ copy  # Its sibling.
        self._merge(parent, self[copy, "left"], self[copy, "right"])

    def _merge(self, parent: Array, one: Array, other: Array) -> None:
        """Make two heaps the left child of a record."""

        def descend(parent: Array, one: Array, other: Array) -> tuple[Array, Array, Array]:
            key, others = self[one, "key"], self[other, "key"]
            is_first = (key < others) | ((key == others) & (self[one, "tie"] < self[other, "tie"]))
            first, second = lax.select(is_first, one, other), lax.select(is_first, other, one)
            rest, self[first, "right"] = self[first, "right"], self[first, "left"]
            self[parent, "left"], self[first, "parent"] = first, parent
            return first, rest, second

        parent, one, other = self.repeat(lambda _, a, b: (a != NONE) & (b != NONE), descend, parent, one, other)
        self[parent, "left"], self[one | other, "parent"] = one | other, parent


class QueuedOrder(eqx.Module):
    """FIFO, and the base of the other built-in orders. Its `fields` are 0 in a new copy and in a new cache's head."""

    fields: ClassVar[tuple[str, ...]] = ()
    # Copies are in so many queues, and ghosts in one more.
    queues: ClassVar[int] = 1
    has_ghosts: ClassVar[bool] = False
    # With sizes, it admits only items that are smaller than one of so many parts of the cache.
    parts: ClassVar[int] = 1
    knows_future: ClassVar[bool] = False

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.push(copy)

    def on_hit(self, cache: Queues, copy: Array) -> None:
        pass

    def evict(self, cache: Queues) -> None:
        """It is called until the new item fits."""
        cache.drop(cache.front())


class LRUOrder(QueuedOrder):
    """The copy that was least recently written or refreshed goes."""

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.move(copy)


class LFUOrder(QueuedOrder):
    """The copy with the fewest hits since it was written goes, and of several the least recently used.

    Copies wait in the queue, where most go without a hit. A hit can only move a copy back, so it is sorted only once
    it has come to the front.
    """

    fields = ("key", "hits", "last_used")

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache[copy, "hits"], cache[copy, "last_used"] = cache[copy, "hits"] + 1, cache.request["clock"]

    def evict(self, cache: Queues) -> None:
        copy = jnp.where(cache.is_empty(0), cache.least(), cache.front())
        hits, last_used = cache[copy, "hits"], cache[copy, "last_used"]
        cache.branch(hits > cache[copy, "key"], lambda: cache.sort(copy, hits, last_used), lambda: cache.drop(copy))


class BeladyOrder(QueuedOrder):
    """The copy whose next request is farthest off goes (Belady, 1966).

    For items of one size, no order that stores every missed item has more hits in one cache.
    """

    fields = ("key",)
    knows_future = True

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        cache.push(copy)
        self.on_hit(cache, copy)

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache.sort(copy, -cache.request["next_use"], 0)

    def evict(self, cache: Queues) -> None:
        cache.drop(cache.least())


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
        cache[copy, "visited"] = 1

    def evict(self, cache: Queues) -> None:
        ahead = self._ahead(cache)
        copy = cache.front(ahead)
        was_visited, cache[copy, "visited"] = cache[copy, "visited"] > 0, 0
        cache.branch(was_visited, lambda: cache.move(copy, 1 - ahead), lambda: cache.drop(copy))

    def _ahead(self, cache: Queues) -> Array:
        """A hand that has passed the newest copy starts again, and does not wait for a newer one."""
        ahead = cache[cache.head, "ahead"]
        cache[cache.head, "ahead"] = ahead = ahead ^ cache.is_empty(ahead)
        return ahead


class S3FIFOOrder(QueuedOrder):
    """New copies enter a small queue with a tenth of the cache, and move on to the main queue if they get two hits.

    The main queue gives a copy another round for each of up to three hits. Items that leave the small queue are
    ghosts, as many as would fill nine tenths of the cache, and a ghost returns straight to the main queue (Yang and
    others, 2023). The details are those of libCacheSim.
    """

    fields = ("hits", "has_evicted")
    queues = 2
    has_ghosts = True
    parts = 10

    def on_insert(self, cache: Queues, copy: Array, was_ghost: Array) -> None:
        # While the cache fills for the first time, what the small queue cannot take goes to the main queue.
        overflows = (cache[cache.head, "has_evicted"] == 0) & (cache.filled(_SMALL) >= cache.capacity // self.parts)
        cache.push(copy, jnp.where(was_ghost | overflows, _MAIN, _SMALL))

    def on_hit(self, cache: Queues, copy: Array) -> None:
        cache[copy, "hits"] = jnp.minimum(cache[copy, "hits"] + 1, _MOST_HITS)

    def evict(self, cache: Queues) -> None:
        cache[cache.head, "has_evicted"] = 1
        from_main = (cache.filled(_MAIN) > cache.capacity - cache.capacity // self.parts) | (cache.filled(_SMALL) == 0)
        queue, hits_to_stay = jnp.where(from_main, _MAIN, _SMALL), jnp.where(from_main, 1, _HITS_TO_MOVE)

        def spare() -> None:
            copy = cache.front(queue)
            cache[copy, "hits"] = jnp.where(from_main, cache[copy, "hits"] - 1, 0)
            cache.move(copy, _MAIN)

        def leave_small() -> None:
            cache.branch(cache.filled(_SMALL) > 0, lambda: cache.make_ghost(cache.front(_SMALL)))
            most = cache.capacity + -cache.capacity // self.parts
            cache.repeat(lambda: cache.filled(_GHOSTS) > most, lambda: cache.drop(cache.front(_GHOSTS)))

        cache.repeat(lambda: (cache.filled(queue) > 0) & (cache[cache.front(queue), "hits"] >= hits_to_stay), spare)
        cache.branch(from_main, lambda: cache.drop(cache.front(_MAIN)), leave_small)


Order = EvictionOrder | QueuedOrder
# As a policy, an order stands for caches that do not cooperate: only the nearest node is asked.
ORDERS = {"fifo": QueuedOrder, "lfu": LFUOrder, "sieve": SieveOrder, "s3-fifo": S3FIFOOrder, "belady": BeladyOrder}
