"""Eviction orders: which copy a full cache gives up."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Real

State = TypeVar("State")
# Marks some of the slots of a cache.
Mask = Bool[Array, " slots"]
T = TypeVar("T")
# A record is known by the address of its first word. This one stands for none, and may be written to.
NONE = 0
_SMALL, _MAIN, _GHOSTS = range(3)
_PARTS = 10
_HITS_TO_MOVE = 2
_MOST_HITS = 3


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
    """`memory[record, field]` is one of the `words`. A record has a word for each of the `fields`."""

    def __init__(self, words: Int[Array, " words"], fields: tuple[str, ...]) -> None:
        self.words, self.fields = words, fields
        self._reads: list[Array] = []

    def __getitem__(self, place: tuple[ArrayLike, str]) -> Array:
        address = self._address(*place)
        self._reads.append(lax.dynamic_index_in_dim(self.words, address, 0, False, allow_negative_indices=False))
        return self._reads[-1]

    def __setitem__(self, place: tuple[ArrayLike, str], value: ArrayLike) -> None:
        self._finish_reads()
        self._write(self._address(*place), value)

    def branch(self, condition: Array, then: Callable[[], None], otherwise: Callable[[], None] | None = None) -> None:
        """Each arm is a loop of at most one pass, since XLA would copy the array for the arms of a conditional."""

        def once(_: Array) -> tuple[bool]:
            then()
            return (False,)

        self.repeat(lambda is_due: is_due, once, condition)
        if otherwise is not None:
            self.branch(~condition, otherwise)

    def repeat(self, goes_on: Callable[..., Array], step: Callable[..., tuple | None], *values: Array) -> list[Array]:
        """A while loop. Both functions take the `values`, and `step` returns the next ones, if there are any."""

        def body(state: tuple) -> tuple:
            words, values = self._run(state[0], step, *state[1:])
            return words, *(values or ())

        self._finish_reads()
        first = self.words, *values
        self.words, *last = lax.while_loop(lambda state: self._run(state[0], goes_on, *state[1:])[1], body, first)
        return last

    def follow(self, record: Array, field: str, goes_on: Callable[[Array], Array]) -> Array:
        """The first record along the links in a field at which it no longer `goes_on`."""
        reads, self._reads = self._reads, []
        last = lax.while_loop(goes_on, lambda record: self[record, field], record)
        self._reads = [*reads, last]
        return last

    def _run(self, words: Array, action: Callable[..., T], *values: Array) -> tuple[Array, T]:
        self.words = words
        result = action(*values)
        self._reads = []
        return self.words, result

    def _finish_reads(self) -> None:
        """XLA would copy the array if a read might come after a write. So their sum is written first, to `NONE`."""
        if self._reads:
            self._write(self._address(NONE, "item"), functools.reduce(lax.add, self._reads))
        self._reads = []

    def _write(self, address: ArrayLike, value: ArrayLike) -> None:
        word = jnp.asarray(value, self.words.dtype)
        self.words = lax.dynamic_update_index_in_dim(self.words, word, address, 0, allow_negative_indices=False)

    def _address(self, record: ArrayLike, field: str) -> ArrayLike:
        offset = self.fields.index(field)
        return record + offset if offset else record


class Ring(NamedTuple):
    """Queues in the order of arrival. Each is a ring of records through its head, linked by two fields."""

    memory: Memory
    before: str = "before"
    after: str = "after"

    def front(self, head: Array) -> Array:
        """The head itself, if the queue is empty."""
        return self.memory[head, self.after]

    def push(self, head: Array, record: Array) -> None:
        self.link(self.memory[head, self.before], record)
        self.link(record, head)

    def remove(self, record: Array) -> None:
        self.link(self.memory[record, self.before], self.memory[record, self.after])

    def link(self, first: Array, second: Array) -> None:
        self.memory[first, self.after], self.memory[second, self.before] = second, first


class Heap(NamedTuple):
    """Queues sorted by the fields `key` and then `tie`: skew heaps (Sleator and Tarjan, 1986) to the left of a head."""

    memory: Memory

    def front(self, head: Array) -> Array:
        return self.memory[head, "left"]

    def push(self, head: Array, record: Array) -> None:
        self.memory[record, "left"] = self.memory[record, "right"] = NONE
        self._merge(head, self.front(head), record)

    def remove(self, record: Array) -> None:
        memory, parent = self.memory, self.memory[record, "parent"]
        memory[parent, "right"] = memory[parent, "left"] ^ memory[parent, "right"] ^ record  # Its sibling.
        self._merge(parent, memory[record, "left"], memory[record, "right"])

    def _merge(self, parent: Array, one: Array, other: Array) -> None:
        """Make two heaps the left child of a record."""
        memory = self.memory

        def descend(parent: Array, one: Array, other: Array) -> tuple[Array, Array, Array]:
            key, others = memory[one, "key"], memory[other, "key"]
            is_first = (key < others) | ((key == others) & (memory[one, "tie"] < memory[other, "tie"]))
            first, second = lax.select(is_first, one, other), lax.select(is_first, other, one)
            rest = memory[first, "right"]
            memory[first, "right"] = memory[first, "left"]
            memory[parent, "left"], memory[first, "parent"] = first, parent
            return first, rest, second

        parent, one, other = memory.repeat(
            lambda _, one, other: (one != NONE) & (other != NONE), descend, parent, one, other
        )
        memory[parent, "left"], memory[one | other, "parent"] = one | other, parent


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
