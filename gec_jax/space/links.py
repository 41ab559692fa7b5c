"""Who is near whom, and the one loop that visits every such pair."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from gec_jax.space.derivatives import forward_mode_only
from gec_jax.space.device import device
from gec_jax.space.lockstep import in_step

Value = TypeVar("Value")
Rows = TypeVar("Rows")

_NARROW = 32
_NARROW_TILE_ROWS = 256
_WIDE_TILE_ROWS = 64
_NO_REVERSE_MODE = (
    "fold_links has no reverse-mode derivative, because the length of its loop depends on the data. Write the sum "
    "with gec_jax.tuning.sum_over_links (a product is a sum of logarithms), or use jax.jacfwd."
)


class Links(NamedTuple):
    """For each row (a node or a user), the nodes near it, in compressed sparse rows.

    Row r is linked to `node[start[r] : start[r] + length[r]]`, at the same entries of `distance` (km).
    An infinite distance marks an entry that is not a link.
    """

    start: Int[Array, " rows"]
    length: Int[Array, " rows"]
    node: Int[Array, " links"]
    distance: Float[Array, " links"]

    def within(self, reach: ArrayLike) -> "Links":
        """The same table with the links longer than `reach` km struck out."""
        return self._replace(distance=jnp.where(self.distance <= reach, self.distance, jnp.inf))

    def stretched(self, factor: ArrayLike) -> "Links":
        """The same links, that many times as long. Multiplying the infinite entries would make a gradient NaN."""
        is_link = jnp.isfinite(self.distance)
        return self._replace(distance=jnp.where(is_link, jnp.where(is_link, self.distance, 0) * factor, jnp.inf))

    def slots(self, slot: Int[Array, " slots"]) -> tuple[Int[Array, "slots rows"], Float[Array, "slots rows"]]:
        """Node and distance of each row's `slot`-th links; the distance is infinite where it has none."""
        entry = self.start[None, :] + slot[:, None]
        exists = slot[:, None] < self.length[None, :]
        return rows_at(self.node, entry), jnp.where(exists, rows_at(self.distance, entry), jnp.inf)


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]` without the wrap-around of negative indices, which costs time in inner loops."""
    return jnp.take(array, index, axis=0, mode="clip")


def fold_links(
    links: Links, step: Callable[[Value, PyTree, Array, Array], Value], initial: Value, own: PyTree = ()
) -> Value:
    """Fold `step` over the links of every row, at a cost that follows the number of links.

    `initial` and `own` are pytrees whose arrays have one leading entry per row. Rows are taken in tiles, and
    `step(value, own, other, distance)` returns a tile's next value given one more link of each of its rows:
    `other` (tile,) is the linked node and `distance` (tile,) is in km. Where a row has run out of links the
    distance is infinite, and `step` must leave its value unchanged.

    The trip count depends on the data, so it has derivatives in forward mode only. For `jax.grad`, use
    `tuning.sum_over_links`.
    """
    # Slots are fused into one pass, so that the running value is read and written less often.
    slots = device().pass_slots

    def fold_tile(tile: tuple[Array, Array, Value, PyTree]) -> Value:
        start, count, first_value, tile_own = tile
        tile_links = links._replace(start=start, length=count)

        def one_pass(number: Array, value: Value) -> Value:
            other, distance = tile_links.slots(number * slots + jnp.arange(slots, dtype=number.dtype))
            for slot in range(slots):
                value = step(value, tile_own, other[slot], distance[slot])
            return value

        passes = in_step((count.max() + slots - 1) // slots)
        return lax.fori_loop(jnp.zeros_like(passes), passes, one_pass, first_value)

    width = sum(leaf.size for leaf in jax.tree.leaves(initial)) // links.length.shape[0]
    tile_rows = _WIDE_TILE_ROWS if width > _NARROW else _NARROW_TILE_ROWS
    folded = map_tiles(fold_tile, (links.start, links.length, initial, own), tile_rows)
    return forward_mode_only(folded, _NO_REVERSE_MODE)


def row_sums(links: Links) -> Float[Array, " rows"]:
    """The sum of what each row's links hold as their distance, in an order that is the same on every device."""

    def add(total: Array, own: tuple[()], node: Array, value: Array) -> Array:
        return total + jnp.where(jnp.isfinite(value), value, 0)

    return fold_links(links, add, jnp.zeros(links.length.shape, links.distance.dtype))


def map_tiles(function: Callable[[Rows], Value], rows: Rows, tile_rows: int) -> Value:
    """Apply `function` to the leading axis of the pytree `rows` a tile at a time, padded with zeros.

    `tile_rows` suits a CPU's cache. An accelerator wants few, large kernels, and gets larger tiles.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    tiles = -(-total // (device().tile_rows or tile_rows))
    if tiles == 1:
        return function(rows)

    def split(array: Array) -> Array:
        padding = [(0, -total % tiles)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(tiles, -1, *array.shape[1:])

    results = lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], results)
