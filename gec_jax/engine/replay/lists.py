"""A cache as a list of copies, the one that was last kept first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

EMPTY = -1
# Sizes and times are whole numbers under this, so that the sum of two fits int32.
BEYOND = 1 << 30


class Lists(NamedTuple):
    """With sizes, `filled` is the room that a copy and those before it take. A copy is dead from `expires` on.

    All copies have one lifetime, so the dead are at the back, where they are the first to be dropped.
    """

    item: Int[Array, "*caches slots"]
    filled: Int[Array, "*caches slots"] | None
    expires: Int[Array, "*caches slots"] | None
    mark: Float[Array, "*caches slots"] | None

    def is_live(self, now: Array | None) -> Bool[Array, "*caches slots"]:
        return self._unless_dead(self.item != EMPTY, now)

    def matches(self, item: Array, now: Array | None) -> Bool[Array, "*caches slots"]:
        return self._unless_dead(self.item == item, now)

    def mark_of(self, item: Array, now: Array | None) -> Float[Array, "*caches"]:
        """That of the item's live copy, or -1."""
        assert self.mark is not None
        return jnp.max(jnp.where(self.matches(item, now), self.mark, -1), axis=-1)

    def held(self, now: Array | None) -> Int[Array, "*caches"]:
        """The room that the live copies take."""
        if self.filled is None:
            return jnp.sum(self.is_live(now), axis=-1, dtype=jnp.int32)
        return jnp.max(jnp.where(self.is_live(now), self.filled, 0), axis=-1)

    def with_first(self, copy: "Lists", moves: Bool[Array, " slots"], room: Array, now: Array | None) -> "Lists":
        """One list with a copy in front, over the last slot that `moves`. What no longer fits is dropped.

        The copy's `filled` is its size. One that is refreshed keeps its mark.
        """
        size = copy.filled
        if copy.mark is not None:
            copy = copy._replace(mark=jnp.where((old := self.mark_of(copy.item, now)) >= 0, old, copy.mark))

        def shifted(values: Array, first: Array) -> Array:
            return jnp.where(moves, jnp.concatenate([first[None], values[:-1]]), values)

        if size is None:
            return jax.tree.map(shifted, self, copy)
        moved = jax.tree.map(shifted, self, copy._replace(filled=jnp.zeros_like(size)))
        filled = jnp.minimum(moved.filled + jnp.where(moves, size, 0), BEYOND)
        return moved._replace(item=jnp.where(filled <= room, moved.item, EMPTY), filled=filled)

    def _unless_dead(self, chosen: Array, now: Array | None) -> Array:
        return chosen if self.expires is None or now is None else chosen & (self.expires > now)
