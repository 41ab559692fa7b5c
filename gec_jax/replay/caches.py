"""The contents of caches, and how one cache takes a copy. Pure."""

import abc
import dataclasses
from typing import NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from numpy.typing import DTypeLike, NDArray

from gec_jax.replay.orders import NONE, CacheView, EvictionOrder, Heap, Memory, QueuedOrder, Ring

EMPTY = -1
# Sizes and times of 32 bits are under this, so that the sum of two fits.
INTEGER_LIMIT = 1 << 30
# An order that names no copy in this many calls for each slot never will.
_MOST_CALLS_PER_SLOT = 64
# Short chains save more in branches that are foreseen than the table costs in memory.
_BUCKETS_PER_RECORD = 2
Words = TypeVar("Words", Array, np.ndarray)


def limit_of(kind: DTypeLike) -> int:
    return 1 << np.iinfo(kind).bits - 2


class Copy(NamedTuple):
    """What a request writes. The fields that the replay has no use for are None."""

    item: Array
    size: Array | None
    expires: Array | None
    mark: Array | None
    written: Array | None


class Search(NamedTuple):
    """A request for an `item` at a node, whose caches are so many `rows` from the `first` on."""

    first: Array
    rows: int
    item: Array
    now: Array | None
    # As `Topology.slot_numbers`.
    numbers: Array


class Caches(eqx.Module):
    """A copy is dead from the time when it `expires`. Its `mark` and the time when it was `written` never change."""

    @property
    @abc.abstractmethod
    def absent(self) -> np.integer:
        """The slot of a copy that is not there."""

    @abc.abstractmethod
    def slots_of(self, search: Search) -> Int[Array, " capacities"]:
        """Where the item's live copies are."""

    @abc.abstractmethod
    def values_of(self, field: str, search: Search) -> Array:
        """A field of the item's live copies, or -1 where there is none."""

    @abc.abstractmethod
    def held(self, now: Array | None) -> Int[Array, "*caches"]:
        """The space that the live copies take."""


class Rows(Caches):
    """A row of slots for each cache."""

    item: Int[Array, "*caches slots"]
    expires: Int[Array, "*caches slots"] | None
    mark: Float[Array, "*caches slots"] | None
    written: Int[Array, "*caches slots"] | None

    @property
    def absent(self) -> np.integer:
        return self.item.dtype.type(self.item.shape[-1])

    def slots_of(self, search: Search) -> Int[Array, " capacities"]:
        matches = self._at_node(search).matches(search.item, search.now)
        return jnp.min(jnp.where(matches, search.numbers[None, :], self.absent), axis=1)

    def values_of(self, field: str, search: Search) -> Array:
        own = self._at_node(search)
        return own.value_of(getattr(own, field), search.item, search.now)

    def _at_node(self, search: Search) -> Self:
        return jax.tree.map(
            lambda rows: lax.dynamic_slice_in_dim(rows, search.first, search.rows, allow_negative_indices=False), self
        )

    def is_live(self, now: Array | None) -> Bool[Array, "*caches slots"]:
        return self._unless_dead(self.item != EMPTY, now)

    def matches(self, item: Array, now: Array | None) -> Bool[Array, "*caches slots"]:
        return self._unless_dead(self.item == item, now)

    def value_of(self, values: Array, item: Array, now: Array | None) -> Array:
        """The entry of `values` for the item's live copy, or -1 if there is none."""
        return jnp.max(jnp.where(self.matches(item, now), values, -1), axis=-1)

    def _unless_dead(self, chosen: Array, now: Array | None) -> Array:
        return chosen if self.expires is None or now is None else chosen & (self.expires > now)


class Lists(Rows):
    """The copy that was last kept comes first. With sizes, `filled` is the space of a copy and all those before it.

    All copies have one lifetime, so the dead are at the back, where they are the first to be dropped.
    """

    filled: Int[Array, "*caches slots"] | None

    def held(self, now: Array | None) -> Int[Array, "*caches"]:
        if self.filled is None:
            return jnp.sum(self.is_live(now), axis=-1, dtype=jnp.int32)
        return jnp.max(jnp.where(self.is_live(now), self.filled, 0), axis=-1)

    def with_first(self, copy: Copy, moves: Bool[Array, " slots"], capacity: Array, now: Array | None) -> Self:
        """One list with the copy in front, over the last slot that `moves`. What no longer fits is dropped."""

        def shifted(values: Array, first: Array) -> Array:
            return jnp.where(moves, jnp.concatenate([first[None], values[:-1]]), values)

        def unless_held(values: Array | None, new: Array | None) -> Array | None:
            if values is None or new is None:
                return None
            old = self.value_of(values, copy.item, now)
            return jnp.where(old >= 0, old, new)

        mark = unless_held(self.mark, copy.mark)
        written = unless_held(self.written, copy.written)
        nothing = None if copy.size is None else jnp.zeros_like(copy.size)
        moved = jax.tree.map(shifted, self, Lists(copy.item, copy.expires, mark, written, nothing))
        if copy.size is None:
            return moved
        filled = jnp.minimum(moved.filled + jnp.where(moves, copy.size, 0), limit_of(copy.size.dtype))
        return dataclasses.replace(moved, item=jnp.where(filled <= capacity, moved.item, EMPTY), filled=filled)


