"""The contents of caches, and how one cache takes a copy. Pure.

In `Rows`, a request reads every slot of a cache. `Lists` serve small caches in the default order, where that is
quickest, and `Slots` serve a user's own order. All others are `Linked`.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import DTypeLike

from gec_jax.policies.evicting.order import CacheView, EvictionOrder

EMPTY = -1
# Sizes and times of 32 bits are under this, so that the sum of two fits.
INTEGER_LIMIT = 1 << 30
# An order that names no copy in this many calls for each slot never will.
_MOST_CALLS_PER_SLOT = 64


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
