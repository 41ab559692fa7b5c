"""Caches as linked records with a hash table, in which a request costs the same at any size.

All caches of a realization share one array. It begins with the record `NONE`, then has a head for each queue of each
cache, then the copies and the free records, and ends with the table.
"""

import dataclasses
from typing import Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int
from numpy.typing import NDArray

from gec_jax.engine.replay.caches import Caches, Change, Search
from gec_jax.policies.evicting.queued import QueuedOrder
from gec_jax.policies.evicting.records import NONE, Heap, Memory, Ring

# Short chains save more in branches that are foreseen than the table costs in memory.
_BUCKETS_PER_RECORD = 2

Numbers = TypeVar("Numbers", Array, np.ndarray)


class Linked(Caches):
    """The `words` of so many `rows` of caches, of which so many `capacities` belong to each node.

    The `chain` of a copy leads to the next in its bucket. It is the first field, so a bucket can be read as a record.
    The chain of `NONE` leads through the free records, and its `size` counts them. `cache` is the first head of a
    copy's cache, and `queue` the head of its queue, whose `size` is that of all its copies. With timers, the copies
    of a cache are also in a ring by their time of death.
    """

    words: Int[Array | np.ndarray, " words"]
    order: QueuedOrder = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    capacities: int = eqx.field(static=True)

    @classmethod
    def empty(cls, order: QueuedOrder, kept: list[str], rows: int, capacities: int, word: type) -> Self:
        """With no free record yet. `kept` names the fields of a `Copy` that are needed."""
        links = ("left", "right", "parent") if "key" in order.fields else ("before", "after")
        timers = ("sooner", "later") * ("expires" in kept)
        queue = ("queue",) * (order.queues > 1)
        fields = tuple(dict.fromkeys(["chain", "item", "cache", "size", *queue, *links, *order.fields, *timers, *kept]))
        table: NDArray = np.zeros((1 + rows * (order.queues + order.has_ghosts), len(fields)), word)
        for column, field in enumerate(fields):
            if field in ("before", "after", *timers):
                table[:, column] = np.arange(len(table)) * len(fields)
            table[:, column] += np.iinfo(word).max * (field == "expires")
        return cls(np.pad(table.ravel(), (0, len(table) * _BUCKETS_PER_RECORD)), order, fields, rows, capacities)

    def grown(self, records: int) -> Self:
        """On the host: the same contents among that many records, which must be a power of two."""
        width, old = len(self.fields), self._records
        words = np.zeros(records * (width + _BUCKETS_PER_RECORD), self.words.dtype)
        words[: old * width] = self.words[: old * width]
        grown = dataclasses.replace(self, words=words)
        table = dict(zip(self.fields, words[: records * width].reshape(records, width).T, strict=True))
        table["chain"][old:] = np.append(np.arange(old + 1, records) * width, table["chain"][NONE])
        table["chain"][NONE] = old * width
        table["size"][NONE] += records - old
        copy = np.flatnonzero(table["cache"][:old])
        bucket = grown.bucket(table["cache"][copy], table["item"][copy])
        order = np.argsort(bucket)
        copy, bucket = copy[order], bucket[order]
        is_first = np.diff(bucket, prepend=NONE) > 0
        words[bucket[is_first]] = copy[is_first] * width
        table["chain"][copy] = np.roll(np.where(is_first, NONE, copy * width), -1)
        return grown

    @property
    def absent(self) -> np.integer:
        return self.words.dtype.type(NONE)

    @property
    def free(self) -> Array:
        return self.memory()[NONE, "size"]

    def slots_of(self, search: Search) -> Int[Array, " capacities"]:
        return self._for_each(search, None)

    def values_of(self, field: str, search: Search) -> Array:
        values = self._for_each(search, field)
        return jnp.where(values < 0, -1, _from_word(values)) if field == "mark" else values

    def held(self, now: Array | None) -> Int[Array, " caches"]:
        width, queues = len(self.fields), self.order.queues
        table = dict(zip(self.fields, self.words[: self._records * width].reshape(-1, width).T, strict=True))
        filled = table["size"][1 : 1 + self.rows * self._heads].reshape(self.rows, -1)[:, :queues].sum(axis=1)
        if now is None:
            return filled
        # Dead copies stay until their cache next changes.
        is_dead = (table["cache"] != NONE) & (table["expires"] <= now)
        return filled.at[(table["cache"] // width - 1) // self._heads].subtract(jnp.where(is_dead, table["size"], 0))

    def after(self, row: Array, change: Change) -> Self:
        cache = _Queues(self, row, change)
        cache.keep(change)
        return dataclasses.replace(self, words=cache.memory.words)

    def head(self, row: ArrayLike) -> Array:
        return (1 + jnp.asarray(row, self.words.dtype) * self._heads) * len(self.fields)

    def bucket(self, head: Numbers, item: Numbers) -> Numbers:
        """An item's buckets for caches with close numbers lie side by side, so one read of memory finds several."""
        row = head.astype(np.uint32) // np.uint32(len(self.fields) * self._heads)
        buckets = self._records * _BUCKETS_PER_RECORD
        first = item.astype(np.uint32) * np.uint32(0x9E3779B1) >> np.uint32(33 - buckets.bit_length())
        return ((first + row) & np.uint32(buckets - 1)).astype(head.dtype) + self._records * len(self.fields)

    def find(self, memory: Memory, head: Array, item: Array) -> Array:
        """The record of an item in a cache, or `NONE`. It may be dead, or a ghost."""

        def is_other(copy: Array) -> Array:
            return (copy != NONE) & ((memory[copy, "item"] != item) | (memory[copy, "cache"] != head))

        return memory.follow(memory[self.bucket(head, item), "chain"], "chain", is_other)

    def _for_each(self, search: Search, field: str | None) -> Array:
        """At each capacity, the item's live copy, or else a field of it and -1 where there is none."""
        memory = self.memory()

        def look(index: Array, found: Array) -> Array:
            head = self.head(search.first + index)
            copy = self.find(memory, head, search.item)
            if search.now is not None and "expires" in self.fields:
                copy = jnp.where(memory[copy, "expires"] > search.now, copy, NONE)
            if self.order.has_ghosts:
                copy = jnp.where(memory[copy, "queue"] < head + self.order.queues * len(self.fields), copy, NONE)
            value = copy if field is None else jnp.where(copy == NONE, -1, memory[copy, field])
            return lax.dynamic_update_index_in_dim(found, value, index, 0, allow_negative_indices=False)

        return lax.fori_loop(0, self.capacities, look, jnp.zeros(self.capacities, self.words.dtype))

    def memory(self) -> Memory:
        return Memory(jnp.asarray(self.words), self.fields)

    @property
    def _records(self) -> int:
        return len(self.words) // (len(self.fields) + _BUCKETS_PER_RECORD)

    @property
    def _heads(self) -> int:
        return self.order.queues + self.order.has_ghosts


class _Queues:
    """The `Queues` of one cache."""

    def __init__(self, caches: Linked, row: Array, change: Change) -> None:
        self._caches, self._order, self.memory = caches, caches.order, caches.memory()
        self.head, self.capacity = caches.head(row), change.capacity
        self.clock, self.next_use = cast(Array, change.clock), cast(Array, change.next_use)
        self._queues = Heap(self.memory) if "key" in caches.fields else Ring(self.memory)
        self._timers = Ring(self.memory, "sooner", "later") if "expires" in caches.fields else None

    def keep(self, change: Change) -> None:
        """Refresh the item's copy, or insert one."""
        memory, timers, now = self.memory, self._timers, change.now
        if timers is not None and now is not None:
            memory.repeat(
                lambda: memory[timers.front(self.head), "expires"] <= now,
                lambda: self.drop(timers.front(self.head)),
            )
        memory.branch(change.slot == NONE, lambda: self._insert(change), lambda: self._refresh(change))

    def front(self, queue: ArrayLike = 0) -> Array:
        return self._queues.front(self._head_of(queue))

    def is_empty(self, queue: ArrayLike) -> Array:
        return self.front(queue) == self._head_of(queue)

    def filled(self, queue: ArrayLike) -> Array:
        return self.memory[self._head_of(queue), "size"]

    def push(self, copy: Array, queue: ArrayLike = 0) -> None:
        head = self._head_of(queue)
        self._queues.push(head, copy)
        self.memory[head, "size"] += self.memory[copy, "size"]
        if self._order.queues > 1:
            self.memory[copy, "queue"] = head

    def move(self, copy: Array, queue: ArrayLike = 0) -> None:
        self._leave(copy)
        self.push(copy, queue)

    def make_ghost(self, copy: Array) -> None:
        self.move(copy, self._order.queues)
        if self._timers is not None:
            self._timers.remove(copy)
            self._timers.link(copy, copy)
            self.memory[copy, "expires"] = np.iinfo(self.memory.words.dtype).max

    def drop(self, copy: Array) -> None:
        memory = self.memory
        self._leave(copy)
        if self._timers is not None:
            self._timers.remove(copy)
        bucket = self._caches.bucket(self.head, memory[copy, "item"])
        before = memory.follow(bucket, "chain", lambda record: memory[record, "chain"] != copy)
        memory[before, "chain"] = memory[copy, "chain"]
        memory[copy, "cache"], memory[copy, "chain"], memory[NONE, "chain"] = NONE, memory[NONE, "chain"], copy
        memory[NONE, "size"] += 1

    def _insert(self, change: Change) -> None:
        memory, order, new = self.memory, self._order, change.copy
        was_ghost = jnp.bool_(False)
        if order.has_ghosts:
            ghost = self._caches.find(memory, self.head, new.item)
            memory.branch(was_ghost := ghost != NONE, lambda: self.drop(ghost))
        size = 1 if new.size is None else new.size
        memory.repeat(
            lambda: sum(map(self.filled, range(order.queues)), size) > self.capacity, lambda: order.evict(self)
        )
        copy, bucket = memory[NONE, "chain"], self._caches.bucket(self.head, new.item)
        memory[NONE, "chain"], memory[copy, "chain"] = memory[copy, "chain"], memory[bucket, "chain"]
        memory[bucket, "chain"] = copy
        memory[NONE, "size"] -= 1
        values: dict = new._asdict() | {"size": size, "mark": None if new.mark is None else _as_word(new.mark)}
        for field, value in (values | dict.fromkeys(order.fields, 0) | {"cache": self.head}).items():
            if field in memory.fields:
                memory[copy, field] = value
        if self._timers is not None:
            self._timers.push(self.head, copy)
        order.on_insert(self, copy, was_ghost)

    def _refresh(self, change: Change) -> None:
        if self._timers is not None and change.copy.expires is not None:
            self.memory[change.slot, "expires"] = change.copy.expires
            self._timers.remove(change.slot)
            self._timers.push(self.head, change.slot)
        self._order.on_hit(self, change.slot)

    def _leave(self, copy: Array) -> None:
        self._queues.remove(copy)
        head = self.memory[copy, "queue"] if self._order.queues > 1 else self.head
        self.memory[head, "size"] -= self.memory[copy, "size"]

    def _head_of(self, queue: ArrayLike) -> Array:
        return self.head + queue * len(self.memory.fields)


def _as_word(mark: Array) -> Array:
    return lax.bitcast_convert_type(mark.astype(jnp.float32), jnp.int32)


def _from_word(word: Array) -> Array:
    return lax.bitcast_convert_type(word.astype(jnp.int32), jnp.float32)
