"""GEC's rule without neighbour lists: for dense random networks, and for cities where marks reach too far for lists.

Nodes come in an order that keeps each tile of 64 compact. On a CPU, the nodes of a copy's own tile delete most copies.
Only the survivors then meet the other tiles that they can reach, whose distances cost less to compute than to list.
An accelerator takes every pair, in a loop of a fixed count.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from gec_jax.core.gec import ExactKernel, FactoredKernel, with_best_kernel
from gec_jax.core.neighbours import nth_set_bit, pack_bits
from gec_jax.core.network import Network, Window
from gec_jax.core.xla import device, rows_at
from gec_jax.model.survey import Survey

_TILE = 64
_SQUARINGS = 4
# One pass of a loop takes this many rivals of the own tile, or this many survivors and other tiles.
_RIVALS_AT_ONCE, _SURVIVORS_AT_ONCE, _TILES_AT_ONCE = 8, 128, 4
# Tiles pay from this many neighbours on, if at most this share of the copies survives. With many more items than
# this, which share one search for neighbours, they need twice the neighbours.
_LEAST_NEIGHBOURS, _MOST_SURVIVING, _FEW_ITEMS = 150, 0.15, 128


def is_faster_by_tiles(survey: Survey, reach: float, mark_mean: NDArray, p0: NDArray, decay: float) -> bool:
    if FactoredKernel(decay, reach, _SQUARINGS).is_too_steep:  # type: ignore[arg-type]
        return False
    radii = np.linspace(0, reach, 9)
    counts = survey.neighbours_within(radii)
    surviving = np.mean(p0 / (1 + np.interp(2 * mark_mean, radii, counts)))
    least = _LEAST_NEIGHBOURS * 2 / (1 + min(1, _FEW_ITEMS / survey.items))
    return bool(counts[-1] >= least and surviving <= _MOST_SURVIVING)


class _Tiles(NamedTuple):
    """The nodes' coordinates along each axis (tiles, 64), and their marks and weights (tiles, items, 64).

    The marks are as the `kernel` takes them. Padding has NaN coordinates, which fail every comparison and so are
    never near.
    """

    axes: list[Array]
    marks: Array
    weights: Array
    window: Window
    reach: Array
    kernel: ExactKernel

    def links(self, tile: Array, others: Int[Array, " tiles"]) -> Float[Array, "tiles 64 64"]:
        """The kernel's value for the link from each node of a tile to each node of the others."""
        squared = jnp.zeros(())
        for axis in self.axes:
            there = jnp.take(axis, others, axis=0, mode="fill", fill_value=np.nan)
            squared += jnp.square(self.window.separation(axis[tile][None, :, None], there[:, None]))
        return self.kernel.of_links(jnp.where(jnp.sqrt(squared) <= self.reach, jnp.sqrt(squared), jnp.inf))

    def spared(self, own: Sequence[Array], other: Sequence[Array], link: Array) -> Array:
        (mark, weight), (other_mark, other_weight) = own, other
        # The comparison is strict so that no node deletes itself. Other weights are equal only by rounding.
        return 1 - jnp.where(other_weight < weight, self.kernel.deletes(mark, other_mark, link), 0)

    def extents(self) -> list[tuple[Array, Array]]:
        """Along each axis, each tile's middle and half its width. On a torus a tile may lie across the edge."""
        side, extents = self.window.side, []
        for axis in self.axes:
            offset = axis - axis[:, :1]
            offset -= side * jnp.round(offset / side) if self.window.periodic else 0
            low, high = jnp.nanmin(offset, axis=1), jnp.nanmax(offset, axis=1)
            middle = axis[:, 0] + (low + high) / 2
            extents.append((middle % side if self.window.periodic else middle, (high - low) / 2))
        return extents