class Change(NamedTuple):
    """A cache keeps a `copy`. `slot` is where it has one, or else `Caches.absent`."""

    copy: Copy
    slot: Array
    capacity: Array
    now: Array | None
    clock: Array | None
    next_use: Array | None


class Slots(Rows):
    """A copy stays in its slot, and an eviction order chooses from its own `state` which one goes."""

    size: Int[Array, "*caches slots"] | None
    state: PyTree

    def held(self, now: Array | None) -> Int[Array, "*caches"]:
        live = self.is_live(now)
        space = live.astype(jnp.int32) if self.size is None else jnp.where(live, self.size, 0)
        return jnp.sum(space, axis=-1, dtype=space.dtype)

    def after(self, change: Change, order: EvictionOrder, numbers: Int[Array, " slots"]) -> tuple[Self, Array]:
        """One cache after a change, and whether the order failed to make space. `numbers` counts the slots."""

        def insert(cache: Self) -> tuple[Self, Array]:
            cache, is_stuck = cache._with_space(change, order, numbers)
            slot = numbers == jnp.min(jnp.where(cache.is_live(change.now), len(numbers), numbers))
            cache = cache._with_fields(slot, **change.copy._asdict())
            return cache._with_state(order.on_insert(cache.state, slot, cache._view(change))), is_stuck

        def refresh(cache: Self) -> tuple[Self, Array]:
            slot = numbers == change.slot
            cache = cache._with_fields(slot, expires=change.copy.expires)
            return cache._with_state(order.on_hit(cache.state, slot, cache._view(change))), jnp.bool_(False)

        # The branches also keep XLA from mixing reads of the caches with writes, which would make it copy them all.
        return lax.cond(change.slot == len(numbers), insert, refresh, self)

    def _with_space(self, change: Change, order: EvictionOrder, numbers: Array) -> tuple[Self, Array]:
        """Evict until a new copy fits."""
        size = 1 if change.copy.size is None else change.copy.size
        most_calls = min(_MOST_CALLS_PER_SLOT * len(numbers), INTEGER_LIMIT)

        def goes_on(loop: tuple[Self, Array, Array]) -> Array:
            _, excess, calls = loop
            return (excess > 0) & (calls < most_calls)

        def evict(loop: tuple[Self, Array, Array]) -> tuple[Self, Array, Array]:
            cache, excess, calls = loop
            view = cache._view(change)
            state, marked = order.evict(cache.state, view)
            victim = jnp.min(jnp.where(marked & view.held, numbers, len(numbers)))
            freed = victim < len(numbers) if cache.size is None else view.total_size(numbers == victim)
            return cache._with_fields(numbers == victim, item=EMPTY)._with_state(state), excess - freed, calls + 1

        excess = self.held(change.now) + size - change.capacity
        emptied, excess, _ = lax.while_loop(goes_on, evict, (self, excess, jnp.int32(0)))
        return emptied, excess > 0

    def _view(self, change: Change) -> CacheView:
        size = jnp.ones(self.item.shape, jnp.int32) if self.size is None else self.size
        held = self.is_live(change.now)
        assert change.clock is not None
        return CacheView(held, self.item, size, change.capacity, change.copy.item, change.clock, change.next_use)

    def _with_fields(self, slot: Array, **values: Array | int | None) -> Self:
        kept = {name: value for name, value in values.items() if value is not None and getattr(self, name) is not None}
        return dataclasses.replace(self, **{name: jnp.where(slot, kept[name], getattr(self, name)) for name in kept})

    def _with_state(self, state: PyTree) -> Self:
        typed = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, self.state)
        return dataclasses.replace(self, state=typed)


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

    def bucket(self, head: Words, item: Words) -> Words:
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
