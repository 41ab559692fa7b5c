"""The contents of all caches in a realization, in three forms, and how a cache takes a copy. Pure.

In `Rows`, a request reads every slot of a cache. `Lists` serve small caches in the default order, three times as fast
as links, and `Slots` serve a user's own order. All others are `Linked`, where a request costs the same at any size.
"""

import dataclasses
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree
from numpy.typing import DTypeLike, NDArray

from gec_jax.replay.orders import (
    ABSENT,
    IN_BOUNDS,
    NONE,
    QUEUE_RING,
    TIMERS_RING,
    CacheView,
    Memory,
    QueuedOrder,
    Queues,
    Request,
)

T = TypeVar("T")
Words = TypeVar("Words", Array, np.ndarray)
# Why the loop must stop, if it must.
FINE, NEEDS_SLOTS, ORDER_IS_STUCK = np.arange(3, dtype=np.int32)
# An order that names no copy in this many calls for each slot never will.
_MOST_CALLS_PER_SLOT = 64
# Short chains save more in branches that are foreseen than the table costs in memory.
_BUCKETS_PER_RECORD = 2


def limit_of(kind: DTypeLike) -> int:
    """Sizes and times of that type are under this, so that the sum of two fits."""
    return 1 << np.iinfo(kind).bits - 2


def at(tree: T, index: ArrayLike) -> T:
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False, **IN_BOUNDS), tree)


def put(tree: T, row: T, index: ArrayLike) -> T:
    return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0, **IN_BOUNDS), tree, row)


class Changes(NamedTuple):
    """The caches that keep the item, each with the slot where it has a copy, or else `ABSENT`."""

    row: Array
    slot: Array


class Rows(eqx.Module):
    """A row of slots for each node and capacity. `columns` has the fields of the copies, and `numbers` counts the
    slots: given as data, it is compared in narrow vectors, and an iota is not. Unless the rows `may_grow`, they have
    all the slots that they can need.
    """

    capacity: Int[Array | np.ndarray, "nodes capacities"]
    columns: dict[str, PyTree]
    numbers: Int[Array | np.ndarray, " slots"]
    may_grow: bool = eqx.field(static=True)

    def find(self, request: Request, node: Array, field: str | None = None) -> Int[Array, " capacities"]:
        """At each capacity of a node, the slot of the item's live copy, or a field of it, or else `ABSENT`."""
        count = self.capacity.shape[1]
        own = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, node * count, count, **IN_BOUNDS), self.columns)
        matches = own["item"] == request["item"]
        matches &= own["expires"] > request["time"] if "expires" in own else True
        return jnp.max(jnp.where(matches, self.numbers[None, :] if field is None else own[field], ABSENT), axis=1)

    def _status(self, row: dict[str, Array], request: Request) -> Array:
        """No row is full before its last slot is taken."""
        return jnp.where(_is_live(row, request.get("time"))[-1] & self.may_grow, NEEDS_SLOTS, FINE)


def _is_live(columns: dict[str, Array], now: Array | None) -> Bool[Array, "*caches slots"]:
    return (columns["item"] != ABSENT) & (now is None or "expires" not in columns or columns["expires"] > now)


class Lists(Rows):
    """The copy that was last kept comes first, and its `size` includes those of all the copies before it.

    All copies have one lifetime, so the dead are at the back, where they are the first to be dropped.
    """

    def held(self, now: Array | None) -> Int[Array, " caches"]:
        """The space that the live copies take."""
        return jnp.max(jnp.where(_is_live(self.columns, now), self.columns.get("size", self.numbers[None] + 1), 0), 1)

    def keep(self, request: Request, changes: Changes, count: Array, order: object) -> tuple[Self, Array]:
        """The caches after the first `count` changes, and the status of the loop."""

        def changed(columns: dict[str, Array], number: Array) -> dict[str, Array]:
            """One list with the copy in front. What no longer fits is dropped."""
            row, slot = at(changes, number)
            old, capacity = at((columns, self.capacity.ravel()), row)
            end = len(self.numbers) if "size" in old else jnp.minimum(capacity, len(self.numbers))
            last = jnp.where(number < count, jnp.where(slot == ABSENT, end - 1, slot), -1)
            moves, new = self.numbers <= last.astype(self.numbers.dtype), {}
            for field, values in old.items():
                first = request[field] * (field != "size")
                if field in ("mark", "time"):
                    first = jnp.where(slot == ABSENT, first, at(values, jnp.maximum(slot, 0)))
                new[field] = jnp.where(moves, jnp.concatenate([first[None], values[:-1]]), values)
            if "size" in new:
                new["size"] = jnp.minimum(new["size"] + moves * request["size"], limit_of(capacity.dtype))
                new["item"] = jnp.where(new["size"] <= capacity, new["item"], ABSENT)
            return new

        # Each list is made a turn before it is written, or XLA would copy all the caches to keep reads from writes.
        def write(number: Array, state: tuple[dict, dict, Array]) -> tuple[dict, dict, Array]:
            columns, made, status = state
            columns = put(columns, made, at(changes.row, number))
            return columns, changed(columns, number + 1), status | self._status(made, request)

        first = self.columns, changed(self.columns, jnp.int32(0)), FINE
        columns, _, status = lax.fori_loop(jnp.int32(0), count, write, first)
        return dataclasses.replace(self, columns=columns), status