def survives_by_tiles(network: Network, marks: Array, weights: Array, coins: Array, decay: ArrayLike) -> Array:
    """Whether each coin is under `retention_probability` with lists of `network.reach`. Arrays are (nodes, items)."""
    (nodes, items), decay = marks.shape, jnp.asarray(decay, marks.dtype)
    points = network.position if network.space is None else network.space
    axes = list(_by_tile(network, points, np.nan).transpose(1, 0, 2))
    marks, weights, coins = _by_tile(network, marks, 0), _by_tile(network, weights, 1), _by_tile(network, coins, np.inf)
    window = network.window or Window(0.0, 0.0, periodic=False)
    # Past two marks and this tail, a deletion is less likely than the rounding of a coin.
    tail = -math.log(jnp.finfo(marks.dtype).eps / 4) / decay
    reach = jnp.minimum(network.reach, 2 * marks.max() + tail)

    def survives(kernel: ExactKernel) -> Array:
        tiles = _Tiles(axes, kernel.of_marks(marks), weights, window, reach, kernel)
        if device().sequential:
            return _survivors_only(tiles, coins, marks + tail / 2)
        return coins < _over_all_pairs(tiles)

    if network.space is None:  # `is_faster_by_tiles` has ruled out the other kernels, which would only be compiled.
        kept = survives(FactoredKernel(decay, reach, _SQUARINGS))
    else:
        kept = with_best_kernel(survives, decay, reach, [_SQUARINGS])
    return kept.transpose(0, 2, 1).reshape(-1, items)[:nodes]


def _by_tile(network: Network, array: Array, padding: float) -> Float[Array, "tiles columns 64"]:
    array = jnp.where(network.present[:, None], array, padding)
    array = jnp.pad(array, ((0, -len(array) % _TILE), (0, 0)), constant_values=padding)
    return array.reshape(-1, _TILE, array.shape[1]).transpose(0, 2, 1)


def _over_all_pairs(tiles: _Tiles) -> Float[Array, "tiles items 64"]:
    numbers = jnp.arange(len(tiles.marks), dtype=jnp.int32)
    own = tiles.marks[:, None], tiles.weights[:, None]

    def against(retention: Array, rival: Array) -> tuple[Array, None]:
        theirs = [each[rival].T[None, :, :, None] for each in (tiles.marks, tiles.weights)]
        return retention * tiles.spared(own, theirs, tiles.links(rival, numbers)[:, :, None]).prod(axis=1), None

    return lax.scan(against, jnp.ones_like(tiles.marks), numbers)[0]


