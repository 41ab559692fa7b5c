"""An eviction order of a user's own, which sees all the slots of a cache at once."""

import abc
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Real

State = TypeVar("State")
# Marks some of the slots of a cache.
Mask = Bool[Array, " slots"]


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