class Slots(Rows):
    """A copy stays in its slot, and the `order` chooses from the column `state` which one goes."""

    def held(self, now: Array | None) -> Int[Array, " caches"]:
        return jnp.sum(_is_live(self.columns, now) * self.columns.get("size", 1), axis=1)

    def keep(self, request: Request, changes: Changes, count: Array, order: PyTree) -> tuple[Self, Array]:
        numbers, slots, now = self.numbers, len(self.numbers), request.get("time")

        def view(own: dict, capacity: Array) -> CacheView:
            item, size = own["item"], own.get("size", jnp.ones(slots, jnp.int32))
            asked = request["item"], request["clock"], request.get("next_use")
            return CacheView(_is_live(own, now), item, size, capacity, *asked)

        def with_state(own: dict, state: PyTree) -> dict:
            return own | {"state": jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, own["state"])}

        def written(own: dict, slot: Array, fields: set[str]) -> dict:
            return own | {field: jnp.where(slot, request[field], own[field]) for field in fields & set(own)}

        def insert(own: dict, capacity: Array, _: Array) -> tuple[dict, Array]:
            def evict(loop: tuple[dict, Array, Array]) -> tuple[dict, Array, Array]:
                own, excess, calls = loop
                cache = view(own, capacity)
                state, marked = order.evict(own["state"], cache)
                victim = jnp.min(jnp.where(marked & cache.held, numbers, slots))
                freed = cache.total_size(numbers == victim) if "size" in own else victim < slots
                own = with_state(own, state) | {"item": jnp.where(numbers == victim, ABSENT, own["item"])}
                return own, excess - freed, calls + 1

            cache, most_calls = view(own, capacity), min(_MOST_CALLS_PER_SLOT * slots, limit_of(np.int32))
            first = own, cache.total_size(cache.held) + request.get("size", 1) - capacity, jnp.int32(0)
            own, excess, _ = lax.while_loop(lambda loop: (loop[1] > 0) & (loop[2] < most_calls), evict, first)
            slot = numbers == jnp.min(jnp.where(_is_live(own, now), slots, numbers))
            own = written(own, slot, set(request))
            return with_state(own, order.on_insert(own["state"], slot, view(own, capacity))), excess > 0

        def refresh(own: dict, capacity: Array, slot: Array) -> tuple[dict, Array]:
            own = written(own, numbers == slot, {"expires"})
            return with_state(own, order.on_hit(own["state"], numbers == slot, view(own, capacity))), jnp.bool_(False)

        def write(number: Array, state: tuple[dict, Array]) -> tuple[dict, Array]:
            (columns, status), (row, slot) = state, at(changes, number)
            own, capacity = at((columns, self.capacity.ravel()), row)
            # The branches also keep XLA from mixing reads of the caches with writes, which would make it copy them all.
            own, is_stuck = lax.cond(slot == ABSENT, insert, refresh, own, capacity, slot.astype(numbers.dtype))
            return put(columns, own, row), status | jnp.where(is_stuck, ORDER_IS_STUCK, self._status(own, request))

        columns, status = lax.fori_loop(jnp.int32(0), count, write, (self.columns, FINE))
        return dataclasses.replace(self, columns=columns), status