def _survivors_only(tiles: _Tiles, coins: Array, radii: Array) -> Bool[Array, "tiles items 64"]:
    """Two copies compete only if their `radii` together span the distance between them."""
    extents, numbers = tiles.extents(), jnp.arange(len(coins), dtype=jnp.int32)
    longest, lowest = radii.max(axis=2), tiles.weights.min(axis=2)

    def can_delete(tile: Array, alive: Array, radius: Array, weight: Array) -> Bool[Array, "tiles items"]:
        """Whether another tile is near enough, and has a weight low enough, to delete a survivor of this one."""
        gaps = [tiles.window.separation(mid, mid[tile]) - 1.0001 * (half + half[tile]) for mid, half in extents]
        gap = jnp.sqrt(sum(jnp.square(jnp.maximum(each, 0)) for each in gaps))
        radius, weight = (jnp.where(alive, each, -jnp.inf).max(axis=1)[None, :] for each in (radius, weight))
        is_near = gap[:, None] <= jnp.minimum(longest + radius, tiles.reach)
        return is_near & (lowest < weight) & (numbers != tile)[:, None]

    def of_tile(arrays: tuple[Array, ...]) -> Array:
        tile, mark, weight, coin, radius = arrays
        retention = _within_tile(tiles, tile, mark, weight)
        alive = coin < retention
        survivors, chunks = _in_chunks(alive)
        # Survivors are listed item by item, so each other tile meets one run of them, from `low` to `high`.
        meets, counts = can_delete(tile, alive, radius, weight), alive.sum(axis=1, dtype=jnp.int32)[None, :]
        ends = jnp.cumsum(counts, axis=1)
        low, high = jnp.where(meets, ends - counts, coin.size).min(axis=1), jnp.where(meets, ends, 0).max(axis=1)
        own = [rows_at(each.ravel(), survivors) for each in (mark, weight)]
        products = _beyond_tile(tiles, tile, low // _SURVIVORS_AT_ONCE, -(-high // _SURVIVORS_AT_ONCE), survivors, own)

        def multiply(chunk: Array, flat: Array) -> Array:
            return flat.at[rows_at(survivors, chunk)].multiply(rows_at(products, chunk), mode="drop")

        return coin < lax.fori_loop(jnp.zeros_like(chunks), chunks, multiply, retention.ravel()).reshape(coin.shape)

    return lax.map(of_tile, (numbers, tiles.marks, tiles.weights, coins, radii))


def _within_tile(tiles: _Tiles, tile: Array, mark: Array, weight: Array) -> Float[Array, "items 64"]:
    """The chance that each copy survives the nodes of its own tile."""
    links = tiles.links(tile, tile[None])[0]

    def some_rivals(number: Array, retention: Array) -> Array:
        for offset in range(_RIVALS_AT_ONCE):
            rival = number * _RIVALS_AT_ONCE + offset
            theirs = [rows_at(each.T, rival)[:, None] for each in (mark, weight)]
            retention *= tiles.spared((mark, weight), theirs, rows_at(links, rival)[None, :])
        return retention

    return lax.fori_loop(0, _TILE // _RIVALS_AT_ONCE, some_rivals, jnp.ones_like(mark))


def _beyond_tile(tiles: _Tiles, tile: Array, low: Array, high: Array, survivors: Array, own: list[Array]) -> Array:
    """The chance that each survivor also survives the other tiles. Each can delete in the chunks `low` to `high`."""
    items, count = tiles.marks.shape[1], len(low)
    near = jnp.nonzero(low < high, size=count + _TILES_AT_ONCE, fill_value=count)[0].astype(jnp.int32)
    places = jnp.divmod(survivors, _TILE)

    def some_tiles(number: Array, products: Array) -> Array:
        others = lax.dynamic_slice_in_dim(near, number * _TILES_AT_ONCE, _TILES_AT_ONCE)
        links = tiles.links(tile, others).reshape(-1, _TILE)

        def some_survivors(chunk: Array, products: Array) -> Array:
            item, node = (rows_at(each, chunk) for each in places)
            theirs = [each.reshape(-1, _TILE) for each in (tiles.marks, tiles.weights)]
            mine, product = [rows_at(each, chunk)[:, None] for each in own], jnp.ones((), links.dtype)
            for slot in range(_TILES_AT_ONCE):
                rivals = [rows_at(each, others[slot] * items + item) for each in theirs]
                product *= tiles.spared(mine, rivals, rows_at(links, slot * _TILE + node))
            # XLA fuses a reduction over 16 columns with the work above, and not one over 64.
            first, second, third, fourth = jnp.split(product, 4, axis=1)
            updated = rows_at(products, chunk) * jnp.prod(first * second * third * fourth, axis=1)
            return lax.dynamic_update_index_in_dim(products, updated, chunk, 0)

        return lax.fori_loop(rows_at(low, others).min(), rows_at(high, others).max(), some_survivors, products)

    passes = -(-jnp.sum(low < high, dtype=jnp.int32) // _TILES_AT_ONCE)
    return lax.fori_loop(jnp.zeros_like(passes), passes, some_tiles, jnp.ones_like(own[0]))


def _in_chunks(flags: Bool[Array, "items 64"]) -> tuple[Int[Array, "chunks survivors"], Int[Array, ""]]:
    """The flat indices of the flags that are set, padded with one past the last, and how many chunks they fill."""
    words = pack_bits(flags).ravel()
    ends = jnp.cumsum(lax.population_count(words), dtype=jnp.int32)

    def fill(chunk: Array, indices: Array) -> Array:
        rank = chunk * _SURVIVORS_AT_ONCE + jnp.arange(_SURVIVORS_AT_ONCE, dtype=jnp.int32)
        places = nth_set_bit(words[:, None], ends[:, None], rank[:, None])[:, 0]
        return lax.dynamic_update_index_in_dim(indices, jnp.where(rank < ends[-1], places, flags.size), chunk, 0)

    chunks = -(-ends[-1] // _SURVIVORS_AT_ONCE)
    empty = jnp.zeros((-(-flags.size // _SURVIVORS_AT_ONCE), _SURVIVORS_AT_ONCE), jnp.int32)
    return lax.fori_loop(jnp.zeros_like(chunks), chunks, fill, empty), chunks