class Linked(eqx.Module):
    """All caches as records in one array of `words`. It begins with the record `NONE`, then has so many `heads` of
    queues for each cache, then the copies and the free records, and ends with a hash table.

    The `chain` of a copy leads to the next in its bucket. It is the first field, so a bucket can be read as a record.
    The chain of `NONE` leads through the free records, and its `size` counts them. `cache` is the first head of a
    copy's cache, and `queue` the head of its queue, whose `size` is that of all its copies. With timers, the copies
    of a cache are also in a ring by their time of death.
    """

    capacity: Int[Array | np.ndarray, "nodes capacities"]
    words: Int[Array | np.ndarray, " words"]
    order: QueuedOrder = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    heads: int = eqx.field(static=True)

    @classmethod
    def empty(cls, capacity: NDArray, order: QueuedOrder, kept: list[str]) -> Self:
        """With no free record yet. `kept` names what a copy keeps of its request."""
        rings = QUEUE_RING + TIMERS_RING * ("expires" in kept)
        others = ("queue",) * (order.queues > 1) + ("tie", "left", "right", "parent") * ("key" in order.fields)
        fields = tuple(dict.fromkeys(["chain", "item", "cache", "size", *rings, *order.fields, *others, *kept]))
        heads = order.queues + order.has_ghosts
        table = np.zeros((1 + capacity.size * heads, len(fields)), capacity.dtype)
        table[:, np.isin(fields, rings)] = np.arange(len(table))[:, None] * len(fields)
        table[:, np.isin(fields, "expires")] = np.iinfo(table.dtype).max
        return cls(capacity, np.pad(table.ravel(), (0, len(table) * _BUCKETS_PER_RECORD)), order, fields, heads)

    def grown(self, records: int) -> Self:
        """On the host: the same contents among that many records, which must be a power of two."""
        width, old = len(self.fields), self._records
        words = np.pad(self.words[: old * width], (0, records * (width + _BUCKETS_PER_RECORD) - old * width))
        grown = dataclasses.replace(self, words=words)
        table = grown._table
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

    def find(self, request: Request, node: Array, field: str | None = None) -> Int[Array, " capacities"]:
        count = self.capacity.shape[1]

        def look(index: Array, found: Array) -> Array:
            cache = _queues(self, node * count + index, request)
            copy = cache.record()
            is_live = copy != NONE
            if "expires" in self.fields:
                is_live &= cache[copy, "expires"] > request["time"]
            if self.order.has_ghosts:
                is_live &= cache[copy, "queue"] < cache.head_of(self.order.queues)
            return put(found, jnp.where(is_live, copy if field is None else cache[copy, field], ABSENT), index)

        return lax.fori_loop(0, count, look, jnp.zeros(count, self.words.dtype))

    def held(self, now: Array | None) -> Int[Array, " caches"]:
        table, rows = self._table, self.capacity.size
        filled = table["size"][1 : 1 + rows * self.heads].reshape(rows, -1)[:, : self.order.queues].sum(axis=1)
        if "expires" not in table:
            return filled
        # Dead copies stay until their cache next changes.
        is_dead = (table["cache"] != NONE) & (table["expires"] <= now)
        return filled.at[(table["cache"] // len(table) - 1) // self.heads].subtract(is_dead * table["size"])

    def keep(self, request: Request, changes: Changes, count: Array, order: object) -> tuple[Self, Array]:
        def write(number: Array, caches: Self) -> Self:
            row, slot = at(changes, number)
            cache = _queues(caches, row, request)
            cache.keep(slot.astype(self.words.dtype))
            return dataclasses.replace(caches, words=cache.words)

        caches = lax.fori_loop(jnp.int32(0), count, write, self)
        return caches, caches.status(len(changes.row))

    def status(self, needed: int) -> Array:
        return jnp.where(self.words[NONE + self.fields.index("size")] < needed, NEEDS_SLOTS, FINE)

    def bucket(self, head: Words, item: Words) -> Words:
        """An item's buckets for caches with close numbers lie side by side, so one read of memory finds several."""
        row = head.astype(np.uint32) // np.uint32(len(self.fields) * self.heads)
        buckets = self._records * _BUCKETS_PER_RECORD
        first = item.astype(np.uint32) * np.uint32(0x9E3779B1) >> np.uint32(33 - buckets.bit_length())
        return ((first + row) & np.uint32(buckets - 1)).astype(head.dtype) + self._records * len(self.fields)

    @property
    def _records(self) -> int:
        return len(self.words) // (len(self.fields) + _BUCKETS_PER_RECORD)

    @property
    def _table(self) -> dict:
        columns = self.words[: self._records * len(self.fields)].reshape(self._records, -1).T
        return dict(zip(self.fields, columns, strict=True))


Caches = Lists | Slots | Linked


def _queues(caches: Linked, row: Array, request: Request) -> Queues:
    memory = Memory(jnp.asarray(caches.words), caches.fields)
    head = (1 + row.astype(caches.words.dtype) * caches.heads) * len(caches.fields)
    return Queues(memory, caches.order, head, at(jnp.ravel(caches.capacity), row), caches.bucket, request)
